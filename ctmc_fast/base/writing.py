"""Write a file in one step, so that a failure leaves what was there."""

import io
import os
import re
import secrets
from pathlib import Path

from .errors import InputError
from .hints import WritableFile

_MOST_LINKS = 40
_ANY_WRITER = 0o222


def refuse_binary_name(path: str | os.PathLike[str]) -> None:
    if (suffix := Path(path).suffix.lower()) in (".xlsx", ".xls", ".ods", ".parquet", ".pkl", ".npy", ".zip", ".gz"):
        raise InputError(f"{os.fspath(path)} would be text, not a {suffix} file. End its name in .json or .csv.")


def refuse_read_only(path: str | os.PathLike[str]) -> None:
    """Replacing a file needs only its folder's permission, so the file's own must be looked at."""
    target = Path(path).expanduser()
    if target.is_file() and not (os.access(target, os.W_OK) and target.stat().st_mode & _ANY_WRITER):
        raise InputError(f"{os.fspath(path)} is read-only, and was left as it is. Choose another name.")


def _descriptor_behind(path: Path) -> int | None:
    """The open descriptor that a name such as /dev/stdout stands for."""
    for _ in range(_MOST_LINKS):
        path = path.parent.resolve() / path.name
        if match := re.fullmatch(rf"(?:/dev|/proc/{os.getpid()}(?:/task/\d+)?)/fd/(\d+)", path.as_posix()):
            return int(match[1])
        if not path.is_symlink():
            break
        path = path.parent / path.readlink()
    return None


def _replace(target: Path, data: bytes) -> None:
    draft = target.with_name(f".{secrets.token_hex(6)}.part")
    try:
        with open(draft, "xb") as stream:
            stream.write(data)
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def write_atomically(path: str | os.PathLike[str], data: bytes) -> None:
    """Leave in a regular file either what was there or the whole of `data`. A stream or a device is written to."""
    target = Path(path).expanduser()
    try:
        descriptor = _descriptor_behind(target)
        if descriptor is not None:  # It may lead to a regular file, but that is the shell's to truncate or append to.
            with open(descriptor, "wb", closefd=False) as stream:
                stream.write(data)
        elif target.exists() and not target.is_file():
            target.write_bytes(data)
        else:
            refuse_read_only(path)
            _replace(target.resolve(), data)
    except OSError as error:
        raise InputError(f"{os.fspath(path)} cannot be written: {error.strerror or error}.") from None


def write_to(stream: WritableFile, data: bytes, name: str) -> None:
    """Write UTF-8 to an open file. One that refuses bytes gets text."""
    try:
        if isinstance(stream, io.RawIOBase):  # It may take only a part at a time.
            buffered = io.BufferedWriter(stream)
            buffered.write(data)
            buffered.detach()
            return
        try:
            stream.write(data)
        except TypeError:
            stream.write(data.decode())
    except (OSError, ValueError) as error:
        raise InputError(f"{name} cannot be written: {getattr(error, 'strerror', None) or error}.") from None
