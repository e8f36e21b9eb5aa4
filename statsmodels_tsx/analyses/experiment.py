"""The arguments of a fit, which can be cut down to some rows of their table."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import IntArray
from ..data.table import Table, is_vector
from ..formula.build import build_problem
from ..formula.inputs import Options
from ..formula.parse import parse
from ..formula.problem import Problem


@dataclass(frozen=True, eq=False)
class Experiment:
    """A formula with its data, the caller's variables, and options whose subset is a mask."""

    formula: str
    table: Table
    scope: Any
    options: Options

    def cut(self, value: Any, rows: IntArray | None) -> Any:
        """Return an argument for some rows, if it holds a value for each row of the table."""
        if rows is None:
            return value
        if isinstance(value, Mapping):
            return {key: self.cut(x, rows) for key, x in value.items()}
        if is_vector(value) and len(value) == len(self.table):
            return self.table.align(value, "An argument").iloc[rows]
        if isinstance(value, (pd.DataFrame, np.ndarray)) and value.shape[:1] == (len(self.table),):
            return value.iloc[rows] if isinstance(value, pd.DataFrame) else value[rows]
        return value

    def build(self, rows: IntArray | None = None, **changes: Any) -> Problem:
        """Return the problem of a table of these rows alone: nothing is learnt from the others."""
        table, given = self.table, replace(self.options, **changes)
        if rows is None:
            return build_problem(self.formula, table.frame, self._scope(None), given)
        names = (x.name for x in fields(given) if x.name != "history")
        cut = {name: self.cut(getattr(given, name), rows) for name in names}
        if (design := given.shared_design()) is not None and given.design is not None:
            cut["design"] = design._with_arrays(lambda x: self.cut(x, rows))
        frame = table.frame.iloc[rows]
        return build_problem(self.formula, frame, self._scope(rows), replace(given, **cut))

    def _scope(self, rows: IntArray | None) -> Any:
        scope = ChainMap(dict(self.table.loose), self.scope)
        names = set(parse(self.formula).variables) - set(self.table.frame.columns)
        return scope.new_child({x: self.cut(scope[x], rows) for x in names if x in scope})
