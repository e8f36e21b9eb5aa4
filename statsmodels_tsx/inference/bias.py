"""The term by which the sandwich covariances are conservative."""

from __future__ import annotations

import numpy as np

from ..arrays import FloatArray
from ..fit.cov_types import newey_west
from ..fit.equation import Scores
from ..fit.influence import Covariance, Influence
from ..terms.columns import LaggedRows, RescaledBlock, sum_moments
from ..terms.model_data import ModelData


def _responses(effect: RescaledBlock, lagged: LaggedRows, effects: list[FloatArray]) -> FloatArray:
    """Return E[x_t Y_t], given each part's effect by row."""
    rows = []
    for one in effect.parts:
        total = np.zeros(lagged.n)
        for other, value in zip(effect.parts, effects, strict=True):
            responds = lagged.moments(one.product, other.product)[1]
            total += responds * lagged.multiply(one.product, lambda c: c.weight) * value
        rows.append(one.moderators * total)
    return np.concatenate(rows)


def _by_part(effect: RescaledBlock, coefficients: FloatArray) -> list[FloatArray]:
    """Return each part's moderators times its share of the group's coefficients."""
    ends = np.cumsum([len(part.columns) for part in effect.parts])
    pairs = zip(effect.parts, np.split(coefficients, ends[:-1]), strict=True)
    return [(part.moderators * mine).sum(axis=0) for part, mine in pairs]


def _fitted_effects(
    effect: RescaledBlock, lagged: LaggedRows, count: FloatArray, tau: FloatArray
) -> list[FloatArray]:
    """Return the effects by row that the estimates imply; they differ from `tau` under h."""
    if all(c.h is None for part in effect.parts for c, _ in part.product):
        return _by_part(effect, tau[:, None])
    units = np.eye(len(tau))[..., None]
    weighted = np.array(
        [_responses(effect, lagged, _by_part(effect, x)).sum(axis=1) for x in units]
    )
    return _by_part(effect, np.linalg.lstsq(weighted.T, count @ tau, rcond=None)[0][:, None])


def deviations(data: ModelData, params: FloatArray, tau_t: FloatArray | None) -> FloatArray:
    """Return b / n: what each row's expected score adds to each estimate.

    `tau_t` has a row for each effect column, or for each product of normalized treatments.
    """
    lagged, out = data.lagged, np.empty((len(params), data.n))
    for effect in data.blocks:
        count = sum_moments(effect.parts, lagged)[1]
        if tau_t is None:
            effects = _fitted_effects(effect, lagged, count, params[effect.columns])
        elif len(tau_t) == len(data.parts):
            effects = [tau_t[data.parts.index(part)] for part in effect.parts]
        else:
            effects = _by_part(effect, tau_t[effect.columns])
        expected = _responses(effect, lagged, effects)
        tilde = effect.rescaling @ np.linalg.solve(count, expected.sum(axis=1))
        fitted, at = _by_part(effect, tilde[:, None]), 0
        for one in effect.parts:
            pairs = zip(effect.parts, fitted, strict=True)
            total = sum(lagged.moments(one.product, other.product)[0] * x for other, x in pairs)
            expected[at : at + len(one.columns)] -= one.moderators * total
            at += len(one.columns)
        out[effect.columns] = np.linalg.solve(count, expected)
    return out


def _instrumented_scores(
    data: ModelData, params: FloatArray, tau_t: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the expected scores under instruments, pinv(R) R (tau_t - tau), and the bread."""
    lagged, parts = data.lagged, data.parts

    def by_part(coefficients: FloatArray, gain: bool) -> list[FloatArray]:
        sums = [(x.moderators * coefficients[list(x.columns)]).sum(axis=0) for x in parts]
        return (
            [y * lagged.gain(x.product) for x, y in zip(parts, sums, strict=True)] if gain else sums
        )

    def expected(effects: list[FloatArray]) -> FloatArray:
        """Return E[D_t Y_t] for these effects by row, up to a constant factor on each column."""
        moved = {
            x.product: y * lagged.multiply(x.product, lambda c: c.is_randomized) * np.ones(data.n)
            for x, y in zip(parts, effects, strict=True)
        }
        for ztilde, (last, inverse) in data.inverses.items():
            rows, keys = lagged.source, [((ztilde, k),) for k in range(last + 1)]
            sums = [
                sum(
                    ztilde.flips.correlation(rows[k], rows[j]) * moved[key]
                    for j, key in enumerate(keys)
                )
                for k in range(last + 1)
            ]
            moved.update(zip(keys, inverse.apply(list(map(np.asarray, sums))), strict=True))
        out = np.empty((len(params), data.n))
        for x in parts:
            out[list(x.columns)] = (
                x.moderators * moved[x.product] * lagged.multiply(x.product, lambda c: c.weight)
            )
        return out

    truth = expected(list(tau_t) if len(tau_t) == len(parts) else by_part(tau_t, False))
    slopes = np.array(
        [expected(by_part(x[:, None], True)).sum(axis=1) for x in np.eye(len(params))]
    ).T
    estimand = np.linalg.solve(slopes, truth.sum(axis=1))
    return truth - expected(by_part(estimand[:, None], True)), np.linalg.inv(slopes)


def bias_term(
    data: ModelData, covariance: Covariance, params: FloatArray, tau_t: FloatArray | None
) -> FloatArray:
    """Return b' Q b / n^2, with Q the weights that the covariance gives each pair of rows."""
    if not covariance.batched:
        covariance = newey_west(data, {}, 0)
    bread, rows = np.eye(len(params)), None if covariance.credits_flips else data.rows
    if not data.instrumented and data.adjustment is None:
        means, rows = deviations(data, params, tau_t), data.rows
    elif tau_t is None:  # The regressors hold the fitted effects exactly.
        return np.zeros_like(bread)
    else:
        means, bread = _instrumented_scores(data, params, tau_t)
    lags, one = {i: part.newest for part in data.parts for i in part.columns}, np.ones((1, 1))
    scores = [
        Scores(x[None, None], one, rows=data.lagged.source[lags[i]] if rows is None else rows)
        for i, x in enumerate(means)
    ]
    sums = covariance.credit(data, data.observed, scores, [one] * len(scores))
    return Influence(bread, sums, one, covariance).cov()[0] / covariance.factor
