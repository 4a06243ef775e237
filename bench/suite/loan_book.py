"""The loan book: monthly moves between buckets of arrears, by logits in score, LTV, age and unemployment."""

import numpy as np
import pandas as pd

STATES = ["Current", "30", "60", "Prepaid", "Default"]
# The log odds of a move against staying: a level, then a slope for each of `features`.
MOVES = {
    (0, 1): (-4.9, -0.7, 0.25, 0.22, 1.0),
    (0, 3): (-4.8, 0.15, 0.0, -0.15, 0.0),
    (1, 0): (0.4, 0.15, 0.0, -0.08, 0.0),
    (1, 2): (-0.1, -0.1, 0.15, 0.1, 0.0),
    (1, 3): (-4.8, 0.0, 0.0, 0.0, 0.0),
    (2, 0): (-0.4, 0.0, 0.0, -0.08, 0.0),
    (2, 1): (-0.7, 0.0, 0.0, 0.0, 0.0),
    (2, 4): (0.7, 0.0, 0.2, 0.1, 0.0),
}


def features(score, ltv, unemployment, age):
    """Age is in months; its effect peaks in the third year."""
    seasoning = 1.2 * (age / 30) * np.exp(1 - age / 30) - 0.6
    return np.stack(np.broadcast_arrays(1.0, (score - 700) / 50, (ltv - 75) / 15, unemployment - 5, seasoning), axis=-1)


def monthly_matrices(score, ltv, unemployment, age):
    """The true ``(loans, 5, 5)`` chances over the next month."""
    odds = np.tile(np.eye(len(STATES)), (len(score), 1, 1))
    origins, destinations = zip(*MOVES, strict=True)
    odds[:, origins, destinations] = np.exp(features(score, ltv, unemployment, age) @ np.array(list(MOVES.values())).T)
    return odds / odds.sum(axis=2, keepdims=True)


def _borrowers(n, rng):
    return rng.normal(700, 50, n).round(), rng.normal(75, 15, n).clip(20, 120).round()


def panel(loans, months=96, seed=0):
    """A record for each loan and month, through a recession. Half the loans are on the book at the start."""
    rng = np.random.default_rng(seed)
    score, ltv = _borrowers(loans, rng)
    made = rng.integers(-months, months, loans)
    state, on_book, parts = np.zeros(loans, int), np.ones(loans, bool), []
    for month in range(months + 1):
        unemployment = 4.5 + 4.5 * np.exp(-0.5 * ((month - 0.6 * months) / 12) ** 2)
        seen = np.flatnonzero(on_book & (made <= month))
        known = {"score": score[seen], "ltv": ltv[seen], "unemployment": unemployment, "age": month - made[seen]}
        parts.append(pd.DataFrame({"loan": seen, "time": month / 12, "status": np.array(STATES)[state[seen]], **known}))
        on_book[seen] = state[seen] < STATES.index("Prepaid")
        rows = monthly_matrices(**known)[np.arange(len(seen)), state[seen]]
        state[seen] = (rng.random((len(seen), 1)) > rows.cumsum(axis=1)[:, :-1]).sum(axis=1)
    return pd.concat(parts, ignore_index=True)


def book(loans, seed=0):
    """Annuities with 1 to 25 years left, 13 on average."""
    rng = np.random.default_rng(seed)
    score, ltv = _borrowers(loans, rng)
    return pd.DataFrame(
        {
            "exposure": rng.lognormal(11.5, 0.6, loans),
            "rating": rng.choice(STATES[:3], loans, p=[0.96, 0.03, 0.01]),
            "lgd": rng.uniform(0.1, 0.5, loans),
            "maturity": rng.integers(12, 301, loans) / 12,
            "rate": rng.uniform(0.02, 0.08, loans),
            "score": score,
            "ltv": ltv,
            "age": rng.integers(0, 96, loans),
        }
    )


def forecasts():
    """Each value holds from its time, in years from now, until the next; the last holds for good."""
    paths = {
        "upside": (0.2, [4.5, 4.2, 4.0, 4.5], [100, 105, 110, 113]),
        "base": (0.5, [5.0, 5.0, 5.0, 5.0], [100, 102, 104, 106]),
        "downside": (0.3, [7.0, 9.0, 7.5, 5.5], [100, 85, 75, 80]),
    }
    rows = [
        (name, weight, year, *values)
        for name, (weight, *series) in paths.items()
        for year, values in enumerate(zip(*series, strict=True))
    ]
    return pd.DataFrame(rows, columns=["scenario", "weight", "time", "unemployment", "house prices"])
