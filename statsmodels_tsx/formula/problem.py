"""A formula bound to the caller's data."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import FloatArray, IntArray
from ..data.table import Table, is_vector
from ..data.values import as_labels, as_numbers
from ..effects.model_data import ModelData
from ..errors import as_code, show
from .coding import ColumnSpec


@dataclass(frozen=True, eq=False)
class ModelSpec:
    """What it takes to build the same columns from other data."""

    formula: str
    columns: tuple[ColumnSpec, ...]
    states: dict[tuple[str, int], Any]  # what center(), bs() and the like learnt
    borrowed: dict[str, Any]  # the caller's variables that the formula uses
    arguments: dict[str, Any]  # time, unit, absorb, p, a treatment that p served, and time zones
    unportable: tuple[str, ...]  # the arguments that were given as arrays
    reads: tuple[tuple[str, int], ...]  # the variables in controls and moderators, with their lags
    depth: int  # the oldest lag in those or in the outcome


@dataclass(frozen=True, eq=False)
class Problem:
    """The arrays of a model, with the formula and the frame that they came from."""

    data: ModelData
    spec: ModelSpec
    frame: pd.DataFrame

    @cached_property
    def table(self) -> Table:
        """The frame, for reading further columns."""
        return Table(self.frame, {}, ())

    @cached_property
    def labels(self) -> pd.Index:
        """The caller's labels of the fitted rows, in the caller's order."""
        return self.frame.index[self.data.positions[self.data.shuffle]]

    def other_outcome(self, value: Any, argument: str) -> FloatArray:
        """Return another column of numbers by timeline row, complete in the fitted rows."""
        data, (values, what) = self.data, self.table.read(value, argument)
        safe = data.safe_outcome_lag
        if any(name == values.name and lag < safe for name, lag in self.spec.reads):
            raise ValueError(
                f"{argument}= makes {what} an outcome, but the formula controls for it, which "
                f"would absorb the effect on it. Remove it, or use "
                f"lag({as_code(values.name)}, {safe})."
            )
        numbers = as_numbers(values, what)[data.timeline.order]
        bad = ~np.isfinite(numbers[data.rows])
        if bad.any():
            raise ValueError(
                f"{what} is missing or infinite in {bad.sum()} fitted row(s), first at index "
                f"{show(self.frame.index[data.positions[bad][0]])}. Fill them, or leave them out "
                "with subset=."
            )
        return numbers

    def groups(self, groups: Any, argument: str) -> IntArray:
        """Return codes for the fitted rows, from a column, a value a row or one a fitted row."""
        data = self.data
        if is_vector(groups) and len(groups) == data.n != data.sample.supplied:
            values, what = Table(pd.DataFrame(index=self.labels), {}, ()).read(groups, argument)
            values = values.iloc[np.argsort(np.arange(data.n)[data.shuffle])]
        else:
            values, what = self.table.read(groups, argument)
            values = values.iloc[data.positions]
        codes = as_labels(values, what)[0]
        if (codes < 0).any():
            raise ValueError(
                f"{what} is missing in a fitted row, at index "
                f"{show(values.index[codes.argmin()])}. Fill it in."
            )
        return codes
