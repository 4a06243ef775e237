"""Redraw every picture in the manual: ``python -m bench.pictures``."""

import argparse
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib

from tests import pages


def redraw_examples():
    for page in filter(pages.pictures_to_draw, pages.PAGES):
        with tempfile.TemporaryDirectory() as folder:
            pages.run_examples(page, Path(folder))
            for name in pages.pictures_to_draw(page):
                print(shutil.copy(Path(folder, name), pages.PICTURES))


def redraw_study():
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, "-m", "bench.study", "--output", folder], check=True)
        print(shutil.copy(Path(folder, "pd-error-unstable.png"), pages.PICTURES / pages.STUDY_PICTURE))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-study", action="store_true", help="skip the paper's study, which takes ten minutes")
    arguments = parser.parse_args()
    matplotlib.use("Agg")
    redraw_examples()
    if not arguments.no_study:
        redraw_study()
