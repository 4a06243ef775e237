"""Flags that several commands share. One that is not given is None, so that the library's default applies."""

import argparse
import inspect
import re
from collections.abc import Callable
from typing import Any, Literal, TypeAlias

from ..base import checks
from ..data.weighing import KINDS, WITHDRAWALS
from ..io.cells.lengths import UNIT_WORD, UNITS, unit_of
from .report import Report

# argparse gives these classes no public names.
Commands: TypeAlias = "argparse._SubParsersAction[Any]"
Group: TypeAlias = "argparse._ArgumentGroup"

_USUAL_LEVEL = 0.95
SPELLING = ("sheet", "separator", "decimal", "encoding")
MATRIX = ("kind", "obligors", "states", "default", "withdrawals", "withdrawn", "table", "transpose", "blanks_are_zero")
LONG_TABLE = {
    "origin": "the column of starting states",
    "destination": "the column of end states",
    "count": "the column of counts, or none if each row is one move",
    "period": "the column of periods, or none to pool the periods",
}
RECORDS: tuple[str, ...] = ("obligor", "time", "rating", "until", "series", "panel", "same_day", "cures")
RECORDS += ("dayfirst", "date_format", "time_unit")
CALIBRATION = ("time_unit", "percent", *SPELLING)
EM = ("restarts", "tolerance", "max_iterations", "accelerate")
SMOOTH = ("strength",)
PRIOR = ("prior_shape", "prior_rate")
MCMC = ("sampler", "draws", "burn_in", "chains", *PRIOR)

FOUND_IN_THE_FILE = "Where no default is stated, these are worked out from the file."


def given(arguments: argparse.Namespace, *names: str, prefix: str = "") -> dict[str, Any]:
    values = {name: getattr(arguments, prefix + name, None) for name in names}
    return {name: value for name, value in values.items() if value is not None}


def level_of(arguments: argparse.Namespace) -> float:
    return _USUAL_LEVEL if arguments.level is None else checks.level(arguments.level)


def years(text: str) -> float:
    match = re.fullmatch(rf"((?:\d+\.?\d*|\.\d+)(?:e-?\d+)?) ?([yqmwd]?|{UNIT_WORD})", text.strip().lower())
    if not match:
        raise argparse.ArgumentTypeError(f"{text!r} is not a length of time such as 5, 0.25, 3m or 10d")
    return float(match[1]) / UNITS[unit_of(match[2]) or "years"]


def horizons(text: str) -> list[tuple[str, float]]:
    """Lengths of time, each with its heading."""
    if re.fullmatch(r"0,\d+", text):
        raise argparse.ArgumentTypeError(f"write {text!r} with a decimal point")
    lengths = []
    for part in words(text):
        heading = part if part[-1].isalpha() else f"{part}y"
        lengths.append((heading, years(part)))
    return lengths


def words(text: str) -> list[str]:
    parts = [part.strip() for part in text.split(",") if part.strip()]
    if not parts:
        raise argparse.ArgumentTypeError("it is empty")
    return parts


def _scale(text: str) -> list[str]:
    """Words whose order matters, so that two such lists cannot be joined."""
    return words(text)


def numbers(text: str) -> float | list[float]:
    if re.fullmatch(r"\d{1,3}(,000)+", text):
        raise argparse.ArgumentTypeError(f"write {text!r} without thousands separators")
    values = [float(part) for part in words(text)]
    return values[0] if len(values) == 1 else values


