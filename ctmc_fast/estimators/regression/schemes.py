"""The three ways to read records as observations, each with its likelihood.

In *reviews*, the moves between two records are unseen. In *steps*, records are one step apart, and the move between
them is one draw of a logit. With *exact times*, each record is a change at its time. An observation has the covariates
of the record that it starts from.
"""

import abc
from collections.abc import Iterable

import numpy as np

from ...base import checks
from ...base.errors import InputError, caution, counted, listing
from ...base.hints import ArrayLike, Moment
from ...base.notes import Note
from ...data import survivors
from ...data.cleaned_records import WITHDRAWN, CleanedRecords
from ...data.histories import Histories, pooled_moves, reviews_of
from ...data.solver import settings_for_gain, solve
from ...data.transitions import Transitions
from ...kernels.base.jit import Array
from ...kernels.estimation.regression import Gaps
from ...models.rates import close_rows
from ..base.fit import allowed_moves, check_mask, name_moves
from ..uncertainty.misfit import caution_misfit
from .dates import usual_gap
from .direct_likelihood import DirectLikelihood
from .likelihood import RegressionLikelihood, chunks_of
from .maximum import Likelihood

_LAST_GAIN = 1e-8  # In log-likelihood, of the fit without covariates.
_FEWEST_JUMPS = 1e-6  # A rate that is expected to have made fewer is taken for zero.
_SAME_STEP = 0.2  # A gap may differ from the step by this share, as months and their last working days do.
_NO_MOVES = "No rating ever changes, so there is no rate for a covariate to act on."


def _change_ticks(cleaned: CleanedRecords, changes: Iterable[Moment], starts: Array, ends: Array) -> Array:
    listed = list(changes) if isinstance(changes, Iterable) and not isinstance(changes, str) else [changes]
    ticks = np.unique([cleaned.tick_of(moment, "Each of changes") for moment in listed])
    if len(ticks) and len(outside := ticks[(ticks <= starts.min()) | (ticks >= ends.max())]):
        raise InputError(
            f"changes has {cleaned.show(outside[0])}, but the observations run "
            f"from {cleaned.show(starts.min())} to {cleaned.show(ends.max())}."
        )
    checks.fits_in_memory(32.0 * len(starts) * (len(ticks) + 1), f"{len(ticks):,} changes", "Take fewer.")
    return ticks


class Scheme(abc.ABC):
    data: Transitions  # The observations without their covariates.
    cleaned: CleanedRecords
    records: Array  # By observation: the one that it starts from,
    starts: Array  # and the tick at which it starts.
    changes: Array  # The ticks at which the rates change.
    notes: list[Note]
    sizes: Array  # (h, h): each move's rate or odds without covariates.
    is_free: Array  # (h, h): the moves that have parameters.
    stays: Array  # As in `Predictor`.
    absorbing: Array | None  # The states that the user made so.

    @abc.abstractmethod
    def likelihood(self, columns: Array, pairs: Array, numbers: Array, dates: Array, workers: int) -> Likelihood: ...

    def check_fit(self, log_likelihood: float) -> None:  # noqa: B027
        """Warn if the model without covariates, which has that log-likelihood, cannot give the observed moves."""


