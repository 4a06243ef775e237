"""Path samplers."""

import warnings

import ctmc_fast as cf

from . import cases


class Sweeps:
    params = [["uniformization", "rejection", "metropolis"], [8, 24], [100, 10_000]]
    param_names = ["sampler", "states", "obligors_a_grade"]

    def setup(self, sampler, states, obligors):
        warnings.simplefilter("ignore", cf.ResultWarning)  # So few sweeps cannot mix.
        self.data = cf.MarkovChain(cases.rating_generator(states)).sample_transitions(obligors, rng=0)
        cf.fit_mcmc(self.data, sampler=sampler, draws=1, burn_in=0, chains=1, rng=0)

    def time_fifty(self, sampler, states, obligors):
        cf.fit_mcmc(self.data, sampler=sampler, draws=50, burn_in=0, chains=1, rng=0, workers=1)

    peakmem_fifty = time_fifty


class Paths:
    params, param_names = [[1000, 100_000]], ["obligors"]

    def setup(self, obligors):
        self.chain = cases.paper_chain("unstable")
        self.time_histories(7)
        self.time_between_end_points(1)

    def time_histories(self, obligors):
        self.chain.sample_histories(obligors // 7, horizon=10, rng=0)

    def time_between_end_points(self, obligors):
        self.chain.sample_paths("AAA", "D", obligors, horizon=5, rng=0)

    peakmem_histories = time_histories
