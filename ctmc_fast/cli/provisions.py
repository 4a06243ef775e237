"""The commands cycle and ecl."""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import checks, plot
from ..data.histories import Histories
from ..data.transitions import Transitions
from ..errors import InputError, listing
from ..estimators.base.fit import Fit
from ..estimators.cycle.fit import CycleFit, fit_cycle
from ..labels import fold
from ..models.chain import MarkovChain
from ..models.cycle import CreditCycle
from ..provisions.credit_loss import CreditLoss, expected_credit_loss, totals_by
from ..text import headline, probability, six_decimals
from . import inputs, options, positions
from .loss_tables import money
from .options import given
from .posterior import posterior_of, read_evidence
from .report import Report, Table

_SHOWN_FACTORS = {"z = +2 for a period": 2.0, "z = 0": 0.0, "z = -2": -2.0}


def _read_periods(arguments: argparse.Namespace) -> Transitions | CycleFit:
    from ..io.readers.histories.read import read_histories

    if arguments.cohorts is None:
        return inputs.read_matrix(arguments, (CycleFit, Transitions))
    flags = inputs.matrix_flags(arguments)
    own = {name: flags.pop(name) for name in ("states", "default", "withdrawn", *options.SPELLING) if name in flags}
    inputs.refuse(flags, "--cohorts takes rating records")
    source = inputs.source_of(arguments.matrix)
    records = inputs.open_saved(source, (Histories,), own) or read_histories(source, **own)
    return records.cohorts(arguments.cohorts)


def _as_fit(found: Transitions | CycleFit, report: Report) -> CycleFit:
    fit = found if isinstance(found, CycleFit) else fit_cycle(found)
    report.headline += [headline(fit.data), headline(fit)]
    report.notes += fit.notes
    return fit


def cycle(arguments: argparse.Namespace) -> Report:
    """Estimate the credit cycle from several periods: its correlation, its factors and long-run PDs."""
    report = Report()
    level = options.level_of(arguments)
    fit = _as_fit(_read_periods(arguments), report)
    states = fit.data.states
    columns = ["value", "low", "high"]
    bounds = fit.correlation_interval(level)
    values = np.array([[fit.correlation, bounds.low, bounds.high]])
    within = f"with {100 * level:g}% profile intervals"
    report.tables["correlation"] = Table.of(f"Correlation, {within}", ["correlation"], columns, values, ".4f")
    report.panels = [functools.partial(plot.factors, fit)]
    if fit.data.default is not None:
        bounds = fit.default_interval(level=level)
        grades = [i for i, state in enumerate(states) if state != fit.data.default]
        values = np.column_stack([fit.long_run_pd, bounds.low, bounds.high])[grades]
        title = f"Long-run PD over {fit.cycle.horizon:g}y, {within}"
        report.tables["long_run_pd"] = Table.of(title, [states[i] for i in grades], columns, values, probability)
        chains = {name: fit.cycle.chain([z]) for name, z in _SHOWN_FACTORS.items()}
        report.panels.append(functools.partial(plot.scenario_curves, chains))
    title = "Factor by period, negative in bad times"
    report.tables["factors"] = Table.of(title, fit.data.periods, ["factor"], fit.factors[:, None], ".2f")
    report.tables["long_run_matrix"] = Table.of("Long-run matrix", states, states, fit.cycle.long_run, six_decimals)
    report.facts |= {"states": states, "default": fit.data.default, "level": level}
    report.facts |= {"log_likelihood": fit.log_likelihood, "converged": fit.converged}
    report.result = fit
    return report


def _read_forecasts(path: str, report: Report) -> tuple[dict[str, float], dict[str, Any]]:
    """Each scenario's weight, and its path of z."""
    table = inputs.read_table(path, report).rename(index=str)
    weights = [name for name in table if fold(name).startswith(("weight", "prob"))]
    if len(weights) != 1 or table.shape[1] < 2:
        raise InputError(f"{path} must have a column 'weight', and one of z for each period; it has {listing(table)}.")
    paths = table.drop(columns=weights)
    return table[weights[0]].to_dict(), {name: row.to_numpy() for name, row in paths.iterrows()}


def _along_forecasts(arguments: argparse.Namespace, report: Report) -> dict[str, Any]:
    """The chains, their weights and their samples."""
    if arguments.matrix is None:
        raise InputError("There is no MATRIX, so --forecasts would have no effect.")
    inputs.refuse(given(arguments, "method", "calibrate") | inputs.estimator_flags(arguments), "The model is the cycle")
    weights, paths = _read_forecasts(arguments.forecasts, report)
    found = inputs.read_matrix(arguments, (CycleFit, CreditCycle, Transitions, Fit, MarkovChain))
    fit = None
    if isinstance(found, CreditCycle | CycleFit):
        inputs.refuse(given(arguments, "correlation"), f"{arguments.matrix} has its own correlation")
    if arguments.correlation is not None:
        report.notes += getattr(found, "notes", ())
        model = CreditCycle(found, arguments.correlation)
    elif isinstance(found, Transitions | CycleFit):
        fit = _as_fit(found, report)
        model = fit.cycle
    elif isinstance(found, CreditCycle):
        model = found
    else:
        raise InputError("A chain does not say how far a cycle moves it. Give --correlation, or several periods.")

    def chains_of(one: CreditCycle) -> dict[str, Any]:
        return {name: one.chain(path, **given(arguments, "persistence")) for name, path in paths.items()}

    keywords: dict[str, Any] = {"chain": chains_of(model), "weights": weights}
    if arguments.estimation_risk is not None:
        if fit is None:
            raise InputError("--estimation-risk needs a cycle that was estimated from several periods.")
        keywords["sampled_chains"] = list(
            map(chains_of, fit.sample_cycles(arguments.estimation_risk, rng=arguments.seed))
        )
    return keywords


