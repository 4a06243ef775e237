"""The fields of a `Portfolio`, which drive its constructor, its table, its stored form, its reader and its flags.

A new field is one entry in `BookFields`. The signatures of `Portfolio` and `read_portfolio` spell out its keyword, for
type checkers and `help()`, and a test holds them to this table.
"""

from typing import Any, Literal, NamedTuple

from ..base.stored import Floats, Integers
from ..loans.loan_terms import LGDS, LONGEST_MATURITY, MATURITIES, RATES

_MOST_CCF = 2.0  # Borrowers can overdraw a limit.


class Range(NamedTuple):
    low: float
    high: float
    rule: str


class Field(NamedTuple):
    unit: Literal["amount", "share", "rate", "years", "days", "count", "label", "table"]
    # How a file gives it. A "column" must be one; any other may be one value for all. A fault in a loan's "term" waits
    # until the term is needed, and one in an "optional term" is a warning.
    source: Literal["column", "column or value", "term", "optional term", "columns"]
    help: str = ""
    range: Range | None = None
    names: tuple[str, ...] = ()  # Patterns of its headers, from the surest down, without spaces or punctuation.
    unless: str = "$^"  # A pattern of headers that mean something else. This one matches none.
    may_be_unknown: bool = False  # As NaN.

    def __get__(self, portfolio: object, kind: type) -> None:
        """A portfolio that was saved before the field existed does not have it."""


_SHARE = Range(0.0, 1.0, "a share between 0 and 1, not a percent")
_AMOUNT = Range(0.0, 1e30, "an amount in the unit of the exposure, and not negative")
_RATE = Range(*RATES)


def _field(**facts: Any) -> Any:
    """Its type is that of the attribute which it stands for."""
    return Field(**facts)


