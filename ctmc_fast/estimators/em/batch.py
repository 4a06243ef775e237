"""Many EM fits at once, on all cores."""

from __future__ import annotations

import dataclasses

import numpy as np

from ...base import checks
from ...base.errors import InputError, listing, warn
from ...base.hints import ArrayLike
from ...base.notes import Note
from ...base.parallel import map_on_threads, progress, slices, worker_count
from ...base.storable import Storable
from ...base.stored import Floats, Labels
from ...data.solver import check_settings, evaluation_seconds
from ...data.transitions import check_horizons
from ...kernels.base.jit import Array
from ...kernels.estimation.ascent import CONVERGED, OUT_OF_ITERATIONS, STALLED
from ...kernels.estimation.em import IMPOSSIBLE, MAX_ITERATIONS, RAN_OFF, TOLERANCE, Settings, fit_batch
from ...kernels.estimation.likelihood import Sample
from ...models.rates import exponentials
from ..base.fit import check_mask
from ..uncertainty.poor_cells import poor_cells

_REASONS = {
    CONVERGED: "converged",
    OUT_OF_ITERATIONS: "reached max_iterations",
    STALLED: "stopped short of the tolerance",
    RAN_OFF: "rates run off to infinity",
    IMPOSSIBLE: "no data, or a move that `allowed=` rules out",
}
_EVALUATION_SECONDS_A_TASK = 1e-3  # One E-step for each member of a task takes at most about this long.
_LEAST_TASKS_A_WORKER = 4
_CELLS_AT_ONCE = 2**16  # Compared with the data; few enough to stay in the cache.
_MOST_NAMED = 4


@dataclasses.dataclass(frozen=True, eq=False)
class BatchFit(Storable):
    """The generators that `fit_em_batch` fitted, one for each member of the batch.

    A member that could not be fitted at all has NaN for its generator and its log-likelihood.

    Attributes
    ----------
    generators : numpy.ndarray
        The rates a year, with the shape (members, states, states).
    log_likelihoods : numpy.ndarray
        The log-likelihood of each member's counts under its generator.
    status : numpy.ndarray
        A string for each member: `"converged"`, or the reason why it did not converge.

    Examples
    --------
    >>> import ctmc_fast as cf
    >>> fits = cf.fit_em_batch([[[90, 10], [0, 0]], [[80, 20], [0, 0]]])
    >>> for generator, status in zip(fits.generators, fits.status):
    ...     print(f"Default rate {generator[0, 1]:.4f}, {status}")
    Default rate 0.1054, converged
    Default rate 0.2231, converged
    """

    generators: Floats
    log_likelihoods: Floats
    status: Labels

    @property
    def converged(self) -> Array:
        """Whether each member's fit converged, as an array of booleans."""
        return self.status == _REASONS[CONVERGED]

    def __len__(self) -> int:
        return len(self.generators)

    def __repr__(self) -> str:
        return f"BatchFit: {len(self):,} fits of {self.generators.shape[-1]} states, {self.converged.sum():,} converged"


def every_cell(gaps: Array, group: Array, origin: Array, h: int) -> Sample:
    """A cell for every destination of each origin, whose groups ascend."""
    starts = np.searchsorted(group, np.arange(len(gaps) + 1)) * h
    return Sample(
        gaps=gaps,
        starts=starts,
        origin=np.repeat(origin, h),
        destination=np.tile(np.arange(h), len(origin)),
        weight=np.empty(0),
        exact=np.empty(0, dtype=bool),
        survived=np.empty(0, dtype=bool),
    )


def fit_weights(cells: Sample, weights: Array, allowed: Array, *, settings: Settings, workers: int) -> BatchFit:
    """Fit each row of checked `weights`."""
    n = len(weights)
    h = len(allowed)
    generators = np.empty((n, h, h))
    log_likelihoods = np.empty(n)
    outcomes = np.empty(n, np.int64)
    stop = np.zeros(1, np.int64)

    def run(part: slice) -> int:
        outputs = (generators[part], log_likelihoods[part], outcomes[part])
        fit_batch(cells, weights[part], allowed, settings, *outputs, stop)
        return part.stop - part.start

    size_by_time = int(_EVALUATION_SECONDS_A_TASK / evaluation_seconds(cells, h))
    size_by_balance = n // (_LEAST_TASKS_A_WORKER * workers)
    tasks = slices(n, min(size_by_time, size_by_balance) + 1)
    with progress(n, "fits") as advance:
        for done in map_on_threads(run, tasks, workers, stop):
            advance(done)

    impossible = outcomes == IMPOSSIBLE
    generators[impossible] = np.nan
    log_likelihoods[impossible] = np.nan
    reasons = np.array([_REASONS[code] for code in range(len(_REASONS))], dtype=object)
    return BatchFit(generators=generators, log_likelihoods=log_likelihoods, status=reasons[outcomes])


def _warn_of_failures(fits: BatchFit) -> None:
    failed = np.flatnonzero(~fits.converged)
    if len(failed):
        members = listing((f"{n} ({fits.status[n]})" for n in failed), most=_MOST_NAMED)
        warn(Note(f"{len(failed):,} of {len(fits):,} members did not converge: {members}.", code="not_converged"))


