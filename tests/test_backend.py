"""How the library behaves inside other programs."""

import os
import random
import signal
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numba.extending import is_jitted

import ctmc_fast as cf
from bench.suite import cases
from tests.support import NO_WRITING, ROOT, posix, python, quietly

COUNTS = np.array([[80, 15, 5], [10, 70, 20], [0, 0, 0]], dtype=float)
GENERATOR = np.array([[-3, 2, 1], [1, -4, 3], [0, 0, 0]], dtype=float)


def everything(dress=np.array):
    chain, fit = (
        cf.MarkovChain(dress(GENERATOR)),
        cf.fit_em(dress(COUNTS), start=dress(GENERATOR), allowed=dress(np.ones((3, 3)))),
    )
    book = cf.Portfolio(dress([1, 2]), rating=[0, 1], values=dress(COUNTS[:2]), loadings=dress(np.zeros((2, 2))))
    with quietly():
        posterior = cf.fit_mcmc(dress(COUNTS), prior_shape=dress(COUNTS + 1), draws=20, rng=0)
    parts = [
        chain.transition_matrix(dress([1, 2])),
        *cf.van_loan(dress(GENERATOR), dress(COUNTS), dress([1, 2])),
        *cf.expected_statistics(dress([GENERATOR] * 2), dress(COUNTS)),
        fit.standard_errors()[:2],
        cf.fit_qog(dress(COUNTS)).generator,
        cf.fit_em_batch(dress([COUNTS, COUNTS])).generators,
        posterior.draws,
        posterior.default_interval(dress([1, 2])).high,
        cf.simulate_losses(book, chain, mode="migration", scenarios=1000, rng=0).contributions().value,
    ]
    return np.concatenate([np.ravel(part) for part in parts])


def read_only(values):
    array = np.array(values, dtype=float)
    array.flags.writeable = False
    return array


def compiled():
    modules = [module for name, module in sys.modules.items() if name.startswith("ctmc_fast.kernels.")]
    entries = [item for module in modules for item in vars(module).values() if is_jitted(item)]
    return {
        entry.__name__: len(entry.signatures) for entry in entries if not entry.targetoptions.get("no_cpython_wrapper")
    }


@pytest.mark.parametrize(
    "dress",
    [
        lambda values: np.array(values).tolist(),
        lambda values: np.array(values, dtype=np.float32),
        lambda values: np.array(values, dtype=np.int32),
        lambda values: np.array(values, dtype=">f8"),
        lambda values: np.asfortranarray(values, dtype=float),
        lambda values: np.repeat(np.array(values, dtype=float), 2, axis=-1)[..., ::2],
        read_only,
    ],
    ids=["list", "float32", "integer", "big-endian", "Fortran", "strided", "read-only"],
)
def test_any_array_gives_the_same_result_with_no_new_compilation(dress):
    expected, before = everything(), compiled()
    assert (everything(dress) == expected).all() and compiled() == before


def test_warm_up_reaches_every_kernel():
    """In a new interpreter, where no other test has loaded a kernel."""
    left_out = python("""
        import importlib, pkgutil, ctmc_fast.kernels
        from ctmc_fast.cli.warm_up import run_every_kernel
        from tests.test_backend import compiled
        for module in pkgutil.walk_packages(ctmc_fast.kernels.__path__, "ctmc_fast.kernels."):
            importlib.import_module(module.name)
        assert not any(compiled().values())
        run_every_kernel()
        print(*(name for name, count in compiled().items() if count == 0))
    """)
    assert left_out in ([], ["fit_generator"])  # Only other kernels call that one.


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["integrate", "simulate"])
def test_a_first_run_has_its_engine_compiled_by_another_process(tmp_path, monkeypatch, engine):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    loaded = python(f"""
        import ctmc_fast as cf
        from ctmc_fast.cli.warm_up import apply_waves, compiling_the_simulation, run_scenarios
        with compiling_the_simulation("{engine}", workers=2):
            book = cf.Portfolio([1.0, 2.0], pd=0.1)
        cf.simulate_losses(book, engine="{engine}", scenarios=1000, rng=0)
        for kernel in (apply_waves, run_scenarios):
            print(len(kernel.stats.cache_hits), len(kernel.stats.cache_misses))
    """)
    assert loaded == {"integrate": ["1", "0", "0", "0"], "simulate": ["0", "0", "1", "0"]}[engine]


def test_the_first_run_of_the_readme_needs_only_the_fit_and_what_the_other_process_compiles():
    found = python("""
        import contextlib, io
        import ctmc_fast as cf
        from ctmc_fast.cli import main, warm_up
        from tests.test_backend import compiled
        warm_up.small_run("integrate")
        cf.fit_em(cf.read_transitions("examples/sp-2000.csv")).chain.transition_matrix(0.25)
        before = compiled()
        with contextlib.redirect_stdout(io.StringIO()):
            status = main("risk examples/sp-2000.csv examples/mixed.csv --yields examples/yields.csv --seed 1".split())
        after = compiled()
        print(status, after["run_scenarios"], *(name for name in after if after[name] > before[name]))
    """)
    assert found == ["0", "0"]


