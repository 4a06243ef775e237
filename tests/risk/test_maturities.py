"""Positions that mature or amortise, books with segments, and stress."""

import functools
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

import ctmc_fast as cf
from bench.suite import cases
from tests.models.test_protocol import Worsening
from tests.support import assert_figure, assert_near, noted, quietly, refuses, warns
from tests.twins import default_times

GENERATORS = {
    "firm": np.array([[-0.32, 0.25, 0.05, 0.02], [0.2, -0.6, 0.3, 0.1], [0.05, 0.3, -0.8, 0.45], [0, 0, 0, 0]]),
    "state": np.array([[-0.201, 0.2, 0.001], [0.15, -0.4, 0.25], [0, 0, 0]]),
}
STATES = {"firm": ["A", "B", "C", "D"], "state": ["Strong", "Weak", "Default"]}
YIELDS = {"firm": [0.02, 0.04, 0.09], "state": [0.01, 0.06]}
CHAINS = cf.BySegment("segment", {name: cf.MarkovChain(GENERATORS[name], states=STATES[name]) for name in STATES})
CORRELATION = np.array([[1, 0.5, 0.2], [0.5, 1, 0.3], [0.2, 0.3, 1]])
OBLIGORS = {
    "w": ("firm", 1, [0.5, 0.1, 0.0]),
    "x": ("firm", 2, [0.0, 0.4, 0.3]),
    "y": ("state", 0, [0.3, 0.0, 0.4]),
    "z": ("state", 1, [0.0, 0.6, 0.0]),
}
TERMS = ("obligor", "exposure", "lgd", "lgd_std", "maturity", "repayment")
POSITIONS = [
    dict(zip(TERMS, terms, strict=True), rate=0.2, duration=2.0)
    | dict(zip(("segment", "grade", "loadings"), OBLIGORS[terms[0]], strict=True))
    for terms in [
        ("w", 100.0, 0.6, 0.2, 5.0, "bullet"),
        ("w", -90.0, 0.6, 0.2, 0.15, "bullet"),
        ("x", 40.0, 0.5, 0.0, 0.7, "annuity"),
        ("x", 30.0, 0.8, 0.1, 0.3, "bullet"),
        ("y", 200.0, 0.4, 0.0, 0.35, "linear"),
        ("z", 50.0, 0.7, 0.0, 10.0, "bullet"),
        ("z", -20.0, 0.5, 0.25, 1.5, "annuity"),
    ]
]
OPTIONS = {
    "mode": "migration",
    "liquidity_horizon": 0.4,
    "yields": YIELDS,
    "factor_correlation": CORRELATION,
    "given": {1: -1.2},
    "copula": "t",
    "degrees_of_freedom": 5,
    "pd_floor": 0.05,
    "lgd_correlation": 0.4,
}


def book_of(positions):
    table = pd.DataFrame(positions)
    return cf.Portfolio(
        **{name: table[name].to_numpy() for name in (*TERMS, "rate", "duration")},
        rating=[STATES[one["segment"]][one["grade"]] for one in positions],
        loadings=table["loadings"].tolist(),
        columns={"segment": table["segment"].to_numpy()},
    )


@functools.cache
def twin():
    return default_times.simulate(
        [one | {"loadings": np.array(one["loadings"])} for one in POSITIONS],
        GENERATORS,
        YIELDS,
        lengths=[0.4, 0.4, 0.2],
        correlation=CORRELATION,
        given=OPTIONS["given"],
        degrees=5,
        floor=0.05,
        lgd_correlation=0.4,
        scenarios=200_000,
        rng=0,
    )


def as_losses(by_position):
    return cf.Losses(by_position.sum(axis=1), np.ones(len(by_position)), ())


def assert_tail_means(values, errors, samples, total, level):
    tail = samples[total > np.quantile(total, level)]
    assert_near(values, tail.mean(axis=0), np.hypot(errors, tail.std(axis=0) * np.sqrt(2 / len(tail))))


