"""Every covariance as one recipe: adjust the residuals, place the scores, sum with a kernel."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import BoolArray, FloatArray, IntArray, Rows, as_positions, sum_by, take
from ..effects.columns import Paths, RescaledBlock, contrast_values
from ..effects.model_data import ModelData
from ..linalg.kernel import bartlett_mass, bartlett_sum, weighted_sum
from ..linalg.solve import Projection, transposed


@dataclass(frozen=True, eq=False)
class Sandwich:
    """One way to turn scores into a covariance."""

    kind: str  # the cov_type
    description: str
    slots: IntArray | None  # where each timeline row's score is summed; None for its own row
    size: int
    pooled: bool = False  # whether rows share slots
    bandwidth: int = 0
    weights: FloatArray | None = None  # of a kernel other than Bartlett's
    factor: float = 1.0
    count: float = np.inf  # what the degrees of freedom are taken from
    rule: str = "fixed"  # or the Pooling's rule

    @property
    def credits(self) -> bool:
        """Whether each score goes to the flip that caused it, rather than to its own row."""
        return self.kind == "design"

    def degrees_of_freedom(self, n: int, q: int, rank: int, kurtosis: FloatArray) -> FloatArray:
        """Return nu for each path."""
        if self.rule in ("fixed", "units", "residual"):
            spare = {"fixed": self.count, "units": self.count - rank, "residual": n - rank}
            return np.full(len(kurtosis), float(spare[self.rule]))
        # Rows that share a flip share the cost of the controls, which may outnumber the flips.
        shared_rank = min(rank, q + 1 + (rank - q - 1) * self.count / n)
        spent = {"rows": rank, "flips": shared_rank, "windows": 2}.get(self.rule, 1)
        spread = np.ones(len(kurtosis)) if self.rule == "blocks" else kurtosis
        return (self.count - spent) / (spread + bartlett_mass(self.bandwidth))

    def target(self, problem: ModelData, lag: int) -> Rows:
        """Return the slots of the rows that lie this lag behind the fitted ones."""
        rows = problem.lagged.source[lag]
        return rows if self.slots is None else take(self.slots, rows)

    def blank(self, batch: int, columns: int) -> FloatArray:
        """Return empty slots, with the room that the kernel needs at their end."""
        return np.zeros((batch, columns, self.size + self.bandwidth))

    def place(self, left: FloatArray, right: FloatArray, target: Rows, out: FloatArray) -> None:
        """Write the scores left times right into empty slots."""
        if self.pooled:
            out[..., : self.size] = sum_by(left * right, as_positions(target), self.size)
        elif isinstance(target, slice):
            np.multiply(left, right, out=out[..., target])
        elif len(out) == 1:  # NumPy scatters along one axis several times faster.
            out[0][target] = (left * right)[0]
        else:
            out[..., target] = left * right

    def meat(self, scores: FloatArray) -> FloatArray:
        """Return the kernel sum of placed scores, which it may overwrite."""
        if self.weights is None:
            return self.factor * bartlett_sum(scores, self.bandwidth)
        return self.factor * weighted_sum(scores, self.weights)


def inflate(sandwich: Sandwich, projection: Projection) -> tuple[FloatArray | None, BoolArray]:
    """Return the factor that makes up for each residual's leverage, and rows with leverage 1."""
    if sandwich.kind not in ("design", "HC2", "HC3"):
        return None, np.zeros((len(projection.columns), 1), dtype=bool)
    factor, exact = projection.inflation(by_window=sandwich.credits)
    return np.sqrt(np.abs(factor)) if sandwich.kind == "HC2" else factor, exact


def leave_units_out(
    projection: Projection, resid: FloatArray, units: IntArray
) -> tuple[FloatArray, BoolArray]:
    """Return (I - H_gg)^-1 e_g for every unit g, and the paths on which that exists."""
    controls, batch = projection.controls, len(resid)
    fixed = controls.basis
    if controls.cells is not None:
        sizes = controls.cell_sizes[:, None]
        fixed = np.vstack(
            [fixed, (controls.cells == np.arange(len(sizes))[:, None]) / np.sqrt(sizes)]
        )
    basis = np.concatenate(
        [projection.whitener @ projection.columns, np.broadcast_to(fixed, (batch, *fixed.shape))], 1
    )
    adjusted, usable = resid.copy(), np.ones(batch, dtype=bool)
    order = np.argsort(units, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(units[order])) + 1):
        mine = basis[..., rows]
        values, vectors = np.linalg.eigh(np.eye(basis.shape[1]) - mine @ transposed(mine))
        usable &= values[:, 0] > 1e-8
        turned = transposed(vectors) @ mine
        weights = (turned @ resid[:, rows, None]) / np.maximum(values, 1e-8)[..., None]
        adjusted[:, rows] += (transposed(weights) @ turned)[:, 0]
    return adjusted, usable


