"""The decorators and their cache, each tried in a new interpreter on the smallest kernels."""

import ast
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest

from ctmc_fast.kernels.base import cache
from tests.support import NO_WRITING, ROOT, python

SCAN = """
    import numpy as np
    from ctmc_fast.kernels.base.checks import scan_generators as scan
    print(scan(np.array([[[-2, 2], [0, 0]]], dtype="{dtype}"))[1], sum(scan.stats.cache_misses.values()))
"""
COMPILED, LOADED = ["2.0", "1"], ["2.0", "0"]
MODULE, CONTENTS = "ctmc_fast.kernels.base.checks", bytes(range(256)) * 64
RENAMED_INTERNAL = "import numba.core.codegen; del numba.core.codegen.JITCodeLibrary"


def scan(store, *, first="", dtype="f8", **options):
    return python(f"\n    {first}" + SCAN.format(dtype=dtype), NUMBA_CACHE_DIR=str(store), **options)


def files_in(folder):
    return sorted(path for path in folder.rglob("*") if path.is_file())


@pytest.fixture
def clone(tmp_path):
    """The source as git writes it without symlinks."""
    root = tmp_path / "clone"
    shutil.copytree(ROOT / "kernels", root / "kernels", ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copytree(ROOT / "ctmc_fast", root / "ctmc_fast", ignore=shutil.ignore_patterns("__pycache__", "kernels"))
    (root / "ctmc_fast" / "kernels").write_text("../kernels")
    return root


def edit(path, old, new):
    assert old in path.read_text(encoding="utf-8")
    path.write_text(path.read_text(encoding="utf-8").replace(old, new), encoding="utf-8")


@pytest.mark.slow
def test_a_clone_without_symlinks_imports_from_its_root(clone):
    code = """
        import ctmc_fast as cf
        from pathlib import Path
        print(Path(cf.kernels.public.__file__).relative_to(Path.cwd()).as_posix())
        print(cf.MarkovChain([[-1, 1], [0, 0]]).default)
    """
    assert python(code, folder=clone) == ["kernels/public.py", "1"]


@pytest.mark.slow
def test_a_warm_cache_is_used_where_nothing_can_be_written(tmp_path):
    assert scan(tmp_path) == COMPILED
    assert scan(tmp_path, first=NO_WRITING) == LOADED


@pytest.mark.slow
def test_a_damaged_file_costs_one_compilation(tmp_path):
    scan(tmp_path)
    (path,) = files_in(tmp_path)
    sound = path.read_bytes()
    code = max(sound.find(b"\x7fELF"), 0) + 64  # Inside the machine code, where unpickling notices nothing.
    path.write_bytes(sound[:code] + bytes(4096) + sound[code + 4096 :])
    assert scan(tmp_path) == COMPILED and scan(tmp_path) == LOADED


@pytest.fixture
def folders(tmp_path, monkeypatch):
    """Three places for the cache, of which the first is read-only once it has been filled."""
    places = [tmp_path / name for name in ("image", "package", "home")]
    monkeypatch.setattr(cache, "_folders", lambda: iter(places))
    cache.write(cache.file_name(MODULE, "scan_generators", "0"), CONTENTS)
    is_writable = cache._is_writable
    monkeypatch.setattr(cache, "_is_writable", lambda folder: folder != places[0] and is_writable(folder))
    return places


@pytest.mark.parametrize(
    "damage",
    [
        lambda sound: sound[:4096] + bytes(4096) + sound[8192:],
        lambda sound: sound[:-1] + bytes([sound[-1] ^ 1]),
        lambda sound: sound[:1000],
        lambda sound: bytes(len(sound)),
        lambda sound: bytes(4),
        lambda sound: b"",
    ],
    ids=["a block zeroed", "one bit", "cut short", "all zeroed", "cut short and zeroed", "empty"],
)
def test_a_damaged_copy_is_passed_over_for_a_sound_one(folders, damage):
    (path,) = files_in(folders[0])
    assert cache.read(path.name) == CONTENTS
    path.write_bytes(damage(path.read_bytes()))
    assert cache.read(path.name) is None
    cache.write(path.name, CONTENTS)
    assert cache.read(path.name) == CONTENTS


def test_a_kernel_is_held_wherever_it_would_be_read(folders):
    assert cache.writable_folder() == folders[1]
    assert cache.holds(MODULE, "scan_generators") and not cache.holds(MODULE, "another")
    (path,) = files_in(folders[0])
    folders[0].rename(folders[2])  # Beyond the folder that is written to.
    assert cache.read(path.name) is None and not cache.holds(MODULE, "scan_generators")


@pytest.mark.slow
def test_processes_that_compile_at_once_keep_their_signatures_apart(tmp_path):
    dtypes = ["f8", "f4", "i8"]
    with ThreadPoolExecutor(len(dtypes)) as pool:
        assert list(pool.map(lambda dtype: scan(tmp_path, dtype=dtype), dtypes)) == [COMPILED] * 3
        assert list(pool.map(lambda dtype: scan(tmp_path, dtype=dtype), dtypes)) == [LOADED] * 3
    assert len(files_in(tmp_path)) == 3  # No file is shared, so there is none to race for.


@pytest.mark.slow
def test_each_host_cpu_has_its_own_code(tmp_path):
    other_host = "import llvmlite.binding as llvm; llvm.get_host_cpu_name = lambda: 'generic'"
    assert scan(tmp_path) == COMPILED and scan(tmp_path, first=other_host) == COMPILED
    assert scan(tmp_path) == LOADED


@pytest.mark.parametrize("first", ["", RENAMED_INTERNAL], ids=["our cache", "Numba's"])
@pytest.mark.slow
def test_an_edit_compiles_only_what_it_reaches(clone, tmp_path, first):
    store = tmp_path / "cache"
    assert scan(store, first=first, folder=clone) == COMPILED
    edit(clone / "kernels" / "portfolio" / "losses.py", "import numpy as np", "import numpy as np  # Edited.")
    assert scan(store, first=first, folder=clone) == LOADED
    edit(clone / "kernels" / "base" / "jit.py", '"error_model": "numpy"', '"error_model": "python"')
    assert scan(store, first=first, folder=clone) == COMPILED


@pytest.mark.slow
def test_outdated_files_are_removed(clone, tmp_path):
    store = tmp_path / "cache"
    scan(store, folder=clone)
    (old,) = files_in(store)
    old.with_name("em.fit_generator-120.py311.1.nbc").touch()
    old.with_name("notes.txt").touch()
    edit(clone / "kernels" / "base" / "checks.py", "import numpy as np", "import numpy as np  # Edited.")
    scan(store, folder=clone)
    assert not old.exists() and [path.suffix for path in files_in(store)] == [".bin", ".txt"]


def test_a_key_covers_everything_that_a_module_imports():
    for path in (ROOT / "kernels").rglob("[!_]*.py"):
        module = ".".join(["ctmc_fast", *path.relative_to(ROOT).with_suffix("").parts])
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                assert not any(alias.name.startswith("ctmc_fast") for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and (node.level or node.module.startswith("ctmc_fast")):
                spellings = {node.module, f"{node.module}.{node.names[-1].name}"}
                assert spellings & cache.dependencies(module), (module, node.module)
    families = {name.split(".")[2] for name in cache.dependencies("ctmc_fast.kernels.portfolio.losses")}
    assert families == {"base", "portfolio"}


@pytest.mark.slow
def test_without_numbas_internals_the_results_are_the_same(tmp_path):
    code = """
        {first}
        import ctmc_fast as cf
        from bench.suite import cases
        print(int(cf.kernels.base.jit.HAS_INTERNALS))
        print(cf.fit_em(cases.example_matrix("sp-2000")).chain.default_probability(1.0)[3])
        print(cf.simulate_losses(cases.factor_book(300), scenarios=500, rng=0).losses.sum())
    """
    unoptimised = {"NUMBA_OPT": "0", "NUMBA_CACHE_DIR": str(tmp_path)}  # LLVM's passes would double the wait.
    guarded, *figures = map(float, python(code.format(first=RENAMED_INTERNAL), **unoptimised))
    usual, *expected = map(float, python(code.format(first="")))
    assert (guarded, usual) == (0, 1) and figures == pytest.approx(expected, rel=1e-7)


@pytest.mark.slow
def test_with_the_jit_disabled_a_call_says_why_it_cannot_work():
    code = """
        import ctmc_fast as cf
        from ctmc_fast.cli import main
        data = cf.read_transitions("examples/sp-2000.csv")
        for call in (lambda: cf.fit_em(data), lambda: cf.simulate_losses(cf.Portfolio([1], pd=0.1))):
            try:
                call()
            except RuntimeError as error:
                print("NUMBA_DISABLE_JIT" in str(error))
        print(len(data.states), main(["warm-up"]))
    """
    assert python(code, NUMBA_DISABLE_JIT="1") == ["True", "True", "8", "1"]
