"""Understand a table of defaults or default rates by grade, as matrices with no migration."""

import itertools
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ....base import checks, labels
from ....base.coded import Coded
from ....base.errors import InputError, caution, listing
from ....base.layout_lines import FILL_IN
from ....base.notes import Note
from ....data import order
from ....data.columns import is_several_grades, is_total
from ....kernels.base.jit import Array
from ...cells.headers import Header, Role, find_header, headers, key
from ...cells.names import RATING, YES
from ...cells.numerals import BASIS_POINTS, PERCENT, is_number, number_or_zero
from ...cells.periods import is_calendar
from ...cells.records import Records
from ...cells.sheet import Sheet, column_of, filled_on
from ...cells.summary import fields_of, unused_of
from ...cells.titles import HORIZON_COLUMN
from ...layouts.layout import SHARE_UNITS, FileLayout
from .blocks import as_label, matches
from .period_columns import periods_of, with_one_period_column
from .wide import Matrices

_COUNT = "(n|no|nb|num|number|count|total)?(of)?"
ROLES = {
    "grade": Role((*RATING, "class|pool|segment|band|bucket"), has_option=False),
    "obligors": Role(
        (
            f"{_COUNT}(obligors?|issuers?|firms|companies|accounts|loans|borrowers|obs|observations)(count)?|n|total|count",
        ),
        numeric=True,
        has_option=False,
    ),
    "defaults": Role(
        (f"(observed|actual)?{_COUNT}(defaults|defaulted|defaulters|bads?)|(n|num|no)defaults?|defaultcount",),
        numeric=True,
        has_option=False,
    ),
    "default_rate": Role(("(observed)?defaultrate|odr",), numeric=True, has_option=False),
    "default_flag": Role((), has_option=False),
    "period": Role(("period|cohort", "(observation|cohort|calendar)?(year|quarter|month|date)")),
}
OWN_ROLES = {"defaults", "default_rate", "default_flag"}  # Those that no other form of table has.
_NO = ("0", "false", "f", "no", "n")
_OBLIGORS_WORD = r"(?i)obligors$|issuers$|firms$|[ _.](no|n|num|count|total)$|^(n|no|obligors|issuers)[ _.]"
_DEFAULTS_WORD = r"(?i)defaults$|^defaults[ _.]"
_ROWS_COMPARED = 3
_SUMMARY = "(weighted|simple|longrun)?(average|avg|mean|median|min|max|minimum|maximum|st(andar)?d?dev(iation)?)"
_ONLY_GRADE = "Performing"  # For a table with no grades.
_MOST_LIKELY_RATE = 0.02  # The mean default rate of an investment grade.
_MOST_COLUMNS = 8  # Among which obligors and defaults are looked for by their sums.


class _DefaultCounts(NamedTuple):
    """An entry for each grade in each period; `record` is its row."""

    record: Array
    grade: Coded
    column: Array  # That of its defaults.
    obligors: Array | None  # None if the defaults are rates.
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
    grades = column_of(header.below(_ROWS_COMPARED), header.columns["grade"][0])
    return matches(map(as_label, grades), list(map(as_label, header.names))) > 0


def _is_summary(cell: object) -> bool:
    return is_total(labels.tidy(cell)) or re.fullmatch(_SUMMARY, key(cell)) is not None


def _rows_below(header: Header) -> list[list[object]]:
    return [row for row in header.below() if sum(map(is_number, row)) > 1 and not _is_summary(row[0])]


def _by_sums(header: Header) -> Header | None:
    """Under any names, one column may be the sum of two others: the obligors, the few defaults, and the survivors."""
    rows, taken = _rows_below(header), [*header.columns["grade"], *header.columns["period"]]
    named = [j for j, name in enumerate(header.names) if name and j not in taken]
    if not rows or len(named) > _MOST_COLUMNS or any(labels.rank(header.names[j]) is not None for j in named):
        return None
    counts = {j: np.array([number_or_zero(row[j]) if row[j:] else 0.0 for row in rows]) for j in named}
    for total, few, many in itertools.permutations(counts, 3):
        if 0 < counts[few].sum() < counts[many].sum() and (counts[total] == counts[few] + counts[many]).all():
            return header.with_roles(obligors=[total], defaults=[few], default_rate=[])
    return None


