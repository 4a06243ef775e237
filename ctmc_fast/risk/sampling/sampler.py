"""Draw a run's scenarios: a fixed number of them, or as many as a precision needs.

The *precision* is the standard error of a figure as a share of that figure. A *pilot* is a small run that only informs
the main one, and is then thrown away. It sets the size of the main run, with a margin, so a run seldom has to be
extended by another *round* of scenarios, and where it stops hardly depends on its own luck.

A small book gets independent scenarios. A large one gets *stratified* scenarios: see `strata`.
"""

import math
from typing import NamedTuple

import numpy as np

from ...figure import Figure
from ...kernels.base.jit import Array
from ...kernels.portfolio.factors import Mixture
from ...kernels.portfolio.losses import LOSS, WEIGHT, Scenarios
from ...parallel import progress, slices
from ..model.options import Options, Target
from ..packing.book import Prepared
from . import importance, neyman_allocation, strata
from .conditional_loss import conditional_loss_of
from .distribution import Distribution
from .simulator import Advance, Draws, Simulator, own_paths

SEEDS = 2 + importance.SEEDS  # For the run, the pilot that sizes it, and those that shift it.
_MARGIN = 0.9  # The share of the wanted error that is aimed at.
_LEAST_GROWTH, _MOST_GROWTH = 1.15, 10.0
_FEWEST_BEYOND = 30  # Scenarios beyond a level, without which its error is not to be trusted.

_PLAIN_PILOT, _FEWEST_PLAIN = 20_000, 50_000  # Scenarios, without stratification.
_PILOT_PATHS = 16_000
_SMALL_PILOT, _LARGE_PILOT = 64, 256  # Scenarios, with stratification.
_COSTLY_SCENARIO = 2e-4  # Seconds; such a book gets the small pilot.
_FEWEST_STRATIFIED = 400
_MOST_PATHS = 2_000_000  # Ranked at a time.


class Sample(NamedTuple):
    draws: Draws
    distribution: Distribution


class _Round(NamedTuple):
    """Scenarios whose weights average 1, or are expected to."""

    paths: Array
    losses: Array
    weights: Array
    path_weights: Array | None


def relative_error(figure: Figure) -> float:
    if figure.standard_error == 0:
        return 0.0
    if figure.value == 0 or math.isnan(figure.standard_error):
        return math.inf
    return figure.standard_error / abs(figure.value)


def _growth(distribution: Distribution, targets: tuple[Target, ...], precision: float) -> float:
    """How many times as many scenarios the precision needs."""
    fewest = min(distribution.count_beyond(target.level) for target in targets)
    worst = max(relative_error(distribution.figure(*target)) for target in targets)
    error = min(worst / precision, 1 / np.finfo(float).eps)
    return max(error**2, _FEWEST_BEYOND / max(fewest, 1))


class _Plain:
    """Independent scenarios."""

    def __init__(self, simulator: Simulator, mixture: Mixture) -> None:
        self.simulator = simulator
        self.mixture = mixture

    def size_up(self, seed: np.uint64, options: Options, precision: float) -> float:
        if options.scenarios <= _FEWEST_PLAIN:
            return options.scenarios
        pilot = self.simulator.simulate(self.mixture, own_paths(seed, 0, _PLAIN_PILOT))
        growth = _growth(Distribution(pilot[LOSS], pilot[WEIGHT]), options.targets, _MARGIN * precision)
        return max(_PLAIN_PILOT * min(growth, _MOST_GROWTH**2), _FEWEST_PLAIN)

    def draw(self, seed: np.uint64, start: int, count: int, advance: Advance | None) -> list[_Round]:
        scenarios = own_paths(seed, start, count)
        losses, weights = self.simulator.simulate(self.mixture, scenarios, advance=advance)
        return [_Round(scenarios.paths, losses, weights, path_weights=None)]


