"""From the units' own totals to the population that they were drawn from."""

from __future__ import annotations

import numpy as np
from scipy import optimize, special

from ..arrays import FloatArray, IntArray, renumber

# With this many degrees of freedom, a unit's own variance is known well enough to weigh it by.
WELL_KNOWN = 20
# In shrinking, the typical variance counts as this many degrees of freedom beside a unit's own.
TYPICAL_DF = 4


def mean_of(totals: FloatArray, clusters: IntArray) -> tuple[float, float, float]:
    """Return the plain mean, its standard error and their degrees of freedom.

    Weights from a few flips each would be too noisy. Units that share flips are a cluster; leaving
    out one cluster at a time gives s / sqrt(N) if none do.
    """
    mean, clusters = totals.mean(), renumber(clusters)
    sizes = np.bincount(clusters)
    count = len(sizes)
    if count < 2:
        return float(mean), np.nan, np.nan
    shifts = np.bincount(clusters, totals - mean) / (len(totals) - sizes)
    return float(mean), float(np.sqrt(shifts @ shifts * (count - 1) / count)), count - 1.0


def between_variance(totals: FloatArray, variances: FloatArray) -> float:
    """Return the totals' variance less the part that is noise, or 0."""
    if len(totals) < 2 or np.isnan(variances).all():
        return np.nan
    return float(max(totals.var(ddof=1) - np.nanmean(variances), 0))


def prediction_reach(totals: FloatArray, variances: FloatArray, alpha: float) -> float:
    """Return how far from the mean a further unit's true total may lie.

    The variance between units is often estimated at 0 when it is not. So the normal law of that
    distance is averaged over every variance that the totals allow. Without noise it is Student's t.
    """
    count = len(totals)
    if np.isnan(between_variance(totals, variances)) or not np.ptp(totals):
        return np.nan
    nodes, weights = special.roots_legendre(64)
    spread = totals.var(ddof=1) * (count - 1) / special.chdtri(count - 1, (nodes + 1) / 2)
    noise = np.nanmean(variances)
    between = np.maximum(spread - noise, 0)
    scale = np.sqrt(between + (between + noise) / count)

    def excess(reach: float) -> float:
        return float(weights @ special.ndtr(-reach / scale) - alpha)

    return float(optimize.brentq(excess, 0, 40 * scale.max(), xtol=1e-12 * scale.min()))


def shrink(
    totals: FloatArray, variances: FloatArray, df: FloatArray, flips: IntArray, between: float
) -> FloatArray:
    """Return each total moved towards the mean, by the share of its variance that is noise.

    A variance from a few flips may be near 0 by chance, so it is first moved towards that of a
    typical unit with as many flips.
    """
    if np.isnan(between):
        return totals * np.nan
    typical, df = np.nanmean(variances * flips) / flips, np.nan_to_num(df)
    noise = (df * np.nan_to_num(variances) + TYPICAL_DF * typical) / (df + TYPICAL_DF)
    kept = np.divide(between, between + noise, out=np.zeros(len(noise)), where=between > 0)
    return np.asarray(totals.mean() + kept * (totals - totals.mean()))


def heterogeneity_pvalue(
    totals: FloatArray, variances: FloatArray, df: FloatArray, flips: IntArray
) -> float:
    """Test that all the totals are equal: their weighted spread, over what noise alone would give.

    Both sums of squares get approximate degrees of freedom, as in Brown and Forsythe's test
    with Mehrotra's correction, so the units may differ in variance. Well-known variances are the
    weights, as in Cochran's Q; poorly known ones would make it reject far too often.
    """
    if len(totals) < 2 or not variances.any():
        return np.nan
    if np.ptp(totals) <= 1e-10 * np.abs(totals).max():  # Without noise, both sums are rounding.
        return 1.0
    weights = flips * 1.0
    if df.min() >= WELL_KNOWN and variances.all():
        weights, variances = 1 / variances, variances * df / (df - 2)
    shares, sizes = weights / weights.sum(), weights * variances
    spread = weights @ np.square(totals - shares @ totals)
    noise = sizes * (1 - shares)
    squares = noise @ noise + (shares @ sizes) ** 2 - np.square(shares * sizes).sum()
    total = noise.sum()
    spare = min(total**2 / (noise @ (noise / (df + 2))) - 2, df.sum())  # Welch (1947)
    return float(special.fdtrc(total**2 / squares, spare, spread / total))
