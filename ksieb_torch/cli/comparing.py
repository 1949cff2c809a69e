"""``ksieb compare``: several policies on the same worlds, over many seeds."""

import csv
import io
import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch

from ksieb_torch.baselines import LinTS, LinUCB, Uniform
from ksieb_torch.cli import terminal
from ksieb_torch.cli.flags import Reading
from ksieb_torch.cli.folder import COMPARISON_FILES, RunFolder
from ksieb_torch.cli.learner import TABLE_WARM_START, check_device
from ksieb_torch.data.inputs import check_number
from ksieb_torch.policy.ksiege import KSiege
from ksieb_torch.report.words import plural
from ksieb_torch.stream import LabelledTable, Simulation, compare_policies
from ksieb_torch.stream.comparison import PolicyComparison, Standing
from ksieb_torch.tables import ReadOptions, read_labelled

ROUNDS = 1000
USUAL_POLICIES = ("default", "paper", "linucb", "lints", "uniform")
ALPHAS = (0.1, 0.25, 1.0)
"""A baseline's scale matters much, so by default each of these is tried."""

Makers = dict[str, Callable[..., Any]]


class Request(NamedTuple):
    file: Path | None
    label: str | None
    reading: Reading
    simulation: dict[str, Any]
    """The arguments of ``Simulation`` that were given."""
    policies: list[str]
    rounds: int | None
    seeds: int
    batch_size: int
    workers: int | None


def compare(request: Request, device: str, folder: RunFolder, as_json: bool) -> None:
    check_device(device)
    policies = _makers(request.policies, is_table=request.file is not None)
    world, rounds, notes = _simulation(request) if request.file is None else _table(request)
    terminal.say(notes, aside=as_json)
    result = compare_policies(
        policies,
        world,
        rounds,
        request.seeds,
        request.batch_size,
        device=device,
        workers=request.workers,
        progress=terminal.shows_progress(),
    )
    table, figure = COMPARISON_FILES
    folder.claim(to_write=COMPARISON_FILES)
    folder.write_text(table, _as_csv(result))
    with folder.writing(figure) as partial_file:
        result.plot().savefig(partial_file, format="png", dpi=130)
    if as_json:
        facts = {"command": "compare", "measure": result.measure, "rounds": rounds}
        rows = [row._asdict() for row in result.table()]
        terminal.print_json(facts | {"seeds": request.seeds, "policies": rows, "notes": notes})
    else:
        terminal.say(["", *str(result).splitlines(), ""])
    terminal.say([f"Wrote {folder / table} and {folder / figure}."], aside=as_json)


def _makers(given: list[str], is_table: bool) -> Makers:
    plain: Makers = {"default": KSiege, "paper": KSiege.paper, "uniform": Uniform}
    if is_table:
        plain["paper"] = partial(KSiege.paper, warm_start=TABLE_WARM_START)
    scaled: Makers = {"linucb": LinUCB, "lints": LinTS}
    makers: Makers = {}
    for entry in [one.strip() for each in given for one in each.split(",")] or USUAL_POLICIES:
        name, _, scale = entry.partition(":")
        if entry in plain:
            makers[entry] = plain[entry]
        elif name in scaled:
            for alpha in [_alpha(entry, scale)] if scale else ALPHAS:
                makers[f"{name}:{alpha:g}"] = partial(scaled[name], alpha=alpha)
        else:
            raise ValueError(
                f"--policies takes {', '.join(USUAL_POLICIES)}, or a baseline with its α, as in "
                f"linucb:0.5; got {entry!r}"
            )
    return makers


def _alpha(entry: str, text: str) -> float:
    try:
        return check_number("α", float(text), 0)
    except ValueError:
        raise ValueError(f"--policies: the α in {entry!r} must be a number of at least 0") from None


def _simulation(request: Request) -> tuple[Any, int, list[str]]:
    if request.label is not None or request.reading:
        raise ValueError("--label and the flags for reading need a FILE")
    if request.simulation.get("reward") == "binary" and "noise" in request.simulation:
        raise ValueError("--noise cannot go with --reward binary, whose rewards are 0 or 1")
    world = partial(Simulation, **request.simulation)
    first = world()
    paid = "clicks" if first.reward == "binary" else f"noise of standard deviation {first.noise:g}"
    features = plural(first.n_features, "normal feature")
    if first.correlation:
        features += f" with correlation {first.correlation:g}"
    note = f"Each seed simulates {features} and {first.n_arms:,} arms of its own, with {paid}."
    return world, request.rounds or ROUNDS, [note]


def _table(request: Request) -> tuple[Any, int, list[str]]:
    assert request.file is not None
    if request.simulation:
        raise ValueError(
            "--features, --arms, --noise, --link, --reward and --correlation are for a simulation, "
            "and cannot go with a FILE"
        )
    if request.label is None:
        raise ValueError("--label must name the FILE's column of classes")
    options = ReadOptions(**request.reading)
    table = read_labelled(request.file, request.label, options, progress=terminal.shows_progress())
    x = table.x / table.x.abs().amax(0).clamp(min=1)  # So that no square overflows.
    varies = x.amax(0) > x.amin(0)
    x = torch.where(varies, (x - x.mean(0)) / x.std(0, correction=0), 0.0)
    rounds = min(request.rounds or ROUNDS, len(x))
    notes = [
        *table.notes,
        f"Each seed plays {rounds:,} of the {plural(len(x), 'row')}, shuffled and standardised. "
        "The regret is the number of mistakes.",
    ]
    if request.rounds and request.rounds > rounds:
        notes.append(f"--rounds asks for {request.rounds:,}, but no row is played twice.")
    return LabelledTable(x, table.labels), rounds, notes


def _as_csv(result: PolicyComparison) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["policy", result.measure, *Standing._fields[2:]])
    for name, *numbers in result.table():
        writer.writerow([name, *("" if math.isnan(one) else one for one in numbers)])
    return text.getvalue()
