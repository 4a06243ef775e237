"""The commands that simulate a portfolio: risk and losses."""

import argparse
import functools
from typing import Any

from .. import checks, plot
from ..errors import InputError
from ..notes import Note
from ..portfolio.positions import Portfolio, labelling_of
from ..risk.charges import ES_LEVEL, VAR_LEVEL, RiskCharges, risk_charges
from ..risk.losses import Losses, distribution_of
from ..risk.sampling.distribution import MEASURES
from ..risk.simulation import simulate_losses
from . import inputs, loss_tables, options, positions, segments
from .cluster import cluster
from .describe import note_pd_order
from .loss_tables import Measure
from .options import given
from .posterior import posterior_of, read_evidence
from .report import Report
from .warm_up import compiling_the_simulation

_MODEL = ("liquidity_horizon", "correlation", "copula", "degrees_of_freedom", "pd_floor", "lgd_correlation")
_POSITIONS = ("rollover", "given")
_SIMULATION = ("importance_sampling", "scenarios", "precision", "workers")


def _read_model(arguments: argparse.Namespace, report: Report) -> segments.Keywords:
    model = inputs.read_model(arguments, report)
    if model is not None:
        note_pd_order(model, report)
    return {"chain": model}


def _read_posterior(arguments: argparse.Namespace, report: Report) -> segments.Keywords:
    posterior = posterior_of(read_evidence(arguments, report), arguments, report)
    return {
        "chain": posterior,
        "sampled_chains": posterior.sample_chains(arguments.estimation_risk, rng=arguments.seed),
    }


def _read_yields(arguments: argparse.Namespace, report: Report) -> Any:
    if arguments.segment is None or "=" not in arguments.yields:
        return inputs.read_table(arguments.yields, report, of_yields=True)
    try:
        paths = options.named_files(arguments.yields)
    except argparse.ArgumentTypeError as error:
        raise InputError(f"For --yields by segment, {error}.") from None
    return {segment: inputs.read_table(path, report, of_yields=True) for segment, path in paths.items()}


def _shared_keywords(arguments: argparse.Namespace, book: Portfolio, report: Report) -> dict[str, Any]:
    """The arguments that `risk_charges` and `simulate_losses` share."""
    keywords = given(arguments, *_MODEL, *_POSITIONS, *_SIMULATION) | {"rng": arguments.seed}
    checks.precision(arguments.parts_precision)
    if arguments.incremental is None:
        inputs.refuse(given(arguments, "incremental_by"), "There is no --incremental")
    if arguments.incremental is None and arguments.contributions is None:
        inputs.refuse(given(arguments, "parts_precision"), "There is neither --contributions nor --incremental")
    if book.loadings is not None:
        inputs.refuse(given(arguments, "correlation"), "The portfolio has its own loadings")
    if "liquidity_horizon" in labelling_of(book).columns and "liquidity_horizon" not in keywords:
        keywords["liquidity_horizon"] = "liquidity_horizon"
        report.notes.append(Note("Liquidity horizons were taken from the portfolio.", code="column_read"))
    if arguments.factor_correlation is not None:
        keywords["factor_correlation"] = inputs.read_table(arguments.factor_correlation, report)
    if arguments.yields is not None:
        keywords["yields"] = _read_yields(arguments, report)
    return keywords


def _without_stress(keywords: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in keywords.items() if name != "given"}


def _to_split(charges: RiskCharges, kind: str | None) -> dict[str, Measure]:
    """The figures that get a table of contributions, by that table's name."""
    measures = loss_tables.measures_of(charges)
    if kind == "var" and "irc" in measures:
        return {"contributions": measures["irc"], "idr_contributions": measures["idr"]}
    if kind == "var":
        return {"contributions": measures["idr"]}
    of_defaults = Measure(f"ES {100 * ES_LEVEL:g}% of default losses", charges.default_losses, "es", ES_LEVEL)
    return {"contributions": measures.get("irc_es", of_defaults)}


