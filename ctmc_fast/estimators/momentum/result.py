"""What `fit_momentum` returns."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ... import checks, labels
from ...data import order
from ...data.histories import Histories
from ...data.spells import CUT_SHORT, Spells, spells_of
from ...errors import InputError, listing
from ...hints import ArrayLike, Label, Moment
from ...kernels.base.jit import Array
from ...kernels.estimation.momentum import DEFAULT, DOWNGRADE, OTHER, UPGRADE
from ...models.default_table import horizons_of
from ...models.momentum import Momentum, MomentumChain, can_be_excited
from ...notes import Note
from ...storable import Storable
from ...text import table, with_notes
from .likelihood import likelihood_of
from .posterior import NAMES, RELAXATION, Posterior, Prior
from .search import profile_bounds, widened_for_bias

if TYPE_CHECKING:
    import pandas as pd

_LEAST_P_SHOWN = 1e-9


class Basis(NamedTuple):
    """What a fit rests on, which its intervals and its plot need again."""

    spells: Spells
    states: tuple[Label, ...]
    default: int | None
    prior: Prior
    tilt: Array
    momentum: Momentum
    excited: Array  # The share of the time in each grade.
    markov_rates: Array  # Of the fit with no momentum.

    @property
    def markov(self) -> Momentum:
        return self.momentum._replace(rates=self.markov_rates, ratios=np.ones_like(self.momentum.ratios))


def estimable(kinds: Array) -> list[int]:
    """The places in `NAMES` that mean something on this scale. With two grades, no downgrade can follow another."""
    open_to_excited = kinds[can_be_excited(kinds)]
    return [kind for kind in range(OTHER) if (open_to_excited == kind).any()] + [RELAXATION]


def check_histories(histories: Histories, who: str) -> None:
    if not isinstance(histories, Histories):
        raise InputError(
            f"{who} takes Histories, not {type(histories).__name__}. Momentum shows only in the records of single "
            "obligors, so a matrix cannot give it."
        )


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class MomentumFit(Storable):
    """A model of rating momentum, from `fit_momentum`.

    A downgrade makes an obligor *excited*. It is *calm* again after an upgrade, or when its excitement fades.

    Attributes
    ----------
    log_likelihood : float
        Of the records under the fit.
    likelihood_ratio : float
        Twice the gain in log-likelihood over a Markov chain with the same priors, less what the priors charge.
    converged : bool
        Whether the search reached a maximum.
    notes : tuple of Note
        How the records were counted, and cautions about the fit.
    """

    log_likelihood: float
    likelihood_ratio: float
    converged: bool
    notes: tuple[Note, ...]
    _basis: Basis

    @property
    def states(self) -> tuple[Label, ...]:
        """The labels, from best to worst."""
        return self._basis.states

    def _ratio(self, kind: int) -> float:
        momentum = self._basis.momentum
        return float(momentum.ratios[kind]) if kind in estimable(momentum.kinds) else np.nan

    @property
    def upgrade_ratio(self) -> float:
        """An excited obligor's rates of upgrade over a calm one's."""
        return self._ratio(UPGRADE)

    @property
    def downgrade_ratio(self) -> float:
        """An excited obligor's rates of downgrade over a calm one's. It is NaN if there are only two grades."""
        return self._ratio(DOWNGRADE)

    @property
    def default_ratio(self) -> float:
        """An excited obligor's rate of default over a calm one's. It is NaN if there is no default state."""
        return self._ratio(DEFAULT)

    @property
    def relaxation(self) -> float:
        """The rate a year at which excitement fades. Left alone, it lasts ``1 / relaxation`` years on average."""
        return self._basis.momentum.relaxation

    @property
    def p_value(self) -> float:
        """The chance of so large a `likelihood_ratio` with no momentum. The χ² test errs on the high side."""
        from scipy import special

        return float(special.chdtrc(len(estimable(self._basis.momentum.kinds)), self.likelihood_ratio))

    def _chain(self, excited: Array) -> MomentumChain:
        default = None if self._basis.default is None else self.states[self._basis.default]
        doubts = tuple(note for note in self.notes if order.was_guessed([note]))
        return MomentumChain(self._basis.momentum, excited, states=self.states, default=default, notes=doubts)

    @property
    def chain(self) -> MomentumChain:
        """The `Chain` for an obligor whose past is unknown: each grade has its usual mix of calm and excited names."""
        return self._chain(self._basis.excited)

    @property
    def calm(self) -> MomentumChain:
        """The `Chain` for an obligor with no momentum today, such as one whose last move was up."""
        return self._chain(np.zeros(len(self.states)))

    def after_downgrade(self, years: float = 0.0) -> MomentumChain:
        """The `Chain` for an obligor that was downgraded `years` ago, and has not moved since.

        Nobody is downgraded into the best grade, so that row is the calm one.
        """
        elapsed = checks.times(years, "years")
        if elapsed.ndim:
            raise InputError(f"years has shape {elapsed.shape}; give one time since the downgrade, such as 0.5.")
        return self._chain(self._basis.momentum.still_excited(elapsed))

    def default_table(self, t: ArrayLike = 1.0) -> pd.DataFrame:
        """Each grade's default probability at `t`: for a `calm` name, the `usual` mix, and a name just `downgraded`.

        With several times, each has those three columns.
        """
        import pandas as pd

        chains = {"calm": self.calm, "usual": self.chain, "downgraded": self.after_downgrade()}
        times = horizons_of(t)
        found = pd.concat({name: chain.default_table(times) for name, chain in chains.items()}, axis=1)
        by_time = found.iloc[:, np.arange(found.shape[1]).reshape(len(chains), -1).T.ravel()].swaplevel(axis=1)
        return by_time if times.ndim else by_time.droplevel("years", axis=1)

    def to_frame(self) -> pd.DataFrame:
        """The three ratios and the relaxation, as the column `value`."""
        import pandas as pd

        return pd.DataFrame({"value": [getattr(self, name) for name in NAMES]}, pd.Index(NAMES, name="parameter"))

    def intervals(self, level: float = 0.95) -> pd.DataFrame:
        """`to_frame`, with the `low` and `high` ends of each profile-likelihood interval.

        Snapshots understate momentum a little, so their intervals are widened by an estimate of that bias. All
        intervals take obligors as independent, and are too narrow where downgrades cluster in recessions.
        """
        level = checks.level(level)
        basis = self._basis
        kinds = basis.momentum.kinds
        posterior = Posterior(likelihood_of(basis.spells, kinds, basis.default), kinds, basis.prior)
        peak = posterior.evaluate(posterior.parameters_of(basis.momentum, basis.tilt))
        bounds = profile_bounds(posterior, peak, estimable(kinds), level)
        is_odd = np.cumsum(~basis.spells.follows) % 2 == 1  # By history.
        if basis.spells.snapshots and not is_odd.all():
            halves = [likelihood_of(basis.spells.where(half), kinds, basis.default) for half in (is_odd, ~is_odd)]
            bounds = widened_for_bias(bounds, posterior, peak, halves)
        return self.to_frame().assign(low=bounds[0], high=bounds[1])

    def _relabelled(self, spells: Spells, states: tuple[Label, ...]) -> Spells:
        """Spells over other `states`, numbered as the fit's are."""
        found = [labels.find(state, self.states) for state in states]
        used = np.unique(np.append(spells.origin, spells.destination[spells.destination != CUT_SHORT]))
        if unknown := [states[i] for i in used if found[i] is None]:
            raise InputError(
                f"The records have {listing(unknown)}, but the fit's states are {listing(self.states, 30)}."
            )
        place = np.array([*(index or 0 for index in found), CUT_SHORT])
        spells = spells._replace(origin=place[spells.origin], destination=place[spells.destination])
        is_left = self._basis.momentum.is_grade[spells.origin]
        if (leaves := ~is_left & (spells.destination != CUT_SHORT) & (spells.destination != spells.origin)).any():
            raise InputError(
                f"The records leave {self.states[spells.origin[leaves][0]]}, which nobody does in the fit."
            )
        return spells.where(is_left)

    def score(self, histories: Histories, *, end: Moment | None = None, momentum: bool = True) -> float:
        """The log-likelihood of other records, counted as the fit's own were. On held-out obligors, higher is better.

        Parameters
        ----------
        histories
            Records on the fit's grades, or on some of them.
        end
            As for `fit_momentum`.
        momentum
            With False, score the Markov chain that the fit was tested against, for comparison.
        """
        check_histories(histories, "score")
        basis = self._basis
        own = basis.spells
        spells, _ = spells_of(histories, snapshots=own.snapshots, exact_default=own.exact_default, end=end)
        spells = self._relabelled(spells, histories.states)
        model = basis.momentum if checks.flag(momentum, "momentum") else basis.markov
        return likelihood_of(spells, model.kinds, basis.default)(model)[0] if len(spells.years) else 0.0

    def __repr__(self) -> str:
        p_value = "p < 1e-9" if self.p_value < _LEAST_P_SHOWN else f"p = {self.p_value:.2g}"
        head = (
            f"Momentum fit: log-likelihood {self.log_likelihood:,.2f}, "
            f"likelihood ratio {self.likelihood_ratio:,.1f} against a Markov chain ({p_value})"
        )
        rows = [[name, getattr(self, name)] for name in NAMES]
        return with_notes(f"{head}\n{table(['', 'value'], rows, '.3g')}", self.notes)


def basis_of(fit: MomentumFit) -> Basis:
    return fit._basis
