"""Kernels for other people's compiled code. Unlike the rest, they check their input, and raise ValueError."""

import numpy as np

from ctmc_fast.kernels.base.checks import MAX_COUNT, MAX_STATES, scan_generators
from ctmc_fast.kernels.base.jit import Array, allocator, kernel
from ctmc_fast.kernels.estimation.any_exponential import one_exponential
from ctmc_fast.kernels.estimation.ascent import CONVERGED
from ctmc_fast.kernels.estimation.em import IMPOSSIBLE, MAX_ITERATIONS, TOLERANCE, Settings, fit_batch
from ctmc_fast.kernels.estimation.estep import batch_statistics
from ctmc_fast.kernels.estimation.exponential import MAX_SPAN, transition_matrices
from ctmc_fast.kernels.estimation.likelihood import Sample
from ctmc_fast.kernels.estimation.logarithm import close_rows

_MAX_MAGNITUDE = 1e100  # Of a rate, a coupling or a time, so that their products stay finite.
_MIN_HORIZON, _MAX_HORIZON = 1e-30, 1e30


@allocator
def _stack_of_one(matrix: Array, h: int, lowest: float, highest: float) -> Array:
    if matrix.shape != (h, h) or h == 0:
        raise ValueError("Matrices must be square, of one size, and not empty.")
    stack = np.empty((1, h, h))
    for i in range(h):
        for j in range(h):
            stack[0, i, j] = matrix[i, j]
            if not lowest <= stack[0, i, j] <= highest:
                raise ValueError("Entries must be finite, and counts must not be negative.")
    return stack


@allocator
def _need_a_chains_size(h: int) -> None:
    if not 2 <= h <= MAX_STATES:
        raise ValueError("A chain must have 2 to 512 states.")


@allocator
def _finite_stack(matrix: Array, h: int) -> Array:
    return _stack_of_one(matrix, h, -_MAX_MAGNITUDE, _MAX_MAGNITUDE)


@allocator
def _checked_exponential(matrix: Array, directions: Array, t: float, is_adjoint: bool) -> tuple[Array, Array]:
    if not abs(t) <= _MAX_MAGNITUDE:
        raise ValueError("t must be finite.")
    exponential, derivative, has_failed = one_exponential(matrix, directions, t, is_adjoint)
    if has_failed:
        raise ValueError("The result overflows, or t times the norm of the matrix is too large.")
    return exponential, derivative


@allocator
def _checked_generator(generator: Array, t: float) -> Array:
    _need_a_chains_size(len(generator))
    stack = _finite_stack(generator, len(generator))
    bad, fastest, _ = scan_generators(stack)
    if bad >= 0:
        raise ValueError("A generator has no negative rate off the diagonal, and its rows sum to 0.")
    if not (0.0 <= t <= _MAX_MAGNITUDE and fastest * t <= MAX_SPAN):
        raise ValueError("t must not be negative, and t times the largest exit rate must be at most 1e15.")
    close_rows(stack[0], len(generator))
    return stack


@kernel
def transition_matrix(generator: Array, t: float) -> Array:
    """Compute the transition matrix `exp(Qt)`, from Python or from your own Numba code.

    Parameters
    ----------
    generator
        The generator Q: a square NumPy array of rates a year, for 2 to 512 states. No rate off the diagonal may be
        negative, and each row must sum to 0.
    t
        The horizon in years, which must not be negative.

    Returns
    -------
    numpy.ndarray
        The probability of moving from each state (rows) to each state (columns) over `t` years.

    Raises
    ------
    ValueError
        If the generator or the horizon is not valid.

    Examples
    --------
    >>> import ctmc_fast as cf
    >>> import numpy as np
    >>> generator = np.array([[-0.1, 0.1], [0.0, 0.0]])
    >>> print(cf.kernels.transition_matrix(generator, 5.0).round(4))
    [[0.6065 0.3935]
     [0.     1.    ]]
    """
    stack = _checked_generator(generator, t)
    out = np.empty(stack.shape)
    transition_matrices(stack, np.full(1, float(t)), out)
    return out[0]


