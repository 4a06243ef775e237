"""Split expected shortfall or VaR over positions, by their expected losses given the factors and each other."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from ..coded import Coded
from ..errors import PrecisionWarning, warn
from ..figure import Figure
from ..hints import Column, Executor
from ..kernels.base.jit import Array
from ..kernels.portfolio.factors import BATCHES
from ..notes import Note
from ..parallel import row_chunks
from ..portfolio.grouping import grouping_of
from ..storable import Storable
from ..text import printable, table
from .replay import Drawn
from .sampling.attribution import Answer, Question, answers, worst_losses
from .sampling.distribution import Distribution, Edge, relative_error, title_of
from .sampling.tabulated import can_tabulate, tabulated_answers
from .second_sample import SecondSampler, drawn_for

if TYPE_CHECKING:
    import pandas as pd

_NEAR_VAR = 0.25  # The share of the tail, the mildest, that counts as near VaR in the error of ES's parts.
_TO_UPPER_HALF = 0.25  # Of a band's width: from its middle to the middle of its upper half.
_MOST_SKETCHED = 16_000_000  # Labels times columns. With more labels, columns are merged.
_FEWEST_COLUMNS = BATCHES // 2
_ROUNDING = 1e-9
_TINY = 1e-300
_SHOWN = 20
_TOTAL_SHARE = 0.5  # Of a precision: the most that the run's own total may take up.
_WELL_SAMPLED = 3  # Times the tail.
_LARGEST_SHARE = 0.9  # Of the total: a precision holds for the largest parts that make up this much.
_ROUGH, _FEW_PARTS = 0.2, 10  # The relative error, in one of so many largest parts, that gets a warning.


@dataclasses.dataclass(frozen=True, eq=False)
class Contributions(Storable):
    """The parts of a portfolio's expected shortfall (ES) or value at risk (VaR), from `Losses.contributions`.

    A contribution to ES is a group's mean loss in the tail beyond VaR. A contribution to VaR is its mean loss at the
    edge of that tail. The contributions add up to ES, or to VaR.

    Attributes
    ----------
    labels : ndarray
        The label of each group of positions, in order of first appearance.
    value : ndarray
        The contribution of each group, in the unit of the exposures. That of a hedge can be negative.
    standard_error : ndarray
        The Monte Carlo standard error of each contribution.
    level : float
        The confidence level, such as 0.975.
    measure : str
        `"es"` or `"var"`.

    Examples
    --------
    >>> import ctmc_fast as cf
    >>> book = cf.Portfolio([100, 50, 20], pd=[0.005, 0.03, 0.2], obligor=["Alder", "Birch", "Cedar"])
    >>> parts = cf.simulate_losses(book, rng=1).contributions(0.975, by="obligor")
    >>> print(parts.to_frame()[["value"]].round())
           value
    Alder   20.0
    Birch   41.0
    Cedar    9.0
    """

    labels: Array
    value: Array
    standard_error: Array
    level: float
    measure: str = "es"

    def __len__(self) -> int:
        return len(self.value)

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the contributions.

        Returns
        -------
        DataFrame
            A row for each label, with its `value` and `standard_error`.
        """
        import pandas as pd

        return pd.DataFrame({"value": self.value, "standard_error": self.standard_error}, index=self.labels)

    def __repr__(self) -> str:
        largest = np.argsort(-np.abs(self.value), kind="stable")[:_SHOWN]
        rows = zip(self.labels[largest], self.value[largest], self.standard_error[largest], strict=True)
        head = f"Contributions to {title_of(self.measure, self.level)}"
        if len(self) > _SHOWN:
            head += f": the largest {_SHOWN} of {len(self):,}"
        return printable(f"{head}\n{table(['', 'contribution', 'standard error'], rows, ',.2f')}")


def _noise_of_total(distribution: Distribution, measure: str, level: float, total: Figure) -> Array:
    """Its sketch."""
    edge = distribution.edge(1 - level)
    noise = distribution.sketch(
        np.maximum(distribution.losses - edge.loss, 0.0) if measure == "es" else distribution.beyond(edge)
    )
    return noise * total.standard_error / max(float(np.linalg.norm(noise)), _TINY)


