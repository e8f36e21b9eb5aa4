"""Least squares and leverage for a batch of paths: the controls first, then a Cholesky factor."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from ..arrays import (
    CACHE_SIZE,
    BoolArray,
    FloatArray,
    IntArray,
    chunks,
    members,
    reciprocal,
    sum_by,
    take,
)
from ..records import cached_property, record
from ..terms.controls import Controls

LARGEST_INFLATION = 1e10  # beyond it a variance has lost more than six digits


def transposed(matrices: FloatArray) -> FloatArray:
    """Return each matrix of a batch, transposed."""
    return matrices.swapaxes(-1, -2)


def dot(one: FloatArray, other: FloatArray) -> FloatArray:
    """Return the inner products along the last axis, with no temporary array."""
    return (one[..., None, :] @ other[..., None])[..., 0, 0]


def sum_of_squares(values: FloatArray) -> FloatArray:
    """Return it along the last axis."""
    return dot(values, values)


def mix(weights: FloatArray, rows: FloatArray) -> FloatArray:
    """Return ``weights @ rows``, which NumPy makes several times slower if there is one row."""
    return weights * rows if rows.shape[-2] == 1 else weights @ rows


def whiten(matrices: FloatArray, scale: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return W with W'W the inverse of each matrix, and how collinear each column is.

    The second is the inverse's diagonal times `scale` squared; infinite if singular.
    """
    scale = scale + (scale == 0)  # The column is then all 0, and the matrix singular.
    unit = matrices / (scale[..., :, None] * scale[..., None, :])
    spoilt: FloatArray | float = 0.0
    try:
        inverse = _inverse_factor(unit)
    except np.linalg.LinAlgError:
        usable = np.linalg.eigvalsh(unit)[..., :1] > 1e-13
        inverse = _inverse_factor(np.where(usable[..., None], unit, np.eye(unit.shape[-1])))
        spoilt = np.where(usable, 0, np.inf)
    return inverse / scale[..., None, :], sum_of_squares(transposed(inverse)) + spoilt


def _inverse_factor(matrices: FloatArray) -> FloatArray:
    """Return the inverse of each Cholesky factor."""
    factors = np.linalg.cholesky(matrices)
    if factors.size > factors.shape[-1] ** 2:
        return np.linalg.inv(factors)
    # LAPACK's routine for a triangle is much faster, but takes one at a time.
    return lapack.dtrtri(factors.reshape(factors.shape[-2:]), lower=True)[0].reshape(factors.shape)