def risk(arguments: argparse.Namespace) -> Report:
    """Simulate a portfolio's capital charges: IRC, IRC-ES and IDR."""
    report = Report()
    level = options.level_of(arguments)
    with compiling_the_simulation(arguments.workers):
        if arguments.estimation_risk is None:
            inputs.refuse(given(arguments, "level"), "There is no --estimation-risk")
            model = segments.by_segment(_read_model, arguments, report)
        else:
            checks.whole(arguments.estimation_risk, "--estimation-risk", least=2)
        book = positions.read_book(arguments, report)  # Its faults are found before the wait for a posterior.
        trades = positions.read_trades(arguments, report)
        keywords = _shared_keywords(arguments, book, report)
        if arguments.estimation_risk is not None:
            model = segments.by_segment(_read_posterior, arguments, report)
    with cluster(arguments.scheduler) as client:
        charges = risk_charges(book, **model, executor=client, **keywords)
        report.tables["charges"] = loss_tables.charges_table(charges, level)
        unstressed = None
        if arguments.given and arguments.plot:
            unstressed = risk_charges(book, model["chain"], executor=client, **_without_stress(keywords))
        if arguments.contributions is not None:
            for name, measure in _to_split(charges, arguments.measure).items():
                report.tables[name] = loss_tables.contributions_table(
                    measure, by=arguments.contributions, precision=arguments.parts_precision, client=client
                )
    if trades is not None:
        measures = list(loss_tables.measures_of(charges).values())
        report.tables["incremental"] = loss_tables.incremental_table(
            measures, trades, "charge", by=arguments.incremental_by, precision=arguments.parts_precision
        )
    if arguments.tail_factors:
        of_var = [one for one in loss_tables.measures_of(charges).values() if one.kind == "var"]
        report.tables["tail_factors"] = loss_tables.tail_factors_table(of_var)
    for title, name in (("Migration and default", "migration_losses"), ("Default alone", "default_losses")):
        if (run := getattr(charges, name)) is not None:
            report.panels.append(functools.partial(_draw_losses, run, getattr(unstressed, name, None), title))
    first = charges.migration_losses or charges.default_losses
    counts = {
        "scenarios": distribution_of(first).scenarios,
        "idr_scenarios": distribution_of(charges.default_losses).scenarios,
    }
    report.facts |= counts | {"seed": arguments.seed}
    report.notes += charges.notes
    report.result = charges
    return report


def _draw_losses(run: Losses, baseline: Losses | None, title: str, ax: Any) -> None:
    plot.losses(run, baseline=baseline, ax=ax).set_title(title)


