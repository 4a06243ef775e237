"""Rating momentum: the rate of downgrades after a downgrade."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..estimators.momentum.observed import downgrades_of
from ..estimators.momentum.result import MomentumFit
from .canvas import LEGEND_POINTS, axes_or_new, need_result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TAIL = 0.025  # Outside each end of a bar.


def momentum(fit: MomentumFit, *, ax: Axes | None = None) -> Axes:
    """Draw the yearly rate of downgrades against the time since the last downgrade.

    The observed rates are points, with bars for their 95% Poisson intervals. Two lines show what the fit expects, and
    what a Markov chain would. If the records are snapshots, time counts from the snapshot that showed the last
    downgrade.

    Parameters
    ----------
    fit
        The result of `fit_momentum`.
    ax
        The matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import ctmc_fast as cf
    >>> fit = cf.fit_momentum(cf.read_histories("examples/momentum.csv"))
    >>> cf.plot.momentum(fit).figure.savefig("momentum.png")
    """
    from scipy import special

    need_result(fit, MomentumFit, "fit_momentum")
    found = downgrades_of(fit._basis)
    low = np.nan_to_num(special.gammaincinv(found.observed, _TAIL))
    high = special.gammaincinv(found.observed + 1, 1 - _TAIL)
    bars = np.array([found.observed - low, high - found.observed]) / found.years
    ax = axes_or_new(ax)
    ax.errorbar(
        found.since, found.observed / found.years, bars, fmt="o", color="black", label="Observed, with 95% bars"
    )
    ax.plot(found.since, found.expected / found.years, color="tab:red", label="With momentum")
    ax.plot(found.since, found.expected_if_markov / found.years, "--", color="tab:blue", label="Markov chain")
    ax.set(xlabel="Years since the last downgrade", ylabel="Downgrades a year", title="Rating momentum")
    ax.set_xlim(left=0)
    ax.set_ylim(bottom=0)
    ax.grid(alpha=0.3)
    ax.legend(fontsize=LEGEND_POINTS)
    return ax
