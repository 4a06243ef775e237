"""Fits to the loan book's panel, which several test files share."""

import functools

import numpy as np

import ctmc_fast as cf
from bench.suite import cases, loan_book
from tests.support import quietly
from tests.twins import loans as twin

CLOCKS = {"age": 12}
FORECASTS = cf.Forecasts(loan_book.forecasts())
STEPS = {"monthly": 1 / 12, "quarterly": 0.25, "continuous": None}


@functools.cache
def fit_of(kind, loans=3000):
    panel = loan_book.panel(loans)
    if kind == "quarterly":
        panel = panel[((12 * panel.time).round() % 3 == 0) | panel.status.isin(["Default", "Prepaid"])]
    allowed = None
    if kind == "continuous":
        allowed = np.zeros((len(loan_book.STATES),) * 2, bool)
        allowed[tuple(zip(*loan_book.MOVES, strict=True))] = True
        allowed[1, 3] = False  # Routes through Current explain it, so its effects have no maximum to find.
    with quietly():
        records = cases.loan_histories(panel)
        return cf.fit_regression(records, cases.LOAN_COVARIATES, step=STEPS[kind], splines={"age": 5}, allowed=allowed)


def chains_of(kind, table, forecasts=FORECASTS):
    with quietly():
        return fit_of(kind).chains_for(table, forecasts=forecasts, clocks=CLOCKS)


def plain_rows(kind, loan, times, scenario):
    own = loan_book.forecasts().set_index("scenario").loc[scenario]
    starts, values = own.time.to_numpy(), own.unemployment.to_numpy()

    def path(t):
        return {"unemployment": values[np.searchsorted(starts, t) - 1]}

    return twin.rows_at(fit_of(kind), loan, list(times), path=path, clocks=CLOCKS)
