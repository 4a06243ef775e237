"""Default probabilities: against time, and by grade."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from ..base import checks
from ..base.hints import ArrayLike
from ..base.interval import Interval
from ..base.text import BELOW_LEAST_PD, LEAST_PD
from ..estimators.base.fit import default_bounds
from ..estimators.em.result import EMFit
from ..kernels.base.jit import Array
from ..models.chain import Fitted
from ..models.checked import CheckedChain
from ..models.protocol import Chain
from .canvas import LEGEND_POINTS, axes_or_new, fitted_chain, label_powers, label_ticks, load_matplotlib, names_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_USUAL_HORIZONS = np.geomspace(1 / 12, 30, 16)
_BAR_HORIZON = 1.0
_MOST_BANDS = 8
_LEGEND_ROWS = 26
_DASHES = ("-", "--", ":")  # Among many grades, neighbours are too alike in colour.
_TOP = 1.2  # Of an axis of PDs.
_MARGIN = 0.5  # The bottom of that axis, as a part of the least PD on it.
_FOOT = 0.02  # Where a PD below that axis is marked, as a part of its height.
_LOG_TIME_RATIO = 20  # Horizons that span a larger ratio get a log scale.


def has_room_for_bands(chain: CheckedChain) -> bool:
    return len(chain.grades) <= _MOST_BANDS


def _interval(fit: Fitted | Chain, t: ArrayLike, *, level: float | None, workers: int | None) -> Interval | None:
    if level is None:
        return None
    return default_bounds(fit, t, level, **({"workers": workers} if isinstance(fit, EMFit) else {}))


def _kind(bounds: Interval) -> str:
    return f"{100 * bounds.level:g}% {bounds.method}"


def _years(t: float) -> str:
    return "1 year" if t == 1 else f"{t:.3g} years"


def colours_of(grades: list[int]) -> dict[int, Array]:
    colours = load_matplotlib().colormaps["turbo"](np.linspace(0.05, 0.95, len(grades)))
    return dict(zip(grades, colours, strict=True))


def scale_pds(ax: Axes, chances: Array) -> None:
    """A log scale that stops at the least PD worth reading, and says so if that cuts any off."""
    positive = chances[chances > 0]
    label = "Default probability"
    if positive.size:
        ax.set(yscale="log", ylim=(max(_MARGIN * positive.min(), LEAST_PD), _TOP))
        label_powers(ax.yaxis)
        if positive.min() < LEAST_PD:
            label += f" (cut off where {BELOW_LEAST_PD})"
    ax.set_ylabel(label)
    ax.grid(alpha=0.3)


def _scale_time(ax: Axes, horizons: Array) -> None:
    first, last = horizons[0], horizons[-1]
    ax.margins(x=0)
    if first > 0 and last > _LOG_TIME_RATIO * first:
        ax.set_xscale("log")
        label_powers(ax.xaxis)
    ax.set_xlabel("Years")


def _curve_label(name: str, chances: Array) -> str:
    """The legend accounts for a curve that cannot be seen."""
    if not chances.any():
        return f"{name}: PD 0"
    if chances.max() < LEAST_PD:
        return f"{name}: PD {BELOW_LEAST_PD}"
    return name


def _apart(bounds: Interval, chances: Array, grades: list[int]) -> list[int]:
    """As many grades in sight as can be had with no two intervals overlapping."""
    in_sight = [i for i in grades if chances[i] >= LEAST_PD and bounds.low[i] <= bounds.high[i]]
    chosen: list[int] = []
    for i in sorted(in_sight, key=lambda i: -bounds.low[i]):
        if not chosen or bounds.high[i] < bounds.low[chosen[-1]]:
            chosen.append(i)
    return chosen


def _add_bands(ax: Axes, chain: CheckedChain, horizons: Array, bands: Interval) -> None:
    for i, colour in colours_of(chain.grades).items():
        ax.fill_between(horizons, bands.low[:, i], bands.high[:, i], color=colour, alpha=0.15, linewidth=0)


def _add_bars(ax: Axes, chain: CheckedChain, t: float, bounds: Interval) -> None:
    chances = chain.default_probability(t)
    colours = colours_of(chain.grades)
    for i in _apart(bounds, chances, list(colours)):
        ax.vlines(t, bounds.low[i], bounds.high[i], color=colours[i], linewidth=3, zorder=3)
        ax.scatter(t, chances[i], color=colours[i], edgecolor="black", zorder=4)


def _add_curves(ax: Axes, chain: CheckedChain, horizons: Array, chances: Array) -> None:
    """Many grades also differ in their dashes, and have their legend beside the axes."""
    names = names_of(chain)
    grades = chain.grades
    few = has_room_for_bands(chain)
    for place, (i, colour) in enumerate(colours_of(grades).items()):
        dashes = _DASHES[0 if few else place % len(_DASHES)]
        label = _curve_label(names[i], chances[:, i])
        ax.plot(horizons, chances[:, i], color=colour, linestyle=dashes, label=label)
    if few:
        ax.legend(loc="lower right", fontsize=LEGEND_POINTS, reverse=True)
    else:
        columns = math.ceil(len(grades) / _LEGEND_ROWS)
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), ncols=columns, fontsize=LEGEND_POINTS, reverse=True)


def default_curves(
    fit: Fitted | Chain,
    t: ArrayLike | None = None,
    *,
    level: float | None = 0.95,
    workers: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each grade's cumulative default probability against time, on a log scale.

    If the fit has a `default_interval`, its intervals are drawn as bands. With more than eight grades the bands would
    hide each other. Bars are then drawn at one year, or at the nearest end of `t`, for grades whose intervals do not
    overlap. `default_by_grade` shows the intervals of all grades.

    Parameters
    ----------
    fit
        A fit or a chain.
    t
        The times to draw, in years. By default they run from a month to 30 years.
    level
        The confidence level of the intervals, or None to leave them out.
    workers
        The number of threads on which profile-likelihood bounds are found, by default one for each available core.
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
    >>> cf.plot.default_curves(fit, [1, 2, 5, 10]).figure.savefig("default-curves.png")
    """
    chain = fitted_chain(fit)
    horizons = _USUAL_HORIZONS if t is None else np.unique(checks.times(t))
    chances = chain.default_probability(horizons)
    banded = has_room_for_bands(chain)
    bar_horizon = float(np.clip(_BAR_HORIZON, horizons[0], horizons[-1]))
    bounds = _interval(fit, horizons if banded else bar_horizon, level=level, workers=workers)
    ax = axes_or_new(ax)

    _add_curves(ax, chain, horizons, chances)
    title = "Default probabilities"
    if bounds is not None and banded:
        _add_bands(ax, chain, horizons, bounds)
        title += f", with {_kind(bounds)} bands"
    elif bounds is not None:
        _add_bars(ax, chain, bar_horizon, bounds)
        title += f",\nwith {_kind(bounds)} intervals at {_years(bar_horizon)} for some grades"
    ax.set_title(title)
    scale_pds(ax, chances[:, chain.grades])
    _scale_time(ax, horizons)
    return ax


