"""Commands that once gave a wrong number with no warning, or a message about something else."""

import subprocess
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import ctmc_fast as cf
from bench.suite import cases
from ctmc_fast.cli import warm_up
from ctmc_fast.data.cures import caution_hidden_defaults
from ctmc_fast.kernels.base import cache
from ctmc_fast.kernels.base.jit import HAS_INTERNALS
from tests.support import DATA

GROWTH = pd.read_csv(cases.EXAMPLES / "growth.csv")
ARREARS = "--rating 'months delinquent' --default 3 --withdrawn=-1,-2 --cures drop --cohorts 1m --method powers"


def pds(report):
    return [row["1y"] for row in report["default_probability"].values()]


def test_defaults_that_cure_unseen_lead_to_powers(run):
    command = "fit default_with_cures.csv --default 90 --matrix-horizon 1m --horizons 1m 1"
    run(command)
    assert "hidden_defaults" in run.warned and run.noted("hidden_defaults", "--method powers")
    powers = run(f"{command} --method powers")
    exact = np.linalg.matrix_power([[0.7, 0.26, 0.04], [0.66, 0.29, 0.05], [0, 0, 1]], 12)[:2, 2]
    assert pds(powers) == pytest.approx(exact) and exact[0] == pytest.approx(0.4066, abs=5e-5)
    assert powers["warnings"] == []


@pytest.mark.filterwarnings("ignore::ctmc_fast.FitWarning")
@pytest.mark.parametrize(("cures", "codes"), [(0.0, []), (0.15, []), (0.25, ["hidden_defaults"])])
def test_cures_warn_only_if_they_raise_a_pd_by_a_tenth(cures, codes):
    """With few defaults, the PD is c / (1 - exp(-c)) times the share in default: 1.077 and 1.130 here."""
    generator, notes = np.array([[-0.001, 0.001], [cures, -cures]]), []
    caution_hidden_defaults(cf.Transitions([[999, 1], [1, 9]], states=["A", "D"]), generator, notes)
    assert [note.code for note in notes] == codes


@pytest.mark.parametrize("method", ["em", "smooth"])
def test_a_fit_keeps_its_warning_of_unseen_defaults(method):
    data = cf.read_transitions(DATA / "faults" / "default_with_cures.csv", default=90, horizon=1 / 12)
    with pytest.warns(cf.ResultWarning):
        assert "hidden_defaults" in [note.code for note in cf.estimate(data, method).notes]


def test_late_loans_are_counted_once(run):
    run("ecl late_loans.csv")
    (code,) = run.warned
    assert run.noted(code, 7, "stage 2", "stage 3")


def test_counts_beside_shares_show_a_poor_fit(run):
    command = "fit counts_and_shares.csv --matrix-horizon 1m --horizons 1"
    run(command)
    assert "poor_fit" in run.warned and run.noted("poor_fit", "--method powers")
    assert pds(run(f"{command} --method powers"))[0] == pytest.approx(0.002455, abs=5e-7)


def test_rates_with_no_header_calibrate_nothing(run):
    run.refuses("fit sp-2000.csv --calibrate rates_no_header.csv", "line 1")


@pytest.mark.parametrize(
    ("command", "column"),
    [
        ("histories spells.csv --rating state_start --time year_start --horizons 1", "state_end"),
        ("ecl forborne.csv --staging", "forbearance_flag"),
    ],
)
def test_a_column_that_would_change_the_answer_is_warned_of(run, command, column):
    run(command)
    assert "column_not_used" in run.warned and run.noted("column_not_used", column)


def test_forbearance_does_not_concern_a_simulation(run):
    run("losses forborne.csv --seed 1 --scenarios 1e4")
    assert not run.noted("column_not_used")


def test_a_book_with_a_time_zone(run):
    assert run("ecl book_with_zone.csv --as-of 2025-12-31")["total"] == pytest.approx(2)


@pytest.mark.parametrize(
    ("drivers", "named"),
    [
        (GROWTH.assign(growth=GROWTH["growth"][1:]), ["growth", 2006]),
        (GROWTH.assign(prices=GROWTH["year"][1:] % 5), ["prices", 2006]),
        (GROWTH[1:], ["drivers.csv", 2006]),
    ],
)
def test_drivers_that_start_late(run, drivers, named):
    run.refuses("cycle yearly.csv --drivers drivers.csv", *named, drivers=drivers)


def test_a_gap_in_the_drivers_is_not_filled_in_silence(run):
    drivers = GROWTH.assign(growth=GROWTH["growth"].drop(2))
    run("cycle yearly.csv --drivers drivers.csv", drivers=drivers)
    assert "periods_missing" in run.warned and run.noted("periods_missing", 2007)


@pytest.mark.parametrize("labels", [(0, 1, 2), (1, 2, 3), (1, 0, 2), (2, 0, 1), ("A", "bad", "gone")])
def test_powers_keep_a_declared_default(run, labels):
    alive, default, _ = labels
    exits = pd.read_csv("coded_exits.csv", index_col=0).set_axis(labels).set_axis(labels, axis=1).to_csv()
    model = f"exits.csv --default {default} --method powers"
    report = run(f"fit {model} --horizons 1 --save chain.json", exits=exits)
    assert report["default"] == default
    assert report["default_probability"][str(alive)]["1y"] == pytest.approx(0.02)
    loan = f"exposure,rating,lgd,maturity\n100,{alive},1,1\n"
    for source in (model, "chain.json"):
        assert run(f"ecl {source} own.csv", own=loan)["total"] == pytest.approx(2)


def test_powers_of_records_keep_a_declared_default(run):
    report = run(f"histories months_in_arrears.csv {ARREARS} --horizons 1")
    assert report["default"] == 3 and pds(report)[0] == pytest.approx(0.2102, abs=5e-5)


@pytest.mark.skipif(not HAS_INTERNALS, reason="Only the library's own cache can be shared.")
@pytest.mark.parametrize("is_full", [True, False])
def test_only_an_empty_cache_starts_a_second_process(run, tmp_path, monkeypatch, is_full):
    command = "losses balloon.csv --seed 1 --scenarios 1e4 --workers"
    run(f"{command} 1")
    read_only = Path(cache.writable_folder()) if is_full else tmp_path / "empty"
    monkeypatch.setattr(cache, "_folders", lambda: iter([read_only, tmp_path]))
    monkeypatch.setattr(cache, "_is_writable", lambda folder: folder == tmp_path)
    monkeypatch.setattr(warm_up, "worker_count", lambda workers: 2)
    with mock.patch.object(subprocess, "Popen") as start:
        run(f"{command} 2")
    assert start.call_count == (not is_full)
