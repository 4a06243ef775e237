"""The one door through which the engines and the plots read a chain.

A *checked chain* has the labels of any `Chain`, and gives its chances with default made final, so that a cure never
undoes a default. The library's own chains are read from their steps, many times at once. Any other is asked for one
matrix at a time, and each is checked, since it goes on to kernels that have no checks of their own.
"""

import copy
import inspect
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from ..base import checks, labels
from ..base.errors import InputError, listing
from ..base.hints import ArrayLike, Label
from ..base.notes import Note
from ..base.parallel import row_chunks
from ..data.transitions import Transitions
from ..kernels.base.jit import Array
from .chain import Fitted, MarkovChain, align_frame
from .momentum import MomentumChain
from .piecewise import OwnChain, PiecewiseChain, Steps, one_matrix_of, powers_of, steps_of
from .protocol import Chain, chain_in, is_bare
from .rates import absorbed

ChainLike: TypeAlias = Chain | Fitted | Transitions | ArrayLike

_MEMBERS = ("states", "default", "transition_matrix")
_ROW_ROUNDING = 1e-6  # How far a row's sum may be from 1.
_ROUNDING = 1e-12  # How far a chance may be below 0.


class CheckedChain:
    """A chain whose `default` and `unobserved` states are given by their places among the `states`.

    `steps` are those of one of the library's own chains; None if the chain must be asked.
    """

    states: tuple[Label, ...]
    default: int | None
    unobserved: tuple[int, ...] = ()  # The states that had no data, so that their rows mean nothing.
    notes: tuple[Note, ...] = ()
    order_is_guess = False
    steps: Steps | None = None
    only_length: float | None = None  # If it was given as one transition matrix: the years that this covers.
    length_is_assumed = False  # Whether that matrix was bare.

    @property
    def grades(self) -> list[int]:
        """The states that have a PD."""
        return [i for i in range(len(self.states)) if i != self.default and i not in self.unobserved]

    @property
    def is_steady(self) -> bool:
        """Whether its chances are known not to depend on the start."""
        return self.steps is not None and self.steps.are_generators.tolist() == [True]

    def matrices(self, lengths: Array, start: float = 0.0) -> Array:
        """``(lengths, h, h)``: the transition matrices from `start` over each length of time."""
        assert self.steps is not None
        return self.steps.since(start).at(lengths)

    def default_probability(self, t: ArrayLike, start: float = 0.0) -> Array:
        """The chance of default from each state, with the axes of `t` first. It is NaN where there were no data."""
        default = labels.need_default(self.states, self.default)
        lengths = checks.times(t)
        h = len(self.states)
        pds = np.empty((lengths.size, h))
        for part in row_chunks(lengths.size, h * h):
            pds[part] = self.matrices(lengths.reshape(-1)[part], start)[..., default]
        pds[:, list(self.unobserved)] = np.nan
        return pds.reshape(*lengths.shape, h)


class _LibraryChain(CheckedChain):
    def __init__(self, chain: OwnChain) -> None:
        self.steps = steps_of(chain).with_default_absorbing()
        self.states = chain.states
        self.default = self.steps.default
        self.unobserved = self.steps.unobserved
        self.order_is_guess = self.steps.order_is_guess
        if isinstance(chain, PiecewiseChain):
            self.notes = chain.notes


class _MomentumChain(CheckedChain):
    is_steady = True

    def __init__(self, chain: MomentumChain) -> None:
        self._chain = chain
        self.states = chain.states
        self.default = None if chain.default is None else chain.states.index(chain.default)
        self.notes = chain.notes
        self.order_is_guess = chain._momentum.order_is_guess

    def matrices(self, lengths: Array, start: float = 0.0) -> Array:
        return self._chain.transition_matrix(lengths)


