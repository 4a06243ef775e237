"""Add up each position's expected loss in the tail, over weighted scenarios.

An *edge* is the loss at which a tail begins. There are two, so that their difference gives the losses near VaR. A
scenario's *gap* is an edge less its loss. An obligor's *reach* is the most by which two of its outcomes differ: where
the gap is wider than that, the obligor cannot carry the scenario into the tail, and is passed over.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...hints import Executor
from ...kernels.base.jit import Array
from ...kernels.portfolio.attribution import EDGES, WIDTH, Sums, Tail, attribute
from ...kernels.portfolio.losses import END_PERIOD, FIRST, FIRST_PERIOD, SIZE, Book, Scenarios
from ...parallel import progress, slices
from ..packing.book import Prepared
from .execution import Runner
from .simulator import Draws, sections_of, under
from .standard_errors import NO_SCENARIO, Sketch

_TASK_SECONDS = 0.1  # The same on every executor, so that sums are added up in the same order.
_SECONDS_AN_OUTCOME = 5e-10
_SECTION = 2048  # Positions.
_SLACK = 1 + 1e-5


class Question(NamedTuple):
    """Arrays are by scenario."""

    gaps: Array  # (EDGES, scenarios): each edge, less the book's loss
    ties: tuple[float, float]
    rounding: float
    factors: Array | float  # On the weights.
    mix: tuple[float, float]  # What is wanted: this combination of the losses beyond the two edges.


class Answer(NamedTuple):
    """For some of the portfolio's positions."""

    positions: Array
    totals: Array  # (positions, EDGES)
    sketches: Array  # (positions, WIDTH), not centred, of the losses that were wanted


class _Task(NamedTuple):
    scenarios: Scenarios
    tail: Tail
    groups: Array


def _obligors(book: Book, groups: Array) -> slice:
    last = book.groups[groups[-1]]
    return slice(book.groups[groups[0], FIRST], last[FIRST] + last[SIZE])


def _positions(book: Book, groups: Array) -> slice:
    obligors = _obligors(book, groups)
    return slice(book.holdings.starts[obligors.start], book.holdings.starts[obligors.stop])


def _attribute_part(book: Book, reach: Array, task: _Task) -> Sums:
    positions = _positions(book, task.groups)
    count = positions.stop - positions.start
    sums = Sums(totals=np.zeros((count, EDGES)), sketch=np.zeros((count, WIDTH), np.float32))
    attribute(book, task.scenarios, task.tail, reach, task.groups, sums)
    return sums


def _reach(book: Book) -> Array:
    """The most by which two outcomes of each obligor differ."""
    holdings = book.holdings
    tables = [table for table in (holdings.by_obligor, holdings.by_obligor_if_short) if len(table)]
    reach = np.max([table.max(axis=1, initial=0.0) - table.min(axis=1, initial=0.0) for table in tables], axis=0)
    for drawn in (holdings.random_lgd.exposure, holdings.maturities.amount):
        if len(drawn):
            reach += np.add.reduceat(np.abs(drawn), holdings.starts[:-1])
    return reach


def worst_losses(prepared: Prepared) -> Array | None:
    """Each position's loss when the book loses all that it can; None if that can happen in several ways."""
    holdings, schedule, obligor_order = prepared.book.holdings, prepared.schedule, prepared.obligor_order
    by_obligor, by_position = holdings.by_obligor, holdings.by_position
    if by_obligor.shape[1] == 1:  # Survival loses nothing.
        by_obligor, by_position = (np.pad(table, ((0, 0), (0, 1))) for table in (by_obligor, by_position))
    is_worst = by_obligor == by_obligor.max(axis=1, keepdims=True)
    is_uncertain = len(holdings.random_lgd.exposure) or len(holdings.maturities.amount) or len(holdings.is_short)
    if is_uncertain or is_worst.sum() > len(is_worst):
        return None
    losses = np.empty(len(by_position))
    losses[obligor_order.positions] = by_position[np.repeat(is_worst, np.diff(holdings.starts), axis=0)]
    return losses * np.diff(schedule.first_period)[schedule.tier]