def test_callers_state_is_left_alone():
    everything()
    given = []

    def remember(values):
        given.append((np.array(values, dtype=float), np.array(values, dtype=float)))
        return given[-1][0]

    def state():
        return random.getstate(), np.random.get_state()[1].tolist(), list(warnings.filters), np.geterr()  # noqa: NPY002

    before = state()
    everything(remember)
    cf.simulate_losses(cf.read_portfolio(cases.EXAMPLES / "loans.csv"), scenarios=10)
    assert state() == before
    assert all((array == copy).all() and array.flags.writeable for array, copy in given)


def test_many_threads_at_once():
    expected = everything()
    with quietly(), ThreadPoolExecutor(6) as pool:
        assert all((found == expected).all() for found in pool.map(lambda _: everything(), range(12)))


@posix
def test_after_a_fork():
    everything()
    code = """
        import multiprocessing
        from tests.test_backend import everything
        expected = everything()
        with multiprocessing.get_context("fork").Pool(2) as pool:
            print((pool.apply_async(everything).get(120) == expected).all())
    """
    assert python(code) == ["True"]


def test_import_compiles_nothing_and_the_array_api_loads_no_extras():
    everything()
    code = """
        import sys
        import ctmc_fast as cf
        from ctmc_fast.kernels.estimation import em
        print(len(em.fit_generator.signatures))
        cf.fit_em([[9, 1], [0, 0]]).default_interval()
        print(sum(em.fit_generator.stats.cache_misses.values()))
        print(*{"pandas", "tqdm", "matplotlib", "dask"} & set(sys.modules))
    """
    assert python(code) == ["0", "0"]


def test_where_no_cache_can_be_written():
    code = f"""
        {NO_WRITING}
        import ctmc_fast as cf
        from ctmc_fast.cli import main
        print(round(cf.MarkovChain([[-1, 1], [0, 0]]).default_probability(1)[0], 6), main(["warm-up"]))
    """
    assert python(code) == ["0.632121", "2"]


@pytest.mark.slow
def test_compiled_for_a_generic_cpu(tmp_path):
    code = """
        import ctmc_fast as cf
        from bench.suite import cases
        print(cf.expected_statistics(*cases.estep_batch(20, 2))[0].sum())
        print(cf.simulate_losses(cases.factor_book(300), scenarios=500, rng=0).losses.sum())
        print(cf.simulate_losses(cases.standard_book(), scenarios=500, rng=0).losses.sum())
    """
    generic = python(code, NUMBA_CPU_NAME="generic", NUMBA_CACHE_DIR=str(tmp_path))
    assert list(map(float, generic)) == pytest.approx(list(map(float, python(code))), rel=1e-12)


def on_a_terminal(code, wanted, **environment):
    """Run until standard error shows `wanted`, then press Ctrl-C. Gives the exit status."""
    import pty
    import select
    import termios

    reader, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 100))
    code = f"import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n{code}"
    with subprocess.Popen(
        [sys.executable, "-c", code], cwd=ROOT, stderr=terminal, env=os.environ | environment
    ) as process:
        shown, deadline = b"", time.monotonic() + 300
        try:
            while wanted not in shown:
                assert process.poll() is None and time.monotonic() < deadline, shown
                shown += os.read(reader, 4096) if select.select([reader], [], [], 0.1)[0] else b""
            process.send_signal(signal.SIGINT)
            return process.wait(120)  # The work itself would take many times as long.
        finally:
            process.kill()
            os.close(reader)
            os.close(terminal)


@posix
@pytest.mark.parametrize(
    ("command", "unit"),
    [
        ("fit examples/sp-2000.csv --method mcmc --burn-in 1e10", b"sweeps"),
        ("losses examples/loans.csv --liquidity-horizon 1e-4 --scenarios 2e7", b"scenarios"),
    ],
)
@pytest.mark.slow
def test_a_terminal_shows_progress_and_ctrl_c_stops_the_work(command, unit):
    assert on_a_terminal(f"from ctmc_fast.cli import main; raise SystemExit(main({command.split()}))", unit) == 130


@posix
def test_a_terminal_is_told_of_compiling(tmp_path):
    code = "import ctmc_fast as cf, time; cf.MarkovChain([[0, 0], [0, 0]]); time.sleep(100)"
    assert on_a_terminal(code, b"compiling", NUMBA_CACHE_DIR=str(tmp_path)) != 0
