"""Find a mixture of shifts of the factors for importance sampling, by the cross-entropy method on pilot runs.

A *driver* is an independent factor, or the normal that sets a t copula's scale. A *window* is a stretch of the horizon,
as a rule one period between resets. A *shift* moves the drivers' means towards large losses, and a *mixture* picks one
of several kinds of shift, or none, for each path. A *mode* is one way in which the tail comes about.
Each kind also gives the largest obligors `extra_defaults`.

With independent periods the tail has several modes, one bad period each; a hedged book has modes on opposite sides. The
pilots have seeds of their own, so the main run stays unbiased whatever they find.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from ...kernels.base.jit import Array
from ...kernels.portfolio.factors import INSIDE, OUTSIDE, Mixture, Timeline, fill_log_ratios
from ...kernels.portfolio.losses import FIRST_INCREMENT, LOSS, WEIGHT, Scenarios
from .distribution import Distribution, relative_error
from .extra_defaults import LargeObligors
from .simulator import Simulator, own_paths

_STAGES = ((0.95, 1), (0.995, 1), (1.0, 4))  # For each pilot: the farthest level that it aims at, and its size.
SEEDS = len(_STAGES)

_SCENARIOS_A_PILOT_SCENARIO = 60
_SMALLEST_PILOT, _LARGEST_PILOT = 800, 4000
_PILOT_SECONDS = 0.0015
_MORE_A_DRIVER = 20  # Scenarios added to both bounds.

_FEWEST_IN_TAIL = 20  # Wanted; with ties there may be fewer.
_FEWEST_USABLE = 5
_EM_STEPS = 8
_FIRST_LEAN = 2.0  # How many times the mean shift the picked window starts with.
_MOST_SPLITS = 3
_SPLIT_FROM = 1.1  # Times the largest variance that chance would give a direction.
_LEAST_SHARE = 0.02
_SHORTER = 0.92  # Times the tail's mean shift. The paths that fall short of it have the weights that make the noise.
_FARTHEST_SHARE = 2 / 3  # Of the shifted paths: those aimed at the highest level, until a pilot shows better.
_LEAST_OF_AN_AIM = 0.15
_FEW_EXTRA, _LARGE_JUMP = 0.45, 0.25  # Defaults in a scenario; and a share of the loss at which the tail begins.
_MILDER, _MILD_SHARE = 0.7, 0.3
_TINY = 1e-300

# Shares of scenarios left unshifted. A half keeps any variance from much more than doubling.
_CAUTIOUS, _BOLD = 0.5, 0.25
_BOLD_LEVELS = (0.9, 0.975, 0.999)  # Those that must gain, unless a precision says which levels count.

AddedLoss = Callable[[Mixture, Scenarios], Array]  # That of trades beside the book.


class _Tail(NamedTuple):
    increments: Array  # (paths, windows, drivers)
    shares: Array
    edge: float  # The least of its losses.

    @property
    def size(self) -> float:
        """The effective number of paths."""
        return 1 / np.square(self.shares).sum()


def _pilot_size(scenarios: int, simulator: Simulator) -> int:
    more = _MORE_A_DRIVER * simulator.prepared.timeline.mixture.shifts.shape[2]
    affordable = min(scenarios // _SCENARIOS_A_PILOT_SCENARIO, _PILOT_SECONDS / simulator.prepared.cost.total)
    return int(np.clip(affordable, _SMALLEST_PILOT + more, _LARGEST_PILOT + more))


def _increments(pilot: Array, chosen: Array, timeline: Timeline) -> Array:
    columns = np.ascontiguousarray(pilot[FIRST_INCREMENT:, chosen].T)
    return np.ascontiguousarray(columns.reshape(-1, len(timeline.windows), timeline.mixture.shifts.shape[2])[:, :-1])


def _tail(pilot: Array, level: float, timeline: Timeline) -> _Tail | None:
    losses = pilot[LOSS]
    quantile = Distribution(losses, pilot[WEIGHT]).quantile(level)
    highest_edge = np.partition(losses, -_FEWEST_IN_TAIL)[-_FEWEST_IN_TAIL]
    edge = min(quantile, highest_edge)
    beyond = losses > edge
    if beyond.sum() < _FEWEST_IN_TAIL and edge > np.median(losses):
        beyond = losses >= edge
    if beyond.sum() < _FEWEST_USABLE:
        return None
    weights = pilot[WEIGHT, beyond]
    return _Tail(_increments(pilot, beyond, timeline), weights / weights.sum(), edge=float(losses[beyond].min()))


def _densities(mixture: Mixture, increments: Array) -> Array:
    """``(paths, kinds, windows)``: each component's part of the density, over the unshifted density."""
    paths, windows, _ = increments.shape
    logs = np.empty((paths, len(mixture.shares), windows))
    fill_log_ratios(np.ascontiguousarray(mixture.shifts), increments, logs)
    return np.exp(logs.clip(np.log(_TINY) / 2, -np.log(_TINY) / 2)) * mixture.shares[:, None] / windows


