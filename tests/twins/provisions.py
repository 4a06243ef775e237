"""Expected credit loss and the cycle's likelihood, written plainly."""

import collections
import math

import numpy as np
from scipy import optimize, special


def balances(*, maturity, rate, repayment, period, balloon=0.0, instalment=0.0):
    """Walk the schedule: interest accrues, and a payment is made. All amounts are shares of today's balance."""
    n, interest = maturity / period, rate * period
    if instalment:
        payment = instalment
    elif not n or (repayment == "bullet" and not balloon):
        payment = interest
    elif repayment != "linear" and interest:
        discount = -math.expm1(-n * math.log1p(interest))
        payment = interest * (1 - balloon * (1 - discount)) / discount
    else:
        payment, interest = (1 - balloon) / n, 0.0
    owed = [1.0]
    for _ in range(math.ceil(n) + 1):
        owed.append(max(owed[-1] * (1 + interest) - payment, 0.0))
    return owed


def loan_loss(pd_at, *, amount, discount_rate, horizon, accrue=False, lgd_at=lambda start: 1.0, **terms):
    rate, period, end = terms["rate"], terms["period"], min(terms["maturity"], horizon)
    if discount_rate is None:
        discount_rate = (1 + rate * period) ** (1 / period) - 1
    times = np.minimum(period * np.arange(math.ceil(end / period - 1e-9) + 1), end)
    loss = 0.0
    for start, t, rise, balance in zip(times, times[1:], np.diff(pd_at(times)), balances(**terms), strict=False):
        owed = amount * balance * (1 + accrue * rate * (t - start))
        loss += rise * owed * lgd_at(start) / (1 + discount_rate) ** t
    return loss


def stage_of(*, lifetime_pd, maturity, original_pd, days, given, in_default, rules):
    if in_default or given == 3 or days > rules.stage_3_days:
        return 3
    yearly = 1 - (1 - lifetime_pd) ** (1 / maturity) if maturity else 0.0
    risen = yearly > rules.ratio * original_pd and yearly - original_pd > rules.increase and yearly > rules.low_risk
    return 2 if risen or given == 2 or days > rules.stage_2_days else 1


def movement(opening, closing):
    """Loan by loan. Each argument maps a key to its stage and allowance."""
    rows = collections.defaultdict(lambda: np.zeros(3))
    for key, (stage, amount) in opening.items():
        rows["opening"][stage - 1] += amount
        if key not in closing:
            rows["defaulted loans gone" if stage == 3 else "loans gone"][stage - 1] -= amount
    for key, (stage, amount) in closing.items():
        rows["closing"][stage - 1] += amount
        if key not in opening:
            rows["new loans"][stage - 1] += amount
            continue
        was, before = opening[key]
        rows[f"transfers to stage {stage}"][was - 1] -= before
        rows[f"transfers to stage {stage}"][stage - 1] += before
        rows["remeasurement"][stage - 1] += amount - before
    return rows


def _log_chances(cuts, correlation, z):
    """``(z, grades, outcomes)``, from default up."""
    below = special.ndtr((cuts - math.sqrt(correlation) * z[..., None, None]) / math.sqrt(1 - correlation))
    return np.log(np.maximum(np.diff(below, prepend=0.0, append=1.0), 1e-300))


def cycle_likelihood(counts, cuts, correlation, points=2001):
    """By the trapezoid rule on a grid that is fine enough for any period. `counts` run from default up."""
    z, spacing = np.linspace(-8, 8, points, retstep=True)
    logs = counts.reshape(len(counts), -1) @ _log_chances(cuts, correlation, z).reshape(points, -1).T
    return special.logsumexp(logs - z**2 / 2, b=spacing / math.sqrt(2 * math.pi), axis=1).sum()


def cycle_maximum(counts, fixed_pd=None, points=2001):
    """SciPy's maximum over the long-run log shares and the correlation; `fixed_pd` is a grade and its PD."""
    pooled = counts.sum(axis=0)
    seen = pooled > 0

    def shares_of(x):
        logits = np.full(pooled.shape, -np.inf)
        logits[seen] = x[:-1]
        shares = special.softmax(logits, axis=1)
        if fixed_pd is not None:
            grade, pd = fixed_pd
            shares[grade] = np.append(pd, (1 - pd) * special.softmax(logits[grade, 1:]))
        return shares

    def minus(x):
        cuts = special.ndtri(np.cumsum(shares_of(x), axis=1)[:, :-1].clip(0, 1))
        return -cycle_likelihood(counts, cuts, x[-1] ** 2 / (1 + x[-1] ** 2), points)

    found = optimize.minimize(minus, np.append(np.log(pooled[seen]), 0.2), method="BFGS", options={"gtol": 1e-3})
    return -found.fun, found.x[-1] ** 2 / (1 + found.x[-1] ** 2), shares_of(found.x)[:, 0]


def cycle_in_two_stages(counts, points=2001):
    """By SciPy: the correlation of the defaults alone, and then that of migration with their factors."""
    two = np.stack([counts[..., 0], counts[..., 1:].sum(axis=2)], axis=2)
    _, correlation, pds = cycle_maximum(two, points=points)
    z = np.linspace(-8, 8, points)
    default_cuts = special.ndtri(pds)
    logs = two.reshape(len(two), -1) @ _log_chances(default_cuts[:, None], correlation, z).reshape(points, -1).T
    posterior = special.softmax(logs - z**2 / 2, axis=1)
    means = (posterior @ z)[:, None]
    variances = (posterior @ z**2)[:, None] - means**2

    running = counts[..., 1:].cumsum(axis=2)
    pooled = running.sum(axis=0)
    grade, outcome = np.nonzero((counts[..., 1:].sum(axis=0) > 0) & (pooled < pooled[:, -1:]))
    shares = pooled[grade, outcome] / pooled[grade, -1]
    start = special.ndtri(pds[grade] + (1 - pds[grade]) * shares)
    weights = np.exp(-(start**2) / 2) / (1 - pds[grade]) / (shares * (1 - shares))

    def misses(x):
        spread = np.sqrt(1 - x[-1] ** 2 * (1 - variances))
        below, dead = (special.ndtr((cuts - x[-1] * means) / spread) for cuts in (x[:-1], default_cuts[grade]))
        gaps = running[:, grade, outcome] - running[:, grade, -1] * (below - dead) / (1 - dead)
        return np.append(gaps.sum(axis=0), np.sum(weights * means * gaps))

    return correlation, optimize.root(misses, np.append(start, 0.2)).x[-1] ** 2
