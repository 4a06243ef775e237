"""Each position's part of ES or VaR, with its error, from one sample of scenarios.

A part is the position's expected loss given the factors and all the other obligors, averaged over the tail for ES. For
VaR it is averaged over the scenarios that lose just that much, if there are many, and otherwise over a *band* of levels
around it. The parts miss their total by noise, which is shared out in proportion to their own standard errors.
"""

import functools
from collections.abc import Iterator

import numpy as np

from ..base.coded import Coded
from ..base.figure import Figure
from ..base.hints import Executor
from ..base.parallel import row_chunks
from ..kernels.base.jit import Array
from ..kernels.portfolio.factors import BATCHES
from . import lumps
from .sampling.attribution import Answer, LossRanges, Question, answers, loss_ranges, worst_losses
from .sampling.distribution import Distribution, Edge
from .sampling.replay import Drawn

_NEAR_VAR = 0.25  # The share of the tail, the mildest, that counts as near VaR in the error of ES's parts.
_LARGE_ATOM = 0.25  # Of the band around VaR.
_TO_UPPER_HALF = 0.25  # Of a band's width: from its middle to the middle of its upper half.
_MOST_SKETCHED = 16_000_000  # Labels times columns. With more labels, columns are merged.
_FEWEST_COLUMNS = BATCHES // 2
_SHARING_ROUNDS = 8
_BETWEEN = (1.0, -1.0)  # The mix of two tails that gives the band between their edges.
_ROUNDING = 1e-9
_TINY = 1e-300


def _noise_of_total(distribution: Distribution, measure: str, level: float, total: Figure) -> Array:
    """Its sketch."""
    edge = distribution.edge(1 - level)
    noise = distribution.sketch(
        np.maximum(distribution.losses - edge.loss, 0.0) if measure == "es" else distribution.beyond(edge)
    )
    return noise * total.standard_error / max(float(np.linalg.norm(noise)), _TINY)


def _atom_of_var(distribution: Distribution, level: float, *, is_lumpy: bool) -> tuple[Edge, Edge] | None:
    """In a large book with round exposures, it is one of many in the band, and the whole band is far less noisy."""
    atom = distribution.atom_at(distribution.quantile(level))
    if atom is None or is_lumpy:
        return atom
    chance = np.mean(distribution.weights * (distribution.beyond(atom[0]) - distribution.beyond(atom[1])))
    return atom if chance >= _LARGE_ATOM * np.ptp(distribution.unbroken_band(level)) else None


def _edges(
    distribution: Distribution, measure: str, level: float, atom_of_var: tuple[Edge, Edge] | None
) -> tuple[tuple[Edge, Edge], tuple[float, float]]:
    """Two edges that have the losses near VaR between them, and the mix of their tails that the measure averages."""
    if measure == "var":
        wide, narrow = distribution.unbroken_band(level)
        return atom_of_var or (distribution.edge(wide), distribution.edge(narrow)), _BETWEEN
    edge = distribution.edge(1 - level)
    if atom := distribution.atom_at(edge.loss):
        return atom, (edge.tie, 1 - edge.tie)
    return (edge, distribution.edge((1 - _NEAR_VAR) * (1 - level))), (1.0, 0.0)


def _merged(sketches: Array, columns: int) -> Array:
    return sketches if columns == BATCHES else sketches[..., :columns] + sketches[..., columns:]


def _add_by_label(totals: Array, labels: Array, rows: Array) -> None:
    from scipy import sparse

    present, place = np.unique(labels, return_inverse=True)
    if len(present) == len(labels):
        totals[labels] += rows
        return
    totals[present] += sparse.csr_array((np.ones(len(place)), (place, np.arange(len(place))))) @ rows


def _answers(drawn: Drawn, question: Question, executor: Executor | None) -> Iterator[Answer]:
    (prepared, draws, workers), distribution = drawn
    return answers(prepared, draws, question, layout=distribution.layout, workers=workers, executor=executor)


def _question(distribution: Distribution, edges: tuple[Edge, Edge], mix: tuple[float, float]) -> Question:
    return Question(
        gaps=np.array([edge.loss - distribution.losses for edge in edges]),
        ties=(edges[0].tie, edges[1].tie),
        rounding=distribution.rounding,
        factors=1.0,
        mix=mix,
    )


def _means_between(drawn: Drawn, wide: float, narrow: float, *, executor: Executor | None) -> Array:
    """Each position's mean loss in the band between two tails."""
    distribution = drawn.distribution
    question = _question(distribution, (distribution.edge(wide), distribution.edge(narrow)), _BETWEEN)
    chance = np.sum(distribution.layout.shares * distribution.between(wide, narrow))
    means = np.zeros(len(drawn.replay.prepared.portfolio))
    for found in _answers(drawn, question, executor) if chance > 0 else ():
        means[found.positions] = (found.totals[:, 0] - found.totals[:, 1]) / chance
    return means


def _means_just_above_var(drawn: Drawn, level: float, executor: Executor | None) -> Array | None:
    """Each position's mean loss in the upper half of the band around VaR, if that may differ from the lower half's."""
    distribution = drawn.distribution
    tails = 1 - level, distribution.unbroken_band(level)[1]
    edges = distribution.edge(tails[0]), distribution.edge(tails[1])
    if edges[0] == edges[1]:
        return None
    return _means_between(drawn, *tails, executor=executor)


