"""Dates that are written as plain numbers, such as 20250301 or 20250301143000."""

import numpy as np

_PLACEHOLDERS = (0, -1)
_CLOCK_DIGITS = (0, 2, 4, 6)


def is_placeholder(values: np.ndarray) -> np.ndarray:
    """What a database writes where it has no time."""
    return np.isin(values, _PLACEHOLDERS)


def days_and_seconds(values: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Each value's day, as 20250301, and its seconds from midnight; `None` unless all have them."""
    if not len(values) or (values % 1).any():
        return None
    for digits in _CLOCK_DIGITS:
        if not 19000101 <= values.min() // 10**digits <= values.max() // 10**digits <= 20991231:
            continue
        days, clock = np.divmod(values, 10**digits)
        month, day = _last_two_pairs(days)
        clock = clock * 10 ** (6 - digits)
        hour, (minute, second) = clock // 10_000, _last_two_pairs(clock)
        is_day = (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
        is_time = (hour < 24) & (minute < 60) & (second < 60)
        if (is_day & is_time).all():
            return days, 3600 * hour + 60 * minute + second
    return None


def _last_two_pairs(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return values // 100 % 100, values % 100
