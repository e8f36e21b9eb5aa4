"""Rows sorted to (unit, period), and the row that lies k periods back."""

from __future__ import annotations

import contextlib
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import (
    BoolArray,
    FloatArray,
    IntArray,
    Rows,
    as_positions,
    as_rows,
    lay_out,
    renumber,
    runs,
)
from ..errors import Refused, show
from ..records import cached_property, record
from .calendar import (
    MOST_PERIODS,
    ROWS,
    Clock,
    count_from_origin,
    infer_periods,
    read_duration,
    snap_periods,
)
from .table import Table
from .times import Times, is_dated, read_times
from .values import as_labels, distinct, missing_cells

LONGEST_LAG = 2**31


@record
class Timeline:
    """The rows that have a place in time, sorted by unit and then by period."""

    order: Rows  # where each row stands in the caller's data
    unit: IntArray
    period: IntArray  # counted from the earliest time of any unit
    units: tuple[Any, ...]  # the labels; empty for a single series
    clock: Clock
    aligned: bool  # whether one period is one moment for all units
    start: int = 0  # where period 0 stands on the calendar; see count_from_origin
    # Where periods are elapsed time in a zone: each period from which the local clock has a new
    # offset from UTC, with that offset in microseconds.
    offsets: tuple[tuple[int, int], ...] = ((0, 0),)

    @classmethod
    def of_rows(cls, n_rows: int) -> Timeline:
        """Return a single series in which each row is the next period."""
        return cls(slice(0, n_rows), np.zeros(n_rows, np.intp), np.arange(n_rows), (), ROWS, True)

    def __len__(self) -> int:
        return len(self.period)

    def take(self, rows: Rows) -> Timeline:
        """Return the timeline of some rising rows, in the same table and with the same periods.

        The units that remain are numbered from 0. A row that `fill_gaps` added needs the next row.
        """
        rows = as_positions(rows)
        order = self.order.start + rows if isinstance(self.order, slice) else self.order[rows]
        kept, unit = np.unique(self.unit[rows], return_inverse=True)
        units = tuple(self.units[i] for i in kept) if self.units else ()
        return replace(self, order=as_rows(order), unit=unit, period=self.period[rows], units=units)

    @cached_property
    def absent(self) -> BoolArray | None:
        """The rows that `fill_gaps` added, if any. Each repeats the `order` of the row after it."""
        if isinstance(self.order, slice):
            return None
        absent = np.append(self.order[1:] == self.order[:-1], False)
        return absent if absent.any() else None

    @property
    def present(self) -> BoolArray:
        """The other rows, which the caller supplied."""
        return np.ones(len(self), dtype=bool) if self.absent is None else ~self.absent

    def fill_gaps(self, depth: int) -> tuple[Timeline, IntArray]:
        """Return the timeline with the last `depth` periods of each gap as rows.

        The second value gives each of its rows the row of this one that it is, or that follows it.
        """
        gaps = np.where(self.unit[1:] == self.unit[:-1], np.diff(self.period) - 1, 0)
        counts = np.append(0, np.minimum(gaps, depth)) + 1
        if counts.sum() - len(self) > max(MOST_PERIODS, len(self)):
            raise Refused(
                f"gaps='off' would add {counts.sum() - len(self):,} absent periods. Use fewer "
                f"lags, or set freq= if a period is not {self.clock.span(1)}."
            )
        source = np.repeat(np.arange(len(self)), counts)
        period = self.period[source] - (np.cumsum(counts)[source] - 1 - np.arange(len(source)))
        order = as_rows(as_positions(self.order)[source])
        return replace(self, order=order, unit=self.unit[source], period=period), source

    @cached_property
    def _key(self) -> IntArray:
        """One rising number for (unit, period), with the units further apart than any lag."""
        return lay_out(self.unit, self.period, LONGEST_LAG)

    @cached_property
    def depth(self) -> IntArray:
        """How many periods just before each row are all present."""
        rows = np.arange(len(self))
        if self.unit[-1] == 0 and self.period[-1] - self.period[0] == rows[-1]:
            return rows
        run_start = rows.copy()
        run_start[1:] *= (np.diff(self.period) != 1) | (self.unit[1:] != self.unit[:-1])
        rows -= np.maximum.accumulate(run_start, out=run_start)
        return rows

    @cached_property
    def longest(self) -> int:
        """The number of rows of the longest unit."""
        return len(self) if self.unit[-1] == 0 else int(np.bincount(self.unit).max())

    @property
    def local_period(self) -> IntArray:
        """Each row's period as the local clock counts. It stands still while an hour repeats."""
        (_, first), *changes = self.offsets
        local, ahead = self.period, 0
        for period, offset in changes:
            reached, ahead = period - 1 + ahead, int((offset - first) / self.clock.step)
            local = np.where(self.period < period, local, np.maximum(self.period + ahead, reached))
        return local

    @property
    def span(self) -> int:
        """The number of periods from the first to the last, gaps included."""
        return int(self.period.max()) + 1

    @property
    def unbroken(self) -> bool:
        """Whether this is one series with no gap."""
        return bool(self.depth[-1] == len(self) - 1)

    @property
    def rows_are_periods(self) -> bool:
        """Whether each of the caller's rows is the period after the row before it."""
        return isinstance(self.order, slice) and self.unbroken

    def back(self, k: int) -> IntArray:
        """Return for each row the row k periods earlier in its unit, or -1."""
        found = np.arange(len(self)) - k
        unsure = np.flatnonzero(self.depth < k)
        wanted = self._key[unsure] - k
        nearest = np.searchsorted(self._key, wanted)
        found[unsure] = np.where(self._key[nearest] == wanted, nearest, -1)
        return found

    def shift(self, values: FloatArray, k: int) -> FloatArray:
        """Return the values k periods earlier, along the last axis, with 0 where absent."""
        if self.unbroken:
            return np.concatenate([np.zeros((*values.shape[:-1], k)), values], axis=-1)[
                ..., : len(self)
            ]
        source = self.back(k)
        return values.take(source, axis=-1) * (source >= 0)

    def earlier(self, rows: Rows, lags: list[int]) -> dict[int, Rows]:
        """Return for each lag the rows that lie so far behind these, all of which exist."""
        depth = self.depth[rows].min()
        if isinstance(rows, slice) and depth >= max(lags):
            return {k: slice(rows.start - k, rows.stop - k) for k in lags}
        rows = as_positions(rows)
        return {k: (rows - k if k <= depth else self.back(k)[rows]) if k else rows for k in lags}

    def reaches(self, lags: list[int], usable: BoolArray | None) -> BoolArray:
        """Return the rows for which every one of these lags is present and usable."""
        if usable is None and len(set(lags) | {0}) == max(lags) + 1:
            return self.depth >= max(lags)
        # back() gives -1 for an absent period, which picks the False at the end.
        usable = np.append(np.ones(len(self), bool) if usable is None else usable, False)
        reached = np.ones(len(self), dtype=bool)
        for k in lags:
            reached &= usable[self.back(k)]
        return reached


