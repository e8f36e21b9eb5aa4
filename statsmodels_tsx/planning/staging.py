"""The frame and the options of a simulated experiment, made from those of the history."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..adjust.layout import arrange
from ..arrays import (
    FloatArray,
    IntArray,
    as_positions,
    demean,
    pair_codes,
    renumber,
    since_first,
)
from ..data.table import is_vector
from ..data.windows import Grid, names_windows
from ..designs.base import Assignment
from ..errors import Refused
from ..fit.regressions import LeastSquares
from ..fit.run import Procedure
from ..formula.build import build_problem
from ..formula.inputs import Inputs
from ..formula.parse import parse
from ..formula.sample import cross, read_absorb
from ..records import record
from ..terms.model_data import MOST_ALONE, ModelData
from .horizon import CopiedRows, Horizon
from .inputs import planned


def renew(values: pd.Series, layout: CopiedRows, horizon: Horizon, is_unit: bool) -> pd.Series:
    """Return a copied column as a larger experiment would have it.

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
    return int(since_first(period, codes).max()) + 1


NEGLIGIBLE = 0.01  # a share of the noise that is not worth making an event into a fraction


def noise(procedure: Procedure) -> tuple[FloatArray, int]:
    """Return the outcome net of the controls alone, and its degrees of freedom."""
    data = procedure.data
    return LeastSquares().null_residuals(data), data.n - data.control_basis.rank


@record
class Copies:
    """For each row of an experiment: the history's row that it copies, and that row's noise."""

    sources: IntArray
    variances: FloatArray
    signs: FloatArray | None  # at random by unit and lap, if the flips repeat a pattern

    def lost_noise(self, procedure: Procedure, treatment: str) -> FloatArray:
        """Return by timeline row what brings the residuals back to the variance of new rows."""
        data, (resid, free) = procedure.data, noise(procedure)
        have, wanted = resid @ resid / free, self.variances[data.positions]
        factor = np.sqrt(np.nanmean(wanted) / have) if have and np.isfinite(wanted).any() else 1.0
        lost = np.zeros(len(data.timeline))
        if abs(factor - 1) > NEGLIGIBLE:
            lost[data.rows] = (factor - 1) * resid
        if data.flips[treatment].groups is not None:
            departures, within = self._within_groups(data, data.flips[treatment], resid)
            if within - max(factor, 1) > NEGLIGIBLE:
                lost[data.rows] += (within - factor) * departures
        if self.signs is not None:
            # A pattern of flips would meet the same noise in every lap, and never average it out.
            # What units or periods share does recur, so only the rest changes sign.
            own = resid + lost[data.rows]
            for labels in (data.timeline.unit, data.timeline.period):
                own = demean(own, renumber(labels[data.rows]))
            lost[data.rows] += (self.signs[data.positions] - 1) * own
        return lost

    def _within_groups(
        self, data: ModelData, flips: Assignment, resid: FloatArray
    ) -> tuple[FloatArray, float]:
        """Return how far each row's flip lies from its group's mean, and the factor that is due.

        If a group's m flips are c_1, c_2, ... copies of independent ones, their sum of squares
        has m - sum c^2 / m degrees of freedom, and not m - 1.
        """
        assert flips.groups is not None
        ids, first, flip = np.unique(
            flips.flips_at(data.rows), return_index=True, return_inverse=True
        )
        group = renumber(flips.groups.group[ids])
        size, alike = np.bincount(group), pair_codes(group, self.sources[data.positions[first]])
        have = np.sum(size - np.bincount(group, np.bincount(alike)[alike]) / size)
        if have < 0.5 < np.sum(size - 1):
            raise Refused(
                "The history holds each of the design's strata only once, so it cannot show their "
                "noise. Give a history that holds each twice, or plan with larger strata."
            )
        means = np.bincount(flip, resid) / np.bincount(flip)
        departures = demean(means, group)
        return departures[flip], float(np.sqrt(np.sum(size - 1) / max(have, 0.5)))


BASELINE = "_baseline"  # the control that stands for adjust= among copies
MERGED = "merged cells"  # the column that stands for absorbed cells which the history holds once


@record
class Experiment:
    """The rows of an experiment, before any treatment."""

    inputs: Inputs
    rows: pd.DataFrame  # as a function of the rows should see them
    copies: Copies | None = None  # if any row of the history is used twice


