"""The integration against a slow twin, exact lattices, closed forms and long simulations."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import ctmc_fast as cf
from bench.enumeration import Enumeration, Lattice
from bench.suite import cases
from tests.support import assert_figure, assert_near, codes, quietly, refuses, warns
from tests.twins.transform import Transform

# IRC, IRC-ES and IDR, with their standard errors, from long simulations by release 0.3.0.
LONG_RUNS = {
    "bank": [(916.85, 0.30), (598.39, 0.23), (1038.4, 0.4)],
    "hedged": [(167.69, 0.11), (111.74, 0.09), (184.87, 0.11)],
    "five giants": [(2487.3, 0.6), (1526.0, 1.0), (2493.2, 1.6)],
    "t copula": [(2775.0, 1.4), (1301.4, 0.6), (2723.0, 1.3)],
    "all directions": [(869.2, 0.3), (574.8, 0.2), (981.7, 0.4)],
    "mixed horizons": [(1079.3, 0.7), (696.1, 0.3), (1038.4, 0.7)],
}


def integrated(book, **terms):
    return cf.simulate_losses(book, **{"engine": "integrate", "rng": 0} | terms)


@pytest.mark.parametrize("book", LONG_RUNS)
def test_the_charges_of_the_reference_books(book):
    charges = cf.risk_charges(**cases.model_of(book), rng=0)
    assert charges.migration_losses.engine == charges.default_losses.engine == "integrate"
    for figure, truth in zip((charges.irc, charges.irc_es, charges.idr), LONG_RUNS[book], strict=True):
        assert_figure(figure, *truth)
        assert figure.standard_error <= 0.0025 * figure.value


@pytest.mark.parametrize("periods", [1, 4])
def test_series_and_tables_against_a_twin_that_has_neither(periods):
    random = np.random.default_rng(periods)
    exposure = random.lognormal(0, 1, 300) * random.choice([1, -1], 300, p=[0.8, 0.2])
    pd, loadings = random.uniform(0.005, 0.1, 300), random.uniform(0.2, 0.6, 300)
    run = integrated(cf.Portfolio(exposure, pd=pd, loadings=loadings), liquidity_horizon=1 / periods, precision=1e-4)
    factor = np.linspace(-7, 7, 141)
    twin = Transform(
        cuts=special.ndtri(1 - (1 - pd) ** (1 / periods))[:, None],
        losses=np.column_stack([exposure, np.zeros(300)]),
        loadings=loadings[:, None],
        paths=factor[:, None],
        weights=special.softmax(-0.5 * factor**2),
        low=-120,
        high=380,
        frequencies=300,
        periods=periods,
    )
    assert_figure(run.value_at_risk(0.999), twin.value_at_risk(0.999), 1e-4)
    assert_figure(run.tail_probability(50), twin.tail_probability(50), 1e-7)
    for measure in ("es", "var"):
        assert_allclose(run.contributions(0.99, measure=measure).value, twin.contributions(0.99, measure), 1e-3, 1e-4)


def test_round_exposures_give_exact_figures():
    amounts, counts, pds = np.array([1, 3, -2, 40]), [60, 20, 10, 2], np.array([0.05, 0.02, 0.03, 0.01])
    truth = Lattice(amounts, counts, pds, 0.25, size=1024, lowest=-80, periods=2)
    book = cf.Portfolio(np.repeat(amounts, counts), pd=np.repeat(pds, counts))
    run = integrated(book, correlation=0.25, liquidity_horizon=0.5, precision=1e-4)
    assert run.value_at_risk(0.999) == cf.Figure(truth.losses[np.argmax(np.cumsum(truth.chances) >= 0.999)], 0.0)
    assert run.tail_probability(40).value == pytest.approx(truth.chances[truth.losses > 40].sum(), rel=1e-4)
    for measure in ("es", "var"):
        parts = run.contributions(0.99, measure=measure).value[np.cumsum(counts) - 1]
        assert_allclose(parts, truth.contributions(measure, 0.99), rtol=1e-3)


def test_a_large_book_looks_its_chances_up_and_gets_the_same_figures(monkeypatch):
    random = np.random.default_rng(0)
    rating, n = random.choice(cases.STATES[:-1], 12_000), 12_000
    book = cf.Portfolio(random.lognormal(0, 1, n), rating=rating, duration=3, loadings=random.uniform(0.3, 0.55, n))
    terms = {"chain": cases.paper_chain("unstable"), "mode": "migration", "yields": cases.paper_yields()}
    looked_up = integrated(book, **terms).expected_shortfall(0.999)
    monkeypatch.setattr("ctmc_fast.risk.integration.sheets._OBLIGORS_AN_ENTRY", n)
    assert 0 < abs(looked_up / integrated(book, **terms).expected_shortfall(0.999) - 1) < 2e-5


@pytest.fixture(scope="module")
def bank():
    return cf.risk_charges(**cases.bank_model(2000), rng=1).migration_losses


def test_its_losses_and_weights_are_a_distribution_with_the_exact_mean(bank):
    assert bank.weights.min() > 0 and bank.weights.mean() == pytest.approx(1) and (np.diff(bank.losses) > 0).all()
    assert np.average(bank.losses, weights=bank.weights) == pytest.approx(bank.expected_loss().value, rel=1e-9)
    beyond = np.mean(bank.weights * (bank.losses > bank.value_at_risk(0.999).value))
    assert beyond == pytest.approx(0.001, rel=0.01)


def test_the_mean_is_exact():
    book = cf.Portfolio([100, 50, -20], pd=[0.005, 0.03, 0.2], lgd=0.6)
    assert integrated(book).expected_loss() == cf.Figure(pytest.approx(0.6 * (0.5 + 1.5 - 4), rel=1e-12), 0.0)
    stressed = integrated(book, correlation=0.2, given={0: -2.0})
    pds = special.ndtr((special.ndtri(book.pd) + 2 * 0.2**0.5) / 0.8**0.5)
    assert_figure(stressed.expected_loss(), 0.6 * book.exposure @ pds)
    assert_allclose(stressed.contributions(measure="expected_loss").value, 0.6 * book.exposure * pds, rtol=1e-5)


@pytest.mark.parametrize(
    ("measure", "total"),
    [
        ("es", lambda run: run.expected_shortfall(0.99)),
        ("var", lambda run: run.value_at_risk(0.99)),
        ("capital", lambda run: run.economic_capital(0.99)),
        ("expected_loss", lambda run: run.expected_loss()),
    ],
)
def test_the_parts_add_up(bank, measure, total):
    parts = bank.contributions(0.99, by="rating", measure=measure)
    assert parts.value.sum() == pytest.approx(total(bank).value, rel=1e-9) and parts.measure == measure


def test_a_small_cut_in_one_name_moves_es_by_its_contribution(bank):
    parts, es = bank.contributions(), bank.expected_shortfall()
    assert bank.resized(1).expected_shortfall().value == pytest.approx(es.value, rel=1e-9)
    for k in np.argsort(parts.value)[[-1, -40, -400]]:
        cut = bank.resized(np.where(np.arange(len(parts)) == k, 0.999, 1.0)).expected_shortfall()
        assert (es - cut) / 0.001 == pytest.approx(parts.value[k], rel=0.01)


def test_each_deal_of_a_list_against_enumeration():
    amounts, pds = np.array([30.0, 52.5, 11.3, 20.0]), np.array([0.02, 0.01, 0.1, 0.05, 0.03])
    run = integrated(cf.Portfolio(amounts, pd=pds[:4], obligor=range(4)), correlation=0.3, levels=0.99)
    on, sizes, deal = np.array([1, 1, 4, 4, 2]), np.array([-52.5, 10, 25, 900, -5]), np.array([0, 1, 1, 2, 3])
    changes = run.incremental(cf.Portfolio(sizes, pd=pds[on], obligor=on), 0.99, by=deal)
    before = Enumeration(amounts, pds[:4], 0.3).figure("es", 0.99)
    for k, change in changes.items():
        after = Enumeration([*amounts, *sizes[deal == k]], pds, 0.3, obligors=[*range(4), *on[deal == k]])
        assert_figure(change, after.figure("es", 0.99) - before)
        assert change.standard_error < 0.2


def test_a_level_that_was_not_aimed_at_has_an_honest_error_or_a_warning():
    amounts, counts, pds = np.array([1, 2]), [500, 300], np.array([0.01, 0.02])
    truth = Lattice(amounts, counts, pds, 0.15, size=2048)
    run = integrated(cf.Portfolio(np.repeat(amounts, counts), pd=np.repeat(pds, counts)), correlation=0.15, levels=0.99)
    for level in (0.3, 0.9, 0.9999, 0.99999):
        assert_figure(run.value_at_risk(level), truth.losses[np.argmax(np.cumsum(truth.chances) >= level)])
    with warns("few_in_tail", naming="levels="):
        run.value_at_risk(1 - 1e-8)


def test_a_level_on_the_edge_of_a_gap_is_not_passed_off_as_precise():
    with warns("precision_missed"):
        run = integrated(cf.Portfolio([100.0], pd=0.01), correlation=0.2, levels=0.99)
    assert run.value_at_risk(0.99).standard_error >= 25


@pytest.mark.parametrize(
    ("terms", "engine"),
    [
        ({}, "simulate"),
        ({"scenarios": 2000}, "simulate"),
        ({"precision": 0.01}, "integrate"),
        ({"precision": 0.01, "scenarios": 50_000, "importance_sampling": True}, "integrate"),
        ({"precision": 0.05, "importance_sampling": False}, "simulate"),
        ({"precision": 0.05, "engine": "simulate"}, "simulate"),
        ({"engine": "integrate", "scenarios": 5000}, "integrate"),
    ],
)
def test_the_choice_of_engine(terms, engine):
    with quietly():
        assert cf.simulate_losses(cases.standard_book(500), **terms, rng=0).engine == engine


def test_what_cannot_be_integrated_is_simulated():
    book = cf.Portfolio([1.0] * 50, pd=0.05, lgd=0.5, lgd_std=0.2)
    terms = {"lgd_correlation": 1.0, "precision": 0.02, "rng": 0}
    assert codes(run := cf.simulate_losses(book, **terms)) == set() and run.engine == "simulate"
    with warns("simulated_instead"):
        assert cf.simulate_losses(book, **terms, engine="integrate").engine == "simulate"


def test_bad_requests(bank):
    book = cases.standard_book(10)
    with refuses("engine", "'integrate'"):
        cf.simulate_losses(book, engine="fourier")
    with refuses("importance_sampling=False"):
        cf.simulate_losses(book, engine="integrate", importance_sampling=False)
    for scale in ([1, 2], np.nan):
        with refuses("scale"):
            bank.resized(scale)


def test_estimation_risk_repeats_the_run_under_each_chain():
    book = cf.Portfolio(np.linspace(1, 3, 400), rating="BB")
    chains = [cf.MarkovChain([[-rate, rate], [0, 0]], states=["BB", "D"]) for rate in (0.001, 0.01, 0.2)]
    samples = cf.risk_charges(book, chains[1], sampled_chains=chains, rng=0).samples["idr"]
    alone = [cf.risk_charges(book, chain, precision=0.001, rng=1).idr for chain in chains]
    assert_near(samples, [one.value for one in alone], 0.005 * samples / 4.5)


IRREGULAR = np.random.default_rng(0).lognormal(0, 1, 40)


@pytest.mark.parametrize(
    "book", [cf.Portfolio([1.0], pd=0.02, lgd=0.5, lgd_std=0.45), cf.Portfolio([1e-9, 1.0], pd=0.02)]
)
def test_a_name_that_is_the_whole_tail_has_a_precise_part(book):
    parts = integrated(book, levels=0.999).contributions(0.999)
    assert parts.value[-1] == pytest.approx(1.0, rel=0.01) and parts.standard_error[-1] < 0.1


def test_a_book_that_can_only_gain_has_an_es_of_exactly_nothing():
    assert integrated(cf.Portfolio(-IRREGULAR, pd=0.02)).expected_shortfall() == cf.Figure(0.0, 0.0)


def test_the_chance_of_any_loss_allows_for_a_tiny_name_in_a_hedged_book():
    book = cf.Portfolio(
        [-26.994, -6.041, 0.0003, 1.19, 96.365], pd=[0.01, 0.02, 0.2, 0.03, 0.002], loadings=np.zeros(5)
    )
    defaults = np.indices((2,) * 5).reshape(5, -1).T
    chances = np.where(defaults, book.pd, 1 - book.pd).prod(axis=1)
    with warnings.catch_warnings(action="ignore", category=cf.PrecisionWarning):
        assert_figure(integrated(book).tail_probability(0), chances @ (defaults @ book.exposure > 0))


def test_the_mean_of_a_step_is_the_chance_beyond_it():
    run = integrated(cf.Portfolio(np.ones(1000), pd=0.02, lgd=0.45, lgd_std=0.2))
    for amount in (10, 20, 30, 40):
        assert_figure(run.mean_of(lambda loss, amount=amount: loss > amount), run.tail_probability(amount).value)


def test_a_loss_beyond_the_span_is_not_called_impossible():
    book = cf.Portfolio(IRREGULAR, pd=0.02, lgd=0.5, loadings=np.full(40, 0.45))
    near, exact = integrated(book, levels=0.9), integrated(book, levels=0.999999).tail_probability(22).value
    with warns("few_in_tail"):
        assert_figure(near.tail_probability(22), exact)
    assert_figure(near.mean_of(lambda loss: loss > 22), exact)


def test_a_limit_that_is_too_low_to_integrate_is_refused():
    with refuses("scenarios", "512"):
        integrated(cf.Portfolio(IRREGULAR, pd=0.02), scenarios=100)
