"""Split a measure of risk among positions, after either engine."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from ..base.coded import Coded
from ..base.errors import warn
from ..base.figure import Figure
from ..base.hints import Column, Executor
from ..base.notes import Note
from ..base.storable import Storable
from ..base.stored import Floats, Labels, expect, expect_shape
from ..base.text import printable, table
from ..kernels.base.jit import Array
from ..portfolio.grouping import grouping_of
from . import engines
from .integration import means
from .integration import parts as integrated
from .integration import run as integration
from .integration.integrator import Accuracy, Integrator
from .integration.paths import aim_beyond
from .integration.refinement import for_parts, parts_to_precision
from .integration.spectrum import Errors
from .lumps import is_lumpy
from .parts import parts_of
from .sampling.distribution import MEASURES, relative_error, title_of
from .sampling.realised import weighted_sums
from .sampling.replay import Drawn
from .sampling.standard_errors import BESSEL
from .second_sample import SecondSampler

if TYPE_CHECKING:
    import pandas as pd

SPLIT_MEASURES = (*MEASURES, "expected_loss", "capital")
_SHOWN = 20
_TINY = 1e-300
_LEAST_PRECISE = "the least precise of the largest parts"
_TOTAL_SHARE = 0.5  # Of a precision: the most that the run's own total may take up.
_LARGEST_SHARE = 0.9  # Of the total: a precision holds for the largest parts that make up this much.
_ROUGH, _FEW_PARTS = 0.2, 10  # The relative error, in one of so many largest parts, that gets a warning.


@dataclasses.dataclass(frozen=True, eq=False)
class Contributions(Storable):
    """The parts of a portfolio's expected shortfall (ES) or another measure of risk, from `Losses.contributions`.

    A contribution to ES is a group's mean loss in the tail beyond the value at risk (VaR). A contribution to VaR is its
    mean loss at the edge of that tail, and one to capital is that less its expected loss. They add up to the measure.

    Attributes
    ----------
    labels : ndarray
        The label of each group of positions, in order of first appearance.
    value : ndarray
        The contribution of each group, in the unit of the exposures. That of a hedge can be negative.
    standard_error : ndarray
        The standard error of each contribution.
    level : float
        The confidence level, such as 0.975.
    measure : str
        `"es"`, `"var"`, `"expected_loss"` or `"capital"`.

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
        head = f"Contributions to {title_of_parts(self.measure, self.level)}"
        if len(self) > _SHOWN:
            head += f": the largest {_SHOWN} of {len(self):,}"
        return printable(f"{head}\n{table(['', 'contribution', 'standard error'], rows, ',.2f')}")

    def _checked(self) -> Self:
        expect(self.measure in SPLIT_MEASURES, "the measure of risk is unknown")
        expect_shape(self.labels.shape, self.value, self.standard_error)
        return self


def title_of_parts(measure: str, level: float) -> str:
    others = {"expected_loss": "the expected loss", "capital": f"economic capital {100 * level:g}%"}
    return others.get(measure) or title_of(measure, level)


def _errors_of_largest(parts: Contributions) -> tuple[Array, Array]:
    """Their places, from the largest down, and their relative errors. A hedge counts by its size."""
    sizes = np.abs(parts.value)
    order = np.argsort(-sizes, kind="stable")
    largest = order[: np.searchsorted(np.cumsum(sizes[order]), _LARGEST_SHARE * sizes.sum()) + 1]
    return largest, parts.standard_error[largest] / np.maximum(sizes[largest], _TINY)


def _is_lumpy(finished: engines.Finished, level: float) -> bool:
    if isinstance(finished, Drawn):
        return is_lumpy(finished, level)
    spectrum = finished.distribution
    return spectrum.frequencies.is_exact or spectrum.lumpiness(spectrum.quantile(level)) > 0


def _warn_if_rough(parts: Contributions, heading: str, finished: engines.Finished) -> None:
    largest, errors = (found[:_FEW_PARTS] for found in _errors_of_largest(parts))
    if errors.max() <= _ROUGH:
        return
    k = largest[np.argmax(errors)]
    remedy = "Pass `contributions(precision=)` for closer ones."
    if parts.measure == "var" and _is_lumpy(finished, parts.level):
        remedy = (
            "In so lumpy a book, VaR is the loss from a few particular names, and the next loss up comes from others. "
            "Contributions to ES are steadier."
        )
    text = (
        f"The largest contributions are rough: that of {heading} {parts.labels[k]} is "
        f"{Figure(parts.value[k], parts.standard_error[k])}. {remedy}"
    )
    warn(Note(text, code="rough_parts"))


def _warn_of_negative_capital(capital: Contributions, expected: Array, finished: engines.Finished) -> None:
    """Groups that expect a loss, but have less than that in the few events that make up a lumpy book's VaR."""
    count = np.count_nonzero((capital.value < 0) & (expected > 0))
    if count and _is_lumpy(finished, capital.level):
        text = (
            f"The part of the capital is negative for {count:,} of the {len(capital):,} groups, although they add to "
            "the risk. In so lumpy a book, VaR is the loss from a few particular names, and leaves the others out. "
            "Share the capital out by the contributions to ES instead."
        )
        warn(Note(text, code="negative_capital"))


