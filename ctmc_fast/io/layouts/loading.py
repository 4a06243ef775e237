"""Open a layout, and check its keys and the types of their values."""

import difflib
import os
import tomllib
from collections.abc import Collection, Mapping
from typing import Any

from ...base.errors import InputError, listing
from ...base.hints import LayoutSource
from ..formats import files

KINDS = ("transitions", "histories", "portfolio", "forecasts", "default_rates")
COMMON_KEYS = ("strict", "cells", "header", "skip", "where", "columns", "units", "labels", "dayfirst", "time_zone")
_MOST_BYTES = 2**20
_MOST_KEYS_LISTED = 60
_TYPES: dict[tuple[str, tuple[type, ...]], str] = {
    ("true or false", (bool,)): "strict outcomes panel dayfirst transpose blanks_are_zero",
    ("text", (str,)): "cells sheet separator decimal encoding date_format time_unit time_zone z kind withdrawals "
    "same_day cures split_ratings",
    ("a table, such as { name = ... }", (Mapping,)): "where columns units labels",
    ("a list", (list, tuple)): "skip states",
    ("a list of the columns' names, or false", (list, tuple, bool)): "header",
}


def document_of(layout: LayoutSource) -> Mapping[str, Any]:
    if isinstance(layout, Mapping):
        return layout
    if not isinstance(layout, str | os.PathLike):
        raise InputError(f"layout is a {type(layout).__name__}; pass a dict, or the path of a TOML file.")
    with files.naming(layout):
        text = files.as_utf8(files.read_bytes(layout, _MOST_BYTES), encoding=None, notes=[])[0].decode()
        try:
            return tomllib.loads(text)
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise InputError(f"It is not a layout in TOML: {error}.") from None


def check_keys(table: Mapping[Any, Any], known: Collection[str], what: str) -> None:
    for name in table:
        if name not in known:
            near = difflib.get_close_matches(str(name), known, n=1)
            hint = f" Did you mean {near[0]!r}?" if near else ""
            raise InputError(f"{name!r} is not among {what}: {listing(known, _MOST_KEYS_LISTED)}.{hint}")


def has_tables(document: Mapping[str, Any]) -> bool:
    """Whether it has a table for each kind of file, rather than being one such table."""
    if not any(kind in document for kind in KINDS):
        return False
    check_keys(document, (*KINDS, "strict"), "a layout's tables")
    return True


def table_of(layout: LayoutSource, kind: str) -> dict[str, Any] | None:
    """None if it has tables only for other kinds of file. A `strict` above the tables holds for all of them."""
    document = document_of(layout)
    if not has_tables(document):
        return dict(document)
    shared = {name: value for name, value in document.items() if name not in KINDS}
    if kind not in document:
        return shared or None
    if not isinstance(document[kind], Mapping):
        raise InputError(f"In the layout, {kind} must be a table, which starts with the line [{kind}].")
    return shared | dict(document[kind])


def check_types(table: Mapping[str, Any]) -> None:
    for (rule, kinds), names in _TYPES.items():
        for name in names.split():
            if name in table and not isinstance(table[name], kinds):
                raise InputError(f"In the layout, {name} is {table[name]!r}; it must be {rule}.")
    for name in ("skip", "header"):
        if isinstance(table.get(name), list | tuple) and not all(isinstance(one, str) for one in table[name]):
            raise InputError(f"In the layout, {name} is {table[name]!r}; each entry must be text in quotes.")
