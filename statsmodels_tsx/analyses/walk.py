"""The walk over an experiment's looks: each look's rows, and the level of its intervals."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..arrays import BoolArray, FloatArray, IntArray
from ..fit.intervals import Pivot
from ..formula.inputs import Inputs
from ..formula.parse import parse
from ..inference.redraws import with_progress
from ..records import record
from ..terms.model_data import ModelData
from .looks import LookTimes, mixture_bounds, plan_looks, relearnt, spending_bounds, tightest_at

FEWEST_FLIPS = 20  # before the first look
SMALLEST_TAIL = 1e-100  # Quantiles of t further out are unreliable, and too large to matter.


@record
class Walk:
    """The looks that are complete. Each is the number of the first period that it leaves out."""

    looks: IntArray
    flips: IntArray  # before each look
    information: FloatArray  # at each; without a planned end, as a share of that at `tightest`
    start: int  # the period of the first flip
    last: int | None  # the look at the planned end
    following: int | None  # the next look; None after the planned end
    calendar: LookTimes
    period: IntArray  # of each of the caller's rows
    unused: int  # the rows from the planned end on
    warnings: tuple[str, ...]

    @classmethod
    def of(
        cls, inputs: Inputs, data: ModelData, treatment: str, every: Any, end: Any, tightest: Any
    ) -> Walk:
        """Return the looks at this treatment, given the arrays of all the rows.

        With a planned end, ``every=None`` is one look, at that end.
        """
        given, line, randomized = inputs.options, data.timeline, _randomized(data, treatment)
        calendar = LookTimes.of(line, inputs.table, given.time, given.unit)
        start = int(line.period[randomized].min())
        last = None if end is None else calendar.end(start, end)
        every = last - start if every is None and last is not None else every
        span = tightest_at(calendar, start, every, tightest)
        looks, following = plan_looks(data, calendar, start, every, last, given.gaps_off)

        periods = _flip_periods(data, treatment, randomized)
        # A baseline is learnt along time, so flips that several units make at once count as one.
        counted = np.searchsorted(periods if given.adjust is None else np.unique(periods), looks)
        looks = looks[(counted >= FEWEST_FLIPS) | (looks == last)]
        # The rows under a flip measure information also when a look falls inside a window.
        information = np.searchsorted(np.sort(line.period[randomized]), looks).astype(float)
        if last is None:
            # The first look's pace tells how much is to come, and no later data changes it.
            information /= information[:1] * span / (looks[:1] - start)
        elif given.adjust is not None:
            information = relearnt(information)

        period = np.full(data.sample.supplied, np.iinfo(np.int64).max)
        period[line.order] = line.period
        levelled = data.cells is not None or given.adjust is not None
        return cls(
            looks=looks,
            flips=np.searchsorted(periods, looks),
            information=information,
            start=start,
            last=last,
            following=following,
            calendar=calendar,
            period=period,
            unused=0 if last is None else int(np.count_nonzero(line.period[data.rows] >= last)),
            warnings=() if last is None or levelled else tuple(_straddled(data, treatment, looks)),
        )

    def __iter__(self) -> Iterator[int]:
        """Yield the looks, with a progress bar if they take long."""
        steps = [range(i, i + 1) for i in range(len(self.looks))]
        return with_progress(self.looks.tolist(), steps, "look")

    @property
    def times(self) -> pd.Index:
        """The time of each look."""
        return self.calendar.starts(self.looks)

    @property
    def shares(self) -> FloatArray:
        """The share of the planned time that has passed at each look."""
        assert self.last is not None
        return np.asarray((self.looks - self.start) / (self.last - self.start))

    def time_of(self, look: int | None) -> Any:
        """Return the time of any look."""
        return None if look is None else self.calendar.starts([look]).tolist()[0]

    def so_far(self, inputs: Inputs, look: int) -> Inputs:
        """Return the inputs of one look."""
        seen = self.period < look
        design = inputs.options.shared_design()
        if design is None or not design._needs_every_flip:
            return inputs.take(np.flatnonzero(seen))
        # A stratum's size is read from the table, so the later rows stay, without their outcomes.
        frame, parsed = inputs.table.frame, parse(inputs.formula)
        names = {x.name for x in parsed.factors[parsed.outcome].uses} & set(frame.columns)
        subset = seen if inputs.chosen is None else seen & inputs.chosen
        return inputs.with_columns({x: frame[x].where(seen) for x in names}).with_options(
            subset=subset
        )

    def tails(self, valid: BoolArray, alpha: float) -> FloatArray:
        """Return the two-sided level of each of the first looks, which together have `alpha`.

        A look that is not `valid` spends nothing, and gets NaN.
        """
        at, bounds = np.flatnonzero(valid), np.full(len(valid), np.nan)
        if self.last is None:
            bounds[at] = mixture_bounds(self.information[at], alpha)
        else:
            bounds[at] = _spending(tuple(self.information[at]), tuple(self.shares[at]), alpha)
        return np.asarray(2 * special.ndtr(-bounds))

    def intervals(self, totals: Sequence[Pivot | None], alpha: float) -> FloatArray:
        """Return the first looks' estimates, and the ends of intervals that hold over all looks."""
        pairs = zip(totals, self.tails(have_intervals(totals), alpha), strict=True)
        return np.reshape([interval_at(*pair) for pair in pairs], (-1, 3))


