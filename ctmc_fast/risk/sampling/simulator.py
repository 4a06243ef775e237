"""Simulate numbered scenarios of a prepared book.

A *path* is one draw of the systematic factors over the horizon. A *scenario* is a path together with one draw of every
obligor's own risk. Both have numbers, and the numbers and the seed fix all their random draws, so any scenario can be
simulated again by itself. A *section* is a run of the book's groups that one call of the kernel takes.
"""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...base.execution import Runner
from ...base.hints import Executor
from ...base.parallel import progress, slices
from ...kernels.base.jit import Array
from ...kernels.portfolio.carried import Carrying, post_carried_losses
from ...kernels.portfolio.factors import Mixture
from ...kernels.portfolio.ledger import Ledger
from ...kernels.portfolio.losses import FIRST, FIRST_INCREMENT, LOSS, Book, Scenarios, run_scenarios
from ..packing.book import Prepared

_SHORTEST_TASK = 0.005  # Seconds.
_TASKS_A_WORKER = 8
_SECTION = 1 << 15  # Positions.
_FEWEST_A_PASS = 64  # Scenarios. With fewer, a pass over a large book waits for memory.

Advance = Callable[[float], None]


class Draws(NamedTuple):
    """Everything random about a run. Its scenarios are numbered from 0, and each has the path of its own number."""

    seed: np.uint64
    mixture: Mixture
    total: int

    def scenarios(self, numbers: Array) -> Scenarios:
        return Scenarios(self.seed, numbers, numbers)


class _SimulationTask(NamedTuple):
    mixture: Mixture
    scenarios: Scenarios
    sections: list[Array]
    columns: int


def under(book: Book, mixture: Mixture) -> Book:
    """The mixture is that of this book, or of any on the same paths if this one has no large groups."""
    return book._replace(timeline=book.timeline._replace(mixture=mixture))


def sections_of(book: Book, positions: int) -> list[Array]:
    """Runs of groups with about that many positions. The first has all the large groups, and so gives the weights."""
    section = book.holdings.starts[book.groups[:, FIRST]] // positions
    section[: book.large_groups] = 0
    return np.split(np.arange(len(section)), np.flatnonzero(np.diff(section)) + 1)


def _simulate_part(book: Book, carrying: Carrying | None, task: _SimulationTask) -> Array:
    book = under(book, task.mixture)
    out = np.empty((len(task.sections), len(task.scenarios.paths), task.columns))
    for groups, rows in zip(task.sections, out, strict=True):
        run_scenarios(book, task.scenarios, np.array(groups if carrying is None else groups[:0]), rows)
        if carrying is not None and len(groups):
            totals = Ledger(rows, np.arange(len(rows)), np.ones(len(rows)), np.empty(0, np.int64), 0, by_period=False)
            post_carried_losses(book, carrying, task.scenarios, np.array(groups), totals)
    return out


class Simulator:
    """Runs scenarios of one book, which goes to a cluster once. Sections add up in order, which fixes the bits."""

    def __init__(self, prepared: Prepared, *, workers: int | None, executor: Executor | None) -> None:
        self.prepared = prepared
        self.runner = Runner((prepared.book, prepared.carrying), workers, executor)

    def _run(self, whole: _SimulationTask, seconds: float, advance: Advance | None) -> Array:
        count = len(whole.scenarios.paths)
        even_share = count * seconds / (_TASKS_A_WORKER * self.runner.width)
        length = min(self.runner.task_seconds, max(even_share, _SHORTEST_TASK))
        sections = len(whole.sections)
        size = int(length / seconds) + 1
        run_length = min(max(size * sections // min(_FEWEST_A_PASS, count), 1), sections)
        parts = slices(count, size * sections // run_length)
        places = [(part, run) for part in parts for run in slices(sections, run_length)]
        seed, paths, numbers = whole.scenarios
        tasks = [
            whole._replace(scenarios=Scenarios(seed, paths[part], numbers[part]), sections=whole.sections[run])
            for part, run in places
        ]

        out = np.zeros((whole.columns, count))
        with contextlib.nullcontext(advance) if advance else progress(count, "scenarios") as done:
            for result, (part, run) in zip(self.runner.map(_simulate_part, tasks), places, strict=True):
                for section in result:
                    out[LOSS, part] += section[:, LOSS]
                if run.start == 0:
                    out[LOSS + 1 :, part] = result[0, :, LOSS + 1 :].T
                if run.stop == sections:
                    done(part.stop - part.start)
        return out

    def _columns(self, increments: bool) -> int:
        timeline = self.prepared.timeline
        return FIRST_INCREMENT + increments * len(timeline.windows) * timeline.mixture.shifts.shape[2]

    def simulate(
        self,
        mixture: Mixture,
        scenarios: Scenarios,
        *,
        groups: Array | None = None,
        increments: bool = False,
        advance: Advance | None = None,
    ) -> Array:
        """``(columns, scenarios)``: each one's loss, its path's weight and, if asked, its increments and ends."""
        cost = self.prepared.cost
        sections = sections_of(self.prepared.book, _SECTION) if groups is None else [groups]
        seconds = cost.total if groups is None else cost.factors + cost.groups[groups].sum()
        task = _SimulationTask(mixture, scenarios, sections, columns=self._columns(increments))
        return self._run(task, seconds, advance)


def own_paths(seed: np.uint64, start: int, count: int) -> Scenarios:
    """Scenarios that have a path each."""
    numbers = np.arange(start, start + count, dtype=np.int64)
    return Scenarios(seed, numbers, numbers)
