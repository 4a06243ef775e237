"""Bring the contents of an older file up to the present format, before they are read and checked.

Types and fields go by their stored names, so nothing here follows a change to the classes. A new field that has a
default needs no entry: an older file takes the default.
"""

import operator
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

Stored = dict[str, Any]


class Added(NamedTuple):
    """A field that a type gained, or that changed its form. A subclass is another type.

    Older files get the `value`, as JSON would hold it: a constant, or a function of the type's older fields.
    """

    kind: str
    field: str
    value: Any = None


class Migration(NamedTuple):
    """From one format to the next."""

    parts: dict[str, dict[str, str]]  # In the older format: each type's fields that hold another type, or null.
    added: list[Added]


_FROM_1 = Migration(
    parts={
        "Transitions": {"rows": "Rows"},
        "Histories": {"clock": "Clock"},
        "Portfolio": {"rating": "Coded", "obligor": "Coded"},
        "Fit": {"chain": "MarkovChain"},
        "DurationFit": {"chain": "MarkovChain"},
        "EMFit": {"chain": "MarkovChain", "data": "Transitions"},
        "MCMCFit": {"chain": "MarkovChain", "data": "Transitions"},
        "RiskCharges": {
            "irc": "Figure",
            "irc_es": "Figure",
            "idr": "Figure",
            "migration_losses": "Losses",
            "default_losses": "Losses",
        },
    },
    added=[
        Added("Rows", "survived", lambda rows: [False] * len(rows["exact"])),
        Added("Histories", "panel", False),
        Added("Transitions", "periods", []),
        Added("Portfolio", "repayment"),
        Added("Losses", "path_weights"),
    ],
)

# Formats 1 and 2 hold a note as its sentence alone. These are the sentences, as those releases wrote them, of the
# notes that behaviour depends on; and the Python that they quoted.
_OLD_NOTES = {
    "order_guessed": "The states are on no known scale; they were ordered.*(chance of default|first appear)",
    "unusable_loan_terms": "Expected credit loss cannot use",
    "prior_dominates": "The prior",
}
_OLD_REFERENCE = re.compile(
    r"(?<![\w'\"/-])(?:[a-z_]+=(?:'[^']*'|True|False|\d+(?:\.\d+)?(?:e-?\d+)?)?"
    r"|fit_(?:cycle|em|mcmc|smooth)|diagnose\(\)|PiecewiseChain\(\[data\], horizon\))"
)
_WITH_NOTES = (
    *("Transitions", "Histories", "Portfolio", "PiecewiseChain", "CalibratedChain", "CreditCycle"),
    *("Fit", "EMFit", "SmoothFit", "DurationFit", "MCMCFit", "CycleFit", "RegressionFit"),
    *("Interval", "HazardRatios", "CreditLoss", "Losses", "RiskCharges"),
)


def _old_code(note: str) -> str:
    return next((code for code, pattern in _OLD_NOTES.items() if re.match(pattern, note)), "unclassified")


def _old_codes(stored: Stored) -> list[str]:
    return [_old_code(note) for note in stored["notes"]]


def _old_references(stored: Stored) -> list[list[str]]:
    return [_OLD_REFERENCE.findall(note) for note in stored["notes"]]


_FROM_2 = Migration(
    parts=_FROM_1.parts
    | {
        "SmoothFit": {"chain": "MarkovChain", "data": "Transitions"},
        "CycleFit": {"cycle": "CreditCycle", "data": "Transitions"},
        "RegressionFit": {"baseline": "MarkovChain"},
        "CreditLoss": {"portfolio": "Portfolio"},
    },
    added=[
        *(Added(kind, "note_codes", _old_codes) for kind in _WITH_NOTES),
        *(Added(kind, "note_references", _old_references) for kind in _WITH_NOTES),
        *(Added("RegressionFit", field) for field in ("step", "covariance")),
        Added("RegressionFit", "stays", lambda fit: [True] * len(fit["baseline"]["states"])),
        Added("RegressionFit", "moves", lambda fit: np.argwhere(np.array(fit["baseline"]["generator"]) > 0).tolist()),
        *(Added("RegressionFit", field, {}) for field in ("knots", "clocks")),
        Added("RegressionFit", "common", []),
        Added("CreditCycle", "migration_correlation", operator.itemgetter("correlation")),
        Added("CreditCycle", "link"),
        Added("CycleFit", "drivers"),
        Added("Losses", "in_batches", False),
        Added("Losses", "periods"),
    ],
)


def _chain_with_order(fit: Stored) -> Stored:
    """Format 3 tells of a guessed order only in the notes of a fit, or of its data."""
    codes = [*fit["note_codes"], *fit.get("data", fit)["note_codes"]]
    return fit["chain"] | {"order_is_guess": "order_guessed" in codes}


def _finding_references(stored: Stored) -> list[list[str]]:
    return [_OLD_REFERENCE.findall(finding) for finding in stored["findings"]]


def _is_noted(code: str) -> Callable[[Stored], bool]:
    return lambda stored: code in stored["note_codes"]


def _notes_with(code: str, column: str) -> Callable[[Stored], list[Any]]:
    """The entries in one column of the notes that have this code."""
    return lambda stored: [
        entry for entry, own in zip(stored[column], stored["note_codes"], strict=True) if own == code
    ]


