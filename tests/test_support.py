"""The aids that other tests lean on must fail when they should."""

import pytest

import ctmc_fast as cf
from ctmc_fast.base.errors import warn
from ctmc_fast.base.notes import Note
from tests.support import is_named, refuses, warns


def test_a_name_or_a_number_must_be_there_whole():
    text = "On line 12, 'AA' has 1,000.50 at -2e-05 and 7.5%. Pass end=3 or steps[0]."
    assert all(is_named(text, name) for name in ["line 12", "AA", "'AA'", "end=", "steps[0]", 1000.5, -2e-5, 7.5, 3])
    assert not any(is_named(text, name) for name in ["line 1", "A", "step", "7", 1, 1000, 2e-5, 5, 7])


@pytest.mark.parametrize(
    ("given", "category", "naming"),
    [
        ([], None, []),
        (["no_moves"], None, []),
        (["row_sums", "no_moves"], None, []),
        (["row_sums"], cf.FitWarning, []),
        (["row_sums"], None, ["BB"]),
    ],
)
def test_a_warning_must_have_the_code_the_class_and_the_names(given, category, naming):
    with pytest.raises(AssertionError), warns("row_sums", naming=naming):
        for code in given:
            warn(Note("Row B sums to 2.", code), category=category)


def test_an_error_must_name_all_that_is_asked():
    with refuses("horizon", -1):
        raise cf.InputError("horizon is -1.")
    with pytest.raises(AssertionError), refuses("horizon", 1):
        raise cf.InputError("horizon is -1.")
