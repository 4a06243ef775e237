"""Read positions, and the small tables that go with them."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, Literal

import numpy as np

from ....base import labels
from ....base.coded import Coded
from ....base.errors import InputError, caution, counted, listing
from ....base.hints import ByLabel, Frame, Label, LayoutSource, Moment, Source
from ....base.notes import NO_EFFECT, Note
from ....data.clock import day_of
from ....kernels.base.jit import Array
from ....loans.loan_terms import MOST_LGD, UNUSABLE, UNUSABLE_SCHEDULE
from ....portfolio.fields import FIELDS, fields_from
from ....portfolio.positions import Portfolio
from ...cells.headers import MOST_NAMES_LISTED, Header, NoHeader, Role, assign, find_header
from ...cells.lengths import UNIT_WORD, UNITS
from ...cells.names import OBLIGOR, RATING
from ...cells.records import Records
from ...cells.summary import fields_of, unused_of, what_was_read
from ...formats import files
from ...formats.sheets import open_sheets
from ...layouts.layout import FileKind, FileLayout, layout_of, name_for, options_of, place_of
from ...layouts.patterns import MISSING
from . import book_checks, reporting_dates
from .loan_terms import TERMS, read_terms
from .other_columns import columns_of_fields, other_columns
from .split_ratings import take_one_rating
from .totals import skip_totals
from .unread_terms import check_unread_terms, settle_payments

PORTFOLIO_HAS_NO_DATES = Note("`as_of=` only dates a provision, since the portfolio has no dates.", code=NO_EFFECT)
_ROLES = {
    name: Role(field.names, numeric=field.unit != "label", required=name == "exposure", unless=field.unless)
    for name, field in fields_from("column", "column or value").items()
}
_ROLES |= {  # Those whose names other readers share, and those that are no field.
    "rating": Role((*RATING, "state")),
    "obligor": Role((OBLIGOR[0], "(reference|ref|underlying)(entity|obligor|issuer|name)(id|name)?", *OBLIGOR[1:])),
    "recovery": Role(("recovery", "recoveryrate|rr"), numeric=True),
    "liquidity_horizon": Role((f"liquidityhorizon({UNIT_WORD}|[ymd])?",), numeric=True, has_option=False),
    "reporting_date": reporting_dates.ROLE,
}
_KIND = "(expected|exp|assumed|estimated|est|mean|avg|average|downturn|model|modell?ed|final|pit|ttc|base|secured)"
_LOOSER = {  # Tried only if the file has neither an LGD nor a recovery under a plainer name.
    "lgd": Role((f"{_KIND}(lgd|lossgivendefault)|lgd({_KIND}|rate|ratio|estimate)|(loss)?severity",), numeric=True),
    "recovery": Role((f"{_KIND}(recovery(rate)?|rr)|recovery(rate)?({_KIND}|assumption|ratio)",), numeric=True),
}
_STATUS = {"rating": Role(("(loan|account|delinquency|arrears)?(status|bucket)",))}  # With no rating and no PD.
_SHARES = ("recovery", *(name for name, field in FIELDS.items() if field.unit == "share"))
_PREFIXED = {"loadings": r"(?:factor[ _]?)?loadings?(?:[ _:.]*(.+))?", "values": r"value[ _:.]+(?:in |if )?(.+)"}
_ONE_PERCENT = 0.01
_LGD_ROUNDING = 0.011  # An LGD and a recovery that were each rounded to a percent may miss 1 by this much.


def _amount_column(records: Records, role: str, values: Array, signed: Array) -> Array:
    """An exposure, or a time in years, from its column's `Records.numbers`."""
    j = records.columns[role]
    records.refuse(signed, j, f"The {role} cannot be a percent.")
    if role == "exposure":
        return values
    records.units[j] = records.length_unit(j)
    return values / UNITS[records.units[j]]


