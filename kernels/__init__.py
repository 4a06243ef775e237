"""Numba kernels: arrays in, arrays out.

Those in `__all__` are public, and callable from your own ``@njit`` code. The modules here are private: they trust
their input and have no bounds checks.
"""

from ctmc_fast.kernels.public import expected_statistics, expm, expm_gradient, fit_em, transition_matrix, van_loan

__all__ = ["expected_statistics", "expm", "expm_gradient", "fit_em", "transition_matrix", "van_loan"]
