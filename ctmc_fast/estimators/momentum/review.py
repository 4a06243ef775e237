"""Cautions about a fit of momentum, and a quick test for momentum that the Markov fit runs."""

import dataclasses
import math

import numpy as np

from ...base.errors import caution
from ...base.hints import Label
from ...base.notes import Note
from ...data.cleaned_records import CleanedRecords, Window
from ...data.spells import CUT_SHORT, Spells, stays_of
from ...kernels.estimation.momentum import DEFAULT, DOWNGRADE, EXCITED, Statistics
from ...models.momentum import kinds_of_move
from ..smoothing.centre import caution_prior_alone
from ..smoothing.scale import scale_of
from .likelihood import after_downgrade
from .posterior import NAMES, RELAXATION
from .result import MomentumFit, estimable

_MOVES = ("upgrades", "downgrades", "defaults")  # By kind.
_NO_MOMENTUM_ABOVE = 0.05  # A p-value.
_FEW_MOVES = 5.0
_FEW_FADES = 25.0  # Excitement fades unseen, so each time tells less than a move does.
_FADES_IN_A_GAP = 3.0  # At this many mean lifetimes, 5% of the excitement is left for the next snapshot.
_LEAST_UNCHANGED = 0.05  # The share of snapshots that repeat a rating, below which they look like dated changes.
_ENOUGH_GAPS = 50
_STRONG_RATIO, _STRONG_Z = 1.5, 4.0  # The falls over those expected, and their excess in standard deviations.
_RECENT_YEARS = 1.0
_RECORDS_TESTED = 50_000


def review_records(spells: Spells, cleaned: CleanedRecords, notes: list[Note]) -> None:
    """Counting records in the wrong way invents momentum, or hides it."""
    if cleaned.is_panel and not spells.snapshots:
        text = (
            "The records are a panel, with a rating in every period, but each change was taken to happen at the time "
            "of its record. That hides the moves between records, and distorts momentum. Pass `snapshots=True`."
        )
        caution(notes, Note(text, code="panel_as_changes"))
    repeats = (spells.origin == spells.destination)[np.roll(spells.follows, -1)]
    if spells.snapshots and len(repeats) >= _ENOUGH_GAPS and repeats.mean() < _LEAST_UNCHANGED:
        text = (
            "Almost every record changes the rating, so the records seem to have been made because it changed. As "
            "snapshots they overstate every rate. Leave out `snapshots=True`."
        )
        caution(notes, Note(text, code="changes_as_snapshots"))
    if cleaned.cures == "keep" and cleaned.default is not None:
        if np.delete(cleaned.moves()[cleaned.default], cleaned.default).any():
            text = "Default is final in the model of momentum, so a rating after a default starts a new, calm history."
            notes.append(Note(text, code="cures_start_anew"))


def _review_grades(fit: MomentumFit, notes: list[Note]) -> None:
    basis = fit._basis
    watched = np.bincount(basis.spells.origin, minlength=len(fit.states)) > 0
    filled = [fit.states[i] for i in np.flatnonzero(basis.momentum.is_grade & ~watched)]
    lacks_defaults = basis.default is not None and not (basis.spells.destination == basis.default).any()
    caution_prior_alone(notes, filled=filled, lacks_defaults=lacks_defaults)


def _review_ratios(fit: MomentumFit, found: Statistics, notes: list[Note]) -> None:
    kinds = fit._basis.momentum.kinds
    for kind in estimable(kinds)[:-1]:
        calm, excited = found.jumps[:, kinds == kind].sum(axis=1)
        if min(calm, excited) >= _FEW_MOVES:
            continue
        text = f"Of about {calm + excited:,.0f} {_MOVES[kind]}, the fit puts {excited:,.1f} among excited obligors"
        if calm + excited >= _FEW_MOVES and min(calm, excited) < 1:
            text += (
                f". Only a prior keeps {NAMES[kind]} from running off to {'zero' if excited < calm else 'infinity'}."
            )
        else:
            text += f" and {calm:,.1f} among calm ones, which is too few to settle {NAMES[kind]}."
        caution(notes, Note(f"{text} Rely on its interval, not on its value.", code="ratio_unsettled"))


