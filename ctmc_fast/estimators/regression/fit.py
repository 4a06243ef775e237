"""Estimate the effects of covariates from reviews at any times."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Literal, TypeAlias

import numpy as np

from ... import checks, labels
from ...data import order
from ...data.cleaned_records import CleanedRecords
from ...data.histories import Histories, reviews_of
from ...data.transitions import Transitions, observations_of
from ...errors import ConvergenceWarning, FitWarning, InputError, caution, listing
from ...hints import ArrayLike, Moment
from ...kernels.base.jit import Array
from ...kernels.estimation.regression import MOST_EVENTS, Gaps
from ...models.rates import close_rows
from ...notes import Note
from ...parallel import worker_count
from ..base.fit import allowed_moves, chain_for, index_pairs, name_moves, note_missing_grades
from ..base.solver import settings_for_gain, solve
from .design import NO_PARAMETER, Design, by_direction, design_of, number_parameters
from .likelihood import RegressionLikelihood, chunks_of, maximise
from .result import Predictor, RegressionFit

Shared: TypeAlias = Mapping[str, ArrayLike] | Literal["direction"] | None
_MOST_PARAMETERS = 3000
_LAST_GAIN = 1e-8  # In log-likelihood, of the fit without covariates.
_FEWEST_JUMPS = 1e-6  # A rate that is expected to have made fewer is taken for zero.
_LEAST_INFORMATION = 1e-3  # Along a direction of the standardised parameters: an error of 30 in a log rate.
_LEAST_PART = 0.01  # Of such a direction, for a parameter to be unknown with it.


def _change_ticks(cleaned: CleanedRecords, changes: Iterable[Moment], first: float, last: float) -> Array:
    listed = list(changes) if isinstance(changes, Iterable) and not isinstance(changes, str) else [changes]
    ticks = np.unique([cleaned.tick_of(moment, "Each of changes") for moment in listed])
    if len(outside := ticks[(ticks <= first) | (ticks >= last)]):
        raise InputError(
            f"changes has {cleaned.show(outside[0])}, but the observations run "
            f"from {cleaned.show(first)} to {cleaned.show(last)}."
        )
    return ticks


def _gaps(data: Transitions, cleaned: CleanedRecords, records: Array, changes: Iterable[Moment]) -> tuple[Gaps, Array]:
    """And the ticks at which the rates change."""
    rows = observations_of(data).rows
    starts, years = cleaned.ticks[records], data.horizons[rows.period]
    ticks = _change_ticks(cleaned, changes, starts.min(), (starts + years * cleaned.clock.year).max())
    checks.fits_in_memory(32.0 * len(starts) * (len(ticks) + 1), f"{len(ticks):,} changes", "Take fewer.")
    before = np.clip((ticks[:, None] - starts) / cleaned.clock.year, 0.0, years)
    gaps = Gaps(
        origin=rows.origin,
        destination=rows.destination,
        kind=rows.kind,
        last_period=np.sum(before < years * (1 - 1e-12), axis=0),
        lengths=np.diff(np.vstack([np.zeros(len(years)), before, years]), axis=0),
    )
    return gaps, ticks


def _without_effects(data: Transitions, allowed: ArrayLike | None, notes: list[Note]) -> tuple[Array, Array | None]:
    """EM's rates, and the states that the user made absorbing."""
    observations = observations_of(data)
    moves, absorbing = allowed_moves(data, allowed)
    settings = settings_for_gain(_LAST_GAIN, observations.starts.sum())
    generator = solve(observations.sample, moves, settings).generator
    is_positive = moves & (generator * observations.exposure.sum() > _FEWEST_JUMPS)
    if not is_positive.any():
        raise InputError("No rating ever changes, so there is no rate for a covariate to act on.")
    if len(zero := np.argwhere(moves & ~is_positive)):
        notes.append(
            Note(
                f"These rates are zero without covariates, so they stay zero: {name_moves(data.states, zero)}.",
                code="zero_rates",
            )
        )
    return np.where(is_positive, generator, 0.0), absorbing


def _errors(information: Array) -> Array:
    """Infinite for parameters that the data do not settle."""
    values, vectors = np.linalg.eigh(information)
    known = values > _LEAST_INFORMATION
    errors = np.sqrt(vectors[:, known] ** 2 @ (1 / values[known]))
    return np.where(np.linalg.norm(vectors[:, ~known], axis=1) > _LEAST_PART, np.inf, errors)


def _by_effect(figures: Array, numbers: Array, pairs: Array, design: Design, h: int) -> Array:
    """``(terms + later periods, h, h)``, in the covariates' own units, with 0 where there is no parameter."""
    later = len(numbers) - 1 - design.kept.sum()
    kept = np.append(design.kept, np.ones(later, dtype=bool))
    table = np.zeros((len(kept), len(pairs)))
    table[kept] = np.where(numbers[1:] == NO_PARAMETER, 0.0, figures[numbers[1:]])
    matrices = np.zeros((len(kept), h, h))
    matrices[:, pairs[:, 0], pairs[:, 1]] = table / np.append(design.scales, np.ones(later))[:, None]
    return matrices


def _names(covariates: str | Iterable[str], argument: str) -> list[str]:
    if hasattr(covariates, "keys") or not isinstance(covariates, Iterable):
        raise InputError(f"{argument} must name columns of the records; give the values to Histories.")
    return [covariates] if isinstance(covariates, str) else list(dict.fromkeys(map(str, covariates)))


