"""Default probabilities as a table with a row for each grade."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..base import checks
from ..base.errors import InputError
from ..base.hints import ArrayLike
from ..base.interval import Interval
from ..kernels.base.jit import Array

if TYPE_CHECKING:
    import pandas as pd

    from .protocol import Chain


def horizons_of(t: ArrayLike) -> Array:
    horizons = checks.times(t)
    if horizons.ndim > 1:
        raise InputError(f"t has shape {horizons.shape}; a table takes one time in years, or a list of them.")
    return horizons


def table_of_pds(chain: Chain, t: ArrayLike) -> pd.DataFrame:
    """With a column for each time."""
    import pandas as pd

    from .checked import checked_chain  # It needs the chains, whose method this is.

    horizons = np.atleast_1d(horizons_of(t))
    checked = checked_chain(chain)
    table = pd.DataFrame(
        checked.default_probability(horizons).T,
        index=pd.Index(checked.states, name="grade"),
        columns=pd.Index(horizons, name="years"),
    )
    return table.iloc[[i for i in range(len(table)) if i != checked.default]]


def table_with_bounds(chain: Chain, t: ArrayLike, bounds: Interval | None) -> pd.DataFrame:
    """With the columns value, low and high, under each time if there are several. Without `bounds` those are NaN."""
    import pandas as pd

    values = table_of_pds(chain, t)
    figures = np.full((*values.shape, 3), np.nan)
    figures[..., 0] = values
    if bounds is not None:
        grades = [state != chain.default for state in chain.states]
        figures[..., 1] = np.atleast_2d(bounds.low).T[grades]
        figures[..., 2] = np.atleast_2d(bounds.high).T[grades]
    columns = pd.Index(["value", "low", "high"])
    if np.ndim(horizons_of(t)):
        columns = pd.MultiIndex.from_product([values.columns, columns])
    return pd.DataFrame(figures.reshape(len(values), -1), index=values.index, columns=columns)
