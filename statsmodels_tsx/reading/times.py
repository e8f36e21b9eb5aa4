"""A column of times, in any spelling, as numbers."""

from __future__ import annotations

import datetime as dt
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array, BoolArray, IntArray, Rows
from ..errors import show
from .values import as_numbers, distinct, is_categorical, looks_numeric

_SHORT_DATE = re.compile(
    r"(?:[A-Za-z]+,? )?(\d{1,2})([./-]) ?(\d{1,2})\2 ?(\d{4}|\d{2})\b\.?,?(.*)"
)
_OFFSET = re.compile(r"(.*\d:\d\d(?::\d\d(?:\.\d+)?)?) ?(Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)")
_WHOLE_DATE = re.compile(r".*(\d{4}|\d{1,2}[ -][A-Za-z]{3,}[ -]\d\d|[A-Za-z]{3,} \d{1,2}, \d\d).*")
_ZONE_NAME = re.compile(r".*\d:\d\d.* [A-Z]{1,4}T")


@dataclass(frozen=True, eq=False)
class Times:
    """Times as numbers. Dates and durations are in microseconds."""

    kind: str  # "number", "duration" or "date"
    instant: Array
    wall: Array  # what the local clock showed
    zoned: bool = False

    def take(self, rows: Rows) -> Times:
        """Return the times of these rows."""
        instant = self.instant[rows]
        return Times(self.kind, instant, self.wall[rows] if self.zoned else instant, self.zoned)


def is_dated(values: pd.Series | pd.Index) -> bool:
    """Return whether the values are dates or periods by their type."""
    if values.dtype == object and len(values):
        return isinstance(values.array[0], dt.date)
    return values.dtype.kind == "M" or isinstance(values.dtype, pd.PeriodDtype)


def missing_times(values: pd.Series, what: str) -> BoolArray:
    """Return which cells are empty."""
    if values.dtype.kind in "OU" and not isinstance(values.dtype, pd.PeriodDtype):
        return distinct(values, what)[0] < 0
    return np.asarray(values.isna())


def read_times(values: pd.Series, what: str) -> list[Times]:
    """Return every way to read a column with no empty cells: several only for unclear text."""
    if is_categorical(values):
        values = pd.Series(np.asarray(values, dtype=object)).infer_objects()
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.to_timestamp()
    if not isinstance(values.dtype, (np.dtype, pd.DatetimeTZDtype)) and values.dtype.kind in "mM":
        values = values.astype(object).infer_objects()
    if values.dtype.kind == "M":
        return [_from_dates(pd.DatetimeIndex(values))]
    if values.dtype.kind == "m":
        micros = values.to_numpy().astype("m8[us]").view(np.int64)
        return [Times("duration", micros, micros)]
    if values.dtype.kind in "iu":
        return [_from_numbers(values.to_numpy(dtype=np.int64), what)]
    if values.dtype.kind == "f":
        return [_from_numbers(as_numbers(values, what), what)]
    codes, labels = distinct(values, what)
    if all(isinstance(label, dt.timedelta) for label in labels):
        return read_times(pd.to_timedelta(values), what)
    dotted = re.fullmatch(r"\d+\. ?\d+\. ?\d+.*", str(labels[0]).strip())
    if not dotted and looks_numeric(values, what):
        return [_from_numbers(as_numbers(values, what), what)]
    texts = [" ".join(str(label).split()) for label in labels]
    return [reading.take(codes) for reading in _from_text(texts, what)]


def _micros(dates: pd.DatetimeIndex) -> IntArray:
    return np.asarray(dates.to_numpy().astype("M8[us]", copy=False).view(np.int64))


def _from_dates(dates: pd.DatetimeIndex) -> Times:
    if dates.tz is None:
        micros = _micros(dates)
        return Times("date", micros, micros)
    return Times("date", _micros(dates.tz_convert(None)), _micros(dates.tz_localize(None)), True)


def _from_numbers(numbers: Array, what: str) -> Times:
    if numbers.dtype.kind == "f":
        if not np.isfinite(numbers).all():
            raise ValueError(f"{what} holds a time that is not finite. Mend or remove that row.")
        if (numbers == np.rint(numbers)).all() and np.abs(numbers).max() < 2**62:
            numbers = numbers.astype(np.int64)
    if numbers.dtype.kind == "i":
        # Read as a count, 20260228 and 20260301 would lie 73 periods apart.
        for low, high, form in ((19000101, 21001231, "%Y%m%d"), (190001, 210012, "%Y%m")):
            if low <= numbers[0] <= high and low <= numbers.min() and numbers.max() <= high:
                dates = pd.to_datetime(numbers.astype(str), format=form, errors="coerce")
                if not dates.hasnans:
                    return _from_dates(dates)
    return Times("number", numbers, numbers)


def _from_text(texts: list[str], what: str) -> list[Times]:
    zoned = [_OFFSET.fullmatch(text) for text in texts]
    if any(zoned) and not all(zoned):
        raise ValueError(
            f"{what} mixes times with and without a time zone, such as "
            f"{show(texts[zoned.index(None)])}. Give all of them a zone, or none."
        )
    offsets = np.array([_offset(match[2]) if match else 0 for match in zoned], dtype=np.int64)
    local = [match[1] if match else text for match, text in zip(zoned, texts, strict=True)]
    short = [_SHORT_DATE.fullmatch(text) for text in local]
    orders = [(4, 3, 1), (4, 1, 3), (1, 3, 4)] if any(short) else [(0, 0, 0)]
    readings: list[Times] = []
    failures = []
    for order in orders:
        dates = _parse([_respell(m, order) if m else t for m, t in zip(short, local, strict=True)])
        if dates.hasnans:
            failures.append(np.flatnonzero(dates.isna()))
        elif not any((_micros(dates) == other.wall).all() for other in readings):
            readings.append(Times("date", _micros(dates) - offsets, _micros(dates), any(zoned)))
    if not readings:
        raise ValueError(
            f"{what} holds {show(texts[min(failures, key=len)[0]])}, which cannot be read as a "
            "time like the others. Convert the column with pd.to_datetime(..., format=...), "
            "or number the periods."
        )
    return readings


def _offset(text: str) -> int:
    digits = text[1:].replace(":", "")
    if not digits.isdigit():
        return 0
    minutes = 60 * int(digits[:2]) + int(digits[2:] or 0)
    return minutes * 60_000_000 * (-1 if text[0] == "-" else 1)


def _respell(match: re.Match[str], order: tuple[int, int, int]) -> str:
    """Return a short date in ISO order, or nothing if it cannot be read in this order."""
    year, month, day = (int(match[i]) for i in order)
    if order[0] == 1 and len(match[1]) != 2:
        return ""
    if year < 100:
        year += 2000 if year < 69 else 1900
    try:
        return f"{dt.date(year, month, day)} {match[5].strip()}".strip()
    except ValueError:
        return ""


def _parse(texts: list[str]) -> pd.DatetimeIndex:
    # pandas would invent a missing year, and ignore a zone that it does not know.
    usable: list[Any] = [
        text if _WHOLE_DATE.fullmatch(text) and not _ZONE_NAME.fullmatch(text) else None
        for text in texts
    ]
    dates = pd.to_datetime(usable, format="ISO8601", errors="coerce", utc=True)
    if dates.hasnans:
        dates = pd.to_datetime(usable, format="mixed", errors="coerce", utc=True)
    return dates.tz_convert(None)
