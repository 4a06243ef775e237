"""The likelihood of a continuous-time regression, whose moves between two reviews are unseen."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...base import checks
from ...base.parallel import map_on_threads, slices
from ...kernels.base.jit import Array
from ...kernels.base.lanes import BLOCK
from ...kernels.estimation.regression import MOST_TERMS, Gaps, fill_rates, lone_scores
from ...kernels.records.texts import WORD, number_by_hash
from ..base.search import Stopping
from .design import NO_PARAMETER
from .maximum import RegressionPoint

_CHUNK = 128 * BLOCK  # Observations. Sums go chunk by chunk, so the bits do not depend on the threads.
_MOST_FOR_METRIC = 8  # Chunks.
_ERROR, _ROUGH_ERROR = 1e-10, 1e-5  # Relative, in each observation's chance: for the likelihood, and for its curvature.
_BYTES_A_STATE = 8.0 * BLOCK * MOST_TERMS  # In each period.
_NUDGE = 1e-6


class Chunk(NamedTuple):
    gaps: Gaps
    columns: Array
    weights: Array
    dates: Array


def _merged(gaps: Gaps, columns: Array, dates: Array) -> tuple[Array, Array]:
    """One of each set of equal observations, and how many there are."""
    n = columns.shape[1]
    traits = [*gaps[:-1], *gaps.lengths, *columns, dates]
    probe = np.random.default_rng(0).uniform(1.0, 2.0, len(traits))
    keys = np.zeros(n)
    for weight, trait in zip(probe, traits, strict=True):
        keys += weight * trait
    place, firsts = np.empty((2, n), np.int64)
    table = np.zeros(2 << n.bit_length(), np.int32)
    text, edges = checks.frozen(keys.view(np.uint8)), checks.frozen(np.arange(n + 1) * WORD)
    firsts = firsts[: number_by_hash(text, edges, table, place, firsts)]
    examples = firsts[place]
    if len(firsts) < n and all(np.array_equal(trait, trait[examples]) for trait in traits):
        return firsts, np.bincount(place).astype(float)
    return np.arange(n), np.ones(n)


def chunks_of(gaps: Gaps, columns: Array, dates: Array) -> list[Chunk]:
    """Each is spread over all the observations, and sorted so that a block's series are about as long."""
    kept, weights = _merged(gaps, columns, dates)
    order = np.lexsort((gaps.lengths[:, kept].sum(axis=0), gaps.last_period[kept]))
    count = len(slices(len(order), _CHUNK))
    chunks = []
    for k in range(count):
        places = order[k::count]
        spare = -len(places) % BLOCK
        chosen = np.pad(kept[places], (0, spare), mode="edge")
        parts = Gaps(*(np.ascontiguousarray(part[..., chosen]) for part in gaps))
        chunks.append(
            Chunk(parts, np.ascontiguousarray(columns[:, chosen]), np.pad(weights[places], (0, spare)), dates[chosen])
        )
    return chunks


