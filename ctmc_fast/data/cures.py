"""Defaults that a chain in continuous time puts between two observations.

If the data show moves out of default, a fitted chain lets an obligor default and cure within one period. Its PDs count
those defaults, which nobody saw.
"""

import numpy as np

from ..base.errors import caution
from ..base.notes import Note
from ..kernels.base.jit import Array
from .transitions import Transitions

_LARGE_CHANGE = 0.1  # Of a PD.


def caution_hidden_defaults(data: Transitions, generator: Array, notes: list[Note]) -> None:
    """Warn if they raise the PD over the usual period by much, for a grade from which defaults were seen."""
    observations = data._observations
    default = observations.default
    if default is None or not generator[default].any():
        return
    from scipy import linalg

    rows = observations.rows
    period = observations.horizons[np.bincount(rows.period, rows.weight).argmax()]
    is_grade = np.arange(observations.h) != default
    at_end = linalg.expm(generator * period)[:, default]
    ever = linalg.expm(generator * is_grade[:, None] * period)[:, default]
    is_raised = is_grade & (observations.pooled[:, default] > 0) & (ever > (1 + _LARGE_CHANGE) * at_end)
    if not is_raised.any():
        return
    grade = int(np.argmax(is_raised))
    remedy = "count the records with `cohorts()`, and take" if not observations.is_one_matrix else "take"
    text = (
        f"Obligors leave default in these data, so the fit has defaults that cure unseen within a period. It gives "
        f"{data.states[grade]} a PD of {ever[grade]:.3g} over {period:.3g}y, though only {at_end[grade]:.3g} are in "
        f"default by then. To count only the defaults that are seen, {remedy} powers of the observed matrix: "
        "`estimate(data, 'powers')`."
    )
    caution(notes, Note(text, code="hidden_defaults"))
