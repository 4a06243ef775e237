"""From the text after a flag to its value."""

import argparse
import re
from collections.abc import Callable
from typing import Literal

from ..io.cells.lengths import UNIT_WORD, UNITS, unit_of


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


def _years_or_column(text: str) -> float | str:
    return years(text) if text[:1].isdigit() or text[:1] == "." else text


def named_times(text: str) -> dict[str, float]:
    return {name: years(value) for name, value in named_files(text).items()}


def named_values(text: str) -> dict[str, float | str | Literal[False]]:
    return {name: number_or_name(value) for name, value in named_files(text).items()}


def _curve(text: str) -> tuple[str, list[float], list[float]]:
    """ltv:60=0.2,100=50%."""
    name, _, points = text.rpartition(":")
    if not name.strip():
        raise argparse.ArgumentTypeError(f"write {text!r} with the covariate's name first, as in ltv:60=0.2,100=0.5")
    shares = named_numbers(points)
    return name.strip(), list(map(float, shares)), list(shares.values())


def one_of_several(text: str) -> list[str]:
    """For a flag that may be repeated."""
    return [text]


# By the placeholder that the table of flags gives.
PARSERS: dict[str, Callable[[str], object]] = {
    **dict.fromkeys(("ADDRESS", "BY", "COLUMN", "DATE", "FILE", "FORMAT", "NAME", "RULE", "TABLE", "UNIT"), str),
    **dict.fromkeys(("COLUMN|none", "STATE|none"), name_or_none),
    **dict.fromkeys(("VALUE", "X|NAME"), number_or_name),
    **dict.fromkeys(("A,B,...", "METHOD"), words),
    "BEST,...,WORST": _scale,
    "C": _separator,
    "N": whole,
    "N|all": _table_number,
    "P": share,
    "X": float,
    "X[,X...]": numbers,
    "T": years,
    "T|COLUMN": _years_or_column,
    "HORIZON": horizons,
    "TIME": moment,
    "NAME=X,...": named_numbers,
    "NAME=VALUE,...": named_values,
    "COLUMN=T,...": named_times,
    **dict.fromkeys(("VALUE=FILE,...", "CAUSE=FILE,...", "NAME=SERIES,..."), named_files),
    "NAME:X=P,...": _curve,
    "FILE...": one_of_several,
}
