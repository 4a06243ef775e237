"""Find a table of forecasts, long or wide, and take it apart into *entries*.

An entry is one number, with its scenario, its period and its series.
"""

import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ....base import labels
from ....base.errors import InputError, caution, listing
from ....base.layout_lines import FILL_IN
from ....base.notes import Note
from ....data.forecasts import ONLY_SCENARIO
from ....kernels.base.jit import Array
from ....models.cycle import FACTOR
from ...cells.headers import Header, Role, headers, key
from ...cells.numerals import PERCENT, is_number, is_number_or_error
from ...cells.periods import is_calendar, is_period
from ...cells.records import FILL_IT_IN, Records
from ...cells.sheet import Sheet, column_of, filled, filled_on
from ...layouts.layout import name_for, one_column

_WEIGHT = "(scenario)?(weight(ing)?s?|prob(ability|abilities)?|likelihood)|gewicht|poids"
ROLES = {
    "scenario": Role(
        ("(scenario|szenario|sc[eé]nario|escenario|case)s?(name|label)?", "scenario(id|no|code|type)|scen")
    ),
    "time": Role(
        (
            "time(in)?(years|quarters|months)?",
            "(forecast|projection|calendar|fiscal|observation|period|ref|reference)?(date|period|quarter|month|end)|datum",
            "(forecast|projection|calendar|fiscal)?(years?|yr)|jahr|quarters|months|horizon|step|t",
        )
    ),
    "until": Role(("until",), numeric=True, has_option=False),
    "weight": Role((_WEIGHT,), numeric=True),
    "variable": Role(("(variable|series|indicator|driver|mev)(name)?",), has_option=False),
}
LISTED = ("series", "scenarios")  # The roles of the columns of numbers, if their names are no periods.
FACTOR_NAMES = "z(score|factor|index|value|t)?|(systematic|credit)?(cycle)?(factor|index)z?|cci|creditcycle"
_SCENARIO_NAMES = (
    r"scenario|^base|central|upside|downside|adverse|severe|stress|optimist|pessimist|recession|slump|boom"
    r"|^(good|bad|best|worst|up|down|mild|benign|neutral|favou?rable)(case)?$"
)
_COUNTER = "(row|record|scenario)?(id|no|nr|number|code|key)|row|rank|order|index|version"
_ROWS_TO_NUMBERS = 3  # A header may have so many rows, such as one of units, before the first number.


class _Entries(NamedTuple):
    """From one column of numbers. Each of the labels is one for all its rows, or one for each."""

    scenario: Array | str
    period: Array | object
    series: Array | str
    values: Array


def _titled_period(name: str) -> tuple[str | None, str] | None:
    """The series and the period in a column's name, such as 2026, Year 1, z1 or gdp_2026Q1."""
    if name and is_period(name):
        return None, name
    for cut in (match.start() for match in re.finditer(r"[ _.(]|(?<=^z)(?=\d)", name.lower())):
        before, after = name[:cut].strip(" _.("), name[cut:].strip(" _.()")
        is_factor = re.fullmatch(FACTOR_NAMES, key(before)) is not None
        if before and (is_calendar(after) or (is_factor and is_period(after))):
            return before, after
        if after and not is_period(after) and is_calendar(before):
            return after, before
    return None


def period_columns(header: Header) -> dict[int, tuple[str | None, str]]:
    if header.columns["time"]:
        return {}
    return {j: found for j, name in enumerate(header.names) if (found := _titled_period(name))}


def _with_roles_by_shape(header: Header, below: list[list[Any]]) -> Header:
    """A column that holds the calendar's periods is the time; in a wide table, one of distinct words the scenario."""
    cells = {j: column_of(below, j) for j in range(len(header.names))}
    free = {j: own for j, own in cells.items() if j not in header.taken and own}
    columns = dict(header.columns)
    if not columns["time"] and not period_columns(header):
        named = {j: [cell for cell in own if not re.fullmatch(_WEIGHT, key(cell))] for j, own in free.items()}
        dated = [
            j
            for j, own in named.items()
            if all(is_calendar(one) or (is_period(one) and not is_number(one)) for one in own)
        ]
        columns["time"] = dated[:1]
    stated = header.sheet.layout.columns
    if not columns["scenario"] and not stated.keys() & {"scenario", "scenarios"}:
        periods = period_columns(header._replace(columns=columns))
        wordy = [
            j
            for j, own in free.items()
            if j not in (*columns["time"], *periods) and not any(map(is_number_or_error, own))
        ]
        columns["scenario"] = [j for j in wordy if not all(map(labels.is_missing, free[j]))][:1]
    return header._replace(columns=columns)


