"""Reading ``adjust=`` and ``history=``."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import BoolArray, IntArray, as_positions, runs
from ..data.calendar import DAY, Clock, as_wall, read_zone
from ..data.table import Table, as_frame, is_vector
from ..data.timeline import Timeline, build_timeline, row_times, time_column
from ..data.times import Times, read_times
from ..data.values import missing_cells
from ..errors import Refused, one_of, show, show_all
from ..terms.adjustment import PARTS, SETTINGS, Adjustment, History
from .coding import Numbers
from .evaluate import Evaluator
from .inputs import Options
from .parse import Factor

# Older history says more of how things have changed than of how they are.
LENGTHS_OF_HISTORY, LEAST_HISTORY = 4, 1344


def _read_parts(adjust: Any) -> tuple[str, ...]:
    if isinstance(adjust, str) and adjust in SETTINGS:
        return SETTINGS[adjust]
    listed = list(adjust) if is_vector(adjust) or isinstance(adjust, set) else [adjust]
    for part in listed or [adjust]:
        one_of(part, "adjust", PARTS if part is not adjust else (*SETTINGS, *PARTS))
    return tuple(part for part in PARTS if part in listed)


def _clock_offsets(line: Timeline) -> tuple[IntArray, IntArray]:
    """Return some periods, and by how many periods the local clock is ahead of UTC from each."""
    periods, micros = np.array(line.offsets).T
    return periods, micros // max(int(line.clock.step), 1)


def _cycle(clock: Clock) -> int:
    """Return the fewest periods after which the calendar of ``adjust=`` repeats."""
    if clock.calendar not in ("wall", "elapsed", "month", "business"):
        return 1
    ticks = {"month": 12, "business": 5}.get(clock.calendar, 7 * DAY)
    return ticks // math.gcd(ticks, int(clock.step))


def read_adjustment(
    options: Options, evaluator: Evaluator, outcome: Factor, covariates: tuple[int, ...]
) -> tuple[Adjustment, pd.DataFrame | None]:
    """Return what the baseline needs, and the history as a frame."""
    line, asked = evaluator.timeline, _read_parts(options.adjust)
    periods, offsets = _clock_offsets(line)
    first_offset, history, frame = offsets[0], None, None
    if options.history is not None:
        frame = as_frame(options.history, "history")
        try:
            history, earlier, their_offsets = _read_history(frame, options, evaluator, outcome)
        except Refused as error:
            raise Refused(f"history= cannot be used. {error}") from error
        periods, offsets = np.append(earlier, periods), np.append(their_offsets, offsets)
    changes = runs(offsets)[0]
    clock_changes = np.array([periods[changes], offsets[changes] - first_offset])
    return Adjustment(asked, line.start, clock_changes, history, covariates), frame


def _read_history(
    frame: pd.DataFrame, options: Options, evaluator: Evaluator, outcome: Factor
) -> tuple[History, IntArray, IntArray]:
    """Return the history, and its periods with their clock's offsets."""
    line, table = evaluator.timeline, Table(frame, {}, ())
    for name in ("time", "unit"):
        if is_vector(getattr(options, name)):
            raise Refused(f"{name}= was given as an array. Name a column that both frames have.")
    by_row, time, chosen = line.clock.calendar == "rows", options.time, None
    ours = row_times(evaluator.table, line, time, options.unit)
    stamps, what = time_column(table, time, options.unit)
    if (ours is None) != (stamps is None):
        raise Refused("Only one of the two frames has dates for its index. Give both, or time=.")
    if ours and stamps is not None and not ours.zoned and "local_start" in evaluator.table:
        time, chosen = _on_local_clocks(stamps, what, table, evaluator, ours, options.unit)
    past = build_timeline(table, time, options.unit, "rows" if by_row else line.clock, chosen)
    periods, offsets = _clock_offsets(past)
    # Both timelines count from one origin on the local clock, which may have changed in between.
    shift = past.start - offsets[0] - (line.start - _clock_offsets(line)[1][0])
    period = past.period + shift
    unit = pd.Index(line.units or [0]).get_indexer(pd.Index(past.units or [0]))[past.unit]
    if ours and (theirs := row_times(table, past, time, options.unit)):
        if ours.zoned != theirs.zoned:
            raise Refused("Its times and the data's must both have a time zone, or neither.")
        start = runs(line.unit)[0][unit]  # the first row of each one's unit in the experiment
        late = theirs.instant >= ours.instant[start]
        if line.aligned and not by_row:
            late |= period >= line.period[start]
        if len(rows := np.flatnonzero(late & (unit >= 0))):
            at = rows[theirs.instant[rows].argmax()]
            whose = f" for unit {show(line.units[unit[at]])}" if line.units else ""
            raise Refused(
                f"It runs to {theirs.show(at)}, but the experiment starts at "
                f"{ours.show(start[at])}{whose}. Treated rows would bias the baseline: keep only "
                "the rows from before the start."
            )
    ends = period[np.searchsorted(past.unit, past.unit, "right") - 1] + 1
    if by_row:  # Each unit's rows end just before the experiment.
        period = period - ends
    else:  # Those of a unit that enrolled late go back there too, keeping their day of the week.
        period = period + np.maximum(ends, 0) // -(cycle := _cycle(line.clock)) * cycle
    values = (
        replace(evaluator, table=table, timeline=past, borrowed={})
        .evaluate(outcome, outcome=True)
        .value
    )
    assert isinstance(values, Numbers)
    y = values.values[0]
    if np.isinf(y).any():
        raise Refused(
            f"Its outcome {show(values.name)} is infinite in {np.isinf(y).sum()} row(s). Mend it."
        )
    kept = (unit >= 0) & ~np.isnan(y)
    if not kept.any():
        raise Refused(
            f"No row has an outcome for a unit of the experiment ({show_all(line.units)})."
            if line.units
            else f"Its outcome {show(values.name)} is missing in every row."
        )
    kept &= period > period[kept].max() - max(LENGTHS_OF_HISTORY * line.span, LEAST_HISTORY)
    history = History(unit[kept], period[kept], y[kept], as_positions(past.order)[kept], len(frame))
    return history, periods + min(shift, -past.span), offsets


def _on_local_clocks(
    stamps: pd.Series, what: str, table: Table, evaluator: Evaluator, ours: Times, unit: Any
) -> tuple[pd.Series, BoolArray | None]:
    """Return a zoned history's times as a schedule drawn with tz= has them, and the rows to use.

    Each row goes to the nearest period on its unit's clock. If the clocks went back, a period may
    get a second row, which is not used.
    """
    if missing_cells(stamps).any() or not (times := read_times(stamps, what)).zoned:
        return stamps.set_axis(table.index), None
    line, zones = evaluator.timeline, evaluator.table.column("tz", "The schedule").to_numpy()
    zones = np.array([read_zone(x, "Column 'tz'") for x in zones[line.order][runs(line.unit)[0]]])
    labels = np.zeros(len(table)) if unit is None else table.read(unit, "unit")[0].to_numpy()
    codes = pd.Index(line.units or [0]).get_indexer(labels)
    wall = as_wall(times.instant, zones.astype(object)[codes])
    if line.clock.calendar in ("wall", "elapsed"):
        step = int(line.clock.step)
        wall += (ours.wall[0] - wall + step // 2) % step - step // 2
    repeats = pd.DataFrame({"unit": labels, "wall": wall}).duplicated().to_numpy()
    return pd.Series(wall.view("M8[us]"), table.index), ~repeats
