import dataclasses
import functools
import json
import os
import typing

import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ctmc_fast as cf
from ctmc_fast.base.codec import Codec, stored_fields, subclasses
from ctmc_fast.base.storable import VERSION, Storable
from ctmc_fast.base.stored import Derived, Floats
from ctmc_fast.io.saved.migrations import MIGRATIONS, Added, migrate, upgrade
from ctmc_fast.kernels.base.jit import Array
from tests.stored import COUNTS, INTEGRATED, fixtures, one_of_each
from tests.support import DATA, refuses

KINDS = sorted(subclasses(Storable).keys() - {"WaldFit"} | {INTEGRATED})  # `WaldFit` is only ever extended.


def plain(result):
    return Codec().write(result, type(result))


@pytest.mark.parametrize("kind", KINDS)
def test_round_trips(kind, tmp_path):
    result = one_of_each()[kind]
    result.save(tmp_path / "saved.json")
    loaded = cf.load(tmp_path / "saved.json")
    assert type(loaded) is type(result) and plain(loaded) == plain(result) and repr(loaded) == repr(result)


@pytest.mark.parametrize("kind", KINDS)
def test_every_attribute_is_declared(kind):
    result = one_of_each()[kind]
    cached = {name for name in vars(result) if isinstance(getattr(type(result), name, None), functools.cached_property)}
    assert set(vars(result)) - cached <= set(typing.get_type_hints(type(result)))


def record_with(**annotations):
    fields = [("value", Floats), *((name, hint, None) for name, hint in annotations.items())]
    return dataclasses.make_dataclass("Record", fields)


def test_a_new_field_needs_only_its_annotation():
    older, newer = record_with(), record_with(added=Floats | None)
    contents = Codec().write(newer([1.0], added=[2.0]), newer)
    assert contents == {"value": [1.0], "added": [2.0]} and Codec().read(contents, newer).added.tolist() == [2.0]
    old_contents = Codec().write(older([1.0]), older)
    assert Codec(is_older=True).read(old_contents, newer).added is None
    with pytest.raises(KeyError):
        Codec().read(old_contents, newer)


def test_a_field_is_stored_or_marked_as_derived():
    vague, derived = record_with(added=Array), record_with(added=Derived[Array])
    with pytest.raises(TypeError):
        Codec().write(vague([1.0]), vague)
    assert list(stored_fields(derived)) == ["value"]


def test_a_users_subclass_is_saved_as_its_base(tmp_path):
    class Named(cf.MarkovChain):
        name: object = "ours"

    Named([[-1, 1], [0, 0]]).save(tmp_path / "chain.json")
    assert type(cf.load(tmp_path / "chain.json")) is cf.MarkovChain


@pytest.mark.parametrize("kind", KINDS)
def test_the_present_format_opens_whole(kind):
    path = fixtures(VERSION) / f"{kind}.json"
    document = json.loads(path.read_text())
    assert document["version"] == VERSION and plain(cf.load(path)) == document["contents"]


def shared_with(other, contents):
    """The contents, without the names that the other lacks."""
    if isinstance(contents, dict):
        return {name: shared_with(other[name], value) for name, value in contents.items() if name in other}
    if isinstance(contents, list) and len(contents) == len(other):
        return list(map(shared_with, other, contents))
    return contents


def figures_in(contents):
    """Its texts and fractions. Whole numbers and flags may have become labels."""
    if isinstance(contents, dict | list):
        return set().union(*map(figures_in, contents.values() if isinstance(contents, dict) else contents))
    return {contents} if isinstance(contents, str | float) else set()


@pytest.mark.parametrize(
    "path",
    [path for version in range(1, VERSION) for path in sorted(fixtures(version).glob("*.json"))],
    ids=lambda path: f"{path.parent.name}-{path.stem}",
)
def test_older_formats_lose_nothing(path):
    document = json.loads(path.read_text())
    found = plain(cf.load(path))
    upgraded = upgrade(document["type"], document["contents"], document["version"])
    assert shared_with(upgraded, found) == shared_with(found, upgraded)
    assert figures_in(document["contents"]) <= figures_in(found)


def test_every_older_format_has_a_migration():
    assert list(MIGRATIONS) == list(range(1, VERSION))


def test_exact_defaults_of_format_1_are_not_survivals(tmp_path):
    rows = {"period": [0, 1], "origin": [0, 0], "destination": [1, 0], "weight": [1, 1], "exact": [True, False]}
    contents = {"states": ["A", "D"], "default": 1, "rows": rows, "horizons": [2, 3], "has_sample_size": True}
    document = {"format": "ctmc_fast", "version": 1, "type": "Transitions", "contents": contents | {"notes": []}}
    (tmp_path / "old.json").write_text(json.dumps(document))
    assert cf.fit_em(cf.load(tmp_path / "old.json")).generator[0, 1] == pytest.approx(1 / 5)


