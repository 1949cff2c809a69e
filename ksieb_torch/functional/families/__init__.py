"""Reward families. A new one is one file, and an entry in ``FAMILIES``."""

from ksieb_torch.functional.families.base import Family, RewardScale
from ksieb_torch.functional.families.binary import Binary
from ksieb_torch.functional.families.real import Real

__all__ = ["FAMILIES", "MANY", "Family", "RewardScale"]

MANY = 3
"""With this many different rewards, how many more there are does not matter."""

FAMILIES: dict[str, Family] = {"real": Real(), "binary": Binary()}
"""A saved policy names its family by its place here, so new ones go last."""
