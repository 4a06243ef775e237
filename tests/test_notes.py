"""Notes carry codes, warnings have classes, and nothing hangs on a sentence."""

import ast
import copy
import io
import json
import pickle

import numpy as np
import pytest

import ctmc_fast as cf
from ctmc_fast.base.codes import WARNING_OF
from ctmc_fast.base.errors import message_of
from ctmc_fast.base.notes import UNCLASSIFIED, references_of
from ctmc_fast.cli import main
from ctmc_fast.cli.messages import in_flags
from tests.stored import COUNTS, one_of_each
from tests.support import ROOT, codes, noted, quietly, refuses, warns

WORDS = "from,to,n\n" + "".join(
    f"{origin},{destination},{count}\n"
    for origin, row in {"weak": (70, 10, 20), "sound": (15, 80, 5)}.items()
    for destination, count in zip(("weak", "sound", "D"), row, strict=True)
)
OLD_OPENING = "Expected credit loss cannot use the rate"
LOANS = "exposure,pd,lgd,maturity,rate\n100,0.02,0.5,3,7\n"


def saved_again(result, path, *, reword=False, as_format_2=False):
    """Through a file, in which each note may get other words, or be held as 0.2.0 held it."""

    def change(contents):
        if as_format_2 and "notes" in contents:
            contents["notes"] = [one.replace("The rate cannot be used", OLD_OPENING) for one in contents["notes"]]
        if as_format_2 and "named" in contents:
            contents["columns"] = {name: column["entries"] for name, column in contents.pop("named").items()}
        if reword and "notes" in contents:
            contents["notes"] = ["Something else entirely."] * len(contents["notes"])
        return {name: value for name, value in contents.items() if not (as_format_2 and name.startswith("note_"))}

    result.save(path)
    document = json.loads(path.read_text(), object_hook=change)
    path.write_text(json.dumps(document | ({"version": 2} if as_format_2 else {})))
    return cf.load(path)


STORED = pytest.mark.parametrize("how", [{}, {"reword": True}, {"as_format_2": True}], ids=str)


@STORED
def test_a_guessed_order_survives_saving_in_any_words(how, tmp_path):
    data = saved_again(cf.read_transitions(io.StringIO(WORDS)), tmp_path / "data.json", **how)
    with warns("relies_on_guessed_order", naming=["sound", "weak", "states="]):
        cf.CreditCycle(data, 0.1)


@STORED
def test_unusable_loan_terms_survive_saving_in_any_words(how, tmp_path, capsys):
    book = saved_again(cf.read_portfolio(io.StringIO(LOANS)), tmp_path / "book.json", **how)
    with refuses("line 2", "percent='rate'"):
        cf.expected_credit_loss(book)
    assert main(["losses", str(tmp_path / "book.json"), "--json"]) == 0
    assert len(json.loads(capsys.readouterr().out)["notes"]) == len(book.notes) - 1


def test_a_note_alone_changes_nothing():
    guessed = cf.read_transitions(io.StringIO(WORDS))
    stated = cf.read_transitions(io.StringIO(WORDS), states=guessed.states)
    stated.notes = (noted(guessed, "order_guessed"),)
    assert "relies_on_guessed_order" not in codes(cf.CreditCycle(stated, 0.1))


def test_a_note_of_format_2_still_names_flags(tmp_path, capsys):
    saved_again(cf.fit_em(cf.read_transitions(io.StringIO(WORDS))), tmp_path / "fit.json", as_format_2=True)
    assert main(["fit", str(tmp_path / "fit.json")]) == 0
    assert "--matrix-horizon" in capsys.readouterr().out


def test_flags_come_from_the_references_and_not_from_the_words():
    note = cf.Note("The folder year=2020 has default=x. Try `default=False`, `exact_default=True` or `fit_em`.", "a")
    assert note == "The folder year=2020 has default=x. Try default=False, exact_default=True or fit_em."
    shown = in_flags(note, ["year", "default", "exact_default"])
    assert shown == "The folder year=2020 has default=x. Try --default none, --exact-default or --method em."
    assert shown.code == "a"


@pytest.mark.parametrize("again", [copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))])
def test_notes_and_errors_keep_their_fields_in_a_copy(again):
    note, error = again(cf.Note("Pass `lgd=`.", "a")), again(cf.InputError("Pass `lgd=`."))
    assert (note, note.code, references_of(note)) == ("Pass lgd=.", "a", ("lgd=",))
    assert (str(error), references_of(message_of(error))) == ("Pass lgd=.", ("lgd=",))


def test_every_note_has_a_code():
    notes = [note for result in one_of_each().values() for note in getattr(result, "notes", ())]
    assert len(notes) >= 10 and all(note.code != UNCLASSIFIED and "`" not in note for note in notes)
    sources = [path for path in (ROOT / "ctmc_fast").rglob("*.py") if path.name != "errors.py"]
    calls = [node for path in sources for node in ast.walk(ast.parse(path.read_bytes())) if isinstance(node, ast.Call)]
    made = [call for call in calls if ast.unparse(call.func) == "Note"]
    assert len(made) > 100 and all(len(call.args) + len(call.keywords) == 2 for call in made)


def test_the_table_has_every_code_and_no_other():
    sources = [path for path in (ROOT / "ctmc_fast").rglob("*.py") if path.name != "codes.py"]
    nodes = [node for path in sources for node in ast.walk(ast.parse(path.read_bytes()))]
    made = [node for node in nodes if isinstance(node, ast.Call) and ast.unparse(node.func) == "Note"]
    given = [code for call in made for code in (*call.args[1:], *(keyword.value for keyword in call.keywords))]
    assert {code.value for code in given if isinstance(code, ast.Constant)} - set(WARNING_OF) == set()
    assert set(WARNING_OF) - {node.value for node in nodes if isinstance(node, ast.Constant)} == set()


@pytest.mark.parametrize(
    ("category", "code", "work"),
    [
        (cf.ConvergenceWarning, "not_converged", lambda: cf.fit_mcmc(COUNTS, draws=8, rng=0)),
        (cf.DataWarning, "grades_without_data", lambda: cf.fit_em([[8, 2, 0], [0, 0, 0], [0, 0, 5]])),
        (cf.FitWarning, "poor_fit", lambda: cf.calibrate(cf.fit_em(COUNTS), [1, 2], [[0.5, 0.6], [0.1, 0.1]])),
        (
            cf.PrecisionWarning,
            "few_in_tail",
            lambda: cf.simulate_losses(cf.Portfolio(np.ones(3), pd=0.1), scenarios=100, rng=0).value_at_risk(),
        ),
    ],
)
def test_each_kind_of_warning_can_be_filtered(category, code, work):
    assert issubclass(category, cf.ResultWarning)
    with quietly(), pytest.warns(category) as caught:
        work()
    assert code in [one.message.args[0].code for one in caught if one.category is category]
