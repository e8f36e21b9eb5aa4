"""The private paths that pickles of release 0.1.0 name, and what answers to them today."""

from __future__ import annotations

import sys
import types
from typing import Any

from .. import estimators
from ..results.model import DesignOLS
from ..results.ols import DesignOLSResults
from ..results.render import Block, Summary, Summary2
from . import format1, format2

_PATHS = {
    "designs.doses": "Continuous",
    "designs.fixed": "Balanced Blocked",
    "designs.flips": "Flips Grid Pooling",
    "designs.independent": "Adaptive Bernoulli RegularSwitchback",
    "designs.samplers": "Coins Doses Urns",
    "estimators.base": "Estimator",
    "estimators.regressions": "local_projections marginal wls "
    "_instrumented _one_by_one _projected _stack",
    "estimators.selection": "LagSelection",
    "estimators.unbiased": "horvitz_thompson method_of_moments _by_lag _moments _sustained",
    "formula.catalog": "Catalog Curve Span Step",
    "formula.coding": "Ingredient Recipe",
    "formula.contrasts": "Arm Contrast Exposure Spillover",
    "formula.effects": "Effect Lagged Part",
    "formula.problem": "Blueprint Cells Problem Sample",
    "inference.reference": "Reference",
    "inference.totals": "Estimate",
    "models.ols": "DesignOLS",
    "planning.comparison": "Comparison",
    "reading.calendars": "Clock",
    "reading.table": "Table",
    "regression.model": "DesignOLS",
    "regression.render": "Block Summary Summary2",
    "regression.results": "DesignOLSResults",
    "timeline": "Timeline",
}


class _Replaced:
    """Stands for an old class until pickle hands over the fields, then turns into today's."""

    def __setstate__(self, fields: dict[str, Any]) -> None:
        old, name = types.SimpleNamespace(**fields), type(self).__name__
        if name == "Estimator":
            new = format2.build(format1.upgrade_estimator(old))
        else:
            new = Summary(old._title, old._facts, old._blocks, old._given_notes)
            new = new if name == "Summary" else Summary2(new, old.tables[1])
            new.extra_txt = old.extra_txt
        object.__setattr__(self, "__dict__", vars(new))
        self.__class__ = type(new)


def answer_to_old_paths() -> None:
    """Let pickle find each old name: as one of today's, or as a bare record for `format1`."""
    public: list[Any] = [Block, DesignOLS, DesignOLSResults]
    today = {x.__name__: x for x in public} | format2.OBJECTS
    today |= {name: getattr(estimators, name) for name in estimators.__all__}
    for path, names in _PATHS.items():
        path = f"statsmodels_tsx.{path}"
        module = sys.modules.setdefault(path, types.ModuleType(path))
        for name in names.split():
            base = _Replaced if name in ("Estimator", "Summary", "Summary2") else object
            vars(module).setdefault(name, today.get(name) or type(name, (base,), {}))
