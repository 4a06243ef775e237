"""Slips that a new user makes, each of which must leave a note or a message that leads on."""

import warnings

import numpy as np
import pandas as pd

import ctmc_fast as cf
from bench.suite.cases import EXAMPLES
from ctmc_fast.cli import main
from tests.support import codes, is_named, noted, quietly, warns


def test_a_book_with_no_name_worth_an_extra_default_has_no_overflow():
    book = cf.Portfolio(np.linspace(1, 1e6, 3000), pd=0.1)
    with warnings.catch_warnings(action="error"):
        assert cf.risk_charges(book, precision=0.02, rng=0).idr.value > 0.1 * book.exposure.sum()


def test_a_hedged_book_shows_its_gross_exposure():
    assert "exposure 1.00 net and 5.00 gross" in repr(cf.Portfolio([3, -2], pd=0.1))


def test_a_stressed_report_says_that_its_headline_is_not(capsys):
    assert main(["losses", str(EXAMPLES / "loans.csv"), "--given", "0=-3", "--scenarios", "1e4"]) == 0
    assert "expected loss 289.70 without the stress" in capsys.readouterr().out


def test_a_table_with_no_bounds_says_why():
    fit = cf.fit_em([[0.9, 0.1], [0, 1]])
    with warns("no_sample_size", naming="obligors="):
        assert fit.default_table(1)["high"].isna().all()


def test_a_cycle_notes_pds_out_of_order_and_its_remedy_works():
    years = [[[90, 5, 3, 2], [5, 90, 4, 1], [0, 5, 80, 5 + 5 * k]] for k in range(4)]
    fit = cf.fit_cycle(cf.Transitions(years, states=list("ABCD")))
    assert noted(fit, "pd_order", "A is above B", "fit_smooth")
    with quietly():
        cycle = cf.CreditCycle(cf.fit_smooth(fit.data), fit.correlation)
    assert np.all(np.diff(cycle.chain([-2]).default_probability(1)) >= -1e-9)


def test_forecasts_in_shares_of_a_history_in_percents_get_a_warning():
    fit = cf.fit_cycle(cf.read_transitions(EXAMPLES / "yearly.csv"), drivers=pd.read_csv(EXAMPLES / "growth.csv"))
    paths = {"scenario": ["base", "slump"], "time": [0, 0]}
    with warns("out_of_range", naming=["'growth'", 0.025, "shares"]):
        fit.chains(cf.Forecasts(paths | {"growth": [0.025, -0.02]}))
    assert len(fit.chains(cf.Forecasts(paths | {"growth": [2.5, 0.02]}))) == 2


def test_buckets_at_the_limit_are_noted_and_an_untested_pd_is_not_called_unchanged():
    book = cf.Portfolio([1, 1, 1], pd=0.1, maturity=2, rate=0, days_past_due=[0, 30, 60])
    with quietly():
        usual = cf.expected_credit_loss(book, staging=cf.Staging())
        mended = cf.expected_credit_loss(book, staging=cf.Staging(stage_2_days=29, stage_3_days=89))
    assert usual.stage_reason.tolist() == ["PD not tested", "PD not tested", "days past due"]
    assert "days_at_limit" in codes(usual) - codes(mended) and mended.stage.tolist() == [1, 2, 2]


def test_a_backtest_notes_a_grade_that_could_not_default():
    rolls = cf.Transitions([[95, 5, 0], [50, 20, 30]], states=["Current", "Late", "Default"], horizon=1 / 12)
    note = noted(cf.backtest(rolls, rolls), "grades_not_tested", "Current")
    assert not is_named(note, "Late")


def test_a_short_panel_is_led_to_a_default_state_and_to_a_shorter_backtest(tmp_path, capsys):
    chain = cf.MarkovChain([[-2, 2, 0], [2, -4, 2], [0, 1, -1]], states=[1, 2, 3], default=False)
    table = chain.sample_histories(100, horizon=0.8, rng=0).to_frame().rename(columns={"rating": "Arrears Status"})
    table.assign(x=table["obligor"] % 2).to_csv(tmp_path / "panel.csv", index=False)
    panel, saved = str(tmp_path / "panel.csv"), str(tmp_path / "fit.json")
    fitting = ["histories", panel, "--covariates", "x", "--exact-times", "--save", saved]
    assert main(fitting) == 0 and "--default" in capsys.readouterr().out
    assert main([*fitting, "--default", "3"]) == 0 and "--default" not in capsys.readouterr().out
    testing = ["backtest", saved, panel, "--default", "3"]
    assert main(testing) == 2 and "--cohorts" in capsys.readouterr().err
    assert main([*testing, "--cohorts", "3m"]) == 0
