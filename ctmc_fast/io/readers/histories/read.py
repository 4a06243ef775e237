"""Read rating records."""

from __future__ import annotations

import re
from typing import Literal

import numpy as np

from ....base import labels
from ....base.errors import InputError, caution, counted
from ....base.hints import Label, LayoutSource, Source, States
from ....base.notes import Note
from ....data.cleaned_records import CleanedRecords
from ....data.histories import Histories
from ...cells.dates import combined_times, read_ends, read_times
from ...cells.headers import Header, NoHeader, Role, find_header, key
from ...cells.lengths import MONTHS_ON_BOOK
from ...cells.names import OBLIGOR, RATING
from ...cells.records import Records
from ...cells.spelt_dates import DateSpelling
from ...cells.summary import fields_of, what_was_read
from ...formats import files
from ...formats.sheets import open_sheets
from ...layouts.layout import FileKind, FileLayout, layout_of, options_of
from ..transitions import matrix_checks
from . import series as other_columns
from . import spells, unstacked
from .outcomes import check_outcomes

_ROLES = {
    "obligor": Role(
        (
            *OBLIGOR,
            "id|(loan|account|subject|patient|firm)(id|no|number)?|ptnum|gvkey|cusip|isin",
            "name",
            "(loan|acct|account|contract|facility|cust)(sequencenumber|identifier|key|ref|num|nbr|id)|ticker|country",
        ),
        required=True,
    ),
    "time": Role(
        (
            "time|date",
            "(rating|action|ratingaction|event|effective|observation|snapshot|reporting|asof)(date|time)|asof|datum|timestamp",
            "years?|quarters?|months?|days?|t",
            "(start|from|begin)date|date(start|from)|(valid|effective)from|start",
            "(monthly)?(reporting|report|snapshot|obs|observation|calendar)?(period|month|date|dt)|yearmonth|yyyymm|fyear",
            "(month|quarter|year|period)end(date|dt)?",
            f"{MONTHS_ON_BOOK}|monthsbalance",
        ),
        numeric=True,
        required=True,
    ),
    "rating": Role(
        (
            *RATING,
            "state|status|bucket|stage",
            "(current)?(loan|account|dpd|delinquency|arrears|ifrs9?)+(status|state|bucket|stage)",
            "(curr(ent)?|new)?rtg|newrating",
        ),
        required=True,
    ),
    "until": Role(("(rating|spell)?(end|to|stop)date|date(end|to)|(valid|effective)(to|until|thru)|end|stop",)),
    "series": Role(()),
    "end_rating": Role((), has_option=False),
}
_PARTS = ("year", "quarter", "month", "day")
_REGULAR_GAPS = 0.9  # The share of a panel's gaps that are the usual one,
_GAP_SLACK = 0.15  # to within this much of it.
_LEAST_REPEATS = 1 / 3  # The share of a panel's records that repeat the rating, as a list of changes never does.


def _date_parts(header: Header) -> dict[str, int]:
    """The columns of a date that is split into a year and a quarter or month. Naming any of them names all."""
    parts = {key(name): j for j, name in enumerate(header.names) if key(name) in _PARTS}
    if (
        "year" not in parts
        or not parts.keys() & {"quarter", "month"}
        or not set(header.columns["time"]) <= set(parts.values())
    ):
        return {}
    if "month" in parts:
        parts.pop("quarter", None)
    else:
        parts.pop("day", None)
    return parts


def _from_rows(header: Header, notes: list[Note]) -> tuple[Records, spells.RatingRecords]:
    layout = header.sheet.layout
    spelling, parts = DateSpelling.of(layout), _date_parts(header)
    if parts:
        within = parts.get("month", parts.get("quarter", 0))
        header = header.with_roles(time=[within])
    roles = _ROLES | {"time": _ROLES["time"]._replace(has_option=not parts)}
    records = Records(header, roles, notes)
    is_split = bool(parts) and not any(re.search(r"\d{4}", str(cell)) for cell in records.first_cells(within))
    times = combined_times(records, parts) if is_split else read_times(records, records.columns["time"], spelling)
    who = other_columns.one_series_each(records, records.obligors(records.columns["obligor"]))
    found = spells.RatingRecords(who, times, records.grades(records.columns["rating"], required=False))
    ends = None
    if "until" in records.columns:
        ends = spells.SpellEnds(*read_ends(records, records.columns["until"], spelling, starts=times))
    if "end_rating" in records.columns:
        return records, spells.with_end_ratings(records, found, ends)
    if ends is not None and layout.option("outcomes"):
        raise InputError("With outcomes, each row's time is the end of its period, so pass `until=False`.")
    if ends is not None:
        found = spells.with_withdrawals(records, found, ends, is_named="until" in header.given)
    return records, found


