"""The exact Hessian of the log-likelihood, and what can be inverted of it."""

import numpy as np

from ...base.errors import InputError
from ...base.parallel import slices
from ...data.observations import Observations
from ...data.solver import evaluation_seconds
from ...kernels.base.jit import Array
from ...kernels.estimation.likelihood import Sample, hessian_columns
from ..base.search import curvature_of
from .intervals import NEGLIGIBLE, RateCovariance

MAX_FREE_RATES = 5000
FLAT = 1e-8  # A direction is undetermined if it has less than this part of the information of continuous observation.
_CALL_SECONDS = 0.3


def hessian(sample: Sample, generator: Array, pairs: Array) -> Array:
    if len(pairs) > MAX_FREE_RATES:
        raise InputError(
            f"There are {len(pairs):,} free rates; the Hessian takes {MAX_FREE_RATES:,}. Forbid moves with `allowed=`."
        )
    columns = np.empty((len(pairs), len(pairs)))
    columns_a_call = 1 + int(_CALL_SECONDS / evaluation_seconds(sample, 2 * len(generator)))
    for part in slices(len(pairs), columns_a_call):
        hessian_columns(generator, sample, pairs, part.start, columns[part])
    return 0.5 * (columns + columns.T)


def invert(
    observations: Observations, generator: Array, *, pairs: Array, second_derivatives: Array, runaway: float
) -> RateCovariance:
    """Invert the information, leaving out the directions in which the likelihood is flat or not concave.

    Rates are first scaled by the error they would have if paths were seen whole, so that "flat" needs no unit.
    """
    rows, columns = pairs.T
    rates = generator[rows, columns]
    exposure = observations.exposure[rows]
    sizes = np.maximum(rates, observations.pooled[rows, columns] / exposure)
    scale = np.sqrt(sizes / exposure)
    eigenvalues, directions = curvature_of(-second_derivatives, units=scale)
    firm = eigenvalues > FLAT
    running = rates >= runaway
    if running.any():  # Its curvature fades only slowly, so that direction is taken out by name.
        ray = np.where(running, rates / scale**2, 0.0)
        firm[np.argmax(np.abs(ray @ directions))] = False
    loose = directions[:, ~firm]
    loose /= np.abs(loose / sizes[:, None]).max(axis=0, initial=0.0)
    blamed = running | (np.abs(loose) > NEGLIGIBLE * sizes[:, None]).any(axis=1)
    root = directions[:, firm] / np.sqrt(eigenvalues[firm])
    return RateCovariance(root=root, loose=loose, blamed=blamed, eigenvalues=eigenvalues)
