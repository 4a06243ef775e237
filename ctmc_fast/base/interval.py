"""The bounds that estimators and risk charges return."""

from __future__ import annotations

import dataclasses
import math
from typing import TYPE_CHECKING, Self, TypeAlias, TypeVar

import numpy as np

from ..kernels.base.jit import Array
from . import checks
from .hints import ArrayLike, Label
from .notes import Note
from .storable import Storable
from .stored import Floats, expect, expect_shape
from .text import printable

if TYPE_CHECKING:
    import pandas as pd

Axes: TypeAlias = dict[str, tuple[Label | float, ...]]  # The labels along each axis of some bounds, by its name.


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Interval(Storable):
    """The lower and upper bounds of an estimate, such as a confidence interval for each probability of default (PD).

    Attributes
    ----------
    low : numpy.ndarray
        The lower bounds, in the same shape and unit as the estimate. NaN marks a bound that cannot be given.
    high : numpy.ndarray
        The upper bounds, in the same shape.
    level : float
        The confidence level, such as 0.95.
    method : str
        How the bounds were found, such as `"profile"`, `"wald"`, `"delta"` or `"credible"`.
    notes : tuple of Note
        Why any bound is missing, and other cautions.

    Examples
    --------
    >>> import ctmc_fast as cf
    >>> data = cf.Transitions([[900, 80, 20], [100, 800, 100]], states=["A", "B", "D"])
    >>> bounds = cf.fit_em(data).default_interval([1, 5])
    >>> print(bounds.level, bounds.method)
    0.95 profile
    >>> print(bounds.to_frame().round(3))
                   low   high
    grade years
    A     1.0    0.013  0.030
          5.0    0.109  0.182
    B     1.0    0.082  0.120
          5.0    0.305  0.411
    D     1.0    1.000  1.000
          5.0    1.000  1.000
    """

    low: Floats
    high: Floats
    level: float
    method: str
    notes: tuple[Note, ...] = ()
    _axes: Axes = dataclasses.field(default_factory=dict, kw_only=True, repr=False)

    def to_frame(self) -> pd.DataFrame:
        """Return the bounds as a labelled table.

        Returns
        -------
        pandas.DataFrame
            A row for each pair of bounds, with the columns `low` and `high`. A result that carries its own estimate,
            such as `DefaultRates`, has the column `value` before them. The index has the grade or the move first, and
            then the time in years if a list of times was asked for.
        """
        import pandas as pd

        names = [name for name in ("value", "low", "high") if hasattr(self, name)]
        columns = {name: np.ravel(getattr(self, name)) for name in names}
        shape = np.shape(self.low)
        if not shape:
            return pd.DataFrame(columns)
        axes = self._axes or {f"axis_{k}": tuple(range(size)) for k, size in enumerate(shape)}
        index = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
        if "years" in axes:  # It is the first axis of the bounds, and the last of the index.
            order = np.arange(len(index)).reshape(len(axes["years"]), -1).T.ravel()
            index = index[order].reorder_levels([*index.names[1:], "years"])
            columns = {name: column[order] for name, column in columns.items()}
        return pd.DataFrame(columns, index.get_level_values(0) if len(axes) == 1 else index)

    def __repr__(self) -> str:
        fields = (f"{field.name}={getattr(self, field.name)!r}" for field in dataclasses.fields(self) if field.repr)
        return printable(f"{type(self).__name__}({', '.join(fields)})")

    def _checked(self) -> Self:
        expect_shape(self.low.shape, self.high, getattr(self, "value", None))
        size = math.prod(map(len, self._axes.values()))
        expect(not self._axes or size == self.low.size, "the labels do not fit the bounds")
        return self


_Bounds = TypeVar("_Bounds", bound=Interval)


def labelled(bounds: _Bounds, states: tuple[Label, ...], t: ArrayLike = 0.0) -> _Bounds:
    """Bounds for each grade or each move, after the axes of `t`, with the labels that `to_frame` shows."""
    times = checks.times(t)
    axes: Axes = {"years": tuple(times.ravel().tolist())} if times.ndim else {}
    axes |= {"grade": states} if bounds.low.ndim == times.ndim + 1 else {"from": states, "to": states}
    return dataclasses.replace(bounds, _axes=axes)


def over_sampled_chains(figures: Array, level: float) -> Interval:
    """Their central range."""
    tail = 0.5 - 0.5 * checks.level(level)
    low, high = np.quantile(figures, [tail, 1 - tail])
    return Interval(low, high, level, "sampled chains")
