"""A regression's chain for each loan of a table."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..base import checks, labels
from ..base.coded import Coded
from ..base.errors import InputError, counted, listing
from ..base.hints import ArrayLike, Column, Label, Seed
from ..base.notes import Note
from ..base.scales import match_ratings
from ..base.storable import Storable
from ..base.stored import Inline
from ..base.text import with_notes
from ..data.forecasts import checked_weights
from ..kernels.base.jit import Array
from .curves import LoanCurves, chances_at_times
from .default_curves import DefaultCurves, given_curves
from .predictor import need_covariance
from .regression_curves import RegressionCurves

if TYPE_CHECKING:
    import pandas as pd


class LoanChains(Storable):
    """A chain for each loan in each economic scenario, as `RegressionFit.chains_for` returns them.

    `expected_credit_loss` takes these in place of a chain, for a portfolio with the same loans in the same order.
    `chains["downside"]` gives the scenario of that name alone, which `simulate_losses` takes with `mode="default"`.
    `len(chains)` is the number of loans. Probabilities are worked out only when they are asked for.

    Examples
    --------
    >>> import ctmc_fast as cf
    >>> fit = cf.fit_regression(cf.read_histories("examples/panel.csv"), "ltv")
    >>> chains = fit.chains_for({"ltv": [60, 90]})
    >>> print(chains.to_frame())
           ltv
    loan
    0     60.0
    1     90.0
    >>> print(chains.default_probability([1, 5], "Current").round(3))
    [[0.059 0.23 ]
     [0.382 0.863]]

    The provision for those two loans, with its estimation risk:

    >>> book = cf.Portfolio([1000, 1000], rating="Current", lgd=0.3, maturity=5, rate=0.05, stage=2)
    >>> result = cf.expected_credit_loss(book, chains, sampled_chains=chains.sample_chains(50, rng=1))
    >>> bounds = result.interval(0.9)
    >>> print(f"{result.total:.0f}, from {bounds.low:.0f} to {bounds.high:.0f}")
    336, from 305 to 358
    """

    _curves: Inline[RegressionCurves]

    def __init__(self, curves: RegressionCurves) -> None:
        self._curves = curves

    @property
    def states(self) -> tuple[Label, ...]:
        """The labels of the states, as in the fit."""
        return self._curves.states

    @property
    def scenarios(self) -> tuple[str, ...]:
        """The names of the economic scenarios. There is just one if no forecasts were given."""
        return self._curves.scenarios

    @property
    def notes(self) -> tuple[Note, ...]:
        """What was assumed about the covariates and the forecasts, and any doubts that carry over from the fit."""
        return self._curves.notes

    def __len__(self) -> int:
        """The number of loans."""
        return self._curves.count

    def __getitem__(self, scenario: str) -> LoanChains:
        if not isinstance(scenario, str) or scenario not in self.scenarios:
            raise InputError(f"There is no scenario {scenario!r}. There are {listing(map(repr, self.scenarios), 20)}.")
        return LoanChains(self._curves.in_scenario(scenario))

    __iter__ = None  # Python would otherwise iterate by `__getitem__`.

    def default_probability(self, t: ArrayLike, rating: Column, *, scenario: str | None = None) -> Array:
        """Give each loan's cumulative probability of default.

        Parameters
        ----------
        t
            The time in years from now, or several times.
        rating
            Each loan's present state, or one state for all.
        scenario
            The name of one economic scenario. By default the result is the weighted average over all of them, for which
            the forecasts must have weights.

        Returns
        -------
        ndarray
            One probability for each loan. For several times, a row for each time and a column for each loan.
        """
        return self._chances(t, rating, scenario, [self._curves.default])[..., 0, :]

    def state_probability(self, t: ArrayLike, rating: Column, *, scenario: str | None = None) -> Array:
        """Give each loan's chance of being in each state, such as that of having been prepaid.

        A default is final here, even if the fit has cures. A loan's maturity is not one of the states, so ask only for
        times up to it.

        Parameters
        ----------
        t
            The time in years from now, or several times.
        rating
            Each loan's present state, or one state for all.
        scenario
            The name of one economic scenario. By default the result is the weighted average over all of them.

        Returns
        -------
        ndarray
            A row for each loan, and a column for each of the `states`. Several times make a first axis before those.

        Examples
        --------
        >>> import ctmc_fast as cf
        >>> chains = cf.fit_regression(cf.read_histories("examples/panel.csv"), "ltv").chains_for({"ltv": [60, 90]})
        >>> print(*chains.states)
        Current Late Default
        >>> print(chains.state_probability(1, "Current").round(2))
        [[0.78 0.16 0.06]
         [0.52 0.25 0.23]]
        """
        return self._chances(t, rating, scenario, list(range(len(self.states)))).swapaxes(-1, -2)

    def _chances(self, t: ArrayLike, rating: Column, scenario: str | None, states: list[int]) -> Array:
        curves = (self if scenario is None else self[scenario])._curves
        if curves.weights is None:
            raise InputError("The forecasts have no weights. Name one `scenario=`, or give them a column 'weight'.")
        times = checks.times(t)
        size = 16.0 * times.size * len(self) * len(states)
        checks.fits_in_memory(size, "These probabilities", "Ask for fewer times at once.")
        state = states_of(curves, Coded.of(rating, "rating", len(self)), notes=[])
        return chances_at_times(curves, state, times, states, checked_weights(curves.weights, list(curves.scenarios)))

    def sample_chains(self, n: int, *, rng: Seed = None) -> list[LoanChains]:
        """Draw the fit's coefficients at random, and give the same loans' chains under each draw.

        The draws are normal, with the fit's covariance. An effect that the data do not determine stays at its estimate.

        Parameters
        ----------
        n
            The number of draws.
        rng
            A seed or a NumPy random generator. By default each call gives different draws.

        Returns
        -------
        list of LoanChains
            One for each draw, to pass as `sampled_chains` to `expected_credit_loss`.
        """
        n = checks.whole(n, "n")
        predictor = self._curves.predictor
        covariance = need_covariance(predictor)
        checks.fits_in_memory(4.0 * n * predictor.slopes.nbytes, f"{n:,} draws", "Ask for fewer.")
        scales = np.sqrt(np.maximum(covariance.diagonal(), 0.0))
        divisors = np.where(scales > 0, scales, 1.0)
        values, vectors = np.linalg.eigh(covariance / np.outer(divisors, divisors))
        root = (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T  # It does not depend on the vectors' signs.
        changes = checks.random_generator(rng).standard_normal((n, len(root))) @ root * scales
        return [LoanChains(self._curves.with_predictor(predictor.shifted(change))) for change in changes]

    def to_frame(self) -> pd.DataFrame:
        """Tabulate each loan's own covariates today.

        Returns
        -------
        DataFrame
            A row for each loan, and a column for each covariate that does not come from the forecasts.
        """
        import pandas as pd

        levels = self._curves.predictor.levels
        columns = {
            name: np.array(levels[name], dtype=object)[column] if name in levels else column
            for name, column in self._curves.values.items()
        }
        return pd.DataFrame(columns, index=pd.RangeIndex(len(self), name="loan"))

    def __repr__(self) -> str:
        curves = self._curves
        lines = [f"Chains of {counted(len(self), 'loan')} in {counted(len(self.scenarios), 'scenario')}"]
        sources = {
            "From the forecasts": list(curves.series),
            "Changing with time": [f"{name} ({speed:+g} a year)" for name, speed in curves.clocks.items()],
            "Moving with the balance": [f"{name} (and against {index})" for name, index in curves.indexed.items()],
            "Held at today's value": curves.held,
        }
        lines += [f"{source}: {listing(names, labels.MOST_LISTED)}" for source, names in sources.items() if names]
        return with_notes("\n".join(lines), self.notes)


OwnCurves = LoanChains | DefaultCurves


def loan_curves_of(model: OwnCurves) -> LoanCurves:
    return model._curves if isinstance(model, LoanChains) else given_curves(model)


def states_of(curves: LoanCurves, ratings: Coded, notes: list[Note]) -> Array:
    """Each loan's place among the model's states."""
    places = match_ratings(ratings.names.tolist(), curves.states, notes)
    for k, place in enumerate(places):
        if place is None or place in curves.unobserved:
            fault = "is not one of the fit's states" if place is None else "had no data in the fit. Its states are"
            raise InputError(
                f"Loan {np.argmax(ratings.codes == k)} is rated {labels.tidy(ratings.names[k])!r}, which {fault}: "
                f"{listing(curves.states, labels.MOST_LISTED)}."
            )
    return np.array(places, dtype=np.int16)[ratings.codes]
