"""The table of a book's rows, which is the only place where a portfolio meets a model.

A *row* is whatever has one set of chances: a grade of a chain, or a PD that positions were given. The table says which
row each position is on, and gives each row's chances over any stretch of time. The simulation and provisions both read
it, and neither reads a chain.

An *outcome* is where a row can end a stretch of time. Outcomes are counted from default, which is 0, up to the best
grade. Where only default counts there are two: default and survival.
"""

import abc
import copy
import functools
from collections.abc import Collection

import numpy as np

from .. import checks, labels
from ..coded import Coded
from ..errors import DataWarning, InputError, caution, counted, listing
from ..hints import Label
from ..kernels.base.jit import Array
from ..models.checked import CheckedChain
from ..models.piecewise import SAME_LENGTH
from ..notes import NO_EFFECT, Note
from .positions import Portfolio, labelling_of

SURVIVAL = 1  # The outcome, where only default counts.


def rescale(pd: Array | float, ratio: Array | float) -> Array:
    """A default probability over `ratio` times as long, at a constant hazard."""
    with np.errstate(divide="ignore"):
        return -np.expm1(np.log1p(-np.minimum(pd, 1.0)) * ratio)


class Rows(abc.ABC):
    outcomes = 2
    floor_binds = False  # Whether the floor on PDs has raised any chance that was read.
    is_steady = True  # Whether the chances over a stretch of time are known to depend on its length alone.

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

    @abc.abstractmethod
    def one_year_pd(self) -> Array:
        """By row."""

    @abc.abstractmethod
    def chances(self, rows: Array, length: float, start: float = 0.0) -> Array:
        """``(rows, outcomes)``: for a position that is on each of these rows at `start`, `length` years later."""


class PdRows(Rows):
    """A row for each distinct one-year PD of the portfolio. Each has a constant hazard."""

    def __init__(self, pd: Array, floor: float) -> None:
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

    def hazards(self) -> Array:
        """By position, with 0 for one that is in default. This needs no sorting."""
        return -np.log1p(-np.where(self.in_default(), 0.0, self._by_position))

    def one_year_pd(self) -> Array:
        return self._distinct[0]

    def chances(self, rows: Array, length: float, start: float = 0.0) -> Array:
        pd = rescale(self.one_year_pd()[rows], length)
        return np.stack([pd, 1 - pd], axis=1)


def find_ratings(ratings: Coded, states: tuple[Label, ...], unobserved: Collection[int], notes: list[Note]) -> Array:
    """Each position's state."""
    codes, names = ratings
    found = []
    for code, name in enumerate(names):
        state = labels.match_grade(name, states, notes)
        if state is None or state in unobserved:
            if state is None:
                fault = "is not one of the chain's states"
            else:
                fault = "had no data, so its PD is unknown. The states are"
            raise InputError(
                f"Position {np.argmax(codes == code)} is rated {labels.tidy(name)!r}, which {fault}: "
                f"{listing(states, 30)}. Map it to a grade that the chain covers."
            )
        found.append(state)
    return np.array(found, dtype=np.int64)[codes]


