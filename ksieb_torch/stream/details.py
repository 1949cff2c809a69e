"""What is too costly to log at every interval: intervals, diagnostics and histograms."""

from collections import defaultdict

from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

from ksieb_torch.data.inputs import Values
from ksieb_torch.functional.sphere import angle_degrees
from ksieb_torch.inference.results import IndexRegion
from ksieb_torch.policy.bandit import Bandit
from ksieb_torch.stream.health import column_scalars
from ksieb_torch.stream.tags import arm_tags, numbered, write_scalars

LOADING_CHARTS = 160
"""Past this many loadings in all, each arm charts only its leading features."""
LEAST_PER_ARM = 4
NEW_LEADERS = 2
HISTOGRAM_BINS = 30


def charts_every_loading(policy: Bandit) -> bool:
    return policy.n_features <= _charts_per_arm(policy)


def _charts_per_arm(policy: Bandit) -> int:
    return max(LOADING_CHARTS // len(policy.pulls), LEAST_PER_ARM)


class Details:
    """Logs a policy's inference, and keeps the running tallies of coverage."""

    def __init__(self, policy: Bandit, writer: SummaryWriter, directions: Tensor | None) -> None:
        self._policy, self._writer, self._directions = policy, writer, directions
        self.covered: dict[str, list[int]] = {"index": [0, 0], "reward": [0, 0]}
        self.charted: dict[int, list[int]] = defaultdict(list)
        self._scalars: dict[str, float] = {}

    def write_intervals(self, x: Values | None, expected: Tensor | None) -> None:
        """``x`` holds recent contexts, and ``expected`` their true means if they are known."""
        tags = arm_tags(self._policy)
        region = self._policy.index_interval()
        self._write_loadings(tags, region)
        self._write_weights(tags)
        self._scalars |= column_scalars(self._policy)
        if self._directions is not None and len(self._directions) == len(tags):
            self._write_angles(tags, region, self._directions.to(region.estimate.device))
        if x is not None:
            self._write_reward_intervals(tags, x, expected)
        self._flush()

    def write_diagnostics(self) -> None:
        for tag, found in zip(arm_tags(self._policy), self._policy.diagnostics(), strict=True):
            self._scalar(f"effective_sample_size/{tag}", found.effective_sample_size)
            self._scalar(f"explained/{tag}", found.explained)
            self._scalar(f"explained_by_index/{tag}", found.explained_by_index)
            self._scalar(f"misfit/{tag}", found.misfit)
            self._scalar(f"warnings/{tag}", len(found.warnings))
        self._flush()

    def _scalar(self, tag: str, value: float) -> None:
        self._scalars[tag] = value

    def _flush(self) -> None:
        write_scalars(self._writer, self._scalars, self._policy.rounds)
        self._scalars.clear()

    def _write_loadings(self, tags: list[str], region: IndexRegion) -> None:
        features = numbered(self._policy.feature_names)
        anytime = self._policy.index_interval(anytime=True)
        for family, each in (("index_width", region), ("anytime_index_width", anytime)):
            for tag, width in zip(tags, (each.upper - each.lower).mean(1).tolist(), strict=True):
                self._scalar(f"{family}/{tag}", width)
        charts = self._features_to_chart()
        for family, values in (
            ("index", region.estimate),
            ("anytime_lower", anytime.lower),
            ("anytime_upper", anytime.upper),
        ):
            for tag, of_arm, charted in zip(tags, values.tolist(), charts, strict=True):
                for feature in charted:
                    self._scalar(f"{family}/{tag}/{features[feature]}", of_arm[feature])

    def _features_to_chart(self) -> list[list[int]]:
        policy = self._policy
        if charts_every_loading(policy):
            return [list(range(policy.n_features))] * len(policy.pulls)
        region = policy.index_interval(standardized=True)
        leaders = region.estimate.abs().topk(NEW_LEADERS).indices.tolist()
        for arm, (identified, pulls) in enumerate(
            zip(region.identified, policy.pulls, strict=True)
        ):
            charted = self.charted[arm]
            if identified:
                charted += [feature for feature in leaders[arm] if feature not in charted]
                del charted[_charts_per_arm(policy) :]
            elif not charted and pulls > policy.n_features:
                # Its leaders may be noise, which must not fill the room.
                charted.append(leaders[arm][0])
        return [self.charted[arm] for arm in range(len(leaders))]

    def _write_weights(self, tags: list[str]) -> None:
        policy = self._policy
        for arm, eigenvalue in enumerate(policy.least_eigenvalues().tolist()):
            self._scalar(f"min_eigenvalue/{tags[arm]}", eigenvalue)
            weights = policy.held_rows(arm)[2].numpy(force=True)
            if len(weights):
                self._writer.add_histogram(
                    f"weights/{tags[arm]}", weights, policy.rounds, bins=HISTOGRAM_BINS
                )

    def _write_angles(self, tags: list[str], region: IndexRegion, directions: Tensor) -> None:
        angles = angle_degrees(region.estimate, directions)
        for tag, angle in zip(tags, angles.tolist(), strict=True):
            self._scalar(f"index_angle/{tag}", angle)
        self._tally("index", region.contains(directions))

    def _write_reward_intervals(self, tags: list[str], x: Values, truth: Tensor | None) -> None:
        band, anytime = (self._policy.reward_interval(x, anytime=each) for each in (False, True))
        widths = band.upper - band.lower
        self._write_median_widths("reward_width", tags, widths)
        self._write_median_widths("anytime_reward_width", tags, anytime.upper - anytime.lower)
        if truth is not None and truth.shape == widths.shape:
            truth = truth.to(widths.device)
            inside = (band.lower <= truth) & (truth <= band.upper)
            self._tally("reward", inside[truth.isfinite() & widths.isfinite()])

    def _write_median_widths(self, family: str, tags: list[str], widths: Tensor) -> None:
        for tag, of_arm in zip(tags, widths.mT.reshape(len(tags), -1), strict=True):
            if (width := of_arm.median()).isfinite():
                self._scalar(f"{family}/{tag}", width.item())

    def _tally(self, name: str, inside: Tensor) -> None:
        tally = self.covered[name]
        tally[:] = tally[0] + int(inside.sum()), tally[1] + inside.numel()
        if tally[1]:
            self._scalar(f"coverage/{name}", tally[0] / tally[1])