def _mark_out_of_sight(ax: Axes, chances: Array) -> None:
    zero = np.flatnonzero(chances == 0)
    tiny = np.flatnonzero((chances > 0) & (chances < LEAST_PD))
    on_foot = ax.get_xaxis_transform()
    for places, marker, label in ((zero, "x", "PD 0"), (tiny, "v", f"PD {BELOW_LEAST_PD}")):
        if places.size:
            heights = np.full(places.size, _FOOT)
            ax.scatter(places, heights, marker=marker, color="black", label=label, transform=on_foot, zorder=3)
    if zero.size or tiny.size:
        ax.legend(loc="lower right", fontsize=LEGEND_POINTS)


def default_by_grade(
    fit: Fitted | Chain,
    t: float = _BAR_HORIZON,
    *,
    level: float | None = 0.95,
    workers: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each grade's probability of default (PD) at one horizon, side by side on a log scale.

    If the fit has a `default_interval`, its intervals are drawn as bars. A PD of 0, or one below 1e-9, is marked at the
    foot of the axis.

    Parameters
    ----------
    fit
        A fit or a chain.
    t
        The horizon in years, by default one.
    level
        The confidence level of the intervals, or None to leave them out.
    workers
        The number of threads on which profile-likelihood bounds are found, by default one for each available core.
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
    >>> cf.plot.default_by_grade(fit).figure.savefig("default-by-grade.png")
    """
    chain = fitted_chain(fit)
    t = checks.positive(t, "t")
    grades = chain.grades
    chances = chain.default_probability(t)[grades]
    bounds = _interval(fit, t, level=level, workers=workers)
    ax = axes_or_new(ax)

    places = np.arange(len(grades))
    colours = np.array(list(colours_of(grades).values()))
    title = f"Default probability at {_years(t)}"
    drawn = chances
    if bounds is not None:
        low, high = bounds.low[grades], bounds.high[grades]
        ax.vlines(places, low, high, color=colours, linewidth=3)
        title += f", with {_kind(bounds)} intervals"
        drawn = np.concatenate([chances, low, high])
    in_sight = chances >= LEAST_PD
    ax.scatter(places[in_sight], chances[in_sight], color=colours[in_sight], edgecolor="black", zorder=3)
    scale_pds(ax, drawn)
    _mark_out_of_sight(ax, chances)
    names = names_of(chain)
    label_ticks(ax.xaxis, [names[i] for i in grades])
    ax.set(xlabel="Grade", title=title)
    return ax
