"""From an engine's sums to the table of periods."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..arrays import FloatArray
from ..data.values import as_labels
from ..errors import Refused, show
from .doubts import doubt_ends, doubt_time_kept
from .log import Metrics
from .outages import doubt_zeros
from .periods import BETWEEN, NO_TIME, OUTSIDE, WASHOUT, Periods
from .spans import extent, refuse_too_many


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
    doubt_ends(periods.rows, int(n[slot == BETWEEN].sum()))
    doubt_time_kept(periods)
    doubt_zeros(periods, total("n").reshape(len(kinds), -1), kinds)
    return table