class _Stratified:
    """Pairs of scenarios, from strata of paths that were ranked by their conditional loss."""

    def __init__(self, simulator: Simulator, mixture: Mixture) -> None:
        assert simulator.conditional_loss is not None
        self.simulator = simulator
        self.mixture = mixture
        self.path_cost = simulator.conditional_loss.seconds / simulator.prepared.cost.total
        self.paths_used = 0

    def _rank(self, seed: np.uint64, start: int, count: int, advance: Advance) -> strata.Ranking:
        scenarios = own_paths(seed, start, count)
        return strata.rank(scenarios.paths, self.simulator.conditional_losses(self.mixture, scenarios, advance=advance))

    def _simulate(self, seed: np.uint64, paths: Array, start: int, advance: Advance) -> Array:
        scenarios = Scenarios(seed, paths, start + np.arange(len(paths), dtype=np.int64))
        return self.simulator.simulate(self.mixture, scenarios, advance=advance)[LOSS]

    def size_up(self, seed: np.uint64, options: Options, precision: float) -> float:
        prepared = self.simulator.prepared
        count = _SMALL_PILOT if prepared.cost.total > _COSTLY_SCENARIO else _LARGE_PILOT
        ranking = self._rank(seed, 0, _PILOT_PATHS, lambda _: None)
        broad = neyman_allocation.broad_allocation(options.targets)
        picks = strata.pick(ranking, broad, strata=count // 2, random=np.random.default_rng(seed))
        losses = self._simulate(seed, ranking.paths[picks.ranks], 0, lambda _: None)
        self.plan = neyman_allocation.plan(
            prepared,
            options.targets,
            ranking=ranking,
            places=picks.places,
            residuals=losses - ranking.means[picks.ranks],
            path_cost=self.path_cost,
        )
        return max(self.plan.variance / (_MARGIN * precision) ** 2, _FEWEST_STRATIFIED)

    def draw(self, seed: np.uint64, start: int, count: int, advance: Advance) -> list[_Round]:
        """The bar counts the ranked paths too, at their cost."""
        ratio = self.plan.paths_a_scenario
        a_scenario = 1 / (1 + ratio * self.path_cost)
        pairs = count // 2
        rounds = []
        for part in slices(pairs, math.ceil(pairs / math.ceil(count * ratio / _MOST_PATHS))):
            size = 2 * (part.stop - part.start)
            first = start + 2 * part.start
            paths = math.ceil(size * ratio)
            ranking = self._rank(seed, self.paths_used, paths, lambda done: advance(done * self.path_cost * a_scenario))
            self.paths_used += paths
            random = np.random.default_rng([int(seed), first])
            picks = strata.pick(ranking, self.plan.allocation, strata=size // 2, random=random)
            chosen = ranking.paths[picks.ranks]
            losses = self._simulate(seed, chosen, first, lambda done: advance(done * a_scenario))
            rounds.append(_Round(chosen, losses, size * picks.shares, size * ranking.shares[picks.ranks]))
        return rounds


def _joined(rounds: list[_Round], seed: np.uint64, mixture: Mixture) -> Sample:
    """Each round counts in proportion to its size."""
    paths, losses, weights, by_path = zip(*rounds, strict=True)
    path_weights = None if by_path[0] is None else np.concatenate(by_path)
    distribution = Distribution(np.concatenate(losses), np.concatenate(weights), path_weights)
    return Sample(Draws(seed, mixture, np.concatenate(paths)), distribution)


def _mixture(simulator: Simulator, options: Options, seeds: Array) -> Mixture:
    timeline = simulator.prepared.book.timeline
    if not options.importance_sampling:
        return timeline.mixture
    count = importance.pilot_size(options.scenarios, timeline)
    run = simulator.simulate if simulator.conditional_loss is None else simulator.conditional_losses

    def pilot(mixture: Mixture, seed: np.uint64) -> Array:
        return run(mixture, own_paths(seed, 0, count), increments=True)

    return importance.find_mixture(pilot, timeline, seeds, [target.level for target in options.targets])


def sample(prepared: Prepared, options: Options, seeds: Array) -> Sample:
    seed, pilot_seed = seeds[:2]
    precision = options.precision
    stratify = precision is not None and options.scenarios >= _FEWEST_STRATIFIED
    conditional_loss = conditional_loss_of(prepared) if stratify else None
    simulator = Simulator(
        prepared, workers=options.workers, executor=options.executor, conditional_loss=conditional_loss
    )
    mixture = _mixture(simulator, options, seeds[2:])
    if precision is None:
        return _joined(_Plain(simulator, mixture).draw(seed, 0, options.scenarios, None), seed, mixture)

    sampler = _Plain(simulator, mixture) if conditional_loss is None else _Stratified(simulator, mixture)
    step = 1 if conditional_loss is None else 2
    cap = options.scenarios // step * step
    wanted = sampler.size_up(pilot_seed, options, precision)
    rounds: list[_Round] = []
    done = 0
    while True:
        total = math.ceil(min(wanted, cap) / step) * step
        with progress(total, f"scenarios to ±{100 * precision:.3g}%", done=done) as advance:
            rounds += sampler.draw(seed, done, total - done, advance)
        done = total
        found = _joined(rounds, seed, mixture)
        growth = _growth(found.distribution, options.targets, precision)
        if growth <= 1 or done == cap:
            return found
        wanted = done * np.clip(growth / _MARGIN**2, _LEAST_GROWTH, _MOST_GROWTH)


def repeat(prepared: Prepared, options: Options, first: Sample) -> Distribution:
    """Another model of the same book, on the same scenarios."""
    simulator = Simulator(prepared, workers=options.workers, executor=options.executor)
    scenarios = first.draws.scenarios(np.arange(len(first.draws.paths), dtype=np.int64))
    losses = simulator.simulate(first.draws.mixture, scenarios)[LOSS]
    return Distribution(losses, first.distribution.weights, first.distribution.path_weights)
