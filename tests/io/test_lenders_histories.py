"""Rating records as lenders and data vendors lay them out."""

import io

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ctmc_fast as cf
from tests.support import noted, refuses, warns

AGENCIES = """Name,{},Date,Rating
Alpha,{one},2020-01-15,BBB
Alpha,{two},2020-06-15,BB
Alpha,{one},2021-01-15,BBB
Alpha,{two},2021-06-15,BB
Beta,{one},2020-01-15,BB
Beta,{one},2021-06-15,D
"""
PANEL = "id,date,rating\n" + "".join(
    f"{loan},{2020 + k}-12-31,{rating}\n"
    for loan, ratings in enumerate([["BB"] * 2, ["BB"] * 2, ["BB"] * 4 + ["D"]])
    for k, rating in enumerate(ratings)
)
SPELLS = "id,rating,start_date,end_date\n1,BB,2000-01-01,2002-01-01\n2,BB,2000-01-01,2002-01-01\n"
SPELLS += "3,BB,2000-01-01,2010-01-01\n3,D,2010-01-01,2010-01-01\n"


def read(text, **options):
    return cf.read_histories(io.StringIO(text), **options)


def years_at_risk(histories):
    return cf.fit_duration(histories).holding_times[:-1]


@pytest.mark.parametrize(("column", "one", "two"), [("Rating Agency Name", "One", "Two"), ("By", "S&P", "Fitch")])
def test_each_agencys_history_is_kept_apart(column, one, two):
    text = AGENCIES.format(column, one=one, two=two)
    assert cf.fit_duration(read(text)).chain.default_probability(1)[0] == 0
    assert cf.fit_duration(read(text, series=False)).chain.default_probability(1)[0] > 0.2


def test_loans_that_leave_a_panel_stop_being_at_risk(tmp_path):
    panel = read(PANEL)
    assert_allclose(years_at_risk(panel), [6], rtol=1e-3)
    assert panel.cohorts().to_frame().loc["BB"].tolist() == panel.snapshots().to_frame().loc["BB"].tolist() == [5, 1]
    assert_allclose(years_at_risk(read(PANEL, panel=False)), [12], rtol=1e-3)
    panel.save(tmp_path / "panel.json")
    assert_allclose(years_at_risk(cf.load(tmp_path / "panel.json")), [6], rtol=1e-3)


def test_a_list_of_changes_at_year_ends_is_no_panel():
    text = "id,year,rating\n1,2000,AA\n1,2001,BB\n2,2000,BB\n2,2001,AA\n2,2002,BB\n2,2003,D\n"
    assert_allclose(years_at_risk(read(text)), [2, 4])


@pytest.mark.parametrize("options", [{}, {"time": "start_date"}])
def test_spells_end_at_their_end_dates(options):
    assert cf.fit_duration(read(SPELLS, **options)).chain.default_probability(1)[0] == pytest.approx(0.069, abs=1e-4)


@pytest.mark.parametrize("still_open", ["", "9999-12-31", "NULL", "2090-01-01"])
def test_open_spells_and_inclusive_ends(still_open):
    text = "id,rating,valid_from,valid_to\n1,AA,2000-01-01,2000-12-31\n1,BB,2001-01-01,2002-12-31\n"
    text += f"1,BB,2004-01-01,{still_open}\n2,BB,2004-01-01,2005-12-31\n2,D,2006-01-01,{still_open}\n"
    fit = cf.fit_duration(read(text))
    assert fit.jumps[0, 1] == fit.jumps[1, 2] == 1
    assert_allclose(fit.holding_times[:2], [1, 6], rtol=3e-3)


def test_a_maturity_is_no_spells_end():
    text = (
        "id,date,rating,end_date\n1,2000-01-01,AA,2010-01-01\n1,2001-01-01,BB,2010-01-01\n1,2003-01-01,D,2010-01-01\n"
    )
    with warns("column_not_used", naming=["'end_date'", "until="]):
        assert_allclose(years_at_risk(read(text)), [1, 2], rtol=3e-3)


