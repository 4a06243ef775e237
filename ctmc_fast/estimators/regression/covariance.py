"""The estimates' covariance, with errors clustered by date for what all obligors share.

A shock that the model does not know of, such as a strike, hits all loans in the same month. It hardly blurs the effect
of a score, which is found by comparing loans within each month. But the effect of unemployment is found by comparing
months, so it rests on as many observations as there are *dates*, however many loans there are.
"""

from typing import NamedTuple

import numpy as np

from ...base.errors import caution, listing
from ...base.notes import Note
from ...kernels.base.jit import Array
from ..base.search import curvature_of

_LEAST_INFORMATION = 1e-3  # Along a direction of the standardised parameters: an error of 30 in a log rate.
_LEAST_PART = 0.01  # Of such a direction, for a parameter to be unknown with it.
_FEW_DATES = 20
_FEW_EFFECTIVE_DATES = 12  # With fewer degrees of freedom, 1.96 errors cover less than 92.5%.
_LEAST_WIDENING = 1.25  # Of an error by clustering. With less, it rests on the obligors more than on the dates.


class EffectCovariance(NamedTuple):
    matrix: Array  # It leaves out the directions that the data do not settle.
    is_unknown: Array  # By parameter: whether it has a part in those.

    @property
    def errors(self) -> Array:
        return np.where(self.is_unknown, np.inf, np.sqrt(np.maximum(self.matrix.diagonal(), 0.0)))


def covariance_of(information: Array) -> EffectCovariance:
    """For independent observations."""
    curvature = curvature_of(information, units=np.ones(len(information)))
    known = curvature.values > _LEAST_INFORMATION
    is_unknown = np.linalg.norm(curvature.directions[:, ~known], axis=1) > _LEAST_PART
    return EffectCovariance(curvature.covariance(known), is_unknown)


def clustered(independent: EffectCovariance, information: Array, scores: Array, by_date: Array) -> EffectCovariance:
    """From the `scores` ``(dates, parameters)``. `by_date` marks the baselines and the effects of shared covariates.

    Given the other parameters, those get the sandwich estimate, but never a smaller variance than without it.
    """
    block = np.ix_(by_date, by_date)
    inverse = covariance_of(information[block]).matrix
    influences = scores[:, by_date] @ inverse
    sandwich = influences.T @ influences * len(scores) / (len(scores) - 1)
    sandwich += np.diag(np.maximum(inverse.diagonal() - sandwich.diagonal(), 0.0))
    matrix = independent.matrix.copy()
    matrix[block] += sandwich - inverse
    return independent._replace(matrix=matrix)


def widened_by_clustering(covariance: EffectCovariance, independent: EffectCovariance) -> Array:
    """By parameter: whether shocks that the obligors share make up much of its error."""
    return covariance.errors > _LEAST_WIDENING * independent.errors


def note_clusters(common: tuple[str, ...], dates: int, effective: dict[str, float], notes: list[Note]) -> None:
    """`effective` has the effective number of dates of each covariate whose error was widened."""
    names = listing(map(repr, common))
    text = (
        f"All obligors share {names}, so those errors and the baseline's are clustered by date, of which there are "
        f"{dates:,}. The likelihood-ratio test still takes obligors to be independent."
    )
    notes.append(Note(text, code="errors_clustered"))
    if dates < _FEW_DATES:
        text = (
            f"The effects of {names} rest on only {dates} dates, so they may be far off, and their intervals are too "
            "narrow. Use records that span a whole cycle."
        )
        caution(notes, Note(text, code="few_dates"))
    elif brief := [name for name, count in effective.items() if count < _FEW_EFFECTIVE_DATES]:
        text = (
            f"The effects of {listing(map(repr, brief))} rest on the few dates on which they were far from their usual "
            f"values, which count for as few as {min(effective.values()):.0f}. Obligors share other shocks too, so the "
            "intervals are too narrow. Use records that span more such episodes."
        )
        caution(notes, Note(text, code="few_dates"))
