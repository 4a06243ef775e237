"""The log-likelihood of the momentum model with its priors, and its exact gradient.

The parameters are the logarithm of each *average* rate, a *tilt*, and the logarithms of the ratios and the relaxation.

An average rate mixes the calm and the excited one by the share of the time in its grade that is spent excited. That is
nearly the rate which a Markov chain estimates, so its prior is centred where `fit_smooth` would centre it. But in
snapshots a Markov chain takes two quick downgrades for one long one, and such a centre would hide momentum. So the
centre is multiplied by a log-linear tilt, which is estimated with the rest. The shares are those that the fit
itself expects.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from ...base.stored import Floats
from ...kernels.base.jit import Array
from ...kernels.estimation.momentum import DEFAULT, DOWNGRADE, EXCITED, KINDS, OTHER, UPGRADE, Statistics
from ...models.momentum import Momentum, can_be_excited
from .likelihood import Likelihood

NAMES = ("upgrade_ratio", "downgrade_ratio", "default_ratio", "relaxation")  # The last parameters, in order.
RELAXATION = NAMES.index("relaxation")
# Each of their logarithms has a normal prior about 0. It keeps them finite, and weighs at most a quarter of a move.
DEVIATIONS = np.array([2.5, 2.5, 2.5, 2.0])
TILTS = 10  # Each has a standard normal prior.
_TILT_A_NOTCH, _TILT_A_LOG_NOTCH = 0.5, 3.0  # What one unit of a tilt does to the logarithm of a rate.


class Prior(NamedTuple):
    """Each average rate has a Gamma(a, a/m) prior, where m is its tilted centre and a the strength."""

    centres: Floats  # (h, h), zero where there is no move
    strength: float
    excited: Floats  # (h,): the shares that the averages are taken with


class MomentumPoint(NamedTuple):
    parameters: Array
    value: float  # The log-posterior.
    gradient: Array
    log_likelihood: float
    statistics: Statistics


def parts_of(parameters: Array) -> tuple[Array, Array, Array]:
    """The logarithms of the average rates, the tilt, and the logarithms of the parameters in `NAMES`."""
    return parameters[: -TILTS - len(NAMES)], parameters[-TILTS - len(NAMES) : -len(NAMES)], parameters[-len(NAMES) :]


@dataclasses.dataclass(frozen=True, eq=False)
class Posterior:
    likelihood: Likelihood
    kinds: Array
    prior: Prior

    @functools.cached_property
    def moves(self) -> tuple[Array, ...]:
        """The origin and destination of each rate."""
        return np.nonzero(self.prior.centres)

    @functools.cached_property
    def kind(self) -> Array:
        return self.kinds[self.moves]

    @functools.cached_property
    def features(self) -> Array:
        """``(rates, TILTS)``: each kind of move may change in level and along the scale, and with its length."""
        rank = np.count_nonzero(self.kinds == UPGRADE, axis=1)
        origin, destination = rank[self.moves[0]], rank[self.moves[1]]
        notches = np.maximum(np.abs(destination - origin), 1)
        shapes = [
            np.ones(len(origin)),
            origin / rank.max() - 0.5,
            _TILT_A_LOG_NOTCH * np.log(notches),
            _TILT_A_NOTCH * (notches - 1),
        ]
        families = {UPGRADE: shapes, DOWNGRADE: shapes, DEFAULT: shapes[:2]}
        return np.column_stack([(self.kind == kind) * shape for kind, own in families.items() for shape in own])

    @functools.cached_property
    def _log_centres(self) -> Array:
        return np.log(self.prior.centres[self.moves])

    def by_move(self, by_copy: Array) -> Array:
        """``(2, rates)``, from ``(2, h, h)``."""
        return by_copy[:, self.moves[0], self.moves[1]]

    def _excited_parts(self, ratios: Array) -> tuple[Array, Array]:
        """Each average rate over the calm one, and the share of it that excited obligors make up."""
        share = self.prior.excited[self.moves[0]]
        excited = share * ratios[self.kind]
        total = 1 - share + excited
        return total, excited / total

    def parameters_of(self, momentum: Momentum, tilt: Array) -> Array:
        averages = momentum.rates[self.moves] * self._excited_parts(momentum.ratios)[0]
        return np.concatenate([np.log(averages), tilt, np.log([*momentum.ratios[:OTHER], momentum.relaxation])])

    def momentum_at(self, parameters: Array) -> Momentum:
        log_averages, _, logs = parts_of(parameters)
        ratios = np.exp(logs)
        relaxation, ratios[OTHER] = float(ratios[RELAXATION]), 1.0
        rates = np.zeros(self.kinds.shape)
        rates[self.moves] = np.exp(log_averages) / self._excited_parts(ratios)[0]
        return Momentum(rates, self.kinds, ratios, relaxation)

    def evaluate(self, parameters: Array) -> MomentumPoint:
        momentum = self.momentum_at(parameters)
        return self._point(parameters, momentum, *self.likelihood(momentum))

    def with_shares_of(self, point: MomentumPoint) -> tuple["Posterior", MomentumPoint]:
        """The posterior whose prior has a point's excited shares, and the same model as a point of that posterior."""
        other = dataclasses.replace(self, prior=self.prior._replace(excited=self.excited_shares(point.statistics)))
        momentum = self.momentum_at(point.parameters)
        parameters = other.parameters_of(momentum, tilt=parts_of(point.parameters)[1])
        return other, other._point(parameters, momentum, point.log_likelihood, point.statistics)

    def _point(self, parameters: Array, momentum: Momentum, log_likelihood: float, found: Statistics) -> MomentumPoint:
        log_averages, tilt, logs = parts_of(parameters)
        calm, excited = self.by_move(found.jumps - momentum.by_copy * found.years[:, :, None])
        by_rate = calm + excited
        by_log = np.bincount(self.kind, excited - by_rate * self._excited_parts(momentum.ratios)[1], KINDS)
        by_log[RELAXATION] = np.trace(found.jumps[EXCITED]) - momentum.relaxation * found.years[EXCITED].sum()

        off_centre = log_averages - self._log_centres - self.features @ tilt
        pull = -self.prior.strength * np.expm1(off_centre)
        log_prior = np.sum(self.prior.strength * off_centre + pull) - (tilt @ tilt + logs**2 @ DEVIATIONS**-2) / 2
        gradient = np.concatenate([by_rate + pull, -pull @ self.features - tilt, by_log - logs / DEVIATIONS**2])
        return MomentumPoint(parameters, log_likelihood + float(log_prior), gradient, log_likelihood, found)

    def excited_shares(self, found: Statistics) -> Array:
        """Of the time in each grade. A grade with no data gets the share over all grades."""
        years = found.years.sum(axis=0)
        overall = np.full(len(years), found.years[EXCITED].sum() / years.sum())
        shares = np.divide(found.years[EXCITED], years, out=overall, where=years > 0)
        return shares.clip(0.0, 1.0) * can_be_excited(self.kinds)
