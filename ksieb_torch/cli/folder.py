"""A run's folder: which files are ours, and how they are replaced."""

import itertools
import json
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

FORMAT_VERSION = 1

RUNS = Path("runs")
POLICY = "policy.safetensors"
CHECKPOINT = "checkpoint.safetensors"
DECISIONS = "decisions.csv"
SUMMARY = "summary.json"
HISTORY = "history.json"
REPORT = "report.html"
EVENTS = "events.out.tfevents.*"


@dataclass
class RunFolder:
    path: Path
    overwrite: bool = False
    spared: Path | None = None
    """The command's input, which may lie in the folder."""
    numbered: bool = False
    """Whether a number is to be put after the name, if the folder exists."""

    @classmethod
    def for_new_run(
        cls, out: Path | None, name: str, overwrite: bool, source: Path | None = None
    ) -> Self:
        """Check the folder early. Nothing is touched until :meth:`claim`."""
        path = out or RUNS / name
        nearest = next(each for each in (path, *path.parents) if each.exists())
        if not nearest.is_dir():
            raise ValueError(f"--out needs a folder, and {nearest} is a file")
        if not os.access(nearest, os.W_OK | os.X_OK):
            raise ValueError(f"--out: there is no permission to write in {nearest}")
        folder = cls(path, overwrite, source, numbered=out is None and not overwrite)
        if not folder.numbered:
            folder._check_free()
        return folder

    @classmethod
    def for_resuming(cls, out: Path | None, name: str) -> Self:
        if out is None:
            out = [RUNS / name, *itertools.takewhile(Path.exists, _numbered(RUNS / name))][-1]
        if not (out / POLICY).is_file():
            raise ValueError(f"--resume: there is no saved run in {out}")
        return cls(out)

    def __truediv__(self, name: str) -> Path:
        return self.path / name

    def claim(self, *, to_write: tuple[str, ...] = ()) -> None:
        """Make the folder, or remove an earlier run's files from it."""
        if self.numbered:
            self.path = next(filter(_made, _numbered(self.path)))
        self._check_free()  # Another run may have begun there since.
        for name in (POLICY, SUMMARY, HISTORY, REPORT, *to_write):
            if same_file(self / name, self.spared):
                raise ValueError(f"{self / name} is the input file; choose another --out")
        self.path.mkdir(parents=True, exist_ok=True)
        for path in self._our_files():
            if not same_file(path, self.spared):
                path.unlink()

    def write_text(self, name: str, text: str) -> None:
        with replacing(self / name) as partial:
            partial.write_text(text, encoding="utf-8")

    def read_json(self, name: str) -> dict[str, Any]:
        """The fields of one of our JSON files, without the format version."""
        path = self / name
        if not path.is_file():
            raise ValueError(f"{self.path} is not the folder of a finished run: it has no {name}")
        try:
            fields = json.loads(path.read_bytes())
        except ValueError as error:
            raise ValueError(f"{path} is damaged: {error}") from None
        return without_version(fields, path)

    def _check_free(self) -> None:
        if not self.overwrite and (earlier := self._our_files()):
            raise ValueError(
                f"{self.path} holds an earlier run ({earlier[0].name}); choose another --out, or "
                "pass --overwrite to replace it"
            )

    def _our_files(self) -> list[Path]:
        names = (POLICY, CHECKPOINT, DECISIONS, SUMMARY, HISTORY, REPORT, EVENTS)
        return [path for name in names for path in sorted(self.path.glob(name))]


def with_version(fields: dict[str, Any]) -> dict[str, Any]:
    return {"format_version": FORMAT_VERSION, **fields}


def without_version(fields: object, path: Path) -> dict[str, Any]:
    if not isinstance(fields, dict) or not isinstance(fields.get("format_version"), int):
        raise ValueError(f"{path} was not written by ksieb: it has no format version")
    if (version := fields["format_version"]) > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}; "
            "upgrade ksieb-torch"
        )
    return {name: value for name, value in fields.items() if name != "format_version"}


def same_file(path: Path, other: Path | None) -> bool:
    return other is not None and path.exists() and other.exists() and path.samefile(other)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A file to write, which takes the place of ``path`` only once it is whole."""
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        yield partial
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _numbered(path: Path) -> Iterator[Path]:
    yield path
    for number in itertools.count(2):
        yield path.with_name(f"{path.name}-{number}")


def _made(path: Path) -> bool:
    path.parent.mkdir(exist_ok=True)
    try:
        path.mkdir()
    except FileExistsError:
        return False
    return True
