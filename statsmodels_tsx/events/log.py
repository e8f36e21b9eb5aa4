"""The caller's events, checked and under names of our own."""

from __future__ import annotations

from collections.abc import Mapping
from decimal import Decimal
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from narwhals.exceptions import DuplicateError

from ..arrays import IntArray
from ..data.calendar import DAY, zone_of
from ..data.table import as_frame, lacks
from ..data.times import read_dates
from ..data.values import missing_cells, plain
from ..errors import Refused, show, show_all
from ..records import cached_property, record
from .engines import distinct, fetch, pick, with_floats, with_micros
from .metric import Metric

MOST_TEXT_TIMES = 5_000_000


@record
class Log:
    """Events in their own engine."""

    frame: Any  # "micros" since 1970, "unit" and "kind" (for by=) if given, then "m0", "m1", ...
    zone: Any  # None if the times have none
    dated: bool  # whether the times are dates, with no time of day
    unit_type: Any

    @cached_property
    def extent(self) -> tuple[int, int]:
        """The first instant and the first after the last event, which takes a pass over the log."""
        micros = nw.col("micros")
        ends = fetch(self.frame.select(first=micros.min(), last=micros.max()))
        if ends.isna().to_numpy().any():
            raise Refused("No event has a time. Check the filter or the file that made them.")
        return int(ends["first"][0]), int(ends["last"][0]) + (DAY if self.dated else 1)

    def last_before(self, instant: int) -> int:
        """Return the time of the last event before an instant, which takes a pass over the log."""
        earlier = self.frame.filter(nw.col("micros") < instant)
        return int(fetch(earlier.select(last=nw.col("micros").max()))["last"][0])

    def in_cells(self, width: int, origin: int = 0) -> Any:
        """Return the frame with "micros" from the origin, and the "cell" of time that holds it."""
        since = nw.col("micros") - origin
        # Snowflake would round a quotient of integers. That of floats is exact below 2**53
        # microseconds, and costs half of what // does in SQL.
        frame = with_floats(self.frame.with_columns(micros=since, cell=since), ["cell"])
        return frame.with_columns(cell=(nw.col("cell") / width).floor())

    def list_days(self) -> IntArray:
        """Return the days since 1970 that have events, in order."""
        days = distinct(self.in_cells(DAY).select(day="cell"))
        return np.sort(fetch(days)["day"].dropna().to_numpy(dtype=np.int64))

    def list_units(self) -> list[Any]:
        """Return the labels of the units that have events."""
        return list(fetch(distinct(self.frame.select("unit")))["unit"].dropna())

    def unit_keys(self, units: list[Any]) -> list[Any]:
        """Return the schedule's units in the events' type, which a CSV file may have changed."""
        try:
            keys = [_as_key(unit, self.unit_type) for unit in units]
            if len(set(keys)) == len(keys):
                return keys
        except (ValueError, ArithmeticError):
            pass
        raise Refused(
            f"The events' units are {self.unit_type}, which cannot be matched exactly with the "
            f"schedule's ({show_all(units)}). Use the same labels in both, and read long ids as "
            "text or as 'Int64'."
        )


def _as_key(unit: Any, dtype: Any) -> Any:
    if dtype == nw.Decimal:
        return f"{Decimal(str(unit)):.{dtype.scale}f}"
    if dtype.is_integer():
        limits, key = np.iinfo(str(dtype).lower().replace("128", "64")), int(plain(unit))
        fits = limits.min <= key <= limits.max
    elif dtype.is_float():
        fits = abs(float(unit)) < 2 ** (24 if dtype == nw.Float32 else 53)
    else:
        return str(unit)
    if not fits:
        raise OverflowError("The type cannot tell this id from its neighbours.")
    return key if dtype.is_integer() else float(unit)


