"""The commands that work out a portfolio's losses: risk and losses."""

import argparse
import functools
from typing import Any

from .. import plot
from ..base import checks
from ..base.errors import InputError
from ..base.hints import Executor
from ..base.notes import Note
from ..base.text import headline
from ..portfolio.positions import Portfolio
from ..risk.charges import ES_LEVEL, VAR_LEVEL, RiskCharges, risk_charges
from ..risk.engines import checked_engine, first_engine
from ..risk.losses import Losses
from ..risk.simulation import simulate_losses
from . import inputs, loss_tables, models, positions, values
from .cluster import cluster
from .flags import LOSS_MODEL, SAMPLING
from .given import Given
from .loss_tables import Measure
from .report import Report
from .warm_up import compiling_the_simulation

_TITLES_OF_SPLIT = {  # By measure, and then by the charge whose losses are split.
    "var": {"irc": "IRC", "idr": "IDR"},
    "capital": {"irc": "IRC less the expected loss", "idr": "IDR less the expected loss"},
    "expected_loss": {"irc": "the expected loss from migration and default", "idr": "the expected loss from default"},
}


def _read_yields(given: Given, report: Report) -> Any:
    if given.segment is None or "=" not in given.yields:
        return inputs.read_table(given.yields, report, of_yields=True)
    try:
        paths = values.named_files(given.yields)
    except argparse.ArgumentTypeError as error:
        raise InputError(f"For --yields by segment, {error}.") from None
    return {segment: inputs.read_table(path, report, of_yields=True) for segment, path in paths.items()}


def _read_all(
    given: Given, report: Report, *, has_precision: bool, may_migrate: bool = True
) -> tuple[Portfolio, Portfolio | None, models.Keywords]:
    """The book, any trades, and the arguments that `risk_charges` and `simulate_losses` share."""
    checks.precision(given.parts_precision)
    engine = checked_engine(given.engine or "auto", given.importance_sampling)
    engine = first_engine(engine, has_precision=has_precision, scenarios=given.scenarios)
    with compiling_the_simulation(engine, given.workers):
        book = positions.read_book(given, report)  # Its faults are found before the wait for a fit.
        trades = positions.read_trades(book, given, report)
        keywords = models.read_model(book, given, report)
    is_stressed = given.has("given") and book.pd is not None and book.values is None
    report.headline.append(headline(book) + (" without the stress" if is_stressed else ""))
    keywords |= given.take(LOSS_MODEL, SAMPLING, "workers") | {"rng": given.seed}
    if book.loadings is None:
        keywords |= given.take("correlation")
    if "liquidity_horizon" in book._labelling.columns and "liquidity_horizon" not in keywords:
        keywords["liquidity_horizon"] = "liquidity_horizon"
        report.notes.append(Note("Liquidity horizons were taken from the portfolio.", code="column_read"))
    if given.factor_correlation is not None:
        keywords["factor_correlation"] = inputs.read_table(given.factor_correlation, report)
    if may_migrate and given.yields is not None:
        keywords["yields"] = _read_yields(given, report)
    given.refuse_unused()
    return book, trades, keywords


def _without_stress(keywords: models.Keywords) -> models.Keywords:
    return {name: value for name, value in keywords.items() if name not in ("given", "sampled_chains")}


def _add_parts(split: dict[str, Measure], given: Given, report: Report, client: Executor | None) -> None:
    if given.contributions is not None:
        for name, measure in split.items():
            report.tables[name] = loss_tables.contributions_table(
                measure, by=given.contributions, precision=given.parts_precision, client=client
            )


def _add_trades_and_factors(
    measures: list[Measure], heading: str, trades: Portfolio | None, given: Given, report: Report
) -> None:
    if trades is not None:
        report.tables["incremental"] = loss_tables.incremental_table(
            measures, trades, heading, by=given.incremental_by, precision=given.parts_precision
        )
    if given.tail_factors:
        report.tables["tail_factors"] = loss_tables.tail_factors_table([one for one in measures if one.kind == "var"])


def _to_split(charges: RiskCharges, kind: str) -> dict[str, Measure]:
    """The figures that get a table of contributions, by that table's name."""
    measures = loss_tables.measures_of(charges)
    if kind == "es":
        of_defaults = Measure(f"ES {100 * ES_LEVEL:g}% of default losses", charges.default_losses, "es", ES_LEVEL)
        return {"contributions": measures.get("irc_es", of_defaults)}
    split = [
        measures[name]._replace(name=title, kind=kind)
        for name, title in _TITLES_OF_SPLIT[kind].items()
        if name in measures
    ]
    return dict(zip(("contributions", "idr_contributions"), split, strict=False))


