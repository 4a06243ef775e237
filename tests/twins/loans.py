"""A loan's own chain as a plain product of matrices, from a fit's public effects."""

import numpy as np
from scipy import interpolate, linalg

import ctmc_fast as cf


def step_for(fit, values):
    """The generator, or the matrix over one step, at these covariates."""
    inside = fit._predictor
    logs = 0.0
    for name, knots in inside.knots.items():
        at_knots = [effect for title, effect in fit.effects.items() if title.startswith(f"{name} at ")]
        at_knots.insert((len(knots) - 1) // 2, 0 * at_knots[0])
        logs = logs + interpolate.CubicSpline(knots, at_knots, bc_type="natural")(
            np.clip(values[name], *knots[[0, -1]])
        )
    for term, centre in zip(inside.terms, inside.centres, strict=True):
        if term.knot is None:
            x = values[term.covariate] if term.level is None else values[term.covariate] == term.level
            logs = logs + fit.effects[term.name] * (x - centre)
    if fit.step is not None:
        odds = fit.baseline.transition_matrix(fit.step) * np.exp(logs)
        return odds / odds.sum(axis=1, keepdims=True)
    rates = np.maximum(fit.baseline.generator, 0) * np.exp(logs)
    return rates - np.diag(rates.sum(axis=1))


def rows_at(fit, loan, times, *, path, clocks):
    """``(times, states)``. `path` gives the series, and any indexed covariates, at a time."""
    length = fit.step or 1 / 12
    row, rows = 1.0 * (np.array(fit.states, dtype=object) == loan["rating"]), {}
    for k in range(int(max(times) / length) + 1):
        start = k * length
        values = loan | path(start + 1e-9) | {name: loan[name] + speed * start for name, speed in clocks.items()}
        step = step_for(fit, values)
        for t in times:
            if start - 1e-12 <= t < start + length:
                share = max(t - start, 0.0)
                within = (
                    cf.PiecewiseChain([step], length).transition_matrix(share)
                    if fit.step
                    else linalg.expm(step * share)
                )
                rows[t] = row @ within
        row = row @ (step if fit.step else linalg.expm(step * length))
    return np.array([rows.get(t, row) for t in times])
