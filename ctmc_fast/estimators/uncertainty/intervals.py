"""The Wald and delta methods, for any fit with a covariance."""

from __future__ import annotations

import statistics
from typing import NamedTuple

import numpy as np

from ...base import checks
from ...base.errors import listing, warn
from ...base.hints import ArrayLike, Label
from ...base.interval import Interval, labelled
from ...base.notes import Note
from ...kernels.base.jit import Array
from ...models.chain import need_default
from ...models.exponentials import van_loan
from ...models.rates import absorbed, exponentials
from ..base.fit import Fit, index_pairs, name_moves

NEGLIGIBLE = 1e-3  # A figure is determined if no loose direction moves it by more than this part of its size.
_BYTES_A_DERIVATIVE = 32.0


class RateCovariance(NamedTuple):
    """Of the free rates, as ``root @ root.T``, apart from the directions that the data do not determine."""

    root: Array
    loose: Array  # Columns: those directions, each as large as a typical change in the rates.
    blamed: Array  # Whether each rate takes part in one.
    eigenvalues: Array  # Of the scaled information.


def normal_quantile(level: float) -> float:
    return -statistics.NormalDist().inv_cdf(0.5 - 0.5 * checks.level(level))


class WaldFit(Fit):
    """A fit whose free rates are asymptotically normal."""

    def _covariance(self) -> RateCovariance:
        raise NotImplementedError

    def _estimated(self) -> Array:
        """Which rates were estimated, rather than fixed at zero."""
        raise NotImplementedError

    def _moves_seen(self) -> Array:
        raise NotImplementedError

    def _warn_of_assumptions(self) -> tuple[Note, ...]:
        """Warn of what the data show against every interval, and return the warnings as notes."""
        return ()

    def _never_defaulted(self) -> list[Label]:
        default = self.chain._rates.default
        if default is None:
            return []
        seen = self._moves_seen()
        grades = np.flatnonzero(self._estimated().any(axis=1))
        return [self.chain.states[i] for i in grades if i != default and not seen[i, default]]

    @property
    def free_rates(self) -> Array:
        """The positions in the generator of the rates that are above zero.

        The array has a row for each such rate, holding its row and its column. They come row by row.
        """
        return index_pairs(self.generator > 0)

    def _directions(self) -> Array:
        """The change in the generator for a unit of each free rate, ``(n, h, h)``."""
        rows, columns = self.free_rates.T
        n = len(rows)
        h = len(self.generator)
        size = _BYTES_A_DERIVATIVE * n * h * h
        checks.fits_in_memory(size, "The derivatives by every rate", "Forbid moves with `allowed=`.")
        directions = np.zeros((n, h, h))
        directions[np.arange(n), rows, columns] = 1.0
        directions[np.arange(n), rows, rows] = -1.0
        return directions

    def _errors(self, covariance: RateCovariance, derivatives: Array, size: Array) -> tuple[Array, tuple[Note, ...]]:
        """Standard errors of figures of this `size`, from their derivatives ``(rates, ...)``."""
        notes = self._warn_of_assumptions()
        slopes = derivatives.reshape(len(derivatives), size.size).T
        errors = np.sqrt(np.square(slopes @ covariance.root).sum(axis=1)).reshape(size.shape)
        if not covariance.loose.size:
            return errors, notes
        drift = np.abs(slopes @ covariance.loose).max(axis=1).reshape(size.shape)
        errors[drift > NEGLIGIBLE * size] = np.nan
        blamed = name_moves(self.chain.states, self.free_rates[covariance.blamed])
        message = Note(
            f"The Hessian is singular: the data do not determine the rates {blamed}. "
            "What depends on them has no error bar.",
            code="not_identified",
        )
        warn(message)
        return errors, (*notes, message)

    def _at_zero(self) -> Array:
        return self._estimated() & (self.generator == 0)

    def _rate_errors(self) -> tuple[Array, tuple[Note, ...]]:
        covariance = self._covariance()
        errors, notes = self._errors(covariance, self._directions(), np.abs(self.generator))
        errors[tuple(self.free_rates[covariance.blamed].T)] = np.nan
        at_zero = self._at_zero()
        errors[at_zero] = np.nan
        errors[list(self.chain._rates.unobserved)] = np.nan
        stuck = np.flatnonzero(at_zero.any(axis=1) & (self.generator.diagonal() == 0))
        errors[stuck, stuck] = np.nan
        if at_zero.any():
            names = name_moves(self.chain.states, np.argwhere(at_zero))
            text = f"The rates {names} are at zero, so the normal approximation gives those rates no upper bound."
            notes = (*notes, Note(text, code="zero_rates"))
        return errors, notes

    def standard_errors(self) -> Array:
        """Compute the standard error of each entry of the generator, from the curvature of the log-likelihood.

        Returns
        -------
        numpy.ndarray
            The errors in rates a year, with a row and a column for each state. An error is NaN for a rate that is
            estimated at zero or that the data do not determine, and 0 for a move that is forbidden.
        """
        errors, _ = self._rate_errors()
        return errors

    def confidence_interval(self, level: float = 0.95) -> Interval:
        """Compute a Wald confidence interval for each entry of the generator.

        Each interval is the estimate plus or minus a multiple of its standard error, cut off at zero.

        Parameters
        ----------
        level
            The confidence level, between 0 and 1.

        Returns
        -------
        Interval
            Bounds in rates a year, with a row and a column for each state. A rate that is estimated at zero has a
            lower bound of 0 and an upper bound of NaN.
        """
        width = normal_quantile(level)
        errors, notes = self._rate_errors()
        low = self.generator - width * errors
        high = self.generator + width * errors
        diagonal = np.eye(len(errors), dtype=bool)
        low = np.where(diagonal, low, np.maximum(low, 0.0))
        low[self._at_zero()] = 0.0
        high = np.where(diagonal, np.minimum(high, 0.0), high)
        return labelled(Interval(low=low, high=high, level=level, method="wald", notes=notes), self.chain.states)

    def _delta_interval(self, generator: Array, directions: Array, t: ArrayLike, level: float) -> Interval:
        width = normal_quantile(level)
        horizons = checks.times(t)
        matrices = exponentials(generator, horizons)
        covariance = self._covariance()
        horizon_axes = (1,) * horizons.ndim
        spread_out = directions.reshape(len(directions), *horizon_axes, *generator.shape)
        _, derivatives = van_loan(generator, spread_out, horizons, workers=1)
        errors, notes = self._errors(covariance, derivatives, matrices)
        errors[..., list(self.chain._rates.unobserved), :] = np.nan
        low = np.clip(matrices - width * errors, 0, 1)
        high = np.clip(matrices + width * errors, 0, 1)
        return labelled(Interval(low=low, high=high, level=level, method="delta", notes=notes), self.chain.states, t)

    def transition_interval(self, t: ArrayLike = 1.0, level: float = 0.95) -> Interval:
        """Compute a confidence interval for each entry of the transition matrix, by the delta method.

        Rates that are estimated at zero are treated as known, so they add nothing to the width.

        Parameters
        ----------
        t
            The horizon in years, or an array of horizons.
        level
            The confidence level, between 0 and 1.

        Returns
        -------
        Interval
            Bounds kept between 0 and 1, with a row and a column for each state. For several horizons, the axes of
            `t` come first.
        """
        return self._delta_interval(self.chain._rates.generator, self._directions(), t, level)

    def _delta_default_interval(self, t: ArrayLike, level: float) -> Interval:
        default = need_default(self.chain)
        generator = absorbed(self.generator, default)
        directions = absorbed(self._directions(), default)
        whole = self._delta_interval(generator, directions, t, level)
        notes = whole.notes
        if safe := self._never_defaulted():
            text = f"No default was observed from {listing(safe)}: the delta method is far too narrow there."
            notes = (*notes, Note(text, code="no_defaults_seen"))
        bounds = Interval(whole.low[..., default], whole.high[..., default], level=level, method="delta", notes=notes)
        return labelled(bounds, self.chain.states, t)
