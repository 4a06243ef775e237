"""The credit cycle, and expected credit loss."""

import warnings

import ctmc_fast as cf

from . import cases, loan_book


class Cycle:
    def setup(self):
        self.data = cases.cycle_years()
        self.fit = cf.fit_cycle(self.data)

    def time_fit(self):
        cf.fit_cycle(self.data)

    def time_intervals(self):
        self.fit.default_interval()


class ExpectedCreditLoss:
    params, param_names = [[10_000, 1_000_000]], ["loans"]

    def setup(self, loans):
        self.book, self.scenarios = cases.pooled_loans(loans), cases.scenarios()
        cf.expected_credit_loss(cases.pooled_loans(10), **self.scenarios)

    def time_three_scenarios(self, loans):
        cf.expected_credit_loss(self.book, **self.scenarios, workers=1)

    peakmem_three_scenarios = time_three_scenarios


class LoanCurves:
    params, param_names = [[1 / 12, None]], ["step"]

    def setup(self, step):
        warnings.simplefilter("ignore", cf.ResultWarning)
        self.histories = cases.loan_histories(loan_book.panel(5000))
        table, forecasts = loan_book.book(50_000), cf.Forecasts(loan_book.forecasts())
        self.chains, self.indexed = (
            self._fit(step).chains_for(table, forecasts=forecasts, clocks={"age": 12}, indexed=indexed)
            for indexed in (None, cases.INDEXED)
        )
        self.book = cases.loan_portfolio(table)
        self.time_three_scenarios(step)

    def _fit(self, step):
        return cf.fit_regression(self.histories, cases.LOAN_COVARIATES, step=step, splines={"age": 3}, workers=1)

    def time_fit(self, step):
        self._fit(step)

    def time_three_scenarios(self, step):
        cf.expected_credit_loss(self.book, self.chains, workers=1)

    def time_indexed_with_an_lgd_curve(self, step):
        cf.expected_credit_loss(self.book, self.indexed, lgd=cases.LGD_CURVE, workers=1)