def test_added_fields_reach_the_types_inside_others():
    added = [Added("Figure", "a"), Added("Figure", "b", 2), Added("Figure", "c", lambda figure: -figure["value"])]
    stored = dict.fromkeys(["irc", "irc_es", "migration_losses", "default_losses"]) | {"idr": {"value": 5}}
    found = migrate("RiskCharges", stored, MIGRATIONS[1]._replace(added=added))
    assert found == stored | {"idr": {"value": 5, "a": None, "b": 2, "c": -5}}
    assert stored["idr"] == {"value": 5}


def test_stored_survivals_count():
    """One default in 4 years at risk, of which 1.5 follow a last review."""
    assert cf.fit_em(cf.load(fixtures(2) / "SmoothFit.json").data).generator[0, 1] == pytest.approx(1 / 4)


@pytest.mark.parametrize(
    ("field", "value", "cause"),
    [
        ("survived", [False], "shapes do not match"),
        ("survived", [0, 0, 0, 1, 1], "true or false"),
        ("exact", [False] * 5, "does not rest on exact"),
    ],
)
def test_damaged_survivals(tmp_path, field, value, cause):
    document = json.loads((fixtures(2) / "SmoothFit.json").read_text())
    document["contents"]["data"]["rows"][field] = value
    (tmp_path / "fit.json").write_text(json.dumps(document))
    with pytest.raises(cf.InputError, match=cause):
        cf.load(tmp_path / "fit.json")


@pytest.mark.parametrize(
    ("field", "damaged"),
    [
        ("real", lambda rows: rows[:2]),
        ("imaginary", lambda rows: [row[:-1] for row in rows]),
        ("real", lambda rows: [[3 * value for value in row] for row in rows]),
        ("real", lambda rows: [[value / 2 for value in row] for row in rows]),
        ("outside", lambda chance: -1.0),
        ("frequencies", lambda grid: grid | {"count": 0}),
        ("frequencies", lambda grid: grid | {"span": 0.0}),
    ],
)
def test_damaged_integrated_losses(tmp_path, field, damaged):
    document = json.loads((fixtures(VERSION) / f"{INTEGRATED}.json").read_text())
    spectrum = document["contents"]["spectrum"]
    spectrum[field] = damaged(spectrum[field])
    (tmp_path / "losses.json").write_text(json.dumps(document))
    with refuses("losses.json"):
        cf.load(tmp_path / "losses.json")


def test_saved_losses_keep_their_engine():
    loaded = [cf.load(fixtures(VERSION) / f"{kind}.json") for kind in ("Losses", INTEGRATED)]
    assert [losses.engine for losses in loaded] == ["simulate", "integrate"]


def test_a_fit_of_format_1_gives_its_intervals():
    fit, stored = (cf.load(DATA / "format-1" / f"{kind}.json") for kind in ("EMFit", "Interval"))
    assert_allclose([fit.default_interval().low, fit.default_interval().high], [stored.low, stored.high], rtol=1e-4)


def test_a_loaded_panel_fit_gives_the_same_intervals(unstable, tmp_path):
    data = unstable.sample_histories(30, horizon=4, review_rate=1, rng=0).snapshots(exact_default=True)
    fit = cf.fit_em(data, allowed=unstable.generator > 0)
    fit.save(tmp_path / "fit.json")
    loaded = cf.load(tmp_path / "fit.json")
    assert_array_equal(loaded.standard_errors(), fit.standard_errors())
    assert_array_equal(loaded.default_interval(2).high, fit.default_interval(2).high)


def test_a_failed_write_leaves_the_old_file(sp_fit, tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    (tmp_path / "fit.json").write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(cf.InputError, match="No space left"):
        sp_fit.save(tmp_path / "fit.json")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"version":1', f'"version":{VERSION + 1}', "Upgrade"),
        ('"version":1', '"version":"1"', "not a whole number"),
        ('"version":1', '"version":2', "'survived' is missing"),
        ('"origin":[0', '"origin":[9', "out of range"),
        ("}}", "", "not whole JSON"),
    ],
)
def test_files_that_cannot_be_trusted(tmp_path, old, new, cause):
    (tmp_path / "fit.json").write_text((DATA / "format-1" / "EMFit.json").read_text().replace(old, new))
    with pytest.raises(cf.InputError, match=cause):
        cf.load(tmp_path / "fit.json")


def test_a_label_like_a_formula_stays_text(tmp_path):
    data = cf.Transitions(COUNTS, states=["=1+1", "@B", "D"])
    data.save(tmp_path / "counts.csv")
    assert (tmp_path / "counts.csv").read_text().startswith(",'=1+1,'@B,D\n'=1+1,80")
    assert cf.read_transitions(tmp_path / "counts.csv").states == data.states
