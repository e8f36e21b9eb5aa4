"""Instruments for lags that depend on each other, as under windows and blocks.

Least squares would give the rows after a possible switch less weight than the others, and so bias
the total whenever effects vary over time. With X_t a row's centred lags and Sigma_t their
covariance under the design, the instruments D_t = pinv(Sigma_t) X_t weigh every row alike. As
ztilde is already divided by its variance, only the lags' correlations R_t remain to be inverted.
See "Lags that depend on each other" in docs/method.rst.
"""

from __future__ import annotations

import numpy as np

from ..arrays import Array, BoolArray, FloatArray, IntArray, as_positions, members, runs, take
from ..designs.base import Assignment
from ..records import record
from .columns import LaggedRows, LagProduct, Paths, RescaledBlock, empty_columns, normalized_values
from .normalized import Arm, NormalizedTreatment


@record
class SharedLags:
    """pinv(R_t) for independent flips that are held: divide by the lags that share a flip."""

    counts: list[IntArray]  # by lag and fitted row
    total_seen = np.ones(1, dtype=bool)

    @classmethod
    def of(cls, lagged: LaggedRows, last: int) -> SharedLags:
        """Return the counts for lags 0 to `last`, which lie in consecutive rows of the timeline."""
        assert lagged.window_id is not None
        starts, sizes = runs(lagged.window_id)
        # How many rows of its window lie before and after each row.
        before = np.arange(len(lagged.window_id)) - np.repeat(starts, sizes)
        after = np.repeat(sizes - 1, sizes) - before
        before, after = (np.minimum(x, last).astype(np.int16) for x in (before, after))
        counts = []
        for k in range(last + 1):
            rows = lagged.source[k]
            counts.append(np.minimum(before[rows], last - k) + np.minimum(after[rows], k) + 1)
        return cls(counts)

    def apply(self, lags: list[FloatArray]) -> list[FloatArray]:
        """Return pinv(R_t) times each row's lags, which are equal wherever they share a flip."""
        return [x / count for x, count in zip(lags, self.counts, strict=True)]


@record
class CorrelatedLags:
    """pinv(R_t) for any design, found once for each pattern of correlations."""

    rows: list[IntArray]  # the fitted rows that have each pattern
    inverses: FloatArray
    total_seen: BoolArray  # the rows in which a vector of ones lies in the range of R_t

    @classmethod
    def of(cls, flips: Assignment, lagged: LaggedRows, last: int) -> CorrelatedLags:
        """Return the patterns of lags 0 to `last`."""
        source = np.array([as_positions(lagged.source[k]) for k in range(last + 1)])
        # A sum with arbitrary fixed weights tells the patterns apart.
        weights, key = np.random.default_rng(0).random((last + 1, last + 1, 1)), np.zeros(lagged.n)
        for k in range(1, last + 1):
            key += (weights[k, :k] * flips.correlation(source[:k], source[k : k + 1])).sum(axis=0)
        _, first, pattern = np.unique(key, return_index=True, return_inverse=True)
        example = source[:, first].T
        correlations = flips.correlation(example[:, :, None], example[:, None])
        inverses = np.linalg.pinv(correlations, 1e-9, hermitian=True)
        seen = np.abs((correlations @ inverses).sum(axis=-1) - 1).max(axis=-1) < 1e-6
        return cls(members(pattern), inverses, seen[pattern])

    def apply(self, lags: list[FloatArray]) -> list[FloatArray]:
        """Return each row's inverse times its lags."""
        stacked, count = np.stack(lags, axis=-2), self.inverses.shape[1]
        for rows, inverse in zip(self.rows, self.inverses, strict=True):
            stacked[..., :count, rows] = inverse @ stacked[..., rows]
        return list(np.moveaxis(stacked, -2, 0)[:count])

    def row(self, lag: int) -> FloatArray:
        """Return the weight of each lag in this lag's instrument, by fitted row."""
        weights = np.empty((self.inverses.shape[-1], len(self.total_seen)))
        for rows, inverse in zip(self.rows, self.inverses, strict=True):
            weights[:, rows] = inverse[lag, :, None]
        return weights


