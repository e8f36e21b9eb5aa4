"""The frame and the options of a simulated experiment, made from those of the history."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import IntArray, as_positions, pair_codes
from ..data.calendars import DAY, Clock
from ..data.grid import Grid
from ..data.table import is_vector
from ..data.windows import names_windows
from ..errors import Refused
from ..formula.parse import parse
from ..formula.sample import cross, read_absorb
from .horizon import Horizon, Layout
from .inputs import PlanInputs
from .labels import renew
from .noise import Copies, noise

BASELINE = "_baseline"  # the control that stands for adjust= among copies
MERGED = "merged cells"  # the column that stands for absorbed cells which the history holds once


@dataclass(frozen=True, eq=False)
class Experiment:
    """The rows of an experiment, before any treatment."""

    inputs: PlanInputs
    rows: pd.DataFrame  # as a function of the rows should see them
    copies: Copies | None = None  # if any row of the history is used twice


@dataclass(frozen=True, eq=False)
class Stage:
    """Makes experiments of one size from a history."""

    inputs: PlanInputs
    horizon: Horizon
    cycle: int = 0  # if the absorbed cells had to be merged, the seasons after which they recur

    @classmethod
    def of(cls, inputs: PlanInputs, n_periods: Any, n_units: Any) -> Stage:
        """Return the stage for this size.

        A history that holds most absorbed cells once cannot tell their levels from its noise. The
        noise is then measured around each unit's mean at that time of the season.
        """
        options, cycle = inputs.options, 0
        if options.absorb is not None and n_periods is not None:
            bare = inputs.with_options(absorb=None).problem()
            horizon, line = Horizon.of(bare, options.window, n_periods, n_units), bare.data.timeline
            others = [MERGED]
            for columns in read_absorb(options.absorb, Grid(bare.table, line)):
                sizes = np.bincount(cross(columns, bare.data.rows))
                if horizon.n_periods <= line.span or 2 * np.sum(sizes == 1) <= sizes.sum():
                    others.append(":".join(x.name for x in columns))
                elif horizon.season == line.clock.periods_in(Clock("wall", DAY)):
                    cycle = 7
                else:
                    cycle = math.ceil(len(sizes) / horizon.history_units / horizon.season)
            if cycle:
                merged = np.zeros(len(bare.table), dtype=np.intp)
                merged[line.order] = pair_codes(line.unit, line.period % horizon.season)
                inputs = replace(inputs, history=inputs.history.assign(**{MERGED: merged}))
                inputs = inputs.with_options(absorb=" + ".join(others))
        return cls(inputs, Horizon.of(inputs.problem(), options.window, n_periods, n_units), cycle)

    @property
    def is_random(self) -> bool:
        """Whether experiments differ in their rows, and not only in their flips."""
        return self.horizon.n_units % self.horizon.history_units > 0 or self.horizon.ties_laps

    def experiment(self, rng: np.random.Generator) -> Experiment:
        """Return the history's rows, cut or repeated to the size of the experiment."""
        horizon, line = self.horizon, self.horizon.history.data.timeline
        if (horizon.n_periods, horizon.n_units) == (line.span, horizon.history_units):
            return Experiment(self.inputs, self.inputs.history)
        layout = horizon.lay_out(rng)
        if layout.has_copies:
            return self._repeated(layout, rng)
        inputs = self._cut(layout.source)
        return Experiment(inputs, inputs.history)

    def _take(self, inputs: PlanInputs, rows: IntArray, layout: Layout | None = None) -> PlanInputs:
        """Return the inputs on these rows of the timeline; given their layout, as copies."""
        table, options = self.horizon.history.table, inputs.options
        at = as_positions(self.horizon.history.data.timeline.order)[rows]

        def moved(value: Any) -> Any:
            if is_vector(value) and len(value) == len(table):
                value = table.align(value, "A variable")
            elif not (
                isinstance(value, (pd.DataFrame, np.ndarray)) and value.shape[:1] == (len(table),)
            ):
                return value
            if isinstance(value, np.ndarray):
                return value[at]
            return value.iloc[at].reset_index(drop=True) if layout else value.iloc[at]

        def renewed(value: Any) -> Any:
            value = moved(value)
            if layout and isinstance(value, pd.Series):
                return renew(value, layout, self.horizon, False)
            return value

        subset = layout.fitted if layout else np.ones(len(at), dtype=bool)
        if options.subset is not None:
            subset = subset & table.mask(options.subset)[at]
        design, frame = options.shared_design(), inputs.history
        if layout:
            levels = (x for x in table.index.names if x and x not in frame)
            frame = frame.assign(**{name: table.column(name, "") for name in levels})
        scope = {name: moved(x) for name, x in inputs.scope.items()}
        inputs = replace(inputs, history=moved(frame), scope=scope, per=moved(inputs.per))
        return inputs.with_options(
            p=None,
            design=design and design._with_arrays(renewed),
            time=moved(options.time),
            unit=moved(options.unit),
            window=moved(options.window),
            absorb=renewed(options.absorb),
            subset=None if subset.all() else subset,
        )

    def _cut(self, rows: IntArray) -> PlanInputs:
        """Return the inputs on some rows of the timeline. The periods before them serve adjust=."""
        inputs, line = self.inputs, self.horizon.history.data.timeline
        earlier = (line.period < line.period[rows].min()) & np.isin(line.unit, line.unit[rows])
        earlier &= np.isfinite(self.horizon.history.data.outcome_all_rows)
        if self.horizon.history.data.adjustment is None or not earlier.any():
            return self._take(inputs, rows)
        for name in ("time", "unit"):  # The two frames are matched by the names of their columns.
            if is_vector(value := getattr(inputs.options, name)):
                column = {f"given {name}": self.horizon.history.table.align(value, f"{name}=")}
                inputs = replace(inputs, history=inputs.history.assign(**column))
                inputs = inputs.with_options(**{name: f"given {name}"})
        before = inputs.history.iloc[as_positions(line.order)[earlier]]
        return self._take(inputs, rows).with_options(history=before)

    def _with_baseline(self, layout: Layout) -> PlanInputs:
        """Return the inputs with a control in place of the parts of adjust= that would see copies.

        The calendar and the other units would predict a row exactly from its copy. So they are
        learnt where each row occurs once, and what they predict travels with the row.
        """
        inputs, line = self.inputs, self.horizon.history.data.timeline
        rows = np.unique(layout.source)
        once = self._cut(rows)
        procedure = once.procedure(once.problem())
        data, estimator = procedure.data, procedure.estimator
        assert data.adjustment is not None
        parts = tuple(x for x in data.arrangement.parts if x != "past")
        past = "past" if len(parts) < len(data.arrangement.parts) else None
        if parts:
            learnt = replace(data, adjustment=replace(data.adjustment, asked=parts))
            column = np.full(len(inputs.history), np.nan)
            at = as_positions(line.order)[rows][data.positions]
            column[at] = noise(procedure)[0] - estimator.null_residuals(learnt)
            frame = inputs.history.assign(**{BASELINE: column})
            inputs = replace(inputs, formula=f"{inputs.formula} + {BASELINE}", history=frame)
        return inputs.with_options(adjust=past)

    def _repeated(self, layout: Layout, rng: np.random.Generator) -> Experiment:
        """Return an experiment in which some rows of the history occur more than once."""
        inputs, horizon, history = self.inputs, self.horizon, self.horizon.history
        options, table, problem = inputs.options, history.table, history
        if history.data.adjustment is not None:
            inputs = self._with_baseline(layout)
            problem = inputs.with_options(adjust=None).problem()
        at = as_positions(history.data.timeline.order)[layout.source]
        procedure, variances = inputs.procedure(problem), np.full(len(table), np.nan)
        resid, free = noise(procedure)
        variances[procedure.data.positions] = np.square(resid) * len(resid) / free

        inputs, window = self._take(inputs, layout.source, layout), options.window
        if names_windows(window, table):
            window = layout.lap * len(table) + pd.factorize(table.read(window, "window")[0])[0][at]
        elif window is not None:
            window = horizon.window
        unit = layout.unit if layout.twin.any() else inputs.options.unit
        inputs = inputs.with_options(time=layout.period, freq=1, unit=unit, window=window)
        copies = inputs.history.loc[:, ~inputs.history.columns.duplicated()]
        units = options.unit if isinstance(options.unit, str) else None
        rows = pd.DataFrame({k: renew(x, layout, horizon, k == units) for k, x in copies.items()})
        # A control must still be the one that went with its outcome, even if it is a trend.
        kept = [*parse(inputs.formula).variables, *[inputs.per] * isinstance(inputs.per, str)]
        frame = rows.assign(**{name: copies[name] for name in kept if name in copies})
        if self.cycle:
            # As many cells as the experiment will have, each made of different rows of the history.
            season, place = np.divmod(layout.period, horizon.season)
            run = season * self.cycle // (season.max() + 1)
            frame[MERGED] = pair_codes(layout.unit, run * horizon.season + place)
        signs = None
        if horizon.ties_laps:
            if horizon.lap_length < 2 * horizon.window:
                raise Refused(
                    "The design compares a unit's windows with each other, but the history holds "
                    "only one. Give a history of two windows or more."
                )
            stretch = pair_codes(layout.unit, layout.lap)
            signs = rng.choice([-1.0, 1.0], stretch.max() + 1)[stretch]
        return Experiment(replace(inputs, history=frame), rows, Copies(at, variances[at], signs))
