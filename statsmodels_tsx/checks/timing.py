"""Tests for an effect that the formula lacks: before the flip, after lag K, or on other units."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..adjust.estimator import Filtered
from ..arrays import (
    FloatArray,
    demean,
    reciprocal,
    renumber,
    since_first,
    take,
)
from ..fit.run import Fit
from ..terms.normalized import Spillover
from .findings import Finding, Flips, normal_pvalue
from .search import ORDER, SUSPICIOUS, Effect, Search, SearchLine, convolve, whitener

EARLY, LATE, OTHERS = "effect before the flip", "effect after the last lag", "effect on other units"
LEVELS = {EARLY: 1e-3, LATE: 1e-2, OTHERS: 1e-3}
WIDTHS = (1, 2, 4, 8, 16)  # in lags, of the delayed effects among which a warning chooses


class MainResiduals:
    """The main fit's residuals. Under ``adjust=`` they lack the calendar, and are of one size."""

    def __init__(self, fit: Fit, resid: FloatArray) -> None:
        data, adjusted = fit.data, fit.solution.scores[0].adjusted
        self.fit, self.plain, self.weighted = fit, resid, resid
        self.calendar: FloatArray | float = 0.0
        self.weights: FloatArray | float = 1.0
        if not isinstance(adjusted, Filtered):
            return
        self.calendar, self.plain = adjusted.level, resid - data.control_basis.net(adjusted.level)
        # A residual's usual size is its unit's, and follows the calendar's level on one slope.
        unit, size = data.timeline.unit[data.rows], np.abs(self.plain)
        usual = size - demean(size, unit) + 0.05 * (size.mean() or 1)
        level = demean(adjusted.level, unit) / usual
        slope = level @ (size / usual) / (level @ level or 1)
        self.weights = 1 / (usual * (1 + slope * level).clip(0.3))
        # The rows that now weigh most may have other effects than the mean ones. Left in, the
        # difference would reach the other days through their calendar means.
        columns = data.centred(data.observed)[0]
        weighted = columns * self.weights
        change = np.linalg.lstsq(weighted @ columns.T, weighted @ self.plain, rcond=None)[0]
        explained = data.control_basis.net(adjusted.filter.less_calendar(change @ columns))
        self.weighted = self.weights * (self.plain - explained)