def _picked(*fields: str, **renamed: str) -> Callable[[Stored], Stored]:
    """Gather some fields into a record of their own."""
    return lambda stored: {new: stored[old] for new, old in (dict(zip(fields, fields, strict=True)) | renamed).items()}


def _predictor(stored: Stored) -> Stored:
    fields = "step stays moves levels knots centres ranges slopes starts covariance clocks common".split()
    terms = [dict(zip(("covariate", "level", "knot"), term, strict=False)) for term in stored["terms"]]
    return _picked(*fields, base="baseline")(stored) | {"terms": terms}


def _values_as_places(chains: Stored) -> Stored:
    levels = chains["levels"]
    return {
        name: list(map(levels[name].index, column)) if name in levels else column
        for name, column in chains["values"].items()
    }


def _drivers(fit: Stored) -> Stored | None:
    return None if fit["drivers"] is None else {"names": fit["cycle"]["link"]["names"], "values": fit["drivers"]}


def _momentum(chain: Stored) -> Stored:
    def kind(origin: int, destination: int) -> str:
        grades = chain["grades"]
        if origin in grades and destination in grades and origin != destination:
            return "upgrade" if destination < origin else "downgrade"
        return "default" if origin in grades and destination == chain["default"] else "other"

    states = range(len(chain["rates"]))
    kinds = [[kind(origin, destination) for destination in states] for origin in states]
    return _picked("rates", "relaxation")(chain) | {
        "kinds": kinds,
        "ratios": [*chain["ratios"], 1.0],
        "order_is_guess": "order_guessed" in chain["note_codes"],
    }


def _default_label(chain: Stored) -> object:
    return None if chain["default"] is None else chain["states"][chain["default"]]


def _of_its_chain(field: str) -> Callable[[Stored], Any]:
    return lambda fit: fit["chain"][field]


def _design(losses: Stored) -> Stored:
    if losses["periods"] is not None:
        fields = ("period_losses", "period_weights", "periods", "losses")
        return {"type": "Convolved"} | _picked(*fields, step="lattice_step", size="lattice_size")(losses)
    if losses["path_weights"] is not None:
        return {"type": "InPairs", "path_weights": losses["path_weights"]}
    return {"type": "InBatches" if losses["in_batches"] else "Independent"}


_FROM_3 = Migration(
    parts=_FROM_2.parts | {"LoanChains": {"forecasts": "Forecasts"}},
    added=[
        *(Added(kind, "chain", _chain_with_order) for kind in ("Fit", "EMFit", "DurationFit", "MCMCFit")),
        Added("Diagnosis", "finding_codes", lambda stored: ["finding"] * len(stored["findings"])),
        *(Added(kind, "finding_references", _finding_references) for kind in ("Diagnosis", "Backtest")),
        *(Added(kind, "h", lambda data: len(data["states"])) for kind in ("Transitions", "Histories")),
        Added("Histories", "is_panel", operator.itemgetter("panel")),
        Added("Histories", "span", lambda histories: dict(zip(("start", "end"), histories["span"], strict=True))),
        Added("Portfolio", "named", lambda book: {name: {"entries": one} for name, one in book["columns"].items()}),
        Added("Portfolio", "repayment", lambda book: book["repayment"] or ["bullet"] * len(book["exposure"])),
        *(Added(kind, "predictor", _predictor) for kind in ("RegressionFit", "LoanChains")),
        Added("LoanChains", "values", _values_as_places),
        Added("LoanChains", "count", operator.itemgetter("loans")),
        Added("LoanChains", "clocks", operator.itemgetter("speeds")),
        Added("CycleFit", "drivers", _drivers),
        Added("MomentumChain", "momentum", _momentum),
        Added("MomentumChain", "default", _default_label),
        Added("MomentumFit", "momentum", lambda fit: _momentum(fit["chain"])),
        Added("MomentumFit", "prior", _picked("centres", "strength", excited="prior_excited")),
        *(Added("MomentumFit", field, _of_its_chain(field)) for field in ("states", "default", "excited")),
        Added("Losses", "design", _design),
        Added("Losses", "is_stressed", _is_noted("stressed")),
        Added("Forecasts", "unit_is_assumed", _is_noted("period_length_assumed")),
        *(
            Added(kind, "order_is_guess", _is_noted("order_guessed"))
            for kind in ("Transitions", "Histories", "PiecewiseChain", "CalibratedChain", "CreditCycle")
        ),
        *(
            Added("Portfolio", column.replace("note", field), _notes_with(code, column))
            for field, code in (("schedule_fault", "unusable_schedule"), ("term_fault", "unusable_loan_terms"))
            for column in ("notes", "note_codes", "note_references")
        ),
    ],
)

MIGRATIONS = {1: _FROM_1, 2: _FROM_2, 3: _FROM_3}  # By the version that each starts from.


def migrate(kind: str, stored: Stored, migration: Migration) -> Stored:
    """A copy with the added fields, in this type and in all that it holds."""
    fields = {**stored}
    for field, part in migration.parts.get(kind, {}).items():
        if fields[field] is not None:
            fields[field] = migrate(part, fields[field], migration)
    for added in migration.added:
        if added.kind == kind:
            fields[added.field] = added.value(fields) if callable(added.value) else added.value
    return fields


def upgrade(kind: str, stored: Stored, version: int) -> Stored:
    """The contents of a file of that `version`, as the present format has them."""
    for older, migration in MIGRATIONS.items():
        if older >= version:
            stored = migrate(kind, stored, migration)
    return stored
