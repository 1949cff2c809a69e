"""An actor exported with its exploration, and the metadata that an actor carries."""

import subprocess
import sys

import numpy as np
import pytest
import torch

from ksieb_torch import Actor, KSiege
from tests.effects import kit as shop
from tests.kit import D, normal, trained

BATCH = torch.export.Dim("batch")


def assert_draws_follow(arm, propensity, probs):
    torch.testing.assert_close(propensity, probs.gather(1, arm[:, None])[:, 0])
    counts = torch.bincount(arm, minlength=probs.shape[1])
    assert ((counts - probs.sum(0)).abs() <= 4 * (probs * (1 - probs)).sum(0).sqrt()).all()


@pytest.mark.parametrize(
    ("kind", "options"), [("default", {"explorer": "squarecb"}), ("preset", {})]
)
def test_an_export_draws_as_its_actor_does_with_a_mask_a_boost_and_a_retired_arm(kind, options):
    torch.manual_seed(0)
    policy = trained(kind, **options)
    policy.add_arm()
    policy.update(normal(1, D), [policy.n_arms - 1], [0.0], 0.5)
    policy.retire_arm(1)
    x, boost = normal(3000, D), normal(3000, policy.n_arms, seed=1)
    mask = torch.rand(boost.shape) < 0.7
    mask[:, 0] = True
    actor, given = policy.actor(), (x, mask, boost)
    example = tuple(one[:5] for one in given)
    program = torch.export.export(actor.exportable(), example, dynamic_shapes=[{0: BATCH}] * 3)
    assert_draws_follow(*program.module()(*given), actor.probs(x, mask, boost=boost))


def test_exported_slates_of_ids_run_with_torch_alone(tmp_path):
    actor = shop.trained(epsilon=0.3).actor(0)
    x = {name: torch.as_tensor(one) for name, one in shop.shop(3000, seed=1)[0].items()}
    shapes = ({name: {0: BATCH} for name in x},)
    program = torch.export.export(
        actor.exportable(k=5), (shop.part(x, slice(5)),), dynamic_shapes=shapes
    )
    torch.export.save(program, tmp_path / "actor.pt2")
    torch.save(x, tmp_path / "x")
    script = (
        "import sys, torch; sys.modules['ksieb_torch'] = None; torch.manual_seed(0);"
        "torch.save(torch.export.load('actor.pt2').module()(torch.load('x')), 'slate')"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    arm, propensity = torch.load(tmp_path / "slate")
    assert_draws_follow(arm[:, 0], propensity[:, 0], actor.probs(x))
    assert (arm.sort().values == torch.arange(-1, 4)).all()
    assert (arm[:, -1] == -1).all()


def test_a_preset_that_is_warming_up_is_not_exported():
    with pytest.raises(ValueError, match="take turns"):
        KSiege.paper(2, 3).actor().exportable()


def test_an_actor_carries_only_the_metadata_that_it_is_given(tmp_path):
    policy, given = KSiege(2, 3), {"encoder": "v7", "layers": [1, 2]}
    policy.metadata["user"] = "someone"
    actor = policy.actor(metadata=given)
    given["layers"].append(3)
    actor.metadata["layers"].append(4)
    actor.save(tmp_path / "actor")
    assert Actor.load(tmp_path / "actor").metadata == {"encoder": "v7", "layers": [1, 2]}
    assert policy.actor().metadata == {}


@pytest.mark.parametrize("metadata", ["v7", {1: 2}, {"a": np.zeros(2)}, {"a": np.nan}])
def test_metadata_that_a_file_could_not_give_back_is_refused(metadata):
    with pytest.raises(ValueError, match="metadata must"):
        KSiege(2, 3).actor(metadata=metadata)
