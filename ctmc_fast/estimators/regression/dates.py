"""What goes by the date: covariates that all obligors share, and those that grow steadily, such as age."""

import numpy as np

from ...data.cleaned_records import CleanedRecords
from ...data.clock import DAYS_A_YEAR
from ...kernels.base.jit import Array
from .columns import column_named
from .design import Design

_MOST_SAMPLED = 50_000  # Observations.
_MOST_DATES = 2000
_SAME_GAP = 0.2  # The relative difference up to which gaps count as the usual one, as months of any length do.
_COMMON_SHARE = 0.75  # Of a covariate's variance: with more between the dates, all obligors share it.
_FEWEST_A_DATE = 3  # Observations, on average.
_SPEEDS = (1.0, 4.0, 12.0, 52.0, DAYS_A_YEAR)  # A year, of a clock in years, quarters, months, weeks or days.
_SAME_SPEED = 0.05
_MOST_BACKWARDS = 0.01  # The share of gaps in which a clock may run the wrong way.


def usual_gap(cleaned: CleanedRecords) -> float:
    """In ticks."""
    gaps = cleaned.gaps()
    if not len(gaps):
        return cleaned.clock.year
    median = np.quantile(gaps, 0.5, method="nearest")
    return float(gaps[np.abs(gaps / median - 1) <= _SAME_GAP].mean())


def dates_of(ticks: Array, gap: float) -> Array:
    """Each time's number on a grid of that gap."""
    first = ticks.min()
    gap = max(gap, (ticks.max() - first) / _MOST_DATES)
    return ((ticks - (first - gap / 2)) * (1 / gap)).astype(np.int64)


def _sample(count: int) -> Array:
    """At random, since an even stride could fall in step with the dates."""
    return np.arange(count) if count <= _MOST_SAMPLED else np.random.default_rng(0).integers(0, count, _MOST_SAMPLED)


def common_covariates(design: Design, dates: Array) -> tuple[str, ...]:
    """Those that vary mostly from date to date, and little among the obligors of one date."""
    some = _sample(len(dates))
    _, date, sizes = np.unique(dates[some], return_inverse=True, return_counts=True)
    if len(sizes) < 2 or sizes.mean() < _FEWEST_A_DATE:
        return ()
    variances: dict[str, Array] = {}
    for name, column in zip(design.sources, design.columns[1:, some], strict=True):
        gaps = column - (np.bincount(date, column) / sizes)[date]
        within_and_total = np.array([gaps @ gaps / (len(some) - len(sizes)), column.var(ddof=1)])
        variances[name] = variances.get(name, 0.0) + within_and_total
    return tuple(name for name, (within, total) in variances.items() if within < (1 - _COMMON_SHARE) * total)


def effective_dates(design: Design, dates: Array, covariate: str) -> float:
    """How many dates of equal weight would tell as much about a shared covariate. A brief spike leaves only a few."""
    column = design.columns[1 + design.sources.index(covariate)]
    weights = np.bincount(dates, column - column.mean()) ** 2
    return float(weights.sum() ** 2 / (weights @ weights))


def clocks_among(cleaned: CleanedRecords, names: list[str]) -> dict[str, float]:
    """Those quantities that rise or fall with time in a usual unit, and by how much a year."""
    first = _sample(len(cleaned.ticks) - 1)
    first = first[cleaned.obligor[first] == cleaned.obligor[first + 1]]
    if cleaned.has_outcomes:  # An obligor's last record then only repeats the covariates of the one before.
        first = first[cleaned.followed()[first + 1]]
    years = (cleaned.ticks[first + 1] - cleaned.ticks[first]) / cleaned.clock.year
    clocks = {}
    for name in names:
        column = cleaned.covariates[column_named(cleaned, name)]
        changes = column[first + 1] - column[first]
        known = np.isfinite(changes)
        if not known.any():
            continue
        speed = changes[known].sum() / years[known].sum()
        usual = [one for one in _SPEEDS if abs(abs(speed) / one - 1) < _SAME_SPEED]
        if usual and np.mean(changes[known] * speed < 0) <= _MOST_BACKWARDS:
            clocks[name] = float(np.copysign(usual[0], speed))
    return clocks


def drifts_among(cleaned: CleanedRecords, names: list[str]) -> dict[str, float]:
    """Those quantities that change for one obligor, with the root mean square of the change since its first record."""
    some = _sample(len(cleaned.ticks))
    first = np.searchsorted(cleaned.obligor, cleaned.obligor[some])
    drifts = {}
    for name in names:
        column = cleaned.covariates[column_named(cleaned, name)]
        changes = column[some].astype(float) - column[first]
        changes = changes[np.isfinite(changes)]
        if changes.any():
            drifts[name] = float(np.linalg.norm(changes) / np.sqrt(len(changes)))
    return drifts
