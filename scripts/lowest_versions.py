"""Print pip constraints that hold each run-time dependency at its lower bound."""

import re
import tomllib
from pathlib import Path


def pinned(requirement: str) -> str:
    found = re.match(r"([\w.-]+)[^;]*>=\s*([\w.]+)[^;]*(;.*)?", requirement)
    if not found:
        raise SystemExit(f"pyproject.toml gives no lower bound (>=) in {requirement!r}")
    return f"{found[1]}=={found[2]}{found[3] or ''}"


if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))
    print(*map(pinned, project["project"]["dependencies"]), sep="\n")