def _tail(question: Question, sketch: Sketch, unit: float) -> Tail:
    slots = sketch.slots
    filled = slots != NO_SCENARIO
    sketched = sketch.coefficients * question.factors
    columns = (sketch.shares * question.factors, *(part * sketched for part in question.mix))
    with np.errstate(over="ignore"):
        gaps = np.stack([np.where(filled, gaps[slots] / unit, np.inf).astype(np.float32) for gaps in question.gaps], 1)
    weights = np.stack([np.where(filled, column[slots], 0.0).astype(np.float32) for column in columns], 1)
    return Tail(gaps, weights, np.array(question.ties, np.float32), rounding=question.rounding / unit, unit=unit)


def _tasks(prepared: Prepared, scenarios: Scenarios, tail: Tail, reach: Array, *, between: bool) -> list[list[_Task]]:
    """For each section of the book, on the rows of scenarios that one of its obligors could carry over an edge."""
    book = prepared.book
    nearest = np.where(tail.weights.any(axis=(1, 2)), tail.gaps[:, 0].min(axis=1), np.inf)
    farthest = tail.gaps[:, 1].max(axis=1) if between else np.full(len(nearest), np.inf)
    tasks = []
    for groups in sections_of(book, _SECTION):
        furthest_move = _SLACK * reach[_obligors(book, groups)].max() + tail.rounding
        needed = np.flatnonzero((nearest <= furthest_move) & (farthest >= -furthest_move))
        first, end = (needed[0], needed[-1] + 1) if len(needed) else (0, 0)
        positions = _positions(book, groups)
        periods = (book.groups[groups, END_PERIOD] - book.groups[groups, FIRST_PERIOD]).max()
        outcomes = (positions.stop - positions.start) * periods * (2 + book.holdings.by_obligor.shape[1])
        seconds = WIDTH * (prepared.cost.factors + prepared.cost.groups[groups].sum() + _SECONDS_AN_OUTCOME * outcomes)
        section = []
        for part in slices(end - first, int(_TASK_SECONDS / seconds) + 1):
            rows = slice(first + part.start, first + part.stop)
            slots = slice(rows.start * WIDTH, rows.stop * WIDTH)
            some = scenarios._replace(paths=scenarios.paths[slots], numbers=scenarios.numbers[slots])
            section.append(_Task(some, tail._replace(gaps=tail.gaps[rows], weights=tail.weights[rows]), groups))
        tasks.append(section)
    return tasks


def answers(
    prepared: Prepared,
    draws: Draws,
    question: Question,
    *,
    sketch: Sketch,
    workers: int | None,
    executor: Executor | None,
) -> Iterator[Answer]:
    """A section of the book at a time. One that can have no loss in the tail is left out."""
    book = under(prepared.book, draws.mixture)
    reach = _reach(book)
    _, exponent = np.frexp(max(reach.max(), np.abs(prepared.portfolio.exposure).max()))
    unit = float(np.ldexp(1.0, exponent))
    reach /= unit
    scenarios = draws.scenarios(np.maximum(sketch.slots.ravel(), 0))
    sections = _tasks(prepared, scenarios, _tail(question, sketch, unit), reach, between=sum(question.mix) == 0)
    tasks = [task for section in sections for task in section]

    results = Runner((book, reach), workers, executor).map(_attribute_part, tasks) if tasks else iter(())
    with progress(len(tasks), "tasks") as advance:
        for section in filter(None, sections):
            positions = prepared.obligor_order.positions[_positions(book, section[0].groups)]
            totals = np.zeros((len(positions), EDGES))
            sketches = np.zeros((len(positions), WIDTH))
            for sums in itertools.islice(results, len(section)):
                totals += sums.totals
                sketches += sums.sketch
                advance(1)
            yield Answer(positions, unit * totals, unit * sketches)
