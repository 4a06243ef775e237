"""Make results from their stored fields, which are checked as strictly as any input, since kernels trust them.

Each function's arguments are stored names.
"""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...base import checks
from ...base.coded import Coded
from ...base.errors import DataWarning
from ...base.figure import Figure
from ...base.hints import Label
from ...base.interval import Axes, Interval
from ...base.notes import Note, with_references
from ...data.cleaned_records import WITHDRAWN, CleanedRecords, Window
from ...data.clock import Clock
from ...data.covariates import as_covariate
from ...data.default_rates import DefaultRates
from ...data.forecasts import Forecasts
from ...data.histories import Histories, histories_of
from ...data.observations import Observations, Rows
from ...data.transitions import Transitions, check_horizons, observations_of, transitions_of
from ...estimators.base.fit import index_pairs
from ...estimators.calibration import CalibratedChain, calibrated_of
from ...estimators.cycle.drivers import Drivers, checked_drivers
from ...estimators.cycle.fit import check_periods
from ...estimators.cycle.result import CycleFit
from ...estimators.duration import DurationFit
from ...estimators.em.result import EMFit, Optimum
from ...estimators.mcmc.result import MCMCFit
from ...estimators.regression.result import RegressionFit, baseline_of
from ...estimators.smoothing.fit import SmoothFit
from ...kernels.base.jit import Array
from ...kernels.portfolio.factors import BATCHES
from ...loans.chains import LoanChains
from ...loans.covariates import values_of
from ...loans.default_curves import DefaultCurves
from ...loans.predictor import Predictor, Term
from ...loans.regression_curves import RegressionCurves, series_named
from ...models.chain import MarkovChain, chain_of
from ...models.cycle import MOST_CORRELATION, CreditCycle, Link, cycle_of, link_of
from ...models.piecewise import PiecewiseChain, Steps, piecewise_of, steps_of
from ...models.rates import Rates
from ...portfolio.book_column import BookColumn
from ...portfolio.positions import Portfolio, name_columns
from ...provisions.result import CreditLoss
from ...provisions.staging import REASONS, STAGES
from ...risk.losses import Losses
from ...risk.model.schedule import MAX_PERIODS
from ...risk.sampling.convolution import MOST_POINTS, Convolved
from ...risk.sampling.standard_errors import INDEPENDENT, InBatches, InPairs
from ...validation.result import Backtest, Totals
from ...validation.statistics import Counts

Labels = tuple[Label, ...]


def expect(condition: Any, what: str) -> None:
    if not condition:
        raise ValueError(what)


def indices(values: Any, count: int, what: str, lowest: int = 0) -> None:
    least, most = np.min(values, initial=lowest), np.max(values, initial=lowest)
    expect(lowest <= least and most < count, f"{what} is out of range")


def same_shape(shape: tuple[int, ...], *arrays: Array) -> None:
    expect(all(array.shape == shape for array in arrays), "the arrays' shapes do not match")


def same_length(*arrays: Array) -> None:
    """They must have one axis and one length, which is not zero."""
    same_shape((max(len(arrays[0]), 1),), *arrays)


def count_states(states: Labels, default: int | None) -> int:
    checks.state_count(len(states))
    indices(default or 0, len(states), "the default state")
    return len(states)


def notes(texts: Sequence[str], codes: Sequence[str], references: Sequence[Sequence[str]]) -> tuple[Note, ...]:
    expect(len(texts) == len(codes) == len(references), "the notes and their codes do not match")
    return tuple(map(with_references, texts, codes, references))


def chain(
    states: Labels, default: int | None, generator: Array, unobserved: tuple[int, ...], order_is_guess: bool
) -> MarkovChain:
    h = count_states(states, default)
    same_shape((h, h), generator)
    indices(unobserved, h, "a state")
    return chain_of(Rates(checks.generators(generator, states)[0], default, unobserved, order_is_guess), states)


def rows(period: Array, origin: Array, destination: Array, weight: Array, exact: Array, survived: Array) -> Rows:
    same_length(weight, period, origin, destination, exact, survived)
    expect(not (exact & (origin == destination)).any(), "the rows are inconsistent")
    expect(exact[survived].all(), "a survival does not rest on exact default dates")
    expect(not survived.all(), "there is no move")
    checks.within(weight, "weight", 5e-324, 1e40, "positive")
    return Rows(period=period, origin=origin, destination=destination, weight=weight, exact=exact, survived=survived)


