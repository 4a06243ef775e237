"""Scale a chain's rates, step by step, so that its PDs follow some targets.

A *step* is the time between two horizons. It has two *log scales* for each grade: on its default rate, and on its
downgrades. They are fitted by Levenberg and Marquardt's method. A step's scales reach later PDs only through the
transition matrix up to its end, so each linearised problem is solved one step at a time, from the last to the first, as
in a square-root information smoother. The work then grows in proportion to the steps.
"""

import itertools
from typing import NamedTuple

import numpy as np

from ..base import labels
from ..base.parallel import row_chunks
from ..kernels.base.jit import Array
from ..models.chain import MarkovChain, need_default
from ..models.piecewise import Steps
from ..models.rates import absorbed, close_rows, exponentials

WIDEST_LOG_SCALE = 4.0
# What a change of 1 from one step to the next, and a log scale of 1 itself, count for beside a miss in asin √PD.
_ROUGHNESS = np.array([0.004, 0.04])
_PULL = np.array([0.001, 0.02])
_SEED_RATE = 1e-4  # A year. A scale above 1 acts on this too, so that a default rate of 0 can rise.
_SOFTENING = 1e-6  # Added to PDs under the root, whose slope is infinite at 0.
_NUDGE = 1e-6
_FIRST_DAMPING, _LEAST_DAMPING_RATIO = 1e-3, 0.2
_TOLERANCE = 1e-7  # The share of the cost below which a promised fall is not worth a try.
_NEGLIGIBLE_COST = 1e-20
_PATIENCE, _STALLED = 6, 1e-3  # The search ends once so many tries have gained less than this share of the cost.
_MOST_TRIES = 300
_PANEL = 16  # Columns at a time, in a QR decomposition.
_ALL = slice(None)
_HELD = 1e6  # The damping that keeps a scale on its bound.
_COPIES = 4  # Of the largest array, while it is decomposed.


class ScaledChain:
    """A chain under log scales ``(..., steps, 2, h)``. Upgrades and other exits keep their rates."""

    def __init__(self, base: MarkovChain, lengths: Array) -> None:
        self.default, self.lengths = need_default(base), lengths
        self._rates = np.maximum(base.generator, 0.0)
        places = np.arange(len(base.states))
        is_grade = ~np.isin(places, [self.default, *labels.exits_among(base.states, self.default, self._rates)])
        self.grades = np.flatnonzero(is_grade)
        self._kinds = np.array([np.outer(is_grade, places == self.default), np.triu(np.outer(is_grade, is_grade), 1)])

    def generators(self, log_scales: Array) -> Array:
        scales = np.exp(np.einsum("...ki,kij->...ij", log_scales, self._kinds))
        return close_rows(self._rates * scales + _SEED_RATE * self._kinds[0] * np.maximum(scales - 1, 0.0))

    def step_matrices(self, log_scales: Array, steps: slice = _ALL) -> Array:
        generators = absorbed(self.generators(log_scales), self.default)
        return exponentials(generators * self.lengths[steps, None, None], 1.0)

    def products(self, log_scales: Array) -> Array:
        """``(steps + 1, h, h)``: from today to each step's start, and to the last one's end."""
        products = itertools.accumulate(self.step_matrices(log_scales), np.matmul, initial=np.eye(len(self._rates)))
        return np.array(list(products))

    def one_year_pds(self, log_scales: Array) -> Array:
        steps = Steps(self.generators(log_scales), np.ones(len(self.lengths), bool), self.lengths, self.default, ())
        return steps.with_default_absorbing().at(1.0)[:, self.default]


def bytes_needed(steps: int, grades: int, h: int) -> float:
    """For a fit to the targets of so many grades."""
    scales, entries = 2 * grades, grades * h
    rows, columns = min(steps * grades, entries) + 4 * scales, entries + 2 * scales
    return 8.0 * (steps * scales * (entries + columns) + _COPIES * (rows * columns + scales * h * h))


