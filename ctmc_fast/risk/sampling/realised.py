"""The losses that scenarios *realised*, by position or by period, from running them again.

Their means also serve for the parts of a figure where a position's expected loss given the factors is not at hand.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...base.execution import Runner
from ...base.hints import Executor
from ...base.parallel import map_on_threads, progress, slices, worker_count
from ...kernels.base.jit import Array
from ...kernels.portfolio.carried import Carrying, post_carried_losses
from ...kernels.portfolio.factors import BATCHES
from ...kernels.portfolio.ledger import Ledger, post_losses
from ...kernels.portfolio.losses import FIRST, SIZE, Book, Scenarios
from ..packing.book import Prepared
from .replay import Replay
from .simulator import Draws, sections_of, under

_TASK_SECONDS = 0.05  # The same on every executor, so that sums are added up in the same order.
_SECTION = 8192  # Positions.
_SECONDS_A_NUMBER = 2e-9  # To write it into new memory.


class _SumTask(NamedTuple):
    scenarios: Scenarios
    weights: Array
    groups: Array


def obligors_in(book: Book, groups: Array) -> slice:
    """Those of consecutive groups, in the kernel's order."""
    last = book.groups[groups[-1]]
    return slice(book.groups[groups[0], FIRST], last[FIRST] + last[SIZE])


def positions_in(book: Book, groups: Array) -> slice:
    obligors, starts = obligors_in(book, groups), book.holdings.starts
    return slice(starts[obligors.start], starts[obligors.stop])


def _post(book: Book, carrying: Carrying | None, scenarios: Scenarios, groups: Array, ledger: Ledger) -> None:
    if carrying is None:
        post_losses(book, scenarios, np.array(groups), ledger)
    else:
        post_carried_losses(book, carrying, scenarios, np.array(groups), ledger)


def fill_losses_of(replay: Replay, numbers: Array, columns: Array | None, out: Array) -> None:
    """Add a row for each of these scenarios. `columns` has each position's; without them, they are the periods."""
    prepared, draws, workers = replay
    book = under(prepared.book, draws.mixture)
    in_order = np.empty(0, np.int64) if columns is None else columns[prepared.obligor_order.positions].astype(np.int64)

    def run(part: slice) -> int:
        count = part.stop - part.start
        ledger = Ledger(out[part], np.arange(count), np.ones(count), in_order, 0, by_period=columns is None)
        _post(book, prepared.carrying, draws.scenarios(numbers[part]), np.arange(len(book.groups)), ledger)
        return count

    parts = slices(len(numbers), int(_TASK_SECONDS / (prepared.cost.total + _SECONDS_A_NUMBER * out.shape[1])) + 1)
    with progress(len(numbers), "scenarios") as advance:
        for done in map_on_threads(run, parts, max(min(worker_count(workers), len(parts)), 1)):
            advance(done)


def _sum_part(book: Book, carrying: Carrying | None, task: _SumTask) -> Array:
    positions = positions_in(book, task.groups)
    sums = np.zeros((BATCHES, positions.stop - positions.start))
    batches, columns = task.scenarios.numbers % BATCHES, np.arange(sums.shape[1])
    ledger = Ledger(sums, batches, np.array(task.weights), columns, int(positions.start), by_period=False)
    _post(book, carrying, task.scenarios, task.groups, ledger)
    return sums


def weighted_sums(
    prepared: Prepared, draws: Draws, weights: Array, *, workers: int | None, executor: Executor | None
) -> Iterator[tuple[Array, Array]]:
    """For each section of the book: its positions, and their sums ``(sets, positions, BATCHES)``.

    The `weights` have a row for each set, and a column for each scenario. One with no weight is not run.
    """
    book = under(prepared.book, draws.mixture)
    sections, chosen = sections_of(book, _SECTION), [np.flatnonzero(own) for own in weights]
    tasks = []
    for groups in sections:
        size = int(_TASK_SECONDS / (prepared.cost.factors + prepared.cost.groups[groups].sum())) + 1
        parts = [[numbers[part] for part in slices(len(numbers), size)] for numbers in chosen]
        tasks.append(
            [
                [_SumTask(draws.scenarios(some), own[some], groups) for some in each]
                for own, each in zip(weights, parts, strict=True)
            ]
        )
    all_tasks = [task for section in tasks for own in section for task in own]
    results = Runner((book, prepared.carrying), workers, executor).map(_sum_part, all_tasks) if all_tasks else iter(())
    with progress(len(all_tasks), "tasks") as advance:
        for groups, section in zip(sections, tasks, strict=True):
            positions = prepared.obligor_order.positions[positions_in(book, groups)]
            sums = np.zeros((len(weights), BATCHES, len(positions)))
            for total, own in zip(sums, section, strict=True):
                for found in itertools.islice(results, len(own)):
                    total += found
                    advance(1)
            yield positions, sums.swapaxes(1, 2)
