"""The outcome with the effects taken out, H, on each scale.

One rule serves every scale: solve for the effects b at which H is unrelated to the flips, D'H = 0,
net of the controls. With X the centred treatments and n the divisor,

    difference  H = Y - X b
    relative    H = Y exp(-X b)
    per         H = Y - n (R + X b)
    both        H = Y exp(-X b) - n R

where R makes H sum to 0. For the effect of the treatment that was really received, X is made of
that, and the instruments D of the one that was assigned. See "Other scales" in docs/method.rst.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import BoolArray, FloatArray
from ..linalg.solve import invert

MOST_STEPS = 40
TOLERANCE = 1e-10  # in a typical row's log ratio


def less_ratio(values: FloatArray, n: FloatArray | None) -> FloatArray:
    """Return the values less the multiple of the divisor that has the same sum."""
    return values if n is None else values - n * (values.sum(axis=-1, keepdims=True) / n.sum())


@dataclass(frozen=True, eq=False)
class Equation:
    """H as a function of the effects, in the fitted rows."""

    outcome: FloatArray
    centred: FloatArray  # X: batch by effects by rows
    relative: bool = False
    divisor: FloatArray | None = None
    history: FloatArray | None = None  # H in the rows from before the experiment

    def _share_left(self, params: FloatArray) -> FloatArray:
        return np.exp(-np.clip(params[:, None] @ self.centred, -200, 200))[:, 0]

    def left(self, params: FloatArray) -> FloatArray:
        """Return H."""
        if self.relative:
            return less_ratio(self.outcome * self._share_left(params), self.divisor)
        effect = (params[:, None] @ self.centred)[:, 0]
        return less_ratio(
            self.outcome - (effect if self.divisor is None else effect * self.divisor), self.divisor
        )

    def slopes(self, params: FloatArray) -> FloatArray:
        """Return minus the derivative of H in each effect."""
        if self.relative:
            return less_ratio(
                self.centred * (self.outcome * self._share_left(params))[:, None], self.divisor
            )
        return (
            self.centred
            if self.divisor is None
            else less_ratio(self.centred * self.divisor, self.divisor)
        )

    def sizes(self) -> FloatArray | None:
        """Return how much each row weighs in the solution, or None if all weigh alike."""
        n = None if self.divisor is None else np.abs(self.divisor)
        if not self.relative:
            return n
        # Leaving out a share h of a sum moves its log by about h / (1 - h / 2), and a ratio by
        # h / (1 - h). So half of the weight follows the outcome, and half the divisor or a count.
        size: FloatArray = np.abs(self.outcome)
        size += size.mean(axis=-1, keepdims=True) * (1 if n is None else n / n.mean())
        return size

    def solve(
        self, moments: Callable[[FloatArray], tuple[FloatArray, FloatArray]], params: FloatArray
    ) -> tuple[FloatArray, FloatArray, BoolArray]:
        """Return the effects, the bread and the paths that have a solution, by Newton's method.

        `moments` gives D'H and D' times the slopes, at any effects. A linear H takes one step.
        """
        for _ in range(MOST_STEPS):
            values, jacobian = moments(params)
            bread, exists = invert(jacobian)
            step = (bread @ values[..., None])[..., 0] * exists[:, None]
            if not self.relative:
                return params + step, bread, exists
            # A step is sized by how it moves the rows. With a moderator far from 0, such as a date,
            # the coefficients take large steps that nearly cancel.
            size = 2 * np.sqrt(np.square(step[:, None] @ self.centred).mean(axis=-1))
            if size.max() < TOLERANCE:
                break
            params = params + step / np.maximum(size, 1)
        solved = exists & (size[:, 0] < TOLERANCE)
        return params * solved[:, None], bread * solved[:, None, None], solved
