"""Units that share their flips."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from ..arrays import IntArray
from ..data.grid import Grid
from ..data.table import is_vector
from ..data.values import as_labels
from ..errors import Refused, show
from .assignment import Assignment
from .base import Design, needs_panel, refuse_change


class Clustered(Design):
    """A design that takes ``cluster=``."""

    _cluster: Any = None

    def _with_arrays(self, change: Callable[[Any], Any]) -> Design:
        design = copy.copy(self)
        design._cluster = change(self._cluster) if is_vector(self._cluster) else self._cluster
        return design

    def _with_units(self, grid: Grid) -> Design:
        design = copy.copy(self)
        if is_vector(self._cluster) and len(self._cluster) == len(grid.line.units):
            design._cluster = dict(zip(grid.line.units, self._cluster, strict=True))
        return design

    def _clusters(self, grid: Grid) -> IntArray:
        needs_panel(grid, "cluster=")
        if isinstance(self._cluster, Mapping):
            by_unit = pd.Series([self._cluster.get(unit) for unit in grid.line.units])
            values, what = by_unit.iloc[grid.unit], "cluster="
        else:
            values, what = grid.table.read(self._cluster, "cluster")
            values = grid.sort(values)
        codes = as_labels(values, what)[0]
        if (codes < 0).any():
            raise Refused(f"{what} is missing {grid.where(codes < 0)}. Give each unit a cluster.")
        refuse_change(grid, grid.unit, codes, None, what, "unit", "Give each unit one cluster.")
        return codes

    def _verify(self, grid: Grid, flips: Assignment) -> None:
        what = f"Treatment {show(flips.name)}"
        if self._cluster is not None:
            remedy = "Units of one cluster share each flip: check cluster=."
            refuse_change(
                grid, flips.flip_id, flips.observed, flips.is_observed, what, "cluster", remedy
            )
        super()._verify(grid, flips)
