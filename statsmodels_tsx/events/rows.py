"""Reading a schedule from any platform, or making one for a history."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import BoolArray, IntArray
from ..data.calendar import DAY, Clock, infer_periods
from ..data.table import Table, as_frame
from ..data.values import Times, as_labels, is_dated, is_text, missing_cells, read_times
from ..errors import Refused, show
from .log import Log
from .spans import as_dates, as_instants, as_wall, cut, on_anchor, one_period_later, read_length
from .zones import find_zone, read_zones

OPEN = np.iinfo(np.int64).max


@dataclass(frozen=True, eq=False)
class Rows:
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
        if self.local is None:
            return *cut(self.opens, self.closes, self.zone, length, argument), None
        row, *wall = cut(self.local, as_wall(self.closes, self.zones), None, length, argument)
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


def history_rows(log: Log, unit: str | None, length: Any, argument: str) -> Rows:
    """Return for each unit the whole periods that hold the log, counted from midnight."""
    if length is None:
        raise Refused("Without a schedule, give the length of a period, such as freq='1h'.")
    clock, (first, after) = read_length(length, argument), log.extent
    midnight = as_wall(np.array([first]), log.zone) // DAY * DAY
    days = as_dates(midnight - DAY * np.arange(366), None)
    fits = on_anchor(length, days) & ((days.day == 1) | (clock.calendar != "month"))
    fits &= (days.day_of_week < 5) | (clock.calendar != "business")
    opens = as_instants(midnight - DAY * fits.argmax(), log.zone)
    if clock.calendar == "elapsed":
        opens = first - (first - opens) % int(clock.step)
    frame, units = pd.DataFrame(index=[0]), list[Any]()
    if unit is not None:
        units = as_labels(pd.Series(log.list_units()), f"The events' column {show(unit)}")[1]
        if not units:
            raise Refused(f"The events' column {show(unit)} is empty. Leave unit= out.")
        # A schedule may call its units by either name, and a history must match it.
        frame = pd.DataFrame({"unit": units, unit: units})
    n = len(frame)
    code, opens, closes = cut(opens.repeat(n), np.full(n, after), log.zone, length, argument)
    last = opens == opens[-1]
    closes[last] = one_period_later(opens[last], log.zone, clock)
    frame = frame.reindex(columns=["start", "end", *frame]).iloc[code]
    return Rows(frame, code, units, opens, closes, log.zone)


def read_schedule(schedule: Any, log: Log, unit: str | None, merged: bool) -> Rows:
    """Return the schedule's rows, each with an end. If `merged`, a row may hold several flips."""
    table = Table(as_frame(schedule, "schedule"), {}, ())
    table = Table(table.frame[~table.blank(np.ones(len(table), dtype=bool))], {}, ())
    if "time" in table.frame:
        remedy = "Rename it" if "start" in table else "If it holds the starts, name it 'start'"
        raise Refused(f"The schedule has a column 'time', which aggregate makes itself. {remedy}.")
    own = getattr(table.column("start", "aggregate").dtype, "tz", None)
    codes, units = _read_units(table, unit)
    readings, closed = _read_ends(table, log)
    found, errors = [], []
    for times in readings:
        zone = (own or find_zone(log.zone, times)) if times.zoned else None
        opens, closes = times.instant[: len(table)], np.full(len(table), OPEN)
        closes[closed] = times.instant[len(table) :]
        order = np.lexsort((opens, codes))
        rows = Rows(table.frame.iloc[order], codes[order], units, opens[order], closes[order], zone)
        try:
            found.append(_refuse_overlap(_with_ends(rows, log, merged)))
        except Refused as error:
            errors.append(error)
    if not found:
        raise errors[0]
    rows = found[0] if len(found) == 1 else _likeliest(found, log)
    return _with_local_clocks(rows) if {"tz", "local_start"} <= set(rows.frame) else rows


