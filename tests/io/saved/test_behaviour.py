"""A loaded object does what the original does. Only public names are read here, so a field that is not stored shows."""

import functools
import inspect
import io
import json
import tempfile
import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_equal

import ctmc_fast as cf
from ctmc_fast.base.storable import VERSION
from tests.stored import fixtures, one_of_each
from tests.support import quietly, refuses

RATED = cf.Portfolio([5, 7], rating="B", maturity=2, stage=2, duration=2, columns={"x": [0, 1], "kind": ["p", "q"]})
DOUBT = "relies_on_guessed_order"
FORECASTS = {"time": [0, 1], "z": [-1, 0.5]}
ARGUMENTS = {
    "to": {"z": 0},
    "over": 2,  # For each parameter without a default, and the seed.
    "rng": 0,
    "n": 2,
    "t": [1, 2],
    "path": [-1, 0.5],
    "forecasts": cf.Forecasts(FORECASTS),
    "column": "stage",
    "rating": "B",
    "loss": 1.0,
    "function": np.square,
    "obligors": 3,
    "start": 0,
    "end": -1,
    "table": RATED,
    "charge": "idr",
}
NEED_MORE = {"save", "movement", "score"}
# Saved losses refuse these, and say why.
NEED_THE_BOOK = {"contributions", "incremental", "resized", "scenario_factors", "scenario_losses", "tail_factors"}


def grades(model):
    return [state for state in getattr(model, "chain", model).states if state != "D"]


def migration(model):
    rated = grades(model)
    book = cf.Portfolio([5] * len(rated), rating=rated, duration=2)
    yields = np.linspace(0.02, 0.05, len(rated))
    return cf.simulate_losses(book, model, mode="migration", yields=yields, correlation=0.2, scenarios=200, rng=0)


def provision(model):
    return cf.expected_credit_loss(RATED, model)


def defaults(model):
    return cf.simulate_losses(RATED, model, correlation=0.2, scenarios=200, rng=0)


def charges(book):
    return cf.risk_charges(book, one_of_each()["EMFit"], yields=[0.02, 0.05], scenarios=200, rng=0)


OF_CHAINS = [migration, provision]
CONSUMERS = {
    **dict.fromkeys(["MarkovChain", "Fit", "EMFit", "SmoothFit", "DurationFit", "MCMCFit"], OF_CHAINS),
    **dict.fromkeys(["PiecewiseChain", "CalibratedChain", "MomentumChain", "MomentumFit"], OF_CHAINS),
    "LoanChains": [provision],
    "DefaultCurves": [lambda curves: cf.expected_credit_loss(RATED[:1], curves)],
    "RegressionFit": [lambda fit: provision(fit.chains_for(RATED)), lambda fit: defaults(fit.chains_for(RATED))],
    "CreditCycle": [lambda cycle: provision(cycle.chain([-1]))],
    "Transitions": [cf.fit_em],
    "Histories": [cf.fit_duration, lambda histories: cf.fit_regression(histories, ["x", "kind"])],
    "Forecasts": [lambda forecasts: one_of_each()["CreditCycle"].chains(forecasts)],
    "Portfolio": [charges],
}


def public_names(value):
    return [name for name in dir(value) if not name.startswith("_")]


