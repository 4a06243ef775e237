"""A simulated figure."""

import dataclasses
import math

from .storable import Storable
from .text import printable

_DIGITS = 6  # Significant, in a repr.


@dataclasses.dataclass(frozen=True)
class Figure(Storable):
    """A simulated figure, with the standard error that comes from the number of scenarios."""

    value: float
    standard_error: float

    def __float__(self) -> float:
        return self.value

    def __repr__(self) -> str:
        magnitude = int(math.log10(abs(self.value) or 1.0))
        digits = max(_DIGITS - 1 - magnitude, 0)
        return printable(f"{self.value:,.{digits}f} ± {self.standard_error:,.{digits}f}")
