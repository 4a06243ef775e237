"""The backtest of a book: one cohort, whose members have the PDs that the engines would give their positions."""

import numpy as np

from ..base import labels
from ..base.errors import InputError, caution, counted
from ..base.notes import Note
from ..kernels.base.jit import Array
from ..portfolio.binding import bind
from ..portfolio.positions import Portfolio, need_portfolio
from ..portfolio.rows import RowsWanted
from ..portfolio.segments import Model
from .cohorts import SHARES, CohortMembers, pds_while_watched
from .predictions import Observed, Outlook, Prediction, of_members

_ABSENT = -1
_SAME_PD = 1e-9  # The relative gap up to which an obligor's positions have one PD.
_MATERIAL = 0.05  # Of the book's obligors.


def _keys(names: Array) -> list[str]:
    """Under which 7, 7.0 and "7" are one obligor."""
    return [str(labels.tidy(name)) for name in np.asarray(names).tolist()]


def _check_one_pd_each(pds: Array, obligors: Array, names: Array) -> None:
    lowest = np.ones(len(names))
    np.minimum.at(lowest, obligors, pds)
    if len(higher := np.flatnonzero(pds > lowest[obligors] * (1 + _SAME_PD))):
        obligor = obligors[higher[0]]
        raise InputError(
            f"The positions of the obligor {labels.tidy(names[obligor])!r} have different PDs, {lowest[obligor]:.4g} "
            f"and {pds[higher[0]]:.4g}, but it defaults only once. Keep one position for each obligor."
        )


class BookOutlook(Outlook):
    def __init__(self, model: Model | None, portfolio: Portfolio, notes: list[Note]) -> None:
        need_portfolio(portfolio, "portfolio")
        notes += [note for note in portfolio.notes if note.code != "lgd_assumed"]  # Only defaults are counted.
        wanted = RowsWanted(notes, example="backtest(fit, data, portfolio=book)")
        self._rows = bind(model, portfolio, name="model").rows(wanted)
        self._obligors = portfolio._labelling.obligor

    def followed(self, members: CohortMembers, horizon: float, notes: list[Note]) -> CohortMembers:
        """The members that are the book's performing obligors."""
        rows, obligors, cleaned = self._rows, self._obligors, members.cleaned
        if obligors is None:
            raise InputError("A book's positions are found in the histories by name, so give the portfolio `obligor=`.")
        performing = np.flatnonzero(~rows.in_default)
        held, row = obligors.codes[performing], rows.of_position[performing]
        count = len(np.unique(held))
        if count < len(held):
            _check_one_pd_each(rows.pds_at(row, horizon), held, obligors.names)
        row_of = dict(zip(_keys(np.asarray(obligors.names)[held]), row.tolist(), strict=True))
        names = _keys(cleaned.names[cleaned.obligor[members.record]])
        of_member = np.array([row_of.get(name, _ABSENT) for name in names], dtype=np.int64)
        is_held = of_member != _ABSENT
        date = cleaned.show(members.dates[0])
        if not is_held.any():
            raise InputError(
                f"None of the portfolio's performing obligors has a rating in the histories at {date}. Check that both "
                "name them alike, and that `start=` is the date of the book."
            )
        if absent := count - np.count_nonzero(is_held):
            text = (
                f"Left out, with no performing rating in the histories at {date}: {counted(absent, 'obligor')} of the "
                f"portfolio's {count:,}. Check that `start=` is the date of the book."
            )
            note = Note(text, code="obligors_not_found")
            if absent > _MATERIAL * count:
                caution(notes, note)
            else:
                notes.append(note)
        self._row = of_member[is_held]
        return members.only(is_held)

    def predict(self, observed: Observed, notes: list[Note]) -> Prediction:
        """The rows give the chance of default alone, so that of every other end is that of survival."""
        members, horizon = observed.members, observed.horizons[0]
        assert members is not None
        pds = self._rows.pds_at(self._row, horizon)
        gone = self._row[members.is_withdrawn]
        defaulted = np.zeros((len(SHARES), len(gone)))
        for k in range(1, len(SHARES)) if len(gone) else ():
            defaulted[k] = self._rows.pds_at(gone, SHARES[k] * horizon)
        return of_members(
            observed,
            pds=pds,
            chances=np.where(members.reached == observed.default, pds, 1 - pds),
            cut_short=pds_while_watched(defaulted, np.zeros(defaulted.shape)),
        )
