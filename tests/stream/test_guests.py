"""Policies that are not ours, slates, and a policy inside a user's own module."""

import copy

import numpy as np
import pytest
import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from torch.testing import assert_close
from torch.utils.tensorboard import SummaryWriter

from ksieb_torch import KSiege, KSiegeRanker, RewardJoiner
from ksieb_torch.baselines import LinUCB
from ksieb_torch.plots.links import link_plots
from ksieb_torch.stream import (
    BanditModule,
    LabelledTable,
    Monitor,
    RoundStream,
    Simulation,
    TensorBoardCallback,
    play,
)
from ksieb_torch.stream.overview import overview_figure
from tests.kit import normal, trained
from tests.stream.guests import Leader, Neural, SavedLeader

QUIET = {"progress": False}


@pytest.fixture(autouse=True)
def no_pictures(monkeypatch):
    for name in ("write_images", "write_overview"):
        monkeypatch.setattr(f"ksieb_torch.stream.monitor.{name}", lambda *_: None)


@pytest.mark.parametrize("batch_size", [1, 10])
def test_a_guest_is_played_and_logged(batch_size, tmp_path, read_events):
    world, by_hand, arms = Simulation(), Leader(5, 2), []
    for start in range(0, 60, batch_size):
        rounds = slice(start, start + batch_size)
        arms.append(by_hand.act(world.contexts(rounds))[0])
        by_hand.update(None, arms[-1], world.rewards(rounds, torch.tensor(arms[-1])).numpy(), None)

    history = play(Leader(5, 2), world, 60, batch_size, log_dir=tmp_path, log_every=20, **QUIET)

    assert history.arm.tolist() == np.concatenate(arms).tolist()
    assert history.propensity.isnan().all()
    totals = read_events(tmp_path).scalars["bandit/total_regret"]
    assert totals == pytest.approx({t: history.regret[:t].sum().item() for t in (20, 40, 60)})


def test_a_guest_may_learn_by_gradients():
    torch.manual_seed(0)
    history = play(Neural(5, 2), Simulation(), 1000, 10, **QUIET)
    assert history.regret[-200:].mean() < 0.5 * history.regret[:50].mean()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (np.zeros(2), "must return a tuple"),
        (([0, 2], None), "from 0 to 1; row 1 is 2"),
        (([0], None), r"arm must have shape \[2\]"),
        (([0, 1], [0.5]), "propensity must have"),
    ],
)
def test_a_guests_wrong_answer_is_named(given, message):
    guest = Leader(5, 2)
    guest.act = lambda x: given
    with pytest.raises(ValueError, match=message):
        play(guest, Simulation(), 4, 2, **QUIET)


def test_a_guest_is_held_to_the_mask():
    world, guest = Simulation(), Leader(5, 2)
    world.mask = lambda rounds: np.array([False, True])
    assert play(guest, world, 6, 3, **QUIET).arm.eq(1).all()
    guest.act = lambda x, mask: ([0, 0, 0], None)
    with pytest.raises(ValueError, match="one that the mask allows"):
        play(guest, world, 6, 3, **QUIET)


def test_contexts_reach_the_policy_as_they_are():
    class Texts:
        def contexts(self, rounds):
            return columns

        def rewards(self, rounds, arm):
            return arm

    class Reader:
        def act(self, x):
            assert x is columns
            return [1], [1.0]

        def update(self, x, *_):
            assert x is columns

    columns = {"user": ["u-1"]}
    assert play(Reader(), Texts(), 3, **QUIET).reward.tolist() == [1, 1, 1]


@pytest.mark.parametrize("k", [None, 2])
def test_a_policy_of_named_columns_is_played_and_logged(k, tmp_path, read_events):
    class Menu:
        rates = np.array([0.1, 0.2, 0.9])

        def contexts(self, rounds):
            users = np.arange(rounds.start, rounds.stop) % 7
            items = [["tea", "jam", "pie"]] * len(users)
            return {
                "user": users,
                "item": items,
                "price": normal(len(users), 3, seed=users[0].item()),
            }

        def expected_rewards(self, rounds):
            return np.tile(self.rates, (rounds.stop - rounds.start, 1))

        def rewards(self, rounds, arm):
            return np.random.default_rng(rounds.start).random(arm.shape) < self.rates[arm]

    kinds = {"context": {"user": "id"}, "candidates": {"item": "id", "price": "number"}}
    history = play(KSiegeRanker(**kinds, seed=0), Menu(), 300, 20, k=k, log_dir=tmp_path, **QUIET)
    assert history.regret[-100:].mean() < 0.1
    assert read_events(tmp_path).scalars["coverage/reward"]


