"""Add up each position's expected loss in the tail, over weighted scenarios.

An *edge* is the loss at which a tail begins. There are two, so that their difference gives the losses near VaR. A
scenario's *gap* is an edge less its loss. An obligor's *reach* is the most by which two of its outcomes differ: where
the gap is wider than that, the obligor cannot carry the scenario into the tail, and is passed over.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...base.execution import Runner
from ...base.hints import Executor
from ...base.parallel import progress, slices
from ...kernels.base.jit import Array
from ...kernels.portfolio.attribution import EDGES, WIDTH, Sums, Tail, attribute, raise_to_ranges
from ...kernels.portfolio.factors import BATCHES
from ...kernels.portfolio.losses import END_PERIOD, FIRST_PERIOD, Book, Scenarios
from ..packing.book import Prepared
from .realised import obligors_in, positions_in, weighted_sums
from .simulator import Draws, sections_of, under
from .standard_errors import BESSEL, NO_SCENARIO, SketchLayout

_TASK_SECONDS = 0.1  # The same on every executor, so that sums are added up in the same order.
_SECONDS_AN_OUTCOME = 5e-10
_SECTION = 2048  # Positions.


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
    sketches: Array  # (positions, BATCHES), not centred, of the losses that were wanted


class LossRanges(NamedTuple):
    """By position."""

    least: Array  # Over the horizon.
    most: Array
    of_one_period: Array  # The most by which two of its outcomes differ.


class _AttributionTask(NamedTuple):
    scenarios: Scenarios
    tail: Tail
    groups: Array


def _attribute_part(book: Book, reach: Array, task: _AttributionTask) -> Sums:
    positions = positions_in(book, task.groups)
    count = positions.stop - positions.start
    sums = Sums(totals=np.zeros((count, EDGES)), sketch=np.zeros((count, WIDTH)))
    attribute(book, task.scenarios, task.tail, reach, task.groups, sums)
    return sums


def reach_of(book: Book) -> Array:
    """The most by which two outcomes of each obligor differ."""
    holdings = book.holdings
    reach = np.zeros(len(holdings.by_obligor))
    for table in (holdings.by_obligor, holdings.by_obligor_if_short):
        raise_to_ranges(table, reach)
    for drawn in (holdings.random_lgd.exposure, holdings.maturities.amount):
        if len(drawn):
            reach += np.add.reduceat(np.abs(drawn), holdings.starts[:-1])
    return reach


def loss_ranges(prepared: Prepared) -> LossRanges:
    holdings, schedule = prepared.holdings, prepared.schedule
    least, most = np.zeros((2, len(holdings.by_position)))
    for table in (holdings.by_position, holdings.by_position_if_short):
        for column in table.T if len(table) else ():
            least, most = np.minimum(least, column), np.maximum(most, column)
    for drawn in (holdings.random_lgd.exposure, holdings.maturities.amount):
        if len(drawn):
            least, most = least + np.minimum(drawn, 0.0), most + np.maximum(drawn, 0.0)
    places = np.argsort(prepared.obligor_order.positions)
    periods = np.diff(schedule.first_period)[schedule.tier] if prepared.carrying is None else 1
    return LossRanges(periods * least[places], periods * most[places], of_one_period=(most - least)[places])


def worst_losses(prepared: Prepared) -> Array | None:
    """Each position's loss when the book loses all that it can; None if that can happen in several ways."""
    holdings, schedule, obligor_order = prepared.holdings, prepared.schedule, prepared.obligor_order
    by_obligor, by_position = holdings.by_obligor, holdings.by_position
    if by_obligor.shape[1] == 1:  # Survival loses nothing.
        by_obligor, by_position = (np.pad(table, ((0, 0), (0, 1))) for table in (by_obligor, by_position))
    is_worst = by_obligor == by_obligor.max(axis=1, keepdims=True)
    is_uncertain = len(holdings.random_lgd.exposure) or len(holdings.maturities.amount) or len(holdings.is_short)
    if is_uncertain or prepared.carrying is not None or is_worst.sum() > len(is_worst):
        return None
    losses = np.empty(len(by_position))
    losses[obligor_order.positions] = by_position[np.repeat(is_worst, np.diff(holdings.starts), axis=0)]
    return losses * np.diff(schedule.first_period)[schedule.tier]