def _share_column(records: Records, role: str, percent: Collection[str]) -> Array:
    j = records.columns[role]
    name = records.names[j]
    blank = 0.0 if role == "lgd_std" else None
    values = records.shares(j, in_percent=role in percent or name in percent, blank=blank)
    if role in ("lgd", "recovery") and 0 < values.max() <= _ONE_PERCENT:
        as_written, _ = records.numbers(j)
        if values.max() < as_written.max():
            caution(
                records.notes,
                Note(
                    f"No {role} is above 1%. If the column {name!r} holds shares, rename it.", code="doubtful_percents"
                ),
            )
    if role == "pd" and re.search(_ROLES[role].unless, name.lower()):
        text = f"The column {name!r} was read as one-year PDs, although its name suggests another horizon."
        caution(records.notes, Note(text, code="doubtful_horizon"))
    dashes = records.dashes(j) if role in ("pd", "lgd") else 0
    if dashes:
        caution(
            records.notes,
            Note(f"In the column {name!r}, {counted(dashes, 'cell')} with a dash meant zero.", code="dashes_as_zero"),
        )
    most = MOST_LGD if role == "lgd" else 1.0
    remedy = f"If the column holds percents, pass `percent={role!r}`."
    records.refuse((values < 0) | (values > most), j, f"It must be a share from 0 to {most:g}. {remedy}")
    if np.median(values) > 1:
        caution(records.notes, Note(f"Most of {name!r} is above 1, or 100%. {remedy}", code="doubtful_percents"))
    return values


def _prefixed_columns(header: Header, name: str) -> list[tuple[str, int]]:
    matches = {j: re.fullmatch(_PREFIXED[name], cell, re.IGNORECASE) for j, cell in enumerate(header.names)}
    found = [(match[1] or "loading", j) for j, match in matches.items() if match]
    if name == "values" and not any(labels.is_default(state) or state.isdecimal() for state, _ in found):
        return []
    return found


def _listed_column(header: Header, name: str, column: Label) -> tuple[str, int]:
    j = labels.find(str(column), header.names)
    j = next(iter(place_of(column, header.names)), None) if j is None and isinstance(column, int) else j
    if j is None:
        names = listing(filter(None, header.names), labels.MOST_LISTED)
        raise InputError(f"{name} names the column {column!r}, but the header has {names}.")
    match = re.fullmatch(_PREFIXED[name], header.names[j], re.IGNORECASE)
    if match:
        return match[1] or "loading", j
    return header.names[j], j


def _block_columns(header: Header, name: str, wanted: Any) -> dict[Label, int]:
    """The columns of loadings or values, by factor or state: those that the user listed, or those with the prefix."""
    if wanted is None:
        found = _prefixed_columns(header, name)
        if found:
            header.sheet.layout.record(("columns", name), [name_for(j, header.names) for _, j in found])
    elif wanted is False:
        found = []
    elif not isinstance(wanted, Iterable):
        raise InputError(f"{name} is {wanted!r}; pass a list of columns, or an empty one to read none.")
    else:
        listed = [wanted] if isinstance(wanted, str) else wanted
        found = [_listed_column(header, name, column) for column in listed]
    titles = labels.state_labels(labels.numbered([title for title, _ in found]))
    return dict(zip(titles, (j for _, j in found), strict=True))


def _check_spellings(obligors: Coded, notes: list[Note]) -> None:
    if len(obligors.names) > labels.MOST_NAMES_COMPARED:
        return
    spellings: dict[str, object] = {}
    for name in obligors.names.tolist():
        first = spellings.setdefault(labels.letters_of(name), name)
        if first is not name:
            caution(
                notes,
                Note(
                    f"{first!r} and {name!r} were taken as different obligors. If they are one, spell it one way.",
                    code="similar_labels",
                ),
            )
            return


def _choose_rating_or_pd(records: Records, given: Collection[str]) -> None:
    """Either will do. So where there are both, one that has gaps is left out, unless the user named it."""
    if not records.columns.keys() >= {"rating", "pd"}:
        return
    for role, other in (("rating", "pd"), ("pd", "rating")):
        j = records.columns[role]
        if role not in given and records.has_blanks(j) and not records.has_blanks(records.columns[other]):
            del records.columns[role]
            text = f"The column {records.names[j]!r} has blanks, so only {records.name_of(other)!r} was read."
            if other in given:
                records.notes.append(Note(text, code="column_not_used"))
            else:
                records.warn_of_unused(f"{text} Fill them in, or pass `{role}=False`.")
            return


def _summary(records: Records, fields: Mapping[str, Any], blocks: Mapping[str, Mapping[Label, int]]) -> Note:
    read = fields_of(records, dict(sorted(records.columns.items(), key=lambda role: role[1]))) + [
        f"{name} ({listing(block)})" for name, block in blocks.items() if block
    ]
    defaults = [
        f"{role.replace('_', ' ')} {value}" for role, value in fields.items() if isinstance(value, str | int | float)
    ]
    usual = {"obligor": "an obligor for each row"}  # A missing LGD has a note of its own.
    if "maturity" in fields:
        usual |= {} if records.columns.keys() & {"balloon", "instalment"} else {"repayment": "bullet repayment"}
        usual |= {"rate": "no interest", "stage": "no stage"}
    defaults += [text for role, text in usual.items() if role not in fields]
    in_blocks = [j for block in blocks.values() for j in block.values()]
    return what_was_read(read, defaults=defaults, unused=unused_of(records, in_blocks), are_kept=True)


