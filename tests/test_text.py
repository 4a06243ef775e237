import pytest

from ctmc_fast.base.text import probability, six_decimals, table


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (5.188e-23, "<1e-9"),
        (1e-9, "1e-09"),
        (0.012345678, "0.01235"),
        (0.9999, "0.9999"),
        (0.99996, ">0.9999"),
        (1.0, "1"),
    ],
)
def test_a_chance_never_rounds_to_0_or_1(value, text):
    assert probability(value) == text


def test_only_a_true_zero_reads_0():
    row = ["A", 0.0, 4e-7, -4e-7, 6e-7, float("nan"), float("inf")]
    shown = table(list("-abcdef"), [row], six_decimals).splitlines()[1]
    assert shown.split() == ["A", "0", "<1e-6", ">-1e-6", "0.000001", "n/a", "inf"]


@pytest.mark.parametrize(("columns", "blocks"), [(0, 1), (1, 1), (11, 1), (12, 2), (22, 2), (23, 3)])
def test_a_table_folds_only_beyond_120_columns(columns, blocks):
    text = table(["", *range(columns)], [["ten letter", *[0.5] * columns]])
    assert max(map(len, text.splitlines())) <= 120
    assert text.count("ten letter") == blocks and text.count("0.500000") == columns


def test_a_label_wider_than_the_page_keeps_its_figures_together():
    assert len(table(["", "value", "error"], [["x" * 130, 1.0, 2.0]]).splitlines()) == 2
