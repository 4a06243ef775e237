import functools

import numpy as np
import pytest

import ctmc_fast as cf
from bench import precision
from bench.suite import bank_book, cases
from tests.support import assert_figure, assert_mean, assert_near, quietly, refuses, warns
from tests.twins import portfolio as twin

AMOUNTS, PDS = np.array([3, 5, 8, 13, 21, 7, 11]), np.array([0.3, 0.2, 0.1, 0.1, 0.02, 0.05, 0.04])
NAMES = list("abcdefg")
LEVEL = 0.95


def exact_shortfall(amounts, pds):
    chances = twin.exact_default_losses(amounts, pds, np.full(len(pds), 0.5))
    return twin.expected_shortfall(np.arange(len(chances)), chances, LEVEL)


@functools.cache
def small_runs():
    book = cf.Portfolio(AMOUNTS, pd=PDS, obligor=NAMES)
    return [cf.simulate_losses(book, correlation=0.25, scenarios=10_000, rng=seed) for seed in range(20)]


@pytest.mark.parametrize(
    ("trades", "after"),
    [
        (cf.Portfolio([4], pd=0.08), (np.append(AMOUNTS, 4), np.append(PDS, 0.08))),
        (cf.Portfolio([4], pd=0.1, obligor=["d"]), (AMOUNTS + 4 * (AMOUNTS == 13), PDS)),
        (cf.Portfolio([-13], pd=0.1, obligor=["d"]), (np.delete(AMOUNTS, 3), np.delete(PDS, 3))),
        (cf.Portfolio([-21, 30], pd=0.02, obligor=["e", "new"]), (np.where(AMOUNTS == 21, 30, AMOUNTS), PDS)),
    ],
    ids=["new name", "more of one", "sale", "switch"],
)
def test_the_change_in_es_matches_the_exact_one(trades, after, monkeypatch):
    monkeypatch.setattr("ctmc_fast.risk.incremental._MOST_REPLICAS", 50_000)
    figures = [run.incremental(trades, LEVEL) for run in small_runs()]
    values, errors = np.array([(one.value, one.standard_error) for one in figures]).T
    assert_mean(values, exact_shortfall(*after) - exact_shortfall(AMOUNTS, PDS))
    assert_near(np.log(values.std(ddof=1) / errors.mean()), 0, 1 / np.sqrt(2 * len(values)))


@pytest.mark.parametrize("measure", ["es", "var"])
@pytest.mark.slow
def test_a_small_trade_on_the_bank_book_adds_its_contribution(measure):
    """Euler's allocation is the derivative, and comes from another kernel."""
    positions = bank_book.positions(4000)
    book = cf.Portfolio(**positions, obligor=np.arange(4000))
    terms = {"mode": "migration", "liquidity_horizon": 0.25, "yields": bank_book.YIELDS}
    run = cf.simulate_losses(book, cases.bank_chain(), **terms, precision=0.01, engine="simulate", levels=0.975, rng=0)
    k = int(np.argsort(positions["exposure"])[2000])
    same = {name: column[k : k + 1] for name, column in positions.items()}
    with quietly():  # The largest parts may be rough.
        parts = run.contributions(measure=measure)
    sale = cf.Portfolio(**same | {"exposure": -same["exposure"], "loadings": None}, obligor=[k])
    for trades, sign in ((cf.Portfolio(**same), 1), (sale, -1)):
        change = run.incremental(trades, measure=measure)
        assert change.standard_error < 0.1 * abs(change.value)
        assert_figure(change, sign * parts.value[k], parts.standard_error[k])


def test_doubling_the_book_doubles_its_var():
    n = 300
    book = cf.Portfolio(np.linspace(1, 2, n), pd=0.02, obligor=np.arange(n))
    run = cf.simulate_losses(book, importance_sampling=True, scenarios=20_000, rng=0)
    assert_figure(run.incremental(book, 0.99, measure="var"), *vars(run.value_at_risk(0.99)).values())


@pytest.mark.parametrize(
    ("trades", "named"),
    [
        (cf.Portfolio([1], pd=0.5, obligor=["a"]), ["Trade 0", "PD"]),
        (cf.Portfolio([1], pd=0.1, loadings=[[0.1, 0.2]]), ["trades", "1 factor"]),
        ([1.0], ["trades", "Portfolio"]),
    ],
)
def test_trades_that_do_not_fit_are_refused(trades, named):
    with refuses(*named):
        small_runs()[0].incremental(trades, LEVEL)


def test_a_sale_of_a_name_that_is_not_held_warns():
    with warns("new_short", "similar_labels", naming="Trade 0"):
        assert small_runs()[0].incremental(cf.Portfolio([-4], pd=0.1, obligor=["A"]), LEVEL).value < 0


@pytest.mark.parametrize("engine", ["simulate", "integrate"])
@pytest.mark.parametrize("name", ["Alder Inc", "ALDER, INC."])
def test_a_trade_on_nearly_the_name_of_a_holding_warns(engine, name):
    book = cf.Portfolio([10, 20, 30], pd=0.1, obligor=["ALDER INC", "1.5", "Birch"])
    run = cf.simulate_losses(book, engine=engine, precision=0.02, levels=LEVEL, rng=0)
    with warns("similar_labels", naming=[repr(name), "'ALDER INC'"]):
        run.incremental(cf.Portfolio([5], pd=0.1, obligor=[name]), LEVEL)
    with warns():
        run.incremental(cf.Portfolio([5, 5, 5], pd=0.1, obligor=["ALDER INC", "15", "Cedar"]), LEVEL)


def test_saved_losses_cannot_price_trades(tmp_path):
    small_runs()[0].save(tmp_path / "run.json")
    with refuses("Simulate", "again"):
        cf.load(tmp_path / "run.json").incremental(cf.Portfolio([4], pd=0.1), LEVEL)


@functools.cache
def pool_run():
    book, trades = precision.trade_cases()
    return cf.simulate_losses(book, precision=0.005, engine="simulate", rng=0), trades


@pytest.mark.parametrize("case", ["var outside", "es outside", "var inside", "es inside"])
@pytest.mark.parametrize("wanted", [None, 0.02])
def test_trades_match_their_exact_change_wherever_they_lose(case, wanted):
    """Those outside the book's tail load on a factor of their own. They raise VaR by 158."""
    run, trades = pool_run()
    added, measure, level, exact = trades[case]
    change = run.incremental(added, level, measure=measure, precision=wanted)
    assert_figure(change, exact)
    assert change.standard_error <= (wanted or 0.1) * change.value
    assert trades["var outside"][3] == 158


@pytest.mark.slow
def test_each_group_of_trades_is_added_by_itself():
    trades = cf.Portfolio([4, 9, 2], pd=[0.08, 0.03, 0.08], columns={"desk": ["x", "y", "x"]})
    changes = small_runs()[0].incremental(trades, LEVEL, by="desk", precision=0.005)
    assert list(changes) == ["x", "y"]
    for name, change in changes.items():
        own = trades[np.array(["x", "y", "x"]) == name]
        after = np.append(AMOUNTS, own.exposure.astype(int)), np.append(PDS, own.pd)
        assert_figure(change, exact_shortfall(*after) - exact_shortfall(AMOUNTS, PDS))
        assert change.standard_error <= 0.005 * change.value


def test_a_precision_out_of_reach_warns(monkeypatch):
    monkeypatch.setattr("ctmc_fast.risk.second_sample._MOST_SCENARIOS", 20_000)
    with warns("precision_missed", naming=[20_000, "0.001%"]):
        small_runs()[0].incremental(cf.Portfolio([4], pd=0.08), LEVEL, precision=1e-5)
