"""Warnings about dummies and absorbed cells, which give groups of rows a level of their own."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..effects.model_data import Dropped, ModelData
from ..errors import as_code
from ..estimation.base import Estimator
from ..formula.parse import parse
from ..formula.problem import Problem

MOST_ALONE = 0.05  # the share of rows that may be alone in their cell without a warning
UNEVEN = 0.2  # the coefficient of variation of the rows' weights that draws one


def short_runs(problem: Problem, estimator: Estimator) -> Iterator[str]:
    """Doubt a level for each of many short runs of rows, which mixes later rows into earlier."""
    data = problem.data
    if (
        data.adjustment is not None
        and 4 * (units := len(data.arrangement.layout.present)) ** 2 > data.n > 4
    ):
        yield (
            f"adjust= gives each of {units:,} units of about {data.n / units:.0f} rows its own "
            "level, which biases the effects if carryover outlasts the last lag. If it may, use "
            "more lags, or in place of adjust= control for the mean before the experiment."
        )
    for name, codes in data.groupings.items():
        levels = int(codes.max()) + 1
        if 4 * levels**2 <= data.n or 2 * (np.count_nonzero(codes[1:] != codes[:-1]) + 1) > data.n:
            continue
        if (
            data.cells is not None
            and codes is data.cells.codes
            and "absorb" in problem.spec.unportable
        ):
            name = "absorb="
        size = data.n / levels
        seen = f"{name} gives each of {levels:,} runs of about {size:.0f} rows its own level"
        if estimator.lookback[1] or _controls_for_earlier_outcome(problem):
            yield (
                f"{seen}. With an earlier outcome among the controls that biases the effects, even "
                "without carryover, since a run's level holds outcomes that its flips moved. "
                "Remove the levels, and keep the earlier outcome."
            )
        else:
            yield (
                f"{seen}, which biases the effects if carryover outlasts the last lag. In place of "
                "the levels, control for the mean before the experiment, or for "
                f"lag({as_code(data.parameters.outcome)}, {data.safe_outcome_lag})."
            )


def _controls_for_earlier_outcome(problem: Problem) -> bool:
    formula = parse(problem.spec.formula)
    outcome = {use.name for use in formula.factors[formula.outcome].uses}
    outcome.add(problem.data.parameters.outcome)
    return any(lag and name in outcome for name, lag in problem.spec.reads)


def uneven_cells(data: ModelData) -> Iterator[str]:
    """Doubt absorbed cells that weigh the rows unevenly: each counts 1 - 1 / its cell's size."""
    if data.cells is None:
        return
    alone, sizes = data.sample.dropped.get(Dropped.ALONE, 0), np.bincount(data.cells.codes)
    weights = 1 - 1 / sizes
    mean, square = sizes @ weights / data.n, sizes @ np.square(weights) / data.n
    if alone > MOST_ALONE * (data.n + alone):
        yield (
            f"{alone:,} of {data.n + alone:,} rows are alone in their absorbed cell, so the "
            "effects leave them out and hold for the others only. Absorb fewer, larger cells."
        )
    elif square > (1 + UNEVEN**2) * mean**2:
        yield (
            f"The absorbed cells hold {sizes.min():,} to {sizes.max():,} rows, so the effects "
            f"weigh a row in the smallest only {weights.min() / weights.max():.0%} as much as one "
            "in the largest. Absorb fewer, larger cells."
        )
