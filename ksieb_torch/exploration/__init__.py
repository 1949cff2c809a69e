"""Scores in, a law out. A new explorer is one file, and an entry in ``EXPLORERS``."""

from ksieb_torch.exploration.base import Explorer
from ksieb_torch.exploration.epsilon_greedy import as_printed, epsilon_greedy
from ksieb_torch.exploration.squarecb import squarecb

EXPLORERS: dict[str, Explorer] = {"epsilon_greedy": epsilon_greedy, "squarecb": squarecb}


def explorer_named(name: str, is_preset: bool = False) -> Explorer:
    if name not in EXPLORERS:
        raise ValueError(f"explorer must be one of {', '.join(EXPLORERS)}; got {name!r}")
    return as_printed if is_preset and EXPLORERS[name] is epsilon_greedy else EXPLORERS[name]
