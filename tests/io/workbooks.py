"""Small workbooks in each format, with cells that are errors or formulas."""

import io
import struct
import zipfile
from xml.sax.saxutils import escape

import pytest

ERROR, FORMULA = "#REF!", "=50+50"  # The formula has no stored value.
_ODS_CELLS = {
    ERROR: '<table:table-cell table:formula="of:=#REF!" office:value-type="string" office:string-value="" '
    'calcext:value-type="error"><text:p>#REF!</text:p></table:table-cell>',
    FORMULA: '<table:table-cell table:formula="of:=50+50"/>',
    None: "<table:table-cell/>",
}


def zipped(parts):
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w") as archive:
        for name, contents in parts.items():
            archive.writestr(name, contents)
    return io.BytesIO(out.getvalue())


def xlsx(rows, *changes):
    """Each change is a piece of the file's XML, and what to put in its place."""
    book = pytest.importorskip("openpyxl").Workbook()
    for row in rows:
        book.active.append(row)
    book.save(out := io.BytesIO())
    parts = {name: zipfile.ZipFile(out).read(name).decode() for name in zipfile.ZipFile(out).namelist()}
    parts = {name: xml.replace("<v></v>", "<v/>").replace("<v />", "<v/>") for name, xml in parts.items()}
    for old, new in changes:
        assert any(old in xml for xml in parts.values())
        parts = {name: xml.replace(old, new) for name, xml in parts.items()}
    return zipped(parts)


def _ods_cell(cell):
    if cell in _ODS_CELLS or str(cell).startswith("<"):
        return _ODS_CELLS.get(cell, cell)
    if isinstance(cell, str):
        return f'<table:table-cell office:value-type="string"><text:p>{escape(cell)}</text:p></table:table-cell>'
    return f'<table:table-cell office:value-type="float" office:value="{cell}"/>'


def ods(rows):
    """A row or a cell may be given as XML. The first sheet is a cover, with an error of its own."""
    lines = [
        row if isinstance(row, str) else f"<table:table-row>{''.join(map(_ods_cell, row))}</table:table-row>"
        for row in ([ERROR], *rows)
    ]
    spaces = " ".join(f'xmlns:{name}="urn:{name}"' for name in ("office", "table", "text", "calcext"))
    content = (
        f"<office:document-content {spaces}><office:body><office:spreadsheet>"
        f'<table:table table:name="cover">{lines[0]}</table:table>'
        f'<table:table table:name="Sheet">{"".join(lines[1:])}</table:table>'
        "</office:spreadsheet></office:body></office:document-content>"
    )
    kind = "application/vnd.oasis.opendocument.spreadsheet"
    return zipped({"mimetype": kind, "META-INF/manifest.xml": "<manifest/>", "content.xml": content})


def _record(kind, body=b""):
    numbers = ([number] if number < 128 else [number % 128 + 128, number // 128] for number in (kind, len(body)))
    return b"".join(map(bytes, numbers)) + body


def _wide(text):
    return struct.pack("<I", len(text)) + text.encode("utf-16-le")


def _xlsb_cell(j, cell):
    place = struct.pack("<II", j, 0)
    if cell is None:
        return b""
    if cell == ERROR:
        return _record(3, place + b"\x17")
    return _record(6, place + _wide(cell)) if isinstance(cell, str) else _record(5, place + struct.pack("<d", cell))


def xlsb(rows):
    sheet = _record(129) + _record(148, struct.pack("<4I", 0, len(rows) - 1, 0, len(rows[0]) - 1)) + _record(145)
    for i, row in enumerate(rows):
        sheet += _record(0, struct.pack("<I13x", i)) + b"".join(_xlsb_cell(j, cell) for j, cell in enumerate(row))
    listed = _record(156, struct.pack("<II", 0, 1) + _wide("rId1") + _wide("Sheet"))
    link = '<Relationships><Relationship Id="{}" Type="{}" Target="{}"/></Relationships>'
    kinds = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    return zipped(
        {
            "_rels/.rels": link.format("rId1", f"{kinds}/officeDocument", "xl/workbook.bin"),
            "xl/workbook.bin": _record(131) + _record(143) + listed + _record(144) + _record(132),
            "xl/_rels/workbook.bin.rels": link.format("rId1", f"{kinds}/worksheet", "worksheets/sheet1.bin"),
            "xl/worksheets/sheet1.bin": sheet + _record(146) + _record(130),
        }
    )
