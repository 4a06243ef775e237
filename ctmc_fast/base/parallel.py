"""Serial kernels on ordinary threads, with a progress bar and a prompt answer to Ctrl-C."""

import collections
import contextlib
import contextvars
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

from ..kernels.base.jit import Array
from . import checks, machine

Result = TypeVar("Result")
TASKS_A_WORKER = 4  # In flight.
_QUIET_SECONDS = 0.5
_POLL_SECONDS = 0.2
_CHUNK = 1 << 17  # Numbers at a time, so that no temporary is as large as the book.
_INSIDE_PROGRESS = contextvars.ContextVar("inside_progress", default=False)  # Only the outermost work shows a bar.


def worker_count(workers: int | None) -> int:
    if workers is not None:
        return checks.whole(workers, "workers")
    return machine.cores()


@contextlib.contextmanager
def progress(total: int, unit: str, *, done: float = 0) -> Iterator[Callable[[float], None]]:
    """Yield a function that counts work done. A bar appears on a terminal, once the work has lasted a moment."""
    bar = None
    began = time.monotonic()
    on_terminal = sys.stderr is not None and sys.stderr.isatty() and not _INSIDE_PROGRESS.get()
    outermost = _INSIDE_PROGRESS.set(True)

    def advance(amount: float) -> None:
        nonlocal bar, done
        done += amount
        if bar is not None:
            bar.update(min(amount, total - bar.n))
        elif on_terminal and done < total and time.monotonic() - began > _QUIET_SECONDS:
            from tqdm import tqdm

            bar = tqdm(total=total, initial=done, unit=f" {unit}", unit_scale=True, leave=False)

    try:
        yield advance
    finally:
        _INSIDE_PROGRESS.reset(outermost)
        if bar is not None:
            bar.close()


def _result(future: Future[Result]) -> Result:
    while isinstance(future, Future) and not future.done():  # Dask's own futures race with a timeout.
        with contextlib.suppress(TimeoutError):  # On Windows, an endless wait is deaf to Ctrl-C.
            return future.result(timeout=_POLL_SECONDS)
    return future.result()


def in_order(submit: Callable[[Any], Future[Result]], tasks: Iterable[Any], window: int) -> Iterator[Result]:
    """Results in order, with at most `window` tasks in flight, so that results do not pile up."""
    pending: collections.deque[Future[Result]] = collections.deque()
    try:
        for task in tasks:
            pending.append(submit(task))
            if len(pending) >= window:
                yield _result(pending.popleft())
        while pending:
            yield _result(pending.popleft())
    finally:
        for future in pending:
            future.cancel()


def map_on_threads(
    function: Callable[[Any], Result], tasks: Iterable[Any], workers: int, stop: Array | None = None
) -> Iterator[Result]:
    """Results in order. Either each task is short, or its kernel watches ``stop[0]``, which is set on the way out."""
    if workers == 1 and stop is None:
        yield from map(function, tasks)
        return
    with ThreadPoolExecutor(workers) as pool:  # A pool that outlived the call would not survive a fork.
        try:
            yield from in_order(lambda task: pool.submit(function, task), tasks, TASKS_A_WORKER * workers)
        finally:
            if stop is not None:
                stop[0] = 1


def for_each(function: Callable[[Any], object], tasks: Sequence[Any], workers: int | None) -> None:
    """Short tasks that write their own results."""
    for _ in map_on_threads(function, tasks, max(min(worker_count(workers), len(tasks)), 1)):
        pass


def interruptibly(work: Callable[[Array], Result]) -> Result:
    """Run one kernel that watches ``stop[0]`` on a thread, so that Ctrl-C can stop it."""
    stop = np.zeros(1, np.int64)
    (result,) = map_on_threads(work, tasks=[stop], workers=1, stop=stop)
    return result


def slices(total: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, total)) for start in range(0, total, max(size, 1))]


def row_chunks(rows: int, width: int) -> list[slice]:
    return slices(rows, max(_CHUNK // width, 1))
