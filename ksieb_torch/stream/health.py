"""The charts of a policy's health, and of its named columns."""

import math

from torch.utils.tensorboard import SummaryWriter

from ksieb_torch.policy.bandit import Bandit
from ksieb_torch.stream.tags import HEALTH, write_scalars


class HealthCharts:
    def __init__(self, policy: Bandit, writer: SummaryWriter) -> None:
        self._policy = policy
        self._writer = writer
        self._is_warning = False

    def write(self) -> None:
        health = self._policy.health()
        scalars = {
            "1. warnings": len(health.warnings),
            "2. observed less predicted reward": health.observed - health.predicted,
            "3. feature shift": health.feature_shift,
            "4. share explored": health.explored,
            "5. failed refits": health.failed_refits,
            "6. predicted reward": health.predicted,
            "7. observed reward": health.observed,
            "8. level of all arms": health.level,
            "9. wild rewards": health.wild_rewards,
        }
        known = {HEALTH + tag: value for tag, value in scalars.items() if math.isfinite(value)}
        write_scalars(self._writer, known, self._policy.rounds)
        if health.warnings or self._is_warning:
            text = "\n\n".join(health.warnings) or "There is no warning now."
            self._writer.add_text(HEALTH + "what is wrong", text, self._policy.rounds)
        self._is_warning = bool(health.warnings)


def column_scalars(policy: Bandit) -> dict[str, float]:
    scalars: dict[str, float] = {}
    for column in policy.column_summaries():
        scalars[f"column_importance/{column.name}"] = column.importance
        if column.ids is not None and column.new_ids is not None:
            scalars[f"ids/{column.name}"] = column.ids
            scalars[f"new_ids/{column.name}"] = column.new_ids
    return scalars
