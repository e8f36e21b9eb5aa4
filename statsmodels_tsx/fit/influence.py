"""The one sandwich: adjust the residuals, add each score to its slot, and take a kernel sum.

The kinds of covariance differ only in those three steps. See "Covariance" in docs/method.rst.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from statsmodels.stats.sandwich_covariance import S_hac_simple

from ..arrays import (
    CACHE_SIZE,
    BoolArray,
    FloatArray,
    IntArray,
    Rows,
    as_positions,
    chunks,
    lay_out,
    sum_by,
    take,
)
from ..data.timeline import Timeline
from ..errors import show
from ..records import record
from ..terms.columns import Paths
from ..terms.model_data import ModelData
from .equation import Scores, Solution
from .projection import mix, transposed

SHORT_KERNEL = 11  # NumPy unrolls convolutions up to this length, which is faster still


def default_bandwidth(length: int) -> int:
    """Return floor(T^(1/4)), without rounding error."""
    return math.isqrt(math.isqrt(length))


def bartlett_mass(bandwidth: int) -> float:
    """Return twice the sum of the squared Bartlett weights at distances 1 and more."""
    return bandwidth * (2 * bandwidth + 1) / (3 * (bandwidth + 1))


def bartlett_sum(scores: FloatArray, bandwidth: int) -> FloatArray:
    """Return the sum of (1 - |s - s'| / (L + 1))+ S_s S_s' over all pairs of slots.

    Two slots share L + 1 - |s - s'| of the moving sums of length L + 1, so the Gram matrix of those
    sums is the kernel sum, whatever L. They are made in pieces that stay in the cache.
    """
    if not bandwidth:
        return np.asarray(scores @ transposed(scores))
    *shape, q, n = scores.shape
    total, step = np.zeros((*shape, q, q)), max(CACHE_SIZE // q, 4 * bandwidth, 512)
    for start in range(0, n + bandwidth, step):
        first, count = max(start - bandwidth, 0), min(step, n + bandwidth - start)
        piece, lead = scores[..., first : start + count], first - (start - bandwidth)
        line = np.zeros(math.prod(shape) * q * (count + bandwidth) + bandwidth)
        line[:-bandwidth].reshape(*shape, q, -1)[..., lead : lead + piece.shape[-1]] = piece
        sums = _moving_sums(line, bandwidth + 1).reshape(*shape, q, -1)[..., :count]
        total += sums @ transposed(sums)
    return total / (bandwidth + 1)


def _moving_sums(values: FloatArray, width: int) -> FloatArray:
    """Return the sum of every `width` consecutive values, by doubling the width summed so far."""
    if width <= SHORT_KERNEL:
        return np.correlate(values, np.ones(width), "valid")
    sums, summed = values, 1
    for digit in f"{width:b}"[1:]:
        sums, summed = sums[:-summed] + sums[summed:], 2 * summed
        if digit == "1":
            sums, summed = sums[:-1] + values[summed:], summed + 1
    return sums


def weighted_sum(scores: FloatArray, weights: FloatArray) -> FloatArray:
    """Return the kernel sum for any weights, through statsmodels."""
    rows = (np.ascontiguousarray(x.T) for x in scores)  # else it copies them at every lag
    return np.array([S_hac_simple(x, len(weights) - 1, lambda _: weights) for x in rows])


Residuals = tuple[list[FloatArray], BoolArray]


@record
class Slots:
    """The places on one line at which scores are summed."""

    of_row: IntArray | None  # by timeline row; None if each row is its own slot
    size: int
    shared: bool  # whether several rows have one slot

    @classmethod
    def on_line(
        cls, line: Timeline, cluster: IntArray, position: IntArray, bandwidth: int
    ) -> Slots:
        """Return slots that keep distances within a cluster, and put clusters out of reach."""
        if position is line.period and line.unbroken:
            return cls(None, len(line), False)
        slots = lay_out(cluster, position, bandwidth)
        rising, size = bool((slots[1:] > slots[:-1]).all()), int(slots.max()) + 1
        return cls(None if rising and size == len(slots) else slots, size, not rising)

    @classmethod
    def by_group(cls, data: ModelData, codes: IntArray) -> Slots:
        """Return a slot for each group of fitted rows."""
        slots = np.zeros(len(data.timeline), dtype=np.intp)
        slots[data.rows] = codes
        return cls(slots, int(codes.max()) + 1, True)

    def at(self, rows: Rows) -> Rows:
        """Return the slots of these timeline rows."""
        return rows if self.of_row is None else take(self.of_row, rows)

    def same_as(self, other: Slots) -> bool:
        """Return whether both give every row the same slot."""
        every = slice(0, len(self.of_row) if self.of_row is not None else self.size)
        one, two = (as_positions(x.at(every)) for x in (self, other))
        return np.array_equal(one, two)

    def place(self, left: FloatArray, right: FloatArray, slots: Rows, out: FloatArray) -> None:
        """Write the scores left times right into empty slots."""
        if self.shared:
            out[...] = sum_by(left * right, as_positions(slots), self.size)
        elif isinstance(slots, slice):
            np.multiply(left, right, out=out[..., slots])
        elif len(out) == 1:  # NumPy scatters along one axis several times faster.
            for rows in chunks(len(slots), 2):
                out[0][slots[rows]] = (take(left, rows) * take(right, rows))[0]
        else:
            out[..., slots] = left * right


@record
class Covariance:
    """The plain sandwich, in which a score stays in its own row's slot."""

    description: str
    slots: Slots
    df: float
    factor: float = 1.0  # the correction for small samples
    maxlags: int | None = None  # as the user counts it
    bandwidth: int = 0  # in slots
    weights: FloatArray | None = None  # of a kernel other than Bartlett's
    use_t: bool = False
    share_spent: float = 0.0  # of the slots' degrees of freedom, on the fit

    credits_flips: ClassVar[bool] = False  # whether a score goes to the flip that caused it
    backed: ClassVar[bool] = True  # whether randomization justifies it
    batched: ClassVar[bool] = True  # whether it can follow redrawn paths
    for_population: ClassVar[bool] = False  # whether it takes the units as a sample

    def influence(self, data: ModelData, paths: Paths, solution: Solution) -> Influence:
        """Return what each slot adds to the error of the estimates."""
        resids, exists = self.residuals(data, solution.scores)
        sums = self.credit(data, paths, solution.scores, resids)
        return Influence(solution.bread, sums, exists, self)

    def credit(
        self, data: ModelData, paths: Paths, scores: Sequence[Scores], resids: Sequence[FloatArray]
    ) -> FloatArray:
        """Return the scores with these residuals, summed by slot: batch by equations by slots."""
        ends = list(itertools.accumulate(x.columns.shape[1] for x in scores))
        sums = np.zeros((max(len(scores[0].columns), len(resids[0])), ends[-1], self.slots.size))
        for x, resid, start, end in zip(scores, resids, [0, *ends], ends, strict=False):
            self.place(data, paths, x, resid, sums[:, start:end])
        return sums

    def estimate(self, solution: Solution, influence: Influence) -> FloatArray:
        """Return the covariance on each path."""
        return influence.cov()

    def degrees_of_freedom(self, data: ModelData, solution: Solution) -> FloatArray:
        """Return them for each path."""
        return np.full(len(solution.params), float(self.df))

    def spare(self, data: ModelData, solution: Solution) -> FloatArray | float:
        """Return a number with the sign of the degrees of freedom, which may cost less to find."""
        return self.degrees_of_freedom(data, solution)

    def why_none(self, data: ModelData, solution: Solution, index: Any) -> str:
        """Return why the observed path has no covariance. `index` labels the caller's rows."""
        exact = (
            x.projection.inflation(self.credits_flips)[2] for x in solution.scores if x.projection
        )
        row = index[data.positions[max(0 if x is None else x.argmax() for x in exact)]]
        return (
            f"The row at index {show(row)} has leverage 1: an effect rests on that one flip, so "
            "its variance cannot be estimated. Use fewer lags, moderators or controls, or more "
            "data."
        )

    def too_few_flips(self, data: ModelData) -> bool:
        """Return whether a missing covariance is for want of flips, so that the estimate stands."""
        return False

    def residuals(self, data: ModelData, scores: tuple[Scores, ...]) -> Residuals:
        """Return the residuals that enter each set of scores, and the paths on which they exist."""
        return [x.resid for x in scores], np.ones(1, dtype=bool)

    def place(
        self, data: ModelData, paths: Paths, scores: Scores, resid: FloatArray, out: FloatArray
    ) -> None:
        """Add each score to its slot in `out`."""
        own, columns = self.slots.at(data.rows if scores.rows is None else scores.rows), scores.net
        for i in range(columns.shape[1]):
            self.slots.place(columns[:, i], resid, own, out[:, i])

    def meat(self, sums: FloatArray) -> FloatArray:
        """Return the kernel sum of placed scores."""
        if self.weights is None:
            return self.factor * bartlett_sum(sums, self.bandwidth)
        return self.factor * weighted_sum(sums, self.weights)


@record
class Influence:
    """The error of some estimates is about `bread` times `sums`, added over the slots."""

    bread: FloatArray  # batch by estimates by equations
    sums: FloatArray  # batch by equations by slots
    exists: BoolArray  # the paths on which the residuals can stand for the errors
    covariance: Covariance  # its kernel weighs the pairs of slots

    def of(self, gradient: FloatArray) -> Influence:
        """Return the influence of functions of the estimates, whose gradients are these rows."""
        return replace(self, bread=gradient @ self.bread)

    def by_slot(self) -> FloatArray:
        """Return each slot's part in each estimate's error."""
        return mix(self.bread, self.sums)

    def cov(self, *others: Influence) -> FloatArray:
        """Return the covariance; with others on the same slots, that of all their estimates."""
        if others:
            return self.covariance.meat(np.hstack([x.by_slot() for x in (self, *others)]))
        if self.bread.shape[-2] < self.bread.shape[-1]:
            return self.covariance.meat(self.by_slot())
        return self.bread @ self.covariance.meat(self.sums) @ transposed(self.bread)


def over_leverage(
    scores: tuple[Scores, ...],
    by_window: bool,
    factor: Callable[[Scores, FloatArray, FloatArray], FloatArray],
) -> Residuals:
    """Return each residual times a factor of 1 / (1 - h) and 1 - hC; and where those exist."""
    found = {x: x.inflation(by_window) for x in {x.projection for x in scores} if x}
    exists = np.array([True])
    for _, _, exact in found.values():
        exists = exists if exact is None else exists & ~exact.any(axis=1)
    resids = [
        x.resid * factor(x, *found[x.projection][:2]) if x.projection else x.resid for x in scores
    ]
    return resids, exists
