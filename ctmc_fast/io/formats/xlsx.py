"""What calamine does not report of an xlsx file, from its XML: which cells have no value, and which are percents."""

import io
import re
import zipfile
from collections.abc import Iterator
from xml.etree import ElementTree

from ...base import labels

_PERCENT_FORMATS = {"9": "%", "10": "%"}  # Those built into Excel, by number.
_NO_SIGN = r'".*?"|[\\_*].|\[.*?\]'  # Parts of a format in which % is only text or padding.
_ALPHABET = 26
_MAY_HAVE_FAULTS = (rb"""t=["']e["']""", rb"<f[\s>/]", rb":f[\s>/]")  # Apart, each is searched for quickly.


def column_number(letters: str) -> int:
    """Counted from 1."""
    return sum((ord(letter) - ord("A") + 1) * _ALPHABET**k for k, letter in enumerate(letters[::-1]))


def column_letters(number: int) -> str:
    """Counted from 1."""
    before, last = divmod(number - 1, _ALPHABET)
    return (column_letters(before) if before else "") + chr(ord("A") + last)


def _elements(archive: zipfile.ZipFile, part: str, path: str) -> list[dict[str, str]]:
    found = ElementTree.fromstring(archive.read(f"xl/{part}")).iterfind(path)
    return [{key.rpartition("}")[2]: value for key, value in element.items()} for element in found]


def linked_part(archive: zipfile.ZipFile, source: str, link: str) -> bytes:
    target = {each["Id"]: each["Target"] for each in _elements(archive, f"_rels/{source}.rels", "*")}[link]
    return archive.read("xl/" + target.removeprefix("/xl/"))


def _sheet_xml(archive: zipfile.ZipFile, name: str) -> bytes:
    link = {sheet["name"]: sheet["id"] for sheet in _elements(archive, "workbook.xml", "{*}sheets/*")}[name]
    return linked_part(archive, "workbook.xml", link)


def _cells(xml: bytes) -> Iterator[tuple[int, int, ElementTree.Element]]:
    """Each with its row and column, from 0. One that does not state its place follows the last."""
    row = 0
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        if element.tag.rpartition("}")[2] != "row":
            continue
        row = int(element.get("r", row + 1))
        column = 0
        for cell in element:
            place = re.fullmatch(r"([A-Z]+)(\d+)", cell.get("r", ""))
            column = column_number(place[1]) if place else column + 1
            yield (int(place[2]) if place else row) - 1, column - 1, cell
        element.clear()


def _awaits_calculation(archive: zipfile.ZipFile) -> bool:
    return any(each.get("fullCalcOnLoad") in ("1", "true") for each in _elements(archive, "workbook.xml", "{*}calcPr"))


def errors(archive: zipfile.ZipFile, name: str) -> Iterator[tuple[int, int, str]]:
    """A program that writes formulas but cannot work them out stores no result, or else 0 for every one."""
    xml = _sheet_xml(archive, name)
    if not any(re.search(pattern, xml) for pattern in _MAY_HAVE_FAULTS):
        return
    zeros, is_calculated = [], not _awaits_calculation(archive)
    for i, j, cell in _cells(xml):
        kind, value = cell.get("t"), cell.findtext("{*}v")
        if kind == "e":
            yield i, j, value or "#N/A"
        elif cell.find("{*}f") is None or cell.find("{*}is") is not None:
            continue
        elif value is None or (value == "" and kind != "str"):
            yield i, j, labels.NO_STORED_VALUE
        elif value == "0":
            zeros.append((i, j, labels.NO_STORED_VALUE))
        else:
            is_calculated = True
    if not is_calculated:
        yield from zeros


def percent_rows(archive: zipfile.ZipFile, name: str, column: int) -> list[int]:
    custom = {each["numFmtId"]: each["formatCode"] for each in _elements(archive, "styles.xml", "*/{*}numFmt")}
    codes = _PERCENT_FORMATS | custom
    styles = [codes.get(style.get("numFmtId", ""), "") for style in _elements(archive, "styles.xml", "{*}cellXfs/*")]
    percents = {str(k) for k, code in enumerate(styles) if "%" in re.sub(_NO_SIGN, "", code)}
    if not percents:
        return []
    return [i for i, j, cell in _cells(_sheet_xml(archive, name)) if j == column and cell.get("s", "0") in percents]
