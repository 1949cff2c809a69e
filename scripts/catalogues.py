"""Catalogues as bandits. Each has ``columns`` for the ranker, and gives requests of ten candidates.

A request is ``(x, show)``, where ``show(k)`` shows candidate ``k`` and says whether it was liked.
"""

import numpy as np
import pandas as pd
from scipy.special import expit

CANDIDATES = 10


class MovieLens:
    """A user is offered films that they really rated, and likes those with four stars or more.

    Users come in proportion to their ratings. A film that was shown to one is not offered again.
    """

    def __init__(self, folder):
        ratings = pd.read_csv(folder / "ml-latest-small" / "ratings.csv")
        films = pd.read_csv(folder / "ml-latest-small" / "movies.csv").set_index("movieId")
        year = films.title.str.extract(r"\((\d{4})\)")[0].astype(float)
        self._year = year.fillna(year.median()).loc[ratings.movieId].to_numpy()
        self._genres = films.genres.str.get_dummies("|").loc[ratings.movieId].to_numpy(float)
        self._user = ratings.userId.to_numpy()
        self._film = ratings.movieId.to_numpy()
        self._liked = ratings.rating.to_numpy() >= 4
        candidates = {"item": "id", "year": "number", "genres": self._genres.shape[1]}
        self.columns = {"context": {"user": "id"}, "candidates": candidates}

    def requests(self, seed, count):
        random = np.random.default_rng(seed)
        left = {user: list(np.flatnonzero(self._user == user)) for user in np.unique(self._user)}
        visits = np.repeat(list(left), [len(rows) - CANDIDATES + 1 for rows in left.values()])
        for user in random.permutation(visits)[:count].tolist():
            own = left[user]
            places = random.choice(len(own), CANDIDATES, replace=False)
            rows = [own[place] for place in places]
            x = {"user": user, "item": self._film[rows], "year": self._year[rows]}
            x["genres"] = self._genres[rows]
            yield x, lambda k, own=own, places=places: self._liked[own.pop(places[k])]


class Market:
    """Invented. Users and items have hidden tastes, a few of each are common, and clicks are rare.

    A user's region and an item's tags and price hint at what is hidden.
    """

    def __init__(self, n_users=3000, n_items=3000, seed=0):
        random = np.random.default_rng(seed)
        self._taste = random.normal(0, 0.7, (n_users, 4))
        self._trait = random.normal(0, 0.7, (n_items, 4))
        self._keenness = random.normal(-3.5, 0.5, n_users)
        self._quality = random.normal(0, 0.7, n_items)
        self._region = (self._taste + random.normal(0, 0.7, self._taste.shape)).argmax(1)
        hints = self._trait @ random.normal(0, 0.7, (4, 6)) + random.normal(size=(n_items, 6))
        self._tags = 1.0 * (hints > 1)
        self._price = np.exp(random.normal(3 - 0.3 * self._quality, 0.5))
        # What an older model knows: about half of each hidden part.
        self._known_taste = (self._taste + random.normal(0, 0.7, self._taste.shape)) / 2
        self._known_quality = (self._quality + random.normal(0, 0.7, n_items)) / 2
        self.columns = {
            "context": {"user": "id", "region": "id"},
            "candidates": {"item": "id", "price": "number", "tags": 6},
        }

    def requests(self, seed, count):
        random = np.random.default_rng(seed)
        users = _skewed(random, len(self._taste), count)
        items = _skewed(random, len(self._trait), (count, CANDIDATES))
        for user, item in zip(users.tolist(), items, strict=True):
            logit = (
                self._keenness[user] + self._quality[item] + self._trait[item] @ self._taste[user]
            )
            x = {"user": user, "region": int(self._region[user]), "item": item}
            x |= {"price": self._price[item], "tags": self._tags[item]}
            yield x, (random.random(CANDIDATES) < expit(logit)).__getitem__

    def older_model(self, x):
        """Its logits."""
        tastes = self._trait[x["item"]] @ self._known_taste[x["user"]]
        return self._known_quality[x["item"]] + tastes - 3.3


def _skewed(random, count, shape):
    popularity = 1 / np.arange(20, count + 20)
    return random.choice(count, shape, p=popularity / popularity.sum())


def share_liked(ranker, requests):
    likes = []
    for x, show in requests:
        decision = ranker.act(x)
        likes.append(float(show(int(decision.arm))))
        ranker.update(x, decision.arm, likes[-1], decision.propensity)
    return float(np.mean(likes))
