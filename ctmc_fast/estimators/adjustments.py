"""DA, WA and QOG: three ways to mend the logarithm of the observed matrix."""

from __future__ import annotations

from ..base.errors import InputError
from ..data.transitions import TransitionsLike, as_transitions
from ..kernels.estimation.logarithm import DIAGONAL, PROJECTION, WEIGHTED, adjust_logarithm
from .base.fit import Fit, chain_for, likelihood_of, note_missing_grades
from .base.logarithm import real_logarithm
from .uncertainty.misfit import caution_misfit

_POOR_FIT_REMEDY = "Its PDs may be far off; `fit_em` may come closer."


def _fit(data: TransitionsLike, name: str, method: int) -> Fit:
    data = as_transitions(data)
    observations = data._observations
    gaps = observations.sample.gaps
    if not observations.is_one_matrix:
        raise InputError(
            f"{name} needs one transition matrix, but the data have exact times or several horizons "
            f"({gaps[0]:g} to {gaps[-1]:g} years). Use `fit_em`, or count histories with `cohorts()`."
        )
    generator = real_logarithm(observations.shares) / gaps[0]
    absorbing = ~(observations.pooled * observations.allowed).any(axis=1)
    generator[absorbing] = 0.0  # Rounding must not open a way out.
    adjust_logarithm(generator, method)
    chain = chain_for(data, generator)
    log_likelihood = likelihood_of(data, generator)
    notes = list(data.notes)
    caution_misfit(data, generator, notes, method=name, log_likelihood=log_likelihood, remedy=_POOR_FIT_REMEDY)
    return Fit(
        method=name,
        chain=chain,
        log_likelihood=log_likelihood,
        notes=note_missing_grades(notes, chain),
    )


def fit_da(data: TransitionsLike) -> Fit:
    """Estimate a generator by diagonal adjustment (DA) of the logarithm of the observed transition matrix.

    The logarithm usually has some negative rates off the diagonal. This method, from Israel, Rosenthal and Wei
    (2001), sets them to zero and then changes the diagonal so that each row sums to 0.

    Parameters
    ----------
    data
        `Transitions`, or a matrix of one year's counts or shares. Several periods are pooled, and must have the same
        length. The matrix must have a real logarithm.

    Returns
    -------
    Fit
        The estimated chain. This method gives no confidence intervals.

    Examples
    --------
    >>> import ctmc_fast as cf
    >>> data = cf.Transitions([[90, 10, 0], [10, 80, 10]], states=["A", "B", "D"])
    >>> print(cf.fit_da(data).to_frame().loc[["A", "B"]].round(4))
            A       B       D
    A -0.1183  0.1183  0.0000
    B  0.1183 -0.2304  0.1121
    """
    return _fit(data, "DA", DIAGONAL)


def fit_wa(data: TransitionsLike) -> Fit:
    """Estimate a generator by weighted adjustment (WA) of the logarithm of the observed transition matrix.

    The logarithm usually has some negative rates off the diagonal. This method, from Israel, Rosenthal and Wei
    (2001), sets them to zero. It takes what that adds to a row from all the row's other entries, in proportion to
    their size, so that the row still sums to 0.

    Parameters
    ----------
    data
        `Transitions`, or a matrix of one year's counts or shares. Several periods are pooled, and must have the same
        length. The matrix must have a real logarithm.

    Returns
    -------
    Fit
        The estimated chain. This method gives no confidence intervals.

    Examples
    --------
    >>> import ctmc_fast as cf
    >>> data = cf.Transitions([[90, 10, 0], [10, 80, 10]], states=["A", "B", "D"])
    >>> print(cf.fit_wa(data).to_frame().loc[["A", "B"]].round(4))
            A       B       D
    A -0.1151  0.1151  0.0000
    B  0.1183 -0.2304  0.1121
    """
    return _fit(data, "WA", WEIGHTED)


def fit_qog(data: TransitionsLike) -> Fit:
    """Estimate a generator by quasi-optimisation of the generator (QOG).

    This method, from Kreinin and Sidelnikova (2001), finds the valid generator that is nearest, in the Euclidean
    norm, to the logarithm of the observed transition matrix.

    Parameters
    ----------
    data
        `Transitions`, or a matrix of one year's counts or shares. Several periods are pooled, and must have the same
        length. The matrix must have a real logarithm.

    Returns
    -------
    Fit
        The estimated chain. This method gives no confidence intervals.

    Examples
    --------
    >>> import ctmc_fast as cf
    >>> fit = cf.fit_qog(cf.read_transitions("examples/sp-2000.csv"))
    >>> print(fit.chain.default_table([1, 5]).loc[["BBB", "BB", "B"]].round(4))
    years     1.0     5.0
    grade
    BBB    0.0036  0.0237
    BB     0.0031  0.0582
    B      0.0555  0.2560
    """
    return _fit(data, "QOG", PROJECTION)
