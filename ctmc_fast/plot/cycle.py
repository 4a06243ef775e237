"""The credit cycle: its factor by period, and PDs by scenario."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from .. import checks, labels
from ..errors import InputError
from ..estimators.cycle.result import CycleFit
from ..hints import ArrayLike, States
from ..models.chain import Fitted
from ..models.protocol import Chain
from .canvas import LEGEND_POINTS, axes_or_new, fitted_chain, label_ticks, literal, names_of
from .defaults import colours_of, scale_pds

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_USUAL_HORIZONS = np.arange(1, 41) / 4
_MOST_GRADES = 4
_DASHES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 3)))


def factors(fit: CycleFit, *, ax: Axes | None = None) -> Axes:
    """Each period's factor, as a bar. Bad times are below zero."""
    if not isinstance(fit, CycleFit):
        raise InputError(f"This plot takes the result of `fit_cycle`, not {type(fit).__name__}.")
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
    """PDs against time under each scenario, by default over ten years and for up to four grades across the scale."""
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
