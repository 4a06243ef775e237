"""What identifies a provision: its date, the release, and the inputs that go into its digest."""

import dataclasses
import pkgutil

import numpy as np

from ..base.errors import InputError, caution
from ..base.hints import Moment
from ..base.notes import Note
from ..data.clock import day_of
from ..kernels.base.jit import Array
from ..models.checked import CheckedChain
from ..portfolio.binding import Part
from ..portfolio.positions import Portfolio
from ..portfolio.rows import RowTable
from .staging import Staging

_SOME_TIMES = np.array([0.01, 0.1, 1.0])  # Of the longest maturity: where a foreign model is told from others.
_SAME_DATE = np.timedelta64(3, "D")  # The last business day of a month stands for its end.


def release() -> str:
    return str(pkgutil.resolve_name("ctmc_fast:__version__"))


def date_of(as_of: Moment | None, portfolio: Portfolio, parts: list[Part], notes: list[Note]) -> str | None:
    """The one that was given, or that at which the portfolio or the forecasts were read."""
    date = portfolio._as_of if as_of is None else day_of(as_of, "as_of")
    if portfolio._as_of not in (None, date):
        raise InputError(f"as_of is {date}, but the portfolio was read as of {portfolio._as_of}.")
    own = [table.loans[0] for part in parts for table in part.tables if table.loans is not None]
    for theirs in dict.fromkeys(curves.as_of for curves in own if curves.as_of is not None):
        date = date or theirs
        if abs(np.datetime64(theirs) - np.datetime64(date)) > _SAME_DATE:
            text = f"The provision is as of {date}, but its forecasts were read as of {theirs}. Read both at one date."
            caution(notes, Note(text, code="other_date"))
    return date


def _of_chain(chain: CheckedChain, times: Array) -> object:
    return chain.states, chain.default, chain.matrices(times) if chain.steps is None else chain.steps


def _of_table(table: RowTable, times: Array) -> object:
    if table.loans is not None:
        return table.loans
    if table.scales:
        return table.of_position, [_of_chain(scale.chain, times) for scale in table.scales]
    return table.hazards if table.hazards is not None else (table.of_position, table.default_probability(times))


def inputs_of_model(parts: list[Part], longest: float) -> object:
    """As the engine read it, for loans of up to that maturity."""
    return [(part.positions, [_of_table(table, longest * _SOME_TIMES) for table in part.tables]) for part in parts]


def inputs_of_staging(staging: Staging | None) -> object:
    """All but the model at origination."""
    if staging is None:
        return None
    values = {field.name: getattr(staging, field.name) for field in dataclasses.fields(staging)}
    return {
        name: value if isinstance(value, str) else float(value)
        for name, value in values.items()
        if name != "origination"
    }