def whole(text: str) -> int:
    """1000000, 1_000_000 or 1e6."""
    if re.fullmatch(r"\d+(\.\d+)?e\d\d?", text, re.IGNORECASE) and float(text).is_integer():
        return int(float(text))
    if not re.fullmatch(r"\d+(_\d+)*", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number, such as 100000 or 1e5")
    return int(text)


def moment(text: str) -> float | str:
    """A date, or a number of years."""
    return float(text) if re.fullmatch(r"-?\d+\.?\d*", text) else text


def named_files(text: str) -> dict[str, str]:
    """corporate=a.csv,sovereign=b.csv."""
    pairs = {name.strip(): value.strip() for name, _, value in (part.partition("=") for part in words(text))}
    if not all(pairs) or not all(pairs.values()) or len(pairs) < len(words(text)):
        raise argparse.ArgumentTypeError(f"write {text!r} as NAME=X,NAME=X, with each name once")
    return pairs


def named_numbers(text: str) -> dict[str, float]:
    """base=0.6,slump=40%."""
    return {name: share(value) for name, value in named_files(text).items()}


def name_or_none(text: str) -> str | Literal[False]:
    return False if text == "none" else text


def share(text: str) -> float:
    """0.45 or 45%."""
    return float(f"{text.strip()[:-1].strip()}e-2") if text.strip().endswith("%") else float(text)


def _table_number(text: str) -> int | str:
    return text if text == "all" else whole(text)


def number_or_name(text: str) -> float | str | Literal[False]:
    try:
        return share(text)
    except ValueError:
        return name_or_none(text)


def _separator(text: str) -> str:
    return {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)


def add_command(
    commands: Commands,
    name: str,
    command: Callable[[argparse.Namespace], Report],
    examples: str,
    *,
    files: str = "",
    tables: str = "",
) -> argparse.ArgumentParser:
    """The first line of the function's docstring goes in the list of commands, and the rest is the description.

    `files` are the positional arguments. `tables` names those that it can give, where a <word> stands for any text.
    """
    summary, _, description = (inspect.getdoc(command) or "").partition("\n\n")
    usage = f"%(prog)s {files} [options]" if files else None
    parser = commands.add_parser(
        name, help=summary, usage=usage, description=description, epilog=f"examples:{examples}"
    )
    parser.set_defaults(command=command, tables=tables.split())
    return parser


def add_spelling(group: Group, prefix: str = "", file: str = "the file") -> None:
    group.add_argument(f"--{prefix}sheet", metavar="NAME", help=f"the sheet to read, if {file} is a workbook")
    group.add_argument(
        f"--{prefix}separator",
        type=_separator,
        metavar="C",
        help=f"what separates the columns of {file}: a character, or the word tab or space",
    )
    group.add_argument(
        f"--{prefix}decimal", metavar="C", help=f"the decimal mark in {file}: a point (.) or a comma (,)"
    )
    group.add_argument(
        f"--{prefix}encoding", metavar="NAME", help=f"the text encoding of {file}, such as utf-8 or cp1250"
    )


def add_states(group: Group) -> None:
    group.add_argument(
        "--states", type=_scale, metavar="A,B,...", help="the rating states, in order from best to worst"
    )
    group.add_argument(
        "--default",
        type=name_or_none,
        metavar="STATE",
        help="the state that means default, or none if there is no such state",
    )


def add_records(group: Group) -> None:
    for name in ("obligor", "time", "rating"):
        group.add_argument(f"--{name}", metavar="COLUMN", help=f"the column that holds each record's {name}")
    group.add_argument(
        "--until",
        type=name_or_none,
        metavar="COLUMN",
        help="the column that holds the time at which each rating ends, or none to ignore such a column",
    )
    group.add_argument(
        "--series",
        type=name_or_none,
        metavar="COLUMN",
        help="a column, such as the agency, that splits an obligor's records into separate histories; or none to "
        "merge them",
    )
    group.add_argument(
        "--panel",
        action=argparse.BooleanOptionalAction,
        help="whether every obligor has a record in each period, so that one whose records stop has left the "
        "sample; otherwise its last rating holds on",
    )
    group.add_argument(
        "--dayfirst",
        action=argparse.BooleanOptionalAction,
        help="whether the day comes before the month in dates such as 01/02/2020",
    )
    group.add_argument(
        "--date-format", metavar="FORMAT", help="the format of the dates in strptime codes, such as %%d.%%m.%%Y"
    )
    group.add_argument(
        "--time-unit", metavar="UNIT", help="the unit of times that are plain numbers: years, quarters, months or days"
    )
    group.add_argument(
        "--same-day",
        metavar="RULE",
        help="which of an obligor's ratings on the same day counts: worst, best, first or last (default: worst)",
    )
    group.add_argument(
        "--cures",
        metavar="RULE",
        help="what to do with a rating that follows a default: new starts a new history, keep counts a move out "
        "of default, and drop ignores it and all later ones (default: new)",
    )


def add_matrix(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "reading the matrix",
        f"{FOUND_IN_THE_FILE} A long table has one row for each pair of states, or for each move, in place of a grid.",
    )
    group.add_argument(
        "--matrix-horizon",
        type=years,
        metavar="T",
        help="the time that one matrix covers, in years or with a unit, as in 3m (default: what the file states, "
        "or else 1 year)",
    )
    group.add_argument(
        "--kind",
        choices=KINDS,
        help="what the numbers are: counts of obligors, shares that sum to 1 in each row, percentages, or "
        "balances of money",
    )
    group.add_argument(
        "--obligors",
        type=numbers,
        metavar="N[,N...]",
        help="for a matrix of shares, the number of obligors behind each row: one number for all, or one for "
        "each state; intervals and MCMC need it",
    )
    add_states(group)
    group.add_argument(
        "--withdrawals",
        choices=WITHDRAWALS,
        help="what to do with withdrawn ratings, such as a column NR: drop them, censor them as a competing "
        "exit, count them as a stay in the grade or as a default, or keep them as a state (default: drop)",
    )
    group.add_argument(
        "--withdrawn",
        type=words,
        metavar="A,B,...",
        help="the columns that mean a withdrawn rating, besides usual names such as NR",
    )
    group.add_argument(
        "--table",
        type=_table_number,
        metavar="N",
        help="which table to read if the file has several, counting from 1; or all, to read each as one period",
    )
    group.add_argument(
        "--transpose",
        action=argparse.BooleanOptionalAction,
        help="whether the starting states are the columns, instead of the rows",
    )
    group.add_argument(
        "--blanks-are-zero",
        action="store_true",
        default=None,
        help="read empty cells as zero (default: only if the rows still sum to 1 or 100)",
    )
    for name, meaning in LONG_TABLE.items():
        group.add_argument(f"--{name}", type=name_or_none, metavar="COLUMN", help=f"in a long table, {meaning}")
    add_spelling(group)


def add_output(
    parser: argparse.ArgumentParser, saved: str | None = None, plotted: str | None = None, *, as_csv: str | None = None
) -> None:
    """`as_csv` describes the table that --save writes to a .csv file, if the result has one."""
    tables = ", ".join(parser.get_default("tables"))
    group = parser.add_argument_group("output")
    form = group.add_mutually_exclusive_group()
    form.add_argument("--json", action="store_true", help="give the report as JSON, at full precision")
    form.add_argument(
        "--csv",
        action="store_true",
        help="give the report as CSV, with one line for each figure; with --only, as that table in its own rows "
        "and columns",
    )
    group.add_argument(
        "--only", metavar="TABLE", help=f"report only this table, which must be one that the run produces: {tables}"
    )
    group.add_argument(
        "--output",
        "-o",
        metavar="FILE",
        help="write the report to this file instead of printing it; a name ending in .json or .csv chooses that format",
    )
    if saved is not None:
        for_csv = f"a name ending in .csv gets only {as_csv}" if as_csv else "the name cannot end in .csv"
        group.add_argument("--save", metavar="FILE", help=f"save {saved} to this file as JSON; {for_csv}")
    if plotted is not None:
        group.add_argument(
            "--plot", metavar="FILE", help=f"draw {plotted} in this file, whose name must end in .png, .svg or .pdf"
        )
