"""What the reader says: errors, short lists for notes, and the progress bar."""

from collections.abc import Iterable, Mapping
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")


class TableError(ValueError):
    r"""A file cannot be read as asked.

    Args:
        message: Names the cause. It becomes one printable line, whatever it quotes from the file.

    >>> print(TableError("there is no column 'a\nb'"))
    there is no column 'a\nb'
    """

    def __init__(self, message: str) -> None:
        super().__init__(printable(message))


def printable(text: str) -> str:
    """Spell out line breaks and terminal codes, and leave all else as it is."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def quoted(text: object) -> str:
    shown = str(text)
    return f"'{printable(shown if len(shown) <= 60 else shown[:57] + '...')}'"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(names: Iterable[str], counts: Mapping[str, int] | None = None, most: int = 6) -> str:
    """The first few names, so that a note stays one line however wide the file is."""
    names = list(names)
    most += len(names) == most + 1  # The name is no longer than "and 1 more".
    shown = [quoted(name) + (f" ({counts[name]:,})" if counts else "") for name in names[:most]]
    return ", ".join(shown) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def tracked(
    items: Iterable[T], title: str, unit: str, show: bool, total: int | None = None
) -> Iterable[T]:
    """Iterate under a progress bar on standard error."""
    return tqdm(items, title, total, leave=False, unit=unit) if show else items
