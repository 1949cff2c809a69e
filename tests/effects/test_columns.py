"""Named columns, as users give them."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from torch.testing import assert_close

from ksieb_torch import KSiege, KSiegeRanker
from ksieb_torch.data.ids import as_ids
from tests.effects.kit import build, part, shop, trained
from tests.kit import assert_same_state

BIG = 2**60 + 1


@pytest.fixture(scope="module")
def ranker():
    return trained()


@pytest.mark.parametrize(
    "typed",
    [
        [7, BIG, None],
        ["7", str(BIG), float("nan")],
        [7.0, np.int64(BIG), pd.NA],
        pd.array([7, BIG, None], "Int64"),
        pd.Series(["7", str(BIG), None], dtype="category"),
        pl.Series([7, BIG, None]),
        pa.array([7, BIG, None]),
        np.ma.masked_equal([7, BIG, 0], 0),
    ],
    ids=lambda typed: type(typed).__name__,
)
def test_an_id_is_the_same_however_it_is_typed(typed):
    assert as_ids("id", typed).tolist() == [7, BIG, as_ids("id", None).item()]


def test_ids_that_only_look_alike_stay_apart():
    ids = [7, "007", "7.5", " 7", "", None, "None", "nan", -1, 2**64 - 1, 0, "-0", BIG, BIG + 1]
    assert len(set(as_ids("id", ids).tolist())) == len(ids)
    assert as_ids("id", np.array([2**64 - 1], np.uint64)) == as_ids("id", str(2**64 - 1))


def as_frame(library):
    def frame(one):
        columns = {name: one[name].tolist() for name in ("item", "price", "tags", "base")}
        return library(columns | {name: [one[name].item()] * 4 for name in ("user", "age")})

    return frame


@pytest.mark.parametrize(
    "form",
    [
        lambda x: {name: values.tolist() for name, values in x.items()},
        lambda x: {name: torch.tensor(values) for name, values in x.items()} | {"other": "x"},
        lambda x: x | {"item": x["item"].astype(str), "user": float(x["user"])},
        lambda x: x | {"price": torch.tensor(x["price"], requires_grad=True)},
        *map(as_frame, (pd.DataFrame, pl.DataFrame, pa.table)),
    ],
)
def test_every_form_of_a_request_and_a_list_of_them_give_the_same(ranker, form):
    x = shop(3, seed=1)[0]
    requests = [form(part(x, row)) for row in range(3)]
    for ask in (ranker, ranker.probs):
        assert_close(ask(requests), ask(x))
        assert_close(ask(requests[1]), ask(x)[1])
    assert ranker.probs(part(x, slice(0))).shape == (0, 4)


def test_a_frame_has_a_row_for_each_request_where_arms_are_the_candidates():
    policy, x = trained("arms"), shop(5, seed=1)[0]
    assert_close(policy(pd.DataFrame({"age": x["age"], "user": x["user"]})), policy(x))


def test_gradients_reach_the_numbers(ranker):
    x = part(shop(1, seed=1)[0], 0)
    for name in ("price", "base"):
        values = torch.tensor(x[name], requires_grad=True)
        assert torch.autograd.gradcheck(lambda one, name=name: ranker(x | {name: one}), values)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: {k: v for k, v in x.items() if k != "price"}, "no column 'price'"),
        (lambda x: x | {"item": x["item"] + 0.5}, "'item' holds ids, which must be whole"),
        (lambda x: x | {"user": x["user"] + 2.0**60}, "'user' .* may have rounded"),
        (lambda x: x | {"user": np.float32(x["user"] + 2**24)}, "'user' .* may have rounded"),
        (lambda x: x | {"age": x["age"] * np.nan}, "'age' must be finite"),
        (
            lambda x: x | {"base": np.where([1, 0, 0, 0], np.inf, x["base"])},
            "'base' must be finite",
        ),
        (lambda x: x | {"age": None}, r"'age' must be finite \(no null"),
        (lambda x: x | {"age": "old"}, "'age' must hold real numbers"),
        (lambda x: x | {"user": {1}}, "'user' must hold integers or strings"),
        (lambda x: x | {"item": [[1, 2], [3]]}, "'item' must be a rectangular"),
        (lambda x: x | {"price": x["price"][..., :1]}, "'price' must have shape"),
        (lambda x: x | {"tags": x["tags"][..., :2]}, "'tags' must have shape"),
        (lambda x: x["price"], "must be a dict or a data frame"),
    ],
)
@pytest.mark.parametrize("rows", [0, slice(2)])
def test_a_bad_column_is_named_and_changes_nothing(ranker, change, message, rows):
    before = ranker.state_dict()
    good = part(shop(2, seed=1)[0], rows)
    x, zeros = change(good), 0 * good["user"]
    for call in (
        ranker.act,
        ranker,
        ranker.reward_interval,
        lambda x: ranker.update(x, zeros, zeros),
    ):
        with pytest.raises(ValueError, match=message):
            call(x)
    assert_same_state(ranker.state_dict(), before)


def test_a_frame_of_several_users_is_refused(ranker):
    frame = as_frame(pd.DataFrame)(part(shop(1)[0], 0)).assign(user=[1, 1, 2, 2])
    with pytest.raises(ValueError, match="'user' is of the context"):
        ranker.act(frame)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "give n_features"),
        ({"n_features": 2, "candidates": {"a": "id"}}, "not both"),
        ({"context": {"a": "id"}}, "candidates must name"),
        ({"candidates": {"a": "category"}}, "got 'a': 'category'"),
        ({"candidates": {"a": 0}}, "got 'a': 0"),
        ({"candidates": ["a"]}, "must be a dict"),
        ({"candidates": {"a": "id"}, "context": {"a": "id"}}, "in both"),
        ({"candidates": {"a": "id"}, "max_ids": 0}, "max_ids"),
    ],
)
def test_bad_declarations_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        KSiegeRanker(**options)


def test_dense_columns_keep_their_names_and_loadings():
    ranker = trained(count=1500, binary=False)
    assert ranker.feature_names == ["age", "price", "tags[0]", "tags[1]", "tags[2]"]
    assert ranker.index_interval().upper[0, 1] < -0.5
    assert build("arms with columns").feature_names == ["age"]
    named = KSiege(context={"a": "number", "b": 2}, n_arms=2, seed=0)
    plain = KSiege(3, 2, seed=0)
    x = np.random.default_rng(0).normal(size=(200, 3))
    named.update({"a": x[:, 0], "b": x[:, 1:]}, np.arange(200) % 2, x[:, 1])
    plain.update(x, np.arange(200) % 2, x[:, 1])
    assert_close(named.act({"a": x[:, 0], "b": x[:, 1:]}), plain.act(x))
