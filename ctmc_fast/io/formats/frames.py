"""Typed tables as sheets: the frames of pandas, Polars and Arrow, and Parquet."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from ...base.errors import InputError, missing_extra
from ..cells.numerals import EXACT_INTEGERS
from ..cells.sheet import Sheet, clean
from . import files


def _arrow() -> Any:
    try:
        import pyarrow
        import pyarrow.compute
    except ImportError:
        raise missing_extra("Reading Parquet", "pyarrow", "parquet") from None
    return pyarrow


def _plain_column(column: Any) -> Any:
    """An Arrow column that pandas would hold slowly or inexactly, as numbers or text."""
    arrow = _arrow()
    types = arrow.types
    if types.is_decimal(column.type):
        try:
            column = column.cast(arrow.int64())
        except arrow.ArrowException:  # By way of text, each gets the nearest float, and a long key stays whole.
            column = column.cast(arrow.string())
            return column.cast(arrow.float64()) if arrow.compute.any(_has_fraction(column)).as_py() else column
    if types.is_integer(column.type) and column.null_count:
        ends = [abs(end or 0) for end in arrow.compute.min_max(column).as_py().values()]
        return column.cast(arrow.string()) if max(ends) >= EXACT_INTEGERS else column
    if types.is_binary(column.type) or types.is_large_binary(column.type):
        try:
            return column.cast(arrow.large_string())
        except arrow.ArrowException:
            return column
    return column


def _has_fraction(texts: Any) -> Any:
    return _arrow().compute.match_substring_regex(texts, r"\.\d*[1-9]|E-")


def _from_arrow(table: Any) -> pd.DataFrame:
    columns = table.columns
    plain = [_plain_column(column) for column in columns]
    if all(new is old for new, old in zip(plain, columns, strict=True)):
        return table.to_pandas()
    frame = _arrow().table(plain, names=table.column_names).to_pandas()  # Without pandas's record of the old types.
    return frame.rename(columns=lambda name: "" if name.startswith("__index_level_") else name)


def _read_parquet(open_parts: Callable[[Any], tuple[list[Any], Callable[[], Any]]], limit: int) -> pd.DataFrame:
    arrow = _arrow()
    try:
        parts, read = open_parts(arrow)
        files.check_cells(sum(part.num_rows * part.num_columns for part in parts))
        size = sum(part.row_group(k).total_byte_size for part in parts for k in range(part.num_row_groups))
        files.check_size(size, limit, " once decompressed")
        return _from_arrow(read())
    except InputError:
        raise
    except Exception as error:  # Damaged metadata reach pandas as any kind of value.
        raise InputError(f"The Parquet data are damaged: {error}") from None


def parquet_file(data: bytes, limit: int) -> Sheet:
    def open_parts(arrow: Any) -> tuple[list[Any], Callable[[], Any]]:
        from pyarrow import parquet

        file = parquet.ParquetFile(arrow.BufferReader(data))
        return [file.metadata], file.read

    return frame_sheet(_read_parquet(open_parts, limit))


def _check_not_versioned(path: str) -> None:
    """A table with versions keeps its dead parts beside the live ones, and only its log tells them apart."""
    log = list(Path(path, "_delta_log").glob("*.*"))
    commits = [entry.read_bytes() for entry in log if entry.suffix == ".json"]
    has_dead_rows = any(re.search(rb'"(remove|deletionVector)"\s*:\s*\{', commit) for commit in commits)
    is_compacted = any("checkpoint" in entry.name for entry in log)
    if has_dead_rows or is_compacted or Path(path, ".hoodie").is_dir() or any(Path(path).glob("metadata/*.avro")):
        raise InputError(
            "It is a Delta Lake, Hudi or Iceberg table, whose folder also holds rows that were overwritten or deleted. "
            "Export its present version to Parquet or CSV, or pass it as a frame, as from "
            "deltalake.DeltaTable(path).to_pandas()."
        )


def parquet_folder(path: str, limit: int) -> Sheet:
    """Parts as Spark and the like write them. A folder named ``year=2020`` gives a column."""
    _check_not_versioned(path)
    paths = sorted(
        os.path.join(folder, name)
        for folder, _, names in os.walk(path)
        for name in names
        if not re.search(r"(^|[/\\])[._]", os.path.relpath(os.path.join(folder, name), path))
    )
    if not paths or not all(map(files.is_parquet, paths)):
        raise InputError("It is a folder, and must then hold Parquet parts and nothing else. Name a file in it.")

    def open_parts(arrow: Any) -> tuple[list[Any], Callable[[], Any]]:
        from pyarrow import dataset

        options = {"format": "parquet", "partitioning": "hive", "partition_base_dir": path}
        whole = dataset.dataset(paths, **options)
        parts = list(whole.get_fragments())
        names = {frozenset(part.physical_schema.names) for part in parts}
        if len(names) > 1:
            raise InputError("Its parts do not all have the same columns.")
        schemas = [whole.schema, *(part.physical_schema for part in parts)]
        schema = arrow.unify_schemas(schemas, promote_options="permissive")
        return [part.metadata for part in parts], dataset.dataset(paths, schema=schema, **options).to_table

    return frame_sheet(_read_parquet(open_parts, limit))


def as_pandas(source: Any) -> pd.DataFrame | None:
    """A frame of pandas, Polars or Arrow; None for anything else."""
    if isinstance(source, pd.DataFrame):
        return source
    library = type(source).__module__.partition(".")[0]
    if library == "pyarrow" and hasattr(source, "column_names"):
        return _from_arrow(_arrow().table(source))
    if library != "polars" or not hasattr(source, "collect_schema") or hasattr(source, "dtype"):
        return None
    frame = source.lazy().collect()
    try:
        return _from_arrow(frame.to_arrow())
    except ImportError:
        return pd.DataFrame(frame.to_dict(as_series=False), dtype=object)


def _with_plain_cells(frame: pd.DataFrame) -> pd.DataFrame:
    """Columns of Arrow's decimals or bytes."""
    kinds = [str(dtype) if isinstance(dtype, pd.ArrowDtype) else "" for dtype in frame.dtypes]
    odd = [j for j, kind in enumerate(kinds) if re.search("decimal|binary", kind)]
    frame = frame.copy(deep=False) if odd else frame
    for j in odd:
        frame.isetitem(j, pd.array([clean(cell) for cell in frame.iloc[:, j]], dtype=object))
    return frame


def frame_sheet(frame: pd.DataFrame) -> Sheet:
    """An index counts as a column unless it only numbers the rows; so do the column labels as a header."""
    header = [label[-1] if isinstance(label, tuple) else label for label in frame.columns]
    if (
        frame.index.names != [None]
        or not pd.api.types.is_integer_dtype(frame.index.dtype)
        or set(frame.index[:1]) <= set(header)
    ):
        header = [name or "" for name in frame.index.names] + header
        frame = pd.concat([frame.index.to_frame(index=False), frame.reset_index(drop=True)], axis=1)
    header = ["" if re.fullmatch(r"Unnamed: \d+", str(label)) else label for label in header]
    return Sheet(name="", body=_with_plain_cells(frame), top=[header])