def risk(given: Given) -> Report:
    """Work out a portfolio's one-year capital charges.

    Reads a portfolio and a transition matrix or saved fit, works out a year's losses, and reports three charges with
    their standard errors. The incremental risk charge (IRC) is the 99.9% value at risk (VaR) from rating migration and
    default, and IRC-ES is the 97.5% expected shortfall (ES) of the same losses. Incremental default risk (IDR) is the
    99.9% VaR from default alone. IRC and IRC-ES need ratings, and either --yields with durations or each position's
    value in every rating; IDR needs only an exposure, a loss given default (LGD) and a rating or probability of default
    (PD).
    """
    report = Report()
    level = given.confidence()
    book, trades, keywords = _read_all(
        given, report, has_precision=given.has("precision") or not given.has("scenarios")
    )
    with cluster(given.scheduler) as client:
        keywords["executor"] = client
        charges = risk_charges(book, **keywords)
        report.tables["charges"] = loss_tables.charges_table(charges, level)
        unstressed = risk_charges(book, **_without_stress(keywords)) if given.given and given.plot else None
        _add_parts(_to_split(charges, given.measure or "es"), given, report, client)
    _add_trades_and_factors(list(loss_tables.measures_of(charges).values()), "charge", trades, given, report)
    for title, name in (("Migration and default", "migration_losses"), ("Default alone", "default_losses")):
        if (run := getattr(charges, name)) is not None:
            report.panels.append(functools.partial(_draw_losses, run, getattr(unstressed, name, None), title))
    first = charges.migration_losses or charges.default_losses
    report.facts |= {
        "engine": first.engine,
        "idr_engine": charges.default_losses.engine,
        "scenarios": first._distribution.scenarios,
        "idr_scenarios": charges.default_losses._distribution.scenarios,
        "seed": given.seed,
    }
    report.notes += charges.notes
    report.result = charges
    return report


def _draw_losses(run: Losses, baseline: Losses | None, title: str, ax: Any) -> None:
    plot.losses(run, baseline=baseline, ax=ax).set_title(title)


def losses(given: Given) -> Report:
    """Work out a portfolio's loss distribution over any horizon.

    Reads a portfolio in which each position has an exposure, a loss given default (LGD) and either a probability of
    default (PD) or a rating; ratings also need a transition matrix or saved fit. Counts the losses from default, or
    from rating migration too. Reports the expected loss, standard deviation, value at risk (VaR) and expected shortfall
    (ES), each with its standard error.
    """
    report = Report()
    if str(given.save).lower().endswith(".csv"):
        raise InputError(
            f"--save is {given.save}, but a distribution of losses is not one table. "
            "Save it as .json, or use --output for the report as CSV."
        )
    var_levels = [checks.level(level, "--var") for level in given.var or [VAR_LEVEL]]
    es_levels = [checks.level(level, "--es") for level in given.es or [ES_LEVEL]]
    horizon = 1.0 if given.horizon is None else given.horizon
    mode = given.mode or ("migration" if given.has("yields") else "default")
    has_precision = given.has("precision") or given.engine == "integrate"
    book, trades, keywords = _read_all(given, report, has_precision=has_precision, may_migrate=mode == "migration")
    if has_precision or given.importance_sampling:
        keywords["levels"] = var_levels + es_levels
    with cluster(given.scheduler) as client:
        keywords |= {"mode": mode, "horizon": horizon, "step": given.step, "executor": client}
        run = simulate_losses(book, **keywords)
        unstressed = simulate_losses(book, **_without_stress(keywords)) if given.given and given.plot else None
        of_var = [Measure.at(run, "var", level) for level in var_levels]
        of_es = [Measure.at(run, "es", level) for level in es_levels]
        in_steps = "" if given.step is None else f" in steps of {given.step:.3g}y"
        title = f"Losses from {mode} over {horizon:g}y{in_steps}, from {run._distribution.described()}"
        report.tables["measures"] = loss_tables.measures_table(run, title, of_var + of_es)
        kind = given.measure or "es"
        to_split = Measure.at(run, kind, es_levels[0] if kind == "es" else var_levels[0])
        _add_parts({"contributions": to_split}, given, report, client)
    _add_trades_and_factors(of_var + of_es, "measure", trades, given, report)
    if given.tail_probability:
        report.tables["tail_probability"] = loss_tables.tail_probability_table(run, given.tail_probability)
    report.facts |= {
        "mode": mode,
        "horizon": horizon,
        "engine": run.engine,
        "scenarios": run._distribution.scenarios,
        "seed": given.seed,
    }
    report.notes += run.notes
    report.result = run
    report.panels = [
        functools.partial(plot.losses, run, baseline=unstressed, var_level=var_levels[0], es_level=es_levels[0])
    ]
    return report
