"""Profile-likelihood intervals for default probabilities.

The likelihood is maximised under a quadratic penalty that pulls one PD's logit towards a target. Whatever the target,
the maximiser lies on that PD's profile, and the force of the pull is the profile's slope there. So `end_of_profile`
can move the target until the likelihood has dropped by ``χ²₁ / 2``. Rates at zero are free to leave it.

Each bound is found from the fit alone, so that it depends neither on the threads nor on the other horizons.
"""

import contextlib
import dataclasses
import math
from collections.abc import Generator, Iterable
from typing import NamedTuple

import numpy as np

from ...base import checks
from ...base.errors import listing, warn
from ...base.hints import ArrayLike
from ...base.interval import Interval
from ...base.notes import Note
from ...base.parallel import map_on_threads, progress, worker_count
from ...data.observations import Observations
from ...data.solver import evaluation_seconds, settings_for_gain, solve
from ...kernels.base.jit import Array
from ...kernels.estimation.ascent import OUT_OF_ITERATIONS, Pull
from ...kernels.estimation.em import IMPOSSIBLE, Settings
from ...models.chain import MarkovChain, need_default
from ...models.rates import absorbed, exponentials, reachable
from ..base.search import Refit, end_of_profile
from .intervals import normal_quantile

_LAST_GAIN = 1e-10  # A refit ends when a step would add about this much log-likelihood.
_FARTHEST = 25.0  # Once the logit has moved this far within the drop, the bound is taken as 0 or 1.
_MAX_RISE = 0.01  # A log-likelihood this far above the fit's shows that the fit was not the maximum.
_UNSEEN = 1e3  # The data cannot object to a chance of one in this many times their obligors.
_LEAST_STIFFNESS = 4.0
_MAX_COSH_ARGUMENT = 700.0
_CLOSE_ENOUGH = 5e-3  # In the logit, and as a part of the quantile.
_MAX_FIRST_HAZARD = 5.0  # The defaults that the first guess adds, for each obligor over the horizon.
_LEAST_THREADED_SECONDS = 1.5e-5  # With a cheaper E-step, threads would only queue for the interpreter.
_LOWER, _UPPER = -1, 1


class _Likelihood(NamedTuple):
    """What every bound shares. Setting ``stop[0]`` ends all refits."""

    observations: Observations
    allowed: Array
    settings: Settings
    generator: Array
    maximum: float
    default: int
    quantile: float
    stop: Array


@dataclasses.dataclass(eq=False)
class _Bound:
    """The search for one end of the interval of one grade's PD at one horizon. Lengths are in logits."""

    likelihood: _Likelihood
    grade: int
    horizon: float
    side: int
    trusted: bool = True
    centre: float = dataclasses.field(init=False)
    stiffness: float = dataclasses.field(init=False)
    start: Array = dataclasses.field(init=False)  # The last generator within the interval, on the fit's own hill.

    def logit(self, generator: Array) -> float:
        default = self.likelihood.default
        ends = exponentials(absorbed(generator, default), self.horizon)[self.grade]
        survival = ends[:default].sum() + ends[default + 1 :].sum()
        with np.errstate(divide="ignore"):
            return float(np.log(ends[default]) - np.log(survival))

    def refit(self, reach: float) -> Refit | None:
        shared = self.likelihood
        target = self.centre + self.side * reach
        pull = Pull(
            grade=self.grade, default=shared.default, horizon=self.horizon, target=target, stiffness=self.stiffness
        )
        sample = shared.observations.sample
        solution = solve(sample, shared.allowed, shared.settings, start=self.start, pull=pull, stop=shared.stop)
        if solution.outcome == IMPOSSIBLE or shared.stop[0]:
            return None
        distance = self.side * (self.logit(solution.generator) - self.centre)
        drop = shared.maximum - solution.objective - 0.5 * self.stiffness * (reach - distance) ** 2
        self.trusted &= solution.outcome != OUT_OF_ITERATIONS and drop > -_MAX_RISE
        root = math.sqrt(2 * max(drop, 0.0))
        if root < shared.quantile:
            self.start = solution.generator
        return Refit(reach=reach, distance=distance, root=root, slope=self.stiffness * (reach - distance))

    def first_reach(self) -> float:
        """As for a binomial share; upwards, at least as far as the defaults that could have gone unseen."""
        shared = self.likelihood
        reach = 2 * shared.quantile / math.sqrt(self.stiffness)
        if self.side == _LOWER:
            return reach
        unseen_defaults = 0.5 * shared.quantile**2
        rate = min(unseen_defaults / shared.observations.exposure[self.grade], _MAX_FIRST_HAZARD / self.horizon)
        riskier = shared.generator.copy()
        riskier[self.grade, shared.default] += rate
        riskier[self.grade, self.grade] -= rate
        distance = min(self.logit(riskier) - self.centre, self.farthest())
        return max(reach, distance + unseen_defaults / self.stiffness)

    def farthest(self) -> float:
        return max(-self.side * self.centre, 0.0) + _FARTHEST

    def find(self) -> float:
        """The logit at the end."""
        shared = self.likelihood
        self.centre = self.logit(shared.generator)
        if self.centre == self.side * math.inf:
            return self.centre
        obligors = shared.observations.starts[self.grade]
        if math.isinf(self.centre):  # Start from a PD far too small or large for the data to object to.
            self.centre = -self.side * math.log(_UNSEEN * (obligors + 1))
        information = obligors / (2 + 2 * math.cosh(min(abs(self.centre), _MAX_COSH_ARGUMENT)))
        self.stiffness = _LEAST_STIFFNESS + information
        self.start = shared.generator
        distance, settled = end_of_profile(
            self.refit,
            z=shared.quantile,
            reach=self.first_reach(),
            farthest=self.farthest(),
            tolerance=_CLOSE_ENOUGH,
            stiffness=self.stiffness,
        )
        self.trusted &= settled
        return self.centre + self.side * distance


