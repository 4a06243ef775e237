"""The bounds that estimators and risk charges return."""

import dataclasses

import numpy as np

from . import checks
from .kernels.base.jit import Array
from .notes import Note
from .storable import Storable
from .text import printable


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Interval(Storable):
    """Bounds shaped like the estimate. NaN marks a bound that cannot be given, and `notes` says why."""

    low: Array
    high: Array
    level: float
    method: str
    notes: tuple[Note, ...] = ()

    def __repr__(self) -> str:
        fields = (f"{field.name}={getattr(self, field.name)!r}" for field in dataclasses.fields(self))
        return printable(f"Interval({', '.join(fields)})")


def over_sampled_chains(figures: Array, level: float) -> Interval:
    """Their central range."""
    tail = 0.5 - 0.5 * checks.level(level)
    low, high = np.quantile(figures, [tail, 1 - tail])
    return Interval(low, high, level, "sampled chains")
