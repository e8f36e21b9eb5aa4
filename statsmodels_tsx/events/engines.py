"""The steps that narwhals cannot spell for every engine."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from ..arrays import Array
from ..data.calendar import DAY
from ..data.values import is_categorical
from . import warehouses


def _is_spark(frame: Any) -> bool:
    return bool(frame.implementation.is_pyspark() or frame.implementation.is_pyspark_connect())


def _is_dask(frame: Any) -> bool:
    return type(frame.to_native()).__module__.startswith("dask")


def pick(frame: Any, columns: Mapping[str, str]) -> Any:
    """Return columns under new names, and in types that the later steps can handle.

    Columns are found by position, since engines read names such as "*" and "a.b" as patterns.
    """
    native, engine = frame.to_native(), frame.implementation
    if engine.is_ibis():
        return nw.from_native(warehouses.pick(native, columns))
    names = list(frame.collect_schema())
    places = {new: names.index(old) for new, old in columns.items()}
    if engine.is_duckdb():
        # narwhals does not know this type, which is how pandas 2 writes zoned times to Parquet.
        casts = {"TIMESTAMPTZ_NS": "to_timestamp(0) + to_microseconds(epoch_ns(#{}) // 1000)"}
        parts = [
            casts.get(str(native.types[i]), "#{}").format(i + 1) + f' as "{new}"'
            for new, i in places.items()
        ]
        return nw.from_native(native.project(", ".join(parts)))
    if _is_spark(frame):
        numbered = native.toDF(*(f"c{i}" for i in range(len(names))))
        return nw.from_native(numbered.selectExpr(*(f"c{i} as {x}" for x, i in places.items())))
    if engine.is_pyarrow():
        plain = {new: _plain_arrow(native.column(i)) for new, i in places.items()}
        return nw.from_native(sys.modules["pyarrow"].table(plain)).lazy()
    if engine.is_pandas():
        plain = {new: _plain_pandas(native.iloc[:, i]) for new, i in places.items()}
        return nw.from_native(pd.DataFrame(plain, copy=False)).lazy()
    numbered = frame.rename({name: f"c{i}" for i, name in enumerate(names)})
    picked = numbered.select(nw.col(f"c{i}").alias(new) for new, i in places.items())
    return nw.from_native(picked.to_native().reset_index(drop=True)) if _is_dask(frame) else picked


def _plain_arrow(column: Any) -> Any:
    """Return a column in a type that PyArrow can group and join."""
    pa, kind = sys.modules["pyarrow"], column.type
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return column.cast(pa.large_string() if "string" in str(kind) else kind)


def _plain_pandas(column: pd.Series) -> pd.Series:
    """Return a column without its index or an Arrow type, whose long integers pandas 2 rounds."""
    if is_categorical(column) and column.cat.categories.dtype.kind == "i":
        # Cast as they are, these would pass through floats if any were missing.
        numbers = pd.array(column.cat.categories, "Int64")
        return pd.Series(numbers.take(column.cat.codes.to_numpy(), allow_fill=True))
    if column.dtype == object and pd.api.types.infer_dtype(column) != "string":
        column = column.where(column.notna(), None)  # pd.NA cannot become a float.
    if not isinstance(column.dtype, pd.ArrowDtype):
        return column.reset_index(drop=True)
    pa = sys.modules["pyarrow"]
    nullable = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
    nullable[pa.bool_()] = pd.BooleanDtype()
    return pa.table([column], ["x"]).to_pandas(types_mapper=nullable.get, date_as_object=False)["x"]


def with_floats(frame: Any, names: list[str]) -> Any:
    """Return the lazy frame with these columns of numbers as floats, rounded where they must be."""
    if not names:
        return frame
    table = frame.to_native()
    if frame.implementation.is_ibis():
        return nw.from_native(table.mutate(**{x: warehouses.as_float(table[x]) for x in names}))
    if not frame.implementation.is_pyarrow():
        return frame.with_columns(nw.col(x).cast(nw.Float64) for x in names)
    for name in names:
        floats = table[name].cast("float64", safe=False)
        table = table.set_column(table.column_names.index(name), name, floats)
    return nw.from_native(table).lazy()


def with_log_steps(frame: Any, column: str, steps: int, offset: float) -> Any:
    """Return the lazy frame with each positive x of a column as ceil((ln x + offset) * steps)."""
    native = frame.to_native()
    # narwhals would have DuckDB test each sign twice, and PostgreSQL work in slow decimals.
    if frame.implementation.is_duckdb():  # Its cast rounds to the nearest, which saves the ceil.
        number = f"(ln({column}) * {steps} + {offset * steps + 0.5}::double)::integer"
        return nw.from_native(native.project(f"* replace ({number} as {column})"))
    if frame.implementation.is_ibis():
        frame = nw.from_native(native.mutate(**{column: native[column].ln()}))
    else:
        frame = frame.with_columns(nw.col(column).log())
    return frame.with_columns(((nw.col(column) + offset) * steps).ceil().cast(nw.Int32))


def with_micros(frame: Any, column: str) -> Any:
    """Return the lazy frame with a column of times as microseconds since 1970."""
    native, dtype = frame.to_native(), frame.collect_schema()[column]
    zone = getattr(dtype, "time_zone", None)
    # DuckDB would round the last nanoseconds of a period into the next.
    nanos = getattr(dtype, "time_unit", None) == "ns"
    if frame.implementation.is_duckdb():
        since = f"epoch_ns({column}) // 1000" if nanos else f"epoch_us({column})"
        return nw.from_native(native.project(f"* replace ({since} as {column})"))
    if _is_spark(frame):
        since = f"unix_micros({column})"
        if zone is None:
            # timestampdiff would pass through the session's zone, which skips an hour in spring.
            since = f"unix_date(cast({column} as date)) * {DAY}L"
        if zone is None and dtype != nw.Date:
            since += f" + (hour({column}) * 60 + minute({column})) * 60000000L"
            since += f" + cast(extract(second from {column}) * 1000000 as long)"
        others = [name for name in frame.collect_schema() if name != column]
        return nw.from_native(native.selectExpr(*others, f"{since} as {column}"))
    if dtype == nw.Date:
        frame = frame.with_columns(nw.col(column).cast(nw.Datetime("us")))
    if frame.implementation.is_ibis():
        native = frame.to_native()
        return nw.from_native(native.mutate(**{column: warehouses.micros(native, column)}))
    return frame.with_columns(nw.col(column).dt.timestamp("us"))


def send(columns: Mapping[str, Array], like: Any) -> Any:
    """Return a small table as a lazy frame of the same engine and session as another."""
    native, engine = like.to_native(), like.implementation
    if engine.is_duckdb():
        lists = {
            name: ", ".join(
                "'" + x.replace("'", "''") + "'" if isinstance(x, str) else str(x)
                for x in values.tolist()
            )
            for name, values in columns.items()
        }
        select = ", ".join(f"unnest([{values}]) as {name}" for name, values in lists.items())
        return nw.from_native(native.limit(0).aggregate("count(*)").project(select))
    if _is_spark(like):
        rows = list(zip(*(values.tolist() for values in columns.values()), strict=True))
        return nw.from_native(native.sparkSession.createDataFrame(rows, list(columns)))
    if engine.is_ibis():
        return nw.from_native(sys.modules["ibis"].memtable(pd.DataFrame(columns)))
    if _is_dask(like):
        local = sys.modules["dask.dataframe"].from_pandas(pd.DataFrame(columns), npartitions=1)
        return nw.from_native(local)
    plain = {
        name: values.tolist() if values.dtype == np.object_ else values
        for name, values in columns.items()
    }
    return nw.from_dict(plain, backend=engine).lazy()


def distinct(frame: Any) -> Any:
    """Return the distinct rows of a lazy frame."""
    if frame.implementation.is_ibis():  # narwhals would have the database number every event.
        return nw.from_native(frame.to_native().distinct())
    return frame.unique()


def fetch(query: Any) -> pd.DataFrame:
    """Return a query's answer, with labels as Python objects so that large ids stay exact."""
    if query.implementation.is_ibis():
        warehouses.refuse_unsupported(query.to_native())
    columns = {}
    for x in query.collect().iter_columns():
        if x.name not in ("unit", "kind"):
            columns[x.name] = x.to_numpy()
        else:
            labels = x.to_numpy() if x.dtype == nw.String else x.to_list()
            columns[x.name] = pd.Series(labels, dtype=object)
    return pd.DataFrame(columns, copy=False)
