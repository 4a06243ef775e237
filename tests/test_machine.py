import ctypes
import os
import struct
import sys
from types import SimpleNamespace

import pytest

from ctmc_fast.base import machine, parallel
from tests.support import posix, python


@pytest.fixture
def container(tmp_path, monkeypatch):
    """Lays out control groups, on a host with 64 cores."""

    def lay_out(own, files):
        for name, text in (files | {"own": own}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text + "\n")

    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: range(64), raising=False)
    return lay_out


@pytest.mark.parametrize(
    ("own", "files", "cores"),
    [
        ("0::/", {"cpu.max": "250000 100000"}, 3),
        ("0::/", {"cpu.max": "10000 100000"}, 1),
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/", {"cpu.max": "9000000 100000"}, 64),
        ("0::/pod/app", {"pod/cpu.max": "400000 100000", "pod/app/cpu.max": "max 100000"}, 4),
        ("4:cpu,cpuacct:/docker/1f", {"cpu/cpu.cfs_quota_us": "200000", "cpu/cpu.cfs_period_us": "100000"}, 2),
        ("4:cpu:/job", {"cpu/job/cpu.cfs_quota_us": "500000", "cpu/job/cpu.cfs_period_us": "100000"}, 5),
        ("4:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
        ("", {}, 64),
    ],
)
def test_workers_heed_a_cpu_quota(container, own, files, cores):
    container(own, files)
    assert parallel.worker_count(None) == cores and parallel.worker_count(7) == 7


def test_memory_heeds_the_group_above(container):
    container("0::/pod/app", {"pod/memory.max": "1000000", "pod/app/memory.max": "max"})
    assert machine.memory() == 1_000_000


@posix
@pytest.mark.parametrize("kind", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_the_guard_heeds_a_limit_on_the_process(kind):
    """On a host of 1,000 GB, a process that may use 50 is asked for 80."""
    code = f"""
        import resource
        import numpy as np
        import ctmc_fast as cf
        from ctmc_fast.base import machine
        machine._physical_memory, machine._cgroup_folders = lambda: [10**12], lambda controller: []
        resource.setrlimit(resource.{kind}, (50 * 10**9, resource.getrlimit(resource.{kind})[1]))
        try:
            cf.MarkovChain(np.zeros((100, 100))).transition_matrix(np.ones(10**6))
        except cf.InputError:
            print(machine.memory())
    """
    assert python(code) == [str(50 * 10**9)]


def unknown_name(name):
    raise ValueError(name)


@pytest.mark.parametrize("sysconf", [None, unknown_name, lambda name: -1], ids=["absent", "raising", "undefined"])
def test_memory_is_found_without_sysconf(container, monkeypatch, tmp_path, sysconf):
    container("", {"meminfo": "MemTotal:        2048 kB\nMemFree:          512 kB"})
    monkeypatch.setattr(machine, "_MEMORY_INFO", tmp_path / "meminfo")
    monkeypatch.delattr(ctypes, "windll", raising=False)
    monkeypatch.delattr(os, "sysconf", raising=False)
    if sysconf is not None:
        monkeypatch.setattr(os, "sysconf", sysconf, raising=False)
    assert machine.memory() == 2**21


def test_memory_on_windows(container, monkeypatch):
    def status_of_memory(pointer):
        """It fills in a MEMORYSTATUSEX, and only if the caller has set the length."""
        is_sized = struct.unpack("=I", ctypes.string_at(pointer, 4)) == (64,)
        ctypes.memmove(pointer, struct.pack("=II7Q", 64, 50, 3_000_000, *range(1, 7)), 64 * is_sized)
        return is_sized

    container("", {})
    monkeypatch.delattr(os, "sysconf", raising=False)
    monkeypatch.setitem(sys.modules, "resource", None)
    windows = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=status_of_memory))
    monkeypatch.setattr(ctypes, "windll", windows, raising=False)
    assert machine.memory() == 3_000_000