def test_numbered_times_say_what_unit_was_assumed():
    text = "loan_id,{},status\n1,1,A\n1,2,A\n1,3,B\n1,4,D\n"
    assert_allclose(years_at_risk(read(text.format("mob"), time="mob")), [2 / 12, 1 / 12])
    assert noted(read(text.format("step"), time="step"), "time_unit_assumed", "'step'", "years", "time_unit=")
    with warns("time_unit_assumed", naming=["'t'", 1, 60]):
        read(text.format("t").replace("1,4,D", "1,60,D"))


@pytest.mark.parametrize(
    ("column", "parts"),
    [("quarter", "3 4 1"), ("quarter", "Q3 Q4 Q1"), ("month", "9 12 3"), ("month", "Sep Dec March")],
)
@pytest.mark.parametrize("named", [False, True])
def test_a_year_and_its_part_are_combined(column, parts, named):
    rows = zip((2023, 2023, 2024), parts.split(), ("AA", "B", "D"), strict=True)
    text = f"id,year,{column},rating\n" + "".join(f"1,{year},{part},{rating}\n" for year, part, rating in rows)
    assert_allclose(years_at_risk(read(text, time="year" if named else None)), [0.25, 0.25], atol=0.002)


@pytest.mark.parametrize(
    ("header", "step"),
    [
        ("2020,2021,2022", 1),
        ("rating_2020,rating_2021,rating_2022", 1),
        ("2020-01-31,2020-02-29,2020-03-31", 1 / 12),
        ("Jan 2020,Feb 2020,Mar 2020", 1 / 12),
        ("2020Q1,2020Q2,2020Q3", 1 / 4),
        ("M1,M2,M3", 1 / 12),
    ],
)
def test_a_column_for_each_date(header, step):
    data = read(f"id,sector,{header}\n1,oil,A,A,B\n2,gas,B,B,D\n3,oil,A,B,A\n4,oil,,A,\n").snapshots()
    assert data.to_frame().to_numpy().tolist() == [[1, 2, 0], [1, 1, 1], [0, 0, 0]]
    assert_allclose(data.horizons, step, rtol=0.05)


@pytest.mark.parametrize("blank", ["NA", "", "NULL", "."])
def test_missing_ratings_are_skipped_and_counted(blank):
    histories = read(f"id,year,rating\n1,2020,1\n1,2021,{blank}\n1,2022,2\n2,2020,2\n2,2021,2\n2,2022,3\n")
    assert histories.states == (1, 2, 3) and noted(histories, "rows_skipped", "1 row", "withdrawn=")


def test_records_with_no_move_to_learn_from():
    with refuses("obligor=", "time="):
        read("id,date,rating\n1,2020-01-31,1\n2,2020-05-31,2\n3,2021-03-31,3\n4,2022-01-31,1\n")
    with warns("no_moves", naming="rating="):
        read("id,year,rating\n1,2020,AA\n1,2021,AA\n2,2020,B\n2,2021,B\n")


def test_a_default_flag_that_is_not_read_warns():
    with warns("column_not_used", naming="'default_flag'"):
        read("id,year,rating,default_flag\n1,2020,AA,0\n1,2021,B,1\n2,2020,B,0\n2,2021,AA,0\n")


def test_a_lenders_words_are_ordered_by_risk():
    words = ["Pass", "Watch", "Doubtful", "Written off"]
    rates = np.array([[0, 0.2, 0.02, 0], [0.2, 0, 0.3, 0.05], [0, 0.2, 0, 0.6], [0, 0, 0, 0]])
    chain = cf.MarkovChain(rates - np.diag(rates.sum(axis=1)), states=words)
    frame = chain.sample_histories(200, horizon=5, rng=0).to_frame().sample(frac=1, random_state=0)
    assert cf.read_histories(frame).states == tuple(words)


def test_unsolicited_ratings_are_their_grades():
    text = "id,date,rating\n1,2020-01-15,AA+u\n1,2021-03-15,Au\n2,2020-01-15,A\n2,2020-07-01,BBB-u\n2,2022-01-15,D\n"
    assert cf.read_histories(io.StringIO(text)).states == ("AA+", "A", "BBB-", "D")
