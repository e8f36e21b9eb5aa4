"""The records through which a design meets a set of rows."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import (
    Array,
    BoolArray,
    FloatArray,
    IntArray,
    Rows,
    as_positions,
    first_rows,
    pair_codes,
    take,
)
from ..data.table import Table
from ..data.values import as_numbers
from ..errors import is_number, show
from .samplers import FixedCounts, Sampler


@dataclass(frozen=True, eq=False)
class Grid:
    """The rows that a design treats, sorted by unit and period."""

    table: Table
    order: Rows  # where each row stands in the table
    unit: IntArray
    period: IntArray
    units: tuple[Any, ...]
    aligned: bool  # whether one period is one moment for all units
    window: IntArray | None = None  # the number of each row's window, if flips are held

    def __len__(self) -> int:
        return len(self.period)

    @property
    def flip_index(self) -> IntArray:
        """Each row's place in its unit's sequence of flips."""
        return self.period if self.window is None else self.window

    @cached_property
    def window_id(self) -> IntArray | None:
        """One code for the rows of a unit that hold one flip; None if each has its own."""
        return None if self.window is None else pair_codes(self.unit, self.window)

    def sort(self, values: pd.Series) -> pd.Series:
        """Return a column of the table in the order of these rows."""
        whole = isinstance(self.order, slice) and len(self) == len(values)
        return values if whole else values.iloc[self.order]

    def numbers(self, value: Any, argument: str, needed: BoolArray | None) -> FloatArray:
        """Return an argument that is a number, a column's name or one number a row."""
        if is_number(value):
            numbers, what = np.array([float(value)]), f"{argument}="
        else:
            values, what = self.table.read(value, argument)
            numbers = as_numbers(self.sort(values), what)
        bad = ~np.isfinite(numbers)
        if needed is not None and len(numbers) > 1 and needed.any():
            bad &= needed
            numbers = np.where(needed, numbers, numbers[needed.argmax()])
        if bad.any():
            raise ValueError(
                f"{what} is missing or infinite ({show(numbers[bad][0])}) {self.where(bad)}. "
                f"Give {argument} for every row that has a treatment."
            )
        return numbers

    def where(self, rows: Any) -> str:
        """Return the place of the first of these rows, for a message."""
        if len(rows) == 1:
            return "in every row"
        label = self.table.index[as_positions(self.order)[rows.argmax()]]
        return f"in {rows.sum()} row(s), first at index {show(label)}"


@dataclass(frozen=True, eq=False)
class Assignment:
    """One treatment under its design: what was drawn, from what, and how to draw it again."""

    name: str
    observed: Array  # each row's arm number or dose; 0 where it is missing
    is_observed: BoolArray | None  # None if no treatment is missing
    arms: tuple[Any, ...]  # labels, the control first; empty for a dose
    moments: FloatArray  # each arm's probability, or the dose's mean and variance, by row
    flip_id: IntArray | None  # each row's flip; None if each row has its own
    sampler: Sampler | None  # None if the path cannot be redrawn
    kind: str  # "independent", "adaptive", "shared", "blocked" or "balanced"
    description: str

    @property
    def block(self) -> int:
        """How many consecutive flips of a unit are drawn together."""
        return (
            self.sampler.size
            if self.kind == "blocked" and isinstance(self.sampler, FixedCounts)
            else 1
        )

    def spread(self, draws: Array) -> Array:
        """Return paths of flips as paths of rows."""
        return draws if self.flip_id is None else draws.take(self.flip_id, axis=-1)

    def mean(self, arm: int = 1) -> FloatArray:
        """Return the expectation of the dose, or of being in this arm."""
        return np.asarray(self.moments[arm if self.arms else 0])

    def variance(self, arm: int = 1) -> FloatArray:
        """Return the variance of the dose, or of being in this arm."""
        return self.mean(arm) * (1 - self.mean(arm)) if self.arms else np.asarray(self.moments[1])

    @cached_property
    def randomized_rows(self) -> IntArray:
        """One row for each flip that was seen and could have fallen otherwise."""
        rows = np.arange(len(self.observed))
        if self.is_observed is not None:
            rows = rows[self.is_observed]
        if self.flip_id is not None:
            rows = rows[np.unique(self.flip_id[rows], return_index=True)[1]]
        if self.arms and self.moments.max() == 1:
            rows = rows[np.broadcast_to(take(self.moments.max(axis=0), rows) < 1, len(rows))]
        return rows


@dataclass(frozen=True, eq=False)
class Pooling:
    """Where the covariance sums the scores that are credited to each row's flip."""

    series: IntArray  # sums in different series are independent
    position: IntArray
    rule: str  # what the degrees of freedom count: "rows", "flips", "windows", "periods", "blocks"
    length: int  # the flips of the longest unit, which set the default bandwidth
    stride: int = 1  # the flips to a position


def flips_of_longest_unit(grid: Grid) -> int:
    """Return the number of rows, or of windows, in the longest unit."""
    unit = grid.unit if grid.window_id is None else grid.unit[first_rows(grid.window_id)]
    return len(unit) if unit[-1] == 0 else int(np.bincount(unit).max())
