"""The one table of comparisons.

A contender is made from a scratch folder, outside the timing. It returns a figure, which must agree across a
comparison, so that no side is fast by computing something else.
"""

import contextlib
import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import ctmc_fast as cf
from tests import pages
from tests.twins.monotone import maximum as slsqp_maximum
from tests.twins.provisions import cycle_in_two_stages

from . import baselines
from .suite import cases, start_up

SP_2000 = cases.EXAMPLES / "sp-2000.csv"
SWEEPS = 3000
CAV_MOVES = np.array([[0, 1, 0, 1], [1, 0, 1, 1], [0, 1, 0, 1], [0, 0, 0, 0]])
with contextlib.suppress(KeyError):  # From 3.1, pandas reads on all cores unless told otherwise.
    pd.set_option("mode.max_threads", 1)


class Work(NamedTuple):
    """`run` does this many `units` of work."""

    run: Callable[[], Any]
    units: float = 1


class InR(NamedTuple):
    """A task of peers.R, and the package that it needs."""

    task: str
    package: str = "ctmcd"


class Comparison(NamedTuple):
    """The ratio is the fastest peer's time a unit over ours. It should be at least `aim`."""

    name: str
    unit: str
    ours: Any
    peers: dict[str, Any]
    aim: float | None
    tolerance: float = 0.0


def em(folder):
    counts = cases.example_matrix("sp-2000")
    return Work(lambda: cf.fit_em(counts).generator[6, 7])


def em_with_errors(folder):
    counts = cases.example_matrix("sp-2000")
    return Work(lambda: cf.fit_em(counts).standard_errors()[6, 7])


def batch(folder):
    counts = cases.resamples(10_000)
    return Work(lambda: cf.fit_em_batch(counts, workers=2).generators[:, 6, 7].mean(), len(counts))


def monotone(function):
    def make(folder):
        counts = cases.thin_year().counts[0]
        return Work(lambda: function(counts))

    return make


def cav(folder):
    """From the records, as msm is. R has written them to the folder."""
    if not (folder / "msm.csv").exists():
        return None
    records = pd.read_csv(folder / "msm.csv").to_numpy().T

    def run():
        fit = cf.fit_em(cf.Histories(*records).snapshots(), allowed=CAV_MOVES)
        fit.standard_errors()
        return fit.log_likelihood

    return Work(run)


def cav_with_a_covariate(folder):
    if not (folder / "msm-dage.csv").exists():
        return None
    *records, age = pd.read_csv(folder / "msm-dage.csv").to_numpy().T

    def run():
        with warnings.catch_warnings(action="ignore", category=cf.ResultWarning):  # The data give no end.
            histories = cf.Histories(*records, covariates={"dage": age})
            return cf.fit_regression(histories, "dage", allowed=CAV_MOVES, exact_default=True, workers=1).log_likelihood

    return Work(run)


def cav_misread(folder):
    """The manual's own code."""
    if not (folder / "msm-misread.csv").exists():
        return None
    fit_misread = pages.definitions(pages.ROOT / "docs" / "own-models.md")["fit_misread"]
    panel = pd.read_csv(folder / "msm-misread.csv")
    return Work(lambda: -fit_misread(panel).fun / 2)


def _card_panel():
    return cases.covariate_panel(30_000, regular=True)[0]


def write_panel(path):
    columns = _card_panel()
    covariates = columns.pop("covariates")
    pd.DataFrame(columns | covariates).to_csv(path, index=False)


def regression(folder):
    columns, terms = _card_panel(), {"allowed": cases.neighbours(3), "workers": 1}
    return Work(lambda: cf.fit_regression(cf.Histories(**columns), ["x0", "x1"], **terms).log_likelihood)


def estep(function, h):
    def make(folder):
        generators, counts = cases.estep_batch(h, 1000)
        return Work(lambda: function(generators, counts)[0].sum(), len(generators))

    return make


