"""Files that need a declaration: each message shows the lines to write, and the layout then gives the right value."""

import tomllib
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import ctmc_fast as cf
from ctmc_fast.base.layout_lines import OPENING
from ctmc_fast.cli import main
from tests.support import noted, quietly, refuses

AS_OF = "--as-of 2025-12-31"
ECL = f"ecl yearly.csv one_loan.csv {AS_OF} --forecasts"
BY_POWERS = "--cohorts 1m --method powers --horizons 1"


def pd_of(grade, horizon="1y"):
    return lambda report: report["default_probability"][grade][horizon]


def provision(report):
    return report["total"]


def correlation(report):
    return report["correlation"]["correlation"]["value"]


def observed(report):
    return [next(iter(row.values())) for row in report["default_probability"].values()]


# The command, the key that its message must offer, the layout, and the right value with the digits that are known.
CASES = {
    "outcome rows": (
        "histories outcome_rows.csv --cohorts 3m --method powers --horizons 3m",
        "outcomes",
        '[histories]\noutcomes = true\nlabels = { 0 = "Current", 1 = "default", 2 = "repaid" }',
        (pd_of("Current", "3m"), 6 / 134, 12),
    ),
    "months in arrears": (
        f"histories months_in_arrears.csv --cures drop {BY_POWERS}",
        "columns",
        '[histories]\ncolumns = { rating = "months delinquent" }\n'
        'labels = { 0 = "Current", "3.." = "default", "..-1" = "withdrawn" }',
        (pd_of("Current"), 0.2102, 4),
    ),
    "an unknown code": (
        f"histories unknown_code.csv {BY_POWERS}",
        "labels",
        '[histories]\nlabels = { X = "withdrawn", "90+" = "default" }',
        (pd_of("Current"), 0.206, 3),
    ),
    "spells": (
        "histories spells.csv --cohorts 1 --horizons 1",
        "columns",
        "[histories.columns]\n"
        'time = "year_start"\nuntil = "year_end"\nrating = "state_start"\nend_rating = "state_end"',
        (pd_of("A"), 0.0263, 4),
    ),
    "D as a grade": ("ecl grade_d.csv", "labels", '[portfolio]\nlabels = { D = "Grade D" }', (provision, 135, 6)),
    "a term in months": (
        "ecl term.csv",
        "units",
        '[portfolio]\ncolumns = { maturity = "term" }\nunits = { term = "months" }',
        (provision, 184.42, 2),
    ),
    "a block of averages": (
        "cycle average_block.csv",
        "where",
        '[transitions]\nwhere = { Period = "1..5" }',
        (lambda report: [len(report["factors"]), correlation(report)], [5, 0.0772], 4),
    ),
    "matured loans": (
        f"ecl past_maturity.csv {AS_OF}",
        "where",
        '[portfolio]\nwhere = { "maturity date" = "2025-12-31.." }',
        (provision, 10, 6),
    ),
    "short heads": (
        "fit short_heads.csv --method powers --horizons 1",
        "columns",
        '[transitions]\ncolumns = { grade = "ratings", obligors = "N", defaults = "D" }',
        (observed, [0.02, 0.06, 0.12], 12),
    ),
    "a flag for each loan": (
        "fit flag_per_loan.csv --method powers --horizons 1",
        "columns",
        '[transitions]\ncolumns = { default_flag = "default_flag" }',
        (observed, [0.05, 0.2], 12),
    ),
    "one series": (
        "cycle one_series.csv --obligors 1000",
        "columns",
        '[transitions]\ncolumns = { default_rate = "odr" }',
        (correlation, 0.0240, 4),
    ),
    "defaults and their rates": (
        "cycle defaults_and_rates.csv",
        "columns",
        '[transitions]\ncolumns = { defaults = "Total defaults", default_rate = "Default rate (%)" }',
        (lambda report: len(report["factors"]), 5, 0),
    ),
    "scenarios beside a counter": (
        f"{ECL} scenarios_with_counter.csv",
        "columns",
        '[forecasts]\ncolumns = { scenarios = ["base", "down"] }',
        (provision, 97.26, 2),
    ),
}


def lines_offered(run, capsys, command):
    """The keys of the first layout that its error or its warnings show."""
    status = main(command.split())
    out, err = capsys.readouterr()
    lines = (err if status else out).partition(OPENING)[2].splitlines()
    end = next((k for k, line in enumerate(lines) if not line.startswith("  ")), len(lines))
    (table,) = tomllib.loads("\n".join(lines[:end])).values()
    return table


@pytest.mark.parametrize("name", CASES)
def test_the_message_shows_the_lines_and_the_layout_gives_the_value(run, capsys, name):
    command, key, layout, (figure, expected, digits) = CASES[name]
    assert key in lines_offered(run, capsys, command)
    Path("layout.toml").write_text(layout)
    weights = " --weights base=0.5,down=0.5" * ("counter" in command)
    assert_allclose(
        figure(run(f"{command}{weights} --layout layout.toml")), expected, rtol=0, atol=0.51 * 10.0**-digits
    )


def test_the_error_counts_the_matured_loans(run):
    run.refuses(f"ecl past_maturity.csv {AS_OF}", "line 3", "1 loan")


