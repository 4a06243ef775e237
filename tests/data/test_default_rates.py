import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ctmc_fast as cf
from tests.support import DATA, assert_mean, quietly, warns

STATES = ["A", "B", "D", "Prepaid", "NR"]
RATES = np.array([[0, 0.2, 0.02, 0.1, 0.08], [0.15, 0, 0.15, 0.05, 0.12], *np.zeros((3, 5))])
WITH_EXITS = cf.MarkovChain(RATES - np.diag(RATES.sum(axis=1)), states=["A", "B", "D", "Prepaid", "gone"], default="D")
T = [0.5, 1, 3, 6]


def records(seed, obligors=400, years=10):
    table = WITH_EXITS.sample_histories([obligors, obligors, 0, 0, 0], horizon=years, rng=seed).to_frame()
    return table.replace({"rating": {"gone": "NR"}})


def histories_of(table):
    return cf.Histories(table.obligor, table.time, table.rating)


def members(table, grade, end):
    """Each one's obligor, years followed, and end: 0 if censored, 1 for default, 2 for repayment."""
    found = []
    for obligor, own in table.groupby("obligor"):
        exits = own[own.rating.isin(STATES[2:])]
        left, how = (
            (exits.time.iloc[0], {"D": 1, "Prepaid": 2, "NR": 0}[exits.rating.iloc[0]]) if len(exits) else (end, 0)
        )
        found += [(obligor, left - year, how) for year in range(end) if own[own.time <= year].rating.iloc[-1] == grade]
    return pd.DataFrame(found, columns=["obligor", "years", "how"])


def test_rates_match_statsmodels_and_errors_a_jackknife():
    survival = pytest.importorskip("statsmodels.duration.survfunc")
    table = records(0, obligors=100)
    rates = histories_of(table).default_curves(T, end=10)

    def peer(own):
        fit = survival.CumIncidenceRight(own.years.to_numpy(), own.how.to_numpy())
        return fit.cinc[0][np.searchsorted(fit.times, T, side="right") - 1]

    for grade in "AB":
        own, i = members(table, grade, 10), rates.states.index(grade)
        assert_allclose(rates.value[:, i], peer(own), rtol=1e-10)
    left_out = np.array([peer(own[own.obligor != obligor]) for obligor in own.obligor.unique()])
    errors = np.sqrt((len(left_out) - 1) * left_out.var(axis=0))
    assert_allclose((rates.high - rates.low)[:, i] / (2 * 1.96), errors, rtol=0.1)  # Exact bounds are a little wider.


@pytest.mark.slow
def test_the_intervals_cover_the_rates_without_withdrawals():
    kept = RATES[:4, :4]
    truth = cf.MarkovChain(kept - np.diag(kept.sum(axis=1)), states=STATES[:4], default="D").default_probability(T)[
        :, :2
    ]
    found = [histories_of(records(seed)).default_curves(T, end=10) for seed in range(200)]
    assert_mean([one.value[:, :2] for one in found], truth)
    assert_mean([np.mean((one.low[:, :2] < truth) & (truth < one.high[:, :2])) for one in found], 0.955)


def test_a_dated_panel_and_horizons_beyond_it():
    dates = ["2019-12-31", "2020-12-31", "2021-12-31"]
    rows = [("a", "BBD"), ("b", "BD"), ("c", "BBB"), ("d", "B"), ("e", "AAA")]
    table = [(name, date, rating) for name, path in rows for date, rating in zip(dates, path, strict=False)]
    rates = cf.Histories(*zip(*table, strict=True), panel=True).default_curves([1, 2, 3])
    assert_allclose(rates.value[:, :2], [[0, 2 / 5], [0, 1 - 3 / 5 / 2], [np.nan, np.nan]])
    assert rates.high[0, 0] == pytest.approx(0.975) and rates.to_frame().loc[("B", 1.0), "value"] == pytest.approx(0.4)


def test_calibrate_takes_them():
    histories = histories_of(records(1))
    rates = histories.default_curves(T)
    with quietly():
        chain = cf.calibrate(cf.fit_duration(histories), rates)
    assert_allclose(chain.default_probability(T)[:, :2], rates.value[:, :2], atol=0.005)


def test_a_duration_fit_that_its_own_records_contradict():
    """Those who fall from A to B default within weeks, and the others in B seldom do."""
    rows = [(f"b{k}", 0, "B") for k in range(500)] + [(f"a{k}", 0, "A") for k in range(2000)]
    rows += [(f"a{k}", k / 10 + late, rating) for k in range(100) for late, rating in ((0.01, "B"), (0.05, "D"))]
    with warns("pds_contradicted", naming=["A", "0.51%"]):
        cf.fit_duration(cf.Histories(*zip(*rows, strict=True)), end=10)


@pytest.mark.parametrize("every", [7, 100, 1e6])
def test_the_last_day_counts_however_far_apart_the_cohorts_are(every):
    histories = cf.read_histories(DATA / "faults" / "last_day.csv", time_unit="years")
    assert histories.default_curves([5, 6], every=every).value[:, 0] == pytest.approx([0.4, 0.4])


@pytest.mark.parametrize(
    ("first", "last", "years"),
    [
        ("2021-02-15", "2024-02-15", 3),
        ("2020-02-15", "2021-02-15", 1),
        ("2020-02-29", "2021-02-28", 1),
        ("2020-01-01", "2020-04-01", 0.25),
        ("2020-04-01", "2020-07-01", 0.25),
        ("2020-11-30", "2020-12-31", 1 / 12),
    ],
)
def test_a_default_on_the_day_of_the_horizon_counts(first, last, years):
    histories = cf.Histories([1, 1, 2, 2], [first, last] * 2, ["B", "D", "B", "B"])
    assert histories.default_curves([years - 0.003, years], every=10).value[:, 0].tolist() == [0, 0.5]
