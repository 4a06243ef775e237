"""More scenarios of a finished run's book, aimed at one tail, for the parts of a figure.

There are three reasons for a *second sample*. The run has few scenarios of that tail over the whole horizon, since it
was convolved, or stratified for other levels. Or the parts must be more precise than its scenarios allow. Or trades
lose outside the book's own tail, where the run has few scenarios; the sample is then aimed at both tails, the book's
and that of the book with the trades.

Its seeds follow from the run's. Each size is drawn afresh, so that stopping favours no luck of earlier ones.
"""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ..base.errors import warn
from ..base.hints import Executor
from ..base.notes import Note
from ..base.parallel import progress
from ..kernels.base.jit import Array
from ..kernels.portfolio.factors import BATCHES, Mixture
from ..kernels.portfolio.losses import LOSS, Scenarios
from .packing.book import Prepared
from .replay import Drawn
from .sampling import importance, strata
from .sampling.distribution import Distribution
from .sampling.simulator import Draws, Simulator, own_paths
from .sampling.standard_errors import InBatches, balanced

_PILOT_PATHS = 256 * BATCHES
_WELL_SAMPLED = 2.5  # Times the tail: the book's worst losses, of which a run aimed at that tail has many.
_MOST_OUTSIDE = 0.02  # Of the tail with the trades, that may lie outside those.
_EVEN_SHARE = 0.1  # Of the scenarios: spread evenly over the distribution.
_SLOWEST_FADING, _FASTEST_FADING = 2.0, 4.0  # Powers by which the others thin out beyond the tail.
_FEWEST_PATHS_A_SCENARIO, _MOST_PATHS_A_SCENARIO, _MOST_PATHS = 4, 40, 2_000_000
_FEWEST_SCENARIOS, _MOST_SCENARIOS = 44 * BATCHES, 2_000_000
_MOST_SECONDS = 120.0  # Of one thread, by the model of costs, in one sample.
_AMPLE_SCENARIOS, _SHORT_SECONDS = 32_768, 0.5  # With far fewer, a large name is seldom seen near VaR.
_FIRST_TRIAL = 1 << 51  # The number of a draw of the trades that only ranks its path; past that of any replica.
_MARGIN = 0.85  # The share of the wanted error that is aimed at.
_LEAST_GROWTH, _MOST_GROWTH = 1.5, 30.0

_Result = TypeVar("_Result")