def _tail(question: Question, layout: SketchLayout, unit: float) -> Tail:
    slots = layout.slots
    filled = slots != NO_SCENARIO
    shares = layout.shares * question.factors
    columns = (shares, *(BESSEL * part * shares for part in question.mix))
    gaps = np.stack([np.where(filled, gaps[slots] / unit, np.inf) for gaps in question.gaps], 1)
    weights = np.stack([np.where(filled, column[slots], 0.0).astype(np.float32) for column in columns], 1)
    only_between = sum(question.mix) == 0
    distances = np.maximum(gaps[:, 0], -gaps[:, 1]) if only_between else gaps[:, 0]
    return Tail(
        gaps,
        weights,
        np.where(weights.any(axis=1), distances, np.inf).min(axis=1),
        np.abs(gaps).min(axis=(1, 2)),
        np.array(question.ties, np.float32),
        rounding=question.rounding / unit,
        unit=unit,
    )


def _sections(book: Book) -> list[Array]:
    """The large groups have one to themselves, since their reach is far longer than the others'."""
    first, *others = sections_of(book, _SECTION)
    return [section for section in (*np.split(first, [book.large_groups]), *others) if len(section)]


def _tasks(
    prepared: Prepared, scenarios: Scenarios, tail: Tail, reach: Array, sections: list[Array]
) -> list[list[_AttributionTask]]:
    """For each section of the book, on the rows of scenarios that one of its obligors could carry over an edge."""
    book = prepared.book
    tasks = []
    for groups in sections:
        furthest_move = reach[obligors_in(book, groups)].max() + tail.rounding
        needed = np.flatnonzero(tail.distances <= furthest_move)
        first, end = (needed[0], needed[-1] + 1) if len(needed) else (0, 0)
        positions = positions_in(book, groups)
        periods = (book.groups[groups, END_PERIOD] - book.groups[groups, FIRST_PERIOD]).max()
        outcomes = (positions.stop - positions.start) * periods * (2 + book.holdings.by_obligor.shape[1])
        seconds = WIDTH * (prepared.cost.factors + prepared.cost.groups[groups].sum() + _SECONDS_AN_OUTCOME * outcomes)
        section = []
        for part in slices(end - first, int(_TASK_SECONDS / seconds) + 1):
            rows = slice(first + part.start, first + part.stop)
            slots = slice(rows.start * WIDTH, rows.stop * WIDTH)
            some = scenarios._replace(paths=scenarios.paths[slots], numbers=scenarios.numbers[slots])
            own = tail._replace(
                gaps=tail.gaps[rows],
                weights=tail.weights[rows],
                distances=tail.distances[rows],
                clearances=tail.clearances[rows],
            )
            section.append(_AttributionTask(some, own, groups))
        tasks.append(section)
    return tasks


def _realised_answers(
    prepared: Prepared, draws: Draws, question: Question, shares: Array, workers: int | None, executor: Executor | None
) -> Iterator[Answer]:
    """Where ratings are carried, a position's own loss in each scenario stands in for the expected one."""
    is_tied = np.abs(question.gaps) <= question.rounding
    beyond = np.where(is_tied, np.array(question.ties)[:, None], question.gaps < 0)
    weights = beyond * (shares * question.factors).astype(np.float32)
    for positions, sums in weighted_sums(prepared, draws, weights, workers=workers, executor=executor):
        yield Answer(positions, sums.sum(axis=2).T, BESSEL * np.tensordot(question.mix, sums, 1))


def answers(
    prepared: Prepared,
    draws: Draws,
    question: Question,
    *,
    layout: SketchLayout,
    workers: int | None,
    executor: Executor | None,
) -> Iterator[Answer]:
    """For each section of the book in turn."""
    if prepared.carrying is not None:
        yield from _realised_answers(prepared, draws, question, layout.shares, workers, executor)
        return
    sections = _sections(prepared.book)
    book = under(prepared.book, draws.mixture)
    reach = reach_of(book)
    _, exponent = np.frexp(max(reach.max(), np.abs(prepared.portfolio.exposure).max()))
    unit = float(np.ldexp(1.0, exponent))
    reach /= unit
    scenarios = draws.scenarios(np.maximum(layout.slots.ravel(), 0))
    by_section = _tasks(prepared, scenarios, _tail(question, layout, unit), reach, sections)
    tasks = list(itertools.chain(*by_section))

    results = Runner((book, reach), workers, executor).map(_attribute_part, tasks) if tasks else iter(())
    with progress(len(tasks), "tasks") as advance:
        for groups, own_tasks in zip(sections, by_section, strict=True):
            positions = prepared.obligor_order.positions[positions_in(book, groups)]
            totals = np.zeros((len(positions), EDGES))
            sketches = np.zeros((len(positions), BATCHES))
            for sums in itertools.islice(results, len(own_tasks)):
                totals += sums.totals
                sketches += sums.sketch[:, :BATCHES] + sums.sketch[:, BATCHES:]
                advance(1)
            yield Answer(positions, unit * totals, unit * sketches)
