"""Portfolio simulation."""

import functools
import warnings

import numpy as np

import ctmc_fast as cf

from . import bank_book, cases


class Losses:
    params = [["standard", "migration", "ten factors"], [1000, 100_000], [1000, 10_000]]
    param_names = ["book", "obligors", "scenarios"]

    def setup(self, book, obligors, scenarios):
        warnings.simplefilter("ignore", cf.ResultWarning)
        if book == "migration":
            terms = {"mode": "migration", "liquidity_horizon": 0.25, "yields": cases.paper_yields()}
            model = cases.rated_book(obligors), cases.paper_chain("stable")
        else:
            terms = {"correlation": cases.STANDARD_CORRELATION}
            model = (cases.standard_book(obligors) if book == "standard" else cases.factor_book(obligors),)
        self.simulate = functools.partial(cf.simulate_losses, *model, **terms, rng=0, workers=1)
        self.simulate(scenarios=1)

    def time_losses(self, book, obligors, scenarios):
        self.simulate(scenarios=scenarios)

    def time_with_contributions(self, book, obligors, scenarios):
        self.simulate(scenarios=scenarios).contributions()

    peakmem_with_contributions = time_with_contributions


class Charges:
    params, param_names = [[100_000, 1_500_000]], ["scenarios"]

    def setup(self, scenarios):
        self.model = cf.read_portfolio(cases.EXAMPLES / "mixed.csv"), cases.paper_chain("unstable")
        self.time_mixed_portfolio(20_000)

    def time_mixed_portfolio(self, scenarios):
        cf.risk_charges(*self.model, yields=cases.paper_yields(), scenarios=scenarios, rng=0, workers=1)

    peakmem_mixed_portfolio = time_mixed_portfolio


class BankBook:
    """All three charges to 0.25%."""

    params, param_names = [[10_000, 100_000, 1_000_000]], ["names"]
    timeout = 600

    def setup(self, names):
        warnings.simplefilter("ignore", cf.ResultWarning)
        self.model = cases.bank_model(names)
        cf.risk_charges(**cases.bank_model(3000), precision=0.1, rng=0).migration_losses.contributions()

    def time_charges(self, names):
        cf.risk_charges(**self.model, rng=0, workers=1)

    def time_exact_scenarios(self, names):
        terms = {"mode": "migration", "liquidity_horizon": 0.25, "scenarios": 100_000_000 // names}
        cf.simulate_losses(**self.model, **terms, rng=0, workers=1)

    def peakmem_with_contributions(self, names):
        cf.risk_charges(**self.model, precision=0.01, rng=0).migration_losses.contributions()


class OtherBooks:
    """The charges to 0.25%."""

    params, param_names = [["readme", "desk", "hedged", "five giants"]], ["book"]

    def setup(self, book):
        warnings.simplefilter("ignore", cf.ResultWarning)
        self.model = cases.model_of(book)
        cf.risk_charges(**self.model, precision=0.1, rng=0)

    def time_charges(self, book):
        cf.risk_charges(**self.model, rng=0, workers=1)


class PartsOfTheBankBook:
    def setup(self):
        warnings.simplefilter("ignore", cf.ResultWarning)
        terms = {"mode": "migration", "liquidity_horizon": 0.25, "precision": 0.0025, "levels": 0.975}
        self.losses = cf.simulate_losses(**cases.bank_model(), **terms, rng=0, workers=1)
        self.deals = cf.Portfolio(**bank_book.positions(100, seed=1))

    def time_contributions(self):
        self.losses.contributions()

    def time_deals(self):
        self.losses.incremental(self.deals, by="position")


class EconomicCapital:
    params, param_names = [[500, 10_000]], ["names"]

    def setup(self, names):
        warnings.simplefilter("ignore", cf.ResultWarning)
        model = cf.Portfolio(**bank_book.bonds(names)), cases.bank_chain()
        self.simulate = functools.partial(cf.simulate_losses, *model, scenarios=5000, rng=0, workers=1)
        self.simulate(mode="migration", yields=bank_book.curves(), horizon=2, step=1).scenario_losses(by="period")
        self.run = self.simulate()
        self.time_scenario_losses(names)

    def time_five_steps(self, names):
        self.simulate(horizon=5, step=1)

    def time_valuation(self, names):
        self.simulate(mode="migration", yields=bank_book.curves(), scenarios=1)

    def time_given_factors(self, names):
        self.simulate(given={0: np.random.default_rng(0).standard_normal(5000)})

    def time_scenario_losses(self, names):
        self.run.scenario_losses()


class MonteCarloToAPrecision:
    """The bank book's charges to 1%."""

    def setup(self):
        warnings.simplefilter("ignore", cf.ResultWarning)
        self.model = cases.bank_model()
        cf.risk_charges(**self.model, scenarios=1000, rng=0)

    def time_charges(self):
        cf.risk_charges(**self.model, precision=0.01, engine="simulate", rng=0, workers=1)


class DeskBook:
    params, param_names = [[False, True]], ["rollover"]

    def setup(self, rollover):
        self.model = cases.desk_model()
        cf.simulate_losses(**self.model, scenarios=100, rng=0)

    def time_scenarios(self, rollover):
        cf.simulate_losses(**self.model, rollover=rollover, scenarios=50_000, rng=0, workers=1)


class BankBookOnTwoThreads:
    def setup(self):
        warnings.simplefilter("ignore", cf.ResultWarning)
        self.model = cases.bank_model(100_000)
        cf.risk_charges(**cases.bank_model(3000), precision=0.1, rng=0)

    def time_charges(self):
        cf.risk_charges(**self.model, rng=0, workers=2)