class SecondSampler:
    """Aimed at the losses beyond `level` of the book, and of the book with the `trades` if there are any."""

    def __init__(self, first: Drawn, level: float, *, trades: Prepared | None, executor: Executor | None) -> None:
        replay = first.replay
        self._first, self._level = first, level
        self._book = Simulator(
            replay.prepared, workers=replay.workers, executor=executor, conditional_loss=replay.conditional_loss
        )
        self._trades = None if trades is None else Simulator(trades, workers=replay.workers, executor=executor)

    def _seeds(self, purpose: int, count: int) -> Array:
        return np.random.default_rng([int(self._first.replay.draws.seed), purpose]).integers(0, 2**64, count, np.uint64)

    def _trial(self, mixture: Mixture, scenarios: Scenarios) -> Array:
        """One draw of the trades' loss on each path."""
        if self._trades is None:
            return np.zeros(len(scenarios.paths))
        return self._trades.simulate(mixture, scenarios._replace(numbers=_FIRST_TRIAL + scenarios.numbers))[LOSS]

    def _aimed_mixture(self, *, with_trades: bool) -> Mixture:
        seeds, added = self._seeds(0, importance.SEEDS), self._trial if with_trades else None
        return importance.find_mixture(self._book, [self._level], seeds, scenarios=_MOST_SCENARIOS, added_loss=added)

    @functools.cached_property
    def _mixture(self) -> Mixture:
        mixture = self._aimed_mixture(with_trades=False)
        if self._trades is not None:
            mixture = importance.blend([mixture, self._aimed_mixture(with_trades=True)], [0.5, 0.5])
        return mixture._replace(in_batches=True)

    def trades_move_the_tail(self) -> bool:
        """Whether they can make a loss that the run's own scenarios would hardly show. Independent ones show any."""
        if self._book.conditional_loss is None:
            return False
        mixture = self._aimed_mixture(with_trades=True)
        scenarios = own_paths(self._seeds(1, 1)[0], 0, _PILOT_PATHS)
        losses, weights = self._book.rough_losses(mixture, scenarios)
        tail, both = 1 - self._level, losses + self._trial(mixture, scenarios)
        in_tail = both >= Distribution(both, weights).quantile(self._level)
        edge = Distribution(losses, weights).quantile(max(1 - _WELL_SAMPLED * tail, tail))
        return bool(np.average(losses[in_tail] < edge, weights=weights[in_tail]) > _MOST_OUTSIDE)

    def _fading(self, seed: np.uint64, losses: Array, weights: Array, depths: Array) -> float:
        """Fast if losses differ little from their conditional losses, against the mean depth of the tail."""
        at_edge = np.argsort(np.abs(depths), kind="stable")[:BATCHES]
        trials = Scenarios(seed, at_edge, _FIRST_TRIAL + np.arange(BATCHES))
        deviation = np.std(self._book.simulate(self._mixture, trials)[LOSS] - losses[at_edge])
        mean_depth = np.average(depths[depths >= 0], weights=weights[depths >= 0])
        if self._trades is not None or deviation == 0:
            return _SLOWEST_FADING
        return float(np.clip(mean_depth / deviation / 2, _SLOWEST_FADING, _FASTEST_FADING))

    def _picks(self, seed: np.uint64, count: int) -> strata.Picks:
        """Paths are ranked by how far they lie beyond the nearer edge of the two tails."""
        if self._book.conditional_loss is None:
            return strata.Picks(np.arange(count), boosts=np.ones(count))
        as_costly = self._book.prepared.cost.total / self._book.conditional_loss.seconds
        ratio = max(min(as_costly, _MOST_PATHS_A_SCENARIO, _MOST_PATHS / count), _FEWEST_PATHS_A_SCENARIO)
        scenarios = own_paths(seed, 0, count * math.ceil(ratio))
        losses, weights = self._book.conditional_losses(self._mixture, scenarios)
        either = [losses] if self._trades is None else [losses, losses + self._trial(self._mixture, scenarios)]
        depths = np.max([one - Distribution(one, weights).quantile(self._level) for one in either], axis=0)

        tail = np.mean(weights * (depths >= 0))
        fading = self._fading(seed, losses, weights, depths)
        near_tail = strata.WIDTHS * (tail / np.maximum(strata.MIDDLES, tail)) ** fading
        allocation = _EVEN_SHARE * strata.WIDTHS + (1 - _EVEN_SHARE) * near_tail / near_tail.sum()
        return strata.pick_in_batches(depths, weights, allocation, count, np.random.default_rng(int(seed)))

    def draw(self, count: int) -> Drawn:
        count = math.ceil(max(count, _FEWEST_SCENARIOS) / BATCHES) * BATCHES
        (seed,) = self._seeds(count, 1)
        picks = self._picks(seed, count)
        draws = Draws(seed, self._mixture, picks.paths)
        with progress(count, "more scenarios") as advance:
            losses, weights = self._book.simulate(self._mixture, draws.scenarios(np.arange(count)), advance=advance)
        distribution = Distribution(losses, balanced(picks.boosts * weights), InBatches())
        return Drawn(self._first.replay._replace(draws=draws, periods=1, second_samples={}), distribution)

    def to_precision(
        self, drawn: Drawn, work_out: Callable[[Drawn], tuple[_Result, float]], precision: float | None, what: str
    ) -> _Result:
        """`work_out` gives a result and its relative error."""
        result, error = work_out(drawn)
        if precision is None:
            return result
        count = len(drawn.distribution.losses)
        cap = int(min(_MOST_SCENARIOS, _MOST_SECONDS / self._book.prepared.cost.total))
        while not error <= precision and count < cap:
            growth = np.fmin(error / (_MARGIN * precision), _MOST_GROWTH) ** 2
            count = min(math.ceil(count * np.clip(growth, _LEAST_GROWTH, _MOST_GROWTH)), cap)
            result, error = work_out(self.draw(count))
        if not error <= precision:
            text = (
                f"At the limit of {count:,} scenarios, the standard error of {what} is {100 * error:.2g}%, "
                f"not {100 * precision:.3g}%."
            )
            warn(Note(text, code="precision_missed"))
        return result


def drawn_for(first: Drawn, level: float, executor: Executor | None = None) -> Drawn:
    """The run's own scenarios if they suit that level; or else at least as many new ones, which the run then keeps."""
    replay, kept = first.replay, first.replay.second_samples
    is_aimed = replay.conditional_loss is None or level in {target.level for target in replay.prepared.options.targets}
    if is_aimed and replay.periods == 1:
        return first
    if level not in kept:
        cheap = min(_AMPLE_SCENARIOS, int(_SHORT_SECONDS / replay.prepared.cost.total))
        count = max(first.distribution.scenarios, cheap)
        kept[level] = SecondSampler(first, level, trades=None, executor=executor).draw(count)
    return Drawn(kept[level].replay._replace(workers=replay.workers), kept[level].distribution)
