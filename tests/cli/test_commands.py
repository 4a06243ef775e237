import csv
import io
import re
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ctmc_fast as cf
from bench.suite import cases
from ctmc_fast.cli import _parse, main
from ctmc_fast.cli.commands import COMMANDS
from tests.notched import STATES, notched_data, refitting_threads
from tests.support import assert_names, quietly


def values(table):
    return np.array([list(row.values()) for row in table.values()], dtype=float)


def test_fit_gives_the_librarys_figures(run, sp_fit):
    found, horizons = (
        run("fit sp-2000.csv --horizons 10d,3m 5 --intervals --level 0.9 --diagnose --matrices"),
        [10 / 365.25, 0.25, 5],
    )
    assert found["log_likelihood"] == sp_fit.log_likelihood and found["diagnosis"]["is_maximum"]
    assert (values(found["generator"]) == sp_fit.generator).all()
    assert_allclose(values(found["standard_errors"]), sp_fit.standard_errors())
    assert_allclose(values(found["transition_matrix_3m"]), sp_fit.chain.transition_matrix(0.25))
    assert_allclose(values(found["default_probability"]), sp_fit.chain.default_probability(horizons).T[:-1])
    assert_allclose(values(found["default_probability_high"]), sp_fit.default_interval(horizons, 0.9).high.T[:-1])


@pytest.mark.parametrize(("flag", "strength"), [("", None), ("--strength 0", 0), ("--strength 2.5", 2.5)])
def test_a_smooth_fit_reports_its_strength_and_cost(run, sp, sp_fit, flag, strength):
    command = f"fit sp-2000.csv --method smooth {flag}"
    found = run(command)
    expected = cf.fit_smooth(sp, strength=strength)
    assert (values(found["generator"]) == expected.generator).all()
    assert (found["strength"], found["p_value"]) == (expected.strength, expected.p_value)
    assert found["likelihood_cost"] == pytest.approx(sp_fit.log_likelihood - found["log_likelihood"])
    assert found["rejected"] is False
    assert_names(run.report.headline[-1], "strength", "accept")


def test_a_smooth_fit_says_when_it_is_rejected_or_untested(run):
    found = run("fit disorder.csv --method smooth", disorder=",A,B,D\nA,700,100,200\nB,100,890,10\n")
    assert found["rejected"] is True and "poor_fit" in run.warned and run.noted("poor_fit", "reject")
    found = run("fit observed-matrix.csv --method smooth")
    assert found["rejected"] is None and found["p_value"] is None


def test_other_commands_take_a_strength(run, sp):
    assert run("histories histories.csv --method smooth --strength 2")["strength"] == 2
    fits = run("compare sp-2000.csv --methods em smooth --strength 2")["fits"]
    assert fits["SMOOTH"]["log_likelihood"] == cf.fit_smooth(sp, strength=2).log_likelihood


@pytest.mark.parametrize("command", ["fit sp-2000.csv", "risk sp-2000.csv mixed.csv --scenarios 20000"])
def test_pds_out_of_order_name_the_remedy(run, command):
    run(command)
    assert run.noted("pd_order", "BBB", "BB", "--method smooth")
    run(f"{command} --method smooth")
    assert not run.noted("pd_order")


def test_tables_are_aligned(run):
    text = run.text("fit sp-2000.csv --only default_probability").split("Default probability\n")[1]
    lines = text.split("\n\n")[0].splitlines()
    assert len(lines) == 8 and len(set(map(len, lines))) == 1


@pytest.fixture
def notched(run):
    """Writes a matrix and rating records on 22 states, and gives EM's fit of the matrix."""
    data = notched_data()
    data.to_frame().to_csv("notched.csv")
    chain = cf.MarkovChain(cases.rating_generator(22), states=STATES)
    chain.sample_histories(20, horizon=3, rng=0).to_frame().to_csv("notched-records.csv", index=False)
    with quietly():
        return cf.fit_em(data)


@pytest.mark.parametrize(
    "command",
    [
        "fit notched.csv --matrices --intervals --horizons 10d 1",
        "fit notched.csv --horizons 1d,10d,1m,3m,6m,1,2,3,4,5,7,10,20,30",
        "fit notched.csv --method smooth",
        "histories notched-records.csv --intervals",
        "compare notched.csv --methods em smooth qog --generators",
    ],
)
def test_tables_of_22_states_fit_the_page(run, notched, command):
    lines = [line for line in run.text(command).splitlines() if not line.startswith(("Note: ", "Warning: "))]
    rows = [line for line in lines if line.startswith((" ", *STATES))]
    assert len(rows) > 3 * 22 and max(map(len, rows)) <= 120
    assert not re.search(r"e-[1-9]\d|0\.000000", "\n".join(rows))


