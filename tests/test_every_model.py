"""Every kind of model goes through every consumer, as the manual's table says.

Each kind comes with its positions' chances over a year, worked out apart from the engines. A cell that says "yes" must
give the figure that follows from those. One that says "no" must be refused with a way forward.
"""

import contextlib
import functools
import io
import re
from typing import Any, NamedTuple

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import ctmc_fast as cf
from ctmc_fast.cli import main
from tests.support import ROOT, assert_figure, quietly
from tests.twins import loans as twin

STATES = ["A", "B", "D"]
RATES = np.array([[-0.32, 0.3, 0.02], [0.2, -0.35, 0.15], [0, 0, 0]])
GRADE = np.array([0, 1, 1, 0, 1, 0])
EXPOSURE = np.array([10.0, 20, 30, 40, 50, 60])
IS_FIRM = np.array([True, False] * 3)
OWN_PDS = np.linspace(0.02, 0.2, 6)
SIZE = np.linspace(-1, 1, 6)
VALUES = np.array([1.0, 0.8, 0.0])  # Of a unit of exposure, in each state.
NAMES = list("uvwxyz")


class Kind(NamedTuple):
    model: Any
    pds: Any = None  # By position.
    chances: Any = None  # (positions, states)


class Mine:
    states, default = STATES, "D"

    def transition_matrix(self, t, *, start=0.0):
        return expm(RATES * t)


def book_of(**terms):
    columns = {"size": SIZE, "kind": np.where(IS_FIRM, "firm", "home"), "all": ["all"] * 6}
    terms = {"maturity": 1, "rate": 0, "stage": 1, "pd": OWN_PDS} | terms
    return cf.Portfolio(EXPOSURE, rating=np.array(STATES)[GRADE], obligor=NAMES, columns=columns, **terms)


def by_grade(model, matrix):
    return Kind(model, matrix[GRADE, -1], matrix[GRADE])


def chain(speed=1.0):
    return cf.MarkovChain(speed * RATES, states=STATES)


def panel(count=300):
    """Two records for each obligor, a year apart."""
    start = np.arange(count) % 2
    end = (np.random.default_rng(0).random((count, 1)) > expm(RATES)[start].cumsum(axis=1)[:, :-1]).sum(axis=1)
    obligor, time = np.tile(np.arange(count), 2), np.repeat([0, 1], count)
    return cf.Histories(obligor, time, np.array(STATES)[[*start, *end]], covariates={"size": np.sin(obligor)})


def a_fit():
    fit = cf.fit_em(cf.Transitions([[75, 21, 4], [15, 72, 13]], states=STATES))
    return by_grade(fit, expm(fit.chain.generator))


def momentum():
    fit = cf.fit_momentum(chain().sample_histories(150, horizon=4, rng=0))
    return by_grade(fit.chain, fit.chain.transition_matrix(1))


def regression():
    fit = cf.fit_regression(panel(), "size")
    loans = [{"size": size, "rating": STATES[grade]} for size, grade in zip(SIZE, GRADE, strict=True)]
    return Kind(fit, np.array([twin.rows_at(fit, loan, [1.0], path=lambda t: {}, clocks={})[0][-1] for loan in loans]))


def loan_chains():
    fit, pds, _ = kind_of("`RegressionFit`")
    return Kind(fit.chains_for(book_of()), pds)


def chains_by_segment():
    chances = np.where(IS_FIRM[:, None], expm(RATES)[GRADE], expm(2 * RATES)[GRADE])
    return Kind(cf.BySegment("kind", {"firm": chain(), "home": chain(2)}), chances[:, -1], chances)


def curves_by_segment():
    model = cf.BySegment("kind", {"firm": chain(), "home": cf.DefaultCurves([1], [OWN_PDS[~IS_FIRM] / 2])})
    return Kind(model, np.where(IS_FIRM, expm(RATES)[GRADE, -1], OWN_PDS / 2))


KINDS = {
    "`MarkovChain`": lambda: by_grade(chain(), expm(RATES)),
    "A fit of one": a_fit,
    "`PiecewiseChain`": lambda: by_grade(cf.PiecewiseChain([chain(), chain(3)], 0.5), expm(2 * RATES)),
    "`MomentumChain`": momentum,
    "Your own `Chain`": lambda: by_grade(Mine(), expm(RATES)),
    "`Transitions`": lambda: by_grade(cf.Transitions(expm(RATES / 4), states=STATES, horizon=0.25), expm(RATES)),
    "`LoanChains`": loan_chains,
    "`DefaultCurves`": lambda: Kind(cf.DefaultCurves([0.5, 2], [OWN_PDS, OWN_PDS]), OWN_PDS),
    "`BySegment` of chains": chains_by_segment,
    "`BySegment` with curves": curves_by_segment,
    "`CreditCycle`": lambda: Kind(cf.CreditCycle(chain(), 0.1)),
    "`RegressionFit`": regression,
}