def transitions(
    states: Labels,
    default: int | None,
    rows: Rows,
    horizons: Array,
    has_sample_size: bool,
    notes: tuple[Note, ...],
    periods: Array,
) -> Transitions:
    h = count_states(states, default)
    horizons = check_horizons(horizons, len(horizons))
    indices([rows.origin, rows.destination], h, "a state")
    indices(rows.period, len(horizons), "a period")
    expect((rows.destination[rows.exact] == default).all(), "an exact time is not that of a default")
    cured = (rows.origin == default) & (rows.destination != default)
    expect(not (rows.survived.any() and cured.any()), "survival is counted, but default does not absorb")
    observations = Observations(rows, horizons, h, default)
    return transitions_of(observations, states, has_sample_size=has_sample_size, notes=notes, periods=periods.tolist())


def histories(
    *,
    states: Labels,
    default: int | None,
    names: Array,
    obligor: Array,
    ticks: Array,
    state: Array,
    clock: Clock,
    cures: str,
    span: tuple[float, ...],
    rows_given: int,
    panel: bool,
    covariates: dict[str, Array],
    lost_changes: dict[str, int],
    conflicts: dict[str, int],
    notes: tuple[Note, ...],
) -> Histories:
    h = count_states(states, default)
    same_length(state, obligor, ticks)
    indices(state, h, "a rating", lowest=WITHDRAWN)
    indices(obligor, len(names), "an obligor")
    checks.within(np.append(ticks, span), "time", -1e12, 1e12, "finite")
    step = np.diff(obligor)
    in_order = (step > 0) | (step == 0) & (np.diff(ticks) > 0)
    expect(len(span) == 2 and in_order.all(), "the records are out of order")
    cleaned = CleanedRecords(
        names=names,
        obligor=obligor,
        ticks=ticks,
        state=state,
        clock=clock,
        h=h,
        default=default,
        cures=cures,
        span=Window(*span),
        rows_given=rows_given,
        is_panel=panel,
        lost_changes=lost_changes,
        conflicts=conflicts,
        covariates={name: as_covariate(column, name, len(state)) for name, column in covariates.items()},
    )
    return histories_of(cleaned, states, notes)


def coded(codes: Array, names: Array) -> Coded:
    expect(np.array_equal(np.unique(codes), np.arange(len(names))), "labels and codes do not match")
    return Coded(codes, names)


def _book_column(entries: Array, parsed: Array | None, unit: float, is_field: bool) -> BookColumn:
    column = BookColumn(entries, parsed=parsed, unit=unit, is_field=is_field)
    expect(unit == 1 or (1 < unit < np.inf and column.values.dtype.kind == "f"), "a column's unit does not fit it")
    return column


def portfolio(
    *,
    value_states: Labels | None,
    factor_names: Labels | None,
    columns: dict[str, Array],
    column_numbers: dict[str, Array],
    column_units: dict[str, float],
    field_columns: tuple[str, ...],
    notes: tuple[Note, ...],
    **arguments: Any,
) -> Portfolio:
    expect({*column_numbers, *column_units, *field_columns} <= set(columns), "a column has no entries")
    named: dict[str, Any] = {
        name: _book_column(entries, column_numbers.get(name), column_units.get(name, 1.0), name in field_columns)
        for name, entries in columns.items()
    }
    book = Portfolio(**arguments, columns=named)
    for table, titles in ((book.values, value_states), (book.loadings, factor_names)):
        if titles is not None:
            expect(table is not None and table.shape[1] == len(titles), "columns and labels do not match")
    name_columns(book, value_states, factor_names)
    book.notes = notes
    return book


def em_fit(allowed: Array, runaway: float, **public: Any) -> EMFit:
    fit = EMFit(**public, _optimum=Optimum(allowed, runaway))
    expect(fit.data.states == fit.chain.states, "the fit and its data have different states")
    same_shape(fit.generator.shape, allowed)
    estimated = allowed | (fit.generator > 0)
    expect(not (estimated & ~observations_of(fit.data).allowed).any(), "a rate has no data")
    checks.span(-fit.generator.min(), fit.data.horizons)
    return fit