@pytest.mark.parametrize("importance_sampling", [False, True])
def test_every_feature_against_a_twin_that_draws_times_of_default(importance_sampling):
    by_position, factors = twin()
    run = cf.simulate_losses(
        book_of(POSITIONS), CHAINS, **OPTIONS, scenarios=400_000, importance_sampling=importance_sampling, rng=1
    )
    for measure, *arguments in [
        ("expected_loss",),
        ("standard_deviation",),
        ("value_at_risk", 0.99),
        ("expected_shortfall", 0.95),
        ("tail_probability", 70),
    ]:
        expected = getattr(as_losses(by_position), measure)(*arguments)
        assert_figure(getattr(run, measure)(*arguments), expected.value, expected.standard_error)
    parts = run.contributions(0.95)
    assert_tail_means(parts.value, parts.standard_error, by_position, by_position.sum(axis=1), 0.95)
    found = run.tail_factors(0.95)
    values, errors = np.array([(one.value, one.standard_error) for one in found.values()]).T
    assert_tail_means(values, errors + 1e-7, factors, by_position.sum(axis=1), 0.95)
    assert found[1].value == pytest.approx(-1.2)


@pytest.mark.parametrize("traded", [[1], [4], [2, 6]])
def test_a_dated_trade_against_the_twin(traded):
    by_position, _ = twin()
    held = [k for k in range(len(POSITIONS)) if k not in traded]
    run = cf.simulate_losses(book_of([POSITIONS[k] for k in held]), CHAINS, **OPTIONS, scenarios=200_000, rng=1)
    with quietly():
        found = run.incremental(book_of([POSITIONS[k] for k in traded]), 0.95)
    changes = [
        as_losses(batch).expected_shortfall(0.95) - as_losses(batch[:, held]).expected_shortfall(0.95)
        for batch in np.array_split(by_position, 20)
    ]
    assert_figure(found, np.mean(changes), np.std(changes, ddof=1) / np.sqrt(20))


@pytest.mark.parametrize(
    "rollover, reference",
    [(False, [(55.62, 0.03), (840.7, 3.2), (440.3, 0.5)]), (True, [(52.18, 0.03), (785.7, 2.5), (407.5, 0.5)])],
)
def test_the_desk_book(rollover, reference):
    """The reference is from 8,000,000 scenarios of an independent simulation."""
    run = cf.simulate_losses(**cases.desk_model(), rollover=rollover, precision=0.006, rng=0)
    for figure, expected in zip(
        (run.expected_loss(), run.value_at_risk(), run.expected_shortfall()), reference, strict=True
    ):
        assert_figure(figure, *expected)


def test_a_short_hedge_leaves_the_rest_of_the_year_open():
    book = cf.Portfolio([100, -100], pd=0.01, obligor="x", maturity=[5, 0.25])
    charges = cf.risk_charges(book, scenarios=200_000, rng=0)
    assert charges.idr.value == 100 and "maturities_used" in [note.code for note in charges.notes]
    assert_figure(charges.default_losses.tail_probability(0), 0.99**0.25 - 0.99)
    assert not cf.risk_charges(book, rollover=True, scenarios=20_000, rng=0).default_losses.losses.any()
    matched = cf.Portfolio([70.1, -70.1], pd=0.3, lgd=0.37, obligor="x", maturity=0.6, repayment="linear")
    assert not cf.simulate_losses(matched, scenarios=5000, rng=0).losses.any()


def loans(n, horizon, by_pd):
    random = np.random.default_rng(0)
    segment = random.choice(["firm", "state", "own"], n)
    grades = {"firm": ["A", "B", "C"], "state": ["Strong", "Weak"], "own": ["A", "B"]}
    grading = (
        {"pd": random.uniform(0.01, 0.3, n)} if by_pd else {"rating": [random.choice(grades[one]) for one in segment]}
    )
    return cf.Portfolio(
        random.uniform(1, 2, n),
        **grading,
        lgd=0.5,
        maturity=random.uniform(0.01, horizon, n),
        rate=0.15,
        discount_rate=0,
        repayment=random.choice(["bullet", "linear", "annuity"], n),
        stage=2,
        columns={"segment": segment},
    )


