"""Cumulative default probabilities from a user's own model."""

from __future__ import annotations

import copy
import warnings
from typing import TYPE_CHECKING, Self

import numpy as np

from ..base import checks
from ..base.errors import DataWarning, InputError, caution, counted
from ..base.hints import ArrayLike
from ..base.notes import Note
from ..base.parallel import row_chunks
from ..base.storable import Storable
from ..base.stored import Floats
from ..base.text import probability, table, with_notes
from ..data.forecasts import ONLY_SCENARIO
from ..kernels.base.jit import Array
from ..kernels.portfolio.loan_curves import HAZARD, Dynamics, network_of, no_cubics, no_indexing
from .curves import LoanCurves

if TYPE_CHECKING:
    import pandas as pd

_ROUNDING = 1e-7  # By which a cumulative PD may fall, as in single precision.
_SHORTEST, _LONGEST = 1e-6, 1000.0  # Years.
_LONGEST_USUAL = 50  # Years, of a loan.
_CERTAIN = 1e12  # The yearly hazard that stands for a PD of 1.
_MOST_SHOWN = 10  # Times.


class _GivenCurves(LoanCurves):
    times: Floats
    pds: Floats
    states = ("performing", "default")
    default = 1
    goes_by_rating = False
    scenarios = (ONLY_SCENARIO,)

    def __init__(self, times: Array, pds: Array) -> None:
        self.times, self.pds, self.count = times, pds, pds.shape[1]
        self.weights = {ONLY_SCENARIO: 1.0}

    def dynamics(self, last: float) -> Dynamics:
        edges = np.concatenate([[0.0], self.times[:-1], [max(last, self.times[-1])]])
        return Dynamics(
            kind=HAZARD,
            edges=edges,
            network=network_of(np.array([[0, 1]]), h=2),
            stays=np.ones(2),
            default=self.default,
            factors=np.ones((len(self.times), 1, 1)),
            cubics=no_cubics(1),
            at_first_knots=np.zeros(1),
            speeds=np.empty(0),
            indexing=no_indexing(len(self.times)),
        )

    def at(self, loans: slice | Array) -> Self:
        some = copy.copy(self)
        some.pds = self.pds[:, loans]
        some.count = some.pds.shape[1]
        return some

    def inputs(self) -> list[Array]:
        return list(self.pds)

    def own_parts(self) -> tuple[Array, Array]:
        with np.errstate(divide="ignore", invalid="ignore"):
            rises = np.diff(-np.log1p(-self.pds), axis=0, prepend=0.0)
        hazards = np.where(self.pds < 1, np.maximum(rises, 0.0) / np.diff(self.times, prepend=0.0)[:, None], _CERTAIN)
        return np.ascontiguousarray(hazards), np.empty((0, self.count))

    def seconds_a_step(self) -> float:
        return 1e-8


def _check_rising(pds: Array, times: Array) -> None:
    for part in row_chunks(pds.shape[1], len(pds)):
        some = pds[:, part]
        with np.errstate(invalid="ignore"):  # What is no share at all is refused later.
            falls = np.argwhere((np.maximum.accumulate(some) - some > _ROUNDING).T)
        if len(falls):
            loan, k = falls[0]
            raise InputError(
                f"The PD of loan {part.start + loan} falls from {some[k - 1, loan]:.6g} to {some[k, loan]:.6g} at "
                f"{times[k]:g} years. Give cumulative PDs, which cannot fall; add up marginal ones first."
            )


def _carried_on(pds: Array, times: Array) -> int:
    """Fill in the curves that stop early, at their last hazard, and return how many they are."""
    is_blank = np.isnan(pds)
    ends = np.minimum.accumulate(is_blank[::-1])[::-1] & ~is_blank[0]
    with np.errstate(divide="ignore", invalid="ignore"):
        for k in np.flatnonzero(ends.any(axis=1)).tolist():
            last, before = 1 - pds[k - 1, ends[k]], 1 - pds[k - 2, ends[k]] if k > 1 else 1.0
            steps = (times[k] - times[k - 1]) / (times[k - 1] - (times[k - 2] if k > 1 else 0.0))
            pds[k, ends[k]] = np.where(last == 0, 1.0, 1 - last * (last / before) ** steps)
    return int(np.count_nonzero(ends[-1]))


def _look_like_months(times: Array) -> bool:
    is_whole = not (times % 1).any()
    return bool(is_whole and (times[-1] > _LONGEST_USUAL or times[0] >= 6 and not (times % 6).any()))


