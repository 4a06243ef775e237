"""A flag that would have no effect is refused, with what it needs."""

from unittest import mock

import pytest

import ctmc_fast as cf
from ctmc_fast.cli import histories, momentum, provisions, risk

BOOK = "loan-book.csv --as-of 2025-12-31"
SCENARIOS = f"{BOOK} --forecasts forecasts.csv"


@pytest.fixture(autouse=True)
def no_long_waits(run, sp_fit, monkeypatch):
    """The refusal must come before these."""
    slow = {histories: "fit_regression", momentum: "fit_momentum", provisions: "expected_credit_loss"}
    for module, name in [*slow.items(), (risk, "risk_charges"), (risk, "simulate_losses")]:
        monkeypatch.setattr(module, name, mock.Mock(side_effect=AssertionError))
    sp_fit.save("fit.json")
    cf.CreditCycle(sp_fit, 0.1).save("cycle.json")


@pytest.mark.parametrize(
    ("command", "idle", "hint"),
    [
        ("fit sp-2000.csv --method da", "--restarts 3", "EM"),
        ("fit sp-2000.csv --method smooth", "--restarts 3", "EM"),
        ("fit sp-2000.csv", "--strength 3", "smooth"),
        ("fit sp-2000.csv", "--draws 3", "MCMC"),
        ("fit sp-2000.csv", "--calibrate-percent", "--calibrate"),
        ("fit sp-2000.csv --method powers", "--calibrate rates.csv", "powers"),
        ("fit fit.json", "--method da", "saved"),
        ("fit fit.json", "--matrix-horizon 3m", "saved"),
        ("fit fit.json", "--default D", "saved"),
        ("fit unstable-generator.csv", "--kind counts", "generator"),
        ("compare sp-2000.csv --methods da wa", "--allowed allowed.csv", "EM"),
        ("histories histories.csv", "--strength 0", "smooth"),
        ("histories histories.csv", "--exact-times", "--covariates"),
        ("histories histories.csv --method duration", "--cohorts 1", "duration"),
        ("histories histories.csv --cohorts 1", "--until-last-record", "duration"),
        ("histories histories.csv --snapshots --observed", "--start 2016-01-01", "cohorts"),
        ("histories momentum.csv --momentum", "--covariates ltv", "--momentum"),
        ("histories momentum.csv --momentum", "--diagnose", "momentum"),
        ("histories panel.csv --covariates ltv", "--matrices", "regression"),
        ("histories panel.csv --covariates ltv --exact-times", "--snapshots", "--exact-times"),
        ("cycle histories.csv", "--obligor id", "--cohorts"),
        ("cycle histories.csv --cohorts 1", "--transpose", "records"),
        ("cycle yearly.csv", "--driver-columns growth", "--drivers"),
        ("backtest fit.json histories.csv", "--obligor id", "--cohorts"),
        ("losses loans.csv", "--strength 3", "smooth"),
        ("losses loans.csv", "--yields yields.csv", "MATRIX"),
        ("losses fit.json mixed.csv --mode default", "--yields yields.csv", "--mode"),
        ("losses fit.json mixed.csv", "--clocks age=12", "regression"),
        ("losses loans.csv --loading-columns lgd", "--loadings sector-loadings.csv", "columns"),
        ("risk loans.csv --loadings sector-loadings.csv", "--correlation 0.2", "loadings"),
        ("risk loans.csv", "--measure var", "--contributions"),
        ("risk loans.csv", "--parts-precision 0.1", "--incremental"),
        ("risk loans.csv", "--level 0.9", "--estimation-risk"),
        ("risk loans.csv", "--estimation-risk 5", "MATRIX"),
        ("risk loans.csv", "--segment sector", "--matrices"),
        ("risk sp-2000.csv mixed.csv --estimation-risk 5 --method mcmc --draws 20", "--restarts 2", "EM"),
        (f"ecl fit.json {BOOK}", "--persistence 0.5", "--forecasts"),
        (f"ecl fit.json {BOOK}", "--weights a=1", "--forecasts"),
        (f"ecl cycle.json {SCENARIOS}", "--correlation 0.2", "saved"),
        (f"ecl fit.json {SCENARIOS} --correlation 0.2", "--drivers growth.csv", "estimated"),
        (f"ecl yearly.csv {SCENARIOS}", "--method da", "cycle"),
    ],
)
def test_an_idle_flag_is_refused(run, command, idle, hint):
    run.refuses(f"{command} {idle}", f"{idle.split()[0]} would have no effect", hint)


def test_a_saved_book_cannot_be_read_in_another_way(run):
    cf.read_portfolio("loans.csv").save("book.json")
    run.refuses("losses book.json --lgd none --portfolio-sheet a", "--lgd", "--portfolio-sheet", "saved")
