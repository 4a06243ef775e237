"""The ``ctmc-fast`` command."""

import argparse
import gc
import io
import os
import sys
import textwrap
import warnings
from collections.abc import Sequence
from typing import NoReturn

from .. import __version__
from ..base.errors import InputError, ResultWarning, message_of
from ..base.text import STAND_INS
from . import backtest, cycle, fitting, histories, output, provision_flags, risk_flags, warm_up
from .messages import in_flags
from .repeats import keep_every_value

_OBJECTS_A_COLLECTION = 100_000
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

    def format_help(self) -> str:
        """The usual flags are those that the command's examples use. They come first, and then those examples."""
        words = set((self.epilog or "").split()) - {"--help"}
        usual = [action for action in self._actions if words.intersection(action.option_strings)]
        if not usual:
            return super().format_help()
        formatter = self._get_formatter()

        def add_section(title: str | None, description: str | None, actions: Sequence[argparse.Action]) -> None:
            formatter.start_section(title)
            formatter.add_text(description)
            formatter.add_arguments(actions)
            formatter.end_section()

        files, *groups = self._action_groups
        formatter.add_usage(self.usage, self._actions, self._mutually_exclusive_groups)
        formatter.add_text(self.description)
        add_section(files.title, files.description, files._group_actions)
        add_section("usual options", None, usual)
        formatter.add_text(self.epilog)
        for group in groups:
            add_section(group.title, group.description, [one for one in group._group_actions if one not in usual])
        return formatter.format_help()

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")


def _parse(words: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(prog="ctmc-fast", description=_DESCRIPTION, epilog=_EXAMPLES)
    parser.add_argument("--version", action="version", version=f"ctmc-fast {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in (fitting, histories, risk_flags, cycle, provision_flags, backtest, warm_up):
        module.add_commands(commands)
    if words and words[0] in commands.choices:  # This way, options may stand between the files.
        return commands.choices[words[0]].parse_intermixed_args(words[1:])
    return parser.parse_args(words or ["--help"])


def _run(arguments: argparse.Namespace) -> None:
    arguments.respelt = {}  # Notes that a command has put in its own flags, or as None if they do not concern it.
    output.check_destinations(arguments)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ResultWarning)
        report = arguments.command(arguments)
        picture = output.draw(report, arguments)
    found = [one.message.args[0] for one in caught if isinstance(one.message, ResultWarning)]
    report.warnings = list(filter(None, (arguments.respelt.get(note, note) for note in found)))
    output.deliver(report, picture, arguments)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status: 2 for bad input, 1 for any other failure, 130 after Ctrl-C."""
    if argv is None:  # The process is ours. Numba and pandas make many objects, and few are garbage.
        gc.set_threshold(_OBJECTS_A_COLLECTION)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=STAND_INS)
    arguments = argparse.Namespace()
    try:
        arguments = _parse(sys.argv[1:] if argv is None else argv)
        _run(arguments)
        return 0
    except KeyboardInterrupt:
        message, status = "interrupted", 130
    except BrokenPipeError:  # The reader, such as head, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except InputError as error:
        message, status = str(in_flags(message_of(error), vars(arguments))), 2
    except ImportError as error:
        message, status = str(error), 1
    except Exception as error:
        if os.environ.get("CTMC_FAST_TRACEBACK"):
            raise
        message, status = f"{type(error).__name__}: {error} (set CTMC_FAST_TRACEBACK=1 to see where)", 1
    print("ctmc-fast: error:", " ".join(message.splitlines()), file=sys.stderr)
    return status
