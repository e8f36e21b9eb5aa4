"""Tests for an effect that comes before its flip, or after the last lag.

The residuals are summed by flip and compared with the flips at each distance. A sum is only
compared with flips that are later, or earlier, than all those that its rows may depend on. The
products then have mean zero however the effects vary, and whatever the outcome's distribution.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft

from ..adjust.estimator import main_estimator
from ..arrays import (
    FloatArray,
    IntArray,
    Rows,
    as_positions,
    chunks,
    first_rows,
    lay_out,
    runs,
    take,
)
from ..data.calendar import DAY, Clock
from ..terms.model_data import ModelData
from .findings import Finding, Flips, weighted_sum

FLIPS_AROUND = 24  # are searched on either side, or a day's flips if those are more
LONGEST_GAP = 8  # Longer gaps are shortened to this, so that memory follows the rows.
SUSPICIOUS = 0.05  # Below this p-value, a late effect is tested for having an innocent cause.


class _Scores(NamedTuple):
    """The flips' scores on a line, with their variance if it is not 1 everywhere."""

    values: FloatArray
    variance: FloatArray | None
    fair: bool


class _Peak(NamedTuple):
    """The clearest association between sums of residuals and flips."""

    pvalue: float
    distance: int | None  # in flips; None for the sum over all distances


