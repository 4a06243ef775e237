"""Checked moves between numbered states, and the summaries that estimators take from them."""

import dataclasses
import functools
from typing import NamedTuple, Self

import numpy as np

from ..base import checks
from ..base.stored import Flags, Floats, Integers, expect, expect_indices, expect_one_length
from ..kernels.base.jit import Array
from ..kernels.estimation.likelihood import REVIEW, SURVIVAL, Sample

_SAME_GAP = 1 + 1e-9  # The ratio up to which two gaps differ only by rounding.
_KINDS = 3
SHORTEST_HORIZON, LONGEST_HORIZON = 1e-30, 1e30  # Years.


class Rows(NamedTuple):
    """Sparse observations, each with a positive weight. A period is an index into the horizons.

    An `exact` row rests on exact default dates, and has default as its destination. It got there at the very end of the
    period, unless it `survived`: then it is no move, and says only that the obligor was not in default by that time.
    """

    period: Integers
    origin: Integers
    destination: Integers
    weight: Floats
    exact: Flags
    survived: Flags

    @property
    def kind(self) -> Array:
        """A review, an exact arrival or a survival, as the kernels number them."""
        return self.exact.astype(np.int64) + self.survived

    @property
    def moved(self) -> Array:
        """The weight of each row as a move from its origin to its destination."""
        return np.where(self.survived, 0.0, self.weight) if np.count_nonzero(self.survived) else self.weight

    def _checked(self) -> Self:
        expect_one_length(*self)
        expect(not (self.exact & (self.origin == self.destination)).any(), "the rows are inconsistent")
        expect(self.exact[self.survived].all(), "a survival does not rest on exact default dates")
        expect(not self.survived.all(), "there is no move")
        checks.within(self.weight, "weight", 5e-324, 1e40, "positive")
        return self


def rows_of(weights: Array) -> Rows:
    """The sparse form of ``(periods, h, h)``."""
    cells = (weights.ravel() != 0).nonzero()[0]
    period, origin, destination = np.array(np.unravel_index(cells, weights.shape), dtype=np.int64)
    never = np.zeros(len(cells), dtype=bool)
    return Rows(period, origin, destination, weight=weights.ravel()[cells], exact=never, survived=never)


@dataclasses.dataclass(frozen=True, eq=False)
class Observations:
    """What a `Transitions` holds, without its labels. There are `h` states."""

    rows: Rows
    horizons: Floats
    h: int
    default: int | None
    order_is_guess: bool = False  # Whether the order of the states rests on the data alone.

    @functools.cached_property
    def pooled(self) -> Array:
        """The moves of all periods added up."""
        rows, h = self.rows, self.h
        return np.bincount(rows.origin * h + rows.destination, rows.moved, h * h).reshape(h, h)

    @property
    def shares(self) -> Array:
        """The pooled transition matrix. A state with no data stays put."""
        totals = self.pooled.sum(axis=1, keepdims=True)
        divisors = np.where(totals > 0, totals, 1.0)
        return np.where(totals > 0, self.pooled / divisors, np.eye(self.h))

    @property
    def is_one_matrix(self) -> bool:
        """Whether the periods can be pooled."""
        gaps = self.sample.gaps
        return bool(gaps[-1] <= gaps[0] * _SAME_GAP and not self.sample.exact.any())

    @functools.cached_property
    def exposure(self) -> Array:
        """The years watched, by state of origin, survivors' included."""
        rows = self.rows
        return np.bincount(rows.origin, rows.weight * self.horizons[rows.period], self.h)

    @functools.cached_property
    def starts(self) -> Array:
        """The weight that starts from each state, survivors' included."""
        return np.bincount(self.rows.origin, self.rows.weight, self.h)

    @functools.cached_property
    def unobserved(self) -> tuple[int, ...]:
        """The states, default aside, that nobody started from."""
        return tuple(i for i, weight in enumerate(self.starts.tolist()) if not weight and i != self.default)

    @functools.cached_property
    def allowed(self) -> Array:
        """Every move out of a state with data. Default absorbs unless the data show cures."""
        h, default = self.h, self.default
        allowed = (self.starts > 0).repeat(h).reshape(h, h)
        allowed.flat[:: h + 1] = False
        if default is not None and not self.pooled[default] @ allowed[default]:
            allowed[default] = False
        return allowed

    @functools.cached_property
    def sample(self) -> Sample:
        """The rows as the kernels take them: by ascending gap, with equal ones merged."""
        rows, h = self.rows, self.h
        if len(self.horizons) == 1 and len(rows.weight) == np.count_nonzero(self.pooled):  # Nothing to sort or merge.
            return Sample(self.horizons, np.array([0, len(rows.weight)]), *rows[1:])
        gaps, group = np.unique(self.horizons, return_inverse=True)
        moves = (group[rows.period] * h + rows.origin) * h + rows.destination
        keys, cell = np.unique(moves * _KINDS + rows.kind, return_inverse=True)
        moves, kind = np.divmod(keys, _KINDS)
        group = moves // (h * h)
        starts = np.flatnonzero(np.concatenate([[True], group[1:] != group[:-1], [True]]))
        return Sample(
            gaps=gaps[group[starts[:-1]]],
            starts=starts,
            origin=moves // h % h,
            destination=moves % h,
            weight=np.bincount(cell, rows.weight),
            exact=kind != REVIEW,
            survived=kind == SURVIVAL,
        )

    def _checked(self) -> Self:
        rows, default = self.rows, self.default
        expect_one_length(self.horizons)
        checks.within(self.horizons, "horizon", SHORTEST_HORIZON, LONGEST_HORIZON, "a positive number of years")
        expect_indices([rows.origin, rows.destination], self.h, "a state")
        expect_indices(rows.period, len(self.horizons), "a period")
        expect((rows.destination[rows.exact] == default).all(), "an exact time is not that of a default")
        cured = (rows.origin == default) & (rows.destination != default)
        expect(not (rows.survived.any() and cured.any()), "survival is counted, but default does not absorb")
        return self
