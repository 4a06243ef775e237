"""The LGDs of a provision's scenarios."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..base import checks, labels
from ..base.errors import InputError, listing
from ..base.notes import Note
from ..kernels.base.jit import Array
from ..loans.covariates import loan_and_column, quantities
from ..loans.lgd_curve import LgdCurve
from ..loans.loan_terms import LGDS
from ..portfolio.binding import Part
from ..portfolio.lgds import lgds_in
from ..portfolio.positions import Portfolio, named_columns


def _checked(portfolio: Portfolio, given: Any, name: str) -> Array | LgdCurve:
    if isinstance(given, LgdCurve):
        return given
    columns, count = named_columns(portfolio)
    if isinstance(given, str):
        if (place := labels.find(given, list(columns))) is None:
            raise InputError(f"For {name} there is no column {given!r}. There are: {listing(columns, 30)}.")
        name, given = given, list(columns.values())[place]
    values = quantities(given, name, count)
    checks.within(values, "an LGD", *LGDS, functools.partial(loan_and_column, name))
    return values


def given_lgds(portfolio: Portfolio, lgd: Any, names: tuple[str, ...]) -> tuple[Array | LgdCurve, ...]:
    """For each scenario."""
    if lgd is None or isinstance(lgd, LgdCurve):
        return (lgd or portfolio._lgd_curve or portfolio.lgd,) * len(names)
    if not isinstance(lgd, Mapping) or not set(map(str, lgd)) <= set(names):
        raise InputError(
            f"lgd must be an LgdCurve, or map some of the scenarios ({listing(map(repr, names), 20)}) to LGDs, a "
            "column's name or a curve."
        )
    own = {str(name): _checked(portfolio, given, f"the LGD of {name!r}") for name, given in lgd.items()}
    return tuple(own.get(name, portfolio._lgd_curve or portfolio.lgd) for name in names)


def todays_lgds(given: tuple[Array | LgdCurve, ...], parts: list[Part], notes: list[Note]) -> tuple[Array, ...]:
    """One column for all scenarios, or one for each."""
    found = []
    for scenario, lgds in enumerate(given):
        if isinstance(lgds, LgdCurve):
            curve, lgds = lgds, np.empty(sum(len(part.portfolio) for part in parts))
            for part in parts:
                lgds[part.place_of(slice(None))] = lgds_in(part, curve, scenario, notes)
        found.append(lgds)
    are_same = all(lgds is found[0] or np.array_equal(lgds, found[0]) for lgds in found)
    return tuple(found[:1] if are_same else found)
