"""Frames, names, missing propensities and weights."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
import torch
from torch.testing import assert_close

from ksieb_torch import KSiege, KSiegeRanker, evaluate
from tests.kit import assert_same_state, clicks, holds, normal, trained

NAMES, ARMS = ["age", "spend", "member"], ["news", "sport", "film"]
X = torch.cat([normal(12, 2), normal(12, 1, seed=1) > 0], 1)
COLUMNS = {
    "member": X[:, 2].bool().numpy(),
    "note": ["text"] * 12,
    "spend": X[:, 1].numpy(),
    "age": X[:, 0].numpy(),
}
FRAMES = {
    "pandas": pd.DataFrame,
    "nullable": lambda columns: pd.DataFrame(columns).convert_dtypes(),
    "pandas on arrow": lambda columns: pd.DataFrame(columns).convert_dtypes(
        dtype_backend="pyarrow"
    ),
    "polars": pl.DataFrame,
    "arrow": pa.table,
    "dict": dict,
}
every_frame = pytest.mark.parametrize("frame", FRAMES.values(), ids=FRAMES)


def named():
    return trained("default", feature_names=NAMES, arm_names=ARMS)


@every_frame
def test_every_method_takes_columns_by_name(frame):
    def answers(x):
        policy, arm = named(), torch.arange(12) % 3
        sets = policy.reward_interval(x), policy.reward_region(x)
        sets += (policy.difference_interval(x, "news", 1),)
        found = [policy(x), policy.probs(x), policy.act(x), policy.slate(x, 2), policy.actor()(x)]
        found += [one.lower for one in sets], evaluate(policy, x, arm, X[:, 0], 0.3).ips.estimate
        policy.update(x, arm, X[:, 0])
        return found, policy.state_dict()

    assert_close(answers(frame(COLUMNS)), answers(X))


@every_frame
@pytest.mark.parametrize(
    "columns",
    [
        {name: values for name, values in COLUMNS.items() if name != "spend"},
        COLUMNS | {"spend": ["much"] * 12},
        COLUMNS | {"spend": [1.5] * 11 + [None]},
    ],
    ids=["missing", "text", "null"],
)
def test_a_bad_column_is_named_and_changes_nothing(frame, columns):
    policy = named()
    for call in (policy.act, lambda x: policy.update(x, [0] * 12, [1] * 12)):
        with pytest.raises(ValueError, match="'spend'"):
            call(frame(columns))
    assert_same_state(policy.state_dict(), named().state_dict())


def test_with_no_names_on_either_side_columns_go_by_position():
    unnamed, backwards = trained("default"), pd.DataFrame(X.numpy(), columns=["x2", "x1", "x0"])
    assert_close(unnamed(backwards), unnamed(X))
    for x in (
        pd.DataFrame(X.numpy()),
        scipy.sparse.csr_matrix(X),
        X.to_sparse(),
        X.to_sparse_csr(),
    ):
        assert_close(named().probs(x), named().probs(X))


def test_one_row_and_a_rankers_candidates_by_name(tmp_path):
    named().save(tmp_path / "policy")
    policy, row = KSiege.load(tmp_path / "policy"), pd.DataFrame(COLUMNS).iloc[3]
    for x in (row, row.to_dict()):
        assert_close(policy(x), policy(X[3]))
    ranker = trained("ranker", feature_names=NAMES)
    assert_close(ranker(pd.DataFrame(COLUMNS)), ranker(X))
    assert_close(ranker([pl.DataFrame(COLUMNS)] * 2), ranker(X.expand(2, -1, -1)))


def test_arms_go_by_name_and_one_propensity_stands_for_all():
    by_name, by_number, arm = named(), named(), np.arange(12) % 3
    by_name.update(X, pd.Series(np.array(ARMS)[arm]), X[:, 0], 0.25)
    by_name.update(X[0], "film", 1, 0.5)
    by_number.update(X, arm, X[:, 0], [0.25] * 12)
    by_number.update(X[:1], [2], [1.0], [0.5])
    assert_close(by_name.state_dict(), by_number.state_dict())
    with pytest.raises(ValueError, match="row 1 is 'golf'"):
        by_name.update(X[:2], ["news", "golf"], [0, 0])


@pytest.mark.parametrize("binary", [False, True])
def test_weights_pull_the_fit_as_repeats_would_but_claim_no_more_rows(binary):
    x, kind = normal(4000, 2), torch.arange(4000) % 2
    rate, weight = (0.2 + 0.4 * kind).double(), 10.0 + 20 * kind
    paid = clicks(rate) if binary else rate + 0.4 * normal(4000, seed=1)
    bands = []
    for given in (weight, None):
        policy = KSiege(2, 2)
        policy.update(x, 0 * kind, paid, weight=given)
        bands.append(policy.reward_interval([0.0, 0.0]))
    assert [float(band.estimate[0]) for band in bands] == pytest.approx([0.5, 0.4], abs=0.04)
    assert holds(bands[0], 0.5)[0]
    assert (bands[0].upper - bands[0].lower)[0] > 0.8 * (bands[1].upper - bands[1].lower)[0]


def test_a_row_of_no_weight_is_left_out_and_a_bad_weight_is_refused():
    weighted, plain = KSiegeRanker(3, seed=0), KSiegeRanker(3, seed=0)
    weighted.update(X[:, None], [0] * 12, X[:, 0], weight=[1] * 8 + [0] * 4)
    plain.update(X[:8, None], [0] * 8, X[:8, 0])
    for weight in (-1, float("nan"), [1, 2]):
        with pytest.raises(ValueError, match="weight must"):
            weighted.update(X[:, None], [0] * 12, X[:, 0], weight=weight)
    assert_same_state(weighted.state_dict(), plain.state_dict())


@pytest.mark.parametrize("build", [KSiege, KSiege.paper])
def test_arms_named_by_numbers_that_are_not_their_positions_are_warned_of(build, recwarn):
    build(1, 2, arm_names=[0, 1])
    assert not recwarn
    with pytest.warns(UserWarning, match="the arm named 1 is at position 0"):
        build(1, 2, arm_names=[1, 2])
