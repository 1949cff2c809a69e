"""Write the saved files of a new format version: ``python -m tests.policy.saved.make``.

The files of a released version are never made again.
"""

from pathlib import Path

import torch
from safetensors.torch import save_file

from ksieb_torch import RewardJoiner
from ksieb_torch.storage import versions
from tests.effects import kit as with_ids
from tests.kit import KINDS, play, problem, trained

if __name__ == "__main__":
    for kind in KINDS:
        stem = Path(__file__).with_name(f"v{versions.POLICY}-{kind}")
        policy, (x, rewards) = trained(kind, 96), problem(kind, 20, seed=1)
        policy.save(f"{stem}.safetensors")
        after = {"expected": policy(x), "index": policy.index_interval().estimate}
        after |= {"x": x, "rewards": rewards, "arm": play(policy, x, rewards)[0]}
        save_file(
            {name: value.contiguous() for name, value in after.items()}, f"{stem}-next.safetensors"
        )

    stem = Path(__file__).with_name(f"actor-v{versions.ACTOR}")
    actor, x = trained("default", explorer="squarecb").actor(), problem("default", 20, seed=1)[0]
    actor.save(f"{stem}.safetensors")
    after = {"x": x, "expected": actor(x).contiguous(), "probs": actor.probs(x)}
    save_file(after, f"{stem}-next.safetensors")

    here = Path(__file__).parent
    ranker, x = with_ids.trained(count=150), with_ids.shop(3)[0]
    ranker.save(here / f"v{versions.POLICY}-ids.safetensors")
    ranker.actor().save(here / f"actor-v{versions.ACTOR}-ids.safetensors")
    after = {name: torch.tensor(values) for name, values in x.items()}
    after["expected"] = ranker(x).contiguous()
    save_file(after, here / f"v{versions.POLICY}-ids-next.safetensors")

    joiner = RewardJoiner(ranker := with_ids.build(), timeout=60)
    joiner.add(["a", "b", "c"], x, ranker.slate(x, 2), now=0)
    joiner.reward("a", 1.0, position=1)
    joiner.save(here / f"joiner-v{versions.JOINER}.safetensors")