def posterior(sampler, rng=0):
    with warnings.catch_warnings(action="ignore", category=cf.ResultWarning):
        counts = cases.example_matrix("sp-2000")
        sweeps = {"draws": SWEEPS - 300, "burn_in": 300, "chains": 1}
        return cf.fit_mcmc(counts, sampler=sampler, **cases.PAPERS_PRIOR, **sweeps, rng=rng, workers=1)


def sweeps(sampler):
    return lambda folder: Work(lambda: posterior(sampler).generator[6, 7], SWEEPS)


def simulation(make_book, scenarios, workers=1, **terms):
    def make(folder):
        book = make_book()
        run = functools.partial(cf.simulate_losses, book, scenarios=scenarios, rng=0, workers=workers, **terms)

        def mean_loss():
            with warnings.catch_warnings(action="ignore", category=cf.ResultWarning):  # Of the paper's tiny PDs.
                return run().losses.mean()

        return Work(mean_loss, len(book) * scenarios)

    return make


def baseline(function, make_arguments, scenarios=4000):
    def make(folder):
        arguments = make_arguments()
        return Work(
            lambda: function(*arguments, scenarios, np.random.default_rng(0)).mean(), len(arguments[0]) * scenarios
        )

    return make


def _standard_arrays():
    return cases.standard_exposures(), cases.standard_grades(), cases.STANDARD_PDS, cases.STANDARD_CORRELATION


def _migration_arrays():
    exposure, grade, _, correlation = _standard_arrays()
    yields = np.array(list(cases.paper_yields().values()))
    return exposure, grade, cases.paper_chain("stable").generator, yields, 5.0, correlation


def _factor_arrays():
    book = cases.factor_book()
    return book.exposure, book.pd, book.loadings


def credit_loss(folder):
    book, scenarios = cases.pooled_loans(1_000_000), cases.scenarios()
    return Work(lambda: cf.expected_credit_loss(book, **scenarios, workers=1).total, len(book))


def credit_loss_in_numpy(folder):
    book, scenarios = cases.pooled_loans(1_000_000), cases.scenarios()
    grade = cases.standard_grades(len(book))
    return Work(lambda: baselines.numpy_credit_loss(book, grade, scenarios["chain"], scenarios["weights"]), len(book))


def cycle(function):
    def make(folder):
        data = cases.cycle_years()
        return Work(lambda: function(data))

    return make


def reading(table, read):
    def make(folder):
        path = folder / f"{table}.csv"
        if not path.exists():
            getattr(cases, f"write_{table}")(path, 1_000_000)
        return Work(lambda: round(len(read(path)), -4), 1_000_000)

    return make


def _imports(folder):
    return Work(lambda: start_up.run_python("-c", "import numba, pandas, scipy.linalg"))


_STANDARD = {"correlation": cases.STANDARD_CORRELATION}
_MIGRATION = _STANDARD | {"chain": cases.paper_chain("stable"), "yields": cases.paper_yields()}
_NAMES = "obligor-scenario"
_STRICT_BOOK = {
    "strict": True,
    "separator": ",",
    "columns": {role: role for role in ("obligor", "rating", "exposure", "pd", "lgd")},
}
_NOISE = 0.1  # Five standard errors of the mean loss over the baselines' scenarios, and of ctmcd's short chains.

