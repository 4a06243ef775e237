"""Integrate a book to a precision, or say why it should be simulated."""

import dataclasses
import math
from typing import NamedTuple

from ...base.hints import Executor
from ...kernels.base.lanes import BLOCK
from ..packing.book import Prepared
from .axes import axes_of
from .budget import MOST_SECONDS, fewest_each, seconds_of, seconds_to_start
from .integrator import Accuracy, Integrator
from .means import exact_mean
from .paths import SCRAMBLINGS, aim_at
from .refinement import to_precision, worst_of
from .sheets import MOST_LGD_CORRELATION
from .span import first_frequencies, regridded
from .spectrum import Errors, Spectrum

FEWEST_PATHS = SCRAMBLINGS * BLOCK
_MOST_NORMALS = 1024  # Of one path.
_MOST_OUTSIDE, _OUTSIDE_A_PRECISION = 1e-7, 0.04  # A chance; and a share of the tail, for each unit of precision.
_SIMULATED_SCENARIOS, _AT_PRECISION, _SHORTEST_SIMULATION = 300_000, 0.0025, 0.6  # What simulating takes, roughly.
_STILL_COVERED, _STILL_TIGHT = 0.03, 0.7  # Of a span.


class Integration(NamedTuple):
    """What a result keeps of its run."""

    integrator: Integrator
    accuracy: Accuracy
    distribution: Spectrum


def _settled(integrator: Integrator, accuracy: Accuracy, *, slack: float, budget: float) -> tuple[Integration, Errors]:
    options, mean = integrator.prepared.options, exact_mean(integrator)
    assert options.precision is not None

    def work_out(accuracy: Accuracy) -> tuple[Integration, Errors]:
        spectrum = integrator.spectrum(accuracy, integrator.transforms(accuracy)[0], mean)
        errors = worst_of([spectrum.measured(*target).relative_errors for target in options.targets])
        return Integration(integrator.on(None), accuracy, spectrum), errors

    return to_precision(
        integrator, accuracy, work_out, slack * options.precision, most_paths=options.scenarios, budget=budget
    )


def why_not(prepared: Prepared) -> str | None:
    """What keeps this book from being integrated at all."""
    timeline, lgd = prepared.timeline, prepared.holdings.random_lgd
    if prepared.carrying is not None:
        return "a loss depends on several credit indices where ratings are carried"
    if len(timeline.given):
        return "the factors are given for each scenario"
    are_tied = prepared.schedule.tiers > 1 or len(timeline.fixed_values)
    if (len(timeline.grid) - 1 if are_tied else 1) * timeline.fixed_directions.shape[1] > _MOST_NORMALS:
        return f"a path of the factors needs more than {_MOST_NORMALS:,} random numbers"
    if len(lgd.exposure) and lgd.correlation > MOST_LGD_CORRELATION:
        return "the factors settle the LGDs almost entirely"
    return None


def new_integrator(prepared: Prepared, seed: int = 0) -> Integrator:
    options = prepared.options
    tail = min(min(target.level, 1 - target.level) for target in options.targets)
    outside = max(min(_MOST_OUTSIDE, _OUTSIDE_A_PRECISION * (options.precision or 1.0) * tail), 1e-13)
    aim = aim_at(sorted({target.level for target in options.targets}))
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
    if seconds_to_start(integrator) > budget:
        return too_long
    integrator.axes = [axes_of(integrator, stretch) for stretch in integrator.stretches]
    each = min(fewest_each(integrator), 2 ** int(math.log2(max(options.scenarios / integrator.replicates, BLOCK))))
    accuracy = Accuracy(first_frequencies(integrator, budget), fineness=1, each=each)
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
    grid, fresh = first.accuracy.frequencies, first_frequencies(integrator, MOST_SECONDS)
    slack = _STILL_COVERED * grid.span
    is_covered = grid.low - slack <= fresh.low and fresh.high <= grid.high + slack
    if fresh.is_exact or grid.is_exact:
        grid = fresh
    elif is_covered and fresh.span > _STILL_TIGHT * grid.span:
        grid = dataclasses.replace(grid, step=fresh.step, least=fresh.least, most=fresh.most)
    else:
        grid = regridded(fresh, fresh.low, fresh.high, grid.count)
    return _settled(integrator, first.accuracy._replace(frequencies=grid), slack=2.0, budget=MOST_SECONDS)[0]
