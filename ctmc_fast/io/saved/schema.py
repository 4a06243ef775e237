"""Format version 4: the fields of each stored type, and how to take one apart and put it together.

The stored names are those written out here or in `portfolio.fields`, and are fixed for good: to change one, raise
the version in `storage` and add to `migrations`. No private attribute's name reaches a file.

A type that has `notes` also has `note_codes` and `note_references`, with an entry for each note. So it is with
`findings`.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ...base import labels
from ...base.coded import Coded
from ...base.figure import Figure
from ...base.interval import Interval, axes_of
from ...base.notes import code_of, references_of
from ...data.clock import Clock
from ...data.default_rates import DefaultRates
from ...data.forecasts import Forecasts, columns_of
from ...data.histories import Histories, cleaned_records_of
from ...data.observations import Rows
from ...data.spells import Spells
from ...data.transitions import Transitions, observations_of, period_labels
from ...estimators.base.fit import Fit
from ...estimators.calibration import CalibratedChain
from ...estimators.cycle.result import CycleFit, inside_fit
from ...estimators.duration import DurationFit
from ...estimators.em.batch import BatchFit
from ...estimators.em.diagnostics import Diagnosis
from ...estimators.em.result import EMFit, optimum_of
from ...estimators.mcmc.result import MCMCFit
from ...estimators.momentum.result import MomentumFit, basis_of
from ...estimators.regression.result import HazardRatios, RegressionFit, predictor_of
from ...estimators.smoothing.fit import SmoothFit
from ...kernels.base.jit import Array
from ...kernels.estimation.momentum import OTHER
from ...loans.chains import LoanChains, loan_values, regression_curves_of
from ...loans.default_curves import DefaultCurves
from ...loans.predictor import Predictor
from ...models.chain import MarkovChain, rates_of
from ...models.cycle import CreditCycle, Link, inside_cycle
from ...models.momentum import MomentumChain, momentum_of
from ...models.paths import Paths
from ...models.piecewise import PiecewiseChain, steps_of
from ...portfolio.fields import NUMBERS
from ...portfolio.positions import Portfolio, labelling_of
from ...provisions.result import CreditLoss, columns_by_period
from ...risk.charges import RiskCharges
from ...risk.contributions import Contributions
from ...risk.losses import Losses, distribution_of
from ...risk.sampling.convolution import Convolved
from ...risk.sampling.distribution import MEASURES
from ...risk.sampling.standard_errors import InBatches, InPairs
from ...validation.result import Backtest, totals_of
from ...validation.statistics import Counts
from . import restore, restore_momentum

Decoder = Callable[[Any], Any]
_NOTES = {"notes": ("note_codes", "note_references"), "findings": ("finding_codes", "finding_references")}


class Schema(NamedTuple):
    """Each field is the public attribute of the same name, unless `inside` gives it."""

    fields: dict[str, Decoder]
    build: Callable[..., Any]  # From the decoded fields, as keywords.
    inside: Callable[[Any], dict[str, Any]] = lambda result: {}


def contents_of(result: Any, kind: type) -> dict[str, Any]:
    schema = SCHEMAS[kind]
    inside = schema.inside(result)
    contents = {name: inside[name] if name in inside else getattr(result, name) for name in schema.fields}
    for name, (codes, references) in _NOTES.items():
        if name in contents:
            contents[codes] = [code_of(note) for note in contents[name]]
            contents[references] = [references_of(note) for note in contents[name]]
    return contents


def decode(kind: type, stored: Mapping[str, Any]) -> Any:
    schema = SCHEMAS[kind]
    fields = {name: decoder(stored[name]) for name, decoder in schema.fields.items()}
    for name, (codes, references) in _NOTES.items():
        if name in fields:
            fields[name] = restore.notes(fields[name], _TEXTS(stored[codes]), each(_TEXTS)(stored[references]))
    return schema.build(**fields)


def floats(value: Any) -> Array:
    return np.array(value, dtype=float)


def real(value: Any) -> float:
    return float(floats(value).item())


def integers(value: Any) -> Array:
    restore.expect(np.asarray(value).dtype.kind == "i" or not len(value), "whole numbers were expected")
    return np.array(value, dtype=np.int64)


def _measure(value: Any) -> str:
    restore.expect(value in MEASURES, "an unknown measure of risk")
    return str(value)


def flags(value: Any) -> Array:
    restore.expect(np.asarray(value).dtype.kind == "b" or not len(value), "true or false was expected")
    return np.array(value, dtype=bool)


def objects(value: Any) -> Array:
    return np.array(value, dtype=object)


def entries(value: Any) -> Array:
    """A column as a table has it: numbers or flags if all are of one type, and NaN for a gap."""
    cells = [np.nan if cell is None else cell for cell in value]
    if set(map(type, cells)) in ({bool}, {int}, {float}) and (typed := np.array(cells)).dtype == type(cells[0]):
        return typed
    return objects(cells)


def names(value: Any) -> Array:
    restore.expect(all(isinstance(name, str | int | float) for name in value), "labels were expected")
    return objects(value)


def each(decoder: Decoder) -> Decoder:
    return lambda value: tuple(map(decoder, value))


def by_name(decoder: Decoder) -> Decoder:
    return lambda value: {name: decoder(item) for name, item in value.items()}


def optional(decoder: Decoder) -> Decoder:
    return lambda value: None if value is None else decoder(value)


def part(kind: type) -> Decoder:
    return lambda value: decode(kind, value)


def _inside_chain(chain: MarkovChain) -> dict[str, Any]:
    rates = rates_of(chain)
    return {"default": rates.default, "unobserved": rates.unobserved, "order_is_guess": rates.order_is_guess}


def _inside_rows(rows: Rows) -> dict[str, Any]:
    return {
        "period": rows.period,
        "origin": rows.origin,
        "destination": rows.destination,
        "weight": rows.weight,
        "exact": rows.exact,
        "survived": rows.survived,
    }


def _inside_transitions(data: Transitions) -> dict[str, Any]:
    observations = observations_of(data)
    return {"default": observations.default, "rows": observations.rows, "periods": period_labels(data)}


def _inside_histories(histories: Histories) -> dict[str, Any]:
    cleaned = cleaned_records_of(histories)
    return {
        "default": cleaned.default,
        "names": cleaned.names,
        "obligor": cleaned.obligor,
        "ticks": cleaned.ticks,
        "state": cleaned.state,
        "clock": cleaned.clock,
        "cures": cleaned.cures,
        "span": cleaned.span,
        "rows_given": cleaned.rows_given,
        "panel": cleaned.is_panel,
        "covariates": cleaned.covariates,
        "lost_changes": cleaned.lost_changes,
        "conflicts": cleaned.conflicts,
    }


def _inside_portfolio(portfolio: Portfolio) -> dict[str, Any]:
    labelling = labelling_of(portfolio)
    named = labelling.named.items()
    return {
        "rating": labelling.rating,
        "obligor": labelling.obligor,
        "value_states": labelling.value_states,
        "factor_names": labelling.factor_names,
        "columns": {name: column.entries for name, column in named},
        "column_numbers": {name: column.parsed for name, column in named if column.parsed is not None},
        "column_units": {name: column.unit for name, column in named if column.unit != 1},
        "field_columns": [name for name, column in named if column.is_field],
        "repayment": portfolio.repayment if labelling.repayment.any() else None,
    }


def _inside_piecewise(chain: PiecewiseChain) -> dict[str, Any]:
    steps = steps_of(chain)
    return {
        "default": steps.default,
        "unobserved": steps.unobserved,
        "matrices": steps.matrices,
        "are_generators": steps.are_generators,
    }


def _inside_predictor(predictor: Predictor) -> dict[str, Any]:
    """With a step, the stored baseline holds odds, laid out as a generator."""
    return {
        "baseline": predictor.base,
        "step": predictor.step,
        "stays": predictor.stays,
        "moves": predictor.moves,
        "terms": [term[:2] if term.knot is None else term for term in predictor.terms],
        "levels": predictor.levels,
        "knots": predictor.knots,
        "centres": predictor.centres,
        "ranges": predictor.ranges,
        "slopes": predictor.slopes,
        "starts": predictor.starts,
        "covariance": predictor.covariance,
        "clocks": predictor.clocks,
        "common": predictor.common,
    }


def _inside_loan_chains(chains: LoanChains) -> dict[str, Any]:
    curves = regression_curves_of(chains)
    own = {"loans": len(chains), "values": loan_values(chains), "forecasts": curves.forecasts, "speeds": curves.clocks}
    return _inside_predictor(curves.predictor) | own


def _inside_cycle_fit(fit: CycleFit) -> dict[str, Any]:
    from_defaults, drivers = inside_fit(fit)
    return {"from_defaults": from_defaults, "drivers": None if drivers is None else drivers.values}


def _inside_momentum_chain(chain: MomentumChain) -> dict[str, Any]:
    """The rates are a calm obligor's, and the ratios those of upgrade, downgrade and default."""
    momentum = momentum_of(chain)
    return {
        "default": None if chain.default is None else chain.states.index(chain.default),
        "grades": np.flatnonzero(momentum.is_grade),
        "rates": momentum.rates,
        "ratios": momentum.ratios[:OTHER],
        "relaxation": momentum.relaxation,
    }


