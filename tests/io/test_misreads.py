"""Files that look like something else: each gives the right result, a warning or an error, never a silent misread."""

import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ctmc_fast as cf
from tests.io.test_transitions import CELLS, CLEAN, COUNTS, read, workbook
from tests.support import noted, refuses, warns

ROWS = CLEAN.splitlines()[1:]
LONG = "from,to,count\nAA,AA,95\nAA,D,10\n"


def stacked(name, *cells):
    return f"{name},from,AA,BBB-,D\n" + "".join(f"{cell},{row}\n" for cell in cells for row in ROWS)


def book(text, **options):
    return cf.read_portfolio(io.BytesIO(text) if isinstance(text, bytes) else io.StringIO(text), **options)


def records(name, times, ratings=("AA", "BBB", "D")):
    rows = "".join(f"1,{time},{rating}\n" for time, rating in zip(times, ratings, strict=True))
    return cf.read_histories(io.StringIO(f"id,{name},rating\n{rows}"))


@pytest.mark.parametrize(
    ("text", "years"),
    [
        ("Monthly roll rates\n" + CLEAN, [1 / 12]),
        ("90-day transition matrix\n" + CLEAN, [0.25]),
        ("Five-Year Average Global Corporate Transition Rates\n" + CLEAN, [5]),
        ("Horizon (months),6\n" + CLEAN, [0.5]),
        ("Period= [01/01/2015 - 31/12/2016]\n" + CLEAN, [2]),
        ("Ratings as of 12/31/2021,Ratings as of 12/31/2024\n" + CLEAN, [3]),
        (workbook(**{"5-year": CELLS}), [5]),
        (stacked("Horizon", 3), [3]),
        (stacked("Horizon (months)", 12, 36), [1, 3]),
        (stacked("", "One-year", "3Y"), [1, 3]),
        ("Two-year transition matrix\n" + LONG, [2]),
        ("from,to,count,Tenor (days)\nAA,AA,95,1095\nAA,D,10,1095\n", [3]),
        ("start_date,end_date,from,to\n2015-12-31,2020-12-31,AA,AA\n2015-12-31,2020-12-31,AA,D\n", [5]),
    ],
)
def test_stated_horizons(text, years):
    assert_allclose(read(text).horizons, years)


def test_subtitles_part_tables_that_share_a_header():
    text = "\n".join([",AA,BBB-,D", "One-year", *ROWS, "Three-year", *ROWS])
    assert [read(text, table=k).horizons.tolist() for k in (1, 2)] == [[1], [3]]


def test_horizons_survive_a_csv(tmp_path):
    cf.Transitions([COUNTS, 2 * COUNTS, COUNTS], horizon=[0.5, 2, 0.5], states=["AA", "B", "D"]).save(
        tmp_path / "x.csv"
    )
    again = cf.read_transitions(tmp_path / "x.csv")
    assert again.horizons.tolist() == [0.5, 2, 0.5] and (again.counts == [COUNTS, 2 * COUNTS, COUNTS]).all()


@pytest.mark.parametrize("order", [[1, 10, 2, "D"], ["D", 10, 2, 1]])
def test_numbered_grades_sort_themselves(order):
    frame = pd.DataFrame(np.arange(16).reshape(4, 4) + 200 * np.eye(4), *[[1, 2, 10, "D"]] * 2)
    assert read(frame.loc[order, order].to_csv()).to_frame().equals(frame)


def test_rows_with_one_number():
    data = read("From,AAA,BBB,CCC/C,D\nAAA,100%,,,\nBBB,5%,90%,4%,1%\nCCC,,,,100%\n")
    assert data.counts[0, [0, 2]].tolist() == [[1, 0, 0, 0], [0, 0, 0, 1]]


@pytest.mark.parametrize(
    ("name", "times"),
    [
        ("date", ["12.2015", "06.2016", "03.2017"]),
        ("date", ["2015.12", "2016.06", "2017.03"]),
        ("date", ["Q4 2015", "2016M06", "Mar-17"]),
        ("quarter", [20154, 20162, 20171]),
        ("quarter", [2015.4, 2016.2, 2017.1]),
        ("As of", [42339, 42522, 42795]),
        ("date", ["01DEC2015:00:00:00", "01JUN2016:00:00:00", "01MAR2017:00:00:00"]),
    ],
)
def test_dates_that_look_like_numbers(name, times):
    assert records(name, times).to_frame().time.astype(str).tolist() == ["2015-12-01", "2016-06-01", "2017-03-01"]


def test_outlooks_are_dropped_and_selective_default_is_default():
    found = records("year", [0, 1, 2, 3], ["BBB/Stable", "BBB (Negative)", "BBsf", "SD"])
    assert found.to_frame().rating.tolist() == ["BBB", "BBB", "BB", "D"] and noted(found, "labels_matched", "SD", "D")


@pytest.mark.parametrize(
    "rows",
    [
        "X,0.01,100\nTotal SA,0.01,200\nZ,0.01,50\nTOTAL:,0.01,350",
        "Gesamt,0.01,350\nX,0.01,100\nTotal SA,0.01,200\nZ,0.01,50",
        "X,0.01,100\nTotal SA,0.01,200\nZ,0.01,50\nAll,0.01,350",
        "X,0.01,100\nY,0.01,200\nSubtotal,0.01,300\nZ,0.01,50\nSubtotal,0.01,50\nTotal portfolio,0.01,350",
    ],
)
def test_totals_are_no_positions(rows):
    assert book("obligor,pd,exposure\n" + rows).exposure.tolist() == [100, 200, 50]