def _rate_columns(header: Header) -> list[int]:
    """Where each row is a period and each column a grade, with nothing but rates."""
    if header.columns["grade"] or len(header.columns["period"]) != 1 or header.columns["obligors"]:
        return []
    (j,) = header.columns["period"]
    rows = _rows_below(header)
    named = [k for k, name in enumerate(header.names) if name and k != j and not is_several_grades(name)]
    others = [k for k in named if 2 * sum(map(is_number, column_of(rows, k))) > len(rows)]
    periods = [row[j] for row in rows if row[j:]]
    is_a_period_a_row = len(set(periods)) == len(rows) > 1 and all(map(is_calendar, periods))
    has_default = any(labels.means_default(header.names[k]) for k in others)
    return others if is_a_period_a_row and not has_default else []


def _under_grades(header: Header) -> Header:
    """Where Obligors and Defaults come again for each grade, they take the grade that stands above them."""
    if len(header.columns["defaults"]) < 2 or not header.row:
        return header
    grades = filled_on([*header.above()[-1], *[""] * len(header.names)])
    counted = [*header.columns["obligors"], *header.columns["defaults"]]
    return header._replace(
        names=[f"{grades[j]} {name}" if j in counted else name for j, name in enumerate(header.names)]
    )


def _with_periods_down(header: Header) -> Header | None:
    """A table of rates with a row for each grade and a column for each year, turned about."""
    undated = (j for j, name in enumerate(header.names) if not is_calendar(name) and not _is_summary(name))
    others = list(itertools.islice(undated, 2))  # A large matrix would be slow to search to its end.
    periods = [j for j, name in enumerate(header.names) if is_calendar(name)] if len(others) == 1 else []
    if len(periods) < 2 or not (rows := _rows_below(header)):
        return None
    if any(len(row) < len(header.names) or is_calendar(row[others[0]]) for row in rows):
        return None
    above = header.above()
    names = ["", *(str(labels.tidy(row[others[0]])) for row in rows)]
    body = pd.DataFrame([[header.names[j], *(row[j] for row in rows)] for j in periods], dtype=object)
    sheet = Sheet(header.sheet.name, body, top=[*(row[:1] for row in above), names])
    sheet.layout, sheet.titles_above = header.sheet.layout, header.sheet.titles_above
    turned = Header(sheet, len(above), names, dict.fromkeys(ROLES, []) | {"period": [0]}, missing=[])
    return turned if _rate_columns(turned) else None


def _unit_of_rates(titles: str, kind: str | None) -> str | None:
    """What a title says, unless the user does."""
    if re.search(r"\bbps?\b|basis points", titles.lower()) and kind is None:
        return "basis points"
    return kind or ("percent" if re.search(r"(?<!\d)%|per ?cent", titles.lower()) else None)


def _doubt_shares(grades: list[object], rates: Array, notes: list[Note]) -> None:
    """`rates` are each grade's mean."""
    ranks = [labels.rank(labels.tidy(grade)) for grade in grades]
    is_good = [rank is not None and rank <= (labels.rank("BBB-") or 0) for rank in ranks]
    if labels.on_agency_scale(list(map(labels.tidy, grades))) and (rates[is_good] > _MOST_LIKELY_RATE).any():
        text = (
            "The default rates were read as shares, which is high for investment grades. "
            "If they are percents, pass `kind='percent'`."
        )
        caution(notes, Note(text, code="doubtful_percents"))


def _no_obligors(layout: FileLayout) -> InputError:
    text = "It gives defaults, but not out of how many. Add or name a column of obligors."
    return InputError(text + layout.lines(columns={"defaults": FILL_IN, "obligors": FILL_IN}))


def defaults_header(sheets: Sequence[Sheet], notes: list[Note]) -> Header | None:
    given = {role: column for role, column in sheets[0].layout.columns.items() if role in ROLES}
    named = {role: name for role, name in given.items() if name is not False}
    roles = {role: kind._replace(names=()) if given.get(role) is False else kind for role, kind in ROLES.items()}
    if named.keys() & OWN_ROLES:
        return find_header(sheets, roles, named, notes)
    for sheet in sheets:
        for header in headers(sheet, roles, named):
            if header.missing:
                continue
            header = _under_grades(header)
            if turned := _with_periods_down(header):
                return turned
            is_ungraded = not header.columns["grade"] and header.columns["period"] and header.columns["obligors"]
            if is_ungraded and len(header.columns["defaults"]) == 1 and sum(map(bool, header.names)) <= len(ROLES):
                return header
            if (_pairs(header.names) and not header.columns["grade"]) or _rate_columns(header):
                return header._replace(columns=dict.fromkeys(ROLES, []) | {"period": header.columns["period"]})
            if not header.columns["grade"] or _has_a_column_a_grade(header):
                continue
            if header.columns["default_rate"] or (header.columns["defaults"] and header.columns["obligors"]):
                return header
            if by_sums := _by_sums(header):
                return by_sums
            if header.columns["defaults"]:
                raise _no_obligors(header.sheet.layout)
    return None


