"""A regression's curves for a table of loans, along forecasts.

Each covariate has one source. A *series* comes from the forecasts, and is the same for all loans. A *clock* starts at
the loan's own value and grows steadily. An *indexed* one moves with the loan's balance, and inversely with a series
that is its *index*. Any other is *held* at the loan's value. A fit in continuous time has steps of a month, which are
cut wherever a forecast changes.

As in the fit, a step takes the values at its start. A panel's row for 31 March has the values of the first quarter, and
drives the second. So forecasts by period *lag* in the same way, unless the panel's rows held their own outcomes. A step
then takes the values of its own period, and the clocks at its end.
"""

import copy
import math
from typing import Self

import numpy as np

from ..base import checks, labels
from ..base.errors import InputError, listing
from ..base.notes import Note
from ..base.stored import Entries, expect, expect_indices, expect_shape
from ..data.forecasts import ONLY_SCENARIO, Forecasts, SeriesPath, path_of, series_named, todays_value
from ..kernels.base.jit import Array
from ..kernels.estimation.splines import Cubics
from ..kernels.portfolio.balances import SLACK
from ..kernels.portfolio.loan_curves import GENERATOR, LARGEST_LOG, LOGIT, SAME_TIME, Dynamics, Indexing, network_of
from .amortisation import PAYMENT_PERIOD, Balances
from .curves import LoanCurves, Motion
from .predictor import Predictor
from .splines import cubics_of, exponentials_of, joined, line_of

