"""The arrays that every fit, test and plan starts from. They are safe to send to a worker."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import BoolArray, FloatArray, IntArray, Rows, as_positions
from ..data.timeline import Timeline
from ..designs.assignment import Assignment, Pooling
from ..linalg.controls import Controls, orthonormalize
from .columns import LaggedRows, LagProduct, Paths, RescaledBlock, write_columns
from .normalized import NormalizedTreatment
from .parameters import ParameterInfo


class Dropped(Enum):
    """Why a row is not fitted, in the words for one row and for several."""

    BLANK = "is blank", "are blank"
    OUTSIDE_SUBSET = "is outside the subset", "are outside the subset"
    NO_TREATMENT = "lacks the treatment", "lack the treatment"
    NO_LAG = "lacks a lag", "lack a lag"
    NO_OUTCOME = "lacks the outcome", "lack the outcome"
    NO_CONTROL = "lacks a control", "lack a control"
    NO_EARLIER_OUTCOME = "lacks an earlier outcome", "lack an earlier outcome"


@dataclass(frozen=True, eq=False)
class Sample:
    """Which rows of the timeline are fitted, and why the others are not."""

    rows: Rows
    supplied: int
    dropped: dict[Dropped, int]
    reachable: BoolArray  # the rows that have every lag
    chosen: BoolArray | None  # by subset


@dataclass(frozen=True, eq=False)
class Cells:
    """The absorbed cell of each fitted row."""

    name: str
    codes: IntArray
    labels: list[tuple[Any, ...]]


@dataclass(frozen=True, eq=False)
class ModelData:
    """An outcome, controls and treatments, on the rows of a timeline."""

    timeline: Timeline
    sample: Sample
    outcome_all_rows: FloatArray
    controls: FloatArray  # controls by fitted rows
    cells: Cells | None
    groupings: dict[str, IntArray]  # the fitted rows' codes in each term of dummies
    flips: dict[str, Assignment]
    pooling: Pooling
    blocks: tuple[RescaledBlock, ...]
    lagged: LaggedRows
    parameters: ParameterInfo
    safe_outcome_lag: int  # the most recent lag of an outcome that the flips cannot reach

    @property
    def rows(self) -> Rows:
        """The fitted rows of the timeline."""
        return self.sample.rows

    @property
    def n(self) -> int:
        """The number of fitted rows."""
        return self.lagged.n

    @property
    def window_id(self) -> IntArray | None:
        """Each timeline row's window, if flips are held."""
        return self.lagged.window_id

    @property
    def independent_lags(self) -> bool:
        """Whether one lag of a treatment says nothing of another."""
        return self.window_id is None and all(x.independent_in_time for x in self.flips.values())

    @cached_property
    def outcome(self) -> FloatArray:
        """The outcome in the fitted rows."""
        return self.outcome_all_rows[self.rows]

    @cached_property
    def parts(self) -> list[LagProduct]:
        """Every product of normalized treatments, in the order of the columns."""
        return sorted((x for b in self.blocks for x in b.parts), key=lambda part: part.columns[0])

    @cached_property
    def observed(self) -> Paths:
        """The paths that were drawn, as a batch of one."""
        return {name: flips.observed[None] for name, flips in self.flips.items()}

    @cached_property
    def positions(self) -> IntArray:
        """Where each fitted row stands in the caller's data."""
        return as_positions(self.timeline.order)[self.rows]

    @cached_property
    def shuffle(self) -> Rows:
        """The fitted rows, put back into the caller's order."""
        in_order = isinstance(self.timeline.order, slice)
        return slice(0, self.n) if in_order else np.argsort(self.positions)

    @cached_property
    def control_basis(self) -> Controls:
        """The controls and absorbed cells, ready to be projected out."""
        return self.controls_with(self.controls[:0], "")

    def controls_with(self, extra: FloatArray, name: str) -> Controls:
        """Return the basis of the controls and of some further ones."""
        info, cells = self.parameters, None if self.cells is None else self.cells.codes
        rank = len(info.names) + len(extra) + (0 if cells is None else cells.max() + 1)
        if self.n <= rank:
            raise ValueError(
                f"Too few rows: {self.n} can be fitted, for {rank} parameters and cells. Use fewer "
                f"lags, controls or cells, or set freq= if a period is not "
                f"{self.timeline.clock.span(1)}."
            )
        windows = None
        if self.window_id is not None:
            windows = np.cumsum(np.diff(self.window_id[self.rows], prepend=-1) != 0) - 1
        names = [info.names[i] for i in info.controls] + [name] * len(extra)
        columns = np.concatenate([self.controls, extra]) if len(extra) else self.controls
        return orthonormalize(columns, names, info.intercept, cells, windows)

    def columns(self, paths: Paths) -> FloatArray:
        """Return the effect columns for these paths: batch by columns by fitted rows."""
        shape = (max(map(len, paths.values())), len(self.parameters.effects), self.n)
        return write_columns(self.blocks, self.lagged, paths, np.empty(shape))

    def centred_treatment(
        self, part: LagProduct, paths: Paths, off: str | None = None
    ) -> FloatArray:
        """Return a part's product of treatments less their means, with any one switched off."""

        def centred(x: NormalizedTreatment) -> FloatArray:
            level = x.extremes[0] if x.flips.name == off else x.level(paths[x.flips.name])
            return (level - x.mean) * x.is_randomized

        return self.lagged.multiply(part.product, centred)

    def treatment_received(self, part: LagProduct, name: str) -> FloatArray:
        """Return by how much a part's product differs from its value with this treatment off."""
        paths = self.observed
        return (self.centred_treatment(part, paths) - self.centred_treatment(part, paths, name))[0]

    def variation(self, paths: Paths) -> dict[NormalizedTreatment, BoolArray]:
        """Return the paths on which each treatment falls both ways in the fitted rows."""
        newest: dict[NormalizedTreatment, int] = {}
        for part in self.parts:
            for x, lag in part.product:
                newest[x] = min(lag, newest.get(x, lag))
        return {x: x.varies(paths[x.flips.name], self.lagged.source[k]) for x, k in newest.items()}


def lag_rows(
    line: Timeline, rows: Rows, parts: list[LagProduct], window_id: IntArray | None
) -> LaggedRows:
    """Return the rows behind these, at lag 0 and at every lag in the parts."""
    lags = sorted({0} | {lag for part in parts for _, lag in part.product})
    return LaggedRows(len(line.period[rows]), line.earlier(rows, lags), window_id)
