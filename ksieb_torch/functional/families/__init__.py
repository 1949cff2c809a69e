"""Reward families. A new one is one file, and an entry in ``FAMILIES``."""

from ksieb_torch.functional.families.base import ArmEvidence, Family, RewardScale, working_response
from ksieb_torch.functional.families.binary import Binary
from ksieb_torch.functional.families.real import Real

__all__ = ["FAMILIES", "MANY", "ArmEvidence", "Family", "RewardScale", "working_response"]

MANY = 3
"""With this many different rewards, how many more there are does not matter."""

FAMILIES: dict[str, Family] = {"real": Real(), "binary": Binary()}
"""A saved policy names its family by its place here, so new ones go last."""
