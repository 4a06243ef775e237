"""A curve for each loan, against what a user would run instead: ``python -m bench.loans``.

All is on one thread. Our times include making the portfolio and the chains, or the records, from a DataFrame.
"""

import functools
import multiprocessing
import resource
import sys
import timeit
import warnings
from concurrent.futures import ProcessPoolExecutor

import numba
import numpy as np
import statsmodels.api as sm
from scipy import linalg
from sklearn.linear_model import LogisticRegression
from threadpoolctl import threadpool_limits

import ctmc_fast as cf
from ctmc_fast.loans.splines import splines_at

from .suite import cases, loan_book
from .tables import duration, markdown

_LOANS, _MANY_LOANS = 1_000_000, 10_000_000
_LOOP_SAMPLE, _EXPM_SAMPLE, _PANEL_LOANS = 50_000, 500, 43_000
_OLDEST, _LONGEST = 400, 300  # Months.
_DEFAULT = loan_book.STATES.index("Default")


def _timed(work, repeat=3):
    """The best time, and the result."""
    found = []
    return min(timeit.repeat(lambda: found.append(work()), number=1, repeat=repeat)), found[0]


def _ours(fit, table, indexed=False):
    forecasts = cf.Forecasts(loan_book.forecasts())
    chains = fit.chains_for(table, forecasts=forecasts, clocks={"age": 12}, indexed=cases.INDEXED if indexed else None)
    lgd = cases.LGD_CURVE if indexed else None
    return cf.expected_credit_loss(cases.loan_portfolio(table), chains, lgd=lgd, workers=1).lifetime.sum()


