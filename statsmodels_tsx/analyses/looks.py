"""When an experiment is looked at, and at what bound.

A look is the number of the first period that it leaves out. No bound depends on a later look.
"""

from __future__ import annotations

import contextlib
import datetime as dt
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from ..arrays import BoolArray, FloatArray, IntArray, as_positions
from ..data.calendar import DAY, MOST_PERIODS, Clock, count_from_origin, read_duration, step_times
from ..data.table import Table
from ..data.timeline import Timeline, time_column
from ..data.values import read_times
from ..data.windows import window_length
from ..errors import Refused, is_number, show, whole_number
from ..terms.model_data import ModelData

MOST_LOOKS = 2000


@dataclass(frozen=True, eq=False)
class Calendar:
    """The times at which a timeline's periods start, also beyond its last row."""

    clock: Clock
    first: Any  # when period 0 starts: a Timestamp, a Timedelta or a number

    @classmethod
    def of(cls, line: Timeline, table: Table, time: Any, unit: Any) -> Calendar:
        """Return the calendar of the table's column of times; without one, rows are counted."""
        stamps, what = time_column(table, time, unit)
        if stamps is None or line.clock.calendar == "rows":
            if not line.aligned:
                raise Refused(
                    "monitor must know which rows come first, but the units' rows do not line up. "
                    "Pass time=, with freq= if the times are not on one grid."
                )
            return cls(line.clock, 0)
        stamps = stamps.iloc[as_positions(line.order)[[line.period.argmin(), line.period.argmax()]]]
        readings = read_times(stamps, what)
        # Of the ways to read a date such as 02/03/2026, take the one that the timeline took.
        times = min(readings, key=lambda x: abs(count_from_origin(x, 0, line.clock) - line.start))
        first, wall = times.instant[0].item(), times.wall[0].item()
        if line.clock.calendar == "number":
            return cls(line.clock, first)
        if times.kind == "duration":
            return cls(line.clock, pd.Timedelta(first, "us"))
        zone = getattr(stamps.iloc[0], "tzinfo", None)
        if times.zoned and zone is None:
            zone = dt.timezone(dt.timedelta(microseconds=wall - first))
        return cls(line.clock, pd.Timestamp(first, unit="us", tz=zone))

    @property
    def dated(self) -> bool:
        """Whether the periods have dates."""
        return isinstance(self.first, pd.Timestamp)

    @property
    def _step(self) -> Any:
        counted = self.clock.calendar in ("number", "rows")
        return self.clock.step if counted else pd.Timedelta(self.clock.step, "us")

    def starts(self, periods: Any) -> pd.Index:
        """Return the times at which these periods start."""
        periods = np.asarray(periods, dtype=np.int64)
        if not self.dated:
            return pd.Index(self.first + self._step * pd.Index(periods))
        return _steps(self.first, self.clock, int(periods.max(initial=0)))[periods]

    def after(self, start: int, length: Any, argument: str, until: int = 0) -> IntArray:
        """Return the periods 1, 2, ... lengths after `start`, up to the first past `until`."""
        if is_number(length) or not self.dated:
            step = window_length(length, self.clock, argument)
            count = max(until - start, 0) // step + 1
            return start + min(step, MOST_PERIODS) * np.arange(1, count + 1)
        clock, (begin, last) = read_duration(length, argument), self.starts([start, until])
        if self.clock.periods_in(clock) < 1:
            return self.after(start, 1, argument, until)
        count = len(step_times(begin, max(begin, last), clock)[0]) + 1
        times = _steps(begin, clock, count)[1 : count + 1]
        starts = step_times(self.first, times[-1], self.clock)[0]
        periods = np.unique(starts.searchsorted(times.as_unit("us")))
        return np.asarray(periods[: np.count_nonzero(periods <= until) + 1])

    def end(self, start: int, end: Any) -> int:
        """Return the first period that `end`, a time or the experiment's length, leaves out."""
        time = self._read(end)
        if time is None:
            period = int(self.after(start, end, "end")[0])
        elif self.dated:
            period = len(step_times(self.first, max(time, self.first), self.clock)[0])
        else:
            period = int(min(np.ceil((time - self.first) / self._step - 1e-9), 2**62))
        if period <= start:
            raise Refused(
                f"end={show(end)} must come after the first flip, at {self.starts([start])[0]}."
            )
        return period

    def _read(self, end: Any) -> Any:
        """Return `end` as a time of this calendar; None if it is a length."""
        if not self.dated:
            if self.clock.calendar not in ("number", "rows"):
                return None
            if is_number(end) and np.isfinite(end):
                return end
            raise Refused(f"end must be a number, as the periods are; got {show(end)}.")
        with contextlib.suppress(ValueError, TypeError, IndexError):
            (times,) = read_times(pd.Series([end]), "end")
            if times.kind == "date" and not pd.isna(end):
                instant, wall = (pd.Timestamp(x[0], unit="us") for x in (times.instant, times.wall))
                if times.zoned and self.first.tz is not None:
                    return instant.tz_localize("UTC").tz_convert(self.first.tz)
                if not times.zoned:
                    return wall.tz_localize(self.first.tz, True, "shift_forward")
        with contextlib.suppress(ValueError):
            if not is_number(end) and read_duration(end, "end"):
                return None
        raise Refused(
            f"end={show(end)} is neither a time like {str(self.first)!r} nor a length such as "
            "'14D'. Give it a time zone only if the data has one."
        )


