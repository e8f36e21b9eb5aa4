"""Estimators that weight outcomes by the design's probabilities and solve no regression."""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import FloatArray, IntArray, first_rows, pair_codes, take
from ..designs import RegularSwitchback
from ..designs.assignment import Assignment
from ..designs.samplers import FixedCounts
from ..effects.model_data import ModelData
from ..effects.parameters import LagWeights, Span
from ..errors import flag, show, whole_number
from ..formula.arguments import Options
from ..formula.build import build_problem
from ..models.ols import caller_scope
from .base import Estimator, Solved, needs_independent_lags, needs_plain_lags
from .cov_options import design_sandwich
from .covariance import Sandwich


def _only_treatment(problem: ModelData, name: str) -> Assignment:
    needs_plain_lags(problem, name)
    controls = [problem.parameters.names[i] for i in problem.parameters.controls]
    if len(problem.flips) > 1 or problem.cells is not None or set(controls) - {"Intercept"}:
        raise ValueError(
            f"{name} takes one treatment and no controls, but the formula is "
            f"{show(problem.formula)}. Write 'Y ~ lags(Z, K)', or use tsx.ols."
        )
    return next(iter(problem.flips.values()))


def _outcomes(problem: ModelData, flips: Assignment) -> FloatArray:
    """Return the outcome in every row, NaN where it is not used; centred with an intercept."""
    y = problem.series.copy()
    for mask in (problem.sample.chosen, flips.is_observed):
        if mask is not None:
            y[~mask] = np.nan
    if np.isinf(y).any():
        raise ValueError(
            f"The outcome {show(problem.parameters.outcome)} is infinite. Mend that row."
        )
    return y - np.nanmean(y) if len(problem.controls) else y


def _no_keywords(kwds: dict[str, Any], name: str) -> None:
    if kwds:
        raise ValueError(f"The variance of {name} takes no cov_kwds; got {show(kwds)}. Remove it.")


def _by_lag(step: int, problem: ModelData, kind: str, kwds: dict[str, Any]) -> Solved:
    flips, line = next(iter(problem.flips.values())), problem.timeline
    y, sandwich = _outcomes(problem, flips), design_sandwich(problem, kwds)
    on = flips.observed.astype(bool)
    chance = np.where(on, flips.moments[1], flips.moments[0])
    params, scores = np.zeros(len(problem.parts)), sandwich.blank(1, len(problem.parts))
    for part in problem.parts:
        k, (j,) = part.newest, part.columns
        rows = np.flatnonzero(
            line.reaches(list(range(k + step + 1)), flips.is_observed) & ~np.isnan(y)
        )
        terms = np.where(on[rows - k], 2.0, -2.0) * y[rows] / len(rows)
        for lag in range(k + step + 1):
            terms /= 2 * chance[rows - lag]
        params[j] = terms.sum()
        target = rows - k if sandwich.slots is None else sandwich.slots[rows - k]
        sandwich.place(terms, np.ones(1), target, scores[0, j])
    return Solved(params, sandwich.meat(scores)[0], sandwich.count - 1, sandwich, use_t=False)


def _run_chances(flips: Assignment, rows: IntArray, m: int) -> tuple[FloatArray, IntArray]:
    """Return P(all off) and P(all on) over lags 0..m, and what each row's flip was drawn with."""
    flip = np.arange(len(flips.observed)) if flips.flip_id is None else flips.flip_id
    urns = flips.sampler if isinstance(flips.sampler, FixedCounts) else None
    draw = flip if urns is None else urns.urn[flip]
    chances, taken = np.ones((2, len(rows))), np.zeros(len(rows))
    for lag in range(m, -1, -1):
        at = rows - lag
        new = (flip[at] != flip[at - 1]) | (lag == m)
        chance = take(flips.moments, at)
        if urns is not None:
            taken = np.where(draw[at] == draw[at - 1], taken, 0)
            left = np.maximum(np.rint(chance * urns.size) - taken, 0)
            chance, taken = left / np.maximum(urns.size - taken, 1), taken + new
        chances *= np.where(new, chance, 1)
    return chances, draw


