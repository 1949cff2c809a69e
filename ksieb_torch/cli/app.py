"""The commands and their flags. Each imports its work when it runs, so help needs no torch."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option, Typer

from ksieb_torch import __version__
from ksieb_torch.cli import flags
from ksieb_torch.cli.flags import reads_a_file
from ksieb_torch.cli.folder import COMPARISON_FILES, RunFolder

app = Typer(
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)

SIMULATED = "As for simulate."
LogPath = Annotated[Path, Argument(metavar="LOG", help="A table with one row for each decision.")]


class Link(StrEnum):
    PAPER = "paper"
    COMMON = "common"


class Reward(StrEnum):
    REAL = "real"
    BINARY = "binary"


def _print_version(asked: bool) -> None:
    if asked:
        print(f"ksieb {__version__}")
        raise Exit


@app.callback()
def ksieb(
    version: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """A contextual bandit that says, with intervals, which features drive each arm."""


@app.command()
def simulate(
    rounds: Annotated[int, Option(min=1, metavar="N", help="How many rounds to play.")] = 1000,
    features: Annotated[int, Option(min=1, max=10_000, metavar="N", help="How many features.")] = 5,
    arms: Annotated[int, Option(min=2, max=10_000, metavar="N", help="How many arms.")] = 2,
    noise: Annotated[float, Option(min=0, max=1e6, metavar="SD", help="The reward's noise.")] = 0.1,
    link: Annotated[Link, Option(help="The paper's two links, or one for all arms.")] = Link.PAPER,
    seed: flags.Seed = 0,
    batch_size: flags.BatchSize = 1,
    explorer: flags.Explorer = None,
    paper: flags.Paper = False,
    half_life: flags.HalfLife = None,
    device: flags.Device = "cpu",
    out: flags.Out = None,
    overwrite: flags.Overwrite = False,
    as_json: flags.Json = False,
) -> None:
    """Play the paper's simulation, where the truth is known."""
    with RunFolder.for_new_run(out, "simulation", overwrite) as folder:
        from ksieb_torch.cli import learner, simulated

        request = simulated.Request(rounds, features, arms, noise, link.value, batch_size)
        method = learner.Method(seed, paper, half_life, explorer and explorer.value)
        raise Exit(simulated.simulate(request, method, device, folder, as_json))


@app.command()
@reads_a_file(chooses_features=True)
def run(
    file: Annotated[Path, Argument(metavar="FILE", help="A table, or a folder of Parquet.")],
    label: Annotated[
        str, Option(metavar="COL", help="The column of classes: a name, a position or 'last'.")
    ],
    reading: flags.Reading,
    rounds: Annotated[
        int | None, Option(min=1, metavar="N", help="How many rows to play; by default, all.")
    ] = None,
    keep_order: Annotated[bool, Option("--keep-order", help="Do not shuffle the rows.")] = False,
    seed: flags.Seed = 0,
    batch_size: flags.BatchSize = 1,
    explorer: flags.Explorer = None,
    paper: flags.Paper = False,
    half_life: flags.HalfLife = None,
    device: flags.Device = "cpu",
    out: flags.Out = None,
    overwrite: flags.Overwrite = False,
    resume: Annotated[bool, Option("--resume", help="Go on with the run in the folder.")] = False,
    as_json: flags.Json = False,
) -> None:
    """Play a labelled table: each class is an arm, and the right one pays 1."""
    if resume and overwrite:
        raise ValueError("--resume keeps the earlier run and --overwrite removes it; choose one")
    if resume:
        opening = RunFolder.for_resuming(out, file.stem)
    else:
        opening = RunFolder.for_new_run(out, file.stem, overwrite, file)
    with opening as folder:
        from ksieb_torch.cli import labelled, learner

        request = labelled.Request(file, label, reading, rounds, batch_size, keep_order, resume)
        method = learner.Method(seed, paper, half_life, explorer and explorer.value)
        raise Exit(labelled.run(request, method, device, folder, as_json))


@app.command()
@reads_a_file(chooses_features=True)
def compare(
    reading: flags.Reading,
    file: Annotated[
        Path | None, Argument(metavar="FILE", help="A labelled table; by default, a simulation.")
    ] = None,
    label: Annotated[str | None, Option(metavar="COL", help="The table's classes.")] = None,
    policies: Annotated[
        list[str] | None,
        Option(metavar="NAMES", help="Of default, paper, linucb[:α], lints[:α] and uniform."),
    ] = None,
    rounds: Annotated[int | None, Option(min=1, metavar="N", help="By default 1,000.")] = None,
    seeds: Annotated[int, Option(min=1, metavar="N", help="How many runs of each.")] = 20,
    features: Annotated[int | None, Option(min=1, max=10_000, metavar="N", help=SIMULATED)] = None,
    arms: Annotated[int | None, Option(min=2, max=10_000, metavar="N", help=SIMULATED)] = None,
    noise: Annotated[float | None, Option(min=0, max=1e6, metavar="SD", help=SIMULATED)] = None,
    link: Annotated[Link | None, Option(help=SIMULATED)] = None,
    reward: Annotated[Reward | None, Option(help="In a simulation, binary gives clicks.")] = None,
    correlation: Annotated[
        float | None, Option(metavar="R", help="Between every two simulated features.")
    ] = None,
    batch_size: flags.BatchSize = 1,
    workers: Annotated[
        int | None, Option(min=1, metavar="N", help="Processes; by default, one for each core.")
    ] = None,
    device: flags.Device = "cpu",
    out: flags.Out = None,
    overwrite: flags.Overwrite = False,
    as_json: flags.Json = False,
) -> None:
    """Compare policies over many seeds, on a simulation or a labelled table."""
    name = "comparison" if file is None else f"{file.stem}-comparison"
    with RunFolder.for_new_run(out, name, overwrite, file, COMPARISON_FILES) as folder:
        from ksieb_torch.cli import comparing

        world: dict[str, object] = {"n_features": features, "n_arms": arms, "noise": noise}
        world |= {"link": link, "reward": reward, "correlation": correlation}
        given = {key: value for key, value in world.items() if value is not None}
        request = comparing.Request(
            file, label, reading, given, policies or [], rounds, seeds, batch_size, workers
        )
        comparing.compare(request, device, folder, as_json)


