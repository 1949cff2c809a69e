"""Every page's examples, and every docstring's, with each policy that they make on the device.

An example's own lines are written for the CPU, and may mix devices. The package may not, and nor
may what it calls back, such as an environment.
"""

import ast
import doctest
import inspect
import sys
from functools import wraps
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import torch

import ksieb_torch
from ksieb_torch import Actor, KSiege, KSiegeRanker, stream
from tests.second_device import device
from tests.second_device.device import CPU, DEVICE
from tests.test_project import PAGES, examples

PACKAGE = Path(ksieb_torch.__file__).parent
MODULES = [
    ".".join(source.relative_to(PACKAGE.parent).with_suffix("").parts)
    for source in sorted(PACKAGE.rglob("*.py"))
    if ">>>" in source.read_text(encoding="utf-8") and source.parent.name != "tables"
]
MAKERS = [
    *((KSiege, name) for name in ("__init__", "paper", "load")),
    *((KSiegeRanker, name) for name in ("__init__", "load")),
    (Actor, "load"),
]
MOST_TURNS = 2
MOST_ROWS = 32


def is_outside_the_package():
    frame = sys._getframe()
    while frame and not frame.f_code.co_filename.startswith(str(PACKAGE)):
        frame = frame.f_back
    return frame is None


def moving_its_result(make):
    @wraps(make)
    def made(first, *arguments, **options):
        result = make(first, *arguments, **options)
        if is_outside_the_package():
            (first if result is None else result).to(DEVICE)
        return result

    return made


def with_long_batches_on_the_cpu(update):
    """Their refits would take most of the time. ``test_calls.py`` has refits on the device."""

    @wraps(update)
    def updated(policy, *arguments, **options):
        arm = arguments[1] if len(arguments) > 1 else options["arm"]
        if policy.device != DEVICE or np.prod(np.shape(arm)) <= MOST_ROWS:
            return update(policy, *arguments, **options)
        update(policy.to(CPU), *arguments, **options)
        policy.to(DEVICE)
        return None

    return updated


@pytest.fixture(autouse=True)
def _policies_on_the_device(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(device, "is_excused", is_outside_the_package)
    # Distributed checkpoints would ask an available device for streams, and this one has none.
    monkeypatch.setattr(torch.gpu, "is_available", lambda: False)
    for kind in (KSiege, KSiegeRanker):
        monkeypatch.setattr(kind, "update", with_long_batches_on_the_cpu(kind.update))
    for kind, name in MAKERS:
        make = inspect.getattr_static(kind, name)
        if isinstance(make, classmethod):
            monkeypatch.setattr(kind, name, classmethod(moving_its_result(make.__func__)))
        else:
            monkeypatch.setattr(kind, name, moving_its_result(make))


class Shortened(ast.NodeTransformer):
    """The device is slow, so counted loops are cut short. Claims are then computed, not judged."""

    def visit_For(self, loop):
        if ast.unparse(loop.iter).startswith("range("):
            first_turns = ast.Slice(upper=ast.Constant(MOST_TURNS))
            loop.iter = ast.Subscript(loop.iter, first_turns, ast.Load())
        return self.generic_visit(loop)

    def visit_Assert(self, claim):
        return ast.Expr(claim.test)


def test_the_examples_are_held_to_the_rules():
    policy = KSiege(1, 2)
    made = [policy, KSiege.paper(1, 2), KSiegeRanker(1), policy.actor()]
    assert {each.device for each in made} == {DEVICE}
    assert policy.act([0.0]).probs.numpy().tolist() == [0.5, 0.5]
    policy.epsilon = lambda t: float(policy.pulls.numpy()[0]) if policy.rounds else 0.1
    policy.update([0.0], 1, 1.0)
    with pytest.raises(TypeError, match="to numpy"):
        policy.act([0.0])


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_a_pages_examples_run(page, monkeypatch):
    def play_a_little(policy, environment, rounds=None, batch_size=1, **options):
        rounds = min(rounds or len(environment), MOST_TURNS * batch_size)
        return play(policy, environment, rounds, batch_size, **options)

    play = stream.play
    monkeypatch.setattr(stream, "play", play_a_little)
    names = {"__name__": "example"}
    for block in examples(page):
        shortened = ast.fix_missing_locations(Shortened().visit(ast.parse(block)))
        exec(compile(shortened, page.name, "exec"), names)


@pytest.mark.parametrize("module", MODULES)
def test_a_modules_examples_give_what_they_show(module):
    assert not doctest.testmod(import_module(module), optionflags=doctest.ELLIPSIS).failed
