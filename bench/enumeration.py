"""Exact losses: of a small book from a list of every event, and of a large one with round losses from a lattice.

There is one Gaussian factor, and the year is made of independent periods that are all alike. An *event* says how often
each obligor defaults in the year. Nothing here uses the library.
"""

import functools

import numpy as np
from scipy import signal, stats

_NODES = 80  # Of the quadrature over the factor.
_FINE_NODES = 321  # And for a large book, whose loss moves steeply with it.
_SAME = 1e-12  # Of the largest loss: losses that differ by less are one.


def _pds_given(factor, pds, correlation, periods):
    """``(values of the factor, obligors)``, for one period."""
    cuts = stats.norm.ppf(1 - (1 - np.asarray(pds)) ** (1 / periods))
    return stats.norm.cdf((cuts - np.sqrt(correlation) * factor[:, None]) / np.sqrt(1 - correlation))


def _chances_of_events(pds, correlation, periods):
    """An array with an axis for each obligor, along which its defaults are counted."""
    factor, weights = np.polynomial.hermite_e.hermegauss(_NODES)
    given = _pds_given(factor, pds, correlation, periods)
    by_node = [functools.reduce(np.multiply.outer, np.column_stack([1 - row, row])) for row in given]
    period = np.average(by_node, axis=0, weights=weights)
    return functools.reduce(functools.partial(signal.convolve, method="direct"), [period] * periods)


class Enumeration:
    """Position k loses ``amounts[k]`` whenever the obligor numbered ``obligors[k]`` defaults."""

    def __init__(self, amounts, pds, correlation, *, obligors=None, periods=1):
        chances = _chances_of_events(pds, correlation, periods)
        defaults = np.indices(chances.shape).reshape(len(pds), -1).T
        self.chances = chances.ravel()
        self.by_position = defaults[:, slice(None) if obligors is None else obligors] * np.asarray(amounts)
        self.losses = self.by_position.sum(axis=1)
        self._rounding = _SAME * np.abs(self.losses).max()

    def tail_probability(self, loss):
        return self.chances[self.losses > loss + self._rounding].sum()

    def figure(self, measure, level):
        order = np.argsort(self.losses)
        var = self.losses[order][np.searchsorted(np.cumsum(self.chances[order]), level)]
        return var if measure == "var" else var + self.chances @ np.maximum(self.losses - var, 0) / (1 - level)

    def contributions(self, measure, level):
        var = self.figure("var", level)
        at_var = self.chances * (np.abs(self.losses - var) <= self._rounding)
        to_var = at_var @ self.by_position / at_var.sum()
        if measure == "var":
            return to_var
        beyond = self.chances * (self.losses > var + self._rounding)
        return to_var + beyond @ (self.by_position - to_var) / (1 - level)


class Lattice:
    """A book of any size whose losses are whole numbers, by a discrete Fourier transform, which is then exact.

    Class k has ``counts[k]`` obligors, each of which loses ``amounts[k]`` in default. The losses must lie within `size`
    of `lowest`, but for a negligible chance.
    """

    def __init__(self, amounts, counts, pds, correlation, *, size, lowest=0, periods=1):
        factor, step = np.linspace(-8, 8, _FINE_NODES, retstep=True)
        self._weights = stats.norm.pdf(factor) * step
        self._given = _pds_given(factor, pds, correlation, periods).T[:, :, None]
        self._waves = np.exp(-2j * np.pi * np.outer(amounts, np.arange(size // 2 + 1)) / size)
        self._amounts, self._size, self._lowest, self._periods = amounts, size, lowest, periods
        self._by_node = 1.0
        for given, wave, count in zip(self._given, self._waves, counts, strict=True):
            self._by_node = self._by_node * (1 + given * (wave - 1)) ** count
        self._period = self._weights @ self._by_node
        self.losses = lowest + np.arange(size)
        self.chances = self._inverse(self._period**periods)

    def _inverse(self, transform):
        return np.roll(np.fft.irfft(transform, self._size), -self._lowest)

    def contributions(self, measure, level):
        """That of one obligor of each class."""
        place = np.argmax(np.cumsum(self.chances) >= level)
        parts = []
        for amount, given, wave in zip(self._amounts, self._given, self._waves, strict=True):
            in_default = self._weights @ (self._by_node * given * wave / (1 + given * (wave - 1)))
            own = amount * self._periods * self._inverse(in_default * self._period ** (self._periods - 1))
            to_var = own[place] / self.chances[place]
            beyond = (own - to_var * self.chances)[place + 1 :].sum() / (1 - level)
            parts.append(to_var if measure == "var" else to_var + beyond)
        return np.array(parts)
