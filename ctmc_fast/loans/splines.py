"""Smooth effects: natural cubic splines through values at their knots, held flat beyond the outer ones.

An effect's *terms* are its values at the knots, less that at the middle knot, which is the *reference*.
"""

import itertools

import numpy as np

from ..base.errors import InputError, counted
from ..kernels.base.jit import Array
from ..kernels.estimation.splines import DEGREE, Cubics, fill_splines

_MOST_SAMPLED = 200_000  # Values, for the inner knots.
_FEWEST_DIGITS = 4


def knots_for(name: str, values: Array, degrees_of_freedom: int) -> Array:
    """The least value, the greatest, and evenly spaced quantiles: those of the distinct values, if many are tied."""
    sample = np.append(values[:: len(values) // _MOST_SAMPLED + 1], [values.min(), values.max()])
    shares = np.linspace(0.0, 1.0, degrees_of_freedom + 1)
    for pool in (sample, np.unique(sample)):
        knots = np.quantile(pool, shares, method="nearest")
        if (np.diff(knots) > 0).all():
            return knots
    raise InputError(
        f"The covariate {name!r} has {counted(len(pool), 'distinct value')}, too few for a spline with "
        f"{degrees_of_freedom} degrees of freedom. Ask for fewer in `splines=`, or name it in `categorical=`."
    )


def reference_of(knots: Array) -> int:
    return (len(knots) - 1) // 2


def knot_names(knots: Array) -> list[str]:
    """With as few digits as tell them apart."""
    spellings = (
        [np.format_float_positional(knot, digits, fractional=False, trim="-") for knot in knots]
        for digits in itertools.count(_FEWEST_DIGITS)
    )
    return next(names for names in spellings if len(set(names)) == len(names))


def cubics_of(knots: Array, terms: Array) -> tuple[Cubics, Array]:
    """From the `terms` ``(knots - 1, outputs)``: the kernel's pieces, and the outputs' values at the first knot."""
    from scipy.interpolate import CubicSpline

    values = np.insert(terms, reference_of(knots), 0.0, axis=0)
    highest_first = CubicSpline(knots, values, bc_type="natural").c[:DEGREE]
    coefficients = np.array(highest_first[::-1].swapaxes(0, 1), order="C")
    return Cubics(np.zeros(len(knots) - 1, np.int64), np.array(knots[:-1]), np.diff(knots), coefficients), values[
        0
    ].copy()


def splines_at(knots: Array, terms: Array, values: Array, out: Array | None = None) -> Array:
    """``(outputs, values)``."""
    out = np.empty((terms.shape[1], len(values))) if out is None else out
    fill_splines(*cubics_of(knots, terms), np.array(values, dtype=float), out)
    return out
