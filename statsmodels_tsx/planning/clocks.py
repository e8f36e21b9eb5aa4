"""Windows on local clocks: a zone for each unit, and opening hours."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import IntArray
from ..data.calendars import DAY, Clock
from ..errors import Refused, show
from ..events.spans import as_dates, as_instants, cut
from ..events.zones import read_zones


def local_ends(first: pd.Timestamp, last: pd.Timestamp, tz: Any) -> tuple[Any, Any, Any]:
    """Return the ends as the local clock shows them, and the zone or zones."""
    if first.tz is None:
        return first, last, tz
    if isinstance(tz, (Mapping, pd.Series)):
        raise Refused(
            f"With a zone for each unit, start and end are times on each local clock. Write them "
            f"without a zone; got {first}."
        )
    zone = first.tz if tz is None else read_zones([tz], "tz")[0]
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
) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
    """Return the windows from `first` up to `last`, counted from each day's opening."""
    pair = [_time_of_day(x) for x in hours] if isinstance(hours, (tuple, list)) else []
    if len(pair) != 2 or pair[0] is None or pair[1] is None:
        raise Refused(f"open must look like ('06:00', '21:00'); got {show(hours)}.")
    if clock.calendar == "month" or clock.step > (1 if clock.calendar == "business" else DAY):
        raise Refused(f"With open=, freq must be a day or less; got {clock.span(1)}.")
    since, until = (x.to_datetime64().astype("M8[us]").astype(np.int64) for x in (first, last))
    days = np.arange(since // DAY - 1, until // DAY + 1)  # Yesterday's hours may pass midnight.
    if clock.calendar == "business":
        days = days[np.is_busday(days.astype("M8[D]"))]
    opens = days * DAY + pair[0]
    closes = opens + ((pair[1] - pair[0]) % DAY or DAY)
    if clock.calendar == "elapsed":
        _, opens, closes = cut(opens, closes, None, clock, "freq")
    inside = (since <= opens) & (opens < until)
    if not inside.any():
        raise Refused(f"With open={show(hours)}, no window begins from {first} to {last}.")
    return as_dates(opens[inside], None), as_dates(np.minimum(closes[inside], until), None)


def refuse_broken_blocks(starts: IntArray, ends: IntArray, size: int) -> None:
    """Refuse blocks other than those of the fit, which also counts the closed periods."""
    closed = (starts[1:] - ends[:-1]) // (ends - starts).max()
    drawn, fitted = np.arange(len(starts)) // size, np.append(0, np.cumsum(1 + closed)) // size
    if ((np.diff(drawn) > 0) != (np.diff(fitted) > 0)).any():
        raise Refused(
            f"Blocks of {size} windows do not fit into both the open and the closed hours. Choose "
            "a size that does, or balance each day with tsx.Stratified('day')."
        )


def in_zones(frame: pd.DataFrame, tz: Any) -> pd.DataFrame:
    """Return a schedule of local times with the instants at which its rows start and end."""
    if isinstance(tz, (Mapping, pd.Series)):
        if "unit" not in frame:
            raise Refused("tz gives a zone for each unit, so pass units= too.")
        codes, units = pd.factorize(frame["unit"])
        for unit in units:
            if unit not in tz:
                raise Refused(f"tz has no zone for unit {show(unit)}. Add it.")
        zones = np.array(read_zones([tz[unit] for unit in units], "tz"), dtype=object)[codes]
    else:
        zones = np.repeat(np.array(read_zones([tz], "tz"), dtype=object), len(frame))
    if "local_start" in frame or ("tz" in frame and (frame["tz"] != zones).any()):
        raise Refused("units has a column 'tz' or 'local_start', which the schedule makes.")
    # One column holds one zone.
    shown = zones[0] if len(set(zones)) == 1 else "UTC"
    ends = {
        name: as_dates(as_instants(pd.DatetimeIndex(frame[name]).asi8, zones), shown)
        for name in ("start", "end")
    }
    frame = frame.assign(**ends, tz=zones, local_start=frame["start"])
    # A window may lie wholly in the hour that the clocks skip.
    return frame[frame["start"] < frame["end"]].reset_index(drop=True)