def _read_roles(records: Records, given: Mapping[str, Any], in_percent: Collection[str]) -> dict[str, Any]:
    """The column of each role that has one, without the rows of totals."""
    for_all = given.get("rating")
    if not records.columns.keys() & {"rating", "pd"} and not isinstance(for_all, Coded):
        names = listing(filter(None, records.names), MOST_NAMES_LISTED)
        raise InputError(
            f"No column was found for the rating or the PD among {names}. Name one with `rating=` or `pd=`, "
            "or give all positions one rating, as in `rating='BBB'`."
        )
    exposures = skip_totals(records, records.columns["exposure"])
    _choose_rating_or_pd(records, given)
    fields: dict[str, Any] = {}
    if isinstance(for_all, Coded):
        fields["rating"] = Coded(np.zeros(len(records), np.int64), for_all.names)
        records.notes.append(Note(f"Every position was given the rating {for_all.names[0]}.", code="column_read"))
    for role, j in records.columns.items():
        if role == "exposure":
            fields[role] = _amount_column(records, role, *exposures)
        elif role in _SHARES:
            fields[role] = _share_column(records, role, in_percent)
        elif _ROLES[role].numeric:
            fields[role] = _amount_column(records, role, *records.numbers(j))
        elif role == "rating":
            fields[role] = records.grades(j)
            is_missing = fields[role].names == MISSING
            records.refuse(is_missing[fields[role].codes], j, "It means no rating. Leave such rows out with a where.")
        elif role == "obligor":
            fields[role] = records.obligors(j)
            _check_spellings(fields[role], records.notes)
        elif role == "sector":
            fields[role] = records.distinct(j, required=False)
    return fields


def _keyed_by_sector(loadings: Any) -> ByLabel | Frame:
    return loadings if isinstance(loadings, Mapping) else loadings.rename(index=str)


def _settle_lgd(fields: dict[str, Any], chosen: Collection[str], notes: list[Note]) -> None:
    if "recovery" in fields:
        implied = 1 - fields.pop("recovery")
        if "lgd" not in fields or ("recovery" in chosen and "lgd" not in chosen):
            fields["lgd"] = implied
            notes.append(Note("LGD was taken as 1 minus the recovery.", code="lgd_from_recovery"))
        elif "lgd" not in chosen and np.abs(fields["lgd"] - implied).max() > _LGD_ROUNDING:
            raise InputError("The LGD and recovery columns do not add up to 1; choose one with `lgd=` or `recovery=`.")
    if "lgd" not in fields and "values" not in fields:
        notes.append(
            Note(
                "There is no LGD or recovery column, so a default loses the whole exposure. "
                "Pass `lgd=` to change that.",
                code="lgd_assumed",
            )
        )


def _with_looser_names(header: Header, chosen: Collection[str]) -> Header:
    for rivals, looser in ((tuple(_LOOSER), _LOOSER), (("rating", "pd"), _STATUS)):
        if not any(role in chosen or header.columns[role] for role in rivals):
            header = header.with_roles(**assign(header.names, looser, given={}))
    return header


def _header_of(source: Source, layout: FileLayout, chosen: dict[str, Any], notes: list[Note]) -> Header:
    """A rating that names no column, but is on an agency's scale, is that of all positions: it goes to the `chosen`."""
    sheets = open_sheets(source, layout, files.MAX_BYTES, notes)
    given = {role: name for role, name in layout.named.items() if role in _ROLES}

    def search() -> Header:
        roles = {role: kind for role, kind in _ROLES.items() if role in given or role not in chosen or kind.required}
        return _with_looser_names(find_header(sheets, roles, given, notes), chosen)

    try:
        return search()
    except NoHeader:
        if not isinstance(given.get("rating"), str) or labels.rank(given["rating"]) is None:
            raise
    chosen["rating"] = Coded.of([given.pop("rating")], "rating", 1)
    return search()