class RegressionLikelihood:
    """A rate is a move in a period. `numbers` has its parameters: for each column, then for each later period."""

    stopping = Stopping(last_gain=1e-6, longest_step=2.0, most_steps=60)

    def __init__(self, chunks: list[Chunk], pairs: Array, h: int, numbers: Array, workers: int) -> None:
        self.chunks, self.pairs, self.h = chunks, pairs, h
        self.workers = min(workers, len(chunks))
        self.size = int(numbers.max()) + 1
        self.periods = len(chunks[0].gaps.lengths)
        checks.fits_in_memory(_BYTES_A_STATE * self.periods * h * self.workers, "These series", "Take fewer changes.")
        self.width = len(chunks[0].columns)
        is_it = (numbers[..., None] == np.arange(self.size)) & (numbers[..., None] != NO_PARAMETER)
        mapping = np.zeros((self.periods, len(pairs), self.width, self.size))
        mapping[:] = is_it[: self.width].swapaxes(0, 1)
        mapping[1:, :, 0] += is_it[self.width :]
        self._mapping = mapping.reshape(-1, self.size)  # From the parameters to each rate's coefficients.

    def _rates(self, chunk: Chunk, parameters: Array) -> Array:
        rates = np.empty((self.periods * len(self.pairs), len(chunk.weights)))
        fill_rates((self._mapping @ parameters).reshape(-1, self.width), chunk.columns, rates)
        return rates

    def _scores(self, chunk: Chunk, rates: Array, error: float = _ROUGH_ERROR) -> tuple[Array, Array]:
        """Each observation's likelihood, and the derivatives of its logarithm by the log rates."""
        chances, scores = np.empty(len(chunk.weights)), np.empty(rates.shape)
        shape = (self.periods, len(self.pairs), -1)
        if not lone_scores(chunk.gaps, rates.reshape(shape), self.pairs, self.h, error, chances, scores.reshape(shape)):
            chances[:] = scores[:] = 0.0
        return chances, scores

    def _total(self, function: Callable[[Chunk], Array], most: int | None = None) -> Array:
        parts = map_on_threads(function, self.chunks[:most], self.workers)
        return sum(parts, next(parts))

    def at(self, parameters: Array) -> RegressionPoint:
        def sums(chunk: Chunk) -> Array:
            chances, scores = self._scores(chunk, self._rates(chunk, parameters), _ERROR)
            value = np.sum(chunk.weights * np.log(chances)) if chances.min() > 0 else -np.inf
            return np.append(value, scores @ (chunk.columns * chunk.weights).T)

        total = self._total(sums)
        information = functools.cache(lambda: self.information(parameters))
        return RegressionPoint(parameters, float(total[0]), total[1:] @ self._mapping, information)

    def outer_products(self, parameters: Array) -> Array:
        """A cheap stand-in for the information, from a part of the observations."""

        def sums(chunk: Chunk) -> Array:
            _, scores = self._scores(chunk, self._rates(chunk, parameters))
            each = (scores[:, None] * (chunk.columns * np.sqrt(chunk.weights))).reshape(-1, len(chunk.weights))
            return each @ each.T

        share = min(_MOST_FOR_METRIC / len(self.chunks), 1.0)
        return self._mapping.T @ self._total(sums, _MOST_FOR_METRIC) @ self._mapping / share

    def information(self, parameters: Array) -> Array:
        """Minus the Hessian. Nudging one log rate of all observations at once serves for all of its coefficients."""

        def sums(chunk: Chunk) -> Array:
            rates = self._rates(chunk, parameters)
            _, scores = self._scores(chunk, rates)
            products = (chunk.columns[:, None] * (chunk.columns * chunk.weights)).reshape(-1, len(chunk.weights)).T
            changes = np.empty((len(rates), len(rates), self.width**2))
            for r, before in enumerate(rates.copy()):
                rates[r] *= np.exp(-_NUDGE)
                changes[r] = (self._scores(chunk, rates)[1] - scores) @ products
                rates[r] = before
            return changes

        changes = self._total(sums) / _NUDGE
        blocks = changes.reshape(len(changes), len(changes), self.width, self.width).swapaxes(1, 2)
        information = self._mapping.T @ blocks.reshape(len(self._mapping), -1) @ self._mapping
        return 0.5 * (information + information.T)

    def scores_by_date(self, parameters: Array) -> Array:
        count = 1 + max(chunk.dates.max() for chunk in self.chunks)

        def sums(chunk: Chunk) -> Array:
            _, scores = self._scores(chunk, self._rates(chunk, parameters), _ERROR)
            each = (scores[:, None] * (chunk.columns * chunk.weights)).reshape(-1, len(chunk.weights))
            return np.column_stack([np.bincount(chunk.dates, row, count) for row in each])

        return self._total(sums) @ self._mapping
