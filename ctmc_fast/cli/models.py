"""From MATRIX, or a file for each segment, to the model that goes with a portfolio in risk, losses and ecl."""

import collections
import shlex
from typing import Any, get_args

import numpy as np

from ..base import checks, labels
from ..base.errors import InputError, listing, warn
from ..base.layout_lines import layout_lines
from ..base.notes import WHAT_WAS_READ, introduced
from ..base.text import headline
from ..data.forecasts import Forecasts
from ..data.transitions import Transitions
from ..estimators.base.fit import Fit, notes_to_show
from ..estimators.cycle.result import CycleFit
from ..estimators.regression.result import RegressionFit
from ..loans.chains import LoanChains, OwnCurves
from ..loans.covariates import columns_of, fitted_clocks, quantities
from ..loans.default_curves import DefaultCurves
from ..models.chain import MarkovChain
from ..models.cycle import CreditCycle
from ..portfolio.positions import Portfolio, named_columns
from ..portfolio.segments import BySegment
from . import estimation, inputs
from .cycle import as_fit
from .flags import FORECASTS_FILE
from .given import Given
from .report import Report

Keywords = dict[str, Any]  # The `chain` of an engine, and perhaps its `sampled_chains` and `weights`.
_WITH_FORECASTS = (CycleFit, CreditCycle, Transitions, Fit, MarkovChain, RegressionFit)
_WITHOUT_FORECASTS = (*estimation.FOR_ONE_CHAIN, *get_args(OwnCurves), RegressionFit)


def _read_forecasts(given: Given, model_period: float | None) -> Forecasts:
    from ..io.layouts.layout import FileLayout
    from ..io.readers.forecasts.read import FORECASTS, FORECASTS_HAVE_NO_DATES, forecasts_in

    with inputs.with_flags(given, "forecasts_"):
        sources = list(map(inputs.source_of, given.forecasts))
        if (forecasts := inputs.open_saved(sources[0], Forecasts)) is None:
            keywords = given.take(FORECASTS_FILE, "as_of", "dayfirst", prefix="forecasts_")
            if model_period is not None:
                keywords["z"] = given.forecasts_z
            layouts = [FileLayout(FORECASTS, inputs.layout_for("forecasts", given), keywords) for _ in sources]
            forecasts = forecasts_in(sources, layouts, model_period=model_period)
        elif len(sources) > 1:
            raise InputError(f"{given.forecasts[0]} holds saved forecasts, which cannot be joined with other files.")
    notes = [note for note in forecasts.notes if note != FORECASTS_HAVE_NO_DATES]  # The date also serves the book.
    forecasts.notes = inputs.about_file(sources[0] if len(sources) == 1 else None, notes, given, "forecasts_")
    return forecasts.reverting(given.revert, over=given.revert_over) if given.has("revert") else forecasts


def _weights(forecasts: Forecasts, given: Given) -> dict[str, float]:
    weights = given.weights or forecasts.weights
    if weights is None:
        share = 1 / len(forecasts.scenarios)
        example = shlex.quote(",".join(f"{name}={share:.7g}" for name in forecasts.scenarios))
        raise InputError(
            f"There are {len(forecasts.scenarios)} scenarios in {listing(given.forecasts)}, and no column 'weight'. "
            f"Add one, or give each its probability, as in --weights {example}. If some are no scenarios, list "
            "those that are." + layout_lines("forecasts", columns={"scenarios": list(forecasts.scenarios)})
        )
    return weights


def _along_the_cycle(found: Any, given: Given, report: Report) -> Keywords:
    fit = None
    if isinstance(found, CreditCycle):
        cycle = found
    elif not isinstance(found, CycleFit) and given.correlation is not None:
        report.notes += notes_to_show(found)
        cycle = CreditCycle(found, given.correlation)
    elif isinstance(found, Transitions | CycleFit):
        fit = as_fit(found, given, report)
        cycle = fit.cycle
    else:
        raise InputError(
            "--forecasts needs the credit cycle's correlation, which a single fit or generator does not have. "
            "Give --correlation, or a MATRIX with counts for several periods."
        )
    forecasts = _read_forecasts(given, cycle.horizon)

    def chains_of(one: CreditCycle) -> dict[str, Any]:
        with inputs.with_flags(given, "forecasts_"):
            return one.chains(forecasts, **given.take("persistence"))

    keywords: Keywords = {"chain": chains_of(cycle), "weights": _weights(forecasts, given)}
    report.notes += forecasts.notes
    if given.estimation_risk is not None:
        if fit is None:
            raise InputError("--estimation-risk needs a cycle that was estimated from several periods.")
        keywords["sampled_chains"] = list(map(chains_of, fit.sample_cycles(given.estimation_risk, rng=given.seed)))
    return keywords