def _with_local_clocks(rows: Rows) -> Rows:
    """Return the rows of a schedule drawn with tz=, with their starts on the local clock."""
    read_zones(rows.frame["tz"].unique(), "The schedule's column 'tz'")
    values = rows.frame["local_start"]
    for times in [] if missing_cells(values).any() else _read_column(values, "'local_start'"):
        if (as_instants(times.wall, rows.zones) == rows.opens).all():
            return replace(rows, local=times.wall)
    raise Refused(
        "The schedule's 'local_start' is not its 'start' in the zone 'tz'. If you changed one of "
        "them, change the others too."
    )


def _read_ends(table: Table, log: Log) -> tuple[list[Times], BoolArray]:
    """Return each reading of the starts followed by the ends, and which rows have an end."""
    start = table.column("start", "aggregate")
    missing = missing_cells(start)
    if missing.any():
        raise Refused(
            f"The schedule's column 'start' is missing at index {show(start.index[missing][0])}. "
            "Fill it in."
        )
    end = table.column("end", "aggregate") if "end" in table else start.where(missing)
    closed = ~missing_cells(end)
    if not closed.any():
        _refuse_misnamed_end(table)
    columns = {"'start'": start, "'end'": end[closed]} if closed.any() else {"'start'": start}
    read = [_read_column(values, name) for name, values in columns.items()]
    zoned = [readings[0].zoned for readings in read]
    if set(zoned) != {log.zone is not None}:
        has = ["no time zone", "a time zone"]
        raise Refused(
            f"The schedule's start has {has[zoned[0]]}, its end {has[zoned[-1]]}, and the "
            f"events' times {has[log.zone is not None]}. Give all a zone (.dt.tz_localize), "
            "or none."
        )
    if len(read) == 1:
        return read[0], closed
    if is_text(start) and is_text(end) and len(read[0]) + len(read[1]) > 2:
        return _read_column(pd.concat(columns.values()), "'start' or 'end'"), closed
    return [
        Times("date", np.append(a.instant, b.instant), np.append(a.wall, b.wall), a.zoned)
        for a in read[0]
        for b in read[1]
    ], closed


def _refuse_misnamed_end(table: Table) -> None:
    for name, values in table.frame.items():
        text = str(name).strip().lower()
        ends = re.search(r"(\b|_)(end|stop|until|finish|to\b)", text) and is_dated(values)
        if name != "end" and (ends or text.startswith("duration")):
            raise Refused(
                f"The schedule has no column 'end', but one named {show(name)}. If it tells when "
                "the rows end, make 'end' from it; if not, drop it."
            )


def _read_column(values: pd.Series, name: str) -> list[Times]:
    readings = read_times(values, f"The schedule's column {name}")
    if readings[0].kind != "date":
        raise Refused(
            f"The schedule's column {name} holds {show(values.iloc[0])}, which is not clearly one "
            "date and time. Convert it with pd.to_datetime(..., format=...)."
        )
    return readings


def _likeliest(readings: list[Rows], log: Log) -> Rows:
    """Choose among day first and month first: the log must reach the first row and the last."""
    first, after = log.extent
    likely = [x for x in readings if first < x.closes.min() and after > x.opens.max()]
    if len(likely) > 1:  # Read the wrong way, a row that passes midnight lasts a month.
        likely = [x for x in likely if np.ptp(x.closes - x.opens) < 20 * DAY]
    if len(likely) != 1:
        raise Refused(
            f"The schedule holds dates such as {show(readings[0].frame['start'].iloc[-1])}, which "
            "read both day first and month (or year) first. Convert them with pd.to_datetime(..., "
            "format='%d/%m/%Y'), or whichever format is yours."
        )
    return likely[0]


def _with_ends(rows: Rows, log: Log, merged: bool) -> Rows:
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
            later = one_period_later(rows.opens, rows.zone, clock)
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


def _refuse_overlap(rows: Rows) -> Rows:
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
