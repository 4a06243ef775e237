"""The desk book: bonds, hedges and equities on 3,000 issuers, long and short, a sixth maturing within the year."""

import numpy as np

from . import bank_book

REGIONS, INDUSTRIES = 7, 11
STATES = bank_book.STATES
LGD_CORRELATION = 0.3
LGDS = np.array([(0.25, 0.15), (0.6, 0.25), (0.8, 0.18), (1.0, 0.0)])  # Mean and deviation, by seniority.
SENIOR, EQUITY = 1, 3


def generators():
    """By segment. Sovereigns move and default more slowly."""
    return {"corporate": bank_book.generator(), "sovereign": 0.6 * bank_book.generator()}


def factor_correlation():
    is_region = np.arange(REGIONS + INDUSTRIES) < REGIONS
    matrix = np.where(is_region[:, None] == is_region, np.where(is_region, 0.6, 0.5), 0.35)
    np.fill_diagonal(matrix, 1.0)
    return matrix


def positions(issuers=3000, seed=0):
    """The arguments of `Portfolio`."""
    rng = np.random.default_rng(seed)
    everyone = np.arange(issuers)
    is_sovereign = everyone < issuers // 40
    shares = np.exp(-0.5 * ((np.arange(bank_book.GRADES) - 10) / 4.0) ** 2)
    grade = rng.choice(bank_book.GRADES, issuers, p=shares / shares.sum())
    size = rng.lognormal(1.0, 1.1, issuers) * np.where(is_sovereign, 12, 1) * np.exp(-0.12 * (grade - 10))
    loadings = np.zeros((issuers, REGIONS + INDUSTRIES))
    loadings[everyone, rng.integers(REGIONS, size=issuers)] = rng.uniform(0.25, 0.45, issuers) * (
        1 + 0.6 * is_sovereign
    )
    loadings[everyone, REGIONS + rng.integers(INDUSTRIES, size=issuers)] = (
        rng.uniform(0.15, 0.4, issuers) * ~is_sovereign
    )

    bond = np.repeat(everyone, 1 + rng.poisson(1.5, issuers))
    bonds = size[bond] * rng.uniform(0.3, 1.5, len(bond)) * rng.choice([1, -1], len(bond), p=[0.8, 0.2])
    hedge = everyone[rng.random(issuers) < 0.6]
    hedges = -np.bincount(bond, bonds)[hedge] * rng.uniform(0.7, 1.1, len(hedge))
    equity = everyone[(rng.random(issuers) < 0.4) & ~is_sovereign]
    equities = size[equity] * rng.normal(0.0, 0.4, len(equity))

    issuer = np.concatenate([bond, hedge, equity])
    bond_ranks = np.where(is_sovereign[bond], SENIOR, rng.choice(3, len(bond), p=[0.1, 0.7, 0.2]))
    rank = np.concatenate([bond_ranks, np.full(len(hedge), SENIOR), np.full(len(equity), EQUITY)])
    bond_ends = np.where(rng.random(len(bond)) < 0.15, rng.uniform(0.05, 1, len(bond)), rng.uniform(1, 10, len(bond)))
    hedge_ends = rng.choice([0.25, 0.5, 0.75, 5.0], len(hedge), p=[0.15, 0.15, 0.1, 0.6])
    return {
        "exposure": np.concatenate([bonds, hedges, equities]),
        "obligor": issuer,
        "rating": np.array(STATES)[grade[issuer]],
        "lgd": LGDS[rank, 0],
        "lgd_std": LGDS[rank, 1],
        "maturity": np.concatenate([bond_ends, hedge_ends, np.full(len(equity), 30.0)]),
        "loadings": loadings[issuer],
        "columns": {"segment": np.where(is_sovereign[issuer], "sovereign", "corporate")},
    }
