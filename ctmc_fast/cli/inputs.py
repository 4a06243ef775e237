"""From the files and flags of a command to data."""

from __future__ import annotations

import contextlib
import io
import os
import sys
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any, BinaryIO

from ..base.errors import InputError, message_of
from ..base.notes import WHAT_WAS_READ, Note, introduced
from ..data.histories import Histories
from ..io.formats import files
from ..io.layouts import loading
from ..models.chain import MarkovChain
from .flags import MATRIX, RATINGS_FILE, RECORDS, STATES
from .given import Given
from .messages import in_flags
from .report import Report

if TYPE_CHECKING:
    import pandas as pd

_HEAD_BYTES = 200  # Enough to tell a saved file from a table.
_IN_WORDS = {
    "Backtest": "backtest",
    "CreditCycle": "credit cycle",
    "CreditLoss": "result of ecl",
    "CycleFit": "credit cycle",
    "DefaultCurves": "set of loans' curves",
    "Fit": "fit",
    "Forecasts": "set of forecasts",
    "Histories": "set of rating records",
    "LoanChains": "set of loans' curves",
    "Losses": "result of losses",
    "MarkovChain": "chain",
    "MomentumChain": "momentum model",
    "MomentumFit": "momentum model",
    "PiecewiseChain": "chain",
    "Portfolio": "portfolio",
    "RegressionFit": "regression",
    "RiskCharges": "result of risk",
    "Transitions": "transition matrix",
}


def source_of(path: str) -> str | BinaryIO:
    """Standard input is held, so that it can be looked at more than once."""
    if path != "-":
        return path
    with files.naming(sys.stdin.buffer):
        held = io.BytesIO(files.read_bytes(sys.stdin.buffer, files.MAX_BYTES))
    held.name = files.name_of(sys.stdin.buffer)
    return held


def _head(source: str | BinaryIO) -> bytes:
    if isinstance(source, io.BytesIO):
        return source.getvalue()[:_HEAD_BYTES]
    if not (isinstance(source, str) and os.path.isfile(source) and os.access(source, os.R_OK)):
        return b""
    with open(source, "rb") as stream:
        return stream.read(_HEAD_BYTES)


def _in_words(kind: type) -> str:
    """What a message calls a saved object of this class."""
    return next((_IN_WORDS[one.__name__] for one in kind.__mro__ if one.__name__ in _IN_WORDS), kind.__name__)


def open_saved(source: str | BinaryIO, *kinds: type) -> Any:
    """What ``--save`` stored there, or None if the file is a table."""
    from ..io.saved.loading import is_saved, load

    if not is_saved(_head(source)):
        return None
    saved = load(source)
    if not isinstance(saved, kinds):
        *others, last = dict.fromkeys(f"a {_in_words(kind)}" for kind in kinds)
        wanted = f"{', '.join(others)} or {last}" if others else last
        found = _in_words(type(saved))
        raise InputError(f"{files.name_of(source)} holds a saved {found}, but this command needs {wanted}.")
    return saved


def layout_for(kind: str, given: Given) -> Any:
    """The table of --layout for this kind of file, if it has one. That puts the flag to use."""
    if not given.has("layout"):
        return None
    path = given.peek("layout")["layout"]
    document = loading.document_of(path)
    with files.naming(path):
        if not loading.has_tables(document):
            raise InputError(f"It must have a table for each kind of input, such as [{kind}], with the keys below it.")
        table = loading.table_of(document, kind)
    if table is not None:
        given.take("layout")
    return table


def read_matrix(path: str, given: Given, *kinds: type) -> Any:
    """A table of moves or a generator, or anything saved that is of these kinds."""
    from ..io.readers.labelled import read_labelled
    from ..io.readers.transitions.read import read_transitions
    from ..io.readers.transitions.wide import IsGenerator

    source = source_of(path)
    if (saved := open_saved(source, *kinds)) is not None:
        return saved
    try:
        data = read_transitions(
            source,
            layout=layout_for("transitions", given),
            **given.peek(MATRIX, RATINGS_FILE, STATES, prefix="matrix_"),
        )
    except IsGenerator:
        if MarkovChain not in kinds:
            raise
        if not isinstance(source, str):
            source.seek(0)
        rates = read_labelled(source, notes=[])
        with files.naming(source):
            return MarkovChain(rates, **given.take(STATES))
    given.take(MATRIX, RATINGS_FILE, STATES)
    data.notes = about_file(source, data.notes, given)
    return data


def read_records(path: str, given: Given) -> Histories:
    from ..io.readers.histories.read import read_histories

    source = source_of(path)
    if (saved := open_saved(source, Histories)) is not None:
        return saved
    records = read_histories(source, layout=layout_for("histories", given), **given.take(RECORDS, RATINGS_FILE, STATES))
    records.notes = about_file(source, records.notes, given)
    return records


def read_table(path: str, report: Report, *, of_yields: bool = False) -> pd.DataFrame | pd.Series:
    """Yields, loadings, correlations or allowed moves."""
    from ..io.readers.labelled import read_labelled, read_yields

    notes: list[Note] = []
    table = (read_yields if of_yields else read_labelled)(path, notes)
    report.notes += [introduced(f"{files.name_of(path)}: ", note) for note in notes]
    return table


@contextlib.contextmanager
def with_flags(given: Given, prefix: str) -> Iterator[None]:
    """An error about a file names the flags that start with that file's `prefix`."""
    try:
        yield
    except InputError as error:
        raise InputError(in_flags(message_of(error), given.parsed, prefix)) from None


def about_file(
    source: str | BinaryIO | None, notes: Iterable[Note], given: Given, prefix: str = ""
) -> tuple[Note, ...]:
    """A reader's notes, in the flags of its file. Its warnings, which say the same, are reworded with them."""
    found = []
    for note in notes:
        spelt = in_flags(note, given.parsed, prefix) if prefix else note
        needs_name = note.code == WHAT_WAS_READ and source is not None  # Those of several files have their names.
        found.append(introduced(f"{files.name_of(source)}: ", spelt) if needs_name else spelt)
        given.respelt[note] = found[-1]
    return tuple(found)
