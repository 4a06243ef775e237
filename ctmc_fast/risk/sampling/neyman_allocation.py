"""How many paths to rank, how many scenarios to simulate, and in which strata.

*Neyman's allocation* gives each stretch of the ranking scenarios in proportion to its width times the standard
deviation there. A scenario's *influence* on a figure is what it adds to that figure's relative error.

The deviations come from a pilot. A loss is taken to follow Student's t about its conditional loss, apart from *jumps*,
which are rare defaults of single obligors. That approximation only steers the sampling: it enters no figure and no
error.
"""

from typing import NamedTuple

import numpy as np

from ...kernels.base.jit import Array
from ...kernels.portfolio.factors import BATCHES
from ...kernels.portfolio.losses import FIRST
from ...kernels.portfolio.movers import DEFAULT
from ..model.options import Target
from ..packing.book import Prepared
from .conditional_loss import default_losses
from .convolution import convolved
from .distribution import Distribution
from .standard_errors import InBatches, balanced
from .strata import FEWEST_SCENARIOS, MIDDLES, PLACES, WIDTHS, Ranking, edges_of

_EVEN_SHARE = 0.08  # Of the scenarios: spread evenly over the distribution, whatever the model says.
_TAIL_SHARE = 0.08  # And evenly over the logarithm of the place.
_TAIL_DEPTH = 30  # That reaches this many times as far as the highest level.
_RESIDUALS_A_BIN = 16
_WIDER = 1.1  # Times the residuals' deviation, for their skew.
_LEAST_BLUR = 0.05  # The deviation is at least the conditional loss's change over this share of a level's tail.
_EVEN_STEPS = np.linspace(-3.0, 3.0, 25)
_DEVIATIONS = 1.5 * np.sinh(_EVEN_STEPS)  # The residuals that are tried, out to 15 deviations.
_LEAST_KURTOSIS, _MOST_KURTOSIS = 0.1, 6.0  # In excess of a normal's.
_UNSEEN_KURTOSIS = 2  # About how many times a small bin understates it.
_JUMP_BINS = 8
_RARE_FROM = 3  # Deviations. A default that loses more is a jump.
_MOST_JUMPS = 0.25  # Their chance in one scenario.
_LOOSER_MEAN = 2  # The expected loss may have this many times the error of the largest figure.
_LEAST_SIZE = 0.01  # Of the largest figure. VaR may be 0.
_ROUGH, _FEW_POINTS = 0.01, 1 << 15  # For the lattice of a convolution.
_SLOPE_BAND = 0.25  # Of a tail, on each side of its edge.
_SLOPE_DISCOUNT = 4  # What is left of a stratum's range of means, once neighbours mirror each other.
_SLOPE_SAFETY = 1.6  # On the variance from wide strata. A second round of them would cost far more than this margin.
_BALANCING_ROUNDS = 12
_FASTEST_EASING = 0.5  # Of a figure's urgency, in one of those.
_OFFSETS = (np.arange(16) + 0.5) / 16  # Within a stratum, as in `strata.pick`.
_MOST_STRATA = 200  # More would gain nothing over these.
_PATHS_A_SCENARIO = np.geomspace(2, 2000, 60)
_TINY = 1e-300


class Pilot(NamedTuple):
    conditional_losses: Array  # By path, in batches.
    weights: Array
    ranking: Ranking
    paths: Array  # Those that were simulated, from the worst down.
    places: Array
    residuals: Array  # Their losses, less their conditional losses.


class AllocationPlan(NamedTuple):
    allocation: Array
    scenarios: float
    paths_a_scenario: float


class _Influence(NamedTuple):
    """``(figures, places)``."""

    means: Array
    variances: Array


def broad_allocation(targets: tuple[Target, ...]) -> Array:
    """What is sampled before anything is known, and kept as a guard afterwards."""
    deepest = min(1 - target.level for target in targets) / _TAIL_DEPTH
    logarithmic = np.diff(np.log(PLACES + deepest))
    return _EVEN_SHARE * WIDTHS + _TAIL_SHARE * logarithmic / logarithmic.sum()


