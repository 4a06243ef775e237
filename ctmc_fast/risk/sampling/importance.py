"""Find a mixture of shifts of the factors for importance sampling, by the cross-entropy method on pilot runs.

A *driver* is an independent factor, or the normal that sets a t copula's scale. A *window* is a stretch of the horizon,
as a rule one period between resets. A *shift* moves the drivers' means towards large losses, and a *mixture* picks one
of several kinds of shift, or none, for each path. A *mode* is one way in which the tail comes about.

With independent periods the tail has several modes, one bad period each; a hedged book has modes on opposite sides. The
pilots have seeds of their own, so the main run stays unbiased whatever they find.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from ...kernels.base.jit import Array
from ...kernels.portfolio.factors import INSIDE, OUTSIDE, Mixture, Timeline, fill_log_ratios
from ...kernels.portfolio.losses import FIRST_INCREMENT, LOSS, WEIGHT
from .distribution import Distribution

_STAGES = (0.95, 0.995, 1.0)  # No pilot aims beyond its quantile here.
SEEDS = len(_STAGES)

_SCENARIOS_A_PILOT_SCENARIO = 30
_SMALLEST_PILOT, _LARGEST_PILOT = 1000, 6000
_MORE_A_DRIVER = 20  # Scenarios added to both bounds.

_FEWEST_IN_TAIL = 20  # Wanted; with ties there may be fewer.
_FEWEST_USABLE = 5
_EM_STEPS = 8
_FIRST_LEAN = 2.0  # How many times the mean shift the picked window starts with.
_MOST_SPLITS = 3
_SPLIT_FROM = 1.1  # Times the largest variance that chance would give a direction.
_LEAST_SHARE = 0.02
_FARTHEST_SHARE = 2 / 3  # Of the shifted paths: those aimed at the highest level.
_TINY = 1e-300

# Shares of scenarios left unshifted. A half keeps any variance from much more than doubling.
_CAUTIOUS, _BOLD = 0.5, 0.25
_BOLD_LEVELS = (0.9, 0.975, 0.999)

Pilot = Callable[[Mixture, np.uint64], Array]


class _Tail(NamedTuple):
    increments: Array  # (paths, windows, drivers)
    shares: Array

    @property
    def size(self) -> float:
        """The effective number of paths."""
        return 1 / np.square(self.shares).sum()


def pilot_size(scenarios: int, timeline: Timeline) -> int:
    more = _MORE_A_DRIVER * timeline.mixture.shifts.shape[2]
    return int(np.clip(scenarios // _SCENARIOS_A_PILOT_SCENARIO, _SMALLEST_PILOT + more, _LARGEST_PILOT + more))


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
    return _Tail(_increments(pilot, beyond, timeline), weights / weights.sum())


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


def _blend(modes: list[Mixture], unshifted: float) -> Mixture:
    """Of one or two sets of modes, the farthest last."""
    parts = [1.0] if len(modes) == 1 else [1 - _FARTHEST_SHARE, _FARTHEST_SHARE]
    shares = [(1 - unshifted) * part * one.shares for part, one in zip(parts, modes, strict=True)]
    return Mixture(np.concatenate([one.shifts for one in modes]), np.concatenate(shares))


def _can_be_bold(bold: Mixture, pilot: Array, timeline: Timeline) -> bool:
    """Whether so few unshifted scenarios would still at least halve the variance of ES, near and far in the tail."""
    distribution = Distribution(pilot[LOSS], pilot[WEIGHT])
    quantiles = [distribution.quantile(level) for level in _BOLD_LEVELS]
    beyond = pilot[LOSS] > min(quantiles)
    bold_weights = 1 / (_BOLD + _densities(bold, _increments(pilot, beyond, timeline)).sum(axis=(1, 2)))
    squares = [pilot[WEIGHT, beyond] * np.maximum(pilot[LOSS, beyond] - quantile, 0.0) ** 2 for quantile in quantiles]
    return all(np.sum(square * bold_weights) < 0.5 * square.sum() for square in squares)


def find_mixture(run_pilot: Pilot, timeline: Timeline, seeds: Array, levels: Iterable[float]) -> Mixture:
    """Aimed at the lowest and the highest of the `levels`. The `timeline` has no shift."""
    levels = sorted(levels)
    mixture = timeline.mixture
    modes: list[Mixture] = []
    for farthest, seed in zip(_STAGES, seeds, strict=True):
        was_shifted = bool(modes)
        pilot = run_pilot(mixture, seed)
        aims = sorted({min(level, farthest) for level in (levels[0], levels[-1])})
        if tails := [tail for aim in aims if (tail := _tail(pilot, aim, timeline))]:
            modes = [found for tail in tails if (found := _modes(tail))]
        mixture = _blend(modes, _CAUTIOUS) if modes else timeline.mixture
    if modes and was_shifted and _can_be_bold(bold := _blend(modes, _BOLD), pilot, timeline):
        return bold
    return mixture
