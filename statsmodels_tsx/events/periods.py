"""A schedule as periods, and as spans of time in which an event counts or is washed out."""

from __future__ import annotations

import datetime as dt
import re
import zoneinfo
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import IntArray
from ..data.calendars import read_duration, step_times
from ..data.table import Table, as_frame
from ..data.times import Times, read_times
from ..data.values import as_labels, missing_cells
from ..errors import show

OUTSIDE, WASHOUT, NO_TIME = -1, -2, -3


@dataclass(frozen=True, eq=False)
class Periods:
    """The periods of a schedule, sorted by unit and time. Times are microseconds since 1970."""

    frame: pd.DataFrame  # "time" and the schedule's columns
    unit: IntArray
    units: list[Any]
    begin: IntArray
    counts_from: IntArray  # where the washout ends, or the period itself if that is sooner
    end: IntArray

    @property
    def share_kept(self) -> float:
        """The share of the scheduled time that lies outside the washouts."""
        return float(
            (self.end - self.counts_from).sum(dtype=float)
            / (self.end - self.begin).sum(dtype=float)
        )

    def spans(self, unit: int) -> tuple[IntArray, IntArray]:
        """Return the times at which one unit's slot changes, and the slot from each on.

        A slot is a period's number, WASHOUT or OUTSIDE.
        """
        mine = np.arange(*np.searchsorted(self.unit, [unit, unit + 1]))
        edges = np.column_stack([self.begin[mine], self.counts_from[mine], self.end[mine]]).ravel()
        slots = np.column_stack([0 * mine + WASHOUT, mine, 0 * mine + OUTSIDE]).ravel()
        lasting = np.append(np.diff(edges) > 0, True)
        return edges[lasting], slots[lasting]


def _read_column(table: Table, name: str) -> Times:
    """Return a column of the schedule as times."""
    values, what = table.column(name, "aggregate"), f"The schedule's column {show(name)}"
    missing = missing_cells(values, what)
    if missing.any():
        raise ValueError(
            f"{what} is missing at index {show(values.index[missing][0])}. Fill it in."
        )
    times, *others = read_times(values, what)
    if others or times.kind != "date":
        raise ValueError(
            f"{what} holds {show(values.iloc[0])}, which is not clearly one date and time. Convert "
            "it with pd.to_datetime(..., format=...)."
        )
    return times


def _dates(micros: IntArray, zone: Any) -> pd.DatetimeIndex:
    dates = pd.DatetimeIndex(micros.astype("M8[us]"))
    return dates if zone is None else dates.tz_localize("UTC").tz_convert(zone)


def _find_zone(preferred: Any, times: list[Times]) -> Any:
    """Return a zone that gives these times their offsets, as a CSV file keeps only the offsets."""
    instant, wall = (
        np.concatenate([getattr(x, key) for x in times]) for key in ("instant", "wall")
    )
    fixed = dt.timezone(dt.timedelta(microseconds=int(wall[0] - instant[0])))
    shown = _dates(wall, None)
    for zone in [preferred, fixed, *sorted(zoneinfo.available_timezones() - {"localtime"})]:
        if (_dates(instant, zone).tz_localize(None) == shown).all():
            return zone
    return "UTC"


