"""TensorBoard's tags for arms and features."""

from ksieb_torch.policy.intervals import Intervals
from ksieb_torch.stream.figures import arm_names


def numbered(names: list[str]) -> list[str]:
    """Each name as it is, after its number: so ``a/b`` and ``c`` never meet ``a`` and ``b/c``."""
    return [f"{number}: {name}" for number, name in enumerate(names)]


def arm_tags(policy: Intervals) -> list[str]:
    return numbered(arm_names(policy))
