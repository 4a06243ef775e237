"""The cores and the memory that this process may use, within its own limits and its container's."""

import contextlib
import ctypes
import itertools
import math
import os
import sys
from pathlib import Path

_CGROUPS = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")
_MEMORY_INFO = Path("/proc/meminfo")
_KIB = 1024


def _words(path: Path) -> list[str]:
    try:
        return path.read_text(encoding="ascii", errors="replace").split()
    except OSError:
        return []


def _cgroup_folders(controller: str) -> list[Path]:
    """This process's control groups and all above them, under either version: any of them may set a limit."""
    folders = [_CGROUPS, _CGROUPS / controller]
    for line in _words(_OWN_CGROUPS):
        controllers, _, group = line.partition(":")[2].partition(":")
        if controllers == "" or controller in controllers.split(","):
            top = _CGROUPS / controller if controllers else _CGROUPS
            own = Path(group.lstrip("/"))
            folders += [top / path for path in (own, *own.parents)]
    return list(dict.fromkeys(folders))


def cores() -> int:
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    for folder in _cgroup_folders("cpu"):
        words = _words(folder / "cpu.max") or _words(folder / "cpu.cfs_quota_us") + _words(folder / "cpu.cfs_period_us")
        if len(words) == 2 and all(word.isdecimal() and int(word) > 0 for word in words):  # Else "max" or -1.
            quota, period = map(int, words)
            limits.append(math.ceil(quota / period))
    return min(limits)


class _MemoryStatus(ctypes.Structure):
    """Windows' MEMORYSTATUSEX."""

    _fields_ = (
        ("length", ctypes.c_uint32),
        ("load", ctypes.c_uint32),
        ("physical", ctypes.c_uint64),
        ("others", ctypes.c_uint64 * 6),
    )


def _physical_memory() -> list[int]:
    """By the first way that this system has of telling, if any."""
    with contextlib.suppress(AttributeError, OSError, ValueError):
        if (pages := os.sysconf("SC_PHYS_PAGES")) > 0:
            return [pages * os.sysconf("SC_PAGE_SIZE")]
    if windows := getattr(ctypes, "windll", None):
        status = _MemoryStatus(length=ctypes.sizeof(_MemoryStatus))
        if windows.kernel32.GlobalMemoryStatusEx(ctypes.pointer(status)):
            return [status.physical]
    words = _words(_MEMORY_INFO)
    return [_KIB * int(size) for name, size in itertools.pairwise(words) if name == "MemTotal:"]


def _process_limits() -> list[int]:
    """Those of ``ulimit -v`` and ``ulimit -d``."""
    try:
        import resource
    except ImportError:  # Windows has none.
        return []
    kinds = [getattr(resource, name) for name in ("RLIMIT_AS", "RLIMIT_DATA") if hasattr(resource, name)]
    limits = [resource.getrlimit(kind)[0] for kind in kinds]
    return [limit for limit in limits if limit != resource.RLIM_INFINITY]


def memory() -> float:
    """In bytes. Where no limit can be found, it is all that can be addressed."""
    limits = _physical_memory() + _process_limits()
    for folder in _cgroup_folders("memory"):
        words = _words(folder / "memory.max") + _words(folder / "memory.limit_in_bytes")
        limits += [int(word) for word in words if word.isdecimal()]
    return min(limits, default=sys.maxsize)
