"""A history of the wanted length: its last periods, or a bootstrap that respects its season."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import BoolArray, IntArray, as_positions, first_rows, reciprocal
from ..data.calendars import DAY, Clock
from ..data.table import is_vector
from ..data.windows import names_windows, window_length
from ..effects.model_data import ModelData
from ..formula.problem import Problem
from .trials import PlanInputs


def season_length(data: ModelData) -> int:
    """Return a week or a day in periods if the history holds two, else its strongest cycle."""
    line = data.timeline
    span = line.span
    for season in (Clock("wall", 7 * DAY), Clock("wall", DAY), Clock("month", 12)):
        length = line.clock.periods_in(season)
        if 1 < length <= span / 2 and float(length).is_integer():
            return int(length)
    period, unit, y = line.period[data.rows], line.unit[data.rows], data.outcome
    if span > 10 * len(period):
        return 1
    centred = y - (np.bincount(unit, y) * reciprocal(np.bincount(unit) * 1.0))[unit]
    spectrum = np.abs(np.fft.rfft(np.bincount(period, centred), 2 * span)) ** 2
    covariance = np.fft.irfft(spectrum)[: span // 2 + 1]
    # Past the first dip, a peak is a cycle and not mere persistence.
    later = np.where(np.cumsum(covariance < 0) > 0, covariance, 0)
    return int(later.argmax()) if later.max() > 0.3 * covariance[0] else 1


@dataclass(frozen=True, eq=False)
class Resample:
    """For each new period: the period that it copies, its block, and whether it is fitted."""

    source: IntArray
    block: IntArray
    fitted: BoolArray


@dataclass(frozen=True, eq=False)
class Horizon:
    """How a history is cut and joined to reach another length."""

    span: int
    wanted: int
    cuts: IntArray  # the periods that split no window or block of the design
    season: int
    depth: int  # how far back the outcome and the controls look

    @classmethod
    def of(cls, problem: Problem, inputs: PlanInputs, wanted: int) -> Horizon:
        """Return the horizon of this length."""
        line, window = problem.data.timeline, inputs.options.window
        span, depth = line.span, problem.spec.depth
        free = np.ones(span + 1, dtype=bool)
        if names_windows(window, problem.table):
            if problem.data.window_id is not None:
                inside = np.delete(np.arange(len(line)), first_rows(problem.data.window_id))
                free[line.period[inside]] = False
        elif window is not None:
            free = np.arange(span + 1) % window_length(window, line.clock) == 0
        cuts = np.flatnonzero(free)[:: max(x.dependence_span for x in problem.data.flips.values())]
        if wanted > span and depth and window is None and problem.data.window_id is not None:
            raise ValueError(
                f"{inputs.options.design!r} sets its own windows, so with lagged controls it "
                "cannot be planned beyond its history. Give a longer history, or plan with window=."
            )
        if len(cuts) == 1 and wanted > span:
            cuts = np.append(cuts, span)
        return cls(span, wanted, cuts, season_length(problem.data) if wanted > span else 1, depth)

    def _cut_before(self, period: int) -> int:
        return int(self.cuts[np.searchsorted(self.cuts, max(period, 0), "right") - 1])

    @property
    def edges(self) -> list[int]:
        """The ends of the blocks: whole seasons, and long enough to keep persistence."""
        seasonal = self.cuts[self.cuts % self.season == 0]
        seasonal = seasonal if seasonal[-1] > max(self.depth, self.span / 2) else self.cuts
        shortest, edges = max(2 * self.span ** (1 / 3), 4 * self.depth), [0]
        for cut in seasonal.tolist():
            if cut - edges[-1] >= shortest and seasonal[-1] - cut >= shortest:
                edges.append(cut)
        return [*edges, int(seasonal[-1])]

    def draw(self, rng: np.random.Generator) -> Resample:
        """Return the periods of one experiment.

        A lag across a join would see a jump that no real series makes, so each block comes with
        the periods that its lags need, and those are not fitted.
        """
        if self.wanted <= self.span:
            source = self._cut_before(self.span - self.wanted) + np.arange(self.wanted)
            return Resample(source, 0 * source, source >= 0)
        edges, needed = self.edges, self.wanted - self.depth
        sources, fitted = [], []
        while needed > 0:
            i = rng.integers(len(edges) - 1)
            start = max(edges[i], self.depth)
            end = min(max(edges[i + 1], start + 1), start + needed)
            sources.append(np.arange(self._cut_before(start - self.depth), end))
            fitted.append(sources[-1] >= start)
            needed -= end - start
        block = np.repeat(np.arange(len(sources)), [len(x) for x in sources])
        return Resample(np.concatenate(sources), block, np.concatenate(fitted))


def resample_history(problem: Problem, inputs: PlanInputs, resample: Resample) -> PlanInputs:
    """Return the setting on the history's rows in these periods, one after another."""
    line, table, options = problem.data.timeline, problem.table, inputs.options
    by_period = np.argsort(line.period, kind="stable")
    if line.absent is not None:
        by_period = by_period[~line.absent[by_period]]
    low, high = (
        np.searchsorted(line.period[by_period], resample.source, x) for x in ("left", "right")
    )
    period = np.repeat(np.arange(len(low)), high - low)
    rows = by_period[(high - np.cumsum(high - low))[period] + np.arange(len(period))]
    at = as_positions(line.order)[rows]

    def moved(value: Any) -> Any:
        if is_vector(value) and len(value) == len(table):
            value = table.align(value, "A variable")
        elif not (
            isinstance(value, (pd.DataFrame, np.ndarray)) and value.shape[:1] == (len(table),)
        ):
            return value
        return value[at] if isinstance(value, np.ndarray) else value.iloc[at].reset_index(drop=True)

    window = options.window
    if names_windows(window, table):
        labels = pd.factorize(table.read(window, "window")[0])[0]
        window = resample.block[period] * len(table) + labels[at]
    elif window is not None:
        window = window_length(window, line.clock)
    subset = resample.fitted[period]
    if options.subset is not None:
        subset &= table.mask(options.subset)[at]
    design = options.shared_design()
    staged = replace(
        options,
        p=None,
        design=design and design._with_arrays(moved),
        time=period,
        freq=1,
        unit=moved(options.unit),
        window=window,
        absorb=moved(options.absorb),
        subset=subset,
    )
    levels = {x: table.column(x, "") for x in table.index.names if x and x not in table.frame}
    history = moved(table.frame.assign(**levels))
    return PlanInputs(
        inputs.formula, history, {k: moved(x) for k, x in inputs.scope.items()}, staged
    )
