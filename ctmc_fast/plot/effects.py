"""A regression's effects."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..base.errors import InputError, listing
from ..estimators.base.fit import name_moves
from ..estimators.regression.result import RegressionFit, ratio_name, ratio_rows
from ..estimators.uncertainty.intervals import normal_quantile
from ..loans.predictor import need_covariance
from ..loans.splines import splines_at
from .canvas import LEGEND_POINTS, axes_or_new, label_powers, literal, need_result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WIDEST = 1e6  # The ratio of an interval's ends. A wider one would squeeze all the others.
_LABEL_POINTS = 10
_CURVE_POINTS = 200
_MOST_CURVES = 4
_WIDEST_BAND = 2.0  # The median reach of a band, in logarithms, beyond which it is not drawn.
_POINTS_DOWN = 280  # The labels' type size times their number, at most.


def hazard_ratios(fit: RegressionFit, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """Draw the hazard ratio of each effect on each move, with its confidence interval, on a log scale.

    For a fit with a `step`, these are odds ratios. An effect that the data do not determine is named, but not drawn.

    Parameters
    ----------
    fit
        The result of `fit_regression`.
    level
        The confidence level of the intervals.
    ax
        The matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import ctmc_fast as cf
    >>> fit = cf.fit_regression(cf.read_histories("examples/panel.csv"), ["ltv", "region"])
    >>> cf.plot.hazard_ratios(fit).figure.savefig("hazard-ratios.png")
    """
    need_result(fit, RegressionFit, "fit_regression")
    rows = ratio_rows(fit, level)
    value, low, high = np.array([row[1:] for row in rows]).reshape(-1, 3).T
    known = (low > 0) & (high < _WIDEST * low)
    places = np.flatnonzero(known)
    ax = axes_or_new(ax)
    ax.hlines(places, low[known], high[known], color="tab:blue", linewidth=2)
    ax.scatter(value[known], places, color="tab:blue", edgecolor="black", zorder=3)
    ax.axvline(1, color="black", linewidth=0.8)
    names = [literal(row[0]) + ("" if is_known else " (unknown)") for row, is_known in zip(rows, known, strict=True)]
    ax.set_yticks(range(len(rows)), names, fontsize=min(_LABEL_POINTS, _POINTS_DOWN / max(len(rows), 1)))
    ax.set(xscale="log", ylim=(len(rows), -1), xlabel=ratio_name(fit).capitalize())
    ax.set_title(f"{ratio_name(fit).capitalize()}s, with {100 * level:g}% intervals")
    label_powers(ax.xaxis)
    ax.xaxis.set_minor_formatter("{x:g}")
    return ax


def smooth_effects(fit: RegressionFit, covariate: str, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """Draw a covariate's smooth effect on each move, as a hazard or odds ratio with a band, on a log scale.

    At most four moves are drawn: those whose effects are largest beside their bands. A move is left out if the data do
    not determine its effect, or if its band is very wide.

    Parameters
    ----------
    fit
        The result of `fit_regression`.
    covariate
        The name of a covariate that was given a spline by `splines`.
    level
        The confidence level of the bands, which hold at each point separately.
    ax
        The matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import ctmc_fast as cf
    >>> fit = cf.fit_regression(cf.read_histories("examples/panel.csv"), "ltv", splines={"ltv": 2})
    >>> cf.plot.smooth_effects(fit, "ltv").figure.savefig("smooth-effects.png")
    """
    need_result(fit, RegressionFit, "fit_regression")
    predictor = fit._predictor
    if covariate not in predictor.knots:
        smooth = listing(map(repr, predictor.knots)) or "none; fit one with `splines=`"
        raise InputError(f"The covariate {covariate!r} has no spline. Those with one are: {smooth}.")
    knots, terms = predictor.knots[covariate], np.array(predictor.terms_of(covariate))
    values = np.linspace(knots[0], knots[-1], _CURVE_POINTS)
    weights = splines_at(knots, np.eye(len(terms)), values)
    effects = predictor.effect(covariate, values)
    places = (1 + terms) * len(effects) + np.arange(len(effects))[:, None]
    covariances = need_covariance(predictor)[places[:, :, None], places[:, None, :]]
    variances = np.einsum("kv,mkj,jv->mv", weights, covariances, weights)
    reach = normal_quantile(level) * np.sqrt(np.maximum(variances, 0.0))
    is_known = np.isfinite(predictor.by_move(np.array(list(fit.standard_errors.values()))[terms])).all(axis=0)
    is_drawn = is_known & reach.any(axis=1) & (np.median(reach, axis=1) < _WIDEST_BAND)
    clarity = np.abs(effects).sum(axis=1) / np.where(is_drawn, reach.sum(axis=1), np.inf)

    ax = axes_or_new(ax)
    for move in np.argsort(-clarity, kind="stable")[: min(_MOST_CURVES, is_drawn.sum())]:
        (line,) = ax.plot(values, np.exp(effects[move]), label=literal(name_moves(fit.states, [predictor.moves[move]])))
        low, high = np.exp([effects[move] - reach[move], effects[move] + reach[move]])
        ax.fill_between(values, low, high, color=line.get_color(), alpha=0.12, linewidth=0)
    ax.axhline(1, color="black", linewidth=0.8)
    ax.set(yscale="log", xlabel=literal(covariate), ylabel=ratio_name(fit).capitalize())
    ax.set_title(f"The effect of {literal(covariate)}, with {100 * level:g}% bands")
    label_powers(ax.yaxis)
    ax.yaxis.set_minor_formatter("{x:g}")
    if is_drawn.any():
        ax.legend(fontsize=LEGEND_POINTS)
    return ax
