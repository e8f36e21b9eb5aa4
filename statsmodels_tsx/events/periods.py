"""A schedule as periods, and as spans of time in which an event counts or is left out."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import BoolArray, IntArray
from ..data.calendar import as_dates, as_micros, as_wall, read_duration
from ..data.times import read_moment
from ..data.windows import KEPT
from ..errors import Refused, show
from ..records import record
from .rows import ScheduleRows

# BETWEEN is outside the schedule too, but lies between two rows of a unit.
OUTSIDE, WASHOUT, NO_TIME, BETWEEN, NO_UNIT = -1, -2, -3, -4, -5


@record
class Periods:
    """The periods of a schedule, sorted by unit and time. Times are microseconds since 1970."""

    rows: ScheduleRows  # one for each flip
    row: IntArray
    unit: IntArray
    begin: IntArray
    counts_from: IntArray  # the part of the period that is not washed out, which may be empty
    counts_until: IntArray
    end: IntArray
    excluded: BoolArray
    local: IntArray | None  # each start on the local clock, if the schedule follows it
    unfinished: BoolArray  # not over when the log ends

    def until(self, instant: int | None) -> Periods:
        """Return the periods as of the time up to which the log is complete, if there is one."""
        return self if instant is None else replace(self, unfinished=self.end > instant)

    @property
    def wall(self) -> IntArray:
        """What the clock showed as each period began."""
        return as_wall(self.begin, self.rows.zone) if self.local is None else self.local

    @property
    def kept(self) -> IntArray:
        """How much of each period counts."""
        return np.where(self.excluded | self.unfinished, 0, self.counts_until - self.counts_from)

    @property
    def share_kept(self) -> float:
        """The share of the scheduled time that lies outside the washouts."""
        return float(
            (self.counts_until - self.counts_from).sum(dtype=float)
            / (self.end - self.begin).sum(dtype=float)
        )

    def table(self) -> pd.DataFrame:
        """Return "time", the schedule's columns and, unless that is all, the share that is kept."""
        rows = self.rows
        ends = {"start": as_dates(rows.opens, rows.zone), "end": as_dates(rows.closes, rows.zone)}
        time = as_dates(self.begin, rows.zone)
        if rows.local is not None and self.local is not None:
            # Only local times lie on one grid, across zones and across changes of the clocks.
            ends["local_start"], time = as_dates(rows.local, None), as_dates(self.local, None)
        frame = rows.frame.assign(**ends).iloc[self.row].reset_index(drop=True)
        frame.insert(0, "time", time)
        share = (self.counts_until - self.counts_from) * ~self.excluded / (self.end - self.begin)
        return frame.assign(**{KEPT: share}) if (share < 1).any() else frame

    def spans(self, unit: int) -> tuple[IntArray, IntArray]:
        """Return the times at which one unit's slot changes, and the slot from each on.

        A slot is a period's number, WASHOUT, BETWEEN or OUTSIDE.
        """
        mine = np.arange(*np.searchsorted(self.unit, [unit, unit + 1]))
        edges = np.column_stack(
            [x[mine] for x in (self.begin, self.counts_from, self.counts_until, self.end)]
        ).ravel()
        slots = np.tile([WASHOUT, 0, WASHOUT, BETWEEN], len(mine))
        slots[1::4], slots[-1] = mine, OUTSIDE
        lasting = np.append(np.diff(edges) > 0, True)
        return edges[lasting], slots[lasting]


def make_periods(rows: ScheduleRows, freq: Any, washout: Any, exclude: Any) -> Periods:
    """Return the rows cut into periods, with the part of each that counts."""
    row, begin, end, local = np.arange(len(rows.opens)), rows.opens, rows.closes, rows.local
    if freq is not None:
        row, begin, end, local = rows.cut(freq, "freq")
    head, tail = _read_washout(washout)
    since = np.clip(rows.opens[row] + head, begin, end)
    until = np.clip(rows.closes[row] - tail, since, end)
    if (since == until).all():
        raise Refused(f"washout={show(washout)} is as long as every window. Use a shorter one.")
    excluded = np.zeros(len(row), dtype=bool)
    for first, last in _read_spans(exclude, rows.zone is not None):
        excluded |= np.maximum(first, since) < np.minimum(last, until)
    if (excluded | (since == until)).all():
        raise Refused("exclude= touches every period. Check it, or cut finer ones with freq=.")
    unfinished = np.zeros(len(row), dtype=bool)
    return Periods(rows, row, rows.unit[row], begin, since, until, end, excluded, local, unfinished)


def read_until(until: Any, periods: Periods) -> int:
    """Return the instant up to which the log is complete."""
    moment, zoned = read_moment(until, "until"), periods.rows.zone is not None
    if (moment.tz is not None) != zoned:
        raise Refused(
            f"until is {moment}, but the events' times have {'a' if zoned else 'no'} time zone. "
            "Give all a zone, or none."
        )
    instant = int(as_micros(moment)[0])
    if instant < periods.end.min():
        first = as_dates(periods.end.min(keepdims=True), periods.rows.zone)[0]
        raise Refused(f"No period is over by until={moment}. The first ends at {first}.")
    return instant


def _read_washout(washout: Any) -> list[int]:
    """Return the microseconds to leave out at the start and at the end of a row."""
    pair = washout if isinstance(washout, (tuple, list)) else (washout, None)
    if len(pair) != 2:
        raise Refused(
            f"washout must be a length, or a pair such as ('30min', '5min') for the start and the "
            f"end; got {show(washout)}."
        )
    lengths = []
    for value in pair:
        nothing = value is None or re.fullmatch(r"0 ?[a-z]*|0 days 00:00:00|0:00:00", str(value))
        clock = None if nothing else read_duration(value, "washout")
        if clock and clock.calendar not in ("wall", "elapsed"):
            raise Refused(f"washout must be a fixed length such as '30min'; got {show(value)}.")
        lengths.append(int(clock.step) if clock else 0)
    return lengths


def _read_spans(exclude: Any, zoned: bool) -> list[IntArray]:
    if isinstance(exclude, pd.DataFrame) and {"start", "end"} <= set(exclude):
        exclude = exclude[["start", "end"]]
    pairs = np.asarray([] if exclude is None else exclude, dtype=object)
    if pairs.size and (pairs.ndim not in (1, 2) or pairs.shape[-1] != 2):
        raise Refused(
            f"exclude must look like [('2026-03-05', '2026-03-08')]; got {show(exclude)}."
        )
    spans = []
    for pair in pairs.reshape(-1, 2):
        first, last = (read_moment(x, "Each end of a span in exclude") for x in pair)
        if not (first.tz is not None) == (last.tz is not None) == zoned:
            raise Refused(
                f"exclude holds {first} to {last}, but the events' times have "
                f"{'a' if zoned else 'no'} time zone. Give all a zone, or none."
            )
        if last <= first:
            raise Refused(f"exclude holds {first} to {last}. A span must end after it starts.")
        spans.append(as_micros(first, last))
    return spans
