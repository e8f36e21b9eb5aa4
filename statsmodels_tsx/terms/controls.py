"""Projecting out the controls and the absorbed cells, which is set up once for every path.

Of the absorbed factors, the one with the most cells is taken out by its means. What is left of the
others' dummies has a small Gram matrix, which is factored directly, so nothing is iterated.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components

from ..arrays import (
    BoolArray,
    FloatArray,
    IntArray,
    chunks,
    first_rows,
    members,
    pair_codes,
    reciprocal,
    sum_by,
)
from ..errors import Refused
from ..records import cached_property, record

MOST_LINKED = 5000  # cells in one dense matrix
FEWEST_LINKED = 64  # smaller sets are factored together, which saves Python's time
# The Gram matrix is in units of rows: a true pivot exceeds about 1 / MOST_LINKED.
SMALLEST_PIVOT = 1e-6


def _dummies(codes: IntArray, size: int) -> Any:
    """Return the sparse matrix that has in each row a 1 for each factor's code."""
    starts = np.arange(0, codes.size + 1, len(codes))
    return sparse.csr_matrix(
        (np.ones(codes.size), codes.T.ravel(), starts), (len(starts) - 1, size)
    )


@record
class _Linked:
    """Rows that share no cell with any other row."""

    rows: IntArray
    main: IntArray  # their cells in the largest factor
    others: IntArray  # those of their other cells that add anything
    shares: Any  # the mean of each of those dummies in each main cell
    whitener: FloatArray  # makes those dummies, less their means, orthonormal

    def coordinates(self, columns: slice = slice(None)) -> FloatArray:
        """Return columns of that orthonormal basis, as levels of `main` and then of `others`."""
        white = np.ascontiguousarray(self.whitener[:, columns])
        return np.vstack([-(self.shares @ white), white])


