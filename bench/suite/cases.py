"""The inputs that the benchmarks, the studies and the tests share."""

from pathlib import Path

import numpy as np

import ctmc_fast as cf

from . import bank_book, desk_book, loan_book

EXAMPLES = Path(__file__).parents[2] / "examples"
STATES = ("AAA", "AA", "A", "BBB", "BB", "B", "C", "D")
NOTCHES = (
    "Aaa",
    *(f"{letters}{notch}" for letters in ("Aa", "A", "Baa", "Ba", "B", "Caa") for notch in (1, 2, 3)),
    "Ca",
    "C",
    "Default",
)
STANDARD_PDS = np.array([0.0001, 0.0002, 0.0006, 0.002, 0.009, 0.045, 0.25])
PAPERS_PRIOR = {"prior_shape": 1.0, "prior_rate": 5.0}
STANDARD_CORRELATION = 0.2
SP_GRADES = ("A", "BBB", "BB", "B", "CCC")
SP_PDS, SP_CORRELATION = np.array([0.000427, 0.002286, 0.00976, 0.050388, 0.20792]), 0.05527
SP_OBLIGORS = np.array([743, 513, 361, 380, 39])


def example_matrix(name):
    return np.loadtxt(EXAMPLES / f"{name}.csv", delimiter=",", skiprows=1, usecols=range(1, 9))


def paper_chain(name):
    """The paper's "stable" or "unstable" generator."""
    return cf.MarkovChain(example_matrix(f"{name}-generator"), states=STATES)


def paper_yields():
    return dict(zip(STATES, np.loadtxt(EXAMPLES / "yields.csv", delimiter=",", skiprows=1, usecols=1), strict=False))


def close_rows(rates):
    """The generator with these rates off the diagonal."""
    rates = np.where(np.eye(rates.shape[-1], dtype=bool), 0.0, rates)
    return rates - np.eye(rates.shape[-1]) * rates.sum(axis=-1, keepdims=True)


def rating_generator(h, rng=0):
    """Rates that halve with each notch, an exit rate of about 0.3 a year, and default last."""
    distance = np.abs(np.subtract.outer(np.arange(h), np.arange(h)))
    rates = 0.15 * np.random.default_rng(rng).uniform(0.5, 1.5, (h, h)) * 0.5 ** np.minimum(distance, 10)
    rates[-1] = 0.0
    return close_rows(rates)


def thin_year():
    """150 obligors a grade on 22 states, none moving more than three notches at once, so the best PDs are tiny."""
    rates = np.triu(np.tril(rating_generator(22), 3), -3)
    return cf.MarkovChain(close_rows(rates), states=NOTCHES).sample_transitions(150, rng=0)


def estep_batch(h, n):
    """`n` different generators, each with a year's counts for 1,000 obligors a grade."""
    generators = np.array([rating_generator(h, k) for k in range(min(n, 50))])
    counts = np.array([cf.MarkovChain(q).sample_transitions(1000, rng=0).counts[0] for q in generators])
    return np.resize(generators, (n, h, h)), np.resize(counts, (n, h, h))


def resamples(n):
    """Multinomial resamples of S&P's counts for 2000."""
    counts = example_matrix("sp-2000")
    sizes = counts.sum(axis=1)
    return np.random.default_rng(0).multinomial(sizes.astype(int), counts / np.maximum(sizes, 1)[:, None], (n, 8))