def _portfolio_in(source: Source, layout: FileLayout, notes: list[Note]) -> tuple[Portfolio, Note]:
    """And the note on what was read."""
    constants = {role: value for role in _ROLES if (value := layout.option(role)) is not None}
    chosen = {role: column for role, column in layout.columns.items() if role in _ROLES} | constants
    percent, as_of = layout.option("percent"), layout.option("as_of")
    in_percent = [percent] if isinstance(percent, str) else percent
    wanted = {name: layout.columns.get(name) if (own := layout.option(name)) is None else own for name in _PREFIXED}
    by_sector = isinstance(wanted["loadings"], Mapping) or hasattr(wanted["loadings"], "to_numpy")
    header = _header_of(source, layout, chosen, notes)
    blocks = {name: _block_columns(header, name, wanted[name]) for name in ("values", "loadings")[: 2 - by_sector]}
    in_blocks = [j for block in blocks.values() for j in block.values()]
    records = Records(header, _ROLES, notes, numeric=in_blocks)
    is_dated = reporting_dates.keep_one_date(records)
    reporting_dates.check_scenarios(records)
    if "sector" in records.columns and (by_sector or "sector" in header.given):
        records.check_cells(records.columns["sector"])

    fields = constants | _read_roles(records, chosen, in_percent)
    take_one_rating(records, fields)
    book_checks.check_exposures(records, fields["exposure"])
    fields |= {name: records.table(block) for name, block in blocks.items() if block}
    book_checks.check_columns(records, fields, chosen)
    if by_sector:
        fields["loadings"] = _keyed_by_sector(wanted["loadings"])
    used = {*(j for role, j in records.columns.items() if role != "reporting_date"), *in_blocks}
    fields |= read_terms(records, in_default=book_checks.read_as_default(fields, len(records)), percent=in_percent)
    book_checks.check_amounts(records, fields["exposure"], is_settled="market_value" in {*fields, *layout.columns})
    book_checks.check_adjustments(records, declined=[role for role in TERMS if layout.declines(role)])
    has_dates = is_dated or records.units.get(records.columns.get("maturity", -1)) == "dates"
    may_have_dates = any(note.code == UNUSABLE_SCHEDULE for note in notes)
    if as_of is not None and not (has_dates or may_have_dates):
        notes.append(PORTFOLIO_HAS_NO_DATES)

    columns: dict[str, Any] = columns_of_fields(records, fields)
    _settle_lgd(fields, chosen, notes)
    columns |= other_columns(records, used, in_percent)
    if "liquidity_horizon" in fields:
        columns["liquidity_horizon"] = fields.pop("liquidity_horizon")
    if "sector" in fields and not by_sector:  # Then it only groups, and cannot be mistaken for the loadings' key.
        columns["sector"] = fields.pop("sector").spelt_out()
    portfolio = Portfolio(**fields, columns=columns)
    portfolio._obligor_column = records.name_of("obligor") or None
    portfolio._as_of = None if as_of is None else day_of(as_of, "as_of")
    settle_payments(records, portfolio, chosen=layout.columns)
    check_unread_terms(records, portfolio)
    return portfolio, _summary(records, fields, blocks)