class Absorbed:
    """Some factors, each given as the cell of every row, numbered from 0."""

    def __init__(self, factors: Sequence[IntArray]) -> None:
        self.main, *others = sorted(factors, key=lambda codes: -codes.max())
        self.main_sizes = np.bincount(self.main)
        self._linked: list[_Linked] = []
        self.sizes = self.main_sizes  # the rows in each cell that adds anything
        if others:
            ends = np.cumsum([codes.max() + 1 for codes in (self.main, *others)])
            self._codes = np.vstack([self.main, np.array(others) + ends[:-1, None]])
            self._dummies = _dummies(self._codes, ends[-1])
            self._linked = list(self._link())
            sizes = np.bincount(self._codes.ravel())
            self.sizes = np.concatenate([self.sizes, *(sizes[x.others] for x in self._linked)])

    @property
    def rank(self) -> int:
        """The number of levels that the data can tell apart."""
        return len(self.sizes)

    def _link(self) -> Iterator[_Linked]:
        """Split the rows into sets that share no cell, and factor each set's Gram matrix."""
        shared, first = (self._dummies.T @ self._dummies).tocsr(), len(self.main_sizes)
        component = connected_components(shared, directed=False)[1]
        counts = np.bincount(component[first:])
        if counts.max() > MOST_LINKED:
            raise Refused(
                f"absorb= links {counts.max():,} cells outside its largest factor, and the limit "
                f"is {MOST_LINKED:,}. Make one factor coarser, such as days for hours."
            )
        batch = ((np.cumsum(counts) - counts) // FEWEST_LINKED)[component]
        for rows, cells in zip(members(batch[self.main]), members(batch), strict=True):
            main, others = cells[cells < first], cells[cells >= first]
            both = shared[main][:, others]
            shares = sparse.diags(1 / self.main_sizes[main]) @ both
            if len(main) * len(others) < 8 * both.nnz:  # Dense products are far faster.
                both, shares = both.toarray(), shares.toarray()
            gram = np.asarray(shared[others][:, others].toarray() - both.T @ shares)
            if gram.diagonal().max() > SMALLEST_PIVOT:
                factor, order, rank, _ = lapack.dpstrf(gram, SMALLEST_PIVOT)
                kept, whitener = order[:rank] - 1, lapack.dtrtri(np.triu(factor[:rank, :rank]))[0]
                yield _Linked(rows, main, others[kept], shares[:, kept], whitener)

    def demean(self, values: FloatArray) -> None:
        """Take the levels out of each row of a matrix, in place."""
        means = sum_by(values, self.main, len(self.main_sizes)) / self.main_sizes
        for rows in chunks(*values.shape):
            values[rows] -= means[rows].take(self.main, axis=1)
        if self._linked:
            size = self._dummies.shape[1]
            sums = sum(sum_by(values, codes, size) for codes in self._codes[1:])
            levels = np.zeros((len(values), size))
            for x in self._linked:
                white = np.take(sums, x.others, axis=1) @ x.whitener
                levels[:, x.others] = found = white @ x.whitener.T
                levels[:, x.main] = -(x.shares @ found.T).T
            for rows in chunks(*values.shape):
                for codes in self._codes:
                    values[rows] -= levels[rows].take(codes, axis=1)

    def _dummies_of(self, x: _Linked) -> Any:
        return self._dummies[x.rows][:, np.concatenate([x.main, x.others])]

    def leverage(self, windows: IntArray | None = None) -> FloatArray:
        """Return each row's leverage, or each window's row count times that of its mean row."""
        if windows is None:
            leverage: FloatArray = 1 / self.main_sizes[self.main]
        else:
            pairs = pair_codes(windows, self.main)
            first = first_rows(pairs)
            shares = np.square(np.bincount(pairs)) / self.main_sizes[self.main[first]]
            leverage = np.bincount(windows[first], shares)
        for x in self._linked:
            at, dummies = x.rows, self._dummies_of(x)
            if windows is not None:
                at, codes = np.unique(windows[at], return_inverse=True)
                dummies = _dummies(codes[None], len(at)).T.tocsr() @ dummies
            pieces = [(at[rows], dummies[rows]) for rows in chunks(len(at), 8)]
            for start in range(0, len(x.others), 64):
                coordinates = x.coordinates(slice(start, start + 64))
                for places, piece in pieces:
                    basis = piece @ coordinates
                    leverage[places] += np.einsum("ij,ij->i", basis, basis)
        return np.asarray(leverage if windows is None else leverage / np.bincount(windows))

    def leave_out(self, values: FloatArray, groups: IntArray) -> FloatArray:
        """Return demeaned values times (I - H_gg)^-1 in each group g, H being this projection.

        A level that only one group has leaves with it, and needs no adjustment.
        """
        pairs = pair_codes(groups, self.main)
        outside = self.main_sizes[self.main[first_rows(pairs)]] - np.bincount(pairs)
        gain, flat = reciprocal(outside * 1.0), values.reshape(-1, len(pairs))
        out = flat + (sum_by(flat, pairs, len(gain)) * gain).take(pairs, axis=1)
        for x in self._linked:  # Woodbury's identity adds the other factors.
            dummies, coordinates = self._dummies_of(x), x.coordinates()
            for mine in members(groups[x.rows]):
                rows, basis = x.rows[mine], (dummies[mine] @ coordinates).T
                present, codes = np.unique(pairs[rows], return_inverse=True)
                grown = basis + (sum_by(basis, codes, len(present)) * gain[present])[:, codes]
                # The group's own levels make this singular, in directions that no score has.
                room = np.eye(len(basis)) * (1 + 1e-11) - basis @ grown.T
                weights = np.linalg.solve(room, grown @ flat[:, rows].T)
                out[:, rows] += weights.T @ grown
        return np.asarray(out.reshape(values.shape))


@record
class Controls:
    """The control columns, net of any absorbed cells, are triangle' basis."""

    basis: FloatArray
    triangle: FloatArray
    intercept: bool  # whether the first row of the basis is constant
    absorbed: Absorbed | None
    windows: IntArray | None  # each fitted row's window, numbered from 0
    kept: BoolArray  # which of the columns add anything to those before them

    @property
    def cell_sizes(self) -> IntArray:
        """The rows in each absorbed cell that adds anything to the others."""
        return np.zeros(0, dtype=np.intp) if self.absorbed is None else self.absorbed.sizes

    @property
    def rank(self) -> int:
        """The number of levels and slopes that the controls take."""
        return len(self.basis) + (0 if self.absorbed is None else self.absorbed.rank)

    @cached_property
    def has_constant(self) -> bool:
        """Whether the controls can make a constant, as a full set of dummies does."""
        if self.intercept or self.absorbed is not None:
            return True
        return bool(np.square(self.basis.sum(axis=1)).sum() > self.basis.shape[1] * (1 - 1e-13))

    def remove(self, values: FloatArray) -> FloatArray:
        """Project the controls out of the values, in place; return their loadings on the basis."""
        n, lead = values.shape[-1], int(self.intercept)
        flat = values.reshape(-1, n)
        level = np.zeros((len(flat), 1))
        if self.has_constant:
            # Centring first keeps an outcome near 1e9 as exact as one near 0.
            level = flat.sum(axis=1, keepdims=True) / n
            flat -= level
        if self.absorbed is not None:
            self.absorbed.demean(flat)
        loadings = level * self._of_ones
        if len(slopes := self.basis[lead:]):
            found = flat @ slopes.T
            for rows in chunks(n, min(len(flat), 64)):
                flat[:, rows] -= found @ slopes[:, rows]
            loadings[:, lead:] += found
        return loadings.reshape(*values.shape[:-1], len(self.basis))

    @cached_property
    def _of_ones(self) -> FloatArray:
        """The coefficients of a constant, which absorbed cells leave nothing of."""
        if not self.intercept and self.absorbed is None:
            return np.asarray(self.basis.sum(axis=1))
        loadings = np.zeros(len(self.basis))
        loadings[: self.intercept] = math.sqrt(self.basis.shape[1])
        return loadings

    def net(self, values: FloatArray) -> FloatArray:
        """Return a copy of the values with the controls projected out."""
        values = np.array(values, dtype=float, order="C")
        self.remove(values)
        return values

    @cached_property
    def row_leverage(self) -> FloatArray:
        """The leverage that the controls alone give each row."""
        if self.intercept and len(self.basis) == 1:
            return np.array([1 / self.basis.shape[1]])
        leverage = np.einsum("ij,ij->j", self.basis, self.basis)
        return np.asarray(leverage + self.absorbed.leverage() if self.absorbed else leverage)

    @cached_property
    def window_sizes(self) -> IntArray:
        """The fitted rows in each window."""
        assert self.windows is not None
        return np.bincount(self.windows)

    def window_sums(self, values: FloatArray) -> FloatArray:
        """Return the sums over each window, scaled so that their squares are leverages."""
        assert self.windows is not None
        return sum_by(values, self.windows, len(self.window_sizes)) / np.sqrt(self.window_sizes)

    @cached_property
    def window_leverage(self) -> FloatArray:
        """Each window's row count times the leverage that the controls give its mean row."""
        assert self.windows is not None
        leverage = np.zeros(len(self.window_sizes))
        if len(self.basis):
            leverage += np.square(self.window_sums(self.basis)).sum(axis=0)
        if self.absorbed is not None:
            leverage += self.absorbed.leverage(self.windows)
        return leverage


def orthonormalize(
    columns: FloatArray,
    intercept: bool,
    absorbed: Absorbed | None,
    windows: IntArray | None,
) -> Controls:
    """Return the basis of these columns, without those that add nothing."""
    r, n = columns.shape
    lead = int(intercept)
    triangle, basis, kept = np.zeros((r, r)), np.empty((lead, n)), np.array([True] * r, bool)
    triangle[:lead, :lead], basis[:] = math.sqrt(n), 1 / math.sqrt(n)
    base = Controls(basis, triangle[:lead, :lead], intercept, absorbed, windows, kept[:lead])
    if r == lead:
        return base
    rest = columns[lead:].copy()
    floor = 1e-14 * np.linalg.norm(rest, axis=1) * np.log2(n)
    if base.has_constant:
        floor += 1e-9 * rest.std(axis=1) * np.sqrt(n)
    else:
        floor *= 1e3
    triangle[:lead, lead:] = base.remove(rest).T
    q, triangle[lead:, lead:] = np.linalg.qr(rest.T)
    if (np.abs(triangle.diagonal()[lead:]) <= floor).any():
        kept[lead:], turn = _independent(triangle[lead:, lead:], floor)
        q = q @ turn
        triangle = np.vstack([triangle[:lead], turn.T @ triangle[lead:]])[:, kept]
    return Controls(np.concatenate([basis, q.T]), triangle, intercept, absorbed, windows, kept)


def _independent(columns: FloatArray, floor: FloatArray) -> tuple[BoolArray, FloatArray]:
    """Return the columns that stand further than `floor` from those before, and a basis of them."""
    kept, basis = np.zeros(len(floor), dtype=bool), np.zeros(columns.shape)
    for j, column in enumerate(columns.T):
        for _ in range(2):  # Gram-Schmidt needs a second pass to stay orthogonal.
            column = column - basis @ (column @ basis)
        kept[j] = np.linalg.norm(column) > floor[j]
        basis[:, j] = column / np.linalg.norm(column) if kept[j] else 0
    return kept, basis[:, kept]