def build_timeline(
    table: Table, time: Any, unit: Any, freq: Any, chosen: BoolArray | None = None
) -> Timeline:
    """Place the table's rows in time, leaving out the blank ones.

    Rows that are not `chosen` supply lags if they can be periods. If they cannot, as when a day
    has a second survey, they are left out too.
    """
    stamps, what = time_column(table, time, unit)
    by_row = isinstance(freq, str) and freq == "rows"
    if stamps is None and freq is not None and not by_row:
        raise Refused("The length of a period is given, but no times. Pass time=, or a date index.")
    if stamps is None and unit is None:
        return Timeline.of_rows(len(table))
    clock = ROWS if by_row else None if freq is None else read_duration(freq, "freq")
    keys = {} if unit is None else {"unit": table.read(unit, "unit")}
    keys.update({} if stamps is None else {"time": (stamps, what)})
    try:
        return _place(table, np.arange(len(table)), keys, clock)
    except Refused:
        if chosen is None or chosen.all() or not chosen.any():
            raise
    cells = pd.DataFrame({key: distinct(*column)[0] for key, column in keys.items()})
    shared = cells.duplicated(keep=False).to_numpy() & (stamps is not None)
    # If most chosen rows share their time, the others are another kind of row, and never periods.
    if shared[chosen].mean() <= 0.5:
        with contextlib.suppress(Refused):
            lone = ~shared & (cells.to_numpy() >= 0).all(axis=1)
            return _place(table, np.flatnonzero(chosen | lone), keys, clock)
    return _place(table, np.flatnonzero(chosen), keys, clock)


def _place(
    table: Table, rows: IntArray, keys: dict[str, tuple[pd.Series, str]], clock: Clock | None
) -> Timeline:
    """Return the timeline of these rows. `keys` holds the unit and the time, with their names."""
    if len(rows) < len(table):
        keys = {key: (values.iloc[rows], what) for key, (values, what) in keys.items()}
    kept = np.ones(len(rows), dtype=bool)
    codes, labels = np.zeros(len(rows), dtype=np.intp), list[Any]()
    if "unit" in keys:
        codes, labels = as_labels(*keys["unit"])
        kept &= _present(table, rows, codes < 0, keys["unit"][1])
    stamps, what = keys.get("time", (None, ""))
    if stamps is not None:
        kept &= _present(table, rows, missing_cells(stamps, what), what)
    if not kept.all():
        rows, codes, stamps = rows[kept], codes[kept], None if stamps is None else stamps[kept]
    if stamps is None:
        order = np.argsort(codes, kind="stable")
        aligned = not np.ptp(np.bincount(codes))
        period = _rank_within(codes[order])
        return Timeline(as_rows(rows[order]), codes[order], period, tuple(labels), ROWS, aligned)
    return _TimeColumn(rows, codes, tuple(labels), stamps, what).place(clock)


