"""The rows of a timeline with the data behind them, as a design sees them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import BoolArray, FloatArray, IntArray, as_positions, first_rows, pair_codes
from ..errors import Refused, is_number, show
from .table import Table
from .timeline import Timeline
from .values import as_numbers


@dataclass(frozen=True, eq=False)
class Grid:
    """The rows that a design treats, sorted by unit and period."""

    table: Table
    line: Timeline
    window: IntArray | None = None  # the number of each row's window, if flips are held

    def __len__(self) -> int:
        return len(self.period)

    @property
    def unit(self) -> IntArray:
        """Each row's unit."""
        return self.line.unit

    @property
    def period(self) -> IntArray:
        """Each row's period."""
        return self.line.period

    @property
    def flip_index(self) -> IntArray:
        """Each row's place in its unit's sequence of flips."""
        return self.period if self.window is None else self.window

    @cached_property
    def window_id(self) -> IntArray | None:
        """One code for the rows of a unit that hold one flip; None if each has its own."""
        return None if self.window is None else pair_codes(self.unit, self.window)

    @property
    def longest(self) -> int:
        """The number of flips in the longest unit."""
        if self.window_id is None:
            return self.line.longest
        return int(np.bincount(self.unit[first_rows(self.window_id)]).max())

    def with_window(self, window: IntArray) -> Grid:
        """Return the rows with these windows, or with none if each holds a single row."""
        single = not ((np.diff(window) == 0) & (np.diff(self.unit) == 0)).any()
        return self if single and (window == self.period).all() else replace(self, window=window)

    def sort(self, values: pd.Series) -> pd.Series:
        """Return a column of the table in the order of these rows."""
        whole = isinstance(self.line.order, slice) and len(self) == len(values)
        return values if whole else values.iloc[self.line.order]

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
            raise Refused(
                f"{what} is missing or infinite ({show(numbers[bad][0])}) {self.where(bad)}. "
                f"Give {argument} for every row that has a treatment."
            )
        return numbers

    def where(self, rows: Any) -> str:
        """Return the place of the first of these rows, for a message."""
        if len(rows) == 1:
            return "in every row"
        label = self.table.index[as_positions(self.line.order)[rows.argmax()]]
        return f"in {rows.sum()} row(s), first at index {show(label)}"
