"""The exponential of any real matrices, with its derivative or its gradient, batched over leading axes."""

from __future__ import annotations

import math
from typing import NoReturn

import numpy as np

from ..base import checks
from ..base.errors import InputError
from ..base.hints import ArrayLike
from ..base.parallel import for_each, slices
from ..kernels.base.jit import Array
from ..kernels.estimation.any_exponential import MAX_NORM, Batch, fill_exponentials
from .rates import matrices_a_call

_MATRICES_OF_ROOM = 40  # That a thread may write to.


def batch_shape(stacks: dict[str, tuple[int, ...]], times: tuple[int, ...]) -> tuple[int, ...]:
    """The leading axes that these shapes broadcast to. Those of the `stacks` go by the arguments' names."""
    (first, shape), *others = stacks.items()
    if len(shape) < 2 or shape[-1] != shape[-2] or not shape[-1]:
        raise InputError(f"{first} has shape {shape}; it must be a square matrix, or a stack of them.")
    for name, other in others:
        if other[-2:] != shape[-2:]:
            raise InputError(f"{name} has shape {other}; its last two axes must be those of {first}, {shape[-2:]}.")
    try:
        return np.broadcast_shapes(*(one[:-2] for one in stacks.values()), times)
    except ValueError:
        listed = ", ".join(f"{name} {one[:-2]}" for name, one in stacks.items())
        raise InputError(f"The leading axes of {listed} and t {times} do not broadcast together.") from None


class Exponentials:
    """Checked matrices, times and any directions, whose leading axes broadcast to `shape`.

    `names` are those of the user's arguments for the matrices and, if there are to be any, the directions.
    """

    def __init__(
        self,
        matrices: ArrayLike,
        t: ArrayLike,
        *,
        directions: ArrayLike | None = None,
        names: tuple[str, ...] = ("matrices",),
    ) -> None:
        self._stacks = {
            name: checks.floats(stack, name) for name, stack in zip(names, (matrices, directions), strict=False)
        }
        self.matrices, self._times = self._stacks[names[0]], checks.floats(t, "t")
        checks.finite(self._times, "t")
        self.shape = batch_shape({name: stack.shape for name, stack in self._stacks.items()}, self._times.shape)
        self._size = self.matrices.shape[-1]
        self._nothing = np.empty((0, self._size, self._size))
        self._directions = self._stacks[names[1]] if len(names) > 1 else self._nothing

    def _by_member(self, values: Array) -> Array:
        return checks.spread(values, self.shape, "", "").reshape(-1)

    def _places_in(self, stack: Array) -> Array:
        if not stack.size:
            return np.empty(0, np.int64)
        return self._by_member(np.arange(math.prod(stack.shape[:-2]), dtype=np.int64).reshape(stack.shape[:-2]))

    def _refuse(self, batch: Batch, member: int) -> NoReturn:
        for name, stack in self._stacks.items():
            checks.finite(stack, name)
        place, t = batch.matrix_of[member], batch.times[member]
        index = ", ".join(map(str, np.unravel_index(place, self.matrices.shape[:-2])))
        name = next(iter(self._stacks)) + (f"[{index}]" if index else "")
        if (norm := abs(t) * np.linalg.norm(batch.matrices[place], 1)) > MAX_NORM / 3:  # A shift can triple it.
            raise InputError(f"{name} times t = {t:g} has a norm of {norm:.3g}, which is too large to be accurate.")
        what = "exponential, or its derivative," if self._directions.size else "exponential"
        raise InputError(f"At t = {t:g}, the {what} overflows for {name}. Take a constant off its diagonal.")

    def _new_result(self) -> Array:
        count = math.prod(self.shape)
        matrices_held = len(self._stacks) * count + _MATRICES_OF_ROOM
        checks.fits_in_memory(8.0 * matrices_held * self._size**2 + 24.0 * count, "This batch", "Split it.")
        return np.empty((*self.shape, self._size, self._size))

    def _fill(self, values: Array, derivatives: Array, is_adjoint: bool, workers: int | None) -> None:
        flat = -1, self._size, self._size
        batch = Batch(
            matrices=self.matrices.reshape(flat),
            matrix_of=self._places_in(self.matrices),
            directions=self._directions.reshape(flat),
            direction_of=self._places_in(self._directions),
            times=self._by_member(self._times),
            is_adjoint=is_adjoint,
        )

        def fill(part: slice) -> None:
            some = batch._replace(
                matrix_of=batch.matrix_of[part], direction_of=batch.direction_of[part], times=batch.times[part]
            )
            if (failed := fill_exponentials(some, values.reshape(flat)[part], derivatives.reshape(flat)[part])) >= 0:
                self._refuse(some, failed)

        for_each(fill, slices(len(batch.times), matrices_a_call(self._size)), workers)

    def values(self, *, workers: int | None, out: Array | None = None) -> Array:
        """If there are no directions. `out` must be C-ordered doubles, in the shape of the result."""
        out = self._new_result() if out is None else out
        self._fill(out, self._nothing, False, workers)
        return out

    def derivatives(self, *, is_adjoint: bool, workers: int | None, out: Array | None = None) -> Array:
        """The adjoint is the gradient for each member, with the directions as its weights."""
        out = self._new_result() if out is None else out
        self._fill(self._nothing, out, is_adjoint, workers)
        return out

    def both(self, *, is_adjoint: bool, workers: int | None) -> tuple[Array, Array]:
        values, derivatives = self._new_result(), self._new_result()
        self._fill(values, derivatives, is_adjoint, workers)
        return values, derivatives


