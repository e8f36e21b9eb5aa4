"""The covariance between fits to the same flips."""

import numpy as np
from numpy.testing import assert_allclose
from oracles import hand_columns, kernel, leverage
from support import experiment

import statsmodels_tsx as tsx
from statsmodels_tsx.inference.joint import joint_covariance


def part_of_each_flip(df, outcome, K):
    """Return what each row's flip adds to the error of the total, from a dense regression."""
    keep, tilde, w = hand_columns(df, K)
    columns, y = np.column_stack([tilde * w, np.ones(keep.sum())]), df[outcome].to_numpy()[keep]
    inverse = np.linalg.inv(columns.T @ columns)
    resid = (y - columns @ inverse @ columns.T @ y) * (1 - 1 / len(y)) / (1 - leverage(columns))
    weights, parts = inverse[:-1, :-1].sum(axis=0), np.zeros(len(df))
    for k in range(K + 1):
        parts[np.flatnonzero(keep) - k] += weights[k] * columns[:, k] * resid
    return parts


def test_totals_of_other_lags_and_outcomes_covary_as_the_dense_formula_says():
    df, cases = experiment(90, p=0.4, units=3), [("Y", 4), ("Y", 1), ("x", 2)]
    fits = [
        tsx.ols(f"{y} ~ lags(Z, {K})", df, p=0.4, time="t", unit="u").fit()._state.source.fit
        for y, K in cases
    ]
    parts = np.array([part_of_each_flip(df, *case) for case in cases])
    (found,) = joint_covariance(fits, [np.ones(K + 1) for _, K in cases])
    assert_allclose(found, parts @ kernel(df.u, df.t, 3) @ parts.T, rtol=1e-9)
    assert found[0, 1] > 0.3 * found[1, 1]  # The two ladders share lags 0 and 1.
