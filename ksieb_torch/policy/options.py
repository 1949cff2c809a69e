"""From the constructors' arguments to checked options, and from those to a reward model."""

from collections.abc import Callable, Sequence
from typing import Any

from ksieb_torch.data.columns import Columns, Kinds, plain_kinds
from ksieb_torch.data.inputs import check_count, check_number
from ksieb_torch.exploration.schedule import PAPER_SCHEDULE, Epsilon, as_schedule
from ksieb_torch.functional.families import FAMILIES
from ksieb_torch.models.base import Model
from ksieb_torch.models.default import DefaultModel
from ksieb_torch.models.paper import PaperModel
from ksieb_torch.policy.limits import check_fits
from ksieb_torch.policy.settings import COLUMNS, Settings, checked_names, given_epsilon

HELD_ROWS = 4096
MAX_IDS = 1_000_000
NOT_THE_MODELS = ("epsilon", "explorer", *COLUMNS)


def features_of(
    n_features: int | None,
    feature_names: Sequence[str] | None,
    context: Kinds | None,
    candidates: Kinds | None,
    max_ids: int,
    n_arms: int,
) -> tuple[list[str], dict[str, Any]]:
    """The dense features' names, and the options for any named columns. A ranker has one arm."""
    if context is None and candidates is None:
        if n_features is None:
            raise ValueError("give n_features, or name the columns in context and candidates")
        check_fits(check_count("n_features", n_features, 1), n_arms)
        return checked_names("feature_names", feature_names, n_features, "x"), {}
    if n_features is not None or feature_names is not None:
        raise ValueError("give context and candidates, or n_features and feature_names; not both")
    columns = Columns.of(context, candidates, has_arms=n_arms > 1)
    check_fits(sum(column.width for column in columns.declared if column.is_dense), n_arms)
    return list(columns.feature_names), {
        "context": plain_kinds(context),
        "candidates": plain_kinds(candidates),
        "max_ids": check_count("max_ids", max_ids, 1),
    }


def shared_options(
    epsilon: Epsilon | None, explorer: str, kernel: str, weight_power: float, min_propensity: float
) -> dict[str, Any]:
    return {
        "epsilon": PAPER_SCHEDULE if epsilon is None else as_schedule(epsilon),
        "explorer": explorer if epsilon is None else given_epsilon(explorer),
        "kernel": kernel,
        "weight_power": check_number("weight_power", weight_power, 0, 1),
        "min_propensity": check_number("min_propensity", min_propensity, 0, 1),
    }


def default_options(
    n_features: int, reward: str, optimism: float, held_rows: int | None, half_life: float | None
) -> dict[str, Any]:
    if reward not in ("auto", *FAMILIES):
        raise ValueError(f"reward must be one of auto, {', '.join(FAMILIES)}; got {reward!r}")
    if held_rows is None:
        held_rows = max(HELD_ROWS, 8 * n_features)
    return {
        "reward": reward,
        "optimism": check_number("optimism", optimism, 0),
        "held_rows": check_count("held_rows", held_rows, 4 * n_features + 64),
        "half_life": None if half_life is None else check_number("half_life", half_life, 1, 1e15),
    }


def paper_options(
    warm_start: int,
    index_ridge: float,
    ridge_power: float,
    scale_ridge: bool,
    square_weights: bool,
    refresh: int | Callable[[int], int],
) -> dict[str, Any]:
    return {
        "warm_start": check_count("warm_start", warm_start, 0),
        "index_ridge": check_number("index_ridge", index_ridge, 0),
        "ridge_power": check_number("ridge_power", ridge_power, 0, 10),
        "scale_ridge": bool(scale_ridge),
        "square_weights": bool(square_weights),
        "refresh": refresh if callable(refresh) else check_count("refresh", refresh, 1),
    }


def compose(settings: Settings) -> Model:
    """The reward model that these settings describe."""
    options = {
        name: value for name, value in settings.options.items() if name not in NOT_THE_MODELS
    }
    if settings.columns:
        options["columns"] = settings.columns
    composition = PaperModel if settings.kind == "paper" else DefaultModel
    return composition(len(settings.feature_names), len(settings.arm_names), **options)
