"""Columns with an entry for each row: labels held as codes, and pandas's columns matched by their index."""

from typing import Any, NamedTuple, Self

import numpy as np

from ..kernels.base.jit import Array
from .errors import InputError
from .stored import Integers, Labels, expect


class Coded(NamedTuple):
    """A label for each row, as an index into the distinct ones, which may be in one of pandas's arrays."""

    codes: Integers
    names: Labels

    @classmethod
    def of(cls, values: Any, name: str, n: int) -> "Coded":
        if isinstance(values, str | int | np.integer):
            return cls(np.zeros(n, np.int64), np.array([values], dtype=object))
        coded = cls(*factorize(values, name))
        if len(coded.codes) != n:
            raise InputError(f"{name} has {len(coded.codes):,} entries, but there are {n:,} positions.")
        return coded

    def at(self, places: Array) -> "Coded":
        """For some of the rows, with only the labels that they have."""
        codes, kept = factorize(self.codes[places], "codes")
        return Coded(codes, self.names[kept])

    def spelt_out(self) -> Array:
        return np.asarray(self.names)[self.codes]

    def _checked(self) -> Self:
        expect(np.array_equal(np.unique(self.codes), np.arange(len(self.names))), "labels and codes do not match")
        return self


def first_places(codes: Array, count: int) -> Array:
    """Where each of the codes from 0 to below `count` first occurs. All must occur."""
    firsts = np.full(count, len(codes))
    np.minimum.at(firsts, codes, np.arange(len(codes)))
    return firsts


def is_null(value: object) -> bool:
    return value is None or type(value).__name__ == "NAType" or value != value


def _factorize_array(array: Array, name: str) -> tuple[Array, Array]:
    """As pandas does it: a missing value has the code -1."""
    if array.ndim != 1:
        raise InputError(f"{name} has shape {array.shape}; it must have one entry a row.")
    if array.dtype.kind in "iuf":
        distinct, ranks = np.unique(array, return_inverse=True)
        is_first = np.zeros(len(array), dtype=bool)
        firsts = first_places(ranks, len(distinct))
        is_first[firsts] = True
        codes = (np.cumsum(is_first) - 1)[firsts][ranks]
        distinct = array[is_first]
        missing = distinct != distinct
    else:
        seen: dict[object, int] = {}
        try:
            codes = np.array([seen.setdefault(value, len(seen)) for value in array.tolist()], dtype=np.int64)
        except TypeError:
            raise InputError(f"{name} must hold labels: text or numbers.") from None
        distinct = np.fromiter(seen, dtype=object, count=len(seen))
        missing = np.array([is_null(value) for value in distinct], dtype=bool)
    if missing.any():
        codes = np.where(missing[codes], -1, codes)
    return codes, distinct


def factorize(values: Any, name: str) -> tuple[Array, Array]:
    """Codes and distinct values, in order of first appearance. A missing value is an error."""
    if isinstance(values, Coded):
        return values
    if hasattr(values, "factorize"):
        codes, distinct = values.factorize()
        codes = codes.astype(np.int64)
        distinct = np.asarray(distinct)
    else:
        array = values if isinstance(values, np.ndarray) else np.array(values, dtype=object)
        codes, distinct = _factorize_array(array, name)
    if name == "obligor" and distinct.dtype == object:
        blank = distinct == ""
        if blank.any():  # Blank names would merge into one.
            codes = np.where(blank[codes], -1, codes)
    if len(codes) and codes.min() < 0:
        raise InputError(f"{name}[{np.argmin(codes)}] is missing; fill it in or drop the row.")
    return codes, distinct


def aligned(columns: dict[str, Any]) -> dict[str, Any]:
    """Series and DataFrames whose indexes hold the same labels, all in the first one's order. Others pair by place."""
    indexed = [(name, column) for name, column in columns.items() if hasattr(column, "iloc")]
    result = dict(columns)
    for k, (name, column) in enumerate(indexed):
        for first_name, _ in indexed[:k]:
            ours, theirs = result[first_name].index, column.index
            if ours.equals(theirs):
                break
            if len(ours) != len(theirs) or not (ours.isin(theirs).all() and theirs.isin(ours).all()):
                continue
            is_plain = any(np.array_equal(index, np.arange(len(index))) for index in (ours, theirs))
            if is_plain or not ours.is_unique:  # Rows numbered afresh, or repeated labels, could match either way.
                raise InputError(
                    f"{first_name} and {name} have the same index in different orders. To match them by it, call "
                    f"sort_index() on both; to pair them as they stand, pass {name}.to_numpy()."
                )
            result[name] = column.reindex(ours)
            break
    return result