def losses(arguments: argparse.Namespace) -> Report:
    """Simulate a portfolio's losses over any horizon: expected loss, VaR and ES."""
    report = Report()
    var_levels = [checks.level(level, "--var") for level in arguments.var]
    es_levels = [checks.level(level, "--es") for level in arguments.es]
    mode = arguments.mode
    if mode is None:
        mode = "default" if arguments.yields is None else "migration"
    if mode == "default":
        inputs.refuse(given(arguments, "yields"), "The mode is default")
    with compiling_the_simulation(arguments.workers):
        model = segments.by_segment(_read_model, arguments, report)
        book = positions.read_book(arguments, report)
        trades = positions.read_trades(arguments, report)
        keywords = _shared_keywords(arguments, book, report)
    if arguments.precision is not None or arguments.importance_sampling:
        keywords["levels"] = var_levels + es_levels
    with cluster(arguments.scheduler) as client:
        keywords |= model | {"mode": mode, "horizon": arguments.horizon, "executor": client}
        run = simulate_losses(book, **keywords)
        unstressed = simulate_losses(book, **_without_stress(keywords)) if arguments.given and arguments.plot else None
        of_var = [Measure.at(run, "var", level) for level in var_levels]
        of_es = [Measure.at(run, "es", level) for level in es_levels]
        title = f"Losses from {mode} over {arguments.horizon:g}y, from {distribution_of(run).described()}"
        report.tables["measures"] = loss_tables.measures_table(run, title, of_var + of_es)
        if arguments.contributions is not None:
            split = of_var[0] if arguments.measure == "var" else of_es[0]
            table = loss_tables.contributions_table(
                split, by=arguments.contributions, precision=arguments.parts_precision, client=client
            )
            report.tables["contributions"] = table
    if trades is not None:
        report.tables["incremental"] = loss_tables.incremental_table(
            of_var + of_es, trades, "measure", by=arguments.incremental_by, precision=arguments.parts_precision
        )
    if arguments.tail_probability:
        report.tables["tail_probability"] = loss_tables.tail_probability_table(run, arguments.tail_probability)
    if arguments.tail_factors:
        report.tables["tail_factors"] = loss_tables.tail_factors_table(of_var)
    report.facts |= {
        "mode": mode,
        "horizon": arguments.horizon,
        "scenarios": distribution_of(run).scenarios,
        "seed": arguments.seed,
    }
    report.notes += run.notes
    report.result = run
    report.panels = [
        functools.partial(plot.losses, run, baseline=unstressed, var_level=var_levels[0], es_level=es_levels[0])
    ]
    return report


def _years_or_column(text: str) -> float | str:
    return options.years(text) if text[:1].isdigit() or text[:1] == "." else text


def _add_files(parser: argparse.ArgumentParser, results: options.Group, stored: str) -> None:
    parser.add_argument("matrix", metavar="MATRIX", nargs="?", help="a matrix or a saved fit; not needed with PDs")
    parser.add_argument("portfolio", metavar="PORTFOLIO", help="a table with one position a row")
    results.add_argument("--contributions", metavar="BY", help="split ES by position, obligor, rating or any column")
    results.add_argument("--measure", choices=tuple(MEASURES), help="what --contributions splits (es)")
    results.add_argument("--incremental", metavar="TRADES", help="what these positions would add; read as PORTFOLIO is")
    results.add_argument("--incremental-by", metavar="BY", help="add each position, obligor or group of them by itself")
    results.add_argument(
        "--parts-precision",
        type=options.share,
        metavar="X",
        help="the relative standard error of the largest contributions, and of what trades add",
    )
    results.add_argument("--tail-factors", action="store_true", help="each factor's mean in the scenarios beyond VaR")
    options.add_output(parser, saved=stored, plotted="the loss distribution, with and without any stress")


def _add_model(parser: argparse.ArgumentParser, liquidity: str) -> None:
    group = parser.add_argument_group("the model")
    group.add_argument(
        "--yields", metavar="FILE", help="a table of rating and yield, to value migration; or VALUE=FILE,... by segment"
    )
    segments.add_flags(group)
    group.add_argument("--rollover", action="store_true", default=None, help="renew what matures or is repaid")
    group.add_argument(
        "--given", type=options.named_numbers, metavar="FACTOR=X,...", help="a stress, in standard deviations"
    )
    group.add_argument(
        "--liquidity-horizon", type=_years_or_column, metavar="T", help=f"or a column's name ({liquidity})"
    )
    group.add_argument(
        "--correlation", type=options.number_or_name, metavar="X", help="basel, basel-as-loading or a number (basel)"
    )
    group.add_argument("--loadings", metavar="FILE", help="a table of each sector's loadings on the factors")
    group.add_argument("--factor-correlation", metavar="FILE", help="a labelled matrix (independent factors)")
    group.add_argument("--copula", choices=("gaussian", "t"), help="(gaussian)")
    group.add_argument("--degrees-of-freedom", type=float, metavar="X", help="of the t copula")
    group.add_argument("--pd-floor", type=options.share, metavar="P", help="the least one-year PD, such as 0.0003")
    group.add_argument(
        "--lgd-correlation", type=options.share, metavar="X", help="of a random LGD with the factors (0)"
    )


