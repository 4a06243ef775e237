"""Make the results of `fit_momentum` from their stored fields, which are checked as `restore` checks the others."""

from typing import Any

import numpy as np

from ...base import checks
from ...base.notes import Note
from ...data.spells import CUT_SHORT, Spells
from ...estimators.momentum.posterior import TILTS, Prior
from ...estimators.momentum.result import Basis, MomentumFit
from ...kernels.base.jit import Array
from ...kernels.estimation.momentum import OTHER
from ...models.momentum import Momentum, MomentumChain, can_be_excited, kinds_of_move, momentum_of
from .restore import Labels, count_states, expect, indices, same_length, same_shape

_LEAST, _MOST = 1e-300, 1e30  # Of any rate, ratio or length of time.


def _rates(values: Array, like: Array) -> None:
    same_shape(like.shape, values)
    checks.within(values, "a rate", 0.0, _MOST, "finite and not negative")
    expect(np.array_equal(values > 0, like), "the rates do not match the grades")


def _shares(values: Array, h: int) -> None:
    same_shape((h,), values)
    checks.within(values, "a share", 0.0, 1.0, "between 0 and 1")


def chain(
    *,
    states: Labels,
    default: int | None,
    grades: Array,
    rates: Array,
    ratios: Array,
    relaxation: float,
    excited: Array,
    notes: tuple[Note, ...],
) -> MomentumChain:
    h = count_states(states, default)
    indices(grades, h, "a grade")
    expect(grades.ndim == 1 and len(grades) > 1 and (np.diff(grades) > 0).all(), "the grades are out of order")
    expect(default not in grades, "default is among the grades")
    _rates(rates, like=np.isin(np.arange(h), grades)[:, None] & ~np.eye(h, dtype=bool))
    same_shape((OTHER,), ratios)
    checks.within(np.append(ratios, relaxation), "a ratio", _LEAST, _MOST, "positive")
    _shares(excited, h)
    kinds = kinds_of_move(h, grades.tolist(), default)
    expect(not excited[~can_be_excited(kinds)].any(), "a state that no downgrade leads to is excited")
    momentum = Momentum(rates, kinds, np.append(ratios, 1.0), relaxation)
    label = None if default is None else states[default]
    return MomentumChain(momentum, excited, states=states, default=label, notes=notes)


def spells(**fields: Any) -> Spells:
    found = Spells(**fields)
    same_length(found.years, found.origin, found.destination, found.follows)
    checks.within(found.years, "years", _LEAST, _MOST, "positive")
    continues = np.append(False, found.origin[1:] == found.destination[:-1])
    expect(continues[found.follows].all(), "a spell does not begin where the last one ended")
    expect(found.exact_default or not (found.snapshots and CUT_SHORT in found.destination), "a snapshot is missing")
    return found


def fit(
    *,
    chain: MomentumChain,
    spells: Spells,
    centres: Array,
    strength: float,
    prior_excited: Array,
    tilt: Array,
    markov_rates: Array,
    **public: Any,
) -> MomentumFit:
    momentum, h = momentum_of(chain), len(chain.states)
    default = None if chain.default is None else chain.states.index(chain.default)
    indices(spells.origin, h, "a state")
    indices(spells.destination, h, "a state", lowest=CUT_SHORT)
    expect(momentum.is_grade[spells.origin].all(), "a spell does not begin in a grade")
    expect(default is not None or not spells.exact_default, "there is no default state")
    for rates in (centres, markov_rates):
        _rates(rates, like=momentum.rates > 0)
    _shares(prior_excited, h)
    same_shape((TILTS,), tilt)
    checks.finite(tilt, "tilt")
    basis = Basis(
        spells=spells,
        states=chain.states,
        default=default,
        prior=Prior(centres, checks.positive(strength, "strength"), prior_excited),
        tilt=tilt,
        momentum=momentum,
        excited=chain.excited,
        markov_rates=markov_rates,
    )
    return MomentumFit(_basis=basis, **public)
