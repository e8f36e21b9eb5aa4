"""Several plans side by side."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ..data.calendars import DAY, Clock
from ..data.table import is_vector
from ..errors import Refused, show
from ..models.ols import caller_scope
from .inputs import PlanInputs
from .plan import Plan, Runs
from .plot import draw_plans

FIGURES = ("power", "mc_error", "coverage", "bias", "rmse")


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The result of `compare_plans`. Its ``table`` lists the most accurate plan first."""

    table: pd.DataFrame
    _alpha: float
    _day: float = math.nan  # in periods, if they have dates

    @property
    def best(self) -> pd.Series:
        """The most accurate plan: the first row of the table."""
        return self.table.iloc[0]

    def plot(self, ax: Any = None) -> Any:
        """Draw each plan's power, coverage and error, mark the best, and return the figure.

        Given an `ax`, only the power is drawn there.
        """
        return draw_plans(self.table, self._day, 1 - self._alpha, ax)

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
    designs: Any = None,
    n_periods: Any = None,
    n_units: Any = None,
    term: Any = None,
    relative: bool = False,
    per: Any = None,
    effect_sd: float = 0.0,
    alpha: float = 0.05,
    cov_type: str = "design",
    n_sims: int = 1000,
    rng: Any = None,
    n_jobs: int | None = None,
    eval_env: Any = 0,
    **options: Any,
) -> Comparison:
    """Run `power` for every combination of formula, window, design and size.

    The plans are ranked by root mean squared error, which counts the carryover that a plan
    misses as well as its noise. Power alone would favour a plan that is sure of a wrong number.

    Parameters
    ----------
    formulas : str or list of str
    windows : list, optional
        How long each flip is held: numbers of periods or durations. By default one period.
    designs : list, optional
        Designs, in place of ``design`` or ``p``.
    n_periods, n_units : list, optional
        Lengths of the experiment, as for `windows`, and numbers of units. By default the history's.
    history, effects, **others
        As for `power`.

    Returns
    -------
    Comparison
        With ``table``, its first row as ``best``, and ``plot()``.

    Examples
    --------
    >>> history = {"Y": np.random.default_rng(0).normal(size=2000)}
    >>> plans = tsx.compare_plans(
    ...     "Y ~ lags(Z, 0)", history, effects=[0.5, 0.3, 0.2], windows=[1, 12], p=0.5, rng=0
    ... )
    >>> plans.table["window"].tolist()
    [12, 1]
    """
    scope, runs = caller_scope(eval_env), Runs(alpha, n_sims, rng, n_jobs)
    if "window" in options:
        raise TypeError("compare_plans takes windows=, a list, in place of window=.")
    if designs is not None and any(options.get(x) is not None for x in ("design", "p")):
        raise Refused("designs= takes the place of design= and p=. Pass only one of them.")
    given = {"formula": formulas, "window": windows, "design": designs}
    given |= {"n_periods": n_periods, "n_units": n_units}
    given = {k: x for k, x in given.items() if x is not None or k not in ("design", "n_units")}
    choices = [list(x) if is_vector(x) else [x] for x in given.values()]
    if not all(choices):
        raise Refused(
            "formulas, windows, designs, n_periods and n_units must each hold one choice or more."
        )
    rows = []
    for row in (dict(zip(given, x, strict=True)) for x in itertools.product(*choices)):
        chosen = options | {key: row[key] for key in ("window", "design") if key in row}
        inputs = PlanInputs.of(row["formula"], history, scope, chosen, cov_type, relative, per)
        try:
            plan = Plan(inputs, effects, term, effect_sd, row["n_periods"], row.get("n_units"))
            found = plan.report(runs, plan.simulate(runs))
        except Refused as error:
            named = ", ".join(f"{key}={show(x)}" for key, x in row.items() if x is not None)
            raise Refused(f"The plan with {named} cannot be run. {error}") from error
        rows.append(row | {key: x for key, x in found.items() if key in (*row, *FIGURES)})
    table = pd.DataFrame(rows)
    table["window"] = pd.Series([row["window"] for row in rows], dtype=object)
    day = plan.horizon.history.data.timeline.clock.periods_in(Clock("wall", DAY))
    return Comparison(table.sort_values("rmse", kind="stable", ignore_index=True), runs.alpha, day)
