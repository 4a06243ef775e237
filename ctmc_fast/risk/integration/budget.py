"""The seconds that a pass would take on one thread, by the model in `cost.py`, and whether it would fit in memory."""

import math

import numpy as np

from ...base import machine
from ...kernels.base.lanes import BLOCK
from ...kernels.integration.series import TERMS
from . import cost
from .integrator import BUNDLE, Accuracy, Integrator
from .paths import SCRAMBLINGS
from .tasks import node_count

MOST_SECONDS = 120.0  # In one pass.
MOST_NUMBERS = 1 << 26  # Normals, of all paths.
_FEWEST_EACH = 4 * BLOCK
_SETTING_UP = 0.004  # Seconds, for each sheet.


def seconds_of(integrator: Integrator, accuracy: Accuracy) -> float:
    """For one pass, once the small obligors are tabulated; infinite if their tables or the paths would not fit."""
    nodes = integrator.nodes(accuracy.fineness, accuracy.frequencies.top)
    paths, seconds, numbers = accuracy.each * (integrator.replicates + 1), 0.0, 0.0
    for stretch, axes in zip(integrator.stretches, integrator.axes, strict=True):
        if paths * axes.shape[0] * axes.shape[1] > MOST_NUMBERS:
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
    return numbers < MOST_NUMBERS or 32 * numbers < machine.memory()


def seconds_to_start(integrator: Integrator, fineness: int = 1) -> float:
    """For the small obligors' tables, and for reading them on the fewest paths that serve."""
    nodes, seconds, numbers = integrator.nodes(fineness), 0.0, 0
    for stretch in integrator.stretches:
        for sheet, periods in integrator.book.in_stretch(stretch):
            directions = min(len(sheet.vectors), len(sheet.obligors))
            seconds += cost.of_series(sheet, sheet.sizes > 0, nodes) + _SETTING_UP
            seconds += 2 * SCRAMBLINGS * _FEWEST_EACH * cost.of_reading_series(directions * len(periods), nodes)
            numbers += directions * node_count(nodes) * TERMS
    return seconds if _fits(numbers) else math.inf


def fewest_each(integrator: Integrator) -> int:
    return _FEWEST_EACH if integrator.replicates == SCRAMBLINGS else BLOCK
