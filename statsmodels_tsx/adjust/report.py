"""What a summary says of ``adjust=``."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..arrays import FloatArray
from ..fit.equation import solve
from ..fit.intervals import standard_errors
from ..fit.run import Estimates, Fit, Procedure
from ..terms.model_data import ModelData
from .estimator import observed_filter
from .layout import arrange

_WORDS = {"calendar": "the calendar", "units": "the other units", "past": "the recent past"}
# Residuals that correlate more than this with earlier ones are plainly predictable.
PREDICTABLE = 0.5


def _listed(parts: list[str]) -> str:
    words = [_WORDS[part] for part in parts]
    return " and ".join([", ".join(words[:-1]), words[-1]] if len(words) > 1 else words)


def describe_adjustment(procedure: Procedure, fit: Estimates) -> str:
    """Return what the baseline used, and how much narrower it made the total."""
    data, estimator, where = procedure.data, procedure.estimator, arrange(procedure.data)
    assert data.adjustment is not None
    y, history, paths = data.outcome_all_rows, data.adjustment.history, data.observed
    (equation,) = estimator.equations(data, paths, data.outcome)
    plain = Fit(procedure, paths, y, solve(equation))
    baseline = observed_filter(data, estimator.scale).baseline
    steps = {"calendar": baseline.calendar, "units": baseline.units, "past": baseline.past}
    used = [part for part in where.parts if (step := steps[part]) and step.df]
    text = f"for {_listed(used)}" if used else "for each unit's level only"
    if history is not None:
        text += f", with {len(history.outcome):,} of {history.supplied:,} rows of history"
    totals = data.parameters.totals()
    if totals and fit.has_intervals:
        weights, places = totals[-1].total(), data.parameters.effects
        before = standard_errors(weights, plain.cov[0])
        if before > 0:
            ratio = standard_errors(weights, fit.cov[np.ix_(places, places)]) / before
            change = f"{abs(1 - ratio):.0%} {'smaller' if ratio <= 1 else 'larger'}"
            text += f". That made the total's standard error {change}"
    if idle := [part for part in where.parts if part not in used]:
        text += f". No gain from {_listed(idle)}"
    for part, reason in where.left_out.items():
        text += f". Left out {_WORDS[part]}: {reason}"
    return text


def adjustment_notes(data: ModelData, fit: Estimates) -> Iterator[str]:
    """Yield the assumption that an adjustment made, or suggest one where it would plainly help."""
    if data.adjustment is not None:
        if "units" in arrange(data).parts:
            yield (
                "Adjusting for the other units assumes that one unit's treatment does not move "
                "another's outcome. If it may, pass adjust='auto'."
            )
        return
    effects = fit.params[data.parameters.effects] @ data.columns(data.observed)[0]
    resid = data.control_basis.net(data.outcome - effects)
    if (
        data.n >= 50
        and resid @ resid > 1e-12 * data.n * data.outcome.var()
        and _autocorrelation(data, resid) > PREDICTABLE
    ):
        yield (
            f"What the fit leaves of {data.parameters.outcome} is plainly seasonal or persistent. "
            "adjust='auto' would take that out, and narrow the intervals."
        )


def _autocorrelation(data: ModelData, resid: FloatArray) -> float:
    """Return the residuals' largest correlation with those a period, a day or a week before."""
    line, found = data.timeline, [0.0]
    values = np.zeros(len(line))
    values[data.rows] = resid
    seasons = (line.clock.periods_in_days(days) for days in (1, 7))
    for lag in {1, *(int(x) for x in seasons if 1 < x < line.longest / 2)}:
        found.append(values @ line.shift(values, lag) / (resid @ resid))
    return max(found)
