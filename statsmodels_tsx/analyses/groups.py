"""One formula on many groups of rows, each at the cost of its own rows."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import BoolArray, IntArray, as_positions, as_rows, pair_codes, runs
from ..data.table import Table, as_frame
from ..data.timeline import time_column
from ..data.values import as_labels, distinct
from ..errors import Refused, show
from ..fit.cov_types import COV_TYPES, CovOptions
from ..fit.influence import default_bandwidth
from ..formula.build import build_problem
from ..formula.inputs import Inputs
from ..formula.problem import Problem
from ..records import cached_property, record
from ..terms.model_data import ModelData
from ..terms.take import take_rows

# More groups than this are taken for a measurement if they are fractions, or mostly have few rows.
MANY_GROUPS, FEW_ROWS = 50, 5


def read_groups(table: Table, by: Any, chosen: BoolArray | None) -> dict[Any, IntArray]:
    """Return the caller's rows in each group that has a chosen one."""
    if by is None:
        return {None: np.arange(len(table))}
    values, what = table.read(by, "by")
    codes, labels = as_labels(values, what)
    chosen = np.ones(len(table), dtype=bool) if chosen is None else chosen
    missing = chosen & (codes < 0)
    if not table.blank(missing).all():
        raise Refused(
            f"{what} is missing in {missing.sum()} row(s). Give them a group of their own."
        )
    rows = np.flatnonzero(np.isin(codes, codes[chosen & ~missing]))
    if not len(rows):
        raise Refused("subset= leaves no row. Check its condition.")
    sizes = np.unique(codes[rows], return_counts=True)[1]
    fractions = values.dtype.kind == "f" and bool((values % 1 > 0).any())
    if len(sizes) > MANY_GROUPS and (fractions or np.median(sizes) < FEW_ROWS):
        raise Refused(
            f"{what} has {len(sizes):,} values in {len(rows):,} rows, so it looks like a "
            "measurement and not like groups. Cut it into a few ranges, as with pd.qcut(x, 4), or "
            "make it a moderator in the formula."
            + " If the values are labels, make them text."
            * bool(np.median(sizes) >= FEW_ROWS)
        )
    rows = rows[np.argsort(codes[rows], kind="stable")]
    return {labels[codes[x[0]]]: x for x in np.split(rows, runs(codes[rows])[0][1:])}


def _timeline_rows(data: ModelData) -> IntArray:
    """Return the timeline row of each of the caller's rows; -1 if it has none."""
    line, found = data.timeline, np.full(data.sample.supplied, -1)
    # An absent period repeats the place of the row after it, which is written later.
    found[line.order] = np.arange(len(line))
    return found


@record
class Grouped:
    """A formula whose groups are each fitted as a subset. The other rows still supply lags.

    If the groups repeat the same times, as segments of customers do, each is a table of its own.
    """

    inputs: Inputs
    by: Any
    several: bool  # whether there is more than one group

    def chosen(self, rows: IntArray) -> IntArray:
        """Return those of the rows that lie in the subset."""
        return rows if self.inputs.chosen is None else rows[self.inputs.chosen[rows]]

    @cached_property
    def whole(self) -> Problem | None:
        """The problem of all the groups together, unless they repeat or one of them spoils it."""
        with contextlib.suppress(Refused):
            return build_problem(self.inputs)
        return None

    @cached_property
    def _places(self) -> IntArray:
        assert self.whole is not None
        return _timeline_rows(self.whole.data)

    @cached_property
    def moments(self) -> IntArray | None:
        """A code for each row's unit and time, if most rows share theirs with another."""
        table, given = self.inputs.table, self.inputs.options
        if self.by is None or self.whole is not None:
            return None
        stamps, what = time_column(table, given.time, given.unit)
        if stamps is None:
            return None
        codes = distinct(stamps, what)[0]
        units = 0 * codes if given.unit is None else distinct(*table.read(given.unit, "unit"))[0]
        codes = pair_codes(units, codes)
        chosen = codes[self.chosen(np.arange(len(table)))]
        return codes if (np.bincount(chosen)[chosen] > 1).mean() > 0.5 else None

    def _subset(self, rows: IntArray) -> Problem:
        if self.by is None:
            return self.whole or build_problem(self.inputs)
        mask = np.zeros(len(self.inputs.table), dtype=bool)
        mask[self.chosen(rows)] = True
        return build_problem(self.inputs.with_options(subset=mask))

    def problem(self, label: Any, rows: IntArray) -> tuple[Inputs, Problem, IntArray | None]:
        """Return a group's inputs and problem; and the rows of its table, if that is cut down."""
        if self.moments is not None:
            inputs = self.inputs.take(rows).with_options(history=self._history(label))
            return inputs, build_problem(inputs), rows
        if self.several and self.whole is not None:
            places = np.sort(self._places[self.chosen(rows)])
            with contextlib.suppress(Refused):  # The subset's own refusal counts the rows.
                if places[0] >= 0:
                    return self._taken(self.whole, places)
        return self.inputs, self._subset(rows), None

    def _taken(self, whole: Problem, places: IntArray) -> tuple[Inputs, Problem, IntArray]:
        """Return the same for some timeline rows of the whole, at the cost of those rows."""
        data = take_rows(whole.data, places)
        kept, order = np.unique(as_positions(data.timeline.order), return_inverse=True)
        data = replace(data, timeline=replace(data.timeline, order=as_rows(order)))
        inputs, options = self.inputs.take(kept), self.inputs.cov_kwds or {}
        # A kernel over rows keeps the bandwidth of the whole table, as the subset's would.
        name = CovOptions.read(inputs.cov_type, None, whole.groups).name
        by_row = name != "design" and "maxlags" in COV_TYPES[name][1]
        if by_row and isinstance(options, Mapping) and options.get("maxlags") is None:
            maxlags = default_bandwidth(whole.data.timeline.longest)
            inputs = replace(inputs, cov_kwds={**(inputs.cov_kwds or {}), "maxlags": maxlags})
        return inputs, replace(whole, data=data, frame=inputs.table.frame), kept

    def _history(self, label: Any) -> pd.DataFrame | None:
        """Return the history of a group that is a table of its own."""
        if self.inputs.options.history is None:
            return None
        history = Table(as_frame(self.inputs.dated.options.history, "history"), {}, ())
        if not (isinstance(self.by, str) and self.by in history):
            raise Refused("by= must name a column of the history too, to give each its own.")
        groups = read_groups(history, self.by, None)
        if label not in groups:
            raise Refused(f"history= has no row of the group {show(label)}. Add some.")
        return history.frame.iloc[groups[label]]

    def together(self, rows: IntArray) -> tuple[Inputs, Problem, IntArray]:
        """Return one problem for some groups' rows, and the timeline row of each of the table's."""
        if self.moments is None:
            problem = self.whole or self._subset(rows)
            return self.inputs, problem, _timeline_rows(problem.data)
        # One row stands for all that have its unit and time, and so its flip.
        rows, place = np.sort(rows), np.full(len(self.inputs.table), -1)
        _, first, which = np.unique(self.moments[rows], return_index=True, return_inverse=True)
        kept = np.sort(rows[first])
        inputs = self.inputs.take(kept)
        inputs = inputs.with_options(subset=None, absorb=None, adjust=None, history=None)
        problem = build_problem(inputs)
        place[kept] = _timeline_rows(problem.data)
        place[rows] = place[rows[first]][which]
        return inputs, problem, place
