"""``ksieb fit`` and ``ksieb evaluate``: learning from a log, and scoring a policy on one."""

from contextlib import suppress
from dataclasses import asdict, replace
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from ksieb_torch.cli import terminal
from ksieb_torch.cli.flags import Reading
from ksieb_torch.cli.folder import POLICY, RunFolder
from ksieb_torch.cli.learner import Learner, Method, check_device, pieces
from ksieb_torch.inference.off_policy import off_policy_values
from ksieb_torch.policy.evaluation import evaluate
from ksieb_torch.report.history import History, stretch_ends
from ksieb_torch.report.summary import LEVEL, finite
from ksieb_torch.report.words import plural
from ksieb_torch.tables import Encoding, Log, ReadOptions, TableError, read_log

UNIFORM = "uniform"


class LogFile(NamedTuple):
    path: Path
    arm: str
    reward: str
    propensity: str
    reading: Reading

    def read(self, encoding: Encoding | None = None, arms: list[str] | None = None) -> Log:
        return read_log(
            self.path,
            ReadOptions(**self.reading),
            arm=self.arm,
            reward=self.reward,
            propensity=self.propensity,
            encoding=encoding,
            arm_names=arms,
            progress=terminal.shows_progress(),
        )

    def read_for(self, learner: Learner) -> Log:
        """Under a saved policy's columns and arms. A log from Python may give arms by number."""
        encoding, names = learner.encoding(), learner.policy.arm_names
        try:
            return self.read(encoding, names)
        except TableError:
            if "encoding" not in learner.record and not any(map(str.isdecimal, names)):
                with suppress(TableError):
                    log = self.read(encoding, [str(arm) for arm in range(len(names))])
                    return replace(log, notes=[*log.notes, "Matched the arms by their numbers."])
            raise


def fit(file: LogFile, method: Method, device: str, folder: RunFolder, as_json: bool) -> None:
    from ksieb_torch.cli.results import publish  # Only fit needs Matplotlib.

    check_device(device)
    log = file.read()
    learner = Learner.for_table(log, log.arm_names, method, device)
    order, note = _order(len(log.arm), method)
    learner_weight, notes = _learn(learner, log, order), [*log.notes, note]

    n_arms = len(log.arm_names)
    best = int(torch.bincount(log.arm, log.reward / log.propensity, n_arms).argmax())
    best_weight = (log.arm == best) / log.propensity
    # The best of many noisy estimates is too high, so its interval must hold for all arms at once.
    best_value = _ips(best_weight, log.reward, 1 - (1 - LEVEL) / n_arms)
    facts = {
        "command": "fit",
        "source": file.path.name,
        "settings": asdict(method),
        "notes": notes,
        "interrupted": False,
        "rounds": len(log.arm),
        "mean_reward": float(log.reward.mean()),
        "best_arm": {"name": log.arm_names[best], **best_value},
        "progressive_ips": _ips(learner_weight, log.reward, LEVEL),
    }
    history = History.of(
        log.arm.numpy(),
        n_arms,
        earned=log.reward.numpy(),
        best_arm=(best_weight * log.reward).numpy(),
        learner=(learner_weight * log.reward).numpy(),
    )
    folder.claim()
    terminal.say(notes, aside=as_json)
    learner.save(folder, POLICY)
    publish(folder, learner, facts, history, as_json)


def score(policy: str, file: LogFile, level: float, device: str, as_json: bool) -> None:
    check_device(device)
    if not 0 < level < 1:
        raise ValueError(f"--level must lie between 0 and 1, such as 0.95; got {level}")
    learner = None if policy == UNIFORM else Learner.load(Path(policy), device)
    log = file.read_for(learner) if learner else file.read()
    notes, n_arms = list(log.notes), len(log.arm_names)
    feedback = log.arm, log.reward, log.propensity
    if learner:
        found = evaluate(learner.policy, learner.inputs(log.x), *feedback, level=level)
    else:
        probs = torch.full((n_arms,), 1 / n_arms, dtype=torch.float64)
        found = evaluate(probs, log.x.to(device), *feedback, level=level)
        notes.append(f"The uniform policy draws among the {plural(n_arms, 'arm')} in the log.")
    extras = {"logged_mean_reward": float(log.reward.mean()), "level": level, "notes": notes}
    result = finite(asdict(found) | extras)

    terminal.say(notes, aside=as_json)
    if as_json:
        terminal.print_json(result)
    else:
        terminal.say(terminal.evaluation_lines(result))
    terminal.say((f"Warning: {warning}" for warning in found.warnings), aside=as_json)


def _order(rows: int, method: Method) -> tuple[Tensor, str]:
    """The order in which to learn a log, which may be sorted by reward or arm, and its note."""
    if method.half_life is not None:
        return torch.arange(rows), "Learned in the file's order, which --half-life takes for time."
    order = torch.from_numpy(np.random.default_rng(method.seed).permutation(rows))
    return order, f"Learned the rows in an order shuffled with seed {method.seed}."


def _learn(learner: Learner, log: Log, order: Tensor) -> Tensor:
    """Returns each row's importance weight from before it was learned, in the file's order."""
    policy, weights = learner.policy, torch.empty_like(log.propensity)
    starts = {piece.start for piece in pieces(len(log.x), policy.n_features + policy.n_arms)}
    edges = sorted({*starts, *stretch_ends(len(log.x), most=50)})
    hidden = not terminal.shows_progress()
    with tqdm(desc="Learning", total=len(log.x), unit="row", leave=False, disable=hidden) as bar:
        for rows in (order[start:stop] for start, stop in pairwise(edges)):
            x, arm, propensity = learner.inputs(log.x[rows]), log.arm[rows], log.propensity[rows]
            weights[rows] = policy.probs(x).cpu().gather(1, arm[:, None])[:, 0] / propensity
            policy.update(x, arm, log.reward[rows], propensity)
            bar.update(len(arm))
    return weights


def _ips(weight: Tensor, reward: Tensor, level: float) -> dict[str, Any]:
    """A policy's value, its ``gain`` over the log on the same rows, and the reasons for doubt."""
    # With these stand-ins for a reward model, the doubly robust terms are (weight - 1) · reward.
    found = off_policy_values(weight, reward, torch.zeros_like(reward), -reward, level)
    return {**asdict(found.ips), "gain": asdict(found.doubly_robust), "warnings": found.warnings}
