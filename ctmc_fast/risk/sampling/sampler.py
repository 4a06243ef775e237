"""Draw a run's scenarios: a fixed number of independent ones, or as many as a precision needs.

The *precision* is the standard error of a figure as a share of that figure. A *pilot* is a small run that only informs
the main one, and is then thrown away. It sets the size of the main run, with a margin, so a run seldom has to be
extended by another *round* of scenarios, and where it stops hardly depends on its own luck.

A run to a precision takes up to three steps to need fewer scenarios, each of which has a module of its own:

1. `convolution`: if a large book's periods are all alike, only one is simulated.
2. `importance`: the factors are shifted towards large losses, and the largest obligors default more often.
3. `strata`: if a path of the factors is far cheaper than a scenario, many are ranked, and only some are simulated.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from ...base.parallel import progress, slices
from ...kernels.base.jit import Array
from ...kernels.portfolio.factors import BATCHES, Mixture
from ...kernels.portfolio.losses import LOSS, WEIGHT, Scenarios
from ..model.options import Options, Target
from ..packing.book import Prepared
from . import importance, neyman_allocation, strata
from .conditional_loss import ConditionalLoss, conditional_loss_of
from .convolution import convolved, first_period_of, periods_alike
from .distribution import Distribution, relative_error
from .simulator import Advance, Draws, Simulator, own_paths
from .standard_errors import InBatches, balanced

SEEDS = 2 + importance.SEEDS  # For the run, the pilot that sizes it, and those that shift it.
_MARGIN = 0.92  # The share of the wanted error that is aimed at.
_LEAST_GROWTH, _MOST_GROWTH = 1.2, 10.0
_FEWEST_BEYOND = 30  # Scenarios beyond a level, without which its error is not to be trusted.

_PLAIN_PILOT, _FEWEST_PLAIN = 320 * BATCHES, 640 * BATCHES  # Scenarios, without stratification.
_PILOT_PATHS = 192 * BATCHES
_PILOT_SECONDS, _MOST_PILOT_BATCHES = 0.01, 12  # For the scenarios of a stratified pilot.
_SHORTEST_RUN = 0.012  # Seconds, for the scenarios of a stratified run.
_LONGEST_FIRST_ROUND = 4.0  # Seconds. A plan asks for far too much if VaR is near a gap, and a round shows that.
_FEWEST_PATHS_A_SCENARIO = 2.0
_MOST_PATHS = 2_000_000  # Ranked at a time.
_FEWEST_TO_CONVOLVE = 50_000  # The cap on scenarios, which also holds for the lattice's points.


class LossSample(NamedTuple):
    draws: Draws
    boosts: Array  # As in `Picks`.
    periods: int  # How many of its scenarios add up to the horizon.
    distribution: Distribution


class _Round(NamedTuple):
    paths: Array
    boosts: Array
    losses: Array
    weights: Array  # The paths' own.


def _growth(distribution: Distribution, targets: tuple[Target, ...], precision: float) -> float:
    """How many times as many scenarios the precision needs."""
    fewest = min(distribution.count_beyond(target.level) for target in targets)
    worst = max(relative_error(distribution.figure(*target)) for target in targets)
    error = min(worst / precision, 1 / np.finfo(float).eps)
    return max(error**2, _FEWEST_BEYOND / max(fewest, 1))


def _in_batches(options: Options) -> bool:
    return options.precision is not None and options.scenarios >= strata.FEWEST_SCENARIOS


def _over_horizon(options: Options, periods: int, losses: Array, weights: Array) -> Distribution:
    if options.precision is None or not _in_batches(options):
        return Distribution(losses, weights)
    if periods == 1:
        return Distribution(losses, balanced(weights), InBatches())
    return convolved(losses, balanced(weights), periods, precision=options.precision, most_points=options.scenarios)


class _Plain:
    """Every path is simulated."""

    def __init__(self, simulator: Simulator, mixture: Mixture, options: Options, periods: int) -> None:
        self.simulator = simulator
        self.mixture = mixture
        self.options = options
        self.periods = periods
        self.over_horizon = functools.partial(_over_horizon, options, periods)

    def size_up(self, seed: np.uint64, precision: float) -> float:
        if self.options.scenarios <= _FEWEST_PLAIN:
            return self.options.scenarios
        pilot = self.simulator.simulate(self.mixture, own_paths(seed, 0, _PLAIN_PILOT))
        growth = _growth(self.over_horizon(*pilot), self.options.targets, precision)
        return max(_PLAIN_PILOT * min(growth, _MOST_GROWTH**2), _FEWEST_PLAIN)

    def draw(self, seed: np.uint64, start: int, count: int, advance: Advance | None) -> list[_Round]:
        scenarios = own_paths(seed, start, count)
        losses, weights = self.simulator.simulate(self.mixture, scenarios, advance=advance)
        return [_Round(scenarios.paths, np.ones(count), losses, weights)]


class _Stratified(_Plain):
    """Paths are ranked by their conditional loss, and one of each stratum is simulated."""

    _paths_used = 0

    @property
    def _path_cost(self) -> float:
        assert self.simulator.conditional_loss is not None
        return self.simulator.conditional_loss.seconds / self.simulator.prepared.cost.total

    def _simulate(self, seed: np.uint64, paths: Array, start: int, advance: Advance) -> Array:
        scenarios = Scenarios(seed, paths, start + np.arange(len(paths), dtype=np.int64))
        return self.simulator.simulate(self.mixture, scenarios, advance=advance)

    def size_up(self, seed: np.uint64, precision: float) -> float:
        prepared, targets = self.simulator.prepared, self.options.targets
        count = BATCHES * int(np.clip(_PILOT_SECONDS / prepared.cost.total / BATCHES + 1, 2, _MOST_PILOT_BATCHES))
        means, weights = self.simulator.conditional_losses(self.mixture, own_paths(seed, 0, _PILOT_PATHS))
        ranking = strata.rank(means, weights)
        broad = neyman_allocation.broad_allocation(targets)
        paths, chances = strata.pick(ranking, broad, count, np.random.default_rng(seed))
        residuals = self._simulate(seed, paths, 0, lambda _: None)[LOSS] - means[paths]
        pilot = neyman_allocation.Pilot(means, weights, ranking, paths, np.cumsum(chances) - chances / 2, residuals)
        self._plan = neyman_allocation.plan(
            prepared,
            targets,
            pilot,
            periods=self.periods,
            path_cost=self._path_cost,
            precision=precision,
        )
        # The plan knows of no rare pair of large defaults, and a few hundred scenarios would seldom show one.
        cheap = min(_SHORTEST_RUN / prepared.cost.total, _FEWEST_PLAIN)
        if cheap > self._plan.scenarios:
            paths_a_scenario = max(self._plan.paths_a_scenario * self._plan.scenarios / cheap, _FEWEST_PATHS_A_SCENARIO)
            self._plan = self._plan._replace(scenarios=cheap, paths_a_scenario=paths_a_scenario)
        seconds = prepared.cost.total * (1 + self._plan.paths_a_scenario * self._path_cost)
        return min(self._plan.scenarios, max(_LONGEST_FIRST_ROUND / seconds, strata.FEWEST_SCENARIOS))

    def _draw_part(self, seed: np.uint64, start: int, count: int, advance: Advance) -> _Round:
        """The bar counts the ranked paths too, at their cost."""
        ratio, first_path = self._plan.paths_a_scenario, self._paths_used
        a_scenario = 1 / (1 + ratio * self._path_cost)
        ranked = math.ceil(count * ratio / BATCHES) * BATCHES
        self._paths_used += ranked
        means, weights = self.simulator.conditional_losses(
            self.mixture,
            own_paths(seed, first_path, ranked),
            advance=lambda done: advance(done * self._path_cost * a_scenario),
        )
        random = np.random.default_rng([int(seed), start])
        picks = strata.pick_in_batches(means, weights, self._plan.allocation, count, random)
        paths = first_path + picks.paths
        losses, weights = self._simulate(seed, paths, start, lambda done: advance(done * a_scenario))
        return _Round(paths, picks.boosts, losses, weights)

    def draw(self, seed: np.uint64, start: int, count: int, advance: Advance | None) -> list[_Round]:
        assert advance is not None
        parts = math.ceil(count * self._plan.paths_a_scenario / _MOST_PATHS)
        size = math.ceil(count / parts / BATCHES) * BATCHES
        return [
            self._draw_part(seed, start + part.start, part.stop - part.start, advance) for part in slices(count, size)
        ]


def _mixture(simulator: Simulator, options: Options, seeds: Array) -> Mixture:
    if not options.importance_sampling:
        return simulator.prepared.book.timeline.mixture
    levels = [target.level for target in options.targets]
    return importance.find_mixture(simulator, levels, seeds, scenarios=options.scenarios)


def _periods_to_add_up(prepared: Prepared, options: Options) -> int:
    """A small book's losses stay exact, since they may be few and far between."""
    may = options.may_convolve and options.may_stratify(prepared.portfolio) and options.scenarios >= _FEWEST_TO_CONVOLVE
    return periods_alike(prepared) if may else 1


