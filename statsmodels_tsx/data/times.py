"""One column as times. Text has one reading for the whole column, or is refused."""

from __future__ import annotations

import datetime as dt
import re
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array, IntArray, Rows
from ..errors import Refused, show
from ..records import record
from .values import as_numbers, distinct, is_categorical, looks_numeric

_STAMP = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?(?P<day>[^:]+?)"
    r"(?:(?:,? |(?<=\d)T)(?P<time>(?:\d\d?(?::\d\d){1,2}|(?<=T)\d{2,6})(?:\.\d+)?(?: ?[AP]M)?)"
    r" ?(?P<zone>(?:Z|UTC|GMT)?(?:[+-]\d\d(?::?[0-5]\d)?)?))?",
    re.IGNORECASE,
)
# The ways to write a day, with a space for any separator.
_DAY_FORMATS = (
    *("%Y %m %d", "%Y%m%d", "%Y %m", "%m %Y", "%b %Y", "%B %Y"),
    *(f"{x} {year}" for x in ("%d %m", "%m %d", "%d %b", "%b %d") for year in ("%Y", "%y")),
    *("%d %B %Y", "%B %d %Y"),
)
_PACKED = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_CONVERT = "Convert it with pd.to_datetime(..., format='%d/%m/%Y'), or whichever format is yours."


@record
class Times:
    """Times as numbers. Dates and durations are in microseconds."""

    kind: str  # "number", "duration" or "date"
    instant: Array
    wall: Array  # what the local clock showed
    zoned: bool = False
    zone: Any = None  # None also for text, which keeps only the offsets

    def take(self, rows: Rows) -> Times:
        """Return the times of these rows."""
        instant = self.instant[rows]
        wall = self.wall[rows] if self.zoned else instant
        return Times(self.kind, instant, wall, self.zoned, self.zone)

    def show(self, row: Any) -> str:
        """Return one time, on the local clock, for a message."""
        convert = {"date": pd.Timestamp, "duration": pd.Timedelta}.get(self.kind)
        return show(convert(self.wall[row], unit="us") if convert else self.wall[row])


def is_dated(values: pd.Series | pd.Index) -> bool:
    """Return whether the values are dates, periods or durations, or begin with a date as text."""
    if values.dtype.kind in "mM" or isinstance(values.dtype, pd.PeriodDtype):
        return True
    if values.dtype.kind not in "OU" or not len(values):
        return False
    first = values.array[0]
    if isinstance(first, str):
        date = r"\s*([A-Za-z]+[.,]* )?(\d{4}|\d\d?)([./-]) ?\d\d?\3 ?(\d{4}|\d\d)(\b|T)"
        return bool(re.match(date, first))
    return isinstance(first, (dt.date, dt.timedelta))


def read_times(values: pd.Series, what: str) -> Times:
    """Return the times in a column that has no empty cells."""
    dtype = values.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "mM":
        micros = _micros(values)
        return Times("date" if dtype.kind == "M" else "duration", micros, micros)
    if isinstance(dtype, pd.DatetimeTZDtype):
        instant, wall = values.array.tz_convert(None), values.array.tz_localize(None)
        return Times("date", _micros(instant), _micros(wall), True, dtype.tz)
    if isinstance(dtype, pd.PeriodDtype):
        return read_times(values.dt.to_timestamp(), what)
    if dtype.kind in "iu":
        return _from_numbers(values.to_numpy(dtype=np.int64), what)
    if dtype.kind == "f":
        return _from_numbers(as_numbers(values, what), what)
    # Python's objects, categories, Arrow's types and text: each distinct value is read once.
    codes, labels = distinct(values.astype(object) if is_categorical(values) else values, what)
    found = pd.Series(labels)
    if found.dtype.kind in "mMiuf" or isinstance(found.dtype, pd.PeriodDtype):
        return read_times(found, what).take(codes)
    if not is_dated(found) and looks_numeric(found[:100], what):
        return _from_numbers(as_numbers(values, what), what)
    return _from_text([" ".join(str(label).split()) for label in labels], what).take(codes)


def read_dates(values: pd.Series, what: str) -> Times:
    """Return the times in a column that must hold dates."""
    times = read_times(values, what)
    if times.kind != "date":
        raise Refused(f"{what} holds {times.kind}s, not dates. Convert it with pd.to_datetime.")
    return times


def read_moment(value: Any, what: str) -> pd.Timestamp:
    """Return one date and time, read as it would be in a column."""
    if not isinstance(value, (str, dt.date, np.datetime64)) or pd.isna(value) or value == "":
        raise Refused(f"{what} must be a time, such as '2026-03-02 06:00'; got {show(value)}.")
    if not isinstance(value, str):
        return pd.Timestamp(value).as_unit("us")
    times = _from_text([" ".join(value.split())], what)
    offset = dt.timedelta(microseconds=int(times.wall[0] - times.instant[0]))
    moment = pd.Timestamp(times.wall.view("M8[us]")[0])
    return moment.tz_localize(dt.timezone(offset)) if times.zoned else moment


