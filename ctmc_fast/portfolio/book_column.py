"""A portfolio's column under its own name, with the numbers and the unit that a reader found in it."""

from typing import NamedTuple

from ..kernels.base.jit import Array


class BookColumn(NamedTuple):
    """A covariate takes its `values`, as rating records do. A PD or an LGD takes its `shares`."""

    entries: Array  # As they were given, for groups, keys and tables.
    parsed: Array | None = None  # The numbers, where the entries are not those already: 0.5 for "0,5", 45 for "45%".
    unit: float = 1.0  # What a share of 1 is written as, such as 100 in percents.
    is_field: bool = False  # It became a field, such as EAD the exposure, and so is not among the other columns.

    @property
    def values(self) -> Array:
        return self.entries if self.parsed is None else self.parsed

    @property
    def shares(self) -> Array:
        return self.values if self.unit == 1 else self.values / self.unit

    def at(self, places: Array) -> "BookColumn":
        return self._replace(entries=self.entries[places], parsed=None if self.parsed is None else self.parsed[places])
