"""A backtest's defaults, by period."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..validation.result import Backtest
from ..validation.statistics import BAND
from .canvas import LEGEND_POINTS, axes_or_new, label_ticks, literal, need_result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def backtest(result: Backtest, *, ax: Axes | None = None) -> Axes:
    """Draw each period's observed default rate against the model's expected rate and its 95% band.

    Periods outside the band are red.

    Parameters
    ----------
    result
        The result of `ctmc_fast.backtest`.
    ax
        The matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import ctmc_fast as cf
    >>> model = cf.fit_em(cf.read_transitions("examples/sp-2000.csv"))
    >>> result = cf.backtest(model, cf.read_transitions("examples/yearly.csv"))
    >>> cf.plot.backtest(result).figure.savefig("backtest.png")
    """
    need_result(result, Backtest, "backtest")
    periods = result.by_period()
    rates = 100 * periods[["expected", "observed", "low", "high"]].div(periods["obligors"], axis=0)
    places = np.arange(len(rates))
    is_outside = (periods["p_value"] - 0.5).abs() > BAND / 2
    ax = axes_or_new(ax)
    ax.bar(
        places, rates["high"] - rates["low"], bottom=rates["low"], color="tab:blue", alpha=0.2, label=f"{BAND:.0%} band"
    )
    ax.hlines(rates["expected"], places - 0.4, places + 0.4, color="tab:blue", label="Expected")
    ax.scatter(places[~is_outside], rates["observed"][~is_outside], color="black", zorder=3, label="Observed")
    ax.scatter(places[is_outside], rates["observed"][is_outside], color="tab:red", zorder=3)
    label_ticks(ax.xaxis, list(map(literal, rates.index)))
    ax.set(
        xlabel="Period",
        ylabel="Default rate, %",
        title="Defaults against the model",
        ylim=(0, 1.1 * rates.max(axis=None)),
    )
    ax.legend(fontsize=LEGEND_POINTS)
    return ax
