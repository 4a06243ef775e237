"""The log-linear centre of the rates: which features it has, and what is believed of them before any data."""

import math
from typing import NamedTuple

import numpy as np

from ...base.errors import InputError, caution, listing
from ...base.hints import Label
from ...base.notes import Note
from ...base.parallel import interruptibly
from ...data.observations import Observations
from ...kernels.base.jit import Array
from ...kernels.estimation.centre import CentreDesign, Strength, fit_centres
from .scale import Scale

Normals = tuple[tuple[float, float], ...]  # The mean and standard deviation of each coefficient.


class _Beliefs(NamedTuple):
    """Priors that matter only where data are thin.

    A level is relative to the data's mean exit rate. A position runs from 0 at the best grade to 1 at the worst.
    """

    migration: Normals  # Level, position - ½, notches - 1, log notches
    default: Normals  # Level, minus the notches from the worst grade, the worst grade apart
    floor: float  # No centre is below this many jumps in all the years watched.


# On a fine scale, default is so many steps away that a good grade's PD must come from rare long jumps.
_FINE = _Beliefs(
    migration=((-0.7, 2.0), (0.0, 1.5), (-0.2, 0.5), (-2.0, 1.0)),
    default=((-0.7, 2.0), (0.33, 0.16), (1.0, 1.0)),
    floor=0.01,
)
# On a coarse one, a few downgrades lead there, and long jumps are left for the data to show.
_COARSE = _Beliefs(
    migration=((-0.7, 2.0), (0.0, 1.5), (-5.0, 3.0), (4.0, 6.0)),
    default=((-0.7, 4.0), (5.0, 1.7), (0.0, 1.0)),
    floor=1e-9,
)
_FINE_FROM = 12  # Grades.
_EXITS_AND_CURES = ((-2.0, 3.0), (0.0, 2.0))  # Level, position - ½
_COEFFICIENTS = 4
_STRENGTH = Strength(usual=3.0, spread=0.7)
_FEWEST_JUMPS = 0.5  # Stands in for none, in the mean exit rate.


class Centre(NamedTuple):
    rates: Array  # (h, h), zero where the model has no move
    strength: float


class Totals(NamedTuple):
    years: float
    mean_gap: float
    exit_rate: float


class _Family(NamedTuple):
    origins: Array
    destinations: Array
    features: list[Array]  # After the level.
    prior: Normals


def totals_of(observations: Observations) -> Totals:
    years = float(observations.exposure.sum())
    weight = float(observations.starts.sum())
    moving = np.sum(observations.pooled, where=~np.eye(observations.h, dtype=bool))
    return Totals(years, years / weight, exit_rate=max(moving, _FEWEST_JUMPS * min(weight, 1.0)) / years)


def _families(scale: Scale, beliefs: _Beliefs) -> list[_Family]:
    grades = np.array(scale.grades, dtype=np.int64)
    position = np.linspace(0.0, 1.0, len(grades)) if len(grades) > 1 else np.ones(len(grades))
    families = []
    better, worse = np.triu_indices(len(grades), 1)
    notches = worse - better
    for origin, destination in ((better, worse), (worse, better)):
        features = [position[origin] - 0.5, notches - 1, np.log(notches)]
        families.append(_Family(grades[origin], grades[destination], features, beliefs.migration))
    from_worst = np.arange(1 - len(grades), 1)
    for default in scale.default:
        families.append(_Family(grades, np.full(len(grades), default), [from_worst, from_worst == 0], beliefs.default))
    for state in scale.exits:
        families.append(_Family(grades, np.full(len(grades), state), [position - 0.5], _EXITS_AND_CURES))
    if scale.has_cures:
        ends = np.array([*scale.exits, *scale.grades])
        place = np.append(np.zeros(len(scale.exits)), position)
        families.append(_Family(np.repeat(scale.default, len(ends)), ends, [place - 0.5], _EXITS_AND_CURES))
    return families


def _design(scale: Scale, totals: Totals, allowed: Array) -> CentreDesign:
    beliefs = _FINE if len(scale.grades) >= _FINE_FROM else _COARSE
    families = _families(scale, beliefs)
    starts = np.cumsum([0, *(len(family.origins) for family in families)], dtype=np.int64)
    pairs = np.empty((starts[-1], 2), np.int64)
    features = np.zeros((starts[-1], _COEFFICIENTS))
    means = np.zeros((len(families), _COEFFICIENTS))
    deviations = np.ones((len(families), _COEFFICIENTS))
    for f, family in enumerate(families):
        rows = slice(starts[f], starts[f + 1])
        used = len(family.prior)
        pairs[rows] = np.column_stack([family.origins, family.destinations])
        features[rows, :used] = np.column_stack([np.ones(len(family.origins)), *family.features])
        means[f, :used], deviations[f, :used] = np.transpose(family.prior)
    means[:, 0] += math.log(totals.exit_rate)
    kept = allowed[tuple(pairs.T)]
    return CentreDesign(
        pairs=pairs[kept],
        starts=np.append(0, np.cumsum(kept))[starts],
        features=features[kept],
        means=means,
        precisions=deviations**-2,
        floor=beliefs.floor / max(totals.years, totals.mean_gap),
    )


def _crude_rates(observations: Observations, totals: Totals) -> Array:
    """Too high rather than too low: from a rate near zero, EM would explain its moves by detours."""
    stray = _FEWEST_JUMPS / observations.h * min(totals.years / totals.mean_gap, 1.0)
    years = np.where(observations.exposure > 0, observations.exposure, totals.years)
    return np.minimum((observations.pooled + stray) / years[:, None], 1 / totals.mean_gap)


def caution_prior_alone(notes: list[Note], *, filled: list[Label], lacks_defaults: bool) -> None:
    """Where a fit rests on the centre alone: in the grades that it `filled` in, and in its PDs."""
    if lacks_defaults:
        text = "No default was observed, so the PDs come from the smooth model alone, and show only an order."
        caution(notes, Note(text, code="no_defaults_seen"))
    if filled:
        text = f"There are no data for {listing(filled, most=30)}: their rates were filled in from the others'."
        caution(notes, Note(text, code="grades_without_data"))


def fit_centre(observations: Observations, scale: Scale, *, strength: float | None, allowed: Array) -> Centre:
    """With no `strength`, the data choose it."""
    h = observations.h
    totals = totals_of(observations)
    design = _design(scale, totals, allowed)
    prior = _STRENGTH if strength is None else Strength(usual=strength, spread=0.0)
    centres = _crude_rates(observations, totals)[tuple(design.pairs.T)]
    strength = interruptibly(lambda stop: fit_centres(observations.sample, h, design, prior, centres, stop))
    if not (math.isfinite(strength) and np.isfinite(centres).all()):
        raise InputError("The smooth model cannot be fitted: the counts or horizons span too wide a range.")
    rates = np.zeros((h, h))
    rates[tuple(design.pairs.T)] = centres
    return Centre(rates, strength)
