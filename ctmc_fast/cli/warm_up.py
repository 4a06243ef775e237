"""Filling the cache of compiled kernels: by a command, or on a second core during a first run."""

import contextlib
import subprocess
import sys
import time
import warnings
from collections.abc import Iterator

import numpy as np

from .. import kernels
from ..base.checks import frozen
from ..base.errors import InputError, ResultWarning
from ..base.parallel import worker_count
from ..data.histories import Histories
from ..estimators.adjustments import fit_qog
from ..estimators.cycle.fit import fit_cycle
from ..estimators.em.batch import fit_em_batch
from ..estimators.em.fit import fit_em
from ..estimators.mcmc.fit import fit_mcmc
from ..estimators.momentum.fit import fit_momentum
from ..estimators.regression.fit import fit_regression
from ..estimators.smoothing.fit import fit_smooth
from ..kernels.base import cache
from ..kernels.base.jit import HAS_INTERNALS, require_jit
from ..kernels.integration.paths import apply_waves
from ..kernels.portfolio.losses import run_scenarios
from ..kernels.records.texts import WORD, number_by_hash
from ..models.chain import MarkovChain
from ..models.exponentials import expm
from ..models.integrals import expected_statistics
from ..portfolio.positions import Portfolio
from ..provisions.credit_loss import expected_credit_loss
from ..provisions.staging import Staging
from ..risk.losses import Losses
from ..risk.simulation import simulate_losses
from .given import Given
from .report import Report

_RATES = [[-0.3, 0.2, 0.1], [0.1, -0.4, 0.3], [0.0, 0.0, 0.0]]
_CURVES = {"0": {1.0: 0.03}, "1": {1.0: 0.05}}
_LAST_KERNELS = {"integrate": apply_waves, "simulate": run_scenarios}  # That a run of each engine compiles.
_SMALL_RUN = """
import sys
sys.path[:] = sys.argv[2:]
from ctmc_fast.cli.warm_up import small_run
small_run(sys.argv[1])
"""


def small_run(engine: str) -> Losses:
    """Its book has both small and large obligors, which an integration treats apart."""
    book = Portfolio(np.geomspace(1.0, 1e4, 99), pd=0.1, maturity=0.5)
    precision = 0.05 if engine == "integrate" else None
    return simulate_losses(
        book, engine=engine, importance_sampling=True, scenarios=1000, precision=precision, rng=0, workers=1
    )


@contextlib.contextmanager
def compiling_the_simulation(engine: str, workers: int | None) -> Iterator[None]:
    """On a first run, have another process compile the `engine` while this one compiles the fit.

    Numba compiles one kernel at a time in a process. If the other process fails, this one compiles both.
    """
    can_share = HAS_INTERNALS and sys.executable and cache.writable_folder() and worker_count(workers) > 1
    kernel = _LAST_KERNELS[engine]
    if not can_share or cache.holds(kernel.__module__, kernel.__name__):
        yield
        return
    command = [sys.executable, "-c", _SMALL_RUN, engine, *sys.path]
    with subprocess.Popen(
        command, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    ) as child:
        try:
            yield
            child.wait()
        finally:
            child.kill()


def run_fits_to_matrices() -> None:
    chain = MarkovChain(_RATES)
    data = chain.sample_transitions(200, rng=0)
    generator = np.array(_RATES)
    counts = data.counts[0]
    fit_em(data).transition_interval()
    fit_qog(data)
    fit_smooth(data)
    fit_em_batch(data.counts)
    expected_statistics(generator, counts)
    with warnings.catch_warnings(action="ignore", category=ResultWarning):  # So few draws cannot mix.
        for sampler in ("uniformization", "metropolis"):
            fit_mcmc(data, sampler=sampler, draws=10, burn_in=0, chains=1, rng=0)
    chain.sample_paths(0, 1, rng=0)
    kernels.transition_matrix(generator, 1.0)
    expm(generator)
    kernels.expm(generator, 1.0)
    kernels.expm_gradient(generator, counts, 1.0)
    kernels.van_loan(generator, counts, 1.0)
    kernels.expected_statistics(generator, counts, 1.0)
    kernels.fit_em(counts, 1.0)


def run_engines_and_records() -> None:
    chain = MarkovChain(_RATES)
    with warnings.catch_warnings(action="ignore", category=ResultWarning):  # So few scenarios give rough parts.
        for engine in _LAST_KERNELS:
            small_run(engine).contributions()
        bond = Portfolio([1.0], rating=[0], maturity=3, rate=0.05, market_value=[1.0])
        for step in (None, 0.5):
            run = simulate_losses(bond, chain, mode="migration", yields=_CURVES, step=step, scenarios=100, rng=0)
            run.scenario_losses()
            run.scenario_factors()
    expected_credit_loss(Portfolio([1.0], rating=[0], maturity=1), chain)
    fit_regression(chain.sample_histories(50, horizon=5, review_rate=1, rng=0))
    with warnings.catch_warnings(action="ignore", category=ResultWarning):  # A Markov chain has no momentum.
        fit_momentum(chain.sample_histories(50, horizon=5, rng=0))
        fit_momentum(chain.sample_histories(50, horizon=5, review_rate=1, rng=0), snapshots=True)
    panel = Histories(
        np.repeat(range(6), 2), [0, 1] * 6, list("AAADAAADAAAD"), covariates={"x": np.repeat(range(6), 2)}
    )
    own = fit_regression(panel, "x", step=1, splines={"x": 1}).chains_for({"x": [1.0]})
    own.default_probability(1.0, "A")
    loan = Portfolio([1.0], rating="A", maturity=1, age=1, original_rating="A")
    expected_credit_loss(loan, own, staging=Staging(measure="lifetime", origination=own))
    Histories([0, 0], [1, 0], [1, 2])
    fit_cycle(chain.sample_transitions(200, horizon=[1.0] * 4, rng=0))
    text = frozen(np.zeros(WORD, np.uint8))
    edges = frozen(np.array([0, WORD]))
    number_by_hash(text, edges, np.zeros(2, np.int32), *np.empty((2, 1), np.int64))


def run_every_kernel() -> None:
    """In two halves, which take about as long to compile."""
    run_fits_to_matrices()
    run_engines_and_records()


def warm_up(given: Given) -> Report:
    """Compile the numerical code now, so later runs start sooner.

    Compiles all the library's numerical routines (its kernels) and caches them on disk; otherwise each is compiled the
    first time that a command needs it. It reads no input, and prints the cache's folder. Set the environment variable
    NUMBA_CACHE_DIR to choose that folder.
    """
    require_jit()
    began = time.monotonic()
    folder = kernels.fit_em.stats.cache_path  # type: ignore[attr-defined]
    if folder is None:
        raise InputError(
            "There is no writable folder for the compiled code. Name one in the environment variable NUMBA_CACHE_DIR."
        )
    run_every_kernel()
    return Report([f"The kernels are compiled ({time.monotonic() - began:.0f} s), and cached in {folder}"])
