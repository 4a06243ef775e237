"""Write the fixtures of the present stored format, in `data/format-*`.

``python -m tests.stored`` writes those that are missing, so add a new type to `one_of_each` and run it. To write one
again, delete it first; but never once its format has been released.
"""

import functools

import numpy as np

import ctmc_fast as cf
from ctmc_fast.base.storable import VERSION
from tests.support import DATA, quietly

COUNTS = [[80, 15, 5], [10, 70, 20], [0, 0, 0]]
INTEGRATED = "Losses-integrated"  # The example called "Losses" is simulated.


@functools.cache
def one_of_each():
    """A small result of each stored type, by the type's name; and a second `Losses`, from the other engine."""
    data = cf.Transitions(COUNTS, states=["A", "B", "D"])
    fit, histories = cf.fit_em(data), cf.Histories(["x", "x", "y", "y"], ["2020-01-01", "2021-06-30"] * 2, list("ABBD"))
    book = cf.Portfolio(
        [5, 7],
        rating=["A", "B"],
        obligor=["x", "y"],
        lgd=0.5,
        lgd_std=0.1,
        duration=2,
        sector=["s", "t"],
        loadings={"s": 0.3, "t": 0.4},
    )
    with quietly():
        posterior = cf.fit_mcmc(data, draws=8, chains=2, rng=0)
        charges = cf.risk_charges(
            book, fit.chain, yields=[0.02, 0.05], scenarios=20, sampled_chains=posterior.sample_chains(2, rng=0), rng=0
        )
        losses = charges.default_losses
        results = [
            data,
            fit,
            fit.chain,
            cf.fit_qog(data),
            posterior,
            histories,
            cf.fit_duration(histories),
            book,
            charges,
        ]
        results += [
            cf.fit_em_batch([COUNTS, np.zeros((3, 3))]),
            fit.diagnose(rng=0),
            fit.default_interval(),
            charges.idr,
        ]
        results += [losses, losses.contributions(0.5, by="obligor"), fit.chain.sample_paths("A", "D", 2, rng=0)]
        reviews = cf.Histories(list("xxxyyzz"), [0, 1, 1.5, 0, 0.5, 0, 1], ["B", "B", "NR", "B", "D", "B", "B"])
        results.append(cf.fit_smooth(reviews.snapshots(exact_default=True, end=2)))
        cycle = cf.fit_cycle(fit.chain.sample_transitions(50, horizon=[1] * 4, rng=0))
        loans = cf.Portfolio(
            [5, 7], rating=["A", "B"], maturity=2.5, rate=0.05, repayment=["linear", "annuity"], stage=2
        )
        results += [cycle, cycle.cycle, cf.PiecewiseChain([fit.chain, data], 1)]
        results.append(cf.calibrate(fit, [1, 2], [[0.05, 0.2], [np.nan, 0.35]]))
        results.append(cf.expected_credit_loss(loans, fit, sampled_chains=posterior.sample_chains(2, rng=0)))
        labelled = {"x": [0, 0, 1, 1, 2, 2, 1, 1, 0, 0], "kind": list("ppqqppqqqq")}
        panel = cf.Histories(np.repeat(range(5), 2), [0, 2] * 5, list("BBBDBDBBBD"), covariates=labelled)
        regression = cf.fit_regression(panel, ["x", "kind"], changes=[1])
        results += [panel, regression, regression.hazard_ratios()["x"]]
        logit = cf.fit_regression(panel, ["x", "kind"], step=2, splines={"x": 1})
        paths = cf.Forecasts({"scenario": list("ab"), "time": [0, 0], "weight": 0.5, "x": [0, 2]})
        results += [logit.chains_for({"kind": ["p", "q"]}, forecasts=paths), cf.DefaultCurves([1, 2], [[0.1], [0.3]])]
        momentum = cf.fit_momentum(fit.chain.sample_histories(4, horizon=9, review_rate=1, rng=0), snapshots=True)
        results += [momentum, momentum.after_downgrade(0.5)]
        results += [panel.default_curves([1, 2]), cf.backtest(logit, panel, horizon=2)]
        results.append(cf.Forecasts({"scenario": list("aab"), "time": [0, 1, 0], "weight": 0.5, "z": [1, np.nan, -2]}))
        integrated = cf.simulate_losses(cf.Portfolio([5, 7], pd=[0.05, 0.2]), engine="integrate", rng=0)
    return {type(result).__name__: result for result in results} | {INTEGRATED: integrated}


def fixtures(version):
    return DATA / f"format-{version}"


def write_missing():
    fixtures(VERSION).mkdir(exist_ok=True)
    for kind, result in one_of_each().items():
        path = fixtures(VERSION) / f"{kind}.json"
        if not path.exists():
            result.save(path)
            print("Wrote", path)


if __name__ == "__main__":
    write_missing()
