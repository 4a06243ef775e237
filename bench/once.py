"""Run each benchmark of the asv suite once, at its smallest size: ``python -m bench.once``.

It shows that they all still work, in far less time than asv, which starts a process for each and tries every size.
"""

import importlib
import inspect
import itertools
import pkgutil

from . import suite

_KINDS = ("time_", "peakmem_", "track_")


def _smallest(values):
    """Numbers are sizes, and so are tuples of them. Any other values choose between cases, all of which are run."""
    are_sizes = all(type(value) in (int, tuple) for value in values)
    return [min(values)] if are_sizes else values


def cases_of(benchmark):
    parameters = getattr(benchmark, "params", [])
    if parameters and not isinstance(parameters[0], list):
        parameters = [parameters]
    return itertools.product(*map(_smallest, parameters))


def run(benchmark, arguments):
    """A function that is both timed and watched for its memory runs only once."""
    functions = {function for name, function in vars(benchmark).items() if name.startswith(_KINDS)}
    for function in sorted(functions, key=lambda function: function.__name__):
        instance = benchmark()
        getattr(instance, "setup", lambda *_: None)(*arguments)
        function(instance, *arguments)
        getattr(instance, "teardown", lambda *_: None)(*arguments)
        print(f"{benchmark.__name__}.{function.__name__}{arguments}", flush=True)


if __name__ == "__main__":
    for found in pkgutil.iter_modules(suite.__path__, f"{suite.__name__}."):
        for _, benchmark in inspect.getmembers(importlib.import_module(found.name), inspect.isclass):
            for arguments in cases_of(benchmark) if benchmark.__module__ == found.name else ():
                run(benchmark, arguments)
