"""Policies as users write them: two methods, and no base class."""

import numpy as np
import torch


class Leader:
    def __init__(self, n_features, n_arms, seed=0):
        self.wins, self.pulls = np.ones(n_arms), np.ones(n_arms)

    def act(self, x, mask=None):
        means = self.wins / self.pulls + np.zeros((len(x), 1))
        return np.where(True if mask is None else mask, means, -np.inf).argmax(1), None

    def update(self, x, arm, reward, propensity):
        assert isinstance(reward, np.ndarray)
        np.add.at(self.wins, arm, reward)
        np.add.at(self.pulls, arm, 1)


class SavedLeader(Leader):
    def state_dict(self):
        return {name: torch.tensor(array) for name, array in vars(self).items()}

    def load_state_dict(self, state):
        vars(self).update({name: tensor.numpy() for name, tensor in state.items()})


class Neural(torch.nn.Module):
    """It learns by gradients, and draws from torch's global generator."""

    def __init__(self, n_features, n_arms, seed=0):
        super().__init__()
        self.net = torch.nn.Linear(n_features, n_arms).double()
        self.optimizer = torch.optim.SGD(self.parameters(), lr=0.1)

    def act(self, x):
        probs = (10 * self.net(x)).softmax(1)
        arm = torch.multinomial(probs, 1)
        return arm[:, 0], probs.gather(1, arm)[:, 0]

    def update(self, x, arm, reward, propensity):
        self.optimizer.zero_grad()
        (self.net(x).gather(1, arm[:, None])[:, 0] - reward).square().mean().backward()
        self.optimizer.step()
