"""The rows of a book whose segments have different kinds of model: those of each part, one part after another."""

from collections.abc import Iterator

import numpy as np

from ..kernels.base.jit import Array
from .rows import RowTable


class JoinedRows(RowTable):
    """Only default counts, though grades may be carried. Their table must come first, to keep its rows' numbers."""

    floor = 0.0  # Each table has its own.

    def __init__(self, tables: list[RowTable], positions: list[Array]) -> None:
        self._tables = tables
        self._places = np.argsort(np.concatenate(positions))
        self._firsts = np.cumsum([0, *(table.count for table in tables)])
        self.count = int(self._firsts[-1])
        self.of_position = self._by_position([self._firsts[k] + table.of_position for k, table in enumerate(tables)])
        self.in_default = self._by_position([table.in_default for table in tables])
        self.names, self.scales = tables[0].names, tables[0].scales
        if self.scales:
            self.outcomes, self.ends, self.is_default = tables[0].outcomes, tables[0].ends, tables[0].is_default

    @property
    def stay(self) -> Array:
        return np.concatenate([table.stay for table in self._tables])

    def _by_position(self, by_table: list[Array]) -> Array:
        return np.concatenate(by_table)[self._places]

    @property
    def floor_binds(self) -> bool:  # type: ignore[override]
        return any(table.floor_binds for table in self._tables)

    @property
    def is_booked(self) -> Array:
        return self._by_position([table.is_booked for table in self._tables])

    def one_year_pd(self, longest_step: float = 0.0) -> Array:
        return np.concatenate([table.one_year_pd(longest_step) for table in self._tables])

    def _shares(self, rows: Array) -> Iterator[tuple[RowTable, Array, Array]]:
        """Each table that has some of these rows, which those are, and their numbers in it."""
        table_of = np.searchsorted(self._firsts, rows, side="right") - 1
        for k in np.unique(table_of).tolist():
            yield self._tables[k], table_of == k, rows[table_of == k] - self._firsts[k]

    def chances(self, rows: Array, length: float, start: float = 0.0) -> Array:
        chances = np.empty((len(rows), self.outcomes))
        for table, is_own, own_rows in self._shares(rows):
            chances[is_own] = table.chances(own_rows, length, start)
        return chances

    def later_chances(self, rows: Array, length: float, start: float) -> Array:
        chances = np.zeros((len(rows), self.outcomes))
        for table, is_own, own_rows in self._shares(rows):
            chances[is_own, : table.outcomes] = table.later_chances(own_rows, length, start)
        return chances

    def later_pds(self, rows: Array, lengths: Array | float, start: float) -> Array:
        pds = np.empty(len(rows))
        for table, is_own, own_rows in self._shares(rows):
            pds[is_own] = table.later_pds(own_rows, np.broadcast_to(lengths, rows.shape)[is_own], start)
        return pds

    def unfloored_pds(self, rows: Array, lengths: Array, start: float) -> Array:
        pds = np.empty(len(rows))
        for table, is_own, own_rows in self._shares(rows):
            pds[is_own] = table.pds_at(own_rows, lengths[is_own], start)
        return pds
