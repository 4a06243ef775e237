"""Integrate a book to a precision: find the span of its losses, and then refine whatever makes most of the error."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from ...base import machine
from ...base.errors import warn
from ...base.figure import Figure
from ...base.hints import Executor
from ...base.notes import Note
from ...kernels.base.jit import Array
from ...kernels.base.lanes import BLOCK
from ...kernels.integration.series import TERMS
from ..packing.book import Prepared
from . import cost
from .axes import axes_of
from .frequencies import MOST_FREQUENCIES, Frequencies
from .integrator import BUNDLE, Accuracy, Integrator
from .means import exact_mean
from .paths import SCRAMBLINGS, Aim
from .sheets import MOST_LGD_CORRELATION, step_of
from .spectrum import VALUE, Errors, Spectrum
from .tasks import node_count

MOST_SECONDS = 120.0  # Of one thread, by the model of costs, in one pass.
FEWEST_PATHS = SCRAMBLINGS * BLOCK
_MOST_NORMALS = 1024  # Of one path.
_MOST_NUMBERS = 1 << 26  # Normals, of all paths.
_MOST_OUTSIDE, _OUTSIDE_A_PRECISION = 1e-7, 0.04  # A chance; and a share of the tail, for each unit of precision.
_MEAN_OF_AIM, _WIDENING_OF_AIM = 0.5, 0.23  # For each standard deviation at which the highest level lies.
_WIDE_SHARE, _SHORT_OF_LEVEL, _AROUND_LEVEL = 0.5, 0.95, 0.7
_PILOT = Aim(shares=(1.0,), means=(0.0,), deviations=(2.5,))
_PILOT_PATHS, _PILOT_FREQUENCIES, _MOST_PILOTS = 2 * BLOCK, 2 * BLOCK, 12
_MARGIN = 0.12  # Of a range, at each end. It is about what a pilot's damping adds.
_TIGHT = 0.6  # A span is tight enough if a pilot leaves this much of it.
_NARROWEST = 1e-7  # Of the largest loss.
_FEWEST_FREQUENCIES, _FEWEST_EACH = 3 * BLOCK, 4 * BLOCK
_CHEAP = 0.004  # Seconds, within which a run takes more frequencies than the fewest.
_FREQUENCIES_FOR_LUMPS, _SECONDS_FOR_LUMPS = 2048, 0.04
_EACH_FOR_PARTS, _SECONDS_FOR_PARTS = 1024, 0.2
_SHARE_OF_ERROR = 0.45  # Of the precision: a source of error that is above this is refined.
_SPARE = 0.01  # Of that: with less error from the frequencies, some can be spared.
_MINOR = 0.3  # Of an error: a source that is below this is not worth refining by itself.
_PATHS_POWER, _MOST_GROWTH = 1.5, 16  # The paths that an error needs grow about as this power of it.
_MOST_FINENESS = 16
_WIDER, _WIDEST = 1.4, 4.0  # Times the span, in one step; and times the range of all possible losses.
_PROGRESS, _SECONDS_IF_STUCK = 0.7, 1.5  # An error that does not fall may be that of a VaR at the edge of a gap.
_MOST_IDLE_ROUNDS = 4  # In a row, that leave the error no smaller.
_SIMULATED_SCENARIOS, _AT_PRECISION, _SHORTEST_SIMULATION = 300_000, 0.0025, 0.6  # What simulating takes, roughly.
_STILL_COVERED, _STILL_TIGHT = 0.03, 0.7  # Of a span.

_Result = TypeVar("_Result")


class Integration(NamedTuple):
    """What a result keeps of its run."""

    integrator: Integrator
    accuracy: Accuracy
    distribution: Spectrum


def seconds_of(integrator: Integrator, accuracy: Accuracy) -> float:
    """For one pass, once the small obligors are tabulated; infinite if their tables or the paths would not fit."""
    nodes = integrator.nodes(accuracy.fineness, accuracy.frequencies.top)
    paths, seconds, numbers = accuracy.each * (integrator.replicates + 1), 0.0, 0.0
    for stretch, axes in zip(integrator.stretches, integrator.axes, strict=True):
        if paths * axes.shape[0] * axes.shape[1] > _MOST_NUMBERS:
            return math.inf
        for sheet, periods in integrator.book.in_stretch(stretch):
            directions = min(len(sheet.vectors), len(sheet.obligors))
            large = np.count_nonzero(sheet.sizes > sheet.largest_small(nodes.top_frequency))
            bundles = min(large, large / BUNDLE + directions)
            a_band = cost.of_tabulating_waves(sheet, nodes) + paths * cost.of_reading_waves(
                bundles * len(periods), nodes
            )
            seconds += a_band * accuracy.frequencies.count / BLOCK
            seconds += paths * cost.of_reading_series(directions * len(periods), nodes)
            numbers += directions * node_count(nodes) * TERMS
    return seconds if _fits(numbers) else math.inf


def _fits(numbers: float) -> bool:
    """Tables are copied once or twice while they are made."""
    return numbers < _MOST_NUMBERS or 32 * numbers < machine.memory()


def _seconds_to_start(integrator: Integrator, fineness: int = 1) -> float:
    """For the small obligors' tables, and for reading them on the fewest paths that serve."""
    nodes, seconds, numbers = integrator.nodes(fineness), 0.0, 0
    for stretch in integrator.stretches:
        for sheet, periods in integrator.book.in_stretch(stretch):
            directions = min(len(sheet.vectors), len(sheet.obligors))
            seconds += cost.of_series(sheet, sheet.sizes > 0, nodes) + _CHEAP
            seconds += 2 * SCRAMBLINGS * _FEWEST_EACH * cost.of_reading_series(directions * len(periods), nodes)
            numbers += directions * node_count(nodes) * TERMS
    return seconds if _fits(numbers) else math.inf