def test_a_guests_checkpoint_resumes_or_is_refused(trainer, tmp_path):
    def fit(kind, steps, checkpoint=None):
        module = BanditModule(kind(5, 2), Simulation(), batch_size=5)
        saver = ModelCheckpoint(tmp_path / kind.__name__, "{step}", every_n_train_steps=3)
        path = checkpoint and tmp_path / kind.__name__ / checkpoint
        trainer([saver], max_steps=steps).fit(module, ckpt_path=path)
        return module.policy

    whole = SavedLeader(5, 2)
    play(whole, Simulation(), 30, 5, **QUIET)
    fit(SavedLeader, 3)
    assert_close(fit(SavedLeader, 6, "step=3.ckpt").wins, whole.wins)
    fit(Leader, 3)
    with pytest.raises(ValueError, match="needs state_dict"):
        fit(Leader, 6, "step=3.ckpt")


@pytest.mark.parametrize("under_logger", [False, True])
def test_a_run_that_is_started_again_replaces_its_curves(
    under_logger, trainer, tmp_path, read_events
):
    for rounds in (40, 20):
        policy = LinUCB(5, 2, seed=0)
        if under_logger:
            logger = TensorBoardLogger(tmp_path, "", "")
            module = BanditModule(policy, Simulation(), rounds, 10)
            trainer([TensorBoardCallback(log_every=10)], logger=logger, max_epochs=1).fit(module)
        else:
            play(policy, Simulation(), rounds, 10, log_dir=tmp_path, log_every=10, **QUIET)
    assert read_events(tmp_path).steps("share/0: arm0") == [10, 20]


def test_slates_are_those_of_a_plain_loop(trainer, tmp_path, read_events, assert_same_state):
    world = Simulation(3, n_arms=4)
    by_hand, played, fitted = (KSiege(3, 4, seed=0) for _ in range(3))
    for start in range(0, 40, 10):
        x = world.contexts(rounds := slice(start, start + 10))
        slate = by_hand.slate(x, 2)
        paid = world.all_rewards(rounds).gather(1, slate.arm)
        by_hand.update(x, slate.arm, paid, slate.propensity)

    play(played, world, 30, 10, k=2, **QUIET)
    last = play(played, world, 10, 10, k=2, log_dir=tmp_path, **QUIET)
    (fitter := trainer(max_epochs=1)).fit(BanditModule(fitted, world, 40, 10, k=2))

    assert_same_state(played, by_hand)
    assert_same_state(fitted, by_hand)
    assert last.round.tolist() == list(range(30, 40))
    means = world.expected_rewards(rounds)
    lost = means.sort().values[:, -2:].sum(1) - means.gather(1, slate.arm).sum(1)
    assert_close((last.arm, last.regret.sum(1)), (slate.arm, lost))
    scalars, page = read_events(tmp_path).scalars, pytest.approx(paid.sum(1).mean().item())
    assert (
        scalars["bandit/page_reward"][80] == page == fitter.callback_metrics["page_reward"].item()
    )
    assert scalars["bandit/reward"][80] == pytest.approx(paid.mean().item())


def test_slates_of_a_table_and_those_that_are_refused():
    table = LabelledTable(normal(9, 2), torch.arange(9) % 3)
    policy = KSiege(2, 3, seed=0)
    assert play(policy, table, 4, k=3, **QUIET).reward.sum(1).tolist() == [1] * 4
    policy.update(normal(2), 0, 1.0)
    with pytest.raises(ValueError, match="no whole number of slates"):
        play(policy, table, 1, k=3, **QUIET)
    with pytest.raises(ValueError, match="k needs a method slate"):
        play(Leader(2, 3), table, k=2, **QUIET)


