"""Periods in which nothing was given, so that the rows after them keep their lags.

They are the absent periods of ``gaps="off"`` and ``before="off"``, and the washouts of windows.
Each is a row of the timeline that holds no flip, is in the control arm, and is not fitted.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ..arrays import BoolArray, IntArray, as_positions, as_rows, first_rows, pair_codes, runs, take
from ..data.calendar import MOST_PERIODS
from ..data.timeline import Timeline
from ..data.windows import Grid
from ..designs.base import Assignment, Design, Pooling
from ..errors import Refused, show
from ..records import record
from .coding import Covariate, Labels

# Blanks at a window's edge are a washout if this share of the windows has them.
WITH_WASHOUT = 0.9


@record
class Untreated:
    """Which periods are known to have been off."""

    gaps: bool = False
    before: bool = False
    blanks: bool = False  # all rows that lack a treatment, where no windows show the washouts
    lookback: int = 0  # the periods before the oldest lag that the estimator needs too


@record
class Filled:
    """The rows with the untreated periods among them."""

    grid: Grid
    pooling: Pooling
    source: IntArray | None  # if periods were added: each row's place on the timeline without them
    washout: BoolArray | None
    words: str  # what was taken to be off

    @classmethod
    def of(
        cls,
        grid: Grid,
        design: Design,
        flips: Collection[Assignment],
        untreated: Untreated,
        oldest: int,
    ) -> Filled:
        """Return the rows with the untreated periods that lags up to `oldest` can reach."""
        depth, source, words = oldest + untreated.lookback, None, []
        washout = _washouts(grid, flips, untreated.blanks) if depth else None
        words += ["in washouts"] * (washout is not None)
        if untreated.gaps:
            line, source = grid.line.fill_gaps(depth)
            grid = _on_line(grid, line, source)
            words += ["in absent periods"] * (line.absent is not None)
        pooling = design._pooling(grid)  # A design counts from a unit's first row.
        if untreated.before and depth:
            line, row = _lead_in(grid.line, depth)
            pooling = pooling.take(row)
            if pooling.noun == "period":
                earlier = grid.period[row] - line.period
                pooling = replace(pooling, position=pooling.position - earlier)
            grid, source = _on_line(grid, line, row), row if source is None else source[row]
            words += ["before the first row"]
        if grid.line.absent is None:
            source = None
        elif washout is not None:
            washout = washout[source] & ~grid.line.absent
        return cls(grid, pooling, source, washout, " and ".join(words))

    @property
    def off(self) -> BoolArray | None:
        """The untreated rows, if there are any."""
        absent, washout = self.grid.line.absent, self.washout
        return washout if absent is None else absent if washout is None else absent | washout

    @property
    def windows(self) -> IntArray | None:
        """Each row's window. An untreated period holds no flip, so it shares no window."""
        if self.grid.window_id is None or self.off is None:
            return self.grid.window_id
        return _set_apart(self.grid.window_id, self.off)

    def known(self, has_treatment: BoolArray | None) -> BoolArray | None:
        """Return the rows that can serve as lags, given those that have a treatment."""
        if has_treatment is None or self.washout is None:
            return has_treatment
        return has_treatment | self.washout

    def variable(self, value: Covariate) -> Covariate:
        """Return a variable on these rows, missing in the absent periods."""
        source, absent = self.source, self.grid.line.absent
        if source is None or absent is None:
            return value
        if isinstance(value, Labels):
            return replace(value, codes=np.where(absent, -1, value.codes[source]))
        return replace(value, values=np.where(absent, np.nan, value.values[:, source]))

    def treatment(self, flips: Assignment) -> Assignment:
        """Return a treatment on these rows, in its control arm in the untreated ones."""
        if (off := self.off) is None:
            return flips
        if not flips.arms:
            raise Refused(
                f"Treatment {show(flips.name)} is a dose, so it cannot be off {self.words}. Leave "
                "gaps= and before= out."
            )
        source = np.arange(len(off)) if self.source is None else self.source
        flip_id = None if flips.flip_id is None else _set_apart(flips.flip_id[source], off)
        first = slice(None) if flip_id is None else first_rows(flip_id)
        old = flips.flips_at(source[first])
        sampler = flips.sampler and flips.sampler.switched_off(old, off[first])
        if flips.sampler and not sampler:
            raise Refused(f"This design ({flips.description}) cannot be off {self.words}.")
        seen, absent = flips.is_observed, self.grid.line.absent
        return replace(
            flips,
            observed=flips.observed[source] * ~off,
            is_observed=seen if seen is None or absent is None else seen[source] | absent,
            moments=np.where(off, np.eye(len(flips.arms), 1), take(flips.moments, source)),
            flip_id=flip_id,
            sampler=sampler,
            description=f"{flips.description}; off {self.words}",
        )


def _on_line(grid: Grid, line: Timeline, source: IntArray) -> Grid:
    return replace(grid, line=line, window=None if grid.window is None else grid.window[source])


def _set_apart(codes: IntArray, off: BoolArray) -> IntArray:
    """Return the codes renumbered so that each untreated row has one of its own."""
    return pair_codes(codes, np.where(off, np.arange(len(codes)), len(codes)))


def _lead_in(line: Timeline, depth: int) -> tuple[Timeline, IntArray]:
    """Return the timeline with `depth` absent periods before each unit, as `fill_gaps` would."""
    starts = runs(line.unit)[0]
    if depth * len(starts) > max(MOST_PERIODS, len(line)):
        raise Refused(f"before='off' would add {depth * len(starts):,} periods. Use fewer lags.")
    at = starts.repeat(depth)
    source = np.insert(np.arange(len(line)), at, at)
    period = np.insert(line.period, at, line.period[at] + np.tile(range(-depth, 0), len(starts)))
    order = as_rows(as_positions(line.order)[source])
    return replace(line, order=order, unit=line.unit[source], period=period), source


def _washouts(grid: Grid, flips: Collection[Assignment], every_blank: bool) -> BoolArray | None:
    """Return the blank rows with which nearly all windows begin, or end; None if there are none.

    Other blanks are treatments that went unrecorded, and a row that has one as a lag is dropped.
    """
    if any(x.is_observed is None or not x.arms for x in flips):
        return None
    known = np.logical_or.reduce([x.is_observed for x in flips if x.is_observed is not None])
    if grid.window_id is None:
        return ~known if every_blank else None
    ahead = _opening_blanks(grid.unit, grid.window_id, grid.period, known)
    behind = _opening_blanks(*(x[::-1] for x in (grid.unit, grid.window_id, -grid.period, known)))
    found = ahead | behind[::-1]
    return found if found.any() else None


def _opening_blanks(
    unit: IntArray, window: IntArray, period: IntArray, known: BoolArray
) -> BoolArray:
    """Return the rows of a washout that opens the windows. A unit's first window needs none."""
    starts, sizes = runs(window)
    elapsed = period - period[starts].repeat(sizes)
    waits = np.minimum.reduceat(np.where(known, elapsed, np.inf), starts)
    later = waits[(np.diff(unit[starts], prepend=-1) == 0) & np.isfinite(waits)]
    if len(later) < 2 or np.mean(later > 0) < WITH_WASHOUT:
        return np.zeros(len(known), dtype=bool)
    return np.asarray(elapsed < np.minimum(waits, np.median(later)).repeat(sizes))
