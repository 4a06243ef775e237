"""Maximum likelihood by the EM algorithm (Bladt and Sørensen, 2005; Smith and dos Reis, 2018)."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from ... import checks
from ...data.solver import Solution, check_settings, solve
from ...data.transitions import Transitions, TransitionsLike, as_transitions, observations_of
from ...errors import ConvergenceWarning, FitWarning, InputError, caution, listing, warn
from ...hints import ArrayLike, Seed
from ...interval import Interval, labelled
from ...kernels.base.jit import Array
from ...kernels.estimation.ascent import CONVERGED, OUT_OF_ITERATIONS
from ...kernels.estimation.em import IMPOSSIBLE, MAX_ITERATIONS, RAN_OFF, TOLERANCE, Settings
from ...kernels.estimation.likelihood import Sample
from ...models.chain import Fitted, MarkovChain, align_frame, rates_of, with_generator
from ...notes import Note
from ..base.fit import allowed_moves, chain_for, name_moves, need_sample_size, note_missing_grades
from ..uncertainty import curvature, misfit, periods, profile
from ..uncertainty.intervals import Covariance, WaldFit
from . import bootstrap, diagnostics

_MANY_MOVES = 1.5  # The largest exit rate times the shortest gap.
_TIE = 1e-10  # A restart must beat the first fit's log-likelihood by this part of its size.

# Two generators differ if an entry is further apart than the greater of these parts of the largest exit rate.
_LEAST_DIFFERENCE = 1e-4
_TOLERANCES_APART = 100

_NO_CHAIN_FITS = (
    "Perhaps no chain in continuous time gives these shares, as when loans can fall only one bucket a period. "
    "Its PDs may be far off; over whole periods, check them against powers of the observed matrix: "
    "`PiecewiseChain([data], horizon)`."
)
_TOO_MUCH_FORBIDDEN = "Its PDs may be far off. Check whether `allowed=` forbids a move that the data need."


class Optimum(NamedTuple):
    """What an `EMFit` keeps of its search."""

    allowed: Array  # The rates that were estimated.
    runaway: float  # Rates of this size or more run off to infinity.


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class EMFit(WaldFit):
    """A maximum-likelihood fit, with its uncertainty.

    Attributes
    ----------
    data : Transitions
    converged : bool
        Whether the optimality conditions hold at finite rates. If not, `notes` says why.
    iterations : int
    restart_log_likelihoods : tuple of float
        Where each random restart ended.
    restarts_agree : bool or None
        Whether every start led to the same generator; None without restarts.
    """

    data: Transitions
    converged: bool
    iterations: int
    restart_log_likelihoods: tuple[float, ...]
    restarts_agree: bool | None
    _optimum: Optimum

    def _headline(self) -> str:
        outcome = "converged" if self.converged else "NOT converged"
        return f"{super()._headline()}, {outcome} after {self.iterations} iterations"

    @functools.cached_property
    def _hessian(self) -> Array:
        return curvature.hessian(observations_of(self.data).sample, rates_of(self.chain).generator, self.free_rates)

    def hessian(self) -> Array:
        """The exact second derivatives of the log-likelihood, over `free_rates` in that order."""
        return self._hessian.copy()

    @functools.cached_property
    def _curvature(self) -> Covariance:
        return curvature.invert(
            observations_of(self.data),
            rates_of(self.chain).generator,
            pairs=self.free_rates,
            second_derivatives=self._hessian,
            runaway=self._optimum.runaway,
        )

    def _covariance(self) -> Covariance:
        need_sample_size(self.data, "An interval or a standard error")
        if not self.converged:
            warn(
                Note(
                    "The fit did not converge, so its errors describe the point where it stopped.", code="not_converged"
                ),
                ConvergenceWarning,
            )
        return self._curvature

    def _warn_of_assumptions(self) -> tuple[Note, ...]:
        return periods.warn_of_dependence(self.data)

    def _estimated(self) -> Array:
        return self._optimum.allowed

    def default_interval(
        self, t: ArrayLike = 1.0, level: float = 0.95, *, method: str = "profile", workers: int | None = None
    ) -> Interval:
        """An interval for each grade's default probability at `t`.

        ``"profile"`` gives the least and greatest PD among generators whose log-likelihood is within ``χ²₁ / 2`` of the
        maximum. ``"delta"`` is faster, but far too narrow for a grade with few defaults or none. Profile bounds are
        found on `workers` threads, by default all cores, with the same bits on any number.
        """
        if checks.choice(method, "method", ("profile", "delta")) == "delta":
            return self._delta_default_interval(t, level)
        need_sample_size(self.data, "An interval")
        bounds = profile.default_interval(
            observations_of(self.data),
            self.chain,
            allowed=self._optimum.allowed,
            maximum=self.log_likelihood,
            t=t,
            level=checks.level(level),
            workers=workers,
        )
        notes = self._warn_of_assumptions()
        return labelled(dataclasses.replace(bounds, notes=(*notes, *bounds.notes)), self.chain.states, t)

    def sample_chains(self, n: int, *, rng: Seed = None, workers: int | None = None) -> list[MarkovChain]:
        """A parametric bootstrap: refit `n` samples drawn from the fitted chain, with the data's origins and gaps.

        It understates the doubt about a grade with no observed default, and warns if there is one.
        """
        need_sample_size(self.data, "The bootstrap")
        n = checks.whole(n, "n")
        sample = observations_of(self.data).sample
        refits = bootstrap.refit(sample, self.chain, self._optimum.allowed, n=n, rng=rng, workers=workers)
        self._warn_of_assumptions()
        if safe := self._never_defaulted():
            warn(
                Note(
                    f"No default was observed from {listing(safe)}, "
                    "so the bootstrap understates the doubt about their PDs. "
                    "Use default_interval, or the sample_chains of `fit_mcmc`.",
                    code="no_defaults_seen",
                ),
                FitWarning,
            )
        return [with_generator(self.chain, generator) for generator in refits.generators]

    def _moves_seen(self) -> Array:
        return observations_of(self.data).pooled

    def diagnose(self, *, resamples: int = 200, rng: Seed = None) -> diagnostics.Diagnosis:
        """Check the data and the fit; print the result to read it. The p-value takes `resamples` bootstrap fits."""
        resamples = checks.whole(resamples, "resamples", least=0)
        return diagnostics.diagnose(self, self._optimum, self._curvature, resamples=resamples, rng=rng)


def optimum_of(fit: EMFit) -> Optimum:
    return fit._optimum


def _check_start(start: ArrayLike | MarkovChain | Fitted | None, data: Transitions) -> Array | None:
    if start is None:
        return None
    chain = getattr(start, "chain", start)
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
            ConvergenceWarning,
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
    """The generator of greatest likelihood.

    Parameters
    ----------
    data
        `Transitions`, or a matrix of one year's counts or shares.
    start
        A generator, chain or fit. By default QOG or, where that is undefined, moves over time at risk.
    allowed
        ``(h, h)``, False where a direct move is forbidden. The diagonal is ignored.
    restarts
        How many more fits to make from random starts, drawn with `rng`. The best of all is returned.
    tolerance
        The fit ends when no rate's projected EM step is more than this part of its size.
    max_iterations
        A fit that has not converged by then warns.
    accelerate
        False gives the paper's plain EM steps.

    Examples
    --------
    >>> fit_em([[90, 10], [0, 0]]).generator[0].round(5).tolist()
    [-0.10536, 0.10536]
    """
    data = as_transitions(data)
    settings = check_settings(tolerance, max_iterations, accelerate)
    moves, absorbing = allowed_moves(data, allowed)
    sample = observations_of(data).sample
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
        caution(
            notes,
            Note(f"EM did not converge: {_why_not_converged(best, data, settings)}", code="not_converged"),
            ConvergenceWarning,
        )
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
