"""A book's mean loss given the factors, roughly, from tables. It only steers the sampling, and enters no figure."""

from typing import NamedTuple

from ctmc_fast.kernels.base.jit import Array, inline, step

INDEX_END = 7.0
INDEX_POINTS = 57
_POINTS_A_UNIT = (INDEX_POINTS - 1) / (2.0 * INDEX_END)


class MeanLossTables(NamedTuple):
    """Each cluster of obligors loads on one index, and its mean loss is tabulated at even steps within ±`INDEX_END`."""

    first_index: int  # That of the first cluster; the others follow.
    table_of_period: Array  # Empty if there are no tables.
    tables: Array  # (tables, scales, clusters, INDEX_POINTS)
    scales: Array  # Evenly spaced values of the t copula's scale, or just 1.


@inline
def _sum_clusters(table: Array, indices: Array) -> float:
    total = 0.0
    for cluster in range(len(table)):
        place = min(max((indices[cluster] + INDEX_END) * _POINTS_A_UNIT, 0.0), INDEX_POINTS - 1.001)
        k = int(place)
        total += table[cluster, k] + (place - k) * (table[cluster, k + 1] - table[cluster, k])
    return total


@step
def mean_loss(conditional_loss: MeanLossTables, factors: Array) -> float:
    """From each period's indices and scale."""
    scales = conditional_loss.scales
    total = 0.0
    for period in range(len(conditional_loss.table_of_period)):
        tables = conditional_loss.tables[conditional_loss.table_of_period[period]]
        indices = factors[period, conditional_loss.first_index :]
        if len(scales) == 1:
            total += _sum_clusters(tables[0], indices)
        else:
            place = min(max((indices[-1] - scales[0]) / (scales[1] - scales[0]), 0.0), len(scales) - 1.001)
            k = int(place)
            low = _sum_clusters(tables[k], indices)
            total += low + (place - k) * (_sum_clusters(tables[k + 1], indices) - low)
    return total
