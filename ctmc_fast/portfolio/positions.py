"""Positions, and the obligors that they are on."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from types import MappingProxyType
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import numpy as np

from ..base import checks, labels
from ..base.coded import Coded, aligned
from ..base.errors import InputError, counted, listing
from ..base.hints import ArrayLike, ByLabel, Column, Label
from ..base.notes import NO_EFFECT, Note
from ..base.storable import Storable
from ..base.stored import Inline, StateLabels, expect, expect_shape, places_in
from ..base.text import with_notes
from ..kernels.base.jit import Array
from ..loans import loan_terms
from ..loans.amortisation import LoanTerms
from ..loans.covariates import columns_of, quantities, terms_of
from ..loans.lgd_curve import LgdCurve, lgds_at
from .book_column import BookColumn
from .fields import ARRAYS, FIELDS, NUMBERS, RANGES, BookFields

if TYPE_CHECKING:
    import pandas

MAX_FACTORS = 1000
_BETA_MARGIN = 1e-9  # How far, as a share, an LGD's variance must stay below the most that a beta can have.


class Labelling(NamedTuple):
    """What a `Portfolio` holds besides its numbers."""

    rating: Coded | None
    obligor: Coded | None
    value_states: StateLabels | None
    factor_names: StateLabels | None
    named: dict[str, BookColumn]
    repayment: Annotated[Array, places_in(loan_terms.REPAYMENTS)]
    original_rating: Coded | None = None

    @property
    def columns(self) -> dict[str, Array]:
        """The entries of those that are no field."""
        return {name: column.entries for name, column in self.named.items() if not column.is_field}


def _amounts(exposure: ArrayLike) -> Array:
    amounts = np.atleast_1d(checks.floats(exposure, "exposure"))
    if amounts.ndim != 1 or not amounts.size:
        raise InputError(f"exposure has shape {amounts.shape}; it must have one entry a position, and at least one.")
    return amounts


def _column(value: ByLabel, name: str, n: int) -> Array:
    array = checks.spread(checks.floats(value, name), (n,), name, f"one number, or one for each of the {n:,} positions")
    low, high, rule = RANGES[name]
    checks.within(np.nan_to_num(array, posinf=np.inf) if FIELDS[name].may_be_unknown else array, name, low, high, rule)
    return checks.frozen(array)


def _years_left(maturity: ArrayLike, stage: Array, n: int) -> Array:
    """A loan in stage 3 may be past its maturity, and then has no time left."""
    years = checks.floats(maturity, "maturity")
    return np.where((stage == loan_terms.IMPAIRED) & (years < 0), 0.0, years) if years.shape in ((), (n,)) else years


def _table(value: Any, name: str, n: int) -> tuple[Array, tuple[Label, ...] | None]:
    """A row for each position, and the labels of the columns if they have any."""
    array = checks.floats(value, name, copy=True)
    if array.ndim != 2 or len(array) not in (1, n) or not array.size:
        raise InputError(f"{name} has shape {array.shape}; it must have a row for each of the {n:,} positions.")
    checks.finite(array, name)
    names = labels.state_labels(value.columns) if checks.is_frame(value) else None
    width = array.shape[1]
    if names == tuple(range(width)):
        names = None
    return np.broadcast_to(array, (n, width)), names


def _named_column(given: Column | BookColumn, name: str, n: int) -> BookColumn:
    column = given if isinstance(given, BookColumn) else BookColumn(np.asarray(given))
    for part in (column.entries, column.values):
        if part.shape != (n,):
            raise InputError(f"The column {name!r} has shape {part.shape}, but there are {n:,} positions.")
    return column._replace(entries=column.entries.copy(), parsed=copy.copy(column.parsed))


def _goes_by_sector(loadings: Any, sector: Any, n: int) -> bool:
    """Whether loadings have a row for each sector, rather than for each position. A pandas table could have either."""
    if sector is None or not hasattr(loadings, "iloc"):
        return isinstance(loadings, Mapping)
    index = loadings.index
    if len(index) != n:
        return True
    if hasattr(sector, "iloc") and sector.index.equals(index) and index.dtype.kind in "iu":
        return False  # Both are columns of one frame.
    names = Coded.of(sector, "sector", n).names
    if labels.find(names[0], [labels.tidy(key) for key in index]) is None:
        return False
    if index.dtype.kind not in "iu":
        return True
    if len(names) < n and (index == np.arange(n)).all():
        return False
    raise InputError(
        "The rows of loadings could be positions or sectors, as both are numbered. "
        "Pass an array for positions, or a dict for sectors."
    )


def _loadings_by_position(loadings: ByLabel, n: int) -> tuple[Array, tuple[Label, ...] | None]:
    if np.ndim(checks.floats(loadings, "loadings")) < 2:
        return _column(loadings, "loadings", n)[:, None], None
    return _table(loadings, "loadings", n)


def _loadings_by_sector(loadings: Any, sector: Coded | None) -> tuple[Array, tuple[Label, ...] | None]:
    """From a mapping, a Series or a DataFrame."""
    if sector is None:
        raise InputError("loadings go by sector, so pass each position's `sector=` as well.")
    if isinstance(loadings, Mapping):
        keys = list(loadings)
        rows = checks.floats(list(loadings.values()), "loadings")
    else:
        keys = list(loadings.index)
        rows = loadings
    keys = list(labels.state_labels(keys))
    if np.ndim(rows) != 2:
        rows = np.reshape(np.asarray(rows), (-1, 1))
    table, names = _table(rows, "loadings", len(keys))
    found = [labels.find(name, keys) for name in sector.names]
    if None in found:
        absent = labels.tidy(sector.names[found.index(None)])
        raise InputError(f"The sector {absent!r} has no loadings; they cover {listing(keys, 30)}.")
    return checks.frozen(table[np.array(found)][sector.codes]), names


def _loadings(
    loadings: ByLabel | None, sector: Column | None, sectors: Coded | None, n: int
) -> tuple[Array | None, tuple[Label, ...] | None]:
    """A row for each position, and the factors' names. `sector` is as the user gave it, and `sectors` its codes."""
    if loadings is None:
        return None, None
    if _goes_by_sector(loadings, sector, n):
        table, names = _loadings_by_sector(loadings, sectors)
    else:
        table, names = _loadings_by_position(loadings, n)
    if table.shape[1] > MAX_FACTORS:
        raise InputError(f"There are {table.shape[1]:,} factors; the limit is {MAX_FACTORS:,}.")
    return table, names


