"""Each file that these tests read is read again by its detected layout, made strict."""

import functools
import io
import os
from collections.abc import Iterator

import pandas as pd
import pytest

import ctmc_fast as cf
from tests.io.round_trip import READERS, assert_round_trip

_MOST_SIZE = 50_000  # Bytes or cells.


def _can_be_read_again(source, options):
    if "layout" in options or any(isinstance(value, Iterator) for value in options.values()):
        return False
    if isinstance(source, str | os.PathLike):
        return os.path.getsize(os.path.expanduser(source)) < _MOST_SIZE
    if isinstance(source, io.StringIO | io.BytesIO):
        return len(source.getvalue()) < _MOST_SIZE
    return isinstance(source, pd.DataFrame) and source.size < _MOST_SIZE


@pytest.fixture(autouse=True, scope="module")
def _round_trips():
    def checked(kind, read):
        @functools.wraps(read)
        def reader(source, **options):
            result = read(source, **options)
            if _can_be_read_again(source, options):
                assert_round_trip(kind, source, result, **{k: one for k, one in options.items() if one is not None})
            return result

        return reader

    with pytest.MonkeyPatch.context() as patch:
        for kind, read in READERS.items():
            patch.setitem(vars(cf), f"read_{kind}", checked(kind, read))
        yield
