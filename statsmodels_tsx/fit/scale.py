"""The main estimator for percentages, ratios of sums, and the treatment received."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..arrays import FloatArray
from ..terms.columns import Paths
from ..terms.controls import Controls
from ..terms.model_data import ModelData
from .equation import Equation, Scores, Solution, less_ratio
from .projection import Projection, project, transposed
from .regressions import LeastSquares


@dataclass(frozen=True, eq=False)
class Scaled(LeastSquares):
    """The main estimator on another scale. With `relative`, its parameters are log ratios."""

    relative: bool = False
    divisor: FloatArray | None = None  # by timeline row
    numeric_controls: tuple[int, ...] = ()  # their places among the controls
    received: Paths = field(default_factory=dict)  # for a treatment, what was really given
    earlier_divisor: FloatArray | None = None  # in the rows of the history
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

    def equation(
        self, data: ModelData, centred: FloatArray, outcome: FloatArray, first: bool
    ) -> Equation:
        # A further outcome is a change to the first, unless H is not linear in it.
        plain = super().equation(data, centred, outcome, first or self.relative)
        history, earlier = plain.history, self.earlier_divisor
        if history is not None and earlier is not None:
            known = np.isfinite(earlier)
            history = less_ratio(history * known, np.where(known, earlier, 0))
        divisor = None if self.divisor is None else self.divisor[data.rows]
        return replace(plain, relative=self.relative, divisor=divisor, history=history)

    def centred(self, data: ModelData, paths: Paths) -> FloatArray:
        return data.centred({**paths, **self.received})

    def unadjusted(
        self, data: ModelData, paths: Paths, outcomes: Sequence[FloatArray]
    ) -> list[Solution]:
        instruments = data.instruments(paths)
        columns = data.centred(paths) if data.inverses else instruments
        projection = project(self.controls(data), columns, instruments if data.inverses else None)
        centred = columns if data.inverses and not self.received else self.centred(data, paths)
        return [
            _solve(self.equation(data, centred, y, False), instruments, projection)
            for y in outcomes
        ]


def _solve(equation: Equation, instruments: FloatArray, projection: Projection) -> Solution:
    """Return the solution of D'H = 0. A path that has none comes back as not usable."""
    net, controls = projection.instruments, projection.controls

    def moments(params: FloatArray) -> tuple[FloatArray, FloatArray]:
        return (net @ equation.left(params)[..., None])[..., 0], net @ transposed(
            equation.slopes(params)
        )

    params, bread, solved = equation.solve(moments, np.zeros(instruments.shape[:2]))
    projection = replace(
        projection,
        other_regressors=controls.net(equation.slopes(params)),
        sizes=equation.sizes(),
    )
    scores = Scores(
        instruments, controls.net(equation.left(params)), range(params.shape[1]), projection
    )
    return Solution(params, bread, (scores,), solved & projection.full_rank)
