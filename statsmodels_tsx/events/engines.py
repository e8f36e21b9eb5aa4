"""The two steps that narwhals cannot spell for every engine."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from ..arrays import Array


def _is_spark(frame: Any) -> bool:
    return bool(frame.implementation.is_pyspark() or frame.implementation.is_pyspark_connect())


def with_micros(frame: Any, column: str) -> Any:
    """Return the lazy frame with a column of times as microseconds since 1970."""
    native = frame.to_native()
    if frame.implementation.is_duckdb():
        return nw.from_native(native.project(f"* replace (epoch_us({column}) as {column})"))
    if _is_spark(frame):
        since = f"unix_micros({column})"
        if frame.collect_schema()[column].time_zone is None:
            since = f"timestampdiff(MICROSECOND, TIMESTAMP_NTZ '1970-01-01 00:00:00', {column})"
        others = [name for name in frame.collect_schema() if name != column]
        return nw.from_native(native.selectExpr(*others, f"{since} as {column}"))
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
    if type(native).__module__.startswith("dask"):
        local = sys.modules["dask.dataframe"].from_pandas(pd.DataFrame(columns), npartitions=1)
        return nw.from_native(local)
    plain = {
        name: values.tolist() if values.dtype == np.object_ else values
        for name, values in columns.items()
    }
    return nw.from_dict(plain, backend=engine).lazy()
