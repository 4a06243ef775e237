"""Run tasks on one book: on threads, a `concurrent.futures` executor, or a Dask cluster.

A *task* is a short piece of work, such as some scenarios of a part of the book. The *parcel* is what all tasks share,
and goes to each worker once if the executor allows that. Results come back in the tasks' order, whoever ran them.
"""

import dataclasses
import functools
import pkgutil
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any

import numpy as np

from .errors import InputError
from .hints import Executor
from .parallel import TASKS_A_WORKER, in_order, map_on_threads, worker_count

_THREAD_SECONDS = 0.05
_REMOTE_SECONDS = 0.5
_BYTES_A_SECOND = 5e7
_ATTEMPTS = 5  # Without progress, on a cluster.
_DASK_BACKLOG = 1024  # Tasks in flight. An adaptive cluster grows with the work that it sees waiting.

# Only the standard library's names are sent, so a worker on any release can answer.
_release = functools.partial(pkgutil.resolve_name, "ctmc_fast:__version__")


def _check_release(found: str, wanted: str) -> None:
    if found != wanted:
        raise InputError(
            f"A worker runs ctmc_fast {found}, and this program {wanted}, so their results could differ. "
            "Install one release on the scheduler and on every worker."
        )


def _as_kernels_take(value: Any) -> Any:
    """Arrays arrive from other processes read-only or unaligned, which would compile the kernel again."""
    if isinstance(value, tuple):
        parts = map(_as_kernels_take, value)
        return type(value)(*parts) if hasattr(value, "_fields") else tuple(parts)
    return np.require(value, requirements=["C", "A", "W"]) if isinstance(value, np.ndarray) else value


def _size(value: Any) -> int:
    return sum(map(_size, value)) if isinstance(value, tuple) else getattr(value, "nbytes", 0)


def _unpack(contents: tuple[Any, ...], release: str) -> "Parcel":
    return Parcel(_as_kernels_take(contents), release)


@dataclasses.dataclass(frozen=True, eq=False)
class Parcel:
    """What all tasks share, sent whole, with the release that packed it."""

    contents: tuple[Any, ...]
    release: str

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpack, (self.contents, self.release)


def _work(function: Callable[..., Any], parcel: Parcel, task: Any) -> Any:
    _check_release(_release(), parcel.release)
    return function(*parcel.contents, _as_kernels_take(task))


def is_remote(executor: Executor | None) -> bool:
    """Whether tasks have to be sent to it."""
    return executor is not None and not isinstance(executor, ThreadPoolExecutor)


class Runner:
    """Runs ``function(*shared, task)`` for each task, and yields the results in order."""

    def __init__(self, shared: tuple[Any, ...], workers: int | None, executor: Executor | None) -> None:
        if executor is not None and not callable(getattr(executor, "submit", None)):
            raise InputError(f"executor is {executor!r}; pass a concurrent.futures executor or a Dask client.")
        self.parcel = Parcel(shared, _release())
        self.workers = worker_count(workers)
        self.executor: Any = executor
        self._on_dask = hasattr(executor, "scatter")
        self._scattered: Any = None

    @property
    def task_seconds(self) -> float:
        """How long a task should be. A process pool is sent the book with each, so its tasks grow with the book."""
        if not is_remote(self.executor):
            return _THREAD_SECONDS
        if self._on_dask:
            return _REMOTE_SECONDS
        return _REMOTE_SECONDS + _size(self.parcel.contents) / _BYTES_A_SECOND

    @property
    def width(self) -> int:
        """About how many tasks run at once."""
        if self._on_dask:
            return max(sum(self.executor.nthreads().values()), 1)
        return getattr(self.executor, "_max_workers", self.workers)

    def map(self, function: Callable[..., Any], tasks: Sequence[Any]) -> Iterator[Any]:
        if self._on_dask:
            return self._map_on_dask(function, tasks)
        if self.executor is None:
            return map_on_threads(functools.partial(_work, function, self.parcel), tasks, min(self.workers, len(tasks)))
        submit = functools.partial(self.executor.submit, _work, function, self.parcel)
        return in_order(submit, tasks, TASKS_A_WORKER * self.width)

    def _check_dask_workers(self) -> None:
        for address, answer in self.executor.run(_release, on_error="return").items():
            if isinstance(answer, ImportError):
                raise InputError(f"The worker at {address} cannot import ctmc_fast ({answer}). Install it there.")
            if isinstance(answer, str):  # Any other answer means that the worker has just gone.
                _check_release(answer, self.parcel.release)

    def _send_book(self) -> None:
        # Data can only be sent to a worker, and an adaptive cluster starts none until it sees a task.
        ready = self.executor.submit(int, pure=False)
        ready.result()
        self._check_dask_workers()
        (self._scattered,) = self.executor.scatter([self.parcel], broadcast=True, hash=False)

    def _map_on_dask(self, function: Callable[..., Any], tasks: Sequence[Any]) -> Iterator[Any]:
        """Dask reruns a dead worker's tasks by itself. If the last copy of the book died too, it is sent again."""
        from distributed import KilledWorker
        from distributed.comm import CommClosedError

        done = failures = 0
        while done < len(tasks):
            try:
                if self._scattered is None:
                    self._send_book()
                submit = functools.partial(self.executor.submit, _work, function, self._scattered, pure=False)
                for result in in_order(submit, tasks[done:], max(TASKS_A_WORKER * self.width, _DASK_BACKLOG)):
                    done += 1
                    failures = 0
                    yield result
            except InputError:
                raise
            except Exception as error:  # Dask reports lost data under many types, so the book itself is asked too.
                self._check_dask_workers()  # One that joined late may be the cause.
                lost = self._scattered is None or self._scattered.status != "finished"
                passing = lost or isinstance(error, CancelledError | KilledWorker | CommClosedError)
                self._scattered = None
                failures += 1
                if failures == _ATTEMPTS or not passing:
                    raise
