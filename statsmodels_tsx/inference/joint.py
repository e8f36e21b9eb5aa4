"""The joint covariance of several fits to the same flips."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..arrays import FloatArray
from ..fit.run import Fit


def joint_covariance(fits: Sequence[Fit], gradients: Sequence[FloatArray]) -> FloatArray:
    """Return for each path the covariance of one sum of each fit's effects, given their gradients.

    The fits may differ in outcome, lags and scale, but must lie on one timeline, so that a slot
    means the same flips in all.
    """
    first, *others = (
        fit.influence.of(np.expand_dims(x, -2)) for fit, x in zip(fits, gradients, strict=True)
    )
    assert all(x.covariance.slots.same_as(first.covariance.slots) for x in others)
    return first.cov(*others)
