"""What a regression needs to give a chain for any values of its covariates.

Each possible *move* has a size: its rate a year or, in a model with a *step*, its odds against staying. The logarithm
of that size is a baseline plus the *effects* of the covariates. A covariate has one *term* if it is a quantity, one for
each label but the reference, or one for each knot but the reference if its effect is a spline.
"""

from typing import NamedTuple, Self

import numpy as np

from ..base import checks, labels
from ..base.errors import InputError
from ..base.stored import Flags, Floats, Integers, expect, expect_indices, expect_shape
from ..kernels.base.jit import Array
from ..models.chain import MarkovChain, with_generator
from ..models.rates import close_rows
from .splines import reference_of, splines_at

_FAR_OUTSIDE = 0.25  # Of a covariate's range.
_LARGEST_LOG = 300.0


class Term(NamedTuple):
    """A column of the design: a covariate's number, whether it has this level, or the weight of this knot."""

    covariate: str
    level: str | None = None
    knot: str | None = None

    @property
    def subject(self) -> str:
        """What a warning calls it. A spline is one effect, whatever its knots."""
        return self.name if self.knot is None else self.covariate

    @property
    def name(self) -> str:
        if self.knot is not None:
            return f"{self.covariate} at {self.knot}"
        return self.covariate if self.level is None else f"{self.covariate}={self.level}"


