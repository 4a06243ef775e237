"""The terms of loans: their ranges, and the labels of schedules and stages."""

import re
from collections.abc import Callable

import numpy as np

from ..base import labels
from ..base.coded import Coded
from ..base.errors import InputError
from ..base.hints import Column, Label
from ..kernels.base.jit import Array

LONGEST_MATURITY = 100.0
MOST_LGD = 3.0  # Costs and lost interest can take a loss past the balance. Any more is a percent.
# The least and the greatest value of some terms, and the rule in words.
MATURITIES = (0.0, LONGEST_MATURITY, f"the years left, from 0 to {LONGEST_MATURITY:g}")
RATES = (-0.2, 1 - 1e-12, "a yearly share such as 0.05, not a percent")
LGDS = (0.0, MOST_LGD, f"a share such as 0.45, and not a percent; the most is {MOST_LGD:g}")
REPAYMENTS = ("bullet", "linear", "annuity")  # In the kernel's order.
IMPAIRED = 3  # The stage.
PURCHASED_IMPAIRED = 0  # The code of "POCI" in a column of stages. Such a loan has its lifetime loss, as in stage 2.
# The codes of a reader's notes on a column that it could not take: one that only provisions need, and any other.
UNUSABLE, UNUSABLE_SCHEDULE = "unusable_loan_terms", "unusable_schedule"
_SPELLINGS = (
    "bullet|interest-?only|balloon|atmaturity",
    "linear|straight-?line|equalprincipal",
    "annuity|level(payment)?|french|emi",
)
REPAYMENT_RULE = "It must be bullet, linear or annuity."
STAGE_RULE = "It must be 1, 2 or 3, or POCI."


def with_balances(states: tuple[Label, ...], default: int | None) -> list[int]:
    """The states in which a loan is still outstanding."""
    return [i for i, state in enumerate(states) if i != default and not labels.is_repayment(state)]


def repayment_of(label: object) -> int | None:
    text = labels.fold(labels.tidy(label)).replace("_", "")
    return next((k for k, pattern in enumerate(_SPELLINGS) if re.fullmatch(pattern, text)), None)


def stage_of(label: object) -> int | None:
    if labels.fold(labels.tidy(label)) == "poci":
        return PURCHASED_IMPAIRED
    match = re.fullmatch(r"(?:stage|s)?[-_]?([123])(?:\.0)?", labels.fold(labels.tidy(label)))
    return int(match[1]) if match else None


def codes_of(column: Column, name: str, n: int, meaning: Callable[[object], int | None], rule: str) -> Array:
    codes, names = Coded.of(labels.tidy(column) if isinstance(column, float) else column, name, n)
    found = [meaning(label) for label in names]
    if None in found:
        k = found.index(None)
        raise InputError(f"{name}[{np.argmax(codes == k)}] is {labels.tidy(names[k])!r}. {rule}")
    return np.array(found, dtype=np.int64)[codes]
