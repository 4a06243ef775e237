"""From a panel to the booked provision, in two commands."""

import json
import shutil

import pandas as pd
import pytest

import ctmc_fast as cf
from bench.suite.cases import EXAMPLES
from ctmc_fast.cli import main
from tests.support import SIGMAS, quietly, refuses

FORECASTS = "--forecasts economy.csv --as-of 2025-12-31"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("loans")
    flags = ["--covariates", "score,ltv,unemployment,age", "--splines", "age=4", "--step", "1m"]
    files = ["--save", str(folder / "fit.json"), "--plot", str(folder / "fit.png"), "-o", str(folder / "report.json")]
    assert main(["histories", str(EXAMPLES / "arrears.csv.gz"), *flags, *files]) == 0
    return folder


@pytest.fixture(autouse=True)
def saved_fit(run, folder):
    shutil.copy(folder / "fit.json", ".")


def in_python(book, clocks, **options):
    forecasts = cf.read_forecasts("economy.csv", as_of="2025-12-31")
    with quietly():
        return cf.expected_credit_loss(
            book, cf.load("fit.json").chains_for(book, forecasts=forecasts, clocks=clocks), **options
        )


def test_the_flags_reach_the_provision(run, folder):
    assert "odds_ratio" in json.loads((folder / "report.json").read_text())["hazard_ratios"]["ltv: Current→30"]
    book = cf.read_portfolio("mortgages.csv")
    flags = "--staging-ratio 2 --staging-by-scenario --stage-2-days 40 --accrue --scenario-lgd downside=60% --by-period"
    report = run(f"ecl fit.json mortgages.csv {FORECASTS} {flags} --plot ecl.png")
    rules = cf.Staging(2, stage_2_days=40, by_scenario=True)
    result = in_python(book, {"age": 12}, staging=rules, accrue=True, lgd={"downside": 0.6})
    assert report["total"] == result.total and "PD increase" in report["by_stage_reason"]
    assert sum(row["discounted_loss"] for row in report["by_period"].values()) == pytest.approx(result.lifetime.sum())
    assert run(f"ecl fit.json mortgages.csv {FORECASTS} --clocks age=0")["total"] == in_python(book, {"age": 0}).total


def test_a_file_with_decimal_commas_gives_the_same(run):
    table = pd.read_csv("mortgages.csv")
    table["ltv"] += 0.5
    table.to_csv("plain.csv", index=False)
    table.rename(columns=str.upper).to_csv("commas.csv", index=False, sep=";", decimal=",")
    assert run(f"ecl fit.json commas.csv {FORECASTS}")["total"] == run(f"ecl fit.json plain.csv {FORECASTS}")["total"]


def test_the_movement_since_a_saved_result(run):
    opening = run(f"ecl fit.json mortgages.csv {FORECASTS} --staging --save opening.json")
    pd.read_csv("mortgages.csv")[10:].to_csv("later.csv", index=False)
    closing = run(f"ecl fit.json later.csv {FORECASTS} --staging --opening opening.json --key loan")
    assert closing["movement"]["loans gone"]["total"] == pytest.approx(closing["total"] - opening["total"])


OWN = "exposure,pd_1y,pd_2y,maturity,stage\n1000,1%,3%,2,2\n1000,10%,15%,2,1\n"


def test_curves_in_the_loan_file(run):
    assert run("ecl own.csv --curves pd_2y=2,pd_1y=12m", own=OWN)["total"] == pytest.approx(130)


def test_curves_in_the_loan_file_reach_the_simulation(run):
    flags = "own.csv --curves pd_2y=2,pd_1y=12m --scenarios 2e4 --seed 1"
    loss = run(f"losses {flags} --horizon 2", own=OWN)["measures"]["Expected loss"]
    assert abs(loss["value"] - 180) < SIGMAS * loss["standard_error"]
    book, curves = cf.read_portfolio("own.csv"), cf.DefaultCurves([1, 2], [[0.01, 0.1], [0.03, 0.15]])
    assert loss["value"] == cf.simulate_losses(book, curves, horizon=2, scenarios=20_000, rng=1).expected_loss().value
    assert run(f"risk {flags}")["charges"]["IDR"]["value"] == 2000  # Both default together well over 0.1% of the time.


