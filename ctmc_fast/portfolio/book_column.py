"""A portfolio's column under its own name, with the numbers and the unit that a reader found in it."""

import math
from typing import NamedTuple, Self

from ..base.stored import Entries, Floats, expect
from ..kernels.base.jit import Array


class BookColumn(NamedTuple):
    """A covariate takes its `values`, as rating records do. A PD or an LGD takes its `shares`."""

    entries: Entries  # As they were given, for groups, keys and tables.
    parsed: Floats | None = None  # The numbers, where the entries are not those already: 0.5 for "0,5", 45 for "45%".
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

    def _checked(self) -> Self:
        is_scaled = 1 < self.unit < math.inf and self.values.dtype.kind == "f"
        expect(self.unit == 1 or is_scaled, "a column's unit does not fit it")
        return self