def _jumps(prepared: Prepared) -> tuple[Array, Array]:
    """Sizes of loss, and how many of the obligors that are not among the largest are expected to default with each."""
    book = prepared.book
    rest = slice(book.groups[book.large_groups, FIRST], None)
    losses = np.maximum(default_losses(prepared, rest), 0.0)
    defaults = prepared.expected[book.obligors.risk_class[rest], DEFAULT]
    counts, edges = np.histogram(losses, _JUMP_BINS, range=(0.0, max(losses.max(), _TINY)), weights=defaults)
    return edges[1:], counts


def _residual_chances(by_bin: Array) -> Array:
    """Those of the `_DEVIATIONS`, under the Student's t that has the kurtosis of these residuals."""
    gaps = by_bin - by_bin.mean(axis=1, keepdims=True)
    gaps /= np.maximum(np.abs(gaps).max(axis=1, keepdims=True), _TINY)
    squares = gaps**2 / np.maximum(np.mean(gaps**2, axis=1, keepdims=True), _TINY)
    if_normal = 3 * (_RESIDUALS_A_BIN - 1) / (_RESIDUALS_A_BIN + 1)
    kurtosis = np.clip(_UNSEEN_KURTOSIS * (np.mean(squares**2) - if_normal), _LEAST_KURTOSIS, _MOST_KURTOSIS)
    degrees = 4 + 6 / kurtosis
    chances = np.cosh(_EVEN_STEPS) * (1 + _DEVIATIONS**2 / (degrees - 2)) ** (-(degrees + 1) / 2)
    return chances / chances.sum()


def _approximation(prepared: Prepared, pilot: Pilot, level: float, blur: float) -> tuple[Array, Array]:
    """``(places, outcomes)``: some losses that a scenario may have at each of the `MIDDLES`, and their chances."""
    bins = len(pilot.residuals) // _RESIDUALS_A_BIN
    logs = np.log(pilot.places).reshape(bins, -1).mean(axis=1)
    means = pilot.conditional_losses[pilot.paths]
    gaps = (means - means.mean()) / max(np.ptp(means), _TINY)
    tilt = np.sum(gaps * pilot.residuals) / max(np.sum(gaps**2), _TINY) / max(np.ptp(means), _TINY)  # The tables' bias.
    by_bin = (pilot.residuals - tilt * means).reshape(bins, -1)

    def smoothed(values: Array) -> Array:
        neighbours = np.convolve(np.pad(values, 1, "edge"), [0.25, 0.5, 0.25], "valid")
        return np.interp(np.log(MIDDLES), logs, neighbours)[:, None]

    def conditional_loss(places: Array) -> Array:
        return pilot.conditional_losses[pilot.ranking.at(pilot.ranking.on_line(places))]

    around = np.maximum(MIDDLES, 1 - level)[:, None]
    nearer, farther = (conditional_loss(around * (1 + side * (1 - around) / 2)) for side in (1, -1))
    rounding = max(np.finfo(float).eps * np.abs(pilot.conditional_losses).max(), _TINY**0.25)
    least = np.maximum(blur * (farther - nearer), rounding)
    deviation = np.maximum(_WIDER * np.sqrt(smoothed(by_bin.var(axis=1, ddof=1))), least)
    centre = (1 + tilt) * conditional_loss(MIDDLES)[:, None] + smoothed(by_bin.mean(axis=1))
    jumps, counts = _jumps(prepared)
    jump_chances = np.minimum(counts * (jumps > _RARE_FROM * deviation), _MOST_JUMPS / _JUMP_BINS)
    chances = np.hstack([(1 - jump_chances.sum(axis=1, keepdims=True)) * _residual_chances(by_bin), jump_chances])
    return centre + np.hstack([deviation * _DEVIATIONS, np.broadcast_to(jumps, jump_chances.shape)]), chances


def _relative_terms(distribution: Distribution, target: Target) -> tuple[Array, float]:
    """By loss: the terms whose mean has the figure's error. And the figure's size."""
    tail = 1 - target.level
    var = distribution.quantile(target.level)
    if target.measure == "es":
        excess = np.maximum(distribution.losses - var, 0.0) / tail
        return excess, abs(var + float(np.mean(distribution.weights * excess)))
    half = _SLOPE_BAND * min(tail, target.level)
    slope = (distribution.quantile(target.level + half) - distribution.quantile(target.level - half)) / (2 * half)
    return slope * (distribution.losses > var), abs(var)


