"""The one calendar: lengths of time, zones, steps through time, and times counted in periods.

Times are microseconds since 1970: an *instant* is in UTC, and a *wall* time is what a clock shows.
"""

from __future__ import annotations

import datetime as dt
import math
import re
import zoneinfo
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array, BoolArray, IntArray, members, renumber
from ..errors import Refused, is_number, show
from .times import Times

DAY = 86_400_000_000
MOST_PERIODS = 10**7
_UNITS = {
    "week": 7 * DAY,
    "day": DAY,
    "hour": DAY // 24,
    "minute": 60_000_000,
    "second": 1_000_000,
    "millisecond": 1000,
    "microsecond": 1,
}
_SHORT_UNITS = dict(zip("w d h min s ms us".split(), _UNITS, strict=True))
_SHORT_UNITS |= {"hr": "hour", "m": "minute", "sec": "second"}
_AMOUNT = r"(\d+(?:\.\d+)?)? ?([A-Za-z]+) ?"
_WEEKDAYS = "MON TUE WED THU FRI SAT SUN".split()
_MONTHS = "JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC".split()


@dataclass(frozen=True)
class Clock:
    """A period is `step` ticks of a calendar.

    The ticks are "rows", "number", "month", "business" days, or microseconds of
    "wall" or "elapsed" time. `anchor` holds the months (January is 0) with which a period may
    begin, or the weekday (Monday is 0) that a frequency such as "W-SUN" names.
    """

    calendar: str
    step: float
    anchor: tuple[int, ...] = field(default=(), compare=False)

    @property
    def unit(self) -> tuple[float, str]:
        """The length of a period, as an amount and the name of a unit."""
        if self.calendar in ("wall", "elapsed"):
            return next((self.step // n, x) for x, n in _UNITS.items() if self.step % n == 0)
        if self.calendar in ("rows", "number"):
            return 1, "period"
        return self.step, {"month": "month", "business": "business day"}[self.calendar]

    def span(self, periods: int) -> str:
        """Return the length of this many periods, in words."""
        amount, name = self.unit
        return f"{amount * periods:g} {name}{'' if amount * periods == 1 else 's'}"

    def periods_in_days(self, days: int = 1) -> float:
        """Return how many periods make so many days, or NaN if that varies."""
        return self.periods_in(Clock("wall", days * DAY))

    def periods_in(self, other: Clock) -> float:
        """Return how many periods make one of the other clock's, or NaN if that varies."""
        if self.calendar == "business" and other.calendar == "wall":
            weeks, rest = divmod(other.step, 7 * DAY)
            return np.nan if rest else 5 * weeks / self.step
        alike = {self.calendar, other.calendar} <= {"wall", "elapsed"}
        return other.step / self.step if alike or self.calendar == other.calendar else np.nan


ROWS = Clock("rows", 1)  # Each row is the next period.


def read_duration(value: Any, argument: str) -> Clock:
    """Return the clock whose period is this number, duration, or frequency of pandas."""
    if isinstance(value, Clock):
        return value
    if is_number(value) and 0 < value < np.inf:
        return Clock("number", int(value) if float(value).is_integer() else float(value))
    text, micros = str(getattr(value, "freqstr", value)).strip(), 0
    if isinstance(value, (dt.timedelta, np.timedelta64)):
        unit = np.datetime_data(np.timedelta64(value).dtype)[0]
        if unit not in ("generic", "M", "Y") and not pd.isna(value):
            micros = pd.Timedelta(value) // pd.Timedelta(microseconds=1)
    elif match := re.fullmatch(r"([1-9]\d*)? ?(B|W-\w+|months?|[MQY][SE]?(?:-\w+)?)", text):
        name, _, suffix = match[2].partition("-")
        return _on_calendar(int(match[1] or 1), name, suffix, argument)
    elif re.fullmatch(r"[A-Za-z]+|(\d+(\.\d+)? ?[A-Za-z]+ ?)+", text) and value is not None:
        parts = [(float(n or 1), _unit_length(x)) for n, x in re.findall(_AMOUNT, text)]
        micros = round(sum(n * x for n, x in parts)) if all(x for _, x in parts) else 0
    if not 0 < micros < 2**62:
        raise Refused(
            f"{argument}={show(value)} is not a length of time. Write one such as '10min', "
            "'1.5h', '1D', 'B', '1W' or 'MS'."
        )
    return Clock("elapsed" if micros % DAY else "wall", micros)


def _unit_length(text: str) -> int:
    """Return the microseconds in a unit such as "h" or "days"; 0 if it is none, or unclear."""
    name = text.lower().removesuffix("s") if len(text) > 2 else text.lower()
    return 0 if text in ("M", "MS") else _UNITS.get(_SHORT_UNITS.get(name, name), 0)


def _on_calendar(count: int, name: str, suffix: str, argument: str) -> Clock:
    if name == "M" and count > 1:
        raise Refused(f"{argument}='{count}M' is unclear. Write '{count}min' or '{count}MS'.")
    if suffix and suffix.upper() not in (_WEEKDAYS if name == "W" else _MONTHS):
        raise Refused(f"'{name}-{suffix}' is no frequency. Write one such as 'W-SUN' or 'QS-FEB'.")
    if name == "B":
        return Clock("business", count)
    if name == "W":
        return Clock("wall", count * 7 * DAY, (_WEEKDAYS.index(suffix.upper()),))
    if name.startswith("month"):
        return Clock("month", count)
    months = {"M": 1, "Q": 3, "Y": 12}[name[0]]
    # "QS-FEB" begins with February, and "QE-FEB" after it.
    first = _MONTHS.index(suffix.upper()) + (name[-1] != "S") if suffix else 0
    return Clock("month", count * months, tuple(range(first % months, 12, months)))


def read_length(value: Any, argument: str) -> Clock:
    """Return the clock of a length that has a unit."""
    clock = read_duration(value, argument)
    if clock.calendar == "number":
        raise Refused(f"{argument}={show(value)} has no unit. Write one such as '1h' or '1D'.")
    return clock


def _is_zone(name: str) -> bool:
    # pandas misreads other offsets, such as "+0530".
    if not re.fullmatch(r"(UTC)?[+-]\d\d:[0-5]\d|(?!UTC[+-])[A-Za-z].*", name):
        return False
    try:
        return pd.Timestamp(0, tz=name).tz is not None
    except (KeyError, ValueError, OSError):
        return False


def read_zone(zone: Any, what: str) -> str:
    """Return a zone by its name, which survives a CSV file."""
    if not _is_zone(str(zone)):
        raise Refused(
            f"{what} holds {show(zone)}, which is no time zone. Write one such as "
            "'Europe/Berlin' or '+05:30'."
        )
    return str(zone)


def zone_of(times: Times, preferred: Any = None) -> Any:
    """Return the times' zone, if any. For text, it is one that has the same offsets, else UTC."""
    if times.zone is not None or not times.zoned:
        return times.zone
    instant, at = np.unique(times.instant, return_index=True)
    wall = times.wall[at]
    changes = np.flatnonzero(np.diff(wall - instant))[:10]
    telling = np.concatenate([[0], changes, changes + 1])
    fixed = dt.timezone(dt.timedelta(microseconds=int(wall[0] - instant[0])))
    named = sorted(zoneinfo.available_timezones() - {"localtime"}) if len(changes) else []
    for zone in filter(lambda x: _is_zone(str(x)), [preferred, fixed, *named]):
        if all((as_wall(instant[x], zone) == wall[x]).all() for x in (telling, slice(None))):
            return zone
    return "UTC"


def as_micros(*moments: pd.Timestamp) -> IntArray:
    """Return the instants of these times."""
    return np.array([x.to_datetime64() for x in moments], dtype="M8[us]").view(np.int64)


def as_dates(instants: IntArray, zone: Any) -> pd.DatetimeIndex:
    """Return instants as pandas' times in a zone, or in none."""
    dates = pd.DatetimeIndex(instants.astype("M8[us]"))
    return dates if zone is None else dates.tz_localize("UTC").tz_convert(zone)


def _by_zone(convert: Any, times: IntArray, zones: Array) -> IntArray:
    converted = np.empty_like(times)
    for rows in members(pd.factorize(zones)[0]):
        converted[rows] = convert(times[rows], zones[rows[0]])
    return converted


def as_wall(instants: IntArray, zone: Any) -> IntArray:
    """Return what the clocks showed at these instants, in one zone or in an array of them."""
    if isinstance(zone, np.ndarray):
        return _by_zone(as_wall, instants, zone)
    return instants if zone is None else as_dates(instants, zone).tz_localize(None).asi8


def as_instants(wall: IntArray, zone: Any) -> IntArray:
    """Return when the zone's clocks first showed these times, or jumped over them."""
    if isinstance(zone, np.ndarray):
        return _by_zone(as_instants, wall, zone)
    if zone is None:
        return wall
    dates = as_dates(wall, None).tz_localize(zone, np.ones(len(wall), bool), nonexistent="NaT")
    instants, skipped = np.array(dates.asi8), dates.isna()
    if skipped.any():
        # pandas' "shift_forward" misses the jump in many zones, so it is found by bisection.
        before = wall[skipped] - DAY
        for step in 2 ** np.arange(37, -1, -1, dtype=np.int64):
            before += step * (as_wall(before + step, zone) < wall[skipped])
        instants[skipped] = before + 1
    return instants


def _later(wall: IntArray, ticks: Any, calendar: str) -> IntArray:
    """Return wall times some ticks later. A day that a month lacks becomes its last."""
    if calendar not in ("month", "business"):
        return np.asarray(wall + ticks)
    day = (wall // DAY).astype("M8[D]")
    if calendar == "business":
        later = np.busday_offset(day, ticks, roll="forward")
    else:
        month = day.astype("M8[M]")
        first, after = ((month + ticks + x).astype("M8[D]") for x in (0, 1))
        later = np.minimum(first + (day - month), after - 1)
    return np.asarray(later.astype(np.int64) * DAY + wall % DAY)


def nth_period(origin: IntArray, n: Any, clock: Clock, zone: Any) -> tuple[IntArray, IntArray]:
    """Return the instants at which period n starts and ends, if period 0 starts at `origin`.

    Each is counted from the origin, so that a short month or a change of the clocks moves no other.
    """
    step, calendar = int(clock.step), clock.calendar
    zone = None if calendar == "elapsed" else zone
    wall, day = as_wall(origin, zone), int(calendar == "business")  # Friday ends before Monday.
    start = as_instants(_later(wall, n * step, calendar), zone)
    end = as_instants(_later(wall, (n + 1) * step - day, calendar) + day * DAY, zone)
    return np.maximum(start, origin), end  # The origin may lie in an hour that is shown twice.


def cut(
    opens: IntArray, closes: IntArray, clock: Clock, zone: Any
) -> tuple[IntArray, IntArray, IntArray]:
    """Cut each span into periods from its start. Return each one's span, its start and its end."""
    shortest = int(clock.step) * {"month": 28 * DAY, "business": DAY}.get(clock.calendar, 1)
    slack = DAY * (zone is not None and clock.calendar != "elapsed")  # for changes of the clocks
    count = -((opens - closes - slack) // shortest)
    cause = f"Periods of {clock.span(1)} from {' to '.join(map(str, extent(opens, closes, zone)))}"
    refuse_too_many(count.sum(dtype=float), cause, "Use longer ones, or check the dates.")
    span = np.repeat(np.arange(len(opens)), count)
    n = np.arange(len(span)) - (np.cumsum(count) - count)[span]
    start, end = nth_period(opens[span], n, clock, zone)
    end = np.minimum(end, closes[span])
    real = start < end
    return span[real], start[real], end[real]


def extent(opens: IntArray, closes: IntArray, zone: Any) -> pd.DatetimeIndex:
    """Return the first start and the last end."""
    return as_dates(np.array([opens.min(), closes.max()]), zone)


def refuse_too_many(count: float, cause: str, remedy: str) -> None:
    """Refuse a table too large to build, before any of it is built."""
    if count > MOST_PERIODS:
        raise Refused(
            f"{cause} would make {count:,.0f} rows, and the limit is {MOST_PERIODS:,}. {remedy}"
        )


def on_anchor(wall: IntArray, clock: Clock) -> BoolArray:
    """Return which times fall on a day that the clock is tied to; all, if it is tied to none."""
    if not clock.anchor:
        return np.ones(len(wall), dtype=bool)
    if clock.calendar == "month":
        return np.isin(_months(wall) % 12, clock.anchor) & (_months(wall - DAY) < _months(wall))
    return np.isin(weekday(wall), clock.anchor)


def refuse_other_anchor(wall: IntArray, clock: Clock, what: str) -> None:
    """Refuse a frequency that is tied to another day than those on which its periods start."""
    if len(wrong := wall[~on_anchor(wall, clock)]):
        raise Refused(
            f"{what} is tied to a day, but periods are counted from the start, "
            f"{as_dates(wrong, None)[0]}. Start on that day, or write a plain length such as '7D' "
            "or '1 month'."
        )


def _months(wall: IntArray) -> IntArray:
    return wall.view("M8[us]").astype("M8[M]").view(np.int64)


def weekday(wall: IntArray) -> IntArray:
    """Return the day of the week, with 0 for Monday."""
    return (wall // DAY + 3) % 7  # 1970-01-01 was a Thursday.


def _business_days(wall: IntArray) -> IntArray:
    return (wall // DAY + 3) // 7 * 5 + weekday(wall)


def _same_time_of_day(wall: IntArray) -> bool:
    return not ((wall - wall[0]) % DAY).any()


def _same_day_of_month(wall: IntArray) -> bool:
    """Return whether all fall on one day of the month, or on the last of a shorter month."""
    months, days = _months(wall).view("M8[M]"), wall // DAY
    first, after = (x.astype("M8[D]").view(np.int64) for x in (months, months + 1))
    return bool((days == np.minimum(first + (days - first).max(), after - 1)).all())


def _calendars(times: Times) -> Iterator[tuple[str, Array]]:
    """Yield the calendars that hold all the times, each with the times in its ticks."""
    if times.kind == "number":
        yield "number", times.instant
        return
    wall = times.wall
    if times.kind == "date" and _same_time_of_day(wall[:3]) and _same_time_of_day(wall):
        if _same_day_of_month(wall[:3]) and _same_day_of_month(wall):
            yield "month", _months(wall)
        days, weekends = weekday(wall), np.ptp((wall // DAY + 3) // 7)
        if days.max() < 5 and weekends >= 2 and np.ptp(days):
            yield "business", _business_days(wall)
        yield "wall", wall
    yield "elapsed", times.instant
    if times.zoned:
        yield "wall", wall


def infer_periods(times: Times, same_unit: BoolArray) -> tuple[IntArray, Clock, bool] | None:
    """Count sorted times in the smallest gap within a unit, if that divides every gap.

    The last value tells whether the units share one grid.
    """
    for calendar, ticks in _calendars(times):
        gaps = np.diff(ticks)
        if not same_unit.all():
            gaps = gaps[same_unit]
        if not len(gaps):
            return renumber(ticks), ROWS, True
        step = gaps.min().item()
        if step <= 0:
            continue
        if ticks.dtype.kind == "f":
            counts = np.rint(gaps / step)
            step = float(gaps.sum() / counts.sum())
            if np.abs(gaps / step - counts).max() < 1e-3 and np.ptp(ticks) / step < 2**53:
                places = (ticks - ticks.min()) / step
                period = (places + 0.25).astype(np.int64)
                return period, Clock(calendar, step), bool(np.abs(places - period).max() < 0.05)
        elif gaps.max() == step or not (gaps % step).any():
            since = ticks - ticks.min()
            aligned = not (since[1:][~same_unit] % step).any() and not since[0] % step
            return since // step, Clock(calendar, step), aligned
    return None


def snap_periods(times: Times, clock: Clock, what: str) -> Iterator[IntArray]:
    """Yield ways to put the times on the clock's grid, the most natural first."""
    dated = clock.calendar in ("month", "business")
    if (clock.calendar == "number") != (times.kind == "number") or (dated and times.kind != "date"):
        example = "a number, such as freq=1" if times.kind == "number" else "such as freq='1h'"
        raise Refused(
            f"{what} holds {times.kind}s, which cannot be counted in the period that was given. "
            f"Give the period in the same terms, {example}."
        )
    if clock.calendar == "business" and weekday(times.wall).max() >= 5:
        raise Refused(f"{what} holds a Saturday or Sunday, but freq is 'B'. Use freq='1D'.")
    if dated:
        ticks = (_months if clock.calendar == "month" else _business_days)(times.wall)
        into = min(((ticks.min() - x) % 12 for x in clock.anchor), default=0)
        yield (ticks - ticks.min() + into) // int(clock.step)
        return
    ticks = times.wall if clock.calendar == "wall" else times.instant
    first = ticks.argmin()
    since, step = ticks - ticks[first], clock.step
    half = step // 2 if isinstance(step, int) and since.dtype.kind == "i" else step / 2
    # How far the first time lies into its period, with periods counted from midnight (or 0).
    into = times.wall[first] % (step if times.kind == "number" else DAY) % step
    weeks = clock.calendar == "wall" and step % (7 * DAY) == 0
    (last_day,) = clock.anchor or (6,)  # To pandas, "W-SUN" holds the weeks that end on Sunday.
    into_week = into + (weekday(ticks[first]) - last_day - 1) % 7 * DAY if weeks else 0
    offsets = (since + half) % step - half  # from the nearest point of the first time's grid
    if np.abs(offsets).max() < step / 10:
        shifts = [half]
    elif clock.anchor:
        shifts = [into_week]
    else:
        # Times that gather round one point, as bedtimes do round midnight, may go to the nearest.
        # One that strays far from the others may not: it is a second entry in its period.
        strays = np.abs(offsets - np.median(offsets))
        gathered = strays.max() < max(step / 4, 3 * np.median(strays))
        shifts = [into, *[half] * bool(gathered), *[into_week] * (weeks and step == 7 * DAY)]
    for shift in shifts:
        yield ((since + shift) // step).astype(np.int64)


def count_from_origin(times: Times, row: int, clock: Clock) -> int:
    """Return how many periods a row lies after 0, or after a January or a Monday's midnight."""
    ticks = times.wall[row : row + 1]
    if clock.calendar in ("month", "business"):
        return int(
            (_months if clock.calendar == "month" else _business_days)(ticks)[0] // clock.step
        )
    since = ticks.item() + 3 * DAY * (times.kind == "date")
    return 0 if clock.calendar == "rows" else math.floor(since / clock.step + 0.1)
