"""DA, WA and QOG: three ways to mend the logarithm of the observed matrix."""

from ..data.transitions import TransitionsLike, as_transitions, observations_of
from ..errors import InputError
from ..kernels.estimation.logarithm import DIAGONAL, PROJECTION, WEIGHTED, adjust_logarithm
from .base.fit import Fit, chain_for, likelihood_of, note_missing_grades
from .base.logarithm import real_logarithm
from .uncertainty.misfit import caution_misfit

_POOR_FIT_REMEDY = "Its PDs may be far off; `fit_em` may come closer."


def _fit(data: TransitionsLike, name: str, method: int) -> Fit:
    data = as_transitions(data)
    observations = observations_of(data)
    gaps = observations.sample.gaps
    if not observations.is_one_matrix:
        raise InputError(
            f"{name} needs one transition matrix, but the data have exact times or several horizons "
            f"({gaps[0]:g} to {gaps[-1]:g} years). Use `fit_em`, or count histories with `cohorts()`."
        )
    generator = real_logarithm(observations.shares) / gaps[0]
    absorbing = ~(observations.pooled * observations.allowed).any(axis=1)
    generator[absorbing] = 0.0  # Rounding must not open a way out.
    adjust_logarithm(generator, method)
    chain = chain_for(data, generator)
    log_likelihood = likelihood_of(data, generator)
    notes = list(data.notes)
    caution_misfit(data, generator, notes, method=name, log_likelihood=log_likelihood, remedy=_POOR_FIT_REMEDY)
    return Fit(
        method=name,
        chain=chain,
        log_likelihood=log_likelihood,
        notes=note_missing_grades(notes, chain),
    )


def fit_da(data: TransitionsLike) -> Fit:
    """Diagonal adjustment: zero the logarithm's negative rates, and close each row on the diagonal.

    From Israel, Rosenthal and Wei (2001). `data` is `Transitions` or a matrix; periods of one length are pooled.
    """
    return _fit(data, "DA", DIAGONAL)


def fit_wa(data: TransitionsLike) -> Fit:
    """Weighted adjustment: zero the negative rates, and take their sum from the whole row in proportion to size.

    From Israel, Rosenthal and Wei (2001). `data` is `Transitions` or a matrix; periods of one length are pooled.
    """
    return _fit(data, "WA", WEIGHTED)


def fit_qog(data: TransitionsLike) -> Fit:
    """Quasi-optimisation of the generator: the generator nearest to the logarithm, in the Euclidean norm.

    From Kreinin and Sidelnikova (2001). `data` is `Transitions` or a matrix; periods of one length are pooled.
    """
    return _fit(data, "QOG", PROJECTION)
