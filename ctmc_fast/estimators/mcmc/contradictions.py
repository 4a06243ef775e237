"""Whether a summary of the posterior contradicts the data, and whether the summary or the prior is the cause.

The maximum-likelihood chain speaks for the data, since a panel has no observed shares, and since what no chain can fit
is not the summary's fault. The two chains are compared over each grade's mean gap, on as many obligors as it had.
"""

from typing import NamedTuple

import numpy as np

from ...base.errors import caution, listing
from ...base.notes import Note
from ...data.solver import Solution
from ...data.transitions import Transitions
from ...kernels.base.jit import Array
from ...models.chain import MarkovChain
from ..base.fit import likelihood_of, name_moves
from ..uncertainty.poor_cells import binomial_deviance, is_large

SUMMARY_CONTRADICTED = "summary_contradicted"  # The code of a note that does not hold of the posterior mean.
_CRITICAL_DEVIANCE = 3.84  # A share beyond this is outside the data's 95% likelihood interval.
_LARGE_PD_RATIO = 1.5
_STRAY_OBLIGORS = 1.5  # A prior may discount one stray move, other than a default.
_MOST_NAMED = 4


class _Comparison(NamedTuple):
    """A row for each origin, and a column for each destination."""

    supported: Array
    fitted: Array
    contradicted: Array


def _chances(generator: Array, gaps: Array) -> Array:
    """Each origin's row of the transition matrix over its own gap."""
    origins = np.arange(len(generator))
    return MarkovChain(generator).transition_matrix(gaps)[origins, origins]


def _compare(data: Transitions, generator: Array, maximum: Solution) -> _Comparison:
    """A miss counts if it is large, and beyond chance. A PD's is large by its ratio alone, however small the PD."""
    observations = data._observations
    obligors = observations.starts[:, None]
    gaps = observations.exposure / np.where(observations.starts > 0, observations.starts, 1.0)
    supported = _chances(maximum.generator, gaps)
    fitted = _chances(generator, gaps)

    large = is_large(supported, fitted) & (obligors * np.abs(supported - fitted) > _STRAY_OBLIGORS)
    if observations.default is not None:
        low, high = np.sort([supported, fitted], axis=0)[..., observations.default]
        large[:, observations.default] |= high > _LARGE_PD_RATIO * low
    ruled_out = (fitted == 0) & (observations.pooled > 0)
    whole_deviance = 2 * (maximum.objective - likelihood_of(data, generator))  # It bounds that of any one share.
    deviances = np.minimum(binomial_deviance(obligors, supported, fitted), whole_deviance)
    return _Comparison(supported, fitted, contradicted=ruled_out | (large & (deviances > _CRITICAL_DEVIANCE)))


def _defaults_first(data: Transitions, mask: Array) -> Array:
    cells = np.argwhere(mask)
    return cells[np.argsort(cells[:, 1] != data._observations.default, kind="stable")]


def _name_misses(data: Transitions, found: _Comparison) -> str:
    misses = [
        f"{data.states[i]}→{data.states[j]} a chance of {100 * found.fitted[i, j]:.3g}% "
        f"where they support {100 * found.supported[i, j]:.3g}%"
        for i, j in _defaults_first(data, found.contradicted)
    ]
    return listing(misses, _MOST_NAMED)


def caution_contradictions(
    data: Transitions, generator: Array, notes: list[Note], *, summary: str, mean: Array, maximum: Solution
) -> None:
    """Warn, and add a note, if the data contradict `generator`, the posterior's `summary`. `mean` is its mean."""
    if not np.isfinite(maximum.objective):
        return
    found = _compare(data, generator, maximum)
    if not found.contradicted.any():
        return
    text = f"The data contradict the posterior {summary}: it gives {_name_misses(data, found)}."
    lost = (generator == 0) & (mean > 0) & (data._observations.pooled >= 1)
    if lost.any():
        named = name_moves(data.states, _defaults_first(data, lost))
        text += f" It sets to 0 the rates of moves that were seen: {named}."
    if _compare(data, mean, maximum).contradicted.any():
        text += " The prior outweighs the data there. Weaken it with `prior_shape=` and `prior_rate=`, or use `fit_em`."
        code = "prior_contradicted"
    else:
        text += " The posterior mean agrees with the data: use `fit_mcmc` for that, or `fit_em`."
        code = SUMMARY_CONTRADICTED
    caution(notes, Note(text, code=code))
