"""What calamine does not report of an xlsx file, from its XML: which cells are errors, and which show as percents."""

import io
import re
import zipfile
from collections.abc import Iterator
from xml.etree import ElementTree

_PERCENT_FORMATS = {"9": "%", "10": "%"}  # Those built into Excel, by number.
_NO_SIGN = r'".*?"|[\\_*].|\[.*?\]'  # Parts of a format in which % is only text or padding.
_ALPHABET = 26


def column_number(letters: str) -> int:
    """Counted from 1."""
    return sum((ord(letter) - ord("A") + 1) * _ALPHABET**k for k, letter in enumerate(letters[::-1]))


def _elements(archive: zipfile.ZipFile, part: str, path: str) -> list[dict[str, str]]:
    found = ElementTree.fromstring(archive.read(f"xl/{part}")).iterfind(path)
    return [{key.rpartition("}")[2]: value for key, value in element.items()} for element in found]


def _sheet_xml(archive: zipfile.ZipFile, name: str) -> bytes:
    link = {sheet["name"]: sheet["id"] for sheet in _elements(archive, "workbook.xml", "{*}sheets/*")}[name]
    target = {each["Id"]: each["Target"] for each in _elements(archive, "_rels/workbook.xml.rels", "*")}[link]
    return archive.read("xl/" + target.removeprefix("/xl/"))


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


def errors(archive: zipfile.ZipFile, name: str) -> list[tuple[int, int, str]]:
    xml = _sheet_xml(archive, name)
    if not re.search(rb"""\bt=["']e["']""", xml):
        return []
    return [(i, j, cell.findtext("{*}v") or "#N/A") for i, j, cell in _cells(xml) if cell.get("t") == "e"]


def percent_rows(archive: zipfile.ZipFile, name: str, column: int) -> list[int]:
    custom = {each["numFmtId"]: each["formatCode"] for each in _elements(archive, "styles.xml", "*/{*}numFmt")}
    codes = _PERCENT_FORMATS | custom
    styles = [codes.get(style.get("numFmtId", ""), "") for style in _elements(archive, "styles.xml", "{*}cellXfs/*")]
    percents = {str(k) for k, code in enumerate(styles) if "%" in re.sub(_NO_SIGN, "", code)}
    if not percents:
        return []
    return [i for i, j, cell in _cells(_sheet_xml(archive, name)) if j == column and cell.get("s", "0") in percents]
