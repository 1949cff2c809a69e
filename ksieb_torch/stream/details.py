"""What is too costly to log at every interval: intervals, diagnostics and histograms."""

from collections import defaultdict

import torch
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

from ksieb_torch.inference.results import IndexRegion
from ksieb_torch.policy.intervals import Intervals
from ksieb_torch.stream.tags import arm_tags, numbered

LOADING_CHARTS = 160
"""Past this many loadings in all, each arm charts only its leading features."""
LEAST_PER_ARM = 4
NEW_LEADERS = 2
HISTOGRAM_BINS = 30


def charts_every_loading(policy: Intervals) -> bool:
    return policy.n_features <= _charts_per_arm(policy)


def _charts_per_arm(policy: Intervals) -> int:
    return max(LOADING_CHARTS // len(policy.pulls), LEAST_PER_ARM)


class Details:
    """Logs a policy's inference, and keeps the running tallies of coverage."""

    def __init__(self, policy: Intervals, writer: SummaryWriter, directions: Tensor | None) -> None:
        self._policy, self._writer, self._directions = policy, writer, directions
        self.covered: dict[str, list[int]] = {"index": [0, 0], "reward": [0, 0]}
        self.charted: dict[int, list[int]] = defaultdict(list)

    def write(self, seen: list[tuple[Tensor, Tensor | None]]) -> None:
        """``seen`` holds recent contexts, each with its true means if they are known."""
        tags = arm_tags(self._policy)
        region = self._policy.index_interval()
        self._write_loadings(tags, region)
        self._write_diagnostics(tags)
        if self._directions is not None and len(self._directions) == len(tags):
            self._write_angles(tags, region, self._directions.to(region.estimate.device))
        if seen:
            self._write_reward_intervals(seen)

    def _scalar(self, tag: str, value: float) -> None:
        self._writer.add_scalar(tag, value, self._policy.rounds)

    def _write_loadings(self, tags: list[str], region: IndexRegion) -> None:
        features = numbered(self._policy.feature_names)
        standardized = self._policy.index_interval(standardized=True)
        widths = (standardized.upper - standardized.lower).mean(1).tolist()
        for arm, (tag, loadings) in enumerate(zip(tags, region.estimate.tolist(), strict=True)):
            self._scalar(f"index_width/{tag}", widths[arm])
            for feature in self._features_to_chart(arm, standardized):
                self._scalar(f"index/{tag}/{features[feature]}", loadings[feature])

    def _features_to_chart(self, arm: int, standardized: IndexRegion) -> list[int]:
        if charts_every_loading(self._policy):
            return list(range(self._policy.n_features))
        charted = self.charted[arm]
        if standardized.identified[arm]:
            leaders = standardized.estimate[arm].abs().topk(NEW_LEADERS).indices.tolist()
            charted += [feature for feature in leaders if feature not in charted]
            del charted[_charts_per_arm(self._policy) :]
        return charted

    def _write_diagnostics(self, tags: list[str]) -> None:
        policy = self._policy
        for arm, (tag, found) in enumerate(zip(tags, policy.diagnostics(), strict=True)):
            self._scalar(f"min_eigenvalue/{tag}", found.min_eigenvalue)
            self._scalar(f"effective_sample_size/{tag}", found.effective_sample_size)
            self._scalar(f"misfit/{tag}", found.misfit)
            self._scalar(f"warnings/{tag}", len(found.warnings))
            weights = policy.held_rows(arm)[2].numpy(force=True)
            if len(weights):
                self._writer.add_histogram(
                    f"weights/{tag}", weights, policy.rounds, bins=HISTOGRAM_BINS
                )

    def _write_angles(self, tags: list[str], region: IndexRegion, directions: Tensor) -> None:
        cosines = torch.cosine_similarity(region.estimate, directions).abs().clamp(max=1)
        for tag, angle in zip(tags, cosines.acos().rad2deg().tolist(), strict=True):
            self._scalar(f"index_angle/{tag}", angle)
        self._tally("index", region.contains(directions))

    def _write_reward_intervals(self, seen: list[tuple[Tensor, Tensor | None]]) -> None:
        # A ranker's requests may differ in their numbers of candidates.
        seen = [(x, means) for x, means in seen if x.shape[1:] == seen[-1][0].shape[1:]]
        band = self._policy.reward_interval(torch.cat([x for x, _ in seen]))
        widths = band.upper - band.lower
        for tag, of_arm in zip(*self._by_model(widths), strict=True):
            if (width := of_arm.median()).isfinite():
                self._scalar(f"reward_width/{tag}", width.item())
        known = [means for _, means in seen if means is not None]
        if len(known) == len(seen) and all(m.shape[1] == widths.shape[1] for m in known):
            truth = torch.cat(known)
            inside = (band.lower <= truth) & (truth <= band.upper)
            self._tally("reward", inside[truth.isfinite() & widths.isfinite()])

    def _by_model(self, values: Tensor) -> tuple[list[str], Tensor]:
        tags = arm_tags(self._policy)
        return tags, values.mT.reshape(len(tags), -1)

    def _tally(self, name: str, inside: Tensor) -> None:
        tally = self.covered[name]
        tally[:] = tally[0] + int(inside.sum()), tally[1] + inside.numel()
        if tally[1]:
            self._scalar(f"coverage/{name}", tally[0] / tally[1])