class Timing:
    """The tests for one arm."""

    def __init__(self, resid: MainResiduals, flips: Flips) -> None:
        self.resid, self.data = resid, resid.fit.data
        self.flips, self.design, self.line = flips, flips.assignment, SearchLine(self.data, flips)

    def findings(self) -> Iterator[Finding]:
        """Yield the tests that the design leaves open."""
        line, design = self.line, self.design
        if line.size <= line.last_lag + ORDER or not (design.independent_in_time or design.groups):
            return
        before, self.scores = line.scores()
        search = self._search(self.resid.weighted)
        yield Finding(EARLY, search.early(before).pvalue, lambda: self._too_early(search))
        if design.adaptive:  # An old flip moves today's outcome through the later probabilities.
            return
        yield self._late(search)
        if self._taken_as_separate():
            score, pvalue = self._on_others()
            yield Finding(OTHERS, pvalue, lambda: self._interferes(score))

    def _search(self, values: FloatArray) -> Search:
        """Lay out values of the fitted rows, less what a balanced design cancels in each period."""
        groups = self.design.groups
        if groups is not None and self.design.independent_in_time:
            values = demean(values, groups.group[self.design.flips_at(self.data.rows)])
        return Search(self.line, self.line.add_up(values, self.line.fitted))

    def _late(self, search: Search) -> Finding:
        """Return the test for an effect after the last lag that nothing else explains."""
        data, line, resid, scores = self.data, self.line, self.resid, self.scores
        late = search.late(scores)
        pvalue = late.pvalue
        if pvalue < SUSPICIOUS:
            effect = resid.fit.params[0] @ data.columns(data.observed)[0]
            if data.numeric_controls:
                # A control such as an earlier outcome carries old flips into the residuals. So the
                # effect must also show with the controls put back, and only levels taken out.
                plain = data.outcome - effect - resid.calendar
                plain -= plain.mean()
                for codes in data.groupings.values():
                    plain = demean(plain, codes)
                search = self._search(plain * resid.weights)
                late = search.late(scores)
                pvalue = max(pvalue, late.pvalue)
            if line.shows_build_up and (windows := data.window_id) is not None:
                # A percentage is a larger effect in those rows of a window in which the outcome is.
                y, row = data.outcome, since_first(line.period, windows)
                excess = y - demean(y, row[data.rows]) - y.mean()
                extra = effect * excess / np.copysign(np.abs(y).mean(), y.mean()) * resid.weights
                pvalue = max(pvalue, self._search(resid.weighted - extra).late(scores).pvalue)
            # Treatment that makes later periods unavailable moves the outcome beyond any carryover.
            p = take(self.design.mean(self.flips.arm), data.rows)
            if p.min() < p.max() and self._search(p - p.mean()).late(scores).pvalue < LEVELS[LATE]:
                pvalue = 1.0
        return Finding(LATE, pvalue, lambda: self._too_late(search, late))

    def _taken_as_separate(self) -> bool:
        """Return whether units with flips of their own run at one time, and lack a spillover."""
        line = self.data.timeline
        if len(line.units) < 2 or not (line.aligned and self.design.independent_units):
            return False
        return not any(
            isinstance(x, Spillover) and x.flips is self.design for x in self.data.ztildes
        )

    def _on_others(self) -> tuple[float, float]:
        """Return the score and the p-value of an effect on the other units, at lags 0 to K."""
        line, scores, period, resid = self.line, self.scores, self.line.period, self.resid.plain
        if period.max() > 4 * len(period):
            period = renumber(period)
        fitted = period[self.data.rows]
        sums = np.bincount(fitted, resid)
        if sums @ sums <= 1e-12 * (resid @ resid):  # Levels by period have absorbed it.
            return 0.0, 1.0
        others = line.add_up(sums[fitted] - resid, line.fitted)
        taps = whitener(others)[0]
        response = np.convolve(np.ones(line.window), np.ones(line.last_lag + 1))
        weights = np.convolve(np.convolve(response, taps[::-1]), taps)
        reached = scores.reached(line.from_start(others), weights)[line.ends]
        # Each unit's residuals hold its own flips too, so the flips of one time are summed.
        parts = np.bincount(period[self.flips.rows], reached * scores.values[line.ends])
        variance = 1.0 if scores.variance is None else scores.variance[line.ends]
        score, designed = float(parts.sum()), float(reached @ (reached * variance))
        return score, normal_pvalue(score, designed, float(parts @ parts))

    def _too_early(self, search: Search) -> str:
        data, name, line = self.data, self.design.name, self.line
        # Under blocks a flip's own score points to one lag, and its score given the others to two.
        lead = search.early(line.place(self.flips.scores, None, line.starts)).length
        return (
            f"{data.parameters.outcome} moves with {name} {data.timeline.clock.span(lead)} before "
            f"{name} takes effect, so the effects cannot be trusted. Check that the outcome and "
            "the schedule are on one clock and time zone, and that no one could act on the "
            "schedule early."
        )

    def _too_late(self, search: Search, late: Effect) -> str:
        data, name, line = self.data, self.design.name, self.line
        shape, width, clocks = np.arange(late.length, 0, -1.0), late.length, ""
        if not late.fades:
            scores = line.place(self.flips.scores, None, line.ends)
            found = {width: search.delayed(scores, width) for width in WIDTHS}
            width = max(found, key=lambda x: found[x].gain)
            late = found[width]
            shape = 1.0 * (np.arange(late.length, 0, -1) <= width)
            clocks = (
                " If that is no carryover, check that the outcome and the schedule are on one "
                "clock and time zone."
            )
        size, lag = self._size(search, late.weights, shape), line.last_lag + late.length
        return (
            f"{name} {'raises' if size > 0 else 'lowers'} {data.parameters.outcome} "
            f"{'up to ' * (width > 1)}{data.timeline.clock.span(lag)} later, beyond lag "
            f"{line.last_lag}, so the total misses roughly {float(f'{size:.2g}'):+,.12g}. Try K = "
            f"{lag}, and see by_horizon().{clocks}"
        )

    def _size(self, search: Search, weights: FloatArray, shape: FloatArray) -> float:
        """Return a late effect's total: its score over that of one whose total is 1."""
        line, design, scores = self.line, self.design, self.scores
        level = design.observed == self.flips.arm if design.arms else design.observed
        every = line.at(slice(0, len(level)))
        centred = line.add_up(level - design.mean(self.flips.arm), every)
        centred *= reciprocal(line.add_up(np.ones(len(level)), every))  # Sharing units were summed.
        effect = convolve(centred, np.append(np.zeros(line.last_lag + 1), shape))
        unit = self._search(effect[line.fitted] * self.resid.weights / shape.sum())
        weights = np.convolve(weights, search.taps)
        seen, expected = (
            scores.values @ scores.reached(line.after(x.values), weights) for x in (search, unit)
        )
        return float(seen / (expected or np.inf))

    def _interferes(self, score: float) -> str:
        return (
            f"{self.design.name} in one unit {'raises' if score > 0 else 'lowers'} "
            f"{self.data.parameters.outcome} in the others, so the total is not the gain from a "
            "rollout to all. Add a spillover() term; next time, let the units that affect each "
            "other share their flips, with design=tsx.Bernoulli(p, cluster=...)."
        )
