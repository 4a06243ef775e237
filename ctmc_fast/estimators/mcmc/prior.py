"""The gamma priors of MCMC: the user's, or weak ones centred on the smooth model of the same data."""

import numpy as np

from ...base import checks
from ...base.errors import InputError
from ...base.hints import ByLabel, Label
from ...base.labels import by_state
from ...data.transitions import Transitions
from ...kernels.base.jit import Array
from ...kernels.sampling.gibbs import GammaPrior
from ...models.chain import align_frame
from ..base.fit import index_pairs
from ..smoothing.centre import fit_centre, totals_of
from ..smoothing.scale import scale_of

_PAPERS_SHAPE = 1.0  # Jumps.
_PAPERS_RATE = 5.0  # Years.
_CENTRED_SHAPE = 0.3
_MIN_PRIOR = 1e-6
_MAX_PRIOR = 1e15

# The centre extrapolates, and may fall far short where no move was seen. So each mean gets an allowance on top.
_STRAY_JUMPS = 0.005  # To each state, in a grade's years watched and those of `_SPARE_OBLIGORS` more.
_SPARE_OBLIGORS = 100
_STRAY_DEFAULTS = 2.0  # In all the years watched.


def _given_values(value: ByLabel, name: str, allowed: Array, states: tuple[Label, ...]) -> Array:
    """One value for each sampled rate. A vector goes by the grade of origin; values for other rates are ignored."""
    h = len(allowed)
    if checks.is_frame(value):
        shape = np.asarray(value).shape
        if shape != (h, h):
            raise InputError(f"{name} is a DataFrame of shape {shape}; it needs a row and a column for each state.")
        array, _ = align_frame(value, checks.floats(value, name), states, name)
    else:
        array = checks.floats(by_state(value, states, name, missing=np.nan), name)
    lacks_last_row = array.shape[:1] == (h - 1,) and h > 2
    if lacks_last_row and not allowed[-1].any():
        array = np.concatenate([array, array[-1:]])
    if array.ndim == 1:
        array = array[:, None]
    array = checks.spread(array, (h, h), name, f"a number, ({h},) by grade of origin, or ({h}, {h})")
    in_range = (array >= _MIN_PRIOR) & (array <= _MAX_PRIOR)
    checks.require(in_range | ~allowed, array, name, "positive and finite, from 1e-6")
    return array[allowed]


def _centred_means(data: Transitions, allowed: Array) -> Array:
    """One mean for each sampled rate."""
    observations = data._observations
    totals = totals_of(observations)
    scale = scale_of(observations, data.states)
    centre = fit_centre(observations, scale, strength=_CENTRED_SHAPE, allowed=allowed)
    spare_years = _SPARE_OBLIGORS * totals.mean_gap
    years = observations.exposure[:, None]
    means = centre.rates + _STRAY_JUMPS / (years + spare_years)
    if observations.default is not None:
        means[:, observations.default] += _STRAY_DEFAULTS / (totals.years + spare_years)
    # States with no order can have a common move where the centre expects none. A prior that expects the root of its
    # count holds it down by a third of a standard error at most.
    least_jumps = np.sqrt(observations.pooled) - 1
    return np.maximum(means, least_jumps / np.where(years > 0, years, np.inf))[allowed]


def prior_for(data: Transitions, allowed: Array, *, shape: ByLabel | None, rate: ByLabel | None) -> GammaPrior:
    pairs = index_pairs(allowed)
    if shape is None and rate is None:
        means = _centred_means(data, allowed)
        return GammaPrior(pairs=pairs, shape=np.full(len(pairs), _CENTRED_SHAPE), rate=_CENTRED_SHAPE / means)
    return GammaPrior(
        pairs=pairs,
        shape=_given_values(_PAPERS_SHAPE if shape is None else shape, "prior_shape", allowed, data.states),
        rate=_given_values(_PAPERS_RATE if rate is None else rate, "prior_rate", allowed, data.states),
    )
