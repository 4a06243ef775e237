"""Maximum likelihood by the EM algorithm (Bladt and Sørensen, 2005; Smith and dos Reis, 2018)."""

from __future__ import annotations

import numpy as np

from ...base import checks
from ...base.errors import InputError, caution
from ...base.hints import ArrayLike, Seed
from ...base.notes import Note
from ...data.solver import Solution, check_settings, solve
from ...data.transitions import Transitions, TransitionsLike, as_transitions
from ...kernels.base.jit import Array
from ...kernels.estimation.ascent import CONVERGED, OUT_OF_ITERATIONS
from ...kernels.estimation.em import IMPOSSIBLE, MAX_ITERATIONS, RAN_OFF, TOLERANCE, Settings
from ...kernels.estimation.likelihood import Sample
from ...models.chain import Fitted, MarkovChain, align_frame
from ...models.protocol import chain_in
from ..base.fit import allowed_moves, chain_for, name_moves, note_missing_grades
from ..uncertainty import misfit
from .result import EMFit, Optimum

_MANY_MOVES = 1.5  # The largest exit rate times the shortest gap.
_TIE = 1e-10  # A restart must beat the first fit's log-likelihood by this part of its size.

# Two generators differ if an entry is further apart than the greater of these parts of the largest exit rate.
_LEAST_DIFFERENCE = 1e-4
_TOLERANCES_APART = 100

_NO_CHAIN_FITS = (
    "Perhaps no chain in continuous time gives these shares, as when loans can fall only one bucket a period. "
    "Its PDs may be far off; over whole periods, check them against powers of the observed matrix: "
    "`estimate(data, 'powers')`."
)
_TOO_MUCH_FORBIDDEN = "Its PDs may be far off. Check whether `allowed=` forbids a move that the data need."


def _check_start(start: ArrayLike | MarkovChain | Fitted | None, data: Transitions) -> Array | None:
    if start is None:
        return None
    chain = chain_in(start)
    if isinstance(chain, MarkovChain):
        reordered = set(chain.states) == set(data.states) and chain.states != data.states
        start = chain.to_frame() if reordered else chain.generator
    matrix = checks.floats(start, "start")
    h = len(data.states)
    if matrix.shape != (h, h):
        raise InputError(f"start has shape {matrix.shape}; it must be a generator of shape ({h}, {h}).")
    if checks.is_frame(start):
        matrix, _ = align_frame(start, matrix, data.states, "start")
    generator, _ = checks.generators(matrix, data.states)
    return generator


def _restart(
    sample: Sample, allowed: Array, settings: Settings, *, first: Solution, count: int, rng: Seed
) -> list[Solution]:
    """Fit from exponentially distributed rates, as in the paper, with about the first fit's mean exit rate."""
    exits = -first.generator.diagonal()[allowed.any(axis=1)]
    mean_exit = exits.mean() if exits.any() else np.inf
    typical_exit = min(mean_exit, 1 / sample.gaps.mean())
    typical_rate = typical_exit / max(allowed.sum(axis=1).max(), 1)
    random = checks.random_generator(rng)
    starts = (random.exponential(typical_rate, allowed.shape) for _ in range(count))
    return [solve(sample, allowed, settings, start) for start in starts]


def _choose_best(first: Solution, others: list[Solution], tolerance: float, notes: list[Note]) -> tuple[Solution, bool]:
    """The best solution, and whether all are the same generator."""
    solutions = [first, *others]
    head_start = _TIE * abs(first.objective)
    scores = [first.objective + head_start, *(solution.objective for solution in others)]
    best = solutions[scores.index(max(scores))]

    fastest_exit = -best.generator.min()
    apart = max(_LEAST_DIFFERENCE, _TOLERANCES_APART * tolerance) * fastest_exit
    differ = sum(bool(np.abs(solution.generator - best.generator).max() > apart) for solution in solutions)
    if differ:
        worst = min(solution.objective for solution in solutions)
        caution(
            notes,
            Note(
                f"{differ} of {len(solutions)} starts led to another generator, "
                f"up to {best.objective - worst:.3g} lower in log-likelihood. The best is returned.",
                code="several_maxima",
            ),
        )
    return best, differ == 0


def _why_not_converged(solution: Solution, data: Transitions, settings: Settings) -> str:
    fast = name_moves(data.states, np.argwhere(solution.generator >= solution.runaway))
    if solution.outcome == RAN_OFF:
        reason = f"the rates {fast} run off to infinity, so the likelihood has no maximum and their sizes mean nothing."
        if miss := misfit.describe_misfit(data, solution.generator):
            reason += f" The fit is poor: {miss}"
        return reason
    if solution.outcome == OUT_OF_ITERATIONS:
        remedy = "Raise it." if settings.accelerate else "Raise it, or use `accelerate=True`."
        reason = f"it reached `max_iterations={settings.max_iterations}`. {remedy}"
    else:
        reason = (
            f"rounding error stopped it short of `tolerance={settings.tolerance:g}`. Loosen that, or see `diagnose()`."
        )
    if fast:
        reason += f" The rates {fast} seem to run off to infinity."
    return reason