@record
class Stage:
    """Makes experiments of one size from a history."""

    inputs: Inputs
    horizon: Horizon
    cycle: int = 0  # if the absorbed cells had to be merged, the seasons after which they recur

    @classmethod
    def of(cls, inputs: Inputs, n_periods: Any, n_units: Any) -> Stage:
        """Return the stage for this size.

        A history that holds many absorbed cells once cannot tell their levels from its noise. The
        noise is then measured around each unit's mean at that time of the season.
        """
        options, cycle = inputs.options, 0
        if options.absorb is not None and n_periods is not None:
            bare = build_problem(inputs.with_options(absorb=None))
            horizon, line = Horizon.of(bare, options.window, n_periods, n_units), bare.data.timeline
            others = [MERGED]
            for columns in read_absorb(options.absorb, Grid(bare.table, line)):
                sizes = np.bincount(cross(columns, bare.data.rows))
                if horizon.n_periods <= line.span or np.sum(sizes == 1) <= MOST_ALONE * sizes.sum():
                    others.append(":".join(x.name for x in columns))
                elif horizon.season == line.clock.periods_in_days():
                    cycle = 7
                else:
                    cycle = math.ceil(len(sizes) / horizon.history_units / horizon.season)
            if cycle:
                merged = np.zeros(len(bare.table), dtype=np.intp)
                merged[line.order] = pair_codes(line.unit, line.period % horizon.season)
                inputs = inputs.with_columns({MERGED: merged})
                inputs = inputs.with_options(absorb=" + ".join(others))
        return cls(
            inputs, Horizon.of(build_problem(inputs), options.window, n_periods, n_units), cycle
        )

    @property
    def is_random(self) -> bool:
        """Whether experiments differ in their rows, and not only in their flips."""
        return self.horizon.n_units % self.horizon.history_units > 0 or self.horizon.ties_laps

    def experiment(self, start: int, rng: np.random.Generator) -> Experiment:
        """Return the history's rows, cut or repeated to the size of the experiment."""
        horizon, line = self.horizon, self.horizon.history.data.timeline
        if (horizon.n_periods, horizon.n_units) == (line.span, horizon.history_units):
            return Experiment(self.inputs, self.inputs.data)
        layout = horizon.lay_out(start, rng)
        if layout.has_copies:
            return self._repeated(layout, rng)
        inputs = self._cut(layout.source)
        return Experiment(inputs, inputs.data)

    def _cut(self, rows: IntArray) -> Inputs:
        """Return the inputs on some rows of the timeline. The periods before them serve adjust=."""
        inputs, line = self.inputs, self.horizon.history.data.timeline
        earlier = (line.period < line.period[rows].min()) & np.isin(line.unit, line.unit[rows])
        earlier &= np.isfinite(self.horizon.history.data.outcome_all_rows)
        order = as_positions(line.order)
        if self.horizon.history.data.adjustment is None or not earlier.any():
            return inputs.take(order[rows])
        for name in ("time", "unit"):  # The two frames are matched by the names of their columns.
            if is_vector(value := getattr(inputs.options, name)):
                column = {f"given {name}": self.horizon.history.table.align(value, f"{name}=")}
                inputs = inputs.with_columns(column)
                inputs = inputs.with_options(**{name: f"given {name}"})
        before = inputs.take(order[earlier]).data
        return inputs.take(order[rows]).with_options(history=before)

    def _with_baseline(self, layout: CopiedRows) -> Inputs:
        """Return the inputs with a control in place of the parts of adjust= that would see copies.

        The calendar and the other units would predict a row exactly from its copy. So they are
        learnt where each row occurs once, and what they predict travels with the row.
        """
        inputs, line = self.inputs, self.horizon.history.data.timeline
        rows = np.unique(layout.source)
        once = self._cut(rows)
        procedure = planned(once)
        data, estimator = procedure.data, procedure.estimator
        assert data.adjustment is not None
        parts = tuple(x for x in arrange(data).parts if x != "past")
        past = "past" if len(parts) < len(arrange(data).parts) else None
        if parts:
            learnt = replace(data, adjustment=replace(data.adjustment, asked=parts))
            column = np.full(len(inputs.data), np.nan)
            at = as_positions(line.order)[rows][data.positions]
            column[at] = noise(procedure)[0] - estimator.null_residuals(learnt)
            inputs = inputs.with_columns({BASELINE: column})
            inputs = replace(inputs, formula=f"{inputs.formula} + {BASELINE}")
        return inputs.with_options(adjust=past)

    def _repeated(self, layout: CopiedRows, rng: np.random.Generator) -> Experiment:
        """Return an experiment in which some rows of the history occur more than once."""
        inputs, horizon, history = self.inputs, self.horizon, self.horizon.history
        options, table, problem = inputs.options, history.table, history
        if history.data.adjustment is not None:
            inputs = self._with_baseline(layout)
            problem = build_problem(inputs.with_options(adjust=None))
        at = as_positions(history.data.timeline.order)[layout.source]
        procedure, variances = planned(inputs, problem), np.full(len(table), np.nan)
        resid, free = noise(procedure)
        variances[procedure.data.positions] = np.square(resid) * len(resid) / free

        inputs, window = inputs.take(at, lambda x: renew(x, layout, horizon, False)), options.window
        subset = layout.fitted if inputs.chosen is None else layout.fitted & inputs.chosen
        inputs = inputs.with_options(subset=None if subset.all() else subset)
        if names_windows(window, table):
            window = layout.lap * len(table) + pd.factorize(table.read(window, "window")[0])[0][at]
        elif window is not None:
            window = horizon.window
        unit = layout.unit if layout.twin.any() else inputs.options.unit
        inputs = inputs.with_options(time=layout.period, freq=1, unit=unit, window=window)
        copies = inputs.data.loc[:, ~inputs.data.columns.duplicated()]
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
        return Experiment(replace(inputs, data=frame), rows, Copies(at, variances[at], signs))