def time_column(table: Table, time: Any, unit: Any) -> tuple[pd.Series | None, str]:
    """Return the column of times, if there is one, and what to call it."""
    if time is not None:
        return table.read(time, "time")
    index = table.index
    for values in (
        map(index.get_level_values, range(index.nlevels)) if index.nlevels > 1 else [index]
    ):
        if is_dated(values) and not (isinstance(unit, str) and values.name == unit):
            return pd.Series(values.array, copy=False), "the index"
    return None, ""


def row_times(table: Table, line: Timeline, time: Any, unit: Any) -> Times | None:
    """Return the time of each row of the table's timeline; None if the table has no times."""
    stamps, what = time_column(table, time, unit)
    return None if stamps is None else read_times(stamps.iloc[line.order], what)


def _present(table: Table, rows: IntArray, missing: BoolArray, what: str) -> BoolArray:
    if missing.any():
        if missing.all():
            raise Refused(f"{what} is empty. Name the column that holds these values.")
        filled = ~table.blank(np.isin(np.arange(len(table)), rows[missing]))
        if filled.any():
            raise Refused(
                f"{what} is missing in {filled.sum()} row(s), first at index "
                f"{show(table.index[rows[missing][filled][0]])}. Fill it in, or remove those rows."
            )
    return ~missing


def _rank_within(unit: IntArray) -> IntArray:
    return np.arange(len(unit)) - np.searchsorted(unit, unit)


@record
class _TimeColumn:
    """The rows that have a time, before they are sorted and their periods counted."""

    rows: IntArray
    unit: IntArray
    units: tuple[Any, ...]
    stamps: pd.Series
    what: str

    def place(self, clock: Clock | None) -> Timeline:
        """Sort the rows and count their periods, on the given clock or an inferred one."""
        times = read_times(self.stamps, self.what)
        rise, step = self.unit[1:] - self.unit[:-1], times.instant[1:] - times.instant[:-1]
        order: Rows = slice(0, len(self.rows))
        if not ((rise > 0) | ((rise == 0) & (step > 0))).all():
            order = np.lexsort((times.instant, self.unit))
            times, rise = times.take(order), np.diff(self.unit[order])
            self._refuse_repeats(times.instant, rise == 0, order, "")
        unit, same_unit, aligned = self.unit[order], rise == 0, True
        if clock is None:
            found = infer_periods(times, same_unit)
            if found is None:
                raise self._irregular(times, same_unit, order)
            period, clock, aligned = found
        elif clock.calendar == "rows":
            moment = renumber(times.instant)
            period = _rank_within(unit) + moment[np.searchsorted(unit, unit)]
            aligned = bool((period == moment).all())
        else:
            ways = list(snap_periods(times, clock, self.what))
            period = next((x for x in ways if np.diff(x)[same_unit].all()), ways[0])
            self._refuse_repeats(period, same_unit, order, "the period of ")
        start = count_from_origin(times, int(period.argmin()), clock)
        line = Timeline(as_rows(self.rows[order]), unit, period, self.units, clock, aligned, start)
        if not times.zoned or clock.calendar != "elapsed":
            return line
        periods, first = np.unique(period, return_index=True)
        offsets = times.wall[first] - times.instant[first]
        changes = ((int(periods[i]), int(offsets[i])) for i in runs(offsets)[0])
        return replace(line, offsets=tuple(changes))

    def _refuse_repeats(self, ticks: IntArray, same: BoolArray, order: Rows, prefix: str) -> None:
        repeats = np.flatnonzero(same & (np.diff(ticks) == 0))
        if not len(repeats):
            return
        at, unit = repeats[0], self.unit[order]
        count = ((ticks == ticks[at]) & (unit == unit[at])).sum()
        within = f" for unit {show(self.units[unit[at]])}" if self.units else ""
        raise Refused(
            f"{prefix}time {show(self.stamps.iloc[order].iloc[at])} occurs {count} times in "
            f"{self.what}{within}. If these rows are different units, pass unit=...; if they are "
            "events, reduce them to one row per period with tsx.aggregate; if the clocks went "
            "back, give the times their zone."
        )

    def _irregular(self, times: Times, same_unit: BoolArray, order: Rows) -> Refused:
        gaps = np.where(same_unit, np.diff(times.instant), np.inf)
        at, stamps = gaps.argmin(), self.stamps.iloc[order]
        example = "1" if times.kind == "number" else "'1h' or freq='1D'"
        return Refused(
            f"The times in {self.what} lie on no regular grid: the smallest gap, from "
            f"{show(stamps.iloc[at])} to {show(stamps.iloc[at + 1])}, does not divide the others. "
            f"Pass freq= to snap them to a grid (such as freq={example}), or freq='rows' to take "
            "each row as the next period."
        )