def _titled_columns(prefix: str, table: Array | None, names: tuple[Label, ...] | None) -> dict[str, Array]:
    if table is None:
        return {}
    titles = names or range(table.shape[1])
    return {f"{prefix}_{title}": table[:, k] for k, title in enumerate(titles)}


class Portfolio(BookFields, Storable):
    """A credit portfolio of bonds, loans or other positions.

    Each argument has one entry for each position, or one value for all of them. Pandas Series whose indexes hold the
    same labels are matched by those labels. A portfolio needs `exposure`, and either `rating` or `pd`. To read one from
    a file, use `read_portfolio`.

    The numeric arguments are kept as read-only arrays under the same names, or as None if they were left out.
    `len(book)` is the number of positions. Indexing by a mask, a slice or a list of places gives a smaller portfolio.

    Parameters
    ----------
    exposure
        The amount at risk, in any one currency. It is negative for a short position.
    rating
        The present rating, which must be a state of the chain. Ratings are used whenever there is a chain.
    pd
        The one-year probability of default (PD), from 0 to 1, for use without a chain.
    lgd
        The loss given default (LGD), as a share of the exposure. Costs may take it above 1. By default all of the
        exposure is lost. With an `LgdCurve`, the attribute `lgd` holds each position's at today's value of its column.
    lgd_std
        The standard deviation of the LGD. Above 0, the LGD follows a beta distribution with mean `lgd`, so this must be
        below `√(lgd × (1 - lgd))`. By default the LGD is fixed.
    duration
        The duration in years, with which a change of rating is valued from yields.
    values
        The position's worth in each state that it may end in, with a row for each position and a column for each state.
        These set every loss, and a short position's are negative. The value in default gives the mean LGD, for
        `lgd_std` and `undrawn`. Leave that column out to use `lgd` instead.
    obligor
        The name or number of the obligor. Positions on one obligor migrate and default together. By default each
        position has an obligor of its own.
    loadings
        The weights of the systematic factors in the obligor's credit index. For one factor, give a number for each
        position. For several, give a row for each position and a column for each factor. Or give a mapping or a
        DataFrame from each `sector` to its loading or loadings. By default there is one factor, and the simulation's
        `correlation` sets the loadings.
    sector
        A label by which to group contributions and provisions, or to look up `loadings`.
    columns
        A mapping from the name of any other column to its entries, one for each position.
    maturity
        The years left, from 0 to 100. Expected credit loss needs it.
    rate
        The nominal yearly interest rate, such as 0.05 for 5%. By default there is no interest.
    discount_rate
        The effective yearly rate at which expected credit loss is discounted. By default it is the one that `rate`
        implies.
    repayment
        How the principal is repaid: `"bullet"` (all at maturity), `"linear"` (in equal parts) or `"annuity"` (by equal
        payments of interest and principal together).
    stage
        The IFRS 9 stage, for expected credit loss: 1, 2 or 3. `"POCI"` marks a loan that was purchased or originated
        credit-impaired. It becomes stage 2, and the loan is flagged in a column called `poci`.
    undrawn
        The part of a credit limit that is still free, as an amount. It must come with `ccf`.
    ccf
        The credit conversion factor: the share of `undrawn` that is drawn by the time of default. The exposure at
        default is `exposure + ccf × undrawn`, and it amortises as a whole.
    days_past_due
        The number of days in arrears, for `Staging`.
    original_pd
        For `Staging`, the yearly PD that was expected when the loan was made, for the part of its life that is now
        left, or NaN if that is unknown. `Staging` has the exact definition.
    age, original_rating
        The years since the loan was made, and its rating then, for `Staging(origination=...)`. An age may be NaN.
    balloon
        The principal that is left to pay at maturity, as an amount. The loan amortises down to it: in equal parts if
        its `repayment` is `"linear"`, and otherwise as an annuity. It is 0 or NaN for a loan that has none.
    instalment
        The level payment of interest and principal in each month, or in each `period` of `expected_credit_loss`. It
        sets the schedule in place of `repayment` and `balloon`, and whatever is left at maturity is a balloon. It is 0
        or NaN for a loan that follows those.
    market_value
        What the position is worth today with its accrued interest, as an amount with the sign of `exposure`. That is
        then the face value, and a default loses the market value less `(1 - lgd) × exposure`. NaN means none.
    payments_a_year
        The number of coupons that a bullet pays in a year, for valuing its cash flows. By default it is 1.

    Attributes
    ----------
    notes : tuple of Note
        What was read, assumed or left unused.

    Examples
    --------
    >>> import ctmc_fast as cf
    >>> book = cf.Portfolio(
    ...     [1000, 500, 250], pd=[0.002, 0.01, 0.05], lgd=0.4, sector=["Energy", "Retail", "Retail"]
    ... )
    >>> print(book)
    Portfolio: 3 positions on 3 obligors; exposure 1,750.00; one-year expected loss 7.80
    >>> print(book[book.sector == "Retail"].to_frame())
         pd  exposure  lgd  sector
    0  0.01     500.0  0.4  Retail
    1  0.05     250.0  0.4  Retail
    """

    notes: tuple[Note, ...]
    _labelling: Inline[Labelling]
    # Why a reader could not use a column: of maturities or repayments; or of other terms, which only provisions need.
    _schedule_faults: tuple[Note, ...] = ()
    _term_faults: tuple[Note, ...] = ()
    _lgd_curve: LgdCurve | None = None
    _obligor_column: str | None = None  # Its name in the file.
    _as_of: str | None = None  # The date at which it was read.
    _csv_has_index = False

    def __init__(
        self,
        exposure: ArrayLike,
        *,
        rating: Column | None = None,
        pd: ArrayLike | None = None,
        lgd: ArrayLike | LgdCurve = 1.0,
        lgd_std: ArrayLike | None = None,
        duration: ArrayLike | None = None,
        values: ArrayLike | None = None,
        obligor: Column | None = None,
        loadings: ByLabel | None = None,
        sector: Column | None = None,
        columns: Mapping[str, Column] | None = None,
        maturity: ArrayLike | None = None,
        rate: ArrayLike | None = None,
        discount_rate: ArrayLike | None = None,
        repayment: Column = "bullet",
        stage: Column | None = None,
        undrawn: ArrayLike | None = None,
        ccf: ArrayLike | None = None,
        days_past_due: ArrayLike | None = None,
        original_pd: ArrayLike | None = None,
        age: ArrayLike | None = None,
        original_rating: Column | None = None,
        balloon: ArrayLike | None = None,
        instalment: ArrayLike | None = None,
        market_value: ArrayLike | None = None,
        payments_a_year: ArrayLike | None = None,
    ) -> None:
        arguments = locals()
        named = {} if columns is None else dict(columns)
        titles = {name: f"columns[{name!r}]" for name in named}
        fields = {name: value for name, value in arguments.items() if name in FIELDS}  # In the signature's order.
        given = aligned(fields | {titles[name]: named[name] for name in named})
        given["exposure"] = _amounts(given["exposure"])
        if rating is None and pd is None:
            raise InputError(
                "A portfolio needs `rating=`, to go with a chain, or `pd=`, a one-year default probability. "
                "With DefaultCurves, pass their first row as the PDs."
            )
        if (undrawn is None) != (ccf is None):
            raise InputError("`undrawn=` and `ccf=` go together: the exposure at default adds their product.")
        n = len(given["exposure"])
        others = {str(name): _named_column(given[title], name, n) for name, title in titles.items()}
        self.stage = None
        if stage is not None:
            stages = loan_terms.codes_of(given["stage"], "stage", n, loan_terms.stage_of, loan_terms.STAGE_RULE)
            if (is_purchased := stages == loan_terms.PURCHASED_IMPAIRED).any():
                stages[is_purchased] = 2
                others["poci"] = BookColumn(is_purchased)
            self.stage = checks.frozen(stages)
            if maturity is not None:
                given["maturity"] = _years_left(given["maturity"], stages, n)
        if isinstance(lgd, LgdCurve):
            self._lgd_curve, given["lgd"] = lgd, 0.0  # Until the columns are known.
        for name in NUMBERS:
            is_left_out = given[name] is None and name != "lgd"
            setattr(self, name, None if is_left_out else _column(given[name], name, n))
        self.values = value_states = None
        if values is not None:
            self.values, value_states = _table(given["values"], "values", n)

        ratings, original_ratings, obligors, sectors = (
            None if given[name] is None else Coded.of(given[name], name, n)
            for name in ("rating", "original_rating", "obligor", "sector")
        )
        if sectors is not None:
            others["sector"] = BookColumn(sectors.spelt_out())
        self.loadings, factor_names = _loadings(given["loadings"], given["sector"], sectors, n)
        self._labelling = Labelling(
            rating=ratings,
            obligor=obligors,
            value_states=value_states,
            factor_names=factor_names,
            named=others,
            repayment=loan_terms.codes_of(
                given["repayment"], "repayment", n, loan_terms.repayment_of, loan_terms.REPAYMENT_RULE
            ),
            original_rating=original_ratings,
        )

        if self._lgd_curve is not None:
            self.lgd = checks.frozen(lgds_at(self._lgd_curve, covariate_of(self, self._lgd_curve)))
        if self.values is None:  # Otherwise the chain must say which of them is the value in default.
            self._check_random_lgd()
        self._check_shorts()
        self.notes = ()
        has_default = value_states is None or labels.defaults_among(value_states)
        if self.values is not None and has_default and (self.lgd != 1).any():
            self.notes = (Note("Where the values give one in default, lgd is not used.", code=NO_EFFECT),)

    def _check_random_lgd(self) -> None:
        if self.lgd_std is None or not self.lgd_std.any():
            return
        most_variance = self.lgd * (1 - self.lgd) * (1 - _BETA_MARGIN)
        possible = (self.lgd_std == 0) | (self.lgd_std**2 < most_variance)
        checks.require(possible, self.lgd_std, "lgd_std", "below √(lgd (1 - lgd)), as a beta distribution's is")

    def _check_shorts(self) -> None:
        if self.market_value is not None:
            is_like_exposure = ~(self.market_value * self.exposure < 0)
            rule = "of the same sign as the exposure, and so negative for a short position"
            checks.require(is_like_exposure, self.market_value, "market_value", rule)
        if self.values is None:
            return
        valued_as_long = (self.values.min(axis=1) >= 0) & (self.values.max(axis=1) > 0)
        at_odds = (self.exposure < 0) & valued_as_long
        if at_odds.any():
            raise InputError(
                f"Position {np.argmax(at_odds)} has a negative exposure but positive values. "
                "The values set every loss, so give a short position negative ones."
            )

    def __len__(self) -> int:
        return len(self.exposure)

    def __getitem__(self, which: ArrayLike | slice) -> Portfolio:
        """Some of the positions, as in ``book[book.sector == "Retail"]``: by a mask, a slice or a list of places."""
        return _subset(self, _places(which, len(self)))

    __iter__ = None  # Python would otherwise iterate by `__getitem__`.

    @property
    def sector(self) -> Array | None:
        """Each position's sector, or None if no sectors were given."""
        return self.columns.get("sector")

    @property
    def columns(self) -> Mapping[str, Array]:
        """A read-only mapping from the name of each other column, including the sector, to its entries."""
        return MappingProxyType({name: checks.frozen(column) for name, column in self._labelling.columns.items()})

    @property
    def rating(self) -> Array | None:
        """Each position's rating, or None if no ratings were given."""
        return None if self._labelling.rating is None else self._labelling.rating.spelt_out()

    @property
    def original_rating(self) -> Array | None:
        """Each position's rating when it was made, or None if those were not given."""
        return None if self._labelling.original_rating is None else self._labelling.original_rating.spelt_out()

    @property
    def obligor(self) -> Array | None:
        """Each position's obligor, or None if no obligors were given."""
        return None if self._labelling.obligor is None else self._labelling.obligor.spelt_out()

    @property
    def repayment(self) -> Array:
        """Each position's way of repayment: `"bullet"`, `"linear"` or `"annuity"`."""
        return np.array(loan_terms.REPAYMENTS)[self._labelling.repayment]

    def to_frame(self) -> pandas.DataFrame:
        """Tabulate the positions.

        Returns
        -------
        DataFrame
            A row for each position, with column names that `read_portfolio` recognises.
        """
        import pandas

        labelling = self._labelling
        fields = [name for name in FIELDS if name in NUMBERS or name == "stage"]
        entries = {name: getattr(self, name) for name in ("obligor", "rating", "pd", *fields, "original_rating")}
        entries["age_years"] = entries.pop("age")  # A column called age may be a covariate, in any unit.
        if labelling.repayment.any():
            entries["repayment"] = self.repayment
        columns = {name: column for name, column in entries.items() if column is not None}
        columns |= _titled_columns("value", self.values, labelling.value_states)
        columns |= _titled_columns("loading", self.loadings, labelling.factor_names)
        for name, column in labelling.columns.items():
            columns.setdefault(name, column)
        return pandas.DataFrame(columns)

    def __repr__(self) -> str:
        coded = self._labelling.obligor
        obligors = len(self) if coded is None else len(coded.names)
        head = f"Portfolio: {counted(len(self), 'position')} on {counted(obligors, 'obligor')}"
        head += f"; exposure {self.exposure.sum():,.2f}"
        if (self.exposure < 0).any():
            head += f" net and {np.abs(self.exposure).sum():,.2f} gross"
        if self.pd is not None and self.values is None:
            lost = exposure_at_default(self) * self.lgd + (worth_of(self) - self.exposure)
            head += f"; one-year expected loss {np.sum(lost * self.pd):,.2f}"
        return with_notes(head, self.notes)

    def _checked(self) -> Portfolio:
        labelling = self._labelling
        for coded in (labelling.rating, labelling.original_rating, labelling.obligor):
            expect_shape(self.exposure.shape, labelling.repayment, coded and coded.codes)
        for table, titles in ((self.values, labelling.value_states), (self.loadings, labelling.factor_names)):
            expect(titles is None or (table is not None and table.shape[1] == len(titles)), "a column has no label")
        fields: dict[str, Any] = {name: getattr(self, name) for name in ARRAYS}
        fields |= {"rating": labelling.rating, "obligor": labelling.obligor, "columns": labelling.named}
        book = Portfolio(**fields)
        vars(self).update({name: getattr(book, name) for name in ARRAYS})
        return self


