"""From a log of events and a schedule to a table of periods."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import FloatArray
from ..data.calendar import DAY, extent, refuse_too_many
from ..data.values import as_labels
from ..errors import Refused, one_of, show
from .doubts import doubt_ends, doubt_lost, doubt_time_kept, doubt_zeros
from .log import Metrics, read_log
from .periods import BETWEEN, NO_TIME, NO_UNIT, OUTSIDE, WASHOUT, Periods, make_periods
from .reduce import reduce
from .rows import history_rows, read_schedule


def aggregate(
    events: Any,
    schedule: Any,
    *,
    time: str,
    metrics: Mapping[str, tuple[str, str]],
    unit: str | None = None,
    freq: Any = None,
    washout: Any = None,
    window: Any = None,
    exclude: Any = None,
    by: str | None = None,
) -> pd.DataFrame:
    """Reduce a log of events to one row for each period of a schedule.

    The work runs in the engine that holds the events, and only the sums come back. A period
    includes its start and excludes its end.

    Parameters
    ----------
    events : frame
        pandas, Polars (eager or lazy), PyArrow, DuckDB, Ibis, Dask or PySpark.
    schedule : DataFrame or None
        With ``start`` and ``end``, and for a panel a column named ``unit`` or as in the events.
        Gaps are allowed, overlaps are not. Without an end, a row lasts one period if the starts
        lie on a regular grid, and otherwise until the next row or the end of the log. None gives
        a history: the periods of length `freq` from the first event to the last.
    time : str
        The events' column of times, dates or text. These and the schedule's must all have a
        zone, or none.
    metrics : dict
        ``{name: (column, how)}``, where how is "sum", "mean", "count" or "nunique". Missing
        values are skipped, as in pandas.
    unit : str, optional
        The events' column of units.
    freq : str, optional
        Cut each row of the schedule into periods of this length. Then fit with
        ``window="start"``.
    washout : str or pair of str, optional
        Leave out this much of the start of every row of the schedule, switch or no switch. A
        pair gives the start and the end.
    window : str, optional
        The length of one flip, for a schedule that merges equal flips into one row. Rows are cut
        back into flips before anything else.
    exclude : list of (start, end), optional
        Spans that the log does not cover. A period that overlaps one has missing metrics.
    by : str, optional
        A column of the events. The table then has a row for each of its values in each period.

    Returns
    -------
    pandas.DataFrame
        ``time``, the schedule's columns, the metrics and ``n_events``. A period without events
        has sums and counts of 0 and missing means; one that is wholly washed out has every metric
        missing. ``attrs["events"]`` counts the events used and those left out, by reason, and
        ``attrs["share_of_time_kept"]`` tells by how much the washout shrinks the sums.

    Warns
    -----
    DesignWarning
        If many events lack a time or a unit, a stretch of the log is far emptier than its season,
        the time kept depends on treatment, or the schedule's ends look inclusive.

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
    metrics = _read_metrics(metrics)
    log = read_log(events, time, unit, by, metrics)
    if schedule is None:
        length = (freq, "freq") if window is None else (window, "window")
        rows, freq = history_rows(log, unit, *length), None if window is None else freq
    else:
        rows = read_schedule(schedule, log, unit, window)
    taken = {"time", "start", "end", "n_events", *rows.frame}
    if by is not None and by in {*taken, unit, time}:
        raise Refused(f"by={show(by)} already has another part in the table. Rename the column.")
    for name in metrics:
        if name in taken or name == by:
            raise Refused(f"The metric {show(name)} has the name of another column. Rename it.")
    periods = make_periods(rows, freq, washout, exclude)
    if log.dated and (np.array([periods.counts_from, periods.counts_until]) % DAY).any():
        raise Refused(
            f"The events' column {show(time)} holds dates, but the periods are not whole days. "
            "Give the events their time of day."
        )
    sums = reduce(log, periods, [how for _, how in metrics.values()], unit)
    return tabulate(periods, sums, metrics, by, exclude is not None)


def _read_metrics(metrics: Any) -> Metrics:
    try:
        pairs = {
            k: (x.column, x.aggfunc) if hasattr(x, "aggfunc") else x for k, x in metrics.items()
        }
        pairs = {name: (column, how) for name, (column, how) in pairs.items()}
    except (AttributeError, TypeError, ValueError):
        raise Refused(
            f"metrics must look like {{'revenue': ('fare', 'sum')}}; got {show(metrics)}."
        ) from None
    for name, (_, how) in pairs.items():
        one_of(how, f"The reduction of {show(name)}", ("sum", "mean", "count", "nunique"))
    return pairs


def tabulate(
    periods: Periods, sums: pd.DataFrame, metrics: Metrics, by: str | None, excluding: bool
) -> pd.DataFrame:
    """Return one row for each period, or for each period and value of `by`."""
    slot, n = sums["slot"].to_numpy(), sums["n"].to_numpy()
    left_out = {
        "no_time": slot == NO_TIME,
        "outside_schedule": (slot == OUTSIDE) | (slot == BETWEEN),
        "washout": slot == WASHOUT,
    }
    used = slot >= 0
    if periods.rows.units:
        left_out["no_unit"] = slot == NO_UNIT
    if excluding:
        left_out["excluded"] = used & periods.excluded[np.maximum(slot, 0)]
        used &= ~left_out["excluded"]
    kind, kinds = np.zeros(len(sums), dtype=np.intp), list[Any]([None])
    if by is not None:
        kind, kinds = as_labels(sums["kind"].where(used), f"The events' column {show(by)}")
        left_out["no_group"] = used & (kind < 0)
        used &= kind >= 0
        cause = f"by={show(by)}, with {len(kinds):,} values,"
        refuse_too_many(len(kinds) * len(periods.row), cause, "Split by a coarser column.")
    counts = {reason: int(n[rows].sum()) for reason, rows in {"used": used, **left_out}.items()}
    if not counts["used"]:
        first, last = extent(periods.begin, periods.end, periods.rows.zone)
        raise Refused(
            f"No event falls in the schedule, from {first} to {last}: {counts}. Check the dates, "
            "the time zone and the units' labels."
        )

    table = periods.table()
    place = kind[used] * len(table) + slot[used]
    if by is not None:
        labels = pd.Series(kinds).repeat(len(table)).array
        table = pd.concat([table] * len(kinds), ignore_index=True).assign(**{by: labels})

    def total(column: str) -> FloatArray:
        return np.bincount(place, sums[column][used].astype(float), len(table))

    def blank(values: FloatArray, rows: Any, whole: bool) -> Any:
        if rows.any():
            return np.where(np.tile(rows, len(kinds)), np.nan, values)
        return values.astype(np.int64) if whole else values

    for i, (name, (_, how)) in enumerate(metrics.items()):
        values = total(f"value{i}" if how in ("sum", "mean") else f"count{i}")
        if how == "mean":
            present = total(f"count{i}")
            values = values / np.where(present > 0, present, np.nan)
        table[name] = blank(values, periods.kept == 0, how in ("count", "nunique"))
    table["n_events"] = blank(total("n"), periods.excluded, True)
    table.attrs = {"events": counts, "share_of_time_kept": periods.share_kept}
    doubt_lost(counts)
    doubt_ends(periods.rows, int(n[slot == BETWEEN].sum()))
    doubt_time_kept(periods)
    doubt_zeros(periods, total("n").reshape(len(kinds), -1), kinds)
    return table