class _UsersChain(CheckedChain):
    def __init__(self, chain: Chain) -> None:
        self._chain = chain
        self._name = type(chain).__name__
        self.states = labels.state_labels(chain.states)
        checks.state_count(len(self.states))
        has_none = chain.default is None or chain.default is False
        self.default = None if has_none else labels.locate(chain.default, self.states, f"{self._name}.default")

    def _ask(self, length: float, start: float) -> Any:
        if start == 0:
            return self._chain.transition_matrix(length)
        if not _takes_start(self._chain):
            raise InputError(
                f"Resetting positions needs the chances from later dates, but {self._name}.transition_matrix takes no "
                "start. Define it as transition_matrix(self, t, *, start=0.0)."
            )
        return self._chain.transition_matrix(length, start=start)

    def _matrix(self, length: float, start: float) -> Array:
        name = f"{self._name}.transition_matrix({length:g}, start={start:g})"
        given = self._ask(length, start)
        matrix = checks.floats(given, name)
        h = len(self.states)
        if matrix.shape != (h, h):
            raise InputError(
                f"{name} has shape {matrix.shape}; it must have a row and a column for each of {h} states."
            )
        if checks.is_frame(given):
            matrix, _ = align_frame(given, matrix, self.states, name)

        def cell(i: int, j: int) -> str:
            return f"In {name}, {self.states[i]}→{self.states[j]}"

        checks.within(matrix, "a chance", -_ROUNDING, 1 + _ROW_ROUNDING, "between 0 and 1", cell)
        sums = matrix.sum(axis=1)
        if abs(sums[worst := np.argmax(np.abs(sums - 1))] - 1) > _ROW_ROUNDING:
            raise InputError(f"In {name}, row {self.states[worst]} sums to {sums[worst]:.7g}, not 1.")
        if self.default is not None and matrix[self.default, self.default] < 1 - _ROW_ROUNDING:
            raise InputError(
                f"In {name}, obligors leave {self.states[self.default]}, so its column is not the chance of having "
                "defaulted. Make default a state that nobody leaves, and allow for cures in the LGD."
            )
        return matrix.clip(0.0, 1.0)

    def matrices(self, lengths: Array, start: float = 0.0) -> Array:
        h = len(self.states)
        found = [self._matrix(length, start) if length else np.eye(h) for length in lengths.tolist()]
        return np.reshape(found, (-1, h, h))


class _Subclass(_UsersChain):
    """One of the library's chains with a method of the user's own. Where that gives the PDs, the matrices follow it."""

    def __init__(self, chain: OwnChain) -> None:
        self._own = _LibraryChain(chain)
        self._subclass = _with_default_absorbing(chain)
        super().__init__(self._subclass)
        self.unobserved = self._own.unobserved
        self.notes = self._own.notes
        self.order_is_guess = self._own.order_is_guess

    def _ask(self, length: float, start: float) -> Any:
        is_timeless = self._own.is_steady and not _takes_start(self._subclass)
        return super()._ask(length, 0.0 if is_timeless else start)

    def _stated_pds(self, lengths: Array) -> Array:
        name = f"{self._name}.default_probability"
        shape = (len(lengths), len(self.states))
        pds = checks.spread(checks.floats(self._subclass.default_probability(lengths), name), shape, name, f"{shape}")
        checks.within(pds[:, self.grades], name, 0.0, np.inf, "a chance for each grade")
        return np.minimum(pds, 1.0)

    def matrices(self, lengths: Array, start: float = 0.0) -> Array:
        matrices = super().matrices(lengths, start)
        if self.default is None or not _overrides(self._subclass, "default_probability"):
            return matrices
        pds = self._stated_pds(lengths)
        if start:  # The stated PDs run from today. Later ones keep their ratio to those of the matrices.
            from_today = super().matrices(lengths)[..., self.default]
            pds *= np.divide(matrices[..., self.default], from_today, out=np.ones(pds.shape), where=from_today > 0)
        return with_pds(matrices, np.minimum(pds, 1.0), default=self.default, grades=self.grades)


