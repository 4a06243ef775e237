"""Bayesian estimates by Markov chain Monte Carlo (Bladt and Sørensen, 2005 and 2009; Inamura, 2006)."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...base import checks
from ...base.errors import InputError, caution
from ...base.hints import ArrayLike, ByLabel, Label, Seed
from ...base.notes import Note
from ...base.parallel import map_on_threads, progress, worker_count
from ...data.observations import Observations
from ...data.solver import Solution, solve
from ...data.transitions import Transitions, TransitionsLike, as_transitions
from ...kernels.base.jit import Array
from ...kernels.estimation.ascent import CONVERGED
from ...kernels.estimation.em import MAX_ITERATIONS, Settings
from ...kernels.estimation.likelihood import Sample, log_likelihood
from ...kernels.sampling.gibbs import GammaPrior, Record
from ...models.rates import close_rows
from ..base.fit import Fit, allowed_moves, chain_for, likelihood_of, name_moves, need_sample_size, note_missing_grades
from ..em.bootstrap import cohorts_of
from ..em.result import EMFit
from ..uncertainty.misfit import caution_misfit
from ..uncertainty.pd_order import inversions, name_inversions, one_year_pds
from . import samplers
from .contradictions import caution_contradictions
from .posterior import convergence, log_modes, marginal_modes
from .prior import prior_for
from .result import MCMCFit

SAMPLERS = ("uniformization", "rejection", "metropolis")
SUMMARIES = ("mean", "mode", "log-mode")
PRIOR_DOMINATES = "prior_dominates"  # The code of a note.
_MAX_R_HAT = 1.05
_MIN_SIZE_A_CHAIN = 100
_NEARLY_WHOLE = 1e-9  # A count this far below a whole number is that number.
_START_SCATTER = 0.5  # The standard deviation of the logarithm of a starting rate.
_ROUGH_FIT = Settings(tolerance=1e-6, max_iterations=MAX_ITERATIONS, accelerate=True)
_BYTES_AN_ENTRY = 32.0  # Of a draw, with the statistics and copies that summaries take.
_POOR_FIT_REMEDY = (
    "If `fit_em` misses it too, no chain may fit these data; if not, the prior or the summary is the cause."
)


class _Mixing(NamedTuple):
    """Split R-hat and the effective sample size, ``(h, h)``, with NaN where no rate was sampled."""

    r_hat: Array
    effective_sample_size: Array


def _whole_counts(sample: Sample, h: int) -> Sample:
    """Round by largest remainders, so that each origin keeps its rounded total at each gap."""
    cohorts = cohorts_of(sample, h)
    weight = np.floor(sample.weight + _NEARLY_WHOLE)
    spare = cohorts.size.round() - np.bincount(cohorts.of_row, weight)
    order = np.lexsort((weight - sample.weight, cohorts.of_row))
    cohort = cohorts.of_row[order]
    rank_in_cohort = np.arange(len(order)) - np.searchsorted(cohorts.of_row, cohort)
    weight[order] += rank_in_cohort < spare[cohort]
    kept = weight > 0
    if not kept.any():
        raise InputError("The counts all round to zero. If they are shares, pass `kind='shares'` and `obligors=`.")
    kept_before = np.concatenate([[0], np.cumsum(kept)])
    return Sample(
        gaps=sample.gaps,
        starts=kept_before[sample.starts],
        origin=sample.origin[kept],
        destination=sample.destination[kept],
        weight=weight[kept],
        exact=sample.exact[kept],
        survived=sample.survived[kept],
    )


def _whole_obligors(observations: Observations, sampler: str, notes: list[Note]) -> Sample:
    """The sample in whole counts, and no more of them than the sampler takes."""
    sample = observations.sample
    if (sample.weight % 1).any():
        sample = _whole_counts(sample, observations.h)
        notes.append(
            Note("The counts were rounded to whole obligors, keeping each row's total.", code="counts_rounded")
        )
    total = sample.weight.sum()
    limit = samplers.MAX_METROPOLIS_OBLIGORS if sampler == "metropolis" else samplers.MAX_OBLIGORS
    if total > limit:
        raise InputError(
            f"There are {total:,.0f} observations; `sampler={sampler!r}` takes up to {limit:,}. Use `fit_em`."
        )
    return sample


def _close(rates: Array, allowed: Array) -> Array:
    """The generator with one of these rates for each allowed move."""
    matrix = np.zeros(allowed.shape)
    matrix[allowed] = rates
    return close_rows(matrix)


def _scattered_starts(
    observations: Observations, prior: GammaPrior, allowed: Array, *, chains: int, random: np.random.Generator
) -> list[Array]:
    """Crude posterior means, each rate off by a random factor, so that R-hat can tell if chains forget their start."""
    origins, _ = prior.pairs.T
    jumps = prior.shape + observations.pooled[allowed]
    years = prior.rate + observations.exposure[origins]
    crude = jumps / years
    return [_close(crude * random.lognormal(0.0, _START_SCATTER, len(crude)), allowed) for _ in range(chains)]


def _neutral_matrix(sample: Sample, allowed: Array, maximum: Solution, scale: float | None) -> Array:
    """1/W for each allowed move. By default its mean exit rate is the EM fit's or, failing that, one a mean gap."""
    if scale is None:
        exits = -np.trace(maximum.generator)
        if maximum.outcome != CONVERGED or not exits:
            exits = allowed.any(axis=1).sum() / sample.gaps.mean()
        scale = allowed.sum() / exits
    rate = 1 / checks.positive(scale, "neutral_scale")
    return _close(np.full(allowed.sum(), rate), allowed)


