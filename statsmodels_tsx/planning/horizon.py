"""How long a history is, in which seasons, and which of its rows make an experiment."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..arrays import BoolArray, IntArray, demean, runs, since_first
from ..data.calendar import DAY, MOST_PERIODS, Clock
from ..data.windows import names_windows, window_length
from ..errors import Refused, whole_number
from ..formula.problem import Problem
from ..records import cached_property, record
from ..terms.parameters import Estimand

MOST_ROWS = MOST_PERIODS  # of a simulated experiment that is larger than its history
MOST_STRETCHES = 12  # of its history, on which a shorter experiment is simulated


@record
class CopiedRows:
    """The rows of a simulated experiment, sorted by unit and period."""

    source: IntArray  # the row of the history's timeline that each one copies
    unit: IntArray
    period: IntArray
    lap: IntArray  # how often the history has run out before it
    twin: IntArray  # how many of the other units are earlier copies of the same unit
    fitted: BoolArray

    @property
    def has_copies(self) -> bool:
        """Whether any row of the history is used twice."""
        return bool(self.lap.any() or self.twin.any())


@record
class Horizon:
    """The size of an experiment, beside the history that stands in for it."""

    history: Problem
    window: int  # the periods for which a flip is usually held
    n_periods: int
    n_units: int

    @classmethod
    def of(cls, history: Problem, window: Any, n_periods: Any, n_units: Any) -> Horizon:
        """Return the horizon that these arguments ask for; by default the history's own."""
        data, line, length = history.data, history.data.timeline, 1
        if window is not None and not names_windows(window, history.table):
            length = window_length(window, line.clock)
        elif data.window_id is not None:
            sizes = runs(data.window_id[line.present])[1]
            length = int(np.median(sizes))
        have = max(len(line.units), 1)
        periods = (
            line.span if n_periods is None else window_length(n_periods, line.clock, "n_periods")
        )
        units = have if n_units is None else whole_number(n_units, "n_units", 1)
        rows = len(line) * max(periods, line.span) * units // (line.span * have)
        if rows > max(MOST_ROWS, len(line)) or (n_periods is not None and periods > MOST_PERIODS):
            raise Refused(
                f"n_periods={periods:,} with n_units={units:,} is too large to simulate: the most "
                f"is {MOST_ROWS:,} periods or rows. Use fewer, or longer periods."
            )
        if periods > line.span and history.spec.depth and window is None and length > 1:
            raise Refused(
                "The design sets its own windows, so with lagged controls it cannot be planned "
                "beyond its history. Give a longer history, or plan with window=."
            )
        if units != have and any(x.estimand is Estimand.SPILLOVER for x in data.parameters.curves):
            raise Refused(
                f"n_units={units} cannot be planned with spillover, since other units have other "
                "neighbours. Give a history of the units that will take part."
            )
        for flip in (x.flip_id for x in data.flips.values() if units > have):
            if flip is not None and since_first(line.unit, flip).any():
                raise Refused(
                    f"n_units={units} is more than the history's {have}, and the design does not "
                    "say which flips the new units would share. Reduce the history to one unit "
                    "for each cluster."
                )
        return cls(history, length, periods, units)

    @property
    def history_units(self) -> int:
        """The number of units in the history."""
        return max(len(self.history.data.timeline.units), 1)

    @property
    def ties_laps(self) -> bool:
        """Whether the history is repeated under flips that follow one pattern within a unit."""
        data = self.history.data
        tied = any(x.groups is None and not x.independent_in_time for x in data.flips.values())
        return tied and self.n_periods > data.timeline.span

    @cached_property
    def _extent(self) -> int:
        """The history's periods, with the night after its last day if it is closed at night."""
        line = self.history.data.timeline
        gap = int(np.diff(np.unique(line.period)).max(initial=1)) - 1
        return line.span + gap * (gap < line.clock.periods_in_days(3))

    @cached_property
    def season(self) -> int:
        """A week, a day or a year in periods if the history holds two, else its strongest cycle."""
        data, line = self.history.data, self.history.data.timeline
        for season in (Clock("wall", 7 * DAY), Clock("wall", DAY), Clock("month", 12)):
            length = line.clock.periods_in(season)
            if 1 < length <= self._extent / 2 and float(length).is_integer():
                return int(length)
        period, unit, y = line.period[data.rows], line.unit[data.rows], data.outcome
        if line.span > 10 * len(period):
            return 1
        centred = demean(y, unit)
        spectrum = np.abs(np.fft.rfft(np.bincount(period, centred), 2 * line.span)) ** 2
        covariance = np.fft.irfft(spectrum)[: line.span // 2 + 1]
        # Past the first dip, a peak is a cycle and not mere persistence.
        later = np.where(np.cumsum(covariance < 0) > 0, covariance, 0)
        return int(later.argmax()) if later.max() > 0.3 * covariance[0] else 1

    @cached_property
    def lap_length(self) -> int:
        """The periods that are repeated: whole seasons and whole windows, if the history allows."""
        span, depth = self.history.data.timeline.span, self.history.spec.depth
        for step, most in ((math.lcm(self.season, self.window), self._extent), (self.window, span)):
            length = (most if self.season > 1 else span) // step * step
            if length > depth:
                return length
        return span

    @cached_property
    def starts(self) -> list[int]:
        """The first periods of the stretches that stand for the whole history, the latest first.

        They are evenly spread, and begin with a window. One that is mostly a gap is left out.
        """
        data, span = self.history.data, self.history.data.timeline.span
        count = min(-(-span // self.n_periods), MOST_STRETCHES)
        last = max(span - self.n_periods, 0) // self.window
        starts = np.unique(np.linspace(last, 0, count).round().astype(int))[::-1] * self.window
        periods = np.sort(data.timeline.period[data.rows])
        rows = np.searchsorted(periods, starts + self.n_periods) - np.searchsorted(periods, starts)
        return [int(x) for x in starts[2 * rows >= rows.max()]]

    def lay_out(self, start: int, rng: np.random.Generator) -> CopiedRows:
        """Return the rows of one experiment, which begins at one of `starts`.

        The history's periods and units are used equally often, as far as whole numbers allow. Drawn
        with replacement, a few weeks would often be all the same week, which has no noise at all
        once the hour of the week is absorbed.
        """
        line, depth = self.history.data.timeline, self.history.spec.depth
        rows = np.flatnonzero(line.present)
        if self.n_periods <= line.span:
            lap, period, end = 0 * rows, line.period[rows] - start, self.n_periods
        else:
            # A lag across a join would see a jump that no real series makes. So the periods that
            # the lags need are not fitted in any lap, and are made up for at the end.
            laps, rest = divmod(self.n_periods - depth, self.lap_length - depth)
            rows = rows[line.period[rows] < self.lap_length]
            lap, rows = np.repeat(np.arange(laps + 1), len(rows)), np.tile(rows, laps + 1)
            period = line.period[rows] + lap * self.lap_length
            end = laps * self.lap_length + (rest and rest + depth)
        have = self.history_units
        copies = np.full(have, self.n_units // have)
        if self.n_units % have:
            copies[rng.permutation(have)[: self.n_units % have]] += 1
        counts = copies[line.unit[rows]] * ((period >= 0) & (period < end))
        at = np.repeat(np.arange(len(rows)), counts)
        twin = np.arange(len(at)) - (np.cumsum(counts) - counts)[at]
        unit = twin * have + line.unit[rows[at]]
        order = np.argsort(unit, kind="stable")
        at = at[order]
        fitted = (lap[at] == 0) | (line.period[rows[at]] >= depth)
        return CopiedRows(rows[at], unit[order], period[at], lap[at], twin[order], fitted)
