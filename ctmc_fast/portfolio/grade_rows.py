"""The rows of a book with ratings: one for each state of each segment's chain.

A *scale* is one segment's chain, with the place of its states among the rows.
"""

import copy
from typing import NamedTuple

import numpy as np

from ..base import labels
from ..base.errors import InputError
from ..base.hints import Label
from ..kernels.base.jit import Array
from ..models.checked import CheckedChain
from ..models.piecewise import SAME_LENGTH
from . import pd_series
from .rows import SURVIVAL, Rows, rescale
from .segments import CheckedModel


class Scale(NamedTuple):
    segment: Label  # Empty if one chain serves the whole book.
    chain: CheckedChain
    first_row: int

    @property
    def rows(self) -> slice:
        return slice(self.first_row, self.first_row + len(self.chain.states))

    @property
    def survivors(self) -> Array:
        """The states of the outcomes above default, from the worst up."""
        return np.array([i for i in reversed(range(len(self.chain.states))) if i != self.chain.default])

    def holds(self, rows: Array) -> Array:
        return (rows >= self.rows.start) & (rows < self.rows.stop)

    def name_of(self, state: Label) -> Label:
        return state if self.segment == "" else f"{state} ({self.segment})"


def _is_whole(ratio: float) -> bool:
    return abs(ratio - round(ratio)) <= SAME_LENGTH * ratio


def scales_of(model: CheckedModel) -> list[Scale]:
    firsts = np.cumsum([0, *(len(chain.states) for chain in model.chains.values())]).tolist()
    return [Scale(segment, chain, firsts[k]) for k, (segment, chain) in enumerate(model.chains.items())]


class GradeRows(Rows):
    """`names` label the rows, and `ends` is ``(rows, outcomes)``: the row in which each outcome leaves a position."""

    def __init__(self, row: Array, scales: list[Scale], *, migrating: bool, floor: float) -> None:
        for scale in scales if not migrating or floor else ():
            labels.need_default(scale.chain.states, scale.chain.default)
        self.scales = scales
        self.chains = tuple(scale.chain for scale in scales)
        self.is_steady = all(scale.chain.is_steady for scale in scales)
        self.names = tuple(scale.name_of(state) for scale in scales for state in scale.chain.states)
        self.outcomes = 1 + max(len(scale.survivors) for scale in scales) if migrating else 2
        self._row = row
        self._floor = floor
        self._longest_step = 0.0

        count = len(self.names)
        self.ends = np.repeat(np.arange(count)[:, None], self.outcomes, axis=1)
        self.is_default = np.zeros(count, dtype=bool)
        self.can_default = np.zeros(count, dtype=bool)
        self._stay = np.full(count, SURVIVAL)
        for scale in scales:
            survivors = scale.first_row + scale.survivors
            if scale.chain.default is not None:
                self.ends[scale.rows, 0] = scale.first_row + scale.chain.default
                self.is_default[scale.first_row + scale.chain.default] = self.can_default[scale.rows] = True
            if self.outcomes > 2:
                self.ends[survivors, 1 : 1 + len(survivors)] = survivors
                self._stay[survivors] = 1 + np.arange(len(survivors))

    def under(self, model: CheckedModel) -> "GradeRows":
        """The same positions under another model, which has the same layout."""
        rows = copy.copy(self)
        rows.scales = [scale._replace(chain=model.chains[scale.segment]) for scale in self.scales]
        rows.chains = tuple(scale.chain for scale in rows.scales)
        rows.is_steady = all(scale.chain.is_steady for scale in rows.scales)
        return rows

    @property
    def of_position(self) -> Array:
        return self._row

    @property
    def stay(self) -> Array:
        return self._stay

    def in_default(self) -> Array:
        return self.is_default[self._row]

    def default_probability(self, t: Array) -> Array:
        """``(times, rows)``, with no floor. A grade that had no data, which no position holds, gets 0."""
        return np.nan_to_num(np.hstack([scale.chain.default_probability(t) for scale in self.scales]))

    def step_up_to(self, length: float) -> None:
        self._longest_step = length

    def one_year_pd(self) -> Array:
        """NaN on a scale with no default state. A matrix that is one whole step is extended at a constant hazard."""
        pds = np.full(len(self.names), np.nan)
        for scale in self.scales:
            length = scale.chain.only_length or 1.0
            if self._longest_step > length * (1 + SAME_LENGTH):
                length = 1.0
            if scale.chain.default is not None:
                own = np.nan_to_num(scale.chain.default_probability(length))
                pds[scale.rows] = own if length == 1 else rescale(own, 1 / length)
        if self._floor:
            self.floor_binds |= bool((pds < self._floor)[self._row].any())
        return np.maximum(pds, self._floor)

    def pds_at(self, rows: Array, lengths: Array, start: float = 0.0) -> Array:
        pds = np.zeros(len(rows))
        for scale in self.scales:
            if scale.chain.default is not None and (own := scale.holds(rows)).any():
                pds[own] = pd_series.pds_at(scale.chain, rows[own] - scale.first_row, lengths[own], start)
        floored = np.maximum(pds, rescale(self._floor, lengths))
        self.floor_binds |= bool((floored > pds).any())
        return floored

    def chances(self, rows: Array, length: float, start: float = 0.0) -> Array:
        chances = np.zeros((len(rows), self.outcomes))
        for scale in self.scales:
            if (own := scale.holds(rows)).any():
                found = self._chances_on(scale, rows[own] - scale.first_row, length, start)
                chances[own, : found.shape[1]] = found
        chances[self.is_default[rows]] = np.arange(self.outcomes) == SURVIVAL  # What has defaulted stays put.
        return chances

    def _chances_on(self, scale: Scale, states: Array, length: float, start: float) -> Array:
        chain = scale.chain
        if chain.only_length is not None and not _is_whole(length / chain.only_length):
            raise InputError(
                f"The transition matrix covers {chain.only_length:g} years, but a step of {length:g} years is needed, "
                "which is no whole number of those. Estimate a chain from it with `fit_em`."
            )
        matrix = chain.matrices(np.array([length]), start)[0, states]
        pd = np.zeros(len(matrix)) if chain.default is None else matrix[:, chain.default]
        floored = np.maximum(pd, rescale(self._floor, length))
        others = matrix[:, scale.survivors]
        if self.outcomes == 2:
            others = others.sum(axis=1, keepdims=True)
        raised = floored > pd
        self.floor_binds |= bool(raised.any())
        others[raised] *= ((1 - floored[raised]) / (1 - pd[raised]))[:, None]
        return np.column_stack([floored, others])
