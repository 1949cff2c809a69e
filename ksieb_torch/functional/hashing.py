"""Hashing integers. A back end may compile this as it is."""

from typing import Any


def mix(z: Any) -> Any:
    """SplitMix64's scrambling of int64, for a number, an array or a tensor. It is one to one."""
    z = z ^ -0x61C8864680B583EB
    z = (z ^ ((z >> 30) & 0x3FFFFFFFF)) * -0x40A7B892E31B1A47
    z = (z ^ ((z >> 27) & 0x1FFFFFFFFF)) * -0x6B2FB644ECCEEE15
    return z ^ ((z >> 31) & 0x1FFFFFFFF)
