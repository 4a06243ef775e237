"""Summaries of draws: convergence, and the two modes."""

import numpy as np

from ...kernels.base.jit import Array
from ...kernels.sampling.gibbs import GammaPrior

_LEAST_HALF = 4  # Draws in half a chain.
_FIRST_LAGS = 13  # Enough for most rates, and far cheaper than a Fourier transform.
_HALVINGS = 10  # A peak below a thousandth of the mean counts as 0.
_MODE_TOLERANCE = 1e-6  # Relative.
_BINS_A_BANDWIDTH = 16
_KERNEL_REACH = 5  # Bandwidths.
_RIVAL_PEAK = 0.98  # A peak of the binned density this near the highest may be the higher one without bins.


def _first_autocovariances(centred: Array) -> Array:
    """At the first few lags, averaged over the half chains."""
    n = centred.shape[1]
    lags = range(min(_FIRST_LAGS, n))
    return np.array([np.vecdot(centred[:, lag:], centred[:, : n - lag]).sum() for lag in lags]) / centred.size


def _all_autocovariances(centred: Array) -> Array:
    from scipy import fft

    n = centred.shape[1]
    length = fft.next_fast_len(2 * n, real=True)
    spectrum = fft.rfft(centred, length)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=0)
    return fft.irfft(power, length)[:n] / n


def _paired(correlations: Array) -> Array:
    paired_lags = (len(correlations) - 1) // 2 * 2
    return correlations[:paired_lags].reshape(-1, 2).sum(axis=1)


def _autocorrelation_time(correlations: Array) -> float:
    """By Geyer's initial monotone sequence."""
    pairs = _paired(correlations)
    kept = int(np.argmax(pairs <= 0)) if pairs.min() <= 0 else len(pairs) - 1
    monotone = np.minimum.accumulate(pairs[:kept])
    return 2 * monotone.sum() - 1 + max(correlations[2 * kept], 0.0)


def convergence(draws: Array) -> tuple[Array, Array]:
    """Split R-hat and the effective sample size of the mean, for draws ``(chains, draws, rates)``.

    As in Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), without rank normalisation: chains are split in
    half, and autocorrelations are summed by Geyer's initial monotone sequence.
    """
    _, length, rates = draws.shape
    r_hat = np.full(rates, np.nan)
    sizes = np.full(rates, np.nan)
    n = length // 2
    if n < _LEAST_HALF:
        return r_hat, sizes
    for v in range(rates):
        halves = np.concatenate([draws[:, :n, v], draws[:, -n:, v]])
        means = halves.mean(axis=1)
        centred = halves - means[:, None]
        covariances = _first_autocovariances(centred)
        within = covariances[0] * n / (n - 1)
        total = covariances[0] + means.var(ddof=1)
        if not within > 0:
            continue
        correlations = 1 - (within - covariances) / total
        if _paired(correlations).min() > 0:
            correlations = 1 - (within - _all_autocovariances(centred)) / total
        correlations[0] = 1.0
        shortest_time = 1 / np.log10(halves.size)
        r_hat[v] = np.sqrt(total / within)
        sizes[v] = halves.size / max(_autocorrelation_time(correlations), shortest_time)
    return r_hat, sizes


def mixture_mode(shapes: Array, rates: Array) -> float:
    """The peak of an even mixture of gammas that lies uphill from its mean, or 0 if the density rises all the way.

    A shape below 1 puts a pole at 0, however little it weighs. That is passed over where there is a peak.
    """
    from scipy import optimize, special

    modes = (shapes - 1) / rates
    if modes.max() <= 0:
        return 0.0
    log_scales = shapes * np.log(rates) - special.gammaln(shapes)

    def slope(q: float) -> float:
        """The density's, times a positive factor."""
        log_densities = log_scales + shapes * np.log(q) - rates * q
        weights = np.exp(log_densities - log_densities.max())
        return float(np.average(modes, weights=weights * rates)) - q

    low = float(np.mean(shapes / rates))
    high = 2 * modes.max()
    for _ in range(_HALVINGS):
        if slope(low) > 0:
            return float(optimize.brentq(slope, low, high, xtol=_MODE_TOLERANCE * low))
        high = low
        low /= 2
    return 0.0


def marginal_modes(prior: GammaPrior, statistics: Array) -> Array:
    """Each rate's posterior mode, from the jumps and holding times ``(chains, draws, h, h)`` of the paths drawn.

    Given the paths a rate is gamma, so its posterior is a mixture of gammas, which needs no smoothing.
    """
    modes = np.empty(len(prior.pairs))
    for v, (i, j) in enumerate(prior.pairs):
        jumps = statistics[..., i, j].ravel()
        years = statistics[..., i, i].ravel()
        modes[v] = mixture_mode(prior.shape[v] + jumps, prior.rate[v] + years)
    return modes


def _kernel_peak(values: Array) -> float:
    """The highest point of a Gaussian kernel density with Scott's bandwidth. Bins find the candidates."""
    from scipy import ndimage, optimize

    if values.min() == values.max():
        return float(values[0])
    bandwidth = values.std(ddof=1) * len(values) ** -0.2
    scaled = (values - values.min()) / bandwidth
    counts = np.bincount(np.rint(scaled * _BINS_A_BANDWIDTH).astype(np.int64))
    binned = ndimage.gaussian_filter1d(counts.astype(float), _BINS_A_BANDWIDTH, mode="constant", truncate=_KERNEL_REACH)
    is_peak = binned == ndimage.maximum_filter1d(binned, 3, mode="constant")
    starts = np.flatnonzero(is_peak & (binned >= _RIVAL_PEAK * binned.max())) / _BINS_A_BANDWIDTH

    def depth(x: float) -> float:
        return -float(np.exp(-0.5 * (scaled - x) ** 2).sum())

    peaks = [optimize.minimize_scalar(depth, bounds=(start - 0.5, start + 0.5), method="bounded") for start in starts]
    highest = min(peaks, key=lambda peak: peak.fun)
    return float(values.min() + bandwidth * highest.x)


def log_modes(draws: Array) -> Array:
    """Each rate at the peak of a kernel density of its logarithm (Inamura, 2006), for draws ``(chains, draws, rates)``.

    A gamma's logarithm peaks at the gamma's mean, so this lies near the posterior mean, and not near the mode.
    A draw that rounded to 0 belongs to the logarithm's long, thin tail, and is left out.
    """
    modes = np.zeros(draws.shape[-1])
    for v in range(len(modes)):
        rates = draws[..., v].ravel()
        if rates.any():
            modes[v] = np.exp(_kernel_peak(np.log(rates[rates > 0])))
    return modes
