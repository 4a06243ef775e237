"""The command ecl."""

import argparse
import functools
import shlex
from typing import Any

import numpy as np

from .. import plot
from ..base import checks, labels
from ..base.errors import InputError, listing, warn
from ..base.text import headline
from ..data.forecasts import Forecasts
from ..data.transitions import Transitions
from ..estimators.base.fit import Fit
from ..estimators.cycle.result import CycleFit
from ..estimators.regression.result import RegressionFit, predictor_of
from ..io.formats import files
from ..loans.chains import LoanChains, OwnCurves
from ..loans.covariates import fitted_clocks, quantities
from ..loans.default_curves import DefaultCurves
from ..models.chain import MarkovChain
from ..models.cycle import CreditCycle
from ..plot.canvas import literal
from ..portfolio.positions import Portfolio, exposure_at_default, named_columns
from ..provisions.credit_loss import expected_credit_loss
from ..provisions.result import CreditLoss, totals_by
from ..provisions.staging import Staging
from . import inputs, options, positions, segments
from .cluster import cluster
from .cycle import as_fit
from .loss_tables import money
from .options import given
from .posterior import posterior_of, read_evidence
from .report import Report, Table

_FORECASTS = ("z", "scenario", "time", "weight", "time_unit", *options.SPELLING)


def _read_forecasts(arguments: argparse.Namespace, period: float | None) -> Forecasts:
    """Periods that are only numbered are the cycle's own `period`, or else years."""
    from ..io.readers.forecasts.read import FORECASTS_HAVE_NO_DATES, forecasts_in

    flags = given(arguments, *_FORECASTS, prefix="forecasts_")
    with inputs.with_flags(arguments, "forecasts_"):
        source = inputs.source_of(arguments.forecasts)
        forecasts = inputs.open_saved(source, (Forecasts,), flags)
        if forecasts is None:
            forecasts = forecasts_in(source, model_period=period, **flags, **given(arguments, "as_of", "dayfirst"))
    notes = [note for note in forecasts.notes if note != FORECASTS_HAVE_NO_DATES]  # The date also serves the book.
    forecasts.notes = inputs.about_file(files.name_of(source), notes, arguments, "forecasts_")
    return forecasts


def _weights(forecasts: Forecasts, arguments: argparse.Namespace) -> dict[str, float]:
    weights = arguments.weights or forecasts.weights
    if weights is None:
        share = 1 / len(forecasts.scenarios)
        example = shlex.quote(",".join(f"{name}={share:.7g}" for name in forecasts.scenarios))
        raise InputError(
            f"{arguments.forecasts} has {len(forecasts.scenarios)} scenarios, and no column 'weight'. "
            f"Add one, or give each its probability, as in --weights {example}"
        )
    return weights


def _along_forecasts(arguments: argparse.Namespace, report: Report) -> dict[str, Any]:
    """The chains, their weights and their samples."""
    if arguments.matrix is None:
        raise InputError("There is no MATRIX, so --forecasts would have no effect.")
    inputs.refuse(
        given(arguments, "method", "calibrate") | inputs.estimator_flags(arguments),
        "With --forecasts the model is the credit cycle",
    )
    found = inputs.read_matrix(arguments, (CycleFit, CreditCycle, Transitions, Fit, MarkovChain))
    fit = None
    if isinstance(found, CreditCycle | CycleFit):
        inputs.refuse(given(arguments, "correlation"), f"{arguments.matrix} has its own correlation")
    if arguments.correlation is not None or isinstance(found, CreditCycle):
        inputs.refuse(given(arguments, "drivers", "driver_columns"), "The cycle is given, not estimated")
    if arguments.correlation is not None:
        report.notes += getattr(found, "notes", ())
        model = CreditCycle(found, arguments.correlation)
    elif isinstance(found, Transitions | CycleFit):
        fit = as_fit(found, arguments, report)
        model = fit.cycle
    elif isinstance(found, CreditCycle):
        model = found
    else:
        raise InputError(
            "--forecasts needs the credit cycle's correlation, which a single fit or generator does not have. "
            "Give --correlation, or a MATRIX with counts for several periods."
        )

    forecasts = _read_forecasts(arguments, model.horizon)

    def chains_of(one: CreditCycle) -> dict[str, Any]:
        with inputs.with_flags(arguments, "forecasts_"):
            return one.chains(forecasts, **given(arguments, "persistence"))

    keywords: dict[str, Any] = {"chain": chains_of(model), "weights": _weights(forecasts, arguments)}
    report.notes += forecasts.notes
    if arguments.estimation_risk is not None:
        if fit is None:
            raise InputError("--estimation-risk needs a cycle that was estimated from several periods.")
        keywords["sampled_chains"] = list(
            map(chains_of, fit.sample_cycles(arguments.estimation_risk, rng=arguments.seed))
        )
    return keywords


