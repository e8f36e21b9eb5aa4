"""Warnings about schedules whose rows are not what they seem."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ..arrays import IntArray
from ..data.calendars import DAY
from ..errors import show, warn
from .periods import Periods
from .rows import Rows
from .spans import as_wall

LEVEL = 1e-4  # of each test of the time kept
_TICKS = {DAY: "day", 60_000_000: "minute", 1_000_000: "second"}


def doubt_ends(rows: Rows, between: int) -> None:
    """Warn if events were lost between rows whose ends were guessed, or look inclusive."""
    if not between:
        return
    if rows.assumed:
        warn(
            f"The schedule has no ends, so each row was taken to last {rows.assumed.span(1)}, and "
            f"{between:,} events between rows were left out. If a row lasts until the next, pass "
            "the length of a flip as window=; if not, add a column 'end'."
        )
        return
    opens, closes = as_wall(rows.opens, rows.zone), as_wall(rows.closes, rows.zone)
    tick = int((np.roll(opens, -1) - closes)[rows.followed].min())
    # Weeks written Monday to Sunday, or to Friday, with days off between them.
    weekly = ((closes - opens + DAY) % (7 * DAY) == 0) | (
        (closes - opens == 4 * DAY) & (opens // DAY % 7 == 4)
    )
    tick = DAY if tick > 0 and weekly.all() else tick
    if tick in _TICKS and not (closes % tick).any():
        name = _TICKS[tick]
        warn(
            f"The schedule seems to name each row's last {name} as its end, as in "
            f"{rows.describe(0)}. A row excludes its end, so {between:,} events between rows were "
            f"left out. Add one {name} to 'end'; to leave it out on purpose, then pass "
            f"washout=(0, '1 {name}')."
        )


def doubt_time_kept(periods: Periods) -> None:
    """Warn if the time that a period counts depends on treatment, which biases every sum."""
    rows = periods.rows
    # The mean over each flip's periods. A row on a weekend has no business days.
    count = np.bincount(periods.row, None, len(rows.opens))
    kept = np.bincount(periods.row, periods.kept, len(count)) / np.maximum(count, 1)
    if not np.ptp(kept):
        return
    for name, arm in _treatments(rows):
        if _looks_merged(rows, arm):
            warn(
                f"The schedule seems to merge equal flips: {show(name)} changes from each row to "
                "the next, and the rows differ in length. The time kept then depends on "
                "treatment, which can invent an effect. Pass the length of one flip as window=."
            )
        elif cause := _tied_to(rows, arm, kept):
            warn(
                f"The time kept depends on treatment: it differs with {cause} {show(name)}, which "
                "can invent an effect. Give every flip its whole span, and leave time out with "
                "washout=, or with exclude= only for reasons that treatment cannot affect."
            )


def _treatments(rows: Rows) -> Iterator[tuple[Any, IntArray]]:
    """Yield Z or, in another platform's schedule, each column that could hold the arms."""
    for name, values in rows.frame.items():
        if name == "Z" or ("Z" not in rows.frame and name not in ("start", "end")):
            arm = pd.factorize(values.astype(str))[0] + 1
            switches = (arm != np.roll(arm, -1))[rows.followed]
            if arm.max() <= 6 and switches.any():
                yield name, arm


def _looks_merged(rows: Rows, arm: IntArray) -> bool:
    """Return whether rows of unequal length switch arms more often than coins would."""
    lengths, touching = rows.closes - rows.opens, rows.pause == 0
    inner = lengths[touching & np.roll(touching, 1)]
    # Months differ a little, and a change of the clocks stretches one row.
    if not len(inner) or (np.abs(inner / np.median(inner) - 1) > 0.15).mean() < 0.1:
        return False
    pairs, repeats = touching.sum(), (arm == np.roll(arm, -1))[touching].sum()
    chance = stats.binom.cdf(repeats, pairs, 1 / len(np.unique(arm)))
    # A few rows may repeat an arm, as when a platform starts a new row each midnight.
    return bool(chance < LEVEL and repeats < pairs / 8) or (not repeats and chance < 0.1)


def _tied_to(rows: Rows, arm: IntArray, kept: Any) -> str | None:
    """Return what the short flips have in common, by Fisher's exact test."""
    switch = rows.followed & (arm != np.roll(arm, -1))
    marks = [("a switch of", switch), ("a switch of", np.roll(switch, 1))]
    marks += [("the value of", arm == x) for x in np.unique(arm)]
    chances = [x for x in rows.frame if str(x).split("_")[0] == "p"]
    if (rows.frame[chances].nunique() > 1).any():
        return None  # Short flips may have been given other probabilities.
    short = kept < kept.mean()
    for cause, mark in marks:
        # Units may share their flips, so each outcome counts once at each time.
        cases = np.unique((rows.opens - rows.opens.min()) * 4 + 2 * mark + short) % 4
        if stats.fisher_exact(np.bincount(cases, None, 4).reshape(2, 2))[1] < LEVEL:
            return cause
    return None
