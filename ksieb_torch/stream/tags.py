"""TensorBoard's tags for arms and features, and writing scalars under them."""

from tensorboard.compat.proto.summary_pb2 import Summary
from torch.utils.tensorboard import FileWriter, SummaryWriter

from ksieb_torch.policy.bandit import Bandit

TOTALS = ("reward", "regret")
# TensorBoard sorts the groups of tags by name, and opens the first two.
PICTURE = "1. Overview/2. shares and drivers"
HEALTH = "2. Health/"
OPENING_COPIES = {
    "bandit/reward": "1. Overview/1. reward",
    "bandit/page_reward": "1. Overview/1. reward of a page",
    "bandit/regret": "1. Overview/3. regret",
    "bandit/total_reward": "2. Totals/1. reward",
    "bandit/total_regret": "2. Totals/2. regret",
}
FAMILIES = (
    "1. Overview/",
    HEALTH,
    "2. Totals/",
    "anytime_index_width/",
    "anytime_lower/",
    "anytime_reward_width/",
    "anytime_upper/",
    "bandit/",
    "column_importance/",
    "coverage/",
    "effective_sample_size/",
    "explained/",
    "explained_by_index/",
    "ids/",
    "index/",
    "index_angle/",
    "index_width/",
    "link/",
    "min_eigenvalue/",
    "misfit/",
    "new_ids/",
    "position_factor/",
    "reward_width/",
    "running_regret/",
    "running_reward/",
    "share/",
    "warnings/",
    "weights/",
)


def counts_rounds(tag: str) -> bool:
    """Whether a tag is a monitor's, whose step is the round."""
    return tag.startswith(FAMILIES)


def numbered(names: list[str]) -> list[str]:
    """Each name as it is, after its number: so ``a/b`` and ``c`` never meet ``a`` and ``b/c``."""
    return [f"{number}: {name}" for number, name in enumerate(names)]


def arm_tags(policy: Bandit) -> list[str]:
    """A ranker has one model, whose tag is that of the releases."""
    return numbered(getattr(policy, "arm_names", ["shared"]))


def file_writer(writer: SummaryWriter) -> FileWriter:
    if writer.file_writer is None:
        writer.add_scalars("", {})  # This writes nothing, and opens a closed writer again.
    assert writer.file_writer is not None
    return writer.file_writer


def write_scalars(writer: SummaryWriter, scalars: dict[str, float], step: int) -> None:
    """All in one event. ``add_scalar`` makes an event of each, and each event opens the file."""
    values = [Summary.Value(tag=tag, simple_value=value) for tag, value in scalars.items()]
    file_writer(writer).add_summary(Summary(value=values), step)
