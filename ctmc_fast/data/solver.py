"""The call into the EM kernel, which Ctrl-C can interrupt."""

import math
from typing import NamedTuple

import numpy as np

from ..base import checks
from ..base.parallel import interruptibly
from ..kernels.base.jit import Array
from ..kernels.estimation.ascent import NO_PULL, Pull
from ..kernels.estimation.em import MAX_ITERATIONS, TOLERANCE, Settings, fit_generator
from ..kernels.estimation.likelihood import Sample

USUAL_SETTINGS = Settings(TOLERANCE, MAX_ITERATIONS, accelerate=True)
_LEAST_TOLERANCE = 1e-8
_SECONDS_A_CUBED_STATE = 2e-9
_OVERHEAD_STATES = 4  # A small matrix costs as if it had this many more states.
_SECONDS_A_ROW = 1e-7
_MAX_DEAF_SECONDS = 0.5  # A fit that might take longer runs on a thread, where Ctrl-C can stop it.


class Solution(NamedTuple):
    generator: Array
    objective: float
    iterations: int
    outcome: int
    runaway: float  # Rates of this size or more run off to infinity.


def check_settings(tolerance: float, max_iterations: int, accelerate: bool) -> Settings:
    tolerance = checks.number(tolerance, "tolerance", low=0.0, high=1.0, rule="between 0 and 1, such as 1e-9")
    max_iterations = checks.whole(max_iterations, "max_iterations", least=0)
    return Settings(tolerance, max_iterations, bool(accelerate))


def settings_for_gain(gain: float, observations: float) -> Settings:
    """To end when a step would add about that much log-likelihood: one of relative size x adds x² an observation."""
    return USUAL_SETTINGS._replace(tolerance=max(math.sqrt(gain / observations), _LEAST_TOLERANCE))


def evaluation_seconds(sample: Sample, h: int) -> float:
    """A rough upper bound on the cost of one E-step."""
    exponentials = len(sample.gaps) * (h + _OVERHEAD_STATES) ** 3 * _SECONDS_A_CUBED_STATE
    return exponentials + len(sample.weight) * _SECONDS_A_ROW


def solve(
    sample: Sample,
    allowed: Array,
    settings: Settings,
    start: Array | None = None,
    pull: Pull = NO_PULL,
    stop: Array | None = None,
) -> Solution:
    """A caller that answers Ctrl-C itself, as a pool of threads does, passes its `stop` flag."""
    warm = start is not None
    generator = np.empty(allowed.shape) if start is None else start.copy()

    def climb(flag: Array) -> Solution:
        return Solution(generator, *fit_generator(sample, allowed, settings, pull, generator, warm, flag))

    if stop is not None:
        return climb(stop)
    if settings.max_iterations * evaluation_seconds(sample, len(allowed)) < _MAX_DEAF_SECONDS:
        return climb(np.zeros(1, np.int64))
    return interruptibly(climb)
