"""The other columns of rating records: each is numbers with NaN for a gap, or labels with None."""

from typing import Any

import numpy as np

from ..base import labels
from ..base.coded import is_null
from ..base.errors import InputError
from ..kernels.base.jit import Array


def _label(value: object) -> str | None:
    return None if is_null(value) or labels.is_missing(value) else str(labels.tidy(value))


def as_covariate(column: Any, name: str, n: int) -> Array:
    is_categorical = str(getattr(column, "dtype", "")) == "category"
    values = np.asarray(column) if hasattr(column, "dtype") else np.array(column, dtype=object)
    if values.shape != (n,):
        raise InputError(f"The covariate {name!r} has shape {values.shape}, but there are {n:,} records.")
    if values.dtype.kind in "biuf" and not is_categorical:
        return values.astype(float)
    items = (values.astype(str) if values.dtype.kind in "mM" else values).tolist()
    try:
        distinct = dict.fromkeys(items)
    except TypeError:
        raise InputError(f"The covariate {name!r} must hold one number or label a record.") from None
    if not is_categorical and all(is_null(item) or isinstance(item, int | float | np.number) for item in distinct):
        return np.array([np.nan if is_null(item) else item for item in items], dtype=float)
    spelt = {item: _label(item) for item in distinct}
    return np.array([spelt[item] for item in items], dtype=object)


def are_missing(values: Array) -> Array:
    return np.equal(values, np.array(None)) if values.dtype == object else np.isnan(values)


def are_different(first: Array, second: Array) -> Array:
    return (first != second) & ~(are_missing(first) & are_missing(second))


def named_columns(covariates: Any) -> dict[str, Any]:
    if covariates is None:
        return {}
    if not hasattr(covariates, "keys"):
        raise InputError("covariates must be a DataFrame, or a mapping from each name to a value for each record.")
    return {str(name): covariates[name] for name in covariates.keys()}