def read_log(
    events: Any, time: str, unit: str | None, by: str | None, metrics: Mapping[str, Metric]
) -> Log:
    """Return the columns that are needed, ready to be grouped and summed."""
    frame = _lazy(events)
    names = {k: x for k, x in (("unit", unit), ("kind", by)) if x is not None} | {"micros": time}
    names |= {f"m{i}": x.column for i, x in enumerate(metrics.values())}
    present = list(frame.collect_schema())
    for column in names.values():
        if not isinstance(column, str) or column not in present:
            raise Refused(f"aggregate needs {show(column)}, but {lacks(column, present)}")
    frame = pick(frame, names)
    schema = frame.collect_schema()
    summed = {f"m{i}": x for i, x in enumerate(metrics.values()) if x._needs_numbers}
    for name, metric in summed.items():
        if not _holds_numbers(frame, name, schema[name]):
            raise Refused(
                f"The {metric.how} of {show(metric.column)} needs numbers, but it holds "
                f"{schema[name]}. Convert it first."
            )
    firsts = {x.column: name for name, x in reversed(summed.items())}
    frame = with_floats(frame, list(firsts.values()))
    # Some engines tell NaN from missing, and would sum it to NaN.
    floats = [x for x in names if schema[x].is_float() or (x in summed and schema[x] == nw.Decimal)]
    changes = [nw.col(x).fill_nan(None) for x in floats if x not in summed or x in firsts.values()]
    if unit is not None:
        # PyArrow has two types of string, which it will not join.
        text = schema["unit"] == nw.String and not frame.implementation.is_pyarrow()
        if not (text or schema["unit"].is_integer() or schema["unit"].is_float()):
            changes.append(nw.col("unit").cast(nw.String))
    frame, dtype = frame.with_columns(changes) if changes else frame, schema["micros"]
    # A column that several metrics read is converted once, and then capped for each.
    values = {k: nw.col(firsts[x.column]) for k, x in summed.items()}
    values |= {
        k: values[k].clip(*x._limits) for k, x in summed.items() if x._limits != (None, None)
    }
    frame = frame.with_columns(**values) if values else frame
    what = f"The events' column {show(time)}"
    if dtype in (nw.Datetime, nw.Date):
        zone = getattr(dtype, "time_zone", None)
        return Log(with_micros(frame, "micros"), zone, dtype == nw.Date, schema.get("unit"))
    if dtype not in (nw.String, nw.Object, nw.Categorical, nw.Enum):
        raise Refused(f"{what} holds {dtype}, not times. Convert it first, as with pd.to_datetime.")
    return Log(*_with_text_times(frame, what), schema.get("unit"))


def _lazy(events: Any) -> Any:
    try:
        return nw.from_native(as_frame(events) if isinstance(events, Mapping) else events).lazy()
    except DuplicateError as error:
        raise Refused(f"The events have several columns of one name. Keep one. {error}") from None
    except TypeError:
        raise TypeError(
            f"events must be a pandas, Polars, PyArrow, DuckDB, Ibis, Dask or PySpark frame; got "
            f"{type(events).__name__}."
        ) from None


def _holds_numbers(frame: Any, name: str, dtype: Any) -> bool:
    if dtype == nw.Object and frame.implementation.is_pandas():  # as database drivers return
        kinds = ("decimal", "boolean", "integer", "floating", "mixed-integer-float")
        return pd.api.types.infer_dtype(frame.to_native()[name]) in kinds
    return bool(dtype.is_numeric() or dtype == nw.Boolean)


def _with_text_times(frame: Any, what: str) -> tuple[Any, Any, bool]:
    """Read text here, since each engine has rules of its own for offsets and for bad cells."""
    held = frame.head(MOST_TEXT_TIMES + 1).collect()
    if len(held) > MOST_TEXT_TIMES:
        raise Refused(
            f"{what} holds text, which is read for at most {MOST_TEXT_TIMES:,} events. Convert it "
            "to times in your engine."
        )
    values = pd.Series(held["micros"].to_list(), dtype=object)
    timed = ~missing_cells(values, what)
    if not timed.any():
        raise Refused(f"{what} is empty. Name the column that holds the times.")
    times = read_dates(values[timed], what)
    micros = np.zeros(len(held), dtype=np.int64)
    micros[timed] = times.instant
    columns = {
        name: nw.new_series(name, x, backend=held.implementation)
        for name, x in (("micros", micros), ("timed", timed))
    }
    stamps = nw.when(nw.col("timed")).then(nw.col("micros"))
    frame = held.with_columns(**columns).with_columns(micros=stamps).lazy()
    return frame, zone_of(times), not times.zoned and not (times.wall % DAY).any()
