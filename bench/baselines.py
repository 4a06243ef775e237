"""What a good quant would write without this library."""

import functools
import math

import numba
import numpy as np
from scipy import linalg, special

_CHUNK = 1 << 18  # Numbers at a time, so that the arrays stay in cache.


def scipy_estep(generators, counts):
    """One block exponential for the whole E-step, on the whole stack at once."""
    h, transposed = generators.shape[-1], generators.swapaxes(1, 2)
    block = np.zeros((len(generators), 2 * h, 2 * h))
    block[:, :h, :h] = block[:, h:, h:] = transposed
    np.divide(counts, linalg.expm(generators), out=block[:, :h, h:], where=counts > 0)
    scale = block[:, :h, h:].max(axis=(1, 2), keepdims=True)  # A large block would cost needless squarings.
    block[:, :h, h:] /= scale
    integral = linalg.expm(block)[:, :h, h:] * scale
    return generators * integral * (1 - np.eye(h)), np.diagonal(integral, axis1=1, axis2=2)


def numpy_defaults(exposure, grade, pds, correlation, scenarios, random):
    """Conditional PDs by grade, against single-precision uniforms. Obligors are sorted by grade."""
    factor = random.standard_normal((scenarios, 1))
    chances = special.ndtr((special.ndtri(pds) - math.sqrt(correlation) * factor) / math.sqrt(1 - correlation))
    chances, losses = chances.astype(np.float32), np.zeros(scenarios)
    for g in range(len(pds)):
        amounts = exposure[grade == g].astype(np.float32)
        step = _CHUNK // len(amounts)
        for start in range(0, scenarios, step):
            limits = chances[start : start + step, g, None]
            defaults = random.random((len(limits), len(amounts)), dtype=np.float32) < limits
            losses[start : start + step] += defaults.astype(np.float32) @ amounts
    return losses


@numba.njit(fastmath=True)
def _default_loop(exposure, grade, thresholds, correlation, scenarios, random):
    losses, chances = np.zeros(scenarios), np.empty(len(thresholds))
    for s in range(scenarios):
        shift = math.sqrt(correlation) * random.standard_normal()
        for g in range(len(thresholds)):
            chances[g] = 0.5 * math.erfc((shift - thresholds[g]) / math.sqrt(2 - 2 * correlation))
        total = 0.0
        for i in range(len(exposure)):
            if random.random() < chances[grade[i]]:
                total += exposure[i]
        losses[s] = total
    return losses


def numba_defaults(exposure, grade, pds, correlation, scenarios, random):
    """Conditional PDs by grade, and one uniform an obligor."""
    return _default_loop(exposure, grade, special.ndtri(pds), correlation, scenarios, random)


@numba.njit
def _migration_loop(exposure, grade, cuts, unit_losses, correlation, scenarios, random):
    losses, own = np.zeros(scenarios), math.sqrt(1 - correlation)
    for s in range(scenarios):
        total = 0.0
        for _ in range(4):
            shift = math.sqrt(correlation) * random.standard_normal()
            for i in range(len(exposure)):
                z, g = shift + own * random.standard_normal(), grade[i]
                if not cuts[g, g] <= z < cuts[g, g + 1]:
                    end = 0
                    while z >= cuts[g, end + 1]:
                        end += 1
                    total += exposure[i] * unit_losses[g, end]
        losses[s] = total
    return losses


def numba_migrations(exposure, grade, generator, yields, duration, correlation, scenarios, random):
    """Four quarters at a constant level of risk, with one normal an obligor and quarter."""
    totals = np.cumsum(linalg.expm(generator / 4), axis=1)
    cuts = special.ndtri(np.column_stack([np.zeros(len(totals)), totals[:, :-1].clip(0, 1), np.ones(len(totals))]))
    unit_losses = np.column_stack([-np.expm1(np.subtract.outer(yields, yields) * duration), np.ones(len(yields))])
    return _migration_loop(exposure, grade, cuts, unit_losses, correlation, scenarios, random)


def numpy_factor_defaults(exposure, pd, loadings, scenarios, random):
    """Latent variables in single precision, a few scenarios at a time."""
    own = np.sqrt(1 - np.square(loadings).sum(axis=1))
    slopes, thresholds = (loadings.T / own).astype(np.float32), (special.ndtri(pd) / own).astype(np.float32)
    amounts, losses, step = exposure.astype(np.float32), np.empty(scenarios), _CHUNK // len(exposure)
    for start in range(0, scenarios, step):
        rows = min(step, scenarios - start)
        latent = random.standard_normal((rows, len(amounts)), dtype=np.float32)
        latent += random.standard_normal((rows, len(slopes)), dtype=np.float32) @ slopes
        losses[start : start + rows] = (latent < thresholds).astype(np.float32) @ amounts
    return losses


