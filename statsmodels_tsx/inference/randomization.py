"""Randomization tests."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..arrays import FloatArray, IntArray
from ..effects.parameters import ParameterInfo
from ..errors import Refused, one_of
from ..estimation.fit import Procedure
from ..plots import draw_null_distribution
from .redraws import redraw
from .statistics import Refit, Score, Totals, Unstudentized, Wald, at_least, over_std_err


@dataclass(frozen=True, eq=False, repr=False)
class RandomizationTest:
    """The result of ``randomization_test``.

    Attributes
    ----------
    statistic, pvalue : float
    null_distribution : numpy.ndarray
        The statistic on each redrawn path that a fit would accept. If `exact`, each such path
        stands once, however likely it is.
    mc_error : float
        The Monte Carlo standard error of the p-value; 0 if `exact`.
    exact : bool
        Whether all paths were enumerated.
    """

    statistic: float
    pvalue: float
    null_distribution: FloatArray
    mc_error: float
    exact: bool
    _name: str
    _chances: FloatArray | None = field(default=None)

    def plot(self, ax: Any = None) -> Any:
        """Draw the null distribution and the observed statistic, and return the figure."""
        null = self.null_distribution
        return draw_null_distribution(
            null, self._chances, self.statistic, self.pvalue, self._name, ax
        )

    def __repr__(self) -> str:
        count = len(self.null_distribution)
        how = f"Monte Carlo error {self.mc_error:.2g}, {count:,} draws"
        how = f"exact, over {count:,} paths" if self.exact else how
        found = f"{self._name} = {self.statistic:.4g}, p = {self.pvalue:.4g}"
        return f"Randomization test: {found} ({how})"


def _treatments(parameters: ParameterInfo, columns: IntArray, term: Any) -> list[str]:
    """Return the treatments to redraw. Those that are not tested stay as observed."""
    spans = [span for i in columns for span in parameters.spans[i]]
    named = [span for span in spans if term in (span.treatment, span.curve)]
    return list(dict.fromkeys(span.treatment for span in named or spans))


def randomization_test(
    procedure: Procedure,
    lags: Any,
    term: Any,
    statistic: str,
    alternative: str,
    *draws: Any,
) -> RandomizationTest:
    """Hold the outcome, redraw the treatment, and compare. `draws` go to `redraw`."""
    one_of(statistic, "statistic", ("wald", "total", "score"))
    one_of(alternative, "alternative", ("two-sided", "greater", "less"))
    if alternative != "two-sided" and statistic != "total":
        raise Refused(f"statistic={statistic!r} has no sign. Use statistic='total' for one side.")
    data, estimator = procedure.data, procedure.estimator
    parameters = data.parameters if statistic == "score" else estimator.parameters(data)
    if statistic != "score":
        procedure = procedure.for_redraws(data.outcome_all_rows)
    refit = Refit(procedure, [data.outcome_all_rows])
    columns, size = parameters.select(lags, term), data.n * len(data.parameters.effects)
    function: Any
    if statistic == "score":
        function, size = Score(data, estimator.null_residuals(data), columns), data.n
        name = "score statistic"
    else:
        weights = np.eye(len(parameters.effects))[columns]
        function, name = Wald(refit, columns), "Wald statistic"
        if statistic == "total":
            weights = parameters.curve(term).total()[None] * weights.any(axis=0)
            if not weights.any():
                raise Refused(f"lags={lags} holds no main effect to sum. Use statistic='wald'.")
            function, name = Totals(refit, weights[0]), "studentized total"
        if not refit(data.observed)[2][0]:
            function, name = (
                Unstudentized(procedure, weights),
                "estimate" if len(weights) == 1 else "size of the effects",
            )
    drawn = redraw(data, estimator, _treatments(parameters, columns, term), function, size, *draws)
    observed, null = drawn.observed[0], drawn.values[:, 0]
    if isinstance(function, Totals):
        observed, null = over_std_err(*drawn.observed), over_std_err(*drawn.values.T)
    turn = {"two-sided": np.abs, "greater": np.positive, "less": np.negative}[alternative]
    pvalue = float(drawn.pvalue(at_least(turn(null), turn(observed))))
    exact = drawn.chances is not None
    error = 0.0 if exact else float(np.sqrt(pvalue * (1 - pvalue) / max(len(null), 1)))
    return RandomizationTest(float(observed), pvalue, null, error, exact, name, drawn.chances)
