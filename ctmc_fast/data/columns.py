"""What each column of a labelled matrix holds: a state, exits, obligor counts, totals, or something else."""

import re
from collections.abc import Sequence

import numpy as np

from ..base import labels
from ..base.errors import InputError, listing
from ..base.hints import Label
from ..base.notes import Note
from ..kernels.base.jit import Array

_UNITS = "ratings?|issuers?|obligors?|firms?|companies|names|accounts|loans|borrowers|customers|obs|observations"
_OBLIGORS = re.compile(
    rf"(n|no|nb|num|number|count|cnt|#)?(of)?({_UNITS})?(outstanding|count|cnt|atstart)?|anzahl|sample(size)?|cohortsize"
)
_TOTAL = re.compile(
    r"(row|grand|column|sub-?)?(totals?|sum)(row|%|issuers|portfolio|/?average|g[eé]n[eé]ral)?"
    r"|all|gesamt(ergebnis|summe)?|(zwischen)?summe|totaal|totale"
)
_SEVERAL_GRADES = re.compile(
    r"(investment|speculative|inv|spec)grade|ig|sg|highyield|all(rated|ratings|issuers|corporates)"
)
_NO_COUNT = re.compile(r"year|date|period|month|rank|order|index|id$|code|score|balance|amount|exposure|ead")
_TOTAL_ROUNDING = 2e-3  # Relative.
_SHARE_ROUNDING = 0.02
_FEWEST_SUMMED = 3  # With fewer columns, one could be their sum by chance.


def is_total(label: Label) -> bool:
    return _TOTAL.fullmatch(re.sub(r"[_.():]", "", labels.fold(label))) is not None


def is_several_grades(label: Label) -> bool:
    """Whether it names a total of grades, such as Investment grade or All rated."""
    return is_total(label) or _SEVERAL_GRADES.fullmatch(re.sub(r"[\W_]", "", labels.fold(label))) is not None


def is_obligor_count(label: Label) -> bool:
    name = re.sub(r"[_.()]", "", labels.fold(labels.bare(label)))
    return bool(name) and _OBLIGORS.fullmatch(name) is not None


def _add_up(values: Array) -> bool:
    """Whether these columns are shares or percents of a whole."""
    sums = values.sum(axis=2)
    sums = sums[sums > 0]
    return bool(len(sums)) and any(np.abs(sums / unit - 1).max() <= _SHARE_ROUNDING for unit in (1, 100))


def _absorbs(values: Array, rows: Sequence[Label], columns: Sequence[Label], j: int, others: Sequence[int]) -> bool:
    """Whether a column has a row of its own, which nobody leaves."""
    i = labels.find(columns[j], rows)
    return i is not None and not values[:, i, [k for k in others if k != j]].any()


def _is_lost(column: Label, rows: Sequence[Label], values: Array) -> bool:
    """Whether a column such as Unknown holds obligors whose end state is missing, and is no state with data."""
    i = labels.find(column, rows)
    return column != "" and labels.is_missing(column) and (i is None or not values[:, i].any())


def _has_no_meaning(column: Label, rows: Sequence[Label]) -> bool:
    if not isinstance(column, str) or labels.rank(column) is not None or labels.means_default(column):
        return False
    return not labels.is_exit(column) and labels.match_grade(column, rows, notes=[]) is None


def _by_shape(values: Array, columns: Sequence[Label], roles: dict[str, list[int]], j: int, notes: list[Note]) -> str:
    """The role of a column with no row and no known name."""
    name = columns[j]
    others = values[..., [k for k in roles["state"] + roles["exit"] if k != j]]
    if others.shape[2] >= _FEWEST_SUMMED and np.allclose(values[..., j], others.sum(axis=2), _TOTAL_ROUNDING, 0):
        return "total"
    if not _add_up(others) or _add_up(np.dstack([others, values[..., j]])):
        return "state"
    if (values[..., j] % 1).any() or roles["obligors"] or _NO_COUNT.search(labels.fold(name)):
        notes.append(Note(f"The column {name!r} was skipped, since the rows add up without it.", code="column_skipped"))
        return "other"
    notes.append(
        Note(
            f"The column {name!r} was taken as the number of obligors in each row. Pass `obligors=` to change that.",
            code="column_read",
        )
    )
    return "obligors"


def _sort_out_strangers(
    values: Array, strangers: list[int], columns: Sequence[Label], roles: dict[str, list[int]], notes: list[Note]
) -> None:
    """If the rows add up without all such columns, none is a state; otherwise each is judged alone."""
    rest = [j for j in roles["state"] if j not in strangers]
    together = len(strangers) > 1 and _add_up(values[..., rest + roles["exit"]])
    together = together and not _add_up(values[..., roles["state"] + roles["exit"]])
    for j in strangers:
        context = roles | {"state": [*rest, j]} if together else roles
        role = _by_shape(values, columns, context, j, notes)
        if role != "state":
            roles["state"].remove(j)
            roles[role].append(j)


def assign(
    values: Array,
    rows: Sequence[Label],
    columns: Sequence[Label],
    *,
    wanted: Sequence[Label] | None,
    withdrawals: str | None,
    withdrawn: Sequence[Label],
    notes: list[Note],
) -> dict[str, list[int]]:
    """The columns of each role: by their names, and then by their shape."""
    roles: dict[str, list[int]] = {"state": [], "exit": [], "obligors": [], "total": [], "other": []}
    named_exits = [labels.locate(label, columns, "withdrawn") for label in withdrawn]
    for j, column in enumerate(columns):
        if wanted is not None and labels.find(column, wanted) is not None:
            roles["state"].append(j)
        elif (j in named_exits or labels.is_exit(column) or _is_lost(column, rows, values)) and withdrawals != "keep":
            roles["exit"].append(j)
        elif is_total(column):
            roles["total"].append(j)
        elif is_obligor_count(column) and labels.find(column, rows) is None:
            roles["obligors"].append(j)
        else:
            roles["state"].append(j)

    if withdrawals is None and wanted is None:
        moves = roles["state"] + roles["exit"]
        repaid = [j for j in roles["exit"] if labels.is_repayment(columns[j]) and j not in named_exits]
        of_loans = labels.repayments_among(columns)
        if kept := [j for j in repaid if columns[j] in of_loans or _absorbs(values, rows, columns, j, moves)]:
            roles["exit"] = [j for j in roles["exit"] if j not in kept]
            roles["state"] = sorted(roles["state"] + kept)
            notes.append(
                Note(
                    f"Repayments ({listing(columns[j] for j in kept)}) were kept as states, so those who reach them "
                    "never default. Pass `withdrawals='drop'` to change that.",
                    code="repayment_kept",
                )
            )
    free = [j for j in roles["state"] if wanted is None or labels.find(columns[j], wanted) is None]
    last = len(columns) - 1
    if last in free and isinstance(columns[last], str) and labels.find(columns[last], rows) is not None:
        if labels.rank(columns[last]) is None and _by_shape(values, columns, roles, last, notes=[]) == "total":
            roles["state"].remove(last)  # A total in another language has a row of totals too.
            roles["total"].append(last)
    _sort_out_strangers(values, [j for j in free if _has_no_meaning(columns[j], rows)], columns, roles, notes)
    for role in ("obligors", "total"):
        if len(roles[role]) > 1:
            raise InputError(f"The columns {listing(columns[j] for j in roles[role])} all look like {role}; keep one.")
    return roles
