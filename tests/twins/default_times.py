"""Portfolio losses the obvious way, with a time of default for every obligor, period and scenario."""

import numpy as np
from scipy import linalg, stats


def balances(maturity, rate, repayment, months):
    """At the start of each month, by walking the schedule."""
    n, interest = maturity * 12, rate / 12 * (repayment == "annuity")
    instalment = 0.0 if repayment == "bullet" else interest / (1 - (1 + interest) ** -n) if interest else 1 / n
    left = [1.0]
    for _ in range(months):
        left.append(max(left[-1] * (1 + interest) - instalment, 0.0))
    return np.array(left)


def factor_steps(random, scenarios, lengths, correlation, given):
    """``(scenarios, periods, factors)``, standardised: normal vectors, conditioned on sums of their entries."""
    k, shares = len(correlation), np.array(lengths) / sum(lengths)
    covariance = np.kron(np.eye(len(lengths)), correlation)
    sums = np.kron(np.sqrt(shares), np.eye(k))[list(given)]
    gain = covariance @ sums.T @ np.linalg.inv(sums @ covariance @ sums.T)
    draws = random.multivariate_normal(gain @ list(given.values()), covariance - gain @ sums @ covariance, scenarios)
    return draws.reshape(scenarios, len(lengths), k)


def simulate(
    positions, generators, yields, *, lengths, correlation, given, degrees, floor, lgd_correlation, scenarios, rng
):
    """Each position's loss and each factor's value, by scenario. A position is a dict; default is the last state."""
    random = np.random.default_rng(rng)
    factors = factor_steps(random, scenarios, lengths, correlation, given)
    losses = np.zeros((scenarios, len(positions)))
    for period, length in enumerate(lengths):
        scale = np.sqrt(random.chisquare(degrees, scenarios) / degrees)
        draws = {name: random.standard_normal((2, scenarios)) for name in sorted({one["obligor"] for one in positions})}
        for k, one in enumerate(positions):
            generator, curve, grade = generators[one["segment"]], np.array(yields[one["segment"]]), one["grade"]
            own, own_lgd = draws[one["obligor"]]
            systematic, variance = factors[:, period] @ one["loadings"], one["loadings"] @ correlation @ one["loadings"]
            uniform = stats.t.cdf((systematic + np.sqrt(1 - variance) * own) / scale, degrees)

            times = np.linspace(0, length, 400)
            pds = np.array([max(linalg.expm(generator * t)[grade, -1], 1 - (1 - floor) ** t) for t in times])
            defaults, time = uniform < pds[-1], np.interp(uniform, pds, times)
            lgd = one["lgd"]
            if one["lgd_std"]:
                size = lgd * (1 - lgd) / one["lgd_std"] ** 2 - 1
                latent = -np.sqrt(lgd_correlation / variance) * systematic + np.sqrt(1 - lgd_correlation) * own_lgd
                law, lgd = stats.beta(lgd * size, (1 - lgd) * size), np.zeros(scenarios)
                lgd[defaults] = law.ppf(stats.norm.cdf(latent[defaults]))
            left = balances(one["maturity"], one["rate"], one["repayment"], int(12 * length) + 1)
            in_default = one["exposure"] * lgd * left[(12 * time).astype(int)] * (time < one["maturity"])

            survival = linalg.expm(generator * length)[grade, -2::-1]
            edges = pds[-1] + (1 - pds[-1]) * np.cumsum(survival / survival.sum())
            end = len(survival) - 1 - np.searchsorted(edges[:-1], uniform)
            moved = one["exposure"] * -np.expm1(-(curve[end] - curve[grade]) * one["duration"])
            moved *= left[int(12 * length + 1e-9)] * (one["maturity"] > length)
            losses[:, k] += np.where(defaults, in_default, moved)
    return losses, np.einsum("spk,p->sk", factors, np.sqrt(np.array(lengths) / sum(lengths)))
