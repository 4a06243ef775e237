import argparse
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from tqdm import tqdm

from . import __doc__ as description
from . import experiments, figures, summary


def main():
    parser = argparse.ArgumentParser(prog="python -m bench.study", description=description)
    parser.add_argument("--tiny", action="store_true", help="only check that it runs")
    parser.add_argument("--output", type=Path, default=Path("study-output"), help="the folder for tables and figures")
    parser.add_argument("--workers", type=int, help="the number of processes (default: one for each core)")
    arguments = parser.parse_args()
    size, folder, began = experiments.TINY if arguments.tiny else experiments.Size(), arguments.output, time.monotonic()
    folder.mkdir(parents=True, exist_ok=True)

    curves = experiments.pd_against_time(size)  # This also compiles the estimators, once for all processes.
    intervals = experiments.intervals_against_years(size)
    with ProcessPoolExecutor(arguments.workers, mp_context=multiprocessing.get_context("spawn")) as pool:

        def run(function, tasks):
            return tqdm(pool.map(function, tasks), total=len(tasks), unit=" samples", disable=None)

        trials = experiments.trials(run, size.obligors, range(size.seeds), experiments.METHODS, size.scenarios, size)
        seeds, sizes = (
            range(size.seeds, size.seeds + size.contest_seeds),
            (experiments.RISK_OBLIGORS, size.obligors[-1]),
        )
        contest = experiments.trials(run, sizes, seeds, ("EM", *experiments.RIVALS), size.contest_scenarios, size)

    for name, table in {"trials": trials, "contest": contest, "intervals": intervals, "curves": curves}.items():
        table.to_csv(folder / f"{name}.csv", index=name == "curves")
    text = summary.summary(trials, contest, curves, intervals)
    (folder / "tables.md").write_text(text, encoding="utf-8")
    figures.draw_all(folder, trials, curves, intervals)
    print(f"{text}\nWritten to {folder} in {(time.monotonic() - began) / 60:.1f} minutes.")


if __name__ == "__main__":
    main()
