"""The package's surface and layout, and the examples in its docstrings."""

import ast
import doctest
import importlib.util
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import ROOT

import statsmodels_tsx as tsx

PACKAGE = Path(tsx.__file__).parent
FILES = sorted(PACKAGE.rglob("*.py"))
# A room may import only from the floors below its own.
FLOORS = [
    {"errors", "arrays", "records", "_compat"},
    {"data", "plots"},
    {"designs"},
    {"terms"},
    {"fit"},
    {"adjust"},
    {"formula", "inference"},
    {"checks"},
    {"results"},
    {"events"},
    {"analyses", "estimators", "planning", "simulate"},
    {"datasets", "io", "readout"},
    {"__init__"},
]


def rooms_imported(source, package):
    """Return the rooms that a module of this package imports, in any spelling and at any depth."""
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            names += [f"{base}.{alias.name}" for alias in node.names]
    ours = [[*name.split("."), ""][1] for name in names if name.split(".")[0] == tsx.__name__]
    # A name that is no room, such as `ols`, comes from the package's __init__.
    rooms = {path.stem for path in PACKAGE.iterdir()}
    return {name if name in rooms else "__init__" for name in ours}


def test_imports_point_down():
    floor, upward = {room: i for i, rooms in enumerate(FLOORS) for room in rooms}, []
    for file in FILES:
        parts = file.relative_to(PACKAGE.parent).with_suffix("").parts
        imported = rooms_imported(file.read_text(encoding="utf-8"), ".".join(parts[:-1]))
        for room in imported - {parts[1]}:
            if floor[room] >= floor[parts[1]]:
                upward.append(f"{'/'.join(parts[1:])} imports {room}")
    assert not upward


@pytest.mark.parametrize(
    ("source", "rooms"),
    [
        ("from ..planning.power import power", {"planning"}),
        ("from .. import planning, ols", {"planning", "__init__"}),
        ("import numpy, statsmodels_tsx.planning.power", {"planning"}),
        ("import statsmodels_tsx as tsx", {"__init__"}),
        ("def f():\n    from statsmodels_tsx.planning import power", {"planning"}),
        ("from . import base", {"designs"}),
    ],
)
def test_every_spelling_of_an_import_is_seen(source, rooms):
    assert rooms_imported(source, "statsmodels_tsx.designs") == rooms


def test_every_public_name_is_in_the_reference():
    listed = (ROOT / "docs" / "reference.rst").read_text().split()
    for module in (tsx, tsx.datasets, tsx.estimators, tsx.simulate):
        for name in set(module.__all__) - {"datasets", "estimators", "simulate"}:
            assert f"{module.__name__}.{name}" in listed


def test_the_citation_and_the_changelog_name_this_version():
    citation = (ROOT / "docs" / "CITATION.cff").read_text(encoding="utf-8")
    assert f"version: {tsx.__version__}" in citation.splitlines()
    changelog = (ROOT / "docs" / "changelog.rst").read_text(encoding="utf-8")
    assert tsx.__version__ in changelog.splitlines()


def test_docstring_examples_run():
    attempted = 0
    for file in FILES:
        name = ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts)
        module = importlib.import_module(name.removesuffix(".__init__"))
        result = doctest.testmod(module, extraglobs={"tsx": tsx, "np": np, "pd": pd})
        assert not result.failed, name
        attempted += result.attempted
    assert attempted > 50


def test_importing_loads_no_library_that_statsmodels_does_not():
    code = (
        "import sys, statsmodels.formula.api; before = set(sys.modules); import statsmodels_tsx;"
        "print(*{name.split('.')[0] for name in sys.modules} - {x.split('.')[0] for x in before})"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True, check=True
    )
    assert set(done.stdout.split()) - sys.stdlib_module_names <= {"statsmodels_tsx", "narwhals"}


@pytest.mark.parametrize("module", ["matplotlib", "joblib"])
def test_a_missing_extra_says_what_to_install(module, monkeypatch):
    df = tsx.simulate.linear([1], np.sin(np.arange(400))).draw(tsx.Bernoulli(0.5), rng=0)
    res = tsx.ols("Y ~ lags(Z, 1)", df, p=0.5).fit()
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=f"pip install {module}"):
        res.plot_effects() if module == "matplotlib" else res.randomization_test(n_jobs=2)
