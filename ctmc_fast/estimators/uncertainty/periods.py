"""Whether periods of one length share a transition matrix (Anderson and Goodman, 1957).

Each grade has a table of periods by destinations. Most of its cells expect less than one move, where the deviance is
far from chi-square. So the p-value comes from dealing the grade's destinations out to its periods at random, which is
exact at any size.
"""

import dataclasses
import functools
import math
import weakref
from typing import NamedTuple

import numpy as np

from ...base.errors import warn
from ...base.notes import Note
from ...data.observations import Observations
from ...data.transitions import Transitions
from ...kernels.base.jit import Array
from ..em.bootstrap import saturated

_SEED = 0  # The same data must always give the same p-value, and so the same warning.
_FIRST_SHUFFLES = 199
_MOST_SHUFFLES = 1999
_CELLS_TO_SHUFFLE = 2_000_000  # Large tables get fewer shuffles, to stay within this many cells in all.
_PLAINLY_CHANCE = 0.2  # A p-value above this after the first shuffles needs no more.
_MOST_TO_SHUFFLE = 1e9  # Obligors; NumPy's limit for hypergeometric draws.
_DEVIANCE_TIE = 1e-9  # Relative, and absolute near zero.

_WARNING_P_VALUE = 1 / (_FIRST_SHUFFLES + 1)
_LEAST_WIDENING = 1.1  # A 95% interval that is too narrow by less than this still covers 92.5%.
_LEAST_DEFAULTS = 10  # Fewer say too little about how a grade's default rate varies.


class GradeTable(NamedTuple):
    """The moves from one grade: `counts` has a row for each period of one length, and no empty row or column."""

    origin: int
    destinations: Array
    counts: Array


def _freedom(counts: Array) -> int:
    periods, destinations = counts.shape
    return (periods - 1) * (destinations - 1)


def _expected(counts: Array) -> Array:
    pooled_shares = counts.sum(axis=0) / counts.sum()
    return np.outer(counts.sum(axis=1), pooled_shares)


def _deviance(counts: Array) -> float:
    return max(2 * float(saturated(counts, _expected(counts)).sum()), 0.0)


def _widening(tables: list[Array]) -> float:
    """The square root of Pearson's dispersion, by which quasi-likelihood multiplies standard errors."""
    pearson = 0.0
    for counts in tables:
        expected = _expected(counts)
        pearson += float((np.square(counts - expected) / expected).sum())
    return math.sqrt(pearson / sum(map(_freedom, tables)))


def _whole(counts: Array) -> Array:
    """In whole obligors, with no empty row or column."""
    rounded = counts.round()
    return rounded[np.ix_(rounded.any(axis=1), rounded.any(axis=0))]


def _shuffled_deviances(counts: Array, shuffles: int, random: np.random.Generator) -> Array:
    """The deviances of random tables with the margins of these whole `counts`."""
    if counts.sum() >= _MOST_TO_SHUFFLE:
        return random.chisquare(_freedom(counts), shuffles)
    totals = counts.sum(axis=0).astype(np.int64)
    sizes = counts.sum(axis=1).astype(np.int64)
    undealt = np.repeat(totals[:, None], shuffles, axis=1)
    deviances = np.zeros(shuffles)
    for size, expected in zip(sizes, _expected(counts), strict=True):
        dealt = np.empty_like(undealt)
        places = np.full(shuffles, size)
        others = undealt.sum(axis=0)
        for j, available in enumerate(undealt):
            others -= available
            dealt[j] = random.hypergeometric(available, others, places)
            places -= dealt[j]
        undealt -= dealt
        deviances += 2 * saturated(dealt.T, expected)
    return deviances


