"""The value of a factor that is no effect: numbers, or labels for patsy to code."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from .._compat import unbox
from ..arrays import BoolArray, FloatArray, IntArray, Rows
from ..data.table import Table
from ..data.values import (
    as_labels,
    as_numbers,
    is_boolean,
    is_categorical,
    is_text,
    keep_digits,
    looks_numeric,
)
from ..errors import Refused, show


@dataclass(frozen=True, eq=False)
class Numbers:
    """Numeric columns by the rows of the timeline."""

    name: str
    values: FloatArray

    @property
    def missing(self) -> BoolArray:
        """The rows that lack a value."""
        return np.asarray(np.isnan(self.values).any(axis=0))


@dataclass(frozen=True, eq=False)
class Labels:
    """A categorical variable by the rows of the timeline."""

    name: str
    codes: IntArray
    levels: list[Any]
    contrast: Any = None

    @property
    def missing(self) -> BoolArray:
        """The rows that lack a value."""
        return self.codes < 0


Covariate = Numbers | Labels
_WIDE = (np.dtype(np.float64), np.dtype(np.int64))


def tidy(values: pd.Series, what: str, hint: str = "") -> pd.Series:
    """Return numbers, and numeric text, in 64 bits, so that small integer types cannot overflow."""
    dtype = values.dtype
    if dtype in _WIDE or dtype.kind in "bmM" or is_categorical(values):
        return values
    if dtype.kind in "iu" and not values.hasnans and values.max() < 2**63:
        return values.astype(np.int64)
    textual = is_text(values) and not is_boolean(values) and looks_numeric(values, what)
    if dtype.kind in "iuf" or textual:
        numbers = pd.Series(as_numbers(values, what, hint), values.index, name=values.name)
        return keep_digits(numbers, values)
    return values


def _as_days(times: pd.Series, holds: str) -> pd.Series:
    """Return durations in days, and dates in days since 2000."""
    if not isinstance(times.dtype, (np.dtype, pd.DatetimeTZDtype)):
        times = times.astype(object)
    if holds.startswith("timedelta"):
        return pd.to_timedelta(times) / pd.Timedelta(days=1)
    since = pd.to_datetime(times, utc=True) - pd.Timestamp("2000-01-01", tz="UTC")
    return since / pd.Timedelta(days=1)


def as_covariate(value: Any, name: str, table: Table, order: Rows, numeric: bool) -> Covariate:
    """Return a factor's value in timeline order. With `numeric`, labels are refused."""
    what = f"The term {show(name)}"
    box = unbox(value)
    value, contrast, listed = box or (value, None, None)
    if box is None and not isinstance(value, pd.Series) and len(getattr(value, "shape", ())) == 2:
        frame = pd.DataFrame(value)
        indexed = isinstance(value, pd.DataFrame)
        parts = [table.align(x if indexed else x.to_numpy(), what) for _, x in frame.items()]
        return Numbers(name, np.array([as_numbers(part, what)[order] for part in parts]))
    series = table.align(value, what)
    if box is None and series.dtype.kind in "mMO" and not is_categorical(series):
        holds = {"m": "timedelta", "M": "date"}.get(series.dtype.kind) or infer_dtype(series)
        if not numeric and holds.startswith(("date", "timedelta")):
            series = _as_days(series, holds)  # a trend, where patsy would give a dummy to each
        elif holds != "string":  # Text that the formula made, as by x.astype(str), is labels.
            series = tidy(series, what)
    if numeric or (box is None and series.dtype.kind in "iufc" and not is_categorical(series)):
        return Numbers(name, as_numbers(series, what)[None, order])
    codes, levels = as_labels(series, what)
    if listed is not None:
        if not isinstance(listed, Iterable):
            raise Refused(f"{what} needs a list for levels=; got {show(listed)}.")
        listed = list(listed)
        for level in levels:
            if level not in listed:
                raise Refused(f"{what} holds {show(level)}, which its levels= lack. Add it.")
        codes, levels = np.array([*map(listed.index, levels), -1])[codes], listed
    return Labels(name, codes[order], levels, contrast)
