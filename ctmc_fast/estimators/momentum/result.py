"""What `fit_momentum` returns."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from ...base import checks, labels
from ...base.errors import InputError, counted, listing, warn
from ...base.hints import ArrayLike, Label, Moment
from ...base.notes import Note
from ...base.storable import Storable
from ...base.stored import Floats, Inline, ReadOnlyFloats, StateLabels, expect, expect_indices, expect_shape
from ...base.text import table, with_notes
from ...data.histories import Histories
from ...data.spells import CUT_SHORT, Spells, spells_of
from ...kernels.base.jit import Array
from ...kernels.estimation.momentum import DEFAULT, DOWNGRADE, OTHER, UPGRADE
from ...models.default_table import horizons_of
from ...models.momentum import Momentum, MomentumChain, can_be_excited
from .likelihood import likelihood_of
from .posterior import NAMES, RELAXATION, TILTS, Posterior, Prior
from .search import profile_bounds, widened_for_bias

if TYPE_CHECKING:
    import pandas as pd

_LEAST_P_SHOWN = 1e-9
_FEW_MOVES_A_PAIR = 10  # Of grades. On snapshots, 95% intervals covered about 90% with 6, and 94% with 16.


class Basis(NamedTuple):
    """What a fit rests on, which its intervals and its plot need again."""

    spells: Spells
    states: StateLabels
    default: int | None
    prior: Prior
    tilt: Floats
    momentum: Momentum
    excited: ReadOnlyFloats  # The share of the time in each grade.
    markov_rates: Floats  # Of the fit with no momentum.

    @property
    def markov(self) -> Momentum:
        return self.momentum._replace(rates=self.markov_rates, ratios=np.ones_like(self.momentum.ratios))

    def _checked(self) -> Self:
        momentum, spells, prior, h = self.momentum, self.spells, self.prior, len(self.states)
        for excited in (self.excited, prior.excited):
            momentum.expect_fit_for(self.states, self.default, excited)
        for rates in (prior.centres, self.markov_rates):
            momentum.expect_rates(rates)
        expect_indices(spells.origin, h, "a state")
        expect_indices(spells.destination, h, "a state", lowest=CUT_SHORT)
        expect(momentum.is_grade[spells.origin].all(), "a spell does not begin in a grade")
        expect(self.default is not None or not spells.exact_default, "there is no default state")
        expect_shape((TILTS,), self.tilt)
        checks.finite(self.tilt, "tilt")
        checks.positive(prior.strength, "strength")
        return self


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

    A downgrade makes an obligor *excited*, which multiplies its rates of upgrade, downgrade and default by three
    ratios. It is *calm* again after an upgrade, or when its excitement fades.

    Attributes
    ----------
    log_likelihood : float
        The log-likelihood of the records under the fit.
    likelihood_ratio : float
        The statistic that tests for momentum. It is twice the gain over a Markov chain with the same priors, in the
        log-likelihood plus the log-density of the priors.
    converged : bool
        Whether the search reached a maximum.
    notes : tuple of Note
        How the records were counted, and cautions about the fit.

    Examples
    --------
    >>> import ctmc_fast as cf
    >>> histories = cf.read_histories("examples/momentum.csv")
    >>> fit = cf.fit_momentum(histories)
    >>> print(fit.intervals().round(2))
                     value   low   high
    parameter
    upgrade_ratio     0.18  0.08   0.30
    downgrade_ratio   3.89  3.40   4.43
    default_ratio     9.15  6.79  12.34
    relaxation        0.83  0.69   1.00
    >>> print(f"Excitement lasts {1 / fit.to_frame().loc['relaxation', 'value']:.1f} years on average")
    Excitement lasts 1.2 years on average

    One-year probabilities of default in percent, and then those of obligors that were downgraded a year ago:

    >>> print((100 * fit.default_table(1)).loc[["BB", "B"]].round(1))
           calm  usual  downgraded
    grade
    BB      1.2    1.6         5.0
    B       2.4    3.3        10.8
    >>> print((100 * fit.after_downgrade(1).default_table(1)).loc[["BB", "B"]].round(1))
    years  1.0
    grade
    BB     2.7
    B      5.7

    The gain in log-likelihood over a Markov chain. A fair test would score other obligors than those of the fit.

    >>> print(f"{fit.score(histories) - fit.score(histories, momentum=False):.0f}")
    300
    """

    log_likelihood: float
    likelihood_ratio: float
    converged: bool
    notes: tuple[Note, ...]
    _basis: Inline[Basis]

    @property
    def states(self) -> tuple[Label, ...]:
        """The labels of the states, from best to worst."""
        return self._basis.states

    def _ratio(self, kind: int) -> float:
        momentum = self._basis.momentum
        return float(momentum.ratios[kind]) if kind in estimable(momentum.kinds) else np.nan

    @property
    def upgrade_ratio(self) -> float:
        """An excited obligor's rates of upgrade, as a multiple of a calm obligor's."""
        return self._ratio(UPGRADE)

    @property
    def downgrade_ratio(self) -> float:
        """An excited obligor's rates of downgrade, as a multiple of a calm obligor's; NaN with only two grades."""
        return self._ratio(DOWNGRADE)

    @property
    def default_ratio(self) -> float:
        """An excited obligor's rate of default, as a multiple of a calm obligor's; NaN with no default state."""
        return self._ratio(DEFAULT)

    @property
    def relaxation(self) -> float:
        """The rate a year at which excitement fades. Left alone, it lasts `1 / relaxation` years on average."""
        return self._basis.momentum.relaxation

    @property
    def p_value(self) -> float:
        """The probability of so large a `likelihood_ratio` if there were no momentum.

        It comes from a chi-square test, which errs towards too high a p-value.
        """
        from scipy import special

        return float(special.chdtrc(len(estimable(self._basis.momentum.kinds)), self.likelihood_ratio))

    def _chain(self, excited: Array) -> MomentumChain:
        default = None if self._basis.default is None else self.states[self._basis.default]
        return MomentumChain(self._basis.momentum, excited, states=self.states, default=default)

    @property
    def chain(self) -> MomentumChain:
        """The `Chain` for an obligor whose past is unknown.

        Each grade has the mix of calm and excited obligors that it is estimated to have had in the records.
        """
        return self._chain(self._basis.excited)

    @property
    def calm(self) -> MomentumChain:
        """The `Chain` for an obligor with no momentum today, such as one whose last move was up."""
        return self._chain(np.zeros(len(self.states)))

    def after_downgrade(self, years: float = 0.0) -> MomentumChain:
        """Build the `Chain` for an obligor that was downgraded some time ago, and has not moved since.

        Parameters
        ----------
        years
            The time since the downgrade, in years. With 0, it has only just happened.

        Returns
        -------
        MomentumChain
            A chain whose rows are the grades that the obligor was downgraded into. Nobody is downgraded into the best
            grade, so that row is the same as for a calm obligor.
        """
        elapsed = checks.times(years, "years")
        if elapsed.ndim:
            raise InputError(f"years has shape {elapsed.shape}; give one time since the downgrade, such as 0.5.")
        return self._chain(self._basis.momentum.still_excited(elapsed))

    def default_table(self, t: ArrayLike = 1.0) -> pd.DataFrame:
        """Tabulate each grade's cumulative probability of default, with and without momentum.

        Parameters
        ----------
        t
            The horizon in years, or a list of horizons.

        Returns
        -------
        pandas.DataFrame
            A row for each state other than default. The column `calm` is for an obligor with no momentum, `usual` for
            one whose past is unknown, and `downgraded` for one that has just been downgraded. With a list of
            horizons, each has those three columns.
        """
        import pandas as pd

        chains = {"calm": self.calm, "usual": self.chain, "downgraded": self.after_downgrade()}
        times = horizons_of(t)
        found = pd.concat({name: chain.default_table(times) for name, chain in chains.items()}, axis=1)
        by_time = found.iloc[:, np.arange(found.shape[1]).reshape(len(chains), -1).T.ravel()].swaplevel(axis=1)
        return by_time if times.ndim else by_time.droplevel("years", axis=1)

    def to_frame(self) -> pd.DataFrame:
        """Return the estimates of the momentum parameters as a table.

        Returns
        -------
        pandas.DataFrame
            A row for each of the three ratios and one for the relaxation, with the estimate in the column `value`.
        """
        import pandas as pd

        return pd.DataFrame({"value": [getattr(self, name) for name in NAMES]}, pd.Index(NAMES, name="parameter"))

    def intervals(self, level: float = 0.95) -> pd.DataFrame:
        """Compute profile-likelihood confidence intervals for the three ratios and the relaxation.

        Snapshots understate momentum a little, so their intervals are widened by an estimate of that bias. All the
        intervals take obligors to be independent, and are too narrow where downgrades cluster in recessions. They are
        also too narrow, with a warning, on snapshots that show few moves for the number of grades.

        Parameters
        ----------
        level
            The confidence level, between 0 and 1.

        Returns
        -------
        pandas.DataFrame
            A row for each parameter, with the estimate in the column `value` and its bounds in `low` and `high`.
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
        _warn_of_thin_snapshots(basis)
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
        """Compute the log-likelihood of other records under the fit, to compare models on held-out obligors.

        The records are counted as the fit's own were, with the same `snapshots` and `exact_default`.

        Parameters
        ----------
        histories
            Rating records on the fit's grades, or on some of them.
        end
            The time up to which these records are complete, as for `fit_momentum`.
        momentum
            With False, score the Markov chain that the fit was tested against instead, for comparison.

        Returns
        -------
        float
            The log-likelihood. Higher is better.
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


def _warn_of_thin_snapshots(basis: Basis) -> None:
    """The rates then explain away more of the momentum than the jackknife finds."""
    spells = basis.spells
    moves = np.count_nonzero((spells.destination != spells.origin) & (spells.destination != CUT_SHORT))
    grades = np.count_nonzero(basis.momentum.is_grade)
    if spells.snapshots and moves < _FEW_MOVES_A_PAIR * grades**2:
        text = (
            f"The snapshots show only {counted(moves, 'move')} for {grades} grades, so the intervals are too narrow: "
            "one at 95% may hold the truth only 90% of the time. Merge the grades into fewer, or use more records."
        )
        warn(Note(text, code="thin_snapshots"))