def _by_columns(records: Records, columns: Mapping[str, tuple[int | None, int]], kind: str | None) -> _DefaultCounts:
    """`columns` has each grade's column of obligors, if there is one, and that of its defaults or their rates."""
    sizes, counted = zip(*columns.values(), strict=True)
    grade, record = np.divmod(np.arange(len(records) * len(columns)), len(records))
    grades = Coded(grade, np.array([records.layout.meanings.name_of(as_label(name)) for name in columns], dtype=object))
    if None in sizes:
        return _DefaultCounts(record, grades, np.array(counted)[grade], None, _rates(records, counted, kind))
    obligors, defaults = (np.concatenate([records.numbers(j)[0] for j in part]) for part in (sizes, counted))
    return _DefaultCounts(record, grades, np.array(counted)[grade], obligors, defaults)


def _rates(records: Records, columns: Sequence[int], kind: str | None) -> Array:
    """As shares, column after column. Numbers above 1 can only be percents, unless they count defaults."""
    written = np.concatenate([records.numbers(j)[0] for j in columns])
    rates = np.concatenate([records.shares(j) for j in columns])
    if kind == "basis points" and (rates == written).all():
        records.units |= dict.fromkeys(columns, kind)
        return rates / BASIS_POINTS
    is_declared = any(records.declared_unit(j, SHARE_UNITS) for j in columns)
    if is_declared or (rates != written).any() or kind == "shares" or (kind is None and rates.max() <= 1):
        return rates
    if kind != "percent" and (kind is not None or not (rates % 1).any()):
        raise InputError(
            "It gives a whole number for each grade and period, but not out of how many. If they are default rates in "
            "percent, pass `kind='percent'`. If they count defaults, add columns of obligors."
        )
    records.units |= dict.fromkeys(columns, "percents")
    records.layout.record("kind", "percent", is_guess=kind is None)
    return rates / PERCENT


def _flags(records: Records, j: int) -> Array:
    """1 for each loan that defaulted, by its flag or by what the layout says its label means."""
    codes, names = records.grades(j)
    raised = np.array([labels.fold(name) in YES or labels.means_default(name) for name in names])
    if not records.layout.meanings:
        is_clear = raised | np.array([labels.fold(name) in _NO for name in names])
        remedy = "A flag must be 0 or 1, or say what it means." + records.layout.lines(labels={FILL_IN: "default"})
        records.refuse(~is_clear[codes], j, remedy)
    return raised[codes].astype(float)


def _implied_obligors(records: Records, defaults: Array, rates: Array) -> Array:
    j = records.columns["default_rate"]
    records.refuse(~(rates > 0), j, "With no defaults, nothing tells how many obligors there were. Add that column.")
    text = "The numbers of obligors were taken as the defaults over their rates, which may have been rounded."
    records.notes.append(Note(text, code="column_read"))
    return np.round(defaults / rates)


def _by_rows(records: Records, kind: str | None) -> _DefaultCounts:
    columns = records.columns
    grades = Coded(np.zeros(len(records), np.int64), np.array([_ONLY_GRADE], dtype=object))
    if "grade" in columns:
        grade, names = records.grades(columns["grade"])
        if totals := [k for k, name in enumerate(names) if is_several_grades(name)]:
            records.skip(np.flatnonzero(np.isin(grade, totals)))
        grades = records.grades(columns["grade"])
    j = next(columns[role] for role in ("default_flag", "defaults", "default_rate") if role in columns)
    obligors: Array | None
    if "default_flag" in columns:
        obligors, defaults = np.ones(len(records)), _flags(records, j)
    elif "obligors" in columns:
        obligors, _ = records.numbers(columns["obligors"])
        defaults = records.numbers(j)[0] if "defaults" in columns else (records.shares(j) * obligors).round(9)
    elif "default_rate" not in columns:
        raise _no_obligors(records.layout)
    elif "defaults" in records.layout.columns and "defaults" in columns:
        defaults = records.numbers(j)[0]
        obligors = _implied_obligors(records, defaults, _rates(records, [columns["default_rate"]], kind))
    else:
        columns.pop("defaults", None)
        j = columns["default_rate"]
        obligors, defaults = None, _rates(records, [j], kind)
    return _DefaultCounts(np.arange(len(records)), grades, np.full(len(records), j), obligors, defaults)


