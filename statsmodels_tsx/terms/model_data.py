"""The arrays that every fit, test and plan starts from. They are safe to send to a worker."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from enum import Enum
from functools import cache, cached_property
from typing import Any

import numpy as np

from ..arrays import BoolArray, FloatArray, IntArray, Rows, as_positions, first_rows, pair_codes
from ..data.timeline import Timeline
from ..designs.base import Assignment, Pooling
from ..errors import Refused
from .adjustment import Adjustment
from .columns import (
    LaggedRows,
    LagProduct,
    Paths,
    RescaledBlock,
    centred_columns,
    write_columns,
)
from .controls import Absorbed, Controls, orthonormalize
from .instruments import Inverses, invert_lags, write_instruments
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
    ALONE = "is alone in its absorbed cell", "are alone in their absorbed cell"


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
    """Each fitted row's cell in one absorbed factor."""

    name: str
    codes: IntArray
    labels: list[tuple[Any, ...]]
    unfitted: tuple[tuple[Any, ...], ...] = ()  # the labels of cells that had a single row
    by_design: bool = False  # whether the design asked for them, so that they may cost no row

    def take(self, keep: BoolArray | IntArray) -> Cells:
        """Return the cells of some of the fitted rows."""
        present, codes = np.unique(self.codes[keep], return_inverse=True)
        return replace(self, codes=codes, labels=[self.labels[i] for i in present])

    def with_lone_pooled(self, rows: Rows, window_id: IntArray | None) -> Cells:
        """Return the cells of these timeline rows, with those that hold a single flip as one."""
        flip = as_positions(rows) if window_id is None else window_id[rows]
        lone = np.bincount(self.codes[first_rows(pair_codes(self.codes, flip))]) == 1
        if not lone.any():
            return self
        pool = lone.argmax() if lone.sum() > 1 else lone.argmin()
        gone = tuple(self.labels[i] for i in np.flatnonzero(lone) if i != pool)
        pooled = replace(self, codes=np.where(lone[self.codes], pool, self.codes), unfitted=gone)
        return pooled.take(np.arange(len(flip)))


