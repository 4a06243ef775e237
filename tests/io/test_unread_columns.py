"""What a table says and a reader cannot use gets a warning, if it would change the answer."""

import io
import warnings

import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import ctmc_fast as cf
from tests.support import DATA, refuses

FAULTS = DATA / "faults"
MOVES = pd.read_csv(FAULTS / "counts_and_shares.csv").assign(tenor="1m")
SPELLS = pd.read_csv(FAULTS / "spells.csv")
LOAN = {"exposure": [100_000], "pd": 0.05, "lgd": 0.5, "maturity": 5, "rate": 0.06}


def warned(read, source, **options):
    """The codes of its warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        read(source, **options)
    return [one.message.args[0].code for one in caught]


@pytest.mark.parametrize("name", ["sample_count", "n_accounts", "Number of loans", "obs"])
@pytest.mark.parametrize("scale", [1, 100])
def test_counts_are_read_rather_than_their_shares(name, scale):
    table = MOVES.assign(probability=(MOVES["probability"] * scale).round(2)).rename(columns={"sample_count": name})
    data = cf.read_transitions(table)
    assert data.has_sample_size
    assert_array_equal(data.counts, cf.read_transitions(MOVES, count="sample_count").counts)
    assert not cf.read_transitions(MOVES, count="probability").has_sample_size


def test_counts_that_give_other_shares_are_not_passed_over():
    table = MOVES.assign(sample_count=MOVES["sample_count"] + 500)
    assert warned(cf.read_transitions, table) == ["column_not_used"]


def test_the_size_of_a_row_is_no_count_of_moves():
    table = MOVES.assign(sample_count=MOVES.groupby("from_state")["sample_count"].transform("sum"))
    assert warned(cf.read_transitions, table) == []
    assert cf.read_transitions(table).counts[0, 0, 1] == pytest.approx(0.013)
    with refuses("'n'", "count='probability'"):
        cf.read_transitions(table.rename(columns={"sample_count": "n"}))


@pytest.mark.parametrize(
    "text",
    [
        (FAULTS / "rates_no_header.csv").read_text(),
        "A,1,2\nBB,3,6\nB,8,15\n",
        "Grade 1,1,2\nGrade 2,3,6\nGrade 3,8,15\n",
        "Prime,0.01,0.03\nNear,1,2.5\nSub,5,12\n",
        "Prime,20,0\nNear,18,0.5\nSub,15,1.5\n",
    ],
)
def test_default_rates_need_a_header(text):
    with refuses("header", "rating, 1y, 5y"):
        cf.read_default_rates(io.StringIO(text))


@pytest.mark.parametrize("corner", ["", "rating", "Note", "Years"])
def test_plain_horizons_are_a_header_under_any_corner(corner):
    rates = cf.read_default_rates(io.StringIO(f"{corner},1,2\nBB,3,6\nB,8,15\n"))
    assert rates.to_dict() == {"BB": {1: 0.03, 2: 0.06}, "B": {1: 0.08, 2: 0.15}}


@pytest.mark.parametrize("name", ["state_end", "x"])
@pytest.mark.parametrize("labels", [{}, {"A": "1", "B": "2", "D": "3"}])
def test_end_states_that_are_not_read(name, labels):
    table = SPELLS.replace(labels).rename(columns={"state_end": name})
    assert warned(cf.read_histories, table, rating="state_start", time="year_start") == ["column_not_used"]


def test_start_states_that_are_not_read_hide_no_default():
    assert warned(cf.read_histories, SPELLS, rating="state_end", time="year_end") == []


@pytest.mark.parametrize(("name", "no", "yes"), [("default_flag", 0, 1), ("exit reason", None, "Charged off")])
def test_defaults_that_only_another_column_shows(name, no, yes):
    table = pd.DataFrame({"id": [1, 1, 2, 2, 3, 3], "year": [2020, 2021] * 3, "rating": list("ADABBA")})
    assert warned(cf.read_histories, table.assign(**{name: [no, yes, no, yes, no, no]})) == ["column_not_used"]
    assert warned(cf.read_histories, table.assign(**{name: [no, yes, no, no, no, no]})) == []


def test_a_flag_of_forbearance_that_is_not_used():
    assert warned(cf.read_portfolio, FAULTS / "forborne.csv") == ["column_not_used"]


@pytest.mark.parametrize(
    ("columns", "matters"),
    [
        ({"repayment": "annuity", "balloon": 0}, False),
        ({"repayment": "bullet", "balloon": 100_000}, False),
        ({"repayment": "bullet", "Residual value": 40_000}, True),
        ({"repayment": "linear", "balloon_flag": "Y"}, True),
        ({"repayment": "annuity", "monthly payment": 1933.28}, False),  # PMT(0.5%, 60, 100000)
        ({"repayment": "annuity", "instalment": 23_739.64}, False),  # PMT(6%, 5, 100000)
        ({"repayment": "annuity", "payment": 1073.31}, True),
        ({"repayment": "linear", "instalment": 5000}, False),
        ({"repayment": "bullet", "instalment": 500}, False),
        ({"stage": 2, "forborne": "Y"}, False),
        ({"stage": 1, "forborne": "N"}, False),
        ({"stage": 1, "on watchlist": True}, True),
        ({"SICR": 1}, True),
    ],
)
def test_they_warn_only_where_they_change_a_schedule_or_a_stage(columns, matters):
    table = pd.DataFrame(LOAN | columns)
    assert warned(cf.read_portfolio, table) == ["column_not_used"] * matters
    assert warned(cf.read_portfolio, table, maturity=False) == []