def smooth_fit(**public: Any) -> SmoothFit:
    fit = SmoothFit(**public)
    expect(fit.data.states == fit.chain.states, "the fit and its data have different states")
    return fit


def mcmc_fit(draws: Array, **public: Any) -> MCMCFit:
    shape = public["chain"].generator.shape
    expect(draws.shape[2:] == shape and draws.size, "the draws have the wrong shape")
    fit = MCMCFit(**public, draws=checks.frozen(checks.generators(draws)[0]))
    same_shape(shape, fit.r_hat, fit.effective_sample_size, fit.prior_dominated)
    return fit


def duration_fit(**public: Any) -> DurationFit:
    fit = DurationFit(**public)
    same_shape(fit.generator.shape, fit.jumps)
    same_shape(fit.generator.shape[:1], fit.holding_times)
    return fit


def figure(value: float, standard_error: float) -> Figure:
    checks.finite(np.array(value), "value")
    return Figure(value, standard_error)


def _sample(losses: Array, weights: Array) -> None:
    same_length(losses, weights)
    checks.finite(losses, "losses")
    checks.within(weights, "weights", 0.0, 1e100, "finite and not negative")


def _lattice(
    losses: Array, *, period_losses: Array, period_weights: Array, periods: int, lattice_step: float, lattice_size: int
) -> Convolved:
    _sample(period_losses, period_weights)
    expect(1 < periods <= MAX_PERIODS and len(period_losses) >= BATCHES, "a lattice adds up several periods")
    expect(len(losses) <= lattice_size <= MOST_POINTS, "a lattice has a point for each loss")
    largest = max(np.abs(losses).max(), np.abs(period_losses).max())
    expect(
        0 < lattice_step < np.inf and largest < lattice_step / np.finfo(float).eps, "a lattice's step fits its losses"
    )
    return Convolved(period_losses, period_weights, periods, step=lattice_step, size=lattice_size, losses=losses)


def losses(
    losses: Array, weights: Array, in_batches: bool, path_weights: Array | None, notes: tuple[Note, ...], **lattice: Any
) -> Losses:
    _sample(losses, weights)
    design = InBatches() if in_batches else INDEPENDENT
    if path_weights is not None:
        _sample(losses, path_weights)
        expect(len(losses) % 2 == 0, "scenarios from strata come in pairs")
        design = InPairs(path_weights)
    if any(field is not None for field in lattice.values()):
        expect(all(field is not None for field in lattice.values()), "a lattice has all its fields")
        design = _lattice(losses, **lattice)
    return Losses(losses, weights, notes, _design=design)


def _transition_matrices(matrices: Array) -> None:
    checks.within(matrices, "a transition matrix", 0.0, 1.0, "shares")
    expect(np.allclose(matrices.sum(axis=-1), 1.0), "a row of a transition matrix does not sum to 1")


def piecewise(
    *,
    states: Labels,
    default: int | None,
    matrices: Array,
    are_generators: Array,
    lengths: Array,
    unobserved: tuple[int, ...],
    notes: tuple[Note, ...],
) -> PiecewiseChain:
    h = count_states(states, default)
    same_length(lengths, are_generators)
    same_shape((len(lengths), h, h), matrices)
    indices(unobserved, h, "a state")
    checks.within(lengths, "lengths", 1e-9, 1e9, "a positive number of years")
    if are_generators.any():
        matrices[are_generators] = checks.generators(matrices[are_generators], states)[0]
    _transition_matrices(matrices[~are_generators])
    return piecewise_of(Steps(matrices, are_generators, lengths, default, unobserved), states, notes)


def calibrated(misses: Array, **parts: Any) -> CalibratedChain:
    chain = piecewise(**parts)
    same_shape((len(chain.lengths), len(chain.states) - 1), misses)
    return calibrated_of(steps_of(chain), chain.states, list(chain.notes), misses)


