"""``ksieb simulate``: the paper's simulation, where the truth is known."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ksieb_torch.cli import terminal
from ksieb_torch.cli.folder import DECISIONS, RunFolder
from ksieb_torch.cli.learner import Learner, Method, check_device, pieces
from ksieb_torch.cli.playing import Game
from ksieb_torch.cli.results import publish
from ksieb_torch.functional.sphere import angle_degrees
from ksieb_torch.policy.ksiege import KSiege
from ksieb_torch.report.history import History
from ksieb_torch.report.words import plural
from ksieb_torch.stream import Simulation
from ksieb_torch.tables import DECISION_COLUMNS, CsvWriter

WARM_START = 50
LINKS = {
    "paper": "The links are 0.6 + 0.4·tanh(u) and 0.4 - 0.4·tanh(u), taken in turn.",
    "common": "Every arm's link is 0.6 + 0.4·tanh(u).",
}


class Request(NamedTuple):
    rounds: int
    features: int
    arms: int
    noise: float
    link: str
    batch_size: int


def simulate(
    request: Request, method: Method, device: str, folder: RunFolder, as_json: bool
) -> int:
    """Returns the exit code."""
    check_device(device)
    features = [f"x{i}" for i in range(request.features)]
    policy = method.build(features, [f"arm{i}" for i in range(request.arms)], WARM_START).to(device)
    world = Simulation(len(features), request.noise, method.seed, request.link, n_arms=request.arms)

    def columns(rounds: Tensor) -> dict[str, Any]:
        x = world.contexts(slice(int(rounds[0]), int(rounds[-1]) + 1))
        return {"row": rounds + 1, **dict(zip(features, x.T, strict=True))}

    own = {"batch_size": request.batch_size, "noise": request.noise, "link": request.link}
    game = Game(Learner(policy, {}), world, folder, method.settings() | own, columns)
    notes = [
        f"Simulated {plural(len(features), 'standard normal feature')} and {request.arms:,} arms "
        f"with random directions, under noise of standard deviation {request.noise:g}.",
        LINKS[request.link],
    ]
    folder.claim(to_write=(DECISIONS,))
    terminal.say(notes, aside=as_json)
    with CsvWriter(folder / DECISIONS, [*DECISION_COLUMNS, *features]) as decisions:
        game.play(request.rounds, decisions)
    if game.signal:
        terminal.say([f"Stopped and saved after round {policy.rounds:,}."], aside=True)
    if game.arms:
        history, rewards = _against_true_rewards(game, world)
        facts = {"command": "simulate", "source": None, "notes": notes} | game.facts() | rewards
        facts |= _true_directions(policy, world) | game.learner.describe()
        publish(folder, game.learner, facts, history, as_json)
    return game.exit_code


def _against_true_rewards(game: Game, world: Simulation) -> tuple[History, dict[str, Any]]:
    arm, reward = game.played()
    parts = pieces(len(arm), world.n_features + world.n_arms)
    best = int(torch.stack([world.expected_rewards(part).sum(0) for part in parts]).sum(0).argmax())

    def means(part: slice) -> Tensor:
        expected = world.expected_rewards(part)
        pulled = expected.gather(1, torch.from_numpy(arm[part, None]))[:, 0]
        return torch.stack([pulled, expected[:, best], expected.amax(1)])

    pulled, best_arm, oracle = torch.cat([means(part) for part in parts], 1).numpy()
    facts = {
        "best_arm": {"name": game.learner.policy.arm_names[best], "estimate": best_arm.mean()},
        "regret": float((oracle - pulled).sum()),
    }
    return History.of(arm, world.n_arms, earned=reward, best_arm=best_arm, oracle=oracle), facts


def _true_directions(policy: KSiege, world: Simulation) -> dict[str, Any]:
    estimate = policy.index_interval().estimate.cpu()
    opposed = (estimate * world.directions).sum(1, keepdim=True) < 0
    truth = torch.where(opposed, -world.directions, world.directions)
    rows = [dict(zip(policy.feature_names, row, strict=True)) for row in truth.tolist()]
    angles = angle_degrees(estimate, truth).tolist()
    return {
        "true_index": dict(zip(policy.arm_names, rows, strict=True)),
        "index_error_degrees": dict(zip(policy.arm_names, angles, strict=True)),
    }
