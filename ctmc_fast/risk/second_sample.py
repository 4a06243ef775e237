"""More scenarios of a finished run's book, aimed at one tail, for the parts of a figure.

There are two reasons for a *second sample*. The parts must be more precise than the run's own scenarios allow. Or
trades lose outside the book's own tail, where the run has few scenarios. With trades the sample is aimed at both tails,
the book's and that of the book with the trades.

Its seeds follow from the run's. Each size is drawn afresh, so that stopping favours no luck of earlier ones.
"""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ..base.errors import InputError, warn
from ..base.hints import Executor
from ..base.notes import Note
from ..base.parallel import progress
from ..kernels.base.jit import Array
from ..kernels.portfolio.factors import BATCHES, Mixture
from ..kernels.portfolio.losses import LOSS, Scenarios
from .lumps import is_lumpy
from .packing.book import Prepared
from .sampling import importance, sampler
from .sampling.distribution import Distribution
from .sampling.replay import Drawn
from .sampling.simulator import Draws, Simulator, own_paths

_WELL_SAMPLED = 2.5  # Times the tail: the book's worst losses, of which a run aimed at that tail has many.
_MOST_OUTSIDE = 0.02  # Of the tail with the trades, that may lie outside those.
_FEWEST_SCENARIOS, _MOST_SCENARIOS = 44 * BATCHES, 2_000_000
_MOST_SECONDS = 120.0  # Of one thread, by the model of costs, in one sample.
_FIRST_TRIAL = 1 << 51  # The number of a draw of the trades that only aims the sample; past that of any replica.
_MARGIN = 0.85  # The share of the wanted error that is aimed at.
_LEAST_GROWTH, _MOST_GROWTH = 1.5, 30.0

_Result = TypeVar("_Result")


class SecondSampler:
    """Aimed at the losses beyond `level` of the book, and of the book with the `trades` if there are any."""

    def __init__(self, first: Drawn, level: float, *, trades: Prepared | None, executor: Executor | None) -> None:
        replay = first.replay
        self._first, self._level = first, level
        self._executor = executor
        self._book = Simulator(replay.prepared, workers=replay.workers, executor=executor)
        self._trades = None if trades is None else Simulator(trades, workers=replay.workers, executor=executor)

    def _seeds(self, purpose: int, count: int) -> Array:
        return np.random.default_rng([int(self._first.replay.draws.seed), purpose]).integers(0, 2**64, count, np.uint64)

    def _trial(self, mixture: Mixture, scenarios: Scenarios) -> Array:
        """One draw of the trades' loss on each path."""
        assert self._trades is not None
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
        """Whether they make losses of which a run to a precision, aimed at the book's own, has too few.

        In a lumpy book single defaults make the tail, so another aim for the factors would gain nothing.
        """
        (_, draws, _), book = self._first
        if not (draws.mixture.in_batches and len(draws.mixture.shares)) or is_lumpy(self._first, self._level):
            return False
        both = book.losses + self._trial(draws.mixture, own_paths(draws.seed, 0, draws.total))
        in_tail = both >= Distribution(both, book.weights).quantile(self._level)
        tail = 1 - self._level
        is_outside = book.losses < book.quantile(max(1 - _WELL_SAMPLED * tail, tail))
        return bool(np.average(is_outside[in_tail], weights=book.weights[in_tail]) > _MOST_OUTSIDE)

    def draw(self, count: int) -> Drawn:
        count = math.ceil(max(count, _FEWEST_SCENARIOS) / BATCHES) * BATCHES
        (seed,) = self._seeds(count, 1)
        replay = self._first.replay._replace(draws=Draws(seed, self._mixture, count))
        with progress(count, "more scenarios") as advance:
            return sampler.play(replay, executor=self._executor, advance=advance)

    def to_precision(
        self, drawn: Drawn, work_out: Callable[[Drawn], tuple[_Result, float]], precision: float | None, what: str
    ) -> _Result:
        """`work_out` gives a result and its relative error."""
        if precision is not None and len(drawn.replay.prepared.timeline.given) > 1:
            raise InputError("`precision=` needs more scenarios, but this run has only those that were `given=`.")
        result, error = work_out(drawn)
        if precision is None:
            return result
        count = drawn.replay.draws.total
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
