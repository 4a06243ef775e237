from pathlib import Path

import pandas as pd
import pytest

import ctmc_fast as cf

BOOK = "loan-book.csv --as-of 2025-12-31"


@pytest.mark.slow
def test_from_yearly_matrices_to_a_provision(run):
    fit = cf.fit_cycle(cf.read_transitions("yearly.csv"))
    report = run("cycle yearly.csv --save cycle.json --plot cycle.png")
    assert report["correlation"]["correlation"]["value"] == fit.correlation
    assert report["factors"]["2006"]["factor"] == fit.factors[0]

    forecasts = pd.read_csv("forecasts.csv", index_col=0)
    chains = {name: fit.cycle.chain(row[1:], persistence=0.4) for name, row in forecasts.iterrows()}
    book = cf.read_portfolio("loan-book.csv", as_of="2025-12-31")
    expected = cf.expected_credit_loss(book, chains, weights=forecasts["weight"])
    flags = "--forecasts forecasts.csv --persistence 0.4 --by sector --estimation-risk 20 --seed 1 --plot ecl.png"
    for source in ("yearly.csv", "cycle.json"):
        report = run(f"ecl {source} {BOOK} {flags}")
        total = report["ecl"]["total"]
        assert total["low"] < total["value"] == pytest.approx(expected.total) and expected.total < total["high"]
        assert {name: row["ecl"] for name, row in report["by_sector"].items()} == pytest.approx(expected.by("sector"))
    assert all(Path(name).stat().st_size > 10_000 for name in ("cycle.png", "ecl.png"))


def test_roll_rates_by_powers(run):
    Path("rolls.csv").write_text(
        "from,Current,30,60,Default\nCurrent,9500,500,0,0\n30,500,150,350,0\n60,100,50,100,250\n"
    )
    command = "fit rolls.csv --matrix-horizon 1m --horizons 1"
    run(command)
    assert run.warned == ["poor_fit"] and run.noted("poor_fit", "--method powers")
    report = run(f"{command} --method powers --save powers.json --plot powers.png")
    assert report["default_probability"]["Current"]["1y"] == pytest.approx(0.116, abs=5e-4)
    assert run("fit powers.json --horizons 1")["default_probability"] == report["default_probability"]


def test_calibration(run):
    Path("rates.csv").write_text("rating,1,5y\nBB,0.4%,12%\nB,5%,30%\n")
    report = run("fit sp-2000.csv --calibrate rates.csv --horizons 5")
    assert report["default_probability"]["BB"]["5y"] == pytest.approx(0.12, abs=0.005)
    assert report["misses"]["BB"]["5y"] == pytest.approx(report["default_probability"]["BB"]["5y"] - 0.12)


@pytest.mark.parametrize(
    ("command", "named"),
    [
        ("ecl yearly.csv loan-book.csv", ["--as-of"]),
        (f"ecl {BOOK}", ["ecl MATRIX PORTFOLIO"]),
        (f"ecl sp-2000.csv {BOOK} --forecasts forecasts.csv", ["ecl --correlation"]),
        (f"ecl yearly.csv {BOOK} --forecasts yields.csv", ["yields.csv", "periods"]),
        ("cycle sp-2000.csv", [4, "periods"]),
    ],
)
def test_faults_are_named_in_flags(run, command, named):
    run.refuses(command, *named)


def test_a_date_that_serves_one_file_is_not_called_idle(run):
    run("ecl matrix.csv loan.csv --correlation 0.1 --as-of 2025-12-31 --forecasts z.csv", z="year,z\n2026,-2\n")
    assert not run.noted("no_effect")
    run("ecl matrix.csv loan.csv --as-of 2025-12-31")
    assert run.noted("no_effect", "--as-of")


def test_other_models(run):
    plain = run(f"ecl sp-2000.csv {BOOK}")["total"]
    assert run(f"ecl sp-2000.csv {BOOK} --forecasts forecasts.csv --correlation 0.1")["total"] > plain
    assert run("ecl loans.csv --maturity 1")["total"] == pytest.approx(289.70, abs=0.005)
    assert len(run("cycle histories.csv --cohorts 1")["factors"]) == 5
