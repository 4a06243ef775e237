"""How far a fitted chain is from the observed shares, and the warning when that is too far."""

import math
from typing import NamedTuple

import numpy as np

from ...base.errors import caution
from ...base.notes import Note
from ...data.cures import caution_hidden_defaults
from ...data.transitions import Transitions
from ...kernels.base.jit import Array
from ...models.chain import MarkovChain
from ..em import bootstrap
from .poor_cells import critical_deviance, poor_cells

_POOR_MISFIT_OF_SHARES = 0.1  # With no sample size, a miss must leave room for chance as well.
_LEAST_MEAN_COHORT = 5  # Obligors; with fewer, the data are a panel.

_USUAL_REMEDY = "Figures from this chain may be far off; compare its transition matrix with the data."


class _Shares(NamedTuple):
    """A row for each cohort, and a column for each destination."""

    cohorts: bootstrap.Cohorts
    counts: Array
    fitted: Array

    @property
    def observed(self) -> Array:
        return self.counts / self.cohorts.size[:, None]


def _cohorts_with_shares(data: Transitions) -> bootstrap.Cohorts | None:
    """A panel has no observed shares."""
    sample = data._observations.sample
    if sample.exact.any():
        return None
    may_be_panel = len(sample.gaps) > 1 and data.has_sample_size
    most_cohorts = sample.weight.sum() / _LEAST_MEAN_COHORT if may_be_panel else math.inf
    if len(sample.gaps) > most_cohorts:  # Each gap has a cohort, so this spares sorting them.
        return None
    cohorts = bootstrap.cohorts_of(sample, len(data.states))
    return None if len(cohorts.size) > most_cohorts else cohorts


def _shares(data: Transitions, generator: Array) -> _Shares | None:
    cohorts = _cohorts_with_shares(data)
    if cohorts is None:
        return None
    sample = data._observations.sample
    fitted = bootstrap.cohort_chances(MarkovChain(generator), sample.gaps, cohorts)
    counts = np.zeros(fitted.shape)
    counts[cohorts.of_row, sample.destination] = sample.weight
    return _Shares(cohorts, counts, fitted)


def largest_misfit(data: Transitions, generator: Array) -> float | None:
    """The largest gap between an observed share and the fitted chance. A panel has no observed shares."""
    shares = _shares(data, generator)
    if shares is None:
        return None
    return float(np.abs(shares.observed - shares.fitted).max())


def deviance_from_shares(data: Transitions, log_likelihood: float) -> float | None:
    """Twice the log-likelihood lost against the observed shares, if there are any."""
    observations = data._observations
    sample = observations.sample
    if len(sample.gaps) == 1 and not np.count_nonzero(sample.exact):  # The cohorts are the grades.
        sizes = observations.starts[sample.origin]
    elif (cohorts := _cohorts_with_shares(data)) is not None:
        sizes = cohorts.size[cohorts.of_row]
    else:
        return None
    saturated = bootstrap.saturated(sample.weight, sizes)
    return max(2 * (float(saturated) - log_likelihood), 0.0)


def _could_be_poor(data: Transitions, log_likelihood: float) -> bool:
    """No cell's deviance is above the whole fit's, which is also at least ``4 size miss²`` (Pinsker's inequality)."""
    deviance = deviance_from_shares(data, log_likelihood)
    if deviance is None:
        return False
    if data.has_sample_size:
        return deviance > critical_deviance(cells=len(data.states))  # There is at least a row of cells.
    return deviance > 4 * _POOR_MISFIT_OF_SHARES**2


def describe_misfit(data: Transitions, generator: Array) -> str | None:
    """A sentence, to follow a colon, on the largest of the misses that are both large and beyond chance."""
    shares = _shares(data, generator)
    if shares is None:
        return None
    misses = np.abs(shares.observed - shares.fitted)
    if data.has_sample_size:
        poor = poor_cells(shares.counts, shares.fitted)
    else:
        poor = misses > _POOR_MISFIT_OF_SHARES
    if not poor.any():
        return None

    cohort, destination = np.unravel_index(np.argmax(misses * poor), misses.shape)
    cohorts = shares.cohorts
    cell = f"{data.states[cohorts.origin[cohort]]}→{data.states[destination]}"
    observations = data._observations
    if not observations.is_one_matrix:
        cell += f" over {observations.sample.gaps[cohorts.group[cohort]]:.3g}y"
    observed = shares.observed[cohort, destination]
    fitted = shares.fitted[cohort, destination]
    miss = f"it gives {cell} a share of {fitted:.1%}, where the data show {observed:.1%}"
    if data.has_sample_size:
        return f"{miss} of {cohorts.size[cohort]:,.0f} obligors, a gap beyond chance."
    return f"{miss}. Without `obligors=`, whether that is chance cannot be judged."


def caution_misfit(
    data: Transitions,
    generator: Array,
    notes: list[Note],
    *,
    method: str,
    log_likelihood: float,
    remedy: str = _USUAL_REMEDY,
) -> None:
    """Warn, and add a note, if the fit by `method` misses an observed share by much, and by more than chance.

    `log_likelihood` is that of `data` under `generator`, with no prior or penalty. It clears a good fit at once.
    """
    caution_hidden_defaults(data, generator, notes)
    if not _could_be_poor(data, log_likelihood):
        return
    if misfit := describe_misfit(data, generator):
        caution(notes, Note(f"The {method} fit is poor: {misfit} {remedy}", code="poor_fit"))
