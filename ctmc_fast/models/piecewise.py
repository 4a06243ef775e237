"""A chain that changes with time: generators or transition matrices, one after another."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeAlias

import numpy as np

from ..base import checks, labels
from ..base.errors import InputError, counted, listing
from ..base.hints import ArrayLike, Label, States
from ..base.notes import Note
from ..base.storable import Storable
from ..base.stored import (
    Flags,
    Floats,
    Inline,
    StateLabels,
    assembled,
    count_states,
    expect,
    expect_one_length,
    expect_shape,
)
from ..base.text import probability, table, with_notes
from ..data.transitions import Transitions
from ..kernels.base.jit import Array
from .chain import Fitted, MarkovChain
from .default_table import table_of_pds
from .protocol import chain_in, is_bare
from .rates import absorbed, exponentials

if TYPE_CHECKING:
    import pandas as pd

StepLike: TypeAlias = MarkovChain | Fitted | Transitions | ArrayLike

SAME_LENGTH = 1e-9  # The relative gap up to which two periods differ only by rounding.
_ROUNDING = 1e-13  # Of a sum of lengths.
_MOST_REPEATS = 1e9
_SHOWN_YEARS = (1.0, 2.0, 3.0, 5.0, 10.0, 30.0)


class Step(NamedTuple):
    """A generator, or a transition matrix over `length`; if it was given as a plain table, that length is unknown."""

    matrix: Array
    is_generator: bool
    states: tuple[Label, ...]
    default: int | None
    unobserved: tuple[int, ...]
    length: float | None
    order_is_guess: bool


class Steps(NamedTuple):
    """What a `PiecewiseChain` holds, without its labels."""

    matrices: Floats  # (steps, h, h)
    are_generators: Flags
    lengths: Floats
    default: int | None
    unobserved: tuple[int, ...]
    order_is_guess: bool = False

    @property
    def starts(self) -> Array:
        return np.concatenate([[0.0], np.cumsum(self.lengths[:-1])])

    def with_default_absorbing(self) -> Steps:
        if self.default is None:
            return self
        matrices = absorbed(self.matrices, self.default)
        matrices[~self.are_generators, self.default, self.default] = 1.0
        return self._replace(matrices=matrices)

    def within(self, k: int, t: Array) -> Array:
        """From the start of step k. Within a matrix, each obligor makes its one move at a constant hazard."""
        matrix = self.matrices[k]
        if self.are_generators[k]:
            return exponentials(matrix, t)
        identity = np.eye(len(matrix))
        leaving = np.minimum((matrix * (1 - identity)).sum(axis=1), 1.0)
        share = (t / self.lengths[k])[:, None]
        with np.errstate(divide="ignore", invalid="ignore"):
            done = np.where((leaving > 0) & (leaving < 1), -np.expm1(share * np.log1p(-leaving)) / leaving, share)
        return identity * (1 - done[..., None]) + done[..., None] * matrix

    def _repeating(self, t: Array) -> Array:
        """From the start of the last step."""
        last = len(self.lengths) - 1
        if self.are_generators[last]:
            return self.within(last, t)
        length = self.lengths[last]
        checks.within(t / length, "t", 0.0, _MOST_REPEATS, f"at most {_MOST_REPEATS:g} steps")
        repeats = np.floor(t / length + SAME_LENGTH).astype(np.int64)
        rest = t - repeats * length
        out = self.within(last, np.where(rest > SAME_LENGTH * length, rest, 0.0))
        distinct, place = np.unique(repeats, return_inverse=True)
        powers = [np.eye(out.shape[-1])]
        for more in np.diff(distinct, prepend=0).tolist():
            powers.append(powers[-1] @ np.linalg.matrix_power(self.matrices[last], more))
        return np.array(powers[1:])[place] @ out

    def at(self, t: ArrayLike) -> Array:
        horizons = checks.times(t)
        h = self.matrices.shape[-1]
        checks.fits_in_memory(32.0 * horizons.size * h * h, "These matrices", "Ask for fewer horizons at a time.")
        flat, starts = horizons.ravel(), self.starts
        step = np.searchsorted(starts * (1 - _ROUNDING), flat, side="right") - 1
        out = np.empty((len(flat), h, h))
        product = np.eye(h)
        for k in range(int(step.max(initial=-1)) + 1):
            if (chosen := step == k).any():
                since = np.maximum(flat[chosen] - starts[k], 0.0)
                out[chosen] = product @ (self._repeating(since) if k == len(starts) - 1 else self.within(k, since))
            whole = exponentials(self.matrices[k], self.lengths[k]) if self.are_generators[k] else self.matrices[k]
            product = product @ whole
        return np.minimum(out, 1.0).reshape(*horizons.shape, h, h)

    def _place(self, time: float) -> tuple[int, float]:
        """The step in force just after `time`, and the years since it began or last repeated."""
        starts = self.starts
        k = int(np.searchsorted(starts * (1 - SAME_LENGTH), time, side="right")) - 1
        length = self.lengths[k]
        elapsed = time - starts[k]
        elapsed -= length * np.floor(elapsed / length + SAME_LENGTH) * (k == len(starts) - 1)
        return k, float(elapsed) if elapsed > SAME_LENGTH * length else 0.0

    def is_within_matrix(self, time: float) -> bool:
        """Whether `time` falls strictly inside a step that is a matrix."""
        k, elapsed = self._place(time)
        return bool(elapsed) and not self.are_generators[k]

    def since(self, start: float) -> Steps:
        """The steps that are left at `start`, beginning with the rest of the one in force."""
        if not start:
            return self
        k, elapsed = self._place(start)
        last = len(self.lengths) - 1
        kept = np.minimum(np.arange(k, max(last, k + 1) + 1), last)  # The last step may have to follow itself.
        matrices, lengths = self.matrices[kept], self.lengths[kept]
        lengths[0] -= elapsed
        if elapsed and not self.are_generators[k]:
            matrices[0] = self.within(k, lengths[:1])[0]
        if k == last and self.are_generators[k]:
            matrices, lengths, kept = matrices[1:], lengths[1:], kept[1:]
        return self._replace(matrices=matrices, are_generators=self.are_generators[kept], lengths=lengths)


def _why_not_steady(model: object, name: str) -> InputError:
    if hasattr(model, "cycle") or hasattr(model, "long_run"):
        remedy = "Pass its `long_run` matrix, or its `matrix(z)`. For a path of z, use its own `chain(path)`."
        return InputError(f"{name} is a cycle, which has a matrix for each value of its factor z. {remedy}")
    if hasattr(model, "chain_for"):
        return InputError(f"{name} is a regression, which has many chains. Pass one, from its `chain_for(values)`.")
    remedy = "Pass its `transition_matrix(t)`." if hasattr(model, "transition_matrix") else "Pass one of those."
    return InputError(
        f"{name} is of the type {type(model).__name__}, which is not one generator or one transition matrix. {remedy}"
    )


def one_matrix_of(model: Transitions | ArrayLike, name: str, **options: Any) -> Transitions:
    """A bare matrix is read with these `options`."""
    if not isinstance(model, Transitions):
        matrix = checks.floats(model, name)
        if matrix.ndim == 2 and (matrix.diagonal() < 0).any():
            raise InputError(f"{name} has a negative diagonal, like a generator; pass MarkovChain(generator).")
        model = Transitions(model, **options)
    if not model._observations.is_one_matrix:
        raise InputError(f"{name} holds moves over several horizons; estimate a chain from them with `fit_em`.")
    return model


def step_of(step: Any, name: str) -> Step:
    model = chain_in(step)
    if isinstance(model, MarkovChain):
        rates = model._rates
        return Step(rates.generator, True, model.states, rates.default, rates.unobserved, None, rates.order_is_guess)
    has_length = isinstance(model, Transitions)
    if not (has_length or is_bare(model) or checks.is_frame(model)):
        raise _why_not_steady(model, name)
    if not has_length and checks.floats(model, name).ndim != 2:
        raise InputError(f"{name} must be a chain, or one transition matrix.")
    model = one_matrix_of(model, name, kind="shares")
    observations = model._observations
    unobserved = labels.without_data(observations.unobserved, model.states)
    length = float(model.horizons[0]) if has_length else None
    return Step(
        observations.shares, False, model.states, observations.default, unobserved, length, observations.order_is_guess
    )


def _is_numbered(step: Step) -> bool:
    return step.states == tuple(range(len(step.states)))


def _never_left(steps: list[Step]) -> Callable[[int], bool]:
    return lambda i: not any(np.delete(step.matrix[i], i).any() for step in steps)


def _takes_labels(step: Step, states: tuple[Label, ...]) -> bool:
    """Whether it takes these labels in their order, having none of its own."""
    is_plain = step.length is None and not step.is_generator
    return _is_numbered(step) and (is_plain or labels.are_places(step.states, states))


def _states_default(step: Step, states: tuple[Label, ...]) -> bool:
    """Whether its default counts. One that could be a guess from numbers gives way to the labels that it takes."""
    if not _takes_labels(step, states):
        return True
    return step.default != labels.default_index(step.states, _never_left([step]), None)


def _in_order(step: Step, states: tuple[Label, ...], name: str) -> Step:
    places = list(step.states) if _takes_labels(step, states) else [labels.find(one, step.states) for one in states]
    if len(step.states) != len(states) or None in places:
        raise InputError(f"{name} has the states {listing(step.states, 30)}, not {listing(states, 30)}.")
    return step._replace(
        matrix=step.matrix[np.ix_(np.array(places), np.array(places))],
        default=None if step.default is None else places.index(step.default),
        unobserved=tuple(places.index(i) for i in step.unobserved),
    )


class PiecewiseChain(Storable):
    """A chain that changes with time: a sequence of steps, of which the last repeats for ever.

    Each step is a generator or a transition matrix. At the end of a step, the chain's transition matrix is exactly
    the product of those of the steps so far. Within a step that is a matrix, each obligor moves at most once, at a
    constant hazard, so the probability of default (PD) rises continuously.

    Parameters
    ----------
    steps
        The steps, in order from today. Each is a `MarkovChain`, a fit that has one, or a transition matrix over the
        step's length. A matrix may be `Transitions`, whose horizon must equal that length, or plain probabilities.
    lengths
        The length of each step in years, or one length for all.
    states
        The labels of the states, from best to worst. By default they are those of the steps.
    default
        The label of the default state, or False if there is none. By default it is that of the steps. If they are
        plain arrays, it is found as for `MarkovChain`.

    Attributes
    ----------
    states : tuple
        The labels of the states, in the order of the rows and columns of every result.
    notes : tuple of Note
        How the chain was made, and cautions such as that a step had no data for a grade.

    Examples
    --------
    The PD is 20% in the first year, and 10% in each year after it:

    >>> import ctmc_fast as cf
    >>> chain = cf.PiecewiseChain([[[0.8, 0.2], [0, 1]], [[0.9, 0.1], [0, 1]]], lengths=1, states=["A", "D"])
    >>> print(chain.default_table([0.5, 1, 2, 3]).round(3))
    years    0.5  1.0   2.0    3.0
    grade
    A      0.106  0.2  0.28  0.352
    >>> print(chain.default_probability(3).round(3))
    [0.352 1.   ]
    >>> print(chain.transition_matrix(2, start=1).round(3))
    [[0.81 0.19]
     [0.   1.  ]]
    >>> print(chain.to_frame().round(3))
              A    D
    years
    1.0    0.20  1.0
    2.0    0.28  1.0
    """

    states: StateLabels
    notes: tuple[Note, ...]
    _steps: Inline[Steps]

    def __init__(
        self,
        steps: Iterable[StepLike],
        lengths: ArrayLike,
        *,
        states: States | None = None,
        default: Label | None = None,
    ) -> None:
        listed = list(steps) if isinstance(steps, Iterable) and not checks.is_frame(steps) else []
        if not listed:
            raise InputError("steps must be a list of one or more chains or transition matrices, as in [matrix].")
        rule = f"one number, or one for each of the {len(listed)} steps"
        years = checks.spread(checks.floats(lengths, "lengths"), (len(listed),), "lengths", rule)
        checks.within(years, "lengths", 1e-9, 1e9, "a positive number of years")
        found = [step_of(step, f"steps[{k}]") for k, step in enumerate(listed)]
        named = next((step for step in found if not _is_numbered(step)), found[0])
        self.states = named.states if states is None else labels.state_labels(states, len(named.states))
        have_a_say = [_states_default(step, self.states) for step in found]
        found = [_in_order(step, self.states, f"steps[{k}]") for k, step in enumerate(found)]
        for k, step in enumerate(found):
            if step.length is not None and abs(step.length / years[k] - 1) > SAME_LENGTH:
                raise InputError(f"steps[{k}] covers {step.length:g} years, but its length is {years[k]:g}.")
        stated = {step.default for step in itertools.compress(found, have_a_say)}
        if default is None and len(stated) > 1:
            raise InputError("The steps have different default states; name one with `default=`.")
        if default is None and stated:
            index = stated.pop()
        else:
            index = labels.default_index(self.states, _never_left(found), default)
        self._steps = Steps(
            matrices=np.array([step.matrix for step in found]),
            are_generators=np.array([step.is_generator for step in found]),
            lengths=years,
            default=index,
            unobserved=tuple(i for i in found[0].unobserved if i != index),
            order_is_guess=states is None and named.order_is_guess,
        )
        blind = sorted({i for step in found for i in step.unobserved} - {index})
        note = f"Some steps had no data for {listing(self.states[i] for i in blind)}: obligors there stay put."
        self.notes = (Note(note, code="grades_without_data"),) if blind else ()

    @property
    def default(self) -> Label | None:
        """The label of the default state, or None if there is none."""
        return None if self._steps.default is None else self.states[self._steps.default]

    @property
    def lengths(self) -> Array:
        """The length of each step in years, as a read-only array."""
        return checks.frozen(self._steps.lengths)

    def transition_matrix(self, t: ArrayLike = 1.0, *, start: float = 0.0) -> Array:
        """Compute the transition matrix over the `t` years that follow `start`.

        Parameters
        ----------
        t
            The length of the period in years, or an array of lengths.
        start
            When the period starts, in years from today. If this falls within a step that is a matrix, obligors are
            taken not to have made that step's one move yet.

        Returns
        -------
        numpy.ndarray
            The probability of moving from each state (rows) to each state (columns). For several lengths, the axes
            of `t` come first.
        """
        return self._steps.since(checks.start(start)).at(t)

    def default_probability(self, t: ArrayLike = 1.0) -> Array:
        """Compute the cumulative probability of default (PD) from each state.

        This is the probability of having entered default by `t`, so a later cure does not undo a default.

        Parameters
        ----------
        t
            The horizon in years from today, or an array of horizons.

        Returns
        -------
        numpy.ndarray
            One PD for each state, which is 1 for default itself and NaN for a grade that had no data in the first
            step. For several horizons, the axes of `t` come first.
        """
        default = labels.need_default(self.states, self._steps.default)
        chances = self._steps.with_default_absorbing().at(t)[..., default].copy()
        chances[..., list(self._steps.unobserved)] = np.nan
        return chances

    def default_table(self, t: ArrayLike = 1.0) -> pd.DataFrame:
        """Tabulate each grade's cumulative probability of default, as `default_probability` computes it.

        Parameters
        ----------
        t
            The horizon in years from today, or a list of horizons.

        Returns
        -------
        pandas.DataFrame
            A row for each state other than default, and a column for each horizon.
        """
        return table_of_pds(self, t)

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the cumulative probability of default at the end of each step.

        Returns
        -------
        pandas.DataFrame
            A row for each step, labelled by the time in years at which it ends, and a column for each state.
        """
        import pandas as pd

        ends = np.cumsum(self.lengths)
        return pd.DataFrame(self.default_probability(ends), pd.Index(ends, name="years"), list(self.states))

    def __repr__(self) -> str:
        default = "no default state" if self.default is None else f"default {self.default}"
        text = f"{type(self).__name__}: {counted(len(self.lengths), 'step')}, {len(self.states)} states, {default}"
        if self.default is not None:
            rows = zip(self.states, self.default_probability(_SHOWN_YEARS).T.tolist(), strict=True)
            shown = [[state, *pds] for state, pds in rows if state != self.default]
            text += "\n" + table(["PD", *(f"{t:g}y" for t in _SHOWN_YEARS)], shown, probability)
        return with_notes(text, self.notes)

    def _checked(self) -> Self:
        matrices, are_generators, lengths, default, unobserved, _ = self._steps
        h = count_states(self.states, default, unobserved)
        expect_one_length(lengths, are_generators)
        expect_shape((len(lengths), h, h), matrices)
        checks.within(lengths, "lengths", 1e-9, 1e9, "a positive number of years")
        if are_generators.any():
            matrices[are_generators] = checks.generators(matrices[are_generators], self.states)[0]
        expect_transition_matrices(matrices[~are_generators])
        return self