_MONTH = 1 / 12
_LEAST_INDEX = 1e-100
_LONGEST = 1000.0  # Years.
_DAYS_EARLY = 2 / 365  # A forecast for a calendar period may start this much after the step that it is meant for.
_FAR_FROM_USUAL = 0.1  # Of a covariate's range in the records.
REVERSION = 2.0  # The years in which a series is taken back to its usual level, to see whether that matters.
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
        indexed: dict[str, str] | None = None,
        balances: Balances | None = None,
        scenarios: tuple[str, ...] | None = None,
        notes: tuple[Note, ...] = (),
    ) -> None:
        rates = predictor.base._rates
        self.predictor, self.count, self.values, self.clocks, self.notes = predictor, count, values, clocks, notes
        self.forecasts, self.indexed, self.balances = forecasts, indexed or {}, balances
        self.states, self.unobserved = predictor.base.states, rates.unobserved
        self.default = labels.need_default(self.states, rates.default)
        self.scenarios = scenarios or ((ONLY_SCENARIO,) if forecasts is None else forecasts.scenarios)
        self.weights = {self.scenarios[0]: 1.0} if forecasts is None or len(self.scenarios) == 1 else forecasts.weights
        self._kind = GENERATOR if predictor.step is None else LOGIT
        self._slack = SAME_TIME if predictor.step is None else min(_DAYS_EARLY, predictor.step / 4)
        self._is_live = predictor.moves[:, 0] != self.default  # A cure never undoes a default.
        self._smooth_clocks = [name for name in clocks if name in predictor.knots]
        self._indexed_effects = [name for name in self.indexed if name in predictor.covariates]
        self.series = {name: self.paths_of(name) for name in predictor.covariates if name not in values}
        self.deflators = {name: self.paths_of(index, as_deflator=True) for name, index in self.indexed.items()}

    @property
    def as_of(self) -> str | None:
        return None if self.forecasts is None else self.forecasts._as_of

    @property
    def held(self) -> list[str]:
        return [name for name in self.values if name not in self.clocks and name not in self.indexed]

    def paths_of(self, name: str, *, as_deflator: bool = False) -> list[SeriesPath]:
        """By scenario: the values that a step takes if it starts at each time. A deflator is today's over those."""
        forecasts, paths = self.forecasts, []
        assert forecasts is not None
        series = series_named(forecasts, name)
        for scenario in self.scenarios:
            path, today = path_of(forecasts, scenario, series), todays_value(forecasts, scenario, series)
            today = path.values[0] if today is None else today
            if forecasts._by_period and not self.predictor.has_outcomes:
                # A logit's next step is the first that starts within the period.
                path = path.lagged(today, self.predictor.gap if self._kind == GENERATOR else 2 * self._slack)
            paths.append(path._replace(values=today / path.values) if as_deflator else path)
        return paths

    def _along(self, paths: list[SeriesPath], starts: Array) -> Array:
        """``(scenarios, starts)``."""
        return np.array([path.at(starts + self._slack) for path in paths])

    def in_scenario(self, scenario: str) -> Self:
        place, alone = self.scenarios.index(scenario), copy.copy(self)
        alone.scenarios, alone.weights = (scenario,), {scenario: 1.0}
        alone.series = {name: [paths[place]] for name, paths in self.series.items()}
        alone.deflators = {name: [paths[place]] for name, paths in self.deflators.items()}
        return alone

    def motion_of(self, covariate: str, times: Array) -> Motion | None:
        zeros = np.zeros((len(self.scenarios), len(times)))
        quantities = [name for name in self.values if name not in self.predictor.levels]
        if (place := labels.find(covariate, quantities)) is not None:
            name = quantities[place]
            scales = self._along(self.deflators[name], times) if name in self.indexed else zeros + 1
            return Motion(self.values[name], name in self.indexed, scales, zeros + self.clocks.get(name, 0.0) * times)
        if series_named(self.forecasts, covariate):
            return Motion(np.zeros(self.count), False, zeros, self._along(self.paths_of(covariate), times))
        return None

    def reverted(self) -> tuple[Self, list[str]] | None:
        usual, words = {}, []
        for name, paths in self.series.items():
            (low, high), centre = self.predictor.range_of(name), self.predictor.centre_of(name)
            last = max((path.values[-1] for path in paths), key=lambda value: abs(value - centre))
            if abs(last - centre) > _FAR_FROM_USUAL * (high - low):
                usual[name] = centre
                words.append(f"{name!r} at {last:.3g}, against about {centre:.3g} in the records")
        if self.forecasts is None or not usual:
            return None
        changed = copy.copy(self)
        changed.forecasts = self.forecasts.reverting(usual, over=REVERSION)
        changed.series = {name: changed.paths_of(name) for name in self.series}
        return changed, words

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
        all_paths = [path for paths in (*self.series.values(), *self.deflators.values()) for path in paths]
        changes = np.unique([t for path in all_paths for t in path.times])
        is_new = np.abs(changes - np.round(changes / length) * length) > SAME_TIME
        return np.union1d(edges, changes[is_new & (changes < last)])

    def dynamics(self, last: float) -> Dynamics:
        predictor = self.predictor
        edges = self._edges(last)
        starts = edges[:-1]
        logs = np.zeros((len(starts), len(self.scenarios), len(predictor.moves)))
        for name, paths in self.series.items():
            for s, values in enumerate(self._along(paths, starts)):
                logs[:, s] += predictor.effect(name, values).T
        for name, speed in self.clocks.items():
            if name not in self._smooth_clocks:
                logs += speed * starts[:, None, None] * predictor.slopes_of(name)[0]
        cubics, at_first_knots = self._cubics(self._smooth_clocks)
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
            indexing=self._indexing(starts),
        )

    def _cubics(self, names: list[str]) -> tuple[Cubics, Array]:
        """These covariates' effects, which are flat beyond the records, and their sum at the first knots."""
        predictor, parts, at_first_knots = self.predictor, [], np.zeros(self._is_live.sum())
        for name in names:
            slopes, (low, high) = predictor.slopes_of(name)[:, self._is_live], predictor.range_of(name)
            if name in predictor.knots:
                own, first = cubics_of(predictor.knots[name], slopes)
            else:
                own, first = line_of(low, high, slopes[0]), slopes[0] * (low - predictor.centre_of(name))
            parts.append(own)
            at_first_knots += first
        return joined(parts, len(at_first_knots)), at_first_knots

    def _indexing(self, starts: Array) -> Indexing:
        deflators = np.empty((len(starts), len(self.scenarios), len(self._indexed_effects)))
        for k, name in enumerate(self._indexed_effects):
            deflators[..., k] = self._along(self.deflators[name], starts).T
        period = PAYMENT_PERIOD if self.balances is None else self.balances.period
        made = np.floor(starts / period + SLACK).astype(np.int64)
        cubics, _ = self._cubics(self._indexed_effects)
        return Indexing(deflators, np.diff(made, prepend=0), cubics, *exponentials_of(cubics))

    def indexed_parts(self) -> tuple[Array, Array]:
        today = np.array([self.values[name] for name in self._indexed_effects]).reshape(-1, self.count)
        if not self.indexed:
            return today, np.empty((0, self.count))
        if self.balances is None:
            return today, np.array([np.ones(self.count), np.zeros(self.count)])
        return today, np.array([self.balances.growth, self.balances.first_repayment])

    def at(self, loans: slice | Array) -> Self:
        some = self.with_predictor(self.predictor._replace(covariance=None))
        some.values = {name: column[loans] for name, column in self.values.items()}
        some.balances = None if self.balances is None else self.balances.at(loans)
        some.count = len(range(self.count)[loans] if isinstance(loans, slice) else loans)
        return some

    def sharing(self, other: LoanCurves) -> Self:
        twin = copy.copy(self)
        twin.values = {
            name: next((theirs for theirs in other.inputs() if _are_same(theirs, column)), column)
            for name, column in self.values.items()
        }
        if self.balances is not None and other.indexed:
            twin.balances = other.balances  # Both follow one book.
        return twin

    def inputs(self) -> list[Array]:
        schedules = [] if self.balances is None else [self.balances.growth, self.balances.first_repayment]
        return [*self.values.values(), *schedules]

    def own_parts(self) -> tuple[Array, Array]:
        predictor = self.predictor
        logs = np.repeat(predictor.period_logs()[-1][:, None], self.count, axis=1)
        lead = predictor.gap if predictor.has_outcomes else 0.0
        values = self.values | {name: self.values[name] + speed * lead for name, speed in self.clocks.items() if lead}
        for name, column in values.items():
            if name not in self._smooth_clocks and name not in self.indexed:
                logs += predictor.effect(name, column)
        logs = logs if self._is_live.all() else logs[self._is_live]
        if self._indexed_effects:
            logs += self._cubics(self._indexed_effects)[1][:, None]
        return logs, np.array([values[name] for name in self._smooth_clocks]).reshape(-1, self.count)

    def seconds_a_step(self) -> float:
        return _SECONDS_A_MOVE[self._kind] * len(self.predictor.moves)

    def _checked(self) -> "RegressionCurves":
        predictor, forecasts = self.predictor, self.forecasts
        own = [name for name in predictor.covariates if name in predictor.levels or not series_named(forecasts, name)]
        own += self.indexed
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
        expect(not set(self.indexed) & {*self.clocks, *predictor.levels}, "an indexed covariate is of another kind")
        for index in self.indexed.values():
            check_index(forecasts, index)
        expect_shape((self.count,), self.balances and self.balances.growth)
        return RegressionCurves(**vars(self))


def _are_same(first: Array, second: Array) -> bool:
    return first.dtype == second.dtype and first[0] == second[0] and np.array_equal(first, second)


def check_index(forecasts: Forecasts | None, index: str) -> None:
    if forecasts is None or not (series := series_named(forecasts, index)):
        present = "there are no `forecasts=`" if forecasts is None else f"they have {listing(forecasts.series, 20)}"
        raise InputError(f"`indexed=` needs the series {index!r} in the forecasts, but {present}.")
    for scenario in forecasts.scenarios:
        path, today = path_of(forecasts, scenario, series), todays_value(forecasts, scenario, series)
        for time, value in [*([] if today is None else [(0.0, today)]), *zip(path.times, path.values, strict=True)]:
            if not _LEAST_INDEX < value:
                raise InputError(
                    f"The index {series!r} is {value:g} in the scenario {scenario!r}, {time:.3g} years from now. "
                    "It must be a positive level, such as 100 for today's prices, and not a rate of growth."
                )
