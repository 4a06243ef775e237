"""One Markov chain of generators, advanced in short calls to the kernels."""

import time

import numpy as np

from ...base import checks
from ...base.errors import InputError
from ...kernels.base.jit import Array
from ...kernels.estimation.likelihood import Sample
from ...kernels.sampling.bridges import MAX_TICKS_EXPECTED
from ...kernels.sampling.gibbs import FINISHED, NO_ROOM, TOO_FAST, GammaPrior, Record, Walk, gibbs_sweeps
from ...kernels.sampling.metropolis import ACCEPTED, PROPOSED, Store, metropolis_sweeps

MAX_METROPOLIS_OBLIGORS = 10_000_000
MAX_OBLIGORS = 1_000_000_000
NO_RATES = GammaPrior(pairs=np.empty((0, 2), np.int64), shape=np.empty(0), rate=np.empty(0))

_CALL_SECONDS = 0.1
_CLOCK_TICK = 1e-6  # Seconds.
_MAX_PACE_GROWTH = 64
_FIRST_ROOM = 1024  # Places in the store of paths, which doubles when it is full.
_BYTES_A_PLACE = 60.0  # The old store and the doubled one together.


def new_record(*sweeps: int, h: int, with_statistics: bool = False) -> Record:
    """Room for the sweeps of one chain, or for ``(chains, sweeps)``."""
    kept = sweeps if with_statistics else (*sweeps[:-1], 0)
    return Record(generators=np.empty((*sweeps, h, h)), statistics=np.empty((*kept, h, h)))


def part(record: Record, *index: int | slice) -> Record:
    return Record(generators=record.generators[index], statistics=record.statistics[index])


def _check(outcome: int) -> None:
    if outcome == TOO_FAST:
        raise InputError(
            f"An exit rate times the longest gap passed {MAX_TICKS_EXPECTED:g}, beyond which paths cannot be drawn. "
            "The data barely bound the rates: raise prior_rate, which is in years."
        )
    if outcome != FINISHED:
        raise InputError(
            "A drawn generator left an observed move no route, as tiny rates rounded to zero. Raise prior_shape."
        )


class Sampler:
    """The exact samplers. Their memory does not depend on the number of obligors."""

    def __init__(
        self, sample: Sample, prior: GammaPrior, start: Array, key: np.uint64, stop: Array, rejection: bool = False
    ) -> None:
        self.sample = sample
        self.prior = prior
        self.rejection = rejection
        self.walk = Walk(generator=start.copy(), stream=np.array([key]), statistics=np.zeros(start.shape), stop=stop)
        self._pace = 1

    def sweep(self, out: Record) -> None:
        _check(gibbs_sweeps(self.sample, self.prior, self.walk, self.rejection, out))

    def sweep_briefly(self, out: Record) -> int:
        """Fill as much of `out` as takes a moment, and return how much. The draws do not depend on the pace."""
        count = min(self._pace, len(out.generators))
        began = time.perf_counter()
        self.sweep(part(out, slice(count)))
        seconds = max(time.perf_counter() - began, _CLOCK_TICK)
        affordable = int(count * _CALL_SECONDS / seconds)
        self._pace = max(min(affordable, _MAX_PACE_GROWTH * self._pace), 1)
        return count


class MetropolisSampler(Sampler):
    """Keeps the paths that move, starting from exactly drawn ones."""

    def __init__(
        self, sample: Sample, prior: GammaPrior, start: Array, key: np.uint64, stop: Array, neutral: Array
    ) -> None:
        super().__init__(sample, prior=NO_RATES, start=start, key=key, stop=stop)
        self.store = Store(
            states=np.zeros((2, _FIRST_ROOM), np.int16),
            times=np.zeros((2, _FIRST_ROOM)),
            held=np.zeros((2, len(sample.weight)), np.int64),
            counters=np.zeros(3, np.int64),
        )
        self.neutral = start
        self.sweep(new_record(1, h=len(start)))
        self.prior = prior
        self.neutral = neutral
        self.take_counts()

    def sweep(self, out: Record) -> None:
        while True:
            outcome, done = metropolis_sweeps(self.sample, self.prior, self.walk, self.neutral, self.store, out)
            if outcome != NO_ROOM:
                return _check(outcome)
            out = part(out, slice(done, None))
            self._double_store()

    def _double_store(self) -> None:
        store = self.store
        room = store.times.shape[1]
        checks.fits_in_memory(_BYTES_A_PLACE * room, "Metropolis's paths", "Use `sampler='uniformization'`.")
        padding = ((0, 0), (0, room))
        self.store = store._replace(states=np.pad(store.states, padding), times=np.pad(store.times, padding))

    def take_counts(self) -> Array:
        """The proposals accepted and made since the last call."""
        counts = self.store.counters[[ACCEPTED, PROPOSED]]
        self.store.counters[[ACCEPTED, PROPOSED]] = 0
        return counts
