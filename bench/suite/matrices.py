"""Exponentials, the E-step, EM and its error bars."""

import importlib.util
import inspect

import numpy as np

import ctmc_fast as cf
from ctmc_fast import autodiff

from . import cases


class Exponentials:
    params, param_names = [[8, 24, 64, 256]], ["states"]

    def setup(self, states):
        self.chain = cf.MarkovChain(cases.rating_generator(states))
        self.horizons = np.linspace(0.1, 30, 1 + 40_000 // states**2)
        self.time_van_loan(states)
        self.time_transition_matrices(states)

    def time_transition_matrices(self, states):
        self.chain.transition_matrix(self.horizons)

    def time_van_loan(self, states):
        cf.van_loan(self.chain.generator, np.ones((states, states)), self.horizons)

    peakmem_van_loan = time_van_loan


class EStep:
    params, param_names = [[8, 24, 64], [1, 100, 2000]], ["states", "batch"]

    def setup(self, states, batch):
        self.batch = cases.estep_batch(states, batch)
        cf.expected_statistics(self.batch[0][0], self.batch[1][0])

    def time_batch(self, states, batch):
        cf.expected_statistics(*self.batch)

    peakmem_batch = time_batch


class Fit:
    params, param_names = [[8, 24, 48]], ["states"]

    def setup(self, states):
        self.data = cf.MarkovChain(cases.rating_generator(states)).sample_transitions(1000, rng=0)
        self.time_standard_errors(states)
        self.time_qog(states)

    def time_em(self, states):
        cf.fit_em(self.data)

    def time_qog(self, states):
        cf.fit_qog(self.data)

    def time_standard_errors(self, states):
        cf.fit_em(self.data).standard_errors()

    peakmem_standard_errors = time_standard_errors


class Profile:
    def setup(self):
        self.fit = cf.fit_em(cases.example_matrix("sp-2000"))
        self.time_default_interval()

    def time_default_interval(self):
        self.fit.default_interval(1.0)


class NotchedProfile:
    """A thin year on 22 states, where the best grades' PDs are tiny and their upper bounds far away."""

    def setup(self):
        self.fit = cf.fit_em(cases.thin_year())
        threaded = "workers" in inspect.signature(self.fit.default_interval).parameters  # Release 0.1.0 is not.
        self.one_thread = {"workers": 1} if threaded else {}
        self.time_default_interval()

    def time_default_interval(self):
        self.fit.default_interval(1.0, **self.one_thread)

    def time_default_interval_on_all_cores(self):
        self.fit.default_interval(1.0)


class Notched:
    """The estimators that suit a thin year on 22 states."""

    def setup(self):
        self.data = cases.thin_year()
        cf.fit_smooth(self.data)
        self.time_mcmc()

    def time_smooth(self):
        cf.fit_smooth(self.data)

    def time_mcmc(self):
        cf.fit_mcmc(self.data, rng=0, workers=1)


class Batch:
    params, param_names = [[100, 10_000]], ["batch"]

    def setup(self, batch):
        self.counts = cases.resamples(batch)
        cf.fit_em_batch(self.counts[:1])

    def time_resamples(self, batch):
        cf.fit_em_batch(self.counts, workers=1)

    peakmem_resamples = time_resamples


class Panel:
    params, param_names = [[10_000, 100_000, 1_000_000]], ["observations"]

    def setup(self, observations):
        self.data = cases.panel(observations)
        cf.fit_em(cases.panel(10_000))

    def time_em(self, observations):
        cf.fit_em(self.data)

    peakmem_em = time_em


BATCH_SIZES = {8: 10_000, 21: 2000, 64: 200, 200: 20}  # By the number of states.


def dense_generators(count, states):
    rates = np.random.default_rng(0).exponential(1 / states, (count, states, states)) * (1 - np.eye(states))
    return rates - np.eye(states) * rates.sum(axis=2, keepdims=True)


class AnyExponential:
    params, param_names = [list(BATCH_SIZES)], ["states"]

    def setup(self, states):
        self.matrices = dense_generators(BATCH_SIZES[states], states)
        self.time_gradient(states)

    def time_expm(self, states):
        cf.expm(self.matrices, workers=1)

    def time_many_times(self, states):
        cf.expm(self.matrices[0], np.linspace(0, 2, len(self.matrices)), workers=1)

    def time_gradient(self, states):
        cf.expm_gradient(self.matrices, self.matrices, workers=1)


class Adapters:
    """Value and gradient. asv skips a framework that is not installed."""

    params, param_names = [["jax", "torch"], list(BATCH_SIZES)], ["framework", "states"]

    def setup(self, framework, states):
        if importlib.util.find_spec(framework) is None:
            raise NotImplementedError
        module, matrices = importlib.import_module(framework), dense_generators(BATCH_SIZES[states], states)
        if framework == "jax":
            module.config.update("jax_enable_x64", True)
            compiled = module.jit(module.value_and_grad(lambda a: autodiff.jax_expm(a, workers=1)[:, 0, -1].sum()))
            self.work = lambda: module.block_until_ready(compiled(matrices))
        else:
            tensor = module.from_numpy(matrices).requires_grad_()
            self.work = lambda: autodiff.torch_expm(tensor, workers=1)[:, 0, -1].sum().backward()
        self.work()

    def time_value_and_gradient(self, framework, states):
        self.work()
