"""Survival up to a dated withdrawal, or up to the end of the records, in every estimator."""

import functools
import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.linalg import expm

import ctmc_fast as cf
from bench.suite.cases import close_rows
from ctmc_fast.cli import main
from tests.support import assert_names, assert_near, codes, noted, quietly, refuses, warns
from tests.twins import likelihood as twin

WITHDRAWN = -1
REPAID = -np.log(0.8)  # 20% a year.
ONE_GRADE = close_rows(np.array([[0, -np.log(0.95)], [0, 0]]))
TWO_GRADES = close_rows(np.array([[0, 0.4, 0.05], [0.3, 0, 0.4], [0, 0, 0]]))
THREE_GRADES = close_rows(np.array([[0, 0.15, 0.03, 0.01], [0.1, 0, 0.2, 0.04], [0.03, 0.15, 0, 0.25], [0, 0, 0, 0]]))


def loan_records(generator, loans, end):
    """Loans are reviewed each year, and repaid at random. Defaults and repayments carry their date."""
    random = np.random.default_rng(0)
    default = len(generator) - 1
    records = []
    for loan in range(loans):
        state, time, review = loan % default, 0.0, 0.0
        repaid = random.exponential(1 / REPAID)
        last = min(repaid, end)
        while state != default and time < last:
            time += random.exponential(-1 / generator[state, state])
            while review < min(time, last):
                records.append((loan, review, state))
                review += 1
            if time < last:
                rates = np.maximum(generator[state], 0)
                state = random.choice(len(rates), p=rates / rates.sum())
        if state == default:
            records.append((loan, time, default))
        elif repaid < end:
            records.append((loan, repaid, WITHDRAWN))
    return records


def histories_of(records, h):
    states = [*"ABC"[: h - 1], "D"]
    rows = [(loan, time, [*states, "NR"][state]) for loan, time, state in records]
    return histories(*rows, states=states)


def histories(*rows, states=("A", "B", "D"), **options):
    return cf.Histories(*zip(*rows, strict=True), states=list(states), **options)


def twin_of(records, end):
    """The log-likelihood as a function of the four rates of `TWO_GRADES`."""
    return lambda rates: twin.panel_log_likelihood(generator_of(rates), records, end)


def generator_of(rates):
    generator = np.zeros((3, 3))
    generator[TWO_GRADES > 0] = rates
    return close_rows(generator)


@functools.cache
def one_grade_book():
    records = loan_records(ONE_GRADE, 20_000, end=2.9)
    return records, histories_of(records, 2)


def test_one_grade_gives_defaults_over_years_at_risk():
    records, book = one_grade_book()
    last = {loan: (time, state) for loan, time, state in records}.values()
    defaults = sum(state == 1 for _, state in last)
    years = sum(2.9 if state == 0 else time for time, state in last)
    fit = cf.fit_em(book.snapshots(exact_default=True, end=2.9))
    rate, error = fit.generator[0, 1], fit.standard_errors()[0, 1]
    assert_allclose([rate, error], [defaults / years, defaults**0.5 / years], rtol=1e-7)
    assert_near(fit.chain.default_probability(1)[0], 0.05, 0.95 * error)


def test_leaving_out_the_end_warns_and_overstates():
    with warns("missing_end", naming="end="):
        data = one_grade_book()[1].snapshots(exact_default=True)
    fit = cf.fit_em(data)
    assert fit.default_interval(1, 0.99999).low[0] > 0.05
    assert "missing_end" in codes(fit)


def test_cohorts_overstate_as_documented():
    data = one_grade_book()[1].cohorts(1, start=0, end=2)
    rate = ONE_GRADE[0, 1]
    stays = 0.95 * 0.8
    defaults_first = rate / (rate + REPAID) * (1 - stays)
    expected = defaults_first / (defaults_first + stays)
    assert f"{expected:.1%}" in cf.Histories.cohorts.__doc__
    found = cf.fit_em(data).chain.default_probability(1)[0]
    assert_near(found, expected, np.sqrt(expected * (1 - expected) / data.counts.sum()))
    assert noted(data, "withdrawals_dropped", "overstates", "exact_default=True")


def test_four_states_recover_their_generator():
    data = histories_of(loan_records(THREE_GRADES, 20_000, end=3.9), 4).snapshots(exact_default=True, end=3.9)
    fit = cf.fit_em(data)
    moves = THREE_GRADES > 0
    errors = fit.standard_errors()[moves]
    assert_near(fit.generator[moves], THREE_GRADES[moves], errors)
    smooth = cf.fit_smooth(data)
    assert_near(smooth.generator[moves], THREE_GRADES[moves], errors)
    # The truth is monotone, so here the constraint does not bind.
    assert cf.fit_smooth(data, strength=0).log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-4)


