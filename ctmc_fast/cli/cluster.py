"""The Dask cluster that --scheduler names."""

import contextlib
from collections.abc import Iterator

from ..base.errors import InputError, missing_extra
from ..base.hints import Executor

_CONNECT_SECONDS = 10


@contextlib.contextmanager
def cluster(address: str | None) -> Iterator[Executor | None]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise missing_extra("--scheduler", "dask[distributed]", "cluster") from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address}: {error}") from None
    with client:
        yield client
