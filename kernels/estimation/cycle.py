"""The likelihood of the one-factor credit cycle, with each period's factor integrated out.

Given the factor z, an obligor ends below cut m with the chance ``Φ(a[m] - offset - b z)``. The integrand is
log-concave. With large counts it is very narrow, and in a period with no default it has a cliff on one side. So the
trapezoid rule runs between the two points where it has all but vanished, with a spacing that suits its sharpest bend.
"""

import math
from typing import NamedTuple

import numpy as np

from ctmc_fast.kernels.base.jit import Array, allocator, inline, kernel, step

_PEAK_STEPS = 60
_LONGEST_STEP = 2.0
_PEAK_TOLERANCE = 1e-9
_LEAST_CHANCE = 1e-300
_DENSITY_AT_ZERO = 1 / math.sqrt(2 * math.pi)
_FALL, _FALL_TOLERANCE = 27.0, 3.0  # Of the log integrand, from its peak to either end.
_SPACING_AT_PEAK, _SPACING_AT_ENDS = 0.75, 1.2  # Over the root of the log integrand's curvature there.
_MOST_NODES = 4000


class Cells(NamedTuple):
    """A cell lies between two cuts of one grade; -1 stands for an infinite one."""

    lower: Array
    upper: Array
    counts: Array  # (periods, cells)


class CycleSums(NamedTuple):
    """The parameters are the cuts a, and then b. All must start at zero."""

    gradients: Array  # (periods, parameters)
    hessian: Array  # (parameters, parameters)
    with_all_cuts: Array  # (periods, parameters): each period's Hessian, added up over the cuts
    factors: Array  # (periods, 2): the mean and the variance of z, given the period's moves


class _CycleRoom(NamedTuple):
    """The last entry of the first five stands for an infinite cut."""

    x: Array
    tail: Array
    density: Array
    own: Array  # Second derivatives: of a cut with itself,
    next: Array  # and with the next.
    score: Array
    at_peak: Array  # The score there.
    hessian: Array  # A period's; its lower triangle.


@allocator
def _new_room(size: int) -> _CycleRoom:
    lines = np.zeros((7, size))
    return _CycleRoom(lines[0], lines[1], lines[2], lines[3], lines[4], lines[5], lines[6], np.zeros((size, size)))


@inline
def _chance(lower: int, upper: int, room: _CycleRoom) -> float:
    """From the nearer tails."""
    below, above = room.tail[lower], room.tail[upper]
    if lower >= 0 and room.x[lower] > 0.0:
        return below - above
    if upper >= 0 and room.x[upper] <= 0.0:
        return above - below
    return 1.0 - below - above


@step
def _given(cells: Cells, t: int, cuts: Array, shift: float, room: _CycleRoom) -> float:
    """One period's log-likelihood at a shift, with its derivatives in the cuts. The last of each is scratch."""
    score, own, with_next = room.score, room.own, room.next
    for m in range(len(cuts)):
        x = room.x[m] = cuts[m] - shift
        room.tail[m] = 0.5 * math.erfc(abs(x) * math.sqrt(0.5))
        room.density[m] = _DENSITY_AT_ZERO * math.exp(-0.5 * x * x)
        score[m] = own[m] = with_next[m] = 0.0
    total = 0.0
    for cell in range(len(cells.lower)):
        count, lower, upper = cells.counts[t, cell], cells.lower[cell], cells.upper[cell]
        if count > 0.0:
            chance = max(_chance(lower, upper, room), _LEAST_CHANCE)
            down, up = room.density[lower] / chance, room.density[upper] / chance
            total += count * math.log(chance)
            score[lower] -= count * down
            score[upper] += count * up
            own[lower] += count * down * (room.x[lower] - down)
            own[upper] -= count * up * (room.x[upper] + up)
            with_next[lower] += count * down * up
    return total


@step
def _integrand(
    cells: Cells, t: int, cuts: Array, offset: float, slope: float, z: float, room: _CycleRoom
) -> tuple[float, float, float]:
    """Its logarithm, that one's slope, and minus its curvature. The score's last entry becomes that of b."""
    value = _given(cells, t, cuts, offset + slope * z, room) - 0.5 * z * z
    scores, bends = 0.0, 0.0
    for m in range(len(cuts)):
        scores += room.score[m]
        bends += room.own[m] + 2.0 * room.next[m]
    room.score[-1] = -z * scores
    return value, -z - slope * scores, max(1.0 - slope * slope * bends, 1.0)


