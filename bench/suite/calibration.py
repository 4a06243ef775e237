"""Calibration to cumulative default rates, whose time should grow about in proportion to the horizons."""

import numpy as np

import ctmc_fast as cf

from . import cases


class Calibration:
    params, param_names = [12, 120], ["months"]

    def setup(self, months):
        self.chain = cases.paper_chain("unstable")
        self.t = np.arange(1, months + 1) / 12
        self.rates = 0.8 * self.chain.default_probability(self.t)[:, :-1]
        cf.calibrate(self.chain, self.t[:2], self.rates[:2])

    def time_calibrate(self, months):
        cf.calibrate(self.chain, self.t, self.rates)

    def peakmem_calibrate(self, months):
        cf.calibrate(self.chain, self.t, self.rates)