def _with_draws(model: Any, given: Given) -> Keywords:
    if not given.has("estimation_risk"):
        return {"chain": model}
    if isinstance(model, DefaultCurves):
        raise InputError("--estimation-risk needs a fitted model to draw from, but these are bare PD curves.")
    return {"chain": model, "sampled_chains": model.sample_chains(given.estimation_risk, rng=given.seed)}


def _of_curves(curves: LoanChains | DefaultCurves, given: Given, report: Report) -> Keywords:
    report.headline.append(headline(curves))
    return _with_draws(curves, given) | given.take("weights")


def _curves_in_columns(book: Portfolio, times: dict[str, float]) -> DefaultCurves:
    columns, count = named_columns(book)
    pds = {}
    for name, time in times.items():
        if (place := labels.find(name, list(columns))) is None:
            raise InputError(f"--curves names {name!r}, but the portfolio's columns are: {listing(columns, 30)}.")
        pds[time] = quantities(list(columns.values())[place], name, count, may_be_missing=True)
    if len(pds) < len(times):
        raise InputError("--curves gives two columns the same time.")
    return DefaultCurves(sorted(pds), [pds[time] for time in sorted(pds)])


def chains_of_regression(
    fit: RegressionFit, book: Portfolio, given: Given, report: Report
) -> tuple[LoanChains, Forecasts | None]:
    forecasts = _read_forecasts(given, model_period=None) if given.has("forecasts") else None
    indexed = given.take("indexed").get("indexed", {})
    clocks = fitted_clocks(fit._predictor, forecasts, but=indexed) | (given.clocks or {})
    chains = fit.chains_for(book, forecasts=forecasts, clocks=clocks, indexed=indexed)
    for note in fit.notes:
        if note in chains.notes:  # The fit's own warnings hold for these figures too.
            warn(note)
    report.headline += [headline(fit), *(line for line in repr(chains).splitlines() if not line.startswith("Note: "))]
    return chains, forecasts


def _of_regression(fit: RegressionFit, book: Portfolio, given: Given, report: Report) -> Keywords:
    chains, forecasts = chains_of_regression(fit, book, given, report)
    keywords = _with_draws(chains, given) | given.take("weights")
    if forecasts is not None and len(forecasts.scenarios) > 1:
        keywords["weights"] = _weights(forecasts, given)
    return keywords


def _of_file(path: str, book: Portfolio, given: Given, report: Report) -> Keywords:
    found = inputs.read_matrix(path, given, *(_WITH_FORECASTS if given.has("forecasts") else _WITHOUT_FORECASTS))
    if isinstance(found, RegressionFit):
        return _of_regression(found, book, given, report)
    if isinstance(found, OwnCurves):
        return _of_curves(found, given, report)
    if given.has("forecasts"):
        return _along_the_cycle(found, given, report)
    if given.has("estimation_risk"):
        return _with_draws(estimation.posterior_of(found, given, report), given)
    model = estimation.one_chain(found, given, report)
    if not isinstance(model, MarkovChain):
        report.headline.append(headline(model))
    return {"chain": model}


def _clocks_of(fit: RegressionFit, given: Given) -> dict[str, float]:
    """The fit's own, and any of --clocks that it has."""
    names, speeds = fit._predictor.covariates, dict(fit._predictor.clocks)
    for name, speed in (given.clocks or {}).items():
        if (place := labels.find(name, names)) is not None:
            speeds[names[place]] = speed
    return {name: speed for name, speed in speeds.items() if speed}


