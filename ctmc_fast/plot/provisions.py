"""A loan book's expected run-off."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ..provisions.plans import FLOWS
from ..provisions.result import CreditLoss
from .canvas import LEGEND_POINTS, axes_or_new, literal, need_result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def run_off(result: CreditLoss, *, ax: Axes | None = None) -> Axes:
    """Draw a loan book's expected run-off: the balance in each state, and cumulative defaults and losses.

    Parameters
    ----------
    result
        The result of `expected_credit_loss`. The figures are those of its `by_period`.
    ax
        The matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import ctmc_fast as cf
    >>> fit = cf.fit_em(cf.read_transitions("examples/sp-2000.csv"))
    >>> book = cf.read_portfolio("examples/loan-book.csv", as_of="2025-12-31")
    >>> cf.plot.run_off(cf.expected_credit_loss(book, fit)).figure.savefig("run-off.png")
    """
    need_result(result, CreditLoss, "expected_credit_loss")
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
