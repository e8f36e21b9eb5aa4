"""Drawing a schedule with real times."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Iterator, Mapping, Sized
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array, IntArray, first_rows
from ..data.calendar import (
    DAY,
    Clock,
    as_dates,
    as_instants,
    as_micros,
    as_wall,
    cut,
    read_length,
    read_zone,
    refuse_other_anchor,
    refuse_too_many,
    weekday,
)
from ..data.times import read_moment
from ..data.windows import Grid
from ..designs.base import LocalRows, as_design, complete_grid, draw_labels
from ..errors import Refused, generator, is_number, show


def local_ends(first: pd.Timestamp, last: pd.Timestamp, tz: Any) -> tuple[Any, Any, Any]:
    """Return the ends as the local clock shows them, and the zone or zones."""
    if first.tz is None:
        return first, last, tz
    if isinstance(tz, (Mapping, pd.Series)):
        raise Refused(
            f"With a zone for each unit, start and end are times on each local clock. Write them "
            f"without a zone; got {first}."
        )
    zone = first.tz if tz is None else read_zone(tz, "tz")
    return first.tz_convert(zone).tz_localize(None), last.tz_convert(zone).tz_localize(None), zone


def _time_of_day(value: Any) -> int | None:
    text = value.isoformat() if isinstance(value, dt.time) else value
    match = isinstance(text, str) and re.fullmatch(r"(\d\d?):([0-5]\d)(?::([0-5]\d))?", text)
    if not match:
        return None
    micros = ((int(match[1]) * 60 + int(match[2])) * 60 + int(match[3] or 0)) * 10**6
    return micros if micros <= DAY else None


def open_windows(
    first: pd.Timestamp, last: pd.Timestamp, clock: Clock, hours: Any
) -> tuple[IntArray, IntArray]:
    """Return the windows from `first` up to `last`, counted from each day's opening."""
    pair = [_time_of_day(x) for x in hours] if isinstance(hours, (tuple, list)) else []
    if len(pair) != 2 or pair[0] is None or pair[1] is None:
        raise Refused(f"open must look like ('06:00', '21:00'); got {show(hours)}.")
    if clock.calendar == "month" or clock.step > (1 if clock.calendar == "business" else DAY):
        raise Refused(f"With open=, freq must be a day or less; got {clock.span(1)}.")
    since, until = as_micros(first, last)
    days = np.arange(since // DAY - 1, until // DAY + 1)  # Yesterday's hours may pass midnight.
    if clock.calendar == "business":
        days = days[weekday(days * DAY) < 5]
    opens = days * DAY + pair[0]
    closes = opens + ((pair[1] - pair[0]) % DAY or DAY)
    if clock.calendar == "elapsed":
        _, opens, closes = cut(opens, closes, clock, None)
    inside = (since <= opens) & (opens < until)
    if not inside.any():
        raise Refused(f"With open={show(hours)}, no window begins from {first} to {last}.")
    return opens[inside], np.minimum(closes[inside], until)


def refuse_broken_blocks(starts: IntArray, ends: IntArray, size: int) -> None:
    """Refuse blocks other than those of the fit, which also counts the closed periods."""
    closed = (starts[1:] - ends[:-1]) // (ends - starts).max()
    drawn, fitted = np.arange(len(starts)) // size, np.append(0, np.cumsum(1 + closed)) // size
    if ((np.diff(drawn) > 0) != (np.diff(fitted) > 0)).any():
        raise Refused(
            f"Blocks of {size} windows do not fit into both the open and the closed hours. Choose "
            "a size that does, or balance each day with tsx.Stratified('day')."
        )


def _zones(grid: Grid, tz: Any) -> Array:
    """Return the name of each row's zone."""
    if not isinstance(tz, (Mapping, pd.Series)):
        return np.full(len(grid), read_zone(tz, "tz"), dtype=object)
    codes, units = pd.factorize(grid.table.frame["unit"])
    for unit in units:
        if unit not in tz:
            raise Refused(f"tz has no zone for unit {show(unit)}. Add it.")
    return np.array([read_zone(tz[unit], "tz") for unit in units], dtype=object)[codes]


def in_zones(frame: pd.DataFrame, zones: Array) -> pd.DataFrame:
    """Return a schedule of local times with the instants at which its rows start and end."""
    if "local_start" in frame or ("tz" in frame and (frame["tz"] != zones).any()):
        raise Refused("units has a column 'tz' or 'local_start', which the schedule makes.")
    shown = zones[0] if len(set(zones)) == 1 else "UTC"  # One column holds one zone.
    ends = {x: as_dates(as_instants(frame[x].array.asi8, zones), shown) for x in ("start", "end")}
    frame = frame.assign(**ends, tz=zones, local_start=frame["start"])
    # A window may lie wholly in the hour that the clocks skip.
    return frame[frame["start"] < frame["end"]].reset_index(drop=True)


def _local_rows(starts: IntArray, ends: IntArray, zone: Any, units: Any, tz: Any) -> LocalRows:
    grid = complete_grid(len(starts), units)
    starts, ends = starts[grid.period], ends[grid.period]
    zones = None if tz is None else _zones(grid, tz)
    skipped = as_instants(starts, zones) == as_instants(ends, zones)
    return grid, as_dates(as_wall(starts, zone), None), skipped


def schedule(
    design: Any,
    start: Any,
    end: Any,
    freq: Any,
    *,
    units: Any = None,
    rng: Any = None,
    tz: Any = None,
    open: Any = None,
) -> pd.DataFrame:
    """Draw a schedule from a design.

    Parameters
    ----------
    design : design
    start, end : str or Timestamp
        Both with a time zone, or both without. `end` is excluded, and cuts the last row short if
        it falls within it.
    freq : str
        The length of a period. Days, weeks and months follow the local clock; shorter periods
        are elapsed time, so they stay equally long when the clocks change.
    units : int, list or DataFrame, optional
        For a panel, as in ``design.draw``. A frame's other columns are kept.
    rng : int or numpy.random.Generator, optional
        One seed gives one schedule. Keep the schedule itself, not only its seed.
    tz : str or dict, optional
        A time zone, or ``{unit: zone}``. `start`, `end` and the windows then follow each local
        clock, so a window across a change of the clocks is an hour longer or shorter.
    open : pair of str, optional
        Opening hours on the local clock, such as ``("06:00", "21:00")``, which may pass midnight.
        Windows are counted from each opening, and the closed hours have no rows.

    Returns
    -------
    DataFrame
        One row for each flip of each unit: ``start``, ``end``, ``unit`` (for a panel), ``Z`` and
        ``p``. Labelled arms have ``p_<label>`` for each, the control first, and with three or more
        there is no ``p``. Doses have ``mean`` and ``var``. `Stratified` adds ``stratum``. On local
        clocks with a zone, ``tz`` and ``local_start`` follow; with several zones, ``start`` and
        ``end`` are in UTC.

    Examples
    --------
    >>> plan = tsx.schedule(tsx.Blocked(2, 1), "2026-03-02", "2026-03-09", "4h", rng=0)
    >>> len(plan), int(plan["Z"].sum()), list(plan)
    (42, 21, ['start', 'end', 'Z', 'p'])
    """
    first, last = read_moment(start, "start"), read_moment(end, "end")
    if (first.tz is None) != (last.tz is None):
        raise Refused(f"start={first} and end={last} must both have a time zone, or neither.")
    if last <= first:
        raise Refused(f"end={last} must come after start={first}.")
    if units is None and isinstance(tz, (Mapping, pd.Series)):
        raise Refused("tz gives a zone for each unit, so pass units= too.")
    if tz is not None or open is not None:
        first, last, tz = local_ends(first, last, tz)
    clock, zone = read_length(freq, "freq"), first.tz
    refuse_other_anchor(as_micros(first.tz_localize(None)), clock, f"freq={show(freq)}")
    if open is None:
        _, starts, ends = cut(as_micros(first), as_micros(last), clock, zone)
    else:
        starts, ends = open_windows(first, last, clock, open)
    if not len(starts):
        raise Refused(f"No period of freq={show(freq)} begins from {first} to {last}.")
    units = list(units) if isinstance(units, Iterator) else units
    count = units if is_number(units) else len(units) if isinstance(units, Sized) else 1
    cause = f"{len(starts):,} periods for {show(count)} units"
    refuse_too_many(len(starts) * count, cause, "Use a longer freq, or fewer units.")
    rows = partial(_local_rows, starts, ends, zone, units, tz)
    dated, columns = as_design(design)._on_calendar(rows)
    grid, flips = dated._plan(len(starts), units)
    if open is not None and grid.window_id is not None:
        raise Refused(f"{design!r} holds a flip for several periods, so it cannot take open=.")
    if open is not None and dated._block_size:
        refuse_broken_blocks(starts, ends, dated._block_size)
    treatment = draw_labels(flips, generator(rng))

    opens = np.arange(len(grid)) if grid.window_id is None else first_rows(grid.window_id)
    closes = np.append(opens[1:], len(grid)) - 1
    starts, ends = starts[grid.period[opens]], ends[grid.period[closes]]
    frame = pd.DataFrame({"start": as_dates(starts, zone), "end": as_dates(ends, zone)})
    if units is not None:
        for name in {"start", "end", "Z", *columns} & set(grid.table.frame):
            raise Refused(f"units has a column {name!r}, which the schedule makes. Rename it.")
        frame = frame.join(grid.table.frame.iloc[opens].reset_index(drop=True))
    frame["Z"] = treatment[opens]
    moments = np.broadcast_to(flips.moments, (len(flips.moments), len(grid)))[:, opens]
    if len(flips.arms) == 2:
        frame["p"] = moments[1]
    if tuple(flips.arms) != (0, 1):  # Their order tells which label is the control's.
        names = [f"p_{arm}" for arm in flips.arms] or ["mean", "var"]
        frame = frame.assign(**dict(zip(names, moments, strict=True)))
    frame = frame.assign(**{name: values[opens] for name, values in columns.items()})
    return frame if tz is None else in_zones(frame, _zones(grid, tz)[opens])
