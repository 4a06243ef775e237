"""The horizon of a matrix, from the words above it or from a column beside it."""

import os
import re
from collections.abc import Iterable, Sequence

import pandas as pd

from ...base.errors import InputError, caution, listing
from ...base.labels import tidy
from ...base.notes import Note
from ...data.clock import DAYS_A_YEAR
from .lengths import LENGTH, UNIT_WORD, length_in, years_of

HORIZON_COLUMN = f"(time)?(horizon|tenor|term|gap)(in)?({UNIT_WORD})?|years|months"
_QUALIFIER = (
    r"average(?= rating| letter| alpha| global| corporate)|global|corporate|credit|rating|letter|alphanumeric|issuer"
    r"|u\.?s\.?|european|sovereign|structured|finance"
)
_SUBJECT = rf"(?: (?:{_QUALIFIER}))* (?:transition|migration|matri|horizon|roll[- ]rate)"
_FIRM = (
    rf"{LENGTH}{_SUBJECT}",
    rf"^{LENGTH}$",
    rf"\({LENGTH}\)",
    rf"(?:horizon|tenor)[ :=\[]*(?:of |is )?{LENGTH}",
    rf"(?:transitions?|migrations?|moves) (?:are )?(?:measured )?over (?:an? )?{LENGTH}(?: period)?\.?$",
    rf"matri(?:x|ce)[ :,]*{LENGTH}$",
)
_ADJECTIVES = {
    "annual": 1.0,
    "yearly": 1.0,
    "semi-annual": 0.5,
    "semiannual": 0.5,
    "quarterly": 0.25,
    "monthly": 1 / 12,
}
_DATE = r"\d\d? [a-z]{3,9} \d{4}|[a-z]{3,9} \d\d?, \d{4}|\d{4}-\d\d-\d\d|\d\d?[/.]\d\d?[/.]\d{4}"
_ADJECTIVE = rf"(?<![\w-])({'|'.join(_ADJECTIVES)})"
_LONGEST_PERIOD = 10  # Years. A longer one more likely says where an average comes from.
_SHORTEST_PERIOD = 27  # Days, from the first of February to its last.


def _lengths(pattern: str, titles: Sequence[str]) -> set[float]:
    return {years_of(*match) for title in titles for match in re.findall(pattern, title)} - {0.0}


def _period(text: str) -> float | None:
    """The length of ``Period= [1 Jan 2015 - 31 Dec 2016]``, or between two dates "as of", in whole months."""
    match = re.search(rf"period[ :=\[]*({_DATE}) (?:-|to) ({_DATE})", text)
    match = match or re.search(rf"as of ({_DATE}).*?as of ({_DATE})", text)
    if not match or re.search(r"average|mean\b", text):
        return None
    layouts = ("%d/%m/%Y", "%m/%d/%Y") if re.search(r"[/.]", match[1]) else ("mixed",)
    dates = [date.replace(".", "/") for date in match.groups()]
    readings = [pd.to_datetime(dates, errors="coerce", format=layout) for layout in layouts]
    spans = [(end - start).days for start, end in readings]
    months = {round(days / DAYS_A_YEAR * 12) for days in spans if days >= _SHORTEST_PERIOD}
    if len(months) > 1:
        raise InputError("The title's period depends on whether the day or the month comes first. Pass `horizon=`.")
    return months.pop() / 12 if months else None


def horizon_from(titles: Sequence[str], notes: list[Note], where: str = "title") -> float | None:
    """The horizon that the titles state, if they do. A length of time that may mean something else gets a warning."""
    titles = [str(tidy(title)).lower() for title in titles]
    text = " ; ".join(titles)
    firm = set().union(*(_lengths(pattern, titles) for pattern in _FIRM))
    stated = firm | {_ADJECTIVES[word] for word in re.findall(rf"{_ADJECTIVE}(?:{_SUBJECT}|\))", text)}
    for name, number in re.findall(r"((?:horizon|tenor)(?: ?\(\w+\))?)[ :=;]+(\d+(?:[.,]\d+)?)(?= ;|$)", text):
        stated |= {length_in(number, name) or 1.0}
    if len(stated) > 1:
        raise InputError(
            f"The titles give horizons of {listing(f'{years:g}' for years in sorted(stated))} years. Pass `horizon=`."
        )
    horizon = stated.pop() if stated else _period(text)
    if horizon is not None and horizon > _LONGEST_PERIOD and not firm:
        raise InputError(
            f"The title's period of {horizon:g} years may be the horizon, or only the span of the data. "
            "Pass `horizon=`."
        )
    loose = (_lengths(LENGTH, titles) | {_ADJECTIVES[word] for word in re.findall(_ADJECTIVE, text)}) - {1.0}
    if horizon is None and loose and (where == "title" or max(loose) < _LONGEST_PERIOD):
        caution(
            notes,
            Note(
                f"A {where} mentions {max(loose):g} years, which was not taken as the horizon. "
                "If it is, pass `horizon=`.",
                code="doubtful_horizon",
            ),
        )
    if horizon not in (None, 1.0):
        notes.append(
            Note(
                f"The horizon of {horizon:g} years was taken from the {where}. Pass `horizon=` to change it.",
                code="horizon_read",
            )
        )
    return horizon


def horizons_read(column: object, years: Iterable[object]) -> Note:
    return Note(f"The column {column!r} gives the horizons, in years: {listing(years)}.", code="horizon_read")


def hinted_by_name(file_name: str) -> float | None:
    """The horizon that a name such as ``rates_5y.csv`` or ``monthly.xlsx`` suggests."""
    words = re.sub(r"_|(?<!\d)\.|\.(?!\d)", " ", os.path.basename(file_name)).lower()
    found = _lengths(LENGTH, [words]) | {_ADJECTIVES[word] for word in re.findall(_ADJECTIVE, words)}
    if not found and re.search("roll.?rate", words):
        return 1 / 12
    return found.pop() if len(found) == 1 else None


def are_buckets(states: Sequence[object]) -> bool:
    """Whether states count days past due, which move a step a month."""
    texts = [str(state).lower() for state in states]
    days = {int(number) for text in texts for number in re.findall(r"\d+", text)}
    steps = sum(not days.isdisjoint(range(day - 1, day + 2)) for day in (30, 60, 90))
    counts_up = set(range(2, 29)) <= days  # Then they only number many grades.
    return (steps >= 2 and not counts_up) or any(
        re.search(r"dpd|past.?due|delinq|arrears|days.late", text) for text in texts
    )
