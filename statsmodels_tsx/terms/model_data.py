"""The arrays that every fit, test and plan starts from. They are safe to send to a worker."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from dataclasses import field, replace
from enum import Enum
from functools import cache
from operator import attrgetter
from typing import Any

import numpy as np

from ..arrays import (
    BoolArray,
    FloatArray,
    IntArray,
    Rows,
    as_positions,
    count_rows,
    first_rows,
    pair_codes,
)
from ..data.timeline import Timeline
from ..designs.base import Assignment, Pooling
from ..errors import Refused
from ..records import cached_property, record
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
from .normalized import NormalizedTreatment, Spillover
from .parameters import ParameterInfo

FEW_FLIPS = 20
MOST_ALONE = 0.05  # the share of rows that may be lost for being alone in their cell
# Coefficients of variation of the rows' weights: at which small cells are pooled, and after that.
UNEVEN, EVEN = 0.2, 0.05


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

    __hash__ = object.__hash__  # Enum's own is written in Python, and slow.


@record
class Sample:
    """Which rows of the timeline are fitted, and why the others are not."""

    rows: Rows
    supplied: int
    dropped: dict[Dropped, int]
    reachable: BoolArray  # the rows that have every lag
    chosen: BoolArray | None  # by subset


@record
class Cells:
    """Each fitted row's cell in one absorbed factor."""

    name: str
    codes: IntArray
    labels: list[tuple[Any, ...]]  # A pool of small cells has the start that their labels share.
    unfitted: tuple[tuple[Any, ...], ...] = ()  # the labels of cells that had a single row
    by_design: bool = False  # whether the design asked for them, so that they may cost no row
    pooled: bool = False  # whether small cells were pooled
    clashed: bool = False  # whether cells were pooled for the sake of an earlier outcome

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

    def merged(self, labels: Iterable[tuple[Any, ...]]) -> Cells:
        """Return the cells under new labels, with those that get the same one as one."""
        pools: dict[tuple[Any, ...], int] = {}
        codes = np.array([pools.setdefault(x, len(pools)) for x in labels])[self.codes]
        return replace(self, codes=codes, labels=list(pools))

    def evened(self) -> Cells:
        """Return the cells with the small ones pooled, if they would weigh the rows unevenly.

        A row counts 1 - 1 / its cell's size, so the effects would leave out some times. Small cells
        of city:hour are pooled by city if that is enough, and else all together.
        """
        sizes = np.bincount(self.codes)
        alone = np.count_nonzero(sizes == 1)
        if alone == len(sizes):  # Nothing could be fitted, which is refused elsewhere.
            return self
        if alone <= MOST_ALONE * len(self.codes) and _unevenness(sizes[sizes > 1]) <= UNEVEN:
            return self
        depths = range(max(*map(len, self.labels), 1))[::-1]
        for depth, least in itertools.product(depths, (2, 4, 8, 16)):
            pairs = zip(self.labels, sizes, strict=True)
            found = self.merged(x[:depth] if n < least else x for x, n in pairs)
            if _unevenness(np.bincount(found.codes)) <= EVEN:
                break
        return replace(found, pooled=True)


def _unevenness(sizes: IntArray) -> float:
    weights = 1 - 1 / sizes
    mean = np.average(weights, weights=sizes)
    return np.sqrt(np.average(np.square(weights - mean), weights=sizes)) / mean if mean else np.inf


@record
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
    clashing_terms: tuple[str, ...] = ()  # of dummies, left out beside an earlier outcome
    numeric_controls: tuple[int, ...] = ()  # the places of the controls that are no dummies
    adjustment: Adjustment | None = None
    divisor: FloatArray | None = None  # of per=, by timeline row
    received: Paths = field(default_factory=dict)  # what was really given, if not what was assigned
    # By lag, for an estimator that fits each alone: the controls in the period of that lag's flip.
    controls_at_flips: dict[int, FloatArray] = field(default_factory=dict)
    spare_rows: int = 1  # that a fit needs beyond its parameters; 0 if an estimate alone will do
    guards_extreme_p: bool = False  # False for tsx.estimators, and in fits of formats 1 and 2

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
        return sorted([x for b in self.blocks for x in b.parts], key=attrgetter("columns"))

    @cached_property
    def ztildes(self) -> dict[NormalizedTreatment, int]:
        """Every normalized treatment in the effects, with its newest lag."""
        newest: dict[NormalizedTreatment, int] = {}
        for part in self.parts:
            for x, lag in part.product:
                newest[x] = min(lag, newest.get(x, lag))
        return newest

    @property
    def has_spillover(self) -> bool:
        """Whether some effect is that of the neighbours' flips."""
        return any(isinstance(x, Spillover) for x in self.ztildes)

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
        return {} if self.independent_lags else invert_lags(self.parts, self.lagged)

    @cached_property
    def extreme_p(self) -> bool:
        """Whether a few periods with p near 0 or 1 would carry most of least squares' weight."""
        return any(_rare_arm(x, self.sample.chosen) for x in self.flips.values())

    @cached_property
    def instrumented(self) -> bool:
        """Whether the regressors are the centred treatments, and so differ from the instruments."""
        return bool(self.inverses) or (self.guards_extreme_p and self.extreme_p)

    @cached_property
    def total_seen(self) -> BoolArray:
        """The fitted rows in which the design lets always on be compared with always off."""
        seen = np.ones(self.n, dtype=bool)
        for _, inverse in self.inverses.values():
            seen &= inverse.total_seen
        return seen

    def columns(self, paths: Paths) -> FloatArray:
        """Return the regressors whose coefficients are the effects: batch by columns by rows."""
        write = centred_columns if self.instrumented else write_columns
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
        source = self.lagged.source
        return {x: x.varies(paths[x.flips.name], source[k]) for x, k in self.ztildes.items()}


def _rare_arm(flips: Assignment, chosen: BoolArray | None) -> bool:
    """Return whether the sum of ztilde^2 varies as if it were made of a few flips."""
    # A regression on the treatment itself is weighted already.
    if not flips.arms or flips.moments.shape[1] == 1 or flips.centre is not None:
        return False
    rows = flips.randomized_rows
    rows = rows if chosen is None else rows[chosen[rows]]
    for arm in range(1, len(flips.arms)):
        v = flips.variance(arm)[rows]
        v = v[v > 0]
        uneven = len(v) and v.min() < v.max() * (1 - 1e-9)
        if uneven and (1 / v).sum() ** 2 / ((1 - 3 * v) / v**3).sum() < min(FEW_FLIPS, len(v) / 2):
            return True
    return False


def lag_rows(
    line: Timeline, rows: Rows, parts: list[LagProduct], window_id: IntArray | None
) -> LaggedRows:
    """Return the rows behind these, at lag 0 and at every lag in the parts."""
    lags = sorted({0} | {lag for part in parts for _, lag in part.product})
    n = count_rows(rows)
    return LaggedRows(n, line.earlier(rows, lags), window_id)