def test_a_time_zone_moves_the_dates(run, capsys):
    assert "time_zone" in lines_offered(run, capsys, f"{ECL} forecast_utc.csv")
    Path("layout.toml").write_text('[forecasts]\ntime_zone = "Europe/Paris"')
    assert provision(run(f"{ECL} forecast_utc.csv --layout layout.toml")) == provision(run(f"{ECL} forecast_local.csv"))


@pytest.mark.parametrize(
    ("file", "layout"),
    [
        ("forecast_footer.csv", {"cells": "A1:C5"}),
        ("forecast_footer.csv", {"skip": ["How to extend*", "Reverts in*", "Value in the long run"]}),
        ("forecast_sections.csv", {"skip": ["Historical data", "Projections"]}),
        ("forecast_sections.csv", {"columns": {"time": 1}, "where": {"1": "2026-01-01.."}}),
    ],
)
def test_a_block_or_some_rows_of_forecasts(run, capsys, file, layout):
    assert lines_offered(run, capsys, f"{ECL} {file}").keys() & {"cells", "skip"}
    table = cf.read_forecasts(file, as_of="2025-12-31", layout=layout).to_frame()
    assert table[["time", "GDP", "unemployment"]].to_numpy().tolist() == [[0, -2, 5.5], [0.25, -3, 6.8]]


def test_a_key_beside_the_table(run, capsys):
    assert "cells" in lines_offered(run, capsys, "histories key_beside_table.csv")
    with quietly():
        letters = cf.read_histories("key_beside_table.csv", layout={"cells": "E2:G"}).to_frame()
        numbers = {"cells": "A2:D", "labels": {1: "A", 2: "B", 3: "default"}}
        numbered = cf.read_histories("key_beside_table.csv", layout=numbers).to_frame()
    assert "".join(letters["rating"]) == "ABDAABBBABDD" and letters["obligor"].nunique() == 4
    assert "".join(rating[0] for rating in numbered["rating"]) == "ABDAABBBABDD"


def test_long_curves(run, capsys):
    assert "columns" in lines_offered(run, capsys, "fit sp-2000.csv --calibrate curves_long.csv")
    layout = {"columns": {"grade": "Segment", "horizon": "times", "rate": "PD"}}
    with refuses("cards", "where"):
        cf.read_default_rates("curves_long.csv", layout=layout)
    rates = cf.read_default_rates("curves_long.csv", layout=layout | {"where": {"Aging": 0}})
    assert rates.to_dict("list") == {"cards": [0.02, 0.04, 0.06], "cars": [0.01, 0.02, 0.03]}


def test_two_agencies_share_one_scale(run):
    records = cf.read_histories("two_agencies.csv")
    assert records.states == ("BB", "B", "D")
    noted(records, "labels_matched", "Ba2", "B2")


def test_notches_go_to_their_grades_and_an_obligor_takes_its_worst(run, capsys):
    command = "losses sp-2000.csv notched_book.csv --seed 1"
    assert lines_offered(run, capsys, command) == {"split_ratings": "worst"}
    Path("layout.toml").write_text('[portfolio]\nsplit_ratings = "worst"')
    found = run(f"{command} --layout layout.toml")["measures"]
    assert run.noted("labels_matched", "B+", "B2")
    by_hand = "issuer,rating,exposure\nx,B,100\nx,B,50\ny,B,80\n"
    assert found == run("losses sp-2000.csv by_hand.csv --seed 1", by_hand=by_hand)["measures"]


def test_spaces_in_a_quoted_cell_part_nothing(run):
    assert provision(run("ecl list_cell.csv")) == pytest.approx(60)


@pytest.mark.parametrize(("file", "cell"), [("dash_maturity.csv", "'-'"), ("scheduled.csv", "'Scheduled'")])
def test_a_term_that_cannot_be_read_waits_until_it_is_needed(run, file, cell):
    noted(cf.read_portfolio(file, as_of="2025-12-31"), "unusable_schedule", cell, "line 2")
    run.refuses(f"ecl sp-2000.csv {file} {AS_OF}", cell, "line 2")


def test_the_printed_layouts_serve_a_whole_command(run):
    files = {"transitions": "yearly.csv", "portfolio": "loan-book.csv", "forecasts": "forecasts.csv"}
    Path("known.toml").write_text("[portfolio]\nas_of = 2025-12-31")
    tables = [run.text(f"layout {file} --kind {kind} --layout known.toml") for kind, file in files.items()]
    Path("layout.toml").write_text("\n".join(["strict = true", *tables]))
    command = f"ecl yearly.csv loan-book.csv --forecasts forecasts.csv {AS_OF}"
    assert provision(run(f"{command} --layout layout.toml")) == provision(run(command))


def test_the_layout_of_a_file_that_is_refused_says_why(run):
    text = run.text("layout months_in_arrears.csv --kind histories")
    assert text.startswith("# ") and "rating" in text.partition("\n[histories]")[0]
    assert tomllib.loads(text)["histories"]["columns"] == {"obligor": "loan id", "time": "month"}


def test_a_layout_that_serves_no_file_is_refused(run):
    Path("layout.toml").write_text("[histories]\noutcomes = true")
    run.refuses("fit sp-2000.csv --layout layout.toml", "--layout")
    Path("layout.toml").write_text("horizon = 2")
    run.refuses("fit sp-2000.csv --layout layout.toml", "layout.toml", "[transitions]")
    run.refuses("layout sp-2000.csv", "--kind")
