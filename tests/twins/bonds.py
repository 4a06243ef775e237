"""A bond's or a loan's value, flow by flow."""

import math

import numpy as np
from scipy import optimize

from tests.twins.provisions import balances


def flows_after(age, *, maturity, rate, repayment="bullet", payments_a_year=1):
    """The times from that age and the amounts, for one unit of what is then owed."""
    if repayment == "bullet":
        dates = [maturity - k / payments_a_year for k in range(math.ceil(maturity * payments_a_year - 1e-9))]
        end = min(age, maturity)
        return [(date - end, rate / payments_a_year + (date == maturity)) for date in dates if date > end - 1e-9]
    if maturity <= age:
        return [(0.0, 1.0)]
    owed = balances(maturity=maturity, rate=rate, repayment=repayment, period=1 / 12)
    made, whole = int(12 * age + 1e-9), int(12 * maturity + 1e-9)
    flows = [(k / 12, owed[k - 1] * (1 + rate / 12) - owed[k]) for k in range(made + 1, whole + 1)]
    flows.append((maturity, owed[whole] * (1 + rate * (maturity - whole / 12))))
    return [(date - age, amount / owed[made]) for date, amount in flows]


def value_of(flows, curve, spread=0.0):
    """`curve` is a Series of zero rates by tenor."""
    return sum(amount / (1 + np.interp(t, curve.index, curve) + spread) ** t for t, amount in flows)


def spread_of(flows, curve, price):
    return optimize.brentq(lambda spread: value_of(flows, curve, spread) - price, -0.9, 1e6, xtol=1e-15)