def with_pds(matrices: Array, pds: Array, *, default: int, grades: list[int]) -> Array:
    """The matrices with other PDs for these grades. Their other chances keep their proportions."""
    changed = matrices.copy()
    changed[..., grades, default] = 0.0
    rows = changed[..., grades, :]
    survival = rows.sum(axis=-1, keepdims=True)
    if_surviving = np.where(survival > 0, rows / np.where(survival > 0, survival, 1.0), np.eye(rows.shape[-1])[grades])
    changed[..., grades, :] = if_surviving * (1 - pds[..., grades, None])
    changed[..., grades, default] = pds[..., grades]
    return changed


def _takes_start(chain: Chain) -> bool:
    parameters = inspect.signature(chain.transition_matrix).parameters.values()
    return any(one.name == "start" or one.kind is one.VAR_KEYWORD for one in parameters)


def _overrides(chain: OwnChain, method: str) -> bool:
    own = getattr(MarkovChain if isinstance(chain, MarkovChain) else PiecewiseChain, method)
    return getattr(getattr(chain, method), "__func__", None) is not own


def _with_default_absorbing(chain: OwnChain) -> OwnChain:
    """A copy of the same class."""
    twin = copy.copy(chain)
    if isinstance(twin, PiecewiseChain):
        twin._steps = twin._steps.with_default_absorbing()
    elif (rates := twin._rates).default is not None:
        twin._rates = rates._replace(generator=absorbed(rates.generator, rates.default))
    return twin


def _why_no_chain(model: object, name: str) -> InputError:
    if hasattr(model, "cycle") or hasattr(model, "long_run"):
        return InputError("A cycle is no chain; pass its chain along a forecast, as in fit.cycle.chain([-1, 0]).")
    if hasattr(model, "chain_for"):
        return InputError(
            "A regression has a chain for each value of its covariates; "
            "pass fit.chain_for(values), or fit.chains_for(loans)."
        )
    if type(model).__name__ in ("LoanChains", "DefaultCurves"):
        return InputError(
            f"{name} has a curve for each loan of one book, so it cannot stand here. "
            "For the curves themselves, use its default_probability."
        )
    if isinstance(model, Mapping):
        return InputError(
            f"{name} is a mapping, which stands for weighted scenarios, and only expected_credit_loss takes those. "
            "Pass one chain; or, for a chain in each segment, BySegment(column, chains)."
        )
    if isinstance(model, str) or hasattr(model, "__fspath__"):
        return InputError(f"{name} is the text or path {str(model)!r}. Read a file with read_transitions, and fit it.")
    if isinstance(model, type):
        return InputError(f"{name} is the class {model.__name__}; pass an instance of it.")
    lacking = [member for member in _MEMBERS if not hasattr(model, member)]
    return InputError(
        f"{name} is {'None' if model is None else f'of the type {type(model).__name__}'}, which is not a chain: it has "
        f"no {listing(lacking)}. Pass a fit, a MarkovChain, a transition matrix, or your own Chain."
    )


def checked_chain(model: ChainLike | CheckedChain, name: str = "chain", *, bare_length: float = 1.0) -> CheckedChain:
    """From a chain, a fit or a transition matrix. A bare matrix is taken to cover `bare_length` years."""
    if isinstance(model, CheckedChain):
        return model
    chain = chain_in(model)
    if isinstance(chain, OwnChain):
        is_changed = _overrides(chain, "transition_matrix") or _overrides(chain, "default_probability")
        return _Subclass(chain) if is_changed else _LibraryChain(chain)
    if isinstance(chain, MomentumChain):
        return _MomentumChain(chain)
    if isinstance(chain, Chain) and not isinstance(chain, type):
        return _UsersChain(chain)
    if not isinstance(chain, Transitions) and not is_bare(chain):
        raise _why_no_chain(model, name)
    if isinstance(chain, list | tuple) and any(hasattr(chain_in(one), "states") for one in chain):
        raise InputError(f"{name} is a list of chains. Pass one, or a PiecewiseChain for one after another.")
    data = one_matrix_of(chain, name, horizon=bare_length)
    checked = _LibraryChain(powers_of(data))
    checked.only_length = float(data.horizons[0])
    checked.length_is_assumed = is_bare(chain)
    return checked
