"""The counts from which the factors are estimated, and the cycle that a set of parameters gives."""

from typing import NamedTuple

import numpy as np

from ...base import labels
from ...base.errors import InputError
from ...base.notes import Note
from ...data.transitions import Transitions
from ...kernels.base.jit import Array
from ...models.cycle import CreditCycle, cycle_of, from_default_up
from ..base.fit import need_sample_size
from .drivers import Drivers
from .likelihood import CycleLikelihood, CyclePoint, within_precision
from .migration import fit_migration

FEWEST_PERIODS = 4


_FIRST_SLOPE = 0.2
_NO_GAIN = 1e-7  # In log-likelihood, over a correlation of 0.
_NO_MIGRATION = "The cycle has no migration, so over several periods it understates the good grades' PDs."


class Estimate(NamedTuple):
    model: CycleLikelihood
    point: CyclePoint
    converged: bool


def grades_of(data: Transitions) -> list[int]:
    """The states other than default and the exits."""
    observations = data._observations
    exits = labels.exits_among(data.states, observations.default, observations.pooled)
    return [i for i in range(len(data.states)) if i != observations.default and i not in exits]


def check_periods(data: Transitions) -> None:
    need_sample_size(data, "The cycle")
    if not data._observations.is_one_matrix:
        raise InputError(
            "The cycle needs periods of one length, such as yearly matrices, "
            "or records that were counted with `cohorts()`."
        )
    if (periods := periods_with_data(data)) < FEWEST_PERIODS:
        raise InputError(
            f"The cycle needs at least {FEWEST_PERIODS} periods, and the data have {periods}. Give a matrix, or counts "
            "of defaults, for each year; or assume a correlation, as in `CreditCycle(data, 0.05)`."
        )


class CycleCounts:
    """`moves` are ``(periods, grades, outcomes)``, from default up. The factors rest on the `counts`.

    Those are the same, unless the factors come `from_defaults`: then their outcomes are default and survival.
    """

    def __init__(self, data: Transitions, *, from_defaults: bool) -> None:
        self.data, self.from_defaults = data, from_defaults
        observations = data._observations
        self.rising = from_default_up(data.states, observations.default, observations.pooled)
        self.moves = data.counts[:, :, self.rising]
        self.exact_counts = self.moves
        if from_defaults:
            self.exact_counts = np.stack([self.moves[..., 0], self.moves[..., 1:].sum(axis=2)], axis=2)
        self.counts = within_precision(self.exact_counts)

    def estimate(self, drivers: Drivers | None) -> Estimate:
        pooled = self.counts.sum(axis=0)
        model = CycleLikelihood(self.counts, pooled > 0, None if drivers is None else drivers.white)
        if not model.cuts:
            raise InputError("Every grade has only one outcome, so the data show nothing of a cycle.")
        shares = pooled / np.maximum(pooled.sum(axis=1, keepdims=True), np.finfo(float).tiny)
        flat, start = (model.at(model.parameters_of(shares, slope)) for slope in (0.0, _FIRST_SLOPE))
        if flat is None or start is None:
            raise InputError("Some counts are too small beside the others to be told from zero. Round them.")
        best, converged = model.best(start)
        return Estimate(model, flat, True) if best.value < flat.value + _NO_GAIN else Estimate(model, best, converged)

    def log_likelihood(self, estimate: Estimate) -> float:
        """Of the counts as they were given."""
        if np.array_equal(self.counts, self.exact_counts):
            return estimate.point.value
        model = CycleLikelihood(self.exact_counts, estimate.model.possible, estimate.model.drivers)
        point = model.at(estimate.point.parameters)
        return -np.inf if point is None else point.value

    def cycle_at(
        self, estimate: Estimate, parameters: Array, drivers: Drivers | None, weights: Array | float = 1.0
    ) -> CreditCycle:
        """Migration is fitted to the estimate's factors, with these `weights` on the periods."""
        model, point, _ = estimate
        observations = self.data._observations
        chances, migration_correlation = model.chances_of(parameters), None
        if self.from_defaults:
            moves = self.moves * np.reshape(weights, (-1, 1, 1))
            chances, migration_correlation = fit_migration(moves, chances[:, 0], point.factors, point.variances)
        grades = [i for i in range(observations.h) if i != observations.default]
        is_static = len(grades) > 1 and not (observations.pooled * (1 - np.eye(observations.h)))[:, grades].any()
        has_data = model.possible.sum(axis=1, keepdims=True) > 0
        notes = [Note(_NO_MIGRATION, code="no_migration")] if is_static else []
        return cycle_of(
            np.where(has_data, chances[:, np.argsort(self.rising)], np.eye(observations.h)),
            model.correlation(parameters),
            migration_correlation=migration_correlation,
            link=None if drivers is None else drivers.link(parameters[model.cuts :]),
            horizon=float(self.data.horizons[0]),
            states=self.data.states,
            default=observations.default,
            order_is_guess=self.data._observations.order_is_guess,
            unobserved=labels.without_data(observations.unobserved, self.data.states),
            notes=notes,
        )


def periods_with_data(data: Transitions) -> int:
    return len(np.unique(data._observations.rows.period))
