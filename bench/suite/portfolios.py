"""Portfolio simulation."""

import functools

import ctmc_fast as cf

from . import cases


class Losses:
    params = [["standard", "migration", "ten factors"], [1000, 100_000], [1000, 10_000]]
    param_names = ["book", "obligors", "scenarios"]

    def setup(self, book, obligors, scenarios):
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