class GradeRows(Rows):
    """A row for each state of a chain. `survivors` are the states of the outcomes above default, from the worst up."""

    def __init__(self, grade: Array, chain: CheckedChain, *, migrating: bool, floor: float) -> None:
        if not migrating or floor:
            labels.need_default(chain.states, chain.default)
        self.chain = chain
        self.states = chain.states
        self.default = chain.default
        self.is_steady = chain.is_steady
        self.survivors = np.array([i for i in reversed(range(len(self.states))) if i != self.default])
        self.outcomes = 1 + len(self.survivors) if migrating else 2
        self._grade = grade
        self._floor = floor

    def under(self, chain: CheckedChain) -> "GradeRows":
        """The same positions under another chain, which has the same states."""
        rows = copy.copy(self)
        rows.chain = chain
        rows.is_steady = chain.is_steady
        return rows

    @property
    def of_position(self) -> Array:
        return self._grade

    @property
    def stay(self) -> Array:
        stay = np.full(len(self.states), SURVIVAL)
        if self.outcomes > 2:
            stay[self.survivors] = 1 + np.arange(len(self.survivors))
        return stay

    def in_default(self) -> Array:
        return self._grade == self.default

    def default_probability(self, t: Array, start: float = 0.0) -> Array:
        """``(times, rows)``, with the floor. A grade that had no data, which no position holds, has no PD but that."""
        pds = np.nan_to_num(self.chain.default_probability(t, start))
        return np.maximum(pds, rescale(self._floor, t)[:, None]) if self._floor else pds

    def one_year_pd(self) -> Array:
        length = self.chain.only_length or 1.0
        pds = np.nan_to_num(self.chain.default_probability(length))
        if length != 1:
            pds = np.asarray(rescale(pds, 1 / length))
        if self._floor:
            self.floor_binds |= bool((pds < self._floor)[self._grade].any())
        return np.maximum(pds, self._floor)

    def chances(self, rows: Array, length: float, start: float = 0.0) -> Array:
        covered = self.chain.only_length
        if covered is not None and abs(length / covered - 1) > SAME_LENGTH:
            raise InputError(
                f"The transition matrix covers {covered:g} years, but a step of {length:g} years is needed. "
                "Estimate a chain from it with `fit_em`."
            )
        matrix = self.chain.matrices(np.array([length]), start)[0, rows]
        pd = np.zeros(len(matrix)) if self.default is None else matrix[:, self.default]
        floored = np.maximum(pd, rescale(self._floor, length))
        others = matrix[:, self.survivors]
        if self.outcomes == 2:
            others = others.sum(axis=1, keepdims=True)
        raised = floored > pd
        self.floor_binds |= bool(raised.any())
        others[raised] *= ((1 - floored[raised]) / (1 - pd[raised]))[:, None]
        chances = np.column_stack([floored, others])
        chances[rows == self.default] = np.arange(self.outcomes) == SURVIVAL  # What has defaulted stays put.
        return chances


def _reached_without_data(chain: CheckedChain) -> list[Label]:
    """The states that had no data, and that obligors from other states can reach."""
    if not chain.unobserved:
        return []
    arrivals = chain.matrices(np.array([chain.only_length or 1.0]))[0].sum(axis=0)
    return [chain.states[i] for i in chain.unobserved if arrivals[i] > 1]


def _with_rated_defaults(pd: Array, ratings: Coded | None, notes: list[Note]) -> Array:
    """A position that is rated as in default has a PD of 1, whatever its own column says."""
    if ratings is None:
        return pd
    names = [labels.tidy(name) for name in ratings.names]
    defaults = labels.defaults_among(names)
    at_odds = np.array([name in defaults for name in names])[ratings.codes] & (pd < 1)
    if not at_odds.any():
        return pd
    text = (
        f"Rated {listing(defaults)}, but with a PD below 1: {counted(at_odds.sum(), 'position')}. Each was taken to be "
        "in default. If that is a grade like any other, leave the ratings out with `rating=False`."
    )
    caution(notes, Note(text, code="rated_default"), DataWarning)
    return np.where(at_odds, 1.0, pd)


def rows_of(
    portfolio: Portfolio,
    chains: list[CheckedChain],
    notes: list[Note],
    *,
    example: str,
    migrating: bool = False,
    pd_floor: float | None = None,
) -> Rows:
    """The table under the first of some `chains` with the same states, or by the positions' own PDs if there are none.

    `example` is a call that passes a chain, for the error if one is needed.
    """
    rule = "a share below 1, such as 0.0003"
    floor = 0.0 if pd_floor is None else checks.number(pd_floor, "pd_floor", checks.JUST_BELOW_ZERO, 1.0, rule)
    ratings = labelling_of(portfolio).rating
    if chains and ratings is not None:
        notes.extend(note for chain in chains for note in chain.notes)
        if portfolio.pd is not None:
            text = "The portfolio has both ratings and PDs; the ratings were used, since there is a chain."
            notes.append(Note(text, code="ratings_used"))
        grade = find_ratings(ratings, chains[0].states, {i for chain in chains for i in chain.unobserved}, notes)
        if blind := _reached_without_data(chains[0]):
            text = f"There were no data for {listing(blind)}: obligors who reach them never default."
            notes.append(Note(text, code="grades_without_data"))
        return GradeRows(grade, chains[0], migrating=migrating, floor=floor)
    remedy = f"Pass a chain, as in `{example}`."
    if migrating:
        raise InputError(f"Migration needs a chain, and a rating for each position. {remedy}")
    if portfolio.pd is None:
        raise InputError(f"The portfolio has ratings but no PDs. {remedy}")
    if chains:
        notes.append(Note("The portfolio has no ratings, so its PDs were used and the chain was not.", NO_EFFECT))
    return PdRows(_with_rated_defaults(portfolio.pd, ratings, notes), floor)