@pytest.mark.parametrize("by_pd", [False, True])
@pytest.mark.parametrize("horizon, n", [(0.3, 50), (1, 1500), (3, 50), (7.5, 1500)])
def test_the_expected_loss_is_the_undiscounted_lifetime_provision(horizon, n, by_pd):
    book = loans(n, horizon, by_pd)
    stressed = cf.CreditCycle(CHAINS.chains["state"], 0.2).chain([-1.5, 1])
    chains = None if by_pd else cf.BySegment("segment", CHAINS.chains | {"state": stressed, "own": Worsening()})
    run = cf.simulate_losses(book, chains, horizon=horizon, correlation=0.01, scenarios=3_000_000 // n, rng=0)
    expected = cf.expected_credit_loss(book, chains).lifetime.sum()
    assert_figure(run.expected_loss(), expected)
    assert run.expected_loss().standard_error < 0.005 * expected


def test_values_run_off_too():
    chain = CHAINS.chains["state"]
    book = cf.Portfolio([1.0], rating="Strong", values=[[100, 80, 30]], maturity=2, repayment="linear")
    monthly = np.diff(chain.default_probability(np.arange(13) / 12)[:, 0]) @ (1 - np.arange(12) / 24)
    run = cf.simulate_losses(book, chain, mode="migration", scenarios=400_000, rng=0)
    assert_figure(run.expected_loss(), 70 * monthly + 20 * 0.5 * chain.transition_matrix(1)[0, 1])


@pytest.mark.parametrize("precision", [None, 0.01])
@pytest.mark.parametrize("horizon", [1, 2])
def test_a_stress_has_its_closed_form(horizon, precision):
    random, n = np.random.default_rng(0), 2000
    loadings = pd.DataFrame(random.uniform(0, 0.3, (n, 3)), columns=["world", "oil", "homes"])
    pds, maturity = random.uniform(0.002, 0.05, n), random.uniform(0.1, 3, n)
    book = cf.Portfolio(np.ones(n), pd=pds, loadings=loadings, maturity=maturity)
    options = {"horizon": horizon, "factor_correlation": CORRELATION, "precision": precision, "scenarios": 20_000}
    run = cf.simulate_losses(book, given={"oil": -2.5, 0: 0.5}, **options, engine="simulate", rng=0)

    fixed, values = [1, 0], np.array([-2.5, 0.5])
    gain = CORRELATION[:, fixed] @ np.linalg.inv(CORRELATION[np.ix_(fixed, fixed)])
    w = loadings.to_numpy()
    explained = np.einsum("ij,jk,ik->i", w, gain @ CORRELATION[fixed], w)
    cuts = stats.norm.ppf(1 - (1 - pds) ** np.minimum(maturity, horizon))
    assert_figure(run.expected_loss(), stats.norm.cdf((cuts - w @ gain @ values) / np.sqrt(1 - explained)).sum())
    assert list(run.tail_factors(0.975)) == ["world", "oil", "homes"] and noted(run, "stressed", "oil", -2.5)


def test_the_tail_factor_of_a_fine_book_is_the_normals_tail_mean():
    book = cf.Portfolio(np.ones(200_000), pd=0.05)
    (found,) = (
        cf.simulate_losses(book, correlation=0.3, precision=0.003, levels=0.99, rng=0).tail_factors(0.99).values()
    )
    assert_figure(found, -stats.norm.pdf(stats.norm.ppf(0.99)) / 0.01, 1e-4)  # The names' own noise blurs the edge.


@pytest.mark.slow
def test_the_errors_on_the_desk_book_match_the_spread_over_seeds():
    model, seeds = cases.desk_model(600), 200
    figures = []
    for seed in range(seeds):
        run = cf.simulate_losses(**model, scenarios=20_000, importance_sampling=True, rng=seed)
        found = [run.expected_loss(), run.value_at_risk(), run.expected_shortfall(), run.tail_probability(150)]
        figures.append([(one.value, one.standard_error) for one in (*found, run.tail_factors(0.99)[0])])
    values, errors = np.moveaxis(figures, -1, 0)
    assert_near(np.log(values.std(axis=0, ddof=1) / np.sqrt(np.mean(errors**2, axis=0))), 0, (2 * seeds) ** -0.5)


def everything(**where):
    book = book_of(POSITIONS)
    run = cf.simulate_losses(book, CHAINS, **OPTIONS, precision=0.02, engine="simulate", rng=0, **where)
    desk = cf.simulate_losses(**cases.desk_model(600), given={0: -1}, precision=0.02, engine="simulate", rng=0, **where)
    return np.concatenate([run.losses, run.contributions(**where).value, desk.losses, desk.weights])


def test_threads_give_the_same_bits():
    assert_array_equal(everything(workers=1), everything(workers=2))


@pytest.mark.slow
def test_a_process_pool_and_dask_give_the_same_bits():
    distributed = pytest.importorskip("distributed")
    expected = everything(workers=1)
    with ProcessPoolExecutor(2, mp_context=get_context("spawn")) as pool:
        assert_array_equal(everything(executor=pool), expected)
    with distributed.Client(n_workers=2, threads_per_worker=1, dashboard_address=None, host="127.0.0.1") as client:
        assert_array_equal(everything(executor=client), expected)


def test_sampled_chains_and_scenarios_by_segment():
    book = book_of(POSITIONS)
    faster = {name: cf.MarkovChain(2 * GENERATORS[name], states=STATES[name]) for name in reversed(STATES)}
    sampled = [CHAINS, cf.BySegment("segment", faster)]
    charges = cf.risk_charges(
        book,
        CHAINS,
        yields=cf.BySegment("segment", YIELDS),
        factor_correlation=np.eye(book.loadings.shape[1]),
        sampled_chains=sampled,
        scenarios=20_000,
        rng=0,
    )
    assert (
        charges.samples["irc_es"][0] == pytest.approx(charges.irc_es.value) and np.diff(charges.samples["irc_es"]) > 0
    )
    with quietly():
        both = cf.expected_credit_loss(book, dict(zip("ab", sampled, strict=True)), weights={"a": 0.5, "b": 0.5})
        firms = book.columns["segment"] == "firm"
        apart = [cf.expected_credit_loss(book[own], faster[name]) for name, own in (("firm", firms), ("state", ~firms))]
    assert both.by_scenario["b"] == pytest.approx(sum(one.total for one in apart))


@pytest.mark.parametrize(
    "changes, named",
    [
        ({"chain": cf.BySegment("segment", {"firm": CHAINS.chains["firm"]})}, ["Position 4", "'state'"]),
        ({"chain": cf.BySegment("kind", CHAINS.chains)}, ["'kind'", "segment"]),
        ({"chain": cf.BySegment("segment", dict.fromkeys(STATES, CHAINS.chains["firm"]))}, ["chain", "'state'"]),
        ({"chain": cf.BySegment("segment", {"firm": CHAINS.chains})}, ["'firm'", "BySegment"]),
        ({"chain": CHAINS.chains}, ["BySegment"]),
        ({"yields": {"firm": YIELDS["firm"]}}, ["yields", "'state'"]),
        ({"yields": {"A": 0.01, "B": 0.02, "C": 0.03}}, ["yields", "Strong (state)"]),
        ({"given": {3: -1}}, ["given=", 3, "0, 1, 2"]),
        ({"given": {0: np.nan}}, ["given", "standard deviations"]),
        ({"given": -2}, ["given", "factor"]),
        ({"given": {0: 1, 1: -1}, "factor_correlation": np.ones((3, 3))}, ["given", "correlated"]),
        ({"rollover": "yes"}, ["rollover", "'yes'"]),
    ],
)
def test_bad_input_names_its_cause(changes, named):
    with refuses(*named):
        cf.simulate_losses(book_of(POSITIONS), **{"chain": CHAINS, **OPTIONS, "scenarios": 10} | changes)


def test_notes():
    def codes(book, **options):
        with quietly():
            return {note.code for note in cf.simulate_losses(book, scenarios=10, rng=0, **options).notes}

    plain = cf.Portfolio([1], pd=0.1)
    assert codes(plain, liquidity_horizon=0.1) == {"short_liquidity_horizon"} and not codes(
        plain, liquidity_horizon=0.25
    )
    assert codes(plain, rollover=True) == {"no_effect"}
    assert "no_time_left" in codes(cf.Portfolio([1], pd=0.1, maturity=0))
    assert "no_rate" in codes(cf.Portfolio([1], pd=0.1, maturity=2, repayment="annuity"))
    undated = cf.read_portfolio(pd.DataFrame({"exposure": [1], "pd": [0.1], "maturity date": ["2030-01-01"]}))
    with warns("unusable_schedule", naming=["rollover=True", "as_of="]):
        cf.simulate_losses(undated, scenarios=10)
