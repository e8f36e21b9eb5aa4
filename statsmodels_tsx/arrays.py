"""Array types and indexing that every package uses.

Rows run along the last axis. An axis of length 1 stands for a value that is the
same in every row, so a constant probability costs nothing however long the data.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array: TypeAlias = NDArray[Any]
FloatArray: TypeAlias = NDArray[Any]
IntArray: TypeAlias = NDArray[Any]
BoolArray: TypeAlias = NDArray[Any]
Rows: TypeAlias = slice | IntArray

CACHE_SIZE = 2**16  # numbers that a step may touch and still run from the cache


def chunks(length: int, breadth: int) -> list[slice]:
    """Cut an axis so that each piece, times the other axes, fits the cache."""
    step = max(CACHE_SIZE // breadth, 1)
    return [slice(start, start + step) for start in range(0, length, step)]


def as_rows(positions: IntArray) -> Rows:
    """Return a slice for consecutive positions, so that taking them copies nothing."""
    n = len(positions)
    if n and positions[-1] - positions[0] == n - 1 and (positions[1:] > positions[:-1]).all():
        return slice(int(positions[0]), int(positions[-1]) + 1)
    return positions


def as_positions(rows: Rows) -> IntArray:
    """Return the rows as an array of positions."""
    return np.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows


def count_rows(rows: Rows) -> int:
    """Return how many rows these are."""
    return int(rows.stop - rows.start) if isinstance(rows, slice) else len(rows)


def take(values: Array, rows: Rows) -> Array:
    """Return the values at these rows; a constant stays a constant."""
    if values.shape[-1] == 1:
        return values
    return values[..., rows] if isinstance(rows, slice) else values.take(rows, axis=-1)


def all_of(masks: Iterable[BoolArray | None]) -> BoolArray | None:
    """Return the rows that are in every mask. None stands for all rows."""
    given = [mask for mask in masks if mask is not None]
    return np.logical_and.reduce(given) if given else None


def collapse(values: Array) -> Array:
    """Return the values as a constant, if they are the same in every row."""
    return values[..., :1].copy() if (values == values[..., :1]).all() else values


def row_sum(values: Array, n_rows: int) -> float:
    """Return the sum over the rows of a vector or a constant."""
    return float(values.item() * n_rows if values.size == 1 else values.sum())


def reciprocal(values: FloatArray) -> FloatArray:
    """Return 1 / values, with 0 where they are 0."""
    return np.divide(1.0, values, out=np.zeros(values.shape), where=values != 0)


def sum_by(values: FloatArray, codes: IntArray, size: int) -> FloatArray:
    """Add up the rows that share a code."""
    n = len(codes)
    flat = values.reshape(-1, n)
    if len(flat) <= 32:
        sums = np.array([np.bincount(codes, row, size) for row in flat])
    else:
        adder = sparse.csc_matrix((np.ones(n), codes, np.arange(n + 1)), shape=(size, n))
        sums = (adder @ flat.T).T
    return sums.reshape(*values.shape[:-1], size)


def pair_codes(major: IntArray, minor: IntArray) -> IntArray:
    """Number the distinct pairs from 0, in sorted order."""
    rise, step = np.diff(major), np.diff(minor)
    if not ((rise > 0) | ((rise == 0) & (step >= 0))).all():
        order = np.lexsort((minor, major))
        codes = np.empty(len(order), dtype=np.intp)
        codes[order] = pair_codes(major[order], minor[order])
        return codes
    return np.concatenate([[0], np.cumsum((rise != 0) | (step != 0))])[: len(major)]


def runs(values: Array) -> tuple[IntArray, IntArray]:
    """Return where each run of equal values starts, and its length."""
    starts = np.flatnonzero(np.append(len(values) > 0, values[1:] != values[:-1]))
    return starts, np.diff(starts, append=len(values))


def members(codes: IntArray) -> list[IntArray]:
    """Return the rows that hold each code that occurs, from the least code up."""
    order = np.argsort(codes, kind="stable")
    return np.split(order, runs(codes[order])[0][1:])


def first_rows(codes: IntArray) -> IntArray:
    """Return the first row that holds each of the codes 0, 1, ..."""
    first = np.full(codes.max() + 1, len(codes))
    np.minimum.at(first, codes, np.arange(len(codes)))
    return first


def at_first(values: Array, codes: IntArray) -> Array:
    """Return for each row the value in the first row that has its code."""
    return values[first_rows(codes)][codes]


def since_first(values: Array, codes: IntArray) -> Array:
    """Return each value less that in the first row with its code."""
    return values - at_first(values, codes)


def renumber(values: Array) -> IntArray:
    """Number the distinct values from 0, in sorted order."""
    return np.unique(values, return_inverse=True)[1]


def count_codes(codes: IntArray) -> int:
    """Return how many of the codes 0, 1, ... occur."""
    return int(np.count_nonzero(np.bincount(codes)))


def demean(values: FloatArray, codes: IntArray) -> FloatArray:
    """Return each value less the mean of those that share its code."""
    return values - (np.bincount(codes, values) / np.bincount(codes).clip(1))[codes]


def lay_out(series: IntArray, position: IntArray, horizon: int) -> IntArray:
    """Put every (series, position) on one line.

    Distances up to `horizon` are kept. Longer ones, and the breaks between series,
    become `horizon` + 1, so the line's length follows the rows and not their span.
    """
    if series[0] == series[-1] and (series == series[0]).all():
        low = position.min()
        if position.max() - low < len(position):
            return position - low
    line, breaks = np.zeros(len(position), np.int64), np.flatnonzero(series[1:] != series[:-1])
    step = np.subtract(position[1:], position[:-1], out=line[1:])
    step[breaks] = horizon + 1
    if step.min(initial=0) < 0 or (series[breaks + 1] < series[breaks]).any():
        codes = pair_codes(series, position)
        first = first_rows(codes)
        return lay_out(series[first], position[first], horizon)[codes]
    return np.minimum(line, horizon + 1, out=line).cumsum(out=line)