def _softened(pd: Array) -> Array:
    return (np.clip(pd, 0.0, 1.0) + _SOFTENING) / (1 + 2 * _SOFTENING)


def _angle(pd: Array) -> Array:
    """The scale on which a rate's sampling noise is the same for every grade."""
    return np.arcsin(np.sqrt(_softened(pd)))


class _Trial(NamedTuple):
    """Only the grades that have targets count here, and a step's two kinds of scale follow one another."""

    scales: Array  # (steps, scales)
    products: Array  # (steps + 1, grades, h)
    misses: Array  # (steps, grades): in the angle, and 0 where there is no target
    cost: float


class _Slopes(NamedTuple):
    """By step."""

    matrices: Array  # (steps, h, h): of the product at its end, in that at its start
    effects: Array  # (steps, scales, grades, h): of the product at its end, in its scales
    angles: Array  # (steps, grades): of its misses, in its PDs


class _Problem:
    def __init__(self, chain: ScaledChain, observed: Array, start: Array) -> None:
        self._chain, self._start = chain, start
        self.targeted = np.flatnonzero(~np.isnan(observed).all(axis=0))
        self._is_seen = ~np.isnan(observed[:, self.targeted])
        self._angles = _angle(np.nan_to_num(observed[:, self.targeted]))
        self._roughness, self._pull = (np.repeat(weights, len(self.targeted)) for weights in (_ROUGHNESS, _PULL))

    def for_all_states(self, scales: Array, steps: slice = _ALL) -> Array:
        everyones = np.broadcast_to(self._start[steps], (*scales.shape[:-1], *self._start.shape[1:])).copy()
        everyones[..., self.targeted] = scales.reshape(*scales.shape[:-1], 2, -1)
        return everyones

    def trial(self, scales: Array) -> _Trial:
        products = self._chain.products(self.for_all_states(scales))[:, self.targeted]
        misses = self._is_seen * (_angle(products[1:, :, self._chain.default]) - self._angles)
        parts = misses, self._pull * scales, self._roughness * np.diff(scales, axis=0)
        return _Trial(scales, products, misses, cost=sum(float(np.square(part).sum()) for part in parts))

    def slopes(self, trial: _Trial) -> _Slopes:
        count = trial.scales.shape[1]
        nudges = _NUDGE * np.eye(count + 1, count, k=-1)  # The first is none.
        steps, h = len(trial.scales), trial.products.shape[-1]
        matrices, effects = np.empty((steps, h, h)), np.empty((*trial.scales.shape, *trial.products.shape[1:]))
        for part in row_chunks(steps, len(nudges) * h * h):
            nudged = self._chain.step_matrices(self.for_all_states(trial.scales[part] + nudges[:, None], part), part)
            matrices[part] = nudged[0]
            effects[part] = (trial.products[part] @ (nudged[1:] - nudged[0])).swapaxes(0, 1) / _NUDGE
        pds = _softened(trial.products[1:, :, self._chain.default])
        return _Slopes(matrices, effects, self._is_seen * 0.5 / np.sqrt(pds * (1 - pds)))

    def gradient(self, trial: _Trial, slopes: _Slopes) -> Array:
        """Of half the cost."""
        rises = np.pad(np.diff(trial.scales, axis=0), ((1, 1), (0, 0)))
        gradient = self._pull**2 * trial.scales - self._roughness**2 * np.diff(rises, axis=0)
        in_product = np.zeros(trial.products.shape[1:])
        for k in reversed(range(len(gradient))):
            in_product[:, self._chain.default] += slopes.angles[k] * trial.misses[k]
            gradient[k] += np.tensordot(slopes.effects[k], in_product)
            in_product = in_product @ slopes.matrices[k].T
        return gradient

    def best_change(self, trial: _Trial, slopes: _Slopes, damping: Array) -> Array:
        """In the scales, for the linearised problem.

        The cost of all later steps is held as the squares of some rows, on the changes in the product so far and in
        the last scales, and on the constant 1. A QR decomposition takes each step's scales out of those.
        """
        from scipy.linalg import lapack

        steps, count, grades, h = slopes.effects.shape
        entries = grades * h
        effects = slopes.effects.reshape(steps, count, entries)
        own, before = np.arange(count), count + entries + np.arange(count)  # The columns of the two steps' scales.
        pd_places = np.arange(grades) * h + self._chain.default
        weights = np.sqrt(self._pull**2 + damping)
        pulls = self._pull**2 * trial.scales / weights
        rises = self._roughness * np.diff(trial.scales, axis=0)
        later, rules = np.empty((0, entries + count + 1)), []
        for k in reversed(range(steps)):
            misses = np.zeros((grades, later.shape[1]))
            misses[np.arange(grades), pd_places], misses[:, -1] = slopes.angles[k], trial.misses[k]
            later = np.concatenate([later, misses])
            on_product = later[:, :entries]

            rows = np.zeros((2 * count + len(later), count + later.shape[1]), order="F")
            pull, roughness, carried = rows[:count], rows[count : 2 * count], rows[2 * count :]
            pull[own, own], pull[:, -1] = weights[k], pulls[k]
            if k:
                roughness[own, own], roughness[own, before] = self._roughness, -self._roughness
                roughness[:, -1] = rises[k - 1]
            carried[:, :count] = later[:, entries:-1] + on_product @ effects[k].T
            carried[:, count : count + entries] = (on_product.reshape(-1, h) @ slopes.matrices[k].T).reshape(
                -1, entries
            )
            carried[:, -1] = later[:, -1]

            triangle = np.triu(lapack.dgeqrt(min(_PANEL, *rows.shape), rows, overwrite_a=True)[0][: rows.shape[1]])
            rules.append(lapack.dtrtrs(triangle[:count, :count], -triangle[:count, count:])[0])
            later = triangle[count:, count:]

        changes, product = np.zeros((steps, count)), np.zeros((grades, h))
        for k, rule in enumerate(reversed(rules)):
            changes[k] = rule @ np.concatenate([product.ravel(), changes[k - 1], [1.0]])
            product = product @ slopes.matrices[k] + np.tensordot(changes[k], slopes.effects[k], 1)
        return changes


