"""Positions that are valued from their cash flows, from their market values, and as they grow older."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ctmc_fast as cf
from ctmc_fast.io.readers.labelled import read_yields
from tests.support import assert_figure, codes, quietly, refuses, warns
from tests.twins import bonds as twin
from tests.twins.provisions import balances

# From the CreditMetrics technical document (1997).
GRADES = ["AAA", "AA", "A", "BBB", "BB", "B", "CCC"]
RATES = [
    [3.60, 4.17, 4.73, 5.12],
    [3.65, 4.22, 4.78, 5.17],
    [3.72, 4.32, 4.93, 5.32],
    [4.10, 4.67, 5.25, 5.63],
    [5.55, 6.02, 6.78, 7.27],
    [6.05, 7.02, 8.03, 8.52],
    [15.05, 15.02, 14.03, 13.52],
]
CURVES = pd.DataFrame(RATES, index=GRADES, columns=[1, 2, 3, 4]) / 100
BBB_ROW = np.array([0.02, 0.33, 5.95, 86.93, 5.30, 1.17, 0.12, 0.18]) / 100
PUBLISHED = np.array([109.37, 109.19, 108.66, 107.55, 102.02, 98.10, 83.64, 51.13])
MATRIX = cf.Transitions([BBB_ROW] * 7, states=[*GRADES, "D"])
BOND = {"exposure": [100], "rating": "BBB", "lgd": 1 - 0.5113, "maturity": 5, "rate": 0.06}
ENGINES = ["integrate", "simulate"]


def chain():
    rates = np.full((8, 8), 0.03)
    rates[-1] = 0
    return cf.MarkovChain(rates - np.diag(rates.sum(axis=1)), states=[*GRADES, "D"])


def table_of(book, model=MATRIX, **options):
    """Each position's loss in each grade from the best down, and then in default."""
    with quietly():
        run = cf.simulate_losses(book, model, **{"mode": "migration", "yields": CURVES} | options, scenarios=1)
    prepared = run._finished.replay.prepared
    table = prepared.holdings.by_position.copy()
    table[:, 0] += prepared.holdings.maturities.amount if len(prepared.holdings.maturities.amount) else 0
    return table[np.argsort(prepared.obligor_order.positions), ::-1]


@pytest.mark.parametrize("engine", ENGINES)
def test_the_bond_of_creditmetrics(engine):
    assert_allclose(PUBLISHED[3] - table_of(cf.Portfolio(**BOND))[0], PUBLISHED, atol=0.03)
    options = {"mode": "migration", "yields": CURVES, "engine": engine, "precision": 0.01, "levels": 0.99}
    with quietly():
        run = cf.simulate_losses(cf.Portfolio(**BOND), MATRIX, **options, rng=0)
    assert_figure(run.expected_loss(), 107.55 - 107.09, truth_error=0.002)
    assert_figure(run.standard_deviation(), 2.99, truth_error=0.002)
    assert run.value_at_risk(0.99).value == pytest.approx(107.55 - 98.10, abs=0.03)


