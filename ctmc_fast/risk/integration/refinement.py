"""Reach a precision: after each pass, refine whatever makes most of the error."""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ...base.errors import warn
from ...base.notes import Note
from ...kernels.base.lanes import BLOCK
from .budget import MOST_NUMBERS, MOST_SECONDS, seconds_of, seconds_to_start
from .integrator import Accuracy, Integrator
from .span import FEWEST_FREQUENCIES, regridded
from .spectrum import Errors, Spectrum

_FREQUENCIES_FOR_LUMPS, _SECONDS_FOR_LUMPS = 2048, 0.04
_EACH_FOR_PARTS, _SECONDS_FOR_PARTS = 1024, 0.2
_SHARE_OF_ERROR = 0.45  # Of the precision: a source of error that is above this is refined.
_SPARE = 0.01  # Of that: with less error from the frequencies, some can be spared.
_MINOR = 0.3  # Of an error: a source that is below this is not worth refining by itself.
_AIM = 0.95  # Of the precision.
_PATHS_POWER = 1.4  # The paths that an error needs grow about as this power of it.
_LEAST_LONG_STEP, _MOST_GROWTH = 4, 16  # Times the paths.
_LITTLE_MORE, _MOST_MORE = 1.3, 8  # Times the frequencies.
_SMOOTH_POWER = 6  # In a smooth book, their error falls about as this power of their number.
_MOST_FINENESS = 16
_WIDER, _WIDEST = 1.4, 4.0  # Times the span, in one step; and times the range of all possible losses.
_PROGRESS, _SECONDS_IF_STUCK = 0.7, 1.5  # An error that does not fall may be that of a VaR at the edge of a gap.
_MOST_IDLE_ROUNDS = 4  # In a row, that leave the error no smaller.

_Result = TypeVar("_Result")


def _growth_of_paths(excess: float) -> int:
    """A power of 2, for an error that is so many times too large. Of two steps that are needed, the first is short."""
    wanted = 2 ** math.ceil(_PATHS_POWER * math.log2(min(excess / _AIM, _MOST_GROWTH**2)))
    if wanted > _MOST_GROWTH:
        return min(max(wanted // _MOST_GROWTH, _LEAST_LONG_STEP), _MOST_GROWTH)
    return max(int(wanted), 2)


def _refined(accuracy: Accuracy, errors: Errors, precision: float, most_each: int) -> Accuracy:
    """The paths wait while the arithmetic is rough. A lump's error falls only as fast as the frequencies grow."""
    grid, fineness, each = accuracy
    limit = min(_SHARE_OF_ERROR * precision, float(max(errors)) * 0.99)
    if errors.span > limit:
        more = (_WIDER - 1) * grid.span / 2
        grid = regridded(grid, grid.low - more * (grid.least < grid.low), grid.high + more, _WIDER * grid.count)
    if errors.frequencies > limit:
        excess = float(errors.frequencies) / limit
        if grid.count < 2 * FEWEST_FREQUENCIES:  # The book may be smooth.
            growth = np.clip(excess ** (1 / _SMOOTH_POWER), _LITTLE_MORE, 2)
        else:
            growth = np.clip(excess, 2, _MOST_MORE)
        grid = regridded(grid, grid.low, grid.high, growth * grid.count)
    if errors.nodes > limit:
        fineness = min(2 * fineness, _MOST_FINENESS)
    can_wait = accuracy != (grid, fineness, each) or errors.paths < _MINOR * errors.total
    if errors.paths > limit and (max(errors.frequencies, errors.nodes) < errors.paths or not can_wait):
        each = max(min(each * _growth_of_paths(float(errors.paths) / precision), most_each), each)
        is_spare = errors.frequencies < _SPARE * limit and FEWEST_FREQUENCIES <= grid.count and not grid.is_exact
        if is_spare and each >= 4 * accuracy.each:  # Fewer frequencies leave fewer obligors large.
            grid = regridded(grid, grid.low, grid.high, 2 * grid.count / 3)
    return Accuracy(grid, fineness, each)


def to_precision(
    integrator: Integrator,
    accuracy: Accuracy,
    work_out: Callable[[Accuracy], tuple[_Result, Errors]],
    precision: float,
    *,
    most_paths: float = math.inf,
    budget: float,
    seconds: float = MOST_SECONDS,
) -> tuple[_Result, Errors]:
    """`work_out` gives a result and its worst relative errors. They are above the precision if a limit was reached.

    The `budget` holds for finer arithmetic on the same paths. More paths may take up to `seconds`.
    """
    most_each = 2 ** int(math.log2(max(min(most_paths, MOST_NUMBERS) / integrator.replicates, BLOCK)))
    last_error, idle_rounds = math.inf, 0
    while True:
        result, errors = work_out(accuracy)
        idle_rounds = 0 if errors.total < last_error else idle_rounds + 1
        if errors.total <= precision or idle_rounds == _MOST_IDLE_ROUNDS:
            return result, errors
        finer = _refined(accuracy, errors, precision, most_each)
        if errors.total > _PROGRESS * last_error:
            seconds = min(seconds, _SECONDS_IF_STUCK)
        while finer.each > accuracy.each and seconds_of(integrator, finer) > seconds:
            finer = finer._replace(each=finer.each // 2)
        arithmetic = seconds_of(integrator, finer._replace(each=accuracy.each)) if finer[:2] != accuracy[:2] else 0.0
        if finer.fineness > accuracy.fineness:
            arithmetic += seconds_to_start(integrator, finer.fineness)
        grid = finer.frequencies
        is_too_wide = grid.span > max(accuracy.frequencies.span, _WIDEST * (grid.most - grid.least))
        if finer == accuracy or is_too_wide or arithmetic > min(budget, seconds):
            return result, errors
        accuracy, last_error = finer, float(errors.total)


def parts_to_precision(
    integrator: Integrator,
    accuracy: Accuracy,
    work_out: Callable[[Accuracy], tuple[_Result, Errors]],
    precision: float | None,
    what: str,
) -> _Result:
    """As `to_precision`, with a warning of a miss. A pass for parts takes several times as long as one for totals."""
    if precision is None:
        return work_out(accuracy)[0]
    result, errors = to_precision(
        integrator, accuracy, work_out, precision, budget=MOST_SECONDS / 40, seconds=MOST_SECONDS / 10
    )
    if not errors.total <= precision:
        text = (
            f"At the limits of the integration, the standard error of {what} is {100 * errors.total:.2g}%, "
            f"not {100 * precision:.3g}%."
        )
        warn(Note(text, code="precision_missed"))
    return result


def worst_of(errors: list[Errors]) -> Errors:
    return max(errors, key=lambda one: float(one.total))


def for_parts(integrator: Integrator, accuracy: Accuracy, spectrum: Spectrum, level: float) -> Accuracy:
    """Where lumps are blurred, the parts of small positions need more frequencies than the total did.

    A path costs far more for the parts, so they start from fewer if the total took very many.
    """
    while accuracy.each > _EACH_FOR_PARTS and seconds_of(integrator, accuracy) > _SECONDS_FOR_PARTS:
        accuracy = accuracy._replace(each=accuracy.each // 2)
    if spectrum.lumpiness(spectrum.quantile(level)):
        while (grid := accuracy.frequencies).count < _FREQUENCIES_FOR_LUMPS and not grid.is_exact:
            finer = accuracy._replace(frequencies=regridded(grid, grid.low, grid.high, 2 * grid.count))
            if seconds_of(integrator, finer) > _SECONDS_FOR_LUMPS:
                break
            accuracy = finer
    return accuracy
