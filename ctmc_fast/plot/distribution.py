"""The distribution of a portfolio's losses."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

from ..risk.losses import Losses
from .canvas import LEGEND_POINTS, axes_or_new, need_result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ..risk.sampling.distribution import Figure

_BINS = 80
_TAIL_DIVISOR = 30  # The histogram leaves out tails this many times thinner than the thinnest that is marked.
_WHOLE_TICK_RANGE = 20  # A wider range of losses gets ticks without decimals.


class _Mark(NamedTuple):
    name: str
    figure: Figure
    colour: str
    style: str


def losses(
    result: Losses,
    *,
    baseline: Losses | None = None,
    var_level: float = 0.999,
    es_level: float = 0.975,
    ax: Axes | None = None,
) -> Axes:
    """Draw a histogram of simulated losses, with the probability on a log scale.

    Lines mark the expected loss, the value at risk (VaR) and the expected shortfall (ES).

    Parameters
    ----------
    result
        The result of `simulate_losses`.
    baseline
        Another simulation to draw as an outline, such as the same book without a stress. By default there is none.
    var_level
        The confidence level of the VaR that is marked.
    es_level
        The confidence level of the ES that is marked.
    ax
        The matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import ctmc_fast as cf
    >>> result = cf.simulate_losses(cf.read_portfolio("examples/loans.csv"), rng=1)
    >>> cf.plot.losses(result).figure.savefig("losses.png")
    """
    for run in (result, result if baseline is None else baseline):
        need_result(run, Losses, "simulate_losses")
    marks = [
        _Mark("Expected loss", result.expected_loss(), colour="black", style=":"),
        _Mark(f"ES {100 * es_level:g}%", result.expected_shortfall(es_level), colour="tab:orange", style="--"),
        _Mark(f"VaR {100 * var_level:g}%", result.value_at_risk(var_level), colour="tab:red", style="-"),
    ]
    runs = [result] if baseline is None else [result, baseline]
    tail = (1 - max(var_level, es_level)) / _TAIL_DIVISOR
    low = min(run._distribution.quantile(tail) for run in runs)
    high = max(*(run._distribution.quantile(1 - tail) for run in runs), *(mark.figure.value for mark in marks))
    ax = axes_or_new(ax)

    def draw(run: Losses, **style: Any) -> None:
        ax.hist(run.losses, _BINS, range=(low, high), weights=run.weights / len(run.losses), log=True, **style)

    is_stressed = baseline is not None and result._is_stressed
    draw(result, color="tab:blue", alpha=0.6, label="Under the stress" if is_stressed else None)
    if baseline is not None:
        name = "Without the stress" if is_stressed else "Baseline"
        draw(baseline, color="black", histtype="step", label=f"{name}: VaR {baseline.value_at_risk(var_level)}")
    for name, figure, colour, style in marks:
        ax.axvline(figure.value, color=colour, linestyle=style, label=f"{name}: {figure}")
    ax.set(xlabel="Loss", ylabel="Probability", title="Loss distribution")
    if high - low > _WHOLE_TICK_RANGE:
        ax.xaxis.set_major_formatter("{x:,.0f}")
        ax.locator_params(axis="x", nbins=5)
    ax.legend(loc="upper right", fontsize=LEGEND_POINTS, framealpha=0.95)
    return ax
