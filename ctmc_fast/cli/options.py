"""Flags that several commands share. One that is not given is None, so that the library's default applies."""

import argparse
import re
from collections.abc import Callable
from typing import Any, Literal, TypeAlias

from .. import checks
from ..data.weighing import KINDS, WITHDRAWALS
from ..estimators.mcmc.fit import SAMPLERS
from ..io.cells.lengths import UNIT_WORD, UNITS, unit_of
from .report import Report

# argparse gives these classes no public names.
Commands: TypeAlias = "argparse._SubParsersAction[Any]"
Group: TypeAlias = "argparse._ArgumentGroup"

_USUAL_LEVEL = 0.95
SPELLING = ("sheet", "separator", "decimal", "encoding")
MATRIX = ("kind", "obligors", "states", "default", "withdrawals", "withdrawn", "table", "transpose", "blanks_are_zero")
LONG_TABLE = ("origin", "destination", "count", "period")
RECORDS: tuple[str, ...] = ("obligor", "time", "rating", "until", "series", "panel", "same_day", "cures")
RECORDS += ("dayfirst", "date_format", "time_unit")
CALIBRATION = ("time_unit", "percent", *SPELLING)
EM = ("restarts", "tolerance", "max_iterations", "accelerate")
SMOOTH = ("strength",)
PRIOR = ("prior_shape", "prior_rate")
MCMC = ("sampler", "draws", "burn_in", "chains", *PRIOR)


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
    commands: Commands, name: str, command: Callable[[argparse.Namespace], Report], examples: str, *, tables: str = ""
) -> argparse.ArgumentParser:
    """The function's docstring is the command's description. `tables` names those that it can give; * is any text."""
    parser = commands.add_parser(name, help=command.__doc__, description=command.__doc__, epilog=f"examples:{examples}")
    parser.set_defaults(command=command, tables=tables.split())
    return parser


def add_spelling(group: Group, prefix: str = "") -> None:
    group.add_argument(f"--{prefix}sheet", metavar="NAME", help="of a workbook")
    group.add_argument(f"--{prefix}separator", type=_separator, metavar="C", help="a character, tab or space")
    group.add_argument(f"--{prefix}decimal", metavar="C", help="the decimal mark: . or ,")
    group.add_argument(f"--{prefix}encoding", metavar="NAME", help="such as cp1250")


def add_states(group: Group) -> None:
    group.add_argument("--states", type=words, metavar="A,B,...", help="the states, from best to worst")
    group.add_argument("--default", type=name_or_none, metavar="STATE", help="the default state, or none")


def add_records(group: Group) -> None:
    for name in ("obligor", "time", "rating"):
        group.add_argument(f"--{name}", metavar="COLUMN", help=f"the column of the {name}")
    group.add_argument("--until", type=name_or_none, metavar="COLUMN", help="the column of each spell's end")
    group.add_argument(
        "--series", type=name_or_none, metavar="COLUMN", help="a history for each value, such as the agency"
    )
    group.add_argument("--panel", action=argparse.BooleanOptionalAction, help="an obligor whose records stop has left")
    group.add_argument("--dayfirst", action=argparse.BooleanOptionalAction, help="for dates such as 01/02/2020")
    group.add_argument("--date-format", metavar="FORMAT", help="such as %%d.%%m.%%Y")
    group.add_argument(
        "--time-unit", metavar="UNIT", help="years, quarters, months or days, for times that are numbers"
    )
    group.add_argument("--same-day", metavar="RULE", help="which rating of a day counts: worst, best, first or last")
    group.add_argument("--cures", metavar="RULE", help="a rating after default: new (a new history), keep or drop")


