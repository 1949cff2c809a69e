"""The flags that several commands share."""

import functools
import inspect
from collections.abc import Callable
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import Option

LARGEST_SEED = 2**32 - 1


class ExplorerName(StrEnum):
    """Spelled out here, so that help needs no torch."""

    AUTO = "auto"
    EPSILON_GREEDY = "epsilon_greedy"
    SQUARECB = "squarecb"


Seed = Annotated[int, Option(min=0, max=LARGEST_SEED, metavar="N", help="Fixes every random draw.")]
BatchSize = Annotated[int, Option(min=1, metavar="N", help="Rounds played between updates.")]
Paper = Annotated[bool, Option("--paper", help="Use the paper's algorithm as printed.")]
HalfLife = Annotated[
    float | None,
    Option(min=1, metavar="ROUNDS", help="Forget: a row counts half after this many rounds."),
]
Explorer = Annotated[
    ExplorerName | None,
    Option(
        help="How to explore: by default auto, or with --paper epsilon_greedy.", show_default=False
    ),
]
Device = Annotated[str, Option(metavar="NAME", help="Where to compute: cpu, cuda, cuda:1 ...")]

Out = Annotated[
    Path | None, Option(metavar="DIR", help="The folder for the results; by default, one in runs/.")
]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace earlier results.")]
Json = Annotated[bool, Option("--json", help="Print JSON, and nothing else, on standard output.")]

Arm = Annotated[str, Option(metavar="COL", help="The column with the arm that was pulled.")]
Reward = Annotated[str, Option(metavar="COL", help="The column with its reward.")]
Propensity = Annotated[
    str | None,
    Option(
        metavar="COL|P",
        help="Each row's chance of its arm: a column, or a number such as 0.5 or 1/3. By default "
        "the column 'propensity'; without one, fit estimates it.",
    ),
]
Unit = Annotated[
    str | None,
    Option(
        metavar="COL",
        help="The column whose rows belong together, such as a user; or 'none'. By default, an "
        "identifier that repeats.",
    ),
]
Keep = Annotated[
    list[str] | None,
    Option(
        metavar="COLS", help="Take these as they stand, though they seem to come after the arm."
    ),
]

Time = Annotated[
    str | None,
    Option(
        metavar="COL",
        help="The column within whose periods arms are compared; or 'none'. By default, a column "
        "of dates.",
    ),
]
MissingReward = Annotated[
    str | None, Option(metavar="0|drop", help="What a blank reward means: a number, or 'drop'.")
]
Count = Annotated[
    str | None, Option(metavar="COL", help="How many equal rows each row stands for.")
]
Cap = Annotated[
    float | None, Option(metavar="Q", help="Cut the rewards at this quantile, such as 0.999.")
]
Minimize = Annotated[bool, Option("--minimize", help="Less is better.")]
Anytime = Annotated[
    bool, Option("--anytime", help="Give an answer that holds however often you look.")
]
Guardrails = Annotated[
    list[str] | None, Option(metavar="COLS", help="Further outcomes, whose lifts are given too.")
]

Reading = dict[str, Any]
"""The reading flags that were given, as arguments for ``ReadOptions``."""

_FORMAT_FLAGS = {
    "encoding": (str, Option(metavar="NAME", help="The text encoding, such as cp1251.")),
    "sep": (str, Option(metavar="CHAR", help="The field separator, or 'tab' or 'space'.")),
    "decimal": (str, Option(metavar="MARK", help="The decimal mark: '.' or ','.")),
    "header": (bool, Option("--header/--no-header", help="Whether row 1 names the columns.")),
    "skip_rows": (int, Option(metavar="N", help="The number of lines above the table.")),
    "sheet": (str, Option(metavar="NAME", help="The workbook's sheet, by name or position.")),
    "missing": (list[str], Option(metavar="TEXT", help="One more spelling of a missing value.")),
    "exact_arms": (bool, Option("--exact-arms", help="Keep arms such as 'a' and 'A' apart.")),
}
_FEATURE_FLAGS = {
    "columns": (list[str], Option(metavar="COLS", help="Use only these as features.")),
    "drop": (list[str], Option(metavar="COLS", help="Leave these out.")),
    "text": (list[str], Option(metavar="COLS", help="Read these as categories.")),
    "max_levels": (int, Option(metavar="N", help="The most levels that a text column keeps.")),
    "exact_levels": (bool, Option("--exact-levels", help="Keep levels such as 'a' and 'A' apart.")),
}

Command = Callable[..., None]


def reads_a_file(*, chooses_features: bool) -> Callable[[Command], Command]:
    """Give a command the reader's flags, which reach it together as its ``reading`` argument."""
    flags: dict[str, Any] = _FORMAT_FLAGS | (_FEATURE_FLAGS if chooses_features else {})

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def gathered(**arguments: Any) -> None:
            given = {name: arguments.pop(name) for name in flags}
            reading = {name: value for name, value in given.items() if value is not None}
            command(**arguments, reading=reading)

        own = inspect.signature(command).parameters
        parameters = [parameter for name, parameter in own.items() if name != "reading"]
        for name, (kind, option) in flags.items():
            annotation = Annotated[kind | None, option]  # type: ignore[valid-type]
            parameters.append(
                own["reading"].replace(name=name, annotation=annotation, default=None)
            )
        gathered.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        gathered.__annotations__ = {each.name: each.annotation for each in parameters}
        return gathered

    return decorate
