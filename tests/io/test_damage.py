"""Whatever is done to a table, a reader gives a result or an InputError."""

import io
import os

import numpy as np
import pytest

import ctmc_fast as cf
from ctmc_fast.io.cells import sheet
from ctmc_fast.io.formats import delimited
from ctmc_fast.io.readers.labelled import read_labelled
from tests.io.test_records import BOOKS
from tests.io.test_transitions import SPELLINGS_OF_COUNTS, SPELLINGS_OF_SHARES
from tests.support import DATA, quietly

ROUNDS = int(os.environ.get("DAMAGE_ROUNDS", 500))
SCRAPS = [
    *(
        b"",
        b",",
        b";",
        b"\t",
        b" ",
        b"\n",
        b"\r",
        b'"',
        b"\0",
        b"\xff",
        b"-",
        b"%",
        b".",
        b"(",
        b"0",
        b"9" * 30,
        b"1e999",
    ),
    *(b"nan", b"inf", b"NR", b"D", b"Total", b"from", b"to", b"horizon", b"True", b"2020-13-45", b"null", b"[]", b"-1"),
]
HISTORIES = [
    "id,date,rating\n1,2020-01-31,AA\n1,2021-02-15,BB\n2,2020-05-05,BB\n2,2022-01-01,D\n",
    "id;date;rating\n1;31.01.2020;AA\n1;15.02.21 10:30;NR\n2;05.05.2020;BB\n",
    "id,time,state\n1,0,1\n1,1.5,2\n2,0,2\n2,2,3\n",
]


def use_transitions(source):
    cf.fit_em(cf.read_transitions(source), max_iterations=20)


def use_portfolio(source):
    cf.simulate_losses(cf.read_portfolio(source), scenarios=5, workers=1)


def use_histories(source):
    cf.fit_duration(cf.read_histories(source))


def use_saved(source):
    result = cf.load(source)
    repr(result)
    if isinstance(result, cf.EMFit):
        result.transition_interval()
    if isinstance(result, cf.Losses):
        result.expected_shortfall(0.9)


def damage(data, random):
    for _ in range(random.integers(1, 4)):
        lines, at = data.split(b"\n"), random.integers(len(data) + 1)
        line, kind = random.integers(len(lines)), random.integers(8)
        if kind == 0:
            data = data[:at]
        elif kind == 1:
            data = b"\n".join(lines[:line] + lines[line : line + 1] * 2 * random.integers(2) + lines[line + 1 :])
        elif kind < 5:
            cells = lines[line].split(b",")
            cells[random.integers(len(cells))] = SCRAPS[random.integers(len(SCRAPS))]
            data = b"\n".join([*lines[:line], b",".join(cells), *lines[line + 1 :]])
        else:
            data = data[:at] + SCRAPS[random.integers(len(SCRAPS))] + data[at + random.integers(4) :]
    return data


@pytest.mark.parametrize(
    ("use", "samples"),
    [
        (use_transitions, [*SPELLINGS_OF_COUNTS.values(), *SPELLINGS_OF_SHARES.values()]),
        (use_portfolio, list(BOOKS.values())),
        pytest.param(use_histories, HISTORIES, marks=pytest.mark.slow),
        (lambda source: read_labelled(source, []), ["rating,yield\nAA,0.02\nB,0.1\n", ",x,y\nx,1,0.3\ny,0.3,1\n"]),
        (use_saved, [path.read_bytes() for path in sorted(DATA.glob("format-*/*.json"))]),
    ],
    ids=["transitions", "portfolio", "histories", "labelled", "saved"],
)
def test_damaged_files(use, samples, monkeypatch):
    random, refused = np.random.default_rng(0), 0
    for turn in range(ROUNDS):
        sample = samples[random.integers(len(samples))]
        data = damage(sample if isinstance(sample, bytes) else sample.encode(), random)
        monkeypatch.setattr(delimited, "ARROW_BYTES", 2**20 * (turn % 2))
        monkeypatch.setattr(sheet, "LONG_COLUMN", 2**20 * (turn % 2))
        try:
            with quietly():
                use(io.BytesIO(data))
        except cf.InputError:
            refused += 1
        except Exception as error:
            error.add_note(f"The file was {data!r}")
            raise
    assert 0 < refused < ROUNDS
