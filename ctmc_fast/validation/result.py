"""What a backtest returns, and its findings in words."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from ..base.errors import InputError, counted, listing
from ..base.hints import Label
from ..base.notes import Note
from ..base.storable import Storable
from ..base.stored import Floats, Inline, StateLabels, expect_shape
from ..base.text import table, with_notes
from ..kernels.base.jit import Array
from .statistics import Counts, Test

if TYPE_CHECKING:
    import pandas as pd

_FALSE_ALARMS = 0.05  # The share of backtests of a true model that have any finding, at most.
_LAST_NUMBER = 1000  # A higher label of a period is a calendar year.
_MOST_NAMED = 5
_ALL_AT_ONCE = (
    " This test takes defaults to be independent, so a model with no cycle fails it in booms and recessions. "
    "To allow for those, test the result of `fit_cycle`."
)


class PooledCounts(NamedTuple):
    """The tests of pooled defaults."""

    by_period: Counts
    band: Floats  # (2, periods)
    by_grade: Counts
    by_decile: Counts | None


class Tests(NamedTuple):
    cells: Test
    by_period: Test
    by_grade: Test
    by_decile: Test | None


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Backtest(Storable):
    """A model's expected defaults set against those that happened, as `backtest` returns them.

    The four arrays have a row for each period and a column for each state.

    Attributes
    ----------
    periods : tuple
        The label of each period.
    states : tuple
        The label of each state.
    obligors : ndarray
        The number of obligors at the start of the period, with those that were withdrawn during it.
    expected : ndarray
        The number of defaults that the model expects among them, in the time for which they were watched.
    observed : ndarray
        The number of defaults that happened.
    p_value : ndarray
        The p-value of Jeffreys' test. It is small if there were too many defaults, near 1 if there were too few, and
        NaN where there was no obligor. For a credit cycle it is averaged over the cycle's factor, which gives one minus
        the percentile of the observed count.
    auc : float
        The area under the receiver operating characteristic (ROC) curve: the probability that a defaulter had a higher
        probability of default (PD) than a survivor.
    brier : float
        The Brier score: the mean squared gap between the PD and the outcome, which is 1 for a default and 0 otherwise.
    log_likelihood : float
        The log-likelihood of all the moves, not only the defaults. It is minus infinity if the model rules out a move
        that happened.
    findings : tuple of Note
        What failed, in words. A true model has any finding in at most one backtest in twenty. They rest on the exact
        binomial test, and not on `p_value`, which can be extreme where less than one default is expected.
    notes : tuple of Note
        What was assumed about the data and the model.

    Examples
    --------
    >>> import ctmc_fast as cf
    >>> states = ["BB", "B", "D"]
    >>> model = cf.Transitions([[0.9, 0.09, 0.01], [0.1, 0.85, 0.05]], states=states)
    >>> years = cf.Transitions([[[900, 92, 8], [50, 428, 22]], [[880, 105, 15], [40, 425, 35]]], states=states)
    >>> result = cf.backtest(model, years)
    >>> print(result.to_frame().round(2))
                  obligors  expected  observed  p_value
    period grade
    0      BB       1000.0      10.0       8.0     0.73
           B         500.0      25.0      22.0     0.72
    1      BB       1000.0      10.0      15.0     0.06
           B         500.0      25.0      35.0     0.02
    >>> print(result.by_grade().round(2))
           obligors  expected  observed  p_value
    grade
    BB       2000.0      20.0      23.0     0.24
    B        1000.0      50.0      57.0     0.15
    >>> print(result.by_period()[["observed", "low", "high"]].round())
            observed   low  high
    period
    0           30.0  24.0  47.0
    1           50.0  24.0  47.0
    """

    periods: tuple[Label, ...]
    states: StateLabels
    obligors: Floats
    expected: Floats
    observed: Floats
    p_value: Floats
    auc: float
    brier: float
    log_likelihood: float
    findings: tuple[Note, ...]
    notes: tuple[Note, ...]
    _totals: Inline[PooledCounts]

    def by_period(self) -> pd.DataFrame:
        """Test each period, with all grades together.

        Returns
        -------
        DataFrame
            A row for each period that had obligors, with `obligors`, `expected`, `observed` and `p_value`. `low` and
            `high` are the ends of the model's band for the number of defaults, which has a chance of 95% or more.
        """
        low, high = self._totals.band
        return _frame(self._totals.by_period, self.periods, "period", low=low, high=high)

    def by_grade(self) -> pd.DataFrame:
        """Test each grade, with all periods together.

        Returns
        -------
        DataFrame
            A row for each grade that had obligors, with `obligors`, `expected`, `observed` and `p_value`. An obligor
            counts once in each period.
        """
        return _frame(self._totals.by_grade, self.states, "grade")

    def by_decile(self) -> pd.DataFrame:
        """Test ten groups of obligors, ranked by their own default probabilities.

        Only the backtest of a `RegressionFit`, or one with a portfolio, has these groups.

        Returns
        -------
        DataFrame
            A row for each decile that had obligors, from 1 for the safest to 10, with `obligors`, `expected`,
            `observed` and `p_value`.

        Examples
        --------
        >>> import ctmc_fast as cf
        >>> loans = cf.read_histories("examples/panel.csv")
        >>> result = cf.backtest(cf.fit_regression(loans, "ltv"), loans)
        >>> print(result.by_decile()[["expected", "observed"]].tail(3).round())
                expected  observed
        decile
        8           13.0       9.0
        9           15.0      16.0
        10          24.0      24.0
        """
        if self._totals.by_decile is None:
            raise InputError(
                "Only a regression or a portfolio gives each obligor its own PD. For this model, see by_grade()."
            )
        return _frame(self._totals.by_decile, range(1, 11), "decile")

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the test of each grade in each period.

        Returns
        -------
        DataFrame
            A row for each period and grade that had obligors, with `obligors`, `expected`, `observed` and `p_value`.
        """
        import pandas as pd

        index = pd.MultiIndex.from_product([self.periods, self.states], names=["period", "grade"])
        frame = pd.DataFrame({name: getattr(self, name).ravel() for name in Counts._fields}, index)
        return frame[self.obligors.ravel() > 0]

    def __repr__(self) -> str:
        head = (
            f"Backtest over {counted(len(self.periods), 'period')}: {self.observed.sum():,.0f} defaults, where "
            f"{self.expected.sum():,.1f} were expected; AUC {self.auc:.3f}, Brier score {self.brier:.4g}, "
            f"log-likelihood {self.log_likelihood:,.1f}"
        )
        rows = [
            [state, f"{obligors:,.0f}", f"{expected:,.1f}", f"{observed:,.0f}", p_value]
            for state, obligors, expected, observed, p_value in zip(self.states, *self._totals.by_grade, strict=True)
            if obligors > 0
        ]
        findings = [f"Finding: {finding}" for finding in self.findings] or ["No test failed."]
        return with_notes("\n".join([head, table(["grade", *Counts._fields], rows, ".3g"), *findings]), self.notes)

    def _checked(self) -> Self:
        periods, h, totals = len(self.periods), len(self.states), self._totals
        expect_shape((periods, h), self.obligors, self.expected, self.observed, self.p_value)
        expect_shape((2, periods), totals.band)
        expect_shape((periods,), *totals.by_period)
        expect_shape((h,), *totals.by_grade)
        expect_shape((10,), *totals.by_decile or ())
        return self