def read_portfolio(
    source: Source,
    *,
    layout: LayoutSource | None = None,
    exposure: str | None = None,
    rating: str | Literal[False] | None = None,
    pd: str | Literal[False] | None = None,
    lgd: str | float | Literal[False] | None = None,
    recovery: str | float | Literal[False] | None = None,
    lgd_std: str | float | Literal[False] | None = None,
    duration: str | float | Literal[False] | None = None,
    obligor: str | Literal[False] | None = None,
    sector: str | Literal[False] | None = None,
    loadings: Sequence[str] | ByLabel | Frame | None = None,
    values: Sequence[str] | None = None,
    maturity: str | float | Literal[False] | None = None,
    rate: str | float | Literal[False] | None = None,
    discount_rate: str | float | Literal[False] | None = None,
    repayment: str | Literal[False] | None = None,
    stage: str | int | Literal[False] | None = None,
    undrawn: str | Literal[False] | None = None,
    ccf: str | float | Literal[False] | None = None,
    days_past_due: str | Literal[False] | None = None,
    original_pd: str | float | Literal[False] | None = None,
    age: str | float | Literal[False] | None = None,
    original_rating: str | Literal[False] | None = None,
    balloon: str | float | Literal[False] | None = None,
    instalment: str | float | Literal[False] | None = None,
    market_value: str | Literal[False] | None = None,
    payments_a_year: str | float | Literal[False] | None = None,
    as_of: Moment | None = None,
    reporting_date: str | Literal[False] | None = None,
    dayfirst: bool | None = None,
    percent: str | Sequence[str] = (),
    sheet: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Portfolio:
    """Read a portfolio from a table with a row for each position.

    The table needs an exposure, and a rating or a probability of default (PD). Columns are found by their usual names,
    so name one only if it is missed or mistaken. Other columns are kept, for example to group contributions by. See
    `Portfolio` for the meaning and the unit of each field.

    Parameters
    ----------
    source
        A path, an open file or a DataFrame. A file may be delimited text (gzipped or not), a workbook or Parquet.
    layout
        What the file's cells mean, as a dict or the path of a TOML file. It can hold any option below, and also say
        which cells and rows to take, each column's role and unit, and what each label means. Whatever it leaves out is
        detected, unless it is strict. An option that is passed here overrides it. See `detect_layout`.
    exposure
        The name of the column of exposures.
    rating, pd, obligor, sector
        The name of that column, or False to leave it out. A `rating` such as `"BBB"` that names no column is that of
        all positions.
    lgd, recovery
        The name of the column of losses given default (LGDs) or of recovery rates, one share for all positions, or
        False to leave it out. A recovery gives an LGD of `1 - recovery`. With neither, the LGD is 1.
    lgd_std, duration
        The name of that column, one number for all positions, or False to leave it out.
    loadings
        A list of the columns of factor loadings, by default those whose names start with `loading`. Or give a mapping
        or a DataFrame from each sector to its loadings.
    values
        A list of the columns with the position's worth in each state, by default those with names such as `value_AAA`
        to `value_D`.
    maturity, rate, discount_rate, repayment, stage, undrawn, ccf, days_past_due, original_pd
        The terms of loans, mainly for expected credit loss. Each is the name of a column, one value for all positions,
        or False to leave it out. A column of maturities may hold dates.
    age, original_rating, balloon, instalment
        More such terms. A column of ages is found only if its name has a unit, as in `age (months)`.
    market_value, payments_a_year
        The terms of bonds. Name the column of market values, and name that of face values as the `exposure`.
    as_of
        The date of the report, such as `"2025-12-31"`. Maturities that are dates are counted from it.
    reporting_date
        The name of the column that dates each row. If it has several dates, only the rows of `as_of` are read. False
        keeps all the rows.
    dayfirst
        Whether the day comes before the month in dates such as 01/02/2030. By default the dates must settle it.
    percent
        The name of a column that holds percents without saying so, or several names. The name of its field, such as
        `"pd"`, will do too. If the column is also a covariate, its own name turns that into shares as well, while the
        field's name leaves it as written.
    sheet
        The name of the workbook's sheet to read. By default the sheets are searched for the table.
    separator, decimal, encoding
        How the file is written: the character between cells, such as `";"`; the decimal mark, `"."` or `","`; and the
        text encoding, such as `"cp1252"`. By default each is detected from the file.

    Returns
    -------
    Portfolio
        The positions. Their `notes` list which columns were read, and what was assumed.

    Examples
    --------
    >>> import ctmc_fast as cf
    >>> book = cf.read_portfolio("examples/loan-book.csv", as_of="2025-12-31")
    >>> print(book.to_frame()[["obligor", "rating", "exposure", "maturity", "repayment"]].head(3).round(1))
      obligor rating  exposure  maturity repayment
    0    L001    BBB   95000.0      11.7   annuity
    1    L002      B  340000.0       7.0   annuity
    2    L003    BBB  433000.0       9.8    linear
    """
    declared = layout_of(PORTFOLIO, locals())
    with declared.reading(source) as notes:
        portfolio, summary = _portfolio_in(source, declared, notes)
    portfolio._schedule_faults = tuple(note for note in notes if note.code == UNUSABLE_SCHEDULE)
    portfolio._term_faults = tuple(note for note in notes if note.code == UNUSABLE)
    portfolio.notes = (*dict.fromkeys(notes), *portfolio.notes, summary)
    return portfolio


PORTFOLIO = FileKind(
    "portfolio",
    options_of(read_portfolio),
    roles=(*_ROLES, *TERMS, *_PREFIXED),
    naming_options=[role for role in (*_ROLES, *TERMS) if role in options_of(read_portfolio)],
    own_keys=("split_ratings",),
    constant_roles=[role for role in (*_ROLES, *TERMS) if role not in ("exposure", "reporting_date")],
    listed_roles=tuple(_PREFIXED),
)
