"""Each class's chances in each period.

A *class* is a row of the book in one tier, so that its positions share both their chances and their periods. The kernel
holds one *table* of thresholds for each distinct set of chances, and each period names its table. A chain whose rates
never change needs one table, or two if the last period is shorter. Any other may need one for every period.
"""

from typing import NamedTuple

import numpy as np

from ...base import checks
from ...kernels.base.jit import Array
from ...kernels.portfolio.movers import DEFAULT
from ...portfolio.rows import RowTable
from ..model.schedule import Schedule

_SAME_CHANCE = 1e-12  # The relative gap up to which two periods share a table.
_BYTES_AN_OBLIGOR, _BYTES_A_CHANCE = 24, 40  # In each table, while it is made.


class Classes(NamedTuple):
    of_position: Array
    row: Array  # (classes,)
    tier: Array
    stay: Array  # (classes,): the outcome that is no move.
    chances: Array  # (tables, classes, outcomes). A tier that needs fewer tables repeats its first.
    table_of_period: Array
    expected: Array  # (classes, outcomes): how often a position meets each outcome over the horizon.

    def reached(self, rows: int) -> Array:
        """``(rows, outcomes)``: which outcomes can happen."""
        reached = np.zeros((rows, self.expected.shape[1]), dtype=bool)
        np.logical_or.at(reached, self.row, self.expected > 0)
        return reached

    @property
    def moving(self) -> Array:
        """Each class's chance of moving in its first period."""
        return 1 - self.chances[0, np.arange(len(self.stay)), self.stay]

    @property
    def defaults(self) -> Array:
        """Each class's expected number of defaults over the horizon."""
        return self.expected[:, DEFAULT]

    @property
    def downgrades(self) -> Array:
        """``(classes, outcomes)``: the moves down, short of default, that can happen."""
        outcomes = np.arange(self.expected.shape[1])
        return (outcomes > DEFAULT) & (outcomes < self.stay[:, None]) & (self.expected > 0)


def _tables_of_tier(
    rows: RowTable, members: Array, starts: Array, lengths: Array, *, carried: bool
) -> tuple[list[Array], list[int]]:
    """The distinct chances of these rows over successive periods, and each period's place among them."""
    tables: list[Array] = []
    table_of_period = []
    for k, (start, length) in enumerate(zip(starts.tolist(), lengths.tolist(), strict=True)):
        if not (rows.is_steady and k and length == lengths[k - 1]):
            chances = (rows.later_chances if carried else rows.chances)(members, length, start)
            if not tables or not np.allclose(chances, tables[-1], rtol=_SAME_CHANCE, atol=0):
                tables.append(chances)
        table_of_period.append(len(tables) - 1)
    return tables, table_of_period


def classes_of(rows: RowTable, schedule: Schedule, *, carried: bool) -> Classes:
    """Where ratings are `carried`, there is one tier, and each grade is the class of its own number, held or not."""
    stay, grades = rows.stay, np.arange(len(rows.names) if carried else 0)
    keys, inverse = np.unique(np.append(schedule.tier * len(stay) + rows.of_position, grades), return_inverse=True)
    of_position = inverse[: len(schedule.tier)]
    tier_of_class, row_of_class = np.divmod(keys, len(stay))
    by_tier = np.split(row_of_class, np.searchsorted(tier_of_class, np.arange(1, schedule.tiers)))

    tables, table_of_period, expected = [], [], []
    for tier, members in enumerate(by_tier):
        periods = schedule.periods_of(tier)
        own, places = _tables_of_tier(
            rows, members, schedule.starts[periods], schedule.lengths[periods], carried=carried
        )
        tables.append(own)
        table_of_period += places
        expected.append(sum(count * table for count, table in zip(np.bincount(places), own, strict=True)))

    count = max(map(len, tables))
    checks.fits_in_memory(
        count * (_BYTES_AN_OBLIGOR * len(of_position) + _BYTES_A_CHANCE * len(keys) * rows.outcomes),
        f"The thresholds of {count:,} periods whose chances differ",
        "Lengthen the liquidity horizon.",
    )
    chances = [np.concatenate([own[k if k < len(own) else 0] for own in tables]) for k in range(count)]
    return Classes(
        of_position=of_position,
        row=row_of_class,
        tier=tier_of_class,
        stay=stay[row_of_class],
        chances=np.array(chances),
        table_of_period=np.array(table_of_period, dtype=np.int64),
        expected=np.concatenate(expected),
    )
