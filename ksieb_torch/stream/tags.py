"""TensorBoard's tags for arms and features, and writing scalars under them."""

from tensorboard.compat.proto.summary_pb2 import Summary
from torch.utils.tensorboard import SummaryWriter

from ksieb_torch.plots.links import arm_names
from ksieb_torch.policy.intervals import Intervals


def numbered(names: list[str]) -> list[str]:
    """Each name as it is, after its number: so ``a/b`` and ``c`` never meet ``a`` and ``b/c``."""
    return [f"{number}: {name}" for number, name in enumerate(names)]


def arm_tags(policy: Intervals) -> list[str]:
    return numbered(arm_names(policy))


def write_scalars(writer: SummaryWriter, scalars: dict[str, float], step: int) -> None:
    """All in one event. ``add_scalar`` makes an event of each, and each event opens the file."""
    values = [Summary.Value(tag=tag, simple_value=value) for tag, value in scalars.items()]
    writer._get_file_writer().add_summary(Summary(value=values), step)
