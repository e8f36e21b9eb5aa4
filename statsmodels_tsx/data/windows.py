"""The rows of a timeline as a design sees them, and which of them hold one flip."""

from __future__ import annotations

import itertools
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import (
    Array,
    BoolArray,
    FloatArray,
    IntArray,
    as_positions,
    first_rows,
    pair_codes,
    renumber,
    runs,
    since_first,
)
from ..errors import Refused, is_number, show, show_all, whole_number
from ..records import cached_property, record
from .calendar import MOST_PERIODS, Clock, read_duration
from .table import Table, is_vector
from .timeline import Timeline
from .values import as_labels, as_numbers

FEWEST_TREATED = 3  # windows that must show a washout, for it to be no accident

KEPT = "share_kept"  # the column of the share of each period that is not washed out or excluded


@record
class Grid:
    """The rows that a design treats, sorted by unit and period."""

    table: Table
    line: Timeline
    window: IntArray | None = None  # the number of each row's window, if flips are held
    local: bool = False  # whether windows are counted in days of the local clock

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
    def counted(self) -> IntArray:
        """Each row's period, as windows of one length count it."""
        return self.line.local_period if self.local else self.period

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


def names_windows(window: Any, table: Table) -> bool:
    """Return whether `window` gives each row's window, and not their length."""
    return is_vector(window) or (isinstance(window, str) and window in table)