def _places(which: ArrayLike | slice, n: int) -> Array:
    if isinstance(which, str):
        raise InputError(f"A Portfolio is indexed by positions. For a column, use .columns[{which!r}] or .to_frame().")
    chosen = np.arange(n)[which] if isinstance(which, slice) else np.atleast_1d(np.asarray(which))
    if chosen.dtype == bool:
        if chosen.shape != (n,):
            raise InputError(f"The mask has shape {chosen.shape}, but there are {n:,} positions.")
        chosen = np.flatnonzero(chosen)
    if not chosen.size:
        raise InputError("That selects no position, and a portfolio needs at least one.")
    if chosen.dtype.kind not in "iu" or chosen.ndim != 1:
        raise InputError("Select positions by True or False for each, by a slice, or by a list of whole numbers.")
    checks.within(chosen, "a position", -n, n - 1, f"from 0 to {n - 1:,}", lambda _: "One of those selected")
    return chosen


def _subset(portfolio: Portfolio, places: Array) -> Portfolio:
    subset = copy.copy(portfolio)
    for name, column in vars(portfolio).items():
        if isinstance(column, np.ndarray):
            setattr(subset, name, checks.frozen(column[places]))
    labelling = portfolio._labelling
    subset._labelling = labelling._replace(
        rating=None if labelling.rating is None else labelling.rating.at(places),
        obligor=None if labelling.obligor is None else labelling.obligor.at(places),
        original_rating=None if labelling.original_rating is None else labelling.original_rating.at(places),
        named={name: column.at(places) for name, column in labelling.named.items()},
        repayment=labelling.repayment[places],
    )
    return subset


