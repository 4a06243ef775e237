"""The `save` method that results share: versioned JSON, or a table as CSV."""

from __future__ import annotations

import json
import os

from .codec import Codec, is_ours
from .csv_output import csv_text
from .errors import InputError
from .hints import FilePath, WritableFile
from .writing import refuse_binary_name, write_atomically, write_to

FORMAT = "ctmc_fast"
VERSION = 4
MOST_BYTES = 2**30


class Storable:
    """A record that can be saved. Its annotations say what is stored, as `stored` explains."""

    _csv_has_index = True

    def save(self, path: FilePath | WritableFile) -> None:
        """Save this result to a file, as JSON or as a CSV table.

        A file that is named by its path is replaced in one step (atomically), so a save that fails leaves no
        half-written file.

        Parameters
        ----------
        path
            The file to write. It gets versioned JSON, which `ctmc_fast.load` reads back, unless its name ends in
            `.csv`. It then gets the table of `to_frame`, which `load` does not read. Only results that are one table,
            which are those with a `to_frame` method, can be saved as CSV. An open file, for text or for bytes, is
            written to and left open.

        Examples
        --------
        >>> import ctmc_fast as cf
        >>> cf.Portfolio([100, 50], pd=0.02).save("book.json")
        >>> print(cf.load("book.json"))
        Portfolio: 2 positions on 2 obligors; exposure 150.00; one-year expected loss 3.00
        """
        if isinstance(path, str | os.PathLike):
            refuse_binary_name(path)
            write_atomically(path, self._contents_for(os.fspath(path)))
        elif hasattr(path, "write"):
            name = str(getattr(path, "name", "The file"))
            write_to(path, self._contents_for(name), name)
        else:
            raise InputError(f"path is {path!r}; give the name of a file, or an open file.")

    def _contents_for(self, name: str) -> bytes:
        is_table = name.lower().removesuffix(".gz").endswith(".csv")
        return self._as_csv().encode() if is_table else self._as_json(name)

    def _as_json(self, name: str) -> bytes:
        kind = next(filter(is_ours, type(self).__mro__))  # A user's subclass is saved as the class that it extends.
        document = {"format": FORMAT, "version": VERSION, "type": kind.__name__, "contents": Codec().write(self, kind)}
        data = json.dumps(document, allow_nan=False, separators=(",", ":")).encode() + b"\n"
        if len(data) > MOST_BYTES:
            raise InputError(
                f"{name} would be larger than the limit of {MOST_BYTES // 2**20:,} MiB that load() opens. "
                "Split the result, or save its table as .csv."
            )
        return data

    def _as_csv(self) -> str:
        if not hasattr(self, "to_frame"):
            raise InputError(f"A {type(self).__name__} is not one table; save it as .json.")
        frame = self.to_frame()
        cells = frame.itertuples(index=False, name=None)
        if not self._csv_has_index:
            return csv_text(list(frame.columns), cells)
        corner = [name or "" for name in frame.index.names]
        labels = frame.index.to_frame().itertuples(index=False, name=None)
        return csv_text([*corner, *frame.columns], [(*label, *row) for label, row in zip(labels, cells, strict=True)])
