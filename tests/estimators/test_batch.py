import numpy as np
import pytest
from numpy.testing import assert_allclose

import ctmc_fast as cf
from bench.suite import cases
from tests.support import refuses, warns


def test_members_match_single_fits_on_any_number_of_threads():
    counts = cases.resamples(40)
    fits = cf.fit_em_batch(counts, workers=1)
    assert fits.converged.all() and (fits.generators == cf.fit_em_batch(counts, workers=3).generators).all()
    for member, generator, value in zip(counts, fits.generators, fits.log_likelihoods, strict=True):
        assert_allclose(generator, cf.fit_em(member).generator, atol=1e-12)
        assert value == pytest.approx(cf.fit_em(member).log_likelihood)


def test_several_horizons_and_forbidden_moves(unstable):
    horizons, allowed = [2, 0.5, 2], unstable.generator > 0
    samples = [unstable.sample_transitions(200, horizon=horizons, rng=seed) for seed in range(3)]
    fits = cf.fit_em_batch([data.counts for data in samples], horizon=horizons, allowed=allowed)
    assert_allclose(fits.generators, [cf.fit_em(data, allowed=allowed).generator for data in samples], atol=1e-12)


def test_hopeless_members_are_flagged_and_spoil_nothing():
    good = [[80, 15, 5], [10, 70, 20], [0, 0, 0]]
    with warns("not_converged", naming=[2, 4]):
        fits = cf.fit_em_batch([good, np.zeros((3, 3)), [[10, 80, 10], [80, 10, 10], [0, 0, 0]], good])
    assert fits.converged.tolist() == [True, False, False, True] and "run off" in fits.status[2]
    assert np.isnan(fits.generators[1]).all() and (fits.generators[3] == cf.fit_em(good).generator).all()


@pytest.mark.parametrize(
    ("counts", "named"), [(np.ones((3, 3)), ["counts", "(3, 3)"]), (np.full((2, 2, 2), np.nan), ["counts[0, 0, 0]"])]
)
def test_bad_batches(counts, named):
    with refuses(*named):
        cf.fit_em_batch(counts)