def _find_all(bounds: Iterable[_Bound], likelihood: _Likelihood, workers: int) -> Generator[float, None, None]:
    if evaluation_seconds(likelihood.observations.sample, len(likelihood.allowed)) < _LEAST_THREADED_SECONDS:
        yield from map(_Bound.find, bounds)
    else:
        yield from map_on_threads(_Bound.find, bounds, workers, likelihood.stop)


def default_interval(
    observations: Observations,
    chain: MarkovChain,
    *,
    allowed: Array,
    maximum: float,
    t: ArrayLike,
    level: float,
    workers: int | None,
) -> Interval:
    default = need_default(chain)
    horizons = checks.times(t)
    threads = worker_count(workers)
    likelihood = _Likelihood(
        observations=observations,
        allowed=allowed,
        settings=settings_for_gain(_LAST_GAIN, observations.starts.sum()),
        generator=chain._rates.generator,
        maximum=maximum,
        default=default,
        quantile=normal_quantile(level),
        stop=np.zeros(1, np.int64),
    )
    estimate = chain.default_probability(horizons.reshape(-1))
    can_default = reachable(allowed)[:, default] & (np.arange(len(allowed)) != default)
    cells = np.argwhere((horizons.reshape(-1, 1) > 0) & can_default).tolist()
    bounds = {
        (k, grade, side): _Bound(likelihood, grade=grade, horizon=float(horizons.flat[k]), side=side)
        for k, grade in cells
        for side in (_LOWER, _UPPER)
    }
    ends = {_LOWER: estimate.copy(), _UPPER: estimate.copy()}
    logits = _find_all(bounds.values(), likelihood, threads)
    with progress(len(bounds), "bounds") as advance, contextlib.closing(logits):
        for (k, grade, side), logit in zip(bounds, logits, strict=True):
            ends[side][k, grade] = np.exp(-np.logaddexp(0.0, -logit))
            advance(1)

    doubtful = [f"{chain.states[one.grade]} at {one.horizon:g} years" for one in bounds.values() if not one.trusted]
    notes: tuple[Note, ...] = ()
    if doubtful:
        message = Note(
            f"The profile did not settle, or rose above the fit's maximum, for {listing(dict.fromkeys(doubtful))}. "
            "See `diagnose()`, and try `restarts=`.",
            code="not_converged",
        )
        warn(message)
        notes = (message,)
    shape = (*horizons.shape, len(allowed))
    return Interval(
        low=np.minimum(ends[_LOWER], estimate).reshape(shape),
        high=np.maximum(ends[_UPPER], estimate).reshape(shape),
        level=level,
        method="profile",
        notes=notes,
    )
