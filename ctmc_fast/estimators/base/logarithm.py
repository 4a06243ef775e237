"""The logarithm of a transition matrix."""

import numpy as np

from ...base.errors import InputError
from ...kernels.base.jit import Array
from ...kernels.estimation.logarithm import matrix_logarithm

_LEAST_SINGULAR_VALUE = 1e-13
_NEARLY_REAL = 1e-7  # An eigenvalue counts as real if its imaginary part is at most this part of its size.


class NoLogarithm(InputError):
    """A transition matrix has no real logarithm. `cause` is the sentence that says why, without the remedy."""

    cause: str

    @classmethod
    def because(cls, cause: str) -> "NoLogarithm":
        error = cls(f"{cause} `fit_em` needs no logarithm.")
        error.cause = cause
        return error


def real_logarithm(shares: Array) -> Array:
    """The principal logarithm, or an error that says why there is none."""
    if np.linalg.svd(shares, compute_uv=False)[-1] < _LEAST_SINGULAR_VALUE:
        raise NoLogarithm.because("The transition matrix is singular, so it has no logarithm.")
    eigenvalues = np.linalg.eigvals(shares)
    is_real = np.abs(eigenvalues.imag) <= _NEARLY_REAL * np.abs(eigenvalues)
    negative = eigenvalues.real[is_real & (eigenvalues.real < 0)]
    if len(negative):
        raise NoLogarithm.because(
            f"The transition matrix has a negative eigenvalue ({negative.min():.3g}), so no real logarithm exists "
            "on the principal branch."
        )
    logarithm = np.empty(shares.shape)
    if not matrix_logarithm(shares, logarithm):
        raise NoLogarithm.because("The transition matrix is too nearly singular for a real logarithm to be found.")
    return logarithm