def _without_forecasts(arguments: argparse.Namespace, report: Report) -> dict[str, Any]:
    own = given(arguments, "drivers", "driver_columns")
    own |= given(arguments, "persistence", "correlation", "weights", *(f"forecasts_{name}" for name in _FORECASTS))
    inputs.refuse(own, "There is no --forecasts")
    if arguments.estimation_risk is None:
        curves = segments.saved_curves(arguments, report)
        return {"chain": inputs.read_model(arguments, report) if curves is None else curves}
    posterior = posterior_of(read_evidence(arguments, report), arguments, report)
    return {
        "chain": posterior,
        "sampled_chains": posterior.sample_chains(arguments.estimation_risk, rng=arguments.seed),
    }


def _saved_curves(arguments: argparse.Namespace) -> RegressionFit | LoanChains | DefaultCurves | None:
    """What MATRIX holds, if that gives each loan its own curve."""
    found = None if arguments.matrix in (None, "-") else inputs.open_saved(arguments.matrix, (object,), unused={})
    return found if isinstance(found, RegressionFit | LoanChains | DefaultCurves) else None


def _curves_in_columns(book: Portfolio, times: dict[str, str]) -> DefaultCurves:
    columns, count = named_columns(book)
    pds = {}
    for name, time in times.items():
        if (place := labels.find(name, list(columns))) is None:
            raise InputError(f"--curves names {name!r}, but the portfolio's columns are: {listing(columns, 30)}.")
        try:
            pds[options.years(time)] = quantities(list(columns.values())[place], name, count, may_be_missing=True)
        except argparse.ArgumentTypeError as error:
            raise InputError(f"For --curves, {error}.") from None
    if len(pds) < len(times):
        raise InputError("--curves gives two columns the same time.")
    return DefaultCurves(sorted(pds), [pds[time] for time in sorted(pds)])


def _chains_for(fit: RegressionFit, book: Portfolio, arguments: argparse.Namespace, report: Report) -> LoanChains:
    """Covariates that were clocks in the records go on growing, unless --clocks says otherwise."""
    report.headline.append(headline(fit))
    forecasts = None if arguments.forecasts is None else _read_forecasts(arguments, period=None)
    clocks = fitted_clocks(predictor_of(fit), forecasts) | (arguments.clocks or {})
    chains = fit.chains_for(book, forecasts=forecasts, clocks=clocks)
    for note in fit.notes:
        if note in chains.notes:  # The fit's own warnings hold for the provision too.
            warn(note)
    report.headline += [line for line in repr(chains).splitlines() if not line.startswith("Note: ")]
    if forecasts is not None and len(forecasts.scenarios) > 1:
        arguments.weights = _weights(forecasts, arguments)
    return chains


def _for_each_loan(saved: Any, book: Portfolio, arguments: argparse.Namespace, report: Report) -> dict[str, Any]:
    unused = given(arguments, "method", "calibrate", "persistence", "correlation", "segment", "matrices", "forecasts_z")
    unused |= given(arguments, "drivers", "driver_columns")
    if not isinstance(saved, RegressionFit):
        unused |= given(arguments, "forecasts", "clocks")
    inputs.refuse(
        unused | inputs.matrix_flags(arguments) | inputs.estimator_flags(arguments), "Each loan has its own PD curve"
    )
    if arguments.curves is not None and arguments.matrix is not None:
        raise InputError("--curves takes the PDs from the portfolio, so leave out MATRIX.")
    model: LoanChains | DefaultCurves
    if isinstance(saved, RegressionFit):
        model = _chains_for(saved, book, arguments, report)
    else:
        model = _curves_in_columns(book, arguments.curves) if saved is None else saved
        report.headline.append(headline(model))
    keywords = {"chain": model} | given(arguments, "weights")
    if arguments.estimation_risk is not None:
        if not isinstance(model, LoanChains):
            raise InputError(
                "--estimation-risk needs a fitted model to draw from, but these PD curves were given directly."
            )
        keywords["sampled_chains"] = model.sample_chains(arguments.estimation_risk, rng=arguments.seed)
    return keywords