def _warn_of_missing_grades(stack: Array) -> None:
    empty = stack.sum(axis=(1, 3)) == 0
    others_have = ~empty.all(axis=0)
    has_data = ~empty.all(axis=1)
    lacking = np.flatnonzero((empty & others_have).any(axis=1) & has_data)
    if len(lacking):
        warn(
            Note(
                f"Members {listing(lacking)} have no data for a grade that others have; such a row stays zero.",
                code="grades_without_data",
            )
        )


def _name_worst_cell(counts: Array, fitted: Array) -> str:
    """For one member's ``(cohorts, h)``, which has a poor cell."""
    sizes = counts.sum(axis=1, keepdims=True)
    observed = counts / np.where(sizes > 0, sizes, 1.0)
    misses = np.abs(observed - fitted) * poor_cells(counts, fitted)
    cell = np.unravel_index(np.argmax(misses), misses.shape)
    cohort, destination = cell
    origin = cohort % counts.shape[1]
    return f"{origin}→{destination} is {fitted[cell]:.1%}, where the data show {observed[cell]:.1%}"


def _warn_of_poor_fits(fits: BatchFit, stack: Array, gaps: Array) -> None:
    """Members that did not converge have been warned of."""
    h = stack.shape[-1]
    converged = np.flatnonzero(fits.converged)
    poor = 0
    named: list[str] = []
    for part in slices(len(converged), 1 + _CELLS_AT_ONCE // stack[0].size):
        members = converged[part]
        counts = stack[members].reshape(len(members), -1, h)
        fitted = exponentials(fits.generators[members], gaps).swapaxes(0, 1).reshape(counts.shape)
        found = np.flatnonzero(poor_cells(counts, fitted).any(axis=(1, 2)))
        poor += len(found)
        for k in found[: _MOST_NAMED - len(named)]:
            named.append(f"{members[k]} ({_name_worst_cell(counts[k], fitted[k])})")
    if poor:
        warn(
            Note(
                f"The fit is poor, beyond chance, for {poor:,} of {len(fits):,} members, such as {listing(named)}.",
                code="poor_fit",
            )
        )


def fit_em_batch(
    counts: ArrayLike,
    *,
    horizon: ArrayLike = 1.0,
    allowed: ArrayLike | None = None,
    tolerance: float = TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
    workers: int | None = None,
) -> BatchFit:
    """Fit a generator to each of many sets of counts, such as segments, cohorts or resamples, in parallel.

    Each member of the batch is fitted by expectation-maximisation (EM), as `fit_em` would fit it. A member that fails
    is flagged in the result, with a warning, and does not affect the others.

    Parameters
    ----------
    counts
        A square matrix of counts for each member, as an array of shape (members, states, states). If each member has
        several periods, the shape is (members, periods, states, states). A state with no data, such as default, has
        a row of zeros, and its row stays zero in the generator.
    horizon
        The length of the periods in years, or one length for each period. All members share them.
    allowed
        A matrix that is False where a direct move is forbidden, as for `fit_em`. It applies to every member.
    tolerance
        The relative change in the rates below which a fit has converged, as for `fit_em`.
    max_iterations
        The limit on the number of iterations of each fit.
    workers
        The number of threads. By default it is the number of cores that this process may use.

    Returns
    -------
    BatchFit
        The generator, the log-likelihood and the status of each member.

    Examples
    --------
    >>> import ctmc_fast as cf
    >>> retail = [[900, 80, 20], [100, 800, 100], [0, 0, 0]]
    >>> energy = [[170, 20, 10], [20, 140, 40], [0, 0, 0]]
    >>> fits = cf.fit_em_batch([retail, energy])
    >>> fits
    BatchFit: 2 fits of 3 states, 2 converged
    >>> print(fits.generators[:, :2, 2].round(4))  # Each segment's rates of default from the two grades
    [[0.0162 0.1107]
     [0.0403 0.2355]]
    """
    stack = checks.floats(counts, "counts")
    settings = check_settings(tolerance, max_iterations, accelerate=True)
    if stack.ndim not in (3, 4) or not stack.size:
        raise InputError(f"counts has shape {stack.shape}; it must be (n, h, h), or (n, k, h, h) for k periods.")
    h = checks.square(stack, "counts")
    checks.within(stack, "counts", low=0.0, high=checks.MAX_COUNT, rule="finite and not negative")
    stack = stack.reshape(len(stack), -1, h, h)
    gaps, group = np.unique(check_horizons(horizon, stack.shape[1]), return_inverse=True)
    if stack.shape[1] > 1:
        stack = np.stack([stack[:, group == g].sum(axis=1) for g in range(len(gaps))], axis=1)
    cells = every_cell(gaps, group=np.repeat(np.arange(len(gaps)), h), origin=np.tile(np.arange(h), len(gaps)), h=h)
    mask = ~np.eye(h, dtype=bool) if allowed is None else check_mask(allowed, tuple(range(h)))
    weights = stack.reshape(len(stack), -1)
    fits = fit_weights(cells, weights, mask, settings=settings, workers=worker_count(workers))
    _warn_of_failures(fits)
    _warn_of_poor_fits(fits, stack, gaps)
    _warn_of_missing_grades(stack)
    return fits
