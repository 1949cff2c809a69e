"""The end of every run: its summary and its report, on disk and on the screen."""

import json
from dataclasses import asdict
from typing import Any

from jinja2 import UndefinedError

from ksieb_torch import __version__
from ksieb_torch.cli import terminal
from ksieb_torch.cli.folder import HISTORY, POLICY, REPORT, SUMMARY, RunFolder, with_version
from ksieb_torch.cli.learner import Learner, check_device
from ksieb_torch.report.history import History
from ksieb_torch.report.page import render
from ksieb_torch.report.summary import brought_up_to_date, finite


def publish(
    folder: RunFolder, learner: Learner, fields: dict[str, Any], history: History, as_json: bool
) -> None:
    summary = finite(with_version({"version": __version__, **fields}))
    folder.write_text(SUMMARY, json.dumps(summary, indent=2, allow_nan=False) + "\n")
    folder.write_text(HISTORY, json.dumps(with_version(asdict(history))) + "\n")
    folder.write_text(REPORT, render(learner.policy, summary, history))
    folder.commit()
    if as_json:
        terminal.print_json(summary)
        terminal.say(terminal.caution_lines(summary), aside=True)
    else:
        terminal.say([*terminal.summary_lines(summary), ""])
    terminal.say([f"The results are in {folder.path}; open {folder / REPORT}"], aside=as_json)


def remake_report(folder: RunFolder, device: str) -> None:
    check_device(device)
    summary, course = folder.read_json(SUMMARY), folder.read_json(HISTORY)
    learner = Learner.load(folder / POLICY, device)
    policy = learner.policy
    try:
        saved = summary["rounds"], summary["arms"], summary["features"]
        if saved != (policy.rounds, policy.arm_names, learner.feature_names):
            raise ValueError(f"{folder / SUMMARY} does not describe {folder / POLICY}")
        summary = brought_up_to_date(summary, policy, learner.text_columns())
        page = render(policy, summary, History(**course))
    except (LookupError, TypeError, UndefinedError) as error:
        raise ValueError(
            f"{SUMMARY} or {HISTORY} in {folder.path} is damaged ({error!r})"
        ) from None
    folder.write_text(REPORT, page)
    terminal.say([f"Wrote {folder / REPORT}"])