def test_a_regression_reaches_the_simulation_with_its_clocks_and_draws(run):
    pd.read_csv("mortgages.csv").assign(unemployment=6.0).to_csv("book.csv", index=False)
    book = cf.read_portfolio("book.csv")
    found = run("risk fit.json book.csv --estimation-risk 3 --scenarios 5e3 --seed 1")["charges"]["IDR"]
    with quietly():
        chains = cf.load("fit.json").chains_for(book, clocks="fitted")
        charges = cf.risk_charges(book, chains, sampled_chains=chains.sample_chains(3, rng=1), scenarios=5000, rng=1)
    assert found == charges.to_frame().loc["IDR"].to_dict()


def test_a_regression_and_a_cycle_share_a_book_and_its_scenarios(run):
    book = pd.read_csv("mortgages.csv").assign(kind=lambda table: ["own", "pooled"] * (len(table) // 2))
    fit = cf.load("fit.json")
    matrix = cf.Transitions(fit.baseline.transition_matrix(1), states=fit.states, default=fit.baseline.default)
    cycle = cf.CreditCycle(matrix, 0.1)
    cycle.save("cycle.json")
    both = "scenario,weight,year,unemployment,z\ngood,0.5,2026,5,1\nbad,0.5,2026,7,-1\n"
    flags = "--segment kind --matrices own=fit.json,pooled=cycle.json --forecasts both.csv --as-of 2025-12-31"
    found = run(f"ecl book.csv {flags} --by kind", book=book, both=both)["by_kind"]
    book, forecasts = cf.read_portfolio("book.csv"), cf.read_forecasts("both.csv", as_of="2025-12-31")
    with quietly():
        models = {"own": fit.chains_for(book, forecasts=forecasts, clocks="fitted"), "pooled": cycle.chains(forecasts)}
        for kind, model in models.items():
            alone = cf.expected_credit_loss(book, model, weights=forecasts.weights)
            assert found[kind]["ecl"] == pytest.approx(alone.by("kind")[kind])


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        ("", ["unemployment", "--forecasts"]),
        (f"{FORECASTS} --persistence 0.5", ["--persistence", "regression"]),
        (f"{FORECASTS} --clocks ages=12", ["--clocks", "ages"]),
        (f"{FORECASTS} --scenario-lgd slump=0.5", ["upside", "base", "downside"]),
        (f"{FORECASTS} --key loan", ["--key", "--opening"]),
        ("--curves ltv=1", ["--curves", "MATRIX"]),
    ],
)
def test_faults(run, flags, named):
    run.refuses(f"ecl fit.json mortgages.csv {flags}", *named)


def test_curves_in_percents_that_stop_at_maturity(run):
    own = "exposure,pd_1y,pd_2y,maturity,stage\n1000,0.3,0.9,2,2\n1000,10,,1,2\n"
    assert run("ecl own.csv --curves pd_1y=1,pd_2y=2 --percent pd_1y,pd_2y", own=own)["total"] == pytest.approx(109)
    run("ecl own.csv --curves pd_1y=12,pd_2y=24 --percent pd_1y,pd_2y")
    assert "doubtful_time_unit" in run.warned


def test_a_book_from_a_file_in_another_order_is_refused(run):
    book = cf.read_portfolio("mortgages.csv")
    forecasts = cf.read_forecasts("economy.csv", as_of="2025-12-31")
    with refuses("orders"):
        cf.expected_credit_loss(
            book[::-1], cf.load("fit.json").chains_for(book, forecasts=forecasts, clocks={"age": 12})
        )


def test_one_blank_original_pd_and_one_late_loan_with_no_time_left(run):
    table = pd.read_csv("mortgages.csv")
    table.loc[0, "original pd"], table.loc[1, ["months left", "days past due"]] = None, [0, 40]
    table.to_csv("gaps.csv", index=False)
    report = run(f"ecl fit.json gaps.csv {FORECASTS} --staging")
    assert "PD increase" in report["by_stage_reason"]
    assert run.warned[:2] == ["no_original_pd", "late_with_no_time_left"]
    assert run.noted("no_original_pd", "loan 0") and run.noted("late_with_no_time_left", "loan 1")