def _inside_momentum_fit(fit: MomentumFit) -> dict[str, Any]:
    basis = basis_of(fit)
    return {
        "spells": basis.spells,
        "centres": basis.prior.centres,
        "strength": basis.prior.strength,
        "prior_excited": basis.prior.excited,
        "tilt": basis.tilt,
        "markov_rates": basis.markov_rates,
    }


def _inside_backtest(result: Backtest) -> dict[str, Any]:
    totals = totals_of(result)
    return {
        "by_period": totals.by_period,
        "band": totals.band,
        "by_grade": totals.by_grade,
        "by_decile": totals.by_decile,
    }


def _inside_interval(bounds: Interval) -> dict[str, Any]:
    return {"axes": axes_of(bounds)}


def _inside_losses(result: Losses) -> dict[str, Any]:
    design = distribution_of(result).design
    lattice = design if isinstance(design, Convolved) else None
    return {
        "in_batches": isinstance(design, InBatches),
        "path_weights": design.path_weights if isinstance(design, InPairs) else None,
        "period_losses": lattice and lattice.period_losses,
        "period_weights": lattice and lattice.period_weights,
        "periods": lattice and lattice.periods,
        "lattice_step": lattice and lattice.step,
        "lattice_size": lattice and lattice.size,
    }


def _inside_em(fit: EMFit) -> dict[str, Any]:
    optimum = optimum_of(fit)
    return {"allowed": optimum.allowed, "runaway": optimum.runaway}


