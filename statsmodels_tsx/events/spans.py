"""Spans of time: reading their ends, and cutting them into periods."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import BoolArray, IntArray
from ..data.calendar import DAY, Clock, read_duration, step_times
from ..errors import Refused, is_number, show

MOST_ROWS = 10_000_000
_MONTH_NAMES = "JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC".split()


def as_dates(micros: IntArray, zone: Any) -> pd.DatetimeIndex:
    """Return microseconds since 1970 as times in a zone, or in none."""
    dates = pd.DatetimeIndex(micros.astype("M8[us]"))
    return dates if zone is None else dates.tz_localize("UTC").tz_convert(zone)


def _by_zone(convert: Any, times: IntArray, zones: Any) -> IntArray:
    converted, (codes, names) = np.empty_like(times), pd.factorize(zones)
    for code, name in enumerate(names):
        converted[codes == code] = convert(times[codes == code], name)
    return converted


def as_wall(micros: IntArray, zone: Any) -> IntArray:
    """Return what the clocks showed at these instants, in one zone or in an array of them."""
    if isinstance(zone, np.ndarray):
        return _by_zone(as_wall, micros, zone)
    return micros if zone is None else as_dates(micros, zone).tz_localize(None).as_unit("us").asi8


def as_instants(wall: IntArray, zone: Any) -> IntArray:
    """Return when the zone's clocks first showed these times, or jumped over them."""
    if isinstance(zone, np.ndarray):
        return _by_zone(as_instants, wall, zone)
    first = np.ones(len(wall), dtype=bool)
    dates = as_dates(wall, None).tz_localize(zone, ambiguous=first, nonexistent="shift_forward")
    return dates.as_unit("us").asi8


def read_moment(value: Any, what: str) -> pd.Timestamp:
    """Return one time. Text must begin with the year, so that it reads only one way."""
    iso = not isinstance(value, str) or value.strip()[:4].isdigit()
    try:
        moment = pd.Timestamp(value) if iso and not is_number(value) else pd.NaT
    except (ValueError, TypeError):
        moment = pd.NaT
    if moment is pd.NaT:
        raise Refused(f"{what} must be a time, such as '2026-03-02 06:00'; got {show(value)}.")
    return moment


def read_length(value: Any, argument: str) -> Clock:
    """Return the clock of a length that has a unit."""
    clock = read_duration(value, argument)
    if clock.calendar == "number":
        raise Refused(f"{argument}={show(value)} has no unit. Write one such as '1h' or '1D'.")
    return clock


def rough_length(clock: Clock) -> float:
    """Return the average length of a period in microseconds."""
    return clock.step * {"month": 30.44 * DAY, "business": 1.4 * DAY}.get(clock.calendar, 1)


def refuse_too_many(count: float, cause: str, remedy: str) -> None:
    """Refuse a table too large to build, before any of it is built."""
    if count > MOST_ROWS:
        rows = f"{count:,.0f}" if count < 1e18 else "countless"
        raise Refused(f"{cause} would make {rows} rows, and the limit is {MOST_ROWS:,}. {remedy}")


def on_anchor(freq: Any, starts: pd.DatetimeIndex) -> BoolArray:
    """Return which starts fall on the day that a pandas frequency such as "W-MON" is tied to."""
    name, _, anchor = str(getattr(freq, "freqstr", freq)).lstrip("0123456789 ").partition("-")
    name, anchor = name.strip(), anchor.strip().upper()
    if anchor and name.upper() == "W":
        return np.asarray(starts.day_name().str[:3].str.upper() == anchor)
    if not re.fullmatch("B?[MQYA][SE]?", name) or not (anchor or len(name) > 1):
        return np.ones(len(starts), dtype=bool)
    if name[0] == "B" or anchor not in ["", *_MONTH_NAMES]:
        return np.zeros(len(starts), dtype=bool)
    # "QS-FEB" begins in February, and "QE-FEB" after it.
    month = _MONTH_NAMES.index(anchor) + (name[-1] != "S") if anchor else 0
    months = {"M": 1, "Q": 3}.get(name[0], 12)
    return np.asarray((starts.day == 1) & ((starts.month - 1 - month) % months == 0))


def refuse_other_anchor(freq: Any, argument: str, starts: pd.DatetimeIndex) -> None:
    """Refuse a frequency that is tied to another day than the one on which periods start."""
    fits = on_anchor(freq, starts)
    if not fits.all():
        raise Refused(
            f"{argument}={show(freq)} is tied to a day, but periods are counted from the start, "
            f"{starts[~fits][0]}. Start on that day, or write a plain length such as '7D' or "
            "'1 month'."
        )


def one_period_later(opens: IntArray, zone: Any, clock: Clock) -> IntArray:
    """Return where the periods that begin at these instants end."""
    step, wall = int(clock.step), as_wall(opens, zone)
    if clock.calendar == "elapsed":
        return opens + step
    if clock.calendar == "month":
        later = (as_dates(wall, None) + pd.DateOffset(months=step)).as_unit("us").asi8
    elif clock.calendar == "business":
        days = (wall // DAY).astype("M8[D]")
        later = wall + DAY * (1 + (np.busday_offset(days, step - 1) - days).astype(np.int64))
    else:
        later = wall + step
    return as_instants(later, zone)


def cut(
    opens: IntArray, closes: IntArray, zone: Any, length: Any, argument: str
) -> tuple[IntArray, IntArray, IntArray]:
    """Cut each span from its start. Return each piece's span, its start and its end."""
    clock = read_length(length, argument)
    refuse_too_many(
        (closes - opens).sum(dtype=float) / rough_length(clock),
        f"{argument}={show(length)} from {' to '.join(map(str, extent(opens, closes, zone)))}",
        "Use a longer one, or check the dates.",
    )
    if clock.calendar == "elapsed":
        step = int(clock.step)
        count = -((opens - closes) // step)
        row = np.repeat(np.arange(len(opens)), count)
        begin = opens[row] + step * (np.arange(len(row)) - (np.cumsum(count) - count)[row])
        return row, begin, np.minimum(begin + step, closes[row])
    refuse_other_anchor(length, argument, as_dates(opens, zone))
    spans = list(zip(as_dates(opens, zone), as_dates(closes, zone), strict=True))
    known = {span: step_times(*span, clock) for span in set(spans)}
    pieces = [known[span] for span in spans]
    row = np.repeat(np.arange(len(opens)), [len(starts) for starts, _ in pieces])
    begin, finish = (np.concatenate([x.asi8 for x in side]) for side in zip(*pieces, strict=True))
    return row, begin, finish


def extent(opens: IntArray, closes: IntArray, zone: Any) -> pd.DatetimeIndex:
    """Return the first start and the last end."""
    return as_dates(np.array([opens.min(), closes.max()]), zone)