def test_a_quarter_end_by_command_is_that_of_python(run):
    fit, book = cf.load("fit.json"), cf.read_portfolio("mortgages.csv", as_of="2025-12-31")
    forecasts = cf.read_forecasts(["economy.csv", "housing.csv"], as_of="2025-12-31")
    moving = {"clocks": {"age": 12}, "indexed": {"ltv": "house prices"}}
    chains = fit.chains_for(book, forecasts=forecasts.reverting({"unemployment": 6}, over=2), **moving)
    as_made = {"score": book.columns["score"], "ltv": book.columns["original ltv"], "age": 0}
    ordinary = cf.Forecasts({"time": [0], "unemployment": 5, "house prices": 1})
    staging = cf.Staging(1.5, measure="twelve_month", origination=fit.chains_for(as_made, forecasts=ordinary, **moving))
    lgd = dict.fromkeys(chains.scenarios, cf.LgdCurve("ltv", [40, 120], [0.1, 0.5])) | {"upside": 0.1}
    expected = cf.expected_credit_loss(book, chains, staging=staging, lgd=lgd)

    command = (
        f"ecl fit.json mortgages.csv {FORECASTS} --forecasts housing.csv --revert unemployment=6 --revert-over 24m "
        "--indexed 'ltv=house prices' --lgd-curve ltv:40=10%,120=0.5 --scenario-lgd upside=0.1 --staging-ratio 1.5 "
        "--staging-measure twelve_month --origination fit.json"
    )
    found = run(f"{command} --original-covariates 'ltv=original ltv,unemployment=5' --save now.json")
    assert found["total"] == pytest.approx(expected.total, rel=1e-12) and "PD increase" in expected.stage_reason
    assert (found["as_of"], found["digest"]) == ("2025-12-31", cf.load("now.json").digest)
    run.refuses(command, "unemployment", "--original-covariates")
    run.refuses(f"{command} --original-covariates unemployment=5,lvt=80", "lvt")


def test_the_movement_by_cause(run):
    command = f"ecl fit.json mortgages.csv {FORECASTS}"
    first, second = (run(f"{command} --lgd {lgd} --save {lgd}.json")["total"] for lgd in (0.1, 0.3))
    run(f"{command} --lgd 0.3 --opening 0.1.json --key loan --through lgd=0.3.json")
    moves = {row[0]: row[-1] for row in run.report.tables["movement"].rows}
    assert (moves["remeasurement: lgd"], moves["remeasurement: other"]) == (pytest.approx(second - first), 0)


def test_a_regression_is_backtested_on_a_book(run):
    panel = pd.read_csv("arrears.csv.gz")
    book = panel[(panel.date == "2022-12-31") & (panel.status == "Current")].drop(columns="date").assign(exposure=1)
    run(
        "backtest fit.json arrears.csv.gz --portfolio book.csv --start 2022-12-31",
        book=book.rename(columns={"loan": "obligor"}),
    )
    with quietly():
        pds = cf.load("fit.json").chains_for(book, clocks="fitted").default_probability(1, "Current")
    assert run.report.result.expected.sum() == pytest.approx(pds.sum())


def test_indexed_covariates_are_backtested_on_the_economy_that_followed(run):
    panel = pd.read_csv("arrears.csv.gz")
    table = panel[(panel.date == "2022-12-31") & (panel.status == "Current")].drop(columns="date")
    table = table.rename(columns={"loan": "obligor"}).assign(exposure=1, maturity=5, repayment="linear")
    followed = pd.DataFrame({"year": [2022, 2023], "unemployment": [8.0, 6.0], "prices": [100.0, 70.0]})
    followed.to_csv("followed.csv", index=False)
    command = "backtest fit.json arrears.csv.gz --forecasts followed.csv --indexed ltv=prices --start 2022-12-31"
    run(f"{command} --portfolio book.csv", book=table)
    with quietly():
        moving = {"forecasts": cf.read_forecasts(followed, as_of="2022-12-31"), "indexed": {"ltv": "prices"}}
        chains = cf.load("fit.json").chains_for(cf.read_portfolio(table), clocks="fitted", **moving)
    assert run.report.result.expected.sum() == pytest.approx(chains.default_probability(1, "Current").sum())
    assert main(command.split()) == 2  # With no book, the forecasts would do nothing.


def test_a_provision_on_an_lgd_curve_tells_of_no_other_lgd(run):
    book = pd.read_csv("mortgages.csv").drop(columns="lgd")
    run(f"ecl fit.json book.csv {FORECASTS} --lgd-curve ltv:40=0.1,120=0.5", book=book)
    assert [
        note for note in run.report.result.notes if note.code in ("lgd_assumed", "what_was_read") and "LGD" in note
    ] == []
    assert any("--lgd-curve" in line for line in run.report.headline)
