"""The layers, the public names, and the examples in the docs and notebooks."""

import ast
import graphlib
import inspect
import re
import sys
import types

import nbformat
import pytest
from helpers import ROOT

import jaxagd as ja

LAYERS = [
    {"__init__", "__main__", "_pickles"},
    {"_cli"},
    {"_paper", "data"},
    {"_sweep"},
    {"_results"},
    {"_solve", "optim"},
    {"_run"},
    {"problems", "bounds"},
    {"_methods"},
    {"geometry", "noise"},
    {"_core"},
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer}
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLE = re.compile(r"```python\n(.*?)```", re.S)


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from ((prefix + alias.name).split(".") for alias in node.names)


def test_imports_point_down_the_layers():
    for path in ROOT.glob("jaxagd/**/*.py"):
        depth = DEPTH[path.relative_to(ROOT / "jaxagd").parts[0].removesuffix(".py")]
        for package, *inside in imports(path):
            assert package != "jaxagd" or DEPTH[inside[0]] >= depth, (path, inside)
            assert package not in ("matplotlib", "pandas") or depth < DEPTH["_solve"], path


def test_imports_form_no_circle():
    modules = {
        ".".join(p.relative_to(ROOT).with_suffix("").parts): p for p in ROOT.glob("jaxagd/**/*.py")
    }
    needs = {
        name: {".".join(parts[:n]) for parts in imports(path) for n in (-1, None)} & modules.keys()
        for name, path in modules.items()
    }
    assert set(graphlib.TopologicalSorter(needs).static_order()) == modules.keys()


def test_no_package_uses_anothers_private_members():
    allowed = {"_replace", "_asdict", "_fields"}
    for path in ROOT.glob("jaxagd/**/*.py"):
        own = "".join(p.read_text(encoding="utf-8") for p in path.parent.glob("*.py"))
        for name in (
            set(
                re.findall(
                    r"(?<!import )\b(?<![.\w])[a-z_]+\.(_[a-z]\w*)",
                    re.sub(r"from jaxagd\S*", "", path.read_text(encoding="utf-8")),
                )
            )
            - allowed
        ):
            assert re.search(rf"(def |self\.|    ){name}\b", own), (path, name)


@pytest.mark.parametrize(
    "module", [ja, ja.bounds, ja.data, ja.geometry, ja.noise, ja.optim, ja.problems]
)
def test_public_names_have_docstrings(module):
    for name in set(module.__all__) - {"__version__"}:
        doc = getattr(module, name).__doc__
        assert doc, name
        assert not doc.startswith(f"{name}("), name  # what a dataclass makes up
    public = {
        name
        for name, value in vars(module).items()
        if not name.startswith("_") and not inspect.ismodule(value)
    }
    assert module is ja.bounds or public <= set(module.__all__)


def test_links_and_cited_tests_exist():
    tests = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("tests/**/*.py"))
    for page in PAGES:
        text = page.read_text(encoding="utf-8")
        for target in re.findall(r"\]\((?!http)([^)#]+)", text):
            assert (page.parent / target).exists(), (page, target)
        for name in re.findall(r"`(test_\w+)`", text):
            assert f"def {name}(" in tests, (page, name)


def execute(cells, monkeypatch):
    module = types.ModuleType("example")
    monkeypatch.setitem(sys.modules, "example", module)
    for cell in cells:
        exec(cell, vars(module))
    assert module.ja is ja


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if EXAMPLE.search(p.read_text(encoding="utf-8"))],
    ids=lambda p: p.name,
)
def test_examples_in_the_docs(page, monkeypatch):
    examples = EXAMPLE.findall(page.read_text(encoding="utf-8"))
    assert all("assert " in example for example in examples)
    execute(examples, monkeypatch)


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.name)
def test_notebooks(path, monkeypatch):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    execute([cell.source for cell in notebook.cells if cell.cell_type == "code"], monkeypatch)
