"""How well a fit to the loan book's panel finds the truth: ``python -m bench.loan_coverage``.

It sets the fitted lifetime losses against the true ones, and counts how often the 95% interval for unemployment holds
its true effect when each month also has a shock that the model does not know of.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import ctmc_fast as cf

from .suite import cases, loan_book
from .tables import markdown

_SHOCK = 0.2  # The deviation of each month's shock to the log odds of falling late.
_MONTHS = 96


def shocked_panel(loans, seed, shock=_SHOCK):
    """As `loan_book.panel`, for loans that are all on the book at the start."""
    random = np.random.default_rng(seed)
    table = loan_book.book(loans, seed)
    state, live, parts = np.zeros(loans, int), np.arange(loans), []
    for month in range(_MONTHS + 1):
        unemployment = 4.5 + 4.5 * np.exp(-0.5 * ((month - 0.6 * _MONTHS) / 12) ** 2)
        score, ltv, age = (table[name].to_numpy()[live] for name in ("score", "ltv", "age"))
        known = {"score": score, "ltv": ltv, "unemployment": unemployment, "age": age + month}
        status = np.array(loan_book.STATES)[state[live]]
        parts.append(pd.DataFrame({"loan": live, "time": month / 12, "status": status, **known}))
        odds = loan_book.monthly_matrices(**known)[np.arange(len(live)), state[live]]
        odds[state[live] == 0, 1] *= np.exp(random.normal(0, shock))
        bounds = (odds / odds.sum(axis=1, keepdims=True)).cumsum(axis=1)[:, :-1]
        was_live = state[live] < loan_book.STATES.index("Prepaid")
        state[live] = (random.random((len(live), 1)) > bounds).sum(axis=1)
        live = live[was_live]
    return pd.concat(parts, ignore_index=True)


def true_curves(table, months):
    """By scenario."""
    curves = {}
    for scenario, path in loan_book.forecasts().groupby("scenario"):
        row = 1.0 * (table.rating.to_numpy()[:, None] == np.array(loan_book.STATES))
        score, ltv, age = (table[name].to_numpy() for name in ("score", "ltv", "age"))
        pds = []
        for month in range(months):
            unemployment = path.unemployment.iloc[min(month // 12, len(path) - 1)]
            row = np.einsum("ni,nij->nj", row, loan_book.monthly_matrices(score, ltv, unemployment, age + month))
            pds.append(row[:, -1])
        curves[scenario] = cf.DefaultCurves(np.arange(1, months + 1) / 12, pds)
    return curves


def losses_over_truth(fit, loans):
    """The ratio of the lifetime losses, by present state."""
    table = loan_book.book(loans)
    book, forecasts = cases.loan_portfolio(table), cf.Forecasts(loan_book.forecasts())
    fitted = cf.expected_credit_loss(book, fit.chains_for(table, forecasts=forecasts, clocks={"age": 12}))
    truth = cf.expected_credit_loss(book, true_curves(table, 300), weights=forecasts.weights)
    return {
        state: fitted.lifetime[own].sum() / truth.lifetime[own].sum()
        for state, own in table.groupby("rating").groups.items()
    }


def coverage(panels, loans):
    truth = loan_book.MOVES[0, 1][3]
    held = []
    for seed in range(panels):
        ratio = cases.loan_fit(shocked_panel(loans, seed)).hazard_ratios()["unemployment"]
        held.append(ratio.low[0, 1] < np.exp(truth) < ratio.high[0, 1])
    return np.mean(held)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--panels", type=int, default=200)
    panels = parser.parse_args().panels
    warnings.simplefilter("ignore", cf.ResultWarning)
    rows = []
    for name, step in {"Monthly logits": 1 / 12, "Continuous time": None}.items():
        ratios = losses_over_truth(cases.loan_fit(loan_book.panel(40_000), step), 10_000)
        rows.append([name, *(f"{ratios[state] - 1:+.1%}" for state in loan_book.STATES[:3])])
    print(markdown(["Lifetime loss against the truth", *loan_book.STATES[:3]], rows))
    print(f"\nThe interval for unemployment covers {coverage(panels, 5000):.1%} of {panels} panels.")
