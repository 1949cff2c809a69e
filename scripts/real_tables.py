"""The real tables as they are: the package's own reader would clip their outliers."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.io import arff

# Each one's file, and how pandas reads it. The label is the last column unless one is named.
FILES = {
    "rice": ("rice.arff", {}),
    "eeg": ("eeg.arff", {}),
    "magic04": ("magic04.data", {"header": None}),
    "shuttle": ("shuttle.csv", {"header": None, "sep": " "}),
    "pendigits": ("pendigits.tra", {"header": None}),
    "occupancy": ("occupancy.txt", {}),
    "banknote": ("banknote.txt", {"header": None}),
    "wine": ("winequality-red.csv", {"sep": ";"}),
    "adult": ("adult.data", {"header": None}),
    "mushroom": ("mushroom.data", {}),
}


@cache
def labelled(folder: Path, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The features, with text as indicators, and each row's label as a number."""
    if name == "clinc":
        data = np.load(folder / "clinc-minilm.npz")
        x, labels = data["x"], data["label"]
    elif name == "digits":
        from sklearn.datasets import load_digits

        x, labels = load_digits(return_X_y=True)
    elif " in " in name:
        x, labels = _clustered(folder, name)
    else:
        file, options = FILES[name]
        path = folder / file
        is_arff = path.suffix == ".arff"
        table = pd.DataFrame(arff.loadarff(path)[0]) if is_arff else pd.read_csv(path, **options)
        labels = table.pop("edibility" if name == "mushroom" else table.columns[-1]).astype(str)
        x = indicators(table.drop(columns="date", errors="ignore"))
    return np.asarray(x, float), np.unique(labels, return_inverse=True)[1]


def indicators(table: pd.DataFrame) -> np.ndarray:
    """Levels that fewer than one row in a hundred has are left out."""
    x = pd.get_dummies(table).to_numpy(float)
    return x[:, (x != 0).mean(0) > 0.01]


def standardised(x: np.ndarray) -> np.ndarray:
    return (x - x.mean(0)) / np.where(x.std(0) > 0, x.std(0), 1)


def _clustered(folder: Path, name: str) -> tuple[np.ndarray, np.ndarray]:
    """For a name such as ``"26 in pendigits"``: that table's rows, labelled by k-means."""
    from sklearn.cluster import KMeans

    count, _, source = name.partition(" in ")
    x = labelled(folder, source)[0]
    return x, KMeans(int(count), n_init=1, random_state=0).fit_predict(standardised(x))
