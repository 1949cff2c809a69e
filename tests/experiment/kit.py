import numpy as np
import pandas as pd


def ends(value):
    return value.lower, value.upper


def holds(value, truth):
    return value.lower < truth < value.upper


def width(value):
    return value.upper - value.lower


def told(result):
    return " ".join([*result.notes, *result.warnings])


def hours_in(hours):
    return pd.Timestamp("2025-03-03") + pd.to_timedelta(np.round(3600 * hours), "s")


def of_counts(**arms):
    """Each arm is given as its successes and its rows."""
    reward = [np.arange(rows) < hits for hits, rows in arms.values()]
    sizes = [rows for _, rows in arms.values()]
    return {"arm": np.repeat(list(arms), sizes), "reward": np.concatenate(reward)}
