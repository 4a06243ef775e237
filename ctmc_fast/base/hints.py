"""The types of public arguments.

pandas and Dask appear as protocols: without their stubs a type checker takes their classes for `Any`, and would then
accept any argument at all.
"""

import datetime
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np
import numpy.typing as npt

# A type checker sees a list of objects in [[0.9, 0.1], [0, 1]], which NumPy's own ArrayLike refuses.
ArrayLike: TypeAlias = npt.ArrayLike | Sequence[object]

Label: TypeAlias = str | int
States: TypeAlias = Iterable[Label]

Seed: TypeAlias = (
    int
    | np.integer
    | Sequence[int]
    | npt.NDArray[np.integer]
    | np.random.SeedSequence
    | np.random.BitGenerator
    | np.random.Generator
    | np.random.RandomState
    | None
)

# Numbers in the order of the states or sectors, or keyed by their labels. A Series is an ArrayLike.
ByLabel: TypeAlias = ArrayLike | Mapping[str, ArrayLike] | Mapping[int, ArrayLike] | Mapping[Label, ArrayLike]

# A date, text such as "2020-12-31", or a number of years.
Moment: TypeAlias = float | str | datetime.date | np.datetime64

# An entry for each row: numbers, labels or dates.
Column: TypeAlias = ArrayLike


class Frame(Protocol):
    """A pandas DataFrame."""

    @property
    def columns(self) -> Any: ...

    @property
    def iloc(self) -> Any: ...


class LoanTable(Protocol):
    """A `Portfolio`."""

    @property
    def columns(self) -> Any: ...

    @property
    def exposure(self) -> Any: ...


class OpenFile(Protocol):
    def read(self, size: int, /) -> str | bytes: ...


class WritableFile(Protocol):
    """Open for text or for bytes."""

    def write(self, data: Any, /) -> object: ...


class Executor(Protocol):
    """A `concurrent.futures` executor, or a Dask client."""

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any: ...


FilePath: TypeAlias = str | os.PathLike[str]
Source: TypeAlias = FilePath | OpenFile | Frame

# What a file's cells mean: a dict, or the path of a TOML file.
LayoutSource: TypeAlias = Mapping[str, object] | FilePath
