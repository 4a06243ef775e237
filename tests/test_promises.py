"""What a release offered stays: its names, members, arguments, commands, flags, JSON keys and codes of notes."""

import json

import pytest

from tests import promises
from tests.support import DATA

RELEASES = sorted(DATA.glob("released-*.json"))

# Defaults that gave a wrong result or now depend on another argument, and what took their place.
# The old value may still be passed.
CORRECTED_DEFAULTS = {
    "/ctmc_fast.fit_mcmc/prior_shape/default": "None",
    "/ctmc_fast.fit_mcmc/prior_rate/default": "None",
    "/ctmc_fast.risk_charges/scenarios/default": "None",
    "/ctmc_fast.simulate_losses/scenarios/default": "None",
    "/ctmc_fast.simulate_losses/importance_sampling/default": "None",
}


def broken(promised, present, path=""):
    """Each promise that is gone or changed, and each new argument that an old call would lack."""
    if not (isinstance(promised, dict) and isinstance(present, dict)):
        kept = present == CORRECTED_DEFAULTS.get(path, promised)
        return [] if kept else [f"{path} was {promised}, and is {present}"]
    faults = []
    for key, value in promised.items():
        faults += broken(value, present[key], f"{path}/{key}") if key in present else [f"{path}/{key} is gone"]
    for key in present.keys() - promised.keys():
        facts = present[key]
        if isinstance(facts, dict) and isinstance(facts.get("kind"), str) and "default" not in facts:
            faults.append(f"{path}/{key} is new, and has no default")
    return faults


@pytest.mark.parametrize("part", promises.PARTS)
def test_every_release_is_still_served(part):
    present = promises.PARTS[part]()
    assert RELEASES
    for release in RELEASES:
        assert broken(json.loads(release.read_text(encoding="utf-8")).get(part, {}), present) == []


def test_a_broken_promise_is_noticed():
    first, optional = {"kind": "POSITIONAL_OR_KEYWORD", "place": 0}, {"kind": "KEYWORD_ONLY", "default": "None"}
    promised = {"fit": {"data": first}}
    assert broken(promised, {"fit": {"data": first, "rng": optional}, "other": {}}) == []
    assert broken(promised, {}) == ["/fit is gone"]
    assert broken(promised, {"fit": {"data": first | {"place": 1}}}) == ["/fit/data/place was 0, and is 1"]
    assert broken(promised, {"fit": {"data": first, "rng": {"kind": "KEYWORD_ONLY"}}}) == [
        "/fit/rng is new, and has no default"
    ]