def read_schedule(
    schedule: Any, unit: str | None, freq: Any, washout: Any, event_zone: Any
) -> Periods:
    """Return the schedule's periods. `event_zone` is None if the events' times have no zone."""
    table = Table(as_frame(schedule, "schedule"), {}, ())
    table = Table(table.frame[~table.blank(np.ones(len(table), dtype=bool))], {}, ())
    start, end = (_read_column(table, name) for name in ("start", "end"))
    if not start.zoned == end.zoned == (event_zone is not None):
        has = ["no time zone", "a time zone"]
        raise ValueError(
            f"The schedule's start has {has[start.zoned]}, its end {has[end.zoned]}, and the "
            f"events' times {has[event_zone is not None]}. Give all a zone (.dt.tz_localize), "
            "or none."
        )
    own = getattr(table.frame["start"].dtype, "tz", None)
    zone = (own or _find_zone(event_zone, [start, end])) if start.zoned else None
    codes, units = _read_units(table, unit)
    order = np.lexsort((start.instant, codes))
    codes, opens, closes = codes[order], start.instant[order], end.instant[order]
    frame = table.frame.iloc[order].assign(start=_dates(opens, zone), end=_dates(closes, zone))
    _refuse_overlap(frame, codes, opens, closes)

    row, begin, finish = np.arange(len(frame)), opens, closes
    if freq is not None:
        row, begin, finish = _cut(opens, closes, zone, freq)
    counts_from = begin
    if washout is not None and not re.fullmatch(r"0 ?[a-z]*|0 days 00:00:00|0:00:00", str(washout)):
        clock = read_duration(washout, "washout")
        if clock.calendar not in ("wall", "elapsed"):
            raise ValueError(
                f"washout must be a fixed length such as '30min'; got {show(washout)}."
            )
        counts_from = np.clip(opens[row] + int(clock.step), begin, finish)
        if (counts_from == finish).all():
            raise ValueError(
                f"washout={show(washout)} is as long as every window. Use a shorter one."
            )
    frame = frame.iloc[row].reset_index(drop=True)
    if "time" in frame:
        raise ValueError(
            "The schedule has a column 'time', which aggregate makes itself. Rename it."
        )
    frame.insert(0, "time", _dates(begin, zone))
    return Periods(frame, codes[row], units, begin, counts_from, finish)


def _read_units(table: Table, unit: str | None) -> tuple[IntArray, list[Any]]:
    name = unit if unit in table else "unit"
    if name not in table:
        if unit is not None:
            raise ValueError(
                f"unit={show(unit)} is given, but the schedule has no column of that name or named "
                "'unit'. If all units share its flips, leave unit= out."
            )
        return np.zeros(len(table), dtype=np.intp), []
    codes, labels = as_labels(table.column(name, "unit="), f"The schedule's column {show(name)}")
    if (codes < 0).any():
        raise ValueError(
            f"The schedule's column {show(name)} is missing in {(codes < 0).sum()} row(s). If a "
            "unit is called 'NA', read the file with keep_default_na=False."
        )
    if unit is None and len(labels) > 1:
        raise ValueError(
            "The schedule has several units. Name the events' column of units with unit=."
        )
    return codes, labels if unit else []


def _refuse_overlap(
    frame: pd.DataFrame, codes: IntArray, opens: IntArray, closes: IntArray
) -> None:
    def row(i: Any) -> str:
        return f"row {show(frame.index[i])} ({frame['start'].iloc[i]} to {frame['end'].iloc[i]})"

    if (closes <= opens).any():
        raise ValueError(
            f"The schedule's {row(np.argmax(closes <= opens))} does not end after it starts."
        )
    overlap = (codes[1:] == codes[:-1]) & (opens[1:] < closes[:-1])
    if overlap.any():
        at = overlap.argmax()
        raise ValueError(
            f"The schedule's {row(at)} and {row(at + 1)} overlap. Give each moment one treatment; "
            "if the rows are different units, pass unit=."
        )


def _cut(
    opens: IntArray, closes: IntArray, zone: Any, freq: Any
) -> tuple[IntArray, IntArray, IntArray]:
    """Return each finer period's row of the schedule, its start and its end."""
    clock = read_duration(freq, "freq")
    if clock.calendar == "elapsed" and (closes - opens).sum(dtype=float) < 1e8 * clock.step:
        step = int(clock.step)
        count = -((opens - closes) // step)
        row = np.repeat(np.arange(len(opens)), count)
        begin = opens[row] + step * (np.arange(len(row)) - (np.cumsum(count) - count)[row])
        return row, begin, np.minimum(begin + step, closes[row])
    pieces = [
        step_times(*ends, clock)
        for ends in zip(_dates(opens, zone), _dates(closes, zone), strict=True)
    ]
    row = np.repeat(np.arange(len(opens)), [len(starts) for starts, _ in pieces])
    begin, finish = (np.concatenate([x.asi8 for x in side]) for side in zip(*pieces, strict=True))
    return row, begin, finish
