"""Reducing events inside the engine that holds them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from ..arrays import IntArray
from ..data.calendars import DAY
from ..data.table import as_frame
from ..data.values import plain
from ..errors import one_of, show, show_all
from .engines import send, with_micros
from .lookup import Lookup, build_lookup
from .periods import NO_TIME, OUTSIDE, read_schedule
from .tabulate import tabulate


def aggregate(
    events: Any,
    schedule: Any,
    *,
    time: str,
    metrics: Mapping[str, tuple[str, str]],
    unit: str | None = None,
    freq: Any = None,
    washout: Any = None,
) -> pd.DataFrame:
    """Reduce a log of events to one row for each period of a schedule.

    The work runs in the engine that holds the events, and only the sums come back. A period
    includes its start and excludes its end.

    Parameters
    ----------
    events : frame
        pandas, Polars (eager or lazy), PyArrow, DuckDB, Dask or PySpark.
    schedule : DataFrame
        With ``start`` and ``end``, and for a panel a column named ``unit`` or as in the events.
        Gaps are allowed, overlaps are not.
    time : str
        The events' column of times. They and the schedule's must all have a zone, or none.
    metrics : dict
        ``{name: (column, how)}``, where how is "sum", "mean", "count" or "nunique". Missing
        values are skipped, as in pandas.
    unit : str, optional
        The events' column of units.
    freq : str, optional
        Cut each row of the schedule into periods of this length. Then fit with
        ``window="start"``.
    washout : str, optional
        Leave out this much of the start of every row of the schedule, switch or no switch.

    Returns
    -------
    pandas.DataFrame
        ``time``, the schedule's columns, the metrics and ``n_events``. A period without events
        has sums and counts of 0 and missing means; one that is wholly washed out has every metric
        missing. ``attrs["events"]`` counts the events used and those left out, by reason, and
        ``attrs["share_of_time_kept"]`` tells by how much the washout shrinks the sums.

    Examples
    --------
    >>> plan = tsx.schedule(tsx.Bernoulli(0.5), "2026-03-02 08:00", "2026-03-02 11:00", "1h")
    >>> times = pd.to_datetime(["2026-03-02 08:00", "2026-03-02 08:59", "2026-03-02 11:00"])
    >>> orders = pd.DataFrame({"at": times, "fare": [10, 15, 20]})
    >>> table = tsx.aggregate(orders, plan, time="at", metrics={"revenue": ("fare", "sum")})
    >>> table["revenue"].tolist()
    [25.0, 0.0, 0.0]
    >>> table.attrs["events"]
    {'used': 2, 'no_time': 0, 'outside_schedule': 1, 'washout': 0}
    """
    frame = _lazy(events)
    schema, metrics = frame.collect_schema(), _read_metrics(metrics)
    _check_columns(schema, time, unit, metrics)
    periods = read_schedule(schedule, unit, freq, washout, getattr(schema[time], "time_zone", None))
    for name in metrics:
        if name in periods.frame or name == "n_events":
            raise ValueError(f"The metric {show(name)} has the name of another column. Rename it.")
    if schema[time] == nw.Date and (np.array([periods.counts_from, periods.end]) % DAY).any():
        raise ValueError(
            f"The events' column {show(time)} holds dates, but the periods are not whole days. "
            "Give the events their time of day."
        )
    lookup = build_lookup(periods)
    keys = _unit_keys(periods.units, schema[unit]) if unit else None
    sums = _reduce(_prepare(frame, time, unit, metrics, lookup), metrics, lookup, keys)
    return tabulate(periods, sums, _slots(sums, lookup, keys, unit), metrics)


def _lazy(events: Any) -> Any:
    try:
        return nw.from_native(as_frame(events) if isinstance(events, Mapping) else events).lazy()
    except nw.exceptions.DuplicateError as error:
        raise ValueError(
            f"The events have several columns of one name. Keep one. {error}"
        ) from None
    except TypeError:
        raise TypeError(
            f"events must be a pandas, Polars, PyArrow, DuckDB, Dask or PySpark frame; got "
            f"{type(events).__name__}."
        ) from None


def _read_metrics(metrics: Any) -> dict[str, tuple[str, str]]:
    try:
        pairs = {
            k: (x.column, x.aggfunc) if hasattr(x, "aggfunc") else x for k, x in metrics.items()
        }
        return {name: (column, how) for name, (column, how) in pairs.items()}
    except (AttributeError, TypeError, ValueError):
        raise ValueError(
            f"metrics must look like {{'revenue': ('fare', 'sum')}}; got {show(metrics)}."
        ) from None


def _check_columns(schema: Any, time: str, unit: str | None, metrics: Any) -> None:
    for column in [time, *([] if unit is None else [unit]), *(x for x, _ in metrics.values())]:
        if not isinstance(column, str) or column not in schema:
            raise ValueError(
                f"The events have no column {show(column)}, only {show_all(schema, 20)}."
            )
    if schema[time] not in (nw.Datetime, nw.Date):
        raise ValueError(
            f"The events' column {show(time)} holds {schema[time]}, not times. Convert it first, "
            "as with pd.to_datetime."
        )
    for name, (column, how) in metrics.items():
        one_of(how, f"The reduction of {show(name)}", ("sum", "mean", "count", "nunique"))
        if how in ("sum", "mean") and not (
            schema[column].is_numeric() or schema[column] == nw.Boolean
        ):
            raise ValueError(
                f"The {how} of {show(column)} needs numbers, but it holds {schema[column]}. "
                f"Convert it first."
            )


def _unit_keys(units: list[Any], dtype: Any) -> list[Any]:
    """Return the schedule's units in the events' type, which a CSV file may have changed."""
    if not dtype.is_numeric():
        return [str(unit) for unit in units]
    try:
        if dtype.is_integer():
            limits = np.iinfo(str(dtype).lower().replace("128", "64"))
            keys = [int(plain(unit)) for unit in units]
            if limits.min <= min(keys) and max(keys) <= limits.max:
                return keys
        else:
            return [float(unit) for unit in units]
    except ValueError:
        pass
    raise ValueError(
        f"The events' units are {dtype}, which cannot hold the schedule's ({show_all(units)}). "
        "Use the same labels in both."
    )


def _prepare(
    frame: Any, time: str, unit: str | None, metrics: Mapping[str, Any], lookup: Lookup
) -> Any:
    """Return the events under names of our own, with each one's offset and cell."""
    schema, columns = frame.collect_schema(), {"micros": nw.col(time)}
    if schema[time] == nw.Date:
        columns["micros"] = nw.col(time).cast(nw.Datetime("us"))
    if unit is not None:
        # PyArrow has two types of string, which it will not join.
        text = schema[unit] == nw.String and not frame.implementation.is_pyarrow()
        ready = text or schema[unit].is_numeric()
        columns["unit"] = nw.col(unit) if ready else nw.col(unit).cast(nw.String)
    for i, (column, how) in enumerate(metrics.values()):
        value = nw.col(column)
        if how in ("sum", "mean"):
            value = value.cast(nw.Float64)
        # Some engines tell NaN from missing, and would sum it to NaN.
        columns[f"m{i}"] = value.fill_nan(None) if schema[column].is_float() else value
    frame = with_micros(frame.select(**columns), "micros")
    frame = frame.with_columns(nw.col("micros") - lookup.origin)
    # The division is exact below 2**53 microseconds, and costs half of what // does in SQL.
    cell = (nw.col("micros") / lookup.width).floor().clip(0, lookup.last_cell)
    return frame.with_columns(cell=cell.fill_null(lookup.last_cell + 1).cast(nw.Int64))