def _run(make: Callable[[int, Array], samplers.Sampler], out: Record, *, burn_in: int, workers: int) -> float | None:
    """Fill `out` with each chain's draws. Return Metropolis's acceptance rate."""
    chains, draws = out.generators.shape[:2]
    stop = np.zeros(1, np.int64)
    lock = threading.Lock()

    def run_chain(c: int) -> Array | None:
        sampler = make(c, stop)
        counts = None
        for total in (burn_in, draws):  # Burn-in passes through the same array.
            done = 0
            while done < total and not stop[0]:
                first = done % draws
                made = sampler.sweep_briefly(samplers.part(out, c, slice(first, first + total - done)))
                done += made
                with lock:
                    advance(made)
            if isinstance(sampler, samplers.MetropolisSampler):
                counts = sampler.take_counts()
        return counts

    with progress(chains * (burn_in + draws), "sweeps") as advance:
        counts = [count for count in map_on_threads(run_chain, range(chains), workers, stop) if count is not None]
    if not counts:
        return None
    accepted, proposed = np.sum(counts, axis=0)
    return float(accepted / max(proposed, 1))


def _prior_dominated(sample: Sample, prior: GammaPrior, allowed: Array, means: Array) -> Array:
    """Where the prior counts for more jumps, or more years, than the data imply at the posterior mean."""
    gradient = np.empty(allowed.shape)
    log_likelihood(_close(means, allowed), sample, gradient)
    origins, _ = prior.pairs.T
    jumps = means * gradient.T[allowed]
    years = gradient.diagonal()[origins]
    dominated = np.zeros(allowed.shape, dtype=bool)
    dominated[allowed] = (jumps < prior.shape) | (years < prior.rate)
    return dominated


def _measure_mixing(rates: Array, allowed: Array) -> _Mixing:
    r_hat = np.full(allowed.shape, np.nan)
    sizes = np.full(allowed.shape, np.nan)
    r_hat[allowed], sizes[allowed] = convergence(rates)
    return _Mixing(r_hat, sizes)


def _judge_mixing(
    mixing: _Mixing, allowed: Array, *, chains: int, states: tuple[Label, ...], sampler: str
) -> str | None:
    """What is wrong, if anything is."""
    r_hat = mixing.r_hat[allowed]
    sizes = mixing.effective_sample_size[allowed]
    mixed = (r_hat <= _MAX_R_HAT) & (sizes >= _MIN_SIZE_A_CHAIN * chains)
    if mixed.all():
        return None
    poor = name_moves(states, np.argwhere(allowed)[~mixed])
    if np.isnan(r_hat).any():
        figures = "there are too few draws to tell"
    else:
        figures = f"R-hat is up to {r_hat.max():.3f} and the effective sample size as low as {sizes.min():.0f}"
    remedy = "Take more draws, or use `sampler='uniformization'`." if sampler == "metropolis" else "Take more draws."
    return f"The chains have not mixed well for {poor}: {figures}. {remedy}"