def _memberships(mixture: Mixture, tail: _Tail) -> Array:
    densities = _densities(mixture, tail.increments)
    return densities / densities.sum(axis=(1, 2), keepdims=True)


def _improve(mixture: Mixture, tail: _Tail, *, shrink: bool) -> Mixture:
    """One EM step. Kinds that hardly any path is of are dropped."""
    paths, windows, drivers = tail.increments.shape
    parts = _memberships(mixture, tail) * tail.shares[:, None, None]
    by_kind = parts.sum(axis=2)
    kept = by_kind.sum(axis=0) >= _LEAST_SHARE
    parts, by_kind = parts[:, kept], by_kind[:, kept]
    masses = by_kind.sum(axis=0)[:, None]
    inside = np.einsum("pkw,pwd->kd", parts, tail.increments) / masses
    everywhere = np.einsum("pk,pd->kd", by_kind, tail.increments.sum(axis=1)) / masses
    others = max(windows - 1, 1)
    shifts = np.empty((len(masses), 2, drivers))
    shifts[:, INSIDE] = inside
    shifts[:, OUTSIDE] = (everywhere - inside) / others
    if shrink:  # By their own noise, after James and Stein.
        noise = drivers * np.square(by_kind).sum(axis=0)[:, None] / masses**2
        for side, count in ((INSIDE, 1), (OUTSIDE, others)):
            size = np.square(shifts[:, side]).sum(axis=1, keepdims=True)
            shifts[:, side] *= np.maximum(1 - noise / count / np.maximum(size, _TINY), 0.0)
    return Mixture(shifts, masses[:, 0] / masses.sum())


def _fit(start: Mixture, tail: _Tail) -> tuple[float, Mixture]:
    """The log-likelihood less Akaike's penalty, for one path, and the mixture."""
    _, windows, drivers = tail.increments.shape
    mixture = start
    if windows * len(start.shares) > 1:
        for _ in range(_EM_STEPS):
            mixture = _improve(mixture, tail, shrink=False)
    mixture = _improve(mixture, tail, shrink=True)
    parameters = len(mixture.shares) * drivers * min(windows, 2)
    gain = np.sum(tail.shares * np.log(_densities(mixture, tail.increments).sum(axis=(1, 2))))
    return gain - parameters / tail.size, mixture


def _splits(single: Mixture, tail: _Tail) -> Array:
    """Steps along the directions in which the tail is wider than one kind explains."""
    _, windows, drivers = tail.increments.shape
    picked = _memberships(single, tail)[:, 0, :, None]
    misses = tail.increments - picked * single.shifts[0, INSIDE] - (1 - picked) * single.shifts[0, OUTSIDE]
    covariance = np.einsum("pwd,pwe->de", misses * tail.shares[:, None, None], misses) / windows
    variances, directions = np.linalg.eigh(covariance)
    by_chance = (1 + np.sqrt(drivers / (windows * tail.size))) ** 2
    wide = np.flatnonzero(variances > _SPLIT_FROM * by_chance)[-_MOST_SPLITS:]
    return (directions[:, wide] * np.sqrt(windows * (variances[wide] - 1))).T


def _modes(tail: _Tail) -> Mixture | None:
    """None if the factors do not make the tail."""
    mean = np.einsum("p,pwd->d", tail.shares, tail.increments) / tail.increments.shape[1]
    start = np.empty((1, 2, len(mean)))
    start[0, OUTSIDE] = mean / _FIRST_LEAN
    start[0, INSIDE] = mean * _FIRST_LEAN
    score, best = _fit(Mixture(start, np.ones(1)), tail)
    steps = _splits(best, tail)
    if len(steps):
        shifts = np.repeat(best.shifts, 1 + 2 * len(steps), axis=0)
        shifts[1:, INSIDE] += np.concatenate([steps, -steps])
        split_score, split = _fit(Mixture(shifts, np.full(len(shifts), 1 / len(shifts))), tail)
        if split_score > score:
            score, best = split_score, split
    return best if score > 0 else None


