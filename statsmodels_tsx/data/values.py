"""One column as numbers, labels or times."""

from __future__ import annotations

import datetime as dt
import re
import unicodedata
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ..arrays import Array, BoolArray, FloatArray, IntArray, Rows, runs
from ..errors import Refused, show

EXACT_FLOATS = 2**53  # Beyond this, floats cannot tell neighbouring integers apart.
_ANSWERS = {
    **dict.fromkeys(("1", "true", "yes", "y", "on"), 1.0),
    **dict.fromkeys(("0", "false", "no", "n", "off"), 0.0),
}
# Digits dressed with separators, a currency, a percent sign or accounting brackets.
_DRESSED_NUMBER = re.compile(
    r"[-+\u2212(<>]?\s*[$€£¥]?\s*[-\u2212]?[.,]?\d[\d.,'\u2019\s]*([eE][-+]?\d+)?\s*[%$€£¥)-]?"
)


def is_categorical(values: pd.Series) -> bool:
    """Return whether the column has pandas' categorical type."""
    return isinstance(values.dtype, pd.CategoricalDtype)


def is_text(values: pd.Series) -> bool:
    """Return whether the column holds text or other Python objects."""
    return values.dtype.kind in "OUS" and not is_categorical(values)


def is_boolean(values: pd.Series) -> bool:
    """Return whether the column holds True and False, with or without gaps."""
    if values.dtype == object:
        return bool(types.infer_dtype(values, skipna=True) == "boolean")
    return bool(values.dtype.kind == "b")


def plain(label: Any) -> str:
    """Return a label without its case, padding, Unicode form, or a final '.' or '.0'."""
    if isinstance(label, (float, np.floating)) and float(label).is_integer():
        label = int(label)
    text = " ".join(unicodedata.normalize("NFKC", str(label)).split()).casefold()
    return re.sub(r"^(-?\d+)\.0+$|(?<=\w)\.$", r"\1", text) if "." in text else text


def distinct(values: pd.Series, what: str) -> tuple[IntArray, list[Any]]:
    """Return each row's code and the distinct values. Missing and blank cells get -1."""
    bare = isinstance(values.dtype, np.dtype) and values.dtype.kind not in "mM"
    try:
        codes, uniques = pd.factorize(values.to_numpy() if bare else values.array)
    except TypeError:
        raise Refused(
            f"{what} holds values such as {show(values.iloc[0])}. Give it one plain value a row."
        ) from None
    labels = uniques.tolist()
    blank = np.array([isinstance(x, str) and not x.strip() for x in labels], dtype=bool)
    if blank.any():
        codes = np.append(np.where(blank, -1, np.cumsum(~blank) - 1), -1)[codes]
        labels = [x for x, gone in zip(labels, blank, strict=True) if not gone]
    return codes, labels


def missing_cells(values: pd.Series, what: str = "A column") -> BoolArray:
    """Return which cells are missing or blank."""
    if is_text(values) and not isinstance(values.dtype, pd.PeriodDtype):
        return distinct(values, what)[0] < 0
    return np.asarray(values.array.isna())


def as_labels(values: pd.Series, what: str) -> tuple[IntArray, list[Any]]:
    """Return each row's code and the labels in sorted order. Missing cells get -1."""
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "iu":
        numbers = values.to_numpy()
        starts, lengths = runs(numbers)
        if 4 * len(starts) < len(values):  # Long runs, as the units of a sorted panel have.
            found, codes = np.unique(numbers[starts], return_inverse=True)
            return codes.repeat(lengths), found.tolist()
    codes, labels = distinct(values, what)
    if values.dtype.kind == "f":
        _refuse_rounded(labels, values.dtype.itemsize, what)
    if is_categorical(values):
        order = np.argsort(values.cat.categories.get_indexer(labels))
    else:
        if is_text(values):
            _refuse_near_twins(labels, what)
        rows = range(len(labels))
        try:
            order = np.array(sorted(rows, key=labels.__getitem__), dtype=np.intp)
        except TypeError:
            order = np.array(sorted(rows, key=lambda i: str(labels[i])), dtype=np.intp)
    labels = [labels[i].item() if isinstance(labels[i], np.generic) else labels[i] for i in order]
    return np.append(np.argsort(order), -1)[codes], labels


