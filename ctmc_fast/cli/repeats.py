"""Flags that are given more than once, of which argparse would keep only the last.

A flag that takes a list gets the items of all. Any other must say the same each time.
"""

import argparse
from typing import Any

from .values import one_of_several, words


def _differ(first: object, second: object) -> bool:
    return repr(first) != repr(second)  # False stands for none, and equals 0.


def _joined(action: argparse.Action, earlier: Any, later: Any) -> Any:
    if not _differ(earlier, later):
        return earlier
    if (
        action.nargs != argparse.ONE_OR_MORE
        and action.type not in (words, one_of_several)
        and not isinstance(later, dict)
    ):
        raise argparse.ArgumentError(action, "it is given twice, with different values; give it once")
    if isinstance(earlier, list):
        return earlier + [item for item in later if item not in earlier]
    for name, value in later.items():
        if _differ(earlier.get(name, value), value):
            raise argparse.ArgumentError(action, f"{name!r} is given twice, with different values; give it once")
    return earlier | later


class _Store(argparse.Action):
    """It remembers having been given, so its parser serves for one command line."""

    is_given = False

    def __call__(
        self, parser: argparse.ArgumentParser, namespace: argparse.Namespace, values: Any, flag: str | None = None
    ) -> None:
        if self.is_given:
            values = _joined(self, getattr(namespace, self.dest), values)
        self.is_given = flag is not None
        setattr(namespace, self.dest, values)


class _Switch(_Store, argparse.BooleanOptionalAction):
    def __call__(
        self, parser: argparse.ArgumentParser, namespace: argparse.Namespace, values: Any, flag: str | None = None
    ) -> None:
        super().__call__(parser, namespace, flag == self.option_strings[0], flag)


def keep_every_value(parser: argparse.ArgumentParser) -> None:
    """It holds for the flags that are added later, in any group."""
    parser.register("action", None, _Store)
    parser.register("action", "store", _Store)
    parser.register("action", argparse.BooleanOptionalAction, _Switch)  # type: ignore[arg-type]
