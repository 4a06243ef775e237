"""The adapters pass their frameworks' own checks. CI installs both frameworks; elsewhere these tests are skipped."""

import functools
import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import ctmc_fast as cf
from ctmc_fast.autodiff import jax_expm, torch_expm
from tests.support import refuses

RANDOM = np.random.default_rng(0)
WITH_ZERO_RATES = np.array([[-0.3, 0.3, 0], [0, -0.1, 0.1], [0, 0, 0]])
CASES = {
    "rates of zero": (WITH_ZERO_RATES, np.array(2.0)),
    "all zero": (np.zeros((2, 2)), np.array(0.0)),
    "many times": (WITH_ZERO_RATES, np.array([0.0, 0.5, 3.0])),
    "broadcast": (RANDOM.standard_normal((2, 1, 2, 2)), np.array([-0.5, 1.0])),
}


@pytest.fixture
def jax():
    jax = pytest.importorskip("jax")
    with jax.enable_x64():
        yield jax


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


def by_scipy(matrices, t):
    scaled = matrices * t[..., None, None]
    return np.reshape([linalg.expm(one) for one in scaled.reshape(-1, *scaled.shape[-2:])], scaled.shape)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_jax_checks_the_derivatives(jax, case):
    from jax.test_util import check_grads

    assert_allclose(jax_expm(*CASES[case]), by_scipy(*CASES[case]), atol=1e-14)
    check_grads(jax.jit(jax_expm), CASES[case], order=2, modes=("fwd", "rev"))


@pytest.mark.slow
@pytest.mark.parametrize("axes", [(0, None), (None, 0), (0, 0), (2, 0)])
def test_jax_maps_and_compiles_gradients_as_it_does_its_own(jax, axes):
    matrices = RANDOM.standard_normal((3, 3) if axes[0] is None else (3, 3, 3))
    times = np.array(0.7) if axes[1] is None else RANDOM.random((3, 2))

    def gradients(exponential):
        cost = jax.grad(lambda a, t: jax.numpy.sin(exponential(a, t)).sum(), argnums=(0, 1))
        return jax.jit(jax.vmap(cost, axes))(matrices, times)

    theirs = gradients(lambda a, t: jax.scipy.linalg.expm(a * t[..., None, None]))
    for found, expected in zip(gradients(jax_expm), theirs, strict=True):
        assert_allclose(found, expected, atol=1e-11)


@pytest.mark.slow
def test_jax_keeps_single_precision_and_reports_faults(jax):
    single = jax.jacrev(jax_expm)(WITH_ZERO_RATES.astype(np.float32))
    assert single.dtype == np.float32
    assert_allclose(single, jax.jacfwd(jax_expm)(WITH_ZERO_RATES), atol=1e-6)
    with refuses("matrices", "(2, 3)"):
        jax_expm(np.zeros((2, 3)))
    with refuses("real"):
        jax_expm(1j * np.eye(2))
    with pytest.raises(Exception, match=r"matrices\[0, 0\] is NaN"):
        jax.jit(jax_expm)(np.full((2, 2), np.nan)).block_until_ready()


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="It needs a way to keep a process to one core.")
def test_jax_does_not_wait_for_good_on_one_core(jax):
    script = """
import os
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import jax
from ctmc_fast.autodiff import jax_expm
print(jax.jit(jax.grad(lambda a: jax_expm(a).sum()))(jax.numpy.zeros((10_000, 8, 8))).mean())
"""
    assert float(subprocess.check_output([sys.executable, "-c", script], timeout=300)) == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_torch_checks_the_derivatives(torch, case):
    operands = [torch.tensor(array, requires_grad=True) for array in CASES[case]]
    assert_allclose(torch_expm(*operands).detach(), by_scipy(*CASES[case]), atol=1e-14)
    assert torch.autograd.gradcheck(torch_expm, operands, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(torch_expm, operands)


@pytest.mark.slow
def test_torch_transforms_it_as_it_does_its_own(torch):
    matrices, times = torch.tensor(RANDOM.standard_normal((4, 3, 3))), torch.tensor([0.5, 2.0], dtype=torch.float64)

    def cost(exponential, matrix, t):
        return exponential(matrix, t).sin().sum()

    def transformed(exponential):
        own = functools.partial(cost, exponential)
        gradients = torch.func.vmap(torch.func.grad(own, argnums=(0, 1)), (0, None))(matrices, times)
        return *gradients, torch.func.hessian(own)(matrices[0], times)

    theirs = transformed(lambda a, t: torch.linalg.matrix_exp(a * t[..., None, None]))
    torch.testing.assert_close(transformed(torch_expm), theirs, rtol=1e-9, atol=1e-9)
    assert torch_expm(matrices.float()).dtype == torch.float32
    with refuses("matrices[0, 0]", "NaN"):
        torch_expm(torch.full((2, 2), torch.nan))


@pytest.mark.parametrize("framework", ["jax", "torch"])
def test_a_missing_framework_names_its_extra(monkeypatch, framework):
    monkeypatch.setitem(sys.modules, framework, None)
    with refuses(f"ctmc-fast[{framework}]", error=ImportError):
        getattr(cf.autodiff, f"{framework}_expm")(np.eye(2))


def test_nothing_imports_a_framework_until_it_is_called():
    script = "import sys, ctmc_fast.autodiff, ctmc_fast.cli; print({'jax', 'torch'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"