class Predictor(NamedTuple):
    """The *coefficients* are each move's log baseline, and then each term's and later period's effect on each move."""

    base: MarkovChain  # The baseline sizes, laid out as a generator even if they are odds.
    step: float | None  # Years.
    stays: Flags  # By state: whether an obligor can stay for a step. If not, the odds are against its commonest move.
    moves: Integers  # (moves, 2), by origin.
    terms: tuple[Term, ...]
    levels: dict[str, tuple[str, ...]]  # The reference first.
    knots: dict[str, Floats]
    centres: Floats  # By term.
    ranges: Floats  # (terms, 2): the least and the greatest value in the records; for a knot, of its covariate
    slopes: Floats  # (terms + later periods, h, h): the effects, with 0 for those that were left out
    starts: Floats  # The years from the first record to each later period.
    covariance: Floats | None  # Of the coefficients. Files of format 2 have none.
    clocks: dict[str, float]  # The covariates that grew steadily in the records, and by how much a year.
    common: tuple[str, ...]  # The covariates that went by the date, alike for all obligors.
    drifts: dict[str, float] = {}  # By quantity: the root mean square of its change since an obligor's first record.
    gap: float = 1 / 12  # The usual years between records.
    has_outcomes: bool = False  # Whether a row's values drove the step that ended on it, and not the one that began.

    @property
    def covariates(self) -> list[str]:
        return list(dict.fromkeys(term.covariate for term in self.terms))

    def terms_of(self, covariate: str) -> list[int]:
        return [k for k, term in enumerate(self.terms) if term.covariate == covariate]

    def by_move(self, matrices: Array) -> Array:
        return matrices[..., self.moves[:, 0], self.moves[:, 1]]

    def as_matrices(self, by_move: Array) -> Array:
        matrices = np.zeros((*by_move.shape[:-1], *self.base.generator.shape))
        matrices[..., self.moves[:, 0], self.moves[:, 1]] = by_move
        return matrices

    def slopes_of(self, covariate: str) -> Array:
        """``(its terms, moves)``."""
        return self.by_move(self.slopes[self.terms_of(covariate)])

    def period_logs(self) -> Array:
        """``(periods, moves)``: the log baselines."""
        later = self.by_move(self.slopes[len(self.terms) :])
        baseline = np.log(np.maximum(self.by_move(self.base.generator), np.finfo(float).tiny))
        return baseline + np.pad(later, ((1, 0), (0, 0)))

    def effect(self, covariate: str, values: Array) -> Array:
        """``(moves, values)``. Labels are given by their places among the covariate's levels."""
        slopes, centres = self.slopes_of(covariate), self.centres[self.terms_of(covariate)]
        if covariate in self.knots:
            return splines_at(self.knots[covariate], slopes, values)
        if covariate in self.levels:
            by_level = np.pad(slopes, ((1, 0), (0, 0))) - centres @ slopes
            return by_level.T[:, values]
        return np.outer(slopes[0], values - centres[0])

    def place_of(self, covariate: str, label: object) -> int | None:
        """Among the covariate's levels."""
        known = self.levels[covariate]
        tidy = str(labels.tidy(label))
        as_number = str(int(tidy)) if tidy.isdecimal() else tidy  # A reader may have taken the code 01 for a number.
        return next((known.index(text) for text in (str(label), tidy, as_number) if text in known), None)

    def is_used(self, term: int, values: Array) -> bool:
        """Whether that term's effects matter for any of these values of its covariate."""
        covariate, level, knot = self.terms[term]
        own = values if level is None else values == self.levels[covariate].index(level)
        return knot is not None or bool(np.any(own != self.centres[term]))

    def range_of(self, covariate: str) -> tuple[float, float]:
        low, high = self.ranges[self.terms_of(covariate)[0]].tolist()
        return low, high

    def centre_of(self, covariate: str) -> float:
        """A quantity's mean in the records, or the middle knot of its spline."""
        if covariate in self.knots:
            return float(self.knots[covariate][reference_of(self.knots[covariate])])
        return float(self.centres[self.terms_of(covariate)[0]])

    def are_far_outside(self, covariate: str, values: Array) -> Array:
        low, high = self.range_of(covariate)
        margin = _FAR_OUTSIDE * (high - low)
        return (values < low - margin) | (values > high + margin)

    def step_matrices(self, odds: Array) -> Array:
        """From odds that are laid out as generators."""
        with_staying = np.maximum(odds, 0.0) + np.diag(self.stays * 1.0)
        return with_staying / with_staying.sum(axis=-1, keepdims=True)

    def shifted(self, changes: Array) -> "Predictor":
        """With these changes to its coefficients, and no covariance."""
        by_effect = self.as_matrices(changes.reshape(1 + len(self.slopes), -1))
        sizes = np.maximum(self.base.generator, 0.0) * np.exp(by_effect[0].clip(-_LARGEST_LOG, _LARGEST_LOG))
        base = with_generator(self.base, close_rows(sizes))
        return self._replace(base=base, slopes=self.slopes + by_effect[1:], covariance=None)

    def _expect_terms(self) -> None:
        for name in self.covariates:
            own = [self.terms[k].level for k in self.terms_of(name)]
            levels, knots = self.levels.get(name, ()), self.knots.get(name, np.empty(0))
            expect(own == list(levels[1:] or levels or [None] * len(own)), "the labels do not match")
            expect(levels or len(own) == (len(knots) - 1 if name in self.knots else 1), "the knots do not match")
            expect(knots.ndim == 1 and (np.diff(knots) > 0).all(), "the knots are out of order")
            checks.finite(knots, "the knots")
        expect(
            {*self.levels, *self.knots, *self.clocks, *self.drifts} <= set(self.covariates), "a covariate has no term"
        )

    def _checked(self) -> Self:
        h, terms = len(self.base.states), len(self.terms)
        slopes = self.slopes.reshape(terms + len(self.starts), h, h)  # JSON forgets the shape of an empty array.
        ranges = self.ranges.reshape(terms, 2)
        self._expect_terms()
        expect_shape((terms,), self.centres)
        expect_shape((h,), self.stays)
        expect_shape((max(len(self.moves), 1), 2), self.moves)
        expect_indices(self.moves, h, "a move")
        origin, destination = self.moves.T
        in_order = (np.diff(origin * h + destination) > 0).all()
        expect(in_order and (origin != destination).all(), "the moves are out of order")
        expect((self.stays | (self.base.generator > 0).any(axis=1)).all(), "a state can be neither kept nor left")
        figures = [slopes.ravel(), self.centres, ranges.ravel(), np.array([*self.clocks.values(), self.gap])]
        figures.append(np.array([*self.drifts.values()]))
        checks.finite(np.concatenate(figures), "the effects")
        checks.within(np.diff(self.starts, prepend=0.0), "each period", 1e-300, 1e12, "a positive number of years")
        expect(self.step is None or 1e-3 <= self.step <= 100, "the step is out of range")
        expect(self.gap >= 0, "the gap between records is negative")
        if self.covariance is not None:
            expect_shape(((1 + len(slopes)) * len(origin),) * 2, self.covariance)
            checks.within(self.covariance, "the covariance", -1e300, 1e300, "finite")
        return self._replace(slopes=slopes, ranges=ranges)


def need_covariance(predictor: Predictor) -> Array:
    if predictor.covariance is None:
        raise InputError(
            "This model has no covariance, as it is itself a draw, or was saved by release 0.2.0. Fit it again."
        )
    return predictor.covariance