def on_half_years(records):
    """So few distinct gaps that each gets its own exponential."""
    return [(loan, time if time % 1 == 0 else np.floor(time) + 0.5, state) for loan, time, state in records]


@pytest.mark.parametrize("dates", [list, on_half_years])
def test_em_and_its_hessian_match_scipy(dates):
    records = dates(loan_records(TWO_GRADES, 150, end=2.75))
    likelihood = twin_of(records, 2.75)
    moves = TWO_GRADES > 0
    fit = cf.fit_em(histories_of(records, 3).snapshots(exact_default=True, end=2.75))
    best = optimize.minimize(lambda rates: -likelihood(rates), TWO_GRADES[moves], bounds=[(1e-9, None)] * 4, tol=1e-13)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-6)
    assert_allclose(fit.generator[moves], best.x, atol=1e-4)
    steps, at = 1e-4 * np.eye(4), fit.generator[moves]
    second = [
        [sum(s * u * likelihood(at + s * a + u * b) for s in (1, -1) for u in (1, -1)) for b in steps] for a in steps
    ]
    assert_allclose(fit.hessian(), np.array(second)[np.ix_(at > 0, at > 0)] / 4e-8, rtol=1e-4, atol=1e-3)


def test_profile_bounds_match_scipy():
    records = on_half_years(loan_records(TWO_GRADES, 150, end=2.75))
    likelihood = twin_of(records, 2.75)
    fit = cf.fit_em(histories_of(records, 3).snapshots(exact_default=True, end=2.75))
    floor = fit.log_likelihood - stats.chi2.ppf(0.95, 1) / 2
    bounds = fit.default_interval(1)
    for grade in range(2):
        for sign, found in ((1, bounds.low), (-1, bounds.high)):
            best = optimize.minimize(
                lambda rates, grade=grade, sign=sign: sign * expm(generator_of(rates))[grade, 2],
                fit.generator[TWO_GRADES > 0],
                method="SLSQP",
                bounds=[(1e-9, 5)] * 4,
                constraints={"type": "ineq", "fun": lambda rates: likelihood(rates) - floor},
                tol=1e-10,
            )
            assert found[grade] == pytest.approx(abs(best.fun), rel=1e-4)


POSTERIOR_RECORDS = on_half_years(loan_records(TWO_GRADES, 12, end=2.75))
PRIOR_SHAPE, PRIOR_RATE = 4.0, 12.0


@functools.cache
def posterior_means():
    """With their standard errors, by weighing draws from the prior."""
    rates = np.random.default_rng(0).gamma(PRIOR_SHAPE, 1 / PRIOR_RATE, (15_000, 4))
    weights = np.exp(list(map(twin_of(POSTERIOR_RECORDS, 2.75), rates)))
    weights /= weights.sum()
    means = weights @ rates
    return means, np.sqrt(weights**2 @ (rates - means) ** 2)


@pytest.mark.parametrize("sampler", ["uniformization", "rejection", "metropolis"])
@pytest.mark.slow
def test_the_posterior_matches_importance_sampling(sampler):
    data = histories_of(POSTERIOR_RECORDS, 3).snapshots(exact_default=True, end=2.75)
    fit = cf.fit_mcmc(data, sampler=sampler, prior_shape=PRIOR_SHAPE, prior_rate=PRIOR_RATE, draws=10_000, rng=0)
    moves = TWO_GRADES > 0
    draws = fit.draws[:, :, moves].reshape(-1, 4)
    means, errors = posterior_means()
    assert_near(
        draws.mean(axis=0), means, np.hypot(errors, draws.std(axis=0) / fit.effective_sample_size[moves] ** 0.5)
    )


ROWS = [(1, 0, "A"), (1, 1, "B"), (1, 1.5, "NR"), (2, 0, "B"), (2, 1, "B"), (3, 0, "A"), (3, 1, "A"), (3, 2.5, "D")]


def test_survival_is_no_move():
    data = histories(*ROWS).snapshots(exact_default=True, end=3)
    assert data.counts.sum(axis=0).tolist() == data.to_frame().to_numpy().tolist() == [[1, 1, 1], [0, 1, 0], [0, 0, 0]]
    assert "4 observations, and 2 of survival" in repr(data)
    assert noted(data, "survivors_counted", 2.5, 7)