def _review_direction(fit: MomentumFit, notes: list[Note]) -> None:
    """Ratings that are only reviewed from time to time cannot move soon after a move, which reads as a calming."""
    if not fit.downgrade_ratio < 1 or fit.default_ratio > 1:
        return
    text = "The fit finds the opposite of momentum: after a downgrade, obligors are less likely to fall again."
    if not fit._basis.spells.snapshots:
        text += " That is usual where ratings are reviewed at intervals, so the dates may not be those of the changes."
    caution(notes, Note(text, code="momentum_reversed"))


def _review_relaxation(fit: MomentumFit, found: Statistics, notes: list[Note]) -> None:
    spells = fit._basis.spells
    if np.trace(found.jumps[EXCITED]) < _FEW_FADES:
        reason = "The records seldom show excitement fading"
    elif spells.snapshots and fit.relaxation * np.median(spells.years) > _FADES_IN_A_GAP:
        reason = "Excitement fades long before the next snapshot"
    else:
        return
    text = f"{reason}, so they cannot settle {NAMES[RELAXATION]}. Rely on its interval, not on its value."
    caution(notes, Note(text, code="relaxation_unsettled"))


def review_fit(fit: MomentumFit, found: Statistics, notes: list[Note]) -> None:
    _review_grades(fit, notes)
    if not fit.converged:
        text = "The search for the maximum did not settle, so the ratios and their intervals may be off."
        caution(notes, Note(text, code="not_converged"))
    if fit.p_value > _NO_MOMENTUM_ABOVE:
        text = (
            f"The records show no momentum (p = {fit.p_value:.2g}), or are too few to show it. The ratios may differ "
            "from 1 only by chance, and the relaxation means nothing. A Markov chain will do."
        )
        caution(notes, Note(text, code="no_momentum"))
        return
    _review_direction(fit, notes)
    _review_ratios(fit, found, notes)
    _review_relaxation(fit, found, notes)


def note_strong_momentum(cleaned: CleanedRecords, window: Window, states: tuple[Label, ...]) -> list[Note]:
    """Count the falls in the year after a downgrade, and those that the same grades have in as long at other times."""
    h = cleaned.h
    if len(cleaned.state) > _RECORDS_TESTED:
        cleaned = dataclasses.replace(cleaned, covariates={})
        cleaned.keep(np.arange(np.searchsorted(cleaned.obligor, cleaned.obligor[_RECORDS_TESTED], side="right")))
    stays = stays_of(cleaned, window)
    if not stays.follows.any():
        return []
    kinds = kinds_of_move(h, scale_of(stays.observations(h, cleaned.default), states).grades, cleaned.default)
    fell = (stays.destination != CUT_SHORT) & np.isin(kinds[stays.origin, stays.destination], (DOWNGRADE, DEFAULT))
    is_recent = after_downgrade(stays, kinds)
    recent_years = np.bincount(stays.origin, is_recent * np.minimum(stays.years, _RECENT_YEARS), h)
    share = recent_years / np.maximum(np.bincount(stays.origin, stays.years, h), np.finfo(float).tiny)

    # With no momentum, each fall from a grade is recent with the chance `share`, as in Mantel and Haenszel's test.
    falls = np.bincount(stays.origin[fell], minlength=h)
    observed = np.count_nonzero(fell & is_recent & (stays.years <= _RECENT_YEARS))
    expected = falls @ share
    deviation = math.sqrt(max(float(falls @ (share * (1 - share))), 1.0))
    if observed < _STRONG_RATIO * expected or observed - expected < _STRONG_Z * deviation:
        return []
    text = (
        f"The records show rating momentum: in the year after a downgrade, obligors fall again "
        f"{observed / expected:.1f} times as often as this chain expects. `fit_momentum` allows for that."
    )
    return [Note(text, code="momentum")]
