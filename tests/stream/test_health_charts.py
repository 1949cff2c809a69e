"""TensorBoard's charts of health, and of named columns."""

import numpy as np
import pandas as pd
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.tensorboard import SummaryWriter

from ksieb_torch import KSiege
from ksieb_torch.stream import Monitor


@pytest.mark.filterwarnings("error:TensorBoard")
@pytest.mark.parametrize("form", [dict, pd.DataFrame])
def test_they_show_ids_what_matters_and_when_tracking_broke(form, tmp_path):
    policy = KSiege(context={"user": "id", "shop": "id", "age": "number"}, n_arms=2, seed=0)
    random, users = np.random.default_rng(0), set()
    with SummaryWriter(tmp_path) as writer:
        monitor = Monitor(policy, writer, log_every=200)
        for step in range(12):
            user, shop, age = random.integers([[400], [6], [80]], size=(3, 200))
            x = form({"user": user, "shop": shop, "age": age})
            decision = policy.act(x)
            clicked = (random.random(200) < 0.15 + 0.5 * (shop % 2)) * (step < 10)
            policy.update(x, decision.arm, clicked, decision.propensity)
            monitor.record(clicked, x=x)
            users.update(user.tolist() if step < 10 else ())  # The spell is not learned.
        monitor.finish()

    events = EventAccumulator(str(tmp_path)).Reload()

    def values(tag):
        return [point.value for point in events.Scalars(tag)]

    assert values("2. Health/1. warnings") == [0] * 10 + [2] * 2  # The fall, and the spell.
    assert values("2. Health/8. level of all arms")[:10] == [0] * 10
    assert values("2. Health/9. wild rewards")[-1] == 0
    assert values("2. Health/7. observed reward")[-1] == pytest.approx(policy.health().observed)
    assert values("2. Health/2. observed less predicted reward")[-1] < -0.2
    assert (
        b"was predicted"
        in events.Tensors("2. Health/what is wrong/text_summary")[0].tensor_proto.string_val[0]
    )
    assert (values("ids/shop")[-1], values("new_ids/user")[-1]) == (
        6,
        pytest.approx(len(users), abs=1),
    )
    assert values("column_importance/shop")[-1] > 2 * values("column_importance/user")[-1]
    assert values("reward_width/0: arm0")
