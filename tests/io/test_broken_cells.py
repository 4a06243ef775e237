"""A cell that is an error, or a formula with no stored value, is never read as a blank."""

import io
import itertools
import json
import struct

import pytest

import ctmc_fast as cf
from ctmc_fast.cli import main
from ctmc_fast.io.readers.labelled import read_labelled
from tests.io.workbooks import ERROR, FORMULA, ods, xlsb, xlsx
from tests.support import DATA, quietly, refuses

LOANS = [["exposure", "pd", "maturity", "dpd"], [100, 0.1, 2, 0], [200, 0.1, 2]]
MATRIX = [["from", "A", "B", "D"], ["A", 90, 9, 1], ["B", 5, 40, 5]]
TABLES = {
    "book": (
        lambda source: cf.expected_credit_loss(cf.read_portfolio(source, as_of="2025-12-31"), staging=cf.Staging()),
        "obligor exposure pd lgd lgd_std maturity rate stage undrawn ccf dpd original_pd reporting_date".split(),
        ["x", 100, 0.1, 0.5, 0.1, 2, 0.05, 1, 50, 0.5, 0, 0.1, "2025-12-31"],
        ["y", 200, 0.1, 0.5, 0.1, 3, 0.05, 1, 50, 0.5, 95, 0.1, "2025-12-31"],
    ),
    "histories": (
        cf.read_histories,
        ["id", "date", "rating", "end date", "agency"],
        ["x", "2020-01-01", "A", "2021-01-01", "Fitch"],
        ["x", "2021-01-01", "D", "2022-01-01", "Fitch"],
        ["x", "2020-01-01", "A", "2022-01-01", "DBRS"],
    ),
    "matrix": (cf.read_transitions, *MATRIX),
    "moves": (cf.read_transitions, ["year", "from", "to", "count"], [2020, "A", "A", 90], [2020, "A", "D", 7]),
    "counts and shares": (
        cf.read_transitions,
        ["from", "to", "sample_count", "share"],
        ["A", "A", 90, 0.9],
        ["A", "D", 10, 0.1],
    ),
    "defaults": (cf.read_transitions, ["grade", "obligors", "defaults"], ["A", 90, 1], ["B", 50, 4]),
    "forecasts": (
        cf.read_forecasts,
        ["scenario", "year", "weight", "gdp", "prices"],
        ["base", 2026, 0.5, 1.5, 2.5],
        ["slump", 2026, 0.5, -1.5, 0.5],
    ),
    "rates": (cf.read_default_rates, ["rating", "1y", "2y"], ["A", 0.01, 0.02], ["B", 0.03, 0.07]),
    "rates down": (cf.read_default_rates, ["horizon", "A", "B"], [1, 0.01, 0.02], [2, 0.03, 0.07]),
    "loadings": (lambda source: read_labelled(source, []), ["sector", "f", "g"], ["oil", 0.1, 0.2], ["gas", 0.3, 0.1]),
}


def with_days(cell):
    return [*LOANS[:2], [*LOANS[2], cell]]


@pytest.mark.parametrize("table", TABLES)
@pytest.mark.parametrize("fault", [ERROR, FORMULA])
def test_every_cell_and_column_that_is_used_is_refused_by_its_place(table, fault):
    read, header, *rows = TABLES[table]
    everywhere = range(len(rows))
    with quietly():
        read(ods([header, *rows]))
        for places, j in itertools.product([*([i] for i in everywhere), everywhere], range(len(header))):
            if (header[j], places) == ("agency", everywhere):
                continue  # Then it keeps no ratings apart.
            broken = [[*row[:j], fault, *row[j + 1 :]] if i in places else row for i, row in enumerate(rows)]
            column = header[j] if table == "matrix" else repr(header[j])
            with refuses(f"row {places[0] + 2}", "'Sheet'", f"column {column}"):
                read(ods([header, *broken]))


@pytest.mark.parametrize(
    "make",
    [
        lambda: xlsx(with_days(ERROR)),
        lambda: xlsx(with_days(ERROR), (ERROR, "#CALC!")),
        lambda: xlsx(with_days(FORMULA)),
        lambda: xlsx(with_days(FORMULA), ("<v/>", "")),
        lambda: xlsx(with_days(FORMULA), ("<v/>", "<v>0</v>")),  # As XlsxWriter leaves it.
        lambda: xlsb(with_days(ERROR)),
        lambda: ods(
            with_days(
                '<table:table-cell table:formula="of:=1/0" office:value-type="float" office:value="0">'
                "<text:p>Err:532</text:p></table:table-cell>"
            )
        ),
        lambda: DATA / "faults" / "error_cell.xls",
    ],
)
def test_each_format_names_the_cell(make):
    with refuses("D3", "'dpd'", "days_past_due=False"):
        cf.read_portfolio(make())
    assert cf.read_portfolio(make(), days_past_due=False).exposure.tolist() == [100, 200]