def _sharing(shared: Shared, names: list[str], data: Transitions, notes: list[Note]) -> Mapping[str, ArrayLike]:
    if isinstance(shared, str):
        checks.choice(shared, "shared", ("direction",))
        order.warn_of_doubt("Sharing by direction", data.states, is_guess=order.was_guessed(data.notes), notes=notes)
        return dict.fromkeys(names, by_direction(data.states, observations_of(data).default))
    if shared is not None and not (isinstance(shared, Mapping) and set(shared) <= set(names)):
        raise InputError(f"shared must map some of the effects ({listing(names)}) to their groups of moves.")
    return shared or {}


def _warn_of_unknown(names: Sequence[str], errors: Array, data: Transitions, notes: list[Note]) -> None:
    for name, error in zip(names, errors, strict=True):
        if len(unknown := np.argwhere(np.isinf(error))):
            caution(
                notes,
                Note(
                    f"The effect of {name!r} on {name_moves(data.states, unknown)} runs off to infinity or cannot be "
                    "told from others, as when one group never makes that move. Its size means nothing. "
                    "Merge or drop it, or try `shared='direction'`.",
                    code="not_identified",
                ),
                FitWarning,
            )


def fit_regression(
    histories: Histories,
    covariates: str | Iterable[str] = (),
    *,
    changes: Iterable[Moment] = (),
    allowed: ArrayLike | None = None,
    shared: Shared = None,
    categorical: str | Iterable[str] = (),
    exact_default: bool = False,
    end: Moment | None = None,
    workers: int | None = None,
) -> RegressionFit:
    """Fit ``q_ij = exp(α_ij + β_ij·x)`` to each pair of successive records, by maximum likelihood.

    Parameters
    ----------
    histories : Histories
    covariates
        The names of its columns. A value holds until the obligor's next record. Labels are set against the
        commonest.
    changes
        Times at which every rate may change.
    allowed
        As for `fit_em`.
    shared
        Maps a covariate to ``(h, h)`` group numbers. The moves of a group share one effect, and those with 0 have none.
        With ``"direction"``, each covariate and change has one effect on moves up, one on moves down, and one on exits.
    categorical
        Those of the covariates whose numbers are labels, such as codes of sectors.
    exact_default, end
        As for `Histories.snapshots`.
    workers
        Threads. The result does not depend on them.
    """
    if not isinstance(histories, Histories):
        raise InputError(f"fit_regression takes Histories, not {type(histories).__name__}.")
    names, labelled = _names(covariates, "covariates"), _names(categorical, "categorical")
    labelled = [name if (k := labels.find(name, names)) is None else names[k] for name in labelled]
    if strangers := [name for name in labelled if name not in names]:
        raise InputError(f"categorical names {listing(strangers)}, but the covariates are: {listing(names, 30)}.")
    data, cleaned, records = reviews_of(histories, exact_default=exact_default, end=end)
    notes = list(data.notes)
    h = len(data.states)
    gaps, ticks = _gaps(data, cleaned, records, changes)
    rates, absorbing = _without_effects(data, allowed, notes)
    pairs = index_pairs(rates > 0)

    def check_size(columns: int) -> None:
        if (count := len(gaps.lengths) * len(pairs) * columns) > _MOST_PARAMETERS:
            raise InputError(
                f"The model has {count:,} coefficients; the limit is {_MOST_PARAMETERS:,}. "
                "Group the labels, or narrow `allowed=`."
            )

    design = design_of(cleaned, names, records, categorical=labelled, check_size=check_size, notes=notes)
    periods = [f"from {cleaned.show(tick)}" for tick in ticks]
    sources = [term.covariate for term, kept in zip(design.terms, design.kept, strict=True) if kept]
    groups = _sharing(shared, [*names, *periods], data, notes)
    numbers = number_parameters([*sources, *periods], pairs, groups, data.states)

    model = RegressionLikelihood(chunks_of(gaps, design.columns), pairs, h, numbers, worker_count(workers))
    start = model.at(np.pad(np.log(rates[rates > 0]), (0, model.size - len(pairs))))
    if not np.isfinite(start.value):
        raise InputError(
            f"The rates make over {MOST_EVENTS:g} jumps within a gap, or run off to infinity; see `fit_em`."
        )
    best, information, converged = maximise(model, start)
    if converged:
        notes += design.outliers
    else:
        remedy = " ".join(design.outliers) or "Fit fewer effects, as with `shared='direction'`."
        caution(
            notes,
            Note(
                f"The regression found no maximum, so its figures describe the point where it stopped. {remedy}",
                code="not_converged",
            ),
            ConvergenceWarning,
        )

    all_errors = _errors(information)
    slopes, errors = (_by_effect(figures, numbers, pairs, design, h) for figures in (best.parameters, all_errors))
    titles = [*(term.name for term in design.terms), *periods]
    _warn_of_unknown(titles, errors, data, notes)
    is_left_out = np.append(~design.kept, np.zeros(len(periods), dtype=bool))[:, None, None] & (rates > 0)
    rates[rates > 0] = np.exp(best.parameters[: len(pairs)])
    baseline = chain_for(data, close_rows(rates), absorbing)
    return RegressionFit(
        effects=dict(zip(titles, np.where(is_left_out, np.nan, slopes), strict=True)),
        standard_errors=dict(zip(titles, np.where(is_left_out, np.nan, errors), strict=True)),
        baseline=baseline,
        log_likelihood=best.value,
        likelihood_ratio=2 * (best.value - start.value),
        degrees_of_freedom=model.size - len(pairs),
        converged=converged,
        notes=note_missing_grades(notes, baseline),
        _predictor=Predictor(
            terms=tuple(design.terms),
            levels=design.levels,
            centres=design.centres,
            ranges=design.ranges,
            slopes=slopes,
            starts=(ticks - cleaned.span.start) / cleaned.clock.year,
        ),
    )
