"""The commands that simulate a portfolio: risk and losses."""

import argparse
import functools
from typing import Any

from .. import plot
from ..base import checks
from ..base.errors import InputError
from ..base.notes import Note
from ..portfolio.positions import Portfolio, labelling_of
from ..risk.charges import ES_LEVEL, RiskCharges, risk_charges
from ..risk.losses import Losses, distribution_of
from ..risk.simulation import simulate_losses
from . import inputs, loss_tables, options, positions, segments
from .cluster import cluster
from .loss_tables import Measure
from .options import given
from .posterior import posterior_of, read_evidence
from .report import Report
from .warm_up import compiling_the_simulation

_MODEL = ("liquidity_horizon", "correlation", "copula", "degrees_of_freedom", "pd_floor", "lgd_correlation")
_POSITIONS = ("rollover", "given")
_SIMULATION = ("importance_sampling", "scenarios", "precision", "workers")


def _read_model(arguments: argparse.Namespace, report: Report) -> segments.Keywords:
    if (curves := segments.saved_curves(arguments, report)) is not None:
        return {"chain": curves}
    return {"chain": inputs.read_model(arguments, report)}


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
    """Simulate a portfolio's one-year capital charges.

    Reads a portfolio and a transition matrix or saved fit, simulates a year's losses, and reports three charges with
    their standard errors. The incremental risk charge (IRC) is the 99.9% value at risk (VaR) from rating migration and
    default, and IRC-ES is the 97.5% expected shortfall (ES) of the same losses. Incremental default risk (IDR) is the
    99.9% VaR from default alone. IRC and IRC-ES need ratings, and either --yields with durations or each position's
    value in every rating; IDR needs only an exposure, a loss given default (LGD) and a rating or probability of default
    (PD).
    """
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
    """Simulate a portfolio's loss distribution over any horizon.

    Reads a portfolio in which each position has an exposure, a loss given default (LGD) and either a probability of
    default (PD) or a rating; ratings also need a transition matrix or saved fit. Simulates the losses from default, or
    from rating migration too. Reports the expected loss, standard deviation, value at risk (VaR) and expected shortfall
    (ES), each with its standard error.
    """
    report = Report()
    if str(arguments.save).lower().endswith(".csv"):
        raise InputError(
            f"--save is {arguments.save}, but simulated losses are not one table. "
            "Save them as .json, or use --output for the report as CSV."
        )
    var_levels = [checks.level(level, "--var") for level in arguments.var]
    es_levels = [checks.level(level, "--es") for level in arguments.es]
    mode = arguments.mode
    if mode is None:
        mode = "default" if arguments.yields is None else "migration"
    if mode == "default":
        inputs.refuse(given(arguments, "yields"), "--mode default counts no losses from migration")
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
