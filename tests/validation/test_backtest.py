import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import ctmc_fast as cf
from bench import cycle_coverage
from bench.suite import cases, loan_book
from ctmc_fast.cli import main
from tests.loan_cases import fit_of
from tests.support import assert_mean, assert_names, quietly, refuses
from tests.twins import loans as twin
from tests.twins.provisions import cycle_likelihood


def test_a_chain_against_plain_formulas(unstable, sp, tmp_path):
    result, counts = cf.backtest(unstable, sp), sp.counts[0, :-1]
    sizes, defaults, pds = counts.sum(axis=1), counts[:, -1], unstable.default_probability(1)[:-1]
    assert_allclose(result.expected[0, :-1], sizes * pds)
    assert_allclose(result.p_value[0, :-1], stats.beta.cdf(pds, defaults + 0.5, sizes - defaults + 0.5), rtol=1e-6)
    bad, good = np.repeat(pds, defaults.astype(int)), np.repeat(pds, (sizes - defaults).astype(int))
    assert result.auc == pytest.approx(stats.mannwhitneyu(bad, good).statistic / len(bad) / len(good))
    assert result.brier == pytest.approx(np.mean(np.append(1 - bad, good) ** 2))
    assert cf.backtest(cf.fit_em(sp), sp).log_likelihood == pytest.approx(cf.fit_em(sp).log_likelihood)
    result.save(tmp_path / "backtest.json")
    again = cf.load(tmp_path / "backtest.json")
    assert repr(again) == repr(result) and again.findings[0].code == "grade_failed"
    pd.testing.assert_frame_equal(again.by_period(), result.by_period())


def test_histories_count_as_their_cohorts(unstable):
    histories = unstable.sample_histories(100, horizon=4, rng=0)
    for horizon in (1, 0.5):
        ours, plain = (
            cf.backtest(unstable, histories, horizon=horizon),
            cf.backtest(unstable, histories.cohorts(horizon)),
        )
        pd.testing.assert_frame_equal(ours.to_frame(), plain.to_frame())
        assert ours.log_likelihood == pytest.approx(plain.log_likelihood)


def test_a_cycles_percentile_against_simulated_years():
    data, _ = cycle_coverage.driven_years(0, years=4)
    cycle, random = cf.CreditCycle(cases.paper_chain("unstable"), 0.1), np.random.default_rng(0)
    result = cf.backtest(cycle, data)
    pds = cycle.matrix(random.standard_normal(100_000))[:, :-1, -1]
    totals = random.binomial(result.obligors[0, :-1].astype(int), pds).sum(axis=1)[:, None]
    periods = result.by_period()
    assert_mean((totals > periods.observed.to_numpy()) + 0.5 * (totals == periods.observed.to_numpy()), periods.p_value)
    assert_allclose(periods[["low", "high"]].iloc[0], np.quantile(totals, [0.025, 0.975]), rtol=0.02)
    cuts = stats.norm.ppf(cycle.long_run[:-1, ::-1].cumsum(axis=1)[:, :-1].clip(0, 1))
    assert result.log_likelihood == pytest.approx(
        cycle_likelihood(data.counts[:, :-1, ::-1], cuts, 0.1, 20_001), abs=0.05
    )


@pytest.mark.parametrize("correlation", [None, pytest.param(0.1, marks=pytest.mark.slow)])
def test_a_true_models_p_values_are_extreme_as_often_as_they_say(unstable, correlation):
    """Where many defaults are expected, a tenth of the p-values lie in the outer 5% at either end."""
    random, share = np.random.default_rng(0), correlation or 0.0
    cuts = stats.norm.ppf(linalg.expm(unstable.generator)[5:7, -1])
    model, extreme = unstable if correlation is None else cf.CreditCycle(unstable, correlation), []
    for _ in range(200):
        pds = stats.norm.cdf((cuts - share**0.5 * random.standard_normal((8, 1))) / (1 - share) ** 0.5)
        defaults = random.binomial(2000, pds)
        counts = np.concatenate([(2000 - defaults)[..., None] * np.eye(2), defaults[..., None]], axis=2)
        result = cf.backtest(model, cf.Transitions(counts, states=unstable.states[5:]))
        tests = result.p_value[:, :2], result.by_period().p_value, result.by_grade().p_value
        extreme.append([np.mean(np.abs(one - 0.5) > 0.45) for one in tests])
    assert_mean(extreme, 0.1)


def test_a_chain_fails_in_a_cycle_that_the_cycle_passes():
    data, _ = cycle_coverage.driven_years(1)
    with quietly():
        assert "period_failed" in [finding.code for finding in cf.backtest(cf.fit_em(data), data).findings]
    assert not cf.backtest(cf.fit_cycle(data), data).findings