def _p_value(tables: list[Array]) -> float:
    """The share of shuffles, counting the data as one, whose deviance is as large as the data's."""
    tables = [counts for counts in map(_whole, tables) if min(counts.shape) > 1]
    if not tables:
        return 1.0
    deviance = sum(map(_deviance, tables))
    threshold = deviance - _DEVIANCE_TIE * (1 + deviance)
    random = np.random.default_rng(_SEED)

    def count_as_large(shuffles: int) -> int:
        deviances = sum(_shuffled_deviances(counts, shuffles, random) for counts in tables)
        return int(np.sum(deviances >= threshold))

    as_large = 1 + count_as_large(_FIRST_SHUFFLES)
    p_value = as_large / (_FIRST_SHUFFLES + 1)
    cells = sum(counts.size for counts in tables)
    shuffles = min(_CELLS_TO_SHUFFLE // cells, _MOST_SHUFFLES)
    if p_value > _PLAINLY_CHANCE or shuffles <= _FIRST_SHUFFLES:
        return p_value
    as_large += count_as_large(shuffles - _FIRST_SHUFFLES)
    return as_large / (shuffles + 1)


@dataclasses.dataclass(frozen=True, eq=False)
class Comparison:
    """The periods set against each other. Only `tables` means anything for shares with no sample size."""

    tables: list[GradeTable]
    default: int | None

    @property
    def _counts(self) -> list[Array]:
        return [table.counts for table in self.tables]

    @property
    def deviance(self) -> float:
        """Twice the log-likelihood that pooling the periods loses."""
        return sum(map(_deviance, self._counts))

    @property
    def degrees_of_freedom(self) -> int:
        return sum(map(_freedom, self._counts))

    @functools.cached_property
    def p_value(self) -> float:
        return _p_value(self._counts)

    @functools.cached_property
    def widening(self) -> float:
        """How many times its binomial error a typical share varies between periods."""
        return _widening(self._counts)

    @functools.cached_property
    def default_widenings(self) -> dict[int, float]:
        """The same for the default rate of each grade with enough defaults."""
        by_grade: dict[int, list[Array]] = {}
        for origin, destinations, counts in self.tables:
            is_default = destinations == self.default
            defaults = counts[:, is_default].sum(axis=1)
            survivors = counts[:, ~is_default].sum(axis=1)
            if origin != self.default and defaults.sum() >= _LEAST_DEFAULTS:
                by_grade.setdefault(origin, []).append(np.column_stack([defaults, survivors]))
        return {grade: _widening(tables) for grade, tables in by_grade.items()}


def _tables(observations: Observations) -> list[GradeTable]:
    """One for each length of period and grade that has two periods and two destinations to compare."""
    horizons = observations.horizons
    if len(horizons) == 1 or observations.sample.exact.any():
        return []
    if observations.is_one_matrix:
        length = np.zeros(len(horizons), dtype=np.int64)
    else:
        _, length = np.unique(horizons, return_inverse=True)
    rows = observations.rows
    is_repeated = np.bincount(length)[length] > 1
    compared = np.flatnonzero(is_repeated[rows.period])
    keys = length[rows.period[compared]] * observations.h + rows.origin[compared]
    order = np.argsort(keys, kind="stable")
    breaks = np.flatnonzero(np.diff(keys[order])) + 1

    tables = []
    for members in np.split(compared[order], breaks):
        periods, row = np.unique(rows.period[members], return_inverse=True)
        destinations, column = np.unique(rows.destination[members], return_inverse=True)
        if len(periods) > 1 and len(destinations) > 1:
            counts = np.zeros((len(periods), len(destinations)))
            np.add.at(counts, (row, column), rows.weight[members])
            tables.append(GradeTable(int(rows.origin[members[0]]), destinations, counts))
    return tables


_COMPARISONS: weakref.WeakKeyDictionary[Observations, Comparison] = weakref.WeakKeyDictionary()


def compare_periods(data: Transitions) -> Comparison | None:
    """None unless two periods have the same length. The result is kept for as long as the data are."""
    observations = data._observations
    if observations not in _COMPARISONS:
        _COMPARISONS[observations] = Comparison(_tables(observations), observations.default)
    comparison = _COMPARISONS[observations]
    return comparison if comparison.tables else None


def describe_widest_swing(data: Transitions, comparison: Comparison) -> str:
    """A clause on the share that varies most, for its binomial error. Staying is left out: it mirrors the moves."""
    swings = []
    for origin, destinations, counts in comparison.tables:
        sizes = counts.sum(axis=1)
        for destination, moves in zip(destinations, counts.T, strict=True):
            others = sizes - moves
            if destination != origin and others.any():
                shares = moves / sizes
                deviance = _deviance(np.column_stack([moves, others]))
                swings.append((deviance, origin, destination, shares.min(), shares.max()))
    _, origin, destination, low, high = max(swings)
    return f"{data.states[origin]}→{data.states[destination]} ranges from {low:.1%} to {high:.1%}"


def warn_of_dependence(data: Transitions) -> tuple[Note, ...]:
    """Warn if the periods show that intervals are too narrow, and return that warning as the notes for one."""
    comparison = compare_periods(data) if data.has_sample_size else None
    if comparison is None:
        return ()
    by_grade = comparison.default_widenings
    widest = max([comparison.widening, *by_grade.values()])
    if widest < _LEAST_WIDENING or comparison.p_value > _WARNING_P_VALUE:
        return ()

    widths = f"roughly {max(comparison.widening, 1.0):.1f} times as wide for a typical rate"
    if widest > _LEAST_WIDENING * comparison.widening:
        grade = max(by_grade, key=by_grade.__getitem__)
        widths += f", and up to {widest:.1f} times for a PD (that of {data.states[grade]})"
    message = Note(
        "Intervals, standard errors and sampled chains take obligors to be independent, but the periods differ by "
        f"more than that allows. As bounds on the long run they should be {widths}. "
        "Those of `fit_cycle` allow for it.",
        code="dependent_obligors",
    )
    warn(message)
    return (message,)
