"""A formula bound to the caller's data."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import FloatArray, IntArray
from ..data.table import Table, is_vector
from ..data.values import as_labels, as_numbers
from ..data.windows import Grid
from ..designs.arms import read_arms
from ..errors import Refused, as_code, show, show_all
from ..records import cached_property, record
from ..terms.columns import Paths
from ..terms.model_data import ModelData
from .coding import ColumnSpec
from .parse import parse


@record
class ModelSpec:
    """What it takes to build the same columns from other data."""

    formula: str
    columns: tuple[ColumnSpec, ...]
    states: dict[tuple[str, int], Any]  # what center(), bs() and the like learnt
    borrowed: dict[str, Any]  # the caller's variables that the formula uses
    arguments: dict[str, Any]  # time, unit, absorb, p, a treatment that p served, and time zones
    unportable: tuple[str, ...]  # the arguments that were given as arrays
    reads: tuple[tuple[str, int], ...]  # the variables in controls and moderators, with their lags
    depth: int  # the oldest lag in those or in the outcome


def numeric_controls(
    columns: Iterable[ColumnSpec], without: Collection[str] = ()
) -> tuple[int, ...]:
    """Return the places of the controls that are numbers, without these factors."""
    controls = (column.factors for column in columns if not column.ztildes)
    return tuple(
        i
        for i, factors in enumerate(controls)
        if any(x.by_level is None for x in factors) and not any(x.code in without for x in factors)
    )


@record
class Problem:
    """The arrays of a model, with the formula and the frame that they came from."""

    data: ModelData
    spec: ModelSpec
    frame: pd.DataFrame
    history: pd.DataFrame | None = None

    @cached_property
    def table(self) -> Table:
        """The frame, for reading further columns."""
        return Table(self.frame, {}, ())

    @cached_property
    def labels(self) -> pd.Index:
        """The caller's labels of the fitted rows, in the caller's order."""
        return self.frame.index[self.data.positions[self.data.shuffle]]

    @cached_property
    def outcome_lags(self) -> list[int]:
        """The lags at which controls or moderators read a variable of the outcome."""
        formula = parse(self.spec.formula)
        outcome = {use.name for use in formula.factors[formula.outcome].uses}
        return [lag for name, lag in self.spec.reads if lag and name in outcome]

    def other_outcome(self, value: Any, argument: str) -> FloatArray:
        """Return another column of numbers by timeline row, complete in the fitted rows."""
        data, (values, what) = self.data, self.table.read(value, argument)
        safe = data.safe_outcome_lag
        if any(name == values.name and lag < safe for name, lag in self.spec.reads):
            raise Refused(
                f"{argument}= makes {what} an outcome, but the formula controls for it, which "
                f"would absorb the effect on it. Remove it, or use "
                f"lag({as_code(values.name)}, {safe})."
            )
        numbers = as_numbers(values, what)[data.timeline.order]
        bad = ~np.isfinite(numbers[data.rows])
        if bad.any():
            raise Refused(
                f"{what} is missing or infinite in {bad.sum()} fitted row(s), first at index "
                f"{show(self.frame.index[data.positions[bad][0]])}. Fill them, or leave them out "
                "with subset=."
            )
        return numbers

    def with_columns(self, per: Any, received: Any) -> ModelData:
        """Return the arrays with the divisor and the treatment received, where these are given."""
        data = self.data
        if per is not None:
            data = replace(data, divisor=self.other_outcome(per, "per"))
        if per is not None and data.adjustment and (history := data.adjustment.history):
            table = Table(self.history, {}, ())
            if not (isinstance(per, str) and per in table):
                raise Refused(
                    f"With history=, per= must name a column of the history too; got {show(per)}. "
                    "Add it there, or fit without history=."
                )
            divisor = as_numbers(*table.read(per, "per"))[history.positions]
            history = replace(history, divisor=divisor)
            data = replace(data, adjustment=replace(data.adjustment, history=history))
        return data if received is None else replace(data, received=self.treatment_given(received))

    def treatment_given(self, value: Any) -> Paths:
        """Return what was really given, by timeline row, under the assigned treatment's name."""
        data, (values, what) = self.data, self.table.read(value, "received")
        flips, *others = data.flips.values()
        if others:
            raise Refused(f"received= needs one treatment, but there are {show_all(data.flips)}.")
        plain = all(x.one_flip for x in data.ztildes)
        shares = len(flips.arms) == 2 and plain and values.dtype.kind == "f"  # of each period
        if shares or not flips.arms:
            given = as_numbers(values, what)
        else:
            labels = 0.5 if flips.arms == (0, 1) else dict.fromkeys(flips.arms)
            arms, known = read_arms(values, what, labels)
            given = np.where(True if known is None else known, arms, np.nan)
        given, absent = given[data.timeline.order], data.timeline.absent
        given = given if absent is None else np.where(absent, 0, given)
        given = np.where(np.isnan(given) & flips.is_certain, flips.observed, given)
        needed = np.zeros(len(given), dtype=bool)
        for lag in range(data.parameters.last_lag + 1):
            needed[data.timeline.back(lag)[data.rows]] = True
        needed &= True if flips.is_observed is None else flips.is_observed
        bad = needed & ~np.isfinite(given)
        if bad.any():
            raise Refused(
                f"{what} is missing {Grid(self.table, data.timeline).where(bad)}. Say what was "
                "given in every period that was assigned: leaving some out would bias the effect."
            )
        given = np.nan_to_num(given)
        if np.abs(data.control_basis.net(given[data.rows])).max() <= 1e-9 * np.abs(given).max():
            raise Refused(
                f"Assignment barely moves {what}, which is constant or follows from the controls. "
                "Check that column, or leave received= out for the effect of assignment."
            )
        return {flips.name: given[None]}

    def groups(self, groups: Any, argument: str) -> IntArray:
        """Return codes for the fitted rows, from a column, a value a row or one a fitted row.

        Two columns give two-way groups. Whole numbers given as "time" keep their gaps.
        """
        data = self.data
        if len(getattr(groups, "shape", ())) == 2:
            frame = pd.DataFrame(groups)
            if frame.shape[1] > 2:
                raise Refused(f"{argument} can have two columns at most; got {frame.shape[1]}.")
            columns = [
                x if isinstance(groups, pd.DataFrame) else x.to_numpy() for _, x in frame.items()
            ]
            return np.squeeze(np.column_stack([self.groups(x, argument) for x in columns]))
        if is_vector(groups) and len(groups) == data.n != data.sample.supplied:
            values, what = Table(pd.DataFrame(index=self.labels), {}, ()).read(groups, argument)
            values = values.iloc[np.argsort(np.arange(data.n)[data.shuffle])]
        else:
            values, what = self.table.read(groups, argument)
            values = values.iloc[data.positions]
        codes = as_labels(values, what)[0]
        if (codes < 0).any():
            raise Refused(
                f"{what} is missing in a fitted row, at index "
                f"{show(values.index[codes.argmin()])}. Fill it in."
            )
        if (
            argument == "time"
            and values.dtype.kind in "iu"
            and values.max() - values.min() < 100 * data.n
        ):
            return np.asarray(values - values.min(), dtype=np.intp)
        return codes
