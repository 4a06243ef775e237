"""Each loan's expected defaults and years on the book, between times of its own.

The marks are evenly spaced from time 0. They record default, and then any other state in which a loan has left the
book. Between two marks, defaults and years both accrue at a steady pace.
"""

from ctmc_fast.kernels.base.jit import Array, kernel, step
from ctmc_fast.kernels.base.lanes import BLOCK, add_product, fill, new_blocks
from ctmc_fast.kernels.portfolio.loan_curves import Borrowers, Dynamics, Marks, new_room, run_block

DEFAULTS, YEARS = range(2)


@step
def _add_up_years(chances: Array, spacing: float, last: int, years: Array) -> None:
    """By the trapezoid rule, up to the mark `last`."""
    fill(years[0], 0.0)
    for k in range(last):
        fill(years[k + 1], spacing)
        add_product(years[k + 1], years[k], 1.0)
        for state in range(chances.shape[1]):
            add_product(years[k + 1], chances[k, state], -spacing / 2)
            add_product(years[k + 1], chances[k + 1, state], -spacing / 2)


@kernel
def defaults_and_years(dynamics: Dynamics, borrowers: Borrowers, marks: Marks, places: Array, out: Array) -> None:
    """Fill `out` ``(2, scenarios, times, loans)`` with what accrues up to the `places` ``(times, loans)``.

    Those count in marks, and rise. A loan's ends must be at the first mark after its last place.
    """
    room = new_room(dynamics, marks)
    years = new_blocks(len(marks.times)).reshape(len(marks.times), BLOCK)
    start = 0
    while start < len(borrowers.order):
        size = run_block(dynamics, borrowers, marks, start, room)
        last = 0
        for n in room.loan:
            last = max(last, int(places[-1, n]) + 1)
        for s in range(out.shape[1]):
            pds = room.at_marks[s, :, 0]
            _add_up_years(room.at_marks[s], marks.times[1], last, years)
            for lane, n in enumerate(room.loan[:size]):
                for time in range(len(places)):
                    k = int(places[time, n])
                    share = places[time, n] - k
                    out[DEFAULTS, s, time, n] = pds[k, lane] + share * (pds[k + 1, lane] - pds[k, lane])
                    out[YEARS, s, time, n] = years[k, lane] + share * (years[k + 1, lane] - years[k, lane])
        start += size