def _is_minimax(problem: ModelData, flips: Assignment, m: int) -> bool:
    period = problem.timeline.period
    total = int(period.max()) + 1
    fair = flips.kind == "independent" and (flips.moments == 0.5).all()
    if not (fair and m and total % m == 0 and 4 * m <= total <= len(period)):
        return False
    points = RegularSwitchback.optimal(total, m)._points
    return bool((problem.pooling.position == np.searchsorted(points, period, "right") - 1).all())


def _sustained(problem: ModelData, kind: str, kwds: dict[str, Any]) -> Solved:
    _no_keywords(kwds, "the sustained effect")
    flips, parameters = next(iter(problem.flips.values())), problem.parameters
    m, rows = parameters.last_lag, np.arange(len(problem.timeline))[problem.rows]
    chances, draw = _run_chances(flips, rows, m)
    if not chances.all():
        raise ValueError(
            f"Under this design ({flips.description}), {m + 1} periods in a row cannot always be "
            "all on and all off. Use fewer lags, or tsx.ols."
        )
    treated = sum(flips.observed[rows - lag].astype(int) for lag in range(m + 1))
    y = problem.outcome - problem.outcome.mean() * len(problem.controls)
    terms = y * ((treated == m + 1) / chances[1] - (treated == 0) / chances[0]) / problem.n

    group = pair_codes(draw[rows - m], draw[rows])
    first, last = (draw[rows - lag][first_rows(group)] for lag in (m, 0))
    sharing = np.searchsorted(first, last, "right") - np.searchsorted(np.sort(last), first, "left")
    bound = np.square(np.bincount(group, terms)) * (
        2 if _is_minimax(problem, flips, m) else sharing
    )

    name = f"{flips.name}.sustained"
    curve = replace(
        parameters.curves[0],
        steps=(LagWeights(name, 0, m, np.ones(1), np.ones(1)),),
        kind="sustained",
    )
    spans = ((Span(flips.name, flips.name, 0, m),),)
    parameters = replace(
        parameters, names=(name,), effects=np.arange(1), spans=spans, curves=(curve,)
    )
    sandwich = Sandwich(kind, "an upper bound, from the design", None, 0)
    params, cov = np.array([terms.sum()]), np.array([[bound.sum()]])
    return Solved(params, cov, len(bound) - 1, sandwich, parameters=parameters, use_t=False)


def horvitz_thompson(
    formula: str,
    data: Any = None,
    *,
    step: int = 0,
    sustained: bool = False,
    eval_env: Any = 0,
    **options: Any,
) -> Estimator:
    """Set up an inverse-probability estimator, which is unbiased but noisy.

    After Bojinov and Shephard (2019), the effect at lag k is the mean of
    (2 Z[t-k] - 1) Y[t] / (2^(k + step) P), where P is the probability of the observed path from
    t - k - step to t. With ``sustained=True``, after Bojinov, Simchi-Levi and Zhao (2023), the one
    parameter is always on against always off, for carryover of at most K periods and with no
    additivity assumed. Write ``- 1`` for these as published; an intercept centres the outcome.

    Parameters
    ----------
    formula, data, eval_env, **options
        As for `statsmodels_tsx.ols`, with plain lags of one treatment and no controls.
    step : int
        How many flips before lag k are weighted equally too.
    sustained : bool
        Estimate the sustained effect.

    Examples
    --------
    >>> design = tsx.RegularSwitchback.optimal(120, 2)
    >>> df = tsx.simulate.linear([1, 1, 1], np.zeros(120)).draw(design, rng=0)
    >>> model = tsx.estimators.horvitz_thompson("Y ~ lags(Z, 2)", df, design=design, sustained=True)
    >>> list(model.fit().params.index)
    ['Z.sustained']
    """
    step, name = whole_number(step, "step"), "horvitz_thompson"
    problem = build_problem(formula, data, caller_scope(eval_env), Options.of(options), step=step)
    flips = _only_treatment(problem, name)
    if flag(sustained, "sustained"):
        if step or len(problem.parts) != problem.parameters.last_lag + 1:
            raise ValueError("sustained=True needs all of lags(Z, K), and no step=.")
        return Estimator("Horvitz-Thompson, sustained", problem, _sustained, ("design",))
    if problem.parameters.last_lag + step:
        needs_independent_lags(problem, f"{name} without sustained=True")
    if not flips.moments.all():
        raise ValueError(f"{name} needs every path to be possible, but p is 0 or 1. Use tsx.ols.")
    words = "Horvitz-Thompson; a lag before the last also uses the rows that lack only older lags"
    return Estimator(words, problem, functools.partial(_by_lag, step), ("design",))


