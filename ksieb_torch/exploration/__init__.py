"""Scores in, an action distribution out. A new explorer is one file, and an entry below."""

from ksieb_torch.exploration.auto import Auto
from ksieb_torch.exploration.base import Explorer
from ksieb_torch.exploration.epsilon_greedy import EpsilonGreedy
from ksieb_torch.exploration.squarecb import SquareCB
from ksieb_torch.exploration.warm_start import Turns, WarmStart

EXPLORERS: dict[str, Explorer] = {
    "auto": Auto(),
    "epsilon_greedy": EpsilonGreedy(),
    "squarecb": SquareCB(),
}
AS_PRINTED: dict[str, Explorer] = {"epsilon_greedy": EpsilonGreedy(stops_at_uniform=False)}


def explorer_named(name: str, is_preset: bool = False, turns: Turns | None = None) -> Explorer:
    if name not in EXPLORERS:
        raise ValueError(f"explorer must be one of {', '.join(EXPLORERS)}; got {name!r}")
    explorer = AS_PRINTED.get(name, EXPLORERS[name]) if is_preset else EXPLORERS[name]
    return WarmStart(explorer, Turns(*turns)) if turns else explorer
