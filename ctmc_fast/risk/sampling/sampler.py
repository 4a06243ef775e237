"""Draw a run's scenarios: a fixed number of independent ones, or as many as a precision needs.

The *precision* is the standard error of a figure as a share of that figure. A *pilot* is a small run that only informs
the main one, and is then thrown away. It sets the size of the main run, with a margin, so a run seldom has to be
extended by another *round* of scenarios, and where it stops hardly depends on its own luck.

A run to a precision spreads its scenarios evenly within batches, as `standard_errors` describes. With `importance`
sampling, the factors are shifted towards large losses, and the largest obligors default more often.
"""

import math

import numpy as np

from ...base.hints import Executor
from ...base.parallel import progress
from ...kernels.base.jit import Array
from ...kernels.portfolio.factors import BATCHES, Mixture
from ...kernels.portfolio.losses import LOSS, WEIGHT
from ..model.options import Options, Target
from ..packing.book import Prepared
from . import importance
from .distribution import Distribution, relative_error
from .replay import Drawn, Replay
from .simulator import Advance, Draws, Simulator, own_paths
from .standard_errors import InBatches, balanced

SEEDS = 2 + importance.SEEDS  # For the run, the pilot that sizes it, and those that shift it.
_MARGIN = 0.92  # The share of the wanted error that is aimed at.
_LEAST_GROWTH, _MOST_GROWTH = 1.2, 10.0
_FEWEST_BEYOND = 30  # Scenarios beyond a level, without which its error is not to be trusted.
_SMALLEST_ROUND = 12 * BATCHES  # Fewer scenarios are not drawn in batches.

# A short run seldom shows a rare pair of large defaults, so a pilot is as large as these seconds allow.
_PILOT_SECONDS = 0.05
_SMALLEST_PILOT, _LARGEST_PILOT = 64 * BATCHES, 320 * BATCHES
_RUN_TO_PILOT = 2  # The main run is at least this many times as large.


def _growth(distribution: Distribution, targets: tuple[Target, ...], precision: float) -> float:
    """How many times as many scenarios the precision needs."""
    fewest = min(distribution.count_beyond(target.level) for target in targets)
    worst = max(relative_error(distribution.figure(*target)) for target in targets)
    error = min(worst / precision, 1 / np.finfo(float).eps)
    return max(error**2, _FEWEST_BEYOND / max(fewest, 1))


def _distribution(simulated: Array, mixture: Mixture) -> Distribution:
    if mixture.in_batches:
        return Distribution(simulated[LOSS], balanced(simulated[WEIGHT]), InBatches())
    return Distribution(simulated[LOSS], simulated[WEIGHT])


def _mixture(simulator: Simulator, options: Options, seeds: Array) -> Mixture:
    mixture = simulator.prepared.timeline.mixture
    if options.importance_sampling:
        levels = [target.level for target in options.targets]
        mixture = importance.find_mixture(simulator, levels, seeds, scenarios=options.scenarios)
    return mixture._replace(in_batches=options.precision is not None and options.scenarios >= _SMALLEST_ROUND)


def _first_round(simulator: Simulator, mixture: Mixture, options: Options, seed: np.uint64, precision: float) -> float:
    """Its size, by a pilot."""
    affordable = BATCHES * int(_PILOT_SECONDS / simulator.prepared.cost.total / BATCHES)
    count = min(max(affordable, _SMALLEST_PILOT), _LARGEST_PILOT)
    if options.scenarios <= _RUN_TO_PILOT * count:
        return options.scenarios
    pilot = _distribution(simulator.simulate(mixture, own_paths(seed, 0, count)), mixture)
    growth = _growth(pilot, options.targets, _MARGIN * precision)
    return count * max(min(growth, _MOST_GROWTH**2), _RUN_TO_PILOT)


def sample(prepared: Prepared, options: Options, seeds: Array) -> Drawn:
    """The `options` are the book's own, with their executor."""
    seed, pilot_seed = seeds[:2]
    precision, cap = options.precision, options.scenarios
    simulator = Simulator(prepared, workers=options.workers, executor=options.executor)
    mixture = _mixture(simulator, options, seeds[2:])

    def drawn(simulated: Array) -> Drawn:
        draws = Draws(seed, mixture, total=simulated.shape[1])
        return Drawn(Replay(prepared, draws, options.workers), _distribution(simulated, mixture))

    if precision is None:
        return drawn(simulator.simulate(mixture, own_paths(seed, 0, cap)))
    wanted = _first_round(simulator, mixture, options, pilot_seed, precision)
    rounds: list[Array] = []
    done = 0
    while True:
        total = min(math.ceil(min(wanted, cap) / BATCHES) * BATCHES, cap)
        with progress(total, f"scenarios to ±{100 * precision:.3g}%", done=done) as advance:
            rounds.append(simulator.simulate(mixture, own_paths(seed, done, total - done), advance=advance))
        done = total
        found = drawn(np.hstack(rounds))
        growth = _growth(found.distribution, options.targets, precision)
        if growth <= 1 or done == cap:
            return found
        wanted = max(done * np.clip(growth / _MARGIN**2, _LEAST_GROWTH, _MOST_GROWTH), done + _SMALLEST_ROUND)


def play(replay: Replay, *, executor: Executor | None = None, advance: Advance | None = None) -> Drawn:
    """Simulate all its scenarios."""
    prepared, draws, workers = replay
    simulator = Simulator(prepared, workers=workers, executor=executor)
    simulated = simulator.simulate(draws.mixture, own_paths(draws.seed, 0, draws.total), advance=advance)
    return Drawn(replay, _distribution(simulated, draws.mixture))


def repeat(replay: Replay, prepared: Prepared, *, executor: Executor | None = None) -> Drawn:
    """A run's scenarios, for a book with the same order of obligors: one that is resized, or has another model."""
    return play(replay._replace(prepared=prepared), executor=executor)
