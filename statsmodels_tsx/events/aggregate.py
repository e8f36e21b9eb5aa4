"""From a log of events and a schedule to a table of periods."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..data.calendar import DAY
from ..data.windows import KEPT
from ..errors import Refused, show
from .doubts import doubt_time_kept
from .log import read_log
from .metric import Metric, read_metrics, threshold_name
from .periods import make_periods, read_until
from .quantiles import Bins
from .reduce import reduce
from .rows import history_rows, read_schedule
from .tabulate import Placed, place, tabulate
from .unfinished import guess_until


def aggregate(
    events: Any,
    schedule: Any,
    *,
    time: str,
    metrics: Mapping[str, Metric | tuple[str, str]],
    unit: str | None = None,
    freq: Any = None,
    washout: Any = None,
    window: Any = None,
    exclude: Any = None,
    by: str | None = None,
    until: Any = None,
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
        ``{name: Metric}``. A pair ``(column, how)``, where how is "sum", "mean", "count" or
        "nunique", gives one column of each period's own value. Missing values are skipped.
    unit : str, optional
        The events' column of units. The table has them under this name, and as ``unit``.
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
    until : str or Timestamp, optional
        The time up to which the log is complete. Periods that are not over by then keep their
        treatment, and have missing metrics. Without it, a log that clearly stops before the
        schedule does is taken to be complete up to its last event, with a warning.

    Returns
    -------
    pandas.DataFrame
        ``time``, the schedule's columns, the metrics and ``n_events``. A period without events
        has sums and counts of 0 and missing means; one that is wholly washed out has every metric
        missing. After a washout or an exclusion, ``share_kept`` is the share of each period that
        the sums cover.
        ``attrs["events"]`` counts the events used and those left out, by reason, and
        ``attrs["share_of_time_kept"]`` is the share of all time outside the washouts.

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
    metrics = read_metrics(metrics)
    log = read_log(events, time, unit, by, metrics)
    if schedule is None:
        length = (freq, "freq") if window is None else (window, "window")
        rows, freq = history_rows(log, unit, *length), None if window is None else freq
    else:
        rows = read_schedule(schedule, log, unit, window)
    _refuse_taken_names(metrics, {*rows.frame}, by, time)
    periods = make_periods(rows, freq, washout, exclude)
    reached = None if until is None else read_until(until, periods)
    if log.dated and (np.array([periods.counts_from, periods.counts_until]) % DAY).any():
        raise Refused(
            f"The events' column {show(time)} holds dates, but the periods are not whole days. "
            "Give the events their time of day."
        )
    doubt_time_kept(periods)
    bins = {i: Bins() for i, x in enumerate(metrics.values()) if x.how == "quantile"}
    sums = reduce(log, periods, metrics, bins, unit)
    periods = periods.until(guess_until(log, periods, sums) if reached is None else reached)
    placed = place(periods, sums, by, exclude is not None)
    while (finer := _refined(bins, placed, metrics)) != bins:
        bins, sums = finer, reduce(log, periods, metrics, finer, unit)
        placed = place(periods, sums, by, exclude is not None)
    return tabulate(placed, metrics, bins, by)


def _refined(bins: dict[int, Bins], placed: Placed, metrics: dict[str, Metric]) -> dict[int, Bins]:
    """Return each quantile's bins, finer where its values crowd into few."""
    levels = {i: x.q for i, x in enumerate(metrics.values()) if x.q is not None}
    return {i: bins[i].refined(placed.binned(i), q) for i, q in levels.items()}


def _refuse_taken_names(
    metrics: dict[str, Metric], scheduled: set[Any], by: str | None, time: str
) -> None:
    taken = {"time", "start", "end", "n_events", KEPT, *scheduled}
    if by is not None and by in {*taken, time}:
        raise Refused(f"by={show(by)} already has another part in the table. Rename the column.")
    taken |= {by, "unit"}
    counted = tuple(threshold_name(k, "") for k, x in metrics.items() if x.how == "quantile")
    for name, metric in metrics.items():
        for column in metric._names(name):
            if column is None or column == metric.per:
                continue
            if column in taken or str(column).startswith(counted):
                raise Refused(
                    f"The metric {show(name)} would make a second column {show(column)}. Rename it."
                )
            taken.add(column)