def need_portfolio(value: object, name: str) -> None:
    if not isinstance(value, Portfolio):
        raise InputError(f"{name} is a {type(value).__name__}; make a Portfolio, or pass it to read_portfolio.")


def position_name(portfolio: Portfolio, position: int | np.integer) -> str:
    """For a message: its number, and then its obligor if the book names them, as in ``3 (obligor 'Alder')``."""
    obligors = portfolio._labelling.obligor
    if obligors is None:
        return str(position)
    return f"{position} (obligor {labels.tidy(obligors.names[obligors.codes[position]])!r})"


def exposure_at_default(portfolio: Portfolio) -> Array:
    if portfolio.undrawn is None or portfolio.ccf is None:
        return portfolio.exposure
    return portfolio.exposure + portfolio.ccf * portfolio.undrawn


def worth_of(portfolio: Portfolio) -> Array:
    """Each position's market value, or else its exposure."""
    if portfolio.market_value is None:
        return portfolio.exposure
    return np.where(np.isnan(portfolio.market_value), portfolio.exposure, portfolio.market_value)


@terms_of.register
def loan_terms_of(portfolio: Portfolio) -> LoanTerms | None:
    if portfolio.maturity is None:
        return None
    return LoanTerms(
        exposure=portfolio.exposure,
        maturity=portfolio.maturity,
        rate=portfolio.rate,
        repayment=portfolio._labelling.repayment,
        balloon=portfolio.balloon,
        instalment=portfolio.instalment,
    )


