"""A comparison in TensorBoard: a run for each policy, with the mean and its band."""

import os

from ksieb_torch.stream.comparison import PolicyComparison
from ksieb_torch.stream.events import writer_from
from ksieb_torch.stream.tags import write_scalars

PARTS = ("mean", "lower", "upper")


def folder_name(policy: str) -> str:
    """The name itself, but for the characters that a file system would read otherwise."""
    unsafe = '/\\:*?"<>|%' + "." * policy.endswith(".")
    return "".join(
        f"%{ord(one):02X}" if one in unsafe or not one.isprintable() else one for one in policy
    )


def write_comparison(result: PolicyComparison, log_dir: str) -> None:
    measures = dict.fromkeys([result.measure, "reward"])
    tags = {measure: [f"running_{measure}/{part}" for part in PARTS] for measure in measures}
    for name in result.reward:
        columns = {}
        for measure, (mean, lower, upper) in tags.items():
            curve = result.curve(name, measure)
            columns[mean] = curve.mean.tolist()
            if len(result.seeds) > 1:
                columns |= {lower: curve.lower.tolist(), upper: curve.upper.tolist()}
        with writer_from(os.path.join(log_dir, folder_name(name)), 0) as writer:
            bands = {f"total {measure}": ["Margin", parts] for measure, parts in tags.items()}
            writer.add_custom_scalars({"Means with their 95% bands": bands})
            for point, step in enumerate(result.rounds.tolist()):
                write_scalars(writer, {tag: each[point] for tag, each in columns.items()}, step)
