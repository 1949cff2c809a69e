"""The names by which a policy takes a data frame's columns."""

from ksieb_torch.data.frames import Names
from ksieb_torch.policy.bandit import Bandit


def column_names(policy: Bandit) -> Names:
    """``None`` for a policy that was given no names, and so takes columns in their order."""
    names = policy.feature_names
    return names if any(name != f"x{place}" for place, name in enumerate(names)) else None
