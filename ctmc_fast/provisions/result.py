"""What `expected_credit_loss` returns."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Annotated, Any, Generic, Self, TypeVar

import numpy as np

from ..base.coded import Coded
from ..base.errors import InputError, counted
from ..base.hints import Column, Label
from ..base.interval import Interval, over_sampled_chains
from ..base.notes import Note
from ..base.storable import Storable
from ..base.stored import (
    Floats,
    Form,
    Integers,
    assembled,
    expect,
    expect_one_length,
    expect_shape,
    floats,
    places_in,
    plain,
)
from ..base.text import table, with_notes
from ..kernels.base.jit import Array
from ..portfolio.grouping import grouping_of
from ..portfolio.positions import Portfolio, exposure_at_default
from .movement import Allowance, movement
from .staging import REASONS, STAGES

if TYPE_CHECKING:
    import pandas as pd

_Value = TypeVar("_Value")


def _read_periods(columns: dict[str, Any]) -> dict[str, Array]:
    arrays = {name: floats(column) for name, column in columns.items()}
    expect_one_length(arrays["years"], *arrays.values())
    return arrays


class Deferred(Generic[_Value]):
    """A part of a result that is worked out only when it is asked for, or saved."""

    def __init__(self, work: Callable[[], _Value]) -> None:
        self._work = work

    @functools.cached_property
    def value(self) -> _Value:
        return self._work()


def _deferred(read: Callable[[Any], Any]) -> Form:
    return Form(lambda stored: assembled(Deferred, value=read(stored)), lambda deferred: plain(deferred.value))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CreditLoss(Storable):
    """The IFRS 9 provision that `expected_credit_loss` returns.

    Amounts are in the unit of the exposures. The figures for each position are weighted over the economic scenarios.

    Attributes
    ----------
    ecl : ndarray
        Each position's expected credit loss (ECL), which is its provision: the 12-month loss in stage 1, and the
        lifetime loss in stage 2. In stage 3, all three are the loss given default times the exposure at default.
    twelve_month : ndarray
        Each position's discounted expected loss from defaults within a year.
    lifetime : ndarray
        Each position's discounted expected loss from defaults up to its maturity.
    stage : ndarray
        Each position's stage: 1, 2 or 3.
    twelve_month_pd : ndarray
        Each position's probability of default within a year, or by maturity if that is sooner. It is 1 in stage 3.
    lifetime_pd : ndarray
        Each position's probability of default by maturity. It is 1 in stage 3.
    by_scenario : dict
        Maps each scenario's name to the total provision under that scenario alone.
    weights : dict
        Maps each scenario's name to its weight.
    samples : ndarray
        The total provision under each of the sampled chains. It is empty if there were none.
    portfolio : Portfolio
        The positions that were provided for.
    notes : tuple of Note
        What was assumed, and any warning that was given.
    as_of : str or None
        The date of the report, such as `"2025-12-31"`, if it is known.
    release : str or None
        The release of the library that worked it out. A result saved by 0.3.0 or earlier has none, and no `digest`.

    Examples
    --------
    >>> import ctmc_fast as cf
    >>> chain = cf.Transitions([[0.9, 0.08, 0.02], [0.1, 0.8, 0.1]], states=["BB", "B", "D"])
    >>> terms = {"obligor": ["Alder", "Birch"], "lgd": 0.4, "rate": 0.05}
    >>> book = cf.Portfolio([1000, 500], rating=["BB", "B"], stage=[1, 2], maturity=2, **terms)
    >>> result = cf.expected_credit_loss(book, chain, period=1)
    >>> print(result.to_frame()[["obligor", "stage", "lifetime_pd", "ecl"]].round(2))
             obligor  stage  lifetime_pd    ecl
    position
    0          Alder      1         0.05   7.62
    1          Birch      2         0.18  33.92
    >>> for rating, total in result.by("rating").items():
    ...     print(f"{rating}: {total:.2f}")
    BB: 7.62
    B: 33.92
    >>> print(result.by_period().round(1))
               BB      B  defaults  loss  discounted_loss
    years
    0.0    1000.0  500.0       0.0   0.0              0.0
    1.0     950.0  480.0      70.0  28.0             26.7
    2.0       0.0    0.0      67.0  26.8             24.3

    The movement since a year earlier, when both loans were in stage 1:

    >>> earlier = cf.Portfolio([1200, 600], rating="BB", stage=1, maturity=3, **terms)
    >>> print(result.movement(cf.expected_credit_loss(earlier, chain, period=1), key="obligor").round(1))
                          stage 1  stage 2  stage 3  total
    movement
    opening                  13.7      0.0      0.0   13.7
    new loans                 0.0      0.0      0.0    0.0
    loans gone                0.0      0.0      0.0    0.0
    transfers to stage 1      0.0      0.0      0.0    0.0
    transfers to stage 2     -4.6      4.6      0.0    0.0
    transfers to stage 3      0.0      0.0      0.0    0.0
    remeasurement            -1.5     29.4      0.0   27.8
    closing                   7.6     33.9      0.0   41.5
    """

    ecl: Floats
    twelve_month: Floats
    lifetime: Floats
    stage: Integers
    by_scenario: dict[str, float]
    weights: dict[str, float]
    samples: Floats
    portfolio: Portfolio
    notes: tuple[Note, ...]
    _: dataclasses.KW_ONLY
    twelve_month_pd: Floats | None = None  # Files of format 2 have none of these four.
    lifetime_pd: Floats | None = None
    _stage_reason: Annotated[Array, places_in(REASONS)] | None = None
    _by_period: Annotated[Deferred[dict[str, Array]], _deferred(_read_periods)] | None = None
    as_of: str | None = None  # Nor do those of format 3 have any of the rest.
    release: str | None = None
    _digest: Annotated[Deferred[str], _deferred(str)] | None = None
    _ecl_by_scenario: Annotated[Deferred[Array], _deferred(floats)] | None = None  # (scenarios, positions), if several
    _staging_pds: Floats | None = None  # The yearly PDs, now and at origination, if a model gave the second.

    @property
    def digest(self) -> str | None:
        """A fingerprint (SHA-256) of the portfolio, the models, the scenarios and the options that gave this result.

        Two provisions of one release that have the same digest had the same inputs. Sampled chains are left out.
        """
        return None if self._digest is None else self._digest.value

    @property
    def stage_reason(self) -> Array | None:
        """The reason for each position's stage, such as `"PD increase"` or `"days past due"`."""
        return None if self._stage_reason is None else np.array(REASONS, dtype=object)[self._stage_reason]

    @property
    def total(self) -> float:
        """The provision for the whole portfolio, which is the sum of `ecl`."""
        return float(self.ecl.sum())

    def by(self, column: str | Column) -> dict[Label, float]:
        """Add up the provision by groups of positions.

        Parameters
        ----------
        column
            How to group the positions: `"stage"`, `"stage_reason"`, `"rating"`, the name of any other column of the
            portfolio, or a label for each position.

        Returns
        -------
        dict
            Maps each label to the total provision of its positions.
        """
        names, (totals,) = totals_by(self, column, self.ecl)
        return dict(zip(names, totals.tolist(), strict=True))

    def interval(self, level: float = 0.95) -> Interval:
        """Give the central range of the total provision over the sampled chains, which measures estimation risk.

        The provision must have been worked out with `sampled_chains`.

        Parameters
        ----------
        level
            The share of the sampled chains that the range covers.

        Returns
        -------
        Interval
            Its `low` and `high` are single numbers, in the unit of the exposures.

        Examples
        --------
        >>> import ctmc_fast as cf
        >>> fit = cf.fit_cycle(cf.read_transitions("examples/yearly.csv"))
        >>> draws = [cycle.chain([]) for cycle in fit.sample_cycles(50, rng=1)]
        >>> loan = cf.Portfolio([1000], rating="B", lgd=0.4, maturity=5, rate=0.05, stage=2)
        >>> result = cf.expected_credit_loss(loan, fit.cycle.chain([]), sampled_chains=draws)
        >>> bounds = result.interval(0.9)
        >>> print(f"{result.total:.0f}, from {bounds.low:.0f} to {bounds.high:.0f}")
        90, from 82 to 96
        """
        if not len(self.samples):
            raise InputError("An interval needs sampled chains: pass `sampled_chains=` to expected_credit_loss.")
        return over_sampled_chains(self.samples, level)

    def by_period(self) -> pd.DataFrame:
        """Tabulate the expected run-off of the portfolio: its balances, defaults and losses in each period.

        Returns
        -------
        DataFrame
            A row for today and for the end of each period, indexed by the years from now. The first columns are the
            balances then outstanding in each state. `defaults` is the exposure that defaults in the period, and `loss`
            is the part of it that is lost. `discounted_loss` is its present value, and adds up to the lifetime loss. In
            today's row, those three columns hold the positions in stage 3.
        """
        import pandas as pd

        if self._by_period is None:
            raise InputError("This result was saved by release 0.2.0, without its periods. Work it out again.")
        return pd.DataFrame(self._by_period.value).set_index("years")

    def movement(
        self, opening: CreditLoss, *, key: str, through: Mapping[str, CreditLoss] | None = None
    ) -> pd.DataFrame:
        """Reconcile the loss allowance of an earlier date with this one, by stage, as IFRS 7 asks.

        A loan that changed stage is transferred at its opening allowance, and then remeasured in its new stage.

        Parameters
        ----------
        opening
            The provision at the earlier date. If both have an `as_of`, it may not be the later one.
        key
            The column that identifies a loan in both portfolios, such as `"loan_id"` or `"obligor"`. No two loans of a
            portfolio may have the same key.
        through
            Splits the remeasurement by cause. It maps each cause, in order, to a provision of the closing book with one
            more thing brought up to date, such as `{"time and balances": old_economy, "forecasts": new_economy}`. What
            remains after the last is called `other`.

        Returns
        -------
        DataFrame
            A column for each stage, one for any loans that were purchased or originated credit-impaired (`POCI`), and
            the total. The rows are the opening allowance, new loans, loans gone, transfers to each stage, remeasurement
            and the closing allowance. A loan is gone if the closing book lacks it or gives it no exposure. Any that is
            in stage 3 at either date counts among the `defaulted loans gone`.
        """
        if not isinstance(opening, CreditLoss):
            raise InputError(f"opening is a {type(opening).__name__}; pass the CreditLoss of the earlier date.")
        steps = {} if through is None else through
        if not isinstance(steps, Mapping) or not all(isinstance(one, CreditLoss) for one in steps.values()):
            raise InputError("through must map each cause to a CreditLoss of the closing book.")
        if opening.as_of is not None and self.as_of is not None and opening.as_of > self.as_of:
            raise InputError(
                f"The opening provision is as of {opening.as_of}, which is after the closing one, {self.as_of}. "
                "Swap the two."
            )
        for cause, step in steps.items():
            if step.as_of is not None and not (opening.as_of or "") <= step.as_of <= (self.as_of or step.as_of):
                raise InputError(
                    f"In through, the provision for {cause!r} is as of {step.as_of}, outside the two dates."
                )
        before, after, *between = (
            Allowance(one.portfolio, one.stage, one.ecl) for one in (opening, self, *steps.values())
        )
        return movement(before, after, key, dict(zip(map(str, steps), between, strict=True)))

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the provision by position.

        Returns
        -------
        DataFrame
            A row for each position. The columns are `obligor` (if the portfolio has it), `exposure`, `stage`,
            `twelve_month`, `lifetime`, `ecl`, `twelve_month_pd`, `lifetime_pd` and `stage_reason`. Staging from
            origination adds the `yearly_pd` and the `original_pd` that it compared. Several scenarios add each one's
            provision, in columns such as `ecl_downside`.
        """
        import pandas as pd

        columns = {"obligor": self.portfolio.obligor, "exposure": self.portfolio.exposure}
        columns |= {name: getattr(self, name) for name in ("stage", "twelve_month", "lifetime", "ecl")}
        columns |= {name: getattr(self, name) for name in ("twelve_month_pd", "lifetime_pd", "stage_reason")}
        if self._staging_pds is not None:
            columns |= dict(zip(("yearly_pd", "original_pd"), self._staging_pds, strict=True))
        if self._ecl_by_scenario is not None:
            columns |= {f"ecl_{name}": ecl for name, ecl in zip(self.weights, self._ecl_by_scenario.value, strict=True)}
        frame = pd.DataFrame({name: column for name, column in columns.items() if column is not None})
        return frame.rename_axis("position")

    def __repr__(self) -> str:
        names, columns = totals_by(self, "stage", exposure_at_default(self.portfolio), self.ecl)
        rows = zip(names, *columns.tolist(), strict=True)
        head = f"Expected credit loss: {self.total:,.2f} on {counted(len(self.ecl), 'position')}"
        head += "" if self.as_of is None else f", as of {self.as_of}"
        return with_notes(f"{head}\n{table(['stage', 'exposure', 'ECL'], rows, ',.2f')}", self.notes)

    def _checked(self) -> Self:
        by_loan = (self.ecl, self.twelve_month, self.lifetime, self.stage, self.twelve_month_pd, self.lifetime_pd)
        expect_one_length(self.portfolio.exposure, *by_loan, self._stage_reason)
        expect(np.isin(self.stage, STAGES).all() and self.samples.ndim == 1, "a stage or a sample is out of range")
        expect_shape((2, len(self.ecl)), self._staging_pds)
        if self._ecl_by_scenario is not None:
            expect_shape((len(self.weights), len(self.ecl)), self._ecl_by_scenario.value)
        return self


def totals_by(result: CreditLoss, column: str | Column, *amounts: Array) -> tuple[list[Label], Array]:
    if isinstance(column, str) and column == "stage":
        present = np.bincount(result.stage, minlength=STAGES[-1] + 1) > 0
        grouping = Coded((np.cumsum(present) - 1)[result.stage], np.flatnonzero(present))
    elif isinstance(column, str) and column == "stage_reason" and result._stage_reason is not None:
        reasons, codes = np.unique(result._stage_reason, return_inverse=True)
        grouping = Coded(codes, np.array(REASONS)[reasons])
    else:
        grouping = grouping_of(result.portfolio, column)
    return np.asarray(grouping.names).tolist(), np.array([np.bincount(grouping.codes, one) for one in amounts])
