"""Least squares for a batch of paths: the controls go first, then a Cholesky factor."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import BoolArray, FloatArray, take
from ..effects.columns import Paths
from ..effects.model_data import ModelData
from ..effects.normalized import NormalizedTreatment
from ..errors import show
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
    """What a regression knows before it sees the outcome. The first axis is the batch."""

    controls: Controls
    columns: FloatArray  # the effect columns, net of the controls
    loadings: FloatArray  # their coefficients on the controls' basis
    whitener: FloatArray
    solvable: BoolArray

    @cached_property
    def bread(self) -> FloatArray:
        """The inverse of the columns' Gram matrix."""
        return np.asarray(transposed(self.whitener) @ self.whitener)

    def regress(self, outcome: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the effects and the residuals, for an outcome net of the controls."""
        params = self.bread @ (self.columns @ outcome[..., None])
        resid = (transposed(params) @ self._regressors)[:, 0]
        return params[..., 0], np.subtract(outcome, resid, out=resid)

    @property
    def _regressors(self) -> FloatArray:
        return self.columns

    def _own_leverage(self, by_window: bool) -> FloatArray:
        columns = self.controls.window_sums(self.columns) if by_window else self.columns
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
        by_window = by_window and controls.windows is not None
        room = 1 - (controls.window_leverage if by_window else controls.row_leverage)
        slack = self._own_leverage(by_window)
        np.subtract(room, slack, out=slack)
        exact = np.zeros((len(slack), 1), dtype=bool)
        if slack.min() < 1e-8:
            tight = np.abs(slack) < 1e-8
            exact, slack[tight] = tight & (room >= 1e-8), np.inf
        np.reciprocal(slack, out=slack)
        if by_window and controls.windows is not None:
            return take(slack, controls.windows), take(exact, controls.windows)
        return slack, exact


@dataclass(frozen=True, eq=False)
class Instrumented(Projection):
    """A regression on other columns, with the effect columns as instruments."""

    regressors: FloatArray

    @cached_property
    def bread(self) -> FloatArray:
        return np.linalg.inv(self.columns @ transposed(self.regressors))

    @property
    def _regressors(self) -> FloatArray:
        return self.regressors

    def _own_leverage(self, by_window: bool) -> FloatArray:
        left, right = self.regressors, self.bread @ self.columns
        if by_window:
            left, right = self.controls.window_sums(left), self.controls.window_sums(right)
        return np.asarray(np.einsum("bqn,bqn->bn", left, right))


def project(controls: Controls, columns: FloatArray) -> Projection:
    """Take the controls out of the effect columns, in place, and factor what is left."""
    loadings, removed = controls.remove(columns)
    gram = columns @ transposed(columns)
    whitener, inflation = whiten(gram, np.sqrt(gram.diagonal(0, -2, -1) + removed))
    return Projection(
        controls, columns, loadings, whitener, inflation.max(axis=-1) < LARGEST_INFLATION
    )


def kurtosis(columns: FloatArray) -> FloatArray:
    """Return for each path the largest n sum D^4 / (sum D^2)^2 over the columns."""
    batch, q, n = columns.shape
    second, fourth = np.zeros((2, batch, q))
    for rows in chunks(n, q):
        squares = np.square(columns[..., rows])
        second += squares.sum(axis=-1)
        fourth += np.einsum("bqn,bqn->bq", squares, squares)
    return np.asarray((n * fourth / np.where(second > 0, second, 1) ** 2).max(axis=-1))


def variation(problem: ModelData, paths: Paths) -> dict[NormalizedTreatment, BoolArray]:
    """Return the paths on which each treatment falls both ways in the fitted rows."""
    newest: dict[NormalizedTreatment, int] = {}
    for part in problem.parts:
        for contrast, lag in part.product:
            newest[contrast] = min(lag, newest.get(contrast, lag))
    return {c: c.varies(paths[c.flips.name], problem.lagged.source[k]) for c, k in newest.items()}


def refuse_constant(problem: ModelData) -> None:
    """Refuse data in which the treatment or the outcome never varies."""
    for contrast, varies in variation(problem, problem.observed).items():
        if not varies[0]:
            raise ValueError(
                f"The treatment {show(contrast.label)} never varies in the randomized rows that "
                "are fitted, so there is nothing to compare. Check its column, p and subset=."
            )
    if problem.outcome.min() == problem.outcome.max():
        raise ValueError(
            f"The outcome {show(problem.parameters.outcome)} is {show(problem.outcome[0])} in every "
            "fitted row, so no interval can be given. Check its column and subset=."
        )


def refuse_collinear(projection: Projection, names: list[str]) -> None:
    """Refuse effects that the observed path cannot tell apart."""
    if projection.solvable[0]:
        return
    columns = projection.columns[0]
    size = np.sqrt(np.square(columns).sum(axis=1) + np.square(projection.loadings[0]).sum(axis=1))
    size = np.maximum(size, 1e-8 * np.sqrt(columns.shape[1]))
    weakest = np.abs(np.linalg.eigh(columns @ columns.T / np.outer(size, size))[1][:, 0])
    involved = [name for name, x in zip(names, weakest, strict=True) if x > 0.1 * weakest.max()]
    raise ValueError(
        f"The effect(s) {', '.join(involved[:8])} are collinear with each other or with the "
        "controls, so they cannot be told apart. Use fewer lags, remove any control that repeats "
        "the treatment, and check that the treatment was drawn at random and does not alternate."
    )
