"""From an engine's sums to the table of periods, with a word if events seem to be missing."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import IntArray
from ..errors import show_all, warn
from .periods import NO_TIME, OUTSIDE, WASHOUT, Periods

REASONS = {"no_time": NO_TIME, "outside_schedule": OUTSIDE, "washout": WASHOUT}


def tabulate(
    periods: Periods, sums: pd.DataFrame, slots: IntArray, metrics: Mapping[str, tuple[str, str]]
) -> pd.DataFrame:
    """Return one row for each period, given the slot of each row of sums."""
    table, used = periods.frame, slots >= 0
    counts = {"used": int(sums["n"][used].sum())}
    counts.update({reason: int(sums["n"][slots == slot].sum()) for reason, slot in REASONS.items()})
    if not counts["used"]:
        raise ValueError(
            f"No event falls in the schedule, from {table['start'].min()} to {table['end'].max()}: "
            f"{counts}. Check the dates, the time zone and the units' labels."
        )

    def total(column: str) -> Any:
        return np.bincount(slots[used], sums[column][used].astype(float), len(table))

    washed_out = periods.counts_from == periods.end
    for i, (name, (_, how)) in enumerate(metrics.items()):
        values = total(f"value{i}" if how in ("sum", "mean") else f"count{i}")
        if how == "mean":
            present = total(f"count{i}")
            values = values / np.where(present > 0, present, np.nan)
        if washed_out.any():
            values[washed_out] = np.nan
        elif how in ("count", "nunique"):
            values = values.astype(np.int64)
        table[name] = values
    table["n_events"] = total("n").astype(np.int64)
    table.attrs = {"events": counts, "share_of_time_kept": periods.share_kept}
    _doubt_zeros(periods, table[~washed_out])
    return table


def _doubt_zeros(periods: Periods, table: pd.DataFrame) -> None:
    """Warn of zeros that more likely mean a wrong label or a short log than a quiet time."""
    silent = np.bincount(periods.unit[table.index], table["n_events"], len(periods.units)) == 0
    if silent.any():
        names = [unit for unit, quiet in zip(periods.units, silent, strict=True) if quiet]
        warn(
            f"No event belongs to unit {show_all(names)}, whose sums are all 0. Check that the "
            "events spell it alike, or remove it from the schedule."
        )
    by_time = table.groupby("time")["n_events"].sum()
    busy = np.flatnonzero(by_time)
    usual = max(
        np.diff(busy).max(initial=1) - 1, 20 / by_time.iloc[busy].median(), len(by_time) / 100
    )
    for empty, word, at in (
        (busy[0], "before", busy[0]),
        (len(by_time) - 1 - busy[-1], "after", busy[-1]),
    ):
        if empty > 1.5 * usual:
            warn(
                f"The {empty:,} periods {word} {by_time.index[at]} have no event, and got sums of "
                "0. If the log does not cover them, cut the schedule to the log."
            )