def spectrum_of(integrator: Integrator, accuracy: Accuracy, transforms: Array, mean: Figure) -> Spectrum:
    return Spectrum(
        frequencies=accuracy.frequencies,
        real=np.ascontiguousarray(transforms.real),
        imaginary=np.ascontiguousarray(transforms.imag),
        outside=integrator.outside,
        exact_mean=mean,
        scenarios=accuracy.each * integrator.replicates,
    )


def _transforms(integrator: Integrator, accuracy: Accuracy, pilot: Aim | None = None) -> Array:
    stretches = range(len(integrator.stretches))
    return integrator.over_horizon([integrator.stretch_transforms(k, accuracy, pilot=pilot) for k in stretches])


def with_margins(least: float, most: float) -> tuple[float, float]:
    width = max(most - least, _NARROWEST * max(abs(least), abs(most))) or 1.0
    return least - _MARGIN * width, most + _MARGIN * width


def narrowed(
    integrator: Integrator,
    grid: Frequencies,
    transforms_of: Callable[[Accuracy, Aim], Array],
    budget: float = math.inf,
) -> tuple[float, float]:
    """A range that holds nearly every loss, from a `grid` that does. Each pilot sees its ends more sharply.

    `transforms_of` gives those of one or more losses, all of which must be held.
    """
    low, high = grid.low, grid.high
    for _ in range(_MOST_PILOTS):
        pilot = Frequencies.covering(low, high, _PILOT_FREQUENCIES, step=0.0, least=-math.inf, most=math.inf)
        accuracy = Accuracy(pilot, fineness=1, each=_PILOT_PATHS)
        if seconds_of(integrator, accuracy) > budget or pilot.span < 2 * _NARROWEST * max(abs(low), abs(high)):
            break
        transforms = transforms_of(accuracy, _PILOT)[:, VALUE]
        chances = np.abs([pilot.chances(one, pilot.normal_damping) for one in transforms]).max(axis=0)
        held = np.minimum(np.cumsum(chances), np.cumsum(chances[::-1])[::-1]) > integrator.outside
        losses = pilot.cells.unclipped[held]
        low, high = max(low, losses.min()), min(high, losses.max())
        least_room = _MARGIN * (high - low) / 2  # For a lump at 0, which the damping does not spread.
        low, high = (min(low, -least_room), max(high, least_room)) if (losses == 0).any() else (low, high)
        if not _NARROWEST * pilot.span < high - low < _TIGHT * pilot.span:
            break
    return (low, high) if high > low else with_margins(low, high)


def _first_frequencies(integrator: Integrator, budget: float) -> Frequencies:
    """More than the fewest, if they cost next to nothing."""
    least, most = (float(integrator.book.by_obligor(end).sum()) for end in (lambda s: s.least, lambda s: s.most))
    limits = {"step": step_of(integrator.book.holdings), "least": least, "most": most}
    widest = Frequencies.covering(*with_margins(least, most), BLOCK, **limits | {"step": 0.0})
    low, high = narrowed(integrator, widest, lambda accuracy, aim: _transforms(integrator, accuracy, aim), budget)
    found = Frequencies.covering(low, high, _FEWEST_FREQUENCIES, **limits)
    cheap = max(_CHEAP, _seconds_to_start(integrator) / 40)
    while not found.is_exact and found.count < MOST_FREQUENCIES:
        more = Frequencies.covering(low, high, 2 * found.count, **limits)
        if seconds_of(integrator, Accuracy(more, 1, fewest_each(integrator))) > cheap:
            break
        found = more
    return found