def _steps(first: pd.Timestamp, clock: Clock, last: int) -> pd.DatetimeIndex:
    """Return the starts of periods 0 to `last`, at least."""
    longest = {"month": 31 * DAY, "business": 3 * DAY}.get(clock.calendar, 1) * clock.step
    return step_times(first, first + pd.Timedelta((last + 2) * longest, "us"), clock)[0]


def plan_looks(
    data: ModelData, calendar: Calendar, start: int, every: Any, end: int | None, closes: bool
) -> tuple[IntArray, int | None]:
    """Return the looks that are complete, and the next one unless the end is among them.

    If the experiment `closes`, a look does not wait for times at which it has never been open.
    """
    line, measured = data.timeline, ~np.isnan(data.outcome_all_rows)
    reach = int(line.period[measured].max()) + 1
    reach_open = _next_open(line, calendar, reach) if closes and calendar.dated else reach
    looks = calendar.after(start, every, "every", min(reach_open, end or reach_open))
    if end is not None and looks[-1] >= end:
        looks = np.append(looks[looks < end], end)
    done = int(np.count_nonzero(looks <= reach_open))
    if done > MOST_LOOKS:
        raise Refused(
            f"every={show(every)} makes {done:,} looks, and the limit is {MOST_LOOKS:,}. Use a "
            "longer one."
        )
    waiting = int(np.count_nonzero(looks < reach))  # No row lies beyond the looks from here on.
    if waiting < done:
        # At the end nothing more will come, so a row with a blank outcome must do.
        rows = _present(line) if looks[waiting] == end else measured
        if _ragged(line, rows, reach - 1, int(np.diff(looks, prepend=start)[waiting])):
            done = waiting
    return looks[:done], int(looks[done]) if done < len(looks) else None


def _present(line: Timeline) -> BoolArray:
    return np.ones(len(line), dtype=bool) if line.absent is None else ~line.absent


def _next_open(line: Timeline, calendar: Calendar, reach: int) -> int:
    """Return the first period from `reach` on whose time of day and of week has had a row."""
    day = calendar.clock.periods_in(Clock("wall", DAY))
    if not day >= 1:
        return reach
    times = calendar.starts(np.arange(reach + int(7 * day) + 1))
    wall = read_times(pd.Series(times), "")[0].wall
    periods = line.period[_present(line)]
    seen, is_open = wall[np.unique(periods[periods < reach])], np.ones(len(wall) - reach, bool)
    for cycle in (DAY, 7 * DAY):
        if np.ptp(seen) >= cycle:
            is_open &= np.isin(wall[reach:] % cycle, seen % cycle)
    return reach + int(is_open.argmax())