def _candidates(sheet: Sheet, given: dict[str, Any]) -> Iterator[Header]:
    rows = sheet.head
    roles = {name: role._replace(names=()) if sheet.layout.declines(name) else role for name, role in ROLES.items()}
    for header in headers(sheet, roles, given):
        below = [row for row in rows[header.row + 1 :] if any(map(is_number_or_error, row))]
        has_numbers = any(any(map(is_number_or_error, row)) for row in rows[header.row + 1 :][:_ROWS_TO_NUMBERS])
        has_role = any(header.columns.values())
        numbers = [name for name in header.names if is_number(name)]
        is_data = bool(numbers) and not all(name.isdecimal() or has_role for name in numbers)
        is_narrow = bool(below) and 2 * sum(map(bool, header.names)) <= len(filled(below[0]))
        if has_numbers and not (header.missing or is_data or is_narrow):
            yield _with_roles_by_shape(header, below)


def find_header(sheets: Sequence[Sheet], given: dict[str, Any], notes: list[Note]) -> Header:
    def will_do(header: Header) -> bool:
        has_labels = header.columns["scenario"] and header.columns["weight"]
        return bool(header.columns["time"] or period_columns(header) or has_labels)

    found = [header for sheet in sheets if (header := next(filter(will_do, _candidates(sheet, given)), None))]
    if not found:
        absent = f"the columns {listing(map(repr, given.values()))} and " if given else ""
        raise InputError(
            f"No table was found with {absent}periods, such as 2026, 2026Q1 or Year 1, along its top or down a column. "
            "If a column holds them, name it with `time=`, and take only the table's own cells."
            + sheets[0].layout.lines(cells=FILL_IN, columns={"time": FILL_IN})
        )
    if len(found) > 1:
        others = listing(repr(other.sheet.name) for other in found[1:])
        text = f"Only the sheet {found[0].sheet.name!r} was read; pass `sheet=` for {others}."
        caution(notes, Note(text, code="sheet_chosen"))
    return found[0]


def _labels(records: Records, role: str) -> Array | None:
    """Each row's, in one spelling."""
    if role not in records.columns:
        return None
    j = records.columns[role]
    records.check_cells(j)
    cells = records.distinct(j, required=False).spelt_out().tolist()
    if cells[0] == "" or (role == "time" and "" in cells):
        raise records.complain(cells.index(""), j, FILL_IT_IN)
    cells = filled_on(cells)
    if role == "time":
        return np.array(cells, dtype=object)
    if role == "scenario":
        cells = list(map(records.layout.meanings.name_of, cells))
    spellings: dict[str, str] = {}
    return np.array([spellings.setdefault(labels.fold(cell), str(labels.tidy(cell))) for cell in cells], dtype=object)


def periods_down(records: Records) -> tuple[Array | None, list[int]]:
    """Each row's period; and the column of years that a column of quarters or months needs."""
    periods = _labels(records, "time")
    years = records.unread("^(year|jahr)$")
    if periods is None or not years or any(map(is_calendar, periods)):
        return periods, []
    letter = "Q" if "quarter" in key(records.name_of("time")) else "M"
    parts = [f"{letter}{part}" if is_number(part) else part for part in periods]
    year = records.distinct(years[0]).spelt_out()
    return np.array([f"{one} {part}" for one, part in zip(year, parts, strict=True)], dtype=object), years[:1]


def number_columns(header: Header) -> list[int]:
    if periods := period_columns(header):
        return list(periods)
    for role in LISTED:
        if (listed := header.sheet.layout.columns.get(role)) is not None:
            listed = listed if isinstance(listed, list | tuple) else [listed] * (listed is not False)
            return list(dict.fromkeys(one_column(column, header.names, role) for column in listed))
    rows = list(header.below())
    named = [
        j
        for j, name in enumerate(header.names)
        if name and not re.fullmatch(f"{_COUNTER}|year|jahr|time|weight", key(name))
    ]
    return [j for j in named if j not in header.taken and any(map(is_number_or_error, column_of(rows, j)))]


