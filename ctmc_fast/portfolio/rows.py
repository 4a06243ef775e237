"""The table of a book's rows, which a bound model gives.

A *row* is whatever has one set of chances: a grade of a segment's chain, a PD that positions were given, or one loan.
The table says which row each position is on, and gives each row's chances over any stretch of time. The simulation
and provisions both read it, and neither reads a chain.

An *outcome* is where a row can end a stretch of time. Outcomes are counted from default, which is 0, up to the best
grade. Where only default counts there are two: default and survival. A segment with fewer grades than another has no
chance of the highest outcomes.
"""

import abc
import functools

import numpy as np

from ..base import labels
from ..base.hints import Label
from ..kernels.base.jit import Array
from ..models.checked import CheckedChain
from .positions import Portfolio, labelling_of

SURVIVAL = 1  # The outcome, where only default counts.


def rescale(pd: Array | float, ratio: Array | float) -> Array:
    """A default probability over `ratio` times as long, at a constant hazard."""
    with np.errstate(divide="ignore"):
        return -np.expm1(np.log1p(-np.minimum(pd, 1.0)) * ratio)


def rated_in_default(portfolio: Portfolio) -> Array:
    """By position, where no chain says which state that is."""
    ratings = labelling_of(portfolio).rating
    if ratings is None:
        return np.zeros(len(portfolio), dtype=bool)
    names = [labels.tidy(name) for name in ratings.names]
    defaults = labels.defaults_among(names)
    return np.array([name in defaults for name in names])[ratings.codes]


class Rows(abc.ABC):
    outcomes = 2
    floor_binds = False  # Whether the floor on PDs has raised any chance that was read.
    is_steady = True  # Whether the chances over a stretch of time are known to depend on its length alone.
    names: tuple[Label, ...] = ()  # Of the rows that are grades, which come first.
    chains: tuple[CheckedChain, ...] = ()  # Of those grades.

    @property
    @abc.abstractmethod
    def of_position(self) -> Array:
        """Each position's row."""

    @property
    @abc.abstractmethod
    def stay(self) -> Array:
        """By row: the outcome that is no move."""

    @abc.abstractmethod
    def in_default(self) -> Array:
        """By position: whether it is in default already."""

    def rated_as_default(self) -> Array:
        """By position: whether its rating says so, rather than only a PD of 1. Its loss is then taken as booked."""
        return self.in_default()

    def step_up_to(self, length: float) -> None:  # noqa: B027
        """Say how long the longest stretch is that will be asked for."""

    @abc.abstractmethod
    def one_year_pd(self) -> Array:
        """By row."""

    @abc.abstractmethod
    def chances(self, rows: Array, length: float, start: float = 0.0) -> Array:
        """``(rows, outcomes)``: for a position that is on each of these rows at `start`, `length` years later."""

    @abc.abstractmethod
    def pds_at(self, rows: Array, lengths: Array, start: float = 0.0) -> Array:
        """The chance of default from each of these rows at `start`, within its own one of the `lengths`."""


class PdRows(Rows):
    """A row for each distinct one-year PD of the portfolio. Each has a constant hazard."""

    def __init__(self, pd: Array, floor: float, *, rated_as_default: Array) -> None:
        self._rated_as_default = rated_as_default
        self._by_position = np.maximum(pd, floor)
        self.floor_binds = bool(pd.min() < floor)

    @functools.cached_property
    def _distinct(self) -> tuple[Array, Array]:
        return np.unique(self._by_position, return_inverse=True)

    @property
    def of_position(self) -> Array:
        return self._distinct[1]

    @property
    def stay(self) -> Array:
        return np.full(len(self.one_year_pd()), SURVIVAL)

    def in_default(self) -> Array:
        return self._by_position == 1

    def rated_as_default(self) -> Array:
        return self._rated_as_default

    def hazards(self) -> Array:
        """By position, with 0 for one that is in default. This needs no sorting."""
        return -np.log1p(-np.where(self.in_default(), 0.0, self._by_position))

    def one_year_pd(self) -> Array:
        return self._distinct[0]

    def chances(self, rows: Array, length: float, start: float = 0.0) -> Array:
        pd = rescale(self.one_year_pd()[rows], length)
        return np.stack([pd, 1 - pd], axis=1)

    def pds_at(self, rows: Array, lengths: Array, start: float = 0.0) -> Array:
        return np.asarray(rescale(self.one_year_pd()[rows], lengths))
