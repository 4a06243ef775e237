"""Smooth effects: natural cubic splines through values at their knots, held flat beyond the outer ones.

An effect's *terms* are its values at the knots, less that at the middle knot, which is the *reference*.
"""

import itertools

import numpy as np

from ..base.errors import InputError, counted
from ..kernels.base.jit import Array
from ..kernels.estimation.splines import DEGREE, Cubics, fill_splines
from ..kernels.portfolio.loan_curves import LARGEST_LOG, no_cubics

_MOST_SAMPLED = 200_000  # Values, for the inner knots.
_FEWEST_DIGITS = 4
_LARGEST_RISE, _MOST_TERMS = 1.0, 16  # Of a logarithm along one polynomial, and the terms that are enough for it.
_SERIES_TAIL = 1e-11  # The size of the first term that is left out.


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


def line_of(low: float, high: float, slopes: Array) -> Cubics:
    """One straight piece, with a slope for each output."""
    return Cubics(np.zeros(1, np.int64), np.array([low]), np.array([high - low]), slopes[None, None])


def joined(each: list[Cubics], outputs: int) -> Cubics:
    """For the sum of splines, each of an argument of its own."""
    if not each:
        return no_cubics(outputs)
    degree = max(one.coefficients.shape[1] for one in each)
    padding = [((0, 0), (0, degree - one.coefficients.shape[1]), (0, 0)) for one in each]
    parts = [
        one._replace(argument=one.argument + k, coefficients=np.pad(one.coefficients, padding[k]))
        for k, one in enumerate(each)
    ]
    return Cubics(*(np.ascontiguousarray(np.concatenate(field)) for field in zip(*parts, strict=True)))


def exponentials_of(cubics: Cubics) -> tuple[Array, Array, Array]:
    """The last three fields of the kernel's `Indexing`, from Chebyshev series."""
    from scipy import special

    rises = cubics.coefficients[:, 0] * cubics.width[:, None]
    if cubics.coefficients.shape[:2] != (1, 1) or not cubics.width[0] > 0 or np.abs(rises).max() > LARGEST_LOG:
        return np.empty((0, 0)), np.empty(0, np.int64), np.empty(0, np.int64)
    squarings = np.ceil(np.log2(np.maximum(np.abs(rises[0]) / _LARGEST_RISE, 1.0))).astype(np.int64)
    polynomials = np.zeros((len(squarings), _MOST_TERMS))
    for polynomial, half, count in zip(polynomials, rises[0] / 2.0 ** (squarings + 1), squarings, strict=True):
        series = special.iv(np.arange(_MOST_TERMS), half) * np.append(1, np.full(_MOST_TERMS - 1, 2))
        powers = np.polynomial.chebyshev.cheb2poly(series[np.abs(series) > _SERIES_TAIL / 2.0**count])
        polynomial[-len(powers) :] = np.exp(half) * powers[::-1]
    return polynomials, np.argmax(polynomials != 0, axis=1), squarings


def splines_at(knots: Array, terms: Array, values: Array, out: Array | None = None) -> Array:
    """``(outputs, values)``."""
    out = np.empty((terms.shape[1], len(values))) if out is None else out
    fill_splines(*cubics_of(knots, terms), np.array(values, dtype=float), out)
    return out
