"""The frame and the options of a simulated experiment, made from those of the history."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import FloatArray, IntArray, as_positions, first_rows, pair_codes
from ..data.calendars import DAY, Clock
from ..data.grid import Grid
from ..data.table import is_vector
from ..data.windows import names_windows
from ..formula.parse import parse
from ..formula.sample import cross, read_absorb
from .horizon import Horizon, Layout
from .inputs import PlanInputs

MERGED = "merged cells"  # the column that stands for absorbed cells which the history holds once


@dataclass(frozen=True, eq=False)
class Experiment:
    """The rows of an experiment, before any treatment."""

    inputs: PlanInputs
    rows: pd.DataFrame  # as a function of the rows should see them
    variances: FloatArray | None = None  # of each row's noise in the history, if rows are copies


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
        return self.horizon.n_units % self.horizon.history_units > 0

    @cached_property
    def _variances(self) -> FloatArray:
        """By row of the history, the squared residual with what the controls took given back."""
        history = self.horizon.history
        procedure, squares = self.inputs.procedure(history), np.full(len(history.table), np.nan)
        data, estimator = procedure.data, procedure.estimator
        free = data.n - estimator.rank(data) + len(data.parameters.effects)
        squares[data.positions] = np.square(estimator.null_residuals(data)) * data.n / free
        return squares

    def experiment(self, rng: np.random.Generator) -> Experiment:
        """Return the history's rows, cut or repeated to the size of the experiment."""
        inputs, horizon, options = self.inputs, self.horizon, self.inputs.options
        table, line = horizon.history.table, horizon.history.data.timeline
        if (horizon.n_periods, horizon.n_units) == (line.span, horizon.history_units):
            return Experiment(inputs, inputs.history)
        layout = horizon.lay_out(rng)
        at, copied = as_positions(line.order)[layout.source], layout.has_copies

        def moved(value: Any) -> Any:
            if is_vector(value) and len(value) == len(table):
                value = table.align(value, "A variable")
            elif not (
                isinstance(value, (pd.DataFrame, np.ndarray)) and value.shape[:1] == (len(table),)
            ):
                return value
            if isinstance(value, np.ndarray):
                return value[at]
            return value.iloc[at].reset_index(drop=True) if copied else value.iloc[at]

        def renewed(value: Any, is_unit: bool = False) -> Any:
            value = moved(value)
            return _renew(value, layout, horizon, is_unit) if copied and is_vector(value) else value

        subset = layout.fitted
        if options.subset is not None:
            subset = subset & table.mask(options.subset)[at]
        design = options.shared_design()
        staged = replace(
            options,
            p=None,
            design=design and design._with_arrays(renewed),
            time=moved(options.time),
            unit=moved(options.unit),
            window=moved(options.window),
            absorb=renewed(options.absorb),
            subset=None if subset.all() else subset,
        )
        scope = {name: moved(x) for name, x in inputs.scope.items()}
        inputs = replace(inputs, scope=scope, options=staged, per=moved(inputs.per))
        if not copied:
            frame = moved(table.frame)
            return Experiment(replace(inputs, history=frame), frame)

        window = options.window
        if names_windows(window, table):
            window = layout.lap * len(table) + pd.factorize(table.read(window, "window")[0])[0][at]
        elif window is not None:
            window = horizon.window
        unit = layout.unit if layout.twin.any() else moved(options.unit)
        inputs = inputs.with_options(time=layout.period, freq=1, unit=unit, window=window)
        levels = {x: table.column(x, "") for x in table.index.names if x and x not in table.frame}
        whole = table.frame.assign(**levels)
        whole = whole.loc[:, ~whole.columns.duplicated()]
        units = options.unit if isinstance(options.unit, str) else None
        rows = pd.DataFrame({name: renewed(x, name == units) for name, x in whole.items()})
        # A control must still be the one that went with its outcome, even if it is a trend.
        kept = [*parse(inputs.formula).variables, *[inputs.per] * isinstance(inputs.per, str)]
        frame = rows.assign(**{name: moved(whole[name]) for name in kept if name in whole})
        if self.cycle:
            # As many cells as the experiment will have, each made of different rows of the history.
            season, place = np.divmod(layout.period, horizon.season)
            run = season * self.cycle // (season.max() + 1)
            frame[MERGED] = pair_codes(layout.unit, run * horizon.season + place)
        return Experiment(replace(inputs, history=frame), rows, self._variances[at])


def _renew(values: pd.Series, layout: Layout, horizon: Horizon, is_unit: bool) -> pd.Series:
    """Return a copied column with new labels where a real experiment would have them.

    Dates and the like run on from lap to lap, while the hour or the weekday recurs. A label that
    belongs to one unit is new in each copy of that unit.
    """
    if len(values) != len(layout.lap) or values.dtype.kind == "b":
        return values
    if values.dtype.kind == "f" and (values % 1 != 0).any():
        return values
    clock, first = horizon.history.data.timeline.clock, (layout.lap == 0) & (layout.twin == 0)
    codes = pd.factorize(values)[0][first] + 1
    unit, period, suffix = layout.unit[first], layout.period[first], 0 * layout.lap
    pairs = pair_codes(unit, codes)
    if layout.lap.any() and 2 * _longest(pairs, period) <= _longest(pair_codes(unit, unit), period):
        if values.dtype.kind in "iuf":
            known = values[first].to_numpy(float, na_value=np.nan)
            if (np.diff(known) >= 0)[np.diff(unit) == 0].all():
                values = values + layout.lap * int(np.ptp(known) + 1)
        elif values.dtype.kind == "M" and clock.calendar in ("wall", "elapsed"):
            values = values + pd.to_timedelta(layout.lap * horizon.lap_length * clock.step, "us")
        else:
            suffix = layout.lap
    own = is_unit or (unit[-1] > unit[0] and pairs.max() + 1 == len(np.unique(codes)))
    if layout.twin.any() and own and (is_unit or values.dtype.kind != "M"):
        suffix = suffix * (layout.twin.max() + 1) + layout.twin
    if not suffix.any():
        return values
    return pd.Series(pair_codes(pd.factorize(values)[0] + 1, suffix), dtype="category").where(
        values.notna()
    )


def _longest(codes: IntArray, period: IntArray) -> int:
    """Return the most periods from the first row of a code to its last."""
    return int((period - period[first_rows(codes)][codes]).max()) + 1