def _original_covariates(fit: RegressionFit, book: Portfolio, given: Given) -> dict[str, Any]:
    predictor, (columns, count) = fit._predictor, columns_of(book)
    stated, clocks = dict(given.original_covariates or {}), _clocks_of(fit, given)

    def column(name: str) -> Any:
        if (place := labels.find(name, list(columns))) is None:
            raise InputError(f"--origination needs the column {name!r}. There are: {listing(columns, 30)}.")
        return list(columns.values())[place]

    table, changed = {}, []
    for name in predictor.covariates:
        if (place := labels.find(name, list(stated))) is not None:
            value = stated.pop(list(stated)[place])
            table[name] = column(value) if isinstance(value, str) else np.full(count, value)
        elif name in clocks and book.age is not None:
            speed = clocks[name]
            today = speed * book.age if column(name) is book.age else quantities(column(name), name, count)
            table[name] = today - speed * np.nan_to_num(book.age)
        elif name in clocks or name not in (*predictor.drifts, *predictor.common):
            table[name] = column(name)
        else:
            changed.append(repr(name))
    if changed:
        raise InputError(f"The records have changes in {listing(changed, 30)}, so give --original-covariates for each.")
    if stated:
        raise InputError(f"--original-covariates names {listing(stated)}, but the fit has {listing(table, 30)}.")
    return table


def read_origination(book: Portfolio, given: Given, report: Report) -> Any:
    """A regression's indexed covariates only amortise, as if prices had been expected to stay put."""
    found = inputs.read_matrix(given.origination, given, *_WITHOUT_FORECASTS)
    if isinstance(found, OwnCurves):
        return found
    if not isinstance(found, RegressionFit):
        return estimation.one_chain(found, given, report)
    table = _original_covariates(found, book, given)
    indexed = {name: "prices" for name in given.indexed or () if labels.find(name, list(table)) is not None}
    held = dict.fromkeys(found._predictor.drifts, 0.0) | _clocks_of(found, given)
    clocks = {name: speed for name, speed in held.items() if labels.find(name, list(indexed)) is None}
    prices = Forecasts({"time": [0.0], "prices": 1.0}) if indexed else None
    return found.chains_for(table, forecasts=prices, clocks=clocks, indexed=indexed)


def _joined(column: str, chains: dict[str, Any]) -> Any:
    """Each segment has a chain, or one for each scenario."""
    scenarios = next((own for own in chains.values() if isinstance(own, dict)), None)
    if scenarios is None:
        return BySegment(column, chains)
    return {one: BySegment(column, {name: own[one] for name, own in chains.items()}) for one in scenarios}


def _by_segment(book: Portfolio, given: Given, report: Report) -> Keywords:
    found = {}
    for k, (segment, path) in enumerate(given.matrices.items()):
        seed = None if given.seed is None else given.seed + k  # Each segment's estimate errs by itself.
        own = Report()
        found[segment] = _of_file(path, book, given.but(seed=seed), own)
        report.headline += [f"{segment}: {line}" for line in own.headline]
        report.notes += [one if one.code == WHAT_WAS_READ else introduced(f"{segment}: ", one) for one in own.notes]
    keywords = dict(collections.ChainMap(*found.values()))
    keywords["chain"] = _joined(given.segment, {name: own["chain"] for name, own in found.items()})
    if "sampled_chains" in keywords:
        draws = zip(*(own["sampled_chains"] for own in found.values()), strict=True)
        keywords["sampled_chains"] = [_joined(given.segment, dict(zip(found, one, strict=True))) for one in draws]
    return keywords


def read_model(book: Portfolio, given: Given, report: Report) -> Keywords:
    if len(given.peek("matrix", "matrices", "curves")) > 1:
        raise InputError("MATRIX, --matrices and --curves each give the whole model, so give only one of them.")
    if given.has("estimation_risk"):
        checks.whole(given.estimation_risk, "--estimation-risk", least=2)
    if given.matrix is not None:
        return _of_file(given.matrix, book, given, report)
    if given.matrices is not None:
        return _by_segment(book, given, report)
    if given.curves is not None:
        return _of_curves(_curves_in_columns(book, given.curves), given, report)
    return {"chain": None}