def _note_pooling(records: Records, cell: Array, *, has_obligors: bool) -> None:
    """`cell` numbers each record's period and grade, some of which come twice."""
    for j in records.unread(""):
        codes, names = records.distinct(j, required=False)
        if len(names) > 1 and re.fullmatch(HORIZON_COLUMN, key(records.names[j])):
            raise InputError(f"It counts the same obligors again for each {records.names[j]!r}. Keep the rows of one.")
        if has_obligors and len(np.unique(cell * len(names) + codes)) == len(cell) >= 2 * len(names):
            text = f"The rows of each {records.names[j]!r} were added up. If it gives the period, pass `period=`."
            records.notes.append(Note(text, code="moves_added_up"))
            return
    raise InputError(
        "A grade has two rows in one period. Add them up, or name the column that parts them with `period=`."
    )


def matrices_of(header: Header, *, kind: str | None, needs_order: bool, notes: list[Note]) -> Matrices:
    columns: Mapping[str, tuple[int | None, int]] = {}
    if not any(header.columns[role] for role in ("grade", *OWN_ROLES)):
        columns = _pairs(header.names) or {header.names[j]: (None, j) for j in _rate_columns(header)}
    numeric = [j for pair in columns.values() for j in pair if j is not None]
    records = Records(with_one_period_column(header), ROLES, notes, numeric=numeric)
    if "period" in records.columns:
        records.skip(records.each(records.columns["period"], _is_summary, required=True))
    unit = _unit_of_rates(" ".join(header.titles()), kind)
    counts = _by_columns(records, columns, unit) if columns else _by_rows(records, unit)
    record, (grade, names), defaults = counts.record, counts.grade, counts.defaults
    obligors = np.ones(len(defaults)) if counts.obligors is None else counts.obligors
    grades = names.tolist()
    checks.state_count(len(grades) + 1)
    if (bad := (defaults < 0) | (defaults > obligors)).any():
        remedy = "Defaults must be from none to all of the obligors; a percent needs its %."
        remedy += records.layout.lines(columns=dict.fromkeys(("defaults", "obligors", "default_rate"), FILL_IN))
        raise records.complain(record[np.argmax(bad)], counts.column[np.argmax(bad)], remedy)

    are_loans = "default_flag" in records.columns
    is_a_period_a_row = "grade" not in records.columns and not are_loans
    period, periods = record if is_a_period_a_row else np.zeros(len(record), np.int64), []
    if "period" in records.columns:
        codes, labelled = periods_of(records)
        period, periods = codes[record], labelled.tolist()
    are_merged = are_loans or (bool(records.layout.meanings) and counts.obligors is not None and not columns)
    if len(np.unique(cell := period * len(grades) + grade)) < len(record) and not are_merged:
        if is_a_period_a_row:
            raise InputError("A period has two rows. Add them up, or pass `period=False` to make each row a period.")
        _note_pooling(records, cell, has_obligors=counts.obligors is not None)
    h = len(grades) + 1
    checks.fits_in_memory(48.0 * (period.max() + 1) * h * h, f"{period.max() + 1:,} matrices", "Pool the periods.")
    values = np.zeros((period.max() + 1, h - 1, h))
    np.add.at(values, (period, grade, grade), obligors - defaults)
    np.add.at(values[..., -1], (period, grade), defaults)
    if counts.obligors is None and unit is None and not records.units:
        _doubt_shares(grades, values[..., -1].mean(axis=0), notes)
    fields = fields_of(records)
    if columns:
        what = (
            "obligors and defaults"
            if counts.obligors is not None
            else f"default rates ({records.units.get(numeric[0], 'shares')})"
        )
        fields.append(f"{what} from the columns of {listing(grades)}")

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
        kind="shares" if counts.obligors is None else "counts",
        fields=fields,
        unused=unused_of(records, numeric),
    )
