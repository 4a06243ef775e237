"""From the tables of commands and flags to argparse, and to the help."""

import argparse
import collections
import inspect
import textwrap
from collections.abc import Sequence
from typing import Any, NoReturn

from .. import __version__
from ..base.errors import InputError
from .commands import COMMANDS, Command
from .flags import Flag, flags_in
from .repeats import keep_every_value
from .values import PARSERS

_DESCRIPTION = (
    "Estimate how credit ratings migrate, as a continuous-time Markov chain. From the chain's generator, its matrix of "
    "yearly migration rates, get probabilities of default at any horizon, a portfolio's capital charges and a loan "
    "book's provisions."
)
_EXAMPLES = """examples:
  ctmc-fast fit matrix.csv --horizons 10d 3m 1 30 --intervals
  ctmc-fast risk matrix.csv book.csv --yields yields.csv --seed 1

Run ctmc-fast COMMAND --help for a command's options and more examples."""


class _Formatter(argparse.HelpFormatter):
    """Never breaks a flag at its hyphens, and leaves the examples as they are written."""

    def __init__(self, prog: str) -> None:
        super().__init__(prog)
        self._action_max_length = len("    histories")  # Some Pythons forget the indent of the list of commands.

    def _split_lines(self, text: str, width: int) -> list[str]:
        return textwrap.wrap(" ".join(text.split()), width, break_on_hyphens=False, break_long_words=False)

    def _fill_text(self, text: str, width: int, indent: str) -> str:
        if text.startswith("examples:"):
            return text
        return "\n".join(indent + line for line in self._split_lines(text, width - len(indent)))


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: object) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, formatter_class=_Formatter, **settings)  # type: ignore[arg-type]
        keep_every_value(self)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")


def _settings_of(flag: Flag) -> dict[str, Any]:
    if not flag.placeholder:
        return {"action": argparse.BooleanOptionalAction if flag.is_switch else "store_true", "default": None}
    if flag.placeholder.startswith("{"):
        return {"choices": flag.placeholder.strip("{}").split(",")}
    placeholder = flag.placeholder.removesuffix("+")
    return {"type": PARSERS[placeholder], "metavar": placeholder, "nargs": "+" if flag.placeholder[-1] == "+" else None}


def _add_arguments(parser: argparse.ArgumentParser, command: Command) -> None:
    """The usual flags are those that the command's examples use. They come first in the help, and then the examples."""
    parser.set_defaults(command=command)
    for file, text in command.files.items():
        name = file.strip("[]")
        parser.add_argument(name.lower(), metavar=name, nargs=None if name == file else "?", help=text)
    gaps = collections.defaultdict(str, command.gaps, tables=", ".join(command.tables.split()))
    usual = parser.add_argument_group("usual options")
    parser.add_argument_group(description=f"examples:{command.examples}")
    for heading, sections in command.groups.items():
        group = parser.add_argument_group(*heading.split(": ", 1))
        for flag in (flag for section in sections for flag in flags_in(section)):
            place = usual if flag.spellings[0] in command.examples.split() else group
            text = flag.help.format_map(gaps).replace("%", "%%")
            place.add_argument(*flag.spellings, help=text, **_settings_of(flag))


def parse(words: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(prog="ctmc-fast", description=_DESCRIPTION, epilog=_EXAMPLES)
    parser.add_argument("--version", action="version", version=f"ctmc-fast {__version__}")
    chooser = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, command in COMMANDS.items():
        summary, _, description = (inspect.getdoc(command.run) or "").partition("\n\n")
        usage = f"%(prog)s {' '.join(command.files)} [options]" if command.files else None
        _add_arguments(chooser.add_parser(name, help=summary, usage=usage, description=description), command)
    if words and words[0] in chooser.choices:  # This way, options may stand between the files.
        return chooser.choices[words[0]].parse_intermixed_args(words[1:])
    return parser.parse_args(words or ["--help"])