def fewest_each(integrator: Integrator) -> int:
    return _FEWEST_EACH if integrator.replicates == SCRAMBLINGS else BLOCK


def regridded(grid: Frequencies, low: float, high: float, count: float) -> Frequencies:
    blocks = min(math.ceil(count / BLOCK), MOST_FREQUENCIES // BLOCK)
    return Frequencies.covering(low, high, blocks * BLOCK, step=grid.step, least=grid.least, most=grid.most)


def _refined(accuracy: Accuracy, errors: Errors, precision: float, most_each: int) -> Accuracy:
    """The paths wait while the arithmetic is rough. A lump's error falls only as fast as the frequencies grow."""
    grid, fineness, each = accuracy
    limit = min(_SHARE_OF_ERROR * precision, float(max(errors)) * 0.99)
    if errors.span > limit:
        more = (_WIDER - 1) * grid.span / 2
        grid = regridded(grid, grid.low - more * (grid.least < grid.low), grid.high + more, _WIDER * grid.count)
    if errors.frequencies > limit:
        growth = (
            1.3
            if grid.count <= 2 * _FEWEST_FREQUENCIES and errors.frequencies < 10 * limit
            else np.clip(errors.frequencies / limit, 2, 8)
        )
        grid = regridded(grid, grid.low, grid.high, growth * grid.count)
    if errors.nodes > limit:
        fineness = min(2 * fineness, _MOST_FINENESS)
    can_wait = accuracy != (grid, fineness, each) or errors.paths < _MINOR * errors.total
    if errors.paths > limit and (max(errors.frequencies, errors.nodes) < errors.paths or not can_wait):
        wanted = np.clip(min(errors.paths / (0.85 * precision), _MOST_GROWTH) ** _PATHS_POWER, 2, _MOST_GROWTH)
        each = max(min(each * 2 ** math.ceil(math.log2(wanted)), most_each), each)
        is_spare = errors.frequencies < _SPARE * limit and _PILOT_FREQUENCIES < grid.count and not grid.is_exact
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
    most_each = 2 ** int(math.log2(max(min(most_paths, _MOST_NUMBERS) / integrator.replicates, BLOCK)))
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
            arithmetic += _seconds_to_start(integrator, finer.fineness)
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


def for_parts(run: Integration, level: float) -> Accuracy:
    """Where lumps are blurred, the parts of small positions need more frequencies than the total did.

    A path costs far more for the parts, so they start from fewer if the total took very many.
    """
    accuracy, spectrum = run.accuracy, run.distribution
    while accuracy.each > _EACH_FOR_PARTS and seconds_of(run.integrator, accuracy) > _SECONDS_FOR_PARTS:
        accuracy = accuracy._replace(each=accuracy.each // 2)
    if spectrum.lumpiness(spectrum.quantile(level)):
        while (grid := accuracy.frequencies).count < _FREQUENCIES_FOR_LUMPS and not grid.is_exact:
            finer = accuracy._replace(frequencies=regridded(grid, grid.low, grid.high, 2 * grid.count))
            if seconds_of(run.integrator, finer) > _SECONDS_FOR_LUMPS:
                break
            accuracy = finer
    return accuracy


def worst_of(errors: list[Errors]) -> Errors:
    return max(errors, key=lambda one: float(one.total))


def _settled(integrator: Integrator, accuracy: Accuracy, *, slack: float, budget: float) -> tuple[Integration, Errors]:
    options, mean = integrator.prepared.options, exact_mean(integrator)
    assert options.precision is not None

    def work_out(accuracy: Accuracy) -> tuple[Integration, Errors]:
        spectrum = spectrum_of(integrator, accuracy, _transforms(integrator, accuracy)[0], mean)
        errors = worst_of([spectrum.measured(*target).relative_errors for target in options.targets])
        return Integration(integrator.on(None), accuracy, spectrum), errors

    return to_precision(
        integrator, accuracy, work_out, slack * options.precision, most_paths=options.scenarios, budget=budget
    )


def why_not(prepared: Prepared) -> str | None:
    """What keeps this book from being integrated at all."""
    timeline, lgd = prepared.book.timeline, prepared.book.holdings.random_lgd
    are_tied = prepared.schedule.tiers > 1 or len(timeline.fixed_values)
    if (len(timeline.grid) - 1 if are_tied else 1) * timeline.fixed_directions.shape[1] > _MOST_NORMALS:
        return f"a path of the factors needs more than {_MOST_NORMALS:,} random numbers"
    if len(lgd.exposure) and lgd.correlation > MOST_LGD_CORRELATION:
        return "the factors settle the LGDs almost entirely"
    return None


def _aim_at(levels: list[float]) -> Aim:
    """Half the paths lie near the levels. The others spread widely, for other levels and other ways to lose."""
    from scipy import special

    depths = np.maximum(special.ndtri(levels), 0.0).tolist()
    return Aim(
        shares=(_WIDE_SHARE, *((1 - _WIDE_SHARE) / len(depths) for _ in depths)),
        means=(_MEAN_OF_AIM * depths[-1], *(_SHORT_OF_LEVEL * depth for depth in depths)),
        deviations=(1 + _WIDENING_OF_AIM * depths[-1], *(_AROUND_LEVEL for _ in depths)),
    )


def new_integrator(prepared: Prepared, seed: int = 0) -> Integrator:
    options = prepared.options
    tail = min(min(target.level, 1 - target.level) for target in options.targets)
    outside = max(min(_MOST_OUTSIDE, _OUTSIDE_A_PRECISION * (options.precision or 1.0) * tail), 1e-13)
    aim = _aim_at(sorted({target.level for target in options.targets}))
    return Integrator(prepared, seed=seed, outside=outside, aim=aim)


def integrate(prepared: Prepared, seed: int, executor: Executor | None, *, insist: bool) -> Integration | str:
    """Or the reason why not. Unless it must `insist`, it gives up where a simulation would be sooner."""
    options = prepared.options
    assert options.precision is not None
    if reason := why_not(prepared):
        return reason
    integrator = new_integrator(prepared, seed).on(executor)
    if integrator.is_too_steep:
        return "the factors explain nearly all of some obligor's credit index"
    scenarios = min(_SIMULATED_SCENARIOS * (_AT_PRECISION / options.precision) ** 2, options.scenarios)
    budget = MOST_SECONDS if insist else min(max(scenarios * prepared.cost.total, _SHORTEST_SIMULATION), MOST_SECONDS)
    too_long = "it would take too long, or need too much memory"
    if _seconds_to_start(integrator) > budget:
        return too_long
    integrator.axes = [axes_of(integrator, stretch) for stretch in integrator.stretches]
    each = min(fewest_each(integrator), 2 ** int(math.log2(max(options.scenarios / integrator.replicates, BLOCK))))
    accuracy = Accuracy(_first_frequencies(integrator, budget), fineness=1, each=each)
    if seconds_of(integrator, accuracy) > budget:
        return too_long
    found, errors = _settled(integrator, accuracy, slack=1.0, budget=budget)
    of_nodes = 0.0 if found.accuracy.frequencies.is_exact else errors.nodes
    is_too_coarse = errors.total > options.precision and max(errors.frequencies, of_nodes) > errors.paths
    return too_long if is_too_coarse and not insist else found


def again(first: Integration, prepared: Prepared, executor: Executor | None) -> Integration:
    """A book of the same obligors, on the same paths. It keeps the frequencies too, if they still serve."""
    old = first.integrator
    integrator = new_integrator(prepared, old.seed).on(executor)
    integrator.axes = [old.axes[min(k, len(old.axes) - 1)] for k in range(len(integrator.stretches))]
    grid, fresh = first.accuracy.frequencies, _first_frequencies(integrator, MOST_SECONDS)
    slack = _STILL_COVERED * grid.span
    is_covered = grid.low - slack <= fresh.low and fresh.high <= grid.high + slack
    if fresh.is_exact or grid.is_exact:
        grid = fresh
    elif is_covered and fresh.span > _STILL_TIGHT * grid.span:
        grid = dataclasses.replace(grid, step=fresh.step, least=fresh.least, most=fresh.most)
    else:
        grid = regridded(fresh, fresh.low, fresh.high, grid.count)
    return _settled(integrator, first.accuracy._replace(frequencies=grid), slack=2.0, budget=MOST_SECONDS)[0]
