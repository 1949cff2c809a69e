"""``ksieb predict``: a saved policy's choices for new rows."""

import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ksieb_torch.cli import terminal
from ksieb_torch.cli.flags import Reading
from ksieb_torch.cli.folder import POLICY, same_file
from ksieb_torch.cli.learner import Learner, check_device, pieces
from ksieb_torch.report.words import named, plural
from ksieb_torch.storage.atomic import replacing
from ksieb_torch.tables import CsvWriter, ReadOptions, read_contexts
from ksieb_torch.tables.reader import errors_about


class Request(NamedTuple):
    greedy: bool
    seed: int | None
    intervals: bool


def predict(
    policy_path: Path, file: Path, reading: Reading, request: Request, device: str, out: Path | None
) -> None:
    check_device(device)
    if any(same_file(source, out) for source in (file, policy_path, policy_path / POLICY)):
        raise ValueError(f"{out} is an input file; choose another --out")
    learner = Learner.load(policy_path, device)
    policy, progress = learner.policy, terminal.shows_progress()
    table = read_contexts(file, learner.encoding(), ReadOptions(**reading), progress=progress)

    with errors_about(file):
        offered = table.offered(policy.arm_names)

    kinds = ("reward", "lower", "upper") if request.intervals else ("reward",)
    names = ["row", "arm", "propensity"]
    names += [f"{kind}.{arm}" for kind in kinds for arm in policy.arm_names]
    generator = None if request.seed is None else torch.Generator().manual_seed(request.seed)
    with _destination(out) as path, CsvWriter(path, names) as writer:
        for rows in pieces(len(table.x), policy.n_features + len(names)):
            mask = None if offered is None else offered[rows]
            columns = _columns(learner, learner.inputs(table.x[rows]), mask, request, generator)
            writer.write(dict(zip(names, [table.rows[rows], *columns], strict=True)))
    written = [f"Wrote {plural(len(table.x), 'row')} to {out}"] if out else []
    if request.intervals and "unit" in learner.record:
        written.append(
            "The bounds are left empty: the policy learned several rows of each "
            f"{named([learner.record['unit']])}, and its intervals take them for independent."
        )
    terminal.say([*table.notes, *written], aside=out is None)


def _columns(
    learner: Learner,
    x: Tensor,
    mask: Tensor | None,
    request: Request,
    generator: torch.Generator | None,
) -> list[Any]:
    policy = learner.policy
    expected = policy(x).cpu()
    if request.greedy:
        barred = torch.from_numpy(policy.active == 0)
        arm = expected.masked_fill(barred if mask is None else barred | ~mask, -torch.inf).argmax(1)
        propensity = torch.ones(len(x))
    elif generator is None:
        arm, propensity, _ = policy.act(x, mask)
    else:
        probs = policy.probs(x, mask).cpu()
        drawn = torch.multinomial(probs, 1, generator=generator)
        arm, propensity = drawn[:, 0], probs.gather(1, drawn)[:, 0]
    columns = [np.array(policy.arm_names, object)[arm.cpu().numpy()], propensity]
    # The policy learned minus a reward of which less is better.
    columns += list((-expected if learner.minimizes else expected).T)
    if request.intervals and "unit" in learner.record:
        columns += [np.full(len(x), np.nan)] * (2 * policy.n_arms)
    elif request.intervals:
        band = policy.reward_interval(x)
        # A spreadsheet would take -inf for a formula, so an unknown bound is an empty cell.
        ends = [-band.upper, -band.lower] if learner.minimizes else [band.lower, band.upper]
        columns += list(torch.cat(ends, 1).nan_to_num(*[torch.nan] * 3).T)
    return columns


@contextmanager
def _destination(out: Path | None) -> Iterator[Path]:
    """A file to write. Once it is whole, it becomes ``out`` or is printed."""
    if out is not None:
        out.parent.mkdir(parents=True, exist_ok=True)
        with replacing(out) as partial:
            yield partial
        return
    with tempfile.TemporaryDirectory() as scratch:
        yield (path := Path(scratch, "predictions.csv"))
        with path.open("rb") as file:
            shutil.copyfileobj(file, sys.stdout.buffer)
