"""The commands cycle and ecl."""

import argparse
import functools
import shlex
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import checks, plot
from ..data.forecasts import UNIT_ASSUMED, Forecasts
from ..data.transitions import Transitions
from ..errors import InputError
from ..estimators.base.fit import Fit
from ..estimators.cycle.fit import CycleFit, fit_cycle
from ..io.formats import files
from ..models.chain import MarkovChain
from ..models.cycle import CreditCycle
from ..notes import NO_EFFECT, Note, references_of
from ..plot.canvas import literal
from ..provisions.credit_loss import CreditLoss, expected_credit_loss, totals_by
from ..text import headline, probability, six_decimals
from . import inputs, options, positions, segments
from .loss_tables import money
from .options import given
from .posterior import posterior_of, read_evidence
from .report import Report, Table

_FORECASTS = ("z", "scenario", "time", "weight", "time_unit", *options.SPELLING)
_SHOWN_FACTORS = {"z = +2 for a period": 2.0, "z = 0": 0.0, "z = -2": -2.0}


def _read_periods(arguments: argparse.Namespace) -> Transitions | CycleFit:
    if arguments.cohorts is None:
        inputs.refuse(given(arguments, *options.RECORDS, "start", "end"), "There is no --cohorts")
        return inputs.read_matrix(arguments, (CycleFit, Transitions))
    shared = ("states", "default", "withdrawn", *options.SPELLING)
    unused = {name: value for name, value in inputs.matrix_flags(arguments).items() if name not in shared}
    inputs.refuse(unused, "--cohorts takes rating records")
    records = inputs.read_records(arguments.matrix, arguments)
    return records.cohorts(arguments.cohorts, **given(arguments, "start", "end"))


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


def _read_forecasts(arguments: argparse.Namespace, period: float) -> Forecasts:
    """Periods that are only numbered are the cycle's own."""
    from ..io.readers.forecasts.read import forecasts_in

    flags = given(arguments, *_FORECASTS, prefix="forecasts_")
    with inputs.with_flags(arguments, "forecasts_"):
        source = inputs.source_of(arguments.forecasts)
        forecasts = inputs.open_saved(source, (Forecasts,), flags)
        if forecasts is None:
            forecasts = forecasts_in(source, usual_length=period, **flags, **given(arguments, "as_of", "dayfirst"))
    notes = [Note(note, code="periods_read") if note.code == UNIT_ASSUMED else note for note in forecasts.notes]
    notes = [note for note in notes if note.code != NO_EFFECT or "as_of=" not in references_of(note)]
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
    inputs.refuse(given(arguments, "method", "calibrate") | inputs.estimator_flags(arguments), "The model is the cycle")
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
    own = given(arguments, "persistence", "correlation", "weights", *(f"forecasts_{name}" for name in _FORECASTS))
    inputs.refuse(own, "There is no --forecasts")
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


def _draw_segment(chains: dict[str, Any], segment: str, ax: Any) -> None:
    own = {scenario: by_segment.chains[segment] for scenario, by_segment in chains.items()}
    plot.scenario_curves(own, ax=ax).set_title(literal(segment))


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
    keywords = segments.by_segment(read_keywords, arguments, report)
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
    if arguments.segment is not None:
        report.panels = [functools.partial(_draw_segment, chains, name) for name in next(iter(chains.values())).chains]
    report.facts |= {"total": result.total, "seed": arguments.seed}
    report.notes += result.notes
    report.result = result
    return report


def _add_cycle(commands: options.Commands) -> None:
    examples = """
  ctmc-fast cycle yearly.csv --plot cycle.png --save cycle.json
  ctmc-fast cycle ratings.csv --cohorts 1"""
    parser = options.add_command(
        commands, "cycle", cycle, examples, tables="correlation long_run_pd factors long_run_matrix"
    )
    parser.add_argument("matrix", metavar="MATRIX", help="counts for each period, or defaults by period and grade")
    group = parser.add_argument_group("results")
    group.add_argument("--cohorts", type=options.years, metavar="T", help="MATRIX holds rating records: count them so")
    group.add_argument("--level", type=options.share, metavar="P", help="of the intervals (0.95)")
    options.add_output(parser, saved="the fit", plotted="the factors, and PDs in good and bad times")
    options.add_matrix(parser)
    group = parser.add_argument_group("reading rating records, with --cohorts")
    options.add_records(group)
    for end in ("start", "end"):
        group.add_argument(f"--{end}", type=options.moment, metavar="TIME", help="of the window, such as 2020-12-31")


def _add_ecl(commands: options.Commands) -> None:
    examples = """
  ctmc-fast ecl yearly.csv loans.csv --forecasts forecasts.csv --as-of 2025-12-31
  ctmc-fast ecl roll-rates.csv loans.csv --matrix-horizon 1m --method powers --by sector
  ctmc-fast ecl loans-with-pds.csv --save positions.csv"""
    parser = options.add_command(commands, "ecl", ecl, examples, tables="ecl by_*")
    parser.add_argument("matrix", metavar="MATRIX", nargs="?", help="matrices, or a saved fit; not needed with PDs")
    parser.add_argument("portfolio", metavar="PORTFOLIO", help="a table with one loan a row")
    group = parser.add_argument_group("the model")
    group.add_argument("--forecasts", metavar="FILE", help="z by scenario and period, and each scenario's weight")
    group.add_argument("--weights", type=options.named_numbers, metavar="NAME=X,...", help="of the scenarios (FILE's)")
    segments.add_flags(group)
    group.add_argument("--persistence", type=float, metavar="X", help="of z after the forecast (0)")
    group.add_argument("--correlation", type=options.share, metavar="X", help="of the cycle (from MATRIX's periods)")
    group.add_argument("--payments-every", type=options.years, metavar="T", help="the time between payments (1m)")
    group = parser.add_argument_group("results")
    group.add_argument("--by", nargs="+", metavar="COLUMN", help="totals by position, obligor, rating or any column")
    group.add_argument("--estimation-risk", type=options.whole, metavar="N", help="an interval, from N draws")
    group.add_argument("--level", type=options.share, metavar="P", help="of that interval (0.95)")
    options.add_output(parser, saved="each position's loss", plotted="the PDs by scenario")
    positions.add_flags(parser, loan_terms=True)
    group = parser.add_argument_group("reading the forecasts (found from the file unless given)")
    for name in ("z", "scenario", "time", "weight"):
        group.add_argument(f"--forecasts-{name}", metavar="COLUMN", help=f"the column of the {name}")
    group.add_argument("--forecasts-time-unit", metavar="UNIT", help="of periods that are only numbered (the cycle's)")
    options.add_spelling(group, "forecasts-")
    options.add_estimator(parser, "em")
    options.add_matrix(parser)


def add_commands(commands: options.Commands) -> None:
    _add_cycle(commands)
    _add_ecl(commands)
