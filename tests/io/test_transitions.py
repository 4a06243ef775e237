import errno
import gzip
import io
import os

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ctmc_fast as cf
from bench.suite import cases
from tests.support import noted, quietly, refuses, warns

CLEAN = ",AA,BBB-,D\nAA,1800,150,50\nBBB-,100,300,100\n"
COUNTS = np.array([[1800, 150, 50], [100, 300, 100], [0, 0, 0]])
SHARES = COUNTS / np.array([[2000], [500], [1]])


def read(text, **options):
    return cf.read_transitions(io.BytesIO(text if isinstance(text, bytes) else text.encode()), **options)


def workbook(**sheets):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(stream)
    return stream.getvalue()


CELLS = [[None, "AA", "BBB-", "D"], ["AA", 1800, "\t150", 50], ["BBB-", 100, 300, 100]]
FRAME = pd.read_csv(io.StringIO(CLEAN), index_col=0)
SPELLINGS_OF_COUNTS = {
    "clean": CLEAN,
    "Windows line ends and a byte-order mark": "\ufeff" + CLEAN.replace("\n", "\r\n"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "a Windows code page": ("Übergänge\n" + CLEAN.replace("-", "–")).encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "semicolons and Excel's sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "bars": CLEAN.replace(",", "|"),
    "aligned by spaces, with no corner": "       AA  BBB-    D\nAA   1800   150   50\nBBB-  100   300  100\n",
    "thousands separators": CLEAN.replace("1800", '"1,800"'),
    "thin spaces": CLEAN.replace("1800", "1\u202f800"),
    "titles, empty rows and footnotes": "Table 3,,,\n,,,\n"
    + CLEAN.replace("\nB", "\n\nB")
    + "\nSource: an agency, 2020\n",
    "an empty first column": "".join(f",{line}\n" for line in CLEAN.splitlines()),
    "an index column": ",from,AA,BBB-,D\n0,AA,1800,150,50\n1,BBB-,100,300,100\n",
    "spaces, case and a Unicode minus": ", AA ,BBB−,D\naa ,1800,150,50\n bbb-,100,300,100\n",
    "rows and columns out of order": ",D,BBB-,AA\nBBB-,100,300,100\nAA,50,150,1800\n",
    "labels in the last column": "D,BBB-,AA,\n50,150,1800,AA\n100,300,100,BBB-\n",
    "labels in a middle column": "AA,BBB-,from,D\n100,300,BBB-,100\n1800,150,AA,50\n",
    "labels on both sides": ",AA,BBB-,D,\nAA,1800,150,50,AA\nBBB-,100,300,100,BBB-\n",
    "a column of remarks": ",AA,BBB-,D,Remarks\nAA,1800,150,50,checked\nBBB-,100,300,100,\n",
    "full-width letters": CLEAN.replace("\nAA", "\nＡＡ"),
    "From and To above the header": "From,To,,\n" + CLEAN,
    "footnote marks": ",AA,BBB-,D,NR§\nAA,1800,150,50,7\nBBB-*,100,300,100,9\n",
    "totals in any language": ";AA;BBB-;D;Razem\nAA;1800;150;50;2000\nBBB-;100;300;100;500\nRazem;1900;450;150;2500\n",
    "a default row of dashes": CLEAN + "D,-,–,—\n",
    "withdrawals": ",AA,BBB-,D,NR,Paid off\nAA,1800,150,50,7,1\nBBB-,100,300,100,9,0\n",
    "totals": ",AA,BBB-,D,Total\nAA,1800,150,50,2000\nBBB-,100,300,100,500\nTotal,1900,450,150,2500\n",
    "percents with an obligor count": "Rating,Issuers,AA,BBB-,D\nAA,2000,90,7.5,2.5\nBBB-,500,20,60,20\n",
    "no row labels": "AA,BBB-,D\n1800,150,50\n100,300,100\n",
    "long": "from,to,count\nBBB-,D,100\nAA,AA,1800\nAA,BBB-,150\nAA,D,50\nBBB-,AA,100\nBBB-,BBB-,300\n",
    "a workbook, with numbers as text": workbook(notes=[["Read me"]], data=[["Title"], [], *CELLS]),
    "Parquet": FRAME.to_parquet(),
}
SPELLINGS_OF_SHARES = {
    "shares": ",AA,BBB-,D\nAA,0.9,0.075,0.025\nBBB-,.2,.6,2e-1\n",
    "decimal commas": ";AA;BBB-;D\nAA;0,9;0,075;0,025\nBBB-;0,2;0,6;0,2\n",
    "percent signs": ",AA,BBB-,D\nAA,90.000%,7.500%,2.500%\nBBB-,20%,60 %,20%\n",
    "bare percents": ",AA,BBB-,D\nAA,90,7.5,2.5\nBBB-,20,60,20\n",
    "deviations below each row": ",AA,BBB-,D\nAA,90,7.5,2.5\n,(1.1),(0.3),(0.2)\nBBB-,20,60,20\n,-2.0,-1.5,0\n",
    "percents with withdrawals": ",AA,BBB-,D,WR\nAA,81,6.75,2.25,10\nBBB-,18,54,18,10\n",
    "a header of numbers": "0,1,2\n0.9,0.075,0.025\n0.2,0.6,0.2\n",
    "no labels": "0.9,0.075,0.025\n0.2,0.6,0.2\n",
}


@pytest.mark.parametrize("name", [*SPELLINGS_OF_COUNTS, *SPELLINGS_OF_SHARES])
def test_every_spelling_reads_the_same(name):
    data, counted = read((SPELLINGS_OF_COUNTS | SPELLINGS_OF_SHARES)[name]), name in SPELLINGS_OF_COUNTS
    assert_allclose(data.counts, [COUNTS if counted else SHARES])
    assert data.has_sample_size == counted and data.horizons.tolist() == [1] and data.default == data.states[2]
    assert data.states in (("AA", "BBB-", "D"), (0, 1, 2))


@pytest.mark.parametrize(
    ("name", "code", "named"),
    [
        ("a Windows code page", "encoding_guessed", ["Windows-1252"]),
        ("thousands separators", "decimal_mark", ["decimal=','"]),
        ("titles, empty rows and footnotes", "rows_skipped", ["line 1", "line 8"]),
        ("rows and columns out of order", "states_sorted", ["AA, BBB-, D"]),
        ("withdrawals", "withdrawals", ["NR", "Paid off", "dropped"]),
        ("totals", "rows_skipped", ["Total"]),
        ("bare percents", "read_as_percents", ["kind='counts'"]),
        ("deviations below each row", "rows_skipped", ["line 3", "line 5"]),
    ],
)
def test_repairs_are_noted(name, code, named):
    assert noted(read((SPELLINGS_OF_COUNTS | SPELLINGS_OF_SHARES)[name]), code, *named)


@pytest.mark.parametrize(
    "frame",
    [FRAME, FRAME.reset_index(), FRAME.astype(str), FRAME.stack().rename_axis(["from", "to"]).reset_index(name="n")],
)
def test_data_frames(frame):
    assert_allclose(cf.read_transitions(frame).counts, [COUNTS])


def test_the_example_needs_no_repair():
    data = cf.read_transitions(cases.EXAMPLES / "sp-2000.csv")
    assert (data.counts[0] == cases.example_matrix("sp-2000")).all()
    assert [note.code for note in data.notes] == ["horizon_assumed", "what_was_read"]


def test_a_range_of_grades_matches_its_best():
    data = read(",B,CCC,D\nB,180,15,5\nCCC/C,10,60,30\n")
    assert data.counts[0, 1].tolist() == [10, 60, 30] and noted(data, "labels_matched", "CCC/C")


def test_whole_percents_are_scaled_to_their_counts_before_exits_go():
    data = read(
        "Rating,Number of ratings,Aaa,Aa1,Default,Paid Off,Withdrawn\nAaa,10,100%,,,,\nAa1,202,1%,80%,5%,5%,10%\n"
    )
    assert_allclose(data.counts[0, 1], [2, 160, 10])
    assert data.default == "Default"


def test_a_preamble_gives_the_horizon_and_empty_grades_stay_empty():
    text = (
        "Agency X\nPeriod= [1 Jan 2015 - 31 Dec "
        "2016]\n,AA,A,BBB,D\nAA,8,2,0,0\nA,,,,\nBBB,0,1,9,0\n\nRates\n,AA,A,BBB,D\nAA,80,20,0,0\nBBB,0,10,90,0\n"
    )
    data = read(text)
    assert data.horizons.tolist() == [2] and data.counts.sum() == 20 and not data.counts[0, 1].any()
    with warns("grades_without_data", naming="A"):
        cf.fit_em(data)


def test_d_as_a_middle_grade():
    data = read("3-year transition matrix\n,C,D,E\nC,8,2,0\nD,1,8,1\nE,0,3,7\n")
    assert data.states == ("C", "D", "E") and data.default is None and data.horizons.tolist() == [3]


def test_two_tables_on_a_sheet():
    both = workbook(data=[*CELLS, [], ["Stressed"], CELLS[0], ["AA", 1, 2, 3], ["BBB-", 4, 5, 6]])
    assert noted(read(both), "table_chosen", "table=2", "row 7") and read(both).counts.sum() == 2500
    assert read(both, table=2).counts.sum() == 21


def test_a_long_table_with_periods_and_unusual_names():
    text = "vintage,bucket,next_bucket,accounts\n" + "".join(f"{k},0,0,9\n{k},0,1,{k}\n{k},1,2,1\n" for k in (1, 2))
    data = read(text, origin="bucket", destination="next_bucket", count="accounts", period="vintage", horizon=1 / 12)
    assert data.counts[:, 0].tolist() == [[9, 1, 0], [9, 2, 0]]


def test_stacked_horizons():
    data = read("horizon,from,A,D\n1,A,90,10\n1,D,0,7\n5,A,60,30\n5,D,0,7\n")
    assert data.horizons.tolist() == [1, 5] and data.counts[:, 0, 1].tolist() == [10, 30]


def test_missing_mass_warns():
    with warns("row_sums", naming=["A", 0.9]):
        read(",A,B,D\nA,0.8,0.05,0.05\nB,0.1,0.8,0.1\n")


@pytest.mark.parametrize(
    ("text", "named"),
    [
        (b"", ["empty"]),
        (b"\x89PNG\0\0\1\2" * 9, ["binary", "encoding="]),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], ["gzip"]),
        (b"PK\x03\x04 broken", ["workbook", "zip"]),
        ("just words\nand more\n", ["matrix", "separator="]),
        (CLEAN.replace("150", "n/a"), ["line 2", "column BBB-", "'n/a'"]),
        (CLEAN.replace("150", "-150"), ["line 2", "column BBB-", "'-150'"]),
        (CLEAN.replace("150", ""), ["line 2", "blanks_are_zero="]),
        (CLEAN.replace("\nAA", "\nXY"), ["'XY'", "AA, BBB-, D"]),
        (CLEAN + "AA,1,2,3\n", ["two rows", "'AA'"]),
        (CLEAN.replace("150", "1,50"), ["line 2", "'50'", "label"]),
        (";A;D\nA;0,9;0.1\n", ["'0.1'", "'0,9'"]),
        (",A,D\nA,1.234,12\n", ["line 2", "'1.234'", "decimal="]),
        (",A,B,D\nA,0.9,0.3,0.1\nB,0.1,0.8,0.1\n", ["A", 1.3, "kind="]),
        (",A,B,D\nA,0.9,0.2,0\nB,0.05,0.6,0\nD,0.05,0.2,1\n", ["transpose=True"]),
        ("90,5,5\n10,80,10\n" * 4, ["line 1", "8 rows"]),
        ("1-year transition rates\n5-year transition rates\n" + CLEAN, [1, 5, "horizon="]),
        ("1," * 3000, [2999, 512]),
    ],
    ids=lambda value: ascii(value)[:30],
)
def test_what_cannot_be_read_names_the_file_and_the_cause(tmp_path, text, named):
    (tmp_path / "m.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    with quietly(), refuses("m.csv", *named):
        cf.read_transitions(tmp_path / "m.csv")


def test_limits_hold_after_decompression():
    with refuses("64 MiB", "decompressed"):
        read(gzip.compress(b"0," * 2**20, 1, mtime=0) * 40)


def test_a_missing_file(tmp_path):
    with refuses("nothing.csv", os.strerror(errno.ENOENT)):
        cf.read_transitions(tmp_path / "nothing.csv")
