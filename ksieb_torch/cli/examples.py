"""``ksieb examples``: simulated tables on which to try the other commands."""

from pathlib import Path
from typing import Any

import numpy as np

from ksieb_torch.cli import terminal
from ksieb_torch.storage.atomic import replacing
from ksieb_torch.tables import CsvWriter


def plans(random: np.random.Generator, rows: int = 2000) -> dict[str, Any]:
    """Customers pick 'family' by their household, and 'pro' by their data. Age plays no part."""
    household, gigabytes = 1 + random.poisson(1.5, rows), random.gamma(4, 5, rows).round(1)
    liking = [np.zeros(rows), 1.5 * (household - 3), (gigabytes - 22) / 4]
    choice = (liking + 0.5 * random.normal(size=(3, rows))).argmax(0)
    columns = {"age": random.integers(18, 80, rows), "household": household, "gigabytes": gigabytes}
    return columns | {"plan": np.array(["basic", "family", "pro"])[choice]}


def emails(random: np.random.Generator, rows: int = 12_000) -> dict[str, Any]:
    """A reminder adds 0.03 for everyone. A discount adds 0.14 for new customers, and else 0.02."""
    email = random.choice(["none", "reminder", "discount"], rows)
    status = random.choice(["new", "returning"], rows, p=[0.4, 0.6])
    visits = random.poisson(4, rows)
    chance = 0.04 + 0.015 * visits + 0.03 * (email == "reminder")
    chance += np.where(status == "new", 0.14, 0.02) * (email == "discount")
    bought = random.random(rows) < chance
    return {
        "customer_id": 10_001 + np.arange(rows),
        "age": random.integers(18, 80, rows),
        "status": status,
        "visits": visits,
        "email": email,
        "bought": 1 * bought,
        "spent": (bought * random.lognormal(3.5, 0.6, rows)).round(2),
    }


EXAMPLES = {
    "simulated-plans.csv": (plans, "run {} --label plan"),
    "simulated-emails.csv": (emails, "fit {} --arm email --reward bought --control none"),
}


def write(folder: Path, overwrite: bool) -> None:
    for path in (folder / name for name in EXAMPLES):
        if path.exists() and not overwrite:
            raise ValueError(f"{path} exists; choose another --out, or pass --overwrite")
    folder.mkdir(parents=True, exist_ok=True)
    for name, (simulate, command) in EXAMPLES.items():
        columns = simulate(np.random.default_rng(0))
        with replacing(folder / name) as partial, CsvWriter(partial, list(columns)) as writer:
            writer.write(columns)
        terminal.say([f"Wrote {folder / name}. Try: ksieb {command.format(folder / name)}"])