def with_lgds(portfolio: Portfolio, lgds: Array) -> Portfolio:
    changed = copy.copy(portfolio)
    changed.lgd = checks.frozen(lgds)
    changed._check_random_lgd()
    return changed


def _all_columns(portfolio: Portfolio) -> dict[str, BookColumn]:
    """The named columns, and the numeric fields whose names those leave free."""
    named = portfolio._labelling.named
    free = [name for name in NUMBERS if labels.find(name, list(named)) is None]
    return {name: BookColumn(field) for name in free if (field := getattr(portfolio, name)) is not None} | named


@columns_of.register
def _covariates(portfolio: Portfolio) -> tuple[dict[str, Any], int]:
    return {name: column.values for name, column in _all_columns(portfolio).items()}, len(portfolio)


def covariate_of(portfolio: Portfolio, curve: LgdCurve) -> Array:
    columns, count = columns_of(portfolio)
    if (place := labels.find(curve.covariate, list(columns))) is None:
        raise InputError(
            f"The LGD goes by {curve.covariate!r}, but the portfolio's columns are {listing(columns, 30)}."
        )
    return quantities(list(columns.values())[place], curve.covariate, count)


def named_columns(portfolio: Portfolio) -> tuple[dict[str, Any], int]:
    """All that could serve as PDs or LGDs, as shares, and the number of positions."""
    return {name: column.shares for name, column in _all_columns(portfolio).items()}, len(portfolio)


def column_of(portfolio: Portfolio, name: str, argument: str) -> Array:
    """The column that an argument refers to by name."""
    labelling = portfolio._labelling
    both = {"rating": labelling.rating, "obligor": labelling.obligor}
    coded = {key: column for key, column in both.items() if column is not None}
    known = {key: column.spelt_out() for key, column in coded.items() if labels.fold(name) == key}
    if name in ("stage", "repayment", "maturity") and (own := getattr(portfolio, name)) is not None:
        known[name] = own
    if labelling.obligor is not None and labels.find(name, [portfolio._obligor_column or "obligor"]) is not None:
        known[name] = labelling.obligor.spelt_out()
    known |= labelling.columns
    index = labels.find(name, list(known))
    if index is None:
        present = listing([*coded, *labelling.columns], 30) or "none"
        raise InputError(f"{argument} is {name!r}, but the portfolio's columns are: {present}.")
    return list(known.values())[index]