@dataclass(frozen=True, eq=False)
class ModelData:
    """An outcome, controls and treatments, on the rows of a timeline."""

    timeline: Timeline
    sample: Sample
    outcome_all_rows: FloatArray
    controls: FloatArray  # controls by fitted rows
    absorbed: tuple[Cells, ...]
    groupings: dict[str, IntArray]  # the fitted rows' codes in each term of dummies
    flips: dict[str, Assignment]
    pooling: Pooling
    blocks: tuple[RescaledBlock, ...]
    lagged: LaggedRows
    parameters: ParameterInfo
    safe_outcome_lag: int  # the most recent lag of an outcome that the flips cannot reach
    idle_controls: tuple[str, ...] = ()  # left out, since they add nothing to the others
    numeric_controls: tuple[int, ...] = ()  # the places of the controls that are no dummies
    adjustment: Adjustment | None = None
    divisor: FloatArray | None = None  # of per=, by timeline row
    received: Paths = field(default_factory=dict)  # what was really given, if not what was assigned
    # By lag, for an estimator that fits each alone: the controls in the period of that lag's flip.
    controls_at_flips: dict[int, FloatArray] = field(default_factory=dict)
    spare_rows: int = 1  # that a fit needs beyond its parameters; 0 if an estimate alone will do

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
    def fitted_divisor(self) -> FloatArray | None:
        """The divisor in the fitted rows."""
        return None if self.divisor is None else self.divisor[self.rows]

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
    def cells(self) -> Cells | None:
        """The cells of all absorbed factors in one list. `codes` are the largest factor's."""
        if not self.absorbed:
            return None
        factors = sorted(self.absorbed, key=lambda x: -len(x.labels))
        labels = [label for x in factors for label in x.labels]
        return Cells(" + ".join(x.name for x in self.absorbed), factors[0].codes, labels)

    @cached_property
    def _levels(self) -> Absorbed | None:
        return Absorbed([x.codes for x in self.absorbed]) if self.absorbed else None

    @cached_property
    def control_basis(self) -> Controls:
        """The controls and absorbed cells, ready to be projected out.

        A control moves a ratio, and so its sum in proportion to the divisor. Each numeric one
        therefore also enters times the predicted divisor: the flips may move the real one.
        """
        plain, n = self.controls_with(self.controls[:0]), self.fitted_divisor
        if n is None or not self.numeric_controls:
            return plain
        return self.controls_with(self.controls[list(self.numeric_controls)] * (n - plain.net(n)))

    def controls_with(self, extra: FloatArray) -> Controls:
        """Return the basis of the controls and of some further ones."""
        info, levels = self.parameters, self._levels
        rank = len(info.names) + len(extra) + (0 if levels is None else levels.rank)
        if self.n < rank + self.spare_rows:
            raise Refused(
                f"Too few rows: {self.n} can be fitted, for {rank} parameters and cells. Use fewer "
                f"lags, controls or cells, or set freq= if a period is not "
                f"{self.timeline.clock.span(1)}."
            )
        windows = None
        if self.window_id is not None:
            windows = np.cumsum(np.diff(self.window_id[self.rows], prepend=-1) != 0) - 1
        columns = np.concatenate([self.controls, extra]) if len(extra) else self.controls
        return orthonormalize(columns, info.intercept, levels, windows)

    @cached_property
    def inverses(self) -> Inverses:
        """The inverse correlations of the lags that depend on each other; empty if none do."""
        return invert_lags(self.parts, self.lagged)

    @cached_property
    def total_seen(self) -> BoolArray:
        """The fitted rows in which the design lets always on be compared with always off."""
        seen = np.ones(self.n, dtype=bool)
        for _, inverse in self.inverses.values():
            seen &= inverse.total_seen
        return seen

    def columns(self, paths: Paths) -> FloatArray:
        """Return the regressors whose coefficients are the effects: batch by columns by rows."""
        write = centred_columns if self.inverses else write_columns
        return write(self.blocks, self.lagged, paths)

    def centred(self, paths: Paths) -> FloatArray:
        """Return the same columns with each treatment less its mean, and not normalized."""
        return centred_columns(self.blocks, self.lagged, paths)

    def instruments(self, paths: Paths) -> FloatArray:
        """Return the columns that have mean 0 and weigh every row alike, whatever the outcome."""
        return write_instruments(self.blocks, self.lagged, self.inverses, paths)

    @cached_property
    def ever_randomized(self) -> BoolArray:
        """The fitted rows in which some lag was randomized; all, for the treatment itself."""
        found = np.full(self.n, any(x.centre is not None for x in self.flips.values()))
        for part in self.parts:
            found |= self.lagged.multiply(part.product, lambda x: x.is_randomized) > 0
        return found

    def _switched_off(self, name: str, paths: Paths) -> Paths:
        flips = self.flips[name]
        stays = flips.moments[0] == 0 if flips.arms and flips.centre is None else False
        return {**paths, name: paths[name] * stays}

    def exposure(self, name: str, paths: Paths) -> FloatArray:
        """Return the centred columns, as received, less their values with this treatment off."""
        given = self.centred({**paths, **self.received})
        return given - self.centred(self._switched_off(name, paths))

    def mean_exposure(self, name: str) -> FloatArray:
        """Return the observed mean of `exposure` over the rows, without forming it."""
        means = np.zeros(len(self.parameters.effects))
        for sign, paths in ((1, self.observed), (-1, self._switched_off(name, self.observed))):
            centred = cache(lambda x, paths=paths: x.centred(paths[x.flips.name][0]))
            for part in self.parts:
                sums = self.lagged.gram(
                    part.moderators, self.lagged.multiply(part.product, centred), np.ones((1, 1))
                )
                means[list(part.columns)] += sign * sums[:, 0] / self.n
        return means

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
    n = rows.stop - rows.start if isinstance(rows, slice) else len(rows)
    return LaggedRows(n, line.earlier(rows, lags), window_id)
