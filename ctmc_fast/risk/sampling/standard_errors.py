"""The standard error of a weighted mean over scenarios, which depends on how they were drawn: on their *design*.

Scenario k belongs to *batch* ``k % BATCHES``. Batches are independent of each other, whatever was done within one to
spread its scenarios evenly, so the spread of their means gives the error. A *sketch* holds each batch's deviation from
the whole mean, scaled so that the squares add up to the variance. Being linear, the sketches of very many figures can
be taken in one pass and combined afterwards.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from ...base import checks
from ...base.stored import expect_one_length
from ...kernels.base.jit import Array
from ...kernels.portfolio.attribution import WIDTH
from ...kernels.portfolio.factors import BATCHES

NO_SCENARIO = -1
BESSEL = math.sqrt(BATCHES / (BATCHES - 1))  # For taking the deviations from the batches' own mean.


def _batch_sums(terms: Array) -> Array:
    return np.bincount(np.arange(len(terms)) % BATCHES, terms, BATCHES)


def _sketch(terms: Array) -> Array:
    return BESSEL * _batch_sums(terms - terms.mean()) / len(terms)


def balanced(weights: Array) -> Array:
    """With a mean of exactly 1. Each changes by a share in proportion to itself, so the tail's hardly change."""
    surplus = (weights.sum() - len(weights)) / np.square(weights).sum()
    adjusted = weights * np.exp(-surplus * weights)
    return adjusted / adjusted.mean()


def expect_sample(losses: Array, weights: Array) -> None:
    expect_one_length(losses, weights)
    checks.finite(losses, "losses")
    checks.within(weights, "weights", 0.0, 1e100, "finite and not negative")


class SamplingDesign:
    """Independent scenarios, whose weights are likelihood ratios. Each method is about ``mean(weights * values)``."""

    @property
    def resolution(self) -> float:
        """How far a loss may be from the exact one."""
        return 0.0

    @property
    def scenarios(self) -> int | None:
        """How many were simulated, if that is not one for each loss."""
        return None

    def bounds_on_chance(self, loss: float) -> tuple[float, float] | None:
        """Those of losing more than `loss` in this sample, if its losses are not exact."""
        return None

    def sketch(self, values: Array, weights: Array) -> Array:
        return _sketch(weights * values)

    def error(self, values: Array, weights: Array) -> float:
        n = len(values)
        return float((weights * values).std(ddof=1) / math.sqrt(n)) if n > 1 else math.nan

    def count(self, losses: int, chosen: Array, weights: Array) -> int:
        """How many scenarios lie behind the chance of so many `losses`, which are the `chosen` ones."""
        return losses

    def expect_fit_for(self, losses: Array) -> None:
        """Check a design that was loaded with these losses."""


class Independent(SamplingDesign):
    """Scenarios that were each drawn on their own."""


INDEPENDENT = Independent()


class InBatches(SamplingDesign):
    """Scenarios that are evenly spread within each batch, and whose weights were `balanced`."""

    def sketch(self, values: Array, weights: Array) -> Array:
        taken_up = np.average(values, weights=np.square(weights))  # By the balancing.
        return _sketch(weights * (values - taken_up))

    def error(self, values: Array, weights: Array) -> float:
        return float(np.linalg.norm(self.sketch(values, weights))) if len(values) >= BATCHES else math.nan


@dataclasses.dataclass(frozen=True, eq=False)
class Replicated(SamplingDesign):
    """Scenarios of another design, each of which stands several times in a row with some obligors drawn afresh."""

    design: SamplingDesign
    replicas: int

    def error(self, values: Array, weights: Array) -> float:
        return self.design.error(values.reshape(-1, self.replicas).mean(axis=1), weights[:: self.replicas])


class SketchLayout(NamedTuple):
    """Scenarios as the kernel of contributions takes them, to sketch each position's mean."""

    slots: Array  # (rows, WIDTH): from the worst down; the batch of a lane is its number modulo `BATCHES`
    shares: Array  # Each scenario's, of the mean.
    centre: Array  # (BATCHES,): what a mean of 1 adds to each batch's sum, which a sketch takes out again.

    def sketch(self, values: Array) -> Array:
        return _sketch(len(values) * self.shares * values)


def layout_of(losses: Array, weights: Array) -> SketchLayout:
    n = len(losses)
    padded = np.full(math.ceil(n / WIDTH) * WIDTH, -np.inf)
    padded[:n] = losses
    order = np.argsort(-padded.reshape(-1, BATCHES), axis=0, kind="stable") * BATCHES + np.arange(BATCHES)
    slots = np.where(order < n, order, NO_SCENARIO).reshape(-1, WIDTH)
    return SketchLayout(slots, shares=weights / n, centre=BESSEL * _batch_sums(np.ones(n)) / n)
