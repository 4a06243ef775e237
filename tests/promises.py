"""Describe the package's public surface, as `data/released-*.json` holds it for each release.

At a release, ``python -m tests.promises`` writes that release's file. The files of earlier ones are never edited.
"""

import argparse
import contextlib
import inspect
import io
import json
import shlex
from unittest import mock

import ctmc_fast as cf
from bench.suite import cases
from ctmc_fast.base.codes import WARNING_OF
from ctmc_fast.cli import main
from tests.stored import one_of_each
from tests.support import DATA

REPORTS = (
    "fit sp-2000.csv --intervals --diagnose --matrices --horizons 1 --restarts 1 --seed 1",
    "fit sp-2000.csv --method bs09 --draws 20 --intervals --horizons 1 --seed 1",
    "histories histories.csv --intervals --horizons 1",
    "compare sp-2000.csv --draws 20 --generators --seed 1",
    "risk sp-2000.csv mixed.csv --yields yields.csv --contributions rating --estimation-risk 2 --scenarios 1e4",
    "losses loans.csv --contributions sector --scenarios 1e4 --seed 1",
    "losses loans.csv --incremental trades.csv --tail-factors --tail-probability 999 --scenarios 1e4 --seed 1",
    "fit sp-2000.csv --method smooth --horizons 1",
    "histories momentum.csv --momentum --observed --horizons 1",
    "histories panel.csv --covariates ltv --horizons 1",
    "cycle yearly.csv --drivers growth.csv",
    "ecl yearly.csv loan-book.csv --as-of 2025-12-31 --forecasts forecasts.csv --by-period --estimation-risk 2",
    "backtest ../tests/data/format-1/MarkovChain.json ../tests/data/format-1/Transitions.json",
    "losses sp-2000.csv loan-pool.csv --horizon 2 --step 1 --contributions rating --scenarios 1e4 --seed 1",
    "losses loans.csv --engine integrate --incremental trades.csv --incremental-by obligor --precision 0.02 --seed 1",
)
BUILT_BY_USERS = (
    *(cf.Transitions, cf.Histories, cf.Portfolio, cf.Forecasts, cf.BySegment, cf.Staging, cf.LgdCurve),
    *(cf.MarkovChain, cf.PiecewiseChain, cf.CreditCycle, cf.DefaultCurves),
)


def _arguments(function):
    """Each argument by name, with its place if it can be given by position, and its default if it has one."""
    parameters = inspect.signature(getattr(function, "py_func", function)).parameters.values()
    described = {}
    for place, parameter in enumerate(parameters):
        facts = {"kind": parameter.kind.name}
        if parameter.kind == parameter.POSITIONAL_OR_KEYWORD:
            facts["place"] = place
        if parameter.default is not parameter.empty:
            facts["default"] = repr(parameter.default)
        described[parameter.name] = facts
    return described


def _is_public(name):
    return not name.startswith("_") or name in ("__len__", "__iter__", "__getitem__", "__float__")


def _class(kind, example):
    bases = [base for base in kind.__mro__[1:] if base.__module__ == "builtins" or base.__name__ in cf.__all__]
    described = {"bases": {base.__name__: True for base in bases}}
    if issubclass(kind, Exception | str):
        return described
    members = {}
    for name in filter(_is_public, dir(example)):
        member = getattr(example, name)
        members[name] = _arguments(member) if inspect.ismethod(member) else "attribute"
    described["members"] = members
    if kind in (*BUILT_BY_USERS, cf.Figure, cf.Interval):
        described["arguments"] = _arguments(kind)
    return described


def examples():
    """One object of each public class, by its name."""
    stored = one_of_each()
    return stored | {
        "Staging": cf.Staging(),
        "BySegment": cf.BySegment("kind", {"a": stored["MarkovChain"]}),
        "LgdCurve": cf.LgdCurve("ltv", [40, 120], [0.1, 0.5]),
    }


def names():
    by_class = examples()
    momentum = by_class["MomentumChain"]  # Its class has no public name, but its members are promised.
    described = {"a chain of momentum": _class(type(momentum), momentum)}
    for module in (cf, cf.plot, cf.kernels, cf.autodiff):
        for name in module.__all__:
            item = getattr(module, name)
            if inspect.isclass(item):
                facts = _class(item, by_class.get(name))
            elif inspect.ismodule(item):
                facts = "module"
            else:
                facts = _arguments(item)
            described[f"{module.__name__}.{name}"] = facts
    return described


def _flags(parser):
    described = {}
    positionals = [action for action in parser._actions if not action.option_strings]
    for action in parser._actions:
        choices = {str(choice): True for choice in action.choices or ()}
        for spelling in action.option_strings or [f"positional {positionals.index(action)}"]:
            described[spelling] = {"values": str(action.nargs), "choices": choices}
    return described


def commands():
    parsers = []
    with mock.patch.object(argparse.ArgumentParser, "parse_args", lambda parser, words: parsers.append(parser)):
        cf.cli._parse([])
    (top,) = parsers
    (chooser,) = (action for action in top._actions if isinstance(action, argparse._SubParsersAction))
    return {"": _flags(top)} | {name: _flags(parser) for name, parser in chooser.choices.items()}


def _keys(document, depth):
    """The keys of a JSON report. Rows of a table are alike, so only the first is followed down."""
    if not isinstance(document, dict):
        return True
    followed = list(document) if depth == 0 else list(document)[:1]
    return {key: _keys(value, depth + 1) if key in followed else True for key, value in document.items()}


def reports():
    described = {}
    for command in REPORTS:
        out = io.StringIO()
        with contextlib.chdir(cases.EXAMPLES), contextlib.redirect_stdout(out):
            assert main([*shlex.split(command), "--json"]) == 0
        document = json.loads(out.getvalue())
        if "contributions" in document:  # Its rows are ranked by simulated figures.
            document["contributions"] = dict(sorted(document["contributions"].items()))
        described[command] = _keys(document, 0)
    return described


def codes():
    return dict.fromkeys(WARNING_OF, True)


PARTS = {"names": names, "commands": commands, "reports": reports, "codes": codes}

if __name__ == "__main__":
    parts = ",\n".join(
        f'"{part}": {{\n' + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in describe().items()) + "\n}"
        for part, describe in PARTS.items()
    )
    with open(DATA / f"released-{cf.__version__}.json", "x", encoding="utf-8") as file:
        file.write(f"{{\n{parts}\n}}\n")