@pytest.mark.parametrize("table", ["matrix", "rates"])
def test_a_name_with_no_stored_value_is_refused(table):
    read, header, *rows = TABLES[table]
    with refuses("row 1", "'Sheet'", f"column {len(header)}"):
        read(ods([[*header[:-1], FORMULA], *rows]))


def test_a_formula_of_xls_may_be_an_error():
    file = (DATA / "faults" / "error_cell.xls").read_bytes()
    plain = struct.pack("<4H", 0x0205, 8, 2, 3)
    start = file.rindex(struct.pack("<2H", 0x0208, 16), 0, file.index(plain))  # The row's record makes room.
    end = file.index(plain) + 12
    formula = struct.pack("<5HBxB3xH8x", 0x0006, end - start - 4, 2, 3, 0, 2, 7, 0xFFFF).ljust(end - start, b"\0")
    with refuses("D3", "#DIV/0!"):
        cf.read_portfolio(io.BytesIO(file[:start] + formula + file[end:]), exposure="dpd", pd=False, rating="secured")


def test_repeated_rows_and_columns_of_ods_are_counted():
    gap = '<table:table-row table:number-rows-repeated="3"><table:table-cell/></table:table-row>'
    blanks = '<table:table-cell table:number-columns-repeated="26"/>'
    with refuses("AD5", ERROR):
        cf.read_portfolio(ods([gap, [blanks, *LOANS[0]], [blanks, *LOANS[2], ERROR]]))


@pytest.mark.parametrize(
    ("make", "days"),
    [
        (lambda: xlsx(with_days(FORMULA), ("<v/>", "<v>100</v>")), 100),
        (lambda: xlsx(with_days(FORMULA), ("<v/>", "<v>0</v>"), (' fullCalcOnLoad="1"', "")), 0),
        (lambda: xlsx(with_days(FORMULA), ('r="D3"', 'r="D3" t="str"')), 0),
        (lambda: ods(with_days('<table:table-cell table:formula="of:=T(1)"><text:p/></table:table-cell>')), 0),
        (lambda: ods(with_days('<table:table-cell table:formula="of:=9" office:value="9"/>')), 9),
        (lambda: xlsb(with_days(None)), 0),
    ],
)
def test_stored_results_and_blanks_are_read(make, days):
    assert cf.read_portfolio(make()).days_past_due.tolist() == [0, days]


def test_each_sheet_of_xls_has_its_own_errors():
    assert cf.read_portfolio(DATA / "faults" / "error_cell.xls", sheet="blank").days_past_due.tolist() == [0, 0]


def test_totals_and_columns_that_are_not_used_stop_nothing():
    rows = [["name", "exposure", "pd", "remark"], ["x", 100, 0.1, FORMULA], ["y", 50, 0.1, ERROR], ["Total", FORMULA]]
    assert cf.read_portfolio(xlsx(rows)).exposure.tolist() == [100, 50]
    rows = [[*MATRIX[0], "Total"], *([*row, FORMULA] for row in MATRIX[1:]), ["Total", *[FORMULA] * 4]]
    assert cf.read_transitions(xlsx(rows)).counts[0, :2].tolist() == [[90, 9, 1], [5, 40, 5]]


def test_days_past_due_stop_a_provision_but_no_simulation(tmp_path, capsys):
    (path := tmp_path / "book.ods").write_bytes(ods(with_days(ERROR)).getvalue())
    assert main(["ecl", str(path), "--staging"]) == 2
    assert "--days-past-due none" in capsys.readouterr().err
    assert main(["losses", str(path), "--json", "--seed", "1", "--scenarios", "1e4"]) == 0
    assert not any("dpd" in warning for warning in json.loads(capsys.readouterr().out)["warnings"])


@pytest.mark.parametrize("values", [(1.5, 2.5), ("north", "south")])
def test_a_covariate_with_an_error_stops_only_the_fit_that_uses_it(values):
    rows = [[k // 2, k % 2, "AAAD"[k % 4], ERROR if k == 2 else values[k // 2 % 2]] for k in range(12)]
    histories = cf.read_histories(xlsx([["id", "year", "rating", "x"], *rows]))
    with refuses("'x'", 1, 0):
        cf.fit_regression(histories, "x")