def _micros(times: Any) -> IntArray:
    times = np.asarray(times.array if isinstance(times, pd.Series) else times)
    return np.asarray(times.astype(f"{times.dtype.kind}8[us]", copy=False).view(np.int64))


def _from_numbers(numbers: Array, what: str) -> Times:
    if numbers.dtype.kind == "f":
        if not np.isfinite(numbers).all():
            raise Refused(f"{what} holds a time that is not finite. Mend or remove that row.")
        if (numbers == np.rint(numbers)).all() and np.abs(numbers).max() < 2**62:
            numbers = numbers.astype(np.int64)
        elif _may_be_months(numbers):
            raise Refused(
                f"{what} holds {show(numbers[0])}, which may be a number or a month and a year. "
                "Read it as text, and convert it with pd.to_datetime(..., format=...)."
            )
    # Read as a count, 20260228 and 20260301 would lie 73 periods apart.
    if numbers.dtype.kind == "i" and (digits := len(str(numbers[0]))) in _PACKED:
        years = numbers // 10 ** (digits - 4)
        if years.min() >= 1900 and years.max() <= 2100:
            dates = pd.to_datetime(numbers.astype(str), format=_PACKED[digits], errors="coerce")
            if not dates.hasnans:
                return Times("date", _micros(dates), _micros(dates))
    return Times("number", numbers, numbers)


def _may_be_months(numbers: Array) -> bool:
    """Return whether all are such as 3.2026 or 2026.03, and reach into a second year."""
    whole, rest = np.divmod(numbers, 1)
    return any(
        1900 <= year.min() < year.max() <= 2100 and 1 <= month.min() < month.max() <= 12
        for year, month in ((np.rint(rest * 10_000), whole), (whole, np.rint(rest * 100)))
    )


def _from_text(texts: list[str], what: str) -> Times:
    """Split each text into a day, a time of day and an offset, which pandas reads."""
    parts = [x.groups("") if x else ("", "", "") for x in map(_STAMP.fullmatch, texts)]
    (day, days), (time, times), (zone, zones) = (
        pd.factorize(np.array(x, dtype=object)) for x in zip(*parts, strict=True)
    )
    readings = _read_days(days)
    of_day = [f"1970-01-01 {x or '00:00'}" for x in times]
    of_day = pd.to_datetime(of_day, format="mixed", errors="coerce")
    unread = min((x.isna()[day] | of_day.isna()[time] for x in readings), key=np.sum)
    if unread.any():
        raise Refused(
            f"{what} holds {show(texts[unread.argmax()])}, which cannot be read as a date and time"
            f"{' like the others' * (not unread.all())}. {_CONVERT}"
        )
    first, *others = (_micros(x)[day] for x in readings if not x.hasnans)
    for differs in (x != first for x in others):
        if differs.any():
            raise Refused(
                f"{what} holds {show(texts[differs.argmax()])}, and no date that tells whether "
                f"it is written day first, month first or year first. {_CONVERT}"
            )
    if "" in zones and len(zones) > 1:
        raise Refused(
            f"{what} mixes times with and without a time zone, such as "
            f"{show(texts[(zones == '')[zone].argmax()])}. Give all of them a zone, or none."
        )
    wall = first + _micros(of_day)[time]
    return Times("date", wall - np.array([_offset(x) for x in zones])[zone], wall, "" not in zones)


def _read_days(texts: Array) -> list[pd.DatetimeIndex]:
    """Return the days as each format of the first reads them, with NaT where it cannot."""
    days = [re.sub(r"[ ./,-]+", " ", text).strip() for text in texts]
    days = [re.sub(r" ?Q([1-4])$", lambda x: f" {3 * int(x[1]) - 2}", day) for day in days]
    formats = [x for x in _DAY_FORMATS if _is_written(days[0], x)] or _DAY_FORMATS[:1]
    days = [day if re.search(r"\d", day) else "" for day in days]  # pandas knows "today"
    readings = [pd.to_datetime(days, format=x, errors="coerce") for x in formats]
    if "%y" not in formats[0]:
        return readings
    # Nearly any 25/03/26 is also a day of 2025. That is a rival if it brings the dates closer.
    rival = pd.to_datetime(days, format="%y %m %d", errors="coerce")
    spans = [x.max() - x.min() for x in readings if not x.hasnans]
    return [*readings, rival] if spans and rival.max() - rival.min() < min(spans) else readings


def _is_written(text: str, form: str) -> bool:
    try:
        return bool(dt.datetime.strptime(text, form))
    except ValueError:
        return False


def _offset(text: str) -> int:
    digits = re.sub(r"\D", "", text).ljust(4, "0")
    return (60 * int(digits[:2]) + int(digits[2:])) * 60_000_000 * (-1 if "-" in text else 1)
