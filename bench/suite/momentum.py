"""Rating momentum."""

import warnings

import ctmc_fast as cf

from . import cases


class Momentum:
    params, param_names = [False, True], ["snapshots"]

    def setup(self, snapshots):
        chain = cases.paper_chain("unstable")
        self.histories = chain.sample_histories(100, horizon=10, review_rate=1 if snapshots else None, rng=0)
        self.time_fit(snapshots)

    def time_fit(self, snapshots):
        with warnings.catch_warnings(action="ignore", category=cf.FitWarning):  # A Markov chain has no momentum.
            cf.fit_momentum(self.histories, snapshots=snapshots)