class DefaultCurves(Storable):
    """Each loan's cumulative probability of default (PD) from your own model, for use in place of a chain.

    `expected_credit_loss` takes these curves, and so does `simulate_losses` with `mode="default"`. The loans must be in
    the portfolio's order. The hazard rate is constant between two times, and the last hazard rate continues after the
    last time. `len(curves)` is the number of loans.

    Parameters
    ----------
    t
        The times, in years from now and in rising order.
    default_probability
        The probability that each loan has defaulted by each time, from 0 to 1, with a row for each time and a column
        for each loan. A curve cannot fall. One that ends early may be filled up with NaN, and then continues at its
        last hazard rate. Each needs a value at the first time after 0.

    Attributes
    ----------
    notes : tuple of Note
        Whether any curve was extended, and whether the times look like months.

    Examples
    --------
    >>> import ctmc_fast as cf
    >>> curves = cf.DefaultCurves([1, 2], [[0.01, 0.10], [0.03, 0.15]])
    >>> print(curves.to_frame())
    years   1.0   2.0
    loan
    0      0.01  0.03
    1      0.10  0.15
    >>> book = cf.Portfolio([1000, 1000], pd=[0.01, 0.10], maturity=2, stage=2, rate=0)
    >>> print(cf.expected_credit_loss(book, curves).to_frame()[["lifetime_pd", "ecl"]].round(2))
              lifetime_pd    ecl
    position
    0                0.03   30.0
    1                0.15  150.0
    """

    t: Floats
    default_probability: Floats
    notes: tuple[Note, ...] = ()

    def __init__(self, t: ArrayLike, default_probability: ArrayLike) -> None:
        times = np.atleast_1d(checks.floats(t, "t", copy=True))
        pds = checks.floats(default_probability, "default_probability", copy=True)
        pds = pds[None] if pds.ndim == 1 and len(times) == 1 else pds
        if times.ndim != 1 or pds.ndim != 2 or len(pds) != len(times) or not pds.size:
            raise InputError(
                f"default_probability has shape {pds.shape}; it must have a row for each of the {times.size:,} times, "
                "and a column for each loan."
            )
        checks.within(times, "t", 0.0, _LONGEST, "in years from now")

        def place(k: int, loan: int) -> str:
            return f"The PD of loan {loan} at {times[k]:g} years"

        if times[0] == 0 and len(times) > 1:  # That row says nothing of a hazard, so no curve may go on from it.
            checks.require(pds[:1] == 0, pds, "the PD at time 0", "0", place)
            times, pds = times[1:], pds[1:]
        checks.require(np.diff(times, prepend=0.0) >= _SHORTEST, times, "t", "positive and rising")
        _check_rising(pds, times)
        stopped = _carried_on(pds, times) if np.isnan(pds.sum()) else 0
        checks.within(pds, "a PD", 0.0, 1.0, "a share from 0 to 1, not a percent", place)
        self.t, self.default_probability = checks.frozen(times), checks.frozen(pds)
        notes = []
        if stopped:
            notes.append(
                Note(f"The last hazard goes on for {counted(stopped, 'curve')} that stopped early.", "curves_extended")
            )
        if _look_like_months(times):
            text = (
                f"The times, up to {times[-1]:g}, were read as years, but look like months. If so, divide them by 12."
            )
            caution(notes, Note(text, code="doubtful_time_unit"))
        self.notes = tuple(notes)

    def __len__(self) -> int:
        """The number of loans."""
        return self.default_probability.shape[1]

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the cumulative default probabilities.

        Returns
        -------
        DataFrame
            A row for each loan, and a column for each time in years. This is the transpose of `default_probability`.
        """
        import pandas as pd

        columns = pd.Index(self.t, name="years")
        return pd.DataFrame(self.default_probability.T, columns=columns, copy=True).rename_axis("loan")

    def __repr__(self) -> str:
        shown = np.unique(np.linspace(0, len(self.t) - 1, _MOST_SHOWN).round().astype(int))
        rows = [[f"{self.t[k]:.4g}", *np.quantile(self.default_probability[k], [0, 0.5, 1]).tolist()] for k in shown]
        head = f"Default curves of {counted(len(self), 'loan')}, at {counted(len(self.t), 'time')}"
        return with_notes(f"{head}\n{table(['years', 'lowest', 'median', 'highest'], rows, probability)}", self.notes)

    def _checked(self) -> DefaultCurves:
        with warnings.catch_warnings(action="ignore", category=DataWarning):  # The notes have those.
            curves = DefaultCurves(self.t, self.default_probability)
        curves.notes = self.notes
        return curves


def given_curves(curves: DefaultCurves) -> LoanCurves:
    given = _GivenCurves(curves.t, curves.default_probability)
    given.notes = curves.notes
    return given
