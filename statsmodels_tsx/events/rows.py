"""The rows of a schedule, one for each flip: read from any platform, or made for a history."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import BoolArray, IntArray
from ..data.calendar import (
    DAY,
    Clock,
    as_dates,
    as_instants,
    as_wall,
    cut,
    infer_periods,
    nth_period,
    on_anchor,
    read_length,
    read_zone,
    refuse_other_anchor,
    refuse_too_many,
    weekday,
    zone_of,
)
from ..data.table import Table, as_frame
from ..data.times import Times, is_dated, read_dates
from ..data.values import as_labels, missing_cells
from ..errors import Refused, show
from ..records import cached_property, record
from .log import Log

OPEN = np.iinfo(np.int64).max


@record
class ScheduleRows:
    """A schedule's rows, sorted by unit and time. Times are microseconds since 1970."""

    frame: pd.DataFrame
    unit: IntArray
    units: list[Any]
    opens: IntArray
    closes: IntArray
    zone: Any
    assumed: Clock | None = None  # the length given to every row of a schedule without ends
    local: IntArray | None = None  # each start on the local clock, if the schedule follows it

    @property
    def zones(self) -> Any:
        """Each row's zone, in a schedule that follows local clocks."""
        return self.frame["tz"].to_numpy(dtype=object)

    def cut(self, length: Any, argument: str) -> tuple[IntArray, IntArray, IntArray, Any]:
        """Return each piece's row, its start, its end, and its `local` start."""
        clock = read_length(length, argument)
        starts = as_wall(self.opens, self.zone) if self.local is None else self.local
        refuse_other_anchor(starts, clock, f"{argument}={show(length)}")
        if self.local is None:
            return *cut(self.opens, self.closes, clock, self.zone), None
        row, *wall = cut(self.local, as_wall(self.closes, self.zones), clock, None)
        begin, end = (as_instants(x, self.zones[row]) for x in wall)
        end = np.where(np.append(np.diff(row) > 0, True), self.closes[row], end)
        real = begin < end  # The clocks may skip a whole piece.
        return row[real], begin[real], end[real], wall[0][real]

    @cached_property
    def followed(self) -> BoolArray:
        """Which rows are not the last of their unit."""
        return np.append(self.unit[1:] == self.unit[:-1], False)

    @property
    def pause(self) -> IntArray:
        """The time from each row's end to the next row of its unit, or -1 after the last."""
        return np.where(self.followed, np.roll(self.opens, -1) - self.closes, -1)

    def describe(self, i: Any) -> str:
        """Return a row's label and its times, for a message."""
        start, end = as_dates(np.array([self.opens[i], self.closes[i]]), self.zone)
        return f"row {show(self.frame.index[i])} ({start} to {end})"


def history_rows(log: Log, unit: str | None, length: Any, argument: str) -> ScheduleRows:
    """Return for each unit the whole periods that hold the log, counted from midnight."""
    if length is None:
        raise Refused("Without a schedule, give the length of a period, such as freq='1h'.")
    clock = read_length(length, argument)
    if log.zone is not None:
        read_zone(log.zone, "The type of the events' times")
    _refuse_stray_times(log, clock)
    opens, closes = _covering_periods(*log.extent, clock, log.zone)
    frame, units = pd.DataFrame(index=[0]), list[Any]()
    if unit is not None:
        units = as_labels(pd.Series(log.list_units()), f"The events' column {show(unit)}")[1]
        if not units:
            raise Refused(f"The events' column {show(unit)} is empty. Leave unit= out.")
        # A schedule may call its units by either name, and a history must match it.
        frame = pd.DataFrame({"unit": units, unit: units})
    n, cause = len(frame), f"{len(opens):,} periods for {len(frame):,} units"
    refuse_too_many(n * len(opens), cause, f"Use a longer {argument}.")
    code = np.arange(n).repeat(len(opens))
    frame = frame.reindex(columns=["start", "end", *frame]).iloc[code]
    return ScheduleRows(frame, code, units, np.tile(opens, n), np.tile(closes, n), log.zone)


def _refuse_stray_times(log: Log, clock: Clock) -> None:
    """Refuse a log that is mostly one gap of over a year, as when a missing time became 1970."""
    first, after = log.extent
    least = DAY * max(366, 20 * 31 * clock.step * (clock.calendar == "month"))
    if after - first > least:
        days = log.list_days() * DAY
        at = np.diff(days).argmax()
        if days[at + 1] - days[at] > max(least, (after - first) / 2):
            last, again = as_dates(days[at : at + 2], None).date
            raise Refused(
                f"The log has no event between {last} and {again}, so most of its history would be "
                "empty. Filter out the events whose times are wrong, or pass a schedule."
            )


