"""What the library raises and warns."""

import contextvars
import dataclasses
import sys
import warnings
from collections.abc import Callable, Iterable
from typing import SupportsIndex

from .codes import WARNING_OF
from .notes import Note, introduced


class InputError(ValueError):
    """Raised for bad input. The message says where the fault is, what the value was and how to put it right.

    It is a subclass of `ValueError`.
    """

    _note: Note

    def __init__(self, *args: object) -> None:
        self._note = Note(args[0] if len(args) == 1 and isinstance(args[0], str) else "")
        super().__init__(*([str(self._note)] if self._note else args))


def message_of(error: InputError) -> Note:
    """Its message, with the references to options that the command line turns into flags."""
    return error._note or Note(str(error))


def in_context(opening: str, error: InputError) -> InputError:
    """The same error after an opening, such as the name of the file that it is about."""
    return type(error)(introduced(opening, message_of(error)))


class ResultWarning(UserWarning):
    """Warns that a result was produced, but that part of it should not be taken at face value.

    It is the base class of `ConvergenceWarning`, `DataWarning`, `FitWarning` and `PrecisionWarning`. So
    `warnings.simplefilter("error", ctmc_fast.ResultWarning)` turns all of them into errors.
    """


class ConvergenceWarning(ResultWarning):
    """Warns that a search for a maximum, or a Markov chain Monte Carlo run, did not converge."""


class PrecisionWarning(ResultWarning):
    """Warns that there were too few scenarios for a simulated figure to be as precise as it should be."""


class DataWarning(ResultWarning):
    """Warns that something about the input had to be guessed, or looks like a mistake."""


class FitWarning(ResultWarning):
    """Warns that the data contradict the model, or are too few to determine a part of it."""


_CATEGORIES = {kind.__name__: kind for kind in (ConvergenceWarning, DataWarning, FitWarning, PrecisionWarning)}


def warn(note: Note, *, category: type[ResultWarning] | None = None) -> None:
    """Issue a warning that points at the first caller outside the library. Its class follows from the note's code."""
    category = category or _CATEGORIES.get(WARNING_OF.get(note.code) or "", ResultWarning)
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith("ctmc_fast."):
        frame = frame.f_back
        level += 1
    warnings.warn(category(note), stacklevel=level)


# While a file is read, this adds to each warning the lines of layout that would settle it.
COMPLETING: contextvars.ContextVar[Callable[[Note], Note] | None] = contextvars.ContextVar("completing", default=None)


def caution(notes: list[Note], note: Note, *, category: type[ResultWarning] | None = None) -> None:
    """Warn, and keep the warning among a result's notes."""
    if complete := COMPLETING.get():
        note = complete(note)
    notes.append(note)
    warn(note, category=category)


@dataclasses.dataclass
class HeldNotes:
    """Notes whose warnings are held back, so that several runs on one book can give each of them once."""

    notes: list[Note]
    warnings: dict[Note, type[ResultWarning] | None] = dataclasses.field(default_factory=dict)

    def note(self, note: Note | None) -> None:
        if note is not None:
            self.notes.append(note)

    def caution(self, note: Note | None, *, category: type[ResultWarning] | None = None) -> None:
        if note is not None:
            self.notes.append(note)
            self.warnings[note] = category


def warn_once(*held: HeldNotes) -> None:
    distinct = {note: category for one in held for note, category in one.warnings.items()}
    for note, category in distinct.items():
        warn(note, category=category)


def missing_extra(task: str, package: str, extra: str) -> ImportError:
    return ImportError(
        f"{task} needs {package}. Run: pip install '{package}' (or, in a clone, pip install '.[{extra}]')."
    )


def counted(count: SupportsIndex, noun: str) -> str:
    return f"{int(count):,} {noun}{'' if count == 1 else 's'}"


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join the first few of any iterable for a message."""
    names = [str(item) for item in items]
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")