class AtReviews(Scheme):
    def __init__(
        self,
        histories: Histories,
        *,
        changes: Iterable[Moment],
        allowed: ArrayLike | None,
        exact_default: bool,
        end: Moment | None,
    ) -> None:
        self.data, self.cleaned, self.records = reviews_of(histories, exact_default=exact_default, end=end)
        self.notes = list(self.data.notes)
        self.starts = self.cleaned.ticks[self.records]
        self._years = self.data.horizons[self.data._observations.rows.period]
        ends = self.starts + self._years * self.cleaned.clock.year
        self.changes = _change_ticks(self.cleaned, changes, self.starts, ends)
        self._fit_without_effects(allowed)
        self.stays = np.ones(len(self.sizes), dtype=bool)

    def _fit_without_effects(self, allowed: ArrayLike | None) -> None:
        observations = self.data._observations
        moves, self.absorbing = allowed_moves(self.data, allowed)
        settings = settings_for_gain(_LAST_GAIN, observations.starts.sum())
        generator = solve(observations.sample, moves, settings).generator
        self.is_free = moves & (generator * observations.exposure.sum() > _FEWEST_JUMPS)
        if not self.is_free.any():
            raise InputError(_NO_MOVES)
        if len(zero := np.argwhere(moves & ~self.is_free)):
            text = f"These rates are zero without covariates, so they stay zero: {name_moves(self.data.states, zero)}."
            self.notes.append(Note(text, code="zero_rates"))
        self.sizes = np.where(self.is_free, generator, 0.0)

    def likelihood(self, columns: Array, pairs: Array, numbers: Array, dates: Array, workers: int) -> Likelihood:
        rows, years = self.data._observations.rows, self._years
        before = np.clip((self.changes[:, None] - self.starts) / self.cleaned.clock.year, 0.0, years)
        gaps = Gaps(
            origin=rows.origin,
            destination=rows.destination,
            kind=rows.kind,
            last_period=np.sum(before < years * (1 - 1e-12), axis=0),
            lengths=np.diff(np.vstack([np.zeros(len(years)), before, years]), axis=0),
        )
        return RegressionLikelihood(chunks_of(gaps, columns, dates), pairs, len(self.sizes), numbers, workers)

    def check_fit(self, log_likelihood: float) -> None:
        gap = usual_gap(self.cleaned) / self.cleaned.clock.year
        remedy = (
            "Its PDs may be far off. If the records come at even steps, as a monthly panel's do, fit the moves over "
            f"one step with `step={gap:.4g}`."
        )
        generator = close_rows(self.sizes.copy())
        caution_misfit(
            self.data, generator, self.notes, method="continuous-time", log_likelihood=log_likelihood, remedy=remedy
        )


class _Direct(Scheme):
    """Observations are in order of origin."""

    _origin: Array
    _destination: Array
    _period: Array
    _years: Array | None = None

    def _order_by_origin(self, records: Array) -> Array:
        return np.argsort(self.cleaned.state[records].astype(np.int16), kind="stable")

    def _count(self, histories: Histories, years: float, allowed: ArrayLike | None, notes: list[Note]) -> Array:
        """Pool the observations, and return the counts of the moves."""
        h, states = self.cleaned.h, histories.states
        counts = np.bincount(self._origin * h + self._destination, minlength=h * h).reshape(h, h).astype(float)
        self.data = pooled_moves(histories, counts, years, notes)
        self.notes = list(self.data.notes)
        moves = counts * ~np.eye(h, dtype=bool)
        if not moves.any():
            raise InputError(_NO_MOVES)
        mask = self.data._observations.allowed if allowed is None else check_mask(allowed, states)
        if len(forbidden := np.argwhere((moves > 0) & ~mask)):
            raise InputError(
                f"The records show {name_moves(states, forbidden)}, which `allowed=` forbids. Each move counts as a "
                "direct one here, so allow it, or correct the data."
            )
        self.absorbing = None if allowed is None else mask.sum(axis=1) == 0
        if len(unseen := np.argwhere((moves == 0) & mask & self.data._observations.allowed)):
            text = f"These moves were never seen, so they stay impossible: {name_moves(states, unseen)}."
            self.notes.append(Note(text, code="zero_rates"))
        return moves

    def likelihood(self, columns: Array, pairs: Array, numbers: Array, dates: Array, workers: int) -> Likelihood:
        if len(self.changes):
            columns = np.vstack([columns, self._period == 1 + np.arange(len(self.changes))[:, None]])
        return DirectLikelihood(
            origin=self._origin,
            destination=self._destination,
            years=self._years,
            dates=dates,
            columns=columns,
            pairs=pairs,
            h=self.cleaned.h,
            numbers=numbers,
            workers=workers,
        )


def _one_step_apart(cleaned: CleanedRecords, step: float, notes: list[Note]) -> Array:
    """The records that another follows after a step. An exit within the step counts at its end."""
    ticks, after = cleaned.ticks, cleaned.state[1:]
    is_pair = (cleaned.at_risk() & cleaned.followed())[:-1] & (after != WITHDRAWN)
    survivors.note_dropped(cleaned, cleaned.gaps_to_withdrawals(), "gap", notes)
    if not is_pair.any():
        raise InputError("No obligor has two successive ratings, so there is no move to observe.")
    gaps, length = np.diff(ticks), step * cleaned.clock.year
    odd = np.flatnonzero(is_pair & ((gaps < (1 - _SAME_STEP) * length) | (gaps > (1 + _SAME_STEP) * length)))
    exits = [*cleaned.repaid, *([] if cleaned.default is None else [cleaned.default])]
    odd = odd[~(np.isin(after[odd], exits) & (gaps[odd] < length))]
    usual = usual_gap(cleaned) / cleaned.clock.year
    if 2 * len(odd) > np.count_nonzero(is_pair) or abs(usual / step - 1) > _SAME_STEP:
        raise InputError(
            f"`step=` is {step:.4g} years, but most records are not that far apart; the usual gap is {usual:.4g} "
            "years. Give the panel's own step, or leave it out for records at uneven times."
        )
    if len(odd):
        defaults = np.count_nonzero(after[odd] == cleaned.default)
        text = (
            f"Dropped for not being one step long: {counted(len(odd), 'gap')}, of which {defaults:,} ended in default. "
            f"The first is that of {cleaned.names[cleaned.obligor[odd[0]]]} from {cleaned.show(ticks[odd[0]])}. If "
            "troubled loans are the ones that miss a record, PDs come out too low."
        )
        caution(notes, Note(text, code="uneven_steps"))
        is_pair[odd] = False
    return np.flatnonzero(is_pair)


