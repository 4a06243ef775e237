"""Each position's grade, and a grade's chance of each outcome over a period.

Outcomes run from default up to the best state. Where only default counts there are two: default and survival.
"""

from collections.abc import Collection
from typing import Any, TypeAlias

import numpy as np

from .. import checks, labels
from ..coded import Coded
from ..data import order
from ..data.transitions import Transitions, observations_of
from ..errors import DataWarning, HeldNotes, InputError, counted, listing
from ..hints import ArrayLike, Label
from ..kernels.base.jit import Array
from ..models.chain import Fitted, MarkovChain, rates_of
from ..models.cycle import CreditCycle
from ..models.piecewise import SAME_LENGTH, Chain, PiecewiseChain, steps_of
from ..notes import Note
from .positions import Portfolio, labelling_of

ChainLike: TypeAlias = Chain | Fitted | Transitions | ArrayLike

RATINGS_USED = Note(
    "The portfolio has both ratings and PDs; the ratings were used, since there is a chain.", code="ratings_used"
)
PDS_USED = Note("The portfolio has no ratings, so its PDs were used and the chain was not.", code="no_effect")


def rescale(pd: Array | float, ratio: Array | float) -> Array:
    """A default probability over `ratio` times as long, at a constant hazard."""
    with np.errstate(divide="ignore"):
        return -np.expm1(np.log1p(-np.minimum(pd, 1.0)) * ratio)


class Grades:
    """Grades that are the portfolio's distinct PDs."""

    of_position: Array
    stay: Array  # By grade: the outcome that is no move.
    outcomes = 2

    def __init__(self, pd: Array, floor: float) -> None:
        self._pd, self.of_position = np.unique(np.maximum(pd, floor), return_inverse=True)
        self.stay = np.ones(len(self._pd), np.int64)

    def one_year_pd(self) -> Array:
        return self._pd

    def certain_to_default(self) -> Array:
        """By position: whether it was given a PD of 1."""
        return (self._pd == 1)[self.of_position]

    def chances(self, grades: Array, length: float) -> Array:
        """``(grades, outcomes)``."""
        pd = rescale(self._pd[grades], length)
        return np.stack([pd, 1 - pd], axis=1)


def find_ratings(ratings: Coded, states: tuple[Label, ...], unobserved: Collection[int], notes: list[Note]) -> Array:
    """Each position's state."""
    codes, names = ratings
    found = []
    for code, name in enumerate(names):
        state = labels.match_grade(name, states, notes)
        if state is None or state in unobserved:
            if state is None:
                fault = "is not one of the chain's states"
            else:
                fault = "had no data, so its PD is unknown. The states are"
            raise InputError(
                f"Position {np.argmax(codes == code)} is rated {labels.tidy(name)!r}, which {fault}: "
                f"{listing(states, 30)}. Map it to a grade that the chain covers."
            )
        found.append(state)
    return np.array(found, dtype=np.int64)[codes]


