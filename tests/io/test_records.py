"""The readers of portfolios, histories and small labelled tables."""

import datetime
import gzip
import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import ctmc_fast as cf
from ctmc_fast.io.cells import sheet
from ctmc_fast.io.formats import delimited
from ctmc_fast.io.readers.labelled import read_labelled
from tests.io.test_transitions import workbook
from tests.support import refuses

BOOK = "obligor,exposure,pd,lgd\n007,1500.5,0.01,0.4\nMüller,-20,0.025,0.6\n"
BOOKS = {
    "clean": BOOK,
    "gzip, semicolons and decimal commas": gzip.compress(BOOK.replace(",", ";").replace(".", ",").encode()),
    "a Windows code page": BOOK.encode("cp1252"),
    "other names": "Counterparty,EAD (EUR),PD [%],Recovery rate\n007,1500.5,1,0.6\nMüller,-20,2.5,0.4\n",
    "dressed numbers": 'obligor,Notional,pd,lgd\n007,"$1,500.50",1%,40%\nMüller,($20.00),2.5%,60%\n',
    "basis points": "obligor;exposure;pd (bp);lgd\n007;1.500,5;100;0,4\nMüller;−20;250;0,6\n",
    "titles, blanks and a total": "Book of 2020\n\n" + BOOK.replace("\nM", "\n\nM") + "Total,1480.5,,\n",
    "an empty row": BOOK.replace("\nM", "\n\nM") + ",,,\n",
    "padding and quotes": 'obligor, exposure, pd, lgd\n"007" , 1500.5, 0.01, 0.4\n "Müller", -20, 0.025, 0.6\n',
    "trailing spaces": BOOK.replace("007", "007 ").replace("Müller", "Müller\u00a0"),
    "the header again": BOOK.replace("\nM", "\nobligor,exposure,pd,lgd\nM"),
    "a workbook": workbook(
        a=[["Cover"]],
        b=[["obligor", "exposure", "pd", "lgd"], ["007", 1500.5, 0.01, 0.4], ["Müller", -20, "2.5%", 0.6]],
    ),
    "Parquet": pd.read_csv(io.StringIO(BOOK)).to_parquet(),
}


def stream(text):
    return io.BytesIO(text if isinstance(text, bytes) else text.encode())


@pytest.fixture(autouse=True, params=["small", "large"])
def parser(request, monkeypatch):
    """Every test also takes the route of large files."""
    if request.param == "large":
        monkeypatch.setattr(delimited, "ARROW_BYTES", 0)
        monkeypatch.setattr(sheet, "LONG_COLUMN", 0)


@pytest.mark.parametrize("name", BOOKS)
def test_every_spelling_of_a_book(name):
    book = cf.read_portfolio(stream(BOOKS[name]))
    assert book.obligor.tolist() == ["007", "Müller"]
    assert_allclose([book.exposure, book.pd, book.lgd], [[1500.5, -20], [0.01, 0.025], [0.4, 0.6]])


def test_columns_named_by_the_user_and_others_kept():
    text = "desk,size,note,risk,value_A,value_D,loading_x\nrates,5,A,2,10,4,0.3\ncredit,6,A,3,20,8,0.5\n"
    book = cf.read_portfolio(stream(text), exposure="size", rating="note", pd="risk", percent="pd", duration=2)
    assert_allclose(
        np.column_stack([book.pd, book.duration, book.values, book.loadings]),
        [[0.02, 2, 10, 4, 0.3], [0.03, 2, 20, 8, 0.5]],
    )
    chain = cf.MarkovChain([[-1, 1], [0, 0]], states=["A", "D"])
    parts = cf.simulate_losses(book, chain, scenarios=1000, rng=0).contributions(by="desk")
    assert dict(zip(parts.labels, parts.value.round(9), strict=True)) == {"rates": 6, "credit": 12}


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("size,pd\n1,0.1\n", ["size", "exposure="]),
        ("exposure,name\n1,x\n", ["rating=", "pd="]),
        ("ead,EAD,pd\n1,2,0.1\n", ["'ead'", "'EAD'", "exposure="]),
        ("exposure,pd\n1,0.1\n\n2,n/a\n", ["line 4", "'pd'", "'n/a'"]),
        ("exposure,pd\n1,0.1\n2,nan\n3,0.1\n", ["line 3", "'pd'"]),
        ("exposure,rating\n1,A\n2,\n3,A\n", ["line 3", "'rating'", "empty"]),
        ("exposure,pd,lgd\n1,0.1,45\n", ["line 2", "percent='lgd'"]),
        ("exposure;pd\n1.500;1\n", ["'1.500'", "decimal="]),
        ("exposure,pd\n1,5,0.1\n", ["Line 2", "'0.1'"]),
        ("exposure,pd,lgd,recovery\n1,0.1,0.4,0.4\n", ["lgd=", "recovery="]),
        ("exposure,pd\n", ["no rows"]),
    ],
)
def test_bad_books(text, named):
    with refuses(*named):
        cf.read_portfolio(stream(text))


