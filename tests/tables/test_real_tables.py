"""The public tables read as they are, and agree with pandas told exactly how to read them."""

import numpy as np
import pandas as pd
import pytest

from ksieb_torch.tables import read_labelled, read_log

NO_HEADER = {"header": None}


@pytest.mark.parametrize(
    ("name", "label", "how", "most_clipped_rows"),
    [
        ("rice.arff", "Class", NO_HEADER | {"skiprows": "to data"}, 0),
        ("eeg.arff", "eyeDetection", NO_HEADER | {"skiprows": "to data"}, 4),
        ("magic04.data", "last", NO_HEADER, 0),
        ("shuttle.csv", "last", NO_HEADER | {"sep": " "}, 15),
        ("pendigits.tra", "last", NO_HEADER, 0),
        ("occupancy.txt", "Occupancy", {}, 0),
        ("adult.data", "last", NO_HEADER | {"skipinitialspace": True}, 0),
        ("winequality-red.csv", "quality", {"sep": ";"}, 0),
    ],
)
def test_labelled_tables(data_dir, name, label, how, most_clipped_rows):
    path = data_dir / name
    if "skiprows" in how:
        how = how | {"skiprows": path.read_text().splitlines().index("@DATA") + 1}
    frame = pd.read_csv(path, **how)
    table = read_labelled(path, label)
    numeric = [i for i, feature in enumerate(table.feature_names) if "=" not in feature]
    truth = frame.iloc[:, :-1].select_dtypes("number").to_numpy()
    assert (~np.isclose(table.x[:, numeric], truth, rtol=1e-12)).any(1).sum() <= most_clipped_rows
    assert (
        np.array(table.arm_names)[table.labels].tolist() == frame.iloc[:, -1].astype(str).tolist()
    )


def test_no_outlier_is_left_to_rule_a_column_of_eeg(data_dir):
    x = read_labelled(data_dir / "eeg.arff", "eyeDetection").x
    assert ((x - x.mean(0)) / x.std(0)).abs().max() < 20


@pytest.mark.parametrize(("name", "clicks"), [("obd-men-random.csv", 46), ("obd-men-bts.csv", 69)])
def test_logs(data_dir, name, clicks):
    log = read_log(data_dir / name, arm="item_id", reward="click", propensity="propensity_score")
    frame = pd.read_csv(data_dir / name)
    assert log.arm_names == [str(i) for i in range(34)]
    assert log.arm.tolist() == frame["item_id"].tolist()
    assert log.reward.sum() == clicks
    np.testing.assert_allclose(log.propensity, frame["propensity_score"])
    np.testing.assert_allclose(log.x[:, -34:], frame.iloc[:, -34:])
    assert list(dict.fromkeys(f.split("=")[0] for f in log.feature_names)) == [
        "position",
        *frame.columns[6:],
    ]
