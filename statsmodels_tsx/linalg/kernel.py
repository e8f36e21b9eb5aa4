"""Kernel-weighted sums of products of scores that lie on one line."""

from __future__ import annotations

import math

import numpy as np
from statsmodels.stats.sandwich_covariance import S_hac_simple

from ..arrays import FloatArray, chunks
from .solve import transposed

SHORT_KERNEL = 11  # NumPy unrolls convolutions up to this length, and they beat a running sum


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
    width = bandwidth + 1
    if bandwidth:
        flat = scores.reshape(-1, scores.shape[-1])
        for rows in chunks(*flat.shape):
            _sum_moving(flat[rows], width)
    return np.asarray(scores @ transposed(scores) / width)


def _sum_moving(values: FloatArray, width: int) -> None:
    """Replace each value by its sum with the `width` - 1 before it in its row."""
    if width <= SHORT_KERNEL:  # The zeros that end a row keep it apart from the next.
        values[:] = np.convolve(values.ravel(), np.ones(width))[: values.size].reshape(values.shape)
    else:
        running = np.cumsum(values, axis=-1)
        values[:, :width] = running[:, :width]
        np.subtract(running[:, width:], running[:, :-width], out=values[:, width:])


def weighted_sum(scores: FloatArray, weights: FloatArray) -> FloatArray:
    """Return the kernel sum for any weights, through statsmodels."""
    rows = (np.ascontiguousarray(x.T) for x in scores)  # else it copies them at every lag
    return np.array([S_hac_simple(x, len(weights) - 1, lambda _: weights) for x in rows])
