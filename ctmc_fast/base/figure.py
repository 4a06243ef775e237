"""A simulated figure."""

import dataclasses
import math
from typing import Self

from .storable import Storable
from .stored import expect
from .text import printable

_DIGITS = 6  # Significant, in a repr.


@dataclasses.dataclass(frozen=True, eq=False)
class Figure(Storable):
    """A simulated figure, with its Monte Carlo standard error.

    It formats, compares and converts to a number as its value does. Arithmetic gives a plain number with no error,
    since the error of a sum or a ratio depends on how its parts are correlated. Two figures are equal only if both
    their values and their standard errors are equal.

    Attributes
    ----------
    value : float
        The estimate.
    standard_error : float
        The noise that comes from simulating a finite number of scenarios, in the same unit as the value. It does not
        cover doubt about the model or its inputs.

    Examples
    --------
    >>> import ctmc_fast as cf
    >>> var = cf.Figure(1234.5678, 12.3)
    >>> print(var)
    1,234.57 ± 12.30
    >>> print(f"{var:,.0f}, or {var / 10_000:.1%} of the exposure")
    1,235, or 12.3% of the exposure
    """

    value: float
    standard_error: float

    def __lt__(self, other: "Figure | float") -> bool:
        return self.value < _value_of(other)

    def __le__(self, other: "Figure | float") -> bool:
        return self.value <= _value_of(other)

    def __gt__(self, other: "Figure | float") -> bool:
        return self.value > _value_of(other)

    def __ge__(self, other: "Figure | float") -> bool:
        return self.value >= _value_of(other)

    def __add__(self, other: "Figure | float") -> float:
        return self.value + _value_of(other)

    def __sub__(self, other: "Figure | float") -> float:
        return self.value - _value_of(other)

    def __mul__(self, other: "Figure | float") -> float:
        return self.value * _value_of(other)

    def __truediv__(self, other: "Figure | float") -> float:
        return self.value / _value_of(other)

    def __radd__(self, other: "Figure | float") -> float:
        return _value_of(other) + self.value

    def __rsub__(self, other: "Figure | float") -> float:
        return _value_of(other) - self.value

    def __rmul__(self, other: "Figure | float") -> float:
        return _value_of(other) * self.value

    def __rtruediv__(self, other: "Figure | float") -> float:
        return _value_of(other) / self.value

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Figure):
            return (self.value, self.standard_error) == (other.value, other.standard_error)
        return self.value == other

    def __hash__(self) -> int:
        return hash(self.value)

    def __float__(self) -> float:
        return float(self.value)

    def __int__(self) -> int:
        return int(self.value)

    def __neg__(self) -> float:
        return -self.value

    def __abs__(self) -> float:
        return abs(self.value)

    def __round__(self, digits: int | None = None) -> float:
        return round(self.value, digits)

    def __format__(self, spec: str) -> str:
        return format(self.value, spec) if spec else repr(self)

    def __repr__(self) -> str:
        magnitude = int(math.log10(abs(self.value) or 1.0))
        digits = max(_DIGITS - 1 - magnitude, 0)
        return printable(f"{self.value:,.{digits}f} ± {self.standard_error:,.{digits}f}")

    def _checked(self) -> Self:
        expect(math.isfinite(self.value), "a figure is not finite")
        return self


def _value_of(number: Figure | float) -> float:
    return number.value if isinstance(number, Figure) else number
