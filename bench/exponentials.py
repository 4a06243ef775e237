"""Our exponential and its adapters against SciPy, JAX and PyTorch: ``taskset -c 0 python -m bench.exponentials``.

`taskset` keeps JAX to one core, which no setting does. The matrices are dense generators with exit rates near 1.
"""

import functools

import jax
import numpy as np
import torch
from scipy import linalg
from threadpoolctl import threadpool_limits

import ctmc_fast as cf
from ctmc_fast.autodiff import jax_expm, torch_expm

from .limits import best
from .suite.matrices import BATCH_SIZES, dense_generators
from .tables import duration, markdown

_SECONDS = 1.0


def _check(found, expected):
    np.testing.assert_allclose(np.asarray(found), expected, rtol=0, atol=1e-10 * np.abs(expected).max())


def _time(work, expected):
    _check(work(), expected)
    return best(work, _SECONDS) / len(expected)


def values(matrices):
    expected = np.array([linalg.expm(matrix) for matrix in matrices])
    in_jax, compiled = jax.numpy.asarray(matrices), jax.jit(jax.scipy.linalg.expm)
    peers = {
        "SciPy": functools.partial(linalg.expm, matrices),
        "JAX": lambda: compiled(in_jax).block_until_ready(),
        "PyTorch": functools.partial(torch.linalg.matrix_exp, torch.from_numpy(matrices)),
    }
    fastest, peer = min((_time(work, expected), name) for name, work in peers.items())
    ours = _time(functools.partial(cf.expm, matrices, workers=1), expected)
    return f"{duration(ours)}, {fastest / ours:.2g}× {peer}"


def _jax_gradient(exponential, matrices, weights):
    compiled = jax.jit(jax.value_and_grad(lambda matrices, weights: (weights * exponential(matrices)).sum()))
    operands = jax.numpy.asarray(matrices), jax.numpy.asarray(weights)
    return lambda: jax.block_until_ready(compiled(*operands))[1]


def _torch_gradient(exponential, matrices, weights):
    matrices, weights = torch.from_numpy(matrices).requires_grad_(), torch.from_numpy(weights)
    return lambda: torch.autograd.grad(exponential(matrices), matrices, weights)[0]


def gradients(gradient, their_exponential, our_exponential, matrices):
    weights = np.random.default_rng(1).standard_normal(matrices.shape)
    expected = np.array(
        [linalg.expm_frechet(a.T, w, compute_expm=False) for a, w in zip(matrices, weights, strict=True)]
    )
    theirs = _time(gradient(their_exponential, matrices, weights), expected)
    ours = _time(gradient(functools.partial(our_exponential, workers=1), matrices, weights), expected)
    return f"{duration(ours)}, {theirs / ours:.2g}×"


_ROWS = {
    "`expm`, against the fastest of the three": values,
    "Value and gradient in JAX": functools.partial(gradients, _jax_gradient, jax.scipy.linalg.expm, jax_expm),
    "Value and gradient in PyTorch": functools.partial(gradients, _torch_gradient, torch.linalg.matrix_exp, torch_expm),
}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    torch.set_num_threads(1)
    batches = [dense_generators(count, states) for states, count in BATCH_SIZES.items()]
    with threadpool_limits(1):
        rows = [[title, *map(measure, batches)] for title, measure in _ROWS.items()]
    print(markdown(["States", *map(str, BATCH_SIZES)], rows))