@pytest.mark.parametrize("has_prices", [False, True])
@pytest.mark.parametrize(
    "options, age, length",
    [({}, 1, 1), ({"horizon": 2.3}, 2.3, 2.3), ({"rollover": True}, 0, 0), ({"liquidity_horizon": 0.25}, 0, 0.25)],
)
def test_every_loss_is_the_twins(options, age, length, has_prices):
    random, n = np.random.default_rng(0), 60
    terms = pd.DataFrame(
        {
            "maturity": np.append([0.1, 1, 3, 40], random.uniform(0.3, 12, n - 4)),
            "rate": random.choice([0, 0.03, 0.09], n),
            "repayment": random.choice(["bullet", "bullet", "linear", "annuity"], n),
            "payments_a_year": random.choice([1, 2, 4], n),
        }
    )
    exposure, rating = random.uniform(1, 9, n) * random.choice([1, 1, -1], n), random.choice(GRADES, n)
    prices = np.where(has_prices & (random.random(n) < 0.8), random.uniform(0.9, 1.05, n), np.nan)
    limits = {"undrawn": 2, "ccf": 0.5}
    book = cf.Portfolio(exposure, rating=rating, lgd=0.6, **terms, **limits, market_value=prices * exposure)
    for k, found in enumerate(table_of(book, chain(), **options)):
        own = dict(terms.loc[k])
        spread = (
            0 if np.isnan(prices[k]) else twin.spread_of(twin.flows_after(0, **own), CURVES.loc[rating[k]], prices[k])
        )
        values = {grade: twin.value_of(twin.flows_after(age, **own), CURVES.loc[grade], spread) for grade in GRADES}
        del own["payments_a_year"]
        left = balances(**own, period=1 / 12)[int(12 * length)] if own["maturity"] > length else 0
        moves = [exposure[k] * left * (values[rating[k]] - values[grade]) for grade in GRADES]
        assert_allclose(found, [*moves, exposure[k] * (values[rating[k]] - 0.4) + 0.6], rtol=1e-9, atol=1e-10)


def test_a_held_positions_duration_shrinks():
    book = cf.Portfolio([100] * 2, rating="BBB", duration=4, maturity=[5.01, 20], market_value=[90, np.nan])
    yields = CURVES[1]
    for options, durations in (({}, [4 * 0.01 / 5.01, 3]), ({"rollover": True}, [4, 4])):
        expected = -np.expm1(-np.outer(durations, yields - yields["BBB"])) * [[90], [100]]
        assert_allclose(table_of(book, chain(), yields=yields, horizon=5, **options)[:, :-1], expected, atol=1e-12)


@pytest.mark.parametrize("curves", [None, CURVES])
def test_the_default_risk_charge_is_measured_from_the_market_value(curves):
    book = cf.Portfolio(**BOND | {"lgd": 0.6}, market_value=50)
    with quietly():
        assert cf.risk_charges(book, chain(), yields=curves, rng=0).idr.value == pytest.approx(10)
        assert table_of(cf.Portfolio(**BOND), mode="default")[0] == pytest.approx(107.55 - 51.13, abs=0.03)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("valuation", ["curves", "values", "values with no default"])
def test_a_random_lgd_and_a_limit_go_with_any_valuation(valuation, engine):
    values = pd.DataFrame([PUBLISHED], columns=[*GRADES, "D"])
    given = {
        "curves": BOND,
        "values": {"exposure": [100], "rating": "BBB", "values": values},
        "values with no default": BOND | {"values": values[GRADES]},
    }[valuation]
    book = cf.Portfolio(**given, lgd_std=0.2545, undrawn=40, ccf=0.5)
    with quietly():
        run = cf.simulate_losses(book, MATRIX, mode="migration", yields=CURVES, engine=engine, precision=0.02, rng=0)
    losses = PUBLISHED[3] - PUBLISHED + np.append(np.zeros(7), 20 * 0.4887)
    mean = BBB_ROW @ losses
    assert_figure(run.expected_loss(), mean, truth_error=0.001)
    variance = BBB_ROW @ (losses - mean) ** 2 + BBB_ROW[-1] * (120 * 0.2545) ** 2
    assert_figure(run.standard_deviation(), np.sqrt(variance), truth_error=0.002)


def test_each_segment_may_have_curves_or_flat_yields():
    book = cf.Portfolio(**BOND | {"exposure": [100, 100]}, duration=3, sector=["bonds", "loans"])
    model = cf.BySegment("sector", {"bonds": MATRIX, "loans": MATRIX})
    by_curves, flat = (table_of(book, yields=yields) for yields in (CURVES, CURVES[1]))
    assert_allclose(table_of(book, model, yields={"bonds": CURVES, "loans": CURVES[1]}), [by_curves[0], flat[1]])
    for shared in (CURVES, CURVES.to_dict("index"), CURVES.iloc[::-1, ::-1].rename(columns=lambda t: f"{12 * t}m")):
        assert_allclose(table_of(book, model, yields=shared), by_curves)


