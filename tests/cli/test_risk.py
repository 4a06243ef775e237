import contextlib
import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ctmc_fast as cf
from bench.suite import cases
from ctmc_fast.cli import inputs, risk
from tests.support import SIGMAS, assert_names, quietly, warns

FLAGS = "mixed.csv --yields yields.csv --estimation-risk 5 --scenarios 2e4 --seed 1"
THIN = ",A,B,C,D\nA,50,0,0,0\nB,5,40,4,1\nC,0,5,35,10\n"  # EM gives A a PD of 0.


@pytest.fixture(autouse=True)
def thin_data(run):
    Path("thin.csv").write_text(THIN)
    Path("book.csv").write_text("rating,exposure\nA,75\nB,25\n")


def assert_charges_of(posterior, report):
    """The figures are the library's, for the mean of the draws."""
    mean = cf.MarkovChain(posterior.draws.mean(axis=(0, 1)), states=posterior.chain.states)
    terms = {"yields": cases.paper_yields(), "sampled_chains": posterior.sample_chains(5, rng=1), "scenarios": 20_000}
    expected = cf.risk_charges(cf.read_portfolio("mixed.csv"), mean, **terms, rng=1)
    found = [list(row.values()) for row in report["charges"].values()]
    np.testing.assert_allclose(found, expected.to_frame().to_numpy(), rtol=1e-9)


@pytest.mark.parametrize("flags", ["", "--method mcmc", "--method em", "--method mode", "--restarts 2"])
def test_charges_and_intervals_come_from_one_posterior(run, sp, flags):
    report = run(f"risk sp-2000.csv {FLAGS} {flags}")
    assert_charges_of(cf.fit_mcmc(sp, rng=1), report)
    if flags in ("", "--method mcmc"):
        assert not run.noted("no_effect")
    else:
        assert run.noted("no_effect", flags.removesuffix(" 2"))


def test_a_method_can_choose_the_sampler(run):
    run("risk thin.csv book.csv --estimation-risk 2 --scenarios 2e4 --method bs05 --seed 1")
    assert_names(run.report.headline[1], "rejection")
    assert not run.noted("no_effect")


@pytest.mark.slow
def test_a_saved_mode_gives_way_to_the_mean(run, sp):
    posterior = cf.fit_mcmc(sp, summary="mode", rng=2)
    posterior.save("mode.json")
    assert_charges_of(posterior, run(f"risk mode.json {FLAGS}"))
    run(f"risk mode.json {FLAGS} --draws 50")
    assert_names(run.report.headline[0], "mean")
    assert run.noted("no_effect", "--draws") and not run.noted("summary_contradicted")


def test_a_saved_em_fit_lends_its_data_and_allowed_moves(run, sp):
    allowed = np.ones((8, 8), dtype=bool)
    allowed[0, 3:] = False
    cf.fit_em(sp, allowed=allowed).save("em.json")
    assert_charges_of(cf.fit_mcmc(sp, allowed=allowed, rng=1), run(f"risk em.json {FLAGS}"))


def test_any_fit_with_data_serves(run, sp, monkeypatch):
    kind = dataclasses.make_dataclass("OtherFit", ["data"], bases=(cf.Fit,), frozen=True, eq=False)
    fit = kind(method="Other", chain=cf.fit_qog(sp).chain, log_likelihood=0.0, notes=("Discarded.",), data=sp)
    monkeypatch.setattr(inputs, "read_matrix", lambda *arguments: fit)
    report = run(f"risk other.json {FLAGS}")
    assert_charges_of(cf.fit_mcmc(sp, rng=1), report)
    assert "Discarded." not in report["notes"]


def test_a_grade_with_no_data_stays_unknown_in_the_posterior(run):
    with quietly():
        cf.fit_em(cf.Transitions([[8, 0, 2], [0, 0, 0], [0, 0, 0]], states=["A", "B", "D"])).save("em.json")
    run.refuses("risk em.json book.csv --estimation-risk 2 --seed 1", "B", "no data")


def test_zero_pds_warn_in_flags_but_not_under_the_posterior(run):
    run("risk thin.csv book.csv --scenarios 2e4")
    assert "missing_pds" in run.warned and run.noted("missing_pds", "A", "75%", "--method smooth", "--pd-floor 0.0003")
    run("risk thin.csv book.csv --scenarios 2e4 --estimation-risk 2 --seed 1")
    assert not run.warned and not any("EM" in line for line in run.report.headline)