_TEXTS = each(str)
_MOVES = each(tuple)
_STATES: dict[str, Decoder] = {"states": labels.state_labels, "default": optional(int)}
_FIT: dict[str, Decoder] = {"method": str, "chain": part(MarkovChain), "log_likelihood": real, "notes": _TEXTS}
_INTERVAL: dict[str, Decoder] = {
    "low": floats,
    "high": floats,
    "level": real,
    "method": str,
    "notes": _TEXTS,
    "axes": by_name(lambda labels: tuple(names(labels))),
}
_PIECEWISE: dict[str, Decoder] = {
    **_STATES,
    "matrices": floats,
    "are_generators": flags,
    "lengths": floats,
    "unobserved": each(int),
    "notes": _TEXTS,
}
_COUNTS: dict[str, Decoder] = {"obligors": floats, "expected": floats, "observed": floats, "p_value": floats}
_PREDICTOR: dict[str, Decoder] = {
    "baseline": part(MarkovChain),
    "step": optional(real),
    "stays": optional(flags),
    "moves": optional(integers),
    "terms": each(each(optional(str))),
    "levels": by_name(_TEXTS),
    "knots": by_name(floats),
    "centres": floats,
    "ranges": floats,
    "slopes": floats,
    "starts": floats,
    "covariance": optional(floats),
    "clocks": by_name(real),
    "common": _TEXTS,
}

