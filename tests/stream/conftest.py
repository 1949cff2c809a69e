import io
from collections import defaultdict

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator


class Events:
    """A folder's event files, as TensorBoard reads them."""

    def __init__(self, folder):
        sizes = {"scalars": 0, "images": 0, "histograms": 0}
        self.reader = EventAccumulator(str(folder), size_guidance=sizes).Reload()
        self.tags = self.reader.Tags()
        self.scalars = defaultdict(dict)
        for tag in self.tags["scalars"]:
            self.scalars[tag] = {event.step: event.value for event in self.reader.Scalars(tag)}

    def steps(self, tag):
        return [event.step for event in self.reader.Scalars(tag)]

    def image(self, tag):
        return np.array(Image.open(io.BytesIO(self.reader.Images(tag)[-1].encoded_image_string)))


@pytest.fixture(scope="session")
def read_events():
    return Events


@pytest.fixture(scope="session")
def bare_loop():
    """Plain act and update: the truth that every other loop must agree with."""

    def run(policy, environment, until, batch_size=1):
        arms = []
        for start in range(policy.rounds, until, batch_size):
            rounds = slice(start, min(start + batch_size, until))
            x = environment.contexts(rounds)
            mask = environment.mask(rounds) if hasattr(environment, "mask") else None
            arm, propensity, _ = policy.act(x, mask)
            policy.update(x, arm, environment.rewards(rounds, arm), propensity)
            arms.append(arm)
        return torch.cat(arms)

    return run


@pytest.fixture(scope="session")
def assert_same_state():
    def check(one, other):
        torch.testing.assert_close(one.state_dict(), other.state_dict(), rtol=0, atol=0)

    return check


class Catalogue:
    """A ranker's environment, in NumPy, whose number of candidates changes every 40 rounds."""

    directions = np.array([[0.6, 0.8, 0.0]])

    def __init__(self, length=400):
        self.x = np.random.default_rng(0).normal(size=(length, 6, 3))
        self.available = np.random.default_rng(1).random((length, 6)) < 0.7
        self.available[:, 0] = True

    def __len__(self):
        return len(self.x)

    def contexts(self, rounds):
        return self.x[rounds, : self._width(rounds)]

    def mask(self, rounds):
        return self.available[rounds, : self._width(rounds)]

    def expected_rewards(self, rounds):
        return np.tanh(self.contexts(rounds) @ self.directions[0])

    def rewards(self, rounds, arm):
        means = self.expected_rewards(rounds)[np.arange(len(arm)), arm.numpy()]
        return means + 0.1 * np.sin(1e3 * np.arange(rounds.start, rounds.stop) ** 2)

    def _width(self, rounds):
        return 4 + rounds.start // 40 % 3


@pytest.fixture
def catalogue():
    return Catalogue()


@pytest.fixture
def trainer(tmp_path):
    def make(callbacks=(), **options):
        saves = any(isinstance(callback, ModelCheckpoint) for callback in callbacks)
        quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
        return Trainer(
            accelerator="cpu",
            default_root_dir=tmp_path,
            callbacks=list(callbacks),
            enable_checkpointing=saves,
            **quiet | options,
        )

    return make