def _aimed_at(tail: _Tail, hazards: Array, large: LargeObligors) -> Mixture | None:
    """None if neither the factors nor the large obligors make the tail.

    Where the factors make most of it, but one default could make much, a further kind has milder factors and about one
    extra default. Without it, such scenarios would be rare and heavy.
    """
    modes = _modes(tail)
    if modes is None and not hazards.any():
        return None
    modes = modes or Mixture(np.zeros((1, 2, tail.increments.shape[2])), np.ones(1))
    shifts, shares, by_kind = _SHORTER * modes.shifts, modes.shares, np.tile(hazards, (len(modes.shares), 1))
    if 0 < hazards.sum() < _FEW_EXTRA and large.largest_loss > _LARGE_JUMP * abs(tail.edge):
        shifts = np.concatenate([shifts, _MILDER * np.average(shifts, axis=0, weights=shares)[None]])
        shares = np.append((1 - _MILD_SHARE) * shares, _MILD_SHARE)
        by_kind = np.vstack([by_kind, hazards / hazards.sum()])
    return Mixture(shifts, shares, large.packed(by_kind))


def blend(mixtures: list[Mixture], parts: list[float]) -> Mixture:
    """A path is drawn from each with the chance in `parts`, and is otherwise unshifted."""
    shape = max(one.extra.shape[1:] for one in mixtures)
    extra = np.concatenate([one.extra if len(one.extra) else np.zeros((len(one.shares), *shape)) for one in mixtures])
    return Mixture(
        shifts=np.concatenate([one.shifts for one in mixtures]),
        shares=np.concatenate([part * one.shares for part, one in zip(parts, mixtures, strict=True)]),
        extra=extra if extra.any() else extra[:0],
    )


def _farthest_share(pilot: Array, levels: list[float]) -> float:
    """That which would make ES at the lowest level about as precise as VaR at the highest."""
    distribution = Distribution(pilot[LOSS], pilot[WEIGHT])
    figures = distribution.expected_shortfall(levels[0]), distribution.value_at_risk(levels[-1])
    near, far = (min(relative_error(figure), 1.0) ** 2 + _TINY for figure in figures)
    share = _FARTHEST_SHARE * far / (_FARTHEST_SHARE * far + (1 - _FARTHEST_SHARE) * near)
    return float(np.clip(share, _LEAST_OF_AN_AIM, 1 - _LEAST_OF_AN_AIM))


def _with_unshifted(aimed: list[Mixture], unshifted: float, farthest_share: float) -> Mixture:
    """Of one or two mixtures, the farthest last."""
    parts = [1.0] if len(aimed) == 1 else [1 - farthest_share, farthest_share]
    return blend(aimed, [(1 - unshifted) * part for part in parts])


def _can_be_bold(pilot: Array, levels: Iterable[float]) -> bool:
    """Whether fewer unshifted scenarios than this cautious pilot had would still at least halve the variance of ES."""
    losses, weights = pilot[LOSS], pilot[WEIGHT]
    distribution = Distribution(losses, weights)
    shifted_part = (1 - _CAUTIOUS * weights) / (1 - _CAUTIOUS)  # The shifted density, times the weight.
    bold_weights = weights / (_BOLD * weights + (1 - _BOLD) * shifted_part)
    squares = [weights * np.maximum(losses - distribution.quantile(level), 0.0) ** 2 for level in levels]
    return all(np.sum(square * bold_weights) < 0.5 * square.sum() for square in squares)


def find_mixture(
    simulator: Simulator, levels: Iterable[float], seeds: Array, *, scenarios: int, added_loss: AddedLoss | None = None
) -> Mixture:
    """Aimed at the lowest and the highest of the `levels`, for a run of at most so many `scenarios`."""
    levels, prepared = sorted(levels), simulator.prepared
    count = _pilot_size(scenarios, simulator)
    timeline, large = prepared.timeline, LargeObligors(prepared)
    mixture = timeline.mixture
    aimed: list[Mixture] = []
    for (farthest, size), seed in zip(_STAGES, seeds, strict=True):
        was_shifted = bool(aimed)
        paths = own_paths(seed, 0, size * count)
        pilot = simulator.simulate(mixture, paths, increments=True)
        if added_loss is not None:
            pilot[LOSS] += added_loss(mixture, paths)
        aims = sorted({min(level, farthest) for level in (levels[0], levels[-1])})
        if tails := [tail for aim in aims if (tail := _tail(pilot, aim, timeline))]:
            hazards = large.hazards(pilot, [tail.edge for tail in tails])
            aimed = [found for tail, own in zip(tails, hazards, strict=True) if (found := _aimed_at(tail, own, large))]
        mixture = _with_unshifted(aimed, _CAUTIOUS, _FARTHEST_SHARE) if aimed else timeline.mixture
    if not (aimed and was_shifted):
        return mixture
    is_bold = _can_be_bold(pilot, _BOLD_LEVELS if prepared.options.precision is None else levels)
    return _with_unshifted(aimed, _BOLD if is_bold else _CAUTIOUS, _farthest_share(pilot, levels))