@functools.cache
def kind_of(name):
    return KINDS[name]()


def defaults(kind):
    losses = cf.simulate_losses(book_of(), kind.model, scenarios=20_000, rng=0)
    assert_figure(losses.expected_loss(), EXPOSURE @ kind.pds)


def migration(kind):
    book = book_of(values=np.outer(EXPOSURE, VALUES), maturity=None)
    losses = cf.simulate_losses(book, kind.model, mode="migration", scenarios=20_000, rng=0)
    assert_figure(losses.expected_loss(), EXPOSURE @ (VALUES[GRADE] - kind.chances @ VALUES))


def provisions(kind):
    assert_allclose(cf.expected_credit_loss(book_of(), kind.model).ecl, EXPOSURE * kind.pds, rtol=1e-6)


def segment(kind):
    in_segment = kind._replace(model=cf.BySegment("all", {"all": kind.model}))
    provisions(in_segment)
    defaults(in_segment)


def backtest(kind):
    ends = np.where(np.arange(6) == 1, 2, GRADE)
    histories = cf.Histories(NAMES * 2, [0] * 6 + [1] * 6, np.array(STATES)[[*GRADE, *ends]], states=STATES)
    result = cf.backtest(kind.model, histories, portfolio=book_of())
    assert_allclose(result.expected[0], np.bincount(GRADE, kind.pds, 3), rtol=1e-6)
    assert result.observed.tolist() == [[0, 1, 0]]


def draws(kind):
    """Draws of the model itself must give its own figures."""
    found = cf.expected_credit_loss(book_of(), kind.model, sampled_chains=[kind.model] * 2)
    assert_allclose(found.samples, [EXPOSURE @ kind.pds] * 2, rtol=1e-6)
    charges = cf.risk_charges(book_of(), kind.model, sampled_chains=[kind.model] * 2, scenarios=5000, rng=0)
    assert_allclose(charges.samples["idr"], [charges.idr.value] * 2)


def saving(kind):
    kind.model.save("model.json")
    loaded = cf.load("model.json")
    if isinstance(loaded, cf.CreditCycle):
        assert_allclose(loaded.matrix(-1), kind.model.matrix(-1))
    else:
        provisions(kind._replace(model=loaded.chains_for(book_of()) if hasattr(loaded, "chains_for") else loaded))


def plot(kind):
    from matplotlib.figure import Figure

    lines = cf.plot.default_curves(kind.model, [1, 2], level=None, ax=Figure().add_subplot()).lines
    assert_allclose([lines[grade].get_ydata()[0] for grade in GRADE], kind.pds, rtol=1e-6)


def command(name, kind, *flags):
    """The command's result. Segments come in a file each."""
    book_of().save("book.json")
    if isinstance(kind.model, cf.BySegment):
        for label, model in kind.model.chains.items():
            model.save(f"{label}.json")
        model = ["--segment", "kind", "--matrices", "firm=firm.json,home=home.json"]
    else:
        kind.model.save("model.json")
        model = ["model.json"]
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()) as err:
        status = main([name, *model, "book.json", *flags, "--save", "result.json"])
    if status:
        raise cf.InputError(err.getvalue())
    return cf.load("result.json")


def losses_command(kind):
    losses = command("losses", kind, "--scenarios", "20000", "--seed", "0")
    assert_figure(losses.expected_loss(), EXPOSURE @ kind.pds)


def ecl_command(kind):
    assert_allclose(command("ecl", kind).ecl, EXPOSURE * kind.pds, rtol=1e-6)


CONSUMERS = {
    "Defaults": defaults,
    "Migration": migration,
    "Provisions": provisions,
    "In a segment": segment,
    "Backtest": backtest,
    "Draws": draws,
    "Saving": saving,
    "Plot": plot,
    "`losses`": losses_command,
    "`ecl`": ecl_command,
}
WAYS_FORWARD = r"cycle\.chain\(|chains_for\(|mode='default'|a dict with|pass one chain|command needs"


def manual():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    lines = re.search(r"^\| Model \|.*?\n\n", page, re.MULTILINE | re.DOTALL)[0].strip().splitlines()
    head, _, *rows = ([cell.strip() for cell in line.strip("|").split("|")] for line in lines)
    return {(row[0], consumer): cell for row in rows for consumer, cell in zip(head[1:], row[1:], strict=True)}


def test_the_table_has_every_kind_and_consumer():
    assert set(manual()) == {(kind, consumer) for kind in KINDS for consumer in CONSUMERS}


@pytest.mark.parametrize(("name", "consumer", "cell"), [(*key, cell) for key, cell in manual().items()])
def test_cell(name, consumer, cell, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with quietly():
        kind = kind_of(name)
        if cell == "yes":
            CONSUMERS[consumer](kind)
        elif cell == "no":
            with pytest.raises(cf.InputError, match=WAYS_FORWARD):
                CONSUMERS[consumer](kind)
        else:
            assert cell == "–" and not hasattr(kind.model, "save")