@app.command()
@reads_a_file(chooses_features=True)
def fit(
    log: LogPath,
    reading: flags.Reading,
    arm: flags.Arm = "arm",
    reward: flags.Reward = "reward",
    control: Annotated[
        str | None, Option(metavar="ARM", help="The arm from which lifts are measured.")
    ] = None,
    propensity: flags.Propensity = None,
    unit: flags.Unit = None,
    time: flags.Time = None,
    keep: flags.Keep = None,
    missing_reward: flags.MissingReward = None,
    count: flags.Count = None,
    cap: flags.Cap = None,
    minimize: flags.Minimize = False,
    anytime: flags.Anytime = False,
    guardrails: flags.Guardrails = None,
    seed: flags.Seed = 0,
    paper: flags.Paper = False,
    half_life: flags.HalfLife = None,
    device: flags.Device = "cpu",
    out: flags.Out = None,
    overwrite: flags.Overwrite = False,
    as_json: flags.Json = False,
) -> None:
    """Say which arm of a log wins, by how much and for whom; and learn a policy from it."""
    with RunFolder.for_new_run(out, f"{log.stem}-fit", overwrite, log) as folder:
        from ksieb_torch.cli import fitting, learner
        from ksieb_torch.experiment.question import Question

        question = Question(
            arm=arm,
            reward=reward,
            propensity=propensity,
            control=control,
            unit=unit,
            time=time,
            count=count,
            keep=tuple(keep or ()),
            guardrails=tuple(guardrails or ()),
            missing_reward=missing_reward,
            cap=cap,
            minimize=minimize,
            anytime=anytime,
        )
        method = learner.Method(seed, paper, half_life)
        fitting.fit(log, reading, question, method, device, folder, as_json)


@app.command()
@reads_a_file(chooses_features=True)
def evaluate(
    policy: Annotated[
        str, Argument(metavar="POLICY", help="A policy file, a run's folder, or 'uniform'.")
    ],
    log: LogPath,
    reading: flags.Reading,
    arm: flags.Arm = "arm",
    reward: flags.Reward = "reward",
    propensity: flags.Propensity = None,
    unit: flags.Unit = None,
    keep: flags.Keep = None,
    level: Annotated[float, Option(metavar="P", help="The intervals' level.")] = 0.95,
    margin: Annotated[
        float | None,
        Option(metavar="LOSS", help="Say whether the log shows a smaller loss in mean reward."),
    ] = None,
    device: flags.Device = "cpu",
    as_json: flags.Json = False,
) -> None:
    """Estimate what a policy would have earned on another policy's log."""
    from ksieb_torch.cli import logs

    file = logs.LogFile(log, arm, reward, propensity, unit, keep or [], reading)
    logs.score(policy, file, level, margin, device, as_json)


@app.command()
@reads_a_file(chooses_features=False)
def predict(
    policy: Annotated[Path, Argument(metavar="POLICY", help="A policy file or a run's folder.")],
    file: Annotated[Path, Argument(metavar="FILE", help="New rows; columns are matched by name.")],
    reading: flags.Reading,
    intervals: Annotated[bool, Option("--intervals", help="Add 95% intervals.")] = False,
    greedy: Annotated[
        bool, Option("--greedy", help="Take the highest expected reward, and never explore.")
    ] = False,
    seed: Annotated[
        int | None,
        Option(
            min=0,
            max=flags.LARGEST_SEED,
            metavar="N",
            help="Draw with this, not the saved generator.",
        ),
    ] = None,
    device: flags.Device = "cpu",
    out: Annotated[
        Path | None, Option(metavar="CSV", help="Write here, not to standard output.")
    ] = None,
    overwrite: flags.Overwrite = False,
) -> None:
    """Choose an arm for each new row, and give every arm's expected reward."""
    if out is not None and out.exists():
        if not out.is_file():
            raise ValueError(f"--out needs the name of a plain file, and {out} is not one")
        if not overwrite:
            raise ValueError(f"{out} exists; choose another --out, or pass --overwrite")
    from ksieb_torch.cli import predictions

    request = predictions.Request(greedy, seed, intervals)
    predictions.predict(policy, file, reading, request, device, out)


@app.command()
def examples(
    out: Annotated[Path, Option(metavar="DIR", help="Where to write them.")] = Path("examples"),
    overwrite: flags.Overwrite = False,
) -> None:
    """Write two simulated tables to try the commands on: one labelled, one an experiment's log."""
    from ksieb_torch.cli.examples import write

    write(out, overwrite)


@app.command("compile")
def compile_ahead() -> None:
    """Compile for this machine now, so that the first request need not wait."""
    from ksieb_torch.policy import ahead

    folder = ahead.compile_ahead()
    if not any(folder.glob("*.nbc")):
        raise ValueError(f"{folder} cannot be written to; set NUMBA_CACHE_DIR to a folder that can")
    print(f"The compiled code is in {folder}")


@app.command()
def report(
    folder: Annotated[Path, Argument(metavar="DIR", help="A folder from run, simulate or fit.")],
    device: flags.Device = "cpu",
) -> None:
    """Make a folder's report.html again."""
    with RunFolder.for_report(folder) as held:
        from ksieb_torch.cli import results

        results.remake_report(held, device)
