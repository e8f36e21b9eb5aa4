"""Effects as a percentage, or on a ratio of sums, by one rule.

Take the effect out of the outcome, and solve for the effect at which what is left, H, is unrelated
to the flips: D'H = 0, net of the controls. With X the centred treatments and n the divisor,

    relative    H = Y exp(-X b)
    per         H = Y - n (R + X b)
    both        H = Y exp(-X b) - n R

where R makes H sum to 0. For the effect of the treatment that was really received, X is made of
that, and the instruments D of the one that was assigned. See "Other scales" in docs/method.rst.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..arrays import FloatArray
from ..effects.columns import Paths
from ..effects.model_data import ModelData
from ..linalg.controls import Controls
from ..linalg.solve import Projection, invert, project, transposed
from .ols import LeastSquares, regress
from .solution import Scores, Solution, stack

MOST_STEPS = 40
TOLERANCE = 1e-10  # on the log scale, in standard deviations of a column


@dataclass(frozen=True, eq=False)
class Scaled(LeastSquares):
    """The main estimator on another scale. With `relative`, its parameters are log ratios."""

    relative: bool = False
    divisor: FloatArray | None = None  # by timeline row
    numeric_controls: tuple[int, ...] = ()  # their places among the controls
    received: Paths = field(default_factory=dict)  # for a treatment, what was really given
    _bases: dict[ModelData, Controls] = field(default_factory=dict, init=False, repr=False)

    def controls(self, data: ModelData) -> Controls:
        """Return the controls; with a divisor, also each numeric one times the predicted divisor.

        A control moves the ratio, and so the sum in proportion to the divisor. The real divisor
        would bring in the flips, which may move it.
        """
        if self.divisor is None or not self.numeric_controls:
            return data.control_basis
        if data not in self._bases:
            n, numeric = self.divisor[data.rows], data.controls[list(self.numeric_controls)]
            self._bases[data] = data.controls_with(numeric * (n - data.control_basis.net(n)))
        return self._bases[data]

    def rank(self, data: ModelData) -> int:
        return self.controls(data).rank + len(data.parameters.effects)

    def null_residuals(self, data: ModelData) -> FloatArray:
        n = None if self.divisor is None else self.divisor[data.rows]
        return self.controls(data).net(_less_ratio(data.outcome, n))

    def solve(self, data: ModelData, paths: Paths, outcomes: Sequence[FloatArray]) -> Solution:
        instruments, centred = data.instruments(paths), data.centred(paths)
        columns = centred if data.inverses else instruments
        projection = project(self.controls(data), columns, instruments if data.inverses else None)
        if self.received:
            centred = data.centred({**paths, **self.received})
        n = None if self.divisor is None else self.divisor[data.rows]
        outcomes, effects = [y[..., data.rows] for y in outcomes], range(centred.shape[1])
        if self.relative:
            return stack([_newton(projection, instruments, centred, y, n) for y in outcomes])
        slopes = projection.controls.net(_less_ratio(centred * (1 if n is None else n), n))
        projection = replace(projection, other_regressors=slopes)
        return stack(
            [regress(projection, instruments, _less_ratio(y, n), effects) for y in outcomes]
        )


def _less_ratio(values: FloatArray, n: FloatArray | None) -> FloatArray:
    """Return the values less the multiple of the divisor that has the same sum."""
    return values if n is None else values - n * (values.sum(axis=-1, keepdims=True) / n.sum())


def _newton(
    projection: Projection,
    instruments: FloatArray,
    centred: FloatArray,
    y: FloatArray,
    n: FloatArray | None,
) -> Solution:
    """Solve D'H = 0 for the log ratios. A path with no solution comes back as not usable."""
    net = projection.instruments
    if n is not None:  # Taking n R out of H is the same as taking this out of the instruments.
        net = net - (net @ n / n.sum())[..., None]
    spread = 2 * np.sqrt(np.square(centred).mean(axis=-1))
    params = np.zeros(centred.shape[:2])
    for _ in range(MOST_STEPS):
        left = y * np.exp(-np.clip(params[:, None] @ centred, -200, 200))[:, 0]
        weighted = net * left[:, None]
        bread, exists = invert(weighted @ transposed(centred))
        step = (bread @ weighted.sum(axis=-1)[..., None])[..., 0] * exists[:, None]
        size = np.abs(step * spread).max(axis=-1, keepdims=True)
        if size.max() < TOLERANCE:
            break
        params += step / np.maximum(size, 1)
    usable = exists & (size[:, 0] < TOLERANCE) & projection.full_rank
    slopes = projection.controls.net(_less_ratio(centred * left[:, None], n))
    resid = projection.controls.net(_less_ratio(left, n)) * usable[:, None]
    scores = Scores(
        instruments, resid, range(centred.shape[1]), replace(projection, other_regressors=slopes)
    )
    return Solution(params, bread * usable[:, None, None], (scores,), usable)
