"""A matrix for each value of a column of the portfolio."""

import argparse
from collections.abc import Callable
from typing import Any

from ..base.errors import InputError
from ..base.notes import WHAT_WAS_READ, introduced
from ..base.text import headline
from ..loans.chains import OwnCurves
from ..portfolio.segments import BySegment
from . import inputs, options
from .options import given
from .report import Report

Keywords = dict[str, Any]  # The `chain` of an engine, and perhaps its `sampled_chains` and `weights`.


def saved_curves(arguments: argparse.Namespace, report: Report) -> OwnCurves | None:
    """What MATRIX holds, if that is a curve for each loan."""
    found = None if arguments.matrix in (None, "-") else inputs.open_saved(arguments.matrix, (object,), unused={})
    if not isinstance(found, OwnCurves):
        return None
    unused = given(arguments, "method", "calibrate") | inputs.matrix_flags(arguments)
    inputs.refuse(unused | inputs.estimator_flags(arguments), "Each loan has its own PD curve")
    report.headline.append(headline(found))
    return found


def _joined(column: str, chains: dict[str, Any]) -> Any:
    """Each segment has a chain, or a dict of them by scenario."""
    first = next(iter(chains.values()))
    if not isinstance(first, dict):
        return BySegment(column, chains)
    return {scenario: BySegment(column, {name: own[scenario] for name, own in chains.items()}) for scenario in first}


def by_segment(
    read: Callable[[argparse.Namespace, Report], Keywords], arguments: argparse.Namespace, report: Report
) -> Keywords:
    """What `read` makes of MATRIX, or of each of the segments' matrices in turn."""
    if arguments.segment is None and arguments.matrices is None:
        return read(arguments, report)
    if arguments.segment is None or arguments.matrices is None or arguments.matrix is not None:
        raise InputError(
            "For a matrix in each segment, leave out MATRIX, and give both --segment COLUMN and "
            "--matrices VALUE=FILE,VALUE=FILE."
        )
    found = {}
    for k, (segment, path) in enumerate(arguments.matrices.items()):
        seed = None if arguments.seed is None else arguments.seed + k  # Each segment's estimate errs by itself.
        own = Report()
        found[segment] = read(argparse.Namespace(**vars(arguments) | {"matrix": path, "seed": seed}), own)
        report.headline += [f"{segment}: {line}" for line in own.headline]
        report.notes += [one if one.code == WHAT_WAS_READ else introduced(f"{segment}: ", one) for one in own.notes]
    keywords = next(iter(found.values())).copy()
    keywords["chain"] = _joined(arguments.segment, {name: own["chain"] for name, own in found.items()})
    if "sampled_chains" in keywords:
        draws = zip(*(own["sampled_chains"] for own in found.values()), strict=True)
        keywords["sampled_chains"] = [_joined(arguments.segment, dict(zip(found, one, strict=True))) for one in draws]
    return keywords


def add_flags(group: options.Group) -> None:
    group.add_argument(
        "--segment",
        metavar="COLUMN",
        help="the column of the portfolio that splits it into segments, each with its own matrix from --matrices",
    )
    group.add_argument(
        "--matrices",
        type=options.named_files,
        metavar="VALUE=FILE,...",
        help="the matrix or saved fit for each value of the --segment column, in place of MATRIX",
    )
