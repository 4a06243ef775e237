"""The help, and the captions that explain tables."""

import argparse
import re
from unittest import mock

import pytest

from ctmc_fast.cli import _parse, commands, flags, main
from ctmc_fast.cli.report import Report, Table


def parsers() -> dict[str, argparse.ArgumentParser]:
    with mock.patch.object(argparse.ArgumentParser, "parse_args", lambda parser, words: parser):
        top = _parse([])
    (chooser,) = (action for action in top._actions if isinstance(action, argparse._SubParsersAction))
    return chooser.choices


COMMANDS = parsers()


@pytest.mark.parametrize("command", COMMANDS)
def test_every_argument_has_help_of_at_least_three_words(command):
    assert not [action.dest for action in COMMANDS[command]._actions if len((action.help or "").split()) < 3]


@pytest.mark.parametrize("command", COMMANDS)
def test_the_help_describes_the_command_and_names_its_files_and_tables(command):
    parser = COMMANDS[command]
    assert 2 <= len(parser.description.replace("\n", " ").split(". ")) <= 4
    assert all(action.metavar in parser.format_usage() for action in parser._actions if not action.option_strings)
    assert ", ".join(commands.COMMANDS[command].tables.split()) in " ".join(parser.format_help().split())


@pytest.mark.parametrize("command", COMMANDS)
def test_the_help_lists_every_flag_once(command):
    parser = COMMANDS[command]
    listed = re.findall(r"^  (-[\w-]+)", parser.format_help(), re.MULTILINE)
    assert sorted(listed) == sorted(action.option_strings[0] for action in parser._actions if action.option_strings)


def test_the_usual_flags_and_the_examples_come_before_the_other_flags():
    first, rest = COMMANDS["risk"].format_help().split("\nexamples:\n")
    assert all(f"\n  {flag} " in first for flag in ("--yields", "--seed", "--precision"))
    assert all(f"\n  {flag} " in rest for flag in ("--copula", "--burn-in", "--encoding"))


def test_the_list_of_commands_has_one_line_for_each(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    with pytest.raises(SystemExit):
        main(["--help"])
    listed = capsys.readouterr().out.split("  COMMAND\n")[1].split("\n\n")[0]
    assert [line.split()[0] for line in listed.splitlines()] == list(COMMANDS)


def test_only_text_has_captions():
    table = Table("Title", ["", "value"], [["row", 1.0]], ".1f")
    bare, explained = (Report(tables={"one": one}) for one in (table, table.captioned("First.", "Second.")))
    assert explained.as_text() == bare.as_text() + "First.\nSecond.\n"
    assert explained.as_json() == bare.as_json()
    assert all(explained.as_csv(one_table) == bare.as_csv(one_table) for one_table in (True, False))


def test_the_table_knows_its_switches_and_the_flags_that_others_need():
    sections = [section for command in commands.COMMANDS.values() for section in command.sections]
    every = [flag for section in sections for flag in flags.flags_in(section)]
    assert flags.SWITCHES == {flag.name for flag in every if flag.is_switch}
    related = {name for needed, names in flags.NEEDS.items() for name in (*needed, *names)}
    assert related - {flag.name for flag in every} == {"matrix"}


def test_only_takes_a_table_that_is_named_after_a_horizon(run):
    assert "transition_matrix_3m" in run("fit sp-2000.csv --matrices --only transition_matrix_3m")


def test_a_saved_file_of_the_wrong_kind_is_named_in_words(run, sp_fit):
    sp_fit.save("fit.json")
    run.refuses("compare fit.json", "fit.json", "saved fit", "transition matrix")