def _influence(chances: Array, distribution: Distribution, targets: tuple[Target, ...]) -> _Influence:
    """The last figure is the expected loss, whose error is set against the largest of the others."""
    terms, sizes = zip(*(_relative_terms(distribution, target) for target in targets), strict=True)
    means, variances = [], []
    sizes = tuple(max(size, _LEAST_SIZE * max(sizes)) for size in sizes)
    for values, size in zip((*terms, distribution.losses), (*sizes, _LOOSER_MEAN * max(sizes)), strict=True):
        influence = distribution.design.by_scenario(values).reshape(chances.shape) / max(size, _TINY**0.25)
        means.append(np.sum(chances * influence, axis=1))
        variances.append(np.sum(chances * np.square(influence - means[-1][:, None]), axis=1))
    return _Influence(np.array(means), np.array(variances))


def _between_paths(pilot: Pilot, influence: _Influence) -> Array:
    """Each figure's variance from the paths that are ranked, times their number."""
    places = np.empty(len(pilot.weights))
    places[pilot.ranking.order] = pilot.ranking.ends
    weights = balanced(pilot.weights)
    errors = [InBatches().error(np.interp(places, MIDDLES, means), weights) for means in influence.means]
    return len(places) * np.square(errors)


def _within_strata(influence: _Influence, allocation: Array, strata: int) -> Array:
    """Each figure's variance from picking one path in each of an even number of strata, times that number."""
    edges = edges_of(allocation, strata)
    widths = np.diff(edges)
    places = edges[:-1] + widths * np.tile(np.column_stack([_OFFSETS, 1 - _OFFSETS]), strata // 2)
    variances = []
    for means, noises in zip(influence.means, influence.variances, strict=True):
        pairs = (widths * np.interp(places, MIDDLES, means)).reshape(len(_OFFSETS), -1, 2).sum(axis=2)
        noise = widths * np.diff(np.interp(edges, PLACES, np.append(0.0, np.cumsum(WIDTHS * noises))))
        variances.append(_SLOPE_SAFETY * pairs.var(axis=0).sum() + noise.sum())
    return strata * np.array(variances)


def plan(
    prepared: Prepared,
    targets: tuple[Target, ...],
    pilot: Pilot,
    *,
    periods: int,
    path_cost: float,
    precision: float,
) -> AllocationPlan:
    """So many `periods` add up to the horizon. A path costs the share `path_cost` of a scenario."""
    blur = _LEAST_BLUR if periods == 1 else 0.0  # A sum of several periods has no sharp edge to miss.
    losses, chances = _approximation(prepared, pilot, max(target.level for target in targets), blur)
    weights = losses.size * WIDTHS[:, None] * chances
    distribution = Distribution(losses.ravel(), weights.ravel())
    if periods > 1:
        distribution = convolved(losses.ravel(), weights.ravel(), periods, precision=_ROUGH, most_points=_FEW_POINTS)
    influence = _influence(chances, distribution, targets)
    between = _between_paths(pilot, influence)
    changes = np.gradient(influence.means, axis=1)

    broad = broad_allocation(targets)
    allocation = broad / broad.sum()
    urgency = np.ones(len(between))
    scenarios = float(FEWEST_SCENARIOS)
    for _ in range(_BALANCING_ROUNDS):  # Towards the allocation that leaves all figures equally precise.
        strata = 2 * int(min(scenarios / BATCHES, _MOST_STRATA) / 2)
        slopes = np.square(changes / (_SLOPE_DISCOUNT * strata * allocation))  # A wide stratum has a spread of its own.
        neyman = WIDTHS * np.sqrt(np.einsum("f,fp->p", urgency, influence.variances + slopes)) + _TINY * broad
        allocation = np.sqrt(allocation * (broad + (1 - broad.sum()) * neyman / neyman.sum()))
        allocation /= allocation.sum()
        within = _within_strata(influence, allocation, strata)

        variances = within + between / _PATHS_A_SCENARIO[:, None]
        needed = np.maximum(variances.max(axis=1) / precision**2, FEWEST_SCENARIOS)
        best = np.argmin(needed * (1 + path_cost * _PATHS_A_SCENARIO))
        scenarios = np.sqrt(scenarios * needed[best])
        urgency *= np.maximum(variances[best] / max(variances[best].max(), _TINY), _FASTEST_EASING)
        urgency /= urgency.max()
    return AllocationPlan(allocation, scenarios=float(needed[best]), paths_a_scenario=float(_PATHS_A_SCENARIO[best]))
