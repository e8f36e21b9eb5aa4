"""From an engine's sums to a row for each period."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import BoolArray, FloatArray, IntArray, as_rows
from ..data.calendar import extent, refuse_too_many
from ..data.values import as_labels
from ..errors import Refused, show
from ..records import cached_property, record
from .doubts import doubt_ends, doubt_lost, doubt_zeros
from .metric import TOTALS, Metric, PeriodMean, threshold_name
from .periods import BETWEEN, NO_TIME, NO_UNIT, OUTSIDE, WASHOUT, Periods
from .quantiles import Bins


@record
class Placed:
    """The sums that count, each with its row of the table."""

    periods: Periods
    sums: pd.DataFrame
    kind: IntArray  # the code of each sum's value of by=
    kinds: list[Any]
    events: dict[str, int]  # how many were used, and how many left out for each reason
    between: int  # how many fell between two rows of the schedule

    @cached_property
    def rows(self) -> IntArray:
        """Each sum's row of the table, which lists all periods for one kind after another."""
        return self.kind * len(self.periods.row) + self.sums["slot"].to_numpy()

    def __len__(self) -> int:
        return len(self.kinds) * len(self.periods.row)

    def total(self, column: str) -> FloatArray:
        """Return a column's total in each row of the table."""
        return np.bincount(self.rows, self.sums[column].astype(float), len(self))

    def binned(self, i: int) -> pd.DataFrame:
        """Return the counts in the bins of metric i, which is a quantile."""
        columns = {
            "bin": self.sums[f"bin{i}"].to_numpy(np.int64),
            "n": self.sums[f"count{i}"].to_numpy(np.int64),
            "fraction": self.sums[f"fraction{i}"].to_numpy(float),
            "unit": self.periods.unit[self.sums["slot"]],
        }
        columns |= {"kind": self.kind, "row": self.rows}
        held = as_rows(np.flatnonzero(columns["n"]))
        return pd.DataFrame({name: x[held] for name, x in columns.items()}, copy=False)


def place(periods: Periods, sums: pd.DataFrame, by: str | None, excluding: bool) -> Placed:
    """Return the sums of the events that are used, having counted the rest."""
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
    if periods.unfinished.any():
        left_out["unfinished"] = used & periods.unfinished[np.maximum(slot, 0)]
        used &= ~left_out["unfinished"]
    kind, kinds = np.zeros(len(sums), dtype=np.intp), list[Any]([None])
    if by is not None:
        kind, kinds = as_labels(sums["kind"].where(used), f"The events' column {show(by)}")
        left_out["no_group"] = used & (kind < 0)
        used &= kind >= 0
        cause = f"by={show(by)}, with {len(kinds):,} values,"
        refuse_too_many(len(kinds) * len(periods.row), cause, "Split by a coarser column.")
    counts = {reason: int(n[rows].sum()) for reason, rows in {"used": used, **left_out}.items()}
    if counts.get("unfinished") and not counts["used"]:
        raise Refused(
            f"No event falls in a period that is over: {counts}. Wait for more of the log, or "
            "pass a later until=."
        )
    if not counts["used"]:
        first, last = extent(periods.begin, periods.end, periods.rows.zone)
        raise Refused(
            f"No event falls in the schedule, from {first} to {last}: {counts}. Check the dates, "
            "the time zone and the units' labels."
        )
    kept = sums.drop(columns=["unit", "kind"], errors="ignore")[used]
    return Placed(periods, kept, kind[used], kinds, counts, int(n[slot == BETWEEN].sum()))


def tabulate(
    placed: Placed, metrics: Mapping[str, Metric], bins: Mapping[int, Bins], by: str | None
) -> pd.DataFrame:
    """Return one row for each period, or for each period and value of `by`."""
    periods, kinds = placed.periods, placed.kinds
    table = periods.table()
    if by is not None:
        labels = pd.Series(kinds).repeat(len(table)).array
        table = pd.concat([table] * len(kinds), ignore_index=True).assign(**{by: labels})

    def blank(values: Any, rows: BoolArray) -> Any:
        return np.where(np.tile(rows, len(kinds)), np.nan, values) if rows.any() else values

    columns, empty = dict[Any, Any](), periods.kept == 0
    for i, (name, metric) in enumerate(metrics.items()):
        found = _reduced(placed, i, name, metric)
        found |= _at_or_below(placed, i, name, metric, bins[i]) if i in bins else {}
        columns |= {column: blank(values, empty) for column, values in found.items()}
    n = placed.total("n")
    columns["n_events"] = blank(n.astype(np.int64), periods.excluded | periods.unfinished)
    table = pd.concat([table, pd.DataFrame(columns)], axis=1)
    table.attrs = {"events": placed.events, "share_of_time_kept": periods.share_kept}
    doubt_lost(placed.events)
    doubt_ends(periods.rows, placed.between)
    doubt_zeros(periods, n.reshape(len(kinds), -1), kinds)
    return table


def _reduced(placed: Placed, i: int, name: str, metric: Metric) -> dict[Any, Any]:
    """Return the columns of metric i, but for a quantile's thresholds."""
    if metric.how == "sum":
        return {name: placed.total(f"value{i}")}
    count = placed.total(f"count{i}").astype(np.int64)
    if metric.how in TOTALS:
        return {name: count}
    if isinstance(metric, PeriodMean):
        return {name: placed.total(f"value{i}") / np.where(count > 0, count, np.nan)}
    numerator, divisor = metric._names(name)
    return ({} if numerator is None else {numerator: placed.total(f"value{i}")}) | {divisor: count}


def _at_or_below(placed: Placed, i: int, name: str, metric: Metric, bins: Bins) -> dict[str, Any]:
    """Return for each threshold of a quantile the count of each row's values at or below it."""
    assert metric.q is not None
    counts = placed.binned(i)
    numbers, thresholds = bins.thresholds(counts, metric.q)
    cell = np.searchsorted(numbers, counts["bin"]) * len(placed) + counts["row"]
    within = np.bincount(cell, counts["n"], (len(numbers) + 1) * len(placed))
    below = within.reshape(-1, len(placed))[:-1].cumsum(axis=0, dtype=np.int64)
    return {threshold_name(name, x): n for x, n in zip(thresholds, below, strict=True)}
