"""The E-step, batched over leading axes."""

from __future__ import annotations

import math

import numpy as np

from ..base import checks
from ..base.errors import InputError
from ..base.hints import ArrayLike
from ..base.parallel import slices
from ..kernels.base.jit import Array
from ..kernels.estimation.estep import batch_statistics
from .exponentials import batch_shape
from .rates import exponentials, matrices_a_call


def _line_up(generator: ArrayLike, counts: Array, t: ArrayLike) -> tuple[tuple[int, ...], Array, Array, Array]:
    """Check and broadcast. Return the batch's shape and flat stacks; a lone matrix is not repeated."""
    stack, fastest = checks.generators(checks.floats(generator, "generator"))
    horizons = checks.times(t)
    h = stack.shape[-1]
    checks.span(fastest, horizons)
    shape = batch_shape({"generator": stack.shape, "counts": counts.shape}, horizons.shape)
    checks.fits_in_memory(32.0 * math.prod(shape) * h * h, "This batch", "Split it.")

    def flat(array: Array) -> Array:
        ready = array.size == h * h or array.shape[:-2] == shape
        return (array if ready else checks.spread(array, (*shape, h, h), "counts", "")).reshape(-1, h, h)

    return shape, flat(stack), flat(counts), checks.spread(horizons, shape, "t", "").reshape(-1)


def _parts(count: int, h: int, *stacks: Array) -> list[tuple[slice, list[Array]]]:
    """Split a batch into calls that each take well under a second."""
    return [
        (part, [stack if len(stack) == 1 else stack[part] for stack in stacks])
        for part in slices(count, matrices_a_call(h))
    ]


def expected_statistics(generator: ArrayLike, counts: ArrayLike, t: ArrayLike = 1.0) -> tuple[Array, Array]:
    """Compute the expected jumps and holding times of obligors that were seen only at the two ends of a period.

    This is the expectation step of the expectation-maximisation (EM) algorithm. Let W be the counts divided, entry by
    entry, by `exp(Qt)`, and let M be the `van_loan` integral of W under the transpose of Q. The expected jumps from
    state i to state j are then `Q[i, j] * M[i, j]`, and the expected time in state i is `M[i, i]`.

    For a batch, give stacks of matrices or an array of lengths: the leading axes of the three arguments broadcast
    together, and come first in the results.

    Parameters
    ----------
    generator
        The generator Q, a square matrix of rates a year; or a stack of generators.
    counts
        The number of obligors that started the period in each state (rows) and ended it in each state (columns), as
        a square matrix of the same size; or a stack of them.
    t
        The length of the period in years, or an array of lengths.

    Returns
    -------
    jumps : numpy.ndarray
        The expected number of direct moves from each state (rows) to each state (columns). The diagonal is zero.
    holding_times : numpy.ndarray
        The expected years spent in each state, added up over the obligors.

    Examples
    --------
    Of 100 obligors, 10 defaulted at some time during the year:

    >>> import ctmc_fast as cf
    >>> jumps, holding_times = cf.expected_statistics([[-0.1, 0.1], [0, 0]], [[90, 10], [0, 0]])
    >>> print(f"{jumps[0, 1]:.0f} defaults in {holding_times[0]:.2f} years at risk")
    10 defaults in 94.92 years at risk
    """
    observed = checks.floats(counts, "counts")
    checks.within(observed, "counts", 0.0, checks.MAX_COUNT, "finite and not negative")
    shape, generators, observed, horizons = _line_up(generator, observed, t)
    h = generators.shape[-1]
    jumps = np.empty((len(horizons), h, h))
    holding_times = np.empty((len(horizons), h))
    for part, (some_generators, some_counts) in _parts(len(horizons), h, generators, observed):
        bad = batch_statistics(some_generators, some_counts, horizons[part], jumps[part], holding_times[part])
        if bad >= 0:
            n = part.start + bad
            chances = exponentials(generators[n % len(generators)], horizons[n])
            i, j = divmod(int(np.argmin(np.where(observed[n % len(observed)] > 0, chances, 1.0))), h)
            which = f"In member {n}, counts" if shape else "counts"
            raise InputError(
                f"{which} has moves {i}→{j}, "
                f"whose chance under the generator is {chances[i, j]:.3g}. Give it a route between those states."
            )
    return jumps.reshape(*shape, h, h), holding_times.reshape(*shape, h)