@numba.njit
def _bank_loop(grade, cuts, losses_by_end, factor_of, loadings, own, factors, scenarios, random):
    losses = np.zeros(scenarios)
    for s in range(scenarios):
        total = 0.0
        for _ in range(4):
            drawn = random.standard_normal(factors)
            for i in range(len(grade)):
                z = own[i] * random.standard_normal()
                for k in range(factor_of.shape[1]):
                    z += loadings[i, k] * drawn[factor_of[i, k]]
                g = end = grade[i]
                while z < cuts[g, end]:
                    end -= 1
                while z >= cuts[g, end + 1]:
                    end += 1
                if end != g:
                    total += losses_by_end[i, end]
        losses[s] = total
    return losses


def _bank_tables(book, generator, states, yields):
    """Each name's grade, each grade's cuts for a quarter from the best end down, and each name's loss in each end."""
    grade = np.array([states.index(rating) for rating in book["rating"].tolist()])
    totals = np.cumsum(linalg.expm(generator / 4), axis=1)
    cuts = special.ndtri(np.column_stack([np.zeros(len(totals)), totals[:, :-1].clip(0, 1), np.ones(len(totals))]))
    curve = np.array([yields[state] for state in states[:-1]])
    by_spread = -np.expm1((curve[grade, None] - curve) * book["duration"][:, None])
    return grade, cuts, book["exposure"][:, None] * np.column_stack([by_spread, book["lgd"]])


def bank_migrations(book, generator, states, yields):
    """A function of (scenarios, random): four quarters, with a normal for each name and quarter, its three loadings,
    and a walk over the cuts from its own grade. Its tables are made here, outside any timing."""
    tables, table = _bank_tables(book, generator, states, yields), book["loadings"]
    factor_of = np.nonzero(table)[1].reshape(len(table), -1).copy()
    loadings = np.take_along_axis(table, factor_of, axis=1)
    own = np.sqrt(1 - np.square(loadings).sum(axis=1))
    return functools.partial(_bank_loop, *tables, factor_of, loadings, own, table.shape[1])


def numpy_migrations(book, generator, states, yields):
    """The same in NumPy: in chunks, in single precision, and looking up the end only of those that move."""
    grade, cuts, losses_by_end = _bank_tables(book, generator, states, yields)
    loadings, cuts = book["loadings"].T.astype(np.float32), cuts.astype(np.float32)
    own = np.sqrt(1 - np.square(loadings).sum(axis=0))
    low, high = cuts[grade, grade], cuts[grade, grade + 1]

    def quarters(count, random):
        index = random.standard_normal((count, len(own)), np.float32) * own
        index += random.standard_normal((count, len(loadings)), np.float32) @ loadings
        quarter, name = np.nonzero((index < low) | (index >= high))
        end = np.sum(cuts[grade[name], 1:-1] <= index[quarter, name, None], axis=1)
        return np.bincount(quarter, losses_by_end[name, end], count)

    def simulate(scenarios, random):
        step = max(_CHUNK // len(own), 1)
        parts = [quarters(min(step, 4 * scenarios - start), random) for start in range(0, 4 * scenarios, step)]
        return np.concatenate(parts).reshape(-1, 4).sum(axis=1)

    return simulate


def numpy_credit_loss(book, grade, chains, weights, period=1 / 12):
    """Loans by months, a chunk at a time. The last, short month takes its share of that month's PD."""
    months = np.arange(math.ceil(book.maturity.max() / period) + 1)
    rises = sum(
        weights[name] * np.diff(chain.default_probability(months * period), axis=0).T for name, chain in chains.items()
    )
    k, step, losses = months[:-1], _CHUNK // len(months), np.empty((2, len(book)))
    is_annuity, is_bullet = book.repayment == "annuity", book.repayment == "bullet"
    for start in range(0, len(book), step):
        part = slice(start, start + step)
        n, log_growth = book.maturity[part, None] / period, np.log1p(book.rate[part, None] * period)
        grown = np.exp(k * log_growth)
        paid = np.where(is_annuity[part, None], (grown - 1) / np.expm1(n * log_growth), k / n * ~is_bullet[part, None])
        terms = rises[grade[part]] * np.clip(n - k, 0, 1) * (1 - paid) / grown
        losses[:, part] = np.array([terms[:, : round(1 / period)].sum(axis=1), terms.sum(axis=1)]) / np.exp(
            log_growth.T
        )
    return np.sum(book.exposure * book.lgd * np.choose(book.stage - 1, [*losses, 1.0]))