@record
class CovaryingLags(CorrelatedLags):
    """One arm's rows of pinv(Sigma_t), where the variances or the arms' correlations differ.

    X_t then holds every arm but the control, lag after lag.
    """

    @classmethod
    def of_arm(cls, ztilde: NormalizedTreatment, lagged: LaggedRows, last: int) -> CovaryingLags:
        """Return the patterns of lags 0 to `last`."""
        flips, sampler, others = ztilde.flips, ztilde.flips.sampler, len(ztilde.flips.arms) - 1
        assert sampler is not None
        source = np.array([flips.flips_at(lagged.source[k]) for k in range(last + 1)])
        weights = np.random.default_rng(0).random((last + 1, last + 1, others + 1, others + 1))
        key = np.zeros(lagged.n)
        for k, j in zip(*np.tril_indices(last + 1), strict=True):
            key += (weights[k, j] * sampler.covariance(source[k], source[j])).sum(axis=(1, 2))
        _, first, pattern = np.unique(key, return_index=True, return_inverse=True)
        example, size = source[:, first].T, (last + 1) * others
        sigma = sampler.covariance(example[:, :, None], example[:, None])[..., 1:, 1:]
        sigma = sigma.swapaxes(2, 3).reshape(-1, size, size)
        mine = np.arange(size) % others == (ztilde.arm - 1 if isinstance(ztilde, Arm) else 0)
        inverses = np.linalg.pinv(sigma, 1e-9, hermitian=True)[:, mine]
        ones = mine * (sigma.diagonal(0, 1, 2) > 0)
        seen = np.abs((inverses @ sigma).sum(axis=1) - ones).max(axis=-1) < 1e-6
        return cls(members(pattern), inverses, seen[pattern])

    @staticmethod
    def centred_arms(flips: Assignment, path: Array) -> list[FloatArray]:
        """Return what each lag brings to X_t, by timeline row."""
        return [(path == arm) - flips.mean(arm) for arm in range(1, len(flips.arms))]

    def on_path(self, ztilde: NormalizedTreatment, path: Array, lagged: LaggedRows) -> list[Array]:
        """Return the instrument of each lag."""
        sources = [lagged.source[k] for k in range(self.inverses.shape[1])]
        centred = self.centred_arms(ztilde.flips, path)
        mixed = self.apply([take(x, rows) for rows in sources for x in centred])
        return [x * take(ztilde.weight, rows) for x, rows in zip(mixed, sources, strict=True)]


Inverses = dict[NormalizedTreatment, tuple[int, SharedLags | CorrelatedLags]]


def invert_lags(parts: list[LagProduct], lagged: LaggedRows) -> Inverses:
    """Return the last lag and pinv(R_t) of each treatment that has dependent lags."""
    last: dict[NormalizedTreatment, int] = {}
    for ztilde, lag in (factor for part in parts for factor in part.product):
        last[ztilde] = max(lag, last.get(ztilde, 0))
    found: Inverses = {}
    windows = lagged.window_id
    # An absent period can cut a window in two.
    whole = windows is None or bool((windows[1:] >= windows[:-1]).all())
    for ztilde, k in last.items():
        sampler, independent = ztilde.flips.sampler, ztilde.flips.independent_in_time
        # Least squares on correlated flips of unequal variance is biased even without lags.
        uneven = ztilde.flips.moments.shape[1] > 1
        if (k or uneven) and not independent and sampler and not sampler.one_correlation:
            found[ztilde] = k, CovaryingLags.of_arm(ztilde, lagged, k)
        elif k and not (independent and whole):
            found[ztilde] = k, CorrelatedLags.of(ztilde.flips, lagged, k)
        elif k and windows is not None:
            found[ztilde] = k, SharedLags.of(lagged, k)
    return found


def write_instruments(
    blocks: tuple[RescaledBlock, ...], lagged: LaggedRows, inverses: Inverses, paths: Paths
) -> FloatArray:
    """Return the instruments of these paths, laid out like the effect columns."""
    value, out = normalized_values(blocks, paths), empty_columns(blocks, lagged, paths)
    mixed: dict[object, Array] = {}
    for ztilde, (last, inverse) in inverses.items():
        if isinstance(inverse, CovaryingLags):
            lags = inverse.on_path(ztilde, paths[ztilde.flips.name], lagged)
        else:
            lags = inverse.apply([take(value[ztilde], lagged.source[k]) for k in range(last + 1)])
        mixed.update({((ztilde, k),): x for k, x in enumerate(lags)})
    for block in blocks:
        products = (part.product for part in block.parts)
        block.write(
            [mixed[x] if x in mixed else lagged.multiply(x, value.__getitem__) for x in products],
            out,
        )
    return out
