"""The rows of a book with ratings: one for each state of each segment's chain."""

import copy

import numpy as np

from ..base import labels
from ..base.errors import InputError
from ..base.hints import Label
from ..kernels.base.jit import Array
from ..loans.loan_terms import with_balances
from ..models.piecewise import SAME_LENGTH
from . import pd_series
from .rows import SURVIVAL, GradeScale, RowTable, rescale
from .segments import CheckedModel


def _is_whole(ratio: float) -> bool:
    return abs(ratio - round(ratio)) <= SAME_LENGTH * ratio


def scales_of(model: CheckedModel) -> tuple[GradeScale, ...]:
    firsts = np.cumsum([0, *(len(chain.states) for chain in model.chains.values())]).tolist()
    return tuple(GradeScale(segment, chain, firsts[k]) for k, (segment, chain) in enumerate(model.chains.items()))


class GradeRows(RowTable):
    def __init__(self, row: Array, scales: tuple[GradeScale, ...], *, migrating: bool, floor: float) -> None:
        for scale in scales if not migrating or floor else ():
            labels.need_default(scale.chain.states, scale.chain.default)
        self.of_position, self.scales, self.floor = row, scales, floor
        self.names = tuple(scale.name_of(state) for scale in scales for state in scale.chain.states)
        self.count = len(self.names)
        self.outcomes = 1 + max(len(scale.survivors) for scale in scales) if migrating else 2

        self.ends = np.repeat(np.arange(self.count)[:, None], self.outcomes, axis=1)
        self.is_default = np.zeros(self.count, dtype=bool)
        self._stay = np.full(self.count, SURVIVAL)
        for scale in scales:
            survivors = scale.first_row + scale.survivors
            if scale.chain.default is not None:
                self.ends[scale.rows, 0] = scale.first_row + scale.chain.default
                self.is_default[scale.first_row + scale.chain.default] = True
            if self.outcomes > 2:
                self.ends[survivors, 1 : 1 + len(survivors)] = survivors
                self._stay[survivors] = 1 + np.arange(len(survivors))
        self.in_default = self.is_default[row]

    def under(self, model: CheckedModel) -> "GradeRows":
        """The same positions under another model, which has the same layout."""
        rows = copy.copy(self)
        rows.scales = tuple(scale._replace(chain=model.chains[scale.segment]) for scale in self.scales)
        return rows

    @property
    def is_steady(self) -> bool:  # type: ignore[override]
        return all(chain.is_steady for chain in self.chains)

    @property
    def stay(self) -> Array:
        return self._stay

    def default_probability(self, t: Array, start: float = 0.0) -> Array:
        """A grade that had no data, which no position holds, gets 0."""
        return np.nan_to_num(np.hstack([chain.default_probability(t, start) for chain in self.chains]))

    def on_book(self, t: Array) -> Array:
        by_chain = (chain.matrices(t)[..., with_balances(chain.states, chain.default)] for chain in self.chains)
        return np.hstack([outstanding.sum(axis=-1) for outstanding in by_chain])

    def by_state(self, amounts: Array, times: Array) -> dict[Label, Array]:
        found = {}
        for scale in self.scales:
            spread = np.einsum("it,tij->tj", amounts[scale.rows], scale.chain.matrices(times))
            for i in with_balances(scale.chain.states, scale.chain.default):
                found[scale.name_of(scale.chain.states[i])] = spread[:, i]
        return found

    def one_year_pd(self, longest_step: float = 0.0) -> Array:
        """NaN on a scale with no default state. A matrix that is one whole step is extended at a constant hazard."""
        pds = np.full(self.count, np.nan)
        for scale in self.scales:
            length = scale.chain.only_length or 1.0
            if longest_step > length * (1 + SAME_LENGTH):
                length = 1.0
            if scale.chain.default is not None:
                own = np.nan_to_num(scale.chain.default_probability(length))
                pds[scale.rows] = own if length == 1 else rescale(own, 1 / length)
        if self.floor:
            self.floor_binds |= bool((pds < self.floor)[self.of_position].any())
        return np.maximum(pds, self.floor)

    def unfloored_pds(self, rows: Array, lengths: Array, start: float) -> Array:
        pds = np.zeros(len(rows))
        for scale in self.scales:
            if scale.chain.default is not None and (own := scale.holds(rows)).any():
                pds[own] = pd_series.pds_at(scale.chain, rows[own] - scale.first_row, lengths[own], start)
        return pds

    def chances(self, rows: Array, length: float, start: float = 0.0) -> Array:
        chances = np.zeros((len(rows), self.outcomes))
        for scale in self.scales:
            if (own := scale.holds(rows)).any():
                found = self._chances_on(scale, rows[own] - scale.first_row, length, start)
                chances[own, : found.shape[1]] = found
        chances[self.is_default[rows]] = np.arange(self.outcomes) == SURVIVAL  # What has defaulted stays put.
        return chances

    def _chances_on(self, scale: GradeScale, states: Array, length: float, start: float) -> Array:
        chain = scale.chain
        if chain.only_length is not None and not _is_whole(length / chain.only_length):
            raise InputError(
                f"The transition matrix covers {chain.only_length:g} years, but a step of {length:g} years is needed, "
                "which is no whole number of those. Estimate a chain from it with `fit_em`."
            )
        matrix = chain.matrices(np.array([length]), start)[0, states]
        pd = np.zeros(len(matrix)) if chain.default is None else matrix[:, chain.default]
        floored = self.floored(pd, length)
        others = matrix[:, scale.survivors]
        if self.outcomes == 2:
            others = others.sum(axis=1, keepdims=True)
        raised = floored > pd
        others[raised] *= ((1 - floored[raised]) / (1 - pd[raised]))[:, None]
        return np.column_stack([floored, others])
