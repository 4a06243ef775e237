"""Turn a stretch's normals so that the first few coordinates matter most, since evenly spread points serve those best.

The first axis leads towards large losses. The others are the directions that the book loads on, from the heaviest
down. The first few of those are made longer than 1, which draws them wider, since a tail may lie along them too.
Normals on which nothing loads, and those that a stress fixes, have no axis.
"""

import numpy as np

from ...kernels.base.jit import Array
from ...kernels.base.lanes import BLOCK
from .integrator import Integrator
from .paths import Stretch

_MEAN, _HALF_VARIANCE = 1, 2  # Terms of a series.
_DEVIATIONS = 3.0  # A path is as bad as its mean loss, plus so many of its standard deviations.
_TAIL = 3.0  # Standard deviations out along the first axis, where its direction is found again.
_ROUNDS = 3
_NUDGE = 0.05
_MOST_WIDENED = 5
_LEAST_WEIGHT = 1e-5  # Of the heaviest direction's, so that no other is lost.
_NO_LOADING = 1e-13  # Of the greatest eigenvalue.


def _loaded(integrator: Integrator, stretch: Stretch) -> Array:
    """A matrix over steps and drivers, whose eigenvectors are the directions that matter."""
    timeline = integrator.prepared.timeline
    factors, drivers = integrator.factors, timeline.fixed_directions.shape[1]
    total = np.zeros((len(stretch.ends) * drivers,) * 2)
    for book in integrator.books:
        for sheet, periods in book.in_stretch(stretch):
            swings = sheet.sizes * np.abs(sheet.sheet.slopes[sheet.obligors]) / integrator.unit
            weights = np.bincount(sheet.direction_of[sheet.obligors], swings, len(sheet.vectors)) ** 2
            weights = np.maximum(weights, _LEAST_WEIGHT * (weights.max() or 1.0))
            own = np.eye(drivers) * weights.sum()  # The scale of a t copula matters as much as all factors.
            own[:factors, :factors] = np.einsum("df,dg->fg", sheet.vectors * weights[:, None], sheet.vectors)
            reading = stretch.reading[list(periods)]
            total += np.kron(reading.T @ reading, own / max(np.trace(own), np.finfo(float).tiny))
    fixed = np.kron(stretch.ends, timeline.fixed_directions)
    free = np.eye(len(total)) - fixed.T @ fixed
    return free @ total @ free


def _towards_loss(integrator: Integrator, stretch: Stretch, axes: Array) -> Array:
    """A unit vector among the axes, up the slope of a path's badness."""
    nodes, count = integrator.nodes(fineness=1), axes.shape[2]
    tables = integrator.tables_in(stretch, nodes)
    nudges = _NUDGE * np.eye(count, BLOCK * (count // BLOCK + 1), k=1)
    direction = np.zeros(count)
    for _ in range(_ROUNDS):
        normals = axes @ (_TAIL * direction[:, None] + nudges)
        series = integrator.path_series(tables, nodes, stretch, normals, first_wide=normals.shape[2])
        badness = series[:, _MEAN] + _DEVIATIONS * np.sqrt(2 * np.maximum(series[:, _HALF_VARIANCE], 0.0))
        slope = badness[1 : count + 1] - badness[0]
        direction = direction + slope / (np.linalg.norm(slope) or 1.0)
        direction /= np.linalg.norm(direction) or 1.0
    return direction


def axes_of(integrator: Integrator, stretch: Stretch) -> Array:
    """``(steps, drivers, axes)``."""
    values, vectors = np.linalg.eigh(_loaded(integrator, stretch))
    kept = np.flatnonzero(values > _NO_LOADING * max(values[-1], 1.0))[::-1]
    axes = vectors[:, kept] if len(kept) else np.zeros((len(values), 1))
    axes = axes.reshape(len(stretch.ends), -1, axes.shape[1])
    if len(kept) <= 1 or not (first := _towards_loss(integrator, stretch, axes)).any():
        return axes
    turn = np.linalg.qr(np.column_stack([first, np.eye(len(first))]))[0]
    turn *= np.sign(turn[:, 0] @ first)
    lengths = np.ones(len(first))
    if not len(integrator.prepared.timeline.log_scale):  # A t copula's tail is narrow across the first axis.
        importance = values[kept] @ turn**2
        lengths[1:_MOST_WIDENED] = np.sqrt(1 + importance / importance.max())[1:_MOST_WIDENED]
    return axes @ (turn * lengths)
