"""Choosing the number of lags."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..adjust.estimator import observed_filter
from ..errors import Refused
from ..fit.equation import Regression, solve
from ..fit.projection import project
from ..formula.build import build_problem
from ..formula.inputs import Inputs, Options
from ..results.model import DesignOLS, caller_scope


@dataclass(frozen=True, eq=False, repr=False)
class LagSelection:
    """The result of `select_lags`: the K that each criterion chooses, and the table behind them."""

    aic: int
    bic: int
    table: pd.DataFrame

    def __repr__(self) -> str:
        return (
            f"AIC chooses K = {self.aic}, and BIC K = {self.bic}.\n{self.table.round(3)}\n"
            "pvalue tests that the lags after K have no effect. Choosing K on the data that you\n"
            "then analyse makes the intervals optimistic."
        )


def select_lags(
    formula: str, data: Any = None, *, eval_env: Any = 0, **options: Any
) -> LagSelection:
    """Compare each number of lags up to the formula's, on one common set of rows.

    Choosing K on the data that is then analysed makes the intervals optimistic. Choose it on
    an earlier experiment if you can.

    Parameters
    ----------
    formula : str
        With the largest K to consider.
    data, eval_env, **options
        As for `ols`. With ``adjust``, every fit has the same baseline taken out.

    Returns
    -------
    LagSelection
        ``aic`` and ``bic`` are the chosen K. ``table`` has a row for each K, with both criteria
        and the p-value of the test that all later lags are zero (NaN for the last K, or where
        the flips are too few).

    Examples
    --------
    >>> noise = np.random.default_rng(0).normal(size=1000)
    >>> df = tsx.simulate.linear([1.0, 0.8, 0.6], noise).draw(tsx.Bernoulli(0.5), rng=1)
    >>> tsx.select_lags("Y ~ lags(Z, 6)", df, p=0.5).bic
    2
    """
    problem = build_problem(Inputs(formula, data, caller_scope(eval_env), Options.of(options)))
    full, arrays = DesignOLS._of(problem).fit(), problem.data
    controls, parameters, n = arrays.control_basis, arrays.parameters, arrays.n
    columns, outcome = arrays.columns(arrays.observed), controls.net(arrays.outcome)
    if arrays.adjustment is not None:  # All K share the baseline from before the oldest flip.
        learnt = observed_filter(arrays)
        columns = learnt.residuals(columns)[-1]
        outcome = learnt.residuals(arrays.outcome, learnt.history)[-1]
    oldest, rows = parameters.oldest_lags, {}
    for k in np.unique(oldest).tolist():
        mine = columns[:, oldest <= k]
        (resid,) = solve(Regression(project(controls, mine), mine, outcome, ())).scores[0].resid
        # The floor keeps rounding error from choosing among exact fits.
        ssr = max(resid @ resid, 1e-24 * (outcome @ outcome))
        deviance, size = n * (np.log(2 * np.pi * ssr / n) + 1), controls.rank + (oldest <= k).sum()
        later = np.eye(len(parameters.names))[parameters.effects[oldest > k]]
        try:
            pvalue = float(full.wald_test(later).pvalue)
        except Refused:
            pvalue = np.nan
        rows[k] = {"aic": deviance + 2 * size, "bic": deviance + np.log(n) * size, "pvalue": pvalue}
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("K")
    return LagSelection(int(table["aic"].idxmin()), int(table["bic"].idxmin()), table)