def _add_simulation(parser: argparse.ArgumentParser, *, precision: str, scenarios: str, shift: str) -> None:
    group = parser.add_argument_group("the simulation")
    group.add_argument(
        "--precision", type=options.share, metavar="X", help=f"the relative standard error ({precision})"
    )
    group.add_argument("--scenarios", type=options.whole, metavar="N", help=f"or the cap for --precision ({scenarios})")
    group.add_argument("--importance-sampling", action=argparse.BooleanOptionalAction, help=f"({shift})")
    group.add_argument("--scheduler", metavar="ADDRESS", help="of a Dask cluster to run on")


def _add_shared(parser: argparse.ArgumentParser, *, liquidity: str, **simulation: str) -> None:
    """The keywords are the command's defaults, as its help shows them."""
    _add_model(parser, liquidity)
    _add_simulation(parser, **simulation)
    positions.add_flags(parser)
    options.add_estimator(parser, "em")
    options.add_matrix(parser)


def _add_risk(commands: options.Commands) -> None:
    examples = """
  ctmc-fast risk matrix.csv book.csv --yields yields.csv --seed 1
  ctmc-fast risk fit.json book.csv --contributions rating --plot losses.png
  ctmc-fast risk fit.json book.csv --precision 0.001 --incremental trades.csv
  ctmc-fast risk matrix.csv book.csv --estimation-risk 200 --scenarios 1e5
  ctmc-fast risk book.csv --segment kind --matrices firm=firms.csv,state=sovereigns.csv
  ctmc-fast risk book-with-pds.csv --pd-floor 0.0003"""
    parser = options.add_command(
        commands, "risk", risk, examples, tables="charges contributions idr_contributions incremental tail_factors"
    )
    group = parser.add_argument_group("results")
    group.add_argument(
        "--estimation-risk",
        type=options.whole,
        metavar="N",
        help="the posterior's charges, with intervals from N draws",
    )
    group.add_argument("--level", type=options.share, metavar="P", help="of those intervals (0.95)")
    _add_files(parser, group, stored="the charges and their scenarios")
    _add_shared(parser, liquidity="3m", precision="0.0025, unless --scenarios", scenarios="up to 500000", shift="on")


def _add_losses(commands: options.Commands) -> None:
    examples = """
  ctmc-fast losses book-with-pds.csv --var 0.99 0.999 --contributions sector
  ctmc-fast losses matrix.csv book.csv --horizon 5 --copula t --degrees-of-freedom 6
  ctmc-fast losses book.csv --loadings loadings.csv --given oil=-3 --plot stress.png
  ctmc-fast losses matrix.csv book.csv --yields yields.csv --liquidity-horizon 3m"""
    parser = options.add_command(
        commands, "losses", losses, examples, tables="measures contributions incremental tail_factors tail_probability"
    )
    group = parser.add_argument_group("results")
    group.add_argument("--mode", choices=("default", "migration"), help="what loses money (migration with --yields)")
    group.add_argument("--horizon", type=options.years, default=1.0, metavar="T", help="years, or as in 3m (1)")
    group.add_argument(
        "--var", type=options.share, nargs="+", default=[VAR_LEVEL], metavar="P", help="levels of VaR (0.999)"
    )
    group.add_argument(
        "--es", type=options.share, nargs="+", default=[ES_LEVEL], metavar="P", help="levels of ES (0.975)"
    )
    group.add_argument("--tail-probability", type=float, nargs="+", metavar="LOSS", help="the chance of losing more")
    _add_files(parser, group, stored="the scenarios")
    _add_shared(parser, liquidity="none", precision="none", scenarios="100000", shift="with --precision")


def add_commands(commands: options.Commands) -> None:
    _add_risk(commands)
    _add_losses(commands)
