import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

from ctmc_fast.kernels.base.jit import kernel
from ctmc_fast.kernels.base.normals import fill_normals, normal_quantile
from ctmc_fast.kernels.base.random import even_uniform_at, uniform_at
from tests.support import assert_mean


@kernel
def draw(key, normals, uniforms, even):
    fill_normals(key, normals)
    for k in range(len(uniforms)):
        uniforms[k], even[k] = uniform_at(key, k + 1), even_uniform_at(key, k)


@kernel
def replace_by_quantiles(chances):
    for k in range(len(chances)):
        chances[k] = normal_quantile(chances[k])


def drawn(key, count):
    arrays = np.empty((3, count))
    draw(np.uint64(key), *arrays)
    return arrays


def test_normals_are_box_and_mullers_transform_of_the_stream():
    normals, uniforms, _ = drawn(7, 160_000)
    first, second = uniforms.reshape(-1, 2, 8).swapaxes(0, 1)
    radius, angle = np.sqrt(-2 * np.log(first)), 2 * np.pi * (second - 0.5)
    assert_allclose(normals, np.stack([radius * np.sin(angle), radius * np.cos(angle)], axis=1).ravel(), atol=1e-10)
    assert_mean(normals[:, None] ** np.arange(1, 5), [0, 1, 0, 3])


def test_quantiles_match_scipys():
    lower = np.geomspace(2e-16, 0.5, 5000)
    chances = np.concatenate([lower, 1 - lower])
    found = chances.copy()
    replace_by_quantiles(found)
    assert_allclose(found, stats.norm.ppf(chances), rtol=0, atol=1e-10)


def test_even_uniforms_leave_no_wide_gap():
    """By the three-distance theorem, steps of the golden ratio leave gaps of under twice the mean one."""
    for key in np.random.default_rng(0).integers(0, 2**63, 20):
        for count in (16, 160, 1008):
            even = np.sort(drawn(key, count)[2])
            assert np.diff(even, append=even[0] + 1).max() < 2 / count
