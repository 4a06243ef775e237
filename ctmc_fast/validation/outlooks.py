"""The door through which a backtest reads a model.

An *outlook* predicts the defaults of some data. With a book, it reads the table of rows that the engines read. Without
one, the model gives transition matrices at each node of a cycle's factor, or a curve for each obligor.
"""

from typing import Any

import numpy as np

from ..base import checks, labels
from ..base.errors import InputError
from ..base.notes import Note
from ..base.parallel import row_chunks
from ..estimators.cycle.result import CycleFit
from ..estimators.regression.result import RegressionFit
from ..kernels.base.jit import Array
from ..models.checked import CheckedChain, checked_chain
from ..models.cycle import CreditCycle
from ..portfolio.positions import Portfolio
from ..portfolio.rows import rescale
from ..portfolio.segments import needs_book
from .book import BookOutlook
from .cohorts import SHARES, pds_while_watched
from .predictions import BYTES_A_CELL, Observed, Outlook, Prediction, exits_in, of_grades, places_in
from .regression import RegressionOutlook

_FACTORS = np.linspace(-6.0, 6.0, 601)
_LEAST_LEAVING = 1e-9  # Any smaller chance is spread over a period as evenly as this one.


class _ChainOutlook(Outlook):
    """It has one node."""

    weights = np.ones(1)  # By node.

    def __init__(self, chain: CheckedChain) -> None:
        self.chain = chain
        self.default = labels.need_default(chain.states, chain.default)

    def matrices(self, horizons: Array, notes: list[Note]) -> Array:
        """``(nodes, 1 or periods, h, h)``."""
        chain = self.chain
        if chain.only_length is not None and not np.allclose(horizons, chain.only_length):
            raise InputError(
                f"The matrix covers {chain.only_length:g} years, and the data {horizons[0]:g}. "
                "Estimate a chain from it with `fit_em`."
            )
        if not chain.is_steady and chain.only_length is None and len(horizons) > 1:
            text = "Every period was set against the chain's chances from its own time 0."
            notes.append(Note(text, code="from_time_zero"))
        lengths, place = np.unique(horizons, return_inverse=True)
        matrices = [chain.matrices(lengths[part]) for part in row_chunks(len(lengths), len(chain.states) ** 2)]
        return np.concatenate(matrices)[None, place]

    def on_the_way(self, matrices: Array, horizon: float, exits: list[int]) -> tuple[Array, Array]:
        """``(shares, nodes, h)``: the chances of default and of exit by each of the `SHARES` of a period."""
        by_share = self.chain.matrices(SHARES * horizon)[:, None]
        return by_share[..., self.default], by_share[..., exits].sum(axis=-1)

    def predict(self, observed: Observed, notes: list[Note]) -> Prediction:
        size = BYTES_A_CELL * len(self.weights) * observed.obligors.size
        checks.fits_in_memory(size, "This test", "Take fewer periods.")
        matrices = self.matrices(observed.horizons, notes)
        places = places_in(self.chain.states, self.chain.unobserved, observed, notes)
        cut_short = None
        if observed.withdrawn is not None:
            exits = exits_in(self.chain.states, self.default, observed)
            cut_short = pds_while_watched(*self.on_the_way(matrices, observed.horizons[0], exits))[..., places]
        rows = matrices[:, :, places]
        return of_grades(
            observed, weights=self.weights, pds=rows[..., self.default], chances=rows[..., places], cut_short=cut_short
        )


class _CycleOutlook(_ChainOutlook):
    has_cycle = True

    def __init__(self, cycle: CreditCycle) -> None:
        super().__init__(checked_chain(cycle.chain([])))
        self._cycle, self.usual_horizon = cycle, cycle.horizon
        densities = np.exp(-0.5 * _FACTORS**2)
        self.weights = densities / densities.sum()

    def matrices(self, horizons: Array, notes: list[Note]) -> Array:
        if not np.allclose(horizons, self._cycle.horizon):
            raise InputError(f"The cycle's periods last {self._cycle.horizon:g} years, and the data's must too.")
        if self._cycle._link is not None:
            text = "The cycle was tested over all economies, so its drivers were not used."
            notes.append(Note(text, code="drivers_not_used"))
        return self._cycle.matrix(_FACTORS)[:, None]

    def on_the_way(self, matrices: Array, horizon: float, exits: list[int]) -> tuple[Array, Array]:
        """Defaults and exits come at a constant hazard."""
        pds, exiting = matrices[:, 0, :, self.default], matrices[:, 0][..., exits].sum(axis=-1)
        leaving = (pds + exiting).clip(_LEAST_LEAVING, 1.0)
        done = np.zeros((len(SHARES), *leaving.shape))
        done[1:] = rescale(leaving, SHARES[1:, None, None]) / leaving
        return done * pds, done * exiting


def outlook_of(model: Any, portfolio: Portfolio | None, notes: list[Note]) -> Outlook:
    if portfolio is not None:
        return BookOutlook(model, portfolio, notes)
    if needs_book(model):
        raise InputError("This model's PDs are those of a book's positions. Pass that book as `portfolio=`.")
    if isinstance(model, RegressionFit):
        return RegressionOutlook(model._predictor)
    cycle = model.cycle if isinstance(model, CycleFit) else model
    return _CycleOutlook(cycle) if isinstance(cycle, CreditCycle) else _ChainOutlook(checked_chain(model, "model"))
