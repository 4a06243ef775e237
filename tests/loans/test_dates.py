"""One convention for dates, from the panel to the projection; and what follows the end of a forecast."""

import functools
import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ctmc_fast as cf
from tests.support import codes, quietly, refuses, warns

QUARTERS = pd.period_range("2015Q1", periods=21, freq="Q")
JOBLESS = np.random.default_rng(0).uniform(3, 9, len(QUARTERS))  # No quarter is like the one before.
ENDS, STARTS = QUARTERS.end_time.strftime("%Y-%m-%d"), QUARTERS.start_time.strftime("%Y-%m-%d")
FIRST = 12  # The quarter at whose end the book stands.


@functools.cache
def panel_and_fit(step, outcomes=False, on_first_days=False):
    random, rows = np.random.default_rng(1), []
    last = random.random((1500, len(QUARTERS))) < 0.01 * np.exp(0.3 * (JOBLESS - 5))
    for loan, defaults in enumerate(last):
        for k in range(len(QUARTERS)):
            is_over = defaults[k] if outcomes else k and defaults[k - 1]
            rows.append((loan, (STARTS if on_first_days else ENDS)[k], "Default" if is_over else "Current", JOBLESS[k]))
            if is_over:
                break
    table = pd.DataFrame(rows, columns=["loan", "date", "status", "jobless"])
    with quietly():
        records = cf.read_histories(table, layout={"outcomes": outcomes})
        return records, cf.fit_regression(records, "jobless", step=step)


def pd_by(fit, forecasts, t=1.0, table=None):
    with quietly():
        return fit.chains_for(table or {"x": [0]}, forecasts=forecasts).default_probability(t, "Current")[..., 0]


def dated(labels, as_of, first=0):
    with quietly():
        return cf.read_forecasts(pd.DataFrame({"date": labels[first:], "jobless": JOBLESS[first:]}), as_of=as_of)


@pytest.mark.parametrize("step", [0.25, None])
@pytest.mark.parametrize(
    "labels, outcomes", [(ENDS, False), (QUARTERS.astype(str), False), (STARTS, False), (ENDS, True)]
)
def test_the_panels_own_economy_gives_the_backtests_expected_defaults(labels, outcomes, step):
    on_first_days = labels is STARTS
    records, fit = panel_and_fit(step, outcomes, on_first_days)
    as_of = (STARTS if on_first_days else ENDS)[FIRST]
    with quietly():
        tested = cf.backtest(fit, records, start=as_of).by_period().iloc[0]
    # In continuous time the backtest's quarters have the records' mean length, which differs by a part in a thousand.
    assert tested.obligors * pd_by(fit, dated(labels, as_of)) == pytest.approx(
        tested.expected, rel=1e-10 if step else 2e-3
    )


@pytest.mark.parametrize("outcomes", [False, True])
def test_each_step_takes_its_own_quarter_after_saving_too(outcomes, tmp_path):
    _, fit = panel_and_fit(0.25, outcomes)
    used = JOBLESS[FIRST + outcomes :][:4]
    expected = 1 - np.cumprod([1 - fit.chain_for({"jobless": one}).default_probability(0.25)[0] for one in used])
    fit.save(tmp_path / "fit.json")
    dated(ENDS, ENDS[FIRST]).save(tmp_path / "forecasts.json")
    found = pd_by(cf.load(tmp_path / "fit.json"), cf.load(tmp_path / "forecasts.json"), [0.25, 0.5, 0.75, 1])
    assert_allclose(found, expected, rtol=1e-12)


def test_todays_value_comes_from_the_loans_if_the_forecasts_lack_it():
    _, fit = panel_and_fit(0.25)
    ahead = dated(ENDS, ENDS[FIRST], first=FIRST + 1)
    assert pd_by(fit, ahead, table={"jobless": [JOBLESS[FIRST]]}) == pd_by(fit, dated(ENDS, ENDS[FIRST]))
    with quietly():
        assert "today_assumed" in codes(fit.chains_for({"x": [0]}, forecasts=ahead))
        assert not {"today_assumed", "column_not_used"} & codes(fit.chains_for({"jobless": [5]}, forecasts=ahead))


def test_an_index_counts_from_todays_level():
    _, fit = panel_and_fit(0.25, outcomes=True)
    text = "quarter,prices\n2025Q4,100\n2026Q1,80\n"
    indexed = {"table": {"jobless": [4.0]}, "indexed": {"jobless": "prices"}}
    chains = fit.chains_for(forecasts=cf.read_forecasts(io.StringIO(text), as_of="2025-12-31"), **indexed)
    assert chains.default_probability(1, "Current") == pytest.approx(
        fit.chain_for({"jobless": 5}).default_probability(1)[0]
    )
    ahead = cf.read_forecasts(io.StringIO(text.replace("2025Q4,100\n", "")), as_of="2025-12-31")
    with warns("today_assumed", naming="prices"):
        fit.chains_for(forecasts=ahead, **indexed)


