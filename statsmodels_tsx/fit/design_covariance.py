"""The default covariance, whose validity comes from the flips.

An estimate's error is a sum over flips: each flip's normalized treatment times the residuals of the
rows that it reaches. So each score is added to the slot of the flip that its column is made of.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..arrays import (
    FloatArray,
    IntArray,
    Rows,
    as_positions,
    chunks,
    count_codes,
    reciprocal,
    sum_by,
    take,
)
from ..errors import show_count
from ..terms.columns import Paths, RescaledBlock, normalized_values
from ..terms.instruments import CorrelatedLags, CovaryingLags
from ..terms.model_data import ModelData
from .equation import Scores, Solution
from .influence import Covariance, Residuals, Slots, bartlett_mass, over_leverage
from .projection import sum_of_squares


class DesignCovariance(Covariance):
    """Credits each score to the flip that caused it. `df` is the numerator of nu."""

    credits_flips = True

    def too_few_flips(self, data: ModelData) -> bool:
        return self.df <= 0 or not any(x.moderated or len(x.product) > 1 for x in data.parts)

    def residuals(self, data: ModelData, scores: tuple[Scores, ...]) -> Residuals:
        # The effects' scores use the raw columns, which the controls have not shrunk, so only the
        # effects' own leverage is made up for.
        resids, exists = over_leverage(
            scores, True, lambda x, inflation, room: inflation * room if x.effects else inflation
        )
        return resids, exists & (self.df > 0)

    def place(
        self, data: ModelData, paths: Paths, scores: Scores, resid: FloatArray, out: FloatArray
    ) -> None:
        if not scores.effects:
            return super().place(data, paths, scores, resid, out)
        slots, index = self.slots, {column: i for i, column in enumerate(scores.effects)}
        for block in data.blocks:
            if block.columns[0] not in index:
                continue
            (newest, lag), mine = block.parts[0].product[0], [index[x] for x in block.columns]
            if not newest.one_flip:
                shared = _share_out(data, paths, block, resid)
                every = slots.at(slice(0, len(data.timeline)))
                for j, i in enumerate(mine):
                    slots.place(shared[:, j], np.ones(1), every, out[:, i])
                continue
            flips = slots.at(data.lagged.source[lag])
            if data.pooling.centred and newest.flips.groups is not None:
                sums = _centre(data, paths, block, resid)
                for j, i in enumerate(mine):
                    slots.place(
                        sums[:, j], np.ones(1), slots.at(newest.flips.randomized_rows), out[:, i]
                    )
            else:
                for i in mine:
                    slots.place(scores.columns[:, i], resid, flips, out[:, i])
            if scores.adjusted is not None:
                for i in mine:
                    self._take_out_level(scores.adjusted.level, flips, out[:, i])

    def _take_out_level(self, level: FloatArray, flips: Rows, sums: FloatArray) -> None:
        """Take out of the flips' sums the part that follows the level of their rows.

        A sum's mean is its flip's effect less the mean effect. That spread is no sampling error,
        yet the sandwich counts it, and it is large when the effect is a share of an uneven level.
        The flips do not move the level, so the variance stays conservative without it. It is left
        in if one flip holds half of it.
        """
        direction = np.zeros(sums.shape[-1])
        self.slots.place(level[None], np.ones(1), flips, direction[None])
        size = np.linalg.norm(direction)
        if size > 1e-9 * np.linalg.norm(level) and np.abs(direction).max() < 0.7 * size:
            direction /= size
            sums -= (sums @ direction)[:, None] * direction
            sums /= np.sqrt(1 - direction**2)

    def degrees_of_freedom(self, data: ModelData, solution: Solution) -> FloatArray:
        distinct = {id(x.columns): x for x in solution.scores if x.effects}.values()
        spread = np.concatenate([self._concentration(data, x) for x in distinct], axis=-1)
        spread = spread.max(axis=-1, initial=1)
        # An effect that rests on G / c of the groups has G / c - 1 degrees of freedom.
        spent = (spread - 1) * data.pooling.corrected
        return (self._less_baseline(solution) - spent) / (spread + bartlett_mass(self.bandwidth))

    def spare(self, data: ModelData, solution: Solution) -> FloatArray | float:
        grouped = data.pooling.corrected
        return super().spare(data, solution) if grouped else self._less_baseline(solution)

    def _less_baseline(self, solution: Solution) -> float:
        return self.df - max([x.adjusted.df for x in solution.scores if x.adjusted], default=0.0)

    def _concentration(self, data: ModelData, scores: Scores) -> FloatArray:
        """Return c: how far each column's weight is concentrated in few slots, 1 if it is even."""
        batch, q, n = scores.columns.shape
        first, second = np.zeros((2, batch, q))
        if not self.slots.shared:
            for these in chunks(q, 2 * n):
                for rows in chunks(n, 2):
                    piece = scores.columns[:, these, rows]
                    first[:, these] += sum_of_squares(piece)
                    second[:, these] += sum_of_squares(np.square(piece))
            return n * second * reciprocal(first * first)
        lags = {column: part.newest for part in data.parts for column in part.columns}
        for i, column in enumerate(scores.effects):
            slots = as_positions(self.slots.at(data.lagged.source[lags[column]]))
            sums = sum_by(np.square(scores.columns[:, i]), slots, self.slots.size)
            first[:, i] = sums.sum(axis=-1)
            second[:, i] = np.square(sums).sum(axis=-1) * count_codes(slots)
        return second * reciprocal(first * first)


