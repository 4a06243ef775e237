"""From the files and flags of a command to data and fits."""

from __future__ import annotations

import argparse
import contextlib
import inspect
import io
import os
import sys
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any, BinaryIO, TypeVar, get_args

from ..base.errors import InputError, listing, message_of
from ..base.notes import WHAT_WAS_READ, Note, introduced
from ..base.text import headline
from ..data.histories import Histories
from ..data.transitions import Transitions
from ..estimators import by_name
from ..estimators.base.fit import Fit
from ..estimators.by_name import METHODS, estimate, method_name
from ..estimators.calibration import calibrate
from ..estimators.momentum.result import MomentumFit
from ..io.formats import files
from ..models.chain import MarkovChain
from ..models.momentum import MomentumChain
from ..models.piecewise import OwnChain, PiecewiseChain
from . import options
from .messages import in_flags
from .options import given
from .report import Report

if TYPE_CHECKING:
    import pandas as pd

Model = Fit | OwnChain | MomentumFit | MomentumChain
_Model = TypeVar("_Model", bound=Model)
_HEAD_BYTES = 200  # Enough to tell a saved file from a table.
_IN_WORDS = {
    "Backtest": "backtest",
    "CreditCycle": "credit cycle",
    "CreditLoss": "result of ecl",
    "CycleFit": "credit cycle",
    "Fit": "fit",
    "Forecasts": "set of forecasts",
    "Histories": "set of rating records",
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


def open_saved(source: str | BinaryIO, kinds: tuple[type, ...], unused: dict[str, Any]) -> Any:
    """What ``--save`` stored there, or None if the file is a table. The flags for reading a table must be `unused`."""
    from ..io.saved.loading import is_saved, load

    if not is_saved(_head(source)):
        return None
    path = files.name_of(source)
    saved = load(source)
    found = _in_words(type(saved))
    if not isinstance(saved, kinds):
        *others, last = dict.fromkeys(f"a {_in_words(kind)}" for kind in kinds)
        wanted = f"{', '.join(others)} or {last}" if others else last
        raise InputError(f"{path} holds a saved {found}, but this command needs {wanted}.")
    refuse(unused, f"{path} is a saved {found}")
    return saved


def refuse(flags: dict[str, Any], reason: str) -> None:
    """A flag that would do nothing is an error, since the user believes that it does something."""
    if flags:
        names = listing(f"`{name}=`" for name in flags)
        raise InputError(f"{reason}, so {names} would have no effect.")


def matrix_flags(arguments: argparse.Namespace) -> dict[str, Any]:
    flags = given(arguments, *options.MATRIX, *options.LONG_TABLE, *options.SPELLING)
    return flags | given(arguments, "horizon", prefix="matrix_")


def read_matrix(arguments: argparse.Namespace, kinds: tuple[type, ...] = (*get_args(Model), Transitions)) -> Any:
    from ..io.readers.labelled import read_labelled
    from ..io.readers.transitions.read import read_transitions
    from ..io.readers.transitions.wide import IsGenerator

    flags = matrix_flags(arguments)
    source = source_of(arguments.matrix)
    try:
        if (saved := open_saved(source, kinds, flags)) is not None:
            return saved
        data = read_transitions(source, **flags)
        data.notes = about_file(files.name_of(source), data.notes, arguments)
        return data
    except IsGenerator:
        if MarkovChain not in kinds:
            raise
    if not isinstance(source, str):
        source.seek(0)
    labelling = {name: flags.pop(name) for name in ("states", "default") if name in flags}
    refuse(flags, f"{arguments.matrix} holds a generator")
    rates = read_labelled(source, notes=[])
    with files.naming(source):
        return MarkovChain(rates, **labelling)


def read_records(path: str, arguments: argparse.Namespace) -> Histories:
    from ..io.readers.histories.read import read_histories

    flags = given(arguments, *options.RECORDS, "states", "default", "withdrawn", *options.SPELLING)
    source = source_of(path)
    if (saved := open_saved(source, (Histories,), flags)) is not None:
        return saved
    records = read_histories(source, **flags)
    records.notes = about_file(files.name_of(source), records.notes, arguments)
    return records


def read_records_for_matrix(arguments: argparse.Namespace) -> Histories:
    """For a command whose file may hold either."""
    shared = ("states", "default", "withdrawn", *options.SPELLING)
    refuse(
        {name: value for name, value in matrix_flags(arguments).items() if name not in shared},
        "The file holds rating records",
    )
    return read_records(arguments.matrix, arguments)


def read_table(path: str, report: Report, *, of_yields: bool = False) -> pd.DataFrame | pd.Series:
    """Yields, loadings, correlations or allowed moves."""
    from ..io.readers.labelled import read_labelled, read_yields

    notes: list[Note] = []
    table = (read_yields if of_yields else read_labelled)(path, notes)
    report.notes += [introduced(f"{files.name_of(path)}: ", note) for note in notes]
    return table


def estimator_flags(arguments: argparse.Namespace) -> dict[str, Any]:
    return given(arguments, "allowed", *options.EM, *options.SMOOTH, *options.MCMC)


def takes(method: str) -> set[str]:
    function = METHODS[method_name(method)].function
    return set(inspect.signature(function).parameters)


def fit_by(method: str, data: Any, arguments: argparse.Namespace, report: Report, **more: object) -> Fit:
    """Fit with those of the flags that the method takes."""
    flags = estimator_flags(arguments) | given(arguments, "workers") | {"rng": arguments.seed} | more
    taken = takes(method)
    flags = {name: value for name, value in flags.items() if name in taken}
    if arguments.allowed is not None and "allowed" in flags:
        flags["allowed"] = read_table(arguments.allowed, report)
    return estimate(data, method, **flags)


def refuse_other_flags(methods: list[str], arguments: argparse.Namespace) -> None:
    taken = set().union(*map(takes, methods))
    unused = {name: value for name, value in estimator_flags(arguments).items() if name not in taken}
    reason = f"The estimator is {' or '.join(methods)}" if methods else "Nothing is estimated"
    refuse(unused, reason)


def is_powers(arguments: argparse.Namespace) -> bool:
    return by_name.is_powers(arguments.method)


def take_powers(data: Transitions, arguments: argparse.Namespace) -> PiecewiseChain:
    refuse(estimator_flags(arguments) | given(arguments, "calibrate"), "--method powers estimates no generator")
    return estimate(data, "powers")


@contextlib.contextmanager
def with_flags(arguments: argparse.Namespace, prefix: str) -> Iterator[None]:
    """An error about a file names the flags that start with that file's `prefix`."""
    try:
        yield
    except InputError as error:
        raise InputError(in_flags(message_of(error), vars(arguments), prefix)) from None


def about_file(path: str, notes: Iterable[Note], arguments: argparse.Namespace, prefix: str = "") -> tuple[Note, ...]:
    """A reader's notes, in the flags of its file. Its warnings, which say the same, are reworded with them."""
    found = []
    for note in notes:
        spelt = in_flags(note, vars(arguments), prefix) if prefix else note
        found.append(introduced(f"{files.name_of(path)}: ", spelt) if note.code == WHAT_WAS_READ else spelt)
        arguments.respelt[note] = found[-1]
    return tuple(found)


def calibrated(model: _Model, arguments: argparse.Namespace, report: Report) -> _Model | PiecewiseChain:
    from ..io.readers.default_rates import read_default_rates

    flags = given(arguments, *options.CALIBRATION, prefix="calibrate_")
    if arguments.calibrate is None:
        refuse({f"calibrate_{name}": value for name, value in flags.items()}, "There is no --calibrate")
        return model
    with with_flags(arguments, "calibrate_"):
        rates = read_default_rates(arguments.calibrate, **flags)
    rates.attrs["notes"] = about_file(arguments.calibrate, rates.attrs["notes"], arguments, "calibrate_")
    with files.naming(arguments.calibrate):
        chain = calibrate(model, rates)  # type: ignore[arg-type]
    report.notes += chain.notes
    return chain


def fit_matrix(arguments: argparse.Namespace, report: Report) -> Model:
    """The saved fit or chain, or a fit of the matrix."""
    found = read_matrix(arguments)
    if not isinstance(found, Transitions):
        refuse(given(arguments, "method"), f"{arguments.matrix} holds a model that is already estimated")
        refuse_other_flags([], arguments)
    elif is_powers(arguments):
        report.headline.append(headline(found))
        found = take_powers(found, arguments)
    else:
        method = arguments.method or "em"
        refuse_other_flags([method], arguments)
        report.headline.append(headline(found))
        found = fit_by(method, found, arguments, report)
    report.notes += getattr(found, "notes", ())
    return calibrated(found, arguments, report)


def read_model(arguments: argparse.Namespace, report: Report) -> Model | None:
    """For a command whose MATRIX may be left out."""
    if arguments.matrix is None:
        unused = matrix_flags(arguments) | estimator_flags(arguments)
        refuse(unused | given(arguments, "method", "calibrate", "yields"), "There is no MATRIX")
        return None
    model = fit_matrix(arguments, report)
    if not isinstance(model, MarkovChain):
        report.headline.append(headline(model))
    return model