@kernel
def expm(matrix: Array, t: float = 1.0) -> Array:
    """Compute `exp(At)` for any real square matrix, from Python or from your own Numba code.

    This is `ctmc_fast.expm` for one matrix and one time.

    Parameters
    ----------
    matrix
        The matrix A: any finite, square NumPy array.
    t
        The time.

    Returns
    -------
    numpy.ndarray
        The exponential, in the same shape.

    Raises
    ------
    ValueError
        If an argument is not valid, or the result overflows.

    Examples
    --------
    >>> import ctmc_fast as cf
    >>> import numpy as np
    >>> print(cf.kernels.expm(np.array([[0.0, 1.0], [-1.0, 0.0]]), np.pi / 3).round(4))
    [[ 0.5    0.866]
     [-0.866  0.5  ]]
    """
    stack = _finite_stack(matrix, len(matrix))
    return _checked_exponential(stack, stack[:0], float(t), False)[0]


@kernel
def expm_gradient(matrix: Array, weights: Array, t: float = 1.0) -> tuple[Array, Array]:
    """Compute `exp(At)` and the gradient of `sum(weights * exp(At))` in A, from Python or from your own Numba code.

    This is `ctmc_fast.expm_gradient` for one matrix and one time.

    Parameters
    ----------
    matrix
        The matrix A: any finite, square NumPy array.
    weights
        A finite array of the same shape.
    t
        The time.

    Returns
    -------
    exponential : numpy.ndarray
        `exp(At)`.
    gradient : numpy.ndarray
        The derivative of the weighted sum in each entry of A.

    Raises
    ------
    ValueError
        If an argument is not valid, or a result overflows.

    Examples
    --------
    >>> import ctmc_fast as cf
    >>> import numpy as np
    >>> exponential, gradient = cf.kernels.expm_gradient(np.array([[-0.1]]), np.array([[1.0]]), 5.0)
    >>> print(exponential.round(4), gradient.round(4))
    [[0.6065]] [[3.0327]]
    """
    h = len(matrix)
    return _checked_exponential(_finite_stack(matrix, h), _finite_stack(weights, h), float(t), True)


@kernel
def van_loan(generator: Array, coupling: Array, t: float) -> tuple[Array, Array]:
    """Compute the two top blocks of `exp([[Q, B], [0, Q]] t)`, from Python or from your own Numba code.

    This is `ctmc_fast.van_loan` for one generator and one horizon.

    Parameters
    ----------
    generator
        The matrix Q: a generator, or any other finite, square NumPy array.
    coupling
        The matrix B: any finite array of the same shape.
    t
        The horizon in years.

    Returns
    -------
    transition_matrix : numpy.ndarray
        `exp(Qt)`, with a row and a column for each state.
    integral : numpy.ndarray
        The integral of `exp(Qs) B exp(Q(t - s))` over s from 0 to t, in the same shape. It is the derivative of
        `exp(Qt)` as Q moves in the direction B.

    Raises
    ------
    ValueError
        If an argument is not valid, or a result overflows.

    Examples
    --------
    The derivative of the five-year transition matrix with respect to the rate of default:

    >>> import ctmc_fast as cf
    >>> import numpy as np
    >>> generator = np.array([[-0.1, 0.1], [0.0, 0.0]])
    >>> direction = np.array([[-1.0, 1.0], [0.0, 0.0]])
    >>> matrix, derivative = cf.kernels.van_loan(generator, direction, 5.0)
    >>> print(derivative[0].round(4))
    [-3.0327  3.0327]
    """
    h = len(generator)
    return _checked_exponential(_finite_stack(generator, h), _finite_stack(coupling, h), float(t), False)


