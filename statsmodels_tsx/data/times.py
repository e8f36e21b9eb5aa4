"""A column of times, in any spelling, as numbers."""

from __future__ import annotations

import datetime as dt
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array, IntArray, Rows
from ..errors import Refused, show
from .values import as_numbers, distinct, is_categorical, looks_numeric

_SHORT_DATE = re.compile(
    r"(?:[A-Za-z]+[.,]? )?(\d{1,2})([./-]) ?(\d{1,2})\2 ?(\d{4}|\d{2})\b\.?,?(.*)"
)
_ISO_DATE = re.compile(r"\d{4}[-/]\d\d[-/]\d\d")
_PACKED = {"%Y%m": 6, "%Y%m%d": 8, "%Y%m%d%H": 10, "%Y%m%d%H%M": 12, "%Y%m%d%H%M%S": 14}
_OFFSET = re.compile(
    r"(?P<time>.*?(?:\d:\d\d(?::\d\d)?|\dT\d{2,6})(?:[.,]\d+)?(?: ?[AP]M)?) ?"
    r"(?P<offset>(?:UTC|GMT) ?[+-]\d\d?(?::?\d\d)?|[+-]\d\d(?::?\d\d)?|Z|UTC|GMT)"
    r"(?P<year> \d{4})?(?: \(.*\)|\[.*\]| UTC)?",
    re.IGNORECASE,
)
_WHOLE_DATE = re.compile(r".*(\d{4}|\d{1,2}[ -][A-Za-z]{3,}[ -]\d\d|[A-Za-z]{3,} \d{1,2}, \d\d).*")
_ZONE_NAME = re.compile(r".*\d:\d\d(.* [A-Z]{1,4}T|\S*( [AP]M)? [A-Z]{1,4}T \d{4})")
_DIGITS_TO_ZERO = str.maketrans("123456789", "0" * 9)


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
    """Return whether the values are dates, periods or durations, or begin with a date as text."""
    if values.dtype.kind in "mM" or isinstance(values.dtype, pd.PeriodDtype):
        return True
    if values.dtype.kind not in "OU" or not len(values):
        return False
    first = values.array[0]
    if isinstance(first, str):
        return bool(_ISO_DATE.match(first.strip()) or _SHORT_DATE.fullmatch(first.strip()))
    return isinstance(first, (dt.date, dt.timedelta))


def read_times(values: pd.Series, what: str) -> list[Times]:
    """Return every way to read a column with no empty cells: several only for unclear text."""
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "mM":
        micros = values.to_numpy().astype(f"{values.dtype.kind}8[us]", copy=False).view(np.int64)
        return [Times("date" if values.dtype.kind == "M" else "duration", micros, micros)]
    if isinstance(values.dtype, pd.DatetimeTZDtype):
        dates = values.array
        return [
            Times("date", _micros(dates.tz_convert(None)), _micros(dates.tz_localize(None)), True)
        ]
    if is_categorical(values):
        return read_times(pd.Series(np.asarray(values, dtype=object)).infer_objects(), what)
    if isinstance(values.dtype, pd.PeriodDtype):
        return read_times(values.dt.to_timestamp(), what)
    if values.dtype.kind in "mM":  # Arrow's types
        return read_times(values.astype(object).infer_objects(), what)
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


def _micros(dates: Any) -> IntArray:
    return np.asarray(dates.to_numpy().astype("M8[us]", copy=False).view(np.int64))


def _from_numbers(numbers: Array, what: str) -> Times:
    if numbers.dtype.kind == "f":
        if not np.isfinite(numbers).all():
            raise Refused(f"{what} holds a time that is not finite. Mend or remove that row.")
        if (numbers == np.rint(numbers)).all() and np.abs(numbers).max() < 2**62:
            numbers = numbers.astype(np.int64)
        else:
            numbers = _dotted_months(numbers)
    if numbers.dtype.kind == "i":
        # Read as a count, 20260228 and 20260301 would lie 73 periods apart.
        for form, digits in _PACKED.items():
            low, high = 1900 * 10 ** (digits - 4), 2101 * 10 ** (digits - 4)
            if low <= numbers[0] < high and low <= numbers.min() and numbers.max() < high:
                dates = pd.to_datetime(numbers.astype(str), format=form, errors="coerce")
                if not dates.hasnans:
                    return Times("date", _micros(dates), _micros(dates))
    return Times("number", numbers, numbers)


def _dotted_months(numbers: Array) -> Array:
    """Return 3.2026 or 2026.03 as 202603, if all the numbers are months written so."""
    whole = np.floor(numbers)
    for places in (4, 2):
        rest = (numbers - whole) * 10**places
        year, month = (np.rint(rest), whole) if places == 4 else (whole, np.rint(rest))
        dated = (year >= 1900) & (year <= 2100) & (month >= 1) & (month <= 12)
        if dated.all() and np.abs(rest - np.rint(rest)).max() < 1e-3:
            return np.asarray(100 * year + month, dtype=np.int64)
    return numbers


def _from_text(texts: list[str], what: str) -> list[Times]:
    zoned = [_OFFSET.fullmatch(text) for text in texts]
    if any(zoned) and not all(zoned):
        raise Refused(
            f"{what} mixes times with and without a time zone, such as "
            f"{show(texts[zoned.index(None)])}. Give all of them a zone, or none."
        )
    offsets = np.array(
        [_offset(match["offset"]) if match else 0 for match in zoned], dtype=np.int64
    )
    local = [
        m["time"] + (m["year"] or "") if m else text for m, text in zip(zoned, texts, strict=True)
    ]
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
        raise Refused(
            f"{what} holds {show(texts[min(failures, key=len)[0]])}, which cannot be read as a "
            "time like the others. Convert the column with pd.to_datetime(..., format=...), "
            "or number the periods."
        )
    return readings


def _offset(text: str) -> int:
    digits = re.sub(r"\D", "", text) or "0"
    hours, minutes = divmod(int(digits), 100) if len(digits) > 2 else (int(digits), 0)
    return (60 * hours + minutes) * 60_000_000 * (-1 if "-" in text else 1)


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


def _quarter(text: str) -> str:
    match = re.fullmatch(r"(\d{4})[- ]?Q([1-4])", text)
    return f"{match[1]}-{3 * int(match[2]) - 2:02}-01" if match else text


def _parse(texts: list[str]) -> pd.DatetimeIndex:
    # pandas would invent a missing year, and ignore a zone that it does not know.
    usable: list[Any] = [
        _quarter(text) if _WHOLE_DATE.fullmatch(text) and not _ZONE_NAME.fullmatch(text) else None
        for text in texts
    ]
    dates = pd.to_datetime(usable, format="ISO8601", errors="coerce", utc=True)
    if dates.hasnans:
        # "mixed" guesses the order of day and month cell by cell, so a cell must not depend on it.
        dates, swapped = (
            pd.to_datetime(usable, format="mixed", errors="coerce", utc=True, dayfirst=x)
            for x in (False, True)
        )
        dates = dates.where((dates == swapped) | np.array([x[:4].isdigit() for x in texts]))
    # An offset that is still in the text has moved its time to UTC. One cell of each form tells.
    forms = [text.translate(_DIGITS_TO_ZERO) for text in texts]
    examples = {forms[i]: usable[i] for i in np.flatnonzero(dates.notna())}
    moved = {form for form, text in examples.items() if pd.Timestamp(text).tz is not None}
    return dates.tz_convert(None).where(np.array([form not in moved for form in forms]))
