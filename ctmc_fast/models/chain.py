"""The model: a continuous-time Markov chain over rating grades."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from ..base import checks, labels
from ..base.errors import InputError, listing
from ..base.hints import ArrayLike, ByLabel, Label, Seed, States
from ..base.storable import Storable
from ..base.stored import Inline, StateLabels, assembled, count_states, expect_shape
from ..base.text import matrix_table, printable
from ..data.histories import Histories, simulated_histories
from ..data.observations import Observations, rows_of
from ..data.transitions import Transitions, check_horizons, transitions_of
from ..kernels.base.jit import Array
from .default_table import table_of_pds
from .paths import Paths, bridge_paths, forward_records
from .rates import Rates, absorbed, absorption, exponentials, times_in_states

if TYPE_CHECKING:
    import pandas as pd


_MAX_OBLIGORS = 1e15  # Whole numbers up to here are exact as floats.


class MarkovChain(Storable):
    """A continuous-time Markov chain over rating states, with time in years.

    Build one from a generator that you already have, or take the `chain` of a fit such as that of `fit_em`.

    Parameters
    ----------
    generator
        The rates a year from each state (rows) to each state (columns), as a square array or a labelled DataFrame.
        No rate off the diagonal may be negative, and each row must sum to 0.
    states
        The labels of the states, from best to worst. By default they are a DataFrame's own labels, or else the
        numbers from 0.
    default
        The label of the default state, or False if there is none. By default it is the state labelled D, Default or
        the like, provided that this comes last or is absorbing (nobody leaves it). Failing that, it is the last
        state if that is absorbing.

    Attributes
    ----------
    states : tuple
        The labels of the states, in the order of the rows and columns of every result.

    Examples
    --------
    >>> import ctmc_fast as cf
    >>> chain = cf.MarkovChain([[-0.11, 0.10, 0.01], [0.05, -0.15, 0.10], [0, 0, 0]], states=["A", "B", "D"])
    >>> print(chain.to_frame())
          A     B     D
    A -0.11  0.10  0.01
    B  0.05 -0.15  0.10
    D  0.00  0.00  0.00
    >>> print(chain.transition_matrix(1).round(3))
    [[0.898 0.088 0.014]
     [0.044 0.863 0.093]
     [0.    0.    1.   ]]

    The probability of default (PD), as an array and as a table:

    >>> print(chain.default_probability(1).round(4))
    [0.0141 0.0932 1.    ]
    >>> print(chain.default_table([1, 5, 10]).round(4))
    years    1.0     5.0     10.0
    grade
    A      0.0141  0.1220  0.2932
    B      0.0932  0.3622  0.5612

    The years that an obligor rated A can expect in each state over the next ten, and where it ends in the long run:

    >>> print(chain.expected_times(10)[0].round(2))
    [6.41 2.29 1.3 ]
    >>> print(chain.absorption_probability()[0].round(2))
    [0. 0. 1.]

    Simulated counts, rating records and paths:

    >>> print(chain.sample_transitions(1000, rng=1).to_frame())
           A      B     D
    A  898.0   92.0  10.0
    B   47.0  872.0  81.0
    D    0.0    0.0   0.0
    >>> print(chain.sample_histories({"B": 2}, horizon=10, rng=1).to_frame().round(2))
       obligor  time rating
    0        0  0.00      B
    1        0  1.18      D
    2        1  0.00      B
    3        1  4.61      D
    >>> times, states = chain.sample_paths("A", "D", horizon=5, rng=1)[0]
    >>> print(times.round(2), [chain.states[i] for i in states])
    [0.   1.86 2.4 ] ['A', 'B', 'D']
    """

    states: StateLabels
    _rates: Inline[Rates]

    def __init__(self, generator: ArrayLike, *, states: States | None = None, default: Label | None = None) -> None:
        matrix = checks.floats(generator, "generator", copy=True)
        if matrix.ndim != 2:
            raise InputError(f"generator has shape {matrix.shape}; it must be one square matrix.")
        h = checks.square(matrix, "generator")
        if checks.is_frame(generator):
            matrix, states = align_frame(generator, matrix, states, "generator")
        self.states = labels.state_labels(states, h)
        matrix = checks.generators(matrix, self.states)[0]
        self._rates = Rates(matrix, labels.default_index(self.states, lambda i: matrix[i, i] == 0, default))

    @property
    def generator(self) -> Array:
        """The rates a year from each state (rows) to each state (columns), as a read-only array."""
        return checks.frozen(self._rates.generator)

    @property
    def default(self) -> Label | None:
        """The label of the default state, or None if there is none."""
        return None if self._rates.default is None else self.states[self._rates.default]

    def transition_matrix(self, t: ArrayLike = 1.0, *, start: float = 0.0) -> Array:
        """Compute the transition matrix over `t` years, which is `exp(Qt)` for the generator Q.

        Parameters
        ----------
        t
            The horizon in years, or an array of horizons.
        start
            When the period starts, in years from today. The rates never change, so every start gives the same matrix.

        Returns
        -------
        numpy.ndarray
            The probability of moving from each state (rows) to each state (columns). For several horizons, the axes
            of `t` come first.
        """
        checks.start(start)
        return exponentials(self._rates.generator, t)

    def default_probability(self, t: ArrayLike = 1.0) -> Array:
        """Compute the cumulative probability of default (PD) from each state.

        This is the probability of having entered default by `t`, so a later cure does not undo a default.

        Parameters
        ----------
        t
            The horizon in years, or an array of horizons.

        Returns
        -------
        numpy.ndarray
            One PD for each state, which is 1 for default itself and NaN for a grade that had no data in the fit. For
            several horizons, the axes of `t` come first.
        """
        return default_probabilities(self, self._rates.generator, t)

    def default_table(self, t: ArrayLike = 1.0) -> pd.DataFrame:
        """Tabulate each grade's cumulative probability of default, as `default_probability` computes it.

        Parameters
        ----------
        t
            The horizon in years, or a list of horizons.

        Returns
        -------
        pandas.DataFrame
            A row for each state other than default, and a column for each horizon.
        """
        return table_of_pds(self, t)

    def expected_times(self, t: ArrayLike = 1.0) -> Array:
        """Compute how long an obligor is expected to spend in each state over the next `t` years.

        Parameters
        ----------
        t
            The horizon in years, or an array of horizons.

        Returns
        -------
        numpy.ndarray
            The years that an obligor who starts in each state (rows) spends in each state (columns). Each row sums
            to the horizon, except that a grade that had no data in the fit has a row of NaN. For several horizons,
            the axes of `t` come first.
        """
        times = times_in_states(self._rates.generator, t)
        times[..., list(self._rates.unobserved), :] = np.nan
        return times

    def absorption_probability(self) -> Array:
        """Compute the probability of ending, sooner or later, in each absorbing state, such as default or repayment.

        Returns
        -------
        numpy.ndarray
            A row for each starting state and a column for each final state. The column of a state that obligors can
            leave is zero. A grade that had no data in the fit has a row of NaN.
        """
        chances = absorption(self._rates.generator)
        chances[list(self._rates.unobserved)] = np.nan
        return chances

    def to_frame(self) -> pd.DataFrame:
        """Return the generator as a labelled table.

        Returns
        -------
        pandas.DataFrame
            The rates a year from each state (rows) to each state (columns).
        """
        import pandas as pd

        return pd.DataFrame(self._rates.generator.copy(), index=list(self.states), columns=list(self.states))

    def _cohort(self, obligors: ByLabel) -> Array:
        """The obligors in each state. One number fills every grade that is not default and had data."""
        h = len(self.states)
        default, unobserved = self._rates.default, self._rates.unobserved
        counts = checks.floats(labels.by_state(obligors, self.states, "obligors", 0, default=default), "obligors")
        whole = (counts >= 0) & (counts <= _MAX_OBLIGORS) & (counts == np.floor(counts))
        checks.require(whole, counts, "obligors", "whole and not negative")
        if counts.ndim == 0:
            counts = np.array([0 if i == default or i in unobserved else counts for i in range(h)])
        elif counts.shape == (h - 1,):
            counts = np.insert(counts, h - 1 if default is None else default, 0)
        if counts.shape != (h,) or not counts.any():
            raise InputError(
                f"obligors must be a positive number, or one count for each of the {h} states, not all zero."
            )
        return counts.astype(np.int64)

    def sample_transitions(self, obligors: ByLabel, *, horizon: ArrayLike = 1.0, rng: Seed = None) -> Transitions:
        """Simulate the counts of moves over one or more periods.

        Parameters
        ----------
        obligors
            How many obligors start in each state: a count for each, in order or by label. One number puts that many
            in every state other than default, leaving out any grade that had no data in the fit.
        horizon
            The length of the period in years. With a list of lengths, each period starts afresh from `obligors`.
        rng
            A seed or a NumPy random generator. By default each call gives different draws.

        Returns
        -------
        Transitions
            A matrix of counts for each period.
        """
        horizons = check_horizons(horizon, checks.floats(horizon, "horizon").size)
        counts = checks.random_generator(rng).multinomial(self._cohort(obligors), self.transition_matrix(horizons))
        observations = Observations(rows_of(counts.astype(float)), horizons, len(self.states), self._rates.default)
        return transitions_of(observations, self.states)

    def sample_histories(
        self, obligors: ByLabel, *, horizon: float = 1.0, review_rate: float | None = None, rng: Seed = None
    ) -> Histories:
        """Simulate rating records from time 0 to `horizon`.

        An obligor gets a last record at the horizon, unless it was already recorded in default or in another
        absorbing state.

        Parameters
        ----------
        obligors
            How many obligors start in each state, as for `sample_transitions`.
        horizon
            How long the obligors are followed, in years.
        review_rate
            The average number of reviews of an obligor in a year. If it is given, ratings are recorded at reviews
            that come at random times, as in panel data. By default each change is recorded at its exact time.
        rng
            A seed or a NumPy random generator. By default each call gives different draws.

        Returns
        -------
        Histories
            The records, with the obligors numbered from 0 and the times in years.
        """
        starts = self._cohort(obligors)
        rate = 0.0 if review_rate is None else checks.positive(review_rate, "review_rate")
        horizon = checks.positive(horizon, "horizon")
        obligor, time, state = forward_records(
            self._rates.generator, starts, horizon=horizon, review_rate=rate, rng=rng
        )
        return simulated_histories(obligor, time, state, self.states, self._rates.default)

    def sample_paths(self, start: Label, end: Label, n: int = 1, *, horizon: float = 1.0, rng: Seed = None) -> Paths:
        """Simulate paths whose first and last states are both given.

        The paths are exact draws from the chain conditional on those two states, made by uniformization.

        Parameters
        ----------
        start
            The label of the state at time 0.
        end
            The label of the state at `horizon`.
        n
            The number of paths.
        horizon
            The length of each path, in years.
        rng
            A seed or a NumPy random generator. By default each call gives different draws.

        Returns
        -------
        Paths
            The states that each path visits, and the times at which it enters them.
        """
        return bridge_paths(
            self._rates.generator,
            self.states,
            start=labels.locate(start, self.states, "start"),
            end=labels.locate(end, self.states, "end"),
            n=checks.whole(n, "n"),
            horizon=checks.positive(horizon, "horizon"),
            rng=rng,
        )

    def __repr__(self) -> str:
        default = "no default state" if self._rates.default is None else f"default {self.default}"
        head = f"MarkovChain: {len(self.states)} states, {default}"
        return printable(f"{head}\n{matrix_table(self.states, self._rates.generator)}")

    def _checked(self) -> MarkovChain:
        rates = self._rates
        h = count_states(self.states, rates.default, rates.unobserved)
        expect_shape((h, h), rates.generator)
        return with_generator(self, checks.generators(rates.generator, self.states)[0])


class Fitted(Protocol):
    """The result of any estimator."""

    @property
    def chain(self) -> MarkovChain: ...


def chain_of(rates: Rates, states: tuple[Label, ...]) -> MarkovChain:
    """Label rates that are already checked."""
    return assembled(MarkovChain, states=states, _rates=rates)


def with_generator(chain: MarkovChain, generator: Array) -> MarkovChain:
    return chain_of(chain._rates._replace(generator=generator), chain.states)


def need_default(chain: MarkovChain) -> int:
    return labels.need_default(chain.states, chain._rates.default)


def default_probabilities(chain: MarkovChain, generators: Array, t: ArrayLike) -> Array:
    """The PDs that the chain would have under each of these generators."""
    default = need_default(chain)
    chances = exponentials(absorbed(generators, default), t)[..., default].copy()
    chances[..., list(chain._rates.unobserved)] = np.nan
    return chances


def align_frame(frame: Any, matrix: Array, states: States | None, name: str) -> tuple[Array, States | None]:
    """Order a square DataFrame's values by `states`, or by its own columns. An axis 0, 1, 2… follows the other."""
    h = len(matrix)
    axes = [labels.state_labels(axis, h) for axis in frame.axes]
    named = [axis for axis in axes if axis != tuple(range(h))]
    order = (named or axes)[-1] if states is None else labels.state_labels(states, h)
    if not named and labels.are_places(range(h), order):
        return matrix, order
    named = named or axes
    picks = [[labels.find(state, axis if axis in named else named[0]) for state in order] for axis in axes]
    if any(None in pick for pick in picks):
        raise InputError(f"The rows and columns of {name} must both be labelled {listing(order, 30)}.")
    return np.ascontiguousarray(matrix[np.ix_(*np.array(picks))]), order
