"""Output on consoles and streams that are not a UTF-8 terminal."""

import contextlib
import csv
import io
import json
import subprocess
import sys

import pytest

import ctmc_fast as cf
from ctmc_fast.cli import main
from ctmc_fast.cli.report import Report, Table
from tests.io.saved.test_storage import one_of_each
from tests.support import ROOT, posix

MATRIX = ",Łódź,B,C,D\nŁódź,180,20,0,0\nB,5,80,10,5\nC,0,10,30,20\n"


def console(encoding):
    return io.TextIOWrapper(io.BytesIO(), encoding)


def under_cp1252(tmp_path, *flags):
    (tmp_path / "matrix.csv").write_text(MATRIX, encoding="utf-8")
    with contextlib.redirect_stdout(console("cp1252")) as out:
        assert main(["fit", str(tmp_path / "matrix.csv"), *flags]) == 0
    return out.buffer.getvalue()


def test_csv_and_json_are_utf8_on_any_console(tmp_path):
    assert under_cp1252(tmp_path, "--csv", "--only", "generator").decode().startswith(",Łódź,B,C,D\nŁódź,-0.1")
    assert json.loads(under_cp1252(tmp_path, "--json").decode())["states"][0] == "Łódź"


def test_a_report_spells_its_arrows_plainly(tmp_path):
    report = under_cp1252(tmp_path, "--diagnose", "--seed", "1").decode("cp1252")
    assert "->D" in report and "\\u2192" not in report


@pytest.mark.parametrize("encoding", ["ascii", "cp1252", "cp437", "shift_jis"])
def test_every_repr_prints(encoding):
    fit = cf.fit_em(cf.read_transitions(io.StringIO(MATRIX)))
    losses = cf.simulate_losses(cf.Portfolio([1, 2], pd=0.1, sector=["Łódź", "Köln"]), rng=0)
    results = [fit, fit.data, fit.chain, fit.diagnose(rng=0), fit.confidence_interval()]
    results += [losses, losses.expected_loss(), losses.contributions(by="sector"), *one_of_each().values()]
    with contextlib.redirect_stdout(console(encoding)) as out:
        print(*results, sep="\n", flush=True)
    assert b"->D" in out.buffer.getvalue() or "→".encode(encoding) in out.buffer.getvalue()


@posix
@pytest.mark.parametrize("stream", ["/dev/stdout", "/dev/fd/1"])
@pytest.mark.slow
def test_output_to_standard_output_appends_to_a_log(tmp_path, stream):
    log = tmp_path / "log"
    log.write_text("earlier\n")
    with open(log, "a") as out:
        command = [sys.executable, "-m", "ctmc_fast", "fit", "examples/sp-2000.csv", "--output", stream]
        subprocess.run(command, cwd=ROOT, stdout=out, check=True)
        out.write("later\n")
    lines = log.read_text().splitlines()
    assert lines[0] == "earlier" and lines[1].startswith("Transitions") and lines[-1] == "later"


@posix
def test_a_link_to_a_regular_file_stays_a_link(sp_fit, tmp_path):
    (tmp_path / "fit.json").write_text("old")
    (tmp_path / "latest.json").symlink_to("fit.json")
    sp_fit.save(tmp_path / "latest.json")
    assert (tmp_path / "latest.json").is_symlink() and cf.load(tmp_path / "fit.json").converged


@pytest.mark.parametrize("gap", ["\r", "\r\n", "\n", "\u2028", "\t", ";"])
def test_a_break_inside_a_name_starts_no_formula(gap, tmp_path):
    name = f"x{gap}=2+2"
    cf.Portfolio([1, 2], pd=0.1, obligor=[name, "y"]).save(tmp_path / "book.csv")
    report = Report(tables={"parts": Table("", ["", name], [[name, 1.0]], ".1f")})
    for text in ((tmp_path / "book.csv").read_bytes().decode(), report.as_csv(True), report.as_csv(False)):
        assert text.count(f'"{name}"') == text.count("=2+2") > 0
        assert any(name in row for row in csv.reader(io.StringIO(text, newline="")))
    assert cf.read_portfolio(tmp_path / "book.csv").exposure.tolist() == [1, 2]
