import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.linalg import expm

import ctmc_fast as cf
from bench.suite import cases
from ctmc_fast.estimators.base.fit import likelihood_of
from ctmc_fast.estimators.uncertainty import misfit
from tests.support import SIGMAS, assert_names, codes, noted, quietly, random_generator, warns

BUCKETS = ["Current", "30", "60", "Default"]
ROLLS = np.array([[9500, 500, 0, 0], [500, 150, 350, 0], [100, 50, 100, 250]])


def notes_on(data, generator):
    notes = []
    with quietly():
        misfit.caution_misfit(data, generator, notes, method="X", log_likelihood=likelihood_of(data, generator))
    return notes


def two_states(pd):
    return np.log1p(-pd) * np.array([[1.0, -1.0], [0.0, 0.0]])


@pytest.mark.parametrize("method", ["em", "da", "wa", "qog"])
def test_a_roll_rate_matrix_warns_and_names_the_worst_cell(method):
    counts = ROLLS if method == "em" else [[9500, 500, 0, 0], [200, 400, 400, 0], [20, 30, 250, 200]]
    with warns("poor_fit", naming=method.upper()) as caught:
        fit = cf.estimate(cf.Transitions(counts, states=BUCKETS, horizon=1 / 12), method)
    observed = counts / np.sum(counts, axis=1, keepdims=True)
    fitted = expm(fit.generator / 12)[:-1]
    i, j = np.unravel_index(np.abs(observed - fitted).argmax(), fitted.shape)
    (message,) = caught
    assert (
        f"{BUCKETS[i]}→{BUCKETS[j]} a share of {fitted[i, j]:.1%}, where the data show {observed[i, j]:.1%}" in message
    )
    assert message in fit.notes


@pytest.mark.parametrize(
    ("method", "options", "others"), [("smooth", {}, []), ("MCMC", {"rng": 0, "draws": 500}, ["not_converged"])]
)
def test_fits_with_a_prior_name_the_worst_cell(method, options, others):
    with warns("poor_fit", *others) as caught:
        fit = cf.estimate(cf.Transitions(ROLLS, states=BUCKETS, horizon=1 / 12), method, **options)
    assert noted(fit, "poor_fit", method, "30→60", f"{expm(fit.generator / 12)[1, 2]:.1%}") in caught


@pytest.mark.parametrize("horizons", [[1], [1, 2]])
def test_a_batch_names_its_poor_members(horizons):
    rolls = np.vstack([ROLLS, [0, 0, 0, 1000]])
    with quietly():
        chain = cf.fit_em(rolls).chain
    sound = 1000 * chain.transition_matrix(horizons)
    stack = np.repeat(sound[None], 5000, axis=0)
    stack[[1, 4500], 0] = rolls
    with warns("poor_fit") as caught:
        fits = cf.fit_em_batch(stack, horizon=horizons)
    (note,) = caught
    assert_names(note, 2, 5000, 1, 4500, "1→2", f"{expm(fits.generators[1])[1, 2]:.1%}", "35.0%")


def test_shares_say_that_chance_cannot_be_judged():
    shares = ROLLS / ROLLS.sum(axis=1, keepdims=True)
    with warns("poor_fit", naming="obligors="):
        cf.fit_em(shares)
    cf.fit_em(cf.Transitions(shares, obligors=10))


def test_rates_that_run_off_warn_once():
    with warns("not_converged", naming="45.0%") as caught:
        cf.fit_em([[100, 800, 100], [800, 100, 100], [0, 0, 0]])
    assert len(caught) == 1


def test_a_forbidden_move_is_blamed_and_the_horizon_named(unstable):
    data = unstable.sample_transitions(5000, horizon=[1, 2], rng=0)
    with warns("poor_fit", naming=["2y", "allowed="]):
        cf.fit_em(data, allowed=np.abs(np.subtract.outer(range(8), range(8))) == 1)


@pytest.mark.parametrize(
    ("obligors", "defaults", "pd", "is_poor"),
    [
        (2, 2, 1e-12, False),  # Beyond chance, but thin.
        (40, 20, 0.3, False),  # Large, but within chance.
        (10**8, 32 * 10**6, 0.3, False),  # Beyond chance, but small.
        (10**8, 2 * 10**5, 0.0001, False),
        (1000, 400, 0.3, True),
        (10**4, 100, 0.04, True),  # Three points, but four times the share.
        (100, 10, 0.0, True),
    ],
)
def test_a_miss_must_be_large_and_beyond_chance(obligors, defaults, pd, is_poor):
    data = cf.Transitions([[obligors - defaults, defaults], [0, 0]])
    assert bool(notes_on(data, two_states(pd))) == is_poor


@pytest.mark.parametrize(("obligors", "pd"), [(12, 0.2), (50, 0.5), (300, 0.01), (600, 0.3)])
def test_the_exact_chance_of_a_false_alarm(obligors, pd):
    outcomes = [cf.Transitions([[obligors - k, k], [0, 0]], default=1) for k in range(obligors + 1)]
    alarms = np.flatnonzero([bool(notes_on(data, two_states(pd))) for data in outcomes])
    assert 0 < stats.binom.pmf(alarms, obligors, pd).sum() < 1e-3


@pytest.mark.parametrize("obligors", [2, 20, 200])
@pytest.mark.slow
def test_correct_models_almost_never_warn(unstable, obligors):
    samples = 300
    alarms = 0
    for seed in range(samples):
        data = unstable.sample_transitions(obligors, rng=seed)
        with quietly():
            notes = [*cf.fit_em(data).notes, *notes_on(data, unstable.generator)]
        alarms += any(note.code == "poor_fit" for note in notes)
    assert alarms <= 1e-3 * samples + SIGMAS * np.sqrt(1e-3 * samples)


@given(st.integers(2, 6), st.integers(0, 2**32), st.sampled_from([None, 20, 200]), st.sampled_from([[1], [1, 2]]))
def test_the_shortcut_clears_only_what_the_cells_would(h, seed, obligors, horizons):
    truth = cf.MarkovChain(random_generator(h, seed))
    data = cf.Transitions(truth.transition_matrix(horizons), horizon=horizons, obligors=obligors)
    other = truth.generator * np.random.default_rng(seed).lognormal(0, 0.7, (h, 1))
    assert bool(notes_on(data, other)) == bool(misfit.describe_misfit(data, other))


def test_a_good_fit_and_a_panel_get_no_note_of_a_poor_fit(sp):
    for data in (sp, cases.panel(3000)):
        fit = cf.fit_em(data)
        assert "poor_fit" not in codes(fit)
    assert [note.code for note in notes_on(sp, 4 * cf.fit_em(sp).generator)] == ["poor_fit"]
