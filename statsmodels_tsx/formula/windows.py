"""Which rows hold one flip."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..arrays import IntArray, first_rows
from ..designs.base import with_window
from ..designs.flips import Grid
from ..errors import is_number, show, whole_number
from ..reading.calendars import Clock, read_duration
from ..reading.table import is_vector
from ..reading.values import as_labels


def add_windows(grid: Grid, window: Any, clock: Clock) -> Grid:
    """Return the rows with their windows: a number of periods, a duration or a column."""
    if window is None:
        return grid
    if is_vector(window) or (isinstance(window, str) and window in grid.table):
        return with_window(grid, _number_labelled(grid, window))
    return with_window(grid, grid.period // window_length(window, clock))


def window_length(window: Any, clock: Clock, argument: str = "window") -> int:
    """Return the periods in a length that is given as a count or as a duration."""
    if is_number(window):
        return whole_number(window, argument, 1)
    try:
        length = clock.periods_in(read_duration(window, argument))
    except ValueError:
        raise ValueError(
            f"{argument}={show(window)} is not {'a column, ' * (argument == 'window')}a number of "
            "periods or a duration such as '4h'. Check its spelling."
        ) from None
    if not (length >= 1 and float(length).is_integer()):
        period = (
            "the rows have no dates" if clock.unit[1] == "period" else f"one is {clock.span(1)}"
        )
        raise ValueError(
            f"{argument}={show(window)} is not a whole number of periods: {period}. Give a number "
            f"of periods{', or a column of windows' * (argument == 'window')}."
        )
    return int(length)


def _number_labelled(grid: Grid, window: Any) -> IntArray:
    values, what = grid.table.read(window, "window")
    codes, labels = as_labels(grid.sort(values), what)
    if (codes < 0).any():
        raise ValueError(f"{what} is missing {grid.where(codes < 0)}. Name each row's window.")
    new_unit = np.diff(grid.unit, prepend=-1) != 0
    opens = new_unit | (np.diff(codes, prepend=-1) != 0)
    starts = np.flatnonzero(opens)
    keys, counts = np.unique(grid.unit[starts] * len(labels) + codes[starts], return_counts=True)
    if counts.max() > 1:
        raise ValueError(
            f"{what} returns to {show(labels[keys[counts.argmax()] % len(labels)])} after another "
            "window. Give each window a name of its own, such as its start."
        )
    begin, end = np.full(len(labels), grid.period.max()), np.zeros(len(labels), dtype=np.int64)
    np.minimum.at(begin, codes, grid.period)
    np.maximum.at(end, codes, grid.period)
    order = np.argsort(begin)
    if (begin[order][1:] > end[order][:-1]).all():
        # The units share one sequence of windows, so its numbers must mean the same in all.
        numbers = np.empty(len(labels), dtype=np.int64)
        numbers[order] = _count(begin[order], end[order])
        return np.asarray(numbers[codes])
    ends = np.append(starts[1:], len(codes)) - 1
    numbers = _count(grid.period[starts], grid.period[ends])[np.cumsum(opens) - 1]
    return np.asarray(numbers - numbers[first_rows(grid.unit)][grid.unit])


def _count(begin: IntArray, end: IntArray) -> IntArray:
    """Number windows in order, counting those that would fit whole into a gap."""
    absent = np.maximum(begin[1:] - end[:-1] - 1, 0) // (end - begin + 1).max()
    return np.append(0, np.cumsum(1 + absent))
