"""A flag that is given twice keeps both values, or is an error."""

import argparse
import shlex
from unittest import mock

import pytest

import ctmc_fast as cf
from ctmc_fast.cli import _parse
from tests.support import refuses

SAMPLES = (("1", "2"), ("a=1", "b=2"))  # Some flag of each type takes one of these pairs.


def parse(command):
    return _parse(shlex.split(command))


def commands():
    with mock.patch.object(argparse.ArgumentParser, "parse_args", lambda parser, words: parser):
        (chooser,) = _parse([])._subparsers._group_actions
    return chooser.choices


def two_uses(action):
    """Two ways to give a flag that say different things, if there are any."""
    flag = action.option_strings[-1]
    if action.nargs == 0:
        return action.option_strings if isinstance(action, argparse.BooleanOptionalAction) else None
    if action.choices:
        return [f"{flag} {choice}" for choice in list(action.choices)[:2]] if len(action.choices) > 1 else None
    if action.metavar == "NAME:X=P,...":
        return [f"{flag} {name}:1=0,2=1" for name in "ab"]
    is_named = getattr(action.type, "__name__", "").startswith("named")
    return [f"{flag} {value}" for value in SAMPLES[is_named]]


@pytest.mark.parametrize("command", [name for name in commands() if name != "warm-up"])
@pytest.mark.slow
def test_no_flag_of_any_command_loses_a_value(command):
    parser = commands()[command]
    files = ["file" for action in parser._actions if not action.option_strings]

    def value_of(action, *uses):
        parsed = commands()[command].parse_intermixed_args([*files, *" ".join(uses).split()])
        return getattr(parsed, action.dest)

    tried = [(action, uses) for action in parser._actions if action.option_strings and (uses := two_uses(action))]
    assert len(tried) > (2 if command == "layout" else 20)
    for action, (first, second) in tried:
        try:
            both = value_of(action, first, second)
        except cf.InputError as error:
            assert action.option_strings[-1] in str(error) and "twice" in str(error)
        else:
            assert list(both) == [*value_of(action, first), *value_of(action, second)]


@pytest.mark.parametrize(
    ("twice", "once"),
    [
        ("losses book --var 0.9 --var 0.99 0.9", "losses book --var 0.9 0.99"),
        ("losses book --given a=1 --given b=2,a=1", "losses book --given a=1,b=2"),
        ("fit --horizons 1 --seed 1 matrix --horizons 5 --seed 1", "fit matrix --horizons 1 5 --seed 1"),
        ("fit matrix --withdrawn X --withdrawn Y", "fit matrix --withdrawn X,Y"),
        ("fit matrix --no-transpose --no-transpose --json --json", "fit matrix --no-transpose --json"),
        ("fit matrix --matrix-horizon 3m --matrix-horizon 0.25", "fit matrix --matrix-horizon 3m"),
    ],
)
def test_lists_are_joined_and_a_value_may_be_repeated(twice, once):
    assert parse(twice) == parse(once)


def test_a_switch_has_both_its_values():
    assert [parse(f"fit matrix {flag}").transpose for flag in ("", "--transpose", "--no-transpose")] == [None, 1, 0]


@pytest.mark.parametrize(
    "command",
    [
        "ecl matrix book --opening june.json --opening march.json",
        "ecl book --lgd 0 --lgd none",
        "ecl book -o a.json --output b.json",
        "ecl book --weights a=0.5,b=0.5 --weights a=0.4",
        "fit matrix --states A,B,D --states B,A,D",
        "fit matrix --obligors 1,2 --obligors 3,4",
        "losses book --horizon 1 --horizon 2",  # The first is the default.
    ],
)
def test_values_that_disagree_are_refused(command):
    with refuses("twice"):
        parse(command)
