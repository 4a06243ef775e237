"""Wherever a command chooses something by itself, Python can make the same choice and get the same figures."""

import numpy as np
import pandas as pd
import pytest

import ctmc_fast as cf
from bench.suite import cases
from tests.support import assert_names, quietly, refuses, warns

GROWTH = pd.read_csv(cases.EXAMPLES / "growth.csv")
MIGRATION = "sp-2000.csv book.csv --yields yields.csv --scenarios 2e4 --seed 1"


def test_clocks_go_on_as_in_the_records(run):
    fit = cf.fit_regression(cf.read_histories("arrears.csv.gz"), ["ltv", "unemployment", "age"], step=1 / 12)
    fit.save("fit.json")
    book, economy = cf.read_portfolio("mortgages.csv"), cf.read_forecasts("economy.csv", as_of="2025-12-31")

    def total(clocks):
        with quietly():
            return cf.expected_credit_loss(book, fit.chains_for(book, forecasts=economy, clocks=clocks)).total

    by_command = run("ecl fit.json mortgages.csv --forecasts economy.csv --as-of 2025-12-31")["total"]
    assert by_command == total("fitted") == total({"age": 12}) != total(None)
    with refuses("clocks", "'fitted'"):
        total("found")


def test_a_clock_that_has_a_forecast_follows_it(run):
    fit = cf.fit_regression(cf.read_histories("arrears.csv.gz"), "age", step=1 / 12)
    forecasts = cf.Forecasts({"time": [0], "age": [20]})
    chains = fit.chains_for({"age": [3]}, forecasts=forecasts, clocks="fitted")
    expected = fit.chain_for({"age": 20}).default_probability(1)[0]
    assert chains.default_probability(1, "Current") == pytest.approx(expected)


def quarters(first_year):
    """Each year's four values have that year's growth as their mean. Earlier years must be left out."""
    growth = dict.fromkeys(range(first_year, 2006), 9.0) | dict(zip(GROWTH["year"], GROWTH["growth"], strict=True))
    rows = [(f"{year}Q{k + 1}", growth[year] + k - 1.5) for year in growth if year >= first_year for k in range(4)]
    return pd.DataFrame(rows, columns=["quarter", "growth"])


def test_quarterly_drivers_are_lined_up_with_the_years_of_the_data(run):
    by_command = run("cycle yearly.csv --drivers quarters.csv", quarters=quarters(2003))["drivers"]["growth"]
    data = cf.read_transitions("yearly.csv")
    by_quarter = cf.fit_cycle(data, drivers=cf.read_forecasts("quarters.csv", as_of=data)).driver_table()
    assert by_command == by_quarter.loc["growth"].to_dict()
    np.testing.assert_allclose(by_quarter, cf.fit_cycle(data, drivers=GROWTH).driver_table(), rtol=1e-6)


def test_a_history_of_drivers_must_cover_the_data(sp):
    data = cf.read_transitions(cases.EXAMPLES / "yearly.csv")
    with refuses(2006):
        cf.read_forecasts(quarters(2007), as_of=data)
    with warns("periods_missing", naming="2006Q2"):
        cf.read_forecasts(quarters(2006).drop(2), as_of=data)
    with refuses("as_of"):
        cf.read_forecasts(quarters(2006), as_of=sp)


def test_the_posterior_of_a_saved_fit_keeps_its_forbidden_moves(run, sp):
    allowed = np.ones((8, 8), dtype=bool)
    allowed[0, 3:] = False
    cf.fit_em(sp, allowed=allowed).save("em.json")
    by_command = run("ecl em.json loan-book.csv --as-of 2025-12-31 --estimation-risk 5 --draws 50 --seed 1")["ecl"]
    with quietly():
        posterior = cf.fit_mcmc(cf.load("em.json"), draws=50, rng=1)
        assert (posterior.draws == cf.fit_mcmc(sp, allowed=allowed, draws=50, rng=1).draws).all()
        book = cf.read_portfolio("loan-book.csv", as_of="2025-12-31")
        result = cf.expected_credit_loss(book, posterior, sampled_chains=posterior.sample_chains(5, rng=1))
    assert list(by_command["total"].values()) == [result.total, result.interval().low, result.interval().high]
    with refuses("QOG"):
        cf.fit_mcmc(cf.fit_qog(sp))


@pytest.mark.parametrize("method", ["em", "da", "wa", "qog"])
def test_a_printed_fit_notes_pds_that_are_out_of_order(run, sp, method):
    assert_names(repr(cf.estimate(sp, method)).splitlines()[-1], "BBB", "BB", "fit_smooth")
    run(f"fit sp-2000.csv --method {method}")
    assert run.noted("pd_order", "BBB", "BB", "--method smooth")


def test_the_duration_estimator_notes_a_pd_of_zero():
    records = cf.Histories([1, 1, 2, 2], [0, 1, 0, 1], ["A", "A", "B", "D"])
    assert_names(repr(cf.fit_duration(records)).splitlines()[-1], "A", "fit_smooth")


def test_yields_choose_migration_and_a_column_sets_the_liquidity_horizons(run, sp_fit):
    table = pd.read_csv("mixed.csv")
    table["liquidity_horizon"] = np.resize([0.25, 0.5], len(table))
    losses, charges = run(f"losses {MIGRATION}", book=table), run(f"risk {MIGRATION}")
    book = cf.read_portfolio("book.csv")
    terms = {"yields": cases.paper_yields(), "liquidity_horizon": "liquidity_horizon", "scenarios": 20_000, "rng": 1}
    expected = cf.simulate_losses(book, sp_fit, mode="migration", **terms).expected_loss()
    assert (losses["mode"], losses["measures"]["Expected loss"]["value"]) == ("migration", expected.value)
    assert charges["charges"]["IRC"]["value"] == cf.risk_charges(book, sp_fit, **terms).irc.value


def test_numbered_forecasts_have_the_periods_of_the_cycle(run, sp_fit):
    cycle = cf.CreditCycle(cf.Transitions(sp_fit.chain.transition_matrix(0.25), states=cases.STATES, horizon=0.25), 0.1)
    cycle.save("cycle.json")
    by_command = run("ecl cycle.json loan-book.csv --as-of 2025-12-31 --forecasts z.csv", z="period,z\n1,-2\n2,-1\n")
    assert "doubtful_time_unit" not in run.warned and run.noted("periods_read", "--forecasts-time-unit")
    chains = cycle.chains(cf.read_forecasts("z.csv", time_unit="quarters"))
    book = cf.read_portfolio("loan-book.csv", as_of="2025-12-31")
    assert by_command["total"] == cf.expected_credit_loss(book, chains).total
