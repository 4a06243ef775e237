"""One forecast and one table of cumulative default rates, written in many ways."""

import io
import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, note, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ctmc_fast as cf
from tests.support import codes, refuses, warns

Z = {"Base": [0.25, 0.0, -0.5], "Adverse": [-2.0, -1.5, -0.75]}
WEIGHTS = {"Base": 0.7, "Adverse": 0.3}
MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split()


def end_of(month):
    return pd.Period(year=2026 + month // 12, month=month % 12 + 1, freq="M").end_time


# The months in a period, the name of a column of such periods, and the label of the one that starts so many months on.
PERIODS = [
    (12, "year", lambda m: 2026 + m // 12),
    (12, "Jahr", lambda m: f"FY{26 + m // 12}"),
    (12, "period", lambda m: f"{2026 + m // 12}F"),
    (12, "horizon", lambda m: f"Year {1 + m // 12}"),
    (12, "year", lambda m: 1 + m // 12),
    (12, "horizon", lambda m: f"{12 + m}m"),
    (12, "date", lambda m: f"{end_of(m + 11):%Y-%m-%d}"),
    (6, "period", lambda m: f"H{1 + m % 12 // 6} {2026 + m // 12}"),
    (3, "quarter", lambda m: f"{2026 + m // 12}Q{1 + m % 12 // 3}"),
    (3, "Date", lambda m: f"{2026 + m // 12} Q{1 + m % 12 // 3}"),
    (3, "when", lambda m: f"{1 + m % 12 // 3}Q{26 + m // 12}"),
    (3, "quarter", lambda m: f"Q{1 + m // 3}"),
    (3, "date", lambda m: f"{end_of(m + 2):%d/%m/%Y}"),
    (3, "date", lambda m: f"{end_of(m):%Y-%m}-01"),
    (1, "month", lambda m: f"{MONTHS[m % 12]}-{26 + m // 12}"),
    (1, "period", lambda m: f"{end_of(m):%Y%m}"),
    (1, "month", lambda m: f"{end_of(m):%Y-%m}"),
    (1, "date", lambda m: f"{end_of(m):%d-%b-%y}"),
]


def saved(draw, table, title):
    """With its rows and columns perhaps shuffled, in one of two locales."""
    if draw(st.booleans()):
        table = table.iloc[draw(st.permutations(range(len(table))))]
    if draw(st.booleans()):
        table = table.iloc[:, draw(st.permutations(range(table.shape[1])))]
    separator, decimal = draw(st.sampled_from([",.", ";,", "\t."]))
    table = table.map(lambda cell: f"{cell:.10g}".replace(".", decimal) if isinstance(cell, float) else cell)
    text = title + table.to_csv(index=False, sep=separator)
    note(text)
    return io.StringIO(text)


@st.composite
def forecasts(draw):
    months, column, label = draw(st.sampled_from(PERIODS))
    unit = draw(st.sampled_from([1, 100]))
    is_on_calendar = "26" in str(label(0))
    starts = range(-12 * (is_on_calendar and draw(st.booleans())), 36, months)
    long = pd.DataFrame(
        [(name, unit * WEIGHTS[name], label(m), path[m // 12]) for name, path in Z.items() for m in starts],
        columns=["Scenario", draw(st.sampled_from(["weight", "Probability"])), column, "z"],
    )
    labels = list(long.columns[:2])
    wide = long.pivot(index=labels, columns=column, values="z")[[label(m) for m in starts]]
    across = long.pivot(index=column, columns="Scenario", values="z")
    layouts = [
        long,
        long.assign(gdp=1.5, id=range(len(long))),
        long.rename(columns={"z": "value"}).assign(variable="z"),
        wide.reset_index(),
        wide.reset_index().assign(Variable="Z factor"),
        wide.add_prefix("z_").reset_index(),
        pd.concat([across, pd.DataFrame([WEIGHTS], ["weight"]) * unit]).rename_axis(column).reset_index(),
    ]
    return saved(draw, draw(st.sampled_from(layouts)), draw(st.sampled_from(["", "Scenarios of December\n\n"])))


@pytest.mark.slow
@settings(max_examples=250)
@given(forecasts(), st.sampled_from([1, 4, 12]))
def test_a_forecast(source, periods_a_year):
    cycle = cf.CreditCycle(cf.Transitions([[980, 20]], horizon=1 / periods_a_year, states=["B", "D"]), 0.1)
    with warnings.catch_warnings(record=True, action="always", category=cf.ResultWarning) as caught:
        found = cf.read_forecasts(source, as_of="2025-12-31", dayfirst=True)
    assert {one.message.args[0].code for one in caught if isinstance(one.message, cf.ResultWarning)} <= {"periods_read"}
    assert found.weights == pytest.approx(WEIGHTS)
    is_numbered = "period_length_assumed" in codes(found)
    if is_numbered and periods_a_year > 1:
        with warns("doubtful_time_unit", naming="time_unit="):
            chains = cycle.chains(found, persistence=0.5)
    else:
        chains = cycle.chains(found, persistence=0.5)
    for name, path in Z.items():
        expected = cycle.chain(np.repeat(path, periods_a_year), persistence=0.5)
        assert_allclose(chains[name].default_probability([0.5, 2, 6]), expected.default_probability([0.5, 2, 6]))


RATES = pd.DataFrame(
    {"BBB": [0.0016, 0.0043, 0.0075], "BB": [0.0063, 0.019, 0.035], "CCC/C": [0.26, 0.36, 0.41]}, [1, 2, 5]
)
HORIZONS = [
    ("year", "", lambda t: t),
    ("horizon", "", lambda t: f"{t}Y"),
    ("horizon", "", lambda t: f"Year {t}"),
    ("tenor", "", lambda t: f"{t}-year"),
    ("Time", "", lambda t: f"Y{t}"),
    ("horizon", "", lambda t: f"{12 * t} months"),
    ("months", "Time horizon (months)", lambda t: 12 * t),
    ("Horizon (q)", "By quarters", lambda t: 4 * t),
    ("term", "", lambda t: f"M{12 * t}"),
]


@st.composite
def default_rates(draw):
    column, title, label = draw(st.sampled_from(HORIZONS))
    rates = RATES.rename(index=label).rename_axis(index=column, columns=draw(st.sampled_from(["Rating", "Risk grade"])))
    written = draw(st.sampled_from(["shares", "percents", "title", "signs", "basis points"]))
    rates = rates * {"shares": 1, "basis points": 1e4}.get(written, 100)
    title += {"title": "\nCumulative default rates, in percent", "basis points": "\nRates in bps"}.get(written, "")
    if written == "signs":
        rates = rates.map("{:.2f}%".format)
    layouts = [rates.reset_index(), rates.T.reset_index(), rates.stack().rename("Cumulative PD").reset_index()]
    table = draw(st.sampled_from(layouts))
    return (
        table
        if written in ("shares", "signs") and not title and draw(st.booleans())
        else saved(draw, table, title + "\n")
    )


@pytest.mark.slow
@settings(max_examples=250)
@given(default_rates())
def test_cumulative_default_rates(source):
    found = cf.read_default_rates(source)
    assert_allclose(found.index, RATES.index)
    assert_allclose(found[RATES.columns], RATES)


def read(text, **options):
    return cf.read_forecasts(io.StringIO(text), **options)


def test_a_report_in_the_middle_of_a_year():
    cycle = cf.CreditCycle([[0.98, 0.02], [0, 1]], 0.1)
    forecasts = read("year,z\n2025,3\n2026,-2\n2027,-1\n", as_of="2026-06-30")
    assert forecasts.to_frame()[["time", "until"]].to_numpy().tolist() == [[0, 0.5], [0.5, 1.5]]
    (chain,) = cycle.chains(forecasts).values()
    assert_allclose(chain.transition_matrix(1), cycle.matrix(-1.5))
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)  # The second year is half -1, and half unknown.
    half_known = np.tensordot(weights / weights.sum(), cycle.matrix(-0.5 + np.sqrt(0.5) * nodes), 1)
    assert_allclose(chain.transition_matrix(1, start=1), half_known)


def test_the_last_value_lasts_as_long_as_the_one_before():
    cycle = cf.CreditCycle([[0.98, 0.02], [0, 1]], 0.1)
    (chain,) = cycle.chains(cf.Forecasts(pd.DataFrame({"time": [2, 0], "z": [-1, -2]}))).values()
    assert_allclose(chain.default_probability(9), cycle.chain([-2, -2, -1, -1]).default_probability(9))


def test_several_series_with_history_and_no_weights(tmp_path):
    rows = [("Actual", "2025 Q4", 2.0, 4.0)]
    rows += [(name, f"2026 Q{k}", -k, 4.0 + k) for name, k in itertools.product(["Baseline", "Severe"], [1, 2])]
    table = pd.DataFrame(rows, columns=["Scenario Name", "Date", "Real GDP growth", "Unemployment rate"])
    found = cf.read_forecasts(table, as_of="2025-12-31")
    assert (found.scenarios, found.series, found.weights) == (("Baseline", "Severe"), tuple(table.columns[2:]), None)
    for name in ("f.json", "f.csv"):
        found.save(tmp_path / name)
        again = (cf.load if name == "f.json" else cf.read_forecasts)(tmp_path / name)
        pd.testing.assert_frame_equal(again.to_frame(), found.to_frame())


def test_years_beside_quarters():
    found = read("year,quarter,z\n2026,3,-1\n2026,4,-2\n2027,1,0\n", as_of="2026-06-30")
    assert found.to_frame()["time"].tolist() == [0, 0.25, 0.5]


@pytest.mark.parametrize(
    "text, named",
    [
        ("scenario,2028,2029\na,1,2\n", ["'a'", 2028, "as_of="]),
        ("scenario,2020,2021\na,1,2\n", ["over", "as_of="]),
        ("scenario,2026,Year 2\na,1,2\n", [2026, "Year 2", "calendar"]),
        ("scenario,2026,2026Q1\na,1,2\n", ["'z'", 2026, "2026Q1", "scenario="]),
        ("scenario,year,z\na,2026,1\na,soon,2\n", ["'soon'"]),
        ("scenario,year,z\na,2026,1\na,2027,high\n", ["line 3", "'z'", "'high'"]),
        ("scenario,year,z,weight\na,2026,1,0.5\na,2027,2,0.6\n", ["'a'", 0.5, 0.6]),
        ("time,z\n1,1\n2,2\n", ["'time'", 1, 0]),
        ("rating,yield\nA,0.01\n", ["time="]),
    ],
)
def test_what_cannot_be_a_forecast_is_named(text, named):
    with refuses(*named):
        read(text, as_of="2025-12-31")


@pytest.mark.parametrize(
    "table, named",
    [
        ([1, 2], ["table", "list"]),
        ({"z": [1]}, ["'time'", "read_forecasts"]),
        ({"time": [0]}, ["series", "'z'"]),
        ({"time": [2026], "z": 1}, ["time[0]", 2026]),
        ({"time": [0, 0], "z": 1}, ["'base'", "two rows", 0]),
        ({"time": [1], "z": 1}, ["'base'", 1, 0]),
        ({"time": [0], "z": np.inf}, ["z[0]", "inf"]),
        ({"time": [0, 1], "z": [1, 2, 3]}, ["z", "(3,)", 2]),
    ],
)
def test_bad_tables_of_forecasts(table, named):
    with refuses(*named):
        cf.Forecasts(table)


def test_doubtful_default_rates():
    with warns("rates_fall", naming="B"):
        cf.read_default_rates(io.StringIO("rating,1,2\nB,0.2,0.1\n"))
    with warns("column_not_used", naming="'two'"):
        cf.read_default_rates(io.StringIO("rating,1,two\nB,0.2,0.3\n"))
    for text, named in [
        ("rating,2001,2002\nB,1,2\n", ["'2001'", "fit_cycle"]),
        ("rating,1,2\nB,1,200\n", ["line 2", 200]),
    ]:
        with refuses(*named):
            cf.read_default_rates(io.StringIO(text))
