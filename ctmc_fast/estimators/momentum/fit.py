"""The estimator of rating momentum."""

from __future__ import annotations

import dataclasses

import numpy as np

from ...base import checks
from ...base.errors import InputError
from ...base.hints import Label, Moment
from ...data import order
from ...data.histories import Histories
from ...data.spells import Spells, spells_of
from ...kernels.estimation.momentum import KINDS
from ...models.momentum import Momentum, kinds_of_move
from ..smoothing.centre import fit_centre
from ..smoothing.scale import scale_of
from .likelihood import likelihood_of
from .posterior import NAMES, TILTS, MomentumPoint, Posterior, Prior, parts_of
from .result import Basis, MomentumFit, check_histories
from .review import review_fit, review_records
from .search import consistent_maximum, maximum_from

_MOST_STRENGTH = 20.0  # Jumps. The centre was fitted with no momentum, so a stronger prior would hide some.


def _posterior_of(spells: Spells, states: tuple[Label, ...], default: int | None) -> tuple[Posterior, Spells]:
    """With the spells that it rests on: those in a grade, and not in an exit such as Prepaid."""
    h = len(states)
    observations = spells.observations(h, default)
    scale = scale_of(observations, states)
    spells = spells.where(np.isin(spells.origin, scale.grades))
    if len(scale.grades) < 2 or not len(spells.years):
        raise InputError("Momentum needs records on two grades or more besides default, so that one can be downgraded.")
    centre = fit_centre(observations, scale, strength=None, allowed=np.ones((h, h), dtype=bool))
    kinds = kinds_of_move(h, scale.grades, default)
    prior = Prior(centre.rates, min(centre.strength, _MOST_STRENGTH), excited=np.zeros(h))
    return Posterior(likelihood_of(spells, kinds, default), kinds, prior), spells


def _fit_markov(posterior: Posterior) -> tuple[MomentumPoint, bool]:
    """With every ratio at 1. One step of EM gives the start."""
    centres, strength, _ = posterior.prior
    at_centre = Momentum(centres, posterior.kinds, ratios=np.ones(KINDS), relaxation=1.0)
    _, found = posterior.likelihood(at_centre)
    rates = centres * (strength + found.jumps.sum(axis=0)) / (strength + centres * found.years.sum(axis=0)[:, None])
    start = posterior.parameters_of(at_centre._replace(rates=rates), tilt=np.zeros(TILTS))
    return maximum_from(posterior, start, fixed=range(len(NAMES)))


def fit_momentum(
    histories: Histories, *, snapshots: bool = False, exact_default: bool = False, end: Moment | None = None
) -> MomentumFit:
    """Estimate rating momentum: how a downgrade changes the rates of the next move, and for how long.

    A downgrade makes an obligor *excited*, which multiplies its rates of upgrade, downgrade and default by three
    ratios. An upgrade makes it *calm* again, and so does the passing of time. Each obligor is taken to be calm at its
    first rating, and at its first after a withdrawal or a default. The rates are drawn towards a smooth model, as in
    `fit_smooth`.

    Parameters
    ----------
    histories
        The rating records, with the states from best to worst. There must be at least two grades besides default.
    snapshots
        True if ratings were only reviewed from time to time, at gaps of any length. By default each change of rating
        is taken to carry its true date.
    exact_default
        True if, among snapshots, defaults and withdrawals carry their true date, as for `Histories.snapshots`. It
        needs `snapshots=True`.
    end
        The time up to which the records are complete, as a date or in years like the records. Later records are
        dropped. Without `snapshots`, each obligor's last rating holds until then unless the histories are a panel,
        and by default it is the time of the last record of all.

    Returns
    -------
    MomentumFit
        The ratios, a test against a Markov chain, and chains for obligors with and without a recent downgrade.

    Examples
    --------
    Just after a downgrade, another comes nearly four times as fast as for a calm obligor:

    >>> import ctmc_fast as cf
    >>> fit = cf.fit_momentum(cf.read_histories("examples/momentum.csv"))
    >>> print(fit.to_frame().round(2))
                     value
    parameter
    upgrade_ratio     0.18
    downgrade_ratio   3.89
    default_ratio     9.15
    relaxation        0.83
    """
    check_histories(histories, "fit_momentum")
    snapshots, exact_default = checks.flag(snapshots, "snapshots"), checks.flag(exact_default, "exact_default")
    if exact_default and not snapshots:
        raise InputError("`exact_default=True` needs `snapshots=True`. Otherwise every record has its true date.")
    cleaned = histories._cleaned
    spells, counting = spells_of(histories, snapshots=snapshots, exact_default=exact_default, end=end)
    notes = list(counting)
    posterior, spells = _posterior_of(spells, histories.states, cleaned.default)
    review_records(spells, cleaned, notes)
    is_guess = histories._cleaned.order_is_guess
    order.warn_of_doubt("Momentum", histories.states, is_guess=is_guess, notes=notes)

    markov, markov_converged = _fit_markov(posterior)
    posterior, peak, converged = consistent_maximum(posterior, markov)
    basis = Basis(
        spells=spells,
        states=histories.states,
        default=cleaned.default,
        prior=posterior.prior,
        tilt=parts_of(peak.parameters)[1],
        momentum=posterior.momentum_at(peak.parameters)._replace(order_is_guess=is_guess),
        excited=posterior.excited_shares(peak.statistics),
        markov_rates=posterior.momentum_at(markov.parameters).rates,
    )
    fit = MomentumFit(
        log_likelihood=peak.log_likelihood,
        likelihood_ratio=2 * max(peak.value - markov.value, 0.0),
        converged=converged and markov_converged,
        notes=(),
        _basis=basis,
    )
    review_fit(fit, peak.statistics, notes)
    return dataclasses.replace(fit, notes=tuple(notes))
