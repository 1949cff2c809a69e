"""Boosted trees, for causes that no smooth model follows. Only they need scikit-learn."""

import numpy as np

from ksieb_torch.experiment.basis import MOST_FITTED
from ksieb_torch.experiment.rows import FOLDS, Array, Codes

FEWEST_OF_A_CLASS = 40
SETTINGS = {
    "learning_rate": 0.25,
    "max_leaf_nodes": 8,
    "max_iter": 200,
    "early_stopping": True,
    "validation_fraction": 0.2,
    "n_iter_no_change": 8,
    "l2_regularization": 1.0,
    "random_state": 0,
}


def chances_by_trees(features: Array, got: np.ndarray, fold: Codes) -> Array | None:
    """Each row's chance that ``got`` is true, by trees that were grown without its fold."""
    from sklearn.ensemble import HistGradientBoostingClassifier

    chances = np.empty(len(got))
    for each in range(FOLDS):
        fitted, own = np.flatnonzero(fold[:MOST_FITTED] != each), fold == each
        if np.bincount(got[fitted], minlength=2).min() < FEWEST_OF_A_CLASS or not own.any():
            return None
        model = HistGradientBoostingClassifier(**SETTINGS).fit(features[fitted], got[fitted])
        chances[own] = model.predict_proba(features[own])[:, 1]
    return chances


def baseline_by_trees(features: Array, arm: Codes, reward: Array, fold: Codes) -> Array | None:
    """Each row's reward under the commonest arm, likewise."""
    from sklearn.ensemble import HistGradientBoostingRegressor

    baseline, usual = np.empty(len(arm)), np.bincount(arm).argmax()
    standard = (reward - reward.mean()) / reward.std()
    for each in range(FOLDS):
        fitted, own = np.flatnonzero(fold[:MOST_FITTED] != each), fold == each
        if len(fitted) < 2 * FEWEST_OF_A_CLASS or not own.any():
            return None
        model = HistGradientBoostingRegressor(**SETTINGS)
        # With the arm beside them, the features are not credited with its effect.
        model.fit(np.column_stack([features[fitted], arm[fitted]]), standard[fitted])
        baseline[own] = model.predict(np.column_stack([features[own], np.full(own.sum(), usual)]))
    return baseline * reward.std()