class RatedGrades(Grades):
    """Grades that are the states of a chain, or of a matrix that covers one step."""

    def __init__(
        self, ratings: Coded, model: Chain | Transitions, *, migrating: bool, floor: float, held_notes: HeldNotes
    ) -> None:
        self.model = model
        self.states = model.states
        inside = observations_of(model) if isinstance(model, Transitions) else steps_of(model)
        self.default = inside.default
        self._unobserved = inside.unobserved
        self._floor = floor
        if self.default is None and (not migrating or floor):
            labels.need_default(self.states, self.default)
        self.of_position = find_ratings(ratings, self.states, self._unobserved, held_notes.notes)
        if self.default is not None and (defaulted := np.count_nonzero(self.of_position == self.default)):
            held_notes.caution(
                Note(
                    f"Already in default, and losing no more: {counted(defaulted, 'position')}.",
                    code="already_in_default",
                ),
                DataWarning,
            )
        blind = [self.states[i] for i in self._unobserved if self._matrix(1.0)[:, i].sum() > 1]
        if blind:
            held_notes.note(
                Note(
                    f"There were no data for {listing(blind)}: obligors who reach them never default.",
                    code="grades_without_data",
                )
            )
        is_guess = rates_of(model).order_is_guess if isinstance(model, MarkovChain) else order.was_guessed(model.notes)
        if migrating and is_guess:
            held_notes.caution(order.relies_on_guess("Correlated migration", self.states), DataWarning)
        h = len(self.states)
        self.survivors = np.array([i for i in range(h - 1, -1, -1) if i != self.default])
        self.outcomes = 1 + len(self.survivors) if migrating else 2
        self.stay = np.ones(h, np.int64)
        if self.outcomes > 2:
            self.stay[self.survivors] = 1 + np.arange(len(self.survivors))

    def _matrix(self, length: float) -> Array:
        if isinstance(self.model, Transitions):
            return observations_of(self.model).shares
        return steps_of(self.model).with_default_absorbing().at(length)

    def check_resets(self, periods: Array, horizon: float) -> None:
        """The kernel takes one matrix for all the periods of a liquidity horizon."""
        if isinstance(self.model, PiecewiseChain):
            for period in periods[periods < horizon * (1 - SAME_LENGTH)].tolist():
                if not steps_of(self.model).is_steady(period, horizon):
                    raise InputError(
                        f"Resetting positions every {period:g} years needs the same matrix in each such period, and "
                        f"this PiecewiseChain's differ. Pass `liquidity_horizon={horizon:g}`, or a MarkovChain."
                    )

    def one_year_pd(self) -> Array:
        pd = self._matrix(1.0)[:, labels.need_default(self.states, self.default)]
        if isinstance(self.model, Transitions):
            pd = rescale(pd, 1 / self.model.horizons[0])
        return np.maximum(pd, self._floor)

    def certain_to_default(self) -> Array:
        return np.zeros(len(self.of_position), dtype=bool)

    def chances(self, grades: Array, length: float) -> Array:
        if isinstance(self.model, Transitions) and abs(length / self.model.horizons[0] - 1) > SAME_LENGTH:
            raise InputError(
                f"The transition matrix covers {self.model.horizons[0]:g} years, "
                f"but a step of {length:g} years is needed. "
                "Estimate a chain from it with `fit_em`."
            )
        rows = self._matrix(length)[grades]
        pd = np.zeros(len(rows)) if self.default is None else rows[:, self.default]
        floored = np.maximum(pd, rescale(self._floor, length))
        others = rows[:, self.survivors]
        if self.outcomes == 2:
            others = others.sum(axis=1, keepdims=True)
        raised = floored > pd
        others[raised] *= ((1 - floored[raised]) / (1 - pd[raised]))[:, None]
        chances = np.column_stack([floored, others])
        chances[grades == self.default] = np.arange(self.outcomes) == 1  # What has defaulted stays put.
        return chances


def is_bare(chain: ChainLike | None) -> bool:
    """Whether it is a plain table of numbers, which does not say how long it covers."""
    return not isinstance(getattr(chain, "chain", chain), Chain | Transitions | None)


def as_model(chain: ChainLike | None, horizon: float) -> Chain | Transitions | None:
    """A chain, or a transition matrix. A bare matrix is taken to cover the horizon."""
    if hasattr(chain, "cycle") or isinstance(chain, CreditCycle):
        raise InputError("A cycle is no chain; pass its chain along a forecast, as in fit.cycle.chain([-1, 0]).")
    if hasattr(chain, "chain_for"):
        raise InputError("A regression has a chain for each value of its covariates; pass fit.chain_for(values).")
    model: Any = getattr(chain, "chain", chain)
    if model is None or isinstance(model, Chain):
        return model
    if is_bare(model):
        matrix = checks.floats(model, "chain")
        if matrix.ndim == 2 and (matrix.diagonal() < 0).any():
            raise InputError("chain has a negative diagonal, like a generator; pass MarkovChain(generator).")
        model = Transitions(model, horizon=horizon)
    if not observations_of(model).is_one_matrix:
        raise InputError("chain holds moves over several horizons; estimate a chain from them with `fit_em`.")
    return model


def grades_of(
    portfolio: Portfolio,
    model: Chain | Transitions | None,
    *,
    migrating: bool,
    floor: float | None,
    held_notes: HeldNotes,
) -> Grades:
    if floor is None:
        floor = 0.0
    floor = checks.number(floor, "pd_floor", checks.JUST_BELOW_ZERO, 1.0, "a share below 1, such as 0.0003")
    ratings = labelling_of(portfolio).rating
    if model is not None and ratings is not None:
        if portfolio.pd is not None:
            held_notes.note(RATINGS_USED)
        return RatedGrades(ratings, model, migrating=migrating, floor=floor, held_notes=held_notes)
    remedy = "Pass a chain, as in `simulate_losses(portfolio, fit.chain)`."
    if migrating:
        raise InputError(f"Migration needs a chain, and a rating for each position. {remedy}")
    if portfolio.pd is None:
        raise InputError(f"The portfolio has ratings but no PDs. {remedy}")
    if model is not None:
        held_notes.note(PDS_USED)
    return Grades(portfolio.pd, floor)