def _frame(counts: Counts, labels: Sequence[Label], name: str, **others: Array) -> pd.DataFrame:
    import pandas as pd

    return pd.DataFrame(counts._asdict() | others, pd.Index(labels, name=name))[counts.obligors > 0]


def _failures(test: Test, names: Sequence[object], level: float) -> list[tuple[str, str]]:
    """For each side: its name, and words for the groups that fail on it, the worst first."""
    counts = test.counts
    limit = level / 2 / max(int(np.count_nonzero(counts.obligors)), 1)
    found = []
    for side, tails in zip(("more", "fewer"), test.tails.reshape(2, -1), strict=True):
        failed = [k for k in np.argsort(tails, kind="stable") if tails[k] < limit]
        cases = (
            f"{names[k]} ({counts.observed.flat[k]:,.0f} for {counts.expected.flat[k]:,.1f} expected)" for k in failed
        )
        if failed:
            found.append((side, listing(cases, _MOST_NAMED)))
    return found


def findings_of(tests: Tests, periods: Sequence[Label], states: Sequence[Label], *, has_cycle: bool) -> list[Note]:
    """Each kind of test has an equal share of the false alarms, which its groups share in turn (Bonferroni)."""
    level = _FALSE_ALARMS / (3 if tests.by_decile is None else 4)
    periods = [period if isinstance(period, str) or period > _LAST_NUMBER else f"period {period}" for period in periods]
    findings = []
    for side, cases in _failures(tests.by_grade, states, level):
        verdict = "too low" if side == "more" else "too high"
        findings.append(Note(f"Over all periods, the PDs are {verdict} for {cases}.", code="grade_failed"))
    by_period = _failures(tests.by_period, periods, level) if len(periods) > 1 or not findings else []
    for k, (side, cases) in enumerate(by_period):
        remedy = _ALL_AT_ONCE if not has_cycle and k == len(by_period) - 1 else ""
        findings.append(
            Note(f"There were {side} defaults than chance allows in {cases}.{remedy}", code="period_failed")
        )
    for side, cases in _failures(tests.by_decile, range(1, 11), level) if tests.by_decile is not None else ():
        findings.append(Note(f"There were {side} defaults than chance allows in decile {cases}.", code="decile_failed"))
    names = [f"{state} in {period}" for period in periods for state in states]
    for side, cases in _failures(tests.cells, names, level) if len(periods) > 1 else ():
        findings.append(Note(f"Single grades had {side} defaults than chance allows: {cases}.", code="cell_failed"))
    return findings