@lru_cache(maxsize=256)
def _spending(
    information: tuple[float, ...], shares: tuple[float, ...], alpha: float
) -> FloatArray:
    """Return `spending_bounds`, which many metrics and arms share."""
    return spending_bounds(np.array(information), np.array(shares), alpha)


def have_intervals(totals: Sequence[Pivot | None]) -> BoolArray:
    """Return which looks have a total with a standard error."""
    return np.array([x is not None and x.std_err >= 0 for x in totals], dtype=bool)


def interval_at(total: Pivot | None, tails: float) -> tuple[float, float, float]:
    """Return an estimate and its interval at one look's level, with NaN for what it lacks."""
    if total is None or np.isnan(tails):
        return np.nan if total is None else total.shown(total.value), np.nan, np.nan
    if tails < SMALLEST_TAIL:
        return total.shown(total.value), -1.0 if total.relative else -np.inf, np.inf
    return total.shown(total.value), *total.interval(tails)


def _randomized(data: ModelData, name: str) -> BoolArray:
    """Return the timeline rows of the subset whose treatment could have fallen otherwise."""
    flips, found = data.flips[name], np.ones(len(data.timeline), dtype=bool)
    for mask in (flips.is_observed, data.sample.chosen):
        found &= True if mask is None else mask
    return found & ~flips.is_certain


def _flip_periods(data: ModelData, name: str, randomized: BoolArray) -> IntArray:
    """Return the first period of each flip in these rows, in rising order."""
    period, flip_id = data.timeline.period[randomized], data.flips[name].flip_id
    if flip_id is not None:
        order = np.argsort(period, kind="stable")
        period = period[order][np.unique(flip_id[randomized][order], return_index=True)[1]]
    return np.sort(period)


def _straddled(data: ModelData, name: str, looks: IntArray) -> list[str]:
    """Return a warning if a group of flips with a fixed count is half done at several looks.

    Its level is then noise at those looks and cancels at the end, so the looks are less alike than
    the bounds assume.
    """
    flips = data.flips[name]
    if flips.groups is None:
        return []
    rows = flips.randomized_rows
    passed = pd.Series(np.searchsorted(looks, data.timeline.period[rows], "right"))
    by_group = passed.groupby(flips.groups.group[flips.flips_at(rows)])
    if (by_group.max() - by_group.min()).max() < 2:
        return []
    return [
        "The design's strata or blocks run over several looks, so false positives can exceed "
        "alpha. Pass absorb= with the column that names them, or adjust='auto'."
    ]
