"""The `save` method that results share."""

from .hints import FilePath


class Storable:
    def save(self, path: FilePath) -> None:
        """Save this result to a file, as JSON or as a CSV table.

        The file is replaced in one step (atomically), so a save that fails leaves no half-written file.

        Parameters
        ----------
        path
            The file to write. It gets versioned JSON, which `ctmc_fast.load` reads back, unless its name ends in
            `.csv`. It then gets the table of `to_frame`, which `load` does not read. Only results that are one table,
            which are those with a `to_frame` method, can be saved as CSV.

        Examples
        --------
        >>> import ctmc_fast as cf
        >>> cf.Portfolio([100, 50], pd=0.02).save("book.json")
        >>> print(cf.load("book.json"))
        Portfolio: 2 positions on 2 obligors; exposure 150.00; one-year expected loss 3.00
        """
        from ..io.saved.storage import save  # The one import that points up a layer, so it waits until it is needed.

        save(self, path)
