"""The horizon of a matrix, from the words above it."""

import re
from collections.abc import Sequence

from ..clock import DAYS_A_YEAR
from ..errors import InputError, listing
from ..labels import tidy

_WORDS = {word: k for k, word in enumerate("one two three four five six seven eight nine ten eleven twelve".split(), 1)}
_WORDS |= {"fifteen": 15, "twenty": 20, "thirty": 30}
_LENGTH = rf"(?<![\w.,-])(\d{{1,3}}(?:[.,]\d+)?|{'|'.join(_WORDS)})[- ]?(year|yr|y|month|quarter)s?\b"
_QUALIFIER = r"average(?= rating| letter| alpha)|global|corporate|credit|rating|letter|alphanumeric|issuer"
_SUBJECT = rf"(?: (?:{_QUALIFIER}))* (?:transition|migration|matri|horizon)"
_FIRM = (rf"{_LENGTH}{_SUBJECT}", rf"^{_LENGTH}$", rf"\({_LENGTH}\)", rf"(?:horizon|tenor)[ :=\[]*(?:of )?{_LENGTH}")
_ADJECTIVES = {
    "annual": 1.0,
    "yearly": 1.0,
    "semi-annual": 0.5,
    "semiannual": 0.5,
    "quarterly": 0.25,
    "monthly": 1 / 12,
}
_A_YEAR = {"month": 12, "quarter": 4}
_DATE = r"\d\d? [a-z]{3,9} \d{4}|\d{4}-\d\d-\d\d"
_LONGEST_PERIOD = 10  # Years. A longer one more likely says where an average comes from.


def _lengths(pattern: str, titles: Sequence[str]) -> set[float]:
    found = [match for title in titles for match in re.findall(pattern, title)]
    return {(_WORDS.get(count) or float(count.replace(",", "."))) / _A_YEAR.get(unit, 1) for count, unit in found} - {
        0.0
    }


def _period(text: str) -> float | None:
    """The length of a period such as ``Period= [1 Jan 2015 - 31 Dec 2016]``, in whole months."""
    import pandas as pd

    match = re.search(rf"period[ :=\[]*({_DATE}) (?:-|to) ({_DATE})", text)
    if not match or re.search(r"average|mean\b", text):
        return None
    start, end = (pd.to_datetime(day, errors="coerce") for day in match.groups())
    return (
        None
        if pd.isna(start) or pd.isna(end) or (end - start).days < 27
        else round((end - start).days / DAYS_A_YEAR * 12) / 12
    )


def horizon_from(titles: Sequence[str], notes: list[str]) -> float | None:
    """The horizon that the titles state, if they do. A length of time that may mean something else is only noted."""
    titles = [str(tidy(title)).lower() for title in titles]
    text = " ; ".join(titles)
    stated = set().union(*(_lengths(pattern, titles) for pattern in _FIRM))
    stated |= {_ADJECTIVES[word] for word in re.findall(rf"(?<![\w-])({'|'.join(_ADJECTIVES)}){_SUBJECT}", text)}
    if len(stated) > 1:
        raise InputError(
            f"The titles give horizons of {listing(f'{years:g}' for years in sorted(stated))} years. Pass horizon=."
        )
    horizon = stated.pop() if stated else _period(text)
    if horizon is not None and horizon > _LONGEST_PERIOD and not any(_lengths(pattern, titles) for pattern in _FIRM):
        raise InputError(
            f"The title's period of {horizon:g} years may be the horizon, or only the span of the data. Pass horizon=."
        )
    if horizon is None and (loose := _lengths(_LENGTH, titles) - {1.0}):
        notes.append(
            f"A title mentions {max(loose):g} years, which was not taken as the horizon. If it is, pass horizon=."
        )
    if horizon not in (None, 1.0):
        notes.append(f"The horizon of {horizon:g} years was taken from the title. Pass horizon= to change it.")
    return horizon