def _records_in(
    source: Source, layout: FileLayout, notes: list[Note]
) -> tuple[Records, spells.RatingRecords, list[int]]:
    """Last come the columns of ratings, if there is one for each date."""
    given = layout.named
    roles = {role: kind for role, kind in _ROLES.items() if kind.required or not layout.declines(role)}
    sheets = open_sheets(source, layout, files.MAX_BYTES, notes)
    try:
        header = find_header(sheets, roles, given, notes)
    except NoHeader as error:
        dated = None if "time" in given else unstacked.dated_header(sheets, _ROLES["obligor"], given)
        if dated is None:
            raise spells.with_advice(error, layout) from None
        header, stem, columns = dated
        records = Records(header, _ROLES, notes)
        return records, unstacked.melt(records, stem, columns, DateSpelling.of(layout)), list(columns)
    return *_from_rows(header, notes), []


def _is_regular(cleaned: CleanedRecords) -> bool:
    """Whether obligors are recorded at even steps, whether or not their ratings change."""
    gaps = cleaned.gaps()
    usual = np.median(gaps)
    if np.mean(np.abs(gaps - usual) <= _GAP_SLACK * usual) < _REGULAR_GAPS:
        return False
    moves = cleaned.moves()
    return bool(np.trace(moves) >= _LEAST_REPEATS * moves.sum())


def _settle_panel(cleaned: CleanedRecords, layout: FileLayout, *, is_unstacked: bool, notes: list[Note]) -> None:
    is_panel = is_unstacked or _is_regular(cleaned)
    layout.record("panel", is_panel, is_guess=is_panel and not is_unstacked)
    if not is_panel:
        return
    if leavers := np.count_nonzero(cleaned.at_risk() & ~cleaned.followed() & (cleaned.ticks < cleaned.span.end)):
        cleaned.is_panel = True
        notes.append(
            Note(
                f"The records are a regular panel, so the {counted(leavers, 'obligor')} whose records stop early left "
                "the sample then. Pass `panel=False` if a last rating holds on.",
                code="panel",
            )
        )


def _review(histories: Histories, layout: FileLayout, notes: list[Note]) -> None:
    cleaned, default = histories._cleaned, layout.option("default")
    if not len(cleaned.gaps()):
        raise InputError(
            "No obligor has records at two times, so there is no move to learn from. "
            "If the wrong column was taken for the obligor or the time, name it with `obligor=` or `time=`."
        )
    moves = cleaned.moves()
    if np.trace(moves) == moves.sum():
        caution(
            notes,
            Note(
                "No rating ever changes, so every rate is zero. If the column is the wrong one, pass `rating=`.",
                code="no_moves",
            ),
        )
    matrix_checks.check_default(
        histories.states, cleaned.default, moves, is_given=default is not None, are_counts=True, notes=notes
    )
    matrix_checks.record_states(layout, histories.states, cleaned.default)


def _histories_in(source: Source, layout: FileLayout, notes: list[Note]) -> tuple[Histories, Note]:
    """And the note on what was read."""
    records, found, dated = _records_in(source, layout, notes)
    has_outcomes, panel, states = bool(layout.option("outcomes")), layout.option("panel"), layout.option("states")
    if has_outcomes:
        found = spells.from_outcomes(records, found)
    if states is None:
        states = layout.meanings.in_order(found.ratings.names.tolist())
    if states is None and not dated and not layout.meanings:
        states = records.order(records.columns["rating"])
    others = [j for j in records.unread("", but=dated) if records.names[j]]
    others += [records.columns["series"]] if records.name_of("series") else []
    histories = Histories(
        found.who,
        found.times,
        found.ratings,
        covariates={records.names[j]: records.covariate(j)[found.rows] for j in others},
        states=states,
        panel=found.is_panel if panel is None else bool(panel),
        **{name: layout.option(name) for name in ("default", "withdrawn", "same_day", "cures")},
    )
    cleaned = histories._cleaned
    cleaned.has_outcomes = has_outcomes
    if not dated:
        cleaned.rows_given = len(records)
    notes += histories.notes
    has_default = layout.option("default") is not None or bool(labels.defaults_among(histories.states))
    other_columns.check_unread(records, has_default=has_default)
    _review(histories, layout, notes)
    says_how_rows_end = has_outcomes or "end_rating" in records.columns
    if panel is None and not says_how_rows_end:
        _settle_panel(cleaned, layout, is_unstacked=bool(dated), notes=notes)
    if "series" not in layout.columns:
        other_columns.check_alternation(cleaned, notes)
    if not says_how_rows_end:
        check_outcomes(cleaned, histories.states, notes)
    fields = [*fields_of(records), *["a rating from each dated column"] * bool(dated)]
    unused = [name for name in histories.covariates if name != records.name_of("series")]
    return histories, what_was_read(fields, unused=unused, are_kept=True)