@record
class Projection:
    """The equations D'(y - X b) = 0, net of the controls, before the outcome y is seen.

    In least squares the instruments D and the regressors X are both the effect columns. The first
    axis of every array is the batch.
    """

    controls: Controls
    columns: FloatArray  # the effect columns, net of the controls but for `means`
    means: FloatArray | None  # still to be taken from them
    loadings: FloatArray  # their coefficients on the controls' basis
    whitener: FloatArray  # W, such that W'W is the inverse of net net'
    full_rank: BoolArray
    other_instruments: FloatArray | None = None  # net of the controls
    other_regressors: FloatArray | None = None
    other_bread: FloatArray | None = None  # if the equations are not linear
    oblique: bool = False  # whether leverage is x'(D'X)^-1 d, and not that of least squares
    sizes: FloatArray | None = None  # of the rows, where effects move a row in proportion to it

    @cached_property
    def net(self) -> FloatArray:
        """The effect columns, net of the controls. They give the leverages."""
        return self.columns if self.means is None else self.columns - self.means

    @property
    def _is_least_squares(self) -> bool:
        return self.other_instruments is None and self.other_regressors is None

    @property
    def instruments(self) -> FloatArray:
        """D, net of the controls."""
        return self.net if self.other_instruments is None else self.other_instruments

    @property
    def regressors(self) -> FloatArray:
        """X, net of the controls."""
        return self.net if self.other_regressors is None else self.other_regressors

    @cached_property
    def _inverse(self) -> tuple[FloatArray, BoolArray]:
        if self._is_least_squares:
            return transposed(self.whitener) @ self.whitener, self.full_rank
        inverse, exists = invert(self.instruments @ transposed(self.regressors))
        return inverse, exists & self.full_rank

    @property
    def bread(self) -> FloatArray:
        """(D'X)^-1."""
        return self._inverse[0] if self.other_bread is None else self.other_bread

    @property
    def solvable(self) -> BoolArray:
        """The paths on which the equations have one solution."""
        return self._inverse[1]

    def moments(self, values: FloatArray) -> FloatArray:
        """Return D' times values that are net of the controls, as a column for each path."""
        if self.other_instruments is not None:
            return self.other_instruments @ values[..., None]
        moments = self.columns @ values[..., None]
        if self.means is not None:
            moments -= self.means * values.sum(axis=-1)[..., None, None]  # 0, but for rounding
        return moments

    def fitted(self, params: FloatArray) -> FloatArray:
        """Return X b, net of the controls."""
        if self.other_regressors is not None:
            return mix(params[:, None], self.other_regressors)[:, 0]
        fitted = mix(params[:, None], self.columns)[:, 0]
        if self.means is not None:
            fitted -= (params[:, None] @ self.means)[:, 0]
        return fitted

    def _own_leverage(self, by_window: bool) -> FloatArray:
        pool = self.controls.window_sums if by_window else np.asarray
        if self.oblique:
            return np.einsum(
                "bqn,bqn->bn", pool(self.regressors), self.bread @ pool(self.instruments)
            )
        columns, means = (pool(self.net), None) if by_window else (self.columns, self.means)
        offset = None if means is None else self.whitener @ means
        batch, _, n = columns.shape
        leverage = np.empty((batch, n))
        for rows in chunks(n, 8):  # Shorter pieces would slow NumPy's loops.
            white = mix(self.whitener, columns[..., rows])
            if offset is not None:
                white -= offset
            np.einsum("bqn,bqn->bn", white, white, out=leverage[:, rows])
        return leverage

    def _by_size(self, leverage: FloatArray, room: FloatArray, by_window: bool) -> FloatArray:
        """Share the effects' leverage out again, so that a row twice the size gets twice as much.

        No row is raised beyond half of its room: one spike would blow up the variance.
        """
        assert self.sizes is not None
        pool = self.controls.window_sums if by_window else np.asarray
        weighted = leverage * pool(self.sizes) / pool(np.ones(self.sizes.shape[-1]))
        weighted *= (leverage.sum(axis=-1) * reciprocal(weighted.sum(axis=-1)))[:, None]
        return np.where(leverage > room / 2, leverage, np.minimum(weighted, room / 2))

    def inflation(self, by_window: bool) -> tuple[FloatArray, FloatArray, BoolArray | None]:
        """Return 1 / (1 - h), 1 - hC, and any rows that the effects fit exactly.

        h is a row's leverage, and hC its leverage from the controls alone. A row that the controls
        fit exactly says nothing of the effects, and gets 0.
        """
        controls = self.controls
        windows = controls.windows if by_window else None
        room = 1 - (controls.row_leverage if windows is None else controls.window_leverage)
        slack = self._own_leverage(windows is not None)
        if self.sizes is not None:
            slack = self._by_size(slack, room, windows is not None)
        np.subtract(room, slack, out=slack)
        exact = None
        if slack.min() < 1e-8:
            tight = np.abs(slack) < 1e-8
            exact, slack[tight] = tight & (room >= 1e-8), np.inf
        np.reciprocal(slack, out=slack)
        if windows is None:
            return slack, room, exact
        return (
            take(slack, windows),
            take(room, windows),
            None if exact is None else take(exact, windows),
        )


def project(
    controls: Controls, columns: FloatArray, instruments: FloatArray | None = None
) -> Projection:
    """Take the controls out of the effect columns and any instruments, and factor what is left."""
    columns, means, gram, loadings, squares = _less_means(controls, columns) or _net(
        controls, columns
    )
    whitener, inflation = whiten(gram, np.sqrt(squares))
    full_rank = inflation.max(axis=-1) < LARGEST_INFLATION
    instruments = None if instruments is None else controls.net(instruments)
    return Projection(controls, columns, means, loadings, whitener, full_rank, instruments)


# The columns, their pending means, their net Gram matrix, the loadings and the raw sums of squares.
_Netted = tuple[FloatArray, FloatArray | None, FloatArray, FloatArray, FloatArray]


