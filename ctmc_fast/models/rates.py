"""Checked generators, and their exponentials."""

from typing import NamedTuple

import numpy as np

from ..base import checks
from ..base.hints import ArrayLike
from ..base.parallel import slices
from ..base.stored import Floats
from ..kernels.base.jit import Array
from ..kernels.base.vectors import LANES
from ..kernels.estimation.exponential import transition_matrices

_TRICKLE = 1e-18
_WORK_A_CALL = 2**27  # Multiply-adds in one product of each matrix of a call, which then takes well under a second.


class Rates(NamedTuple):
    """What a `MarkovChain` holds, without its labels."""

    generator: Floats
    default: int | None
    unobserved: tuple[int, ...] = ()  # States that had no data, so that their rows mean nothing.
    order_is_guess: bool = False


def matrices_a_call(h: int) -> int:
    return 1 + _WORK_A_CALL // (h + LANES) ** 3


def exponentials(generators: Array, t: ArrayLike) -> Array:
    """``exp(Qt)`` for valid generators ``(..., h, h)``. The axes of `t` come first."""
    horizons = checks.times(t)
    h = generators.shape[-1]
    stack = generators.reshape(-1, h, h)
    checks.span(-stack.min(initial=0.0), horizons)
    checks.fits_in_memory(8.0 * horizons.size * stack.size, "These matrices", "Ask for fewer horizons at a time.")
    out = np.empty((horizons.size, *stack.shape))
    if len(stack) == 1:
        for part in slices(horizons.size, matrices_a_call(h)):
            transition_matrices(stack, horizons.reshape(-1)[part], out[part, 0])
    else:
        for k, horizon in enumerate(horizons.flat):
            for part in slices(len(stack), matrices_a_call(h)):
                transition_matrices(stack[part], np.full(part.stop - part.start, horizon), out[k, part])
    return out.reshape(*horizons.shape, *generators.shape)


def close_rows(rates: Array) -> Array:
    """The generators ``(..., h, h)`` with these rates, whose diagonals are zero."""
    return rates - np.eye(rates.shape[-1]) * rates.sum(axis=-1, keepdims=True)


def absorbed(generators: Array, default: int) -> Array:
    """The same generators, with no way out of default."""
    generators = generators.copy()
    generators[..., default, :] = 0.0
    return generators


def reachable(moves: Array) -> Array:
    """Which states lead to which, through any number of `moves`."""
    reach = moves | np.eye(len(moves), dtype=bool)
    for _ in range(len(moves).bit_length()):
        reach = reach.astype(float) @ reach > 0
    return reach


def times_in_states(generator: Array, t: ArrayLike) -> Array:
    """``∫ exp(Qs) ds``. Each state leaks to a copy of itself, too slowly to matter; tiny entries stay accurate."""
    h = len(generator)
    leak = _TRICKLE / max(float(checks.times(t).max(initial=0.0)), _TRICKLE)
    doubled = np.zeros((2 * h, 2 * h))
    doubled[:h] = np.hstack([generator - leak * np.eye(h), leak * np.eye(h)])
    return exponentials(doubled, t)[..., :h, h:] / leak


def absorption(generator: Array) -> Array:
    absorbing = np.diagonal(generator) == 0
    on_the_way = ~absorbing & (reachable(generator > 0)[:, absorbing].sum(axis=1) > 0)
    chances = np.diag(1.0 * absorbing)
    onward, ending = generator[np.ix_(on_the_way, on_the_way)], generator[np.ix_(on_the_way, absorbing)]
    chances[np.ix_(on_the_way, absorbing)] = np.linalg.solve(-onward, ending).clip(0.0, 1.0)
    return chances
