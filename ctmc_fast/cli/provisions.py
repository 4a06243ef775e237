"""The command ecl."""

import dataclasses
import functools
from typing import Any

import numpy as np

from .. import plot
from ..base.errors import InputError
from ..base.text import headline
from ..data.forecasts import ONLY_SCENARIO
from ..loans.chains import OwnCurves
from ..loans.lgd_curve import LgdCurve
from ..plot.canvas import literal
from ..portfolio.positions import exposure_at_default
from ..portfolio.segments import BySegment
from ..provisions.credit_loss import expected_credit_loss
from ..provisions.result import CreditLoss, totals_by
from ..provisions.staging import Staging
from . import inputs, models, positions
from .cluster import cluster
from .flags import STAGING
from .given import Given
from .loss_tables import money
from .report import Panel, Report, Table


def _staging(given: Given) -> Staging | None:
    limits = given.take(STAGING, prefix="staging_")
    if not limits and not given.has("origination"):
        return None
    limits.pop("staging", None)
    return Staging(**limits)


def _lgds(given: Given, model: dict[str, Any]) -> Any:
    """A scenario's own LGDs take the place of the curve."""
    curve = None if given.lgd_curve is None else LgdCurve(*given.lgd_curve)
    if curve is None or given.scenario_lgd is None:
        return curve or given.scenario_lgd
    chain = model["chain"]
    names = chain if isinstance(chain, dict) else model.get("weights") or getattr(chain, "scenarios", [ONLY_SCENARIO])
    return dict.fromkeys(names, curve) | given.scenario_lgd


def _read_provision(path: str, flag: str) -> CreditLoss:
    if (saved := inputs.open_saved(path, CreditLoss)) is None:
        raise InputError(f"{flag} has {path}; give the JSON file that an earlier ecl --save wrote.")
    return saved


def _totals_table(result: CreditLoss, by: str) -> Table:
    names, totals = totals_by(
        result, by, exposure_at_default(result.portfolio), result.twelve_month, result.lifetime, result.ecl
    )
    rows: list[list[Any]] = [[name, *row] for name, row in zip(names, totals.T.tolist(), strict=True)]
    if by != "stage":
        rows.sort(key=lambda row: -abs(row[-1]))
    columns = [by, "exposure", "twelve_month", "lifetime", "ecl"]
    return Table(f"By {by}", columns, rows, money(totals[-1]), ranked=by != "stage")


def _draw_segment(chains: dict[str, Any], segment: Any, ax: Any) -> None:
    own = {scenario: by_segment.chains[segment] for scenario, by_segment in chains.items()}
    plot.scenario_curves(own, ax=ax).set_title(literal(segment))


def _panels(result: CreditLoss, model: Any) -> list[Panel]:
    chains = model if isinstance(model, dict) else {"base": model}
    first = next(iter(chains.values()))
    parts = first.chains.values() if isinstance(first, BySegment) else [first]
    if any(one is None or isinstance(one, OwnCurves) for one in parts):
        return [functools.partial(plot.run_off, result)]
    if isinstance(first, BySegment):
        return [functools.partial(_draw_segment, chains, name) for name in first.chains]
    return [functools.partial(plot.scenario_curves, chains)]


def ecl(given: Given) -> Report:
    """Work out a loan book's expected credit loss under IFRS 9.

    Reads a loan book, and takes each loan's probability of default (PD) from a transition matrix, a saved model or the
    book's own columns. Reports the expected credit loss (ECL) under IFRS 9, in total and by stage: over 12 months in
    stage 1, and over the loan's life in stages 2 and 3. Each period's loss is its PD times the loss given default (LGD)
    times the balance, discounted to today. With --forecasts, the ECL is a weighted average over economic scenarios.
    """
    report = Report()
    level, staging = given.confidence(), _staging(given)
    opening = None if given.opening is None else _read_provision(given.opening, "--opening")
    through = {cause: _read_provision(path, "--through") for cause, path in (given.through or {}).items()}
    book = positions.read_book(given, report, for_provisions=True)
    model = models.read_model(book, given, report)
    if staging is not None and given.has("origination"):
        staging = dataclasses.replace(staging, origination=models.read_origination(book, given, report))
    rules: dict[str, Any] = given.take("accrue", "workers", "as_of") | {"staging": staging, "lgd": _lgds(given, model)}
    if given.payments_every is not None:
        rules["period"] = given.payments_every
    report.headline.append(headline(book))
    if given.lgd_curve is not None:
        report.headline.append(f"The LGD follows {given.lgd_curve[0]}, by the curve of --lgd-curve")
    given.refuse_unused()
    with cluster(given.scheduler) as client:
        result = expected_credit_loss(book, **model, **rules, executor=client)

    columns, figures, title = ["value"], [result.total], "Expected credit loss"
    if len(result.samples):
        bounds = result.interval(level)
        columns, figures = [*columns, "low", "high"], [*figures, float(bounds.low), float(bounds.high)]
        title += f", with a {100 * level:g}% interval from {len(result.samples)} draws"
    report.tables["ecl"] = Table.of(title, ["total"], columns, np.array([figures]), money(result.total))
    if given.forecasts is not None or len(result.weights) > 1:
        rows = [[name, result.weights[name], total] for name, total in result.by_scenario.items()]
        report.tables["by_scenario"] = Table("By scenario", ["scenario", "weight", "ecl"], rows, money(result.total))
    for by in dict.fromkeys(["stage", *(["stage_reason"] if staging else []), *(given.by or ())]):
        report.tables[f"by_{by}"] = _totals_table(result, by)
    if given.by_period:
        periods = result.by_period().rename(index="{:.6g}".format)
        report.tables["by_period"] = Table.of_frame(
            "Expected balances, defaults and losses", periods, money(result.total)
        )
    if opening is not None:
        moves = result.movement(opening, key=given.key, through=through)
        report.tables["movement"] = Table.of_frame("Movement in the allowance", moves, money(result.total))
    report.panels = _panels(result, model["chain"])
    report.facts |= {"total": result.total, "seed": given.seed}
    report.facts |= {"as_of": result.as_of, "release": result.release, "digest": result.digest}
    report.notes += result.notes
    report.result = result
    return report
