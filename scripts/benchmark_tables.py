"""Measure the table reader: time and memory by size, and how it refuses files past its limits.

    python scripts/benchmark_tables.py scale --rows 1000000 10000000
    python scripts/benchmark_tables.py scale --rows 1000000 --forms jsonl vw
    python scripts/benchmark_tables.py limits

Each file is read in a fresh process on one thread. Linux only.
"""

import argparse
import gzip
import io
import json
import resource
import subprocess
import sys
import tempfile
import time
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
from tqdm import trange

BATCH = 250_000
CAP_BYTES = 2_000_000_000
CAP_SECONDS = 30


def batch(start: int, rows: int) -> pa.Table:
    """A row counter, eight measurements (one with gaps), two text columns and a label."""
    rng = np.random.default_rng(start)
    columns = {"id": np.arange(start, start + rows)}
    columns |= {f"x{i}": rng.normal(50, 20, rows).round(3) for i in range(8)}
    columns["x0"] = pa.array(columns["x0"], mask=rng.random(rows) < 0.02)
    for name, levels in ("shop", 5), ("region", 4), ("label", 8):
        names = pa.array([f"{name} {i}" for i in range(levels)])
        columns[name] = names.take(rng.integers(levels, size=rows))
    return pa.table(columns)


def vw_line(row: dict) -> str:
    """The label is the action, and the row counter is the tag."""
    head = f"{row.pop('label').split()[1]}:-1:0.125 '{row.pop('id')} |"
    features = (f"{name}:{value}" for name, value in row.items() if value is not None)
    return " ".join([head, *(feature.replace(" ", "_") for feature in features)])


LINES = {".jsonl": json.dumps, ".vw": vw_line}
WRITERS = {".csv": pyarrow.csv.CSVWriter, ".parquet": pyarrow.parquet.ParquetWriter}


def write_table(path: Path, rows: int) -> None:
    starts = trange(0, rows, BATCH, desc="Writing", leave=False, disable=None)
    batches = (batch(start, min(BATCH, rows - start)) for start in starts)
    if line := LINES.get(path.suffix):
        with path.open("w") as file:
            file.writelines(line(row) + "\n" for each in batches for row in each.to_pylist())
    else:
        with WRITERS[path.suffix](path, batch(0, 1).schema) as file:
            for each in batches:
                file.write_table(each)


def workbook_bomb() -> bytes:
    file = io.BytesIO()
    with (
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive,
        archive.open("xl/worksheets/sheet1.xml", "w", force_zip64=True) as sheet,
    ):
        for _ in range(300):
            sheet.write(b" " * 10_000_000)
    return file.getvalue()


def parquet_bomb() -> bytes:
    cells = pa.DictionaryArray.from_arrays(np.zeros(1_000_000, np.int32), ["z" * 90_000])
    file = io.BytesIO()
    pyarrow.parquet.write_table(pa.table({"y": cells}), file)
    return file.getvalue()


PAST_THE_LIMITS: dict[str, Callable[[], bytes]] = {
    "gzip of 20 GB": lambda: gzip.compress(b"1,2\n" * 2_500_000) * 2000,
    "XLSX of 3 GB": workbook_bomb,
    "Parquet of 90 GB": parquet_bomb,
    "a field of 200 MB": lambda: b"x,y\n1," + b"z" * 200_000_000 + b"\n",
    "500,000 columns": lambda: (b"1," * 499_999 + b"1\n") * 20,
    "200,000 arms": lambda: b"".join(b"1,a%d\n" % (i % 200_000) for i in range(1_000_000)),
}


def read(path: Path, capped: bool) -> None:
    """Print the CPU seconds, the peak memory beyond that of the imports, and the outcome."""
    from ksieb_torch.tables import TableError, read_labelled, read_log

    def megabytes(field: str) -> float:
        return int(Path("/proc/self/status").read_text().split(field)[1].split()[0]) * 1024 / 1e6

    pa.set_cpu_count(1)
    if capped:
        resource.setrlimit(resource.RLIMIT_DATA, (CAP_BYTES, CAP_BYTES))
    before, start = megabytes("VmRSS:"), time.process_time()
    try:
        reader = read_log if path.suffix == ".vw" else partial(read_labelled, label="last")
        table = reader(path, progress=sys.stderr.isatty())
        outcome = f"{len(table.x):,} rows of {table.x.shape[1]} features"
    except TableError as error:
        outcome = str(error).removeprefix(f"{path}: ")
    seconds, peak = time.process_time() - start, megabytes("VmHWM:") - before
    print(f"{path.stat().st_size / 1e6:8.1f} MB {seconds:6.1f} s {peak:6.0f} MB peak  {outcome}")


def measure(title: str, path: Path, *, capped: bool) -> None:
    print(f"{title:<20}", end="", flush=True)
    command = [sys.executable, __file__, "read", str(path), *["--capped"] * capped]
    subprocess.run(command, check=True, timeout=CAP_SECONDS if capped else None)
    path.unlink()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    commands = parser.add_subparsers(dest="command", required=True)
    scale = commands.add_parser("scale", help="read generated files")
    forms = [suffix[1:] for suffix in (*WRITERS, *LINES)]
    scale.add_argument("--forms", nargs="+", choices=forms, default=["csv", "parquet"])
    scale.add_argument("--rows", type=int, nargs="+", default=[1_000_000, 10_000_000])
    commands.add_parser("limits", help="read oversized files under a cap on memory and time")
    one = commands.add_parser("read", help="read one file whose last column is the label")
    one.add_argument("path", type=Path)
    one.add_argument("--capped", action="store_true")
    arguments = parser.parse_args()

    with tempfile.TemporaryDirectory() as folder:
        if arguments.command == "read":
            read(arguments.path, arguments.capped)
        elif arguments.command == "scale":
            for form in arguments.forms:
                for rows in arguments.rows:
                    write_table(path := Path(folder, f"table.{form}"), rows)
                    measure(f"{form} {rows:,}", path, capped=False)
        else:
            for title, make in PAST_THE_LIMITS.items():
                (path := Path(folder, "table")).write_bytes(make())
                measure(title, path, capped=True)


if __name__ == "__main__":
    main()
