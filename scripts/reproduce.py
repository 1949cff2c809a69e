"""Make the paper's figures and tables, for its algorithm (the preset) and for the default.

Finished runs are kept in the output folder: stop at any time, and the same command goes on.
"""

import argparse
import sys
from importlib.util import find_spec
from pathlib import Path

from parallel import run_all
from reproduction import plan


def parse(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("data", type=Path, nargs="?", help="the folder that holds rice.arff and eeg.arff")
    add("--out", type=Path, default=Path("runs/paper"), help="default: %(default)s")
    add("--quick", action="store_true", help="a few short runs, to see that everything works")
    add("--studies", nargs="+", choices=plan.STUDIES, default=plan.STUDIES)
    add("--estimators", nargs="+", choices=plan.ESTIMATORS, default=plan.ESTIMATORS)
    add("--replications", type=int, metavar="N", help="in place of each study's own number")
    add("--workers", type=int, metavar="N", help="processes; by default one for each core")
    arguments = parser.parse_args(argv)

    for name, least in (("replications", 2), ("workers", 1)):
        if (value := getattr(arguments, name)) is not None and value < least:
            parser.error(f"--{name} must be at least {least}; got {value}")
    if set(arguments.estimators) == {"preset-options"} and "simulation" not in arguments.studies:
        parser.error("preset-options is run in the simulation study alone")
    for study in sorted({"rice", "eeg"} & set(arguments.studies)):
        if arguments.data is None:
            parser.error("give the data's folder, or pass --studies simulation growth")
        if not (arguments.data / f"{study}.arff").is_file():
            parser.error(f"{arguments.data} has no {study}.arff; docs/paper.md says where it is")
        if find_spec("sklearn") is None:
            parser.error('the logistic model needs scikit-learn: pip install ".[paper]"')
    return arguments


def reproduce(arguments: argparse.Namespace) -> None:
    # These load torch and Matplotlib, which --help and a mistyped flag need not wait for.
    from reproduction import cache, datasets, results, runs, tables
    from reproduction.real_data_figures import draw_real_data
    from reproduction.simulation_figures import draw_growth, draw_simulation

    sizes = plan.QUICK if arguments.quick else plan.FULL
    folder = arguments.out / ("quick" if arguments.quick else "full")
    chosen = [study for study in plan.STUDIES if study in arguments.studies]
    estimators = [name for name in plan.ESTIMATORS if name in arguments.estimators]
    data = {name: datasets.load(arguments.data, name) for name in datasets.LAYOUTS.keys() & chosen}
    digests = {name: dataset.digest for name, dataset in data.items()}
    paths = {
        job: cache.path_of(folder / "cache", job, digests.get(study, ""))
        for study in chosen
        for estimator in estimators
        for job in plan.jobs_of(study, estimator, sizes[study], arguments.replications)
    }
    folder.mkdir(parents=True, exist_ok=True)

    missing = [job for job, path in paths.items() if cache.read(path) is None]
    print(f"{len(paths) - len(missing):,} of {len(paths):,} runs are already done.", flush=True)
    if missing:
        work = [
            (jobs, data.get(jobs[0].study), [paths[job] for job in jobs])
            for jobs in runs.tasks(missing)
        ]
        run_all(runs.run_and_store, work, arguments.workers, "tasks")

    finished = ((job, cache.read(path)) for job, path in paths.items())
    for name, study in results.grouped(finished).items():
        if name == "simulation":
            text = tables.simulation(study)
            draw_simulation(study, folder)
        elif name == "growth":
            text = tables.growth(study)
            draw_growth(study, folder)
        else:
            text = tables.real_data(study, name, data[name])
            draw_real_data(study, name, data[name], folder)
        (folder / f"{name}.md").write_text(text, encoding="utf-8")
    print(f"The tables and figures are in {folder}.")


def main(argv: list[str] | None = None) -> None:
    arguments = parse(argv)
    try:
        reproduce(arguments)
    except (OSError, ValueError) as error:
        sys.exit(f"reproduce.py: error: {error}")
    except KeyboardInterrupt:
        print("Stopped. The same command goes on from the finished runs.", file=sys.stderr)
        sys.exit(130)


if __name__ == "__main__":
    main()
