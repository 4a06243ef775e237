"""Compiled kernels on disk.

A file holds one signature of one kernel for one kind of CPU, and its name says all that its code depends on. It appears
whole or not at all, and there is no index, so processes that compile at once cannot mix anything up. It starts
with a checksum, since damaged machine code would load without complaint and then crash the process.
"""

import contextlib
import functools
import hashlib
import os
import re
import secrets
import sys
import zlib
from collections.abc import Iterator
from pathlib import Path

import llvmlite
import numba

PACKAGE = "ctmc_fast.kernels"
_ROOT = Path(__file__).resolve().parents[1]
_IMPORT = re.compile(rb"^\s*from (ctmc_fast\.kernels[\w.]*) import (\([^)]*|.*)", re.MULTILINE)
_OURS = re.compile(r"(?P<module>[\w.]+)-(?P<fingerprint>[0-9a-f]+)-\w+-[0-9a-f]+\.\w+")
_NUMBAS = (".nbi", ".nbc")  # Written under Numba's own cache, by another release.
_SETTINGS = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT")
_CHECKSUM_BYTES = 4


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


@functools.cache
def _source(module: str) -> bytes | None:
    """Read once, at import, so that an edit cannot make running code pass for newer code."""
    try:
        return _ROOT.joinpath(*module.removeprefix(PACKAGE).split(".")).with_suffix(".py").read_bytes()
    except OSError:
        return None


@functools.cache
def _imports(module: str) -> list[str]:
    """What a module imports from the kernels: modules, or the modules of a package."""
    found = []
    for origin, names in _IMPORT.findall(_source(module) or b""):
        if _source(origin.decode()) is None:
            found += [f"{origin.decode()}.{name}" for name in re.findall(r"\w+", names.decode())]
        else:
            found.append(origin.decode())
    return found


def dependencies(module: str) -> set[str]:
    """The module, and all that it imports from the kernels, directly or not."""
    found = {module}
    waiting = [module]
    while waiting:
        new = set(_imports(waiting.pop())) - found
        found |= new
        waiting += new
    return found


@functools.cache
def fingerprint(module: str) -> str | None:
    """Of the sources and the compiler. Numba's own key misses a callee in another file. None without the source."""
    if _source(module) is None:
        return None
    sources = [_source(name) for name in sorted(dependencies(module))]
    return _digest(numba.__version__, llvmlite.__version__, sources)


def variant(*details: object) -> str:
    """A key for these details, with Python's version and the settings that change Numba's code."""
    settings = [repr(getattr(numba.config, name, None)) for name in _SETTINGS]
    return _digest(sys.implementation.cache_tag, getattr(sys, "abiflags", ""), settings, details)


def _folders() -> Iterator[Path]:
    """Where Numba itself would look. Each installation has a folder of its own."""
    name = f"kernels_{hashlib.sha1(os.fsencode(_ROOT), usedforsecurity=False).hexdigest()}"
    if chosen := getattr(numba.config, "CACHE_DIR", ""):
        yield Path(chosen, name)
    yield _ROOT / "__pycache__"
    home = os.environ.get("LOCALAPPDATA") or os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    if os.path.isabs(home):
        yield Path(home, "numba", name)


def _is_writable(folder: Path) -> bool:
    """By one try. On Windows, `tempfile` takes a refusal for a name in use, and goes on trying for hours."""
    probe = folder / f".{secrets.token_hex(6)}"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        os.close(os.open(probe, os.O_CREAT | os.O_EXCL | os.O_WRONLY))
        probe.unlink()
    except OSError:
        return False
    return True


def writable_folder() -> Path | None:
    return next(filter(_is_writable, _folders()), None)


def file_name(module: str, function: str, key: str) -> str:
    return f"{module.removeprefix(PACKAGE + '.')}-{fingerprint(module)}-{function}-{key}.bin"


def _searched_folders() -> Iterator[Path]:
    """Each folder, up to the one that `write` would use."""
    for folder in _folders():
        yield folder
        if _is_writable(folder):
            return


def _checksum(contents: bytes) -> bytes:
    """It starts from the length, so that a file of zeros fails too."""
    return zlib.crc32(contents, len(contents) + 1).to_bytes(_CHECKSUM_BYTES)


def read(name: str) -> bytes | None:
    """The first sound copy."""
    for folder in _searched_folders():
        with contextlib.suppress(OSError):
            stored = (folder / name).read_bytes()
            checksum, contents = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
            if checksum == _checksum(contents):
                return contents
    return None


def _remove_outdated(folder: Path) -> None:
    """Files for other CPUs stay, since several machines may share the folder."""
    for path in folder.iterdir():
        ours = _OURS.fullmatch(path.name)
        if path.suffix in _NUMBAS or (ours and ours["fingerprint"] != fingerprint(f"{PACKAGE}.{ours['module']}")):
            path.unlink(missing_ok=True)


def write(name: str, contents: bytes) -> None:
    """A failure costs a later compilation, and nothing else."""
    folder = writable_folder()
    if folder is None:
        return
    draft = (folder / name).with_suffix(f".{secrets.token_hex(6)}")
    with contextlib.suppress(OSError):
        try:
            draft.write_bytes(_checksum(contents) + contents)
            draft.replace(folder / name)
        finally:
            draft.unlink(missing_ok=True)
        _remove_outdated(folder)


def holds(module: str, function: str) -> bool:
    """Whether `read` would find this kernel, for any kind of CPU."""
    pattern = file_name(module, function, key="*")
    for folder in _searched_folders():
        with contextlib.suppress(OSError):
            if any(folder.glob(pattern)):
                return True
    return False