def _net(controls: Controls, columns: FloatArray) -> _Netted:
    net = columns.copy()
    loadings, squares = controls.remove(net), sum_of_squares(columns)
    return net, None, net @ transposed(net), loadings, squares


def _less_means(controls: Controls, columns: FloatArray) -> _Netted | None:
    """Take an intercept out of long columns by algebra, with no copy, if that costs no digits."""
    n = columns.shape[-1]
    if columns[0].size <= CACHE_SIZE or not (controls.intercept and controls.rank == 1):
        return None
    loadings = columns @ controls.basis.T
    gram = columns @ transposed(columns)
    squares = gram.diagonal(0, -2, -1)
    if (np.square(loadings[..., 0]) > squares / 2).any():
        return None
    return columns, loadings / np.sqrt(n), gram - loadings @ transposed(loadings), loadings, squares


def invert(matrices: FloatArray) -> tuple[FloatArray, BoolArray]:
    """Return the inverse of each matrix, in whatever units, and which have one."""
    finite = np.isfinite(matrices).all(axis=(-2, -1), keepdims=True)
    identity, matrices = np.eye(matrices.shape[-1]), np.where(finite, matrices, 0)
    scale = np.sqrt(np.abs(matrices.diagonal(0, -2, -1)))
    scale = np.where(scale > 0, scale, 1.0)
    scale = scale[..., :, None] * scale[..., None, :]
    unit = matrices / scale
    exists = np.linalg.slogdet(unit)[0] != 0
    inverse = np.linalg.inv(np.where(exists[..., None, None], unit, identity))
    return inverse / scale, exists & (np.abs(inverse).max(axis=(-2, -1)) < LARGEST_INFLATION)


def rests_on_one_group(projection: Projection, groups: IntArray) -> BoolArray:
    """Return the paths on which some combination of the effect columns varies in one group."""
    white = projection.whitener @ projection.net
    leverage = sum_by(np.square(white).sum(axis=1), groups, groups.max() + 1).max(axis=0)
    found = np.zeros(len(white), dtype=bool)
    for group in np.flatnonzero(leverage > 1 - 1e-8):
        mine = white[..., groups == group]
        found |= np.linalg.eigvalsh(mine @ transposed(mine))[:, -1] > 1 - 1e-8
    return found


def leave_groups_out(
    projection: Projection, resid: FloatArray, groups: IntArray
) -> tuple[FloatArray, BoolArray]:
    """Return (I - H_gg)^-1 e_g for every group g, and the paths on which that exists.

    The hat matrix H is that of the absorbed cells plus a part L'R of low rank. The first is
    inverted on its own, and Woodbury's identity adds the second.
    """
    controls, batch = projection.controls, len(resid)
    fixed = np.broadcast_to(controls.basis, (batch, *controls.basis.shape))
    # Whitened, the effect columns are on the scale of the basis.
    white = projection.whitener
    left = np.concatenate([white @ projection.regressors, fixed, resid[:, None]], axis=1)
    right = np.linalg.solve(transposed(white), projection.bread) @ projection.instruments
    right = np.concatenate([right, fixed], axis=1)
    # On a ratio scale the regressors have the outcome's size. Shared out, it cancels in H.
    lengths = np.linalg.norm(left[:, :-1], axis=-1, keepdims=True)
    left[:, :-1] *= reciprocal(lengths)
    right *= lengths
    if controls.absorbed is not None:
        left = controls.absorbed.leave_out(left, groups)
    grouped, size = members(groups), right.shape[1]
    inner = np.stack([right[..., rows] @ transposed(left[..., rows]) for rows in grouped])
    room = np.eye(size) - inner[..., :size]
    exists = np.linalg.svd(room, compute_uv=False)[..., -1] > 1e-8
    weights = np.linalg.solve(
        np.where(exists[..., None, None], room, np.eye(size)), inner[..., size:]
    )
    adjusted = left[:, -1].copy()
    for rows, weight in zip(grouped, weights, strict=True):
        adjusted[:, rows] += (transposed(weight) @ left[:, :-1, rows])[:, 0]
    return adjusted, np.asarray(exists.all(axis=0))
