"""Least squares for a batch of paths: the controls go first, then a Cholesky factor."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import BoolArray, FloatArray, IntArray, take
from .controls import Controls, chunks

LARGEST_INFLATION = 1e10  # beyond it a variance has lost more than six digits


def transposed(matrices: FloatArray) -> FloatArray:
    """Return each matrix of a batch, transposed."""
    return matrices.swapaxes(-1, -2)


def whiten(matrices: FloatArray, scale: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return W with W'W the inverse of each matrix, and how collinear each column is.

    The second is the inverse's diagonal times `scale` squared; infinite if singular.
    """
    usable = np.asarray((scale > 0).all(axis=-1))
    scale = np.where(scale > 0, scale, 1.0)
    unit = matrices / (scale[..., :, None] * scale[..., None, :])
    try:
        factor = np.linalg.cholesky(unit)
    except np.linalg.LinAlgError:
        usable &= np.linalg.eigvalsh(unit)[..., 0] > 1e-13
        factor = np.linalg.cholesky(np.where(usable[..., None, None], unit, np.eye(unit.shape[-1])))
    inverse = np.linalg.inv(factor)
    inflation = np.where(usable[..., None], np.square(inverse).sum(axis=-2), np.inf)
    return inverse / scale[..., None, :], inflation


@dataclass(frozen=True, eq=False)
class Projection:
    """The equations D'(y - X b) = 0, net of the controls, before the outcome y is seen.

    The instruments D are the effect columns. In least squares they are the regressors X too.
    The first axis of every array is the batch.
    """

    controls: Controls
    net: FloatArray  # D, net of the controls
    loadings: FloatArray  # its coefficients on the controls' basis
    whitener: FloatArray  # W, such that W'W is the inverse of net net'
    solvable: BoolArray
    regressors: FloatArray | None = None  # X net of the controls, if it is not D

    @cached_property
    def bread(self) -> FloatArray:
        """(D'X)^-1."""
        if self.regressors is None:
            return transposed(self.whitener) @ self.whitener
        cross = self.net @ transposed(self.regressors)
        return np.linalg.inv(np.where(self.solvable[:, None, None], cross, np.eye(cross.shape[-1])))

    def regress(self, outcome: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the effects and the residuals."""
        outcome = self.controls.net(outcome)
        params = self.bread @ (self.net @ outcome[..., None])
        fitted = (transposed(params) @ (self.net if self.regressors is None else self.regressors))[
            :, 0
        ]
        return params[..., 0], np.subtract(outcome, fitted, out=fitted)

    def _own_leverage(self, by_window: bool) -> FloatArray:
        columns = self.controls.window_sums(self.net) if by_window else self.net
        if self.regressors is not None:
            left = self.controls.window_sums(self.regressors) if by_window else self.regressors
            return np.einsum("bqn,bqn->bn", left, self.bread @ columns)
        batch, q, n = columns.shape
        leverage = np.empty((batch, n))
        for rows in chunks(n, q):
            white = self.whitener @ columns[..., rows]
            np.einsum("bqn,bqn->bn", white, white, out=leverage[:, rows])
        return leverage

    def inflation(self, by_window: bool) -> tuple[FloatArray, BoolArray]:
        """Return 1 / (1 - leverage) by row, and the rows that the effects fit exactly.

        A row that the controls alone fit exactly says nothing of the effects, and gets 0.
        """
        controls = self.controls
        windows = controls.windows if by_window else None
        room = 1 - (controls.row_leverage if windows is None else controls.window_leverage)
        slack = self._own_leverage(windows is not None)
        np.subtract(room, slack, out=slack)
        exact = np.zeros((len(slack), 1), dtype=bool)
        if slack.min() < 1e-8:
            tight = np.abs(slack) < 1e-8
            exact, slack[tight] = tight & (room >= 1e-8), np.inf
        np.reciprocal(slack, out=slack)
        return (slack, exact) if windows is None else (take(slack, windows), take(exact, windows))


def project(
    controls: Controls, columns: FloatArray, regressors: FloatArray | None = None
) -> Projection:
    """Take the controls out of the effect columns and any regressors, and factor what is left."""
    net = columns.copy()
    loadings, removed = controls.remove(net)
    gram = net @ transposed(net)
    whitener, inflation = whiten(gram, np.sqrt(gram.diagonal(0, -2, -1) + removed))
    solvable = inflation.max(axis=-1) < LARGEST_INFLATION
    regressors = None if regressors is None else controls.net(regressors)
    return Projection(controls, net, loadings, whitener, solvable, regressors)


def kurtosis(columns: FloatArray) -> FloatArray:
    """Return for each path the largest n sum D^4 / (sum D^2)^2 over the columns."""
    batch, q, n = columns.shape
    second, fourth = np.zeros((2, batch, q))
    for rows in chunks(n, q):
        squares = np.square(columns[..., rows])
        second += squares.sum(axis=-1)
        fourth += np.einsum("bqn,bqn->bq", squares, squares)
    return np.asarray((n * fourth / np.where(second > 0, second, 1) ** 2).max(axis=-1))


def leave_groups_out(
    projection: Projection, resid: FloatArray, groups: IntArray
) -> tuple[FloatArray, BoolArray]:
    """Return (I - H_gg)^-1 e_g for every group g, and the paths on which that exists."""
    controls, batch = projection.controls, len(resid)
    fixed = controls.basis
    if controls.cells is not None:
        sizes = controls.cell_sizes[:, None]
        fixed = np.vstack(
            [fixed, (controls.cells == np.arange(len(sizes))[:, None]) / np.sqrt(sizes)]
        )
    basis = np.concatenate(
        [projection.whitener @ projection.net, np.broadcast_to(fixed, (batch, *fixed.shape))], 1
    )
    adjusted, usable = resid.copy(), np.ones(batch, dtype=bool)
    order = np.argsort(groups, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1):
        mine = basis[..., rows]
        values, vectors = np.linalg.eigh(np.eye(basis.shape[1]) - mine @ transposed(mine))
        usable &= values[:, 0] > 1e-8
        turned = transposed(vectors) @ mine
        weights = (turned @ resid[:, rows, None]) / np.maximum(values, 1e-8)[..., None]
        adjusted[:, rows] += (transposed(weights) @ turned)[:, 0]
    return adjusted, usable