@pytest.mark.parametrize("kind", ["monthly", "continuous"])
def test_a_regression_against_a_slow_twin(kind):
    panel, fit = loan_book.panel(40, seed=5), fit_of(kind)
    with quietly():
        result = cf.backtest(fit, cases.loan_histories(panel), horizon=2)
    economy = panel.groupby("time").unemployment.first()
    expected, log_likelihood = np.zeros(result.expected.shape), 0.0
    for loan in panel[panel.time.isin([0, 2, 4, 6]) & panel.status.isin(loan_book.STATES[:3])].to_dict("records"):
        start = loan["time"]

        def path(t, start=start):
            return {"unemployment": economy.asof(start + t)}

        (row,) = twin.rows_at(fit, loan | {"rating": loan["status"]}, [2], path=path, clocks={"age": 12})
        expected[int(start / 2), loan_book.STATES.index(loan["status"])] += row[-1]
        reached = panel[(panel.loan == loan["loan"]) & (panel.time <= start + 2)].status.iloc[-1]
        log_likelihood += np.log(row[loan_book.STATES.index(reached)])
    assert_allclose(result.expected, expected, atol=1e-10)
    assert result.log_likelihood == pytest.approx(log_likelihood)
    assert result.by_decile().expected.sum() == pytest.approx(expected.sum())


def test_deciles_show_a_score_that_has_lost_its_power():
    fit, panel = fit_of("monthly", 20_000), loan_book.panel(8000, seed=1)
    good = cf.backtest(fit, cases.loan_histories(panel))
    shuffled = panel.assign(score=np.random.default_rng(0).normal(700, 50, 8000)[panel.loan])
    bad = cf.backtest(fit, cases.loan_histories(shuffled))
    assert not good.findings and "decile_failed" in [finding.code for finding in bad.findings] and bad.auc < good.auc


def test_faults(unstable, sp):
    for model, data, options, named in [
        (
            unstable,
            cf.Transitions(sp.counts[0] / sp.counts[0].sum(axis=1, keepdims=True).clip(1), states=sp.states),
            {},
            ["obligors="],
        ),
        (unstable, cf.Transitions([[9, 1]], states=["Z", "D"]), {}, ["'Z'"]),
        (unstable, sp, {"horizon": 2}, ["horizon=", 2, 1]),
        (fit_of("monthly"), sp, {}, ["Histories"]),
        (cf.CreditCycle(unstable, 0.1), cf.Transitions([[9, 1]], states=["B", "D"], horizon=2), {}, ["cycle", 1]),
        (unstable, cf.Histories([1, 1], [0, 0.5], ["B", "D"]), {}, ["horizon=", 1]),
        (unstable, cf.Histories([1, 1], [0, 0.5], ["B", "D"]), {"horizon": 1e-7}, ["horizon=1e-07", 5_000_000]),
    ]:
        with refuses(*named):
            cf.backtest(model, data, **options)
    ruled_out = cf.backtest(cf.Transitions([[9, 0]], states=["A", "D"]), cf.Transitions([[9, 1]], states=["A", "D"]))
    assert ruled_out.log_likelihood == -np.inf and ruled_out.findings[-1].code == "moves_ruled_out"
    assert_names(ruled_out.findings[-1], "A→D")


def test_the_commands_take_economic_files_as_they_are(tmp_path, monkeypatch, capsys):
    def run(*words):
        assert main([*words, "--json"]) == 0, capsys.readouterr().err
        return json.loads(capsys.readouterr().out)

    monkeypatch.chdir(tmp_path)
    yearly, history = str(cases.EXAMPLES / "yearly.csv"), pd.read_csv(cases.EXAMPLES / "growth.csv")
    quarters = [
        (f"{year} Q{k}", growth + (-1) ** k, k)
        for year, growth in history.itertuples(index=False)
        for k in (1, 2, 3, 4)
    ]
    pd.DataFrame(quarters, columns=["Date", "growth", "season"]).to_csv("quarters.csv", index=False)
    by_year = run("cycle", yearly, "--drivers", str(cases.EXAMPLES / "growth.csv"), "--save", "cycle.json")
    by_quarter = run("cycle", yearly, "--drivers", "quarters.csv", "--driver-columns", "growth")
    assert by_quarter["drivers"]["growth"] == pytest.approx(by_year["drivers"]["growth"])
    (tmp_path / "paths.csv").write_text("scenario,weight,year,growth\nbase,0.7,2026,2\nslump,0.3,2026,-2\n")
    book = [str(cases.EXAMPLES / "loan-book.csv"), "--as-of", "2025-12-31", "--forecasts", "paths.csv"]
    saved, fitted = (
        run("ecl", "cycle.json", *book),
        run("ecl", yearly, *book, "--drivers", str(cases.EXAMPLES / "growth.csv")),
    )
    assert saved["total"] == pytest.approx(fitted["total"])
    assert saved["by_scenario"]["slump"]["ecl"] > 1.1 * saved["by_scenario"]["base"]["ecl"]
    report = run("backtest", "cycle.json", yearly, "--cells", "--plot", "backtest.png")
    assert report["findings"] == [] and len(report["by_period"]) == 20
    observed = run("histories", str(cases.EXAMPLES / "histories.csv"), "--observed", "--horizons", "1")
    assert observed["observed_default_rate_low"]["B"]["1y"] < observed["observed_default_rate"]["B"]["1y"]