def _moments(circular: bool, problem: ModelData, kind: str, kwds: dict[str, Any]) -> Solved:
    _no_keywords(kwds, "the method of moments")
    flips, last = next(iter(problem.flips.values())), problem.parameters.last_lag
    y, z = _outcomes(problem, flips), flips.observed.astype(float)
    total, lags = len(y), np.array([part.newest for part in problem.parts])

    def moved(values: FloatArray, k: int) -> FloatArray:
        source = np.arange(total) - k
        return values[source % total] * (circular | ((source >= 0) & (source < total)))

    g = np.array([moved(2 * z - 1, k) @ y for k in lags]) * 2 / total
    resid = y - sum(effect * moved(z, k) for effect, k in zip(g, lags, strict=True))
    noise = np.array([moved(g.sum() + 2 * resid, -k) for k in lags])
    padded = np.zeros(3 * last + 1)
    padded[last + lags] = g
    ahead, behind = (
        padded[last + lags + sign * np.arange(1, last + 1)[:, None]] for sign in (1, -1)
    )
    cov = (ahead + behind).T @ (ahead + behind) / total + noise @ noise.T / total**2
    sandwich = Sandwich(kind, "from the convolution model", None, 0)
    return Solved(g, cov, total - len(g), sandwich, use_t=False)


def method_of_moments(
    formula: str, data: Any = None, *, circular: bool = False, eval_env: Any = 0, **options: Any
) -> Estimator:
    """Set up the moment estimator of an impulse response, after Liang and Recht (2025).

    For Y = g * Z + e, a convolution, and fair flips, g[k] is (2 / T) sum (2 Z[t-k] - 1) Y[t]. That
    is unbiased for g[k] (T - k) / T. Write ``- 1`` for it as published; an intercept centres the
    outcome. It needs one series with no gaps.

    Parameters
    ----------
    formula, data, eval_env, **options
        As for `statsmodels_tsx.ols`, with plain lags of one treatment and no controls.
    circular : bool
        Let the lags wrap around, so that it is unbiased for g[k] under a circular convolution.

    Examples
    --------
    >>> df = tsx.simulate.linear([1.0, 0.5], np.zeros(5000)).draw(tsx.Bernoulli(0.5), rng=0)
    >>> model = tsx.estimators.method_of_moments("Y ~ lags(Z, 1)", df, p=0.5)
    >>> model.fit().params.round(1).tolist()
    [1.0, 0.5]
    """
    name = "method_of_moments"
    problem = build_problem(formula, data, caller_scope(eval_env), Options.of(options))
    flips, line = _only_treatment(problem, name), problem.timeline
    needs_independent_lags(problem, name)
    if flips.kind != "independent" or (flips.moments != 0.5).any():
        raise ValueError(
            f"{name} needs p = 0.5, but the design is {flips.description}. Use tsx.ols."
        )
    if not line.unbroken or np.isnan(_outcomes(problem, flips)).any():
        raise ValueError(
            f"{name} needs one series with no gap, missing value or subset. Use tsx.ols."
        )
    if len(line) <= 2 * problem.parameters.last_lag:
        raise ValueError(f"Too few rows: {name} needs more than twice as many as the last lag.")
    circular = flag(circular, "circular")
    words = f"method of moments{', circular' * circular}; the rows that lack a lag are used too"
    return Estimator(words, problem, functools.partial(_moments, circular), ("design",))