def _without_forecasts(arguments: argparse.Namespace, report: Report) -> dict[str, Any]:
    inputs.refuse(given(arguments, "persistence", "correlation"), "There is no --forecasts")
    if arguments.estimation_risk is None:
        return {"chain": inputs.read_model(arguments, report)}
    posterior = posterior_of(read_evidence(arguments, report), arguments, report)
    return {
        "chain": posterior,
        "sampled_chains": posterior.sample_chains(arguments.estimation_risk, rng=arguments.seed),
    }


def _totals_table(result: CreditLoss, by: str) -> Table:
    names, totals = totals_by(result, by, result.portfolio.exposure, result.twelve_month, result.lifetime, result.ecl)
    rows: list[list[Any]] = [[name, *row] for name, row in zip(names, totals.T.tolist(), strict=True)]
    if by != "stage":
        rows.sort(key=lambda row: -abs(row[-1]))
    columns = [by, "exposure", "twelve_month", "lifetime", "ecl"]
    return Table(f"By {by}", columns, rows, money(totals[-1]), ranked=by != "stage")


def ecl(arguments: argparse.Namespace) -> Report:
    """Work out a loan book's expected credit loss under IFRS 9."""
    report = Report()
    if arguments.estimation_risk is None:
        inputs.refuse(given(arguments, "level"), "There is no --estimation-risk")
    else:
        checks.whole(arguments.estimation_risk, "--estimation-risk", least=2)
    level = options.level_of(arguments)
    read_keywords: Callable[..., dict[str, Any]] = (
        _without_forecasts if arguments.forecasts is None else _along_forecasts
    )
    keywords = read_keywords(arguments, report)
    if keywords["chain"] is None:
        inputs.refuse(given(arguments, "plot"), "There is no MATRIX")
    book = positions.read_book(arguments, report)
    if arguments.payments_every is not None:
        keywords["period"] = arguments.payments_every
    result = expected_credit_loss(book, **keywords, **given(arguments, "workers"))

    columns, figures, title = ["value"], [result.total], "Expected credit loss"
    if len(result.samples):
        bounds = result.interval(level)
        columns, figures = [*columns, "low", "high"], [*figures, float(bounds.low), float(bounds.high)]
        title += f", with a {100 * level:g}% interval from {len(result.samples)} draws"
    report.tables["ecl"] = Table.of(title, ["total"], columns, np.array([figures]), money(result.total))
    if arguments.forecasts is not None:
        rows = [[name, result.weights[name], total] for name, total in result.by_scenario.items()]
        report.tables["by_scenario"] = Table("By scenario", ["scenario", "weight", "ecl"], rows, money(result.total))
    for by in dict.fromkeys(["stage", *(arguments.by or ())]):
        report.tables[f"by_{by}"] = _totals_table(result, by)
    chains = keywords["chain"] if arguments.forecasts is not None else {"base": keywords["chain"]}
    report.panels = [functools.partial(plot.scenario_curves, chains)]
    report.facts |= {"total": result.total, "seed": arguments.seed}
    report.notes += result.notes
    report.result = result
    return report


def _add_cycle(commands: options.Commands) -> None:
    examples = """
  ctmc-fast cycle yearly.csv --plot cycle.png --save cycle.json
  ctmc-fast cycle ratings.csv --cohorts 1"""
    parser = options.add_command(commands, "cycle", cycle, examples)
    parser.add_argument("matrix", metavar="MATRIX", help="counts for each period, or defaults by period and grade")
    group = parser.add_argument_group("results")
    group.add_argument("--cohorts", type=options.years, metavar="T", help="MATRIX holds rating records: count them so")
    group.add_argument("--level", type=options.share, metavar="P", help="of the intervals (0.95)")
    options.add_output(parser, saved="the fit", plotted="the factors, and PDs in good and bad times")
    options.add_matrix(parser)


def _add_ecl(commands: options.Commands) -> None:
    examples = """
  ctmc-fast ecl yearly.csv loans.csv --forecasts forecasts.csv --as-of 2025-12-31
  ctmc-fast ecl roll-rates.csv loans.csv --matrix-horizon 1m --method powers --by sector
  ctmc-fast ecl loans-with-pds.csv --save positions.csv"""
    parser = options.add_command(commands, "ecl", ecl, examples)
    parser.add_argument("matrix", metavar="MATRIX", nargs="?", help="matrices, or a saved fit; not needed with PDs")
    parser.add_argument("portfolio", metavar="PORTFOLIO", help="a table with one loan a row")
    group = parser.add_argument_group("the model")
    group.add_argument("--forecasts", metavar="FILE", help="a row for each scenario: its weight, and z for each period")
    group.add_argument("--persistence", type=float, metavar="X", help="of z after the forecast (0)")
    group.add_argument("--correlation", type=options.share, metavar="X", help="of the cycle (from MATRIX's periods)")
    group.add_argument("--payments-every", type=options.years, metavar="T", help="the time between payments (1m)")
    group = parser.add_argument_group("results")
    group.add_argument("--by", nargs="+", metavar="COLUMN", help="totals by position, obligor, rating or any column")
    group.add_argument("--estimation-risk", type=options.whole, metavar="N", help="an interval, from N draws")
    group.add_argument("--level", type=options.share, metavar="P", help="of that interval (0.95)")
    options.add_output(parser, saved="each position's loss", plotted="the PDs by scenario")
    positions.add_flags(parser, loan_terms=True)
    options.add_estimator(parser, "em")
    options.add_matrix(parser)


def add_commands(commands: options.Commands) -> None:
    _add_cycle(commands)
    _add_ecl(commands)
