"""One known matrix, history and book, in random mixes of the layouts that the manual lists. Each comes back as it was,
or meets a question; it never gives other numbers."""

import csv
import datetime
import gzip
import io
import os
import random

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ctmc_fast as cf
from tests.io.test_transitions import workbook
from tests.support import quietly

ROUNDS = int(os.environ.get("LAYOUT_ROUNDS", 300))
MOST_QUESTIONS = 0.1
COUNTS = np.array([[1760, 160, 60, 20], [50, 370, 60, 20], [5, 25, 170, 50]])
SCALES = [
    ["AA", "BBB-", "CCC", "D"],
    ["Aa2", "Baa", "Caa-C", "Default"],
    [1, 2, 3, "D"],
    ["Stage 1", "Stage 2", "Stage 3", "Written off"],
    ["Pass", "Watch", "Doubtful", "Charged Off"],
    ["Current", "1-30", "31-60", "Default"],
]


class Percent(float):
    """A number that is written with a percent sign."""


def as_file(draw, header, rows, *, titles=()):
    """In any format, with any of the usual things around it."""
    form = draw.choice(["text", "text", "text", "workbook", "frame", "parquet"])
    if form in ("frame", "parquet") and not titles and len(set(header)) == len(header):
        frame = pd.DataFrame([[spell(cell, ".") for cell in row] for row in rows], columns=list(map(str, header)))
        return frame if form == "frame" else io.BytesIO(frame.to_parquet())
    lines = [[title] for title in titles] + [[]] * draw.randint(0, 1) + [header, *rows]
    if draw.random() < 0.3:
        lines = [["Quarter-end pack, risk department"], *lines]
    if draw.random() < 0.3:
        lines += [[], ["Source: internal data"]]
    if draw.random() < 0.2:
        lines = [["", *line] if line else line for line in lines]
    if form == "workbook":
        cells = [[spell(cell, ".") if isinstance(cell, Percent) else cell for cell in line] for line in lines]
        return io.BytesIO(workbook(data=cells))
    separator = draw.choice(",;\t|")
    decimal = draw.choice(".,") if separator != "," else "."
    text = io.StringIO()
    quoting = draw.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    writer = csv.writer(text, delimiter=separator, lineterminator=draw.choice(["\n", "\r\n"]), quoting=quoting)
    writer.writerows([spell(cell, decimal) for cell in line] for line in lines)
    data = text.getvalue().encode(draw.choice(["utf-8", "utf-8-sig", "utf-16"]))
    return io.BytesIO(gzip.compress(data) if draw.random() < 0.2 else data)


def spell(cell, decimal):
    if isinstance(cell, float):
        return f"{cell:.10g}".replace(".", decimal) + "%" * isinstance(cell, Percent)
    return str(cell)


def shuffled(draw, header, rows):
    """The columns in any order."""
    order = draw.sample(range(len(header)), len(header))
    return [header[j] for j in order], [[row[j] for j in order] for row in rows]


def long_matrix(draw, states, cells):
    header = draw.choice([["from", "to", "count"], ["from_bucket", "to_bucket", "accounts"], ["de", "vers", "nombre"]])
    rows = [[states[i], states[j], cells[i][j]] for i in range(3) for j in range(len(cells[i]))]
    draw.shuffle(rows)
    return shuffled(draw, header, rows) if header[0] != "de" else (header, rows)


def wide_matrix(draw, states, cells, sizes):
    header = [draw.choice(["", "from", "Rating"]), *states]
    rows = [[states[i], *cells[i]] for i in range(3)]
    if draw.random() < 0.3:
        rows.append([states[3], *(type(cell)(0) for cell in cells[0])])
    if draw.random() < 0.3:
        header[1:] = [f"to_{state}" for state in states]
    if sizes is not None:
        j = draw.choice([1, len(header)])
        header.insert(j, draw.choice(["Issuers", "N", "transition_count", "Total", "anzahl kunden"]))
        for row, size in zip(rows, [*sizes, 0], strict=False):
            row.insert(j, size)
    if draw.random() < 0.3:
        draw.shuffle(rows)
    if draw.random() < 0.2:
        header, rows = ["", *header], [[k, *row] for k, row in enumerate(rows)]
    return header, rows