@kernel
def expected_statistics(generator: Array, counts: Array, t: float) -> tuple[Array, Array]:
    """Compute the expected jumps and holding times behind some counts, from Python or from your own Numba code.

    This is the expectation step of the expectation-maximisation (EM) algorithm. It is
    `ctmc_fast.expected_statistics` for one generator and one matrix of counts.

    Parameters
    ----------
    generator
        A square NumPy array of rates a year, for 2 to 512 states.
    counts
        An array of the same shape, with the number of obligors that started the period in each state (rows) and
        ended it in each state (columns).
    t
        The length of the period, in years.

    Returns
    -------
    jumps : numpy.ndarray
        The expected number of direct moves from each state (rows) to each other state (columns).
    holding_times : numpy.ndarray
        The expected years spent in each state, added up over the obligors.

    Raises
    ------
    ValueError
        If an argument is not valid, or the counts have a move for which the generator has no route.

    Examples
    --------
    >>> import ctmc_fast as cf
    >>> import numpy as np
    >>> generator = np.array([[-0.1, 0.1], [0.0, 0.0]])
    >>> counts = np.array([[90.0, 10.0], [0.0, 0.0]])
    >>> jumps, holding_times = cf.kernels.expected_statistics(generator, counts, 1.0)
    >>> print(f"{jumps[0, 1]:.0f} defaults in {holding_times[0]:.2f} years at risk")
    10 defaults in 94.92 years at risk
    """
    h = len(generator)
    stack = _checked_generator(generator, t)
    observed = _stack_of_one(counts, h, 0.0, MAX_COUNT)
    jumps = np.empty(stack.shape)
    holding_times = np.empty((1, h))
    impossible = batch_statistics(stack, observed, np.full(1, float(t)), jumps, holding_times)
    if impossible >= 0:
        raise ValueError("The generator has no route for a move in the counts.")
    return jumps[0], holding_times[0]


@kernel
def fit_em(counts: Array, horizon: float) -> tuple[Array, float, bool]:
    """Fit the maximum-likelihood generator to one matrix of counts, from Python or from your own Numba code.

    It runs the expectation-maximisation (EM) algorithm with the default settings of `ctmc_fast.fit_em`. It gives no
    warnings, so check `converged`.

    Parameters
    ----------
    counts
        A square NumPy array, for 2 to 512 states, with the number of obligors that started the period in each state
        (rows) and ended it in each state (columns). The row of default must be there, and may be all zeros.
    horizon
        The length of the period in years, which must be positive.

    Returns
    -------
    generator : numpy.ndarray
        The rates a year, with a row and a column for each state.
    log_likelihood : float
        The log-likelihood of the counts under that generator.
    converged : bool
        Whether the fit converged.

    Raises
    ------
    ValueError
        If the counts or the horizon are not valid, or the counts are all zero or span too wide a range.

    Examples
    --------
    >>> import ctmc_fast as cf
    >>> import numpy as np
    >>> generator, log_likelihood, converged = cf.kernels.fit_em(np.array([[90.0, 10.0], [0.0, 0.0]]), 1.0)
    >>> print(f"Default rate {generator[0, 1]:.4f}, log-likelihood {log_likelihood:.2f}, converged {converged}")
    Default rate 0.1054, log-likelihood -32.51, converged True
    """
    h = len(counts)
    _need_a_chains_size(h)
    weights = _stack_of_one(counts, h, 0.0, MAX_COUNT).reshape((1, h * h))
    if not _MIN_HORIZON <= horizon <= _MAX_HORIZON:
        raise ValueError("horizon must be positive and finite.")

    origin, destination = np.empty(h * h, np.int64), np.empty(h * h, np.int64)
    for cell in range(h * h):
        origin[cell], destination[cell] = divmod(cell, h)
    starts = np.zeros(2, np.int64)
    starts[1] = h * h
    cells = Sample(
        gaps=np.full(1, float(horizon)),
        starts=starts,
        origin=origin,
        destination=destination,
        weight=np.empty(0),
        exact=np.empty(0, np.bool_),
        survived=np.empty(0, np.bool_),
    )
    allowed = np.ones((h, h), np.bool_)
    settings = Settings(tolerance=TOLERANCE, max_iterations=MAX_ITERATIONS, accelerate=True)

    generators = np.empty((1, h, h))
    log_likelihoods = np.empty(1)
    outcomes = np.empty(1, np.int64)
    stop = np.zeros(1, np.int64)
    fit_batch(cells, weights, allowed, settings, generators, log_likelihoods, outcomes, stop)
    if outcomes[0] == IMPOSSIBLE:
        raise ValueError("The counts are all zero, or span too wide a range.")
    return generators[0], log_likelihoods[0], outcomes[0] == CONVERGED
