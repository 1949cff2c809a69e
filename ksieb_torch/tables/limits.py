"""Sizes past which a file is refused, before it costs the time or the memory."""

from ksieb_torch.tables.messages import TableError

MAX_COLUMNS = 10_000
MAX_ARMS = 10_000
MAX_CELLS = 1_000_000_000
MAX_FIELD_BYTES = 100_000
MAX_NAME_LENGTH = 1_000
MAX_LINE_BYTES = 4_000_000
MAX_BYTES = 4_000_000_000
MAX_WORKBOOK_BYTES = 1_000_000_000
MAX_PACKING_RATIO = 200
ALWAYS_UNPACKED_BYTES = 100_000_000
BYTES_A_CELL = 8

FIELD_BYTES = "bytes in one field (is a quote left open?)"


def too_large(what: str, limit: int) -> TableError:
    return TableError(f"too many {what}: the limit is {limit:,}")


def check(count: int, what: str, limit: int) -> None:
    if count > limit:
        raise too_large(what, limit)


def check_shape(rows: int, columns: int) -> None:
    check(columns, f"columns ({columns:,})", MAX_COLUMNS)
    check(rows * columns, f"cells ({rows:,} rows of {columns:,})", MAX_CELLS)


def check_field(size: int) -> None:
    check(size, FIELD_BYTES, MAX_FIELD_BYTES)


def check_unpacked(size: int, packed: int, limit: int = MAX_BYTES) -> None:
    """A small file that unpacks to a vast one is refused long before the absolute limit."""
    allowed = min(limit, max(ALWAYS_UNPACKED_BYTES, MAX_PACKING_RATIO * packed))
    check(size, f"unpacked bytes for {packed:,} packed ones", allowed)


def check_sparse(rows: int, columns: int, file_size: int) -> None:
    """For a file that leaves cells out, each of which takes room once it is read."""
    check_shape(rows, columns)
    most = max(ALWAYS_UNPACKED_BYTES, MAX_PACKING_RATIO * file_size // BYTES_A_CELL)
    check(rows * columns, f"cells ({rows:,} rows of {columns:,}) for {file_size:,} bytes", most)
