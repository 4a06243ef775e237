"""The credit cycle: its factor by period, and PDs by scenario."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from ..base import checks, labels
from ..base.errors import InputError
from ..base.hints import ArrayLike, States
from ..estimators.cycle.result import CycleFit
from ..models.chain import Fitted
from ..models.protocol import Chain
from .canvas import LEGEND_POINTS, axes_or_new, fitted_chain, label_ticks, literal, names_of, need_result
from .defaults import colours_of, scale_pds

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_USUAL_HORIZONS = np.arange(1, 41) / 4
_MOST_GRADES = 4
_DASHES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 3)))


def factors(fit: CycleFit, *, ax: Axes | None = None) -> Axes:
    """Draw the credit cycle's factor in each period, as bars. Bad times are below zero, in red.

    Parameters
    ----------
    fit
        The result of `fit_cycle`.
    ax
        The matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import ctmc_fast as cf
    >>> fit = cf.fit_cycle(cf.read_transitions("examples/yearly.csv"))
    >>> cf.plot.factors(fit).figure.savefig("factors.png")
    """
    need_result(fit, CycleFit, "fit_cycle")
    ax = axes_or_new(ax)
    ax.bar(np.arange(len(fit.factors)), fit.factors, color=np.where(fit.factors < 0, "tab:red", "tab:blue").tolist())
    ax.axhline(0, color="black", linewidth=0.8)
    label_ticks(ax.xaxis, list(map(literal, fit.data.periods)))
    ax.set(xlabel="Period", ylabel="Factor z", title=f"The credit cycle, at a correlation of {fit.correlation:.3g}")
    return ax


def scenario_curves(
    chains: Mapping[str, Chain | Fitted],
    t: ArrayLike | None = None,
    *,
    grades: States | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw cumulative default probabilities against time under each economic scenario, on a log scale.

    Parameters
    ----------
    chains
        A mapping from each scenario's name to its chain or fit, as `CycleFit.chains` returns. All must have the same
        states.
    t
        The times to draw, in years. By default they are each quarter for ten years.
    grades
        The labels of the grades to draw. By default up to four are chosen, spread across the scale.
    ax
        The matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import ctmc_fast as cf
    >>> fit = cf.fit_cycle(cf.read_transitions("examples/yearly.csv"))
    >>> chains = fit.chains(cf.read_forecasts("examples/forecasts.csv", as_of="2025-12-31"))
    >>> cf.plot.scenario_curves(chains, grades=["BBB", "B"]).figure.savefig("scenarios.png")
    """
    if not isinstance(chains, Mapping) or not chains:
        raise InputError("This plot takes a mapping from each scenario's name to its chain.")
    models = {name: fitted_chain(chain) for name, chain in chains.items()}
    first = next(iter(models.values()))
    if any(model.states != first.states for model in models.values()):
        raise InputError("The scenarios must all have the same states.")
    horizons = _USUAL_HORIZONS if t is None else np.unique(checks.times(t))
    if grades is None:
        rated = [i for i in first.grades if not labels.is_exit(first.states[i])]
        shown = [rated[k] for k in np.unique(np.linspace(0, len(rated) - 1, _MOST_GRADES).round().astype(int))]
    else:
        shown = [labels.locate(grade, first.states, "Each of grades") for grade in labels.listed(grades)]
    ax = axes_or_new(ax)
    drawn = np.array([model.default_probability(horizons)[:, shown] for model in models.values()])
    colours = colours_of(shown)
    for s in range(len(models)):
        dashes = _DASHES[s % len(_DASHES)]
        for k, i in enumerate(shown):
            ax.plot(
                horizons, drawn[s, :, k], color=colours[i], linestyle=dashes, label=None if s else names_of(first)[i]
            )
    for s, name in enumerate(models):
        ax.plot([], [], color="black", linestyle=_DASHES[s % len(_DASHES)], label=literal(name))
    ax.legend(loc="lower right", fontsize=LEGEND_POINTS, ncols=2)
    scale_pds(ax, drawn)
    ax.set(xlabel="Years", title="Default probabilities by scenario")
    return ax
