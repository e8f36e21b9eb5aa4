import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from support import experiment, past, quiet, varying_p, words

import statsmodels_tsx as tsx


def test_bias_term_equals_its_dense_formula(rng):
    df = experiment(100, varying_p(100))
    res = tsx.ols("Y ~ lags(Z, 2) - 1", df, p="p").fit("HAC")
    v = np.column_stack([past(df.p * (1 - df.p), k)[2:] for k in range(3)])
    Q, given = oracles.kernel(np.zeros(98), np.arange(98), 3), rng.normal(size=(98, 3))
    for argument, tau in ((given, given), (None, np.tile(res.params, (98, 1)))):
        b = tau - res.w.to_numpy() * tau.mean(axis=0) / v
        assert_allclose(res.bias_term(argument), b.T @ Q @ b / 98**2, rtol=1e-9)
    assert "Bias term:" in words(res.summary())


def test_bias_term_of_a_moderated_group_equals_its_dense_formula(rng):
    df = experiment(100, varying_p(100))
    res = tsx.ols("Y ~ ztilde(Z) * x", df, p="p").fit("HAC")
    F, v, tau = (
        np.column_stack([np.ones(100), df.x]),
        (df.p * (1 - df.p)).to_numpy(),
        rng.normal(size=100),
    )
    M, N = F.T @ (F / v[:, None]), F.T @ F
    b = F * (tau - F @ np.linalg.solve(M, F.T @ tau) / v)[:, None] @ np.linalg.inv(N)
    assert_allclose(res.bias_term(tau), b.T @ oracles.kernel(df.u, df.t, 3) @ b, rtol=1e-9)


def test_bias_term_vanishes_for_constant_p_even_with_unavailable_periods():
    res = tsx.ols("Y ~ lags(Z, 2)", experiment(120, np.tile([0.6, 0.6, 0], 40)), p="p").fit()
    assert_allclose(res.bias_term(), 0, atol=1e-20)
    assert "Bias term" not in words(res.summary())


def test_hac_less_the_bias_term_is_the_variance_over_redraws(rng):
    n, draws, fitted = 2000, 2000, 100
    wave, p, base = np.sin(np.arange(n) / 50), varying_p(n), rng.normal(size=n)
    beta = np.column_stack([1 + 1.5 * wave, 0.5 - wave])
    z = rng.random((draws, n)) < p
    y = base + beta[:, 0] * z + beta[:, 1] * past(z, 1)
    # The variance needs many draws, so the paper's estimator is written out for all at once.
    v = p * (1 - p)
    X = np.stack([past((z - p) / v, k)[:, 1:] / past(1 / v, k)[1:].mean() for k in (0, 1)], axis=1)
    params, hac = np.linalg.solve(X @ X.swapaxes(1, 2), X @ y[:, 1:, None])[..., 0], []
    for i in range(fitted):
        with quiet():
            res = tsx.ols("Y ~ lags(Z, 1) - 1", {"Y": y[i], "Z": z[i]}, p=p).fit("HAC")
        assert_allclose(res.params, params[i], rtol=1e-9)
        hac.append(res.bse.to_numpy() ** 2)
    model = tsx.simulate.linear(beta, base)
    variance, tolerance = np.var(params, axis=0, ddof=1), 3 * np.sqrt(2 / draws)
    assert_allclose(
        np.mean(hac, axis=0) - np.diag(res.bias_term(model.effects(1))), variance, rtol=tolerance
    )
    assert (np.mean(hac, axis=0) > variance * (1 + 2 * tolerance)).all()


def test_tau_t_of_the_wrong_shape_is_refused():
    with pytest.raises(ValueError, match="119 fitted rows"):
        tsx.ols("Y ~ lags(Z, 1)", experiment(), p=0.5).fit().bias_term(np.ones((120, 2)))
