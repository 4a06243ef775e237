"""Workbooks, frames and Parquet, whose cells have types."""

import io
import re
import zipfile
from decimal import Decimal

import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from pyarrow import parquet

import ctmc_fast as cf
from tests.io.test_transitions import CELLS, COUNTS, read, workbook
from tests.support import noted, refuses

BOOK = [["exposure", "pd", "lgd", "lgd_std"], [100, 0.01, 0.5, 0.1], [200, 0.02, 0.5, 0.1]]


def edited(data, change):
    book, stream = openpyxl.load_workbook(io.BytesIO(data)), io.BytesIO()
    change(book)
    book.save(stream)
    return io.BytesIO(stream.getvalue())


def without_places(stream):
    """As some programs write a sheet: no row or cell says where it is."""
    source, out = zipfile.ZipFile(stream), io.BytesIO()
    with zipfile.ZipFile(out, "w") as target:
        for name in source.namelist():
            text = source.read(name)
            target.writestr(name, re.sub(rb' r="[A-Z]*\d+"', b"", text) if "worksheets/" in name else text)
    return io.BytesIO(out.getvalue())


def as_parquet(**columns):
    stream = io.BytesIO()
    parquet.write_table(pa.table(columns), stream)
    return io.BytesIO(stream.getvalue())


@pytest.mark.parametrize("error", ["#REF!", "#N/A"])
def test_error_cells_are_named(error):
    for rows, column in (([[error] * 4, BOOK[2]], "exposure"), ([[100, 0.01, 0.5, error]], "lgd_std")):
        with refuses("row 3", "'a'", repr(column), error):
            cf.read_portfolio(io.BytesIO(workbook(a=[*BOOK[:2], *rows])))
    with refuses("row 3", "'a'", "'exposure'", error):
        cf.read_portfolio(without_places(io.BytesIO(workbook(a=[*BOOK[:2], [error] * 4]))))
    with refuses("row 2", "'a'", "column D", error):
        read(workbook(a=[CELLS[0], ["AA", 0.9, 0.1, error], ["BBB-", 0.1, 0.8, 0.1]]))
    with refuses("row 3", "'rating'", error):
        cf.read_histories(io.BytesIO(workbook(a=[["id", "year", "rating"], [1, 2020, "AA"], [1, 2021, error]])))


def test_a_row_of_errors_in_a_matrix_does_not_vanish():
    with refuses("row 3", "'a'", "column AA", "#REF!"):
        read(workbook(a=[*CELLS[:2], ["BBB-", *["#REF!"] * 3]]))


def test_a_hidden_sheet_gives_way_to_a_visible_one():
    def hide(book):
        book["old"].sheet_state = "hidden"
        book.active = 1

    data = edited(workbook(old=[*CELLS[:2], ["BBB-", 1, 1, 1]], new=CELLS), hide).getvalue()
    assert (read(data).counts[0] == COUNTS).all() and noted(read(data), "sheet_chosen", "'old'")
    assert read(data, sheet="old").counts[0, 1].tolist() == [1, 1, 1]


@pytest.mark.parametrize(("style", "stored"), [("0.00_%", 2), ('0.0"%"', 2), ("0.00%", 0.02), ("[Red]0.0%", 0.02)])
@pytest.mark.parametrize("write", [lambda stream: stream, without_places], ids=["placed", "unplaced"])
def test_only_a_real_percent_format_holds_shares(style, stored, write):
    def dress(book):
        book["a"]["B2"].number_format = style

    stream = edited(workbook(a=[["exposure", "PD (%)"], [100, stored]]), dress)
    assert_allclose(cf.read_portfolio(write(stream)).pd, [0.02])


@pytest.mark.parametrize("style", ["yyyy-mm-dd", "[h]:mm:ss"])
@pytest.mark.parametrize("number", [1e12, 1e300, -1e15])
def test_an_absurd_date_or_duration_is_an_input_error(style, number):
    def dress(book):
        book["a"]["B2"].number_format = style

    with refuses("'a'"):
        cf.read_portfolio(edited(workbook(a=[["exposure", "pd"], [100, number]]), dress))


