"""Results that earlier releases drew in ways that are gone. The figures are those that the code of the time gave."""

import json
from pathlib import Path

import numpy as np
import pytest

import ctmc_fast as cf
from tests.support import refuses

FILES = Path(__file__).parents[2] / "data" / "designs"
FIGURES = {
    "convolved": [
        ("expected_loss", (), 18.147296551881997, 0.8411138194641041),
        ("standard_deviation", (), 12.81230624815314, 0.49823934109035034),
        ("value_at_risk", (0.99,), 56.532, 2.107513723753034),
        ("value_at_risk", (0.005,), 0.0, 0.0),
        ("expected_shortfall", (0.9,), 45.14384024155204, 1.7765873128126748),
        ("economic_capital", (0.99,), 38.384703448118, 1.542748495010248),
        ("tail_probability", (0.0,), 0.9845524057004534, 0.0052736764981165),
        ("tail_probability", (40.0,), 0.06632055192738952, 0.010415947346341388),
    ],
    "in-pairs": [
        ("expected_loss", (), 13.43098225, 0.20215519708844418),
        ("value_at_risk", (0.95,), 31.92, 0.8510788328287481),
        ("expected_shortfall", (0.9,), 34.2600405, 0.7467384788834438),
        ("tail_probability", (30.0,), 0.058412499999999985, 0.00477071972040016),
    ],
}


@pytest.mark.parametrize("name", FIGURES)
def test_they_keep_their_figures_and_errors_even_when_saved_again(name, tmp_path):
    loaded = cf.load(FILES / f"{name}.json")
    loaded.save(tmp_path / "again.json")
    for run in (loaded, cf.load(tmp_path / "again.json")):
        for method, arguments, *expected in FIGURES[name]:
            figure = getattr(run, method)(*arguments)
            assert [figure.value, figure.standard_error] == pytest.approx(expected, rel=1e-9), method


def test_a_convolved_mean_is_that_of_its_periods():
    stored = json.loads((FILES / "convolved.json").read_text())["contents"]
    of_one = np.average(stored["period_losses"], weights=stored["period_weights"])
    assert cf.load(FILES / "convolved.json").expected_loss().value == pytest.approx(stored["periods"] * of_one)


@pytest.mark.parametrize("damage", [{"periods": 1}, {"lattice_size": 3}, {"lattice_step": 0.0}], ids=str)
def test_a_damaged_lattice_is_refused(damage, tmp_path):
    stored = json.loads((FILES / "convolved.json").read_text())
    stored["contents"] |= damage
    (tmp_path / "damaged.json").write_text(json.dumps(stored))
    with refuses("lattice"):
        cf.load(tmp_path / "damaged.json")