SCHEMAS: dict[type, Schema] = {
    MarkovChain: Schema(
        {**_STATES, "generator": floats, "unobserved": each(int), "order_is_guess": bool}, restore.chain, _inside_chain
    ),
    PiecewiseChain: Schema(_PIECEWISE, restore.piecewise, _inside_piecewise),
    CalibratedChain: Schema({**_PIECEWISE, "misses": floats}, restore.calibrated, _inside_piecewise),
    CreditCycle: Schema(
        {
            **_STATES,
            "long_run": floats,
            "correlation": real,
            "migration_correlation": optional(real),
            "link": optional(part(Link)),
            "horizon": real,
            "unobserved": each(int),
            "notes": _TEXTS,
        },
        restore.cycle,
        inside_cycle,
    ),
    Link: Schema(
        {"names": _TEXTS, "centres": floats, "effects": floats, "explained": real, "ranges": floats}, restore.link
    ),
    Rows: Schema(
        {
            "period": integers,
            "origin": integers,
            "destination": integers,
            "weight": floats,
            "exact": flags,
            "survived": flags,
        },
        restore.rows,
        _inside_rows,
    ),
    Transitions: Schema(
        {**_STATES, "rows": part(Rows), "horizons": floats, "has_sample_size": bool, "notes": _TEXTS, "periods": names},
        restore.transitions,
        _inside_transitions,
    ),
    Clock: Schema({"dated": bool}, lambda dated: Clock(dated), lambda clock: {"dated": clock.dated}),
    Histories: Schema(
        {
            **_STATES,
            "names": names,
            "obligor": integers,
            "ticks": floats,
            "state": integers,
            "clock": part(Clock),
            "cures": str,
            "span": each(real),
            "rows_given": int,
            "panel": bool,
            "covariates": by_name(objects),
            "lost_changes": by_name(int),
            "conflicts": by_name(int),
            "notes": _TEXTS,
        },
        restore.histories,
        _inside_histories,
    ),
    Forecasts: Schema(
        {"columns": by_name(objects), "notes": _TEXTS},
        restore.forecasts,
        lambda result: {"columns": columns_of(result)},
    ),
    Coded: Schema(
        {"codes": integers, "names": names}, restore.coded, lambda coded: {"codes": coded.codes, "names": coded.names}
    ),
    Portfolio: Schema(
        {
            **dict.fromkeys(NUMBERS, optional(floats)),
            "notes": _TEXTS,
            "values": optional(floats),
            "loadings": optional(floats),
            "rating": optional(part(Coded)),
            "obligor": optional(part(Coded)),
            "value_states": optional(labels.state_labels),
            "factor_names": optional(labels.state_labels),
            "columns": by_name(entries),
            "column_numbers": by_name(floats),
            "column_units": by_name(real),
            "field_columns": _TEXTS,
            "repayment": lambda value: "bullet" if value is None else names(value),
            "stage": optional(integers),
        },
        restore.portfolio,
        _inside_portfolio,
    ),
    Fit: Schema(_FIT, Fit),
    EMFit: Schema(
        {
            **_FIT,
            "data": part(Transitions),
            "converged": bool,
            "iterations": int,
            "restarts_agree": optional(bool),
            "restart_log_likelihoods": each(real),
            "allowed": flags,
            "runaway": real,
        },
        restore.em_fit,
        _inside_em,
    ),
    SmoothFit: Schema(
        {
            **_FIT,
            "data": part(Transitions),
            "strength": real,
            "likelihood_cost": real,
            "p_value": optional(real),
            "converged": bool,
        },
        restore.smooth_fit,
    ),
    DurationFit: Schema({**_FIT, "jumps": floats, "holding_times": floats}, restore.duration_fit),
    MomentumChain: Schema(
        {
            **_STATES,
            "grades": integers,
            "rates": floats,
            "ratios": floats,
            "relaxation": real,
            "excited": floats,
            "notes": _TEXTS,
        },
        restore_momentum.chain,
        _inside_momentum_chain,
    ),
    Spells: Schema(
        {
            "origin": integers,
            "destination": integers,
            "years": floats,
            "follows": flags,
            "snapshots": bool,
            "exact_default": bool,
        },
        restore_momentum.spells,
    ),
    MomentumFit: Schema(
        {
            "chain": part(MomentumChain),
            "log_likelihood": real,
            "likelihood_ratio": real,
            "converged": bool,
            "notes": _TEXTS,
            "spells": part(Spells),
            "centres": floats,
            "strength": real,
            "prior_excited": floats,
            "tilt": floats,
            "markov_rates": floats,
        },
        restore_momentum.fit,
        _inside_momentum_fit,
    ),
    MCMCFit: Schema(
        {
            **_FIT,
            "data": part(Transitions),
            "sampler": str,
            "summary": str,
            "draws": floats,
            "r_hat": floats,
            "effective_sample_size": floats,
            "prior_dominated": flags,
            "acceptance_rate": optional(real),
            "converged": bool,
        },
        restore.mcmc_fit,
    ),
    CycleFit: Schema(
        {
            "cycle": part(CreditCycle),
            "factors": floats,
            "log_likelihood": real,
            "converged": bool,
            "data": part(Transitions),
            "notes": _TEXTS,
            "held_out_gain": optional(real),
            "from_defaults": bool,
            "drivers": optional(floats),
        },
        restore.cycle_fit,
        _inside_cycle_fit,
    ),
    CreditLoss: Schema(
        {
            "ecl": floats,
            "twelve_month": floats,
            "lifetime": floats,
            "stage": integers,
            "by_scenario": by_name(real),
            "weights": by_name(real),
            "samples": floats,
            "portfolio": part(Portfolio),
            "notes": _TEXTS,
            "twelve_month_pd": optional(floats),
            "lifetime_pd": optional(floats),
            "stage_reason": optional(_TEXTS),
            "by_period": optional(by_name(floats)),
        },
        restore.credit_loss,
        lambda result: {"by_period": columns_by_period(result)},
    ),
    DefaultCurves: Schema({"t": floats, "default_probability": floats, "notes": _TEXTS}, restore.default_curves),
    LoanChains: Schema(
        {
            **_PREDICTOR,
            "loans": int,
            "values": by_name(objects),
            "forecasts": optional(part(Forecasts)),
            "speeds": by_name(real),
            "scenarios": _TEXTS,
            "notes": _TEXTS,
        },
        restore.loan_chains,
        _inside_loan_chains,
    ),
    RegressionFit: Schema(
        {
            "effects": by_name(floats),
            "standard_errors": by_name(floats),
            "log_likelihood": real,
            "likelihood_ratio": real,
            "degrees_of_freedom": int,
            "converged": bool,
            "notes": _TEXTS,
            **_PREDICTOR,
        },
        restore.regression_fit,
        lambda fit: _inside_predictor(predictor_of(fit)),
    ),
    HazardRatios: Schema(
        {**_INTERVAL, "value": floats}, functools.partial(restore.interval, HazardRatios), _inside_interval
    ),
    DefaultRates: Schema(
        {**_INTERVAL, "value": floats, "t": floats, "states": labels.state_labels},
        restore.default_rates,
        _inside_interval,
    ),
    Counts: Schema(_COUNTS, restore.counts),
    Backtest: Schema(
        {
            "periods": lambda labels: tuple(names(labels)),
            "states": labels.state_labels,
            **_COUNTS,
            "auc": real,
            "brier": real,
            "log_likelihood": real,
            "findings": _TEXTS,
            "notes": _TEXTS,
            "by_period": part(Counts),
            "band": floats,
            "by_grade": part(Counts),
            "by_decile": optional(part(Counts)),
        },
        restore.backtest,
        _inside_backtest,
    ),
    BatchFit: Schema({"generators": floats, "log_likelihoods": floats, "status": names}, BatchFit),
    Diagnosis: Schema(
        {
            "zero_rates": _MOVES,
            "runaway_rates": _MOVES,
            "unidentified_rates": _MOVES,
            "pd_inversions": _MOVES,
            "embeddable": optional(bool),
            "identifiable": optional(bool),
            "is_maximum": bool,
            "eigenvalues": floats,
            "grades_without_data": tuple,
            "deviance": optional(real),
            "p_value": optional(real),
            "findings": _TEXTS,
            "period_deviance": optional(real),
            "period_degrees_of_freedom": optional(int),
            "period_p_value": optional(real),
        },
        Diagnosis,
    ),
    Interval: Schema(_INTERVAL, functools.partial(restore.interval, Interval), _inside_interval),
    Paths: Schema(
        {"states": labels.state_labels, "horizon": real, "offsets": integers, "time": floats, "state": integers}, Paths
    ),
    Figure: Schema({"value": real, "standard_error": real}, restore.figure),
    Losses: Schema(
        {
            "losses": floats,
            "weights": floats,
            "in_batches": bool,
            "path_weights": optional(floats),
            "period_losses": optional(floats),
            "period_weights": optional(floats),
            "periods": optional(int),
            "lattice_step": optional(real),
            "lattice_size": optional(int),
            "notes": _TEXTS,
        },
        restore.losses,
        _inside_losses,
    ),
    Contributions: Schema(
        {"labels": names, "value": floats, "standard_error": floats, "level": real, "measure": _measure}, Contributions
    ),
    RiskCharges: Schema(
        {
            "irc": optional(part(Figure)),
            "irc_es": optional(part(Figure)),
            "idr": part(Figure),
            "migration_losses": optional(part(Losses)),
            "default_losses": part(Losses),
            "notes": _TEXTS,
            "samples": by_name(floats),
        },
        RiskCharges,
    ),
}
