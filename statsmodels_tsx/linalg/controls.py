"""The controls, as an orthonormal basis that is found once and serves every path."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import BoolArray, FloatArray, IntArray, chunks, sum_by
from .absorb import Absorbed


@dataclass(frozen=True, eq=False)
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
        return len(self.basis) + len(self.cell_sizes)

    @cached_property
    def has_constant(self) -> bool:
        """Whether the controls can make a constant, as a full set of dummies does."""
        if self.intercept or self.absorbed is not None:
            return True
        return bool(np.square(self.basis.sum(axis=1)).sum() > self.basis.shape[1] * (1 - 1e-13))

    def remove(self, values: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Project the controls out of the values, in place.

        Returns their coefficients on the basis, and the sum of squares that went.
        """
        n = values.shape[-1]
        flat = values.reshape(-1, n)
        loadings, removed = np.zeros((len(flat), len(self.basis))), np.zeros(len(flat))
        if self.has_constant:
            # Centring first keeps an outcome near 1e9 as exact as one near 0.
            level = flat.sum(axis=1, keepdims=True) / n
            flat -= level
            if self.absorbed is None:
                loadings += level * self._of_ones
            else:
                removed += self.absorbed.demean(flat) + n * np.square(level[:, 0])
        slopes = self.basis[int(self.intercept) :]
        if len(slopes):
            found = flat @ slopes.T
            for rows in chunks(n, min(len(flat), 64)):
                flat[:, rows] -= found @ slopes[:, rows]
            loadings[:, int(self.intercept) :] += found
        removed += np.square(loadings).sum(axis=1)
        return loadings.reshape(*values.shape[:-1], -1 if loadings.size else 0), removed.reshape(
            values.shape[:-1]
        )

    @cached_property
    def _of_ones(self) -> FloatArray:
        if not self.intercept:
            return np.asarray(self.basis.sum(axis=1))
        return np.eye(len(self.basis))[0] * np.sqrt(self.basis.shape[1])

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
    triangle = np.zeros((r, r))
    basis = np.full((lead, n), 1 / np.sqrt(n))
    triangle[:lead, :lead] = np.sqrt(n)
    base = Controls(
        basis, triangle[:lead, :lead], intercept, absorbed, windows, np.ones(lead, bool)
    )
    if r == lead:
        return base
    rest = columns[lead:].copy()
    floor = 1e-14 * np.linalg.norm(rest, axis=1) * np.log2(n)
    if base.has_constant:
        floor += 1e-9 * rest.std(axis=1) * np.sqrt(n)
    else:
        floor *= 1e3
    triangle[:lead, lead:] = base.remove(rest)[0].T
    q, triangle[lead:, lead:] = np.linalg.qr(rest.T)
    kept = np.ones(r, dtype=bool)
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
