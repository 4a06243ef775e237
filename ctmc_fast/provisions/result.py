"""What `expected_credit_loss` returns."""

from __future__ import annotations

import dataclasses
import functools
from typing import TYPE_CHECKING

import numpy as np

from ..coded import Coded
from ..errors import InputError, counted
from ..hints import Column, Label
from ..interval import Interval, over_sampled_chains
from ..kernels.base.jit import Array
from ..notes import Note
from ..portfolio.grouping import grouping_of
from ..portfolio.positions import Portfolio, exposure_at_default
from ..storable import Storable
from ..text import table, with_notes
from .movement import Allowance, movement
from .plans import Plan
from .staging import REASONS, STAGES

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CreditLoss(Storable):
    """A provision. Figures are weighted over the scenarios.

    Attributes
    ----------
    ecl, twelve_month, lifetime, stage : (positions,)
        `ecl` is the 12-month loss in stage 1 and the lifetime loss in stage 2. In stage 3 all are LGD × exposure.
    twelve_month_pd, lifetime_pd : (positions,)
        The chance of default within a year, or by maturity if that is sooner; and by maturity. In stage 3 both are 1.
    by_scenario, weights : dict
        The total under each scenario alone, and its weight.
    samples : array
        The total under each of the sampled chains.
    portfolio : Portfolio
    notes : tuple of Note
    """

    ecl: Array
    twelve_month: Array
    lifetime: Array
    stage: Array
    by_scenario: dict[str, float]
    weights: dict[str, float]
    samples: Array
    portfolio: Portfolio
    notes: tuple[Note, ...]
    _: dataclasses.KW_ONLY
    twelve_month_pd: Array | None = None  # Files of format 2 have none of these four.
    lifetime_pd: Array | None = None
    _reasons: Array | None = None  # Places in `REASONS`.
    _projection: Plan | dict[str, Array] | None = None

    @property
    def stage_reason(self) -> Array | None:
        """Why each position is in its stage, such as ``"PD increase"`` or ``"days past due"``."""
        return None if self._reasons is None else np.array(REASONS, dtype=object)[self._reasons]

    @functools.cached_property
    def _columns_by_period(self) -> dict[str, Array] | None:
        return self._projection.by_period() if isinstance(self._projection, Plan) else self._projection

    @property
    def total(self) -> float:
        return float(self.ecl.sum())

    def by(self, column: str | Column) -> dict[Label, float]:
        """Totals by ``"stage"``, ``"stage_reason"``, ``"rating"``, any other column, or a label for each position."""
        names, (totals,) = totals_by(self, column, self.ecl)
        return dict(zip(names, totals.tolist(), strict=True))

    def interval(self, level: float = 0.95) -> Interval:
        """Estimation risk: the central range of the total over the sampled chains."""
        if not len(self.samples):
            raise InputError("An interval needs sampled chains: pass `sampled_chains=` to expected_credit_loss.")
        return over_sampled_chains(self.samples, level)

    def by_period(self) -> pd.DataFrame:
        """The book's expected run-off, with a row for today and for the end of each period.

        The first columns are the balances then outstanding in each state. `defaults` is the exposure that defaults in
        the period, `loss` is the part of it that is lost, and `discounted_loss` adds up to the lifetime loss. Today's
        row has the positions in stage 3 under those three.
        """
        import pandas as pd

        if self._columns_by_period is None:
            raise InputError("This result was saved by release 0.2.0, without its periods. Work it out again.")
        return pd.DataFrame(self._columns_by_period).set_index("years")

    def movement(self, opening: CreditLoss, *, key: str) -> pd.DataFrame:
        """From an earlier date's allowance to this one, with a column for each stage, as IFRS 7 asks.

        A loan that changed stage is transferred at its opening allowance, and then remeasured in its new stage.
        Loans gone are those repaid, sold or written off.

        Parameters
        ----------
        opening
            The provision at the earlier date.
        key
            The column of both portfolios that identifies a loan, such as ``"loan_id"`` or ``"obligor"``.
        """
        if not isinstance(opening, CreditLoss):
            raise InputError(f"opening is a {type(opening).__name__}; pass the CreditLoss of the earlier date.")
        before, after = (Allowance(one.portfolio, one.stage, one.ecl) for one in (opening, self))
        return movement(before, after, key)

    def to_frame(self) -> pd.DataFrame:
        """One row a position."""
        import pandas as pd

        columns = {"obligor": self.portfolio.obligor, "exposure": self.portfolio.exposure}
        columns |= {name: getattr(self, name) for name in ("stage", "twelve_month", "lifetime", "ecl")}
        columns |= {name: getattr(self, name) for name in ("twelve_month_pd", "lifetime_pd", "stage_reason")}
        frame = pd.DataFrame({name: column for name, column in columns.items() if column is not None})
        return frame.rename_axis("position")

    def __repr__(self) -> str:
        names, columns = totals_by(self, "stage", exposure_at_default(self.portfolio), self.ecl)
        rows = zip(names, *columns.tolist(), strict=True)
        head = f"Expected credit loss: {self.total:,.2f} on {counted(len(self.ecl), 'position')}"
        return with_notes(f"{head}\n{table(['stage', 'exposure', 'ECL'], rows, ',.2f')}", self.notes)


def totals_by(result: CreditLoss, column: str | Column, *amounts: Array) -> tuple[list[Label], Array]:
    if isinstance(column, str) and column == "stage":
        present = np.bincount(result.stage, minlength=STAGES[-1] + 1) > 0
        grouping = Coded((np.cumsum(present) - 1)[result.stage], np.flatnonzero(present))
    elif isinstance(column, str) and column == "stage_reason" and result._reasons is not None:
        reasons, codes = np.unique(result._reasons, return_inverse=True)
        grouping = Coded(codes, np.array(REASONS)[reasons])
    else:
        grouping = grouping_of(result.portfolio, column)
    return np.asarray(grouping.names).tolist(), np.array([np.bincount(grouping.codes, one) for one in amounts])


def columns_by_period(result: CreditLoss) -> dict[str, Array] | None:
    return result._columns_by_period
