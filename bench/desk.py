"""What maturities cost on the desk book, and whether its errors are honest: ``python -m bench.desk``."""

import argparse
import time

import numpy as np

import ctmc_fast as cf

from .suite import cases
from .tables import duration, markdown

_TIMED_SCENARIOS, _ROUNDS = 50_000, 5
_MOST_COST = 1.25  # Times that with `rollover=True`.
_PRECISION = 0.01
_LARGE_LOSS = 600


def cost(model):
    seconds = {False: [], True: []}
    for _ in range(_ROUNDS):
        for rollover, found in seconds.items():
            began = time.perf_counter()
            cf.simulate_losses(**model, rollover=rollover, scenarios=_TIMED_SCENARIOS, rng=0, workers=1)
            found.append((time.perf_counter() - began) / _TIMED_SCENARIOS)
    mature, renewed = min(seconds[False]), min(seconds[True])
    row = [duration(mature), duration(renewed), f"{mature / renewed:.2f}×", f"{_MOST_COST}×"]
    return markdown(["A scenario, with maturities", "With rollover", "Cost", "Aim, at most"], [row])


def figures(model, **options):
    run = cf.simulate_losses(**model, **options)
    return {
        "Expected loss": run.expected_loss(),
        "VaR 99.9%": run.value_at_risk(),
        "ES 97.5%": run.expected_shortfall(),
        f"The chance of losing over {_LARGE_LOSS}": run.tail_probability(_LARGE_LOSS),
        "The first factor in the tail": run.tail_factors()[0],
    }


def honesty(model, seeds, scenarios):
    """The spread over seeds cannot show a bias, so the mean is set beside a long run of plain Monte Carlo."""
    runs = [figures(model, precision=_PRECISION, rng=seed) for seed in range(seeds)]
    plain = figures(model, scenarios=scenarios, importance_sampling=False, rng=seeds)
    rows = []
    for name in runs[0]:
        values, errors = np.array([(run[name].value, run[name].standard_error) for run in runs]).T
        spread = values.std(ddof=1)
        mean = f"{values.mean():.5g} ± {spread / np.sqrt(seeds):.2g}"
        reference = f"{plain[name].value:.5g} ± {plain[name].standard_error:.2g}"
        rows.append([name, mean, reference, f"{spread / np.sqrt(np.mean(errors**2)):.2f}"])
    return markdown(["Figure", "Mean", "Plain Monte Carlo", "Spread over reported error"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--plain-scenarios", type=int, default=2_000_000)
    arguments = parser.parse_args()
    desk = cases.desk_model()
    print(cost(desk), honesty(desk, arguments.seeds, arguments.plain_scenarios), sep="\n\n")
