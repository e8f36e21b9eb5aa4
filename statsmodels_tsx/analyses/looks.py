"""When an experiment is looked at, and at what bound.

A look is the number of the first period that it leaves out. No bound depends on a later look.
"""

from __future__ import annotations

import contextlib
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from ..arrays import BoolArray, FloatArray, IntArray
from ..data.calendar import (
    DAY,
    MOST_PERIODS,
    Clock,
    as_dates,
    as_instants,
    as_micros,
    as_wall,
    cut,
    nth_period,
    read_duration,
    zone_of,
)
from ..data.table import Table
from ..data.timeline import Timeline, row_times
from ..data.times import read_moment
from ..data.values import as_numbers
from ..data.windows import KEPT, window_length
from ..errors import Refused, is_number, show, whole_number
from ..records import record
from ..terms.model_data import ModelData

MOST_LOOKS = 2000


@record
class LookTimes:
    """The times at which a timeline's periods start, also beyond its last row."""

    clock: Clock
    first: Any  # when period 0 starts: a number, or microseconds
    kind: str = "number"  # or "duration" or "date"
    zone: Any = None
    washed_out: frozenset[int] = frozenset()  # the periods that will never have an outcome

    @classmethod
    def of(cls, line: Timeline, table: Table, time: Any, unit: Any) -> LookTimes:
        """Return the times of the table's periods; without a column of times, rows are counted."""
        times = None if line.clock.calendar == "rows" else row_times(table, line, time, unit)
        if times is not None:
            first = times.instant[line.period.argmin()].item()
            return cls(line.clock, first, times.kind, zone_of(times), _washed_out(line, table))
        if not line.aligned:
            raise Refused(
                "monitor must know which rows come first, but the units' rows do not line up. "
                "Pass time=, with freq= if the times are not on one grid."
            )
        return cls(line.clock, 0)

    @property
    def dated(self) -> bool:
        """Whether the periods have dates."""
        return self.kind == "date"

    def instants(self, periods: Any) -> IntArray:
        """Return the microseconds at which these periods start."""
        return nth_period(np.array([self.first]), np.asarray(periods), self.clock, self.zone)[0]

    def starts(self, periods: Any) -> pd.Index:
        """Return the times at which these periods start."""
        periods = np.asarray(periods, dtype=np.int64)
        if self.dated:
            return as_dates(self.instants(periods), self.zone)
        times = self.first + self.clock.step * periods
        return pd.Index(times.astype("m8[us]") if self.kind == "duration" else times)

    def _count_before(self, instants: IntArray) -> IntArray:
        """Return how many periods start before each of these rising instants."""
        first = np.array([self.first])
        starts = cut(first, np.maximum(instants[-1:], first), self.clock, self.zone)[1]
        return np.searchsorted(starts, instants)

    def after(self, start: int, length: Any, argument: str, until: int = 0) -> IntArray:
        """Return the periods 1, 2, ... lengths after `start`, up to the first past `until`."""
        if is_number(length) or not self.dated:
            step = window_length(length, self.clock, argument)
            count = max(until - start, 0) // step + 1
            return start + min(step, MOST_PERIODS) * np.arange(1, count + 1)
        clock = read_duration(length, argument)
        if self.clock.periods_in(clock) < 1:
            return self.after(start, 1, argument, until)
        begin, last = self.instants([start]), self.instants([max(start, until)])
        count = len(cut(begin, last, clock, self.zone)[0]) + 1
        times = nth_period(begin, np.arange(1, count + 1), clock, self.zone)[0]
        periods = np.unique(self._count_before(times))
        return np.asarray(periods[: np.count_nonzero(periods <= until) + 1])

    def end(self, start: int, end: Any) -> int:
        """Return the first period that `end`, a time or the experiment's length, leaves out."""
        if self.kind == "number":
            if not (is_number(end) and np.isfinite(end)):
                raise Refused(f"end must be a number, as the periods are; got {show(end)}.")
            period = int(min(np.ceil((end - self.first) / self.clock.step - 1e-9), 2**62))
        elif not self.dated or _is_length(end):
            period = int(self.after(start, end, "end")[0])
        else:
            period = int(self._count_before(self._instant(end))[0])
        if period <= start:
            raise Refused(
                f"end={show(end)} must come after the first flip, at {self.starts([start])[0]}."
            )
        return period

    def _instant(self, end: Any) -> IntArray:
        with contextlib.suppress(Refused):
            moment = read_moment(str(end) if is_number(end) else end, "end")  # as 20260325
            if moment.tz is None or self.zone is not None:
                return as_instants(as_micros(moment), None if moment.tz else self.zone)
        raise Refused(
            f"end={show(end)} is neither a time like '{self.starts([0])[0]}' nor a length such as "
            "'14D'. Give it a time zone only if the data has one."
        )


def when(time: Any) -> str:
    """Return a time without the zeros at its end."""
    if not isinstance(time, pd.Timestamp) or time.second or time.microsecond:
        return str(time)
    return f"{time:%Y-%m-%d %H:%M}".removesuffix(" 00:00")


def _washed_out(line: Timeline, table: Table) -> frozenset[int]:
    """Return the periods of which `aggregate` has kept no time, in any unit."""
    if KEPT not in table.frame:
        return frozenset()
    empty = as_numbers(*table.read(KEPT, "data"))[line.order] == 0
    periods, empty = line.period[line.present], empty[line.present]
    return frozenset(np.setdiff1d(periods[empty], periods[~empty]).tolist())


def _is_length(value: Any) -> bool:
    try:
        return read_duration(value, "end").calendar != "number"
    except Refused:
        return False


def plan_looks(
    data: ModelData, calendar: LookTimes, start: int, every: Any, end: int | None, closes: bool
) -> tuple[IntArray, int | None]:
    """Return the looks that are complete, and the next one unless the end is among them.

    A look does not wait for a washout or, if the experiment `closes`, for times at which it has
    never been open.
    """
    line, measured = data.timeline, ~np.isnan(data.outcome_all_rows)
    reach = int(line.period[measured].max()) + 1
    reach_open = _next_outcome(line, calendar, reach, closes and calendar.dated)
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
        rows = line.present if looks[waiting] == end else measured
        if _ragged(line, rows, reach - 1, int(np.diff(looks, prepend=start)[waiting])):
            done = waiting
    return looks[:done], int(looks[done]) if done < len(looks) else None


def _next_outcome(line: Timeline, calendar: LookTimes, period: int, closes: bool) -> int:
    """Return the first period, from this one on, that may yet bring an outcome."""
    while True:
        period = _next_open(line, calendar, period) if closes else period
        if period not in calendar.washed_out:
            return period
        while period in calendar.washed_out:
            period += 1


def _next_open(line: Timeline, calendar: LookTimes, reach: int) -> int:
    """Return the first period from `reach` on whose time of day and of week has had a row."""
    day = calendar.clock.periods_in_days()
    if not day >= 1:
        return reach
    wall = as_wall(calendar.instants(np.arange(reach + int(7 * day) + 1)), calendar.zone)
    periods = line.period[line.present]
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


def tightest_at(calendar: LookTimes, start: int, every: Any, tightest: Any) -> float:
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
    r = shares * (-special.lambertw(-(alpha**2) * np.exp(-1), -1).real - 1)
    return np.asarray(np.sqrt((1 + 1 / r) * np.log((1 + r) / alpha**2)))
