"""Understand a table of obligors and defaults by grade, as matrices with no migration."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .... import checks, labels
from ....coded import Coded
from ....data import order
from ....data.columns import is_total
from ....errors import InputError
from ....kernels.base.jit import Array
from ....notes import Note
from ...cells.headers import Header, Role, headers, key
from ...cells.names import RATING
from ...cells.records import Records
from ...cells.sheet import Sheet
from .blocks import as_label
from .wide import Matrices

_COUNT = "(n|no|nb|num|number|count|total)?(of)?"
ROLES = {
    "grade": Role((*RATING, "class|pool|segment|band|bucket|riskgrade"), required=True),
    "obligors": Role(
        (
            f"{_COUNT}(obligors?|issuers?|firms|companies|accounts|loans|borrowers|obs|observations)(count)?|n|total|count",
        ),
        numeric=True,
        required=True,
    ),
    "defaults": Role(
        (f"(observed|actual)?{_COUNT}(defaults|defaulted|defaulters|bads?)|(n|num|no)defaults?|defaultcount",),
        numeric=True,
    ),
    "rate": Role(("(observed)?defaultrate|odr",), numeric=True),
    "period": Role(("period|cohort", "(observation|cohort|calendar)?(year|quarter|month|date)")),
}
_OBLIGORS_WORD = r"(?i)obligors$|issuers$|firms$|[ _.](no|n|num|count|total)$|^(n|no|obligors|issuers)[ _.]"
_DEFAULTS_WORD = r"(?i)defaults$|^defaults[ _.]"
_ROWS_COMPARED = 4


class _Counts(NamedTuple):
    """An entry for each grade in each period; `record` is its row."""

    record: Array
    grade: Coded
    obligors: Array
    defaults: Array


def _pairs(names: Sequence[str]) -> dict[str, tuple[int, int]]:
    """Where each grade has two columns, such as BBobligors and BBdefaults: those of its obligors and its defaults."""
    obligors, defaults = (
        {stem.strip(" _."): j for j, name in enumerate(names) if (stem := re.sub(word, "", name)) != name}
        for word in (_OBLIGORS_WORD, _DEFAULTS_WORD)
    )
    by_key = {key(grade): j for grade, j in obligors.items()}
    pairs = {grade: (by_key[key(grade)], j) for grade, j in defaults.items() if grade and key(grade) in by_key}
    if pairs and (lone := [names[j] for grade, j in defaults.items() if grade not in pairs]):
        raise InputError(f"The column {lone[0]!r} has no column of obligors to go with it. Add one, or delete it.")
    return pairs


def _has_a_column_a_grade(header: Header) -> bool:
    """Whether it heads a matrix, whose rows' grades are columns too."""
    j = header.columns["grade"][0]
    rows = itertools.islice(header.sheet.rows(), header.row + 1, header.row + _ROWS_COMPARED)
    names = [as_label(name) for name in header.names]
    return any(
        labels.match_grade(as_label(row[j]), names, notes=[]) is not None for row in rows if row[j:] and row[j] != ""
    )


def defaults_header(sheets: Sequence[Sheet]) -> Header | None:
    for sheet in sheets:
        for header in headers(sheet, ROLES, given={}):
            if _pairs(header.names) and not header.columns["grade"]:
                return header._replace(columns={"period": header.columns["period"]})
            has_defaults = header.columns["defaults"] or header.columns["rate"]
            if has_defaults and header.columns["grade"] and not _has_a_column_a_grade(header):
                if header.missing:
                    raise InputError("It gives defaults by grade, but not out of how many. Add a column 'obligors'.")
                return header
    return None


def _by_pairs(records: Records, pairs: dict[str, tuple[int, int]]) -> _Counts:
    obligors, defaults = (np.concatenate([records.numbers(pair[k])[0] for pair in pairs.values()]) for k in (0, 1))
    grade, record = np.divmod(np.arange(len(obligors)), len(records))
    return _Counts(record, Coded(grade, np.array(list(map(as_label, pairs)), dtype=object)), obligors, defaults)


def _by_rows(records: Records) -> _Counts:
    grade, names = records.grades(records.columns["grade"])
    if totals := [k for k, name in enumerate(names) if is_total(name)]:
        records.skip(np.flatnonzero(np.isin(grade, totals)))
    obligors, _ = records.numbers(records.columns["obligors"])
    if "defaults" in records.columns:
        defaults, _ = records.numbers(records.columns["defaults"])
    else:
        defaults = records.shares(records.columns["rate"]) * obligors
    return _Counts(np.arange(len(records)), records.grades(records.columns["grade"]), obligors, defaults)


def matrices_of(header: Header, *, needs_order: bool, decimal: str | None, notes: list[Note]) -> Matrices:
    pairs = {} if "grade" in header.columns else _pairs(header.names)
    records = Records(header, ROLES, decimal, notes, numeric=[j for pair in pairs.values() for j in pair])
    record, (grade, names), obligors, defaults = _by_pairs(records, pairs) if pairs else _by_rows(records)
    grades = names.tolist()
    checks.state_count(len(grades) + 1)
    if (bad := (defaults < 0) | (defaults > obligors)).any():
        k = np.argmax(bad)
        j = (
            pairs[list(pairs)[grade[k]]][1]
            if pairs
            else records.columns.get("defaults", records.columns.get("rate", 0))
        )
        raise records.complain(
            record[k], j, "Defaults must be from none to all of the obligors; a percent needs its %."
        )

    period, periods = record if pairs else np.zeros(len(record), np.int64), []
    if "period" in records.columns:
        codes, labelled = records.distinct(records.columns["period"])
        period, periods = codes[record], labelled.tolist()
    if len(np.unique(period * len(grades) + grade)) < len(record):
        raise InputError(
            "A grade has two rows in one period. Add them up, or call the column that parts them 'period'."
        )
    h = len(grades) + 1
    checks.fits_in_memory(48.0 * (period.max() + 1) * h * h, f"{period.max() + 1:,} matrices", "Pool the periods.")
    values = np.zeros((period.max() + 1, h - 1, h))
    values[period, grade, grade] = obligors - defaults
    values[period, grade, -1] = defaults

    default = "Default" if "d" in map(labels.fold, grades) else "D"
    states = [*grades, default]
    if needs_order:
        moves = np.vstack([values.sum(axis=0), np.zeros(h)])
        states = order.by_scale(states, notes) or order.by_risk(states, moves, notes)
    places = [[*grades, default].index(state) for state in states]
    notes.append(
        Note(
            "The table counts defaults but no migrations, so survivors were taken to keep their grade. PDs hold over "
            "its own horizon; over longer ones they are too low for good grades, and too high for bad ones.",
            code="no_migration",
        )
    )
    return Matrices(
        values[:, :, places],
        grades,
        states,
        has_percent_signs=False,
        periods=periods,
        period_column=records.name_of("period"),
        are_counts=True,
    )
