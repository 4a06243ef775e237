"""A true model gets a finding at most one time in twenty, and a wrong one gets them.

The data come from SciPy's exponential and from a plain simulation here, and never from the library's samplers.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import ctmc_fast as cf
from bench.suite import cases, loan_book
from ctmc_fast.base.notes import has_code
from tests.loan_cases import fit_of
from tests.support import COVERAGE_SAMPLES, assert_covers, assert_mean, quietly

LEVEL = 0.05
RATES = cases.close_rows(np.array([[0, 0.1, 0.02, 0.02], [0.1, 0, 0.15, 0.08], [0.02, 0.2, 0, 0.3], [0, 0, 0, 0]]))
STATES = ["A", "B", "C", "D"]
CHAIN = cf.MarkovChain(RATES, states=STATES)


def assert_rare(events):
    """Whether they happened at most one time in twenty."""
    assert_covers(np.logical_not(events))


def with_defaults_times(chain, factor):
    rates = np.maximum(chain.generator, 0) * [*[1] * (len(chain.states) - 1), factor]
    return cf.MarkovChain(cases.close_rows(rates), states=chain.states)


def yearly_counts(matrices, obligors, states, random):
    return cf.Transitions(random.multinomial([obligors] * (len(states) - 1) + [0], matrices), states=states)


def records(rates, obligors, years, withdrawal_rate, random):
    """Each move at its exact time. The state after the last is a withdrawal."""
    h = len(rates)
    leaving = np.column_stack([np.maximum(rates, 0), np.broadcast_to(withdrawal_rate, h)])
    who, time = np.arange(obligors), np.zeros(obligors)
    state, parts = who % (h - 1), []
    while len(who):
        parts.append((who, time, state))
        who, time, state = (column[state < h - 1] for column in parts[-1])
        waits = random.exponential(size=(len(who), h + 1)) / np.maximum(leaving[state], 1e-300)
        time = time + waits.min(axis=1)
        parts.append((who[time > years], np.full(np.sum(time > years), years), state[time > years]))
        who, time, state = (column[time <= years] for column in (who, time, waits.argmin(axis=1)))
    return pd.DataFrame(
        dict(zip(["obligor", "time", "state"], map(np.concatenate, zip(*parts, strict=True)), strict=True))
    )


def histories_of(frame, states):
    return cf.Histories(frame.obligor, frame.time, np.array([*states, "NR"])[frame.state], states=states)


def year_ends(frame):
    """Each change is dated at the end of its year."""
    frame = frame.sort_values("time", kind="stable").assign(time=lambda table: np.ceil(table.time))
    return frame.drop_duplicates(["obligor", "time"], keep="last")


@pytest.mark.parametrize(
    ("name", "obligors", "years"), [("stable", 200, 4), ("unstable", 30, 10), ("unstable", 5000, 1)]
)
def test_a_true_chain_with_tiny_pds(name, obligors, years):
    chain, random = cases.paper_chain(name), np.random.default_rng(0)
    matrices = [linalg.expm(chain.generator).clip(0, 1)] * years
    samples = (yearly_counts(matrices, obligors, chain.states, random) for _ in range(COVERAGE_SAMPLES))
    assert_rare([bool(cf.backtest(chain, data).findings) for data in samples])


@pytest.mark.parametrize("factor", [0.6, 1.6])
def test_wrong_pds_are_found_in_small_samples(factor):
    random, model = np.random.default_rng(0), with_defaults_times(CHAIN, factor)
    samples = (yearly_counts([linalg.expm(RATES)] * 4, 200, STATES, random) for _ in range(COVERAGE_SAMPLES))
    assert_rare([not has_code(cf.backtest(model, data).findings, "grade_failed") for data in samples])


@pytest.mark.parametrize(("obligors", "pd"), [(200, 1e-7), (200, 1e-3), (1000, 0.01), (20, 0.5), (5, 1.0)])
def test_one_grade_fails_just_where_the_binomial_says(obligors, pd):
    """Its one test has a third of the false alarms, which its two tails share."""
    model, truth = cf.Transitions([[1 - pd, pd]], kind="shares", states=["A", "D"]), stats.binom(obligors, pd)
    for defaults in range(min(obligors, 25) + 1):
        result = cf.backtest(model, cf.Transitions([[obligors - defaults, defaults]], kind="counts", states=["A", "D"]))
        is_extreme = min(truth.cdf(defaults), truth.sf(defaults - 1)) < LEVEL / 6
        assert has_code(result.findings, "grade_failed") == is_extreme
    assert_allclose(result.by_period()[["low", "high"]].iloc[0], truth.ppf([0.025, 0.975]))


@pytest.mark.slow
def test_a_true_cycle():
    chain, random = cases.paper_chain("stable"), np.random.default_rng(0)
    from_default_up = linalg.expm(chain.generator)[:, ::-1].cumsum(axis=1)
    cuts = stats.norm.ppf(from_default_up[:, :-1].clip(0, 1))
    cycle, alarms = cf.CreditCycle(chain, 0.15), []
    for _ in range(COVERAGE_SAMPLES):
        below = stats.norm.cdf((cuts - 0.15**0.5 * random.standard_normal((4, 1, 1))) / 0.85**0.5)
        matrices = np.diff(below, prepend=0, append=1)[..., ::-1].clip(0, 1)
        alarms.append(bool(cf.backtest(cycle, yearly_counts(matrices, 200, chain.states, random)).findings))
    assert_rare(alarms)


@pytest.mark.slow
def test_a_true_chain_with_withdrawals_and_a_wrong_one():
    random, wrong = np.random.default_rng(0), with_defaults_times(CHAIN, 0.9)
    alarms, missed, gaps = [], [], []
    for _ in range(COVERAGE_SAMPLES):
        histories = histories_of(records(RATES, 20_000, 3, 0.08, random), STATES)
        result = cf.backtest(CHAIN, histories)
        alarms.append(bool(result.findings))
        missed.append(not cf.backtest(wrong, histories).findings)
        gaps.append((result.observed - result.expected).sum(axis=0)[:-1])
    assert_rare(alarms)
    assert_rare(missed)
    assert_mean(gaps, 0.0)


def withdrawn_after_a_year(frame):
    """Two in five of those who got through the first year, as a yearly review would find."""
    leavers = np.setdiff1d(frame.obligor[frame.obligor % 5 < 2], frame.obligor[(frame.state == 3) & (frame.time <= 1)])
    kept = frame[~frame.obligor.isin(leavers) | (frame.time < 1)]
    return pd.concat([kept, pd.DataFrame({"obligor": leavers, "time": 1.0, "state": 4})])


HEAVY_WITHDRAWALS = {
    "exact dates": lambda random: records(RATES, 4000, 2, 0.3, random),
    "dated at year ends": lambda random: year_ends(records(RATES, 4000, 2, 0.3, random)),
    "made at year ends": lambda random: year_ends(withdrawn_after_a_year(records(RATES, 4000, 2, 0.0, random))),
}


@pytest.mark.slow
@pytest.mark.parametrize("sample", HEAVY_WITHDRAWALS.values(), ids=HEAVY_WITHDRAWALS)
def test_heavy_withdrawals_however_they_are_dated(sample):
    random, found = np.random.default_rng(0), []
    models = CHAIN, with_defaults_times(CHAIN, 0.5)
    for _ in range(COVERAGE_SAMPLES):
        histories = histories_of(sample(random), STATES)
        found.append([bool(cf.backtest(model, histories).findings) for model in models])
    by_true_chain, by_wrong_chain = np.transpose(found)
    assert_rare(by_true_chain)
    assert_rare(~by_wrong_chain)


def test_findings_on_counts_that_dropped_the_withdrawn_get_a_warning():
    histories = histories_of(records(RATES, 20_000, 2, 0.3, np.random.default_rng(0)), STATES)
    with pytest.warns(cf.DataWarning):
        dropped = cf.backtest(CHAIN, histories.cohorts())
    assert dropped.findings and has_code(dropped.notes, "findings_biased")


@pytest.mark.parametrize(
    "dress", [lambda chain: chain, lambda chain: cf.CreditCycle(chain, 0.0)], ids=["chain", "cycle"]
)
def test_a_withdrawn_obligor_loses_the_chance_of_a_later_default(dress):
    """With one grade that nobody leaves but by default, that chance is known in closed form."""
    chain = cf.MarkovChain([[-0.2, 0.2], [0, 0]], states=["A", "D"])
    times = [0, 1, 0, 0.25, 0, 0.25 - 1e-9]
    result = cf.backtest(dress(chain), cf.Histories([1, 1, 2, 2, 3, 3], times, ["A", "A", "A", "NR", "A", "D"]))
    assert result.obligors[0, 0] == 3 and result.observed[0, 0] == 1
    assert result.expected[0, 0] == pytest.approx(3 * -np.expm1(-0.2) + np.expm1(-0.2 * 0.75))


@pytest.mark.slow
def test_a_regression_with_withdrawals():
    """Cutting loans' records short at random must not move the ratio of the observed defaults to the expected."""
    fit, panel = fit_of("monthly", 20_000), loan_book.panel(4000, seed=1)
    starts, random = panel.groupby("loan").time.transform("min"), np.random.default_rng(0)
    with quietly():
        whole = cf.backtest(fit, cases.loan_histories(panel), horizon=2)
        gaps = []
        for _ in range(12):
            is_gone = panel.time > starts + random.exponential(4.0, 4000)[panel.loan]
            cut = panel.assign(status=panel.status.mask(is_gone, "NR"))[is_gone.groupby(panel.loan).cumsum() <= 1]
            result = cf.backtest(fit, cases.loan_histories(cut), horizon=2)
            assert result.by_decile().expected.sum() == pytest.approx(result.expected.sum())
            gaps.append(result.observed[0].sum() / result.expected[0].sum())
    assert_mean(gaps, whole.observed[0].sum() / whole.expected[0].sum())
