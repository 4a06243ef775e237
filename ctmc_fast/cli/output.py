"""Send a report, its picture and its stored result where the flags say."""

import fnmatch
import io
import re
import sys
from pathlib import Path

from ..base.errors import InputError, listing
from ..base.writing import refuse_binary_name, refuse_read_only, write_atomically
from ..plot.canvas import load_matplotlib
from .commands import Command
from .flags import flags_in
from .given import Given
from .messages import in_flags
from .report import Report

_DESTINATIONS = ("output", "save", "plot")
_DATA_FORMS = ("json", "csv")
_PANEL_INCHES = (6.5, 5)
_DOTS_AN_INCH = 110
_PICTURES = (".png", ".svg", ".pdf")


def _inputs(given: Given, command: Command) -> list[str]:
    names = [file.strip("[]").lower() for file in command.files]
    names += [flag.name for section in command.sections for flag in flags_in(section) if flag.placeholder == "FILE"]
    paths = [path for name, path in given.peek(*names).items() if name not in _DESTINATIONS]
    if given.has("segment"):
        by_segment = [part.partition("=")[2] for part in given.peek("yields").get("yields", "").split(",")]
        paths += [*given.matrices.values(), *filter(None, by_segment)]
    return paths


def check_destinations(given: Given, command: Command) -> None:
    """Refuse before the work starts, so that neither the work nor an input is lost."""
    tables = command.tables.split()
    if given.has("only") and not any(fnmatch.fnmatchcase(given.only, re.sub(r"<\w+>", "*", name)) for name in tables):
        raise InputError(f"--only is {given.only!r}, but the tables are {listing(tables, 20)}.")
    if len(given.take(*_DATA_FORMS)) > 1:
        raise InputError("A report has one form, so give either --json or --csv.")
    taken = {Path(path).expanduser().resolve() for path in _inputs(given, command)}
    for flag, name in given.take(*_DESTINATIONS).items():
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


def draw(report: Report, given: Given) -> bytes | None:
    if not given.has("plot"):
        return None
    width, height = _PANEL_INCHES
    figure = load_matplotlib().figure.Figure((width * len(report.panels), height), layout="constrained")
    for panel, ax in zip(report.panels, figure.subplots(1, len(report.panels), squeeze=False)[0], strict=True):
        panel(ax=ax)
    picture = io.BytesIO()
    figure.savefig(picture, format=Path(given.plot).suffix[1:].lower(), dpi=_DOTS_AN_INCH)
    return picture.getvalue()


def _put_in_flags(report: Report, given: Given) -> None:
    """Reword the remarks for the command line, and keep each once."""
    report.warnings = list(dict.fromkeys(in_flags(text, given.parsed) for text in report.warnings))
    notes = dict.fromkeys(in_flags(note, given.parsed) for note in report.notes)
    report.notes = [note for note in notes if note not in report.warnings]
    report.findings = [in_flags(finding, given.parsed) for finding in report.findings]


def _print(text: str, *, is_data: bool) -> None:
    """Data are UTF-8 whatever the console's encoding, since a program will read them."""
    if is_data and hasattr(sys.stdout, "buffer"):
        sys.stdout.flush()
        sys.stdout.buffer.write(text.encode())
    else:
        sys.stdout.write(text)
    sys.stdout.flush()


def deliver(report: Report, picture: bytes | None, given: Given) -> None:
    flags = given.take("only", "output", "save")
    _put_in_flags(report, given)
    if "only" in flags:
        report.keep_only(flags["only"])
    if "save" in flags and report.result is not None:
        report.result.save(flags["save"])
    if picture is not None:
        write_atomically(given.plot, picture)

    form = next(iter(given.take(*_DATA_FORMS)), Path(flags.get("output", "")).suffix[1:].lower())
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