def fit_em(
    data: TransitionsLike,
    *,
    start: ArrayLike | MarkovChain | Fitted | None = None,
    allowed: ArrayLike | None = None,
    restarts: int = 0,
    tolerance: float = TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
    accelerate: bool = True,
    rng: Seed = None,
) -> EMFit:
    """Estimate the maximum-likelihood generator, by the expectation-maximisation (EM) algorithm.

    The data need show only where each obligor was at the two ends of a period, and periods may differ in length.
    A move that was never seen usually gets a rate of zero. For many grades or few defaults, see `fit_smooth`.

    Parameters
    ----------
    data
        `Transitions`, or a matrix of one year's counts or shares.
    start
        The generator to start from, or a chain or a fit that has one. By default it is the estimate of `fit_qog`.
        Where that is not defined, it is the number of each move divided by the time at risk.
    allowed
        A matrix with a row and a column for each state, which is False where a direct move is forbidden. Such a rate
        is fixed at zero, and the diagonal is ignored. By default every move is allowed.
    restarts
        How many more fits to make from random starts, in case the likelihood has several maxima. The best fit of
        all is returned.
    tolerance
        The fit has converged when the next EM step, projected so that no rate turns negative, would change no rate
        by more than this fraction of its size.
    max_iterations
        The limit on the number of iterations. A fit that has not converged by then gives a `ConvergenceWarning`.
    accelerate
        Whether to speed up the search. False gives the plain EM steps of Smith and dos Reis (2018).
    rng
        A seed or a NumPy random generator for the restarts. By default each call draws different starts.

    Returns
    -------
    EMFit
        The estimated chain, with methods for its confidence intervals and diagnostics.

    Examples
    --------
    Five-year probabilities of default in percent, with 95% intervals, from S&P's counts for 2000:

    >>> import ctmc_fast as cf
    >>> fit = cf.fit_em(cf.read_transitions("examples/sp-2000.csv"))
    >>> print((100 * fit.default_table(5)).round(1))
           value   low  high
    grade
    AAA      0.1   0.0   3.3
    AA       0.3   0.1   1.2
    A        1.7   0.9   3.0
    BBB      2.4   1.4   3.9
    BB       5.8   4.4   7.9
    B       25.6  20.8  30.8
    C       52.6  38.6  66.4
    """
    data = as_transitions(data)
    settings = check_settings(tolerance, max_iterations, accelerate)
    moves, absorbing = allowed_moves(data, allowed)
    sample = data._observations.sample
    best = solve(sample, moves, settings, _check_start(start, data))
    if best.outcome == IMPOSSIBLE:
        raise InputError(
            "No start gives the data a likelihood above zero: the counts or horizons span too wide a range."
        )

    notes = list(data.notes)
    restarts = checks.whole(restarts, "restarts", least=0)
    restart_log_likelihoods: tuple[float, ...] = ()
    restarts_agree = None
    if restarts:
        others = _restart(sample, moves, settings, first=best, count=restarts, rng=rng)
        restart_log_likelihoods = tuple(solution.objective for solution in others)
        best, restarts_agree = _choose_best(best, others, settings.tolerance, notes)

    converged = best.outcome == CONVERGED
    if not converged:
        caution(notes, Note(f"EM did not converge: {_why_not_converged(best, data, settings)}", code="not_converged"))
    elif not restarts and -best.generator.min() * sample.gaps[0] > _MANY_MOVES:
        notes.append(
            Note(
                "Obligors move often within a period, so there may be a higher maximum. Try `restarts=10`.",
                code="several_maxima",
            )
        )
    if best.outcome not in (RAN_OFF, OUT_OF_ITERATIONS):  # Those have warned, with the cause.
        remedy = _NO_CHAIN_FITS if allowed is None else _TOO_MUCH_FORBIDDEN
        misfit.caution_misfit(data, best.generator, notes, method="EM", log_likelihood=best.objective, remedy=remedy)
    chain = chain_for(data, best.generator, absorbing)
    return EMFit(
        method="EM",
        chain=chain,
        log_likelihood=best.objective,
        notes=note_missing_grades(notes, chain),
        data=data,
        converged=converged,
        iterations=best.iterations,
        restart_log_likelihoods=restart_log_likelihoods,
        restarts_agree=restarts_agree,
        _optimum=Optimum(moves, best.runaway),
    )
