"""The likelihood of a logit, or of exact times: each move is seen directly, so each state's row stands alone."""

from typing import NamedTuple

import numpy as np

from ...base.parallel import map_on_threads
from ...kernels.base.jit import Array
from ...kernels.estimation.direct import NO_MOVE, MoveSums, Outcomes, add_likelihood
from ..base.search import Stopping
from .maximum import RegressionPoint

_FAR, _PULL = 20.0, 1e-5  # A standardised parameter this far out is running off to infinity, and is pulled back.
_CHUNK = 1 << 17  # Observations. MoveSums go chunk by chunk, so the bits do not depend on the threads.


class _Chunk(NamedTuple):
    origin: int
    start: int
    stop: int


def _whole_matrix(blocks: Array) -> Array:
    """From the kernel's lower triangles, with a row for each move's each column."""
    blocks = np.tril(blocks) + np.tril(blocks, -1).swapaxes(2, 3)
    blocks = blocks + np.tri(len(blocks), k=-1).T[..., None, None] * blocks.swapaxes(0, 1)
    return blocks.swapaxes(1, 2).reshape(len(blocks) * blocks.shape[2], -1)


class DirectLikelihood:
    """Observations are in order of `origin`. `numbers` has the parameter of each column's effect on each of `pairs`."""

    stopping = Stopping(last_gain=1e-10, longest_step=20.0, most_steps=60)

    def __init__(
        self,
        *,
        origin: Array,
        destination: Array,
        years: Array | None,
        dates: Array,
        columns: Array,
        pairs: Array,
        h: int,
        numbers: Array,
        workers: int,
    ) -> None:
        self.size = int(numbers.max()) + 1
        self._width = len(columns)
        self._mappings = {}  # By origin: from the parameters to its moves' coefficients.
        self._chunks = []
        move = np.full(len(origin), NO_MOVE)
        edges = np.searchsorted(origin, np.arange(h + 1)).tolist()
        for state in np.unique(pairs[:, 0]).tolist():
            own = np.flatnonzero(pairs[:, 0] == state)
            start, stop = edges[state : state + 2]
            place_of = np.full(h, NO_MOVE)
            place_of[pairs[own, 1]] = np.arange(len(own))
            move[start:stop] = place_of[destination[start:stop]]
            self._mappings[state] = 1.0 * (numbers[:, own].T.reshape(-1, 1) == np.arange(self.size))
            self._chunks += [_Chunk(state, first, min(first + _CHUNK, stop)) for first in range(start, stop, _CHUNK)]
        self._outcomes = Outcomes(columns, move, np.empty(0) if years is None else years, dates)
        self._workers = workers if len(origin) > _CHUNK else 1

    def _sums(self, parameters: Array, dates: int) -> tuple[float, dict[int, MoveSums]]:
        """The log-likelihood, and each origin's sums: by date if there are `dates`."""

        def run(chunk: _Chunk) -> tuple[float, MoveSums]:
            coefficients = (self._mappings[chunk.origin] @ parameters).reshape(-1, self._width)
            moves = 0 if dates else len(coefficients)
            sums = MoveSums(
                gradient=np.zeros((moves, self._width)),
                information=np.zeros((moves, moves, self._width, self._width)),
                by_date=np.zeros((dates, *coefficients.shape)),
            )
            return add_likelihood(self._outcomes, coefficients, chunk.start, chunk.stop, sums), sums

        total = 0.0
        by_origin: dict[int, MoveSums] = {}
        for chunk, (value, sums) in zip(self._chunks, map_on_threads(run, self._chunks, self._workers), strict=True):
            total += value
            before = by_origin.get(chunk.origin)
            by_origin[chunk.origin] = sums if before is None else MoveSums(*map(np.add, before, sums))
        return total, by_origin

    def at(self, parameters: Array) -> RegressionPoint:
        value, by_origin = self._sums(parameters, dates=0)
        excess = parameters - parameters.clip(-_FAR, _FAR)
        value -= _PULL * (excess @ excess) / 2
        gradient, information = -_PULL * excess, np.diag(_PULL * (excess != 0))
        for origin, sums in by_origin.items():
            used = np.flatnonzero(self._mappings[origin].any(axis=0))
            mapping = self._mappings[origin][:, used]
            gradient[used] += sums.gradient.ravel() @ mapping
            information[np.ix_(used, used)] += mapping.T @ _whole_matrix(sums.information) @ mapping
        return RegressionPoint(parameters, value, gradient, lambda: information)

    def outer_products(self, parameters: Array) -> None:
        return None

    def scores_by_date(self, parameters: Array) -> Array:
        dates = int(self._outcomes.date.max()) + 1
        _, by_origin = self._sums(parameters, dates)
        return np.sum([sums.by_date.reshape(dates, -1) @ self._mappings[i] for i, sums in by_origin.items()], axis=0)
