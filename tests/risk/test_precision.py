"""Runs to a stated precision by Monte Carlo."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ctmc_fast as cf
from bench import precision
from bench.suite import bank_book, cases
from tests.support import assert_figure, assert_near, refuses, remarks, warns

QUARTERLY = {"mode": "migration", "liquidity_horizon": 0.25}


def test_the_bank_books_reference_charges():
    """IRC and IRC-ES are from an independent simulation, and IDR from release 0.1.0."""
    charges = cf.risk_charges(**cases.bank_model(), rng=0)
    for name, reference in {"irc": (917.7, 0.7), "irc_es": (598.1, 0.4), "idr": (1038.1, 0.9)}.items():
        figure = getattr(charges, name)
        assert_figure(figure, *reference)
        assert figure.standard_error <= 0.0025 * figure.value


@pytest.mark.slow
def test_the_spread_over_seeds_is_the_reported_error():
    """Five books, with two independent simulations each: errors that were all a quarter too small would fail."""
    seeds = 26
    logs = []
    for variant in cases.BANK_VARIANTS:
        model = cases.bank_model(2000, variant)
        ratio, bias, noise = precision.over_seeds(model, precision=0.03, seeds=seeds, long_run=20_000)
        assert_near(bias, 0, noise)
        assert_near(np.log(ratio), 0, 1 / np.sqrt(2 * (seeds - 1)))
        logs += [np.log(ratio[:2]).mean(), np.log(ratio[2])]
    assert_near(np.mean(logs), 0, 1 / np.sqrt(2 * (seeds - 1) * len(logs)))


def test_it_is_a_sample_of_the_whole_distribution(tmp_path):
    terms = {"factor_correlation": np.eye(3), "precision": 0.005}
    book = cases.factor_book(20_000, 3)
    run = cf.simulate_losses(book, **terms, rng=0)
    assert run.weights.mean() == pytest.approx(1)
    assert_figure(run.expected_loss(), book.exposure @ book.pd)
    plain = cf.simulate_losses(book, factor_correlation=np.eye(3), scenarios=20_000, rng=1)
    for level in (0.1, 0.5, 0.9):
        assert_figure(run.value_at_risk(level), *vars(plain.value_at_risk(level)).values())

    run.save(tmp_path / "run.json")
    loaded = cf.load(tmp_path / "run.json")
    for measure in ("expected_loss", "standard_deviation", "value_at_risk", "expected_shortfall"):
        assert getattr(loaded, measure)() == getattr(run, measure)()
    as_if_independent = cf.Losses(run.losses, run.weights, ())
    assert as_if_independent.expected_shortfall().standard_error > 3 * run.expected_shortfall().standard_error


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
    precise = cf.simulate_losses(book, cases.bank_chain(), **terms, precision=0.01, rng=0)
    plain = cf.simulate_losses(book, cases.bank_chain(), **terms, importance_sampling=True, scenarios=20_000, rng=1)
    for measure in ("expected_loss", "value_at_risk", "expected_shortfall"):
        assert_figure(getattr(precise, measure)(), *vars(getattr(plain, measure)()).values())


def test_sampled_chains_repeat_the_scenarios():
    model = cases.bank_model(4000)
    worse = cf.MarkovChain(1.2 * model["chain"].generator, states=bank_book.STATES)
    charges = cf.risk_charges(**model, sampled_chains=[model["chain"], worse], precision=0.01, rng=0)
    direct = cf.risk_charges(**model | {"chain": worse}, precision=0.01, rng=1)
    for name, (same, other) in charges.samples.items():
        assert same == getattr(charges, name).value
        assert_near(other, getattr(direct, name).value, np.sqrt(2) * 0.01 * other)


def test_a_small_book_reaches_its_precision():
    book = cf.read_portfolio(cases.EXAMPLES / "loans.csv")
    run = cf.simulate_losses(book, precision=0.004, levels=0.99, rng=0)
    assert not remarks(run)
    errors = [one.standard_error / one.value for one in (run.value_at_risk(0.99), run.expected_shortfall(0.99))]
    assert 0.002 < max(errors) <= 0.004


@pytest.mark.parametrize("n", [100, 4000])
def test_the_cap_warns_if_a_precision_was_asked_for(n):
    with warns("precision_missed", naming=[3000, "0.01%", "ES 97.5%"]):
        run = cf.simulate_losses(**cases.bank_model(n), **QUARTERLY, precision=1e-4, scenarios=3000, rng=0)
    assert len(run.losses) == 3000 and "At the cap" in repr(run)


def test_scenarios_alone_gives_that_many():
    charges = cf.risk_charges(**cases.bank_model(2000), scenarios=3001, rng=0)
    assert len(charges.migration_losses.losses) == len(charges.default_losses.losses) == 3001


def test_a_book_that_cannot_lose_stops():
    run = cf.simulate_losses(cf.Portfolio(np.ones(5000), pd=0.0, loadings=np.linspace(0, 0.5, 5000)), precision=0.01)
    assert_allclose(run.losses, 0)
    assert run.expected_shortfall() == cf.Figure(0.0, 0.0)


@pytest.mark.parametrize("terms", [{"precision": 0}, {"precision": 0.25}, {"precision": np.nan}, {"levels": []}])
def test_bad_settings_are_refused(terms):
    with refuses(next(iter(terms))):
        cf.simulate_losses(cases.standard_book(100), **terms)