class InSteps(_Direct):
    def __init__(
        self, histories: Histories, step: float, *, changes: Iterable[Moment], allowed: ArrayLike | None
    ) -> None:
        cleaned = self.cleaned = histories._cleaned
        notes: list[Note] = []
        records = _one_step_apart(cleaned, step, notes)
        self.records = records[self._order_by_origin(records)]
        self.starts = cleaned.ticks[self.records]
        self._origin, self._destination = cleaned.state[self.records], cleaned.state[1:][self.records]
        half_a_step = step * cleaned.clock.year / 2
        self.changes = _change_ticks(cleaned, changes, self.starts, self.starts + half_a_step)
        self._period = np.searchsorted(self.changes - half_a_step, self.starts) if len(self.changes) else np.empty(0)

        moves = self._count(histories, step, allowed, notes)
        stayed = self.data._observations.pooled.diagonal()
        self.stays = (stayed > 0) | ~moves.any(axis=1)
        self.sizes = moves / np.maximum(np.where(self.stays, stayed, moves.max(axis=1)), 1.0)[:, None]
        self.is_free = moves > 0
        references = [(i, int(np.argmax(moves[i]))) for i in np.flatnonzero(~self.stays).tolist()]
        for reference in references:
            self.is_free[reference] = False
        if not self.is_free.any():
            raise InputError("Each state always leads to the same one, so there is nothing for a covariate to act on.")
        if references:
            text = (
                f"Nobody ever stayed in {listing(histories.states[i] for i, _ in references)} for a step, so the odds "
                f"there are against the commonest move: {name_moves(histories.states, references)}."
            )
            self.notes.append(Note(text, code="reference_move"))


class AtExactTimes(_Direct):
    """An obligor's last rating holds to the `end`, as for `fit_duration`. A stay is cut in two at each change."""

    def __init__(
        self, histories: Histories, *, changes: Iterable[Moment], allowed: ArrayLike | None, end: Moment | None
    ) -> None:
        cleaned = self.cleaned = histories._cleaned
        last = cleaned.window(None, end).end
        followed = cleaned.followed()
        stays = np.flatnonzero(cleaned.at_risk() & (cleaned.ticks < last) & (followed | (not cleaned.is_panel)))
        if not len(stays):
            raise InputError("No obligor is at risk before the end; check `end=`.")
        stays = stays[self._order_by_origin(stays)]
        begun = cleaned.ticks[stays]
        until = np.where(followed, np.roll(cleaned.ticks, -1), np.inf)[stays]
        after = np.roll(cleaned.state, -1)[stays]
        ended = np.minimum(until, last)
        self.changes = _change_ticks(cleaned, changes, begun, ended)

        edges = np.concatenate([[-np.inf], self.changes, [np.inf]])
        stay, self._period = np.nonzero((begun[:, None] < edges[1:]) & (ended[:, None] > edges[:-1]))
        self.records = stays[stay]
        self.starts = np.maximum(begun[stay], edges[self._period])
        ends = np.minimum(ended[stay], edges[self._period + 1])
        self._years = (ends - self.starts) / cleaned.clock.year
        self._origin = cleaned.state[self.records]
        self._destination = np.where((ends == until[stay]) & (after[stay] != WITHDRAWN), after[stay], self._origin)

        moves = self._count(histories, 1.0, allowed, [])
        at_risk = np.bincount(self._origin, self._years, cleaned.h)
        self.sizes = moves / np.where(at_risk > 0, at_risk, 1.0)[:, None]
        self.is_free = moves > 0
        self.stays = np.ones(cleaned.h, dtype=bool)
