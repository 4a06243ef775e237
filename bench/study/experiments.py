"""The experiments. Each task is a function of its arguments alone, so the results do not depend on the processes."""

import dataclasses
import functools
import itertools
import time
import warnings

import numpy as np
import pandas as pd

import ctmc_fast as cf

from ..suite import cases

GENERATORS = ("stable", "unstable")
PORTFOLIOS = ("mixed", "investment", "speculative")
CHARGES = {"irc": "IRC", "irc_es": "IRC-ES", "idr": "IDR"}
GRADES = cases.STATES[:-1]
# The paper's seven, of which "Log-mode" is its MCMC Mode, and then two that it does not have.
METHODS = ("EM", "DA", "WA", "QOG", "BS05", "BS09", "Log-mode", "Mode", "Smooth")
# BS05 and BS09 estimate one posterior mean. Where many seeds are needed, "MCMC" draws it by the fastest sampler.
RIVALS = ("DA", "WA", "QOG", "MCMC", "Log-mode", "Mode", "Smooth")
YEARS, RISK_OBLIGORS = 4, 200


@dataclasses.dataclass(frozen=True)
class Size:
    """The paper's sizes, and then those of the contest that tests its verdict."""

    obligors: tuple[int, ...] = (100, 200, 300, 500, 750, 1000)
    seeds: int = 10
    sweeps: int = 3000
    scenarios: int = 1_500_000
    years: int = 50
    contest_seeds: int = 60
    contest_scenarios: int = 60_000


TINY = Size((RISK_OBLIGORS, 300), 2, 40, 10_000, 3, 2, 10_000)


def fit(data, method, size, seed=0):
    if method in ("EM", "DA", "WA", "QOG", "Smooth"):
        return cf.estimate(data, method)
    burn_in = size.sweeps // 10
    sweeps = {"draws": size.sweeps - burn_in, "burn_in": burn_in, "chains": 1}
    return cf.estimate(data, method, **cases.PAPERS_PRIOR, **sweeps, rng=seed, workers=1)


@functools.cache
def _portfolio(name):
    return cf.read_portfolio(cases.EXAMPLES / f"{name}.csv")


def charges(chain, scenarios, seed):
    """Plain Monte Carlo and the paper's loadings. One seed gives every chain the same random numbers."""
    terms = {"yields": cases.paper_yields(), "correlation": "basel-as-loading", "importance_sampling": False}
    runs = {
        name: cf.risk_charges(_portfolio(name), chain, **terms, scenarios=scenarios, rng=seed, workers=1)
        for name in PORTFOLIOS
    }
    return {
        f"{title} {name}": getattr(run, charge).value for name, run in runs.items() for charge, title in CHARGES.items()
    }


def trial(task):
    """Simulate four years, and give a row for each method's estimate and one for the truth."""
    generator, obligors, seed, methods, scenarios, size = task
    truth, rows = cases.paper_chain(generator), []
    data = truth.sample_transitions(obligors, horizon=[1.0] * YEARS, rng=[GENERATORS.index(generator), obligors, seed])
    with warnings.catch_warnings(action="ignore", category=cf.ResultWarning):  # The rows record convergence.
        for method in ("truth", *methods):
            began = time.perf_counter()
            result = None if method == "truth" else fit(data, method, size, seed)
            seconds, chain = time.perf_counter() - began, truth if result is None else result.chain
            row = {"generator": generator, "obligors": obligors, "seed": seed, "method": method, "seconds": seconds}
            row["converged"] = getattr(result, "converged", True)
            row["distance"] = np.linalg.norm(chain.generator - truth.generator)
            row |= {f"PD {grade}": pd for grade, pd in zip(GRADES, chain.default_probability(1.0), strict=False)}
            rows.append(row | (charges(chain, scenarios, seed) if obligors == RISK_OBLIGORS else {}))
    return rows


def trials(run, obligors, seeds, methods, scenarios, size):
    """`run` maps a function over tasks."""
    tasks = [(*cell, methods, scenarios, size) for cell in itertools.product(GENERATORS, obligors, seeds)]
    tasks.sort(key=lambda task: (task[1] != RISK_OBLIGORS, -task[1]))  # The longest first, so that all end together.
    return pd.DataFrame(itertools.chain.from_iterable(run(trial, tasks)))


def pd_against_time(size):
    """On the paper's observed matrix, with 250 obligors a grade for MCMC."""
    shares, times = cases.example_matrix("observed-matrix"), np.arange(1, 49) / 48
    curves = {}
    with warnings.catch_warnings(action="ignore", category=cf.ResultWarning):
        for method in METHODS:
            chain = fit(cf.Transitions(shares, obligors=250, states=cases.STATES), method, size).chain
            curves[method] = pd.DataFrame(chain.default_probability(times)[:, :-1], times, GRADES)
    return pd.concat(curves, names=["method", "years"])


def intervals_against_years(size):
    """EM's 95% intervals for every true rate above zero, as years of 300 obligors a grade are added."""
    rows = []
    for generator in GENERATORS:
        truth = cases.paper_chain(generator)
        counts = truth.sample_transitions(300, horizon=[1.0] * size.years, rng=GENERATORS.index(generator)).counts
        for years in range(1, size.years + 1):
            result = cf.fit_em(counts[:years])
            bounds = result.confidence_interval()
            for i, j in np.argwhere(truth.generator > 0):
                figures = truth.generator[i, j], result.generator[i, j], bounds.low[i, j], bounds.high[i, j]
                rows.append((generator, f"{cases.STATES[i]}→{cases.STATES[j]}", years, *figures))
    return pd.DataFrame(rows, columns=["generator", "rate", "years", "truth", "estimate", "low", "high"])