def _evidence_of(fit: Fit, allowed: ArrayLike | None) -> tuple[Transitions, ArrayLike | None]:
    """A fit's data, and the moves that it allowed unless others are given."""
    if not hasattr(fit, "data"):
        raise InputError(
            f"A posterior needs the data behind the fit, and a {fit.method} fit does not keep them. Give the counts."
        )
    if allowed is not None or not isinstance(fit, EMFit):
        return fit.data, allowed
    moves = np.array(fit._optimum.allowed)
    moves[list(fit.chain._rates.unobserved)] = True  # A row with no move would declare the grade free of risk.
    return fit.data, moves


def fit_mcmc(
    data: TransitionsLike | Fit,
    *,
    sampler: str = "uniformization",
    summary: str = "mean",
    draws: int = 2700,
    burn_in: int = 300,
    chains: int = 4,
    prior_shape: ByLabel | None = None,
    prior_rate: ByLabel | None = None,
    allowed: ArrayLike | None = None,
    neutral_scale: float | None = None,
    rng: Seed = None,
    workers: int | None = None,
) -> MCMCFit:
    """Sample the posterior distribution of the generator, by Markov chain Monte Carlo (MCMC).

    Each sweep of the sampler draws the obligors' unseen paths given the generator, and then a generator given those
    paths. Each rate has an independent gamma prior, which acts like `prior_shape` jumps seen in `prior_rate` years.
    So the prior sets any rate whose move is seldom seen, and `prior_dominated` in the result marks those rates.

    If neither `prior_shape` nor `prior_rate` is given, the prior is weak and is centred on a smooth model of the same
    data, for which the states should run from best to worst.

    Parameters
    ----------
    data
        `Transitions`, or a matrix of one year's counts. Shares must be `Transitions` with `obligors`, and are
        rounded to whole counts. A fit that keeps its `data` stands for them, and the moves that an `EMFit` forbade stay
        forbidden unless `allowed` is given.
    sampler
        How the paths are drawn. `"uniformization"` and `"rejection"` both draw them exactly. `"metropolis"` proposes
        them from a fixed *neutral* chain, and accepts or rejects each.
    summary
        Which estimate of each rate to return. `"mean"` is its posterior mean. `"mode"` is the peak of its posterior
        density, which is 0 for most moves that were never seen, and can be for some that were. `"log-mode"` is the
        peak of a kernel density of the logarithms of its draws, which lies near the mean; it is the MCMC Mode of Smith
        and dos Reis (2018). If the data contradict the estimate, you get a `FitWarning`.
    draws
        The number of generators that each MCMC chain keeps, one from each sweep.
    burn_in
        The number of sweeps that each MCMC chain makes and discards before those.
    chains
        The number of independent MCMC chains.
    prior_shape
        The shape of the gamma priors, in jumps. Give one number, one for each starting state (in order, or by
        label), or a matrix with one for each move. If only `prior_rate` is given it is 1, as in Smith and dos Reis
        (2018).
    prior_rate
        The rate of the gamma priors, in years, in any of the same forms. If only `prior_shape` is given it is 5, as
        in that paper.
    allowed
        A matrix with a row and a column for each state, which is False where a direct move is forbidden. By default
        every move is allowed.
    neutral_scale
        For the Metropolis sampler, a number of years W such that the neutral chain has the rate 1/W for each allowed
        move. By default W gives it the same mean exit rate as the maximum-likelihood generator.
    rng
        A seed or a NumPy random generator. By default each call gives different draws.
    workers
        The number of threads. By default all cores may be used. The draws do not depend on it.

    Returns
    -------
    MCMCFit
        The estimated chain, the draws, and checks of their convergence.

    Examples
    --------
    One-year probabilities of default, with 95% credible intervals:

    >>> import ctmc_fast as cf
    >>> data = cf.Transitions([[900, 80, 20], [100, 800, 100]], states=["A", "B", "D"])
    >>> fit = cf.fit_mcmc(data, rng=1)
    >>> print(fit.default_table(1).round(2))
           value   low  high
    grade
    A       0.02  0.01  0.03
    B       0.10  0.08  0.12
    """
    if isinstance(data, Fit):
        data, allowed = _evidence_of(data, allowed)
    data = as_transitions(data)
    sampler = checks.choice(sampler, "sampler", SAMPLERS)
    summary = checks.choice(summary, "summary", SUMMARIES)
    workers = worker_count(workers)
    draws = checks.whole(draws, "draws")
    burn_in = checks.whole(burn_in, "burn_in", least=0)
    chains = checks.whole(chains, "chains")
    need_sample_size(data, "MCMC")
    moves, absorbing = allowed_moves(data, allowed)
    if not moves.any():
        raise InputError("There is no rate to estimate: every move is forbidden, or starts from a state with no data.")
    checks.fits_in_memory(_BYTES_AN_ENTRY * chains * draws * moves.size, f"{chains * draws:,} draws", "Take fewer.")
    notes = list(data.notes)
    observations = data._observations
    prior = prior_for(data, moves, shape=prior_shape, rate=prior_rate)
    sample = _whole_obligors(observations, sampler, notes)
    maximum = solve(observations.sample, moves, _ROUGH_FIT)
    neutral = _neutral_matrix(observations.sample, moves, maximum, neutral_scale) if sampler == "metropolis" else None
    record = samplers.new_record(chains, draws, h=len(moves), with_statistics=summary == "mode")
    random = checks.random_generator(rng)
    starts = _scattered_starts(observations, prior, moves, chains=chains, random=random)
    keys = checks.random_keys(random, chains)

    def make(c: int, stop: Array) -> samplers.Sampler:
        if neutral is None:
            return samplers.Sampler(sample, prior, starts[c], key=keys[c], stop=stop, rejection=sampler == "rejection")
        return samplers.MetropolisSampler(sample, prior, starts[c], key=keys[c], stop=stop, neutral=neutral)

    acceptance_rate = _run(make, record, burn_in=burn_in, workers=workers)

    rates = record.generators[:, :, moves]
    means = rates.mean(axis=(0, 1))
    if summary == "mode":
        estimates = marginal_modes(prior, record.statistics)
    elif summary == "log-mode":
        estimates = log_modes(rates)
    else:
        estimates = means
    generator = _close(estimates, moves)
    chain = chain_for(data, generator, absorbing)

    dominated = _prior_dominated(observations.sample, prior, moves, means)
    if dominated.any():
        named = name_moves(data.states, np.argwhere(dominated))
        notes.append(Note(f"The prior, more than the data, sets the rates {named}.", code=PRIOR_DOMINATES))
    if prior_shape is None and prior_rate is None and (pairs := inversions(one_year_pds(chain))):
        text = (
            f"The one-year PDs are out of order: {name_inversions(pairs, 3)}. The prior leaves room for defaults that "
            "a thin grade has not shown, which lifts its mean. For ordered PDs, use `fit_smooth`."
        )
        notes.append(Note(text, code="pd_order"))
    mixing = _measure_mixing(rates, moves)
    trouble = _judge_mixing(mixing, moves, chains=chains, states=data.states, sampler=sampler)
    if trouble:
        caution(notes, Note(trouble, code="not_converged"))
    caution_contradictions(data, generator, notes, summary=summary, mean=_close(means, moves), maximum=maximum)
    likelihood = likelihood_of(data, generator)
    caution_misfit(data, generator, notes, method="MCMC", log_likelihood=likelihood, remedy=_POOR_FIT_REMEDY)
    return MCMCFit(
        method="MCMC",
        chain=chain,
        log_likelihood=likelihood,
        notes=note_missing_grades(notes, chain),
        data=data,
        sampler=sampler,
        summary=summary,
        draws=checks.frozen(record.generators),
        r_hat=mixing.r_hat,
        effective_sample_size=mixing.effective_sample_size,
        prior_dominated=dominated,
        acceptance_rate=acceptance_rate,
        converged=not trouble,
    )
