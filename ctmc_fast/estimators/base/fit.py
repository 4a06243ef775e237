"""What every estimator returns, and the checks that they share."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ...base import checks
from ...base.errors import InputError, listing, warn
from ...base.hints import ArrayLike, Label
from ...base.interval import Interval
from ...base.labels import without_data
from ...base.notes import Note, has_code
from ...base.storable import Storable
from ...base.text import matrix_table, with_notes
from ...data.transitions import Transitions
from ...kernels.base.jit import Array
from ...kernels.estimation.likelihood import log_likelihood
from ...models.chain import MarkovChain, align_frame, chain_of
from ...models.default_table import horizons_of, table_with_bounds
from ...models.rates import Rates, reachable
from ..uncertainty.pd_order import pd_order_notes

if TYPE_CHECKING:
    import pandas as pd

_NEEDS_SIZE = (
    "needs a sample size, and shares have none. Pass the number of obligors behind each row, "
    "as in `read_transitions(path, obligors=...)`, or give counts."
)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(Storable):
    """An estimated Markov chain.

    `fit_da`, `fit_wa` and `fit_qog` return this class. `EMFit`, `SmoothFit`, `MCMCFit` and `DurationFit` extend it.

    Attributes
    ----------
    method : str
        The name of the estimator, such as `"EM"` or `"QOG"`.
    chain : MarkovChain
        The estimated chain, which gives transition matrices and probabilities of default at any horizon.
    log_likelihood : float
        The log-likelihood of the data under the chain. It is minus infinity if the chain rules out an observed move.
    notes : tuple of Note
        Repairs that were made to the data, and cautions about the fit.

    Examples
    --------
    >>> import ctmc_fast as cf
    >>> fit = cf.fit_em(cf.Transitions([[900, 80, 20], [100, 800, 100]], states=["A", "B", "D"]))
    >>> print(fit.to_frame().loc[["A", "B"]].round(4))
            A       B       D
    A -0.1107  0.0946  0.0162
    B  0.1182 -0.2289  0.1107
    >>> print(fit.default_table([1, 5]).round(3))
    years   1.0                 5.0
          value    low  high  value    low   high
    grade
    A      0.02  0.013  0.03  0.142  0.109  0.182
    B      0.10  0.082  0.12  0.357  0.305  0.411
    """

    method: str
    chain: MarkovChain
    log_likelihood: float
    notes: tuple[Note, ...]

    @property
    def generator(self) -> Array:
        """The estimated rates a year from each state (rows) to each state (columns), as a read-only array."""
        return self.chain.generator

    def default_table(self, t: ArrayLike = 1.0, *, level: float = 0.95) -> pd.DataFrame:
        """Tabulate each grade's cumulative probability of default (PD), with its interval.

        Parameters
        ----------
        t
            The horizon in years, or a list of horizons.
        level
            The confidence level of the interval, between 0 and 1.

        Returns
        -------
        pandas.DataFrame
            A row for each state other than default. The column `value` has the PD, and `low` and `high` have the
            bounds from the fit's `default_interval`. With a list of horizons, each has those three columns. The
            bounds are NaN if the estimator gives no interval, or, with a warning, if the data have no sample size.
        """
        bounds = default_bounds(self, horizons_of(t), checks.level(level))
        if bounds is None and hasattr(self, "default_interval"):
            warn(Note(f"The bounds are NaN, since an interval {_NEEDS_SIZE}", code="no_sample_size"))
        return table_with_bounds(self.chain, t, bounds)

    def to_frame(self) -> pd.DataFrame:
        """Return the estimated generator as a labelled table.

        Returns
        -------
        pandas.DataFrame
            The rates a year from each state (rows) to each state (columns).
        """
        return self.chain.to_frame()

    def _headline(self) -> str:
        return f"{self.method} fit: log-likelihood {self.log_likelihood:.6f}"

    def __repr__(self) -> str:
        return with_notes(f"{self._headline()}\n{matrix_table(self.chain.states, self.generator)}", notes_to_show(self))


def notes_to_show(model: object) -> list[Note]:
    """A fit also tells of PDs that are out of order. That waits until it is shown, as it takes as long as EM."""
    notes = list(getattr(model, "notes", ()))
    if isinstance(model, Fit) and model.method != "Smooth" and not has_code(notes, "pd_order"):
        notes += pd_order_notes(model.chain)
    return notes


def default_bounds(fit: Any, t: ArrayLike, level: float, **options: object) -> Interval | None:
    """The `default_interval` of a fit that can give one."""
    has_sample_size = getattr(getattr(fit, "data", None), "has_sample_size", True)
    return fit.default_interval(t, level, **options) if has_sample_size and hasattr(fit, "default_interval") else None


def note_missing_grades(notes: Sequence[Note], chain: MarkovChain) -> tuple[Note, ...]:
    rates = chain._rates
    if not rates.unobserved:
        return tuple(notes)
    names = listing((chain.states[i] for i in rates.unobserved), most=30)
    message = f"There are no data for {names}: their rows stay zero and their PDs are NaN."
    if rates.generator[:, list(rates.unobserved)].any():
        message += " Obligors who reach them stay there, so other grades' PDs may be too low."
    note = Note(message, code="grades_without_data")
    warn(note)
    return (*notes, note)


def chain_for(data: Transitions, generator: Array, absorbing: Array | None = None) -> MarkovChain:
    """The fitted chain. A state that the user declared `absorbing` needs no data."""
    observations = data._observations
    unobserved = without_data(observations.unobserved, data.states)
    if absorbing is not None:
        unobserved = tuple(i for i in unobserved if not absorbing[i])
    rates = Rates(generator, observations.default, unobserved, order_is_guess=data._observations.order_is_guess)
    return chain_of(rates, data.states)


def likelihood_of(data: Transitions, generator: Array) -> float:
    return log_likelihood(generator, data._observations.sample, np.empty(generator.shape))


def need_sample_size(data: Transitions, what: str) -> None:
    if not data.has_sample_size:
        raise InputError(f"{what} {_NEEDS_SIZE}")


def index_pairs(mask: Array) -> Array:
    """Where `mask` holds, ``(n, 2)``, laid out as the kernels take it."""
    return np.array(np.argwhere(mask), dtype=np.int64, order="C")


def check_mask(allowed: ArrayLike, states: tuple[Label, ...]) -> Array:
    """The off-diagonal moves that the user allows."""
    h = len(states)
    mask = checks.floats(allowed, "allowed")
    if mask.shape != (h, h):
        raise InputError(f"allowed has shape {mask.shape}; it must be ({h}, {h}), True where a direct move may happen.")
    checks.finite(mask, "allowed")
    if checks.is_frame(allowed):
        mask, _ = align_frame(allowed, mask, states, "allowed")
    return np.ascontiguousarray((mask != 0) & ~np.eye(h, dtype=bool))


def allowed_moves(data: Transitions, allowed: ArrayLike | None) -> tuple[Array, Array | None]:
    """The rates to estimate, and which states the user made absorbing. Every observation must keep a route."""
    observations = data._observations
    if allowed is None:
        return observations.allowed, None
    mask = check_mask(allowed, data.states)
    moves = mask & observations.allowed
    blocked = (observations.pooled > 0) & ~reachable(moves)
    if blocked.any():
        i, j = np.argwhere(blocked)[0]
        route = "only a route through grades with no data" if reachable(mask)[i, j] else "no route"
        raise InputError(
            f"The data show {observations.pooled[i, j]:g} moves {data.states[i]}→{data.states[j]}, "
            f"but `allowed=` leaves {route} between those states. Allow that move, or correct the data."
        )
    absorbing = mask.sum(axis=1) == 0
    return moves, absorbing


def name_moves(states: tuple[Label, ...], pairs: Iterable[Iterable[int]], most: int = 12) -> str:
    return listing((f"{states[i]}→{states[j]}" for i, j in pairs), most)
