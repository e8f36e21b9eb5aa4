"""The package's surface and layout, and the examples in its docstrings."""

import ast
import doctest
import importlib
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
    {"errors", "arrays", "_compat"},
    {"data", "linalg", "plots"},
    {"designs"},
    {"effects"},
    {"estimation", "formula"},
    {"inference"},
    {"diagnostics"},
    {"results"},
    {"models"},
    {"analyses", "estimators", "planning", "events", "simulate"},
    {"io"},
    {"__init__"},
]
RELEASED = """Adaptive Balanced Bernoulli Blocked Continuous DesignOLS DesignOLSResults
    DesignWarning Estimate RegularSwitchback aggregate compare_plans estimators expo lag lags mde
    ols power schedule scorecard select_lags simulate ztilde""".split()


def test_imports_point_down():
    floor = {room: i for i, rooms in enumerate(FLOORS) for room in rooms}
    for file in FILES:
        parts = file.relative_to(PACKAGE).with_suffix("").parts
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                for name in [node.module] if node.module else [alias.name for alias in node.names]:
                    assert floor[name.split(".")[0]] < floor[parts[0]], (file, name)


def test_the_public_names_are_the_released_ones_and_all_are_in_the_reference():
    assert sorted(tsx.__all__) == RELEASED
    listed = (ROOT / "docs" / "reference.rst").read_text().split()
    for prefix, module in (("", tsx), ("estimators.", tsx.estimators), ("simulate.", tsx.simulate)):
        for name in set(module.__all__) - {"estimators", "simulate"}:
            assert f"statsmodels_tsx.{prefix}{name}" in listed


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
