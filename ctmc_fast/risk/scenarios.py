"""A simulated run's scenarios in detail: their losses by position or period, and their factors."""

import numpy as np

from ..base import checks
from ..base.errors import InputError
from ..base.hints import ArrayLike, Column
from ..base.parallel import for_each, row_chunks
from ..kernels.base.jit import Array
from ..kernels.portfolio.ledger import fill_drivers
from ..portfolio.grouping import grouping_of
from .model.stress import factor_names
from .sampling.realised import fill_losses_of
from .sampling.replay import Replay
from .sampling.simulator import under

_FEWER = "Choose fewer with `scenarios=`"


def _numbers(chosen: ArrayLike | slice | None, total: int) -> Array:
    if chosen is None or isinstance(chosen, slice):
        return np.arange(total)[chosen or slice(None)].copy()
    numbers = np.atleast_1d(np.asarray(chosen))
    if numbers.dtype == bool and numbers.shape == (total,):
        return np.flatnonzero(numbers)
    if numbers.ndim != 1 or (numbers.dtype.kind not in "iu" and numbers.size):
        raise InputError(
            f"scenarios has shape {numbers.shape}; give True or False for each of the {total:,} scenarios, or a list "
            f"of their numbers."
        )
    checks.within(numbers, "scenarios", -total, total - 1, f"a scenario's number, from 0 to {total - 1:,}")
    return numbers.astype(np.int64) % total


def scenario_losses(replay: Replay, by: str | Column | None, chosen: ArrayLike | slice | None) -> Array:
    prepared, numbers = replay.prepared, _numbers(chosen, replay.draws.total)
    if isinstance(by, str) and by == "period":
        columns, count = None, len(prepared.timeline.grid) - 1
    else:
        grouping = grouping_of(prepared.portfolio, "position" if by is None else by)
        columns, count = grouping.codes, len(grouping.names)
    what = f"The losses of {len(numbers):,} scenarios in {count:,} columns"
    checks.fits_in_memory(8.0 * len(numbers) * count, what, f"{_FEWER}, or group the positions with `by=`.")
    losses = np.zeros((len(numbers), count))
    fill_losses_of(replay, numbers, columns, losses)
    return losses


def scenario_factors(replay: Replay, chosen: ArrayLike | slice | None) -> Array:
    prepared, draws, workers = replay
    numbers, book = _numbers(chosen, draws.total), under(prepared.book, draws.mixture)
    grid = np.array([0.0, 1.0]) if prepared.carrying is None else book.timeline.grid
    shape = len(numbers), len(grid) - 1, len(factor_names(prepared.portfolio))
    checks.fits_in_memory(24.0 * np.prod(shape), f"The factors of {len(numbers):,} scenarios", f"{_FEWER}.")
    drivers = np.empty(shape)

    def fill(part: slice) -> None:
        fill_drivers(book, draws.scenarios(numbers[part]), drivers[part])

    for_each(fill, row_chunks(len(numbers), book.timeline.basis.size + len(book.timeline.grid) * shape[2]), workers)
    standardised = np.diff(drivers, axis=1, prepend=0.0) / np.sqrt(np.diff(grid))[:, None]
    factors = standardised if prepared.root is None else standardised @ prepared.root.T
    return factors[:, 0] if prepared.carrying is None else factors
