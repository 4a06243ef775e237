"""How obligors depend on each other.

Each obligor has a *credit index* ``w·F + √(1 - wᵀΣw) ε``. The *factors* F are standard normals with the correlation Σ,
w are the obligor's *loadings* on them, and ε is its own risk. The *cuts* part the index into outcomes, with default
lowest. Under the Gaussian *copula* they are normal quantiles. Under Student's t they are its quantiles, and all of them
are multiplied by one random *scale*, which makes obligors default together more often.
"""

import dataclasses
from functools import partial

import numpy as np

from ...base import checks
from ...base.errors import InputError
from ...base.hints import ArrayLike
from ...kernels.base.jit import Array
from ...kernels.portfolio.factors import SCALE_GRID_END
from ...models.chain import align_frame
from ...models.thresholds import cuts_of
from ...portfolio.positions import Portfolio
from ...portfolio.rows import RowTable

MAX_SYSTEMATIC_VARIANCE = 1 - 1e-6  # Beyond it, the single-precision screen could miss a mover.
_SCALE_POINTS = 2049
_ROUNDING = 1e-6  # Allowed in the entries of a correlation matrix.
_LEAST_EIGENVALUE = -1e-7
_FEWEST_DEGREES, _MOST_DEGREES = 1 - 1e-12, 1e7

# Basel's correlation falls exponentially from the highest to the lowest as the PD rises.
_BASEL_LOWEST, _BASEL_HIGHEST = 0.12, 0.24
_BASEL_DECAY = 50


def basel_correlation(pd: Array) -> Array:
    """The asset correlation of corporate exposures under Basel's IRB approach."""
    weight = np.expm1(-_BASEL_DECAY * pd) / np.expm1(-_BASEL_DECAY)
    return _BASEL_LOWEST * weight + _BASEL_HIGHEST * (1 - weight)


def loadings_by_row(correlation: str | float, rows: RowTable, longest_step: float) -> Array:
    """Each row's loading on a single factor."""
    if not isinstance(correlation, str):
        rule = "an asset correlation from 0 to below 1, 'basel' or 'basel-as-loading'"
        correlation = checks.number(correlation, "correlation", checks.JUST_BELOW_ZERO, MAX_SYSTEMATIC_VARIANCE, rule)
        return np.full(rows.count, max(correlation, 0.0) ** 0.5)
    convention = checks.choice(correlation, "correlation", ("basel", "basel-as-loading"))
    pds = rows.one_year_pd(longest_step)
    if np.isnan(pds).any():
        raise InputError(
            "Basel's correlation needs PDs, and the chain has no default state. Pass `correlation=0.2` or the like."
        )
    formula = basel_correlation(pds)
    return np.sqrt(formula) if convention == "basel" else formula


def _check_entries(matrix: Array) -> None:
    name = "factor_correlation"
    checks.within(matrix, name, -1 - _ROUNDING, 1 + _ROUNDING, "between -1 and 1")
    checks.require(np.abs(matrix - matrix.T) <= _ROUNDING, matrix, name, "symmetric")
    off_diagonal = ~np.eye(len(matrix), dtype=bool)
    checks.require(off_diagonal | (np.abs(matrix - 1) <= _ROUNDING), matrix, name, "1 on the diagonal")


def factor_root(factor_correlation: ArrayLike | None, portfolio: Portfolio) -> Array | None:
    """R with ``R Rᵀ = Σ``, which turns loadings on correlated factors into loadings on independent ones."""
    if factor_correlation is None:
        return None
    if portfolio.loadings is None:
        raise InputError("factor_correlation needs a portfolio with `loadings=` on those factors.")
    matrix = checks.floats(factor_correlation, "factor_correlation")
    k = portfolio.loadings.shape[1]
    if matrix.shape != (k, k):
        raise InputError(f"factor_correlation has shape {matrix.shape}, but the loadings are on {k} factors.")
    if checks.is_frame(factor_correlation):
        factor_names = portfolio._labelling.factor_names
        matrix, _ = align_frame(factor_correlation, matrix, factor_names, "factor_correlation")
    _check_entries(matrix)
    eigenvalues, vectors = np.linalg.eigh(matrix)
    if eigenvalues[0] < _LEAST_EIGENVALUE:
        raise InputError(
            f"factor_correlation has a negative eigenvalue ({eigenvalues[0]:.3g}), "
            "so no factors can be correlated that way."
        )
    return (vectors * np.sqrt(np.maximum(eigenvalues, 0.0))) @ vectors.T


def check_variance(variance: Array) -> None:
    """The part of each position's credit index that the factors explain."""
    checks.within(
        variance,
        "wᵀΣw",
        low=0.0,
        high=MAX_SYSTEMATIC_VARIANCE,
        rule="below 1, so that the obligor keeps some risk of its own. If the loadings only mark each obligor's "
        "sector, multiply them by the square root of the asset correlation",
        place=lambda position: f"The variance that the factors explain for position {position}",
    )


@dataclasses.dataclass(frozen=True)
class Copula:
    """Student's t with these degrees of freedom, or Gaussian without."""

    degrees: float | None

    @classmethod
    def of(cls, name: str, degrees: float | None) -> "Copula":
        is_t = checks.choice(name, "copula", ("gaussian", "t")) == "t"
        if is_t != (degrees is not None):
            raise InputError("`copula='t'` and `degrees_of_freedom=` go together; pass both or neither.")
        if degrees is not None:
            degrees = checks.number(
                degrees, "degrees_of_freedom", _FEWEST_DEGREES, _MOST_DEGREES, "from 1 to below ten million"
            )
        return cls(degrees)

    def cuts(self, chances: Array) -> Array:
        """The quantiles that part the outcomes."""
        from scipy import special

        return cuts_of(chances, special.ndtri if self.degrees is None else partial(special.stdtrit, self.degrees))

    def default_cuts(self, pds: Array) -> Array:
        return self.cuts(np.column_stack([pds, 1 - pds]))[:, 1]

    def log_scale(self) -> Array:
        """``log √(χ²/ν)`` at the quantiles of evenly spaced normals."""
        if self.degrees is None:
            return np.empty(0)
        from scipy import special

        z = np.linspace(-SCALE_GRID_END, SCALE_GRID_END, _SCALE_POINTS)
        tail = special.ndtr(-np.abs(z))
        half = self.degrees / 2
        gamma = np.where(z < 0, special.gammaincinv(half, tail), special.gammainccinv(half, tail))
        return 0.5 * np.log(gamma / half)
