"""Runs to a stated precision by Monte Carlo."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ctmc_fast as cf
from bench import precision
from bench.suite import bank_book, cases
from tests.support import assert_figure, assert_mean, assert_near, quietly, refuses, remarks, warns
from tests.twins import portfolio as twin

QUARTERLY = {"mode": "migration", "liquidity_horizon": 0.25}


@pytest.mark.parametrize("wanted", [0.01, pytest.param(0.0025, marks=pytest.mark.slow)])
def test_the_bank_books_reference_charges(wanted):
    """IRC and IRC-ES are from an independent simulation, and IDR from release 0.1.0."""
    charges = cf.risk_charges(**cases.bank_model(), precision=wanted, engine="simulate", rng=0)
    for name, reference in {"irc": (917.7, 0.7), "irc_es": (598.1, 0.4), "idr": (1038.1, 0.9)}.items():
        figure = getattr(charges, name)
        assert_figure(figure, *reference)
        assert figure.standard_error <= wanted * figure.value


@pytest.mark.slow
def test_the_spread_over_seeds_is_the_reported_error():
    """Five books, with two independent simulations each: errors that were all a quarter too small would fail."""
    seeds = 26
    logs = []
    for variant in cases.BANK_VARIANTS:
        model = cases.bank_model(2000, variant)
        ratio, bias, noise = precision.over_seeds(
            model, precision=0.03, engine="simulate", seeds=seeds, long_run=20_000
        )
        assert_near(bias, 0, noise)
        assert_near(np.log(ratio), 0, 1 / np.sqrt(2 * (seeds - 1)))
        logs += [np.log(ratio[:2]).mean(), np.log(ratio[2])]
    assert_near(np.mean(logs), 0, 1 / np.sqrt(2 * (seeds - 1) * len(logs)))


def test_it_is_a_sample_of_the_whole_distribution(tmp_path):
    terms = {"factor_correlation": np.eye(3), "precision": 0.01, "engine": "simulate"}
    book = cases.factor_book(4000, 3)
    run = cf.simulate_losses(book, **terms, rng=0)
    assert run.weights.mean() == pytest.approx(1)
    assert_figure(run.expected_loss(), book.exposure @ book.pd)
    plain = cf.simulate_losses(book, factor_correlation=np.eye(3), scenarios=20_000, rng=1)
    for level in (0.1, 0.5, 0.9):
        assert_figure(run.value_at_risk(level), *vars(plain.value_at_risk(level)).values())

    run.save(tmp_path / "run.json")
    loaded = cf.load(tmp_path / "run.json")
    assert repr(loaded) == repr(run)
    for measure in ("expected_loss", "standard_deviation", "value_at_risk", "expected_shortfall", "economic_capital"):
        assert getattr(loaded, measure)() == getattr(run, measure)()


def test_batches_that_are_evenly_spread_give_smaller_errors():
    run = cf.simulate_losses(cf.Portfolio(np.ones(20_000), pd=0.01), precision=0.01, engine="simulate", rng=0)
    as_if_independent = cf.Losses(run.losses, run.weights, ())
    assert as_if_independent.expected_shortfall().standard_error > 3 * run.expected_shortfall().standard_error


def exact_year(amounts, pd, periods):
    pds = np.full(len(amounts), 1 - (1 - pd) ** (1 / periods))
    chances = twin.exact_default_losses(amounts, pds, [0.4] * len(amounts))
    total = np.ones(1)
    for _ in range(periods):
        total = np.convolve(total, chances)[:2000]
    return total


@pytest.mark.parametrize("periods", [2, pytest.param(12, marks=pytest.mark.slow)])
def test_a_book_that_is_reset_matches_the_exact_distribution(periods):
    amounts = np.resize([1, 1, 2, 5], 600)
    chances = exact_year(amounts, 0.02, periods)
    book = cf.Portfolio(amounts, pd=0.02, lgd=0.45, loadings=0.4)
    runs = [
        cf.simulate_losses(book, liquidity_horizon=1 / periods, precision=0.02, engine="simulate", rng=seed)
        for seed in range(20)
    ]
    assert_allclose(runs[0].losses / 0.45, np.rint(runs[0].losses / 0.45), atol=1e-9)
    for method, argument, truth in (
        ("expected_shortfall", 0.975, 0.45 * twin.expected_shortfall(np.arange(len(chances)), chances, 0.975)),
        ("tail_probability", 0.45 * 90.5, chances[91:].sum()),
        ("tail_probability", 0.45 * 20.5, chances[21:].sum()),
    ):
        values, errors = np.array([list(vars(getattr(run, method)(argument)).values()) for run in runs]).T
        assert_mean(values, truth)
        assert_near(np.log(values.std(ddof=1) / errors.mean()), 0, 1 / np.sqrt(2 * (len(runs) - 1)))


@pytest.mark.slow
def test_its_parts_agree_with_those_of_independent_scenarios():
    model = cases.bank_model(4000)
    run = cf.simulate_losses(**model, **QUARTERLY, precision=0.01, engine="simulate", rng=0)
    plain = cf.simulate_losses(**model, **QUARTERLY, importance_sampling=True, scenarios=20_000, rng=1)
    with quietly():
        ours, theirs = (one.contributions(by="rating") for one in (run, plain))
    assert ours.value.sum() == pytest.approx(run.expected_shortfall().value)
    assert_near(ours.value, theirs.value, np.hypot(ours.standard_error, theirs.standard_error))
    assert_figure(run.tail_factors()[0], *vars(plain.tail_factors()[0]).values())


def _values(positions):
    worth = np.append(np.linspace(1.0, 0.7, bank_book.GRADES), 0.4)
    return {"values": np.outer(positions["exposure"], worth), "lgd": 1.0, "duration": None}


def _shared_obligors(positions):
    first = np.arange(len(positions["exposure"])) // 2 * 2
    shared = {name: positions[name][first] for name in ("rating", "loadings")}
    return shared | {"obligor": first, "exposure": positions["exposure"] * np.where(first % 3, 1, -0.5)}


FEATURES = {
    "mixed horizons": (lambda _: {}, {"liquidity_horizon": np.resize([0.25, 0.4, 1.0], 4000)}),
    "values": (_values, {"yields": None}),
    "shorts and shared obligors": (_shared_obligors, {}),
    "random LGD": (lambda _: {"lgd_std": 0.25}, {"lgd_correlation": 0.5}),
    "correlated factors": (lambda _: {}, {"factor_correlation": 0.2 + 0.8 * np.eye(21)}),
    "one factor": (lambda _: {"loadings": None}, {}),
}


@pytest.mark.parametrize("feature", FEATURES)
@pytest.mark.slow
def test_it_agrees_with_independent_scenarios(feature):
    change, terms = FEATURES[feature]
    positions = bank_book.positions(4000)
    book = cf.Portfolio(**positions | change(positions))
    terms = QUARTERLY | {"yields": bank_book.YIELDS} | terms
    precise = cf.simulate_losses(book, cases.bank_chain(), **terms, precision=0.01, engine="simulate", rng=0)
    plain = cf.simulate_losses(book, cases.bank_chain(), **terms, importance_sampling=True, scenarios=20_000, rng=1)
    for measure in ("expected_loss", "value_at_risk", "expected_shortfall"):
        assert_figure(getattr(precise, measure)(), *vars(getattr(plain, measure)()).values())


@pytest.mark.parametrize("changes_with_time", [False, True])
def test_sampled_chains_repeat_the_scenarios(changes_with_time):
    model = cases.bank_model(600)
    worse = cf.MarkovChain(1.5 * model["chain"].generator, states=bank_book.STATES)
    if changes_with_time:
        worse = cf.PiecewiseChain([model["chain"], worse], 0.5)
    charges = cf.risk_charges(**model, sampled_chains=[model["chain"], worse], precision=0.01, engine="simulate", rng=0)
    direct = cf.risk_charges(**model | {"chain": worse}, precision=0.01, engine="simulate", rng=1)
    for name, (same, other) in charges.samples.items():
        assert same == getattr(charges, name).value
        assert_near(other, getattr(direct, name).value, np.sqrt(2) * 0.01 * other)


def test_a_small_book_reaches_its_precision():
    book = cf.read_portfolio(cases.EXAMPLES / "loans.csv")
    run = cf.simulate_losses(book, precision=0.004, engine="simulate", levels=0.99, rng=0)
    assert not remarks(run)
    errors = [one.standard_error / one.value for one in (run.value_at_risk(0.99), run.expected_shortfall(0.99))]
    assert 0.002 < max(errors) <= 0.004


@pytest.mark.parametrize("n", [100, 4000])
def test_the_cap_warns_if_a_precision_was_asked_for(n):
    with warns("precision_missed", naming=[3000, "0.01%", "ES 97.5%"]):
        run = cf.simulate_losses(
            **cases.bank_model(n), **QUARTERLY, precision=1e-4, engine="simulate", scenarios=3000, rng=0
        )
    assert len(run.losses) == 3000 and "At the cap" in repr(run)


def test_scenarios_alone_gives_that_many():
    charges = cf.risk_charges(**cases.bank_model(2000), scenarios=3001, rng=0)
    assert len(charges.migration_losses.losses) == len(charges.default_losses.losses) == 3001


@pytest.mark.parametrize("liquidity_horizon", [None, 0.25])
def test_a_book_that_cannot_lose_stops(liquidity_horizon):
    book = cf.Portfolio(np.ones(600), pd=0.0, loadings=np.linspace(0, 0.5, 600))
    run = cf.simulate_losses(book, liquidity_horizon=liquidity_horizon, precision=0.01, engine="simulate", rng=0)
    assert_allclose(run.losses, 0)
    assert run.value_at_risk() == run.expected_shortfall() == cf.Figure(0.0, 0.0)


@pytest.mark.parametrize("terms", [{"precision": 0}, {"precision": 0.25}, {"precision": np.nan}, {"levels": []}])
def test_bad_settings_are_refused(terms):
    with refuses(next(iter(terms))):
        cf.simulate_losses(cases.standard_book(100), **terms)