class BookFields:
    """Those that are arrays, with an entry or a row for each position."""

    exposure: Floats = _field(
        unit="amount",
        source="column",
        help="exposures, negative for a short position",
        range=Range(-1e30, 1e30, "finite"),
        names=(
            "exposure",
            "ead|exposureatdefault|exposureamount",
            "notional(amount)?|nominal|facevalue|principal",
            "amount|balance|marketvalue|mv",
            "(outstanding|current|loan|gross|drawn)(principal|balance|amount|amnt|amt|exposure)|outstanding|par(value|amount)?",
            "ead.+",
        ),
        unless="%|pct|percent|share",
    )
    pd: Floats | None = _field(
        unit="share",
        source="column",
        help="one-year PDs",
        range=_SHARE,
        names=("pd", "pd(1y|12m)|(1y|12m|oneyear)pd|prob(ability)?(of)?default|defaultprob(ability)?"),
        unless=r"life|cumul|(?<!\d)([2-9]|\d\d)[- ]?y|(?<!\d)(?!12)\d+[- ]?m",
    )
    lgd: Floats = _field(
        unit="share",
        source="column or value",
        help="the LGD, as a share of exposure (default: 1 if the file has none)",
        range=Range(*LGDS),
        names=("lgd", "lossgivendefault|lgdmean|meanlgd"),
    )
    lgd_std: Floats | None = _field(
        unit="share",
        source="column or value",
        help="the standard deviation of the LGD; above 0, a simulation draws the LGD from a beta distribution",
        range=Range(0.0, 0.5, "between 0 and 0.5"),
        names=("lgdstd", "(lgd|recovery)(sd|std|stdev|stddev|vol|volatility)"),
    )
    duration: Floats | None = _field(
        unit="years",
        source="column or value",
        help="the duration in years, with which a simulation values a change of rating from yields",
        range=Range(0.0, 200.0, "from 0 to 200 years"),
        names=("duration", "(mod|modified|spread|effective)duration"),
    )
    values: Floats | None = _field(unit="table", source="columns")
    loadings: Floats | None = _field(unit="table", source="columns", range=Range(-1.0, 1.0, "between -1 and 1"))
    maturity: Floats | None = _field(
        unit="years",
        source="term",
        help="the years left to maturity; a column may hold dates instead, with --as-of",
        range=Range(*MATURITIES),
    )
    rate: Floats | None = _field(
        unit="rate",
        source="term",
        help="the nominal yearly interest rate, such as 0.05",
        range=_RATE,
        names=("(nominal|annual)?(interest|int|coupon|nominal|contractual)rate|coupon", "rate"),
    )
    discount_rate: Floats | None = _field(
        unit="rate",
        source="term",
        help="the effective yearly rate that discounts expected credit loss (default: the one that --rate implies)",
        range=_RATE,
        names=("discountrate", "eir|effective(interest)?rate"),
    )
    stage: Integers | None = _field(
        unit="label",
        source="term",
        help="the IFRS 9 stage, for expected credit loss: 1, 2 or 3; a column may also hold POCI "
        "(purchased or originated credit-impaired)",
        names=(
            "stage",
            r"(current|curr|final|ifrs9?|ecl|impairment)*stag(e|ing)(cd|code|curr|current|final|\d{4})?|(ecl|ifrs9?)bucket",
        ),
    )
    undrawn: Floats | None = _field(
        unit="amount",
        source="optional term",
        help="the undrawn part of the credit limit, which needs a credit conversion factor (--ccf)",
        range=Range(0.0, 1e30, "the part of the limit that is still free, and not negative"),
        names=("undrawn", "(undrawn|unused|unutili[sz]ed)(amount|amt|limit|commitment|balance|exposure)?"),
    )
    ccf: Floats | None = _field(
        unit="share",
        source="optional term",
        help="the credit conversion factor: the share of the undrawn amount that is drawn by the time of default",
        range=Range(0.0, _MOST_CCF, "the share of the undrawn limit that is drawn by default, not a percent"),
        names=("ccf", "(credit)?conversionfactor"),
    )
    days_past_due: Floats | None = _field(
        unit="days",
        source="optional term",
        help="the days past due, for ecl --staging",
        range=Range(0.0, 1e6, "a number of days, not negative"),
        names=("dayspastdue", "(current)?(dpd|dayspastdue|daysoverdue|daysinarrears|arrearsdays|daysdelinquent)"),
    )
    original_pd: Floats | None = _field(
        unit="share",
        source="optional term",
        help="for ecl --staging, the yearly PD that was expected at origination for the life that is now left",
        range=_SHARE,
        names=(
            "originalpd",
            "(orig|origination|initial|inception)pd|pd(at)?(orig|original|origination|initial|inception)",
        ),
        may_be_unknown=True,
    )
    age: Floats | None = _field(
        unit="years",
        source="optional term",
        help="the years since the loan was made, for ecl --origination",
        range=Range(0.0, LONGEST_MATURITY, f"the years since the loan was made, from 0 to {LONGEST_MATURITY:g}"),
        names=("(loan)?(age|seasoning)(in)?(years|quarters|months|days)|(years|quarters|months|days)onbooks?",),
        may_be_unknown=True,
    )
    balloon: Floats | None = _field(
        unit="amount",
        source="optional term",
        help="the principal that is left to pay at maturity, as an amount",
        range=_AMOUNT,
        names=("balloon", "balloon(amount|amt|payment|balance)"),
        unless="%|pct|percent",
        may_be_unknown=True,
    )
    instalment: Floats | None = _field(
        unit="amount",
        source="optional term",
        help="the level payment of interest and principal in each month, or other period between payments",
        range=_AMOUNT,
        names=(
            "instal+ment",
            "(monthly|regular|scheduled|current|contractual)*(instal+ment|emi)(amount|amt|permonth|monthly)?"
            "|monthly(re)?payment(amount|amt)?",
        ),
        may_be_unknown=True,
    )
    market_value: Floats | None = _field(
        unit="amount",
        source="optional term",
        help="the market value with accrued interest, as an amount; losses are then measured from it, and the exposure "
        "is the face value",
        range=Range(-1e30, 1e30, "finite"),
        names=("marketvalue",),
        unless="^(?!market_value$)",  # Under any other spelling it is often a price.
        may_be_unknown=True,
    )
    payments_a_year: Floats | None = _field(
        unit="count",
        source="optional term",
        help="the coupons that a bullet pays in a year, for valuing it on curves of --yields (default: 1)",
        range=Range(0.01, 52.0, "a number of payments, such as 2"),
        names=("paymentsayear", "(payments|coupons)peryear"),
    )


# Those that are held as codes.
_LABELS = {
    "rating": Field(unit="label", source="column", help="ratings"),
    "obligor": Field(unit="label", source="column", help="obligors; positions on one obligor move together"),
    "sector": Field(unit="label", source="column", help="sectors", names=("sector", "industry")),
    "original_rating": Field(
        unit="label",
        source="optional term",
        help="the rating that the loan had when it was made, for ecl --origination",
        names=(
            "originalrating",
            "(orig|original|origination|initial)(rating|grade)|(rating|grade)(at)?(orig|origination|inception)",
        ),
    ),
    "repayment": Field(
        unit="label",
        source="term",
        help="how the principal is repaid: bullet, linear or annuity (default: bullet if the file does not say)",
        names=("repayment", "(repayment|amorti[sz]ation)(type|method|schedule|profile)?|schedule"),
    ),
}
_ARRAYS = {name: field for name, field in vars(BookFields).items() if isinstance(field, Field)}
FIELDS = _ARRAYS | _LABELS
ARRAYS = tuple(_ARRAYS)
RANGES = {name: field.range for name, field in FIELDS.items() if field.range is not None}
NUMBERS = tuple(name for name, field in FIELDS.items() if field.unit not in ("label", "table"))  # One a position.


def fields_from(*sources: str) -> dict[str, Field]:
    return {name: field for name, field in FIELDS.items() if field.source in sources}
