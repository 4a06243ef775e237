"""Rating momentum on the doubled chain, written plainly: its generator, a simulation, and its two likelihoods.

States 0 to h - 1 are calm and h to 2h - 1 excited. The last of the h states is default.
"""

import numpy as np
from scipy.linalg import expm

import ctmc_fast as cf


def doubled(rates, ratios, relaxation):
    h = len(rates)
    up, down, default = ratios
    generator = np.zeros((2 * h, 2 * h))
    for i in range(h - 1):
        generator[h + i, i] = relaxation
        for j in range(h):
            ratio, to = (default, j) if j == h - 1 else (down, h + j) if j > i else (up, j)
            if j != i:
                generator[i, to] = rates[i, j]
                generator[h + i, to] = ratio * rates[i, j]
    return generator - np.diag(generator.sum(axis=1))


def banded_rates(grades):
    """Moves thin out with their length, and the rate of default doubles every few grades."""
    rank = np.arange(grades)
    notches = rank - rank[:, None]
    rates = np.zeros((grades + 1, grades + 1))
    rates[:-1, :-1] = np.where(notches > 0, 0.09, 0.11) * 0.2 ** (np.abs(notches) - 1.0) * (notches != 0)
    rates[:-1, -1] = 0.06 * 0.005 ** (1 - rank / (grades - 1))
    return rates


def simulate(generator, obligors, years, rng, *, gaps=None, withdrawal=0.0, exact_default=False):
    """Columns of records, for obligors who begin calm. With `gaps`, a function of a size, they are snapshots."""
    h = len(generator) // 2
    exits = -generator.diagonal()
    onward = np.cumsum(generator + np.diag(exits), axis=1) / np.where(exits > 0, exits, 1)[:, None]
    leaves = np.minimum(rng.exponential(1 / withdrawal, obligors) if withdrawal else np.inf, np.full(obligors, years))
    who, time, state = np.arange(obligors), np.zeros(obligors), rng.integers(h - 1, size=obligors)
    changes = [(who, time, state)]
    while len(who):
        time = time + rng.exponential(1 / exits[state])
        before, state = state, (rng.random(len(who))[:, None] > onward[state]).sum(axis=1)
        seen = (time < leaves[who]) & (state % h != before % h)
        changes.append((who[seen], time[seen], state[seen] % h))
        going = (time < leaves[who]) & (state != h - 1)
        who, time, state = who[going], time[going], state[going]
    who, time, state = map(np.concatenate, zip(*changes, strict=True))
    order = np.lexsort((time, who))
    who, time, state = who[order], time[order], state[order]
    defaults = who[state == h - 1], time[state == h - 1], state[state == h - 1]

    if gaps is not None:
        dates = np.cumsum(np.column_stack([np.zeros(obligors), gaps((obligors, 4 * int(years) + 4))]), axis=1)
        seen = dates <= leaves[:, None]
        at, when = np.nonzero(seen)[0], dates[seen]
        state = state[np.searchsorted(who * 2 * years + time, at * 2 * years + when, side="right") - 1]
        kept = (state != h - 1) | ((np.roll(state, 1) != h - 1) & (not exact_default))
        who, time, state = at[kept], when[kept], state[kept]
        if exact_default:
            who, time, state = map(np.concatenate, zip((who, time, state), defaults, strict=True))
    gone = np.setdiff1d(np.flatnonzero(leaves < years), defaults[0])
    labels = np.array([*range(1, h), "D", "NR"], dtype=object)
    return np.append(who, gone), np.append(time, leaves[gone]), labels[np.append(state, np.full(len(gone), h))]


def histories(generator, obligors, years, rng, **options):
    states = [*range(1, len(generator) // 2), "D"]
    return cf.Histories(*simulate(generator, obligors, years, rng, **options), states=states)


def log_likelihood(generator, records, *, snapshots, exact_default=False, end=None):
    """One obligor and one record at a time, with a vector of chances over all 2h states."""
    h = len(generator) // 2
    default = h - 1
    total = 0.0
    for _, rows in records.to_frame().groupby("obligor"):
        path = [
            (t, None if r == "NR" else records.states.index(r))
            for t, r in zip(rows["time"], rows["rating"], strict=True)
        ]
        if end is not None:
            path = [record for record in path if record[0] <= end] + [(end, None)]
        chances = None
        for (begun, i), (ended, j) in zip(path, path[1:], strict=False):
            if i is None or i == default:
                chances = None
                continue
            chances = np.eye(2 * h)[i] if chances is None else chances
            if snapshots:
                moved = chances @ expm(generator * (ended - begun))
                if j is None:
                    moved = np.delete(moved, default) if exact_default else chances
                elif j == default and exact_default:
                    moved = moved * generator[:, default]
                else:
                    moved = moved * (np.arange(2 * h) % h == j)
            else:
                here = np.arange(2 * h) % h == i
                moved = chances @ expm(generator * np.outer(here, here) * (ended - begun))
                if j not in (None, i):
                    moved = (moved @ generator) * (np.arange(2 * h) % h == j)
            total += np.log(moved.sum())
            chances = moved / moved.sum()
    return total
