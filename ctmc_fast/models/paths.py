"""Simulated paths: forward from a start, or between known end points."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

import numpy as np

from ..base import checks
from ..base.errors import InputError
from ..base.hints import Label, Seed
from ..base.storable import Storable
from ..base.stored import Floats, Integers, StateLabels
from ..kernels.base.jit import Array
from ..kernels.sampling.bridges import MAX_TICKS, MAX_TICKS_EXPECTED, draw_paths
from ..kernels.sampling.histories import simulate_histories

_CHUNK = 1 << 18  # Records a call.
_EVENTS_A_CALL = 4e6
_BYTES_A_JUMP = 40.0
_BYTES_A_RECORD = 100.0
_MAX_EVENTS = 1e5  # Expected, for one obligor.


@dataclasses.dataclass(frozen=True, eq=False)
class Paths(Storable):
    """Simulated paths of a chain, from `MarkovChain.sample_paths`.

    `len(paths)` is the number of paths, and you can loop over them. `paths[n]` gives two arrays for path n: the times
    at which it enters each state, starting with 0, and the positions of those states in `states`.

    Attributes
    ----------
    states : tuple
        The labels of the chain's states.
    horizon : float
        The length of every path, in years.
    offsets : numpy.ndarray
        Where each path begins in `time` and `state`, with one more entry for the end of the last path.
    time : numpy.ndarray
        The times in years at which states are entered, for all the paths laid end to end.
    state : numpy.ndarray
        The position in `states` of the state that is entered at each of those times.

    Examples
    --------
    >>> import ctmc_fast as cf
    >>> chain = cf.MarkovChain([[-0.11, 0.10, 0.01], [0.05, -0.15, 0.10], [0, 0, 0]], states=["A", "B", "D"])
    >>> paths = chain.sample_paths("A", "D", n=1000, horizon=5, rng=1)
    >>> times, states = paths[0]
    >>> print(times.round(2), [paths.states[i] for i in states])
    [0.   1.86 2.4 ] ['A', 'B', 'D']
    >>> jumps, holding_times = paths.statistics()
    >>> print(f"{jumps[:, 0, 2].mean():.0%} default straight from A")
    30% default straight from A
    """

    states: StateLabels
    horizon: float
    offsets: Integers
    time: Floats
    state: Integers

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __getitem__(self, n: int) -> tuple[Array, Array]:
        n = range(len(self))[n]
        rows = slice(self.offsets[n], self.offsets[n + 1])
        return self.time[rows], self.state[rows]

    def __iter__(self) -> Iterator[tuple[Array, Array]]:
        return (self[n] for n in range(len(self)))

    def statistics(self) -> tuple[Array, Array]:
        """Count the jumps of each path, and the time that it spends in each state.

        Returns
        -------
        jumps : numpy.ndarray
            For each path, the number of direct moves from each state to each other. The shape is (paths, states,
            states).
        holding_times : numpy.ndarray
            The years spent in each state, with a row for each path and a column for each state.
        """
        n, h = len(self), len(self.states)
        checks.fits_in_memory(8.0 * n * h * h, "These statistics", "Draw fewer paths at a time.")
        cell = np.repeat(np.arange(n), np.diff(self.offsets)) * h + self.state
        last = self.offsets[1:] - 1
        until = np.roll(self.time, -1)
        until[last] = self.horizon
        jumped = np.ones(len(cell), dtype=bool)
        jumped[last] = False
        jumps = np.bincount((cell * h + np.roll(self.state, -1))[jumped], minlength=n * h * h)
        return jumps.reshape(n, h, h), np.bincount(cell, until - self.time, n * h).reshape(n, h)

    def __repr__(self) -> str:
        return (
            f"Paths: {len(self):,} over {self.horizon:g} years, "
            f"with {len(self.time) / len(self) - 1:.3g} jumps on average"
        )


def bridge_paths(
    generator: Array, states: tuple[Label, ...], *, start: int, end: int, n: int, horizon: float, rng: Seed
) -> Paths:
    events = -generator.min() * horizon
    if events > MAX_TICKS_EXPECTED:
        raise InputError(
            f"The largest exit rate times the horizon is {events:g}; paths can be drawn up to {MAX_TICKS_EXPECTED:g}."
        )
    checks.fits_in_memory(_BYTES_A_JUMP * n * (events + 3), f"{n:,} paths", "Draw fewer at a time.")
    stream = checks.random_keys(rng, 1)
    parts = []
    while n:
        room = min(_CHUNK // (1 + int(events) // 16), 8 * n) + MAX_TICKS + 1
        lengths = np.empty(min(n, room), np.int64)
        state = np.empty(room, np.int64)
        time = np.empty(room)
        done = draw_paths(generator, start, end, horizon, stream, lengths, state, time)
        if done < 0:
            raise InputError(f"The chain has no route from {states[start]} to {states[end]}.")
        used = lengths[:done].sum()
        parts.append((lengths[:done], time[:used], state[:used]))
        n -= done
    lengths, time, state = map(np.concatenate, zip(*parts, strict=True))
    return Paths(states, horizon, offsets=np.concatenate([[0], np.cumsum(lengths)]), time=time, state=state)


def forward_records(
    generator: Array, counts: Array, *, horizon: float, review_rate: float, rng: Seed
) -> tuple[Array, ...]:
    """The obligor, time and state of each record, for `counts` obligors starting in each state."""
    events = (review_rate - generator.min()) * horizon
    if events > _MAX_EVENTS:
        raise InputError(
            f"One history could have {events:.3g} events, past the limit of {_MAX_EVENTS:g}; shorten the horizon."
        )
    rows = counts.sum() * (2 + (review_rate or -generator.diagonal().mean()) * horizon)
    checks.fits_in_memory(_BYTES_A_RECORD * rows, "These histories", "Simulate fewer obligors or years.")
    starts = np.repeat(np.arange(len(counts)), counts)
    key = checks.random_keys(rng, 1)[0]
    first = 0
    parts = []
    while first < len(starts):
        buffers = np.empty(_CHUNK, np.int64), np.empty(_CHUNK), np.empty(_CHUNK, np.int64)
        end = first + 1 + int(_EVENTS_A_CALL / (events + 1))
        first, used = simulate_histories(generator, starts[:end], horizon, review_rate, key, first, *buffers)
        parts.append([buffer[:used].copy() for buffer in buffers])
    return tuple(map(np.concatenate, zip(*parts, strict=True)))