def _rules(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keywords that are the same for any kind of chain."""
    keywords = given(arguments, "accrue", "workers")
    limits = given(arguments, "ratio", "increase", "low_risk", "by_scenario", prefix="staging_")
    limits |= given(arguments, "stage_2_days", "stage_3_days")
    if arguments.staging or limits:
        keywords["staging"] = Staging(**limits)
    if arguments.scenario_lgd is not None:
        keywords["lgd"] = {name: options.number_or_name(text) for name, text in arguments.scenario_lgd.items()}
    if arguments.payments_every is not None:
        keywords["period"] = arguments.payments_every
    return keywords


def _opening(arguments: argparse.Namespace) -> CreditLoss | None:
    if (arguments.opening is None) != (arguments.key is None):
        raise InputError("--opening FILE and --key COLUMN go together: give both, or neither.")
    if arguments.opening is None:
        return None
    if (opening := inputs.open_saved(arguments.opening, (CreditLoss,), unused={})) is None:
        raise InputError(f"--opening is {arguments.opening}; give the JSON file that an earlier ecl --save wrote.")
    return opening


def _totals_table(result: CreditLoss, by: str) -> Table:
    names, totals = totals_by(
        result, by, exposure_at_default(result.portfolio), result.twelve_month, result.lifetime, result.ecl
    )
    rows: list[list[Any]] = [[name, *row] for name, row in zip(names, totals.T.tolist(), strict=True)]
    if by != "stage":
        rows.sort(key=lambda row: -abs(row[-1]))
    columns = [by, "exposure", "twelve_month", "lifetime", "ecl"]
    return Table(f"By {by}", columns, rows, money(totals[-1]), ranked=by != "stage")


def _draw_segment(chains: dict[str, Any], segment: str, ax: Any) -> None:
    own = {scenario: by_segment.chains[segment] for scenario, by_segment in chains.items()}
    plot.scenario_curves(own, ax=ax).set_title(literal(segment))


def ecl(arguments: argparse.Namespace) -> Report:
    """Work out a loan book's expected credit loss under IFRS 9.

    Reads a loan book, and takes each loan's probability of default (PD) from a transition matrix, a saved model or the
    book's own columns. Reports the expected credit loss (ECL) under IFRS 9, in total and by stage: over 12 months in
    stage 1, and over the loan's life in stages 2 and 3. Each period's loss is its PD times the loss given default (LGD)
    times the balance, discounted to today. With --forecasts, the ECL is a weighted average over economic scenarios.
    """
    report = Report()
    if arguments.estimation_risk is None:
        inputs.refuse(given(arguments, "level"), "There is no --estimation-risk")
    else:
        checks.whole(arguments.estimation_risk, "--estimation-risk", least=2)
    level = options.level_of(arguments)
    opening, rules, saved = _opening(arguments), _rules(arguments), _saved_curves(arguments)
    has_own_curves = saved is not None or arguments.curves is not None
    if has_own_curves:
        book = positions.read_book(arguments, report)
        keywords = _for_each_loan(saved, book, arguments, report)
    else:
        inputs.refuse(given(arguments, "clocks"), "MATRIX is not a saved regression")
        read_keywords = _without_forecasts if arguments.forecasts is None else _along_forecasts
        keywords = segments.by_segment(read_keywords, arguments, report)
        book = positions.read_book(arguments, report)
    with cluster(arguments.scheduler) as client:
        result = expected_credit_loss(book, **keywords, **rules, executor=client)

    columns, figures, title = ["value"], [result.total], "Expected credit loss"
    if len(result.samples):
        bounds = result.interval(level)
        columns, figures = [*columns, "low", "high"], [*figures, float(bounds.low), float(bounds.high)]
        title += f", with a {100 * level:g}% interval from {len(result.samples)} draws"
    report.tables["ecl"] = Table.of(title, ["total"], columns, np.array([figures]), money(result.total))
    if arguments.forecasts is not None or len(result.weights) > 1:
        rows = [[name, result.weights[name], total] for name, total in result.by_scenario.items()]
        report.tables["by_scenario"] = Table("By scenario", ["scenario", "weight", "ecl"], rows, money(result.total))
    for by in dict.fromkeys(["stage", *(["stage_reason"] if "staging" in rules else []), *(arguments.by or ())]):
        report.tables[f"by_{by}"] = _totals_table(result, by)
    if arguments.by_period:
        periods = result.by_period().rename(index="{:.6g}".format)
        report.tables["by_period"] = Table.of_frame(
            "Expected balances, defaults and losses", periods, money(result.total)
        )
    if opening is not None:
        moves = result.movement(opening, key=arguments.key)
        report.tables["movement"] = Table.of_frame("Movement in the allowance", moves, money(result.total))
    chains = keywords["chain"] if arguments.forecasts is not None else {"base": keywords["chain"]}
    in_segments = [] if arguments.segment is None else next(iter(chains.values())).chains.values()
    if has_own_curves or keywords["chain"] is None or any(isinstance(one, OwnCurves) for one in in_segments):
        report.panels = [functools.partial(plot.run_off, result)]
    elif arguments.segment is not None:
        report.panels = [functools.partial(_draw_segment, chains, name) for name in next(iter(chains.values())).chains]
    else:
        report.panels = [functools.partial(plot.scenario_curves, chains)]
    report.facts |= {"total": result.total, "seed": arguments.seed}
    report.notes += result.notes
    report.result = result
    return report
