"""Split expected shortfall or VaR over positions, by their expected losses given the factors and each other."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from ..figure import Figure
from ..hints import Column, Executor
from ..kernels.base.jit import Array
from ..kernels.portfolio.attribution import WIDTH
from ..parallel import row_chunks
from ..portfolio.grouping import grouping_of
from ..storable import Storable
from ..text import printable, table
from .replay import Replay
from .sampling.attribution import Question, answers, worst_losses
from .sampling.distribution import Distribution, Edge, title_of

if TYPE_CHECKING:
    import pandas as pd

_NEAR_VAR = 0.25  # The share of the tail, the mildest, that counts as near VaR in the error of ES's parts.
_MOST_SKETCHED = 16_000_000  # Labels times columns. With more labels, columns are merged.
_FEWEST_COLUMNS = 16
_ROUNDING = 1e-9
_TINY = 1e-300
_SHOWN = 20


@dataclasses.dataclass(frozen=True, eq=False)
class Contributions(Storable):
    """Each label's mean loss in the tail beyond `level`, or at its edge. The values add up to ES, or to VaR."""

    labels: Array
    value: Array
    standard_error: Array
    level: float
    measure: str = "es"

    def __len__(self) -> int:
        return len(self.value)

    def to_frame(self) -> pd.DataFrame:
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
    if measure == "es":
        return distribution.sketch.of(np.maximum(distribution.losses - edge.loss, 0.0) / (1 - level))
    noise = distribution.sketch.of(distribution.beyond(edge))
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


def _merged(sketches: Array, columns: int) -> Array:
    return sketches.reshape(*sketches.shape[:-1], -1, columns).sum(axis=-2)


def _add_by_label(totals: Array, labels: Array, rows: Array) -> None:
    from scipy import sparse

    present, place = np.unique(labels, return_inverse=True)
    totals[present] += sparse.csr_array((np.ones(len(place)), (place, np.arange(len(place))))) @ rows


def contributions(
    replay: Replay,
    distribution: Distribution,
    level: float,
    *,
    by: str | Column,
    measure: str,
    workers: int | None,
    executor: Executor | None,
) -> Contributions:
    """The parts miss the total by noise, which is shared out in proportion to the positions' own standard errors.

    A position's error is that of its losses less their mean near VaR, which allows for the noise in VaR itself.
    """
    grouping = grouping_of(replay.prepared.portfolio, by)
    total = distribution.figure(measure, level)
    worst = worst_losses(replay.prepared) if distribution.quantile(level) == distribution.losses.max() else None
    if worst is not None and abs(worst.sum() - total.value) <= distribution.rounding:  # The parts are then certain.
        parts = np.bincount(grouping.codes, worst)
        return Contributions(np.array(grouping.names), parts, np.zeros(len(parts)), level=level, measure=measure)
    edges, mix = _edges(distribution, measure, level)
    question = Question(
        gaps=np.array([edge.loss - distribution.losses for edge in edges]),
        ties=(edges[0].tie, edges[1].tie),
        rounding=distribution.rounding,
        factors=1.0,
        mix=mix,
    )
    sketch = distribution.sketch
    outer, inner = (distribution.beyond(edge) for edge in edges)
    counted = mix[0] * outer + mix[1] * inner
    shares_as_summed = sketch.shares.astype(np.float32)
    chance = np.sum(shares_as_summed * counted)
    chance_near_var = np.sum(shares_as_summed * (outer - inner))
    noise_of_chance = sketch.of(counted)

    labels = len(grouping.names)
    columns = WIDTH if labels * WIDTH <= _MOST_SKETCHED else _FEWEST_COLUMNS
    unit = max(np.abs(distribution.losses).max(), np.abs(replay.prepared.portfolio.exposure).max()) or 1.0
    noises = np.zeros((labels, columns), np.float32)  # In that unit, to stay within single precision.
    values, own_errors = np.zeros((2, len(grouping.codes)))
    workers = replay.workers if workers is None else workers
    for found in answers(replay.prepared, replay.draws, question, sketch=sketch, workers=workers, executor=executor):
        value = (mix[0] * found.totals[:, 0] + mix[1] * found.totals[:, 1]) / chance
        near_var = (found.totals[:, 0] - found.totals[:, 1]) / chance_near_var
        noise = (found.sketches - np.outer(near_var, noise_of_chance)) / chance - np.outer(value, sketch.centre)
        values[found.positions] = value
        own_errors[found.positions] = np.linalg.norm(noise / unit, axis=1)
        _add_by_label(noises, grouping.codes[found.positions], _merged(noise / unit, columns))

    parts = np.bincount(grouping.codes, values)
    claims = own_errors + _ROUNDING * np.abs(values) / unit  # Rounding alone can leave a miss too.
    shares = np.bincount(grouping.codes, claims) / max(claims.sum(), _TINY)
    noise_of_total = _merged(_noise_of_total(distribution, measure, level, total) / unit, columns)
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