@step
def _peak(
    cells: Cells, t: int, cuts: Array, offset: float, slope: float, room: _CycleRoom
) -> tuple[float, float, float]:
    """Its place, log height and bend, by Newton's method within a bracket."""
    z, low, high = 0.0, -np.inf, np.inf
    value, rise, bend = _integrand(cells, t, cuts, offset, slope, z, room)
    for _ in range(_PEAK_STEPS):
        low, high = (z, high) if rise > 0.0 else (low, z)
        move = min(max(rise / bend, -_LONGEST_STEP), _LONGEST_STEP)
        if not move * move * bend > _PEAK_TOLERANCE:
            break
        z = z + move if low < z + move < high else 0.5 * (low + high)
        value, rise, bend = _integrand(cells, t, cuts, offset, slope, z, room)
    return z, value, bend


@step
def _end(
    cells: Cells,
    t: int,
    cuts: Array,
    offset: float,
    slope: float,
    peak: tuple[float, float, float],
    side: float,
    room: _CycleRoom,
) -> tuple[float, float]:
    """The distance from the peak at which the integrand has fallen far enough, and its bend there."""
    centre, height, bend = peak
    near, far = 0.0, math.sqrt(2.0 * (_FALL + _FALL_TOLERANCE))  # The normal density alone falls that far.
    distance = math.sqrt(2.0 * _FALL / bend)
    for _ in range(_PEAK_STEPS):
        value, rise, bend = _integrand(cells, t, cuts, offset, slope, centre + side * distance, room)
        surplus = value - height + _FALL
        if not abs(surplus) > _FALL_TOLERANCE:
            break
        near, far = (distance, far) if surplus > 0.0 else (near, distance)
        distance -= surplus / (side * rise)
        distance = distance if near < distance < far and surplus > -_FALL else 0.5 * (near + far)
    return distance, bend


@inline
def _add_node(z: float, weight: float, room: _CycleRoom, gradient: Array) -> None:
    """Scores are taken from the peak's, so that their variance loses no digits."""
    score, hessian, last = room.score, room.hessian, len(room.score) - 1
    for p in range(len(score)):
        score[p] -= room.at_peak[p]
        gradient[p] += weight * score[p]
        for q in range(p + 1):
            hessian[p, q] += weight * score[p] * score[q]
    for m in range(last):
        along = room.own[m] + room.next[m] + (room.next[m - 1] if m else 0.0)
        hessian[m, m] += weight * room.own[m]
        hessian[m + 1, m] += weight * room.next[m]  # A grade's last cut has none with the next.
        hessian[last, m] -= weight * z * along
        hessian[last, last] += weight * z * z * along


@step
def _finish_period(t: int, mass: float, room: _CycleRoom, out: CycleSums) -> None:
    gradient, cuts = out.gradients[t], len(room.score) - 1
    for p in range(cuts + 1):
        gradient[p] /= mass
    for p in range(cuts + 1):
        for q in range(cuts + 1):
            entry = room.hessian[max(p, q), min(p, q)] / mass - gradient[p] * gradient[q]
            out.hessian[p, q] += entry
            out.with_all_cuts[t, p] += entry if q < cuts else 0.0
    for p in range(cuts + 1):
        gradient[p] += room.at_peak[p]
        for q in range(p + 1):
            room.hessian[p, q] = 0.0


@kernel
def cycle_likelihood(cells: Cells, cuts: Array, offsets: Array, slope: float, out: CycleSums) -> float:
    """Each period has one of the `offsets`."""
    room = _new_room(len(cuts) + 1)
    total = 0.0
    for t, offset in enumerate(offsets):
        centre, height, bend = peak = _peak(cells, t, cuts, offset, slope, room)
        for p in range(len(room.score)):
            room.at_peak[p] = room.score[p]
        below, lower_bend = _end(cells, t, cuts, offset, slope, peak, -1.0, room)
        above, upper_bend = _end(cells, t, cuts, offset, slope, peak, 1.0, room)
        spacing = min(_SPACING_AT_PEAK / math.sqrt(bend), _SPACING_AT_ENDS / math.sqrt(max(lower_bend, upper_bend)))
        spacing = max(spacing, (below + above) / _MOST_NODES)
        if not 0.0 < spacing < np.inf:
            return math.nan
        mass, mean, square = 0.0, 0.0, 0.0
        for node in range(-int(below / spacing), int(above / spacing) + 1):
            distance = node * spacing
            weight = math.exp(_integrand(cells, t, cuts, offset, slope, centre + distance, room)[0] - height)
            mass, mean, square = mass + weight, mean + weight * distance, square + weight * distance**2
            _add_node(centre + distance, weight, room, out.gradients[t])
        _finish_period(t, mass, room, out)
        out.factors[t, 0], out.factors[t, 1] = centre + mean / mass, max(square / mass - (mean / mass) ** 2, 0.0)
        total += height + math.log(mass * spacing * _DENSITY_AT_ZERO)
    return total