def _ragged(line: Timeline, rows: BoolArray, last: int, spacing: int) -> bool:
    """Return whether the last period lacks a unit that it had a period, and a look, before."""
    now, before, a_look_ago = (
        set(line.unit[(line.period == last - k) & rows].tolist()) for k in (0, 1, spacing)
    )
    return bool((before & a_look_ago if last >= spacing else before) - now)


def tightest_at(calendar: Calendar, start: int, every: Any, tightest: Any) -> float:
    """Return the number of periods after which the bound without an end is to be tightest."""
    if tightest is None or is_number(tightest):
        looks = 14 if tightest is None else whole_number(tightest, "tightest (in looks)", 1)
        return looks * float(calendar.after(start, every, "every")[0] - start)
    return float(calendar.after(start, tightest, "tightest")[0] - start)


CELLS = 160  # into which the values of |z| that have not crossed a bound are divided
FAR = 9.0  # the chance of a larger |z| is lost in rounding


def spending_bounds(information: FloatArray, shares: FloatArray, alpha: float) -> FloatArray:
    """Return Lan and DeMets' (1983) bounds of O'Brien and Fleming's type.

    By the share f of the experiment, the chance that any look has crossed its bound is
    4 (1 - Phi(z / sqrt(f))), with z the upper alpha / 4 quantile. The looks' statistics are a
    Brownian motion in the `information`, of which only the ratios matter.
    """
    spent = 4 * special.ndtr(special.ndtri(alpha / 4) / np.sqrt(shares))
    bounds, z, mass, before = np.empty(len(spent)), np.zeros(1), np.ones(1), 0.0
    for k, step in enumerate(np.diff(spent, prepend=0)):
        kept = before / information[k]
        beyond = partial(_beyond, z * np.sqrt(kept), np.sqrt(max(1 - kept, 1e-12)), mass)
        # It lies between the bounds that one look alone would have, with all or with this step.
        low, high = -special.ndtri(spent[k] / 2), -special.ndtri(step / 2)
        if low >= FAR or beyond(high) >= step:
            bounds[k] = high
        elif beyond(low) <= step:
            bounds[k] = low
        else:
            bounds[k] = optimize.brentq(lambda x, f, y: f(x) / y - 1, low, high, (beyond, step))
        edges = np.linspace(0, min(bounds[k], FAR), CELLS + 1)
        z, mass = (edges[1:] + edges[:-1]) / 2, -np.diff(beyond(edges[:, None]))
        before = information[k]
    return bounds


def relearnt(information: FloatArray) -> FloatArray:
    """Return what stands in for the information when each look learns its own baseline.

    Looks at s and t are then less alike. On real series their correlation fell from sqrt(s / t) to
    as little as (s / t)^2, which is that of a Brownian motion in the fourth power.
    """
    return information.astype(float) ** 4


def _beyond(mean: FloatArray, sd: float, mass: FloatArray, bound: Any) -> FloatArray:
    """Return the chance that |z| exceeds the bound, for a mixture of normals with these masses."""
    tails = special.ndtr((mean - bound) / sd) + special.ndtr((-mean - bound) / sd)
    return np.asarray(tails @ mass)


def mixture_bounds(shares: FloatArray, alpha: float) -> FloatArray:
    """Return the normal mixture bound of Waudby-Smith and others, which holds for ever.

    `shares` is the information so far, over that at which the bound is to be lowest.
    """
    # The lowest bound has r - log(1 + r) = -2 log(alpha): r is 8.2 for alpha = 0.05.
    r = shares * (-special.lambertw(-(alpha**2) / np.e, -1).real - 1)
    return np.asarray(np.sqrt((1 + 1 / r) * np.log((1 + r) / alpha**2)))
