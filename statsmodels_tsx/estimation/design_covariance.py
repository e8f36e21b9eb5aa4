"""The default covariance, whose validity comes from the flips.

An estimate's error is a sum over flips: each flip's normalized treatment times the residuals of the
rows that it reaches. So each score is added to the slot of the flip that its column is made of.
"""

from __future__ import annotations

import numpy as np

from ..arrays import BoolArray, FloatArray, Rows, as_positions, chunks, reciprocal, sum_by
from ..effects.columns import LagProduct, Paths, RescaledBlock, normalized_values
from ..effects.model_data import ModelData
from ..linalg.kernel import bartlett_mass
from ..linalg.solve import transposed
from .covariance import Covariance, Residuals, Slots, over_leverage
from .solution import Scores, Solution


class DesignCovariance(Covariance):
    """Credits each score to the flip that caused it. `df` is the numerator of nu."""

    credits_flips = True

    def estimate(
        self, data: ModelData, paths: Paths, solution: Solution
    ) -> tuple[FloatArray, BoolArray]:
        cov, exists = super().estimate(data, paths, solution)
        return cov, exists & (self.df > 0)

    def too_few_flips(self, data: ModelData) -> bool:
        return self.df <= 0 or not any(x.moderated or len(x.product) > 1 for x in data.parts)

    def residuals(self, data: ModelData, scores: tuple[Scores, ...]) -> Residuals:
        # The effects' scores use the raw columns, which the controls have not shrunk, so only the
        # effects' own leverage is made up for.
        return over_leverage(
            scores, True, lambda x, inflation, room: inflation * room if x.effects else inflation
        )

    def place(
        self, data: ModelData, paths: Paths, scores: Scores, resid: FloatArray, out: FloatArray
    ) -> None:
        if not scores.effects:
            return super().place(data, paths, scores, resid, out)
        slots, index = self.slots, {column: i for i, column in enumerate(scores.effects)}
        for block in (x for x in data.blocks if x.parts[0].columns[0] in index):
            if not block.parts[0].product[0][0].one_flip:
                shared, every = (
                    _share_out(data, paths, block, resid),
                    slots.at(slice(0, len(data.timeline))),
                )
                for j, column in enumerate(block.columns):
                    slots.place(shared[:, j], np.ones(1), every, out[:, index[column]])
                continue
            for part in block.parts:
                flips = slots.at(data.lagged.source[part.newest])
                for i in map(index.__getitem__, part.columns):
                    slots.place(scores.columns[:, i], resid, flips, out[:, i])
                    if data.pooling.centred:
                        self._centre(data, paths, part, out[:, i])
                    if scores.adjusted is not None:
                        self._take_out_level(scores.adjusted.level, flips, out[:, i])

    def _centre(self, data: ModelData, paths: Paths, part: LagProduct, sums: FloatArray) -> None:
        """Centre U within each fixed-count group, where a flip's sum is its ztilde times U.

        A group of m flips then gets m / (m - 1) sum ztilde^2 (U - mean U)^2. Members that reach no
        fitted row have U = 0 and no slot, so the others are centred by less, to the same sum.
        """
        ztilde, lag = part.product[0]
        flips, groups = ztilde.flips, ztilde.flips.groups
        if groups is None:
            return
        rows = as_positions(data.lagged.source[lag])
        slots, first = np.unique(as_positions(self.slots.at(rows)), return_index=True)
        rows = rows[first]
        group, value = groups.group[flips.flips_at(rows)], ztilde.value(paths[flips.name])[:, rows]
        count, size = len(groups.size), groups.size
        mean = sum_by(sums[:, slots] * reciprocal(value), group, count)
        mean *= reciprocal(sum_by((value != 0) * 1.0, group, count))
        mean *= 1 - np.sqrt(np.maximum(1 - np.bincount(group, minlength=count) / size, 0))
        sums[:, slots] = (sums[:, slots] - value * mean[:, group]) * np.sqrt(
            size / np.maximum(size - 1, 1)
        )[group]

    def _take_out_level(self, level: FloatArray, flips: Rows, sums: FloatArray) -> None:
        """Take out of the flips' sums the part that follows the level of their rows.

        A sum's mean is its flip's effect less the mean effect. That spread is no sampling error,
        yet the sandwich counts it, and it is large when the effect is a share of an uneven level.
        The flips do not move the level, so the variance stays conservative without it. It is left
        in if one flip holds half of it.
        """
        direction = np.bincount(as_positions(flips), level, sums.shape[-1])
        size = np.linalg.norm(direction)
        if size > 1e-9 * np.linalg.norm(level) and np.abs(direction).max() < 0.7 * size:
            direction = direction / size
            sums -= (sums @ direction)[:, None] * direction
            sums /= np.sqrt(1 - direction**2)

    def degrees_of_freedom(self, data: ModelData, solution: Solution) -> FloatArray:
        spread = np.ones(len(solution.params))
        for scores in {id(x.columns): x for x in solution.scores if x.effects}.values():
            spread = np.maximum(spread, self._concentration(data, scores))
        # An effect that rests on G / c of the groups has G / c - 1 degrees of freedom.
        spent = (spread - 1) * data.pooling.corrected
        spent += max((x.adjusted.df for x in solution.scores if x.adjusted), default=0.0)
        return (self.df - spent) / (spread + bartlett_mass(self.bandwidth))

    def _concentration(self, data: ModelData, scores: Scores) -> FloatArray:
        """Return c: the most that any column's weight is concentrated in few slots, 1 if even."""
        batch, q, n = scores.columns.shape
        first, second = np.zeros((2, batch, q))
        if not self.slots.shared:
            for these in chunks(q, 2 * n):
                for rows in chunks(n, 2):
                    piece = scores.columns[:, these, None, rows]
                    squares = np.square(piece)
                    first[:, these] += (piece @ transposed(piece))[..., 0, 0]
                    second[:, these] += (squares @ transposed(squares))[..., 0, 0]
            return (n * second * reciprocal(first**2)).max(axis=-1)
        lags = {column: part.newest for part in data.parts for column in part.columns}
        for i, column in enumerate(scores.effects):
            slots = as_positions(self.slots.at(data.lagged.source[lags[column]]))
            sums = sum_by(np.square(scores.columns[:, i]), slots, self.slots.size)
            first[:, i] = sums.sum(axis=-1)
            second[:, i] = np.square(sums).sum(axis=-1) * np.count_nonzero(np.bincount(slots))
        return (second * reciprocal(first**2)).max(axis=-1)


def design_covariance(data: ModelData, maxlags: int, rank: int) -> Covariance:
    """Return the default covariance for a regression of this rank."""
    pooling, n, q = data.pooling, data.n, len(data.parameters.effects)
    bandwidth = maxlags // pooling.stride
    slots = Slots.on_line(pooling.cluster, pooling.position, bandwidth)
    count = (
        int(np.count_nonzero(np.bincount(as_positions(slots.at(data.rows))))) if slots.shared else n
    )
    spent: float | None = pooling.df_spent
    if pooling.centred:
        groups = (x.groups.group[x.flips_at(data.rows)] for x in data.flips.values() if x.groups)
        spent = max((len(np.unique(x)) for x in groups), default=1)
    elif spent is None:
        # Rows that share a flip share the cost of the controls, which may outnumber the flips.
        spent = min(rank, q + 1 + (rank - q - 1) * count / n)
    factor = count / max(count - 1, 1) if pooling.corrected else 1.0
    words = f"design, bandwidth {bandwidth} {pooling.noun}{'s' * (bandwidth != 1)}"
    return DesignCovariance(words, slots, count - spent, factor, maxlags, bandwidth, use_t=True)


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