def design_covariance(data: ModelData, maxlags: int, rank: int) -> Covariance:
    """Return the default covariance for a regression of this rank."""
    pooling, n, q = data.pooling, data.n, len(data.parameters.effects)
    bandwidth = maxlags // pooling.stride
    slots = Slots.on_line(data.timeline, pooling.cluster, pooling.position, bandwidth)
    count = count_codes(as_positions(slots.at(data.rows))) if slots.shared else n
    spent: float | None = pooling.df_spent
    if pooling.centred:
        grouped = ((x.groups, x.flips_at(data.rows)) for x in data.flips.values() if x.groups)
        sizes = (groups.size[np.unique(groups.group[at])] for groups, at in grouped)
        spent = max((int((x > 1).sum()) for x in sizes), default=1)
    elif spent is None:
        # Rows that share a flip share the cost of the controls, which may outnumber the flips.
        spent = min(rank, q + 1 + (rank - q - 1) * count / n)
    factor = count / max(count - 1, 1) if pooling.corrected else 1.0
    words = f"design, bandwidth {show_count(bandwidth, pooling.noun)}"
    given = words, slots, count - spent, factor, maxlags, bandwidth
    return DesignCovariance(*given, use_t=True, share_spent=spent / count)


def _share_out(
    data: ModelData, paths: Paths, block: RescaledBlock, resid: FloatArray
) -> FloatArray:
    """Return by timeline row the scores of columns whose newest factor is made of several flips."""
    lagged, value, moved = data.lagged, normalized_values((block,), paths), []
    for part in block.parts:
        (newest, lag), *older = part.product
        rest = resid * lagged.multiply(tuple(older), value.__getitem__) if older else resid
        if newest in data.inverses:  # Its flips are held, so its instrument is a share of itself.
            last, inverse = data.inverses[newest]
            rest = rest * inverse.apply([np.ones(data.n)] * (last + 1))[lag]
        for moderator in part.moderators:
            weights = np.zeros((len(resid), len(data.timeline)))
            weights[:, lagged.source[lag]] = rest * moderator
            moved.append(
                newest.share_out(np.broadcast_to(paths[newest.flips.name], weights.shape), weights)
            )
    return block.rescaling.T @ np.stack(moved, axis=1)


def centring_share(count: IntArray, r: FloatArray) -> FloatArray:
    """Return the share of a group's sum that centring takes from each of its flips.

    The flips have correlation r. The share is 1 / count unless their count is partly random.
    """
    kept = np.round(1 + (count - 1) * r, 12).clip(0) / (1 - r)
    return (1 - np.sqrt(kept)) / np.maximum(count, 1)


def _centre(data: ModelData, paths: Paths, block: RescaledBlock, resid: FloatArray) -> FloatArray:
    """Return each randomized flip's score, for flips with a fixed count in each group.

    A column's scores sum to that of ztilde times U over the flips, where U sums the residuals that
    a flip multiplies. A group of m flips gets m / (m - 1) sum ztilde^2 (U - mean U)^2. In general,
    n flips with correlation r give the mean of U the weight 1 + (n - 1) r, and the rest 1 - r. That
    serves counts that are partly random, and members that no row shows.
    """
    lagged, value, moved = data.lagged, normalized_values((block,), paths), []
    flips = block.parts[0].product[0][0].flips
    assert flips.groups is not None
    rows, r = flips.randomized_rows, flips.groups.within
    seen, path, n_flips = flips.flips_at(rows), paths[flips.name], len(flips.groups.group)
    group = flips.groups.group[seen]
    count = np.bincount(group, minlength=len(r))
    share, factor = centring_share(count, r), np.sqrt(1 - r)[group]

    def centred_sums(mix: dict[int, FloatArray], values: FloatArray) -> FloatArray:
        weights = np.column_stack(list(mix.values()))
        behind = np.column_stack([flips.flips_at(lagged.source[k]) for k in mix])
        adder = sparse.csc_matrix(
            (weights.ravel(), behind.ravel(), np.arange(data.n + 1) * len(mix)),
            shape=(n_flips, data.n),
        )
        sums = (adder @ values.T).T[:, seen]
        return np.asarray(sums - (sum_by(sums, group, len(r)) * share)[:, group]) * factor

    for part in block.parts:
        (newest, lag), *older = part.product
        rest = resid * lagged.multiply(tuple(older), value.__getitem__) if older else resid
        inverse = data.inverses[newest][1] if newest in data.inverses and not older else None
        if isinstance(inverse, CovaryingLags):  # An instrument mixes the arms too.
            arms = inverse.centred_arms(flips, path)
            weights = inverse.row(lag) * take(newest.weight, lagged.source[lag])
            terms = [(x, dict(enumerate(weights[i :: len(arms)]))) for i, x in enumerate(arms)]
        else:
            if isinstance(inverse, CorrelatedLags):  # An instrument mixes the flips behind its row.
                mix = dict(enumerate(inverse.row(lag)))
            else:
                mix = {lag: np.ones(data.n) if inverse is None else 1 / inverse.counts[lag]}
            mix = {k: x * take(newest.weight, lagged.source[k]) for k, x in mix.items()}
            terms = [(newest.unweighted.value(path), mix)]
        for moderator in part.moderators:
            scores = [x[:, rows] * centred_sums(mix, rest * moderator) for x, mix in terms]
            moved.append(np.sum(scores, axis=0))
    return block.rescaling.T @ np.stack(moved, axis=1)
