"""Whether counts of defaults agree with PDs, and the check of a fit against its own data."""

from collections.abc import Sequence

import numpy as np

from ...base.errors import listing
from ...base.hints import Label
from ...kernels.base.jit import Array

_FALSE_ALARMS = 1e-3  # At most this share of samples would be found to contradict the chain that they came from.
_LEAST_SHARE = 1e-12


def jeffreys(observed: Array, mean: Array, variance: Array) -> Array:
    """The p-value of Jeffreys' test, which is small if there were too many defaults, and near 1 if too few.

    Obligors with different PDs count as the binomial that has the same `mean` and `variance`.
    """
    from scipy import special

    pd = (1 - variance / np.where(mean > 0, mean, 1.0)).clip(_LEAST_SHARE, 1.0)
    survivors = np.maximum(mean / pd - observed, 0.0)
    return np.where(mean > 0, special.betainc(observed + 0.5, survivors + 0.5, pd), np.where(observed > 0, 0.0, 0.5))


def contradicted_pds(
    states: Sequence[Label], obligors: Array, observed: Array, pds: Array, *, ratio: float
) -> str | None:
    """Words for the grades whose defaults differ from their PDs by that `ratio`, and beyond chance.

    On a fine scale no notch may show it alone, so runs of three are tried too.
    """
    grades = np.flatnonzero((obligors > 0) & (pds < 1))
    runs = [grades[k : k + size] for size in (1, 3) for k in range(len(grades) - size + 1)]
    found, named = [], set[int]()
    for run in runs:
        count, defaults, expected = obligors[run].sum(), observed[run].sum(), obligors[run] @ pds[run]
        p_value = jeffreys(defaults, expected, obligors[run] @ (pds[run] * (1 - pds[run])))
        is_large = max(defaults, expected) > ratio * min(defaults, expected)
        if is_large and min(p_value, 1 - p_value) < _FALSE_ALARMS / (2 * len(runs)) and named.isdisjoint(run.tolist()):
            named.update(run.tolist())
            name = states[run[0]] if len(run) == 1 else f"{states[run[0]]} to {states[run[-1]]}"
            found.append(f"{name} {100 * expected / count:.2g}% where {100 * defaults / count:.2g}% defaulted")
    return listing(found, 4) or None
