"""A loan book's expected run-off."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ..errors import InputError
from ..provisions.plans import FLOWS
from ..provisions.result import CreditLoss
from .canvas import LEGEND_POINTS, axes_or_new, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def run_off(result: CreditLoss, *, ax: Axes | None = None) -> Axes:
    """The expected balance in each state, and the defaults and losses so far, against time."""
    if not isinstance(result, CreditLoss):
        raise InputError(f"This plot takes the result of expected_credit_loss, not {type(result).__name__}.")
    table = result.by_period()
    balances = table.drop(columns=list(FLOWS))
    ax = axes_or_new(ax)
    ax.stackplot(table.index, balances.to_numpy().T, labels=[literal(state) for state in balances], alpha=0.6)
    ax.plot(table["defaults"].cumsum(), color="black", label="Defaults so far")
    ax.plot(table["loss"].cumsum(), color="black", linestyle="--", label="Losses so far")
    ax.set(xlabel="Years from now", ylabel="Expected amount", title="The book's run-off")
    ax.margins(x=0)
    ax.yaxis.set_major_formatter("{x:,.0f}")
    ax.legend(fontsize=LEGEND_POINTS, ncols=1 + len(balances.columns) // 10)
    return ax
