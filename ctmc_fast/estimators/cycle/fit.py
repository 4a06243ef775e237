"""Estimate the credit cycle."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar, cast

import numpy as np

from ... import checks, labels
from ...data import order
from ...data.transitions import Transitions, TransitionsLike, as_transitions, observations_of
from ...errors import ConvergenceWarning, DataWarning, InputError, caution, listing, warn
from ...hints import ArrayLike, Seed
from ...interval import Interval, labelled
from ...kernels.base.jit import Array
from ...models.cycle import CreditCycle, cycle_of, from_default_up
from ...models.default_table import horizons_of, table_with_bounds
from ...notes import Note
from ...storable import Storable
from ...text import probability, table, with_notes
from ..base.fit import need_sample_size
from .likelihood import STEEPEST, CycleLikelihood, Point, correlation_of, covariance_of, profile_end

if TYPE_CHECKING:
    import pandas as pd

FEWEST_PERIODS = 4
_A_WHOLE_CYCLE = 10.0  # Years.
_FIRST_SLOPE = 0.2
_NO_GAIN = 1e-7  # In log-likelihood, over a correlation of 0.
_FARTHEST_CUT = 9.0
_STRIDES = (1e-3, 0.5)  # The least and the most that a search for a bound starts with.
_TRACE = 1e-4  # Of one obligor: what an outcome that never happened starts its profile with.
_FEWEST_EXPECTED = 1.0  # Defaults, for a cell to count in the check of their spread.
_MOST_DISPERSION = 2.0
_NO_MIGRATION = "The cycle has no migration, so over several periods it understates the good grades' PDs."
_METHOD = "profile"


def _counts(data: Transitions) -> tuple[Array, Array]:
    """With the outcomes from default up; and those outcomes."""
    rising = from_default_up(data.states, observations_of(data).default)
    return data.counts[:, :, rising], rising


def _cycle_at(data: Transitions, model: CycleLikelihood, parameters: Array) -> CreditCycle:
    observations = observations_of(data)
    chances = model.chances_of(parameters)[:, np.argsort(from_default_up(data.states, observations.default))]
    grades = [i for i in range(observations.h) if i != observations.default]
    is_static = len(grades) > 1 and not (observations.pooled * (1 - np.eye(observations.h)))[:, grades].any()
    return cycle_of(
        np.where(model.possible.sum(axis=1, keepdims=True) > 0, chances, np.eye(observations.h)),
        correlation_of(min(abs(parameters[-1]), STEEPEST)),
        horizon=float(data.horizons[0]),
        states=data.states,
        default=observations.default,
        unobserved=labels.without_data(observations.unobserved, data.states),
        notes=[Note(_NO_MIGRATION, code="no_migration")] if is_static else [],
    )


def _periods_with_data(data: Transitions) -> int:
    return len(np.unique(observations_of(data).rows.period))


_Method = TypeVar("_Method", bound=Callable[..., Interval])


def _asks_for_keyword(method: _Method) -> _Method:
    """A level given by its place still counts as the level, with a warning."""

    @functools.wraps(method)
    def checked(self: CycleFit, *placed: float, **named: float) -> Interval:
        if len(placed) == 1:
            level = checks.level(placed[0], "A cycle's default_interval takes no time, so its argument, the level,")
            text = (
                f"{level:g} was taken as the interval's level, not as a time: a cycle's interval is for one period. "
                f"Write default_interval(level={level:g})."
            )
            warn(Note(text, code="level_by_place"), DataWarning)
        return method(self, *placed, **named)

    return cast(_Method, checked)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CycleFit(Storable):
    """An estimated credit cycle.

    Attributes
    ----------
    cycle : CreditCycle
    factors : (periods,)
        Each period's mean z, given its moves: negative in bad times.
    log_likelihood : float
    converged : bool
    data : Transitions
    notes : tuple of Note
    """

    cycle: CreditCycle
    factors: Array
    log_likelihood: float
    converged: bool
    data: Transitions
    notes: tuple[Note, ...]

    @property
    def correlation(self) -> float:
        return self.cycle.correlation

    @property
    def long_run_pd(self) -> Array:
        """Each state's chance of default within one period, averaged over the cycle: ``(h,)``."""
        return self.cycle.chain([]).default_probability(self.cycle.horizon)

    def _start(self, unseen: tuple[int, int] | None = None) -> tuple[CycleLikelihood, Point]:
        """At the estimate; or next to it, where one grade may also have an outcome that it never had."""
        counts, rising = _counts(self.data)
        possible = counts.sum(axis=0) > 0
        chances = self.cycle.long_run[:, rising]
        if unseen is not None:
            possible[unseen] = True
            chances[unseen] = _TRACE / max(counts[:, unseen[0]].sum(), 1.0)
            chances /= chances.sum(axis=1, keepdims=True)
        model = CycleLikelihood(counts, possible)
        point = model.at(model.parameters_of(chances, math.sqrt(self.correlation / (1 - self.correlation))))
        if point is None:
            raise InputError("The cycle does not fit its own data; estimate it again with `fit_cycle`.")
        return model, point

    @functools.cached_property
    def _estimate(self) -> tuple[CycleLikelihood, Point]:
        return self._start()

    def _target(self, level: float) -> float:
        """The log-likelihood at a bound. Its drop is that which is exact for the mean of so many normal periods."""
        from scipy import special

        periods = _periods_with_data(self.data)
        student = special.stdtrit(periods - 1, 0.5 + 0.5 * checks.level(level))
        return self.log_likelihood - 0.5 * periods * math.log1p(student**2 / (periods - 1))

    def _ends(
        self, start: tuple[CycleLikelihood, Point], fixed: int, limits: tuple[float, ...], level: float
    ) -> list[float]:
        model, point = start
        stride = float(np.clip(2.5 * math.sqrt(covariance_of(point.hessian)[fixed, fixed]), *_STRIDES))
        return [
            profile_end(model, point, fixed, target=self._target(level), stride=stride, limit=end) for end in limits
        ]

    def correlation_interval(self, level: float = 0.95) -> Interval:
        """By profile likelihood."""
        model, _ = self._estimate
        low, high = map(correlation_of, self._ends(self._estimate, model.size - 1, (0.0, STEEPEST), level))
        return Interval(np.float64(low), np.float64(high), level, _METHOD)  # type: ignore[arg-type]

    @_asks_for_keyword
    def default_interval(self, level: float = 0.95) -> Interval:
        """For `long_run_pd`, by profile likelihood. It allows for the luck of which periods were seen.

        Pass `level` by name, since other fits take a time in this place.
        """
        from scipy import special

        estimates = self.long_run_pd
        low, high = estimates.copy(), estimates.copy()
        for i, state in enumerate(self.data.states):
            if np.isnan(estimates[i]) or state == self.data.default or labels.is_exit(state):
                continue
            if estimates[i] == 0:
                start = self._start(unseen=(i, 0))
                (high[i],) = special.ndtr(self._ends(start, start[0].lowest_cut(i), (_FARTHEST_CUT,), level))
            elif estimates[i] == 1:
                start = self._start(unseen=(i, 1))
                (low[i],) = special.ndtr(self._ends(start, start[0].lowest_cut(i), (-_FARTHEST_CUT,), level))
            else:
                limits = (-_FARTHEST_CUT, _FARTHEST_CUT)
                low[i], high[i] = special.ndtr(
                    self._ends(self._estimate, self._estimate[0].lowest_cut(i), limits, level)
                )
        return labelled(Interval(low, high, level, _METHOD), self.data.states)

    def default_table(self, t: ArrayLike | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Each grade's long-run default probability at `t`, by default one period, as `value`.

        `low` and `high` are those of `default_interval`, which covers one period, so they are NaN at any other time.
        """
        horizons = horizons_of(self.cycle.horizon if t is None else t)
        one_period = self.default_interval(level=level)
        is_period = np.isclose(horizons, self.cycle.horizon)[..., None]
        low, high = (np.where(is_period, end, np.nan) for end in (one_period.low, one_period.high))
        return table_with_bounds(self.cycle.chain([]), horizons, Interval(low, high, level, _METHOD))

    def sample_cycles(self, n: int, *, rng: Seed = None) -> list[CreditCycle]:
        """Cycles that the data leave likely, from a t approximation to the likelihood. A move never seen stays so."""
        model, point = self._estimate
        random = checks.random_generator(rng)
        n = checks.whole(n, "n")
        checks.fits_in_memory(16.0 * n * self.cycle.long_run.size, f"{n:,} cycles", "Take fewer.")
        periods = _periods_with_data(self.data)
        normals = random.standard_normal((n, model.size)) @ np.linalg.cholesky(covariance_of(point.hessian)).T
        draws = point.parameters + normals * np.sqrt(periods / random.chisquare(periods - 1, (n, 1)))
        return [_cycle_at(self.data, model, parameters) for parameters in draws]

    def to_frame(self) -> pd.DataFrame:
        """Each period's factor."""
        import pandas as pd

        return pd.DataFrame({"factor": self.factors}, pd.Index(self.data.periods, name="period"))

    def __repr__(self) -> str:
        text = f"Cycle fit: correlation {self.correlation:.4g}, log-likelihood {self.log_likelihood:.6f}"
        if self.data.default is not None:
            rows = [
                row
                for row in zip(self.data.states, self.long_run_pd.tolist(), strict=True)
                if row[0] != self.data.default
            ]
            text += "\n" + table(["", "long-run PD"], rows, probability)
        return with_notes(text, self.notes)


def check_periods(data: Transitions) -> None:
    need_sample_size(data, "The cycle")
    if not observations_of(data).is_one_matrix:
        raise InputError(
            "The cycle needs periods of one length, such as yearly matrices, "
            "or records that were counted with `cohorts()`."
        )
    if (periods := _periods_with_data(data)) < FEWEST_PERIODS:
        raise InputError(
            f"The cycle needs at least {FEWEST_PERIODS} periods, and the data have {periods}. Give a matrix, or counts "
            "of defaults, for each year; or assume a correlation, as in `CreditCycle(data, 0.05)`."
        )


def _note_dispersion(fit: CycleFit, notes: list[Note]) -> None:
    """Pearson's statistic of the default counts, given the factors."""
    default = observations_of(fit.data).default
    if default is None:
        return
    counts = fit.data.counts
    chances = fit.cycle.matrix(fit.factors)[..., default]
    variances = counts.sum(axis=2) * chances * (1 - chances)
    used = variances >= _FEWEST_EXPECTED
    misses = counts[..., default] - counts.sum(axis=2) * chances
    if used.sum() > FEWEST_PERIODS and (ratio := np.mean(misses[used] ** 2 / variances[used])) > _MOST_DISPERSION:
        notes.append(
            Note(
                f"Given the factors, default counts still have {ratio:.1f} times the variance of chance. One factor "
                "does not explain them, so the PDs' intervals are too narrow, and scenarios move PDs too little. "
                "To see how much, fit the default counts alone.",
                code="overdispersion",
            )
        )


def _review(fit: CycleFit) -> list[Note]:
    data = fit.data
    notes = list(data.notes)
    if not fit.converged:
        caution(
            notes,
            Note(
                "The fit found no maximum, as when whole periods have all defaults or none. Check the data.",
                code="not_converged",
            ),
            ConvergenceWarning,
        )
    order.warn_of_doubt("The cycle", data.states, is_guess=order.was_guessed(notes), notes=notes)
    if fit.correlation == 0:
        notes.append(
            Note(
                "The periods differ no more than by chance, so the correlation is 0 and scenarios change nothing. "
                "Its interval says how large it could still be.",
                code="no_cycle",
            )
        )
    if (years := _periods_with_data(data) * fit.cycle.horizon) < _A_WHOLE_CYCLE:
        notes.append(
            Note(
                f"The data span {years:.3g} years, which may not hold a whole cycle, so the long run may differ.",
                code="short_sample",
            )
        )
    if data.default is not None:
        pairs = zip(data.states, fit.long_run_pd, strict=True)
        if safe := [state for state, pd in pairs if pd == 0 and not labels.is_exit(state)]:
            notes.append(
                Note(
                    f"No default was seen from {listing(safe, 30)}, so their one-period PD is 0 in every scenario.",
                    code="no_defaults_seen",
                )
            )
    _note_dispersion(fit, notes)
    return notes


def fit_cycle(data: TransitionsLike) -> CycleFit:
    """The long-run matrix, the correlation and each period's factor, by maximum likelihood.

    `data` has several periods of one length: yearly matrices, cohorts of histories, or default counts alone. The
    periods' factors are taken to be independent.
    """
    data = as_transitions(data)
    check_periods(data)
    counts, _ = _counts(data)
    model = CycleLikelihood(counts, possible=counts.sum(axis=0) > 0)
    if model.size == 1:
        raise InputError("Every grade has only one outcome, so the data show nothing of a cycle.")
    pooled = counts.sum(axis=0)
    shares = pooled / np.maximum(pooled.sum(axis=1, keepdims=True), np.finfo(float).tiny)
    flat, start = (model.at(model.parameters_of(shares, slope)) for slope in (0.0, _FIRST_SLOPE))
    if flat is None or start is None:
        raise InputError("Some counts are too small beside the others to be told from zero. Round them.")
    best, converged = model.maximise(start)
    if best.value < flat.value + _NO_GAIN:
        best, converged = flat, True
    fit = CycleFit(
        cycle=_cycle_at(data, model, best.parameters),
        factors=checks.frozen(best.factors + 0.0),
        log_likelihood=best.value,
        converged=converged,
        data=data,
        notes=(),
    )
    return dataclasses.replace(fit, notes=tuple(_review(fit)))
