"""One formula on many groups of rows, each at the cost of its own rows."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import BoolArray, IntArray, pair_codes, runs
from ..data.table import Table, as_frame
from ..data.timeline import time_column
from ..data.values import as_labels, distinct
from ..errors import Refused, show
from ..fit.cov_types import COV_TYPES, CovOptions
from ..fit.influence import default_bandwidth
from ..formula.build import describe_parameters
from ..formula.problem import Problem
from ..terms.model_data import ModelData
from ..terms.slicing import cut
from .experiment import Experiment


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
    rows = rows[np.argsort(codes[rows], kind="stable")]
    return {labels[codes[x[0]]]: x for x in np.split(rows, runs(codes[rows])[0][1:])}


def _timeline_rows(data: ModelData) -> IntArray:
    """Return the timeline row of each of the caller's rows; -1 if it has none."""
    line, found = data.timeline, np.full(data.sample.supplied, -1)
    # An absent period repeats the place of the row after it, which is written later.
    found[line.order] = np.arange(len(line))
    return found


@dataclass(frozen=True, eq=False)
class Grouped(Experiment):
    """A formula whose groups are each fitted as a subset. The other rows still supply lags.

    If the groups repeat the same times, as segments of customers do, each is a table of its own.
    """

    by: Any
    several: bool  # whether there is more than one group

    def chosen(self, rows: IntArray) -> IntArray:
        """Return those of the rows that lie in the subset."""
        return rows if self.options.subset is None else rows[self.options.subset[rows]]

    @cached_property
    def whole(self) -> Problem | None:
        """The problem of all the groups together, unless they repeat or one of them spoils it."""
        with contextlib.suppress(Refused):
            return self.build()
        return None

    @cached_property
    def _places(self) -> IntArray:
        assert self.whole is not None
        return _timeline_rows(self.whole.data)

    @cached_property
    def moments(self) -> IntArray | None:
        """A code for each row's unit and time, if most rows share theirs with another."""
        table, given = self.table, self.options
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
            return self.build()
        mask = np.zeros(len(self.table), dtype=bool)
        mask[self.chosen(rows)] = True
        return self.build(subset=mask)

    def problem(self, label: Any, rows: IntArray) -> tuple[Problem, IntArray | None]:
        """Return a group's problem and, if its table is cut down, the rows that this holds."""
        if self.moments is not None:
            return self.build(rows, history=self._history(label)), rows
        if self.several and self.whole is not None:
            places = np.sort(self._places[self.chosen(rows)])
            # If a group lacks a level of a moderator, its columns must be coded anew.
            with contextlib.suppress(Refused):
                if places[0] >= 0 and (found := cut(self.whole.data, places)):
                    return _with_own_controls(self.whole, *found), found[1]
        return self._subset(rows), None

    def _history(self, label: Any) -> pd.DataFrame | None:
        """Return the history of a group that is a table of its own."""
        if self.options.history is None:
            return None
        history = Table(as_frame(self.options.history, "history"), {}, ())
        if not (isinstance(self.by, str) and self.by in history):
            raise Refused("by= must name a column of the history too, to give each its own.")
        groups = read_groups(history, self.by, None)
        if label not in groups:
            raise Refused(f"history= has no row of the group {show(label)}. Add some.")
        return history.frame.iloc[groups[label]]

    def together(self, rows: IntArray) -> tuple[Problem, IntArray | None, IntArray]:
        """Return one problem for some groups' rows, as `problem` does, and their timeline rows."""
        if self.moments is None:
            problem = self.whole or self._subset(rows)
            return problem, None, _timeline_rows(problem.data)
        # One row stands for all that have its unit and time, and so its flip.
        rows, place = np.sort(rows), np.full(len(self.table), -1)
        _, first, which = np.unique(self.moments[rows], return_index=True, return_inverse=True)
        kept = np.sort(rows[first])
        problem = self.build(kept, subset=None, absorb=None, adjust=None, history=None)
        place[kept] = _timeline_rows(problem.data)
        place[rows] = place[rows[first]][which]
        return problem, kept, place

    def cov_kwds(self, cov_type: Any, given: Any, kept: IntArray | None) -> Any:
        """Return the keywords that give a cut problem the covariance of the subset."""
        kwds = self.cut(given, kept)
        if kept is None or self.whole is None or not isinstance(kwds or {}, Mapping):
            return kwds
        kwds, name = kwds or {}, CovOptions.read(cov_type, None, self.whole.groups).name
        if name != "design" and "maxlags" in COV_TYPES[name][1] and kwds.get("maxlags") is None:
            kwds["maxlags"] = default_bandwidth(self.whole.data.timeline.longest)
        return kwds


def _with_own_controls(whole: Problem, data: ModelData, positions: IntArray) -> Problem:
    """Return the problem of a cut model, less the controls that add nothing in its rows."""

    def keeping(kept: Any) -> Problem:
        data, spec, info = problem.data, problem.spec, problem.data.parameters
        idle = {info.names[i] for i in info.controls[~kept]}
        columns = [x for x in spec.columns if x.name not in idle]
        info = describe_parameters(
            info.outcome, columns, data.parts, data.blocks, data.lagged, data.timeline
        )
        data = replace(data, controls=data.controls[kept], parameters=info)
        if data.adjustment is not None:
            places = tuple(int(kept[:i].sum()) for i in data.adjustment.covariates if kept[i])
            data = replace(data, adjustment=replace(data.adjustment, covariates=places))
        return replace(problem, data=data, spec=replace(spec, columns=tuple(columns)))

    problem = replace(whole, data=data, frame=whole.frame.iloc[positions])
    problem = keeping(data.controls.any(axis=1))  # The others are levels that the group lacks.
    kept = problem.data.control_basis.kept
    return problem if kept.all() else keeping(kept)
