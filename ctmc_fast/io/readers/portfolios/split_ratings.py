"""An obligor whose positions have different ratings or PDs, as its secured and its junior bonds may."""

from typing import Any

import numpy as np

from ....base import checks, labels
from ....base.coded import Coded
from ....base.errors import InputError, counted, listing
from ....base.notes import Note
from ....kernels.base.jit import Array
from ...cells.records import Records

_SIGNS = {"worst": 1.0, "best": -1.0}


def _badness(records: Records, names: Array) -> Array:
    """Of each rating: by the order of the layout's labels, an agency's scale, or its number."""
    grades = names.tolist()
    ordered = records.layout.meanings.in_order(grades)
    if ordered is not None and set(grades) <= set(ordered):
        return np.array([ordered.index(grade) for grade in grades], dtype=float)
    for found in (list(map(labels.rank, grades)), [one if isinstance(one, int) else None for one in grades]):
        places = [np.inf if labels.means_default(one) else place for one, place in zip(grades, found, strict=True)]
        if None not in places:
            return np.array(places, dtype=float)
    raise InputError(
        f"split_ratings needs an order, but {listing(grades)} are on no known scale. List them in the layout's labels, "
        "from best to worst."
    )


def _extreme_rows(obligors: Coded, badness: Array) -> Array:
    """For each position, the one of its obligor's that is worst."""
    order = np.lexsort((-badness, obligors.codes))
    return order[np.searchsorted(obligors.codes[order], obligors.codes)]


def take_one_rating(records: Records, fields: dict[str, Any]) -> None:
    """By the layout's rule, if it has one."""
    if (rule := records.layout.option("split_ratings")) is None:
        return
    sign = _SIGNS[checks.choice(rule, "split_ratings", _SIGNS)]
    if not isinstance(obligors := fields.get("obligor"), Coded):
        raise InputError("split_ratings needs the column of obligors; name it with `obligor=`.")
    is_changed = np.zeros(len(records), dtype=bool)
    if isinstance(ratings := fields.get("rating"), Coded):
        rows = _extreme_rows(obligors, sign * _badness(records, ratings.names)[ratings.codes])
        is_changed |= ratings.codes[rows] != ratings.codes
        fields["rating"] = ratings.at(rows)
    if isinstance(pds := fields.get("pd"), np.ndarray):
        fields["pd"] = pds[_extreme_rows(obligors, sign * pds)]
        is_changed |= fields["pd"] != pds
    text = f"Each obligor has its {rule} rating or PD, which changed that of {counted(is_changed.sum(), 'position')}."
    records.notes.append(Note(text, code="labels_matched"))