def _refuse_rounded(labels: list[Any], n_bytes: int, what: str) -> None:
    largest = max((x for x in map(abs, labels) if x < np.inf), default=0)
    if largest > (EXACT_FLOATS if n_bytes >= 8 else 2**24):
        raise Refused(
            f"{what} holds labels such as {largest:.0f} as floats, which have lost their last "
            "digits, so that different labels may have become one. Read the column again with "
            "dtype='Int64' or dtype='string'."
        )


def keep_digits(floats: pd.Series, source: Any) -> pd.Series:
    """Return `floats`, or the integers that they came from if those are too long for floats."""
    if floats.dtype.kind != "f" or not (floats.abs() >= EXACT_FLOATS).any():
        return floats
    texts = [None if gap else str(x) for x, gap in zip(source, floats.isna(), strict=True)]
    try:
        exact = [None if text is None else int(text) for text in texts]
        signed = all(x < 2**63 for x in exact if x)
        array = pd.array(exact, dtype="Int64" if signed else "UInt64")
    except (ValueError, TypeError, OverflowError):
        return floats
    return pd.Series(array, floats.index, name=floats.name)


def _refuse_near_twins(labels: list[Any], what: str) -> None:
    seen: dict[str, Any] = {}
    for label in labels:
        twin = seen.setdefault(plain(label), label)
        if twin is not label:
            raise Refused(
                f"{what} holds both {show(twin)} and {show(label)}, which differ only in case, "
                "padding, a full stop, Unicode form or type. If they are one label, clean the "
                "column, as with .astype('string').str.normalize('NFKC').str.strip(' .')"
                ".str.lower(); if two, use .astype('category')."
            )


def _parse(label: Any) -> float | None:
    if isinstance(label, str) and "_" in label:
        return None
    try:
        return float(label)
    except (TypeError, ValueError, OverflowError):
        return None


def looks_numeric(values: pd.Series, what: str) -> bool:
    """Return whether most cells of a text column were meant as numbers."""
    codes, labels = distinct(values, what)
    meant = [
        _parse(x) is not None or bool(isinstance(x, str) and _DRESSED_NUMBER.fullmatch(x.strip()))
        for x in labels
    ]
    return bool(labels) and bool(np.array(meant)[codes[codes >= 0]].mean() > 0.5)


def as_answers(values: pd.Series, what: str) -> FloatArray | None:
    """Return yes and no, in any spelling, as 1 and 0; None if the column holds anything else."""
    codes, labels = distinct(values, what)
    answers = []
    for label in labels:
        if plain(label) not in _ANSWERS:
            return None
        answers.append(_ANSWERS[plain(label)])
    return np.array([*answers, np.nan])[codes]


def as_numbers(values: pd.Series, what: str, hint: str = "") -> FloatArray:
    """Return a new array of the column's numbers, with NaN for missing cells. Yes is 1."""
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf":
        return np.array(values.to_numpy(), dtype=float)
    if values.dtype.kind in "biuf" and not is_categorical(values):
        return np.array(values.astype("Float64").to_numpy(dtype=float, na_value=np.nan))
    codes, labels = distinct(values, what)
    parsed = [None if values.dtype.kind in "mMc" else _parse(label) for label in labels]
    if None not in parsed:
        return np.array([*parsed, np.nan], dtype=float)[codes]
    if (answers := as_answers(values, what)) is not None:
        return answers
    words = [label for label, number in zip(labels, parsed, strict=True) if number is None]
    odd = next((x for x in words if plain(x) not in _ANSWERS), words[0])
    remedy = "Convert it, or compare it with one label, as in I(x == 'high')."
    if looks_numeric(values, what):
        remedy = (
            "Convert it, or read the file again with pandas' thousands=, decimal= or na_values=."
        )
    raise Refused(f"{what} must hold numbers, but holds {show(odd)}. {remedy}{hint}")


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
        dates = _parse_times(
            [_respell(m, order) if m else t for m, t in zip(short, local, strict=True)]
        )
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


def _parse_times(texts: list[str]) -> pd.DatetimeIndex:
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