def test_cells_formatted_as_percents_under_a_header_that_says_so():
    sheets, stream = openpyxl.load_workbook(io.BytesIO(workbook(cover=[["Title"]], a=[]))), io.BytesIO()
    for row in (["EAD", "PD (%)", "LGD (%)"], [100, 0.02, 0.45], [100, 0.5, 60]):
        sheets["a"].append(row)
    sheets["a"]["B2"].number_format, sheets["a"]["C2"].number_format = "0.00%", "0.0 %"
    sheets.save(stream)
    found = book(stream.getvalue())
    assert_allclose([found.pd, found.lgd], [[0.02, 0.005], [0.45, 0.6]])


def test_columns_that_only_resemble_the_right_one():
    found = book("Exposure %,EAD,PD (lifetime),PD_12m\n25,1000,0.1,0.02\n")
    assert (found.exposure.item(), found.pd.item()) == (1000, 0.02)


def test_numbered_sectors_leave_each_positions_loadings_alone():
    text = "exposure,pd,sector,loading_x\n1,0.1,3,0.1\n2,0.1,1,0.2\n4,0.1,0,0.3\n9,0.1,2,0.4\n"
    frame = pd.read_csv(io.StringIO(text))
    for found in (book(text), cf.Portfolio(frame.exposure, pd=0.1, sector=frame.sector, loadings=frame.loading_x)):
        assert found.loadings.ravel().tolist() == [0.1, 0.2, 0.3, 0.4]
    assert book(text, loadings=frame[["loading_x"]]).loadings.ravel().tolist() == [0.4, 0.2, 0.1, 0.3]
    with refuses("loadings", "positions", "sectors"):
        cf.Portfolio(frame.exposure, pd=0.1, sector=list(frame.sector), loadings=frame.loading_x)


def histories(text):
    return cf.read_histories(io.StringIO(text))


@pytest.mark.parametrize(
    ("reader", "text", "code", "named"),
    [
        (read, "Transition matrix over 3 years\n" + CLEAN, "doubtful_horizon", [3, "horizon="]),
        (read, "from,to,value\nAA,AA,9000\nAA,D,700\n", "column_read", ["'value'", "count=False"]),
        (histories, "issuer,loan_id,year,rating\nX,a,1,AA\nX,b,2,BB\nX,a,3,AA\n", "series_merged", ["'loan_id'"]),
        (read, "from,to,n\nBBB,BBB,9\nBBB,Baa2,1\nBaa2,Baa2,9\nBaa2,D,1\n", "mixed_scales", []),
        (book, "name,pd,exposure\nX,0.1,1\nY,0.1,2\n,0.1,3\n", "maybe_total", ["line 4", "'exposure'"]),
        (book, "pd,LGD %,exposure\n0.1,0.45,1\n", "doubtful_percents", ["'LGD %'", "1%"]),
        (book, "pd,exposure\n0.1,1\n-,2\n", "dashes_as_zero", ["'pd'", "1 cell"]),
        (book, "pd,exposure,ccy\n0.1,1,EUR\n0.1,2,JPY\n", "column_not_used", ["'ccy'"]),
        (book, "pd,exposure,side\n0.1,1,Long\n0.1,2,Short\n", "column_not_used", ["'side'"]),
        (cf.read_portfolio, pd.DataFrame({"EAD": [1], "PD (%)": [0.02]}), "doubtful_percents", ["'PD (%)'"]),
    ],
)
def test_doubts_are_warned_of(reader, text, code, named):
    with warns(code, naming=named):
        reader(text)


@pytest.mark.parametrize(
    ("reader", "text", "named"),
    [
        (
            read,
            "From,Current,Late,Gone bad,Left us\nCurrent,85,9,1,5\nLate,4,86,2,8\n",
            ["'Gone bad'", "'Left us'", "default="],
        ),
        (read, ",A,D,,,A,D\nA,9,1,,A,8,2\nD,0,1,,D,0,1\n", ["side by side"]),
        (histories, "id,date,rating\n1,2015-01-01,AA\n1,9999-12-31,AA\n", ["line 3", "'9999-12-31'"]),
        (histories, "id,year,state,status\n1,1,TX,late\n", ["'state'", "'status'", "rating="]),
        (book, "pd,exposure\n1.5%,1\n0.5,2\n", ["line 3", "'pd'", "percent"]),
        (book, "pd,exposure\n0.1,JPY 100\n0.1,€5\n", ["'exposure'", "EUR", "JPY"]),
        (book, "obligor,rating,exposure\nX,A,100\nData Systems,,200\nY,A,50\n", ["line 3", "'rating'"]),
    ],
)
def test_ambiguities_are_refused(reader, text, named):
    with refuses(*named):
        reader(text)


def test_a_needed_column_cannot_be_left_out():
    with refuses("origin="):
        cf.read_transitions(io.StringIO("from,to,n\nA,A,9\nA,D,1\n"), origin=False)
    with refuses("loadings", 0.3):
        cf.read_portfolio(io.StringIO("exposure,pd\n1,0.1\n"), loadings=0.3)


def test_states_may_come_from_an_iterator():
    assert cf.read_transitions(io.StringIO(",1,2\n1,9,1\n2,0,0\n"), states=iter("AD")).states == ("A", "D")
