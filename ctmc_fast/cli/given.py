"""What the user gave, and the one place that refuses a flag that has no effect."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from typing import Any

from ..base import checks
from ..base.errors import InputError, listing
from ..base.notes import Note
from .flags import NEEDS, ONLY_FOR, Section, flags_in, spelt

_USUAL_LEVEL = 0.95


def names_in(wanted: Iterable[str | Section]) -> list[str]:
    groups = ([one] if isinstance(one, str) else [flag.name for flag in flags_in(one)] for one in wanted)
    return [name for group in groups for name in group]


class Given:
    """A command's files and flags, as attributes. To read one in that way, or by `take`, is to put it to use."""

    def __init__(self, parsed: dict[str, Any], sections: list[Section]) -> None:
        self.parsed, self.sections = parsed, sections
        self.taken: set[str] = set()
        self.respelt: dict[Note, Note | None] = {}  # Notes put in this command's flags, or None if not its concern.

    def __getattr__(self, name: str) -> Any:
        if name not in vars(self).get("parsed", ()):
            raise AttributeError(name)
        return self.take(name).get(name)

    def peek(self, *wanted: str | Section, prefix: str = "") -> dict[str, Any]:
        """Those of the flags that were given, as keywords with no `prefix`."""
        names = [name for name in names_in(wanted) if self.parsed.get(name) is not None]
        return {name.removeprefix(prefix): self.parsed[name] for name in names}

    def take(self, *wanted: str | Section, prefix: str = "") -> dict[str, Any]:
        self.taken.update(names_in(wanted))
        return self.peek(*wanted, prefix=prefix)

    def has(self, *wanted: str | Section) -> bool:
        return bool(self.peek(*wanted))

    def but(self, **changes: object) -> Given:
        """The same flags for a part of the run. Whatever that part takes counts for the whole."""
        twin = copy.copy(self)
        twin.parsed = self.parsed | changes
        return twin

    def confidence(self) -> float:
        return checks.level(self.take("level").get("level", _USUAL_LEVEL))

    def refuse_lonely(self) -> None:
        for needed, names in NEEDS.items():
            others = ["MATRIX" if name == "matrix" else spelt(name) for name in needed if name in self.parsed]
            if others and not self.has(*needed):
                _refuse(self.peek(*names), f" without {' or '.join(others)}")

    def refuse_unused(self, *sections: Section) -> None:
        """It is called after every command, and by the command itself before a long wait."""
        for section in sections or self.sections:
            if ONLY_FOR in section:
                _refuse(self.peek(section).keys() - self.taken, f". That is only for {section[ONLY_FOR]}")


def _refuse(names: Iterable[str], reason: str) -> None:
    """A flag that would do nothing is an error, since the user believes that it does something."""
    if flags := sorted(map(spelt, names)):
        raise InputError(f"{listing(flags)} would have no effect{reason}.")