@pytest.mark.parametrize(
    ("files", "named"),
    [
        ("unstable-generator.csv mixed.csv", ["--estimation-risk", "counts"]),
        ("sp-2000.csv mixed.csv --method ols", ["ols", "mcmc"]),
    ],
)
def test_estimation_risk_refuses(run, files, named):
    run.refuses(f"risk {files} --estimation-risk 5", *named)


def test_precision_contributions_to_var_and_trades_match_the_library(run, sp):
    trades = cf.Portfolio([500], rating="BB", duration=0.25)
    with open("trade.csv", "w") as stream:
        stream.write("rating,exposure,duration\nBB,500,0.25\n")
    flags = "--precision 0.05 --contributions rating --measure var --incremental trade.csv --seed 1"
    report = run(f"risk sp-2000.csv mixed.csv --yields yields.csv {flags}")
    book = cf.read_portfolio("mixed.csv")
    charges = cf.risk_charges(book, cf.fit_em(sp).chain, yields=cases.paper_yields(), precision=0.05, rng=1)
    assert report["idr_scenarios"] == charges.default_losses._distribution.scenarios < 500_000
    for table, charge in (("contributions", charges.irc), ("idr_contributions", charges.idr)):
        assert sum(row["value"] for row in report[table].values()) == pytest.approx(charge.value)
    expected = charges.default_losses.incremental(trades, 0.999, measure="var")
    assert report["incremental"]["IDR"]["value"] == pytest.approx(expected.value)


@pytest.mark.parametrize(
    ("command", "engine"),
    [
        ("risk", "integrate"),
        ("risk --scenarios 2e4", "simulate"),
        ("risk --scenarios 2e4 --precision 0.05", "integrate"),
        ("risk --scenarios 2e4 --engine integrate", "integrate"),
        ("risk --scenarios 50 --precision 0.05", "simulate"),
        ("risk --precision 0.05 --engine simulate", "simulate"),
        ("risk --precision 0.1 --no-importance-sampling", "simulate"),
        ("losses", "simulate"),
        ("losses --precision 0.05", "integrate"),
        ("losses --engine integrate", "integrate"),
    ],
)
def test_the_engine_that_runs_is_the_one_compiled_and_reported(run, monkeypatch, command, engine):
    compiled = []
    monkeypatch.setattr(
        risk, "compiling_the_simulation", lambda engine, workers: contextlib.nullcontext(compiled.append(engine))
    )
    report = run(f"{command} loans.csv --seed 1")
    assert [report["engine"]] == [report.get("idr_engine", engine)] == compiled == [engine]
    (table,) = run.report.tables.values()
    assert_names(table.title, f"{report['scenarios']:,}", "paths" if engine == "integrate" else "scenarios")


def test_an_integration_aims_at_the_levels_that_are_shown(run):
    found = run("losses loans.csv --engine integrate --var 0.99999 --es 0.9 --seed 1")["measures"]["VaR 99.999%"]
    expected = cf.simulate_losses(cf.read_portfolio("loans.csv"), engine="integrate", levels=[0.9, 0.99999], rng=1)
    assert found["value"] == expected.value_at_risk(0.99999).value
    assert found["standard_error"] <= 0.0025 * found["value"]


def test_an_integration_cannot_be_plain_sampling(run):
    run.refuses("risk loans.csv --engine integrate --no-importance-sampling", "--engine", "--no-importance-sampling")


def test_contributions_to_the_expected_loss_and_to_capital(run):
    def total(table):
        return sum(row["value"] for row in table.values())

    command = "losses loans.csv --precision 0.01 --var 0.99 --seed 1 --contributions sector --measure"
    book, capital = cf.read_portfolio("loans.csv"), run(f"{command} capital")
    expected = book.exposure * book.pd * book.lgd
    assert total(capital["contributions"]) == pytest.approx(
        capital["measures"]["VaR 99%"]["value"] - expected.sum(), rel=1e-4
    )
    retail = run(f"{command} expected_loss")["contributions"]["Retail"]
    assert retail["value"] == pytest.approx(expected[book.sector == "Retail"].sum(), rel=1e-4)

    command = "risk sp-2000.csv mixed.csv --yields yields.csv --seed 1 --contributions rating --measure"
    capital, means = run(f"{command} capital"), run(f"{command} expected_loss")
    for table, charge in (("contributions", "IRC"), ("idr_contributions", "IDR")):
        assert total(capital[table]) + total(means[table]) == pytest.approx(capital["charges"][charge]["value"])
        assert_names(run.report.tables[table].title, "expected loss")


