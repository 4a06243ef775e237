"""From a panel to the booked provision, in two commands."""

import json
import shlex

import pandas as pd
import pytest

import ctmc_fast as cf
from bench.suite.cases import EXAMPLES
from ctmc_fast.cli import main
from tests.support import quietly

FORECASTS = "--forecasts economy.csv --as-of 2025-12-31"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("loans")
    for name in ("mortgages.csv", "economy.csv"):
        (folder / name).write_bytes((EXAMPLES / name).read_bytes())
    flags = ["--covariates", "score,ltv,unemployment,age", "--splines", "age=4", "--step", "1m"]
    files = ["--save", str(folder / "fit.json"), "--plot", str(folder / "fit.png"), "-o", str(folder / "report.json")]
    assert main(["histories", str(EXAMPLES / "arrears.csv.gz"), *flags, *files]) == 0
    return folder


@pytest.fixture
def run(folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)

    def run(command, *, fails=False):
        status = main([*shlex.split(command), "--json"])
        out, err = capsys.readouterr()
        assert status == 2 * fails, err
        return err if fails else json.loads(out)

    return run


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


def test_curves_in_the_loan_file(run, folder):
    (folder / "own.csv").write_text("exposure,pd_1y,pd_2y,maturity,stage\n1000,1%,3%,2,2\n1000,10%,15%,2,1\n")
    assert run("ecl own.csv --curves pd_2y=2,pd_1y=12m")["total"] == pytest.approx(130)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("", "needs 'unemployment', as a column of the loans or a series of --forecasts"),
        (f"{FORECASTS} --persistence 0.5", "--persistence would have no effect"),
        (f"{FORECASTS} --clocks ages=12", "--clocks names 'ages'"),
        (f"{FORECASTS} --scenario-lgd slump=0.5", "'upside', 'base', 'downside'"),
        (f"{FORECASTS} --key loan", "go together"),
    ],
)
def test_faults(run, flags, cause):
    assert cause in run(f"ecl fit.json mortgages.csv {flags}", fails=True)


def test_curves_in_percents_that_stop_at_maturity(run, folder):
    (folder / "own.csv").write_text("exposure,pd_1y,pd_2y,maturity,stage\n1000,0.3,0.9,2,2\n1000,10,,1,2\n")
    assert run("ecl own.csv --curves pd_1y=1,pd_2y=2 --percent pd_1y,pd_2y")["total"] == pytest.approx(109)
    assert "look like months" in run("ecl own.csv --curves pd_1y=12,pd_2y=24 --percent pd_1y,pd_2y")["warnings"][0]


def test_a_book_from_a_file_in_another_order_is_refused(run):
    book = cf.read_portfolio("mortgages.csv")
    forecasts = cf.read_forecasts("economy.csv", as_of="2025-12-31")
    with pytest.raises(cf.InputError, match="different orders"):
        cf.expected_credit_loss(
            book[::-1], cf.load("fit.json").chains_for(book, forecasts=forecasts, clocks={"age": 12})
        )


def test_one_blank_original_pd_and_one_late_loan_with_no_time_left(run):
    table = pd.read_csv("mortgages.csv")
    table.loc[0, "original pd"], table.loc[1, ["months left", "days past due"]] = None, [0, 40]
    table.to_csv("gaps.csv", index=False)
    report = run(f"ecl fit.json gaps.csv {FORECASTS} --staging")
    assert "PD increase" in report["by_stage_reason"]
    assert ["such as loan 0" in report["warnings"][0], "such as loan 1" in report["warnings"][1]] == [True, True]
