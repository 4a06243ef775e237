import os

import pytest
from hypothesis import HealthCheck, settings

import ctmc_fast as cf
from bench.suite import cases

os.environ["MPLBACKEND"] = "Agg"
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture
def sp():
    """S&P's counts for 2000."""
    return cf.Transitions(cases.example_matrix("sp-2000"), states=cases.STATES)


@pytest.fixture
def sp_fit(sp):
    return cf.fit_em(sp)


@pytest.fixture
def unstable():
    return cases.paper_chain("unstable")