def _edges(distribution: Distribution, measure: str, level: float) -> tuple[tuple[Edge, Edge], tuple[float, float]]:
    """Two edges that have the losses near VaR between them, and the mix of their tails that the measure averages."""
    if measure == "var":
        wide, narrow = distribution.band(level)
        atom = distribution.atom_at(distribution.quantile(level))
        return atom or (distribution.edge(wide), distribution.edge(narrow)), (1.0, -1.0)
    edge = distribution.edge(1 - level)
    if atom := distribution.atom_at(edge.loss):
        return atom, (edge.tie, 1 - edge.tie)
    return (edge, distribution.edge((1 - _NEAR_VAR) * (1 - level))), (1.0, 0.0)


def _far_from_tail(drawn: Drawn, edge: Edge, level: float) -> float:
    """How far below the edge the scenarios become few, if they were picked by the large obligors' fate."""
    replay, distribution = drawn
    if replay.conditional_loss is None and not len(replay.draws.mixture.extra):
        return np.inf
    return edge.loss - distribution.edge(min(_WELL_SAMPLED * (1 - level), 1.0)).loss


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
    (prepared, draws, workers, *_), distribution = drawn
    if can_tabulate(prepared, question):
        return tabulated_answers(prepared, draws, question, distribution, workers=workers, executor=executor)
    return answers(prepared, draws, question, layout=distribution.layout, workers=workers, executor=executor)


def _question(drawn: Drawn, edges: tuple[Edge, Edge], mix: tuple[float, float], level: float) -> Question:
    return Question(
        gaps=np.array([edge.loss - drawn.distribution.losses for edge in edges]),
        ties=(edges[0].tie, edges[1].tie),
        rounding=drawn.distribution.rounding,
        factors=1.0,
        mix=mix,
        far=_far_from_tail(drawn, edges[0], level),
    )


def _means_just_above_var(drawn: Drawn, level: float, executor: Executor | None) -> Array | None:
    """Each position's mean loss in the upper half of the band around VaR, if that may differ from the lower half's."""
    distribution = drawn.distribution
    edges = distribution.edge(1 - level), distribution.edge(distribution.band(level)[1])
    question = _question(drawn, edges, (1.0, -1.0), level)
    if distribution.atom_at(edges[0].loss) or can_tabulate(drawn.replay.prepared, question):
        return None
    chance = np.sum(distribution.layout.shares * (distribution.beyond(edges[0]) - distribution.beyond(edges[1])))
    means = np.zeros(len(drawn.replay.prepared.portfolio))
    for found in _answers(drawn, question, executor):
        means[found.positions] = (found.totals[:, 0] - found.totals[:, 1]) / max(chance, _TINY)
    return means if chance > 0 else None