def place_scores(
    sandwich: Sandwich,
    problem: ModelData,
    paths: Paths,
    columns: FloatArray,
    resid: FloatArray,
    out: FloatArray,
) -> FloatArray:
    """Place each effect column's scores in `out`.

    `resid` is batch by one by rows, or has a row of its own for each column.
    """
    for effect in problem.effects:
        mine = resid[:, effect.columns[0] % resid.shape[1]]
        if sandwich.credits and not effect.parts[0].product[0][0].one_flip:
            _share_out(sandwich, problem, paths, effect, columns, mine, out)
            continue
        for part in effect.parts:
            target = sandwich.target(problem, part.newest if sandwich.credits else 0)
            for j in part.columns:
                sandwich.place(columns[:, j], mine, target, out[:, j])
    return out


def _share_out(
    sandwich: Sandwich,
    problem: ModelData,
    paths: Paths,
    effect: RescaledBlock,
    columns: FloatArray,
    resid: FloatArray,
    out: FloatArray,
) -> None:
    """Place the scores of columns whose newest factor is made of several flips."""
    lagged, n_rows = problem.lagged, len(problem.timeline)
    value = contrast_values((effect,), paths)
    moved = []
    for part in effect.parts:
        (contrast, lag), *older = part.product
        rest = resid * lagged.multiply(tuple(older), value.__getitem__) if older else resid
        for moderator in part.moderators:
            weights = np.zeros((len(resid), n_rows))
            weights[:, lagged.source[lag]] = rest * moderator
            path = np.broadcast_to(paths[contrast.flips.name], weights.shape)
            # The pieces replace the column itself; what the controls took stays at its newest flip.
            moved.append(contrast.share_out(path, weights) - value[contrast] * weights)
    scores = effect.rescaling.T @ np.stack(moved, axis=1)
    home = lagged.source[effect.parts[0].newest]
    scores[..., home] += columns[:, effect.columns] * resid[:, None]
    every = slice(0, n_rows) if sandwich.slots is None else sandwich.slots
    for i, j in enumerate(effect.columns):
        sandwich.place(scores[:, i], np.ones(1), every, out[:, j])


@dataclass(frozen=True, eq=False)
class Solution:
    """The effects of some outcomes on a batch of paths, side by side, and their covariance."""

    params: FloatArray
    cov: FloatArray
    usable: BoolArray  # whether `fit` would accept the path


def adjust(
    sandwich: Sandwich, problem: ModelData, projection: Projection, resids: list[FloatArray]
) -> tuple[list[FloatArray], BoolArray]:
    """Return the residuals that enter the scores, and the rows or paths where none exist."""
    if sandwich.kind == "CR3":
        units = as_positions(sandwich.target(problem, 0))
        found = [leave_units_out(projection, resid, units) for resid in resids]
        return [resid for resid, _ in found], ~found[0][1][:, None]
    factor, exact = inflate(sandwich, projection)
    return resids if factor is None else [resid * factor for resid in resids], exact


def solve_jointly(
    sandwich: Sandwich,
    problem: ModelData,
    paths: Paths,
    projection: Projection,
    outcomes: list[FloatArray],
) -> Solution:
    """Fit outcomes that are net of the controls, and give the joint covariance of their effects."""
    batch, q, _ = projection.columns.shape
    params, resids = zip(*map(projection.regress, outcomes), strict=True)
    adjusted, exact = adjust(sandwich, problem, projection, list(resids))
    scores = sandwich.blank(batch, q * len(outcomes))
    bread = np.zeros((batch, scores.shape[1], scores.shape[1]))
    for i, resid in enumerate(adjusted):
        block = slice(i * q, (i + 1) * q)
        place_scores(sandwich, problem, paths, projection.columns, resid[:, None], scores[:, block])
        bread[:, block, block] = projection.bread
    cov = bread @ sandwich.meat(scores) @ transposed(bread)
    return Solution(np.concatenate(params, axis=1), cov, projection.solvable & ~exact.any(axis=1))
