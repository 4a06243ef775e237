"""The small languages of a layout: blocks of cells, labels and ranges, and the words of rows to skip.

All of them are data. Nothing in them is evaluated, and none is a regular expression.
"""

import datetime
import itertools
import math
import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple, Self

from ...base import labels
from ...base.errors import InputError
from ...base.hints import Label
from ..cells import numerals
from ..formats.xlsx import column_letters, column_number

DEFAULT, REPAID, WITHDRAWN, MISSING = "Default", "Repaid", "Withdrawn", "Missing"  # Names that every class knows.
_MEANINGS = {labels.fold(name): name for name in (DEFAULT, REPAID, WITHDRAWN, MISSING)}
_NUMBER = r"[-+]?\d+(?:\.\d+)?"
_DATE = r"\d{4}-\d\d-\d\d"
_LONGEST_WORDS = 60  # Characters, of a row to skip.


class CellBlock(NamedTuple):
    """Counted from 0, with ends that are not included. An end that is None is the sheet's own."""

    top: int = 0
    left: int = 0
    bottom: int | None = None
    right: int | None = None

    @classmethod
    def of(cls, text: str) -> Self:
        match = re.fullmatch(r"([A-Z]{1,3})([1-9]\d{0,8})(?::([A-Z]{1,3})?([1-9]\d{0,8})?)?", text.strip().upper())
        if match:
            bottom, right = int(match[4]) if match[4] else None, column_number(match[3]) if match[3] else None
            block = cls(int(match[2]) - 1, column_number(match[1]) - 1, bottom, right)
            if (bottom or math.inf) > block.top and (right or math.inf) > block.left:
                return block
        raise InputError(
            f"cells is {text!r}. Write a block from its top left to its bottom right, as in 'A3:H9000'; "
            "or leave an end open, as in 'A3:H' or 'A3:'."
        )

    def __str__(self) -> str:
        right = column_letters(self.right) if self.right else ""
        return f"{column_letters(self.left + 1)}{self.top + 1}:{right}{self.bottom or ''}"


class LabelRange(NamedTuple):
    """One label, or the numbers or dates from `low` to `high`, with both ends. A date counts as its day's ordinal."""

    written: str
    low: float = math.nan
    high: float = math.nan
    is_dated: bool = False

    @classmethod
    def of(cls, entry: object) -> Self:
        if isinstance(entry, Mapping | list | tuple) or entry is None:
            raise InputError(f"{entry!r} is no label, and no range such as '1..2'.")
        text = str(entry).strip()
        for pattern, is_dated in ((_NUMBER, False), (_DATE, True)):
            match = re.fullmatch(rf"({pattern})? ?\.\. ?({pattern})?", text) or re.fullmatch(f"(({pattern}))", text)
            if match and any(match.groups()):
                low, high = (_end(end, is_dated) for end in match.groups())
                found = cls(text, -math.inf if low is None else low, math.inf if high is None else high, is_dated)
                if found.low > found.high:
                    raise InputError(f"The range {text!r} is empty. Put its lower end first.")
                return found
        return cls(text)

    def holds(self, cell: object, decimal: str = ".") -> bool:
        """For any but a range of dates."""
        if math.isnan(self.low):
            return labels.fold(labels.tidy(cell)) == labels.fold(self.written)
        number = numerals.to_number(cell, decimal) if re.search(r"\d", str(cell)) else None
        return number is not None and self.low <= number <= self.high

    def overlaps(self, other: Self) -> bool:
        is_shared = self.is_dated == other.is_dated and self.low <= other.high and other.low <= self.high
        return is_shared or labels.fold(self.written) == labels.fold(other.written)


def _end(text: str | None, is_dated: bool) -> float | None:
    if text is None or not is_dated:
        return None if text is None else float(text)
    try:
        return datetime.date.fromisoformat(text).toordinal()
    except ValueError:
        raise InputError(f"{text!r} is not a date.") from None


def ranges_of(entries: object) -> list[LabelRange]:
    """From one entry, or a list."""
    return [LabelRange.of(entry) for entry in (entries if isinstance(entries, list | tuple) else [entries])]


class Meanings:
    """A layout's `labels`: the state that each label, or range of labels, stands for."""

    def __init__(self, table: Mapping[object, object]) -> None:
        self._names: list[tuple[LabelRange, Label]] = []
        for entry, name in table.items():
            if isinstance(name, bool) or not isinstance(name, str | int) or labels.tidy(name) == "":
                raise InputError(
                    f"In labels, {entry!r} means {name!r}. Give a state's name, or default, repaid, withdrawn or "
                    "missing."
                )
            (state,) = labels.numbered([labels.tidy(name)])
            self._names.append((LabelRange.of(entry), _MEANINGS.get(labels.fold(state), state)))
        for (one, _), (other, _) in itertools.combinations(self._names, 2):
            if one.overlaps(other):
                raise InputError(f"In labels, {one.written!r} and {other.written!r} overlap. Give each one meaning.")
        self.seen: set[str] = set()  # The entries that have met a cell.
        self.has_others = False  # Whether any cell had no entry.

    def __bool__(self) -> bool:
        return bool(self._names)

    def name_of(self, cell: Label, decimal: str = ".") -> Label:
        """A cell with no entry keeps its own."""
        for entry, name in self._names:
            if not entry.is_dated and entry.holds(cell, decimal):
                self.seen.add(entry.written)
                return name
        self.has_others |= not (labels.is_missing(cell) or labels.is_exit(cell) or labels.means_default(cell))
        return cell

    @property
    def has_blank(self) -> bool:
        return any(entry.written == "" for entry, _ in self._names)

    @property
    def unseen(self) -> list[str]:
        return [entry.written for entry, _ in self._names if entry.written not in self.seen]

    def in_order(self, found: Iterable[Label]) -> list[Label] | None:
        """Those `found` that are states, if the entries settle their order: as listed, then default, then repaid."""
        present = list(dict.fromkeys(found))
        listed = [name for name in dict.fromkeys(name for _, name in self._names) if name in present]
        grades = [name for name in listed if not (name in _MEANINGS.values() or labels.means_default(name))]
        if self.has_others or not grades or labels.on_agency_scale(grades):
            return None
        defaults = sorted(labels.defaults_among(present), key=lambda name: name != DEFAULT)
        grades = [name for name in grades if not labels.is_exit(name)]
        return [*grades, *defaults[:1], *filter(labels.is_repayment, present)]


def words_of(cells: Iterable[object]) -> str:
    """A row is known by its cells that hold letters."""
    texts = (cell for cell in cells if isinstance(cell, str) and re.search(r"[^\W\d_]", cell))
    return " ".join(" ".join(text for text in texts if not numerals.is_number(text)).split())


def pattern_for(cells: Iterable[object]) -> str:
    """What a layout's `skip` would list for this row."""
    words = words_of(cells)
    return words if len(words) <= _LONGEST_WORDS else words[:_LONGEST_WORDS] + "*"


def is_skipped(cells: Iterable[object], patterns: Iterable[str]) -> bool:
    """A pattern that ends in a star fits any row that starts so."""
    words = words_of(cells).casefold()
    wanted = (" ".join(pattern.casefold().split()) for pattern in patterns)
    return bool(words) and any(words.startswith(one[:-1]) if one.endswith("*") else words == one for one in wanted)
