"""What every picture needs: matplotlib, axes, and the names of the states."""

from __future__ import annotations

import math
from types import ModuleType
from typing import TYPE_CHECKING

from ..base.errors import InputError, missing_extra
from ..models.chain import Fitted
from ..models.checked import CheckedChain, checked_chain
from ..models.protocol import Chain, chain_in

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

LEGEND_POINTS = 8
_FIGURE_INCHES = (7, 5)
_MOST_TICKS = 30
_MOST_LEVEL_CHARACTERS = 40  # With more along the axis, labels stand upright.
_SUBDIVIDED_RATIO = 100  # A log scale that spans more has ticks only at powers of ten.


def load_matplotlib() -> ModuleType:
    try:
        import matplotlib.colors
        import matplotlib.figure
    except ImportError:
        raise missing_extra("Plotting", "matplotlib", "plot") from None
    return matplotlib


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is None:
        load_matplotlib()
        from matplotlib import pyplot

        ax = pyplot.figure(figsize=_FIGURE_INCHES, layout="constrained").add_subplot()
    return ax


def need_result(given: object, kind: type, source: str) -> None:
    if not isinstance(given, kind):
        raise InputError(f"This plot takes the result of `{source}`, not {type(given).__name__}.")


def fitted_chain(fit: Fitted | Chain) -> CheckedChain:
    if not isinstance(chain_in(fit), Chain):
        raise InputError(
            f"This plot takes a fit or a MarkovChain, not {type(fit).__name__}. Fit a chain to a matrix first; of a "
            "cycle, a regression or segments, pass one chain. For loans' own curves, draw their default_probability."
        )
    return checked_chain(fit)


def literal(label: object) -> str:
    """Text that matplotlib will not take for mathematics."""
    return str(label).replace("$", r"\$")


def names_of(chain: CheckedChain) -> list[str]:
    return list(map(literal, chain.states))


def label_ticks(axis: Axis, names: list[str]) -> None:
    """Name the positions 0, 1, 2 and so on, or as many of them as fit."""
    ticks = range(0, len(names), max(math.ceil(len(names) / _MOST_TICKS), 1))
    characters = len(names) * max(map(len, names), default=0)
    upright = axis is axis.axes.xaxis and characters > _MOST_LEVEL_CHARACTERS
    axis.set_ticks(ticks, [names[i] for i in ticks], rotation=90 if upright else 0)


def label_powers(axis: Axis) -> None:
    """Write a log scale's figures as the tables do. Typeset powers and minor ticks are slow to lay out."""
    low, high = axis.get_view_interval()
    axis.set_major_formatter("{x:g}")
    if high > _SUBDIVIDED_RATIO * low:
        axis.set_ticks([], minor=True)