COMPARISONS = [
    Comparison("fit_em on S&P 2000", "fit", em, {"ctmcd, default EM": InR("em")}, 1000, 0.01),
    Comparison("The same, with ctmcd given QO as its start", "fit", em, {"ctmcd": InR("em-from-qo")}, None, 0.01),
    Comparison(
        "Standard errors on S&P 2000, our fit included", "set", em_with_errors, {"ctmcd gmci": InR("gmci")}, 500, 0.15
    ),
    Comparison("The cav panel, with standard errors", "fit", cav, {"msm": InR("msm", "msm")}, 50, 1e-5),
    Comparison("Covariates: cav with dage", "fit", cav_with_a_covariate, {"msm": InR("msm-dage", "msm")}, 500, 1e-5),
    Comparison("cav with misread states", "fit", cav_misread, {"msm": InR("msm-misread", "msm")}, 20, 1e-6),
    Comparison("Covariates: 30,000 accounts", "fit", regression, {"msm": InR("msm-panel", "msm")}, 500, 1e-5),
    Comparison("10,000 resamples of S&P 2000, two threads", "fit", batch, {"ctmcd, default EM": InR("em")}, 1200, 0.02),
    Comparison(
        "The monotone maximum, 22 states",
        "fit",
        monotone(lambda counts: cf.fit_smooth(counts, strength=0).log_likelihood),
        {"SciPy's SLSQP": monotone(lambda counts: slsqp_maximum(counts)[1])},
        20,
        1e-6,
    ),
    *(
        Comparison(
            f"E-step, {h} states, in a batch",
            "E-step",
            estep(cf.expected_statistics, h),
            {"SciPy, one block exponential": estep(baselines.scipy_estep, h)},
            aim,
            1e-9,
        )
        for h, aim in ((8, 40), (24, 5))
    ),
    Comparison("Uniformization on S&P 2000", "sweep", sweeps("uniformization"), {"ctmcd Unif": InR("Unif")}, 200, 0.2),
    Comparison("Rejection on S&P 2000", "sweep", sweeps("rejection"), {"ctmcd ModRej": InR("ModRej")}, 50, 0.2),
    Comparison(
        "Default losses, standard book",
        _NAMES,
        simulation(cases.standard_book, 200_000, **_STANDARD),
        {
            "NumPy, conditional PDs": baseline(baselines.numpy_defaults, _standard_arrays),
            "plain Numba loop": baseline(baselines.numba_defaults, _standard_arrays),
        },
        40,
        _NOISE,
    ),
    Comparison(
        "The same, two threads",
        _NAMES,
        simulation(cases.standard_book, 1_000_000, workers=2, **_STANDARD),
        {"one thread": simulation(cases.standard_book, 1_000_000, **_STANDARD)},
        1.7,
    ),
    Comparison(
        "Quarterly migration losses",
        _NAMES,
        simulation(cases.rated_book, 20_000, mode="migration", liquidity_horizon=0.25, **_MIGRATION),
        {"plain Numba loop": baseline(baselines.numba_migrations, _migration_arrays)},
        8,
        _NOISE,
    ),
    Comparison(
        "Default losses, own PDs and 10 factors",
        _NAMES,
        simulation(cases.factor_book, 20_000),
        {"chunked float32 NumPy": baseline(baselines.numpy_factor_defaults, _factor_arrays)},
        5,
        _NOISE,
    ),
    Comparison("ECL of 1,000,000 loans", "loan", credit_loss, {"chunked NumPy": credit_loss_in_numpy}, 30, 1e-4),
    Comparison(
        "The cycle, 19 years of 8 states",
        "fit",
        cycle(lambda data: cf.fit_cycle(data).correlation),
        {"SciPy's BFGS": cycle(lambda data: cycle_in_two_stages(data.counts[:, :-1, ::-1], points=401)[0])},
        200,
        1e-3,
    ),
    Comparison(
        "Reading 1,000,000 positions",
        "row",
        reading("portfolio", cf.read_portfolio),
        {"pandas.read_csv": reading("portfolio", pd.read_csv)},
        1 / 3,
    ),
    Comparison(
        "The same, by a strict layout",
        "row",
        reading("portfolio", functools.partial(cf.read_portfolio, layout=_STRICT_BOOK)),
        {"pandas.read_csv": reading("portfolio", pd.read_csv)},
        1 / 1.5,
    ),
    Comparison(
        "Reading 1,000,000 rating records",
        "row",
        reading("histories", cf.read_histories),
        {"pandas.read_csv, dates parsed": reading("histories", functools.partial(pd.read_csv, parse_dates=["date"]))},
        1 / 3,
    ),
    Comparison(
        "ctmc-fast fit, warm cache",
        "run",
        lambda _: Work(start_up.fit_command),
        {"importing the dependencies": _imports},
        1 / 2,
    ),
    Comparison(
        "ctmc-fast fit, cold cache",
        "run",
        lambda _: Work(functools.partial(start_up.fit_command, cold=True)),
        {"importing the dependencies": _imports},
        1 / 30,
    ),
]