def panel(observations):
    """About this many observations on 8 states, no two with the same gap."""
    histories = paper_chain("unstable").sample_histories(observations // 64, horizon=10, review_rate=1, rng=0)
    return histories.snapshots()


def standard_grades(n=10_000):
    return np.searchsorted(np.cumsum([3, 10, 25, 32, 17, 10, 3]) * n, 100 * np.arange(n), side="right")


def standard_exposures(n=10_000):
    return 100.0 + 7919 * np.arange(n) % 1901


def standard_book(n=10_000):
    """Seven grades with a PD each, and an LGD of 1. It goes with `STANDARD_CORRELATION`."""
    return cf.Portfolio(standard_exposures(n), pd=STANDARD_PDS[standard_grades(n)])


def rated_book(n=10_000):
    """The standard book's sizes and mix, as five-year bonds."""
    return cf.Portfolio(standard_exposures(n), rating=np.array(STATES)[standard_grades(n)], duration=5.0)


def factor_book(n=10_000, factors=10):
    """The standard book, but each obligor has its own PD and its own loadings."""
    random = np.random.default_rng(0)
    loadings = random.uniform(0, 1, (n, factors))
    loadings *= np.sqrt(random.uniform(0.1, 0.3, (n, 1))) / np.linalg.norm(loadings, axis=1, keepdims=True)
    pd = STANDARD_PDS[standard_grades(n)] * random.uniform(0.7, 1.3, n)
    return cf.Portfolio(standard_exposures(n), pd=pd, loadings=loadings)


def bank_chain():
    return cf.MarkovChain(bank_book.generator(), states=bank_book.STATES)


def desk_model(issuers=3000):
    """The arguments that `simulate_losses` and `risk_charges` share, for the desk book."""
    chains = {name: cf.MarkovChain(rates, states=desk_book.STATES) for name, rates in desk_book.generators().items()}
    return {
        "portfolio": cf.Portfolio(**desk_book.positions(issuers)),
        "chain": cf.BySegment("segment", chains),
        "factor_correlation": desk_book.factor_correlation(),
        "lgd_correlation": desk_book.LGD_CORRELATION,
    }


def readme_model():
    """The arguments of `risk_charges` for the README's 23 bonds."""
    yields = dict(line.split(",") for line in (EXAMPLES / "yields.csv").read_text().split()[1:])
    return {
        "portfolio": cf.read_portfolio(EXAMPLES / "mixed.csv"),
        "chain": cf.fit_em(cf.read_transitions(EXAMPLES / "sp-2000.csv")).chain,
        "yields": {rating: float(value) for rating, value in yields.items()},
    }


def _hedged(positions):
    """Every other name is short."""
    signs = np.where(np.arange(len(positions["exposure"])) % 2, -1.0, 1.0)
    return {"exposure": signs * positions["exposure"]}


def _five_giants(positions):
    """Five names, from G9 to G13, hold a third of the book."""
    exposure, rating = positions["exposure"].copy(), positions["rating"].copy()
    exposure[:5] = exposure[5:].sum() / 2 * np.array([0.16, 0.18, 0.2, 0.22, 0.24])
    rating[:5] = bank_book.STATES[8:13]
    return {"exposure": exposure, "rating": rating}


def _all_directions(positions):
    """Each name keeps its strength and its global loading, and spreads the rest over all factors in its own way."""
    loadings = positions["loadings"].copy()
    directions = np.random.default_rng(1).standard_normal(loadings[:, 1:].shape)
    lengths = np.linalg.norm(loadings[:, 1:], axis=1) / np.linalg.norm(directions, axis=1)
    loadings[:, 1:] = directions * lengths[:, None]
    return {"loadings": loadings}


_BANK_CHANGES = {"hedged": _hedged, "five giants": _five_giants, "all directions": _all_directions}
BANK_VARIANTS = ("bank", "t copula", *_BANK_CHANGES)


def bank_model(n=10_000, variant="bank"):
    """The arguments of `risk_charges` for the bank book, or one of its `BANK_VARIANTS`."""
    positions = bank_book.positions(n)
    if variant in _BANK_CHANGES:
        positions |= _BANK_CHANGES[variant](positions)
    terms = {"copula": "t", "degrees_of_freedom": 8} if variant == "t copula" else {}
    return {"portfolio": cf.Portfolio(**positions), "chain": bank_chain(), "yields": bank_book.YIELDS, **terms}


def mixed_horizons_model(n=10_000):
    """The bank book, with liquidity horizons of 3, 6 and 12 months in turn."""
    return bank_model(n) | {"liquidity_horizon": np.resize([0.25, 0.5, 1.0], n)}


_OTHER_BOOKS = {"mixed horizons": mixed_horizons_model, "desk": desk_model, "readme": readme_model}
BOOKS = (*BANK_VARIANTS, *_OTHER_BOOKS)


def model_of(book):
    """The arguments of `risk_charges` for one of the `BOOKS`."""
    return _OTHER_BOOKS[book]() if book in _OTHER_BOOKS else bank_model(variant=book)


def cycle_years(years=19, correlation=0.02, rng=0):
    """Yearly counts around S&P's for 2000, with about as many issuers as Moody's rates."""
    random, counts = np.random.default_rng(rng), example_matrix("sp-2000")
    cycle = cf.CreditCycle(cf.fit_smooth(cf.Transitions(counts, states=STATES)), correlation)
    sizes = np.array([100, 700, 1200, 1100, 650, 1000, 450, 0])
    return cf.Transitions(random.multinomial(sizes, cycle.matrix(random.standard_normal(years))), states=STATES)


def default_years(rng, years=20):
    """Default counts from the cycle that S&P's for 1981 to 2000 give, at their mean numbers of obligors."""
    random, h = np.random.default_rng(rng), len(SP_PDS)
    long_run = np.column_stack([np.diag(1 - SP_PDS), SP_PDS])
    cycle = cf.CreditCycle(long_run, SP_CORRELATION)
    counts = random.multinomial(SP_OBLIGORS, cycle.matrix(random.standard_normal(years))[:, :h])
    return cf.Transitions(counts, states=[*SP_GRADES, "D"])


def pooled_loans(n):
    """Loans of up to 30 years, on all three schedules and in all three stages."""
    random = np.random.default_rng(0)
    return cf.Portfolio(
        random.lognormal(10, 1, n),
        rating=np.array(STATES)[standard_grades(n)],
        lgd=random.uniform(0.1, 0.7, n),
        maturity=random.uniform(0.1, 30, n),
        rate=random.uniform(0.01, 0.12, n),
        repayment=random.choice(["bullet", "linear", "annuity"], n),
        stage=random.choice([1, 2, 3], n, p=[0.8, 0.19, 0.01]),
    )


def scenarios():
    """The chains and the weights of `expected_credit_loss`."""
    cycle = cf.CreditCycle(paper_chain("unstable"), 0.05)
    paths = {"good": [1, 1, 0.5], "base": [0, 0, 0], "bad": [-2, -1.5, -1]}
    chains = {name: cycle.chain(path, persistence=0.4) for name, path in paths.items()}
    return {"chain": chains, "weights": {"good": 0.2, "base": 0.5, "bad": 0.3}}


def neighbours(h):
    """Moves of one state up or down, and to default, which comes last."""
    allowed = np.eye(h, k=1, dtype=bool) | np.eye(h, k=-1, dtype=bool)
    allowed[-1] = False
    return allowed


def covariate_panel(obligors, *, h=3, reviews=5, covariates=2, regular=False, rng=0):
    """Records, and the true effects ``(covariates, h, h)``. Each obligor keeps its covariates; waits are simulated."""
    random, allowed = np.random.default_rng(rng), neighbours(h)
    x = random.standard_normal((obligors, covariates))
    effects = 0.3 * np.cos(np.arange(covariates * h * h)).reshape(covariates, h, h) * allowed
    gaps = np.ones((obligors, reviews)) if regular else random.uniform(0.5, 1.5, (obligors, reviews))
    states = np.empty((obligors, reviews), np.int64)
    state = states[:, 0] = random.integers(0, h - 1, obligors)
    for k in range(1, reviews):
        left, moving = gaps[:, k].copy(), np.arange(obligors)
        while len(moving):
            now = state[moving]
            rates = 0.2 * allowed[now] * np.exp(np.einsum("nc,cnj->nj", x[moving], effects[:, now]))
            waits = np.divide(
                random.exponential(size=rates.shape), rates, out=np.full(rates.shape, np.inf), where=rates > 0
            )
            left[moving] -= waits.min(axis=1)
            jumped = left[moving] > 0
            moving = moving[jumped]
            state[moving] = waits.argmin(axis=1)[jumped]
        states[:, k] = state
    columns = {"obligor": np.repeat(np.arange(obligors), reviews), "time": gaps.cumsum(axis=1).ravel()}
    columns |= {"rating": 1 + states.ravel()}
    return columns | {"covariates": {f"x{c}": np.repeat(x[:, c], reviews) for c in range(covariates)}}, effects


def write_portfolio(path, n):
    import pandas as pd

    random, grades = np.random.default_rng(0), standard_grades(n)
    columns = {"obligor": [f"N{k:07d}" for k in range(n)], "rating": np.array(STATES)[grades]}
    columns |= {
        "exposure": random.lognormal(12, 1, n).round(2),
        "pd": (STANDARD_PDS[grades] * random.random(n)).round(7),
    }
    pd.DataFrame(columns | {"lgd": random.random(n).round(3)}).to_csv(path, index=False)


def write_histories(path, n):
    import pandas as pd

    random = np.random.default_rng(0)
    dates = np.datetime64("1995-01-01") + random.integers(0, 11_000, n)
    names = [f"N{k:06d}" for k in random.integers(0, n // 8, n)]
    pd.DataFrame({"obligor": names, "date": dates, "rating": random.choice(STATES[:-1], n)}).to_csv(path, index=False)


INDEXED = {"ltv": "house prices"}
LGD_CURVE = cf.LgdCurve("ltv", [40, 80, 120], [0.1, 0.3, 0.6])
LOAN_COVARIATES = ["score", "ltv", "unemployment", "age"]


def loan_histories(panel):
    return cf.Histories(panel.loan, panel.time, panel.status, states=loan_book.STATES, covariates=panel.iloc[:, 3:])


def loan_fit(panel, step=1 / 12):
    return cf.fit_regression(loan_histories(panel), LOAN_COVARIATES, step=step, splines={"age": 5})


def loan_portfolio(table, **others):
    fields = {name: table[name] for name in ("rating", "lgd", "maturity", "rate")} | {"repayment": "annuity"}
    return cf.Portfolio(table.exposure, **fields | others)
