"""Installs that reuse this environment's dependencies, and so need no network."""

import ast
import json
import os
import re
import subprocess
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest

from ksieb_torch.compiled.cache import folder_with_code
from tests.conftest import ROOT, skip_unless_ci


def call(*command, **details):
    done = subprocess.run(command, capture_output=True, text=True, **details)
    assert done.returncode == 0, done.stderr
    return done.stdout


def wheel():
    call(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", "dist", ROOT)
    return next(Path("dist").glob("*.whl"))


def git_url():
    if not (ROOT / ".git").exists():
        skip_unless_ci("this is not a git checkout")
    return f"git+{ROOT.as_uri()}"


@pytest.mark.parametrize("source", [wheel, git_url])
def test_an_installed_copy_simulates_and_reports(source, tmp_path):
    target = tmp_path / "site"
    offline = "--no-deps", "--no-index", "--no-build-isolation", "--no-compile"
    call(sys.executable, "-m", "pip", "install", *offline, "--target", target, source())
    env = os.environ | {
        "PYTHONPATH": str(target),
        "NUMBA_CACHE_DIR": str(folder_with_code().parent),
    }

    where = call(sys.executable, "-c", "import ksieb_torch; print(ksieb_torch.__file__)", env=env)
    assert Path(where.strip()).is_relative_to(target)
    printed = call(target / "bin" / "ksieb", "simulate", "--rounds", "20", "--json", env=env)
    assert json.loads(printed)["rounds"] == 20
    page = Path("runs/simulation/report.html").read_text()
    assert "Findings" in page
    assert "@media print" in page


def test_the_dependencies_are_what_the_package_imports():
    imported = set()
    for source in (ROOT / "ksieb_torch").rglob("*.py"):
        for node in ast.walk(ast.parse(source.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                imported |= {alias.name.split(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                imported.add(node.module.split(".")[0])
    homes = packages_distributions()
    foreign = imported - sys.stdlib_module_names - {"ksieb_torch"}
    needed = {homes[name][0].lower().replace("_", "-") for name in foreign}
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert {re.split(">=", requirement)[0] for requirement in declared} == needed
