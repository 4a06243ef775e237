"""What calamine does not report of an ods file, from its XML: which cells are errors, or formulas with no value."""

import io
import itertools
import re
import zipfile
from collections.abc import Iterator
from xml.etree import ElementTree

from ...base import labels
from . import files

_MAY_HAVE_FAULTS = rb"""formula\s*=|["']error["']"""
_VALUES = {"value", "string-value", "date-value", "time-value", "boolean-value"}


def _plain(name: str) -> str:
    return name.rpartition("}")[2]


def _attributes(element: ElementTree.Element, name: str) -> list[str]:
    """Those of this name, in any namespace."""
    return [value for key, value in element.items() if _plain(key) == name]


def _repeats(element: ElementTree.Element, what: str) -> int:
    return int(next(iter(_attributes(element, f"number-{what}-repeated")), 1))


def _fault(cell: ElementTree.Element) -> str | None:
    """Programs mark an error by its type, or only by the text that a formula shows."""
    kinds, paragraphs = _attributes(cell, "value-type"), cell.findall("{*}p")
    shown = "".join(text for paragraph in paragraphs for text in paragraph.itertext())
    is_formula = bool(_attributes(cell, "formula"))
    if "error" in kinds or (is_formula and re.match(r"#[A-Z]|Err:\d", shown) and _attributes(cell, "value") == ["0"]):
        return shown
    if not is_formula or _VALUES & set(map(_plain, cell.keys())):
        return shown if is_formula and labels.is_error(shown) else None
    is_text = bool(paragraphs) and ("string" in kinds or not shown)
    return None if is_text else labels.NO_STORED_VALUE


def _faults_in(row: ElementTree.Element) -> Iterator[tuple[range, str]]:
    column = 0
    for cell in row:
        columns = range(column, column := column + _repeats(cell, "columns"))
        if (fault := _fault(cell)) is not None:
            yield columns, fault


def errors(archive: zipfile.ZipFile, name: str) -> Iterator[tuple[int, int, str]]:
    xml = archive.read("content.xml")
    if not re.search(_MAY_HAVE_FAULTS, xml):
        return
    is_wanted, row = False, 0
    for event, element in ElementTree.iterparse(io.BytesIO(xml), events=("start", "end")):
        if (event, _plain(element.tag)) == ("start", "table"):
            is_wanted, row = _attributes(element, "name") == [name], 0
        elif (event, _plain(element.tag)) == ("end", "table-row"):
            rows = range(row, row := row + _repeats(element, "rows"))
            for columns, fault in _faults_in(element) if is_wanted else ():
                files.check_cells(rows.stop * columns.stop)
                yield from ((i, j, fault) for i, j in itertools.product(rows, columns))
            element.clear()