def test_a_folded_table_keeps_every_figure_under_its_labels(run, notched):
    text = run.text("fit notched.csv --only generator").split("Generator, per year\n")[1]
    blocks = [pd.read_csv(io.StringIO(block), sep=r"\s+") for block in text.split("\n\n") if block.startswith(" ")]
    shown = pd.concat(blocks, axis=1).replace("<1e-6", "0").astype(float)
    assert list(shown.index) == list(shown.columns) == STATES
    assert_allclose(shown, notched.generator, atol=5e-7, rtol=0)


def test_only_text_hides_tiny_pds(run, notched):
    command = "fit notched.csv --horizons 1 --only default_probability"
    assert re.search(r"\nAaa +0\nAa1 +<1e-9\n", run.text(command))
    tiny = notched.chain.default_probability(1)[1]
    assert 0 < tiny < 1e-12 and run(command)["default_probability"]["Aa1"]["1y"] == tiny
    assert f"\nAa1,{tiny}\n" in run.text(f"{command} --csv").replace("\r", "")


@pytest.mark.parametrize("flags", ["--intervals --horizons 1", "--plot picture.svg"])
def test_workers_reach_the_profile_bounds(run, notched, flags):
    with refitting_threads() as threads:
        run(f"fit notched.csv {flags} --workers 3")
    assert len(threads) == 3


def test_many_grades_get_their_intervals_in_a_third_panel(run, notched):
    run("fit notched.csv --plot picture.svg")
    with open("picture.svg", encoding="utf-8") as file:
        assert "Default probability at 1 year, with 95% profile intervals" in file.read()


def test_csv_in_both_forms(run, sp, tmp_path):
    rows = list(csv.DictReader(io.StringIO(run.text("fit sp-2000.csv --method qog --csv"))))
    assert rows[1] == {"table": "generator", "row": "AAA", "column": "AA", "value": str(cf.fit_qog(sp).generator[0, 1])}
    assert run.text("fit sp-2000.csv --matrices --horizons 1 --only transition_matrix_1y -o year.csv") == ""
    assert_allclose(cf.fit_em(cf.read_transitions("year.csv")).generator, cf.fit_em(sp).generator, atol=1e-7)


def test_repairs_and_warnings_are_shown(run, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b",A,B,D,NR\nA,8,2,0,1\nB,0,0,0,0\n")))
    out = run.text("fit -")
    (warning,) = run.report.warnings
    assert run.noted("withdrawals", "NR") and run.noted("grades_without_data", "B")
    assert all(f"Note: {note}" in out for note in run.report.notes if note.code != "what_was_read")
    assert re.search(r"\nB +n/a", out) and f"Warning: {warning}" in out and f"warning: {warning}" in run.err


@pytest.mark.parametrize(
    "flags", ["", "--cohorts 6m", "--snapshots", "--exact-default", "--method qog", "--start 2016-01-01"]
)
def test_histories(run, flags):
    records = cf.read_histories("histories.csv")
    expected = {
        "": lambda: cf.fit_duration(records),
        "--cohorts 6m": lambda: cf.fit_em(records.cohorts(0.5)),
        "--snapshots": lambda: cf.fit_em(records.snapshots()),
        "--exact-default": lambda: cf.fit_em(records.snapshots(exact_default=True)),
        "--method qog": lambda: cf.fit_qog(records.cohorts()),
        "--start 2016-01-01": lambda: cf.fit_duration(records, start="2016-01-01"),
    }
    with quietly():
        assert (values(run(f"histories histories.csv {flags}")["generator"]) == expected[flags]().generator).all()


def test_compare(run, sp):
    found = run("compare sp-2000.csv --draws 100 --seed 1 --generators")
    assert list(found["fits"]) == ["EM", "DA", "WA", "QOG", "BS05", "BS09", "MODE"]
    assert found["default_probability_1y"]["B"]["WA"] == cf.fit_wa(sp).chain.default_probability(1)[5]
    found = run("compare flip.csv", flip=",A,B,D\nA,0.1,0.8,0.1\nB,0.8,0.1,0.1\n")
    assert list(found["fits"]) == ["EM"] and run.noted("method_left_out", "QOG") and "method_left_out" in run.warned


def test_risk_takes_a_matrix_or_a_saved_fit(run, sp_fit):
    run("fit sp-2000.csv --save fit.json")
    flags = "mixed.csv --yields yields.csv --seed 1 --scenarios 5e4 --contributions rating"
    expected = cf.risk_charges(
        cf.read_portfolio("mixed.csv"), sp_fit.chain, yields=cases.paper_yields(), scenarios=50_000, rng=1
    )
    for source in ("sp-2000.csv", "fit.json"):
        found = run(f"risk {source} --save charges.json {flags}")
        assert (values(found["charges"]) == expected.to_frame().to_numpy()).all()
        assert values(found["contributions"])[:, 0].sum() == pytest.approx(expected.irc_es.value)
    assert cf.load("charges.json").irc == expected.irc


