"""Kernel-weighted sums of products of scores that lie on one line."""

from __future__ import annotations

import math

import numpy as np
from statsmodels.stats.sandwich_covariance import S_hac_simple

from ..arrays import CACHE_SIZE, FloatArray
from .solve import transposed

SHORT_KERNEL = 11  # NumPy unrolls convolutions up to this length, which is faster still


def default_bandwidth(length: int) -> int:
    """Return floor(T^(1/4)), without rounding error."""
    return math.isqrt(math.isqrt(length))


def bartlett_mass(bandwidth: int) -> float:
    """Return twice the sum of the squared Bartlett weights at distances 1 and more."""
    return bandwidth * (2 * bandwidth + 1) / (3 * (bandwidth + 1))


def bartlett_sum(scores: FloatArray, bandwidth: int) -> FloatArray:
    """Return the sum of (1 - |s - s'| / (L + 1))+ S_s S_s', overwriting the scores.

    The last L places must hold 0. Two places share L + 1 - |s - s'| of the moving sums
    of length L + 1, so the Gram matrix of those sums is the kernel sum, whatever L.
    """
    if bandwidth:
        line = scores.reshape(-1)  # The zeros that end a row keep it apart from the next.
        step = max(CACHE_SIZE // 2, 4 * bandwidth)
        for start in reversed(range(bandwidth, len(line), step)):
            piece = line[start - bandwidth : start + step]
            line[start : start + step] = _moving_sums(piece, bandwidth + 1)
        line[:bandwidth] = line[:bandwidth].cumsum()
    return np.asarray(scores @ transposed(scores) / (bandwidth + 1))


def _moving_sums(values: FloatArray, width: int) -> FloatArray:
    """Return the sum of every `width` consecutive values, by doubling the width summed so far."""
    if width <= SHORT_KERNEL:
        return np.correlate(values, np.ones(width), "valid")
    sums, summed = values, 1
    for digit in f"{width:b}"[1:]:
        sums, summed = sums[:-summed] + sums[summed:], 2 * summed
        if digit == "1":
            sums, summed = sums[:-1] + values[summed:], summed + 1
    return sums


def weighted_sum(scores: FloatArray, weights: FloatArray) -> FloatArray:
    """Return the kernel sum for any weights, through statsmodels."""
    rows = (np.ascontiguousarray(x.T) for x in scores)  # else it copies them at every lag
    return np.array([S_hac_simple(x, len(weights) - 1, lambda _: weights) for x in rows])
