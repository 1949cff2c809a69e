"""The docs' examples run, their links lead somewhere, and imports point one way."""

import ast
import pkgutil
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = [
    {"functional"},
    {"data"},
    {"nn"},
    {"history", "exploration"},
    {"positions"},
    {"stack"},
    {"effects"},
    {"inference"},
    {"models"},
    {"compiled"},
    {"backend"},
    {"storage"},
    {"policy"},
    {"plots", "baselines"},
    {"stream", "report", "tables"},
    {"experiment"},
    {"cli"},
]


def examples(page):
    """Scripts for several processes start with their file's name, and have tests of their own."""
    blocks = re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    return [block for block in blocks if not block.startswith("# file:")]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for block in examples(page):
        exec(compile(block, page.name, "exec"), names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    text = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    for link in re.findall(r"\]\((?!http)([^)]+)\)", text):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def imports():
    """Each source file, by its path in the package, with each package that it imports."""
    for source in (ROOT / "ksieb_torch").glob("*/**/*.py"):
        for node in ast.walk(ast.parse(source.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                stem = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for name in (stem + alias.name for alias in node.names):
                    yield source.relative_to(ROOT / "ksieb_torch"), name.split(".")


def test_imports_point_one_way():
    height = {package: level for level, layer in enumerate(LAYERS) for package in layer}
    for source, (top, package, *_) in ((s, [*name, ""]) for s, name in imports()):
        if top == "ksieb_torch" and package != "__version__":
            assert height.get(package, height["policy"]) <= height[source.parts[0]], source


def test_what_the_scripts_import_from_the_package_is_there():
    """Most of them take too long to be run here, or need the peers."""
    names = {
        f"{node.module}.{alias.name}"
        for script in (ROOT / "scripts").rglob("*.py")
        for node in ast.walk(ast.parse(script.read_text(encoding="utf-8")))
        if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("ksieb_torch")
        for alias in node.names
    }
    assert "ksieb_torch.KSiege" in names
    for name in names:
        pkgutil.resolve_name(name)


def test_only_one_back_end_imports_the_kernels_or_numba():
    users = {
        source.parts[0]
        for source, name in imports()
        if name[0] == "numba" or name[:2] == ["ksieb_torch", "compiled"]
    }
    assert users == {"backend", "compiled"}


def test_no_object_reaches_into_another():
    """Private members are used through ``self``, ``cls`` or ``super()`` alone."""
    of_named_tuples = {"_replace", "_asdict", "_fields"}
    # Torch has no public way to ask for a process group's timeout, nor Numba to make an array.
    of_libraries = {"_exit", "_get_backend", "_timeout", "_getvalue"}
    reached = [
        f"{source.name}:{node.lineno} {ast.unparse(node)}"
        for source in (ROOT / "ksieb_torch").rglob("*.py")
        for node in ast.walk(ast.parse(source.read_text(encoding="utf-8")))
        if isinstance(node, ast.Attribute)
        and re.fullmatch(r"_[^_].*", node.attr)
        and node.attr not in of_named_tuples | of_libraries
        and ast.unparse(node.value) not in ("self", "cls", "super()")
    ]
    assert not reached
