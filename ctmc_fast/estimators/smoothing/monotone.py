"""Lay the rates and the constraints of a monotone generator out as a network, and maximise over it.

PDs rise with worse grades at every horizon if, of any two neighbouring grades, the worse moves down beyond any point
at least as fast, and up beyond any point at most as fast.
"""

from typing import NamedTuple

import numpy as np

from ...base import checks
from ...base.parallel import interruptibly
from ...data.observations import Observations
from ...kernels.base.jit import Array
from ...kernels.estimation.monotone import MonotoneProblem, fit_monotone
from ...kernels.estimation.network import Constraints
from ...models.rates import close_rows
from .centre import totals_of
from .scale import Scale


class _Run(NamedTuple):
    """The moves from one state in one direction, nearest first. Each has a node: the sum of it and all further ones."""

    origin: int
    destinations: list[int]
    bounded: int  # How many of its nodes, from the second on, must stay below those of the next run.


class Maximum(NamedTuple):
    generator: Array
    log_likelihood: float
    converged: bool


def _runs(scale: Scale) -> list[_Run]:
    runs = []
    for grades, beyond in ((scale.grades, scale.default), (scale.grades[::-1], scale.exits)):
        for place, grade in enumerate(grades):
            further = grades[place + 1 :]
            # Exits have no order among themselves, so only their sum is bounded.
            bounded = max(len(further) + bool(beyond) - 1, 0)
            runs.append(_Run(grade, further + beyond, bounded))
    if scale.has_cures:  # They do not bear on PDs, which count the first default.
        runs.append(_Run(scale.default[0], scale.grades[::-1] + scale.exits, bounded=0))
    return [run for run in runs if run.destinations]


def _lay_out(runs: list[_Run]) -> tuple[Array, Constraints, Array]:
    """The pair of states of each rate, the network, and each node's place in its run, from 1."""
    lengths = np.array([len(run.destinations) for run in runs])
    run_of = np.repeat(np.arange(len(runs)), lengths)
    nodes = np.arange(len(run_of), dtype=np.int64)
    place = nodes - (np.cumsum(lengths) - lengths)[run_of] + 1
    origins = np.array([run.origin for run in runs])[run_of]
    pairs = np.column_stack([origins, np.concatenate([run.destinations for run in runs])]).astype(np.int64)

    is_last = place == lengths[run_of]
    following = np.where(is_last, len(nodes), nodes + 1)
    bounded = nodes[(place > 1) & (place - 1 <= np.array([run.bounded for run in runs])[run_of])]
    bounding = bounded + lengths[run_of[bounded]] - 1
    furthest = np.where(is_last, nodes, following)
    furthest[bounded] = bounding
    network = Constraints(
        upper=np.concatenate([nodes, bounding]),
        lower=np.concatenate([following, bounded]),
        reach=np.maximum.accumulate(furthest) - nodes,
    )
    return pairs, network, place


def monotone_maximum(observations: Observations, scale: Scale, *, shapes: Array, costs: Array) -> Maximum:
    """Of ``log-likelihood + Σ shape log q - cost q``, with a shape and a cost for each rate, ``(h, h)``."""
    h = observations.h
    sample = observations.sample
    totals = totals_of(observations)
    checks.fits_in_memory(8.0 * h**3, f"Smoothing {h} states", "Merge some, or use `fit_em`.")
    pairs, network, place = _lay_out(_runs(scale))
    cells = tuple(pairs.T)
    margins = np.zeros(len(network.upper) - len(pairs))
    least_weight = sample.weight.min()
    problem = MonotoneProblem(
        sample=sample,
        h=h,
        pairs=pairs,
        network=network,
        shape=np.append(shapes[cells], margins),
        cost=np.append(costs[cells], margins),
        usual=least_weight / (np.maximum(observations.starts, least_weight)[pairs[:, 0]] * totals.mean_gap),
        mean_gap=totals.mean_gap,
        weight=float(sample.weight.sum() + shapes[cells].sum()),
    )
    falling = 0.5 * totals.exit_rate / place**2  # Any that fall with the place are strictly monotone.
    potentials = np.append(falling, 0.0)
    edges = potentials[network.upper] - potentials[network.lower]
    log_likelihood, converged = interruptibly(lambda stop: fit_monotone(problem, edges, stop))
    rates = np.zeros((h, h))
    rates[cells] = edges[: len(pairs)]
    return Maximum(close_rows(rates), log_likelihood, converged)
