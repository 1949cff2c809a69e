import sys
from pathlib import Path

import nbformat
import pytest
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))

# What each notebook's text claims, checked in its own kernel after its last cell.
CLAIMS = {
    "1-first-bandit": """
assert smoothed(earned)[-10:].mean() > best_single_offer + 0.15
assert (policy(visitor) - mean_rewards(visitor)).abs().max() < 0.15
assert decision.probs[1] == 0
""",
    "2-reading-the-intervals": """
assert region.identified.all()
assert (region.estimate - true_loadings).abs().max() < 0.15
assert coverage > 0.8
assert gap.lower > 0
""",
    "3-the-papers-simulation": """
assert regrets["default"].sum() < regrets["preset"].sum()
x = simulation.contexts(slice(2000, 3000))
assert policies["preset"](x).mean() < 0.7 * simulation.means(x).mean()
""",
    "4-your-own-policy": """
assert [row.name for row in result.table()[:2]] == ["ours", "neighbours"]
assert wins.all()
""",
}

each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def test_every_notebook_has_its_claims():
    assert [path.stem for path in NOTEBOOKS] == list(CLAIMS)


@each_notebook
def test_is_stored_without_outputs(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells)


@each_notebook
def test_runs_draws_and_shows_what_it_claims(path, tmp_path, monkeypatch):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    same_python = f"import sys\nassert sys.prefix == {sys.prefix!r}"
    notebook.cells.append(nbformat.v4.new_code_cell(same_python + CLAIMS[path.stem]))

    # With no folders to search, the only kernel is this Python's own, whatever the user installed.
    kernel = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    client = NotebookClient(notebook, kernel, timeout=300, startup_timeout=300)
    client.execute(cwd=str(tmp_path), cleanup_kc=True)

    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not [output.text for output in outputs if output.get("name") == "stderr"]