def _summed_to(shape: tuple[int, ...], array: Array) -> Array:
    """Undo a broadcast from that `shape`, by adding up."""
    if array.shape == shape:
        return array
    aligned = (1,) * (array.ndim - len(shape)) + shape
    return array.sum(axis=tuple(k for k, length in enumerate(aligned) if length != array.shape[k])).reshape(shape)


def expm(matrices: ArrayLike, t: ArrayLike = 1.0, *, workers: int | None = None) -> Array:
    """Compute the matrix exponential `exp(At)` of any real square matrices, taken as they are given.

    If `At` has no negative entry off its diagonal, each entry of the result has a relative error below 1e-12, however
    small it is. That covers generators, their transposes, sub-generators and `Q - rI`. For other matrices the error is
    relative to the norm of the result.

    Parameters
    ----------
    matrices
        A square matrix A, or a stack of them along any leading axes.
    t
        A time, or an array of times that broadcasts with those leading axes. One matrix with many times shares part of
        the work.
    workers
        The number of threads. By default, one for each core.

    Returns
    -------
    numpy.ndarray
        The exponentials, with the leading axes first.

    Raises
    ------
    InputError
        If an entry is not finite, a result overflows, or the shapes do not fit. The message names the matrix.

    Examples
    --------
    The chance of surviving, discounted at 3%, after one year and after five:

    >>> import ctmc_fast as cf
    >>> import numpy as np
    >>> generator = np.array([[-0.1, 0.1], [0, 0]])
    >>> print(cf.expm(generator - 0.03 * np.eye(2), [1, 5])[:, 0, 0].round(4))
    [0.8781 0.522 ]
    """
    return Exponentials(matrices, t).values(workers=workers)


def expm_gradient(
    matrices: ArrayLike, weights: ArrayLike, t: ArrayLike = 1.0, *, workers: int | None = None
) -> tuple[Array, Array]:
    """Compute `expm(matrices, t)`, and the gradient of `sum(weights * exponentials)` in the matrices.

    If the `weights` are the derivatives of a likelihood in the entries of the exponentials, that is the likelihood's
    gradient. Every entry counts as free, so for a generator, the derivative in the rate from i to j is
    `gradient[i, j] - gradient[i, i]`. The derivative in a time is `sum(weights * (matrix @ exponential))`.

    Parameters
    ----------
    matrices
        Any real square matrix, or a stack of them along any leading axes.
    weights
        A matrix of the same size, or a stack of them.
    t
        A time, or an array of times. The leading axes of the three arguments broadcast together.
    workers
        The number of threads. By default, one for each core.

    Returns
    -------
    exponentials : numpy.ndarray
        As from `expm`, with the leading axes first.
    gradient : numpy.ndarray
        In the shape of `matrices`. A matrix that serves several times or weights gets the sum of their gradients.

    Examples
    --------
    The derivative of the five-year probability of default (PD) in the rate of default:

    >>> import ctmc_fast as cf
    >>> matrix, gradient = cf.expm_gradient([[-0.1, 0.1], [0, 0]], [[0, 1], [0, 0]], t=5)
    >>> print(f"PD {matrix[0, 1]:.4f}, derivative {gradient[0, 1] - gradient[0, 0]:.4f}")
    PD 0.3935, derivative 3.0327
    """
    batch = Exponentials(matrices, t, directions=weights, names=("matrices", "weights"))
    exponentials, gradients = batch.both(is_adjoint=True, workers=workers)
    return exponentials, _summed_to(batch.matrices.shape, gradients)


def van_loan(
    generator: ArrayLike, coupling: ArrayLike, t: ArrayLike = 1.0, *, workers: int | None = None
) -> tuple[Array, Array]:
    """Compute an exponential and its derivative, as the two top blocks of `exp([[Q, B], [0, Q]] t)`.

    The method is that of Van Loan (1978). For a batch, give stacks of matrices or an array of horizons: the leading
    axes of the three arguments broadcast together, and come first in the results.

    Parameters
    ----------
    generator
        The matrix Q, or a stack of them. It may be a generator or any other real square matrix, and is taken as it is
        given, as in `expm`.
    coupling
        The matrix B, which is any real matrix of the same size; or a stack of them.
    t
        The horizon in years, or an array of horizons.
    workers
        The number of threads. By default, one for each core.

    Returns
    -------
    transition_matrix : numpy.ndarray
        `exp(Qt)`, with a row and a column for each state.
    integral : numpy.ndarray
        The integral of `exp(Qs) B exp(Q(t - s))` over s from 0 to t, in the same shape. It is the derivative of
        `exp(Qt)` as Q moves in the direction B.

    Examples
    --------
    The five-year probability of default (PD), and its derivative with respect to the rate of default:

    >>> import ctmc_fast as cf
    >>> matrix, derivative = cf.van_loan([[-0.1, 0.1], [0, 0]], [[-1, 1], [0, 0]], t=5)
    >>> print(f"PD {matrix[0, 1]:.4f}, derivative {derivative[0, 1]:.4f}")
    PD 0.3935, derivative 3.0327
    """
    batch = Exponentials(generator, t, directions=coupling, names=("generator", "coupling"))
    return batch.both(is_adjoint=False, workers=workers)
