import json
import shlex
import shutil
from pathlib import Path

import pytest

from bench.suite import cases
from ctmc_fast.base.layout_lines import OPENING
from ctmc_fast.cli import main, output
from tests.support import DATA, assert_names, is_named


class Terminal:
    """Runs commands in the current folder. It keeps the last one's `report`, whose notes still have their codes."""

    def __init__(self, capsys):
        self.capsys, self.report, self.err = capsys, None, ""

    def text(self, command, *, status=0, **tables):
        """What it prints. Each keyword is a table to write first."""
        for name, table in tables.items():
            Path(f"{name}.csv").write_text(table if isinstance(table, str) else table.to_csv(index=False))
        found = main(shlex.split(command))
        out, self.err = self.capsys.readouterr()
        assert found == status, self.err
        return out

    def __call__(self, command, **tables):
        return json.loads(self.text(f"{command} --json", **tables))

    def refuses(self, command, *named, **tables):
        """It must fail on its input, with one line that names all of these, and any lines of layout."""
        assert named and self.text(command, status=2, **tables) == ""
        assert self.err.startswith("ctmc-fast: error: ") and "\n" not in self.err.partition(OPENING)[0].strip()
        assert_names(self.err, *named)

    def noted(self, code, *named):
        """Whether the report has a note or a warning with this code that names all of these."""
        remarks = [*self.report.notes, *self.report.warnings]
        return any(one.code == code and all(is_named(one, name) for name in named) for one in remarks)

    @property
    def warned(self):
        return [warning.code for warning in self.report.warnings]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """A terminal among copies of the examples, and of the files that once misled."""
    shutil.copytree(DATA / "faults", tmp_path / "files")
    monkeypatch.chdir(shutil.copytree(cases.EXAMPLES, tmp_path / "files", dirs_exist_ok=True))
    terminal, deliver = Terminal(capsys), output.deliver

    def keep_and_deliver(report, *more):
        terminal.report = report
        deliver(report, *more)

    monkeypatch.setattr(output, "deliver", keep_and_deliver)
    return terminal
