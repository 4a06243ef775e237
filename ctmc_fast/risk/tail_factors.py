"""Reverse stress: what the factors were in the worst scenarios."""

import numpy as np

from ..base.figure import Figure
from ..base.hints import Label
from .model.stress import factor_names
from .sampling.distribution import Distribution
from .sampling.replay import Replay
from .sampling.simulator import Simulator


def tail_factors(replay: Replay, distribution: Distribution, level: float) -> dict[Label, Figure]:
    """An error is that of the factor less its mean near VaR, which allows for the noise in VaR itself."""
    prepared, draws = replay.prepared, replay.draws
    wide, narrow = distribution.band(level)
    outer, beyond, inner = (distribution.beyond(distribution.edge(tail)) for tail in (wide, 1 - level, narrow))
    chosen = np.flatnonzero(outer)
    simulator = Simulator(prepared, workers=replay.workers, executor=None)
    found = simulator.simulate(draws.mixture, draws.scenarios(chosen), groups=np.empty(0, np.int64), increments=True)
    names = factor_names(prepared.portfolio)
    drivers = found[-prepared.timeline.fixed_directions.shape[1] :][: len(names)]
    in_tail, near_var = (distribution.weights[chosen] * share[chosen] for share in (beyond, outer - inner))

    figures = {}
    terms = np.zeros(len(beyond))
    for name, factor in zip(names, drivers if prepared.root is None else prepared.root @ drivers, strict=True):
        terms[chosen] = beyond[chosen] * (factor - np.average(factor, weights=near_var))
        error = distribution.error_of_mean(terms) * len(terms) / in_tail.sum()
        figures[name] = Figure(float(np.average(factor, weights=in_tail)), error)
    return figures