class _Request(NamedTuple):
    level: float
    measure: str  # "es" or "var"
    grouping: Coded
    precision: float | None
    keeps_total: bool  # Whether the parts add up to the run's own figure, however many more scenarios they take.
    workers: int | None
    executor: Executor | None

    def answer(self, value: Array, error: Array) -> Contributions:
        return Contributions(np.array(self.grouping.names), value, error, level=self.level, measure=self.measure)


def _simulated(first: Drawn, request: _Request) -> Contributions:
    level, measure, grouping, precision, keeps_total, workers, executor = request
    first = first if workers is None else Drawn(first.replay._replace(workers=workers), first.distribution)

    def work_out(drawn: Drawn) -> tuple[Contributions, float]:
        total = (first if keeps_total else drawn).distribution
        found = parts_of(drawn, level, adding_up_to=total, grouping=grouping, measure=measure, executor=executor)
        parts = request.answer(*found)
        return parts, 0.0 if precision is None else float(_errors_of_largest(parts)[1].max())

    sampler = SecondSampler(first, level, trades=None, executor=executor)
    return sampler.to_precision(first, work_out, precision, _LEAST_PRECISE)


def _integrated(first: integration.Integration, request: _Request) -> Contributions:
    level, measure, grouping, precision, keeps_total, workers, executor = request
    run = first._replace(integrator=first.integrator.on(executor, workers))

    def work_out(accuracy: Accuracy) -> tuple[Contributions, Errors]:
        if measure == "es" and accuracy.each > first.accuracy.each:  # The paths are no longer the run's own.
            run.integrator.aim = aim_beyond(level)
        value, errors = integrated.parts_of(
            run, accuracy, level, measure=measure, grouping=grouping, keeps_total=keeps_total
        )
        parts = request.answer(value, errors.total)
        largest, relative = _errors_of_largest(parts)
        worst = largest[np.argmax(relative)]
        of_worst = Errors(*(np.broadcast_to(one, value.shape)[worst] for one in errors))
        return parts, of_worst.times(1 / max(abs(value[worst]), _TINY**0.25))

    return parts_to_precision(run.integrator, for_parts(*run, level), work_out, precision, _LEAST_PRECISE)


def _mean_losses(drawn: Drawn, grouping: Coded) -> tuple[Array, Array]:
    (prepared, draws, workers), layout = drawn.replay, drawn.distribution.layout
    by_batch = np.zeros((len(grouping.names), len(layout.centre)))
    for positions, (sums,) in weighted_sums(prepared, draws, layout.shares[None], workers=workers, executor=None):
        np.add.at(by_batch, grouping.codes[positions], sums)
    means = by_batch.sum(axis=1)
    return means, np.linalg.norm(BESSEL * by_batch - np.outer(means, layout.centre), axis=1)


def _expected_losses(finished: engines.Finished, grouping: Coded) -> tuple[Array, Array]:
    """They are exact under either engine, unless ratings are carried or the scenarios' factors are given."""
    prepared = engines.prepared_in(finished)
    if isinstance(finished, Drawn) and (prepared.carrying is not None or len(prepared.timeline.given)):
        return _mean_losses(finished, grouping)

    def integrator() -> Integrator:
        return integration.new_integrator(prepared) if isinstance(finished, Drawn) else finished.integrator

    values, errors = means.means_by_position(prepared, integrator)
    return np.bincount(grouping.codes, values), np.bincount(grouping.codes, errors)


def contributions(
    finished: engines.Finished,
    level: float,
    *,
    by: str | Column,
    measure: str,
    precision: float | None,
    workers: int | None,
    executor: Executor | None,
) -> Contributions:
    grouping = grouping_of(engines.prepared_in(finished).portfolio, by)
    if measure == "expected_loss":
        return Contributions(np.array(grouping.names), *_expected_losses(finished, grouping), level, measure)
    of_tail = "var" if measure == "capital" else measure
    total = finished.distribution.figure(of_tail, finished.distribution.checked_level(level, of_tail))
    keeps_total = precision is None or relative_error(total) <= _TOTAL_SHARE * precision
    request = _Request(level, of_tail, grouping, precision, keeps_total, workers, executor)
    parts = _simulated(finished, request) if isinstance(finished, Drawn) else _integrated(finished, request)
    if precision is None:
        _warn_if_rough(parts, by if isinstance(by, str) else "label", finished)
    if measure != "capital":
        return parts
    expected, errors = _expected_losses(finished, grouping)
    capital = Contributions(
        parts.labels, parts.value - expected, np.hypot(parts.standard_error, errors), level, measure
    )
    _warn_of_negative_capital(capital, expected, finished)
    return capital