def _parts(
    drawn: Drawn,
    level: float,
    *,
    adding_up_to: Distribution,
    grouping: Coded,
    measure: str,
    executor: Executor | None,
) -> Contributions:
    """The parts miss the total by noise, which is shared out in proportion to the positions' own standard errors.

    A position's error is that of its losses less their mean near VaR, which allows for the noise in VaR itself.
    A part of VaR also moves with the band around VaR: in a lumpy book, other names default a little higher up.
    """
    replay, distribution = drawn
    total = adding_up_to.figure(measure, level)
    worst = worst_losses(replay.prepared) if distribution.quantile(level) == distribution.losses.max() else None
    if worst is not None and abs(worst.sum() - total.value) <= distribution.rounding:  # The parts are then certain.
        parts = np.bincount(grouping.codes, worst)
        return Contributions(np.array(grouping.names), parts, np.zeros(len(parts)), level=level, measure=measure)
    edges, mix = _edges(distribution, measure, level)
    question = _question(drawn, edges, mix, level)
    layout = distribution.layout
    outer, inner = (distribution.beyond(edge) for edge in edges)
    counted = mix[0] * outer + mix[1] * inner
    shares_as_summed = layout.shares.astype(np.float32)
    chance = np.sum(shares_as_summed * counted)
    chance_near_var = np.sum(shares_as_summed * (outer - inner))
    noise_of_chance = layout.sketch(counted)
    just_above = _means_just_above_var(drawn, level, executor) if measure == "var" else None
    noise_of_band = layout.sketch(distribution.beyond(distribution.edge(1 - level))) / chance  # In its own widths.

    labels = len(grouping.names)
    columns = BATCHES if labels * BATCHES <= _MOST_SKETCHED else _FEWEST_COLUMNS
    unit = max(np.abs(distribution.losses).max(), np.abs(replay.prepared.portfolio.exposure).max()) or 1.0
    noises = np.zeros((labels, columns), np.float32)  # In that unit, to stay within single precision.
    values, own_errors = np.zeros((2, len(grouping.codes)))
    for found in _answers(drawn, question, executor):
        value = (mix[0] * found.totals[:, 0] + mix[1] * found.totals[:, 1]) / chance
        near_var = (found.totals[:, 0] - found.totals[:, 1]) / chance_near_var
        noise = (found.sketches - np.outer(near_var, noise_of_chance)) / chance - np.outer(value, layout.centre)
        if just_above is not None:
            noise += np.outer((just_above[found.positions] - value) / _TO_UPPER_HALF, noise_of_band)
        values[found.positions] = value
        own_errors[found.positions] = np.linalg.norm(noise / unit, axis=1)
        _add_by_label(noises, grouping.codes[found.positions], _merged(noise / unit, columns))

    parts = np.bincount(grouping.codes, values)
    claims = own_errors + _ROUNDING * np.abs(values) / unit  # Rounding alone can leave a miss too.
    shares = np.bincount(grouping.codes, claims) / max(claims.sum(), _TINY)
    noise_of_total = _merged(_noise_of_total(adding_up_to, measure, level, total) / unit, columns)
    noise_of_miss = noise_of_total - noises.sum(axis=0, dtype=float)
    errors = np.empty(labels)
    for some in row_chunks(labels, columns):
        errors[some] = unit * np.linalg.norm(noises[some] + shares[some, None] * noise_of_miss, axis=1)
    return Contributions(
        labels=np.array(grouping.names),
        value=parts + shares * (total.value - parts.sum()),
        standard_error=errors,
        level=level,
        measure=measure,
    )


def _errors_of_largest(parts: Contributions) -> tuple[Array, Array]:
    """Their places, from the largest down, and their relative errors. A hedge counts by its size."""
    sizes = np.abs(parts.value)
    order = np.argsort(-sizes, kind="stable")
    largest = order[: np.searchsorted(np.cumsum(sizes[order]), _LARGEST_SHARE * sizes.sum()) + 1]
    return largest, parts.standard_error[largest] / np.maximum(sizes[largest], _TINY)


def _warn_if_rough(parts: Contributions, heading: str) -> None:
    largest, errors = (found[:_FEW_PARTS] for found in _errors_of_largest(parts))
    if errors.max() > _ROUGH:
        k = largest[np.argmax(errors)]
        text = (
            f"The largest contributions are rough: that of {heading} {parts.labels[k]} is "
            f"{Figure(parts.value[k], parts.standard_error[k])}. Pass `contributions(precision=)` for closer ones."
        )
        warn(Note(text, code="rough_parts"), PrecisionWarning)


def contributions(
    first: Drawn,
    level: float,
    *,
    by: str | Column,
    measure: str,
    precision: float | None,
    executor: Executor | None,
) -> Contributions:
    grouping = grouping_of(first.replay.prepared.portfolio, by)
    keeps_total = (
        precision is None or relative_error(first.distribution.figure(measure, level)) <= _TOTAL_SHARE * precision
    )

    def work_out(drawn: Drawn) -> tuple[Contributions, float]:
        total = (first if keeps_total else drawn).distribution
        parts = _parts(drawn, level, adding_up_to=total, grouping=grouping, measure=measure, executor=executor)
        return parts, 0.0 if precision is None else float(_errors_of_largest(parts)[1].max())

    sampler = SecondSampler(first, level, trades=None, executor=executor)
    parts = sampler.to_precision(
        drawn_for(first, level, executor), work_out, precision, "the least precise of the largest parts"
    )
    if precision is None:
        _warn_if_rough(parts, by if isinstance(by, str) else "label")
    return parts
