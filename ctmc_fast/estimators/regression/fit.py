"""Estimate the effects of covariates on each move."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Literal, TypeAlias

import numpy as np

from ...base import checks, labels
from ...base.errors import InputError, caution, counted, listing
from ...base.hints import ArrayLike, Moment
from ...base.notes import Note
from ...base.parallel import worker_count
from ...data import order
from ...data.histories import Histories
from ...data.transitions import Transitions
from ...kernels.base.jit import Array
from ...kernels.estimation.regression import MOST_EVENTS
from ...loans.predictor import Predictor
from ...models.rates import close_rows
from ..base.fit import chain_for, index_pairs, name_moves, note_missing_grades
from .covariance import EffectCovariance, clustered, covariance_of, note_clusters, widened_by_clustering
from .dates import clocks_among, common_covariates, dates_of, drifts_among, effective_dates, usual_gap
from .design import NO_PARAMETER, Design, by_direction, design_of, number_parameters, without_effects_on
from .maximum import Likelihood, RegressionPoint, maximum_of
from .result import RegressionFit, unknown_moves
from .schemes import AtExactTimes, AtReviews, InSteps, Scheme

Shared: TypeAlias = Mapping[str, ArrayLike] | Literal["direction"] | None
_MOST_PARAMETERS = 3000
_SHORTEST_STEP, _LONGEST_STEP = 1e-3, 100.0  # Years.
_MOST_KNOTS = 30
_WHOLE_MONTHS = 0.01  # A step this near to a whole number of months, such as 0.0833, is that number.


def _step(step: float | None) -> float | None:
    if step is None:
        return None
    years = checks.number(step, "step", _SHORTEST_STEP, _LONGEST_STEP, "the years between records, such as 1/12")
    months = round(12 * years)
    return months / 12 if abs(12 * years - months) < _WHOLE_MONTHS * months else years


def _scheme(
    histories: Histories,
    *,
    step: float | None,
    exact_times: bool,
    exact_default: bool,
    end: Moment | None,
    changes: Iterable[Moment],
    allowed: ArrayLike | None,
) -> Scheme:
    if step is not None and (exact_times or exact_default or end is not None):
        raise InputError(
            "With `step=`, each record is a review one step after the last, so `exact_times=`, `exact_default=` and "
            "`end=` do not apply."
        )
    if step is not None:
        return InSteps(histories, step, changes=changes, allowed=allowed)
    if exact_times:
        return AtExactTimes(histories, changes=changes, allowed=allowed, end=end)
    return AtReviews(histories, changes=changes, allowed=allowed, exact_default=exact_default, end=end)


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


def _among(chosen: Iterable[str], names: list[str], argument: str) -> list[str]:
    """Some of the covariates, spelt as in `names`."""
    spelt = [name if (k := labels.find(name, names)) is None else names[k] for name in chosen]
    if strangers := [name for name in spelt if name not in names]:
        raise InputError(f"{argument} names {listing(strangers)}, but the covariates are: {listing(names, 30)}.")
    return spelt


def _splines(splines: Mapping[str, int] | None, names: list[str]) -> dict[str, int]:
    if splines is None:
        return {}
    if not isinstance(splines, Mapping):
        raise InputError("splines must map a covariate to its degrees of freedom, as in {'age': 5}.")
    degrees = [checks.whole(count, f"The degrees of freedom of {name!r}") for name, count in splines.items()]
    if max(degrees, default=0) > _MOST_KNOTS:
        raise InputError(f"A spline has at most {_MOST_KNOTS} degrees of freedom; 3 to 6 are usually enough.")
    return dict(zip(_among(map(str, splines), names, "splines"), degrees, strict=True))


def _sharing(shared: Shared, names: list[str], data: Transitions, notes: list[Note]) -> Mapping[str, ArrayLike]:
    if isinstance(shared, str):
        checks.choice(shared, "shared", ("direction",))
        order.warn_of_doubt(
            "Sharing by direction", data.states, is_guess=data._observations.order_is_guess, notes=notes
        )
        return dict.fromkeys(names, by_direction(data.states, data._observations.default))
    if shared is not None and not (isinstance(shared, Mapping) and set(shared) <= set(names)):
        raise InputError(f"shared must map some of the effects ({listing(names)}) to their groups of moves.")
    return shared or {}


def _warn_of_unknown(names: Sequence[str], errors: Array, data: Transitions, notes: list[Note]) -> None:
    for name, unknown in unknown_moves(names, errors).items():
        text = (
            f"The effect of {name!r} on {name_moves(data.states, unknown)} runs off to infinity or cannot be "
            "told from others, as when one group never makes that move. Its size means nothing. "
            "Merge or drop it, or try `shared='direction'`."
        )
        caution(notes, Note(text, code="not_identified"))


def _coefficient_covariance(covariance: EffectCovariance, numbers: Array, design: Design, is_free: Array) -> Array:
    """As `Predictor` has it. `is_free` marks, among all the moves, those that have parameters."""
    later = len(numbers) - 1 - design.kept.sum()
    all_numbers = np.full((1 + len(design.terms) + later, len(is_free)), NO_PARAMETER)
    all_numbers[np.ix_(np.concatenate([[True], design.kept, [True] * later]).astype(bool), is_free)] = numbers
    scales = np.concatenate([[1.0], design.scales, np.ones(later)])[:, None]
    factors = ((all_numbers != NO_PARAMETER) / scales).ravel()
    return covariance.matrix[np.ix_(all_numbers.ravel(), all_numbers.ravel())] * np.outer(factors, factors)


def _maximum(model: Likelihood, scheme: Scheme) -> tuple[RegressionPoint, RegressionPoint, bool]:
    """The fit without effects, and then what `maximum_of` gives."""
    logs = np.log(scheme.sizes[scheme.is_free])
    start = model.at(np.pad(logs, (0, model.size - len(logs))))
    if not np.isfinite(start.value):
        raise InputError(
            f"The rates make over {MOST_EVENTS:g} jumps within a gap, or run off to infinity; see `fit_em`. "
            "For records at even steps, such as a monthly panel's, give `step=`."
        )
    return start, *maximum_of(model, start)


def _note_convergence(converged: bool, design: Design, notes: list[Note]) -> None:
    if converged:
        notes += design.outliers
        return
    remedy = " ".join(design.outliers) or "Fit fewer effects, as with `shared='direction'`."
    text = f"The regression found no maximum, so its figures describe the point where it stopped. {remedy}"
    caution(notes, Note(text, code="not_converged"))


def _runaway_moves(information: Array, numbers: Array, design: Design) -> Array:
    """Those on which a quantity's effect runs off. Some loans would be all but certain to make them."""
    of_quantities = numbers[1 : 1 + design.kept.sum()][~design.are_flags[design.kept]]
    return (covariance_of(information).is_unknown[of_quantities] & (of_quantities != NO_PARAMETER)).any(axis=0)


