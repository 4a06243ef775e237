"""How often the intervals hold the truth, over simulated samples: ``python -m bench.coverage [SAMPLES]``."""

import sys
import warnings

import numpy as np

import ctmc_fast as cf

from .suite import cases
from .tables import markdown


def rates_held(name, samples):
    """For 300 obligors a grade over four years: by sample, for each rate that expects 30 moves or more."""
    truth, hits = cases.paper_chain(name), []
    expected_counts = 1200 * truth.transition_matrix(1.0) * (np.arange(8) < 7)[:, None]
    common = cf.expected_statistics(truth.generator, expected_counts)[0] >= 30
    for seed in range(samples):
        bounds = cf.fit_em(truth.sample_transitions(300, horizon=[1.0] * 4, rng=seed)).confidence_interval()
        hits.append(((bounds.low <= truth.generator) & (truth.generator <= bounds.high))[common])
    return np.array(hits)


def pds_held(name, samples):
    """For 200 obligors a grade over a year, with an AAA→D rate of 0.001: by method, sample and grade."""
    rates = np.array(cases.paper_chain(name).generator)
    rates[0, -1] = 0.001
    truth, hits = cf.MarkovChain(cases.close_rows(rates)), {"profile": [], "delta": []}
    pd = truth.default_probability(1.0)
    for seed in range(samples):
        fit = cf.fit_em(truth.sample_transitions(200, rng=seed))
        for method, found in hits.items():
            bounds = fit.default_interval(1.0, method=method)
            found.append(((bounds.low <= pd) & (pd <= bounds.high))[:-1])
    return {method: np.array(found) for method, found in hits.items()}


def main(samples=1000):
    names, percent = ("stable", "unstable"), "{:.1%}".format
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        wald = {name: rates_held(name, samples).mean(axis=0) for name in names}
        pds = {name: pds_held(name, samples) for name in names}
    rows = ([name, len(each), *map(percent, (each.mean(), each.min(), each.max()))] for name, each in wald.items())
    print(markdown(["Generator", "Rates", "Mean coverage", "Lowest", "Highest"], rows))
    rows = ([name, method, *map(percent, each.mean(axis=0))] for name in names for method, each in pds[name].items())
    print(markdown(["Generator", "Method", *cases.STATES[:-1]], rows))
    print(f"{len(caught)} warnings", *dict.fromkeys(str(warning.message) for warning in caught[:20]), sep="\n")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
