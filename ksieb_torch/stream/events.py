"""Going on from the events in a log folder, which may be local or a URL."""

import os
import time
from collections.abc import Iterator

from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader
from tensorboard.compat import tf
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from torch.utils.tensorboard import SummaryWriter

from ksieb_torch.stream.tags import TOTALS, counts_rounds, file_writer

PREFIX = "events.out.tfevents."


def logged_totals(folder: str, rounds: int) -> dict[str, float]:
    """The totals at this round in the folder's events, for a policy that resumes from a file."""
    tags, totals = {f"bandit/total_{name}": name for name in TOTALS}, {}
    for name in reversed(_file_names(folder)):
        for event in _events_in(folder, name):
            for value in event.summary.value if event.step <= rounds else ():
                if value.tag in tags:
                    totals[tags[value.tag]] = value.simple_value
        if totals:
            break
    return totals


def holds_curves(folder: str) -> bool:
    """Whether a run of ours has been logged there."""
    events = (event for name in _file_names(folder) for event in _events_in(folder, name))
    return any(event.summary.value and _is_ours(event) for event in events)


def writer_from(folder: str, rounds: int) -> SummaryWriter:
    """A writer in whose folder all that will be played again is hidden."""
    follows = rounds > 0 or holds_curves(folder)
    if follows:
        wait_to_follow(folder)
    writer = SummaryWriter(folder)
    if follows:
        rewind(writer, rounds)
    return writer


def wait_to_follow(folder: str) -> None:
    """Files are read in the order of their names, which is that of time only to the second."""
    now = time.time()
    if any(name.startswith(f"{PREFIX}{int(now)}.") for name in _file_names(folder)):
        time.sleep(1 - now % 1)


def rewind(writer: SummaryWriter, rounds: int, global_step: int = 0) -> None:
    """Hide our points past ``rounds``, and a trainer's own from its ``global_step``, if given."""
    first, kept = rounds + 1, []
    if global_step:
        shown = _shown_events(writer.get_logdir())
        if any(event.step >= global_step and not _is_ours(event) for event in shown):
            # TensorBoard hides all tags from one step on, and the trainer's steps are fewer than
            # our rounds. So our points in between are written again.
            first = min(first, global_step)
            kept = [event for event in shown if first <= event.step <= rounds and _is_ours(event)]
    file = file_writer(writer)
    # TensorBoard's Python reader takes a folder's first start for no restart.
    for _ in range(2):
        file.add_event(Event(session_log=SessionLog(status=SessionLog.START)), first)
    for event in kept:
        file.add_event(event, walltime=event.wall_time)


def _shown_events(folder: str) -> list[Event]:
    shown: list[Event] = []
    for name in _file_names(folder):
        for event in _events_in(folder, name):
            if event.session_log.status == SessionLog.START:
                shown = [earlier for earlier in shown if earlier.step < event.step]
            elif event.summary.value:
                shown.append(event)
    return shown


def _is_ours(event: Event) -> bool:
    return counts_rounds(event.summary.value[0].tag)


def _file_names(folder: str) -> list[str]:
    # The writer's own file layer, so that a URL means the same to both.
    names = tf.io.gfile.listdir(folder) if tf.io.gfile.exists(folder) else []
    return sorted(name for name in names if name.startswith(PREFIX))


def _events_in(folder: str, name: str) -> Iterator[Event]:
    return LegacyEventFileLoader(os.path.join(folder, name)).Load()
