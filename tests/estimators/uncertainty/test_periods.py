import numpy as np
import pytest
from scipy import stats

import ctmc_fast as cf
from bench.suite import cases
from ctmc_fast.cli import main
from ctmc_fast.estimators.uncertainty import periods
from tests.support import COVERAGE_SAMPLES, assert_covers, assert_mean, assert_near, quietly, warns

YEARS = np.array([[[990, 10], [0, 0]], [[700, 300], [0, 0]]])


def one_grade(table, **options):
    """Periods by destinations, all from the first state."""
    k, h = np.shape(table)
    counts = np.zeros((k, h, h))
    counts[:, 0] = table
    return cf.Transitions(counts, kind="counts", **options)


def notched_chain():
    distance = np.abs(np.subtract.outer(range(22), range(22)))
    rates = 0.25 * 0.3**distance * (distance > 0)
    rates[-1] = 0
    return cf.MarkovChain(cases.close_rows(rates))


def test_a_good_year_and_a_bad_one_are_not_consistent():
    found = cf.fit_em(YEARS).diagnose(rng=0)
    assert "consistent" not in repr(found) and "0→1 ranges from 1.0% to 30.0%" in repr(found)
    assert found.period_p_value < 0.001 and found.period_degrees_of_freedom == 1


def test_shares_show_their_range_but_have_no_test():
    found = cf.fit_em(YEARS / 1000).diagnose()
    assert "needs obligors=; 0→1 ranges from 1.0% to 30.0%" in repr(found) and found.period_deviance is None


def test_the_deviance_is_scipys_over_each_length_and_grade(unstable):
    horizons = np.array([1, 2, 1, 5, 2, 1])
    data = unstable.sample_transitions(80, horizon=horizons, rng=0)
    tables = [data.counts[horizons == t, i] for t in (1, 2) for i in range(7)]
    tests = [stats.chi2_contingency(table[:, table.any(axis=0)], False, "log-likelihood") for table in tables]
    found = cf.fit_em(data).diagnose(resamples=0)
    assert found.period_deviance == pytest.approx(sum(test.statistic for test in tests))
    assert found.period_degrees_of_freedom == sum(test.dof for test in tests)


def test_lengths_that_differ_by_rounding_are_compared():
    assert periods.compare_periods(cf.Transitions(YEARS, horizon=[0.3, 0.1 + 0.2])).p_value < 0.001


def test_nothing_to_compare(sp):
    for data in (sp, cases.panel(3000), cf.Transitions(YEARS, horizon=[1, 2]), one_grade([[5, 0], [7, 0]])):
        assert periods.compare_periods(data) is None and periods.warn_of_dependence(data) == ()


@pytest.mark.parametrize("table", [[[9, 1, 0], [4, 3, 2], [12, 0, 1]], [[30, 0], [2, 1], [8, 1]]])
def test_the_p_value_is_that_of_permuting_obligors(table):
    table = np.array(table)
    tables = stats.random_table(table.sum(axis=1), table.sum(axis=0)).rvs(50_000, method="boyett", random_state=0)
    expected = stats.contingency.expected_freq(table).ravel()
    cells = np.concatenate([[table], tables]).reshape(-1, table.size)
    deviances = stats.power_divergence(cells, expected, axis=1, lambda_="log-likelihood").statistic
    exact = np.mean(deviances[1:] >= deviances[0] - 1e-9)
    error = np.sqrt(exact * (1 - exact) * (1 / 2000 + 1 / 50_000))
    assert exact < 0.1
    assert_near(periods.compare_periods(one_grade(table)).p_value, exact, error)


@pytest.mark.slow
def test_p_values_are_uniform_on_sparse_notched_matrices():
    chain = notched_chain()
    samples = [chain.sample_transitions(40, horizon=[1] * 4, rng=seed) for seed in range(COVERAGE_SAMPLES)]
    values = np.array([periods.compare_periods(data).p_value for data in samples])
    assert_near(values.mean(), 0.5, np.sqrt(1 / 12 / len(values)))
    assert_covers(values > 0.05)


@pytest.mark.parametrize("scale", [1e-4, 0.37, 1e10])
def test_fractional_and_huge_counts(scale):
    alike = one_grade(scale * np.array([[900, 100], [1800, 200]]))
    assert periods.compare_periods(alike).p_value > 0.5
    unlike = one_grade(scale * YEARS[:, 0])
    assert (periods.compare_periods(unlike).p_value < 0.001) == (scale > 0.1)


def test_the_same_counts_give_the_same_p_value():
    table = [[90, 10], [83, 17], [92, 8]]
    assert len({periods.compare_periods(one_grade(table)).p_value for _ in range(3)}) == 1


def test_the_widening_is_that_of_a_beta_binomial():
    obligors, a, b = 500, 2, 38
    draws = stats.betabinom(obligors, a, b).rvs((200, 100), random_state=0)
    comparisons = [periods.compare_periods(one_grade(np.column_stack([obligors - d, d]))) for d in draws]
    assert_mean([comparison.widening**2 for comparison in comparisons], 1 + (obligors - 1) / (a + b + 1))


def test_a_pd_that_varies_more_than_other_moves_is_named():
    table = [[800, 100, 100, 5], [760, 100, 100, 45], [790, 100, 100, 15]]
    with warns("dependent_obligors", naming="B"):
        periods.warn_of_dependence(one_grade(table, states=["B", "C", "E", "D"]))


@pytest.mark.parametrize(
    "call",
    [
        lambda fit: fit.confidence_interval(),
        lambda fit: fit.transition_interval(),
        lambda fit: fit.default_interval(),
        lambda fit: fit.default_interval(method="delta"),
        lambda fit: fit.standard_errors(),
        lambda fit: fit.sample_chains(3, rng=0),
    ],
)
def test_every_interval_warns_once_when_the_periods_differ(call):
    with warns("dependent_obligors", naming=[17.9]) as caught:
        result = call(cf.fit_em(YEARS))
    assert len(caught) == 1
    assert not isinstance(result, cf.Interval) or caught[0] in result.notes
    call(cf.fit_em([YEARS[1], YEARS[1]]))


@pytest.mark.parametrize("method", ["standard_errors", "confidence_interval", "default_interval"])
def test_a_posterior_warns_too(method):
    posterior = cf.fit_mcmc(YEARS, rng=0)
    with warns("dependent_obligors", naming=[17.9]):
        getattr(posterior, method)()
    with warns("dependent_obligors"):
        posterior.sample_chains(2)


def test_every_interval_of_a_fit_has_the_same_note_on_dependence():
    fit = cf.fit_em(YEARS)
    with quietly():
        intervals = [fit.confidence_interval(), fit.transition_interval(), fit.default_interval()]
    found = [[note for note in one.notes if note.code == "dependent_obligors"] for one in intervals]
    assert len(found[0]) == 1 and found[0] == found[1] == found[2]


def test_the_command_line_warns_once(tmp_path, capsys):
    cf.fit_em(YEARS).save(tmp_path / "fit.json")
    assert main(["fit", str(tmp_path / "fit.json"), "--intervals"]) == 0
    assert capsys.readouterr().out.count("independent") == 1