def best_scales(chain: ScaledChain, observed: Array, start: Array) -> Array:
    """Only the grades that have a target in `observed` ``(steps, h)`` move from the `start`."""
    problem = _Problem(chain, observed, start)
    best = problem.trial(start[..., problem.targeted].reshape(len(start), -1))
    damping, slopes, costs = _FIRST_DAMPING, None, []
    for _ in range(_MOST_TRIES):
        if slopes is None:
            slopes = problem.slopes(best)
            gradient = problem.gradient(best, slopes)
        is_held = (np.abs(best.scales) == WIDEST_LOG_SCALE) & (gradient * best.scales < 0)
        change = problem.best_change(best, slopes, np.where(is_held, _HELD, damping)) * ~is_held
        promised = damping * np.square(change).sum() - np.vdot(gradient, change)
        if promised < _TOLERANCE * best.cost + _NEGLIGIBLE_COST:
            break
        trial = problem.trial(np.clip(best.scales + change, -WIDEST_LOG_SCALE, WIDEST_LOG_SCALE))
        kept = np.clip((best.cost - trial.cost) / promised, -0.5, 1.0)
        damping *= max(1 - (2 * kept - 1) ** 3, _LEAST_DAMPING_RATIO)  # Nielsen's rule.
        if trial.cost < best.cost:
            best, slopes = trial, None
        costs.append(best.cost)
        if len(costs) > _PATIENCE and costs[-1 - _PATIENCE] < (1 + _STALLED) * best.cost:
            break
    return problem.for_all_states(best.scales)
