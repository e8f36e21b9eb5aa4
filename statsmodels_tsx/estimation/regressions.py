"""Estimators that differ from the main fit only in which regressions they solve."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..arrays import FloatArray
from ..effects.model_data import ModelData
from ..errors import whole_number
from ..formula.arguments import Options
from ..formula.build import build_problem
from ..linalg.controls import controls_of
from ..linalg.solve import (
    Instrumented,
    Projection,
    kurtosis,
    project,
    refuse_collinear,
    refuse_constant,
)
from ..models.ols import caller_scope
from .base import Estimator, Solved, needs_independent_lags, needs_plain_lags
from .cov_options import choose_sandwich
from .covariance import inflate, place_scores
from .fit import refuse_exact_fit

# Each regression estimates some of the effect columns.
Regressions = Iterator[tuple[list[int], Projection]]


def _stack(regressions: Any, problem: ModelData, kind: str, kwds: dict[str, Any]) -> Solved:
    """Solve each regression, and credit the scores of all to the flips for one covariance."""
    refuse_constant(problem)
    columns, names = problem.columns(problem.observed), problem.parameters.effect_names
    q, kurtoses = len(names), kurtosis(columns)
    found = list(regressions(problem, columns))
    rank = max(len(mine) + projection.controls.rank for mine, projection in found)
    sandwich = choose_sandwich(problem, kind, kwds, rank)
    assert sandwich is not None
    params, bread = np.zeros(q), np.zeros((q, q))
    net, adjusted = np.empty(columns.shape), np.empty(columns.shape)
    for mine, projection in found:
        refuse_collinear(projection, [names[j] for j in mine])
        (params[mine],), resid = projection.regress(projection.controls.net(problem.outcome))
        factor, exact = inflate(sandwich, projection)
        refuse_exact_fit(problem, sandwich, exact)
        net[:, mine], bread[np.ix_(mine, mine)] = projection.columns, projection.bread[0]
        adjusted[:, mine] = resid if factor is None else resid * factor
    scores = place_scores(sandwich, problem, problem.observed, net, adjusted, sandwich.blank(1, q))
    df = sandwich.degrees_of_freedom(problem.n, q, rank, kurtoses)[0]
    return Solved(params, bread @ sandwich.meat(scores)[0] @ bread.T, df, sandwich, resid[0])


def _one_by_one(problem: ModelData, columns: FloatArray) -> Regressions:
    controls = controls_of(problem)
    for effect in problem.effects:
        yield effect.columns, project(controls, np.ascontiguousarray(columns[:, effect.columns]))


def _instrumented(problem: ModelData, columns: FloatArray) -> Regressions:
    controls = controls_of(problem)
    regressors = controls.net(
        np.array([[problem.centred_treatment(part) for part in problem.parts]])
    )
    mine, value = [], []
    for part in problem.parts:
        mine.append(part.columns[0])
        value.append(problem.lagged.multiply(part.product, lambda c: c.value(c.flips.observed)))
    plain = project(controls, np.array([value]))
    yield (
        mine,
        Instrumented(
            controls, plain.columns, plain.loadings, plain.whitener, plain.solvable, regressors
        ),
    )


def _projected(outcome_lags: int, problem: ModelData, columns: FloatArray) -> Regressions:
    oldest = np.array([max(span.last for span in spans) for spans in problem.parameters.spans])
    for k in np.unique(oldest).tolist():
        back = problem.timeline.earlier(
            problem.rows, list(range(k + 1, k + outcome_lags + 1)) or [0]
        )
        past = [problem.series[rows] for lag, rows in back.items() if lag]
        extra = np.array([*columns[0, oldest < k], *past]).reshape(-1, problem.n)
        controls = controls_of(problem, extra, f"an earlier outcome or a flip after lag {k}")
        mine = np.flatnonzero(oldest == k).tolist()
        yield mine, project(controls, np.ascontiguousarray(columns[:, mine]))


def marginal(formula: str, data: Any = None, *, eval_env: Any = 0, **options: Any) -> Estimator:
    """Set up one regression for each lag, all on the same rows.

    It has the estimand of `ols`, and a larger variance: the other lags' effects act as noise.

    Parameters
    ----------
    formula, data, eval_env, **options
        As for `statsmodels_tsx.ols`.

    Examples
    --------
    >>> noise = np.random.default_rng(0).normal(size=5000)
    >>> df = tsx.simulate.linear([1.0, 0.5], noise).draw(tsx.Bernoulli(0.5), rng=1)
    >>> tsx.estimators.marginal("Y ~ lags(Z, 1)", df, p=0.5).fit().params.round(1).tolist()
    [1.0, 0.5]
    """
    problem = build_problem(formula, data, caller_scope(eval_env), Options.of(options))
    if len(problem.parts) > 1:
        needs_independent_lags(problem, "marginal")
    return Estimator("marginal OLS", problem, functools.partial(_stack, _one_by_one))


def wls(formula: str, data: Any = None, *, eval_env: Any = 0, **options: Any) -> Estimator:
    """Set up the weighted fit, which is more precise than `ols` when p varies widely.

    The outcome is regressed on X = Z - p with the normalized treatments D as instruments:
    net of the controls, the effects are (D'X)^-1 D'Y. For one lag and no intercept that is least
    squares with weights 1 / (p (1 - p)). It equals `ols` for constant p. Plain lags only.

    Parameters
    ----------
    formula, data, eval_env, **options
        As for `statsmodels_tsx.ols`.

    Examples
    --------
    >>> ramp = tsx.Bernoulli(np.linspace(0.05, 0.5, 400))
    >>> df = tsx.simulate.linear([2.0, 1.0], np.zeros(400)).draw(ramp, rng=1)
    >>> tsx.estimators.wls("Y ~ lags(Z, 1) + p", df, p="p").fit().params.round(2).tolist()
    [2.0, 1.0]
    """
    problem = build_problem(formula, data, caller_scope(eval_env), Options.of(options))
    needs_plain_lags(problem, "wls")
    return Estimator(
        "weighted least squares", problem, functools.partial(_stack, _instrumented), _weighs=True
    )


def local_projections(
    formula: str, data: Any = None, *, outcome_lags: int = 1, eval_env: Any = 0, **options: Any
) -> Estimator:
    """Set up local projections, which are more precise when the outcome is persistent.

    For each lag k, the outcome is regressed on the flips of lags 0 to k and on the outcomes
    just before flip k, which that flip cannot have moved. All use the same rows.

    Parameters
    ----------
    formula, data, eval_env, **options
        As for `statsmodels_tsx.ols`.
    outcome_lags : int
        How many earlier outcomes each regression controls for.

    Examples
    --------
    >>> noise = np.random.default_rng(0).normal(size=1000)
    >>> df = tsx.simulate.autoregressive(1.0, 0.9, noise).draw(tsx.Bernoulli(0.5), rng=1)
    >>> local = tsx.estimators.local_projections("Y ~ lags(Z, 2)", df, p=0.5).fit()
    >>> plain = tsx.ols("Y ~ lags(Z, 2)", df, p=0.5).fit()
    >>> bool(local.bse["Z.L0"] < plain.bse["Z.L0"] / 2)
    True
    """
    count = whole_number(outcome_lags, "outcome_lags")
    problem = build_problem(formula, data, caller_scope(eval_env), Options.of(options), count)
    needs_independent_lags(problem, "local_projections")
    solve = functools.partial(_stack, functools.partial(_projected, count))
    return Estimator(f"local projections, {count} earlier outcome(s)", problem, solve)