DECIMALS = {"exposure": [Decimal("100.50"), Decimal("200.00")], "pd": [Decimal("0.0100"), Decimal("0.0200")]}
TYPED = {
    "Python's decimals and bytes": lambda: pd.DataFrame(DECIMALS | {"obligor": [b"a", b"b"]}),
    "Arrow's, in pandas": lambda: pa.table(DECIMALS | {"obligor": [b"a", b"b"]}).to_pandas(types_mapper=pd.ArrowDtype),
    "an Arrow table": lambda: pa.table(DECIMALS | {"obligor": [b"a", b"b"]}),
    "Parquet": lambda: as_parquet(**DECIMALS, obligor=[b"a", b"b"]),
    "Polars": lambda: pl.DataFrame(DECIMALS | {"obligor": ["a", "b"]}),
    "Polars, lazy": lambda: pl.DataFrame(DECIMALS | {"obligor": ["a", "b"]}).lazy(),
}


@pytest.mark.parametrize("name", TYPED)
def test_a_databases_types(name):
    book = cf.read_portfolio(TYPED[name]())
    assert (book.exposure.tolist(), book.pd.tolist(), book.obligor.tolist()) == ([100.5, 200], [0.01, 0.02], ["a", "b"])


def test_polars_needs_no_arrow(monkeypatch):
    def refuse(self):
        raise ModuleNotFoundError("pyarrow")

    monkeypatch.setattr(pl.DataFrame, "to_arrow", refuse)
    assert cf.read_portfolio(TYPED["Polars"]()).exposure.tolist() == [100.5, 200]


def test_a_folder_of_parquet_parts(tmp_path):
    frame = pd.DataFrame({"id": [1, 2, 1, 2], "year": [2020, 2020, 2021, 2021], "rating": ["AA", "B", "B", "D"]})
    frame.to_parquet(tmp_path / "parts", partition_cols=["year"], index=False)
    (tmp_path / "parts" / "_SUCCESS").touch()
    assert cf.read_histories(tmp_path / "parts").to_frame().equals(cf.read_histories(frame).to_frame())
    (tmp_path / "parts" / "more.csv").write_text("id\n")
    with refuses("folder", "Parquet"):
        cf.read_histories(tmp_path / "parts")


@pytest.mark.parametrize("kind", [pa.int64(), pa.decimal128(20, 0)])
def test_long_keys_beside_a_null_row_stay_apart(kind):
    keys = [2**53, 2**53 + 1, None]
    book = cf.read_portfolio(as_parquet(obligor=pa.array(keys, kind), exposure=[1.0, 2.0, None], pd=[0.1, 0.2, None]))
    assert len(set(book.obligor)) == 2
    with refuses("row 0", "'obligor'", 2**53):
        cf.read_portfolio(pd.DataFrame({"obligor": keys, "exposure": [1, 2, None], "pd": [0.1, 0.2, None]}))


@pytest.mark.parametrize("dtype", ["string", object, "category"])
def test_pandas_na_among_ratings(dtype):
    ratings = pd.Series(["AA", pd.NA, "D"], dtype=dtype)
    assert len(cf.read_histories(pd.DataFrame({"id": 1, "year": [2020, 2021, 2022], "rating": ratings}))) == 2
    with refuses("row 1", "'rating'"):
        cf.read_portfolio(pd.DataFrame({"exposure": 1.0, "rating": ratings}))
    with refuses("rating[1]", "missing"):
        cf.Portfolio([1, 1, 1], rating=["AA", pd.NA, "D"])


def test_series_are_matched_by_their_index():
    exposure, pds = pd.Series({"a": 1000.0, "b": 10.0}), pd.Series({"b": 0.1, "a": 0.05})
    book = cf.Portfolio(exposure, pd=pds, columns={"desk": pd.Series({"b": "y", "a": "x"})})
    assert book.exposure @ book.pd == 51 and book.to_frame()["desk"].tolist() == ["x", "y"]
    with refuses("exposure", "pd", "sort_index()"):
        cf.Portfolio(pd.Series([1000.0, 10.0]), pd=pd.Series([0.1, 0.05], index=[1, 0]))
    times, ratings = pd.Series({"x": 0, "y": 1}), pd.Series({"y": "D", "x": "AA"})
    assert cf.Histories([1, 1], times, ratings).to_frame()["rating"].tolist() == ["AA", "D"]


def test_an_ordered_categorical_keeps_its_order():
    order = ["strong", "fair", "ailing", "gone"]
    ratings = pd.Categorical(["fair", "gone", "strong", "ailing", "ailing", "fair"], order, ordered=True)
    frame = pd.DataFrame({"id": [1, 1, 2, 2, 3, 3], "year": [2020, 2021] * 3, "rating": ratings})
    assert cf.read_histories(frame).states == tuple(order)
    moves = pd.DataFrame({"from": ratings[::2], "to": ratings[1::2]})
    assert cf.read_transitions(moves).states == tuple(order)
