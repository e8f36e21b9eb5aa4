"""Drawing a schedule with real times."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import first_rows
from ..data.calendars import read_duration, step_times
from ..designs.base import as_design, draw_labels
from ..errors import generator, is_number, show


def _moment(value: Any, what: str) -> pd.Timestamp:
    iso = not isinstance(value, str) or value.strip()[:4].isdigit()
    try:
        moment = pd.Timestamp(value) if iso and not is_number(value) else pd.NaT
    except (ValueError, TypeError):
        moment = pd.NaT
    if moment is pd.NaT:
        raise ValueError(f"{what} must be a time, such as '2026-03-02 06:00'; got {show(value)}.")
    return moment


def _refuse_other_anchor(freq: Any, first: pd.Timestamp) -> None:
    """Refuse a frequency that names a weekday or a day of the month on which `start` is not."""
    name = str(getattr(freq, "freqstr", freq)).lstrip("0123456789")
    weekday = name.startswith("W-") and name[2:].upper() != first.day_name()[:3].upper()
    monthly = re.match(r"B?[MQYA][SE]", name) and (
        name[0] == "B" or name[1] == "E" or first.day > 1
    )
    if weekday or monthly:
        raise ValueError(
            f"freq={show(freq)} is tied to a day, but periods are counted from start={first}. "
            "Start on that day, or write a plain length such as '7D' or '1 month'."
        )


def schedule(
    design: Any, start: Any, end: Any, freq: Any, *, units: Any = None, rng: Any = None
) -> pd.DataFrame:
    """Draw a schedule from a design.

    Parameters
    ----------
    design : design
    start, end : str or Timestamp
        Both with a time zone, or both without. `end` is excluded, and cuts the last row short if
        it falls within it.
    freq : str
        The length of a period. Days, weeks and months follow the local clock; shorter periods
        are elapsed time, so they stay equally long when the clocks change.
    units : int, list or DataFrame, optional
        For a panel, as in ``design.draw``. A frame's other columns are kept.
    rng : int or numpy.random.Generator, optional
        One seed gives one schedule. Keep the schedule itself, not only its seed.

    Returns
    -------
    DataFrame
        One row for each flip of each unit: ``start``, ``end``, ``unit`` (for a panel), ``Z`` and
        ``p``. With three arms or more, ``p_<label>`` for each arm takes the place of ``p``; for
        doses, ``mean`` and ``var`` do.

    Examples
    --------
    >>> plan = tsx.schedule(tsx.Blocked(2, 1), "2026-03-02", "2026-03-09", "4h", rng=0)
    >>> len(plan), int(plan["Z"].sum()), list(plan)
    (42, 21, ['start', 'end', 'Z', 'p'])
    """
    first, last = _moment(start, "start"), _moment(end, "end")
    if (first.tz is None) != (last.tz is None):
        raise ValueError(f"start={first} and end={last} must both have a time zone, or neither.")
    if last <= first:
        raise ValueError(f"end={last} must come after start={first}.")
    last = last if last.tz is None else last.tz_convert(first.tz)
    _refuse_other_anchor(freq, first)
    starts, ends = step_times(first, last, read_duration(freq, "freq"))
    grid, flips = as_design(design)._plan(len(starts), units)
    treatment = draw_labels(flips, generator(rng))

    opens = np.arange(len(grid)) if grid.window_id is None else first_rows(grid.window_id)
    closes = np.append(opens[1:], len(grid)) - 1
    frame = pd.DataFrame({"start": starts[grid.period[opens]], "end": ends[grid.period[closes]]})
    if units is not None:
        for name in {"start", "end", "Z"} & set(grid.table.frame):
            raise ValueError(f"units has a column {name!r}, which the schedule makes. Rename it.")
        frame = frame.join(grid.table.frame.iloc[opens].reset_index(drop=True))
    frame["Z"] = treatment[opens]
    moments = np.broadcast_to(flips.moments, (len(flips.moments), len(grid)))[:, opens]
    if len(flips.arms) == 2:
        return frame.assign(p=moments[1])
    names = [f"p_{arm}" for arm in flips.arms] or ["mean", "var"]
    return frame.assign(**dict(zip(names, moments, strict=True)))
