"""Warn of a portfolio's columns that were not read, but look as if they should change its risk."""

import contextlib
import functools
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import numpy as np

from ....base import labels
from ....base.errors import InputError, counted, listing
from ....base.hints import Label
from ....base.layout_lines import FILL_IN
from ....kernels.base.jit import Array
from ...cells.headers import key
from ...cells.names import DEFAULT_FLAG, YES
from ...cells.numerals import is_number, number_or_zero
from ...cells.records import Records

_LIKE_AN_OBLIGOR = "^(name|ticker|cpty|(ultimate)?parent(id|name)?|(issuer|obligor|borrower)(ticker|lei|ref|group))$"
_STATUS = "^(loan|account)?status$"
_ADJUSTMENTS = (  # The column's name, the number up to which it changes nothing, and what to do.
    (
        "dayspastdue|^dpd|daysoverdue|daysinarrears|arrearsdays|daysdelinq",
        30,
        "If it sets the stage, name it with `days_past_due=`.",
    ),
    (
        "undrawn|unused|unutili[sz]ed|^ccf|conversionfactor",
        0,
        "For the part of a limit that would be drawn, give both `undrawn=` and `ccf=`.",
    ),
    ("collateral(value|amount)?$|^guarantee(d|amount|value)?$", 0, "See that the LGD allows for it."),
)
_MARKET_VALUE = "^(marketvalue|mv|fairvalue)(usd|eur|gbp)?$"
_FACE_VALUE = "^(par|face|nominal|notional)$|(par|face|nominal|notional)(value|amount)$"
_LIKE_PRICES = 0.01  # Of the face value.
_SAME_AMOUNT = 0.01  # Of the book's exposure.
_NO = ("false", "f", "no", "n", "unsecured")


def marked(records: Records, j: int, is_mark: Callable[[Label], bool]) -> Array:
    return records.each(j, lambda cell: is_mark(labels.tidy(cell)))


def is_filled(cell: Label, least: float = 0.0) -> bool:
    """Whether it is a number above `least`, or any word but no."""
    if is_number(cell):
        return number_or_zero(cell) > least
    return not labels.is_missing(cell) and labels.fold(cell) not in _NO


def _is_word_for_default(cell: Label) -> bool:
    return isinstance(cell, str) and len(cell) > 1 and labels.means_default(cell)


def _is_raised_flag(cell: Label) -> bool:
    return labels.fold(cell) in YES or _is_word_for_default(cell)


def read_as_default(fields: Mapping[str, Any], positions: int) -> Array:
    """The positions whose rating or PD already says so."""
    found = np.zeros(positions, dtype=bool)
    if "rating" in fields:
        codes, grades = fields["rating"]
        defaults = labels.defaults_among(grades.tolist())
        found |= np.array([grade in defaults for grade in grades])[codes]
    if "pd" in fields:
        found |= fields["pd"] == 1
    return found


def _check_defaults(records: Records, fields: Mapping[str, Any]) -> None:
    for pattern, is_mark in ((_STATUS, _is_word_for_default), (DEFAULT_FLAG, _is_raised_flag)):
        for j in records.unread(pattern):
            missed = marked(records, j, is_mark) & ~read_as_default(fields, len(records))
            if missed.any():
                records.warn_of_unused(
                    f"The column {records.names[j]!r} marks {counted(missed.sum(), 'position')} as in default, and "
                    "was not read. Give those the rating D or a PD of 1, or leave them out."
                    + records.layout.lines(where={records.names[j]: FILL_IN})
                )


def _check_obligors(records: Records) -> None:
    for j in records.unread(_LIKE_AN_OBLIGOR)[:1]:
        if len(records.distinct(j, required=False)[1]) < len(records):
            records.warn_of_unused(
                f"Positions share a {records.names[j]!r}, but each was taken as an obligor of its own, which "
                "understates concentration. If it names the obligor, pass `obligor=`; if not, `obligor=False`."
            )