def check_matrix(draw):
    states = list(draw.choice(SCALES))
    counts = COUNTS
    if draw.random() < 0.3:
        states.append(draw.choice(["NR", "Withdrawn", "WR"]))
        counts = np.column_stack([COUNTS, COUNTS.sum(axis=1) // 4])
    sizes = counts.sum(axis=1).tolist()
    kind, unit = draw.choice([(int, None), (float, 1), (float, 100), (Percent, 100)])
    values = counts if unit is None else unit * counts / counts.sum(axis=1, keepdims=True)
    cells = [[kind(cell) for cell in row] for row in values]
    is_long = draw.random() < 0.4
    has_sizes = not is_long and draw.random() < 0.5
    header, rows = (
        long_matrix(draw, states, cells) if is_long else wide_matrix(draw, states, cells, sizes if has_sizes else None)
    )
    years = draw.choice([1, 3])
    data = cf.read_transitions(as_file(draw, header, rows, titles=["Three-year transition matrix"] * (years == 3)))
    assert (data.states, data.default, data.horizons.tolist()) == (tuple(states[:4]), states[3], [years])
    assert data.has_sample_size == (has_sizes or unit is None)
    assert_allclose(data.counts[0, :3], COUNTS if data.has_sample_size else COUNTS / COUNTS.sum(axis=1, keepdims=True))


PATHS = [[0, 0, 0, 1], [0, 1, 1, 2], [1, 1, 2, 3], [2, 2, 1, 1], [1, 0, 0, 0], [2, 2, 2, 3], [0, 0, 0, 0]]
MONTH_ENDS = [datetime.date(2020, 3, 31), datetime.date(2020, 6, 30), datetime.date(2020, 9, 30)]
MONTH_ENDS.append(datetime.date(2020, 12, 31))
DATES = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d-%b-%Y", "%b %d, %Y", "%Y%m%d", "%d.%m.%Y", "quarter"]


def check_history(draw):
    states = draw.choice(SCALES)
    style = draw.choice(DATES)
    dates = [f"2020Q{k + 1}" if style == "quarter" else day.strftime(style) for k, day in enumerate(MONTH_ENDS)]
    who, rating = draw.choice(["obligor", "loan_id", "Issuer"]), draw.choice(["rating", "Status", "grade"])
    cells = [(f"n{n}", k, states[state]) for n, path in enumerate(PATHS) for k, state in enumerate(path)]
    layout = draw.choice(["rows", "rows", "wide", "split", "months", "spells", "agencies"])
    if layout == "wide":
        header, rows = [who, *dates], [[f"n{n}", *(states[state] for state in path)] for n, path in enumerate(PATHS)]
    elif layout == "split":
        header, rows = [who, "year", "quarter", rating], [[n, 2020, k + 1, state] for n, k, state in cells]
    elif layout == "months":
        header, rows = [who, "mob", rating], [[n, 3 * k, state] for n, k, state in cells]
    elif layout == "spells":
        ends = [*dates[1:], draw.choice(["", "NULL"])]
        header, rows = [who, "start_date", "end_date", rating], [[n, dates[k], ends[k], state] for n, k, state in cells]
    elif layout == "agencies":
        header, rows = [who, "Agency", "date", rating], [["x", n, dates[k], state] for n, k, state in cells]
    else:
        header, rows = [who, "date", rating], [[n, dates[k], state] for n, k, state in cells]
        rows += [["n9", dates[1], draw.choice(["NA", ""])]] * draw.randint(0, 1)
    draw.shuffle(rows)
    if layout != "wide":
        header, rows = shuffled(draw, header, rows)
    data = cf.read_histories(as_file(draw, header, rows)).snapshots()
    expected = np.zeros((4, 4))
    np.add.at(expected, (np.array(PATHS)[:, :-1], np.array(PATHS)[:, 1:]), 1)
    assert (data.states, data.default) == (tuple(states), states[3])
    assert_allclose(data.to_frame(), expected)
    assert_allclose(data.horizons, 0.25, rtol=0.01)


EXPOSURES, PDS, LGDS = [1500.5, -20.25, 70000.0, 3.0], [0.01, 0.025, 0.0004, 0.2], [0.4, 0.65, 0.45, 1.0]


def share_column(draw, name, shares):
    style = draw.choice(["share", "sign", "header", "bp"])
    if style == "share":
        return name, shares
    if style == "bp":
        return f"{name} (bp)", [round(1e4 * share) for share in shares]
    percents = [round(100 * share, 8) for share in shares]
    return (name, list(map(Percent, percents))) if style == "sign" else (f"{name} [%]", percents)


def check_book(draw):
    columns = dict([share_column(draw, draw.choice(["pd", "PD_12m", "Default probability"]), PDS)])
    columns[draw.choice(["exposure", "EAD (EUR)", "Notional", "Outstanding balance"])] = EXPOSURES
    columns[draw.choice(["obligor", "Counterparty", "customer_id"])] = ["007", "Müller, AG", "x y", "007b"]
    loss = draw.choice(["LGD", "Downturn LGD", "recovery", "Expected Recovery rate"])
    columns |= [share_column(draw, loss, LGDS if "LGD" in loss else [round(1 - lgd, 8) for lgd in LGDS])]
    if draw.random() < 0.5:
        columns["desk"] = ["a", "", "b", "a"]
    header, rows = shuffled(draw, list(columns), list(zip(*columns.values(), strict=True)))
    book = cf.read_portfolio(as_file(draw, header, rows))
    assert_allclose([book.exposure, book.pd, book.lgd], [EXPOSURES, PDS, LGDS], atol=1e-12)
    assert book.obligor.tolist() == ["007", "Müller, AG", "x y", "007b"]


@pytest.mark.parametrize("check", [check_matrix, pytest.param(check_history, marks=pytest.mark.slow), check_book])
def test_it_comes_back_or_meets_a_question(check):
    questions = []
    for seed in range(ROUNDS):
        try:
            with quietly():
                check(random.Random(seed))
        except cf.InputError as error:
            questions.append(f"{seed}: {error}")
        except AssertionError as error:
            error.add_note(f"The seed was {seed}.")
            raise
    assert len(questions) <= MOST_QUESTIONS * ROUNDS, questions
