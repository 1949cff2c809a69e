"""Rows as pipelines hand them over: masked, in Arrow batches, or in lists of tensors."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch
from torch.testing import assert_close

from ksieb_torch import evaluate
from tests.kit import assert_same_state, build, normal, problem, trained

NAMES = ["a", "b", "c"]


def hiding(values, *place):
    masked = np.ma.array(values, mask=False, copy=True)
    masked[place] = np.ma.masked
    return masked


def columns_of(x):
    return dict(zip(NAMES, x.T, strict=True))


def clean_log():
    columns = {"arm": np.array([0, 1]), "reward": np.array([1, 0])}
    return {"x": np.ones((2, 3)), **columns, "propensity": np.ones(2), "weight": np.ones(2)}


MASKED_FORMS = {
    "array": lambda x: x,
    "rows": list,
    "cells": lambda x: [list(row) for row in x],
    "a later row": lambda x: (x[0].tolist(), x[1]),
    "beside a tensor": lambda x: [torch.ones(3), x[1]],
    "columns": columns_of,
    "listed columns": lambda x: {name: list(column) for name, column in columns_of(x).items()},
    "records": lambda x: list(map(columns_of, x)),
}


@pytest.mark.parametrize("form", MASKED_FORMS.values(), ids=MASKED_FORMS)
def test_a_masked_feature_is_refused(form):
    policy, log = trained("default", feature_names=NAMES), clean_log()
    before = policy.state_dict()
    x = form(hiding(log["x"], 1, 2))
    for call in (policy.act, policy, policy.actor().probs, policy.reward_interval):
        with pytest.raises(ValueError, match="masked"):
            call(x)
    with pytest.raises(ValueError, match="masked"):
        policy.update(**log | {"x": x})
    assert_same_state(policy.state_dict(), before)
    assert_close(policy(form(np.ma.array(log["x"], mask=False))), policy(log["x"]))


@pytest.mark.parametrize("name", ["arm", "reward", "propensity", "weight"])
@pytest.mark.parametrize("form", [np.ma.array, list])
def test_a_masked_outcome_is_refused(name, form):
    policy, log = build("default"), clean_log()
    with pytest.raises(ValueError, match=f"{name} must .* row 1 is nan, or masked"):
        policy.update(**log | {name: form(hiding(log[name], 1))})
    with pytest.raises(ValueError, match=f"{name} must .* masked"):
        policy.update(**{key: each[0] for key, each in log.items()} | {name: np.ma.masked})
    assert policy.rounds == 0


def test_masked_masks_candidates_and_probabilities_are_refused():
    with pytest.raises(ValueError, match=r"mask must .* row 0, column 1 is nan, or masked"):
        build("default").act(np.ones((1, 3)), hiding([True] * 3, 1))
    candidates = hiding(np.ones((2, 4, 3)), 1, 3, 0)
    with pytest.raises(ValueError, match="row 1, candidate 3, column 0 is nan, or masked"):
        build("ranker").act([list(request) for request in candidates])
    with pytest.raises(ValueError, match=r"policy must .* masked"):
        evaluate(hiding([0.5, 0.5], 0), np.ones((2, 3)), [0, 1], [1, 0], 0.5)


FORMS = {
    "Arrow batch": lambda x: pa.record_batch(dict(reversed(columns_of(x.numpy()).items()))),
    "bfloat16 rows": lambda x: list(x.bfloat16()),
    "rows with gradients": lambda x: list(x.clone().requires_grad_()),
    "bfloat16 cells": lambda x: [list(row) for row in x.bfloat16()],
    "rows of every type": lambda x: [
        x[0].tolist(),
        x[1].numpy(),
        x[2].bfloat16(),
        x[3].to_sparse(),
    ],
    "listed columns": lambda x: {name: list(v) for name, v in columns_of(x.bfloat16()).items()},
    "named rows": lambda x: [pd.Series(row, NAMES)[::-1] for row in x.numpy()],
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_each_form_is_read_as_its_numbers(form):
    policy = trained("default", feature_names=NAMES)
    x = normal(4, 3).bfloat16().double()
    assert_close(policy(form(x)), policy(x), rtol=0, atol=0)
    assert_close(policy.act(form(x)).probs, policy.probs(x))


def test_gradients_pass_through_a_list():
    policy, x = trained("default"), normal(4, 3).requires_grad_()
    expected = torch.autograd.grad(policy(x).sum(), x)
    assert_close(torch.autograd.grad(policy(list(x)).sum(), x), expected)


def test_outcomes_may_be_lists_of_tensors():
    x, rewards = problem("default", 6)
    log = x, torch.arange(6) % 3, rewards[:, 0].requires_grad_(), torch.full((6,), 0.25).bfloat16()
    whole, listed = (build("default", arm_names=NAMES) for _ in range(2))
    whole.update(*log)
    listed.update(*map(list, log))
    assert_same_state(listed.state_dict(), whole.state_dict())


@pytest.mark.parametrize(
    ("x", "message"),
    [
        ([torch.ones(3), torch.ones(2)], r"rows of one shape; got \[\(3,\), \(2,\)\]"),
        ([torch.ones(3), ["1", "2", "3"]], "got text"),
        ([torch.ones(3), torch.ones(3) * 1j], "real numbers; got torch.complex64"),
        ({"a": torch.ones(2) * 1j, "b": 1, "c": 1}, "real numbers; got torch.complex64"),
        (
            pa.record_batch({"a": [1, None], "b": [1, 2], "c": [1, 2]}),
            "column 'a' .* row 1 is null",
        ),
    ],
)
def test_a_bad_list_or_batch_names_its_fault(x, message):
    with pytest.raises(ValueError, match=message):
        build("default").act(x)


@pytest.mark.parametrize("slate", [[2, 2, 0], [2, 0, 2], [0, 2, 2]])
def test_a_repeat_anywhere_in_a_slate_is_refused(slate):
    log = np.ones((2, 3)), [[0, 1, 2], slate], np.ones((2, 3)), 0.5
    for call in (build("default").update, lambda *log: evaluate(build("default"), *log)):
        with pytest.raises(ValueError, match="row 1 has arm 2 twice"):
            call(*log)