@pytest.mark.parametrize(
    "curves, named",
    [
        (100 * CURVES, ["percents"]),
        (10 * CURVES, ["percents"]),
        (CURVES.T, ["AAA", "tenor"]),
        (CURVES.drop("BB"), ["BB"]),
        (CURVES.mask(CURVES == CURVES.loc["A", 3]), ["A", "3"]),
        (CURVES.set_axis([1, 2, 2, 4], axis=1), ["tenors"]),
        (CURVES.set_axis([12, 60, 120, 360], axis=1), ["360"]),
        (pd.concat([CURVES, CURVES[3:4]]), ["BBB"]),
        (CURVES.to_numpy(), ["DataFrame"]),
    ],
)
def test_bad_curves_are_refused(curves, named):
    with refuses(*named):
        table_of(cf.Portfolio(**BOND, duration=1), yields=curves)


def test_bad_terms_are_named():
    with refuses("rate="):
        table_of(cf.Portfolio([1], rating="A", maturity=3))
    with refuses("market_value[0]"):
        cf.Portfolio([-100], pd=0.1, market_value=90)
    with refuses("Position 0", "market value"):
        table_of(cf.Portfolio(**BOND, market_value=0))
    with refuses("lgd_std[0]"):
        table_of(cf.Portfolio([100], rating="A", values=[[100] * 8], lgd_std=0.1))
    with warns("doubtful_market_values", naming="prices"):
        cf.simulate_losses(cf.Portfolio([1e6], pd=0.1, lgd=0.6, market_value=98.5), scenarios=10)


def test_prices_beside_the_holdings_are_called_prices():
    tape = pd.DataFrame({"Par Amount": 0.0, "Market Value": [99.3], "Deal Par Amount": 1e6, "pd": 0.1})
    for exposure in ("Market Value", "Deal Par Amount"):
        with warns("column_not_used", naming=["Deal Par Amount", "Market Value", "prices"]):
            cf.read_portfolio(tape, exposure=exposure)


def test_a_maturity_that_could_not_be_read_is_named_when_the_curves_need_it():
    table = pd.DataFrame({"exposure": 1.0, "rating": "BBB", "coupon": 0.05, "maturity": ["2030-01-15", "-"]})
    book = cf.read_portfolio(table.replace("2030-01-15", "Jan 15, 2030"), as_of="2025-12-31")
    assert not {"two_digit_years", "no_effect"} & set(codes(book))
    with refuses("maturity=", "-"):
        table_of(book)


def test_a_file_with_both_amounts_gets_a_warning_until_both_are_named():
    table = pd.DataFrame({"Market Value": [50.0], "Notional Value": 50.0, "Par Value": 100.0, "pd": 0.1})
    with warns("column_not_used", naming=["Par Value", "market_value="]):
        assert cf.read_portfolio(table).market_value is None
    book = cf.read_portfolio(table, exposure="Par Value", market_value="Market Value")
    assert (book.exposure, book.market_value) == (100, 50)
    assert "column_not_used" not in codes(cf.read_portfolio(table, market_value=False))
    with refuses("exposure="):
        cf.read_portfolio(table, market_value="Market Value")
    with warns("column_not_used", naming=["Market Value"]):
        cf.read_portfolio(table.iloc[:, ::-1].assign(**{"Notional Value": 70.0}), exposure="Par Value")


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("title, unit", [("{}", ""), ("{}Y", "%"), ("{} years", "")])
def test_curves_are_read_from_a_file(turned, title, unit):
    table = (CURVES.rename(columns=title.format) * (100 if unit else 1)).map(lambda rate: f"{rate:.6g}{unit}")
    text = (table.T.rename_axis("tenor") if turned else table.rename_axis("rating")).to_csv()
    pd.testing.assert_frame_equal(
        read_yields(io.StringIO(text), []), CURVES, check_column_type=False, check_index_type=False
    )


def test_tenors_with_no_rates_below_them_are_refused():
    with refuses("header"):
        read_yields(io.StringIO("rating,1,5\nAA,high,low\n"), [])
