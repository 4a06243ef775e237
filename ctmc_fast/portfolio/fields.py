"""The fields of a `Portfolio`. This table drives its constructor, its table, its stored form, its reader and its flags.

A new numeric field needs a row here, a keyword in the signatures of `Portfolio` and `read_portfolio`, and a migration.
"""

from typing import Literal, NamedTuple

LONGEST_MATURITY = 100.0
_MOST_CCF = 2.0  # Borrowers can overdraw a limit.


class Range(NamedTuple):
    low: float
    high: float
    rule: str


class Field(NamedTuple):
    unit: Literal["amount", "share", "rate", "years", "days", "label", "table"]
    # How a file gives it. A "column" must be one; any other may be one value for all. A fault in a loan's "term" waits
    # until the term is needed, and one in an "optional term" is a warning.
    source: Literal["column", "column or value", "term", "optional term", "columns"]
    help: str = ""
    range: Range | None = None
    names: tuple[str, ...] = ()  # Patterns of its headers, from the surest down, without spaces or punctuation.
    unless: str = "$^"  # A pattern of headers that mean something else. This one matches none.
    may_be_unknown: bool = False  # As NaN.


_SHARE = Range(0.0, 1.0, "a share between 0 and 1, not a percent")
_RATE = Range(-0.2, 1 - 1e-12, "a yearly share such as 0.05, not a percent")

# Series are matched to the index of the first of them, in this order.
FIELDS = {
    "exposure": Field(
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
    ),
    "rating": Field(unit="label", source="column", help="ratings"),
    "pd": Field(
        unit="share",
        source="column",
        help="one-year PDs",
        range=_SHARE,
        names=("pd", "pd(1y|12m)|(1y|12m|oneyear)pd|prob(ability)?(of)?default|defaultprob(ability)?"),
        unless=r"life|cumul|(?<!\d)([2-9]|\d\d)[- ]?y|(?<!\d)(?!12)\d+[- ]?m",
    ),
    "lgd": Field(
        unit="share",
        source="column or value",
        help="the LGD, as a share of exposure (default: 1 if the file has none)",
        range=_SHARE,
        names=("lgd", "lossgivendefault|lgdmean|meanlgd"),
    ),
    "lgd_std": Field(
        unit="share",
        source="column or value",
        help="the standard deviation of the LGD; above 0, a simulation draws the LGD from a beta distribution",
        range=Range(0.0, 0.5, "between 0 and 0.5"),
        names=("lgdstd", "(lgd|recovery)(sd|std|stdev|stddev|vol|volatility)"),
    ),
    "duration": Field(
        unit="years",
        source="column or value",
        help="the duration in years, with which a simulation values a change of rating from yields",
        range=Range(0.0, 200.0, "from 0 to 200 years"),
        names=("duration", "(mod|modified|spread|effective)duration"),
    ),
    "values": Field(unit="table", source="columns"),
    "obligor": Field(unit="label", source="column", help="obligors; positions on one obligor move together"),
    "sector": Field(unit="label", source="column", help="sectors", names=("sector", "industry")),
    "loadings": Field(unit="table", source="columns", range=Range(-1.0, 1.0, "between -1 and 1")),
    "maturity": Field(
        unit="years",
        source="term",
        help="the years left to maturity; a column may hold dates instead, with --as-of",
        range=Range(0.0, LONGEST_MATURITY, f"the years left, from 0 to {LONGEST_MATURITY:g}"),
    ),
    "rate": Field(
        unit="rate",
        source="term",
        help="the nominal yearly interest rate, such as 0.05",
        range=_RATE,
        names=("(nominal|annual)?(interest|int|coupon|nominal|contractual)rate|coupon", "rate"),
    ),
    "discount_rate": Field(
        unit="rate",
        source="term",
        help="the effective yearly rate that discounts expected credit loss (default: the one that --rate implies)",
        range=_RATE,
        names=("discountrate", "eir|effective(interest)?rate"),
    ),
    "repayment": Field(
        unit="label",
        source="term",
        help="how the principal is repaid: bullet, linear or annuity (default: bullet if the file does not say)",
        names=("repayment", "(repayment|amorti[sz]ation)(type|method|schedule|profile)?|schedule"),
    ),
    "stage": Field(
        unit="label",
        source="term",
        help="the IFRS 9 stage, for expected credit loss: 1, 2 or 3; a column may also hold POCI "
        "(purchased or originated credit-impaired)",
        names=(
            "stage",
            r"(current|curr|final|ifrs9?|ecl|impairment)*stag(e|ing)(cd|code|curr|current|final|\d{4})?|(ecl|ifrs9?)bucket",
        ),
    ),
    "undrawn": Field(
        unit="amount",
        source="optional term",
        help="the undrawn part of the credit limit, which needs a credit conversion factor (--ccf)",
        range=Range(0.0, 1e30, "the part of the limit that is still free, and not negative"),
        names=("undrawn", "(undrawn|unused|unutili[sz]ed)(amount|amt|limit|commitment|balance|exposure)?"),
    ),
    "ccf": Field(
        unit="share",
        source="optional term",
        help="the credit conversion factor: the share of the undrawn amount that is drawn by the time of default",
        range=Range(0.0, _MOST_CCF, "the share of the undrawn limit that is drawn by default, not a percent"),
        names=("ccf", "(credit)?conversionfactor"),
    ),
    "days_past_due": Field(
        unit="days",
        source="optional term",
        help="the days past due, for ecl --staging",
        range=Range(0.0, 1e6, "a number of days, not negative"),
        names=("dayspastdue", "(current)?(dpd|dayspastdue|daysoverdue|daysinarrears|arrearsdays|daysdelinquent)"),
    ),
    "original_pd": Field(
        unit="share",
        source="optional term",
        help="the yearly average of the lifetime PD expected at origination, for ecl --staging",
        range=_SHARE,
        names=(
            "originalpd",
            "(orig|origination|initial|inception)pd|pd(at)?(orig|original|origination|initial|inception)",
        ),
        may_be_unknown=True,
    ),
}
RANGES = {name: field.range for name, field in FIELDS.items() if field.range is not None}
NUMBERS = tuple(name for name, field in FIELDS.items() if field.unit not in ("label", "table"))  # One a position.


def fields_from(*sources: str) -> dict[str, Field]:
    return {name: field for name, field in FIELDS.items() if field.source in sources}
