"""A regression's curves for a table of loans, along forecasts.

Each covariate has one source. A *series* comes from the forecasts, and is the same for all loans. A *clock* starts at
the loan's own value and grows steadily. Any other stays at the loan's value. As in the fit, a step takes the values at
its start. A fit in continuous time has steps of a month, which are cut wherever a forecast changes.
"""

import copy
import math
from typing import Self

import numpy as np

from ..base import checks, labels
from ..base.notes import Note
from ..base.stored import Entries, expect, expect_indices, expect_shape
from ..data.forecasts import ONLY_SCENARIO, Forecasts, SeriesPath, path_of
from ..kernels.base.jit import Array
from ..kernels.estimation.splines import DEGREE, Cubics
from ..kernels.portfolio.loan_curves import GENERATOR, LARGEST_LOG, LOGIT, SAME_TIME, Dynamics, network_of
from .curves import LoanCurves
from .predictor import Predictor
from .splines import cubics_of

_MONTH = 1 / 12
_LONGEST = 1000.0  # Years.
_DAYS_EARLY = 2 / 365  # A forecast for a calendar period may start this much after the step that it is meant for.
_SECONDS_A_MOVE = {LOGIT: 3e-10, GENERATOR: 5e-9}


class RegressionCurves(LoanCurves):
    """`values` has each loan's covariates, with labels as places among the levels; `series` has a path by scenario."""

    predictor: Predictor
    values: dict[str, Entries]
    forecasts: Forecasts | None
    clocks: dict[str, float]
    goes_by_rating = True

    def __init__(
        self,
        predictor: Predictor,
        *,
        count: int,
        values: dict[str, Array],
        forecasts: Forecasts | None,
        clocks: dict[str, float],
        scenarios: tuple[str, ...] | None = None,
        notes: tuple[Note, ...] = (),
    ) -> None:
        rates = predictor.base._rates
        self.predictor, self.count, self.values, self.clocks, self.notes = predictor, count, values, clocks, notes
        self.forecasts = forecasts
        self.states, self.unobserved = predictor.base.states, rates.unobserved
        self.default = labels.need_default(self.states, rates.default)
        self.scenarios = scenarios or ((ONLY_SCENARIO,) if forecasts is None else forecasts.scenarios)
        self.weights = {self.scenarios[0]: 1.0} if forecasts is None or len(self.scenarios) == 1 else forecasts.weights
        self.series: dict[str, list[SeriesPath]] = {}
        for name in predictor.covariates:
            if name not in values and forecasts is not None:
                self.series[name] = [path_of(forecasts, one, series_named(forecasts, name)) for one in self.scenarios]
        self._kind = GENERATOR if predictor.step is None else LOGIT
        self._is_live = predictor.moves[:, 0] != self.default  # A cure never undoes a default.
        self._smooth_clocks = [name for name in clocks if name in predictor.knots]

    def with_predictor(self, predictor: Predictor) -> Self:
        changed = copy.copy(self)
        changed.predictor = predictor
        return changed

    def _edges(self, last: float) -> Array:
        checks.within(np.array(last), "t", 0.0, _LONGEST, f"at most {_LONGEST:g} years")
        length = self.predictor.step or _MONTH
        edges = np.arange(math.floor(last / length) + 2) * length
        if self._kind == LOGIT:
            return edges
        changes = np.unique([t for paths in self.series.values() for path in paths for t in path.times])
        is_new = np.abs(changes - np.round(changes / length) * length) > SAME_TIME
        return np.union1d(edges, changes[is_new & (changes < last)])

    def dynamics(self, last: float) -> Dynamics:
        predictor = self.predictor
        edges = self._edges(last)
        starts = edges[:-1]
        logs = np.zeros((len(starts), len(self.scenarios), len(predictor.moves)))
        slack = min(_DAYS_EARLY, edges[1] / 4) if self._kind == LOGIT else SAME_TIME
        for name, paths in self.series.items():
            for s, path in enumerate(paths):
                logs[:, s] += predictor.effect(name, path.values[np.searchsorted(path.times, starts + slack) - 1]).T
        for name, speed in self.clocks.items():
            if name not in self._smooth_clocks:
                logs += speed * starts[:, None, None] * predictor.slopes_of(name)[0]
        cubics, at_first_knots = self._cubics()
        return Dynamics(
            kind=self._kind,
            edges=edges,
            network=network_of(predictor.moves[self._is_live], len(self.states)),
            stays=1.0 * (predictor.stays | (np.arange(len(self.states)) == self.default)),
            default=self.default,
            factors=np.ascontiguousarray(np.exp(logs[..., self._is_live].clip(-LARGEST_LOG, LARGEST_LOG))),
            cubics=cubics,
            at_first_knots=at_first_knots,
            speeds=np.array([self.clocks[name] for name in self._smooth_clocks], dtype=float),
        )

    def _cubics(self) -> tuple[Cubics, Array]:
        at_first_knots = np.zeros(self._is_live.sum())
        parts = [Cubics(np.empty(0, np.int64), np.empty(0), np.empty(0), np.empty((0, DEGREE, len(at_first_knots))))]
        for k, name in enumerate(self._smooth_clocks):
            own, first = cubics_of(self.predictor.knots[name], self.predictor.slopes_of(name)[:, self._is_live])
            parts.append(own._replace(argument=own.argument + k))
            at_first_knots += first
        return Cubics(
            *(np.ascontiguousarray(np.concatenate(field)) for field in zip(*parts, strict=True))
        ), at_first_knots

    def at(self, loans: slice | Array) -> Self:
        some = self.with_predictor(self.predictor._replace(covariance=None))
        some.values = {name: column[loans] for name, column in self.values.items()}
        some.count = len(range(self.count)[loans] if isinstance(loans, slice) else loans)
        return some

    def sharing(self, other: LoanCurves) -> Self:
        twin = copy.copy(self)
        twin.values = {
            name: next((theirs for theirs in other.inputs() if _are_same(theirs, column)), column)
            for name, column in self.values.items()
        }
        return twin

    def inputs(self) -> list[Array]:
        return list(self.values.values())

    def own_parts(self) -> tuple[Array, Array]:
        predictor = self.predictor
        logs = np.repeat(predictor.period_logs()[-1][:, None], self.count, axis=1)
        for name, column in self.values.items():
            if name not in self._smooth_clocks:
                logs += predictor.effect(name, column)
        clocks = np.array([self.values[name] for name in self._smooth_clocks]).reshape(-1, self.count)
        return logs if self._is_live.all() else logs[self._is_live], clocks

    def seconds_a_step(self) -> float:
        return _SECONDS_A_MOVE[self._kind] * len(self.predictor.moves)

    def _checked(self) -> "RegressionCurves":
        predictor, forecasts = self.predictor, self.forecasts
        own = [name for name in predictor.covariates if name in predictor.levels or not series_named(forecasts, name)]
        expect(self.count > 0 and set(self.values) == set(own), "the loans and the covariates do not match")
        for name, column in self.values.items():
            expect_shape((self.count,), column)
            expect(column.dtype.kind == ("i" if name in predictor.levels else "f"), "a covariate is of the wrong kind")
            checks.finite(column, name)
            if name in predictor.levels:
                expect_indices(column, len(predictor.levels[name]), "a label")
        expect(set(self.clocks) <= set(own) - set(predictor.levels), "a clock is no quantity")
        checks.finite(np.array([*self.clocks.values()]), "a clock")
        known = forecasts.scenarios if forecasts else self.scenarios[:1]
        expect(self.scenarios and set(self.scenarios) <= set(known), "a scenario is unknown")
        return RegressionCurves(**vars(self))


def _are_same(first: Array, second: Array) -> bool:
    return first.dtype == second.dtype and first[0] == second[0] and np.array_equal(first, second)


def series_named(forecasts: Forecasts | None, covariate: str) -> str:
    """The forecasts' own spelling of it, or nothing."""
    place = None if forecasts is None else labels.find(covariate, forecasts.series)
    return "" if forecasts is None or place is None else forecasts.series[place]
