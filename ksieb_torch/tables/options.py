"""What a user can say about a file."""

from dataclasses import dataclass

from ksieb_torch.tables.messages import TableError, quoted

_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read a file. Each field is the flag of the same name; `None` means "detect it".

    Columns are given by name, by position from 1, or as "first" or "last".

    Args:
        encoding: The text encoding, such as "cp1251".
        sep: The character between fields, or "tab" or "space".
        decimal: The decimal mark, "." or ",".
        header: Whether the first row names the columns.
        skip_rows: The number of lines above the table.
        sheet: The sheet of a workbook, by name or position.
        missing: More spellings of a missing value.
        columns: Use just these columns as features, even if they look like identifiers or dates.
        drop: Leave these columns out.
        text: Read these columns as categories, whatever they look like.
        max_levels: The most levels that a text column keeps; rarer ones are pooled.
        exact_arms: Keep apart the arms that differ only in letter case or spaces.
        exact_levels: Keep apart a feature's levels that differ only in letter case or width.

    Raises:
        TableError: If `sep`, `decimal`, `skip_rows` or `max_levels` has an impossible value.

    >>> options = ReadOptions(sep="semicolon", drop="user_id")
    >>> options.sep, options.drop
    (';', ('user_id',))
    """

    encoding: str | None = None
    sep: str | None = None
    decimal: str | None = None
    header: bool | None = None
    skip_rows: int | None = None
    sheet: str | None = None
    missing: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()
    drop: tuple[str, ...] = ()
    text: tuple[str, ...] = ()
    max_levels: int = 20
    exact_arms: bool = False
    exact_levels: bool = False

    def __post_init__(self) -> None:
        for name in ("missing", "columns", "drop", "text"):
            given = getattr(self, name) or ()
            object.__setattr__(self, name, (given,) if isinstance(given, str) else tuple(given))
        if self.sep is not None:
            sep = _SEPARATOR_NAMES.get(self.sep.lower(), self.sep)
            if len(sep) != 1 or not sep.isascii() or sep in '"\r\n\0':
                raise TableError(f"--sep takes one character, 'tab' or 'space', not {quoted(sep)}")
            object.__setattr__(self, "sep", sep)
        if self.decimal not in (None, ".", ","):
            raise TableError(f"--decimal takes '.' or ',', not {quoted(self.decimal)}")
        if self.skip_rows is not None and self.skip_rows < 0:
            raise TableError(f"--skip-rows takes 0 or more, not {self.skip_rows}")
        if self.max_levels < 1:
            raise TableError(f"--max-levels takes 1 or more, not {self.max_levels}")
