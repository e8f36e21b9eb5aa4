"""The length of a period, and times counted in periods."""

from __future__ import annotations

import datetime as dt
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from math import gcd
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array, BoolArray, IntArray
from ..errors import Refused, is_number, show
from .values import Times

DAY = 86_400_000_000
_UNITS = (
    ("week", 7 * DAY),
    ("day", DAY),
    ("hour", DAY // 24),
    ("minute", 60_000_000),
    ("second", 1_000_000),
    ("millisecond", 1000),
    ("microsecond", 1),
)
MOST_PERIODS = 10**7
_WEEKDAYS = ("MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN")
_MONTH_NAMES = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_MONTHS = {"M": 1, "Q": 3, "Y": 12, "A": 12}


@dataclass(frozen=True)
class Clock:
    """A period is `step` ticks of a calendar.

    The ticks are "rows", "number", "month", "business" days, or microseconds of
    "wall" or "elapsed" time. `anchor` is the month (January is 0) or the weekday (Monday is 0)
    with which a period begins, if its spelling fixes one.
    """

    calendar: str
    step: float
    anchor: int | None = field(default=None, compare=False)

    @property
    def unit(self) -> tuple[float, str]:
        """The length of a period, as an amount and the name of a unit."""
        if self.calendar in ("wall", "elapsed"):
            return next((self.step // n, name) for name, n in _UNITS if self.step % n == 0)
        if self.calendar in ("rows", "number"):
            return 1, "period"
        return self.step, {"month": "month", "business": "business day"}[self.calendar]

    def span(self, periods: int) -> str:
        """Return the length of this many periods, in words."""
        amount, name = self.unit
        return f"{amount * periods:g} {name}{'' if amount * periods == 1 else 's'}"

    def periods_in(self, other: Clock) -> float:
        """Return how many periods make one of the other clock's, or NaN if that varies."""
        if self.calendar == "business" and other.calendar == "wall":
            weeks, rest = divmod(other.step, 7 * DAY)
            return np.nan if rest else 5 * weeks / self.step
        alike = {self.calendar, other.calendar} <= {"wall", "elapsed"}
        return other.step / self.step if alike or self.calendar == other.calendar else np.nan


def _anchor(name: str, suffix: str | None) -> int | None:
    """Return where a period begins. To pandas, a suffix names its end, except after QS and YS."""
    if name == "W" and suffix in _WEEKDAYS:
        return (_WEEKDAYS.index(suffix) + 1) % 7
    if re.fullmatch(r"B?[QYA][SE]?", name) and suffix in (None, *_MONTH_NAMES):
        return 0 if suffix is None else (_MONTH_NAMES.index(suffix) + (name[-1] != "S")) % 12
    if suffix is not None:
        raise Refused(f"'{name}-{suffix}' is no frequency. Write one such as 'W-SUN' or 'QS-FEB'.")
    return None


def read_duration(value: Any, argument: str) -> Clock:
    """Return the clock whose period is this duration, whichever pandas version spelt it."""
    if isinstance(value, Clock):
        return value
    if is_number(value) and 0 < value < np.inf:
        return Clock("number", int(value) if float(value).is_integer() else float(value))
    if type(value) is pd.DateOffset:
        parts = {key: value.n * count for key, count in value.kwds.items()}
        months = 12 * parts.pop("years", 0) + parts.pop("months", 0)
        fixed = parts.keys() <= {"weeks", "days", "hours", "minutes", "seconds"} and not months
        value = f"{months}MS" if not parts else dt.timedelta(**parts) if fixed else str(value)
    text = value.freqstr if isinstance(value, pd.offsets.BaseOffset) else value
    if isinstance(text, np.timedelta64) and np.datetime_data(text.dtype)[0] in ("M", "Y"):
        text = f"{text.astype('m8[M]').astype(int)}MS"
    micros, anchor = 0, None
    if isinstance(text, str):
        match = re.fullmatch(r"([1-9]\d*)? ?([A-Za-z]+)(?:-([A-Za-z]{3}))?", text.strip())
        if match:
            count, name = int(match[1] or 1), match[2]
            anchor = _anchor("W" if name == "w" else name, match[3] and match[3].upper())
            if name == "M" and count > 1:
                raise Refused(f"{argument}={text!r} is unclear. Write '{count}min' or '{count}MS'.")
            if re.fullmatch(r"B?[MQYA][SE]?|months?", name):
                return Clock("month", count * _MONTHS[name.lstrip("B")[0].upper()], anchor)
            if name == "B":
                return Clock("business", count)
            old = {"H": "h", "T": "min", "S": "s", "d": "D", "w": "W", "week": "W", "weeks": "W"}
            text = f"{count}{old.get(name, name)}"
    if isinstance(text, (str, dt.timedelta, np.timedelta64)):
        try:
            micros = pd.Timedelta(text) // pd.Timedelta(microseconds=1)
        except (ValueError, TypeError):
            micros = 0
    if not micros > 0:
        raise Refused(
            f"{argument}={show(value)} is not a length of time. Write one such as '10min', "
            "'4h', '1D', 'B', '1W' or 'MS'."
        )
    return Clock("elapsed" if micros % DAY else "wall", int(micros), anchor)


def _months(wall: IntArray) -> IntArray:
    return wall.view("M8[us]").astype("M8[M]").view(np.int64)


def _weekday(wall: IntArray) -> IntArray:
    return (wall // DAY + 3) % 7  # 1970-01-01 was a Thursday.


def _business_days(wall: IntArray) -> IntArray:
    return (wall // DAY + 3) // 7 * 5 + _weekday(wall)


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
        weekday = _weekday(wall)
        weekends = np.ptp((wall // DAY + 3) // 7)
        if weekday.max() < 5 and weekends >= 2 and np.ptp(weekday):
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
            return np.unique(ticks, return_inverse=True)[1], Clock("rows", 1), True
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
    if clock.calendar == "business" and _weekday(times.wall).max() >= 5:
        raise Refused(f"{what} holds a Saturday or Sunday, but freq is 'B'. Use freq='1D'.")
    if dated:
        ticks = (_months if clock.calendar == "month" else _business_days)(times.wall)
        into = (
            0 if clock.anchor is None else (ticks.min() - clock.anchor) % gcd(int(clock.step), 12)
        )
        yield (ticks - ticks.min() + into) // int(clock.step)
        return
    ticks = times.wall if clock.calendar == "wall" else times.instant
    first = ticks.argmin()
    since, step = ticks - ticks[first], clock.step
    half = step // 2 if isinstance(step, int) and since.dtype.kind == "i" else step / 2
    # How far the first time lies into its period, with periods counted from midnight (or 0).
    into = times.wall[first] % (step if times.kind == "number" else DAY) % step
    weeks = clock.calendar == "wall" and step % (7 * DAY) == 0
    into_week = into + (_weekday(ticks[first]) - (clock.anchor or 0)) % 7 * DAY if weeks else 0
    offsets = (since + half) % step - half  # from the nearest point of the first time's grid
    if np.abs(offsets).max() < step / 10:
        shifts = [half]
    elif clock.anchor is not None:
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


def step_times(
    first: pd.Timestamp, last: pd.Timestamp, clock: Clock
) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
    """Return the starts and the ends of the periods from `first` up to `last`."""
    if clock.calendar in ("number", "rows"):
        raise Refused(f"freq={show(clock.step)} has no unit. Write one such as '1h' or '1D'.")
    step, one_day = int(clock.step), pd.Timedelta(days=1)
    shortest = {"month": 28 * DAY * step, "business": DAY}.get(clock.calendar, step)
    count = (last - first) // pd.Timedelta(microseconds=shortest) + 3
    if count - 3 > MOST_PERIODS:
        raise Refused(
            f"freq makes {count - 3:,} periods from {first} to {last}, and the limit is "
            f"{MOST_PERIODS:,}. Use a longer one."
        )
    origin = first if clock.calendar == "elapsed" else first.tz_localize(None)
    if clock.calendar == "month":
        edges = pd.DatetimeIndex([origin + pd.DateOffset(months=i * step) for i in range(count)])
    else:
        edges = origin + pd.to_timedelta(np.arange(count) * shortest, unit="us")
    starts, ends = edges[:-1], edges[1:]
    if clock.calendar == "business":
        starts = starts[starts.day_of_week < 5]
        starts, ends = starts[::step], (starts[step - 1 :: step] + one_day).append(edges[-1:])
        ends = ends[: len(starts)]
    if clock.calendar != "elapsed":
        starts, ends = (
            x.tz_localize(first.tz, ambiguous=np.ones(len(x), bool), nonexistent="shift_forward")
            for x in (starts, ends)
        )
    inside = starts < last
    return starts[inside].as_unit("us"), ends[inside].where(ends[inside] < last, last).as_unit("us")
