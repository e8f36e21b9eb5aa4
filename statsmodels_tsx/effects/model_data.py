"""The record that every fit, test and plan starts from."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import BoolArray, FloatArray, IntArray, Rows, as_positions, take
from ..data.table import Table
from ..data.timeline import Timeline
from ..data.values import as_numbers
from ..designs.assignment import Assignment, Grid, Pooling
from ..errors import as_code, show
from ..formula.coding import ColumnSpec
from .columns import LaggedRows, LagProduct, Paths, RescaledBlock, write_columns
from .parameters import ParameterInfo


@dataclass(frozen=True, eq=False)
class Sample:
    """Which rows of the timeline are fitted, and why the others are not."""

    rows: Rows
    supplied: int
    dropped: dict[str, int]
    reachable: BoolArray  # the rows that have every lag
    chosen: BoolArray | None  # by subset


@dataclass(frozen=True, eq=False)
class Cells:
    """The absorbed cell of each fitted row."""

    name: str
    codes: IntArray
    labels: list[tuple[Any, ...]]


@dataclass(frozen=True, eq=False)
class ModelSpec:
    """What it takes to build the same columns from other data."""

    column_specs: tuple[ColumnSpec, ...]
    states: dict[tuple[str, int], Any]
    borrowed: dict[str, Any]
    arguments: dict[str, Any]  # time, unit, absorb, p, a treatment that p served, and time zones
    unportable: tuple[str, ...]  # the arguments that were given as arrays
    reads: tuple[tuple[str, int], ...]  # the variables in controls and moderators, with their lags
    depth: int  # the oldest lag in those or in the outcome
    safe_outcome_lag: int  # the most recent lag of an outcome that the flips cannot reach


@dataclass(frozen=True, eq=False)
class ModelData:
    """A formula and a design, bound to data."""

    formula: str
    frame: pd.DataFrame
    timeline: Timeline
    sample: Sample
    series: FloatArray  # the outcome in every row of the timeline
    controls: FloatArray  # controls by fitted rows
    cells: Cells | None
    groupings: dict[str, IntArray]  # the fitted rows' codes in each term of dummies
    flips: dict[str, Assignment]
    window_id: IntArray | None  # each timeline row's window
    pooling: Pooling
    effects: tuple[RescaledBlock, ...]
    parameters: ParameterInfo
    blueprint: ModelSpec

    @property
    def rows(self) -> Rows:
        """The fitted rows of the timeline."""
        return self.sample.rows

    @cached_property
    def outcome(self) -> FloatArray:
        """The outcome in the fitted rows."""
        return self.series[self.rows]

    @property
    def n(self) -> int:
        """The number of fitted rows."""
        return int(self.controls.shape[1])

    @cached_property
    def parts(self) -> list[LagProduct]:
        """Every product of contrasts, in the order of the columns."""
        return sorted((x for e in self.effects for x in e.parts), key=lambda part: part.columns[0])

    @cached_property
    def lagged(self) -> LaggedRows:
        """The rows that lie each lag behind the fitted ones."""
        return lag_rows(self.timeline, self.rows, self.parts, self.window_id)

    @cached_property
    def observed(self) -> Paths:
        """The paths that were drawn, as a batch of one."""
        return {name: flips.observed[None] for name, flips in self.flips.items()}

    @cached_property
    def grid(self) -> Grid:
        """The rows of the timeline, with the data behind them."""
        return make_grid(Table(self.frame, {}, ()), self.timeline)

    @cached_property
    def positions(self) -> IntArray:
        """Where each fitted row stands in the caller's data."""
        return as_positions(self.timeline.order)[self.rows]

    @cached_property
    def shuffle(self) -> Rows:
        """The fitted rows, put back into the caller's order."""
        in_order = isinstance(self.timeline.order, slice)
        return slice(0, self.n) if in_order else np.argsort(self.positions)

    @cached_property
    def labels(self) -> pd.Index:
        """The caller's labels of the fitted rows, in the caller's order."""
        return self.frame.index[self.positions[self.shuffle]]

    def columns(self, paths: Paths) -> FloatArray:
        """Return the effect columns for these paths: batch by columns by fitted rows."""
        shape = (max(map(len, paths.values())), len(self.parameters.effects), self.n)
        return write_columns(self.effects, self.lagged, paths, np.empty(shape))

    def centred_treatment(self, part: LagProduct, off: str | None = None) -> FloatArray:
        """Return a part's centred levels as observed, or with one treatment switched off."""

        def centred(contrast: Any) -> FloatArray:
            flips = contrast.flips
            level = contrast.extremes[0] if flips.name == off else contrast.level(flips.observed)
            return np.asarray((level - contrast.mean) * contrast.is_randomized)

        return self.lagged.multiply(part.product, centred)

    def other_outcome(self, value: Any, argument: str) -> FloatArray:
        """Return another column of numbers in the fitted rows."""
        values, what = self.grid.table.read(value, argument)
        safe = self.blueprint.safe_outcome_lag
        if any(name == values.name and lag < safe for name, lag in self.blueprint.reads):
            raise ValueError(
                f"{argument}= makes {what} an outcome, but the formula controls for it, which "
                f"would absorb the effect on it. Remove it, or use "
                f"lag({as_code(values.name)}, {safe})."
            )
        numbers = take(as_numbers(values, what), self.positions)
        bad = ~np.isfinite(numbers)
        if bad.any():
            raise ValueError(
                f"{what} is missing or infinite in {bad.sum()} fitted row(s), first at index "
                f"{show(self.frame.index[self.positions[bad][0]])}. Fill them, or leave them out "
                "with subset=."
            )
        return numbers


def make_grid(table: Table, line: Timeline) -> Grid:
    """Return the timeline as the designs see it."""
    return Grid(table, line.order, line.unit, line.period, line.units, line.aligned)


def lag_rows(
    line: Timeline, rows: Rows, parts: list[LagProduct], held: IntArray | None
) -> LaggedRows:
    """Return the rows behind these, at lag 0 and at every lag in the parts."""
    lags = sorted({0} | {lag for part in parts for _, lag in part.product})
    return LaggedRows(len(line.period[rows]), line.earlier(rows, lags), held)
