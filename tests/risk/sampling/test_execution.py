"""The same bits wherever the scenarios run."""

import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from unittest import mock

import numpy as np
import pytest
from distributed import Client, LocalCluster

import ctmc_fast as cf
from bench.suite import cases
from ctmc_fast.base.execution import Runner
from ctmc_fast.cli import main
from tests.support import quietly

INDEPENDENT = {"factor_correlation": np.eye(3)}


def outcome(scenarios=20_000, **where):
    book = cases.factor_book(2000, 3)
    result = cf.simulate_losses(book, **INDEPENDENT, importance_sampling=True, scenarios=scenarios, rng=3, **where)
    return np.concatenate([result.losses, result.weights, result.contributions(**where).value])


def precise_outcome(**where):
    """The books are large enough to be cut into sections."""
    found = []
    for book, terms in (
        (cases.factor_book(40_000, 3), INDEPENDENT),
        (cases.standard_book(40_000), {"liquidity_horizon": 0.5}),
    ):
        result = cf.simulate_losses(book, **terms, precision=0.02, engine="simulate", rng=3, **where)
        with quietly():
            parts = result.contributions(measure="var", **where)
        found += [result.losses, result.weights, parts.value, parts.standard_error]
    return np.concatenate(found)


def integrated_outcome(**where):
    """Each step is long enough to be shared out."""
    result = cf.risk_charges(**cases.bank_model(10_000, "five giants"), rng=3, **where).migration_losses
    parts = result.contributions(**where)
    assert result.engine == "integrate"
    return np.concatenate([result.losses, result.weights, parts.value, parts.standard_error])


def local_cluster(workers):
    outcome(1000)  # The workers then find the kernel in the cache.
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        silence_logs=50,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    )


@pytest.fixture(scope="module")
def client():
    with local_cluster(2) as cluster, Client(cluster) as client:
        yield client


def test_threads_and_pools():
    expected = outcome(workers=1)
    assert (outcome(workers=2) == expected).all() and (outcome(workers=5) == expected).all()
    for pool in (ThreadPoolExecutor(2), ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))):
        with pool:
            assert (outcome(executor=pool) == expected).all()


@pytest.mark.slow
def test_a_run_to_a_precision_has_the_same_bits_everywhere(client):
    expected = precise_outcome(workers=1)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        for where in ({"workers": 2}, {"executor": pool}, {"executor": client}):
            assert np.array_equal(precise_outcome(**where), expected)


def test_an_integration_has_the_same_bits_on_threads():
    assert np.array_equal(integrated_outcome(workers=3), integrated_outcome(workers=1))


@pytest.mark.slow
def test_an_integration_has_the_same_bits_in_other_processes(client):
    expected = integrated_outcome(workers=1)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        for executor in (pool, client):
            with mock.patch.object(executor, "submit", wraps=executor.submit) as submit:
                assert np.array_equal(integrated_outcome(executor=executor), expected) and submit.call_count > 3


def test_a_scenario_does_not_depend_on_how_many_follow():
    few, many = (cf.simulate_losses(cases.standard_book(), scenarios=n, rng=1).losses for n in (700, 9000))
    assert (few == many[:700]).all()


def test_dask_gets_the_book_once(client, monkeypatch):
    sent, scatter = [], client.scatter
    monkeypatch.setattr(client, "scatter", lambda *data, **options: sent.append(data) or scatter(*data, **options))
    assert (outcome(executor=client) == outcome(workers=1)).all()
    assert len(sent) == 2  # For the simulation, and for the contributions.


@pytest.fixture(scope="module")
def long_outcome():
    return outcome(300_000)


@pytest.mark.parametrize("victims", [1, 2])
@pytest.mark.slow
def test_dask_workers_killed_in_mid_run(client, long_outcome, victims):
    client.wait_for_workers(2)
    pids, killed = list(client.run(os.getpid).values())[:victims], threading.Event()

    def kill_when_busy():
        deadline = time.monotonic() + 60
        while not any(client.processing().values()) and time.monotonic() < deadline:
            time.sleep(0.005)
        for pid in pids:
            os.kill(pid, signal.SIGTERM)
        killed.set()

    threading.Thread(target=kill_when_busy).start()
    found = outcome(300_000, executor=client)
    assert killed.is_set() and (found == long_outcome).all()


def test_the_command_line_takes_a_scheduler(client, capsys):
    client.wait_for_workers(2)
    command = [
        "risk",
        str(cases.EXAMPLES / "loans.csv"),
        "--seed",
        "1",
        "--scenarios",
        "2e4",
        "--contributions",
        "sector",
    ]
    assert main(command) == 0
    local = capsys.readouterr().out
    assert main([*command, "--scheduler", client.scheduler.address]) == 0
    assert capsys.readouterr().out == local


@pytest.mark.slow
def test_an_adaptive_cluster_starts_from_no_workers():
    with local_cluster(0) as cluster, Client(cluster) as client:
        cluster.adapt(minimum=0, maximum=2)
        assert (outcome(executor=client) == outcome()).all()


@pytest.mark.slow
def test_workers_that_join_a_run_are_given_work(tmp_path):
    def meet(folder, task):
        """The first task that a worker takes waits for six at once: more than one worker was ever sent."""
        (folder / str(task)).touch()
        deadline = time.monotonic() + 60
        while len(list(folder.iterdir())) < 6 and time.monotonic() < deadline:
            time.sleep(0.01)
        return len(list(folder.iterdir()))

    def grow():
        while not any(tmp_path.iterdir()):
            time.sleep(0.01)
        cluster.new_spec["options"]["nthreads"] = 8
        cluster.scale(2)

    with local_cluster(1) as cluster, Client(cluster) as client:
        threading.Thread(target=grow, daemon=True).start()
        assert min(Runner((tmp_path,), None, client).map(meet, range(40))) >= 6


def test_a_worker_on_another_release_is_refused(client):
    def pose_as(release):
        cf.__version__ = release

    client.wait_for_workers(2)
    client.run(pose_as, "0.1.0", workers=list(client.nthreads())[:1])
    try:
        with pytest.raises(cf.InputError, match=r"A worker runs ctmc_fast 0\.1\.0"):
            outcome(executor=client)
    finally:
        client.run(pose_as, cf.__version__)


def test_each_task_checks_the_release_too(monkeypatch):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        monkeypatch.setattr(cf, "__version__", "99.0")
        with pytest.raises(cf.InputError, match=r"and this program 99\.0"):
            outcome(executor=pool)
