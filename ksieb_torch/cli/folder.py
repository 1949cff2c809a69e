"""A run's folder: which files are ours, who may write them, and how they are replaced."""

import itertools
import json
import os
import stat
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from ksieb_torch.storage.atomic import check_replaceable, rename, replacing
from ksieb_torch.storage.lock import LOCK, sole_writer
from ksieb_torch.storage.versions import RUN_FOLDER, checked_version

RUNS = Path("runs")
POLICY = "policy.safetensors"
CHECKPOINT = "checkpoint.safetensors"
DECISIONS = "decisions.csv"
SUMMARY = "summary.json"
HISTORY = "history.json"
REPORT = "report.html"
EVENTS = "events.out.tfevents.*"
OUR_FILES = (POLICY, CHECKPOINT, DECISIONS, SUMMARY, HISTORY, REPORT, EVENTS)
COMPARISON_FILES = ("comparison.csv", "comparison.png")


@dataclass
class RunFolder:
    path: Path
    overwrite: bool = False
    spared: Path | None = None
    """The command's input, which may lie in the folder."""
    numbered: bool = False
    """Whether a number is to be put after the name, if the folder exists."""
    files: tuple[str, ...] = OUR_FILES
    """Those that this command replaces."""
    _lock: ExitStack | None = field(default=None, init=False)
    _removed: dict[str, os.stat_result] = field(default_factory=dict, init=False)
    _set_aside: list[Path] = field(default_factory=list, init=False)
    """The earlier run's files, while they can still be put back."""
    _is_claimed: bool = field(default=False, init=False)

    @classmethod
    @contextmanager
    def for_new_run(
        cls,
        out: Path | None,
        name: str,
        overwrite: bool,
        source: Path | None = None,
        files: tuple[str, ...] = OUR_FILES,
    ) -> Iterator[Self]:
        """Check the folder early. Nothing is touched until :meth:`claim`.

        If the command fails before :meth:`commit`, the earlier run is put back.
        """
        path = out or RUNS / name
        nearest = next(each for each in (path, *path.parents) if each.exists())
        if not nearest.is_dir():
            raise ValueError(f"--out needs a folder, and {nearest} is a file")
        if not os.access(nearest, os.W_OK | os.X_OK):
            raise ValueError(f"--out: there is no permission to write in {nearest}")
        with closing(
            cls(path, overwrite, source, numbered=out is None and not overwrite, files=files)
        ) as folder:
            if not folder.numbered:
                folder.hold_if_any(LOCK)
                folder.check_free()
            yield folder
            folder.commit()

    @classmethod
    @contextmanager
    def for_resuming(cls, out: Path | None, name: str) -> Iterator[Self]:
        if out is None:
            out = [RUNS / name, *itertools.takewhile(Path.exists, _numbered(RUNS / name))][-1]
        with closing(cls(out)) as folder:
            folder.hold_if_any(LOCK, POLICY)
            if not (out / POLICY).is_file():
                raise ValueError(f"--resume: there is no saved run in {out}")
            yield folder

    @classmethod
    @contextmanager
    def for_report(cls, path: Path) -> Iterator[Self]:
        with closing(cls(path)) as folder:
            folder.hold_if_any(LOCK, SUMMARY)
            yield folder

    def __truediv__(self, name: str) -> Path:
        return self.path / name

    def claim(self, *, to_write: tuple[str, ...] = ()) -> None:
        """Make the folder, or set aside an earlier run's files in it."""
        if self.numbered:
            self.path = next(filter(_made, _numbered(self.path)))
        for name in (POLICY, SUMMARY, HISTORY, REPORT, *to_write):
            if same_file(self / name, self.spared):
                raise ValueError(f"{self / name} is the input file; choose another --out")
        self.path.mkdir(parents=True, exist_ok=True)
        self._hold()
        self.check_free()  # Another run may have come and gone since.
        for path in self._replaceable_files():
            self._note_permissions(path)
            self._set_aside.append(path)
            rename(path, self / _hidden(path.name))
        self._is_claimed = True
        if DECISIONS in to_write:
            with self.writing(DECISIONS):
                pass
            # It grows in place, which a read-only predecessor must not prevent.
            if not os.access(path := self / DECISIONS, os.W_OK):
                path.chmod(path.stat().st_mode | stat.S_IWUSR)

    def commit(self) -> None:
        """Delete the earlier run, since the new one has saved something worth keeping."""
        self._set_aside.clear()
        for name in self.files if self._lock else ():
            for path in self.path.glob(_hidden(name)):
                path.unlink()

    def close(self) -> None:
        """Put back an earlier run that was not replaced, and let other commands have the folder."""
        try:
            self._put_back()
        finally:
            if self._lock:
                self._lock.close()
                self._lock = None

    def remove(self, name: str) -> None:
        """Remove a file, whose permissions go to the next of its name."""
        self._note_permissions(self / name)
        (self / name).unlink(missing_ok=True)

    def writing(self, name: str) -> AbstractContextManager[Path]:
        """A file to write, which takes the name once it is whole."""
        return replacing(self / name, self._removed.get(name))

    def write_text(self, name: str, text: str) -> None:
        with self.writing(name) as partial:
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

    def _hold(self) -> None:
        if self._lock is None:
            self._lock = ExitStack()
            self._lock.enter_context(sole_writer(self.path))

    def hold_if_any(self, *names: str) -> None:
        """Only a folder that is ours already, so that a refused command leaves no lock file."""
        if any((self / name).is_file() for name in names):
            self._hold()

    def check_free(self) -> None:
        if not self.overwrite and (earlier := self._our_files()):
            raise ValueError(
                f"{self.path} holds an earlier run ({earlier[0].name}); choose another --out, or "
                "pass --overwrite to replace it"
            )
        for path in self._replaceable_files():
            check_replaceable(path)

    def _our_files(self) -> list[Path]:
        return [path for name in self.files for path in sorted(self.path.glob(name))]

    def _replaceable_files(self) -> list[Path]:
        return [path for path in self._our_files() if not same_file(path, self.spared)]

    def _note_permissions(self, path: Path) -> None:
        if path.exists():
            self._removed[path.name] = path.stat()

    def _put_back(self) -> None:
        if self._set_aside and self._is_claimed:
            for path in self._replaceable_files():
                path.unlink()
        while self._set_aside:
            path = self._set_aside.pop()
            if not path.exists():
                with suppress(FileNotFoundError):
                    rename(self / _hidden(path.name), path)


def with_version(fields: dict[str, Any]) -> dict[str, Any]:
    return {"format_version": RUN_FOLDER, **fields}


def without_version(fields: object, path: Path) -> dict[str, Any]:
    if not isinstance(fields, dict) or not isinstance(fields.get("format_version"), int):
        raise ValueError(f"{path} was not written by ksieb: it has no format version")
    checked_version(fields["format_version"], RUN_FOLDER, str(path))
    return {name: value for name, value in fields.items() if name != "format_version"}


def same_file(path: Path, other: Path | None) -> bool:
    return other is not None and path.exists() and other.exists() and path.samefile(other)


def _hidden(name: str) -> str:
    """TensorBoard reads every file that has "tfevents" in its name."""
    return f".{name.replace('tfevents', 'old')}.earlier"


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