def add_matrix(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the matrix (found from the file unless given)")
    group.add_argument("--matrix-horizon", type=years, metavar="T", help="the time it covers; otherwise a year")
    group.add_argument("--kind", choices=KINDS, help="what its numbers are")
    group.add_argument("--obligors", type=numbers, metavar="N[,N...]", help="for shares: the obligors behind each row")
    add_states(group)
    group.add_argument("--withdrawals", choices=WITHDRAWALS, help="what to do with columns such as NR (drop)")
    group.add_argument("--withdrawn", type=words, metavar="A,B,...", help="more columns that mean withdrawn")
    group.add_argument("--table", type=_table_number, metavar="N", help="which of several tables, from 1; or all")
    group.add_argument("--transpose", action=argparse.BooleanOptionalAction, help="each column is a starting state")
    group.add_argument("--blanks-are-zero", action="store_true", default=None, help="read empty cells as zero")
    for name in LONG_TABLE:
        group.add_argument(f"--{name}", type=name_or_none, metavar="COLUMN", help=f"a long table's {name}")
    add_spelling(group)


def add_estimator(parser: argparse.ArgumentParser, method: str | None) -> None:
    """`method` describes the default of --method, for commands that have it."""
    group = parser.add_argument_group("estimating")
    if method is not None:
        group.add_argument(
            "--method", metavar="NAME", help=f"em, smooth, da, wa, qog, mcmc, bs05, bs09, mode or powers ({method})"
        )
        group.add_argument("--calibrate", metavar="FILE", help="cumulative default rates by grade and year, to follow")
        group.add_argument("--calibrate-time-unit", metavar="UNIT", help="of its horizons: years, months or the like")
        group.add_argument("--calibrate-percent", action=argparse.BooleanOptionalAction, help="its rates are percents")
        add_spelling(group, "calibrate-")
    group.add_argument("--allowed", metavar="FILE", help="EM, MCMC: a labelled matrix, 0 where a move is forbidden")
    group.add_argument("--restarts", type=whole, metavar="N", help="EM: more fits from random starts (0)")
    group.add_argument("--tolerance", type=float, metavar="X", help="EM: of the optimality conditions (1e-9)")
    group.add_argument("--max-iterations", type=whole, metavar="N", help="EM: (10000)")
    group.add_argument(
        "--accelerate", action=argparse.BooleanOptionalAction, help="EM: without, the paper's plain steps"
    )
    group.add_argument(
        "--strength",
        type=float,
        metavar="X",
        help="smooth: the jumps that its model counts for in each rate; 0 only keeps PDs in order (from the data)",
    )
    group.add_argument("--sampler", choices=SAMPLERS, help="MCMC: how paths are drawn (uniformization)")
    group.add_argument("--draws", type=whole, metavar="N", help="MCMC: kept in each chain (2700)")
    group.add_argument("--burn-in", type=whole, metavar="N", help="MCMC: sweeps before those (300)")
    group.add_argument("--chains", type=whole, metavar="N", help="MCMC: (4)")
    group.add_argument(
        "--prior-shape",
        type=numbers,
        metavar="X[,X...]",
        help="MCMC: of each rate's gamma prior (1 if only --prior-rate is given; "
        "with neither, the prior is centred on the smooth model)",
    )
    group.add_argument(
        "--prior-rate",
        type=numbers,
        metavar="X[,X...]",
        help="MCMC: of that prior, in years (5 if only --prior-shape is given)",
    )
    group.add_argument("--seed", type=whole, metavar="N", help="makes everything random repeatable")
    group.add_argument("--workers", type=whole, metavar="N", help="threads (all cores)")


def add_output(parser: argparse.ArgumentParser, saved: str | None = None, plotted: str | None = None) -> None:
    group = parser.add_argument_group("output")
    form = group.add_mutually_exclusive_group()
    form.add_argument("--json", action="store_true", help="print JSON")
    form.add_argument("--csv", action="store_true", help="print CSV: a line for each figure, or with --only one table")
    group.add_argument("--only", metavar="TABLE", help="keep one table, by its name in the JSON")
    group.add_argument("--output", "-o", metavar="FILE", help="write the report there; .json and .csv set its form")
    if saved is not None:
        group.add_argument("--save", metavar="FILE", help=f"store {saved} as JSON")
    if plotted is not None:
        group.add_argument("--plot", metavar="FILE", help=f"draw {plotted}: .png, .svg or .pdf")
