"""Several plans side by side."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ..data.table import is_vector
from ..errors import fraction, show
from ..formula.arguments import Options
from ..inference.batches import root_seed
from ..models.ols import caller_scope
from .plot import draw_plans
from .power import Plan
from .trials import PlanInputs

FIGURES = ("power", "mc_error", "coverage", "bias", "rmse")


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The result of `compare_plans`. Its ``table`` lists the most accurate plan first."""

    table: pd.DataFrame
    _alpha: float

    def plot(self, ax: Any = None) -> Any:
        """Draw each plan's power, coverage and error, and return the figure.

        Given an `ax`, only the power is drawn there.
        """
        table = self.table.sort_values("n_periods", kind="stable")
        plans = {
            formula + ("" if pd.isna(window) else f", window {window}"): rows
            for (formula, window), rows in table.groupby(
                ["formula", "window"], sort=False, dropna=False
            )
        }
        columns = ("n_periods", "power", "coverage", "rmse")
        lines = {name: rows[list(columns)].to_numpy(float).T for name, rows in plans.items()}
        return draw_plans(lines, 1 - self._alpha, ax)

    def __repr__(self) -> str:
        return self.table.to_string(float_format="{:.3g}".format)

    def _repr_html_(self) -> str:
        return self.table.to_html(float_format="{:.3g}".format)


def compare_plans(
    formulas: Any,
    history: Any,
    *,
    effects: Any,
    windows: Any = None,
    n_periods: Any = None,
    term: Any = None,
    relative: bool = False,
    alpha: float = 0.05,
    cov_type: str = "design",
    n_sims: int = 1000,
    rng: Any = None,
    n_jobs: int | None = None,
    eval_env: Any = 0,
    **options: Any,
) -> Comparison:
    """Run `power` for every combination of formula, window and length.

    The plans are ranked by root mean squared error, which counts the carryover that a plan
    misses as well as its noise. Power alone would favour a plan that is sure of a wrong number.

    Parameters
    ----------
    formulas : str or list of str
    windows : list, optional
        How long each flip is held: numbers of periods or durations. By default one period.
    n_periods : list, optional
        Lengths of the experiment, likewise. By default the history's.
    history, effects, term, relative, alpha, cov_type, n_sims, rng, n_jobs, eval_env, **options
        As for `power`.

    Returns
    -------
    Comparison
        With ``table`` and ``plot()``.

    Examples
    --------
    >>> history = {"Y": np.random.default_rng(0).normal(size=2000)}
    >>> plans = tsx.compare_plans(
    ...     "Y ~ lags(Z, 0)", history, effects=[0.5, 0.3, 0.2], windows=[1, 12], p=0.5, rng=0
    ... )
    >>> plans.table["window"].tolist()
    [12, 1]
    """
    scope, seed, alpha = caller_scope(eval_env), root_seed(rng), fraction(alpha, "alpha")
    if "window" in options:
        raise TypeError("compare_plans takes windows=, a list, in place of window=.")
    choices = [list(x) if is_vector(x) else [x] for x in (formulas, windows, n_periods)]
    if not all(choices):
        raise ValueError("formulas, windows and n_periods must each hold one choice or more.")
    rows = []
    for formula, window, length in itertools.product(*choices):
        inputs = PlanInputs.of(formula, history, scope, Options.of({**options, "window": window}))
        try:
            plan = Plan(inputs, effects, term, relative, length, cov_type)
            found = plan.summarize(plan.simulate(1.0, n_sims, seed, n_jobs), 1.0, alpha)
        except ValueError as error:
            raise ValueError(
                f"The plan {show(formula)} with window={show(window)} and n_periods={show(length)} "
                f"cannot be run. {error}"
            ) from error
        rows.append((formula, window, found.n_periods, *(getattr(found, x) for x in FIGURES)))
    table = pd.DataFrame(rows, columns=["formula", "window", "n_periods", *FIGURES])
    table["window"] = pd.Series([row[1] for row in rows], dtype=object)
    return Comparison(table.sort_values("rmse", kind="stable", ignore_index=True), alpha)
