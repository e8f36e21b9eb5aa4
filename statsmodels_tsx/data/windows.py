"""Which rows hold one flip."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..arrays import IntArray, first_rows
from ..errors import is_number, show, whole_number
from .calendars import Clock, read_duration
from .grid import Grid
from .table import Table, is_vector
from .values import as_labels


def names_windows(window: Any, table: Table) -> bool:
    """Return whether `window` gives each row's window, and not their length."""
    return is_vector(window) or (isinstance(window, str) and window in table)


def add_windows(grid: Grid, window: Any, clock: Clock) -> Grid:
    """Return the rows with their windows: a number of periods, a duration or a column."""
    if window is None:
        return grid
    if names_windows(window, grid.table):
        return grid.with_window(_number_labelled(grid, window))
    return grid.with_window(grid.period // window_length(window, clock))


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
    return np.asarray(numbers - numbers[first_rows(grid.unit)][grid.unit])


def _count(begin: IntArray, end: IntArray) -> IntArray:
    """Number windows in order, counting those that would fit whole into a gap."""
    absent = np.maximum(begin[1:] - end[:-1] - 1, 0) // (end - begin + 1).max()
    return np.append(0, np.cumsum(1 + absent))