def _within_ranges(values: Array, ranges: LossRanges, shares: Array) -> Array:
    """What noise has given a position beyond all that it could lose or gain goes to the others, by their `shares`."""
    total = values.sum()
    for _ in range(_SHARING_ROUNDS):
        possible = np.clip(values, ranges.least, ranges.most)
        miss = total - possible.sum()
        takers = shares * (possible < ranges.most if miss > 0 else possible > ranges.least)
        if np.array_equal(possible, values) or not takers.any():
            break
        values = possible + miss * takers / takers.sum()
    return values


def _miss_of_band(distribution: Distribution, level: float) -> float:
    """How far from VaR the losses are, on average, that stand in for it. It is far if they take in a wide gap."""
    var = distribution.quantile(level)
    in_band = distribution.weights * distribution.between(*distribution.unbroken_band(level))
    return abs(float(np.average(distribution.losses, weights=in_band)) - var)


def parts_of(
    drawn: Drawn,
    level: float,
    *,
    adding_up_to: Distribution,
    grouping: Coded,
    measure: str,
    executor: Executor | None,
) -> tuple[Array, Array]:
    """By label: the parts, and their standard errors.

    A position's error is that of its losses less their mean near VaR, which allows for the noise in VaR itself.
    A part of VaR also moves with the band around VaR, since other names default a little higher up.
    """
    replay, distribution = drawn
    labels = len(grouping.names)
    total = adding_up_to.figure(measure, level)
    worst = worst_losses(replay.prepared) if distribution.quantile(level) == distribution.losses.max() else None
    is_sure = not len(distribution.gaps_near_var(level)[0])
    if worst is not None and is_sure and abs(worst.sum() - total.value) <= distribution.rounding:
        return np.bincount(grouping.codes, worst), np.zeros(labels)  # The parts are then certain.
    is_lumpy = lumps.is_lumpy(drawn, level)
    atom = _atom_of_var(distribution, level, is_lumpy=is_lumpy) if measure == "var" else None
    is_over_band = measure == "var" and atom is None
    edges, mix = _edges(distribution, measure, level, atom)
    layout = distribution.layout
    outer, inner = (distribution.beyond(edge) for edge in edges)
    counted = mix[0] * outer + mix[1] * inner
    shares_as_summed = layout.shares.astype(np.float32)
    chance = np.sum(shares_as_summed * counted)
    chance_near_var = np.sum(shares_as_summed * (outer - inner))
    noise_of_chance = layout.sketch(counted)
    just_above = _means_just_above_var(drawn, level, executor) if is_over_band else None
    noise_of_band = layout.sketch(distribution.beyond(distribution.edge(1 - level))) / chance  # In its own widths.

    columns = BATCHES if labels * BATCHES <= _MOST_SKETCHED else _FEWEST_COLUMNS
    unit = max(np.abs(distribution.losses).max(), np.abs(replay.prepared.portfolio.exposure).max()) or 1.0
    noises = np.zeros((labels, columns), np.float32)  # In that unit, to stay within single precision.
    values, near_var, own_errors = np.zeros((3, len(grouping.codes)))
    for found in _answers(drawn, _question(distribution, edges, mix), executor):
        value = (mix[0] * found.totals[:, 0] + mix[1] * found.totals[:, 1]) / chance
        at_edge = (found.totals[:, 0] - found.totals[:, 1]) / chance_near_var
        noise = (found.sketches - np.outer(at_edge, noise_of_chance)) / chance - np.outer(value, layout.centre)
        if just_above is not None:
            noise += np.outer((just_above[found.positions] - value) / _TO_UPPER_HALF, noise_of_band)
        values[found.positions], near_var[found.positions] = value, at_edge
        own_errors[found.positions] = np.linalg.norm(noise / unit, axis=1)
        _add_by_label(noises, grouping.codes[found.positions], _merged(noise / unit, columns))

    claims = own_errors + _ROUNDING * np.abs(values) / unit  # Rounding alone can leave a miss too.
    shares = claims / max(claims.sum(), _TINY)
    labels_shares = np.bincount(grouping.codes, shares)
    noise_of_total = _merged(_noise_of_total(adding_up_to, measure, level, total) / unit, columns)
    noise_of_miss = noise_of_total - noises.sum(axis=0, dtype=float)
    errors = np.empty(labels)
    for some in row_chunks(labels, columns):
        errors[some] = unit * np.linalg.norm(noises[some] + labels_shares[some, None] * noise_of_miss, axis=1)

    ranges = loss_ranges(replay.prepared)
    adding_up = values + shares * (total.value - values.sum())
    parts = _within_ranges(adding_up, ranges, shares)
    errors = np.hypot(errors, np.bincount(grouping.codes, parts - adding_up))
    if is_over_band:
        errors = np.hypot(errors, labels_shares * _miss_of_band(distribution, level))
    means_between = functools.partial(_means_between, drawn, executor=executor)
    if is_lumpy and measure == "es":
        of_lumps = lumps.errors_in_es(drawn, level, near_var, ranges, means_between)
    elif is_lumpy:
        of_lumps = lumps.errors_in_var(drawn, level, parts, ranges, means_between)
    elif measure == "var" and lumps.is_blurred(drawn, level):
        of_lumps = lumps.errors_in_blurred_var(drawn, level, parts, unit * own_errors, ranges, means_between)
    else:
        return np.bincount(grouping.codes, parts), errors
    of_labels = lumps.by_label(of_lumps, replay.prepared, grouping, total.standard_error)
    return np.bincount(grouping.codes, parts), np.hypot(errors, of_labels)