def cycle(long_run: Array, correlation: float, **parts: Any) -> CreditCycle:
    h = count_states(parts["states"], parts["default"])
    same_shape((h, h), long_run)
    _transition_matrices(long_run)
    checks.positive(parts["horizon"], "horizon")
    correlations = correlation, parts["migration_correlation"] or 0.0
    expect(all(0 <= one < MOST_CORRELATION for one in correlations), "the correlation is out of range")
    indices(parts["unobserved"], h, "a state")
    return cycle_of(long_run, correlation, **parts)


def link(**fields: Any) -> Link:
    found = Link(**fields)
    same_length(np.array(found.names), found.centres, found.effects)
    same_shape((len(found.names), 2), found.ranges)
    checks.finite(np.array([found.centres, found.effects, *found.ranges.T]), "the drivers")
    expect(0 <= found.explained <= 1 + 1e-9, "the share explained is out of range")
    return found


def cycle_fit(from_defaults: bool, drivers: Array | None, **public: Any) -> CycleFit:
    series = None
    if drivers is not None:
        linked = link_of(public["cycle"])
        driver_names = () if linked is None else linked.names
        same_shape((len(public["factors"]), max(len(driver_names), 1)), drivers)
        checks.finite(drivers, "the drivers")
        series = checked_drivers(Drivers(driver_names, drivers))
    fit = CycleFit(**public, _from_defaults=from_defaults, _drivers=series)
    expect(fit.data.default is not None or not from_defaults, "there is no default state")
    expect((fit.data.states, fit.data.default) == (fit.cycle.states, fit.cycle.default), "the states differ")
    same_shape(fit.data.horizons.shape, fit.factors)
    checks.finite(np.append(fit.factors, fit.log_likelihood), "the fit")
    check_periods(fit.data)
    return fit


def credit_loss(stage_reason: tuple[str, ...] | None, by_period: dict[str, Array] | None, **public: Any) -> CreditLoss:
    reasons = None if stage_reason is None else np.array(list(map(REASONS.index, stage_reason)), np.int8)
    result = CreditLoss(**public, _reasons=reasons, _projection=by_period)
    same_length(result.ecl, *(one for one in (reasons, result.twelve_month_pd, result.lifetime_pd) if one is not None))
    if by_period is not None:
        same_length(by_period["years"], *by_period.values())
    same_length(result.portfolio.exposure, result.ecl, result.twelve_month, result.lifetime, result.stage)
    expect(np.isin(result.stage, STAGES).all() and result.samples.ndim == 1, "a stage or a sample is out of range")
    return result


def _check_terms(model: Predictor) -> None:
    for name in model.covariates:
        own = [model.terms[k] for k in model.terms_of(name)]
        levels, knots = model.levels.get(name, ()), model.knots.get(name, np.empty(0))
        expect(
            [term.level for term in own] == list(levels[1:] or levels or [None] * len(own)), "the labels do not match"
        )
        expect(levels or len(own) == (len(knots) - 1 if name in model.knots else 1), "the knots do not match")
        expect(knots.ndim == 1 and (np.diff(knots) > 0).all(), "the knots are out of order")
        checks.finite(knots, "the knots")
    expect({*model.levels, *model.knots, *model.clocks} <= set(model.covariates), "a covariate has no term")


def predictor(
    *, baseline: MarkovChain, terms: tuple[Any, ...], stays: Array | None, moves: Array | None, **others: Any
) -> Predictor:
    h = len(baseline.states)
    others["slopes"] = others["slopes"].reshape(len(terms) + len(others["starts"]), h, h)
    others["ranges"] = others["ranges"].reshape(len(terms), 2)
    model = Predictor(
        base=baseline,
        terms=tuple(Term(*term) for term in terms),
        stays=np.ones(h, dtype=bool) if stays is None else stays,
        moves=index_pairs(baseline.generator > 0) if moves is None else moves.reshape(-1, 2),
        **others,
    )
    _check_terms(model)
    same_shape((len(terms),), model.centres)
    same_shape((h,), model.stays)
    indices(model.moves, h, "a move")
    origin, destination = model.moves.T
    in_order = (np.diff(origin * h + destination) > 0).all()
    expect(len(origin) and in_order and (origin != destination).all(), "the moves are out of order")
    expect((model.stays | (baseline.generator > 0).any(axis=1)).all(), "a state can be neither kept nor left")
    figures = [model.slopes.ravel(), model.centres, model.ranges.ravel(), np.array([*model.clocks.values()])]
    checks.finite(np.concatenate(figures), "the effects")
    checks.within(np.diff(model.starts, prepend=0.0), "each period", 1e-300, 1e12, "a positive number of years")
    expect(model.step is None or 1e-3 <= model.step <= 100, "the step is out of range")
    if model.covariance is not None:
        same_shape(((1 + len(model.slopes)) * len(origin),) * 2, model.covariance)
        checks.within(model.covariance, "the covariance", -1e300, 1e300, "finite")
    return model


