"""A rough model of the seconds that an integration takes, which sets the size of tasks and the choice of engine.

It is never measured at run time, since a seed must give the same result on a busy machine.
"""

import numpy as np

from ...kernels.base.jit import Array
from ...kernels.integration.outcomes import Nodes
from .sheets import PeriodSheet
from .tasks import node_count

A_TASK = 0.025  # Seconds.
WORTH_SHARING = 0.01

# Nanoseconds.
_AN_OUTCOME_AND_NODE, _AN_OBLIGOR_AND_NODE, _A_COLUMN_AND_NODE = 1.4, 6.0, 1.2  # Of a series.
_AN_OUTCOME_AND_NODE_OF_WAVES, _AN_OUTCOMES_WAVES = 4.0, 100.0
_READING_A_SERIES, _READING_WAVES, _A_PATHS_WAVES = 7.0, 45.0, 150.0
_SPREADING = 30.0
_TIMES_WITH_SCALES = 4.5
_A_BAND = 60_000.0


def of_series(sheet: PeriodSheet, chosen: Array, nodes: Nodes, columns: int = 1) -> float:
    an_obligor = _AN_OBLIGOR_AND_NODE + _A_COLUMN_AND_NODE * columns
    a_node = _AN_OUTCOME_AND_NODE * sheet.outcomes(chosen).sum() + an_obligor * np.count_nonzero(chosen)
    return 1e-9 * float(a_node) * node_count(nodes)


def of_tabulating_waves(sheet: PeriodSheet, nodes: Nodes) -> float:
    """Those of its large obligors, in one band."""
    outcomes = sheet.outcomes(sheet.sizes > sheet.largest_small(nodes.top_frequency), nodes.top_frequency) + 2
    an_outcome = _AN_OUTCOMES_WAVES + _AN_OUTCOME_AND_NODE_OF_WAVES * node_count(nodes)
    return 1e-9 * (_A_BAND + float(outcomes.sum()) * an_outcome)


def _stencil(nodes: Nodes) -> float:
    return _TIMES_WITH_SCALES if len(nodes.scales) > 1 else 1.0


def of_reading_series(tables: int, nodes: Nodes) -> float:
    """On one path."""
    return 1e-9 * _READING_A_SERIES * (tables + 1) * _stencil(nodes)


def of_spreading(paths: int, nodes: Nodes) -> float:
    """Their values, on the nodes of one table."""
    return 1e-9 * _SPREADING * paths * _stencil(nodes)


def of_reading_waves(tables: float, nodes: Nodes) -> float:
    """On one path, in one band."""
    return 1e-9 * (_A_PATHS_WAVES + _READING_WAVES * tables * _stencil(nodes))