def _shares(values: Array, signed: Array, scenarios: Array) -> dict[str, float]:
    """Each scenario's weight, as a share."""
    weights = {}
    for name in dict.fromkeys(scenarios):
        own = np.unique(np.where(signed, values / PERCENT, values)[(scenarios == name) & ~np.isnan(values)])
        if len(own) > 1:
            raise InputError(f"The scenario {name!r} has several weights: {listing(own)}. Give it one.")
        weights[name] = float(own[0]) if len(own) else np.nan
    are_percents = np.nanmax([0.0, *weights.values()]) > 1
    return {name: weight / PERCENT if are_percents else weight for name, weight in weights.items()}


def _figures(records: Records, j: int) -> tuple[Array, Array]:
    """As `Records.numbers`; or as shares, if the layout gives a unit."""
    declared = records.in_own_unit(j)
    return records.numbers(j, blank=np.nan) if declared is None else (declared, np.zeros(len(records), dtype=bool))


def take_apart(
    records: Records, numbers: list[int], titled: dict[int, tuple[str | None, str]], periods: Array | None
) -> tuple[list[_Entries], dict[str, float] | None]:
    """The entries, and the scenarios' weights."""
    scenarios, series = _labels(records, "scenario"), _labels(records, "variable")
    layout = records.layout
    figures = {j: _figures(records, j) for j in numbers}
    names = {j: records.names[j] for j in numbers}
    is_weight = np.zeros(len(records), dtype=bool)
    if periods is not None:
        is_weight = np.array([re.fullmatch(_WEIGHT, key(cell)) is not None for cell in periods])
    like_scenarios = any(re.search(_SCENARIO_NAMES, key(name)) for name in names.values())
    are_scenarios = scenarios is None and periods is not None and (bool(is_weight.any()) or like_scenarios)
    if layout.columns.keys() & set(LISTED):
        are_scenarios = "scenarios" in layout.columns
        if are_scenarios and (scenarios is not None or periods is None or "series" in layout.columns):
            raise InputError("Columns of scenarios need a column of periods, and no column of scenarios or of series.")
    elif not titled:
        listed = [name_for(j, records.names) for j in numbers]
        layout.record(("columns", "scenarios" if are_scenarios else "series"), listed, is_guess=are_scenarios)
    if are_scenarios and periods is not None:
        titles = [re.fullmatch(r"(.+?)\s*[(\[]\s*([\d.]+)\s*%\s*[)\]]", name) for name in names.values()]
        weights = {title[1]: float(title[2]) / PERCENT for title in titles if title} if all(titles) else None
        if weights:
            names = dict(zip(names, weights, strict=True))
        elif is_weight.any():
            values, signed = (np.array([figures[j][k][is_weight][0] for j in numbers]) for k in (0, 1))
            weights = _shares(values, signed, np.array(list(names.values()), dtype=object))
        own_series = FACTOR if series is None else series[~is_weight]
        names = {j: str(layout.meanings.name_of(name)) for j, name in names.items()}
        weights = weights and dict(zip(names.values(), weights.values(), strict=True))
        return [
            _Entries(names[j], periods[~is_weight], own_series, figures[j][0][~is_weight]) for j in numbers
        ], weights

    if scenarios is None:
        scenarios = np.full(len(records), ONLY_SCENARIO, dtype=object)
    weights = None
    if "weight" in records.columns:
        weights = _shares(*_figures(records, records.columns["weight"]), scenarios)
    if series is not None and not titled and len(numbers) > 1:
        raise InputError(
            f"Each row names its series, but {listing(map(repr, names.values()))} all hold numbers. Keep one."
        )
    entries = []
    for j in numbers:
        stem, period = titled.get(j, (names[j], 1 if periods is None else periods))
        entries.append(_Entries(scenarios, period, (stem or FACTOR) if series is None else series, figures[j][0]))
    return entries, weights
