"""The tables that the commands risk and losses print."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..base.figure import Figure
from ..base.hints import Executor
from ..base.text import probability
from ..portfolio.positions import Portfolio
from ..risk.charges import CHARGES, ES_LEVEL, TITLES, VAR_LEVEL, RiskCharges, charge_rows
from ..risk.contributions import title_of_parts
from ..risk.losses import Losses
from .report import Table

_SIGNIFICANT_DIGITS = 5
_FEWEST_DECIMALS, _MOST_DECIMALS = 2, 12
_MEANINGS = {
    "irc": f"the incremental risk charge, a year's {VAR_LEVEL:.1%} value at risk from rating migration and default",
    "irc_es": f"the mean of the worst {1 - ES_LEVEL:.1%} of those losses (expected shortfall)",
    "idr": f"incremental default risk, a year's {VAR_LEVEL:.1%} value at risk from default alone",
}


class Measure(NamedTuple):
    """A named figure of one run."""

    name: str
    losses: Losses
    kind: str  # "var" or "es"; or, only to be split, any measure of `Losses.contributions`.
    level: float

    @classmethod
    def at(cls, losses: Losses, kind: str, level: float) -> "Measure":
        return cls(title_of_parts(kind, level), losses, kind, level)

    def figure(self) -> Figure:
        if self.kind == "var":
            return self.losses.value_at_risk(self.level)
        return self.losses.expected_shortfall(self.level)


def measures_of(charges: RiskCharges) -> dict[str, Measure]:
    """The charges that were found, by their attributes' names."""
    runs = {"migration": charges.migration_losses, "default": charges.default_losses}
    return {
        name: Measure(TITLES[name], losses, *target)
        for mode, losses in runs.items()
        if losses is not None
        for name, target in CHARGES[mode].items()
    }


def money(values: ArrayLike) -> str:
    """Two decimals, or more for small amounts."""
    largest = np.nanmax(np.abs(values), initial=0.0)
    if largest == 0:
        return f",.{_FEWEST_DECIMALS}f"
    magnitude = np.floor(np.log10(largest))
    decimals = int(np.clip(_SIGNIFICANT_DIGITS - 1 - magnitude, _FEWEST_DECIMALS, _MOST_DECIMALS))
    return f",.{decimals}f"


def _figures_table(title: str, heading: str, figures: dict[str, Figure]) -> Table:
    rows = [[name, figure.value, figure.standard_error] for name, figure in figures.items()]
    digits = money([figure.value for figure in figures.values()])
    return Table(title, [heading, "value", "standard_error"], rows, digits)


def contributions_table(measure: Measure, *, by: str, precision: float | None, client: Executor | None) -> Table:
    parts = measure.losses.contributions(
        measure.level, by=by, measure=measure.kind, precision=precision, executor=client
    )
    order = np.argsort(-np.abs(parts.value), kind="stable")
    columns = [column[order].tolist() for column in (parts.labels, parts.value, parts.standard_error)]
    rows = list(zip(*columns, strict=True))
    title = f"Contributions to {measure.name}"
    if by == "position":
        title += " (positions count from 0)"
    return Table(title, [by, "value", "standard_error"], rows, digits=money(parts.value), ranked=True)


def incremental_table(
    measures: list[Measure], trades: Portfolio, heading: str, *, by: str | None, precision: float | None
) -> Table:
    figures = {}
    for name, losses, kind, level in measures:
        if by is None:
            figures[name] = losses.incremental(trades, level, measure=kind, precision=precision)
        else:
            changes = losses.incremental(trades, level, measure=kind, by=by, precision=precision)
            figures |= {f"{name}, {by} {label}": change for label, change in changes.items()}
    return _figures_table(
        "What the trades would add" + ("" if by is None else ", each group by itself"), heading, figures
    )


def charges_table(charges: RiskCharges, level: float) -> Table:
    columns, rows = charge_rows(charges, level)
    for_idr = charges.default_losses._distribution
    for_irc = (charges.migration_losses or charges.default_losses)._distribution
    title = f"Charges, from {for_irc.described()}"
    if for_idr.described() != for_irc.described():
        is_same_engine = type(for_idr) is type(for_irc)
        count = f"{for_idr.scenarios:,}" if is_same_engine else for_idr.described()
        title += f" for IRC and {count} for IDR"
    if charges.samples:
        draws = len(charges.samples["idr"])
        title += f", with {100 * level:g}% intervals from {draws} draws of the model"
    caption = [f"{TITLES[name]}: {_MEANINGS[name]}." for name in measures_of(charges)]
    return Table(title, columns, rows, digits=money([row[1] for row in rows]), caption=caption)


def measures_table(run: Losses, title: str, measures: list[Measure]) -> Table:
    figures = {"Expected loss": run.expected_loss(), "Standard deviation": run.standard_deviation()}
    figures |= {one.name: one.figure() for one in measures}
    levels = [one.level for one in measures if one.kind == "var"]
    figures |= {title_of_parts("capital", level).capitalize(): run.economic_capital(level) for level in levels}
    return _figures_table(title, "measure", figures)


def tail_probability_table(run: Losses, amounts: list[float]) -> Table:
    figures = {f"{amount:,.10g}": run.tail_probability(amount) for amount in amounts}
    return _figures_table("Probability of losing more than each amount", "loss", figures)._replace(digits=probability)


def tail_factors_table(measures: list[Measure]) -> Table:
    found = [one.losses.tail_factors(one.level) for one in measures]
    columns = [name for one in measures for name in (one.name, f"{one.name} error")]
    values = np.array([[(each[name].value, each[name].standard_error) for each in found] for name in found[0]])
    title = "Each factor's mean beyond VaR, in standard deviations"
    return Table.of(title, found[0], columns, values.reshape(len(values), -1), ".2f")
