"""The LGDs of a provision's scenarios."""

import functools
from collections.abc import Mapping
from typing import Any

from ..base import checks, labels
from ..base.errors import InputError, listing
from ..kernels.base.jit import Array
from ..loans.covariates import quantities
from ..portfolio.fields import RANGES
from ..portfolio.positions import Portfolio, named_columns


def lgds_of(portfolio: Portfolio, lgd: Any, names: tuple[str, ...]) -> tuple[Array, ...]:
    """One column for all scenarios, or one for each."""
    if lgd is None:
        return (portfolio.lgd,)
    if not isinstance(lgd, Mapping) or not set(map(str, lgd)) <= set(names):
        raise InputError(
            f"lgd must map some of the scenarios ({listing(map(repr, names), 20)}) to LGDs or a column's name."
        )
    columns, count = named_columns(portfolio)
    found = dict.fromkeys(names, portfolio.lgd)
    for scenario, given in lgd.items():
        name = f"the LGD of {scenario!r}"
        if isinstance(given, str):
            if (place := labels.find(given, list(columns))) is None:
                raise InputError(f"For {name} there is no column {given!r}. There are: {listing(columns, 30)}.")
            name, given = given, list(columns.values())[place]
        values = quantities(given, name, count)
        checks.within(values, "an LGD", *RANGES["lgd"], functools.partial(_place, name))
        found[str(scenario)] = values
    return tuple(found.values())


def _place(name: str, loan: int) -> str:
    return f"For loan {loan}, {name}"