def _warn_of_rare_moves(pairs: Array, scheme: Scheme) -> None:
    counts = scheme.data._observations.pooled
    moves = (f"{name_moves(scheme.data.states, [pair])} (seen {counted(int(counts[*pair]), 'time')})" for pair in pairs)
    text = (
        f"The effects on {listing(moves)} run off to infinity, as they do when a move is too rare for so many. "
        "The fit was repeated with no effects on those moves. To share effects among moves instead, see `shared=`."
    )
    caution(scheme.notes, Note(text, code="effects_dropped"))


def fit_regression(
    histories: Histories,
    covariates: str | Iterable[str] = (),
    *,
    step: float | None = None,
    splines: Mapping[str, int] | None = None,
    exact_times: bool = False,
    changes: Iterable[Moment] = (),
    allowed: ArrayLike | None = None,
    shared: Shared = None,
    categorical: str | Iterable[str] = (),
    exact_default: bool = False,
    end: Moment | None = None,
    workers: int | None = None,
) -> RegressionFit:
    """Estimate how each move between states depends on covariates, by maximum likelihood.

    For an obligor with covariates x, the yearly rate of the move from state i to state j is `exp(α_ij + β_ij·x)`. By
    default each record is a review, and moves between two reviews go unseen. With `step`, the same formula gives the
    odds of making the move within one step, against staying.

    Parameters
    ----------
    histories
        The rating records, with their covariates.
    covariates
        The name of a covariate, or several names. A value holds until the obligor's next record. For a covariate that
        holds labels, each label is compared with the commonest. By default there are no covariates.
    step
        The years between the records of a panel, such as 1/12. Each state then gets a multinomial logit for its move
        over one step. Use it for buckets of arrears, in which a loan falls at most one bucket a month. It cannot be
        combined with `exact_times`, `exact_default` or `end`. By default the model is in continuous time.
    splines
        A mapping from a covariate to the degrees of freedom of a smooth effect, as in `{"age": 5}`. The effect is a
        natural cubic spline with knots at quantiles, and stays flat beyond the range of the records. By default each
        effect is linear.
    exact_times
        Whether each record is a change of rating at its true time, as in an agency's histories. An obligor's last
        rating then holds until `end`.
    changes
        The dates, or times in years, at which every rate may change. Each later period gets an effect of its own. By
        default the rates do not change with time.
    allowed
        A matrix with a row and a column for each state, which is False where a direct move is forbidden, as in
        `fit_em`. A move whose rate is zero without covariates stays impossible, even if it is allowed.
    shared
        Makes several moves share one effect, which helps where moves are rare. With `"direction"`, each covariate and
        each change has one effect on moves up, one on moves down, and one on exits. Or give a mapping from a covariate
        to a matrix of group numbers, with a row and a column for each state. The moves of a group share one effect, and
        those numbered 0 have none. By default each move has its own effects.
    categorical
        The names of covariates whose numbers are labels, such as the codes of sectors.
    exact_default
        Whether defaults and withdrawals carry their true dates, although the other records are reviews. See
        `Histories.snapshots`.
    end
        The date or time at which observation ended. With `exact_times` it is by default the last record of all. With
        `exact_default` it is the time up to which defaults were recorded, as in `Histories.snapshots`.
    workers
        The number of threads, by default one for each core that this process may use. The result does not depend on it.

    Returns
    -------
    RegressionFit
        The effects with their standard errors, and methods that give the chain of any obligor.

    Examples
    --------
    How the loan-to-value ratio (LTV), in percentage points, multiplies the rate of each move:

    >>> import ctmc_fast as cf
    >>> fit = cf.fit_regression(cf.read_histories("examples/panel.csv"), "ltv")
    >>> print(fit.to_frame().round(2))
                       hazard_ratio   low  high
    effect
    ltv: Current→Late          1.03  1.02  1.04
    ltv: Late→Current          0.99  0.97  1.00
    ltv: Late→Default          1.03  1.01  1.04
    """
    if not isinstance(histories, Histories):
        raise InputError(f"fit_regression takes Histories, not {type(histories).__name__}.")
    names = _names(covariates, "covariates")
    labelled = _among(_names(categorical, "categorical"), names, "categorical")
    smooth = _splines(splines, names)
    step = _step(step)
    scheme = _scheme(
        histories,
        step=step,
        exact_times=checks.flag(exact_times, "exact_times"),
        exact_default=exact_default,
        end=end,
        changes=changes,
        allowed=allowed,
    )
    data, cleaned, notes = scheme.data, scheme.cleaned, scheme.notes
    h = len(data.states)
    pairs = index_pairs(scheme.is_free)

    def check_size(columns: int) -> None:
        if (count := (1 + len(scheme.changes)) * len(pairs) * columns) > _MOST_PARAMETERS:
            raise InputError(
                f"The model has {count:,} coefficients; the limit is {_MOST_PARAMETERS:,}. "
                "Group the labels, or narrow `allowed=`."
            )

    design = design_of(
        cleaned, names, scheme.records, categorical=labelled, splines=smooth, check_size=check_size, notes=notes
    )
    periods = [f"from {cleaned.show(tick)}" for tick in scheme.changes]
    sources = design.sources
    groups = _sharing(shared, [*names, *periods], data, notes)
    numbers = number_parameters([*sources, *periods], pairs, groups, data.states)
    gap = usual_gap(cleaned) if step is None else step * cleaned.clock.year
    dates = dates_of(scheme.starts, gap)
    common = common_covariates(design, dates)

    def likelihood(numbers: Array) -> Likelihood:
        return scheme.likelihood(design.columns, pairs, numbers, dates * bool(common), worker_count(workers))

    model = likelihood(numbers)
    start, best, converged = _maximum(model, scheme)
    if not isinstance(scheme, AtReviews) and (is_rare := _runaway_moves(best.information(), numbers, design)).any():
        _warn_of_rare_moves(pairs[is_rare], scheme)
        numbers = without_effects_on(numbers, is_rare)
        model = likelihood(numbers)
        start, best, converged = _maximum(model, scheme)
    scheme.check_fit(start.value)
    _note_convergence(converged, design, notes)
    information = best.information()
    covariance = independent = covariance_of(information)
    if common:
        scores = model.scores_by_date(best.parameters)[np.bincount(dates) > 0]
        goes_by_date = [True, *(name in common for name in sources), *(True for _ in periods)]
        by_date = np.isin(np.arange(model.size), numbers[goes_by_date])
        covariance = clustered(independent, information, scores, by_date)
        widened = np.flatnonzero(widened_by_clustering(covariance, independent))
        by_source = zip(sources, numbers[1:], strict=False)
        shaken = [name for name, own in by_source if name in common and np.isin(own, widened).any()]
        note_clusters(common, len(scores), {name: effective_dates(design, dates, name) for name in shaken}, notes)

    slopes, errors = (
        _by_effect(figures, numbers, pairs, design, h) for figures in (best.parameters, covariance.errors)
    )
    titles = [*(term.name for term in design.terms), *periods]
    _warn_of_unknown([*(term.subject for term in design.terms), *periods], errors, data, notes)
    is_left_out = np.append(~design.kept, np.zeros(len(periods), dtype=bool))[:, None, None] & scheme.is_free
    is_move = scheme.sizes > 0
    sizes = scheme.sizes.copy()
    sizes[scheme.is_free] = np.exp(best.parameters[: len(pairs)])
    quantities = [name for name in names if name not in design.levels]
    predictor = Predictor(
        base=chain_for(data, close_rows(sizes), scheme.absorbing),
        step=step,
        stays=scheme.stays,
        moves=index_pairs(is_move),
        terms=tuple(design.terms),
        levels=design.levels,
        knots=design.knots,
        centres=design.centres,
        ranges=design.ranges,
        slopes=slopes,
        starts=(scheme.changes - cleaned.span.start) / cleaned.clock.year,
        covariance=_coefficient_covariance(covariance, numbers, design, scheme.is_free[is_move]),
        clocks=clocks_among(cleaned, quantities),
        common=common,
        drifts=drifts_among(cleaned, quantities),
        gap=gap / cleaned.clock.year,
        has_outcomes=cleaned.has_outcomes,
    )
    return RegressionFit(
        effects=dict(zip(titles, np.where(is_left_out, np.nan, slopes), strict=True)),
        standard_errors=dict(zip(titles, np.where(is_left_out, np.nan, errors), strict=True)),
        log_likelihood=best.value,
        likelihood_ratio=2 * (best.value - start.value),
        degrees_of_freedom=model.size - len(pairs),
        converged=converged,
        notes=note_missing_grades(notes, predictor.base),
        _predictor=predictor,
    )
