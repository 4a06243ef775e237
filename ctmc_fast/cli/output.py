"""Send a report, its picture and its stored result where the flags say."""

import argparse
import fnmatch
import io
import re
import sys
from pathlib import Path
from typing import Any

from ..base.errors import InputError, listing
from ..base.writing import refuse_binary_name, refuse_read_only, write_atomically
from ..plot.canvas import load_matplotlib
from .messages import in_flags
from .options import given
from .report import Report

_INPUTS: tuple[str, ...] = ("matrix", "histories", "portfolio", "yields", "loadings", "factor_correlation", "allowed")
_INPUTS += ("incremental", "forecasts", "calibrate", "opening", "model", "drivers")
_DATA_FORMS = ("json", "csv")
_PANEL_INCHES = (6.5, 5)
_DOTS_AN_INCH = 110
_PICTURES = (".png", ".svg", ".pdf")


def _inputs(arguments: argparse.Namespace) -> list[str]:
    paths = list(given(arguments, *_INPUTS).values())
    if getattr(arguments, "segment", None) is not None:
        paths += (arguments.matrices or {}).values()
        paths += [
            part.partition("=")[2] for part in (getattr(arguments, "yields", None) or "").split(",") if "=" in part
        ]
    return paths


def check_destinations(arguments: argparse.Namespace) -> None:
    """Refuse before the work starts, so that neither the work nor an input is lost."""
    only = getattr(arguments, "only", None)
    patterns = [re.sub(r"<\w+>", "*", name) for name in arguments.tables]
    if only is not None and not any(fnmatch.fnmatchcase(only, pattern) for pattern in patterns):
        raise InputError(f"--only is {only!r}, but the tables are {listing(arguments.tables, 20)}.")
    taken = {Path(path).expanduser().resolve() for path in _inputs(arguments)}
    for flag, name in given(arguments, "output", "save", "plot").items():
        path = Path(name).expanduser().resolve()
        if path in taken:
            raise InputError(f"--{flag} is {name}, which this command also reads or writes. Choose another name.")
        if path.is_dir() or not path.parent.is_dir():
            raise InputError(f"--{flag} is {name}, which is not a file in a folder that exists.")
        refuse_binary_name(name)
        refuse_read_only(name)
        taken.add(path)
        if flag == "plot":
            if path.suffix.lower() not in _PICTURES:
                raise InputError(f"--plot is {name}; it must end in one of {listing(_PICTURES)}.")
            load_matplotlib()


def draw(report: Report, arguments: argparse.Namespace) -> bytes | None:
    if getattr(arguments, "plot", None) is None:
        return None
    width, height = _PANEL_INCHES
    figure = load_matplotlib().figure.Figure((width * len(report.panels), height), layout="constrained")
    for panel, ax in zip(report.panels, figure.subplots(1, len(report.panels), squeeze=False)[0], strict=True):
        panel(ax=ax)
    picture = io.BytesIO()
    figure.savefig(picture, format=Path(arguments.plot).suffix[1:].lower(), dpi=_DOTS_AN_INCH)
    return picture.getvalue()


def _put_in_flags(report: Report, arguments: argparse.Namespace) -> None:
    """Reword the remarks for the command line, and keep each once."""
    report.warnings = list(dict.fromkeys(in_flags(text, vars(arguments)) for text in report.warnings))
    notes = dict.fromkeys(in_flags(note, vars(arguments)) for note in report.notes)
    report.notes = [note for note in notes if note not in report.warnings]
    report.findings = [in_flags(finding, vars(arguments)) for finding in report.findings]


def _form(flags: dict[str, Any]) -> str:
    for form in _DATA_FORMS:
        if flags.get(form):
            return form
    return Path(flags.get("output", "")).suffix[1:].lower()


def _print(text: str, *, is_data: bool) -> None:
    """Data are UTF-8 whatever the console's encoding, since a program will read them."""
    if is_data and hasattr(sys.stdout, "buffer"):
        sys.stdout.flush()
        sys.stdout.buffer.write(text.encode())
    else:
        sys.stdout.write(text)
    sys.stdout.flush()


def deliver(report: Report, picture: bytes | None, arguments: argparse.Namespace) -> None:
    flags = given(arguments, "json", "csv", "only", "output", "save")
    _put_in_flags(report, arguments)
    if "only" in flags:
        report.keep_only(flags["only"])
    if "save" in flags and report.result is not None:
        report.result.save(flags["save"])
    if picture is not None:
        write_atomically(arguments.plot, picture)

    form = _form(flags)
    if form == "json":
        text = report.as_json()
    elif form == "csv":
        text = report.as_csv("only" in flags)
    else:
        text = report.as_text()
    if "output" in flags:
        write_atomically(flags["output"], text.encode())
    else:
        _print(text, is_data=form in _DATA_FORMS)

    if form == "csv":  # A CSV file has no place for remarks.
        for remark in (*report.findings, *report.notes):
            print("ctmc-fast: note:", remark, file=sys.stderr)
    if form in _DATA_FORMS or "output" in flags or not sys.stdout.isatty():
        for warning in report.warnings:
            print("ctmc-fast: warning:", warning, file=sys.stderr)