def read_histories(
    source: Source,
    *,
    layout: LayoutSource | None = None,
    obligor: str | None = None,
    time: str | None = None,
    rating: str | None = None,
    until: str | Literal[False] | None = None,
    series: str | Literal[False] | None = None,
    panel: bool | None = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    time_unit: str | None = None,
    states: States | None = None,
    default: Label | Literal[False] | None = None,
    withdrawn: Label | States | None = None,
    same_day: str = "worst",
    cures: str = "new",
    sheet: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Histories:
    """Read rating histories: who had which rating, and when.

    The table may have a row for each rating record, or a row for each obligor and a column for each date. Other columns
    are kept as covariates, for `fit_regression`.

    Parameters
    ----------
    source
        A path, an open file or a DataFrame. A file may be delimited text (gzipped or not), a workbook or Parquet.
    layout
        What the file's cells mean, as a dict or the path of a TOML file. It can hold any option below, and also say
        which cells and rows to take, each column's role and unit, and what each label means. Whatever it leaves out is
        detected, unless it is strict. An option that is passed here overrides it. See `detect_layout`.
    obligor, time, rating
        The names of those columns. By default they are found by their usual names, such as `issuer`, `date` and
        `status`.
    until
        The name of the column with the time at which each rating ended, or False for none. An obligor's time at risk
        stops there, unless another rating follows. By default a column such as `end date` is used.
    series
        The name of a column, such as the agency, whose values each have a history of their own. False merges them. By
        default such a column is looked for.
    panel
        Whether each obligor has a record in every period while it is in the sample, so that its time at risk ends at
        its last record. Otherwise a last rating holds on. By default the records count as a panel if they come at even
        steps and repeat ratings that did not change, or if there is a column for each date.
    dayfirst
        Whether the day comes before the month in dates such as 01/02/2020. By default such dates are refused, unless
        another date settles the order.
    date_format
        A `strptime` format for the dates, such as `"%d.%m.%Y"`. By default the format is detected.
    time_unit
        `"years"`, `"quarters"`, `"months"`, `"weeks"` or `"days"`, for times that are numbers. By default it is
        inferred from the column's name and its values.
    states
        The labels of the states, from best to worst. By default they are put in order as in `Histories`.
    default
        The label of the default state, or False for none. By default it is found as in `Histories`.
    withdrawn
        The ratings that mean leaving the sample, besides the usual ones such as NR and WR.
    same_day
        Which of an obligor's records at the same time counts: the `"worst"` or `"best"` rating, or the `"first"` or
        `"last"` row.
    cures
        What to do with a rating after default. `"new"` starts a new history, `"keep"` counts it as a move out of
        default, and `"drop"` drops it with all that follows.
    sheet
        The name of the workbook's sheet to read. By default the sheets are searched for the table.
    separator, decimal, encoding
        How the file is written: the character between cells, such as `";"`; the decimal mark, `"."` or `","`; and the
        text encoding, such as `"cp1252"`. By default each is detected from the file.

    Returns
    -------
    Histories
        The cleaned records. Their `notes` list what was read, and each rule that was applied.

    Examples
    --------
    >>> import ctmc_fast as cf
    >>> histories = cf.read_histories("examples/panel.csv")
    >>> print(*histories.states, sep=", ")
    Current, Late, Default
    >>> print(histories.notes[-1])
    Read obligor from 'loan_id', time from 'date' (dates), rating from 'status'. Not used unless named: 'ltv', 'region'.
    """
    declared = layout_of(HISTORIES, locals())
    with declared.reading(source) as notes:
        histories, summary = _histories_in(source, declared, notes)
    histories.notes = (*notes, summary)
    return histories


HISTORIES = FileKind(
    "histories",
    options_of(read_histories),
    roles=tuple(_ROLES),
    naming_options=("obligor", "time", "rating", "until", "series"),
    own_keys=("outcomes",),
    listed_roles=("series",),
)
