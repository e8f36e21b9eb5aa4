"""Arrays, frames and labels as builtins, so that a file outlives its NumPy and pandas.

Anything but a scalar, a list or a dict becomes a tuple that starts with a tag. Every format uses
these tags, so a tag may be added, but never changed. docs/formats.rst lists them.
"""

from __future__ import annotations

import datetime as dt
import decimal
import sys
import types
import uuid
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..errors import Refused

_AS_THEY_ARE = {type(None), bool, int, float, str, bytes, decimal.Decimal, uuid.UUID}
_AS_THEY_ARE |= {dt.date, dt.time, dt.timedelta, dt.datetime}


def encode(value: Any, foreign: Callable[[Any], Any] = str) -> Any:
    """Return the value as builtins. `foreign` decides what stands for an object of the user's."""
    if type(value) in _AS_THEY_ARE:
        return value

    def each(values: Any) -> list[Any]:
        return [encode(x, foreign) for x in values]

    match value:
        case Mapping() if all(type(key) is str for key in value):
            return dict(zip(value, each(value.values()), strict=True))
        case Mapping():
            return "dict", [each(item) for item in value.items()]
        case str() | int():  # A member of an enumeration equals its value.
            return str.__str__(value) if isinstance(value, str) else int(value)
        case list():
            return each(value)
        case tuple():
            return "tuple", each(value)
        case slice() | range():
            return type(value).__name__, value.start, value.stop, value.step
        case types.ModuleType():
            return "module", value.__name__
        case np.ma.MaskedArray():
            pass
        case np.ndarray() if value.dtype == object and value.ndim == 1:
            return "objects", each(value)
        case np.ndarray() if value.dtype.kind in "biufcmMSU":
            value = value.astype(float) if value.dtype == np.longdouble else value
            return "array", value.dtype.str, value.shape, value.tobytes()
        case pd.Timestamp() | pd.Timedelta() | pd.Period() | np.datetime64() | np.timedelta64():
            return "only", _column(pd.Index([value]), foreign)
        case np.number() | np.bool_():
            return float(value) if isinstance(value, np.floating) else value.item()
        case pd.DataFrame():
            columns = [_column(x, foreign) for _, x in value.items()]
            return "table", *each([value.index, value.columns]), columns
        case pd.Series():
            return "series", _column(value, foreign), *each([value.index, value.name])
        case pd.MultiIndex():
            return "levels", each(map(value.get_level_values, range(value.nlevels)))
        case pd.Index():
            return "index", _column(value, foreign), encode(value.name, foreign)
        case pd.Interval():
            return "interval", *each([value.left, value.right]), value.closed
        case dt.tzinfo():
            name = getattr(value, "key", None) or getattr(value, "zone", None)
            offset = value.utcoffset(None)
            return name or (value if offset is None else dt.timezone(offset))
        case _ if value is pd.NaT or value is pd.NA:
            return None
    if hasattr(value, "kwds") and hasattr(value, "dist"):
        from scipy import stats

        name = str(getattr(value.dist, "name", ""))
        if type(getattr(stats, name, None)) is type(value.dist):
            return "distribution", name, *each([value.args, value.kwds])
    return foreign(value)


def _column(values: pd.Series | pd.Index, foreign: Callable[[Any], Any]) -> Any:
    dtype = values.dtype
    if isinstance(values, pd.RangeIndex):
        return "range", values.start, values.stop, values.step
    if isinstance(dtype, pd.CategoricalDtype):
        parts = [values.array.codes, dtype.categories, dtype.ordered]
        return "categories", *encode(parts, foreign)
    if isinstance(dtype, pd.PeriodDtype):
        index = pd.PeriodIndex(values)
        return "ordinals", encode(index.asi8), [index.freqstr]
    if dtype.kind == "M" and (zone := getattr(getattr(dtype, "pyarrow_dtype", dtype), "tz", None)):
        return "zoned", *encode([pd.DatetimeIndex(values).tz_convert(None).to_numpy(), zone])
    if dtype.kind in "biuf" and hasattr(dtype, "numpy_dtype"):
        numbers = values.to_numpy(dtype.numpy_dtype, na_value=dtype.numpy_dtype.type(0))
        return "nullable", *encode([numbers, np.asarray(pd.isna(values))])
    if pd.api.types.infer_dtype(values) == "string":
        codes, labels = pd.factorize(values)
        return "text", encode(codes.astype(np.int32)), encode(list(labels))
    return encode(np.asarray(values), foreign)


def decode(value: Any, read: Callable[[Any], Any] | None = None) -> Any:
    """Return the value that was encoded. `read`, if given, decodes its parts."""
    read = read or decode
    if type(value) is dict:
        return {key: read(x) for key, x in value.items()}
    if type(value) is list:
        return [read(x) for x in value]
    if type(value) is not tuple:
        return value
    if value[0] == "array":
        return np.frombuffer(value[3], value[1]).reshape(value[2]).copy()
    if value[0] == "dict":
        return {read(key): read(x) for key, x in value[1]}
    match [value[0], *map(read, value[1:])]:
        case ["list" | "tuple" as tag, items]:
            return items if tag == "list" else tuple(items)
        case ["slice" | "range" as tag, *ends]:
            return slice(*ends) if tag == "slice" else range(*ends)
        case ["module", name]:
            return sys.modules.get(name)
        case ["objects", items]:
            return np.fromiter(items, dtype=object, count=len(items))
        case ["only", values]:
            return pd.Index(values)[0]
        case ["frame", index, columns]:
            return pd.DataFrame(columns, index)
        case ["table", index, names, columns]:
            return pd.DataFrame(dict(enumerate(columns)), index).set_axis(names, axis=1)
        case ["series", values, index, name]:
            return pd.Series(values, index, name=name)
        case ["levels", levels]:
            return pd.MultiIndex.from_arrays(levels)
        case ["index", values, name]:
            return pd.Index(values, name=name, tupleize_cols=False)
        case ["interval", left, right, closed]:
            return pd.Interval(left, right, closed)
        case ["distribution", name, args, kwds]:
            from scipy import stats

            return getattr(stats, name)(*args, **kwds)
        case ["categories", codes, labels, ordered]:
            return pd.Categorical.from_codes(codes, labels, ordered)
        case ["periods", starts, [freq, *_]]:  # A file may also spell it as pandas 2.1 did.
            return pd.DatetimeIndex(starts).to_period(freq)
        case ["ordinals", numbers, [freq, *_]]:
            return pd.arrays.PeriodArray(numbers, dtype=pd.PeriodDtype(freq))
        case ["zoned", instants, zone]:
            return pd.DatetimeIndex(instants).tz_localize("UTC").tz_convert(zone)
        case ["nullable", numbers, missing]:
            values = pd.array(numbers)
            values[missing] = pd.NA
            return values
        case ["text", codes, labels]:
            return np.array([*labels, None], dtype=object)[codes]
    raise Refused(
        f"This file holds a value of kind {value[0]!r}, which this release does not know. "
        "Upgrade statsmodels_tsx."
    )
