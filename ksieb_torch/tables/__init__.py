"""Users' files as tensors: one reader for labelled tables, logs and new rows, and a CSV writer."""

from ksieb_torch.tables.encoding import Encoding
from ksieb_torch.tables.load import (
    DECISION_COLUMNS,
    Contexts,
    LabelledTable,
    Log,
    read_contexts,
    read_labelled,
    read_log,
)
from ksieb_torch.tables.messages import TableError
from ksieb_torch.tables.options import ReadOptions
from ksieb_torch.tables.writer import CsvWriter

__all__ = [
    "DECISION_COLUMNS",
    "Contexts",
    "CsvWriter",
    "Encoding",
    "LabelledTable",
    "Log",
    "ReadOptions",
    "TableError",
    "read_contexts",
    "read_labelled",
    "read_log",
]