@pytest.mark.parametrize("has_names", [True, False])
def test_several_files_read_as_one(has_names, tmp_path):
    whole = pd.DataFrame(
        {
            "scenario": ["history"] * 2 + ["base"] * 2 + ["slump"] * 2,
            "quarter": ["2025Q3", "2025Q4"] + ["2026Q1", "2026Q2"] * 2,
            "weight": [np.nan] * 2 + [0.7] * 2 + [0.3] * 2,
            "jobless": [3, 4, 5, 5, 7, 9],
        }
    )
    for name, own in whole.groupby("scenario"):
        own.dropna(axis=1).drop(columns=[] if has_names else "scenario").to_csv(tmp_path / f"{name}.csv", index=False)
    files = [tmp_path / f"{name}.csv" for name in ("history", "base", "slump")]
    found = cf.read_forecasts(files, as_of="2025-12-31")
    assert found.to_frame().equals(cf.read_forecasts(whole, as_of="2025-12-31").to_frame())
    _, fit = panel_and_fit(0.25)
    assert pd_by(fit, found, 0.25) == pytest.approx(fit.chain_for({"jobless": 4}).default_probability(0.25)[0])
    with refuses("as_of="), quietly():
        cf.read_forecasts(files)
    with refuses("base", "jobless"):
        cf.read_forecasts([*files, files[1]], as_of="2025-12-31")


def test_a_series_reverts_from_each_scenarios_own_end():
    text = "scenario,weight,quarter,u,v\na,0.5,2026Q1,9,1\na,0.5,2026Q2,,2\nb,0.5,2026Q1,4,1\nb,0.5,2026Q2,1,1\n"
    forecasts = cf.read_forecasts(io.StringIO(text), as_of="2025-12-31")
    table = forecasts.reverting({"u": 5}, over=1).to_frame().set_index(["scenario", "time"])
    assert table.u["a"].to_dict() == {0: 9, 0.25: 8, 0.5: 7, 0.75: 6, 1: 5}
    assert table.u["b"].tolist() == [4, 1, 2, 3, 4, 5]
    assert table.v.dropna().tolist() == [1, 2, 1, 1] and (table.weight == 0.5).all()
    assert forecasts.reverting({"v": 0}, over=0).to_frame().v.tolist() == [1, 2, 0, 1, 1, 0]
    for to, over, named in (({"w": 1}, 1, "w"), ({"u": np.nan}, 1, "u"), ({"u": 1}, -1, "over"), (5, 1, "to")):
        with refuses(named):
            forecasts.reverting(to, over=over)


def test_a_last_value_that_carries_much_of_the_loss_gets_a_warning():
    _, fit = panel_and_fit(0.25)
    jobless = cf.Forecasts({"time": [0, 1], "jobless": [6, 8.5]})

    def provide(forecasts, stage):
        book = cf.Portfolio([1], rating="Current", maturity=10, stage=stage)
        with quietly():
            chains = fit.chains_for(book, forecasts=forecasts)
        return cf.expected_credit_loss(book, chains)

    usual = provide(jobless.reverting({"jobless": fit._predictor.centres[0]}, over=2), stage=2)
    with warns("last_value_held", naming="jobless") as notes:
        held = provide(jobless, stage=2)
    assert f"{1 - usual.total / held.total:.0%} lower" in notes[0]
    assert "last_value_held" not in codes(usual) | codes(provide(jobless, stage=1))


def test_a_clock_is_found_and_keeps_its_date_where_rows_hold_their_outcomes():
    records, _ = panel_and_fit(0.25, outcomes=True)
    table = records.to_frame().assign(age=lambda rows: rows.groupby("obligor").cumcount())
    table = table[table.age > 0][["obligor", "time", "rating", "age"]]
    with quietly():
        records = cf.read_histories(table, layout={"outcomes": True})
        fit = cf.fit_regression(records, "age", step=0.25)
        tested = cf.backtest(fit, records, start=ENDS[FIRST]).by_period().iloc[0]
        chains = fit.chains_for({"age": table.age[table.time == ENDS[FIRST]][:1]}, clocks="fitted")
    assert tested.obligors * chains.default_probability(1, "Current") == pytest.approx(tested.expected, rel=1e-10)


def test_scenarios_must_agree_on_todays_index_which_gives_a_defaulted_loan_its_lgd():
    _, fit = panel_and_fit(0.25, outcomes=True)
    text = "scenario,weight,quarter,prices\npast,,2025Q4,100\na,0.5,2026Q1,80\nb,0.5,2026Q1,101\n"
    book = cf.Portfolio([1], rating="Default", maturity=1, columns={"jobless": [5.0]})
    forecasts, indexed = cf.read_forecasts(io.StringIO(text), as_of="2025-12-31"), {"jobless": "prices"}
    chains = fit.chains_for(book, forecasts=forecasts, indexed=indexed)
    assert cf.expected_credit_loss(book, chains, lgd=cf.LgdCurve("jobless", [0, 10], [0, 1])).total == 0.5
    for other in (cf.Forecasts(forecasts.to_frame()), cf.read_forecasts(io.StringIO(text), as_of="2026-01-31")):
        with warns("today_assumed", naming="prices"):
            fit.chains_for(book, forecasts=other, indexed=indexed)