def tables_to_stratify(prepared: Prepared) -> ConditionalLoss | None:
    """None if the run is not to be stratified."""
    return conditional_loss_of(prepared) if _in_batches(prepared.options) else None


def sample(prepared: Prepared, conditional_loss: ConditionalLoss | None, options: Options, seeds: Array) -> LossSample:
    seed, pilot_seed = seeds[:2]
    precision, cap = options.precision, options.scenarios
    periods = _periods_to_add_up(prepared, options)
    simulator = Simulator(
        prepared if periods == 1 else first_period_of(prepared),
        workers=options.workers,
        executor=options.executor,
        conditional_loss=conditional_loss and conditional_loss.of_one_among(periods),
    )
    mixture = _mixture(simulator, options, seeds[2:])._replace(in_batches=_in_batches(options))
    sampler = (_Plain if conditional_loss is None else _Stratified)(simulator, mixture, options, periods)

    def joined(rounds: list[_Round]) -> LossSample:
        """Each round counts in proportion to its size."""
        paths, boosts, losses, weights = map(np.concatenate, zip(*rounds, strict=True))
        distribution = sampler.over_horizon(losses, boosts * weights)
        return LossSample(Draws(seed, mixture, paths), boosts, periods, distribution)

    if precision is None:
        return joined(sampler.draw(seed, 0, cap, None))
    wanted = sampler.size_up(pilot_seed, _MARGIN * precision)
    rounds: list[_Round] = []
    done = 0
    while True:
        total = min(math.ceil(min(wanted, cap) / BATCHES) * BATCHES, cap)
        with progress(total, f"scenarios to ±{100 * precision:.3g}%", done=done) as advance:
            rounds += sampler.draw(seed, done, total - done, advance)
        done = total
        found = joined(rounds)
        growth = _growth(found.distribution, options.targets, precision)
        if growth <= 1 or done == cap:
            return found
        wanted = max(done * np.clip(growth / _MARGIN**2, _LEAST_GROWTH, _MOST_GROWTH), done + strata.FEWEST_SCENARIOS)


def repeat(prepared: Prepared, options: Options, first: LossSample) -> Distribution:
    """Another model of the same book, on the same scenarios."""
    simulated = prepared if first.periods == 1 else first_period_of(prepared)
    simulator = Simulator(simulated, workers=options.workers, executor=options.executor)
    scenarios = first.draws.scenarios(np.arange(len(first.draws.paths), dtype=np.int64))
    found = simulator.simulate(first.draws.mixture, scenarios)
    return _over_horizon(options, first.periods, found[LOSS], first.boosts * found[WEIGHT])
