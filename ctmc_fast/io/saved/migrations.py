"""Bring the contents of an older file up to the present format, before `schema` decodes and checks them.

Types and fields go by their stored names, so nothing here follows a change to the classes.
"""

import re
from typing import Any, NamedTuple

Stored = dict[str, Any]


class Added(NamedTuple):
    """A field that a type gained. A subclass is another type.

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
        Added("Diagnosis", "period_deviance"),
        Added("Diagnosis", "period_degrees_of_freedom"),
        Added("Diagnosis", "period_p_value"),
        Added("Histories", "panel", False),
        Added("Transitions", "periods", []),
        *(Added("Portfolio", field) for field in ("maturity", "rate", "discount_rate", "repayment", "stage")),
        Added("Histories", "covariates", {}),
        Added("Losses", "path_weights"),
        Added("Contributions", "measure", "es"),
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
        Added("Histories", "lost_changes", {}),
        Added("Histories", "conflicts", {}),
        Added("Interval", "axes", {}),
        Added("HazardRatios", "axes", {}),
        *(Added("RegressionFit", field) for field in ("step", "stays", "moves", "covariance")),
        *(Added("RegressionFit", field, {}) for field in ("knots", "clocks")),
        Added("RegressionFit", "common", []),
        *(Added("CreditCycle", field) for field in ("migration_correlation", "link")),
        *(Added("CycleFit", field) for field in ("held_out_gain", "drivers")),
        Added("CycleFit", "from_defaults", False),
        *(Added("Portfolio", field) for field in ("undrawn", "ccf", "days_past_due", "original_pd")),
        *(Added("CreditLoss", field) for field in ("twelve_month_pd", "lifetime_pd", "stage_reason", "by_period")),
        Added("Losses", "in_batches", False),
        *(Added("Losses", field) for field in ("period_losses", "period_weights", "periods")),
        *(Added("Losses", field) for field in ("lattice_step", "lattice_size")),
    ],
)


def _chain_with_order(fit: Stored) -> Stored:
    """Format 3 tells of a guessed order only in the notes of a fit, or of its data."""
    codes = [*fit["note_codes"], *fit.get("data", fit)["note_codes"]]
    return fit["chain"] | {"order_is_guess": "order_guessed" in codes}


def _finding_references(stored: Stored) -> list[list[str]]:
    return [_OLD_REFERENCE.findall(finding) for finding in stored["findings"]]


_FROM_3 = Migration(
    parts=_FROM_2.parts | {"LoanChains": {"baseline": "MarkovChain"}},
    added=[
        Added("MarkovChain", "order_is_guess", False),
        *(Added(kind, "chain", _chain_with_order) for kind in ("Fit", "EMFit", "DurationFit", "MCMCFit")),
        Added("Diagnosis", "finding_codes", lambda stored: ["finding"] * len(stored["findings"])),
        *(Added(kind, "finding_references", _finding_references) for kind in ("Diagnosis", "Backtest")),
        *(Added("Portfolio", field, {}) for field in ("column_numbers", "column_units")),
        Added("Portfolio", "field_columns", []),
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
