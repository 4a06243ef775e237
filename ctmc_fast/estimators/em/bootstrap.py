"""The parametric bootstrap: new destinations for the data's origins and gaps."""

from typing import NamedTuple

import numpy as np

from ...base import checks
from ...base.errors import InputError, warn
from ...base.hints import Seed
from ...base.notes import Note
from ...base.parallel import slices, worker_count
from ...data.solver import USUAL_SETTINGS
from ...kernels.base.jit import Array
from ...kernels.estimation.likelihood import Sample
from ...models.chain import MarkovChain
from .batch import every_cell, fit_weights

_ENTRIES_AT_ONCE = 2**22  # In a temporary array.
_BYTES_AN_ENTRY = 24.0  # Of a refitted generator, with its copies.


class Cohorts(NamedTuple):
    """The obligors who share a gap and an origin."""

    group: Array
    origin: Array
    size: Array
    of_row: Array


class Refits(NamedTuple):
    generators: Array
    deviances: Array


def cohorts_of(sample: Sample, h: int) -> Cohorts:
    group_of_row = np.repeat(np.arange(len(sample.gaps)), np.diff(sample.starts))
    keys, of_row = np.unique(group_of_row * h + sample.origin, return_inverse=True)
    return Cohorts(group=keys // h, origin=keys % h, size=np.bincount(of_row, sample.weight), of_row=of_row)


def cohort_chances(chain: MarkovChain, gaps: Array, cohorts: Cohorts) -> Array:
    """Each cohort's row of the transition matrix."""
    parts = slices(len(cohorts.group), 1 + _ENTRIES_AT_ONCE // chain.generator.size)
    rows = []
    for part in parts:
        group = cohorts.group[part]
        first, last = group[0], group[-1]
        matrices = chain.transition_matrix(gaps[first : last + 1])
        rows.append(matrices[group - first, cohorts.origin[part]])
    return np.concatenate(rows)


def saturated(counts: Array, sizes: Array) -> Array:
    """The log-likelihood of the observed shares themselves, summed over the last axis."""
    return (counts * np.log(np.where(counts > 0, counts / sizes, 1.0))).sum(axis=-1)


def refit(
    sample: Sample,
    chain: MarkovChain,
    allowed: Array,
    *,
    n: int,
    rng: Seed,
    workers: int | None = None,
    quiet: bool = False,
) -> Refits:
    if sample.exact.any():
        raise InputError(
            "The bootstrap cannot redraw exact default times or survivors' time, "
            "since the reviews that a default would cut short are unknown. Use `fit_mcmc`."
        )
    h = len(allowed)
    checks.fits_in_memory(_BYTES_AN_ENTRY * n * h * h, f"{n:,} chains", "Ask for fewer.")
    random = checks.random_generator(rng)
    cohorts = cohorts_of(sample, h)
    chances = cohort_chances(chain, sample.gaps, cohorts)
    sizes = np.maximum(cohorts.size.round(), 1).astype(np.int64)
    cells = every_cell(sample.gaps, cohorts.group, cohorts.origin, h)

    generators = np.empty((n, h, h))
    deviances = np.empty(n)
    failed = 0
    for part in slices(n, 2 + _ENTRIES_AT_ONCE // chances.size):
        resamples = part.stop - part.start
        drawn = random.multinomial(sizes, chances, (resamples, len(sizes)))
        counts = drawn.reshape(resamples, chances.size).astype(float)
        fits = fit_weights(cells, counts, allowed, settings=USUAL_SETTINGS, workers=worker_count(workers))
        generators[part] = fits.generators
        deviances[part] = 2 * (saturated(counts, np.repeat(sizes, h)) - fits.log_likelihoods)
        failed += int(np.sum(~fits.converged))
    if np.isnan(deviances).any():
        raise InputError("Some resamples could not be fitted: the counts or horizons span too wide a range.")
    if failed and not quiet:
        warn(
            Note(
                f"{failed:,} of {n:,} resamples did not converge, as when rates run off to infinity. "
                "They are kept where they stopped.",
                code="not_converged",
            )
        )
    return Refits(generators, deviances)