def test_a_correlated_lgd_raises_the_charge(run):
    plain, tied = (run(f"risk loans.csv --scenarios 1e5 --seed 1 {flag}") for flag in ("", "--lgd-correlation 0.8"))
    plain, tied = plain["charges"]["IDR"], tied["charges"]["IDR"]
    assert tied["value"] - plain["value"] > SIGMAS * np.hypot(plain["standard_error"], tied["standard_error"])


def test_a_fault_in_the_trades_is_placed(run):
    run.refuses("risk loans.csv --incremental yields.csv", "trades", "yields.csv")


def test_segments_maturities_and_stress(run):
    book = "trading-book.csv --segment kind --matrices corporate=sp-2000.csv,sovereign=yearly.csv --seed 1"
    names = {"corporate": "sp-2000.csv", "sovereign": "yearly.csv"}
    chains = cf.BySegment(
        "kind", {k: cf.fit_em(cf.read_transitions(cases.EXAMPLES / name)) for k, name in names.items()}
    )
    positions = cf.read_portfolio(cases.EXAMPLES / "trading-book.csv")
    report = run(f"losses {book} --given energy=-2 --rollover --tail-probability 300 --tail-factors --plot a.png")
    with warns("factors_independent"):
        expected = cf.simulate_losses(positions, chains, given={"energy": -2}, rollover=True, rng=1)
    assert report["tail_probability"]["300"]["value"] == expected.tail_probability(300).value
    assert report["tail_factors"]["banks"]["VaR 99.9%"] == expected.tail_factors()["banks"].value
    with warns("negative_exposure"):
        provision = cf.expected_credit_loss(positions, chains).total
    assert run(f"ecl {book} --plot b.png")["total"] == provision
    forecasts = "--forecasts forecasts.csv --correlation 0.1 --as-of 2025-12-31"
    assert len(run(f"ecl {book} {forecasts}")["by_scenario"]) == 3
    assert "high" in run(f"risk {book} --estimation-risk 2 --draws 50 --scenarios 20000")["charges"]["IDR"]


def test_the_text_report_says_what_each_charge_in_the_table_is(run):
    meanings = [
        "IRC: the incremental risk charge, a year's 99.9% value at risk from rating migration and default.",
        "IRC-ES: the mean of the worst 2.5% of those losses (expected shortfall).",
        "IDR: incremental default risk, a year's 99.9% value at risk from default alone.",
    ]
    command = "risk sp-2000.csv mixed.csv --scenarios 2e4 --seed 1"
    for flags, expected in (("--yields yields.csv", meanings), ("", meanings[2:])):
        (block,) = (part for part in run.text(f"{command} {flags}").split("\n\n") if part.startswith("Charges"))
        assert block.splitlines()[2 + len(expected) :] == expected  # After the title, the headings and the rows.
    for form in ("--json", "--csv", "--csv --only charges"):
        assert "value at risk" not in run.text(f"{command} {form}")


def test_a_fund_is_valued_on_a_file_of_curves_and_carried_in_steps(run, sp_fit):
    named = '--exposure "par value" --market-value "market value" --as-of 2025-12-31 --payments-a-year 2 --lgd 0.7'
    report = run(f"losses sp-2000.csv bond-fund.csv {named} --yields curves.csv --horizon 2 --step 1 --seed 1")
    terms = {"as_of": "2025-12-31", "payments_a_year": 2, "lgd": 0.7}
    fund = cf.read_portfolio("bond-fund.csv", exposure="par value", market_value="market value", **terms)
    curves = pd.read_csv("curves.csv", index_col=0)
    losses = cf.simulate_losses(fund, sp_fit, mode="migration", yields=curves, horizon=2, step=1, rng=1)
    assert report["measures"]["Expected loss"]["value"] == pytest.approx(losses.expected_loss().value, rel=1e-9)
    assert report["measures"]["Economic capital 99.9%"]["value"] == pytest.approx(
        losses.economic_capital().value, rel=1e-9
    )
    in_percent = (100 * curves).reset_index()
    run.refuses(f"losses sp-2000.csv bond-fund.csv {named} --yields in_percent.csv", "percents", in_percent=in_percent)