def test_records_after_the_end_are_dropped():
    book = histories(*ROWS)
    data = book.snapshots(exact_default=True, end=2)
    assert not data.counts[..., 2].any()
    assert noted(data, "rows_skipped", 2, "1 record") and noted(data, "survivors_counted", 2.5, 5.5)
    assert len(book.to_frame()) == len(ROWS)


def test_the_end_may_be_a_date():
    rows = [(1, "2020-01-01", "A"), (1, "2020-03-01", "D"), (2, "2020-01-01", "A")]
    data = histories(*rows, states="AD").snapshots(exact_default=True, end="2020-12-31")
    assert cf.fit_em(data).generator[0, 1] == pytest.approx(365.25 / (60 + 365))


def test_there_is_no_warning_if_every_survivor_was_seen_after_the_last_default():
    assert "missing_end" not in codes(histories(*ROWS, (2, 2.5, "B")).snapshots(exact_default=True))


@pytest.mark.parametrize("states", [("A", "Prepaid", "D"), ("A", "D", "Sold")])
def test_an_exit_is_not_at_risk(states):
    gone = next(state for state in states if len(state) > 1)
    rows = [(1, 0, "A"), (1, 1, gone), (2, 0, "A"), (2, 2, "D"), (3, 0, "A"), (3, 3, "A")]
    book = histories(*rows, states=states, default="D")
    assert book.snapshots(exact_default=True).notes == book.snapshots(exact_default=True, end=3).notes == book.notes
    with quietly():
        fit = cf.fit_mcmc(book.snapshots(exact_default=True, end=3), draws=10, rng=0)
    assert not fit.draws[:, :, states.index(gone)].any()


def test_a_grade_with_only_survivors_warns_and_bounds_its_pd():
    rows = [(0, 0, "B"), (0, 1, "B"), (0, 1.5, "D"), *((loan, 0, "A") for loan in range(1, 10_001))]
    with warns("unreviewed_grades", naming="A"):
        data = histories(*rows).snapshots(exact_default=True, end=2)
    bounds = cf.fit_em(data).default_interval(2)
    assert bounds.low[0] == 0
    assert bounds.high[0] == pytest.approx(-np.expm1(-stats.chi2.ppf(0.95, 1) / 2 / 10_000), rel=1e-3)


def test_what_needs_observed_shares_says_so(tmp_path):
    data = histories_of(loan_records(TWO_GRADES, 150, end=2.75), 3).snapshots(exact_default=True, end=2.75)
    fit = cf.fit_em(data)
    found = fit.diagnose(rng=0)
    assert found.is_maximum and found.deviance is found.p_value is found.embeddable is None
    with refuses("bootstrap", "fit_mcmc"):
        fit.sample_chains(2)
    with refuses("QOG", "fit_em"):
        cf.fit_qog(data)
    with refuses(".json"):
        data.save(tmp_path / "data.csv")


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"end": 3}, ["end=", "exact_default=True"]),
        ({"exact_default": True, "end": -1}, ["end", -1, 0]),
        ({"exact_default": True, "end": 0.5}, ["obligor", 0.5]),
        ({"exact_default": True, "end": np.nan}, ["end"]),
        ({"exact_default": True, "end": np.inf}, ["end"]),
        ({"exact_default": True, "end": 1e300}, ["end"]),
        ({"exact_default": True, "end": [2, 3]}, ["end"]),
        ({"exact_default": True, "end": "2020-01-01"}, ["end"]),
    ],
)
def test_a_bad_end(options, named):
    with refuses(*named):
        histories(*ROWS).snapshots(**options)


def test_the_command_line(tmp_path, capsys):
    path = tmp_path / "loans.csv"
    path.write_text("obligor,date,rating\n1,2020-01-01,A\n1,2020-03-01,D\n2,2020-01-01,A\n", encoding="utf-8")
    command = ["histories", str(path), "--json"]
    assert main([*command, "--exact-default", "--end", "2020-12-31"]) == 0
    assert json.loads(capsys.readouterr().out)["generator"]["A"]["D"] == pytest.approx(365.25 / (60 + 365))
    assert main([*command, "--exact-default"]) == 0
    assert_names(capsys.readouterr().err, "--end")
    assert main([*command, "--snapshots", "--end", "2020-12-31"]) == 2
    assert_names(capsys.readouterr().err, "--end", "--exact-default")
