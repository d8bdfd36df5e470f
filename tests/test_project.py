"""The layers, the public names, and the examples in the docs and notebooks."""

import ast
import graphlib
import inspect
import os
import re
import sys
from pathlib import Path

import examples
import jax
import nbformat
import pytest
import support_tables
from helpers import ROOT, data_file, exhaustive_except

import jaxagd as ja

LAYERS = [
    {"__init__", "__main__"},
    {"_cli"},
    {"_paper", "data"},
    {"_sweep"},
    {"_results"},
    {"_solve", "optim"},
    {"_run"},
    {"problems", "bounds"},
    {"_methods"},
    {"geometry", "noise"},
    {"_fused"},
    {"_core"},
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer}
# What earlier releases need reaches into every layer.
LIVE = set(ROOT.glob("jaxagd/**/*.py")) - set(ROOT.glob("jaxagd/_released/*.py"))
PAGES = examples.pages()
WITH_EXAMPLES = [page for page in PAGES if examples.examples(page)]
ROUTINE = [p for p in WITH_EXAMPLES if p.parent.name != "gallery" or p.stem == "federated"]
NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]?\d+)?")


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from ((prefix + alias.name).split(".") for alias in node.names)


def test_imports_point_down_the_layers():
    for path in LIVE:
        depth = DEPTH[path.relative_to(ROOT / "jaxagd").parts[0].removesuffix(".py")]
        for package, *inside in imports(path):
            assert package != "jaxagd" or DEPTH.get(inside[0], depth) >= depth, (path, inside)
            assert package not in ("matplotlib", "pandas", "xarray") or depth < DEPTH["_solve"], (
                path
            )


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
    allowed = {"_replace", "_asdict", "_fields", "_src", "_trace"}
    for path in LIVE:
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
    for page in {*PAGES, *ROOT.glob("*.md"), *ROOT.glob("benchmarks/**/*.md")}:
        text = page.read_text(encoding="utf-8")
        for target in re.findall(r"\]\((?!http)([^)#]+)", text):
            assert (page.parent / target).exists(), (page, target)
        for target in re.findall(r"`(benchmarks/\S+)`", text):
            assert (ROOT / target).exists(), (page, target)
        for name in re.findall(r"`(test_\w+)`", text):
            assert f"def {name}(" in tests, (page, name)


@pytest.fixture
def float32():
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


@pytest.mark.slow
@pytest.mark.usefixtures("float32", "optimised")
@pytest.mark.parametrize("page", exhaustive_except(WITH_EXAMPLES, *ROUTINE), ids=lambda p: p.stem)
def test_examples_in_the_docs_print_and_draw_what_they_show(page, monkeypatch):
    cells, shown = zip(*examples.examples(page), strict=True)
    assert all("assert " in cell for cell in cells)
    for name in re.findall(r'JAXAGD_DATA_DIR"\] \+ "/(.*?)"', "".join(cells)):
        monkeypatch.setenv("JAXAGD_DATA_DIR", str(data_file(name).parent))
    for printed, expected in zip(examples.run(cells), shown, strict=True):
        assert NUMBER.sub(" ", printed).split() == NUMBER.sub(" ", expected).split()
        numbers = [list(map(float, NUMBER.findall(text))) for text in (printed, expected)]
        assert numbers[0] == pytest.approx(numbers[1], rel=0.15)  # Machines round differently.
    assert sys.modules["example"].ja is ja
    for name in re.findall(r'(?:plot|heatmap|profile|savefig)\("(.*?)"', "".join(cells)):
        assert Path(name).exists()
        assert f"images/{name})" in page.read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_support_tables_are_what_runs():
    assert support_tables.page() == support_tables.PAGE.read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.name)
@pytest.mark.exhaustive
def test_notebooks(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    cells = [cell.source for cell in notebook.cells if cell.cell_type == "code"]
    assert any("assert" in cell for cell in cells)
    if notebook.metadata.get("downloads_a_model") and not os.environ.get("JAXAGD_TEST_DOWNLOADS"):
        pytest.skip("set JAXAGD_TEST_DOWNLOADS=1, with the bench extra, to fine-tune MiniLM")
    examples.run(cells)
    assert sys.modules["example"].ja is ja
