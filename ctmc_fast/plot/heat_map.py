"""The generator as a heat map."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..base.errors import InputError
from ..kernels.base.jit import Array
from ..models.chain import Fitted, MarkovChain
from ..models.protocol import chain_in
from .canvas import axes_or_new, fitted_chain, label_powers, label_ticks, load_matplotlib, names_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import LogNorm

_MOST_ANNOTATED = 12  # States.
_ANNOTATION_POINTS = 9
_POINTS_ACROSS = 56  # The type size of annotations times the number of states, at most.
_FAINTEST_RATE = (1e-5, 0.1)  # The range of the bottom of the colour scale, as parts of its top.
_MOST_RULED = 40  # States.


def _colour_scale(rates: np.ma.MaskedArray) -> LogNorm:
    if rates.count():
        least, top = rates.min(), rates.max()
    else:
        least, top = 0.0, 1.0
    lowest, highest = _FAINTEST_RATE
    bottom = float(np.clip(least, lowest * top, highest * top))
    return load_matplotlib().colors.LogNorm(bottom, top)


def _annotate(ax: Axes, rates: Array, scale: LogNorm) -> None:
    size = min(_ANNOTATION_POINTS, _POINTS_ACROSS / len(rates))
    for i, j in np.argwhere(rates):
        rate = rates[i, j]
        colour = "white" if rate > 0 and scale(rate) > 0.5 else "black"
        text = f"{rate:.2g}".replace("e-0", "e-")
        ax.text(j, i, text, ha="center", va="center", fontsize=size, color=colour)


def _rule(ax: Axes, h: int) -> None:
    """Lines between the cells, which lead the eye from a lone rate to its labels."""
    edges = np.arange(h - 1) + 0.5
    for draw in (ax.hlines, ax.vlines):
        draw(edges, -0.5, h - 0.5, color="0.85", linewidth=0.5)


def generator(fit: Fitted | MarkovChain, *, ax: Axes | None = None) -> Axes:
    """Draw a generator's yearly transition rates as a heat map, on a log scale.

    The diagonal is grey, and a rate of zero is blank. With up to twelve states, each cell also shows its rate.

    Parameters
    ----------
    fit
        A `MarkovChain`, or a fit that has one.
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
    >>> cf.plot.generator(fit).figure.savefig("generator.png")
    """
    names = names_of(fitted_chain(fit))
    chain = chain_in(fit)
    if not isinstance(chain, MarkovChain):
        raise InputError(f"A {type(chain).__name__} has no one generator to draw; plot its default_curves.")
    ax = axes_or_new(ax)
    h = len(chain.states)
    rates = np.ma.masked_less_equal(chain.generator, 0.0)
    scale = _colour_scale(rates)
    diagonal = np.ma.masked_equal(np.eye(h), 0)
    ax.imshow(diagonal, cmap="Greys", vmin=0, vmax=6)
    image = ax.imshow(rates, cmap="viridis_r", norm=scale)
    extend = "min" if (rates < scale.vmin).filled(False).any() else "neither"
    bar = ax.figure.colorbar(image, ax=ax, label="Rate per year", shrink=0.85, extend=extend)
    label_powers(bar.ax.yaxis)
    if h <= _MOST_ANNOTATED:
        _annotate(ax, chain.generator, scale)
    elif h <= _MOST_RULED:
        _rule(ax, h)
    for axis in (ax.xaxis, ax.yaxis):
        label_ticks(axis, names)
    ax.set(xlabel="To", ylabel="From", title="Generator")
    return ax