OwnChain: TypeAlias = MarkovChain | PiecewiseChain  # The kinds of chain that the library makes and can save.


def steps_of(chain: OwnChain) -> Steps:
    if isinstance(chain, PiecewiseChain):
        return chain._steps
    rates = chain._rates
    return Steps(
        rates.generator[None], np.ones(1, dtype=bool), np.ones(1), rates.default, rates.unobserved, rates.order_is_guess
    )


def expect_transition_matrices(matrices: Array) -> None:
    checks.within(matrices, "a transition matrix", 0.0, 1.0, "shares")
    expect(np.allclose(matrices.sum(axis=-1), 1.0), "a row of a transition matrix does not sum to 1")


def piecewise_of(steps: Steps, states: tuple[Label, ...], notes: Iterable[Note] = ()) -> PiecewiseChain:
    """Label steps that are already checked."""
    return assembled(PiecewiseChain, states=states, notes=tuple(notes), _steps=steps)


def powers_of(data: Transitions) -> PiecewiseChain:
    """The chain that repeats the data's own matrix."""
    if not data._observations.is_one_matrix:
        raise InputError("Powers need one matrix, but these moves span several horizons. Use `fit_em`.")
    chain = PiecewiseChain([data], data.horizons[0])
    chain.notes = (*data.notes, *chain.notes)
    return chain
