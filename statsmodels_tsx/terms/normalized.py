"""Normalized treatments, the paper's ztilde: functions of the flips whose mean is zero.

Each kind of term (a lag, an arm, an exposure, a spillover) is one subclass. Its value is defined
on every row of the timeline, for a batch of paths at once; a lag reads it at an earlier row.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from ..arrays import Array, BoolArray, FloatArray, IntArray, Rows, reciprocal, take
from ..designs.base import Assignment
from ..records import cached_property, record


@record
class NormalizedTreatment:
    """h (level - mean) / variance, and 0 where the level could not vary.

    The level is the treatment itself here: on against off, or a dose.
    """

    flips: Assignment
    label: str  # what its parameters are called, up to the lag
    curve: str  # the total that it counts towards
    h: FloatArray | None
    is_observed: BoolArray | None  # the rows where it can be computed; None for all

    one_flip: ClassVar[bool] = True  # whether it is a function of its own row's flip alone

    @property
    def width(self) -> int:
        """How many consecutive lags it is made of."""
        return 1

    @property
    def arm_label(self) -> str | None:
        """The label of the arm that it compares with the control, if the arms have labels."""
        return str(self.flips.arms[1]) if self.flips.arms not in ((), (0, 1)) else None

    def name(self, lag: int) -> str:
        """Return the name of its parameter at this lag."""
        return f"{self.label}.L{lag}"

    def level(self, path: Array) -> Array:
        """Return the quantity whose effect is estimated."""
        return path

    @cached_property
    def mean(self) -> FloatArray:
        """The expectation of the level."""
        return self.flips.mean()

    @cached_property
    def variance(self) -> FloatArray:
        """The variance of the level."""
        return self.flips.variance()

    @cached_property
    def is_randomized(self) -> FloatArray:
        """1 in the rows that were randomized, else 0."""
        return (self.variance > 0).astype(float)

    @cached_property
    def swing(self) -> FloatArray:
        """By how much the level rises from always off to on wherever possible."""
        return self.is_randomized if self._centre is None else np.ones(1)

    @property
    def _centre(self) -> float | None:
        """What the regressor subtracts in every row, if it is the treatment itself."""
        return None if self.flips.centre is None else float(self.flips.centre[1])

    @cached_property
    def weight(self) -> FloatArray:
        """E[ztilde times level]: the weight of each row's effect in the estimand."""
        return self.is_randomized if self.h is None else self.is_randomized * self.h

    @cached_property
    def _scale(self) -> FloatArray:
        return self.weight * reciprocal(self.variance)

    def value(self, path: Array) -> FloatArray:
        """Return ztilde on these paths."""
        value = self.level(path) - self.mean
        value *= self._scale
        return value

    @property
    def unweighted(self) -> NormalizedTreatment:
        """The same without h."""
        return self if self.h is None else replace(self, h=None)

    def centred(self, path: Array) -> FloatArray:
        """Return the level less its mean, and 0 where it could not vary; or less its centre."""
        if self._centre is not None:
            return np.asarray(self.level(path) - self._centre)
        return (self.level(path) - self.mean) * self.is_randomized

    def moment(self, other: NormalizedTreatment) -> FloatArray:
        """Return the expectation of its product with another of the same flips."""
        return self._second_moment

    @cached_property
    def _second_moment(self) -> FloatArray:
        return self.weight * self._scale

    def _counting(self, rows: Rows) -> BoolArray:
        """Return which of these rows have a regressor that tells their arm."""
        return np.asarray((take(self.weight, rows) != 0) | (self._centre is not None))

    def varies(self, path: Array, rows: Rows) -> BoolArray:
        """Return the paths on which the level takes two values in the rows that count."""
        level = take(self.level(path), rows)
        if self.weight.size > 1:  # No fit has a constant weight of 0.
            level = level[..., np.broadcast_to(self._counting(rows), level.shape[-1])]
        return np.asarray((level != level[..., :1]).any(axis=-1))

    def share_out(self, path: Array, weights: FloatArray) -> FloatArray:
        """Return ztilde times the weights, with each flip's part of it in that flip's row."""
        return self.value(path) * weights


@record
class Arm(NormalizedTreatment):
    """One of several arms against the control: 1{Z = a} / p_a - 1{Z = 0} / p_0."""

    arm: int

    def level(self, path: Array) -> Array:
        return np.asarray(path == self.arm)

    @property
    def arm_label(self) -> str:
        return str(self.flips.arms[self.arm])

    @property
    def _centre(self) -> float | None:
        return None if self.flips.centre is None else float(self.flips.centre[self.arm])

    @cached_property
    def mean(self) -> FloatArray:
        return self.flips.mean(self.arm)

    @cached_property
    def variance(self) -> FloatArray:
        return self.flips.variance(self.arm) * (self.flips.mean(0) > 0)

    def value(self, path: Array) -> FloatArray:
        on = self.level(path) * (self.weight * reciprocal(self.mean))
        return np.asarray(on - (path == 0) * (self.weight * reciprocal(self.flips.mean(0))))

    def varies(self, path: Array, rows: Rows) -> BoolArray:
        arms, live = take(path, rows), self._counting(rows)
        return np.asarray(
            ((arms == self.arm) & live).any(axis=-1) & ((arms == 0) & live).any(axis=-1)
        )

    def moment(self, other: NormalizedTreatment) -> FloatArray:
        own = reciprocal(self.mean) if other is self else 0.0
        return self.weight * other.weight * (own + reciprocal(self.flips.mean(0)))