def _covering_periods(first: int, after: int, clock: Clock, zone: Any) -> tuple[IntArray, IntArray]:
    """Return the starts and the ends of the whole periods that hold these instants."""
    start, last = as_wall(np.array([first, after - 1]), zone)
    days = (start // DAY - np.arange(366)) * DAY
    fits = on_anchor(days, clock) & ((weekday(days) < 5) | (clock.calendar != "business"))
    fits &= (as_dates(days, None).day == 1) | (clock.calendar != "month")
    origin = days[fits][:1]
    if clock.calendar == "elapsed":  # counted in UTC
        origin, last, zone = as_instants(origin, zone), after - 1, None
        origin = first - (first - origin) % int(clock.step)
    count = len(cut(origin, np.array([last + 1]), clock, None)[0])
    periods = nth_period(origin, np.arange(count), clock, None)
    opens, closes = (as_instants(x, zone) for x in periods)
    return opens[opens < closes], closes[opens < closes]


def read_schedule(schedule: Any, log: Log, unit: str | None, window: Any) -> ScheduleRows:
    """Return the schedule's rows, each with an end, cut into flips of the length `window`."""
    table = Table(as_frame(schedule, "schedule"), {}, ())
    table = Table(table.frame[~table.blank(np.ones(len(table), dtype=bool))], {}, ())
    if "time" in table.frame:
        remedy = "Rename it" if "start" in table else "If it holds the starts, name it 'start'"
        raise Refused(f"The schedule has a column 'time', which aggregate makes itself. {remedy}.")
    start = _read_column(table.column("start", "aggregate"), log.zone is not None)
    codes, units = _read_units(table, unit)
    closes = np.full(len(table), OPEN)
    closed = ~missing_cells(table.column("end", "aggregate")) if "end" in table else closes < 0
    if closed.any():
        closes[closed] = _read_column(table.column("end", "")[closed], start.zoned).instant
    else:
        _refuse_misnamed_end(table)
    order = np.lexsort((start.instant, codes))
    times = start.instant[order], closes[order], zone_of(start, log.zone)
    rows = ScheduleRows(_with_both_names(table, unit).iloc[order], codes[order], units, *times)
    rows = _refuse_overlap(_with_ends(rows, log, merged=window is not None))
    rows = _with_local_clocks(rows) if {"tz", "local_start"} <= set(rows.frame) else rows
    return rows if window is None else _split_flips(rows, window)


def _with_both_names(table: Table, unit: str | None) -> pd.DataFrame:
    """Return the schedule with its units under "unit" and under the events' name for them."""
    frame = table.frame.copy(deep=False)
    if unit is not None:
        known = unit if unit in table else "unit"
        at = list(frame).index(known) + 1 if known in frame else 0
        for name in ("unit", unit):
            if name not in frame and name not in ("time", "end"):
                frame.insert(at, name, table.column(known, "unit=").array)
    return frame


def _read_column(values: pd.Series, zoned: bool) -> Times:
    what, missing = f"The schedule's column {show(values.name)}", missing_cells(values)
    if missing.any():
        raise Refused(f"{what} is missing at index {show(values.index[missing][0])}. Fill it in.")
    times = read_dates(values, what)
    if times.zoned != zoned:
        has = ["no time zone", "a time zone"]
        raise Refused(
            f"{what} has {has[times.zoned]}, and the events' times {has[zoned]}. Give all a zone "
            "(.dt.tz_localize), or none."
        )
    return times


def _split_flips(rows: ScheduleRows, window: Any) -> ScheduleRows:
    row, opens, closes, local = rows.cut(window, "window")
    frame, clock = rows.frame.iloc[row], read_length(window, "window")
    flips = replace(rows, frame=frame, unit=rows.unit[row], opens=opens, closes=closes, local=local)
    if local is None:
        whole = nth_period(opens, 0, clock, rows.zone)[1]
    else:
        whole = as_instants(nth_period(local, 0, clock, None)[1], flips.zones)
    broken = (flips.pause == 0) & (closes == rows.closes[row]) & (whole > closes)
    if broken.any():
        raise Refused(
            f"The schedule's {rows.describe(row[broken.argmax()])} is not a whole number of "
            f"windows of {show(window)}. Check window=; if switches were logged a little late, "
            "round start and end with .dt.round."
        )
    return flips


def _with_local_clocks(rows: ScheduleRows) -> ScheduleRows:
    """Return the rows of a schedule drawn with tz=, with their starts on the local clock."""
    for zone in rows.frame["tz"].unique():
        read_zone(zone, "The schedule's column 'tz'")
    local = _read_column(rows.frame["local_start"], zoned=False).wall
    if (as_instants(local, rows.zones) == rows.opens).all():
        return replace(rows, local=local)
    raise Refused(
        "The schedule's 'local_start' is not its 'start' in the zone 'tz'. If you changed one of "
        "them, change the others too."
    )


def _refuse_misnamed_end(table: Table) -> None:
    for name, values in table.frame.items():
        text = str(name).strip().lower()
        ends = re.search(r"(\b|_)(end|stop|until|finish|to\b)", text) and is_dated(values)
        if name != "end" and (ends or text.startswith("duration")):
            raise Refused(
                f"The schedule has no column 'end', but one named {show(name)}. If it tells when "
                "the rows end, make 'end' from it; if not, drop it."
            )


def _with_ends(rows: ScheduleRows, log: Log, merged: bool) -> ScheduleRows:
    """End open rows: after one period on a regular grid, else at the next row or the log's end."""
    unended = rows.closes == OPEN
    if not unended.any():
        return rows
    if {"tz", "local_start"} <= set(rows.frame):
        raise Refused("A schedule on local clocks needs every row's 'end'. Fill it in.")
    if not unended.all() and (unended & rows.followed).any():
        at = rows.frame.index[unended & rows.followed][0]
        raise Refused(
            f"The schedule's column 'end' is missing at index {show(at)}. Fill it in: only a "
            "unit's last row may be open."
        )
    if "end" not in rows.frame:
        frame = rows.frame.copy()
        frame.insert(list(frame).index("start") + 1 if "start" in frame else 0, "end", None)
        rows = replace(rows, frame=frame)
    starts = Times("date", rows.opens, as_wall(rows.opens, rows.zone), rows.zone is not None)
    grid = None if merged else infer_periods(starts, rows.followed[:-1])
    if grid and grid[1].calendar != "rows":
        lengths = (rows.closes - rows.opens)[~unended]
        for clock in [grid[1], *(Clock("elapsed", x) for x in lengths[:1])]:
            later = nth_period(rows.opens, 0, clock, rows.zone)[1]
            if (later == rows.closes)[~unended].all():
                return replace(rows, closes=later, assumed=clock if unended.all() else None)
    last = np.maximum(log.extent[1], rows.opens + (DAY if log.dated else 1))
    later = np.where(rows.followed, np.roll(rows.opens, -1), last)
    return replace(rows, closes=np.where(unended, later, rows.closes))


def _read_units(table: Table, unit: str | None) -> tuple[IntArray, list[Any]]:
    name = unit if unit in table else "unit"
    if name not in table:
        if unit is not None:
            raise Refused(
                f"unit={show(unit)} is given, but the schedule has no column of that name or named "
                "'unit'. If all units share its flips, leave unit= out."
            )
        return np.zeros(len(table), dtype=np.intp), []
    codes, labels = as_labels(table.column(name, "unit="), f"The schedule's column {show(name)}")
    if (codes < 0).any():
        raise Refused(
            f"The schedule's column {show(name)} is missing in {(codes < 0).sum()} row(s). If a "
            "unit is called 'NA', read the file with keep_default_na=False."
        )
    if unit is None and len(labels) > 1:
        raise Refused(
            "The schedule has several units. Name the events' column of units with unit=."
        )
    return codes, labels if unit else []


def _refuse_overlap(rows: ScheduleRows) -> ScheduleRows:
    overlap = rows.followed & ((rows.pause < 0) | (np.roll(rows.opens, -1) == rows.opens))
    if overlap.any():
        at = overlap.argmax()
        raise Refused(
            f"The schedule's {rows.describe(at)} and {rows.describe(at + 1)} overlap. Give each "
            "moment one treatment; if the rows are different units, pass unit=."
        )
    if (rows.closes <= rows.opens).any():
        raise Refused(
            f"The schedule's {rows.describe(np.argmax(rows.closes <= rows.opens))} does not end "
            "after it starts. A row excludes its end, so one day ends on the next."
        )
    return rows
