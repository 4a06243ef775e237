"""The model: a continuous-time Markov chain over rating grades."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from .. import checks, labels
from ..data.histories import Histories, simulated_histories
from ..data.observations import Observations, rows_of
from ..data.transitions import Transitions, check_horizons, transitions_of
from ..errors import InputError, listing
from ..hints import ArrayLike, ByLabel, Label, Seed, States
from ..kernels.base.jit import Array
from ..storable import Storable
from ..text import matrix_table, printable
from .default_table import table_of_pds
from .paths import Paths, bridge_paths, forward_records
from .rates import Rates, absorbed, absorption, exponentials, times_in_states

if TYPE_CHECKING:
    import pandas as pd


_MAX_OBLIGORS = 1e15  # Whole numbers up to here are exact as floats.


class MarkovChain(Storable):
    """A continuous-time Markov chain, with time in years.

    Parameters
    ----------
    generator
        ``(h, h)``, or a labelled DataFrame: no negative rate off the diagonal, and rows that sum to 0.
    states
        Labels, from best to worst.
    default
        The default state, or False for none. By default the state labelled D or Default, if it comes last or absorbs;
        else the last state, if it absorbs.

    Examples
    --------
    >>> chain = MarkovChain([[-0.1, 0.1], [0, 0]], states=["A", "D"])
    >>> chain.default_probability(1).round(4).tolist()
    [0.0952, 1.0]
    """

    states: tuple[Label, ...]
    _rates: Rates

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
        """The rates per year, ``(h, h)``; read-only."""
        return checks.frozen(self._rates.generator)

    @property
    def default(self) -> Label | None:
        """The label of the default state, if there is one."""
        return None if self._rates.default is None else self.states[self._rates.default]

    def transition_matrix(self, t: ArrayLike = 1.0, *, start: float = 0.0) -> Array:
        """``exp(Qt)``: ``(h, h)`` for one horizon, with a leading axis for several.

        The rates never change, so it is the same from every `start`.
        """
        checks.start(start)
        return exponentials(self._rates.generator, t)

    def default_probability(self, t: ArrayLike = 1.0) -> Array:
        """The chance of having entered default by `t`, from each state: ``(h,)``, with a leading axis for several.

        Cures do not undo a default. A grade that had no data gets NaN.
        """
        return default_probabilities(self, self._rates.generator, t)

    def default_table(self, t: ArrayLike = 1.0) -> pd.DataFrame:
        """`default_probability` with labels: a row for each grade, and a column for each time."""
        return table_of_pds(self, t)

    def expected_times(self, t: ArrayLike = 1.0) -> Array:
        """The years that an obligor from each state (rows) is expected to spend in each state (columns) up to `t`."""
        times = times_in_states(self._rates.generator, t)
        times[..., list(self._rates.unobserved), :] = np.nan
        return times

    def absorption_probability(self) -> Array:
        """``(h, h)``: the chance of ending in each state that nobody leaves. A grade that had no data gets NaN."""
        chances = absorption(self._rates.generator)
        chances[list(self._rates.unobserved)] = np.nan
        return chances

    def to_frame(self) -> pd.DataFrame:
        """The generator, labelled."""
        import pandas as pd

        return pd.DataFrame(self._rates.generator.copy(), index=list(self.states), columns=list(self.states))

    def _cohort(self, obligors: ByLabel) -> Array:
        """The obligors in each state. One number fills every grade that is not default and had data."""
        h = len(self.states)
        default, unobserved = self._rates.default, self._rates.unobserved
        counts = checks.floats(labels.by_state(obligors, self.states, "obligors", 0), "obligors")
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
        """Simulate counts. `obligors` start in each grade, afresh for each period if `horizon` is a sequence."""
        horizons = check_horizons(horizon, checks.floats(horizon, "horizon").size)
        counts = checks.random_generator(rng).multinomial(self._cohort(obligors), self.transition_matrix(horizons))
        observations = Observations(rows_of(counts.astype(float)), horizons, len(self.states), self._rates.default)
        return transitions_of(observations, self.states)

    def sample_histories(
        self, obligors: ByLabel, *, horizon: float = 1.0, review_rate: float | None = None, rng: Seed = None
    ) -> Histories:
        """Simulate rating records from time 0 to `horizon`, for `obligors` who start in each grade.

        Each change of rating is recorded at its exact time. With a `review_rate` a year, ratings are instead recorded
        at random reviews, as in panel data. An obligor not yet absorbed gets a last record at the horizon.
        """
        starts = self._cohort(obligors)
        rate = 0.0 if review_rate is None else checks.positive(review_rate, "review_rate")
        horizon = checks.positive(horizon, "horizon")
        obligor, time, state = forward_records(
            self._rates.generator, starts, horizon=horizon, review_rate=rate, rng=rng
        )
        return simulated_histories(obligor, time, state, self.states, self._rates.default)

    def sample_paths(self, start: Label, end: Label, n: int = 1, *, horizon: float = 1.0, rng: Seed = None) -> Paths:
        """Draw `n` paths that are in `start` at time 0 and in `end` at `horizon`, exactly, by uniformization."""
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


class Fitted(Protocol):
    """The result of any estimator."""

    @property
    def chain(self) -> MarkovChain: ...


def rates_of(chain: MarkovChain) -> Rates:
    return chain._rates


def set_rates(chain: MarkovChain, rates: Rates) -> None:
    chain._rates = rates


def chain_of(rates: Rates, states: tuple[Label, ...]) -> MarkovChain:
    """Label rates that are already checked."""
    chain = MarkovChain.__new__(MarkovChain)
    chain._rates = rates
    chain.states = states
    return chain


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
    """Order a square DataFrame's values by `states`, or by its own columns. An axis 0, 1, 2… counts as unlabelled."""
    h = len(matrix)
    axes = [labels.state_labels(axis, h) for axis in frame.axes]
    named = [axis for axis in axes if axis != tuple(range(h))]
    if not named:
        return matrix, states
    order = named[-1] if states is None else labels.state_labels(states, h)
    picks = [[labels.find(state, axis if axis in named else named[0]) for state in order] for axis in axes]
    if any(None in pick for pick in picks):
        raise InputError(f"The rows and columns of {name} must both be labelled {listing(order, 30)}.")
    return np.ascontiguousarray(matrix[np.ix_(*np.array(picks))]), order
