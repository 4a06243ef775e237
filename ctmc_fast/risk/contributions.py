"""Split expected shortfall or VaR over positions, by their expected losses given the factors and each other."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Self

import numpy as np

from ..base.errors import warn
from ..base.figure import Figure
from ..base.hints import Column, Executor
from ..base.notes import Note
from ..base.storable import Storable
from ..base.stored import Floats, Labels, expect, expect_shape
from ..base.text import printable, table
from ..kernels.base.jit import Array
from ..portfolio.grouping import grouping_of
from .lumps import is_lumpy
from .parts import parts_of
from .sampling.distribution import MEASURES, relative_error, title_of
from .sampling.replay import Drawn
from .second_sample import SecondSampler

if TYPE_CHECKING:
    import pandas as pd

_SHOWN = 20
_TINY = 1e-300
_TOTAL_SHARE = 0.5  # Of a precision: the most that the run's own total may take up.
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

    labels: Labels
    value: Floats
    standard_error: Floats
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

    def _checked(self) -> Self:
        expect(self.measure in MEASURES, "the measure of risk is unknown")
        expect_shape(self.labels.shape, self.value, self.standard_error)
        return self


def _errors_of_largest(parts: Contributions) -> tuple[Array, Array]:
    """Their places, from the largest down, and their relative errors. A hedge counts by its size."""
    sizes = np.abs(parts.value)
    order = np.argsort(-sizes, kind="stable")
    largest = order[: np.searchsorted(np.cumsum(sizes[order]), _LARGEST_SHARE * sizes.sum()) + 1]
    return largest, parts.standard_error[largest] / np.maximum(sizes[largest], _TINY)


def _warn_if_rough(parts: Contributions, heading: str, drawn: Drawn) -> None:
    largest, errors = (found[:_FEW_PARTS] for found in _errors_of_largest(parts))
    if errors.max() <= _ROUGH:
        return
    k = largest[np.argmax(errors)]
    remedy = "Pass `contributions(precision=)` for closer ones."
    if parts.measure == "var" and is_lumpy(drawn, parts.level):
        remedy = (
            "In so lumpy a book, VaR is the loss from a few particular names, and the next loss up comes from others. "
            "Contributions to ES are steadier."
        )
    text = (
        f"The largest contributions are rough: that of {heading} {parts.labels[k]} is "
        f"{Figure(parts.value[k], parts.standard_error[k])}. {remedy}"
    )
    warn(Note(text, code="rough_parts"))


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
        value, error = parts_of(drawn, level, adding_up_to=total, grouping=grouping, measure=measure, executor=executor)
        parts = Contributions(np.array(grouping.names), value, error, level=level, measure=measure)
        return parts, 0.0 if precision is None else float(_errors_of_largest(parts)[1].max())

    sampler = SecondSampler(first, level, trades=None, executor=executor)
    parts = sampler.to_precision(first, work_out, precision, "the least precise of the largest parts")
    if precision is None:
        _warn_if_rough(parts, by if isinstance(by, str) else "label", first)
    return parts
