"""The exponential as a function of JAX.

Its derivative in a direction is a *primitive*, which JAX can transpose to get the gradient. The operands of both have
the same number of leading axes, so that `vmap` can put its own in front.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.buffer_callback import buffer_callback
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ..base.errors import InputError
from ..base.parallel import worker_count
from ..models.exponentials import Exponentials, batch_shape

_DERIVATIVE = Primitive("ctmc_fast_expm_derivative")


def _on_the_host(*operands: jax.Array, workers: int, is_adjoint: bool = False) -> jax.Array:
    """The exponentials of matrices and times, or with directions between those two, their derivatives."""
    *stacks, t = operands
    shape = jnp.broadcast_shapes(*(stack.shape for stack in stacks), (*t.shape, 1, 1))
    result, has_directions = jax.ShapeDtypeStruct(shape, t.dtype), len(stacks) > 1

    def work_out(*given: Any, out: np.ndarray | None = None) -> np.ndarray:
        matrices, *directions, times = map(np.asarray, given)
        if not has_directions:
            return Exponentials(matrices, times).values(workers=workers, out=out)
        batch = Exponentials(matrices, times, directions=directions[0], names=("matrices", "the derivative passed in"))
        return batch.derivatives(is_adjoint=is_adjoint, workers=workers, out=out)

    def fill(_: Any, buffer: Any, *given: Any) -> None:
        out = np.asarray(buffer)
        if out.dtype == np.float64:
            work_out(*given, out=out)
        else:
            out[...] = work_out(*given)

    if jax.default_backend() == "cpu":  # There, `pure_callback` can wait for good for a thread to copy its arguments.
        return buffer_callback(fill, result, vmap_method="expand_dims")(*operands)
    return jax.pure_callback(
        lambda *given: work_out(*given).astype(result.dtype), result, *operands, vmap_method="expand_dims"
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _exponential(matrices: jax.Array, t: jax.Array, workers: int) -> jax.Array:
    return _on_the_host(matrices, t, workers=workers)


def _derivative(matrices: jax.Array, directions: jax.Array, t: jax.Array, workers: int, is_adjoint: bool) -> jax.Array:
    shape = jnp.broadcast_shapes(matrices.shape, directions.shape, (*t.shape, 1, 1))
    return _DERIVATIVE.bind(matrices, jnp.broadcast_to(directions, shape), t, workers=workers, is_adjoint=is_adjoint)


@functools.partial(_exponential.defjvp, symbolic_zeros=True)
def _exponential_tangent(workers: int, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    (matrices, t), (directions, delay) = primals, tangents
    value, terms = _exponential(matrices, t, workers), []
    if not isinstance(directions, jax.custom_derivatives.SymbolicZero):
        terms.append(_derivative(matrices, directions, t, workers, is_adjoint=False))
    if not isinstance(delay, jax.custom_derivatives.SymbolicZero):
        terms.append((matrices @ value) * delay[..., None, None])
    return value, functools.reduce(jnp.add, terms) if terms else jnp.zeros_like(value)


def _transposed(cotangent: Any, matrices: Any, directions: Any, t: Any, *, workers: int, is_adjoint: bool) -> Any:
    return None, _derivative(matrices, ad.instantiate_zeros(cotangent), t, workers, not is_adjoint), None


def _batched(operands: Any, axes: Any, *, workers: int, is_adjoint: bool) -> tuple[jax.Array, int]:
    matrices, directions, t = (
        operand[None] if axis is None else jnp.moveaxis(operand, axis, 0)
        for operand, axis in zip(operands, axes, strict=True)
    )
    return _derivative(matrices, directions, t, workers, is_adjoint), 0


def _derivative_tangent(primals: Any, tangents: Any, *, workers: int, is_adjoint: bool) -> tuple[jax.Array, jax.Array]:
    """Higher derivatives are those of Van Loan's block exponential."""

    def by_blocks(matrices: jax.Array, directions: jax.Array, t: jax.Array) -> jax.Array:
        diagonal, size = jnp.broadcast_to(matrices.mT if is_adjoint else matrices, directions.shape), matrices.shape[-1]
        blocks = jnp.block([[diagonal, directions], [jnp.zeros_like(diagonal), diagonal]])
        return _exponential(blocks, t, workers)[..., :size, size:]

    return jax.jvp(by_blocks, tuple(primals), tuple(map(ad.instantiate_zeros, tangents)))


_DERIVATIVE.def_impl(_on_the_host)
_DERIVATIVE.def_abstract_eval(lambda matrices, directions, t, **_: directions.update(weak_type=False))
mlir.register_lowering(_DERIVATIVE, mlir.lower_fun(_on_the_host, multiple_results=False))
ad.primitive_transposes[_DERIVATIVE] = _transposed
ad.primitive_jvps[_DERIVATIVE] = _derivative_tangent
batching.primitive_batchers[_DERIVATIVE] = _batched


def exponential(matrices: Any, t: Any, workers: int | None) -> jax.Array:
    matrices, t = jnp.asarray(matrices), jnp.asarray(t)
    dtype = jnp.result_type(matrices, t, float)
    if not jnp.issubdtype(dtype, jnp.floating):
        raise InputError(f"matrices and t must be real, but they hold {dtype}.")
    axes = len(batch_shape({"matrices": matrices.shape}, t.shape))
    matrices = matrices.astype(dtype).reshape((1,) * (axes + 2 - matrices.ndim) + matrices.shape)
    t = t.astype(dtype).reshape((1,) * (axes - t.ndim) + t.shape)
    return _exponential(matrices, t, worker_count(workers))
