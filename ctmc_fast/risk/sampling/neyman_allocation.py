"""How many paths to rank, how many scenarios to simulate, and in which strata.

*Neyman's allocation* gives each stratum scenarios in proportion to its width times the standard deviation within it.
A *place* is a path's rank as a share, from 0 at the worst to 1, and an *allocation* is the share of the scenarios that
goes around each place.

The deviations come from a pilot. A loss is taken to be normal about its conditional loss, apart from *jumps*, which are
rare defaults of large obligors. That approximation only steers the sampling: it enters no figure and no error.
"""

from typing import NamedTuple

import numpy as np

from ...kernels.base.jit import Array
from ...kernels.portfolio.losses import DEFAULT, FIRST
from ..model.options import Target
from ..packing.book import Prepared
from .conditional_loss import default_losses
from .strata import MIDDLES, PLACES, WIDTHS, Ranking

_EVEN_SHARE = 0.08  # Of the scenarios: spread evenly over the distribution, whatever the model says.
_TAIL_SHARE = 0.08  # And evenly over the logarithm of the place.
_TAIL_DEPTH = 30  # That reaches this many times as far as the highest level.
_RESIDUALS_A_BIN = 16
_WIDER = 1.15  # Times the residuals' deviation, for their skew.
_LEAST_BLUR = 0.06  # The deviation is at least the conditional loss's change over this share of a level's tail.
_JUMP_BINS = 64
_RARE_FROM = 3  # Deviations. A default that loses more is a jump.
_BALANCING_ROUNDS = 6
_PATHS_A_SCENARIO = np.geomspace(2, 5000, 60)
_TINY = 1e-300


class Plan(NamedTuple):
    allocation: Array
    paths_a_scenario: float
    variance: float  # Of the least precise figure, relative, times the number of scenarios.


class _Approximation(NamedTuple):
    """At each of the `MIDDLES`."""

    centre: Array
    deviation: Array
    path_weight: Array  # Under importance sampling.
    jumps: Array  # Losses of single defaults, and
    jump_chances: Array  # (places, jumps): how often each happens, where it is rare.


def broad_allocation(targets: tuple[Target, ...]) -> Array:
    """What is sampled before anything is known, and kept as a guard afterwards."""
    deepest = min(1 - target.level for target in targets) / _TAIL_DEPTH
    logarithmic = np.diff(np.log(PLACES + deepest))
    return _EVEN_SHARE * WIDTHS + _TAIL_SHARE * logarithmic / logarithmic.sum()


def _jumps(prepared: Prepared) -> tuple[Array, Array]:
    """Sizes of loss, and how many of the obligors that are not among the largest are expected to default with each."""
    book = prepared.book
    rest = slice(book.groups[book.large_groups, FIRST], None)
    losses = np.maximum(default_losses(prepared)[rest], 0.0)
    defaults = prepared.expected[book.obligors.risk_class[rest], DEFAULT]
    counts, edges = np.histogram(losses, _JUMP_BINS, range=(0.0, max(losses.max(), _TINY)), weights=defaults)
    return edges[1:], counts


def _approximation(
    prepared: Prepared, ranking: Ranking, places: Array, residuals: Array, level: float
) -> _Approximation:
    bins = len(residuals) // _RESIDUALS_A_BIN
    logs = np.log(places).reshape(bins, -1).mean(axis=1)
    by_bin = residuals.reshape(bins, -1)

    def smoothed(values: Array) -> Array:
        neighbours = np.convolve(np.pad(values, 1, "edge"), [0.25, 0.5, 0.25], "valid")
        return np.interp(np.log(MIDDLES), logs, neighbours)

    ranks = ranking.at(MIDDLES)
    nearer, farther = ranking.means[ranking.at((1 - level) * np.exp([0.5, -0.5]))]
    least = max(_LEAST_BLUR * (farther - nearer), np.finfo(float).eps * np.abs(ranking.means).max(), _TINY**0.25)
    deviation = np.maximum(_WIDER * np.sqrt(smoothed(by_bin.var(axis=1, ddof=1))), least)
    squares = np.interp(PLACES, np.append(0.0, ranking.ends), np.append(0.0, np.cumsum(ranking.shares**2)))
    jumps, counts = _jumps(prepared)
    return _Approximation(
        centre=ranking.means[ranks] + smoothed(by_bin.mean(axis=1)),
        deviation=deviation,
        path_weight=np.diff(squares) / WIDTHS * len(ranking.shares),
        jumps=jumps,
        jump_chances=counts * (jumps > _RARE_FROM * deviation[:, None]),
    )


def _influence(normal: _Approximation, target: Target) -> tuple[Array, Array]:
    """The mean and variance, at each place, of what one scenario adds to the figure's relative error."""
    from scipy import optimize, special

    centre, deviation = normal.centre, normal.deviation
    tail = 1 - target.level

    def surplus(loss: float) -> float:
        return float(np.sum(WIDTHS * special.ndtr((centre - loss) / deviation))) - tail

    reach = 10 * deviation.max()
    var = optimize.brentq(surplus, centre.min() - reach, centre.max() + reach, xtol=1e-3 * deviation.min(), disp=False)
    z = np.clip((centre - var) / deviation, -1e6, 1e6)
    beyond = special.ndtr(z)
    bell = np.exp(-0.5 * z**2) / np.sqrt(2 * np.pi)
    overshoot = np.maximum(centre[:, None] + normal.jumps - var, 0.0) * (z < 0)[:, None]
    if target.measure == "var":
        by_jump = np.minimum(np.sum(normal.jump_chances * (overshoot > 0), axis=1), 0.25)
        mean, variance = beyond, beyond * (1 - beyond) + by_jump
        scale = np.sum(WIDTHS * bell / deviation) * var
    else:
        mean = deviation * (z * beyond + bell)
        square = deviation**2 * ((z**2 + 1) * beyond + z * bell)
        variance = np.maximum(square - mean**2, 0.0) + np.sum(normal.jump_chances * overshoot**2, axis=1)
        scale = tail * var + np.sum(WIDTHS * mean)
    scale = max(abs(scale), _TINY**0.25)
    return (mean - np.sum(WIDTHS * mean)) / scale, variance / scale**2


def plan(
    prepared: Prepared,
    targets: tuple[Target, ...],
    *,
    ranking: Ranking,
    places: Array,
    residuals: Array,
    path_cost: float,
) -> Plan:
    """The `residuals` are a pilot's losses less their conditional losses, at rising `places`.

    A path costs the share `path_cost` of a scenario.
    """
    normal = _approximation(prepared, ranking, places, residuals, max(target.level for target in targets))
    means, variances = np.array([_influence(normal, target) for target in targets]).swapaxes(0, 1)
    broad = broad_allocation(targets)
    urgency = np.ones(len(targets))
    for _ in range(_BALANCING_ROUNDS):  # Towards the allocation that leaves all figures equally precise.
        neyman = WIDTHS * np.sqrt(np.einsum("t,tp->p", urgency, variances)) + _TINY * broad
        allocation = broad + (1 - broad.sum()) * neyman / neyman.sum()
        within = np.sum(variances * WIDTHS**2 / allocation, axis=1)
        urgency *= within / max(within.max(), _TINY)
        urgency /= max(urgency.max(), _TINY)

    between = np.sum(means**2 * normal.path_weight * WIDTHS, axis=1)
    worst = np.max(within + between / _PATHS_A_SCENARIO[:, None], axis=1)
    best = np.argmin(worst * (1 + path_cost * _PATHS_A_SCENARIO))
    return Plan(allocation, paths_a_scenario=float(_PATHS_A_SCENARIO[best]), variance=float(worst[best]))
