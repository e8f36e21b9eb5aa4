"""What a SQL database needs when Ibis speaks to it."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from typing import Any

from ..errors import Refused


def back_end(table: Any) -> str:
    """Return Ibis' name for the database that holds a table."""
    return str(sys.modules["ibis"].get_backend(table).name)


def pick(table: Any, columns: Mapping[str, str]) -> Any:
    """Return columns under new names, in types that every database can join and Ibis can fetch."""
    picked = {}
    for new, old in columns.items():
        column, kind = table[old], table[old].type()
        if kind.is_uuid() or kind.is_unknown():
            column = column.cast("string")
        elif kind.is_string() and back_end(table) == "postgres":
            column = column.concat("")  # Ibis takes enum and padded char(n) for text already.
        elif new == "unit" and kind.is_decimal() and kind.scale is None:
            # Each value has a scale of its own, so one unit may be spelt 1 and 1.0.
            column = column.cast("string").re_replace(r"\.0*$|(\.\d*[1-9])0+$", r"\1")
        picked[new] = column
    return table.select(**picked)


def as_float(column: Any) -> Any:
    """Return numbers or truth values as floats, which few databases cast in one step."""
    return (column.cast("int32") if column.type().is_boolean() else column).cast("float64")


def micros(table: Any, name: str) -> Any:
    """Return a column of times as microseconds since 1970, whatever the connection's zone."""
    ibis, column, database = sys.modules["ibis"], table[name], back_end(table)
    zone = column.type().timezone
    if database == "duckdb" and column.type().scale == 9:
        return _call("divide", "int64", _call("epoch_ns", "int64", column), 1000)
    if database == "duckdb":
        return _call("epoch_us", "int64", column)
    if database == "snowflake":
        return _call("date_part", "int64", "epoch_microsecond", column)
    if database == "postgres":
        seconds = _call("date_part", "float64", "epoch", column)
    elif database in ("trino", "athena"):
        zoned = column if zone else _call("with_timezone", "timestamp('UTC')", column, "UTC")
        seconds = _call("to_unixtime", "float64", zoned)
    else:
        epoch = ibis.timestamp("1970-01-01 00:00:00", timezone=zone and "UTC")
        return column.delta(epoch, unit="microsecond")
    # A float tells microseconds apart until the year 2106, and a cast to an integer rounds.
    return (seconds * 1_000_000).cast("int64")


def _call(function: str, returns: str, *arguments: Any) -> Any:
    """Return a call of one of the database's own functions, with one argument or two."""
    ibis = sys.modules["ibis"]
    values = [x if isinstance(x, ibis.Expr) else ibis.literal(x) for x in arguments]
    signature = tuple(x.type() for x in values), returns
    stub = (lambda x: None) if len(values) == 1 else (lambda x, y: None)
    stub.__name__ = function
    return ibis.udf.scalar.builtin(stub, name=function, signature=signature)(*values)


def refuse_unsupported(table: Any) -> None:
    """Refuse a query that Ibis cannot write for the database that holds the table."""
    ibis = sys.modules["ibis"]
    errors = ibis.common.exceptions
    try:
        ibis.get_backend(table).compile(table)
    except (errors.OperationNotDefinedError, errors.UnsupportedOperationError) as error:
        raise Refused(
            f"aggregate cannot run on Ibis' {back_end(table)} back end. {error}. Pass the events "
            "in another engine, as with events.to_pyarrow()."
        ) from None