def _check_pools(records: Records) -> None:
    for j in records.unread("^default$"):
        if pools := np.count_nonzero(marked(records, j, lambda cell: labels.fold(cell) == "poisson")):
            records.warn_of_unused(
                f"The column {records.names[j]!r} marks {counted(pools, 'position')} as Poisson, which can "
                "default many times, as a pool does. "
                "Here each is one name that defaults once: list a pool's loans one by one."
            )


def check_adjustments(records: Records, declined: Collection[str]) -> None:
    """Columns that would change the loss or the stage, where any position has a value that matters."""
    for pattern, least, remedy in _ADJUSTMENTS:
        if any(re.search(pattern, key(role)) for role in declined):
            continue

        matters = functools.partial(is_filled, least=least)
        names = [records.names[j] for j in records.unread(pattern) if any(map(matters, _some_cells(records, j)))]
        if names:
            text = f"{listing(map(repr, names))} was not used, and may change the figures. {remedy}"
            records.warn_of_unused(text)


def _some_cells(records: Records, j: int) -> Iterator[Label]:
    """Distinct ones, tidied only as they are asked for."""
    return map(labels.tidy, records.distinct(j, required=False)[1])


def check_columns(records: Records, fields: Mapping[str, Any], chosen: Collection[str]) -> None:
    """Warn of columns whose names say that they hold what was found nowhere else."""
    settled = {*fields, *chosen}
    if not settled & {"lgd", "recovery", "values"} and (found := records.unread("recover|lgd|lossgiven|severity")):
        names = listing(repr(records.names[j]) for j in found)
        records.warn_of_unused(
            f"Nothing was read from {names}. If that gives the loss in default, pass `lgd=` or `recovery=`."
        )
    if "obligor" not in settled:
        _check_obligors(records)
    _check_defaults(records, fields)
    _check_pools(records)


def check_amounts(records: Records, exposure: Array, *, is_settled: bool) -> None:
    """Warn if the file has both face values and market values, and only one of them was read."""
    name = records.name_of("exposure")
    if is_settled:
        return
    is_market_value, total = bool(re.search(_MARKET_VALUE, key(name))), np.abs(exposure).sum()
    for j in records.unread(_FACE_VALUE if is_market_value else _MARKET_VALUE):
        with contextlib.suppress(InputError):
            other = np.abs(records.numbers(j, blank=np.nan)[0])
            if not np.nansum(other) or np.nansum(np.abs(other - np.abs(exposure))) <= _SAME_AMOUNT * total:
                continue
            market, face = (total, np.nansum(other)) if is_market_value else (np.nansum(other), total)
            remedy = (
                "The market values look like prices, which are not amounts. Read the face value as `exposure=`, and "
                "either pass `market_value=False` or add a column of each price times its face value."
                if market < _LIKE_PRICES * face
                else "A bond that is not at par loses its market value less the recovery on its face value. For that, "
                "name both amounts with `exposure=` and `market_value=`; if not, pass `market_value=False`."
            )
            records.warn_of_unused(
                f"{name!r} was read as the exposure, and {records.names[j]!r} was not used. {remedy}"
            )
            return


def check_exposures(records: Records, exposure: Array) -> None:
    """Warn of columns that change what an exposure means, since they are not applied."""
    for j, name in enumerate(records.names):
        is_currency = key(name) in ("currency", "ccy")
        if is_currency or key(name) in ("side", "direction", "longshort", "buysell"):
            _, cells = records.distinct(j, required=False)
            kinds = {labels.fold(cell) for cell in cells} - {""}
            if is_currency and len(kinds) > 1:
                records.warn_of_unused(f"The column {name!r} has several currencies, but exposures are not converted.")
            elif kinds & {"short", "sell", "s"} and exposure.min() >= 0:
                records.warn_of_unused(f"The column {name!r} is not applied: a short needs a negative exposure.")
