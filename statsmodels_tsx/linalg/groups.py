"""What a regression owes to each group of rows, such as a unit."""

from __future__ import annotations

import numpy as np

from ..arrays import BoolArray, FloatArray, IntArray, members, sum_by
from .solve import Projection, transposed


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