def _parts(fit, table, held=("score", "ltv")):
    """What a baseline is handed for nothing: the moves, and the logs by loan, by age, and by scenario and month."""
    model = fit._predictor
    own = model.period_logs()[0] + sum(model.effect(name, table[name].to_numpy()).T for name in held)
    paths = loan_book.forecasts().groupby("scenario", sort=False)
    years = np.minimum(np.arange(_LONGEST) // 12, 3)
    by_date = np.array([model.effect("unemployment", path.unemployment.to_numpy()[years]).T for _, path in paths])
    by_age = model.effect("age", np.arange(_OLDEST)).T.copy()
    return model.moves, own, by_age, by_date, paths.weight.first().to_numpy()


def _terms(table):
    state, months = table.rating.map(loan_book.STATES.index), (12 * table.maturity).round().astype(int)
    return [column.to_numpy() for column in (state, table.age, months, table.rate / 12, table.exposure * table.lgd)]


def _indexing(fit, table):
    """The ratios, their deflators by scenario and month, their effect, and the LGD's knots and slopes."""
    model, curve = fit._predictor, cases.LGD_CURVE
    prices = (
        loan_book.forecasts()["house prices"].to_numpy().reshape(3, -1)[:, np.minimum(np.arange(_LONGEST) // 12, 3)]
    )
    effect = model.slopes_of("ltv")[0], model.centre_of("ltv"), *model.range_of("ltv")
    lgds = curve.values, curve.lgds[0], np.diff(curve.lgds) / np.diff(curve.values)
    return table.ltv.to_numpy(), prices[:, :1] / prices, effect, lgds


@numba.njit(error_model="numpy")
def _plain_loop(moves, own, by_age, by_date, weights, state, age, months, interest, at_stake, indexing=None):
    row, after, totals, odds = np.empty(5), np.empty(5), np.empty(5), np.empty(len(moves))
    loss = 0.0
    for n in range(len(state)):
        payment = interest[n] / (1 - (1 + interest[n]) ** -months[n])
        for s in range(len(weights)):
            row[:] = 0.0
            row[state[n]], balance, discount = 1.0, 1.0, 1.0
            for month in range(months[n]):
                for i in range(5):
                    totals[i] = 1.0
                lgd = 1.0
                if indexing is not None:
                    ratios, deflators, (slopes, centre, low, high), (knots, lgd, rises) = indexing
                    ltv = ratios[n] * balance * deflators[s, month]
                    for k in range(len(rises)):
                        lgd += rises[k] * (min(max(ltv, knots[k]), knots[k + 1]) - knots[k])
                for r in range(len(moves)):
                    log = own[n, r] + by_age[age[n] + month, r] + by_date[s, month, r]
                    if indexing is not None:
                        log += slopes[r] * (min(max(ltv, low), high) - centre)
                    odds[r] = np.exp(log)
                    totals[moves[r, 0]] += odds[r]
                before = row[_DEFAULT]
                for i in range(5):
                    after[i] = row[i] = row[i] / totals[i]
                for r in range(len(moves)):
                    row[moves[r, 1]] += after[moves[r, 0]] * odds[r]
                discount /= 1 + interest[n]
                loss += weights[s] * at_stake[n] * lgd * balance * discount * (row[_DEFAULT] - before)
                balance = balance * (1 + interest[n]) - payment
    return loss


def _batched_expm(moves, own, by_age, by_date, weights, state, age, months, interest, at_stake):
    payment = interest / (1 - (1 + interest) ** -months)
    loss = 0.0
    for weight, dated in zip(weights, by_date, strict=True):
        rows, balance = np.eye(5)[state], np.ones(len(state))
        for month in range(months.max()):
            live = months > month
            generators = np.zeros((live.sum(), 5, 5))
            generators[:, moves[:, 0], moves[:, 1]] = np.exp(own[live] + by_age[age[live] + month] + dated[month])
            generators -= np.eye(5) * generators.sum(axis=2, keepdims=True)
            before = rows[live, _DEFAULT]
            rows[live] = np.einsum("ni,nij->nj", rows[live], linalg.expm(generators / 12))
            loss += (
                weight * (at_stake * balance / (1 + interest) ** (month + 1))[live] @ (rows[live, _DEFAULT] - before)
            )
            balance = balance * (1 + interest) - payment
    return loss


def _provision_row(title, fit, baseline, sample, indexed=False):
    """The baseline's time is scaled from a sample of the loans, by their months."""
    table = loan_book.book(_LOANS)
    some = table[:sample]
    arguments = [*_parts(fit, some), *_terms(some)]
    if indexed:
        arguments = [*_parts(fit, some, held=["score"]), *_terms(some.assign(lgd=1.0)), _indexing(fit, some)]
    seconds, theirs = _timed(functools.partial(baseline, *arguments))
    assert abs(_ours(fit, some, indexed) / theirs - 1) < 1e-9
    ours, _ = _timed(lambda: _ours(fit, table, indexed), repeat=2)
    return [title, seconds * table.maturity.sum() / some.maturity.sum(), ours]


def _rows_of_panel(panel, knots):
    """For each state: the standardised design, and the move."""
    pairs = panel.assign(to=panel.groupby("loan").status.shift(-1)).dropna()
    for _, own in pairs.groupby("status"):
        seasoning = splines_at(knots, np.eye(len(knots) - 1), own.age.to_numpy()).T
        design = np.column_stack([own[["score", "ltv", "unemployment"]], seasoning])
        yield (design - design.mean(axis=0)) / design.std(axis=0), own.to.factorize()[0]


def _scikit_learn(panel, knots, solver):
    """It gives no errors."""
    total = 0.0
    for design, move in _rows_of_panel(panel, knots):
        model = LogisticRegression(C=np.inf, solver=solver, tol=1e-8, max_iter=1000).fit(design, move)
        total += model.predict_log_proba(design)[np.arange(len(move)), move].sum()
    return total


def _statsmodels(panel, knots):
    fits = [sm.MNLogit(move, sm.add_constant(design)).fit(disp=False) for design, move in _rows_of_panel(panel, knots)]
    assert all(np.isfinite(fit.bse).all() for fit in fits)
    return sum(fit.llf for fit in fits)


def _logit_rows():
    panel = loan_book.panel(_PANEL_LOANS)
    options = {"step": 1 / 12, "splines": {"age": 5}, "workers": 1}
    ours, fit = _timed(lambda: cf.fit_regression(cases.loan_histories(panel), cases.LOAN_COVARIATES, **options))
    peers = {
        f"scikit-learn, {name}": functools.partial(_scikit_learn, solver=name) for name in ("lbfgs", "newton-cholesky")
    }
    for name, peer in (peers | {"statsmodels": _statsmodels}).items():
        seconds, value = _timed(functools.partial(peer, panel, fit._predictor.knots["age"]), repeat=2)
        assert abs(value - fit.log_likelihood) < 0.01, (name, value, fit.log_likelihood)
        yield [f"The logit on {len(panel):,} records: {name}", seconds, ours]


def _fit(step):
    """In a process of its own, since a child inherits its parent's peak of memory."""
    warnings.simplefilter("ignore", cf.ResultWarning)
    fit = cases.loan_fit(loan_book.panel(40_000), step)
    _ours(fit, loan_book.book(100))
    return fit


def _time_and_peak(fit, loans, indexed):
    warnings.simplefilter("ignore", cf.ResultWarning)
    table = loan_book.book(loans)
    _ours(fit, table[:100])
    seconds, _ = _timed(lambda: _ours(fit, table, indexed), repeat=2)
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


if __name__ == "__main__":
    warnings.simplefilter("ignore", cf.ResultWarning)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        logit, continuous = (pool.submit(_fit, step).result() for step in (1 / 12, None))
        runs = [(_LOANS, False), (_LOANS, True), (_MANY_LOANS, False)]
        found = {run: pool.submit(_time_and_peak, logit, *run).result() for run in runs}
    rows = [
        [f"{loans:,}" + " with an indexed LTV" * indexed, duration(seconds), f"{peak / 1e6:,.0f} MB"]
        for (loans, indexed), (seconds, peak) in found.items()
    ]
    print(markdown(["Loans", "Time", "Peak"], rows), flush=True)
    with threadpool_limits(1):
        rows = [
            _provision_row("ECL with logits: a plain Numba loop", logit, _plain_loop, _LOOP_SAMPLE),
            _provision_row("The same with an indexed LTV and an LGD curve", logit, _plain_loop, _LOOP_SAMPLE, True),
            _provision_row("ECL in continuous time: SciPy's expm", continuous, _batched_expm, _EXPM_SAMPLE),
            *_logit_rows(),
        ]
    rows = [[title, duration(theirs), duration(ours), f"{theirs / ours:,.1f}×"] for title, theirs, ours in rows]
    print(markdown(["Work and baseline", "Their time", "Our time", "Speed"], rows))