def test_estimation_risk_uses_the_posterior(run):
    found = run("risk sp-2000.csv investment.csv --estimation-risk 20 --scenarios 2e4 --seed 1")
    idr = found["charges"]["IDR"]
    assert idr["high"] >= 1500 > idr["low"] and idr["low"] <= idr["value"] <= idr["high"]
    assert run.noted("prior_dominates")


@pytest.mark.slow
def test_the_precision_of_parts_and_trades_by_group(run):
    flags = "--contributions sector --incremental trades.csv --incremental-by position --parts-precision 0.08"
    found = run(f"losses loans.csv --scenarios 1e3 --var 0.99 --seed 1 {flags}")
    assert "ES 97.5%, position 1" in found["incremental"]
    for table in ("contributions", "incremental"):
        value, error = values(found[table]).T
        assert (error <= 0.08 * np.abs(value)).all()


def test_losses_with_factors(run):
    flags = (
        "--loadings sector-loadings.csv --factor-correlation factor-correlation.csv --copula t --degrees-of-freedom 6"
    )
    found = run(f"losses loans.csv {flags} --horizon 6m --var 0.99 --seed 2")["measures"]
    book = cf.read_portfolio("loans.csv", loadings={"Energy": [0.3, 0.4], "Industry": [0.45, 0.1], "Retail": [0.4, 0]})
    expected = cf.simulate_losses(
        book, horizon=0.5, factor_correlation=[[1, 0.3], [0.3, 1]], copula="t", degrees_of_freedom=6, rng=2
    )
    assert found["VaR 99%"]["value"] == expected.value_at_risk(0.99).value


@pytest.mark.parametrize("command", ["fit observed-matrix.csv", "risk loans.csv --scenarios 1e4", "losses loans.csv"])
def test_plots(run, command):
    run(f"{command} --plot picture.png")
    with open("picture.png", "rb") as file:
        assert file.read(4) == b"\x89PNG"


@pytest.mark.parametrize(
    ("command", "named"),
    [
        ("fit nothing.csv", ["nothing.csv"]),
        ("fit", ["MATRIX"]),
        ("fits x", ["fits", "fit"]),
        ("fit sp-2000.csv --horizon 5", ["--horizon"]),
        ("fit sp-2000.csv --horizons soon", ["--horizons", "soon", "3m"]),
        ("fit sp-2000.csv --method ols", ["ols", "qog"]),
        ("fit sp-2000.csv --method smooth --strength -1", ["strength", -1]),
        ("fit sp-2000.csv --method da --intervals", ["--intervals", "EM"]),
        ("fit observed-matrix.csv --intervals", ["--obligors"]),
        ("fit sp-2000.csv --default none --horizons 1", ["--default"]),
        ("fit sp-2000.csv --json --csv", ["--json", "--csv"]),
        ("fit sp-2000.csv --save sp-2000.csv", ["--save", "sp-2000.csv"]),
        ("risk sp-2000.csv mixed.csv --yields yields.csv -o yields.csv", ["--output", "yields.csv"]),
        ("risk mixed.csv --segment kind --matrices a=yearly.csv -o yearly.csv", ["--output", "yearly.csv"]),
        ("fit sp-2000.csv -o nowhere/out.txt", ["--output", "nowhere/out.txt"]),
        ("fit sp-2000.csv -o out.xlsx", ["out.xlsx"]),
        ("fit sp-2000.csv --plot picture.doc", ["--plot", ".png"]),
        ("fit sp-2000.csv --only rates", ["--only", "generator"]),
        ("risk mixed.csv", ["risk MATRIX PORTFOLIO"]),
        ("risk sp-2000.csv yields.csv", ["--exposure"]),
        ("risk sp-2000.csv mixed.csv --contributions desk", ["desk", "rating"]),
        ("losses loans.csv --var 99.9", ["--var", 99.9]),
        ("losses missing.csv --save losses.csv", ["--save", "--output"]),  # Before it reads anything.
    ],
)
def test_errors_take_one_line(run, command, named):
    run.refuses(command, *named)


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_help_has_examples_that_parse(command, capsys):
    with pytest.raises(SystemExit) as stop:
        main([*command.split(), "--help"])
    examples = re.findall(r"  .*ctmc-fast (.*)", capsys.readouterr().out.split("examples:")[1])
    assert stop.value.code == 0 and examples and all(_parse(example.split()).command for example in examples)


def test_a_generator_serves_as_the_matrix(run, unstable):
    found = run("fit unstable-generator.csv --horizons 1")
    assert_allclose(values(found["default_probability"]).ravel(), unstable.default_probability(1)[:-1])
    assert "IDR" in run("risk unstable-generator.csv mixed.csv --scenarios 1e4 --seed 1")["charges"]