class Shop(LightningModule):
    def __init__(self):
        super().__init__()
        self.heads = torch.nn.ModuleDict({"ranker": KSiegeRanker(2, seed=0)})
        self.placeholder = torch.nn.Parameter(torch.zeros(()))
        self.pages = []

    def configure_optimizers(self):
        return torch.optim.SGD([self.placeholder], lr=0)

    def train_dataloader(self):
        return RoundStream(self.heads.ranker, until=80, batch_size=20)

    def training_step(self, rounds):
        x = normal(10, 4, 2, seed=rounds.start)
        slate = self.heads.ranker.slate(x, 2)
        reward = x[..., 0].gather(1, slate.arm)
        self.heads.ranker.update(x, slate.arm, reward=reward, propensity=slate.propensity)
        self.pages.append(reward.sum(1).mean().item())
        self.twin = [copy.deepcopy(self.heads.ranker)]
        return self.placeholder * 0


def test_the_callback_watches_a_policy_in_a_users_module(trainer, tmp_path, read_events):
    shop = Shop()
    trainer([TensorBoardCallback(tmp_path, log_every=20)], max_epochs=1).fit(shop)

    scalars = read_events(tmp_path).scalars
    assert scalars["bandit/page_reward"] == pytest.approx(
        dict(zip(range(20, 81, 20), shop.pages, strict=True))
    )
    assert scalars["reward_width/0: shared"]
    assert "update" not in vars(shop.heads.ranker)
    shop.twin[0].update(normal(4, 2), 0, 1.0)
    assert (shop.twin[0].rounds, shop.heads.ranker.rounds) == (81, 80)


def test_the_callback_hears_what_a_joiner_teaches(trainer, tmp_path, read_events):
    class LateShop(Shop):
        def training_step(self, batch, batch_idx):
            joiner, x = RewardJoiner(self.heads.ranker, timeout=1), normal(10, 4, 2)
            joiner.add(list(range(10)), x, self.heads.ranker.slate(x, 2), now=0)
            for request in range(batch_idx):
                joiner.reward(request, 1.0, position=1)
            joiner.flush(now=5)
            return 0 * next(self.parameters()).sum()

    shop = LateShop()
    trainer([TensorBoardCallback(tmp_path, log_every=20)], max_epochs=1).fit(shop)
    rewards = read_events(tmp_path).scalars["bandit/reward"]
    assert rewards == pytest.approx({20: 0.0, 40: 0.05, 60: 0.1, 80: 0.15})
    assert "intake" not in vars(shop.heads.ranker)


def test_one_of_several_policies_must_be_named(trainer, tmp_path, read_events):
    shop = Shop()
    shop.spare = Leader(2, 2)
    with pytest.raises(ValueError, match=r"several \(heads.ranker, spare\)"):
        trainer([TensorBoardCallback(tmp_path)], max_epochs=1).fit(shop)
    trainer([TensorBoardCallback(tmp_path, policy="heads.ranker")], max_epochs=1).fit(shop)
    assert read_events(tmp_path).steps("bandit/reward") == [80]


def test_a_chart_that_fails_is_said_once_and_stops_nothing(tmp_path, read_events):
    policy = KSiege(5, 2, seed=0)
    policy.diagnostics = lambda: 1 / 0
    with pytest.warns(RuntimeWarning, match="diagnostics.*ZeroDivisionError") as caught:
        play(policy, Simulation(), 60, 20, log_dir=tmp_path, log_every=20, detail_every=20, **QUIET)
    assert len(caught) == 1
    assert read_events(tmp_path).steps("index_width/0: arm0") == [20, 40, 60]


def test_a_pages_empty_places_count_for_nothing(tmp_path, read_events):
    with SummaryWriter(tmp_path) as writer:
        monitor = Monitor(Leader(2, 2), writer)
        monitor.record([[1.0, np.nan], [1.0, 1.0]])
        monitor.finish()
    scalars = read_events(tmp_path).scalars
    assert [*scalars["bandit/page_reward"].values(), *scalars["bandit/reward"].values()] == [1.5, 1]


def test_a_rankers_pictures_name_no_arm():
    ranker = trained("ranker")
    texts = [text.get_text() for text in overview_figure(ranker).axes[0].texts]
    assert "x0" in texts
    assert link_plots(ranker)[0].name == "all candidates"