def seen(value):
    """All that a user can read from it without calling a method, as plain data."""
    if isinstance(value, cf.Note):
        return str(value), value.code
    if isinstance(value, pd.DataFrame | pd.Series):
        return seen([list(map(list, value.axes)), value.to_numpy()])
    if type(value).__module__.startswith("ctmc_fast"):
        return {name: seen(one) for name in public_names(value) if not callable(one := getattr(value, name))}
    if isinstance(value, Mapping):
        return {name: seen(item) for name, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return seen(value.tolist())
    if isinstance(value, list | tuple):
        return [seen(item) for item in value]
    return value


def outcome(call):
    """What it returns, and the codes of its warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = call()
    return seen(result), [getattr(one.message.args[0], "code", str(one.message)) for one in caught]


def outcome_or_refusal(method):
    parameters = inspect.signature(method).parameters
    needed = [name for name, one in parameters.items() if one.default is one.empty or name == "rng"]
    arguments = {name: ARGUMENTS[name] for name in needed}
    if method.__name__ == "sample_paths":
        arguments |= {"start": method.__self__.states[0], "end": method.__self__.states[-1]}
    try:
        return outcome(functools.partial(method, **arguments))
    except cf.InputError as error:
        return str(error)


def behaviour(result):
    methods = [name for name in public_names(result) if inspect.ismethod(getattr(result, name))]
    left_out = NEED_MORE | (NEED_THE_BOOK if isinstance(result, cf.Losses) else set())
    found = {name: outcome_or_refusal(getattr(result, name)) for name in methods if name not in left_out}
    downstream = [outcome(functools.partial(use, result)) for use in CONSUMERS.get(type(result).__name__, ())]
    return found | {"attributes": seen(result), "downstream": downstream}


def reloaded(result, folder):
    result.save(folder / "saved.json")
    return cf.load(folder / "saved.json")


@pytest.mark.parametrize("kind", sorted(path.stem for path in fixtures(VERSION).glob("*.json")))
def test_a_loaded_object_behaves_as_the_original(kind, tmp_path):
    result = one_of_each()[kind]
    assert_equal(behaviour(reloaded(result, tmp_path)), behaviour(result))


@functools.cache
def of_guessed_order():
    """Nothing in the names of the grades tells which is better."""
    chain = cf.MarkovChain([[-0.3, 0.25, 0.05], [0.2, -0.6, 0.4], [0, 0, 0]], states=["oak", "elm", "D"])
    table = chain.sample_histories(40, horizon=4, review_rate=1, rng=0).to_frame()
    with quietly():
        histories = cf.read_histories(io.StringIO(table.to_csv(index=False)))
        data = histories.cohorts()
        fit = cf.fit_em(data)
        return {
            "fit_em": fit,
            "chain": fit.chain,
            "fit_qog": cf.fit_qog(data),
            "fit_duration": cf.fit_duration(histories),
            "fit_mcmc": cf.fit_mcmc(data, draws=8, chains=2, rng=0),
        }


@pytest.mark.parametrize("name", ["fit_em", "chain", "fit_qog", "fit_duration", "fit_mcmc"])
def test_a_guessed_order_is_still_doubted(name, tmp_path):
    model = of_guessed_order()[name]
    loaded = reloaded(model, tmp_path)
    before, after = (outcome(functools.partial(migration, one)) for one in (model, loaded))
    assert_equal(after, before)
    assert DOUBT in [code for _, code in after[0]["notes"]]


@pytest.mark.parametrize("name", ["fit_em", "fit_duration", "fit_mcmc"])
def test_a_fit_of_format_3_recovers_its_guessed_order(name, tmp_path):
    of_guessed_order()[name].save(path := tmp_path / "fit.json")
    document = json.loads(path.read_text())
    del document["contents"]["chain"]["order_is_guess"]
    path.write_text(json.dumps(document | {"version": 3}))
    with quietly():
        assert DOUBT in [note.code for note in migration(cf.load(path)).notes]


@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_findings_are_notes(version):
    assert {finding.code for finding in cf.load(fixtures(version) / "Diagnosis.json").findings} == {"finding"}


@pytest.mark.parametrize("engine", [functools.partial(cf.simulate_losses, mode="migration"), cf.risk_charges])
def test_a_column_of_liquidity_horizons_is_not_ignored_in_silence(engine, tmp_path):
    book = cf.read_portfolio(io.StringIO("exposure,rating,duration,liquidity_horizon\n5,A,2,0.25\n7,B,2,0.5\n"))
    run = functools.partial(engine, chain=one_of_each()["EMFit"], yields=[0.02, 0.05], scenarios=200, rng=0)
    for one in (book, reloaded(book, tmp_path)):
        with warnings.catch_warnings(record=True, action="always") as caught:
            result = run(one)
        (note,) = [note for note in result.notes if note.code == "column_not_used"]
        assert "liquidity_horizon=" in note and note in [str(warning.message) for warning in caught]
        with quietly():
            assert "column_not_used" not in [
                note.code for note in run(one, liquidity_horizon="liquidity_horizon").notes
            ]


@pytest.mark.parametrize(
    "opened",
    [io.BytesIO, io.StringIO, tempfile.SpooledTemporaryFile, functools.partial(tempfile.TemporaryFile, buffering=0)],
)
def test_an_open_file_takes_a_result_and_gives_it_back(opened, tmp_path):
    book = cf.Portfolio([100, 50], pd=0.02, obligor=["Société", "Æther"])
    with opened() as stream:
        book.save(stream)
        stream.seek(0)
        assert cf.load(stream).to_frame().equals(book.to_frame())
    with refuses("cannot be written", "closed"):
        book.save(stream)
    with open(tmp_path / "book.csv", "w", encoding="utf-8", newline="") as table:
        book.save(table)
    assert cf.read_portfolio(tmp_path / "book.csv").obligor.tolist() == book.obligor.tolist()