def _reduce(
    frame: Any, metrics: Mapping[str, Any], lookup: Lookup, keys: list[Any] | None
) -> pd.DataFrame:
    """Return the counts and sums by unit and cell, or by unit and slot where cells will not do."""
    by, hows = ["cell"] if keys is None else ["unit", "cell"], [how for _, how in metrics.values()]
    if lookup.cuts.size or ("nunique" in hows and not lookup.one_cell_each):
        frame = _with_slots(frame, lookup, keys, by)
        by[-1] = "slot"
    reductions, queries = {"n": nw.len()}, []
    for i, how in enumerate(hows):
        if how in ("mean", "count"):
            reductions[f"count{i}"] = nw.col(f"m{i}").count()
        if how in ("mean", "sum"):
            reductions[f"value{i}"] = nw.col(f"m{i}").sum()
        if how == "nunique":
            # On Dask, narwhals' n_unique counts a value once in every partition that holds it.
            values = frame.select(*by, f"m{i}").drop_nulls(f"m{i}").unique()
            queries.append(values.group_by(by).agg(nw.len().alias(f"count{i}")))
    queries.append(frame.group_by(by).agg(**reductions))
    found = [pd.DataFrame(query.collect().to_dict(as_series=False)) for query in queries]
    names = list(dict.fromkeys(name for part in found for name in part))
    parts = [part.reindex(columns=names, fill_value=0) for part in found]
    return pd.concat([part for part in parts if len(part)] or parts, ignore_index=True)


def _with_slots(frame: Any, lookup: Lookup, keys: list[Any] | None, on: list[str]) -> Any:
    n_units, n_cells, n_pieces = lookup.slots.shape
    columns = {"cell": np.tile(np.arange(n_cells), n_units), "slot": lookup.slots[..., 0].ravel()}
    if keys is not None:
        columns["unit"] = np.repeat(
            np.array(keys, dtype=object if isinstance(keys[0], str) else None), n_cells
        )
    slot = nw.col("slot")
    for i in range(n_pieces - 1):
        columns[f"cut{i}"] = lookup.cuts[..., i].ravel()
        columns[f"step{i}"] = (lookup.slots[..., i + 1] - lookup.slots[..., i]).ravel()
        later = (nw.col("micros") >= nw.col(f"cut{i}")).fill_null(False).cast(nw.Int64)
        slot = slot + later * nw.col(f"step{i}")
    schema = frame.collect_schema()
    table = send(columns, frame).with_columns(nw.col(name).cast(schema[name]) for name in on)
    untimed = (nw.col("cell") > lookup.last_cell).cast(nw.Int64) * (NO_TIME - OUTSIDE)
    joined = frame.join(table, on=on, how="left")
    return joined.with_columns(slot=(slot.fill_null(OUTSIDE) + untimed).cast(nw.Int64))


def _slots(
    sums: pd.DataFrame, lookup: Lookup, keys: list[Any] | None, unit: str | None
) -> IntArray:
    """Return the slot of each row of sums."""
    codes = np.zeros(len(sums), dtype=np.intp)
    if keys is not None:
        codes = pd.Index(keys).get_indexer(sums["unit"])
        spelt = {plain(key).lstrip("0"): key for key in keys}
        for label in sums["unit"][codes < 0].dropna().unique():
            if plain(label).lstrip("0") in spelt:
                raise ValueError(
                    f"The events' column {show(unit)} holds {show(label)}, but the schedule has "
                    f"{show(spelt[plain(label).lstrip('0')])}. Spell each unit alike in both."
                )
    if "slot" in sums:
        return np.asarray(sums["slot"], dtype=np.intp)
    cell = np.asarray(sums["cell"], dtype=np.intp)
    found = np.where(codes < 0, OUTSIDE, lookup.slots[codes, np.minimum(cell, lookup.last_cell), 0])
    return np.where(cell > lookup.last_cell, NO_TIME, found)
