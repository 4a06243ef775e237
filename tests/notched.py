"""A thin year on 21 notches, like an agency's: PDs run from exactly 0, through 1e-20, to a third."""

import contextlib
import threading
from unittest import mock

import numpy as np

import ctmc_fast as cf
from bench.suite.cases import NOTCHES
from ctmc_fast.data.solver import solve
from ctmc_fast.estimators.uncertainty import profile

STATES = list(NOTCHES)


def notched_data():
    """Nobody leaves or enters the best grade, and only the worst five default."""
    counts = 80 * np.eye(22) + 8 * np.eye(22, k=-1) + 9 * np.eye(22, k=1) + np.eye(22, k=2)
    counts[16:21, 21] += [2, 4, 8, 16, 32]
    counts[[0, 21]] = 0
    counts[:, 0] = 0
    counts[0, 0] = 100
    return cf.Transitions(counts, states=STATES)


@contextlib.contextmanager
def refitting_threads():
    """Yield the set of threads on which profile bounds are refitted."""
    threads = set()

    def watched(*arguments, **options):
        threads.add(threading.current_thread())
        return solve(*arguments, **options)

    with mock.patch.object(profile, "solve", watched):
        yield threads