def _earlier(values: Array, k: int) -> Array:
    """Return the values k rows back. Rows that lack that past are never read."""
    return values if values.shape[-1] == 1 else np.roll(values, k, axis=-1)


@record
class Exposure(NormalizedTreatment):
    """A function, 0 or 1, of the block of flips that ends at each row."""

    span: int
    threshold: int  # exposed if at least so many are on; unused with a table
    table: BoolArray | None  # by the block read as a binary number, the newest flip highest

    one_flip = False

    @property
    def width(self) -> int:
        return self.span

    @property
    def rises(self) -> bool:
        """Whether it is 0 when every flip is off and 1 when every flip is on."""
        return self.table is None or bool(self.table[-1] and not self.table[0])

    def name(self, lag: int) -> str:
        return f"{self.label}.L{lag}_{lag + self.span - 1}"

    def _states(self, path: Array) -> Iterator[IntArray]:
        """Yield each block's state given all its flips, then all but the newest, and so on.

        A state is the number of flips that are on or, with a table, their binary number.
        """
        worth = [1 if self.table is None else 2 ** (self.span - 1 - k) for k in range(self.span)]
        path = path.astype(np.int32)
        state = np.zeros_like(path)
        for k in range(self.span):
            state += _earlier(path, k) * worth[k]
        for k in range(self.span):
            yield state
            state = state - _earlier(path, k) * worth[k]
        yield state

    def _chunks(self) -> list[slice]:
        """Return runs of rows whose tables of conditional means fit in memory."""
        n = len(self.flips.observed)
        entries = self.span + 1 if self.table is None else len(self.table)
        step = n if self.flips.moments.shape[-1] == 1 else max(2**22 // entries, 1)
        return [slice(start, start + step) for start in range(0, n, step)]

    def _tables(self, rows: slice, table: FloatArray) -> Iterator[FloatArray]:
        """Yield the mean given each state of `_states`, as states by rows."""
        table = table[:, None]
        at = np.arange(*rows.indices(len(self.flips.observed)))
        for k in range(self.span):
            yield table
            p = take(self.flips.mean(), at - k)
            off, on = (table[:-1], table[1:]) if self.table is None else np.split(table, 2)
            table = (1 - p) * off + p * on
        yield table

    @cached_property
    def _truth(self) -> FloatArray:
        counted = np.arange(self.span + 1) >= self.threshold
        return (counted if self.table is None else self.table).astype(float)

    def _expect(self, table: FloatArray) -> FloatArray:
        last = [deque(self._tables(rows, table), maxlen=1)[0] for rows in self._chunks()]
        return np.concatenate(last, axis=None)

    def level(self, path: Array) -> Array:
        return self._truth[next(self._states(path))]

    @cached_property
    def mean(self) -> FloatArray:
        return self._expect(self._truth)

    @cached_property
    def variance(self) -> FloatArray:
        # 1 - mean would leave rounding error where the exposure is certain.
        return self.mean * self._expect(1 - self._truth)

    def share_out(self, path: Array, weights: FloatArray) -> FloatArray:
        """Credit each flip with the step that revealing it makes in the conditional mean."""
        weights = weights * self._scale
        out = np.zeros(weights.shape)
        for rows in self._chunks():
            start = max(rows.start - self.span, 0)
            states = self._states(path[..., start : rows.stop])
            at, later = np.arange(*rows.indices(path.shape[-1])), None
            for k, table in enumerate(self._tables(rows, self._truth)):
                state = next(states)[..., rows.start - start :]
                given = table[state, np.arange(len(at)) % table.shape[1]]
                if later is not None:
                    out[..., at - (k - 1)] += (later - given) * weights[..., rows]
                later = given
        return out


@record
class Spillover(NormalizedTreatment):
    """The share of a unit's neighbours that is treated in each period."""

    starts: IntArray  # row i's neighbours are sources[starts[i]:starts[i + 1]]
    sources: IntArray

    one_flip = False

    @property
    def arm_label(self) -> None:
        return None

    @cached_property
    def swing(self) -> FloatArray:
        p = np.broadcast_to(self.flips.mean(), len(self.starts) - 1)
        return np.asarray((self.level(p > 0) - self.level(p == 1)) * self.is_randomized)

    @cached_property
    def _matrix(self) -> Any:
        count = np.diff(self.starts)
        shares = np.repeat(reciprocal(count.astype(float)), count)
        return sparse.csr_matrix((shares, self.sources, self.starts), shape=(len(count),) * 2)

    def level(self, path: Array) -> Array:
        return np.asarray((self._matrix @ path.T.astype(float)).T)

    @cached_property
    def mean(self) -> FloatArray:
        return self.level(np.broadcast_to(self.flips.mean(), len(self.starts) - 1))

    @cached_property
    def variance(self) -> FloatArray:
        own = np.broadcast_to(self.flips.variance(), len(self.starts) - 1)
        return np.asarray(self._matrix.power(2) @ own)

    def share_out(self, path: Array, weights: FloatArray) -> FloatArray:
        """Credit each neighbour's flip in proportion to its part in the share."""
        sums = (self._matrix.T @ (weights * self._scale).T).T
        return np.asarray((path - self.flips.mean()) * sums)