def cross_products(early: FloatArray, late: FloatArray, reach: int) -> FloatArray:
    """Return the sums of early[i] * late[i + d] for d = 1, ..., reach.

    A long reach goes through the FFT in short blocks, whose cost hardly grows with the reach.
    """
    if reach <= FLIPS_AROUND:
        return np.correlate(np.concatenate([late[1:], np.zeros(reach)]), early)
    size = fft.next_fast_len(min(len(early), 14 * reach) + 2 * reach, real=True)
    width, spectrum = size - reach, np.zeros(size // 2 + 1, dtype=complex)
    total = math.ceil(len(early) / width)
    for these in chunks(total, 2 * size):
        start, count = these.start * width, min(these.stop, total) - these.start
        # Each block of `late` runs on into the next, and each block of `early` ends in zeros.
        blocks, ahead = np.zeros((2, count, size)), _fold(late[start + 1 :], count + 1, width)
        blocks[0, :, :width] = _fold(early[start:], count, width)
        blocks[1, :, :width], blocks[1, :, width:] = ahead[:-1], ahead[1:, :reach]
        spectra = fft.rfft(blocks)
        spectrum += (spectra[0].conj() * spectra[1]).sum(axis=0)
    return np.asarray(fft.irfft(spectrum, size)[:reach])


def _fold(values: FloatArray, rows: int, width: int) -> FloatArray:
    """Return the first values as a matrix, filled up with zeros."""
    if len(values) < rows * width:
        values = np.concatenate([values, np.zeros(rows * width - len(values))])
    return values[: rows * width].reshape(rows, width)


def _peak(sums: FloatArray, scores: _Scores, reach: int, forward: bool) -> _Peak:
    """Test the sums against the flips that lie up to `reach` places after them, or before."""
    # Taking out what its neighbour predicts removes most of a season or a trend. The neighbour on
    # the far side depends on none of the flips tested.
    near, far = (slice(1, None), slice(-1)) if forward else (slice(-1), slice(1, None))
    fresh = np.empty(len(sums))
    fresh[0 if forward else -1] = 0
    np.multiply(sums[far], -(sums[near] @ sums[far]) / (sums @ sums or 1), out=fresh[near])
    fresh += sums
    early, late = (fresh, scores.values) if forward else (scores.values, fresh)
    distance = int(np.abs(cross_products(early, late, reach)).argmax()) + 1
    ahead, behind = slice(distance, None), slice(-distance)
    pvalue = _test(fresh[behind if forward else ahead], scores, ahead if forward else behind)
    return _Peak(pvalue * reach, distance)


def _test(weights: FloatArray, scores: _Scores, at: slice) -> float:
    variance = None if scores.variance is None else scores.variance[at]
    return weighted_sum(weights, scores.values[at], variance, scores.fair)[1]


def _late_peak(sums: FloatArray, scores: _Scores, reach: int) -> _Peak:
    """Test the sums against each earlier flip, and against all of those together."""
    running = sums.cumsum()
    following = np.empty(len(sums))
    np.subtract(running[reach:], running[:-reach], out=following[:-reach])
    np.subtract(running[-1], running[-reach:], out=following[-reach:])
    pvalue = _test(following, scores, slice(None))
    single = _peak(sums, scores, reach, forward=False)
    if single.pvalue <= pvalue:
        return _Peak(2 * single.pvalue, single.distance)
    return _Peak(2 * pvalue, None)


class _Line:
    """One treatment's flips in time order, with the units further apart than the tests reach."""

    def __init__(self, data: ModelData, flips: Flips) -> None:
        line, design = data.timeline, flips.assignment
        self.data, self.flips = data, flips
        self.held = 1.0 if data.window_id is None else len(line) / (data.window_id.max() + 1)
        per_day = line.clock.periods_in(Clock("elapsed", DAY)) / self.held
        longest = min(line.longest, 4 * len(line) / max(len(line.units), 1)) / self.held
        wanted = math.ceil(per_day) if per_day > FLIPS_AROUND else FLIPS_AROUND
        self.reach = max(min(wanted, int(longest) - 1), 1)
        self.slots: IntArray | None = None  # each row's place; None if that is its number
        if design.flip_id is not None:
            self.slots = design.flip_id
            if len(line.units) > 1:
                # Units that share their flips lie on one stretch of the line.
                owner = line.unit[first_rows(design.flip_id)]
                if design.groups is None and not design.independent_units:
                    owner = data.pooling.cluster[first_rows(design.flip_id)]
                stretch = np.cumsum(np.diff(owner, prepend=owner[0]) != 0)
                self.slots = self.slots + self.reach * stretch[design.flip_id]
        elif len(line.units) > 1 and len(line.units) * (span := line.span) <= 2 * len(line):
            self.slots = line.unit * (span + self.reach)
            self.slots += line.period
        elif len(line.units) > 1 or not line.unbroken:
            steps = np.diff(line.period, prepend=line.period[0])
            self.slots = steps.clip(1, LONGEST_GAP, out=steps).cumsum(out=steps)
            self.slots += self.reach * line.unit
        self.size = len(line) if self.slots is None else int(self.slots.max()) + 1

    def add_up(self, values: FloatArray, rows: Rows) -> FloatArray:
        """Return the values summed at the places of these rows."""
        if self.slots is None and len(values) == self.size:
            return values
        at = rows if self.slots is None else self.slots[rows]
        if self.flips.assignment.flip_id is not None:
            return np.bincount(as_positions(at), values, self.size)
        placed = np.zeros(self.size)
        placed[at] = values
        return placed

    def _place(self, scores: FloatArray, variance: FloatArray | None, fair: bool) -> _Scores:
        flips = self.flips
        values = self.add_up(scores, flips.rows)
        if variance is not None:
            return _Scores(values, self.add_up(variance, flips.rows), fair)
        return _Scores(values, None if flips.n == self.size else values != 0, fair)

    def scores(self) -> tuple[_Scores, _Scores]:
        """Return what each flip adds to the flips before it, and to the flips after it."""
        flips, design = self.flips, self.flips.assignment
        groups, variance = design.groups, flips.live
        if groups is None or design.independent_in_time:
            if design.sampler is not None and design.sampler.inflation > 1:
                variance = design.sampler.inflation * (
                    np.ones(flips.n) if variance is None else variance
                )
            return (self._place(flips.scores, variance, flips.fair),) * 2
        # Given a group's count, the flips on one side show how many treatments are left.
        group = groups.group[design.flips_at(flips.rows)]
        order: Rows = slice(None)
        if (group[1:] < group[:-1]).any() or not design.independent_units:
            order = np.lexsort((self.data.timeline.period[flips.rows], group))
        level = flips.level[order]
        starts, counts = runs(group[order])
        rank, on = np.arange(flips.n) - starts.repeat(counts), level.cumsum(dtype=float)
        earlier = on - level - (on - level)[starts].repeat(counts)
        later = on[starts + counts - 1].repeat(counts) - on
        sides = []
        for others, left in ((later, counts.repeat(counts) - rank), (earlier, rank + 1)):
            chance = np.empty(flips.n)
            chance[order] = (level + others) / left
            sides.append(self._place(flips.level - chance, chance * (1 - chance), fair=False))
        return sides[0], sides[1]


class Timing:
    """The two tests for one arm."""

    def __init__(self, data: ModelData, flips: Flips, resid: FloatArray) -> None:
        self.data, self.flips, self.design, self.resid = data, flips, flips.assignment, resid
        self.line = _Line(data, flips)

    def findings(self) -> Iterator[Finding]:
        """Yield the tests that the design leaves open."""
        line, design = self.line, self.design
        if line.size <= line.reach or not (design.independent_in_time or design.groups):
            return
        forward, backward = line.scores()
        resid = self._within_periods(self.resid)
        early = _peak(line.add_up(resid, self.data.rows), forward, line.reach, forward=True)
        yield Finding("effect before the flip", early.pvalue, lambda: self._too_early(early))
        if design.adaptive:  # An old flip moves today's outcome through the later probabilities.
            return
        late = self._late(resid, backward)
        if late.pvalue < SUSPICIOUS:
            late, resid = self._confirm(late, backward)
        yield Finding("effect after the last lag", late.pvalue, lambda: self._too_late(late, resid))

    @cached_property
    def last_lag(self) -> int:
        """The oldest lag of this treatment in the formula."""
        spans = self.data.parameters.spans
        return max(x.last for column in spans for x in column if x.treatment == self.design.name)

    def _within_periods(self, values: FloatArray) -> FloatArray:
        """Remove what the units have in common, where a balanced design cancels it anyway."""
        groups = self.design.groups
        if groups is None or not self.design.independent_in_time:
            return values
        return _demean(values, groups.group[self.design.flips_at(self.data.rows)])

    def _late(self, values: FloatArray, scores: _Scores) -> _Peak:
        data, last = self.data, self.last_lag
        oldest = data.lagged.source.get(last)
        if oldest is None:
            oldest = data.timeline.earlier(data.rows, [last])[last]
        return _late_peak(self.line.add_up(values, oldest), scores, self.line.reach)

    def _confirm(self, late: _Peak, scores: _Scores) -> tuple[_Peak, FloatArray]:
        """Return the late effect that neither design nor controls explain, with its residuals."""
        data, p = self.data, take(self.design.mean(self.flips.arm), self.data.rows)
        # Treatment that makes later periods unavailable moves the outcome beyond any carryover.
        if p.min() < p.max() and self._late(p - p.mean(), scores).pvalue < 0.01:
            return late._replace(pvalue=1.0), self.resid
        if len(data.controls) == data.parameters.intercept:
            return late, self.resid
        # A control such as an earlier outcome carries old flips into the residuals. So the effect
        # must also show with the controls put back, and only levels taken out.
        for plain in self._without_effects():
            plain -= plain.mean()
            for codes in data.groupings.values():
                plain = _demean(plain, codes)
            found = self._late(self._within_periods(plain), scores)
            late = found._replace(pvalue=max(late.pvalue, found.pvalue))
            if late.pvalue >= SUSPICIOUS:
                break
        return late, plain

    def _without_effects(self) -> Iterator[FloatArray]:
        """Yield the outcome less its fitted effects: first nearly and cheaply, then exactly.

        The first keeps the part of the effects that the controls explain by chance.
        """
        data = self.data
        yield self.resid + data.outcome - data.control_basis.net(data.outcome)
        effects = main_estimator(data).solve(data, data.observed, data.outcome_all_rows).params[0]
        yield data.outcome - effects @ data.columns(data.observed)[0]

    def _shift(self, peak: _Peak, values: FloatArray, forward: bool) -> int:
        """Return by how many periods the outcome comes before the flip, or after it.

        The peak may be a flip off. The outcome's steps match the treatment's at one shift only.
        """
        data, held, skipped = self.data, self.line.held, 0 if forward else self.last_lag
        assert peak.distance is not None
        nearest = skipped + max(math.floor((peak.distance - 2) * held), 0)
        farthest = skipped + math.ceil((peak.distance + 1) * held)
        place = lay_out(data.timeline.unit, data.timeline.period, LONGEST_GAP)
        both, observed = np.full((2, place[-1] + 1), np.nan), self.design.observed
        both[0, place[data.rows]] = values
        both[1, place] = observed == self.flips.arm if self.design.arms else observed
        steps = np.nan_to_num(np.diff(both))
        early, late = steps if forward else steps[::-1]
        return nearest + int(np.abs(cross_products(early, late, farthest)[nearest:]).argmax()) + 1

    def _too_early(self, peak: _Peak) -> str:
        data, name = self.data, self.design.name
        shift = data.timeline.clock.span(self._shift(peak, self.resid, forward=True))
        return (
            f"{data.parameters.outcome} moves with {name} {shift} before {name} takes effect, so "
            "the effects cannot be trusted. Check that the outcome and the schedule are on one "
            "clock and time zone, and that no one could act on the schedule early."
        )

    def _too_late(self, peak: _Peak, resid: FloatArray) -> str:
        data, name, last = self.data, self.design.name, self.last_lag
        if peak.distance is None:
            return (
                f"{data.parameters.outcome} moves with {name} beyond lag {last}, summed over the "
                f"next {data.timeline.clock.span(round(self.line.reach * self.line.held))}, which "
                "the total misses. Use more lags."
            )
        lag = self._shift(peak, resid, forward=False)
        return (
            f"{data.parameters.outcome} moves with {name} {data.timeline.clock.span(lag)} later, "
            f"beyond lag {last}, which the total misses. If that is carryover, use lags up to "
            f"{lag} or more; else check that the outcome and the schedule are on one clock and "
            "time zone."
        )


def _demean(values: FloatArray, codes: IntArray) -> FloatArray:
    return np.asarray(values - (np.bincount(codes, values) / np.bincount(codes).clip(1))[codes])