def regression_fit(
    *,
    effects: dict[str, Array],
    standard_errors: dict[str, Array],
    log_likelihood: float,
    likelihood_ratio: float,
    degrees_of_freedom: int,
    converged: bool,
    notes: tuple[Note, ...],
    **others: Any,
) -> RegressionFit:
    model = predictor(**others)
    expect(effects.keys() == standard_errors.keys(), "effects and errors do not match")
    same_shape(model.base.generator.shape, *effects.values(), *standard_errors.values())
    expect(len(effects) == len(model.slopes), "effects and terms do not match")
    return RegressionFit(
        effects=effects,
        standard_errors=standard_errors,
        baseline=baseline_of(model),
        log_likelihood=log_likelihood,
        likelihood_ratio=likelihood_ratio,
        degrees_of_freedom=degrees_of_freedom,
        converged=converged,
        notes=notes,
        _predictor=model,
    )


def loan_chains(
    *,
    loans: int,
    values: dict[str, Array],
    forecasts: Forecasts | None,
    speeds: dict[str, float],
    scenarios: tuple[str, ...],
    notes: tuple[Note, ...],
    **others: Any,
) -> LoanChains:
    model = predictor(**others)
    own = [name for name in model.covariates if name in model.levels or not series_named(forecasts, name)]
    expect(loans > 0 and set(values) == set(own), "the loans and the covariates do not match")
    same_shape((loans,), *values.values())
    expect(set(speeds) <= set(own) - set(model.levels), "a clock is no quantity")
    checks.finite(np.array([*speeds.values()]), "a clock")
    expect(
        scenarios and set(scenarios) <= set(forecasts.scenarios if forecasts else scenarios[:1]),
        "a scenario is unknown",
    )
    curves = RegressionCurves(
        model,
        count=loans,
        values=values_of(model, values, loans),
        forecasts=forecasts,
        clocks=speeds,
        scenarios=scenarios,
        notes=notes,
    )
    return LoanChains(curves)


def interval(kind: type[Interval], *, axes: Axes, **fields: Any) -> Interval:
    size = math.prod(map(len, axes.values()))
    expect(fields["low"].shape == fields["high"].shape, "the bounds differ in shape")
    expect(not axes or size == fields["low"].size, "the labels do not fit the bounds")
    return kind(**fields, _axes=axes)


def default_rates(**fields: Any) -> Interval:
    same_shape((len(fields["t"]), len(fields["states"])), fields["value"], fields["low"])
    return interval(DefaultRates, **fields)


def default_curves(t: Array, default_probability: Array, notes: tuple[Note, ...]) -> DefaultCurves:
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # The notes have those.
        curves = DefaultCurves(t, default_probability)
    curves.notes = notes
    return curves


def forecasts(columns: dict[str, Array], notes: tuple[Note, ...]) -> Forecasts:
    result = Forecasts(
        {name: column if name == "scenario" else column.astype(float) for name, column in columns.items()}
    )
    result.notes = notes
    return result


def counts(**columns: Array) -> Counts:
    same_length(*columns.values())
    return Counts(**columns)


def backtest(
    *,
    by_period: Counts,
    band: Array,
    by_grade: Counts,
    by_decile: Counts | None,
    **public: Any,
) -> Backtest:
    totals = Totals(by_period, band, by_grade, by_decile)
    result = Backtest(**public, _totals=totals)
    periods, h = len(result.periods), len(result.states)
    same_shape((periods, h), result.obligors, result.expected, result.observed, result.p_value)
    same_shape((2, periods), band)
    lengths = [len(one.obligors) for one in (by_period, by_grade, by_decile) if one is not None]
    expect(lengths == [periods, h, 10][: len(lengths)], "the totals do not match")
    return result
