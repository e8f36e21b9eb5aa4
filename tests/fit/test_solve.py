"""The paths that long columns take, against dense formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import experiment

import statsmodels_tsx as tsx
from statsmodels_tsx.fit.equation import Regression, solve
from statsmodels_tsx.fit.influence import bartlett_sum
from statsmodels_tsx.fit.projection import project
from statsmodels_tsx.terms.controls import orthonormalize


@pytest.mark.parametrize("level", [0.5, 1e4])
def test_long_columns_lose_no_digits_to_their_means(level, rng):
    n = 25_000
    columns, y = rng.normal(size=(2, 3, n)) + level, rng.normal(size=n) + 1e9
    projection = project(orthonormalize(np.ones((1, n)), True, None, None), columns)
    found, inflation = solve(Regression(projection, columns, y, ())), projection.inflation(False)[0]
    params, resid = found.params, found.scores[0].resid
    X = np.column_stack([np.ones(n), columns[1].T - level])
    wanted = np.linalg.lstsq(X, y - 1e9, None)[0]
    assert_allclose(params[1], wanted[1:], rtol=1e-9)
    assert_allclose(resid[1], y - 1e9 - X @ wanted, atol=1e-6)  # The outcome's own rounding.
    assert_allclose(1 - 1 / inflation[1], np.square(np.linalg.qr(X)[0]).sum(axis=1), rtol=1e-9)
    assert_allclose(projection.instruments[1], (X - X.mean(axis=0)).T[1:], atol=1e-9)


@pytest.mark.parametrize("bandwidth", [0, 1, 6, 31, 44])
def test_the_kernel_sum_of_long_scores_is_the_sum_over_distances(bandwidth, rng):
    scores = np.zeros((2, 2, 20_000 + bandwidth))
    scores[..., :20_000] = rng.normal(size=(2, 2, 20_000))
    wanted = scores @ scores.swapaxes(1, 2)
    for d in range(1, bandwidth + 1):
        cross = scores[..., d:] @ scores[..., :-d].swapaxes(1, 2)
        wanted += (1 - d / (bandwidth + 1)) * (cross + cross.swapaxes(1, 2))
    assert_allclose(bartlett_sum(scores, bandwidth), wanted, rtol=1e-9)


def test_the_degrees_of_freedom_of_a_long_series_follow_its_most_uneven_column():
    res = tsx.ols("Y ~ lags(Z, 1) * x", experiment(40_000, 0.3), p=0.3).fit(cov_kwds={"maxlags": 0})
    columns = res.model.exog[:, ["Z" in name for name in res.params.index]]
    spread = (np.mean(columns**4, axis=0) / np.mean(columns**2, axis=0) ** 2).max()
    assert res.df_resid_inference == pytest.approx(res.df_resid / spread)
