"""Reading ``adjust=`` and ``history=``."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import IntArray, as_positions, runs
from ..data.table import Table, as_frame, is_vector
from ..data.timeline import Timeline, build_timeline, time_column
from ..data.values import read_times
from ..errors import Refused, one_of, show, show_all
from ..terms.adjustment import PARTS, Adjustment, History
from .coding import Numbers
from .evaluate import Evaluator
from .inputs import Options
from .parse import Factor

# Older history says more of how things have changed than of how they are.
LENGTHS_OF_HISTORY, LEAST_HISTORY = 4, 1344


def _read_parts(adjust: Any) -> tuple[str, ...]:
    if isinstance(adjust, str) and adjust == "auto":
        return ()
    listed = list(adjust) if is_vector(adjust) or isinstance(adjust, set) else [adjust]
    for part in listed or [adjust]:
        one_of(part, "adjust", PARTS if part is not adjust else ("auto", *PARTS))
    return tuple(part for part in PARTS if part in listed)


def _clock_offsets(table: Table, line: Timeline, options: Options) -> tuple[IntArray, IntArray]:
    """Return the periods, and by how many periods the local clock is ahead of UTC in each."""
    stamps, what = time_column(table, options.time, options.unit)
    naive = stamps is None or (isinstance(stamps.dtype, np.dtype) and stamps.dtype.kind != "O")
    if stamps is None or naive or line.clock.calendar != "elapsed":
        return np.zeros(1, dtype=np.intp), np.zeros(1, dtype=np.intp)
    periods, first = np.unique(line.period, return_index=True)
    times = read_times(stamps.iloc[as_positions(line.order)[first]], what)[0]
    return periods, (times.wall - times.instant) // int(line.clock.step)


def read_adjustment(
    options: Options, evaluator: Evaluator, outcome: Factor, covariates: tuple[int, ...]
) -> tuple[Adjustment | None, pd.DataFrame | None]:
    """Return what the baseline needs, and the history as a frame."""
    if options.adjust is None or options.adjust is False:
        if options.history is not None:
            raise Refused("history= serves adjust=, which is off. Add adjust='auto'.")
        return None, None
    line, asked = evaluator.timeline, _read_parts(options.adjust)
    periods, offsets = _clock_offsets(evaluator.table, line, options)
    first_offset, history, frame = offsets[0], None, None
    if options.history is not None:
        frame = as_frame(options.history, "history")
        try:
            history, earlier, their_offsets = _read_history(
                frame, options, evaluator, outcome, first_offset
            )
        except Refused as error:
            raise Refused(f"history= cannot be used. {error}") from error
        periods, offsets = np.append(earlier, periods), np.append(their_offsets, offsets)
    changes = runs(offsets)[0]
    clock_changes = np.array([periods[changes], offsets[changes] - first_offset])
    return Adjustment(asked, line.start, clock_changes, history, covariates), frame


def _read_history(
    frame: pd.DataFrame, options: Options, evaluator: Evaluator, outcome: Factor, first_offset: int
) -> tuple[History, IntArray, IntArray]:
    """Return the history, and its periods with their clock's offsets."""
    line, table = evaluator.timeline, Table(frame, {}, ())
    for name in ("time", "unit"):
        if is_vector(getattr(options, name)):
            raise Refused(f"{name}= was given as an array. Name a column that both frames have.")
    by_row = line.clock.calendar == "rows"
    ours, theirs = (time_column(x, options.time, options.unit)[0] for x in (evaluator.table, table))
    if (ours is None) != (theirs is None):
        raise Refused("Only one of the two frames has dates for its index. Give both, or time=.")
    past = build_timeline(table, options.time, options.unit, "rows" if by_row else line.clock)
    periods, offsets = _clock_offsets(table, past, options)
    # Both timelines count from one origin on the local clock, which may have changed in between.
    shift = past.start - offsets[0] - (line.start - first_offset)
    if ours is not None and theirs is not None:
        if (getattr(ours.dtype, "tz", None) is None) != (
            getattr(theirs.dtype, "tz", None) is None
        ) and ours.dtype.kind == theirs.dtype.kind:
            raise Refused("Its times and the data's must both have a time zone, or neither.")
        last, first = (
            theirs.iloc[as_positions(past.order)[past.period.argmax()]],
            ours.iloc[as_positions(line.order)[line.period.argmin()]],
        )
        overlaps = past.span + shift > 0
        if by_row:
            both = read_times(pd.concat([theirs.iloc[past.order], ours.iloc[line.order]]), "time=")
            overlaps = all(
                x.instant[: len(past)].max() >= x.instant[len(past) :].min() for x in both
            )
        if overlaps:
            raise Refused(
                f"It runs to {show(last)}, but the experiment starts at {show(first)}. Treated "
                "rows would bias the baseline: keep only the rows from before the start."
            )
    period = past.period + shift
    if by_row:  # Each unit's rows end just before the experiment.
        period = past.period - past.period[np.searchsorted(past.unit, past.unit, "right") - 1] - 1
    unit = pd.Index(line.units or [0]).get_indexer(pd.Index(past.units or [0]))[past.unit]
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