def add_windows(grid: Grid, window: Any, clock: Clock) -> Grid:
    """Return the rows with their windows: a number of periods, a duration or a column."""
    if window is None:
        return grid
    if names_windows(window, grid.table):
        return grid.with_window(_number_labelled(grid, window))
    length = window_length(window, clock)
    grid = replace(grid, local=read_duration(window, "window").calendar == "wall")
    return grid.with_window(grid.counted // length)


def possible_leads(before: IntArray, after: IntArray, length: int) -> IntArray:
    """Return the leads that put the edge of a window or block between each pair of places.

    With a lead of s, an edge lies wherever place + s is a multiple of the length. A pair d apart
    allows a circular run of d leads, so the runs over each lead are counted.
    """
    opens = -after % length
    closes = opens + np.minimum(after - before, length)
    change = np.bincount(opens, minlength=2 * length) - np.bincount(closes, minlength=2 * length)
    return np.flatnonzero(change.cumsum().reshape(2, length).sum(axis=0) == len(opens))


def align_windows(
    grid: Grid, length: int, treatments: list[tuple[Array, BoolArray | None]]
) -> tuple[Grid, str]:
    """Return windows of this length within which no treatment changes, and how they were moved.

    Each treatment is its values and the rows that have one. Windows are counted from the first
    period if the data allow that. If they allow no count at all, the grid comes back as it was.
    """
    period = grid.counted
    seen = [np.arange(len(grid)) if x is None else np.flatnonzero(x) for _, x in treatments]
    pairs = []
    for (values, _), rows in zip(treatments, seen, strict=True):
        at = np.flatnonzero((np.diff(values[rows]) != 0) & (np.diff(grid.unit[rows]) == 0))
        pairs.append([rows[at], rows[at + 1]])
    before, after = np.hstack(pairs)  # the rows on either side of each switch

    def fits(window: IntArray) -> bool:
        return bool((window[before] != window[after]).all())

    if fits(period // length) or length > MOST_PERIODS:
        return grid, ""
    leads = possible_leads(period[before], period[after], length)
    if not len(leads):
        window = since_first(period, grid.unit) // length
        if fits(window):
            return replace(grid, window=window), "windows counted from each unit's first row"
        return grid, ""
    lead = grid.line.start % length
    if lead not in leads:
        # Several leads will do if they group the rows that have a treatment alike.
        rows = np.unique(np.hstack(seen))
        same_unit = np.diff(grid.unit[rows]) == 0
        cuts = (np.diff((period[rows] + x) // length)[same_unit] > 0 for x in leads)
        if any((one != other).any() for one, other in itertools.pairwise(cuts)):
            raise Refused(
                f"The windows do not start with the first period, and the data allow several "
                f"starts: {show_all(leads)} period(s) before it. Name each row's window in a "
                "column, and pass that as window=."
            )
        lead = int(leads[0])
    note = f"the first window opened {grid.line.clock.span(lead)} before the first row"
    return replace(grid, window=(period + lead) // length), note


def coded_washout(grid: Grid, arm: Array, known: BoolArray | None) -> BoolArray | None:
    """Return the rows at the places in a window that are off in every window, as washout days are.

    None if there are no such rows, or if the treatment also changes between the other places.
    """
    if grid.window_id is None:
        return None
    seen = np.ones(len(grid), bool) if known is None else known
    starts, sizes = runs(grid.window_id)
    on = (arm != 0) & seen
    lacking = seen & ~on & np.logical_or.reduceat(on, starts).repeat(sizes)  # off, in a treated one
    if not lacking.any():
        return None
    place = renumber(grid.period - grid.period[starts].repeat(sizes))
    idle = (np.bincount(place, on) == 0) & (np.bincount(place, lacking) >= FEWEST_TREATED)
    return np.asarray(idle[place]) if idle[place[lacking]].all() else None


def window_length(window: Any, clock: Clock, argument: str = "window") -> int:
    """Return the periods in a length that is given as a count or as a duration."""
    if is_number(window):
        return whole_number(window, argument, 1)
    try:
        length = clock.periods_in(read_duration(window, argument))
    except Refused:
        raise Refused(
            f"{argument}={show(window)} is not {'a column, ' * (argument == 'window')}a number of "
            "periods or a duration such as '4h'. Check its spelling."
        ) from None
    if not (length >= 1 and float(length).is_integer()):
        period = (
            "the rows have no dates" if clock.unit[1] == "period" else f"one is {clock.span(1)}"
        )
        raise Refused(
            f"{argument}={show(window)} is not a whole number of periods: {period}. Give a number "
            f"of periods{', or a column of windows' * (argument == 'window')}."
        )
    return int(length)


def _number_labelled(grid: Grid, window: Any) -> IntArray:
    values, what = grid.table.read(window, "window")
    codes, labels = as_labels(grid.sort(values), what)
    if (codes < 0).any():
        raise Refused(f"{what} is missing {grid.where(codes < 0)}. Name each row's window.")
    new_unit = np.diff(grid.unit, prepend=-1) != 0
    opens = new_unit | (np.diff(codes, prepend=-1) != 0)
    starts = np.flatnonzero(opens)
    keys, counts = np.unique(grid.unit[starts] * len(labels) + codes[starts], return_counts=True)
    if counts.max() > 1:
        raise Refused(
            f"{what} returns to {show(labels[keys[counts.argmax()] % len(labels)])} after another "
            "window. Give each window a name of its own, such as its start."
        )
    begin, end = grid.period[starts], grid.period[np.append(starts[1:], len(codes)) - 1]
    run, order = np.cumsum(opens) - 1, np.argsort(begin, kind="stable")
    reached = np.maximum.accumulate(end[order])
    fresh = np.append(True, begin[order][1:] > reached[:-1])
    stretch = (np.cumsum(fresh) - 1)[np.argsort(order)]
    if (np.diff(stretch)[np.diff(grid.unit[starts]) == 0] > 0).all():
        # The units switch at the same times, so a window's number must mean the same in all.
        return np.asarray(
            _count(begin[order][fresh], reached[np.append(fresh[1:], True)])[stretch][run]
        )
    numbers = _count(begin, end)[run]
    return since_first(numbers, grid.unit)


def _count(begin: IntArray, end: IntArray) -> IntArray:
    """Number windows in order, counting those that would fit whole into a gap."""
    absent = np.maximum(begin[1:] - end[:-1] - 1, 0) // (end - begin + 1).max()
    return np.append(0, np.cumsum(1 + absent))
