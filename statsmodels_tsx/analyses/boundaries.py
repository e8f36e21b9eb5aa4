"""Bounds on a z statistic that hold over all looks. None depends on a later look."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from scipy import optimize, special

from ..arrays import FloatArray

CELLS = 160  # into which the values of |z| that have not crossed a bound are divided
FAR = 9.0  # the chance of a larger |z| is lost in rounding


def spending_bounds(information: FloatArray, shares: FloatArray, alpha: float) -> FloatArray:
    """Return Lan and DeMets' (1983) bounds of O'Brien and Fleming's type.

    By the share f of the experiment, the chance that any look has crossed its bound is
    4 (1 - Phi(z / sqrt(f))), with z the upper alpha / 4 quantile. The looks' statistics are a
    Brownian motion in the `information`, of which only the ratios matter.
    """
    spent = 4 * special.ndtr(special.ndtri(alpha / 4) / np.sqrt(shares))
    bounds, z, mass, before = np.empty(len(spent)), np.zeros(1), np.ones(1), 0.0
    for k, step in enumerate(np.diff(spent, prepend=0)):
        kept = before / information[k]
        beyond = partial(_beyond, z * np.sqrt(kept), np.sqrt(max(1 - kept, 1e-12)), mass)
        # It lies between the bounds that one look alone would have, with all or with this step.
        low, high = -special.ndtri(spent[k] / 2), -special.ndtri(step / 2)
        if low >= FAR or beyond(high) >= step:
            bounds[k] = high
        elif beyond(low) <= step:
            bounds[k] = low
        else:
            bounds[k] = optimize.brentq(lambda x, f, y: f(x) / y - 1, low, high, (beyond, step))
        edges = np.linspace(0, min(bounds[k], FAR), CELLS + 1)
        z, mass = (edges[1:] + edges[:-1]) / 2, -np.diff(beyond(edges[:, None]))
        before = information[k]
    return bounds


def relearnt(information: FloatArray) -> FloatArray:
    """Return what stands in for the information when each look learns its own baseline.

    Looks at s and t are then less alike. On real series their correlation fell from sqrt(s / t) to
    as little as (s / t)^2, which is that of a Brownian motion in the fourth power.
    """
    return information.astype(float) ** 4


def _beyond(mean: FloatArray, sd: float, mass: FloatArray, bound: Any) -> FloatArray:
    """Return the chance that |z| exceeds the bound, for a mixture of normals with these masses."""
    tails = special.ndtr((mean - bound) / sd) + special.ndtr((-mean - bound) / sd)
    return np.asarray(tails @ mass)


def mixture_bounds(shares: FloatArray, alpha: float) -> FloatArray:
    """Return the normal mixture bound of Waudby-Smith and others, which holds for ever.

    `shares` is the information so far, over that at which the bound is to be lowest.
    """
    # The lowest bound has r - log(1 + r) = -2 log(alpha): r is 8.2 for alpha = 0.05.
    r = shares * (-special.lambertw(-(alpha**2) / np.e, -1).real - 1)
    return np.asarray(np.sqrt((1 + 1 / r) * np.log((1 + r) / alpha**2)))