@pytest.mark.parametrize(
    "layout",
    [
        "%Y-%m-%d",
        "%Y/%m/%d",
        "%Y%m%d",
        "%d-%b-%Y",
        "%d%b%Y",
        "%d.%m.%Y",
        "%m/%d/%Y",
        "%d/%m/%y",
        "%B %d, %Y",
        "%Y-%m-%dT00:00:00Z",
        "%m/%d/%Y 12:00 AM",
    ],
)
def test_spellings_of_dates(layout):
    dates = [datetime.date(1984, 11, 10), datetime.date(2003, 2, 25)]
    text = "ID,Date,Rating\n" + "".join(
        f'7,"{date:{layout}}",{rating}\n' for date, rating in zip(dates, ["AA", "BB"], strict=True)
    )
    assert cf.read_histories(stream(text)).to_frame().time.dt.date.tolist() == dates


def test_dates_in_a_workbook_and_as_serial_numbers():
    rows = [["id", "date", "rating"], [1, datetime.date(2020, 1, 2), "AA"], [1, datetime.datetime(2021, 3, 4), "BB"]]
    frames = [
        cf.read_histories(stream(text)).to_frame().time
        for text in (workbook(a=rows), "id,date,rating\n1,43832,AA\n1,44259,BB\n")
    ]
    assert frames[0].tolist() == frames[1].tolist() == [pd.Timestamp("2020-01-02"), pd.Timestamp("2021-03-04")]


def test_day_and_month_that_cannot_be_told_apart():
    text = "id,date,rating\n1,01/02/2020,AA\n1,01/03/2020,BB\n"
    with refuses("'01/02/2020'", "dayfirst=True"):
        cf.read_histories(stream(text))
    gaps = [cf.read_histories(stream(text), dayfirst=first).snapshots().horizons[0] * 365.25 for first in (True, False)]
    assert_allclose(gaps, [29, 1])


def test_times_as_numbers_need_a_unit_when_they_cannot_be_years():
    text = "id,time,state\n1,0,1\n1,730.5,2\n"
    with refuses(730.5, "time_unit="):
        cf.read_histories(stream(text))
    assert cf.read_histories(stream(text), time_unit="days").snapshots().horizons.tolist() == [2]


def test_a_header_of_two_rows_may_be_wider_than_all_below_it():
    with refuses("no rows"):
        cf.read_histories(stream("id,x,state\nid,t"))
    with refuses("line 3", "'pd'"):
        cf.read_portfolio(stream("name,size,pd\nname,exposure\nx,1\n"))


def test_a_bad_date_is_placed():
    with refuses("line 3", "'date'", "'2020-02-30'"):
        cf.read_histories(stream("id,date,rating\n1,2020-01-01,AA\n1,2020-02-30,BB\n"))


def test_histories_survive_a_csv_and_a_frame(unstable, tmp_path):
    histories = unstable.sample_histories(20, horizon=3, rng=0)
    histories.save(tmp_path / "h.csv")
    for source in (tmp_path / "h.csv", histories.to_frame().sample(frac=1, random_state=0)):
        assert_allclose(cf.fit_duration(cf.read_histories(source)).generator, cf.fit_duration(histories).generator)


@pytest.mark.parametrize("name", ["{}", "N{}", "{} Holdings Limited", "Société {} of the group"])
@pytest.mark.parametrize("repeats", [0, 1, 20_000])
def test_the_quick_route_for_distinct_names(name, repeats):
    numbers = [*range(12_000), *np.random.default_rng(0).integers(0, 14_000, repeats)]
    names = pd.Series(["left out", "", *map(name.format, numbers)], dtype="string[pyarrow]")[1:]
    (codes, distinct), expected = sheet._by_hash(names), pd.factorize(names)
    assert codes.tolist() == expected[0].tolist() and distinct.tolist() == expected[1].tolist()


def test_names_that_share_a_hash_stay_apart(monkeypatch):
    def all_alike(text, edges, table, codes, firsts):
        codes[:] = firsts[:] = 0
        return 1

    monkeypatch.setattr(sheet, "number_by_hash", all_alike)
    assert cf.read_portfolio(stream(BOOK.replace("Müller", "Müller AG"))).obligor.tolist() == ["007", "Müller AG"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Yields\nrating;yield\nAA;2,5%\nB;10%\n", pd.DataFrame({"yield": [0.025, 0.1]}, ["AA", "B"])),
        (",x,y\nx,1,0.3\ny,0.3,1\n", pd.DataFrame([[1, 0.3], [0.3, 1]], ["x", "y"], ["x", "y"])),
        (",1,2\n1,0,1\n2,0,0\n", pd.DataFrame([[0.0, 1], [0, 0]], [1, 2], [1, 2])),
        ("grade,yield\n1,0.02\n2,0.03\n3,0.04\n", pd.DataFrame({"yield": [0.02, 0.03, 0.04]}, [1, 2, 3])),
    ],
)
def test_labelled_tables(text, expected):
    assert_frame_equal(read_labelled(stream(text), []), expected, check_dtype=False)


@pytest.mark.parametrize(
    ("text", "named"), [("AA,0.02\nB,0.1\n", ["header"]), ("rating,yield\nAA,0.02\nB,?\n", ["line 3", "'?'"])]
)
def test_bad_labelled_tables(text, named):
    with refuses(*named):
        read_labelled(stream(text), [])
