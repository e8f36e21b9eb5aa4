"""How far the log of a running experiment reaches."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..arrays import BoolArray, FloatArray
from ..data.calendar import DAY, extent
from ..errors import warn
from .log import Log
from .periods import Periods

HOUR = DAY // 24
MISSED = 20  # The log has stopped if the empty periods at the end usually hold this many events.
PAUSE = 7  # The last busy period is over if, at its pace, fewer events than this would follow.


def guess_until(log: Log, periods: Periods, sums: pd.DataFrame) -> int | None:
    """Return, with a warning, when the log stops; None if it seems to cover the schedule."""
    placed = sums[sums["slot"] >= 0]
    n = np.bincount(placed["slot"], placed["n"], len(periods.row))
    busy = (n > 0) & (periods.kept > 0)
    if not busy.any():
        return None
    latest = np.flatnonzero(busy)[periods.begin[busy].argmax()]
    since, until = periods.counts_from[latest], periods.counts_until[latest]
    ahead = periods.begin >= periods.end[latest]
    if not ahead.any() or _usual(periods, n, ~ahead)[ahead].sum() < MISSED:
        return None
    last, pace = log.last_before(int(until)), n[periods.begin == periods.begin[latest]].sum()
    over = pace * (until - last) / (until - since) < PAUSE
    reached = periods.end[[latest]] if over else np.array([last])
    ends = extent(reached, periods.end, periods.rows.zone)
    warn(
        f"The log seems to stop at {ends[0]}, so the periods that are not over by then have blank "
        f"metrics. Say how far the log is complete with until=. If it does cover the whole "
        f"schedule, pass until='{ends[1]}'."
    )
    return int(reached[0])


def _usual(periods: Periods, n: FloatArray, past: BoolArray) -> FloatArray:
    """Return each period's events at its unit's past rate: in that hour of the week, if seen."""
    rate, hour, kept = np.full(len(n), np.nan), periods.wall // HOUR, periods.kept
    for cycle in (7 * 24, 24, 1):
        season = periods.unit * cycle + hour % cycle
        events, time = (np.bincount(season, x * (past & (kept > 0))) for x in (n, kept))
        rate = np.where(np.isnan(rate), (events / np.where(time > 0, time, np.nan))[season], rate)
    return np.nan_to_num(rate * kept)
