import numpy as np
import oracles
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from support import assert_same_fit, experiment, past, quiet, varying_p

import statsmodels_tsx as tsx
from statsmodels_tsx import estimators


def test_marginal_is_one_regression_for_each_lag_on_the_same_rows():
    df = experiment(150, varying_p(150))
    res = estimators.marginal("Y ~ lags(Z, 2) + x", df, p="p").fit()
    for k in range(3):
        alone = tsx.ols(f"Y ~ lags(Z, [{k}]) + x", df, p="p", subset=df.t >= 2).fit()
        name = f"Z.L{k}"
        assert_allclose([res.params[name], res.bse[name]], [alone.params[name], alone.bse[name]])


def test_wls_with_one_lag_is_the_weighted_fit_and_with_constant_p_is_ols():
    df = experiment(150, varying_p(150))
    res = estimators.wls("Y ~ lags(Z, [1]) - 1", df, p="p").fit("HAC")
    p = df.p.to_numpy()[:-1]
    weighted = sm.WLS(df.Y[1:].to_numpy(), df.Z.to_numpy()[:-1] - p, 1 / (p * (1 - p)))
    assert_allclose(
        res.conf_int(), weighted.fit(cov_type="HAC", cov_kwds={"maxlags": 3}).conf_int()
    )
    df, formula = experiment(150, 0.3), "Y ~ lags(Z, 3) + x"
    assert_same_fit(estimators.wls(formula, df, p=0.3).fit(), tsx.ols(formula, df, p=0.3).fit())


def test_local_projections_equal_their_regressions_by_hand():
    df = experiment(150, varying_p(150))
    res = estimators.local_projections("Y ~ lags(Z, 2)", df, p="p", outcome_lags=2).fit()
    keep, tilde, w = oracles.hand_columns(df, 2, df.t >= 4)
    for k in range(3):
        X = np.column_stack(
            [(tilde * w)[:, k::-1], *(past(df.Y, k + j)[keep] for j in (1, 2)), np.ones(146)]
        )
        plain = sm.OLS(df.Y[keep].to_numpy(), X).fit()
        e = plain.resid * (1 - oracles.leverage(X[:, k + 1 :])) / (1 - oracles.leverage(X))
        scores = X[:, 0] * e * plain.normalized_cov_params[0, 0]
        variance = scores @ oracles.kernel(np.zeros(146), np.arange(146), 3) @ scores
        assert_allclose([res.params.iloc[k], res.bse.iloc[k] ** 2], [plain.params[0], variance])


def variances(rng, draw, name, draws, **fits):
    """Return each fit's variance of one effect over redraws."""
    found = []
    with quiet():
        for _ in range(draws):
            data = draw(rng)
            found.append([fit(data).fit().params[name] for fit in fits.values()])
    return dict(zip(fits, np.var(found, axis=0, ddof=1), strict=True))


def slope_of_lag_1(y, columns):
    """Return the first column's slope in each draw, by least squares with an intercept."""
    X = np.stack([np.ones(y.shape), *columns], axis=1)[..., 2:]
    return np.linalg.solve(X @ X.swapaxes(1, 2), X @ y[:, 2:, None])[:, 1, 0]


def gain(y, z, worse, better, expected):
    """Return n times the fall in the variance of lag 1, which must be the expected one.

    `worse` and `better` are each an estimator, its formula, and the same regression's columns. The
    many draws that a variance needs are fitted by hand, and the first few by the estimator too.
    """
    squares = []
    for estimator, formula, columns in (worse, better):
        slopes = slope_of_lag_1(y, columns)
        with quiet():
            fits = [estimator(formula, {"Y": y[i], "Z": z[i]}, p=0.5).fit() for i in range(10)]
        assert_allclose([res.params["Z.L1"] for res in fits], slopes[:10], rtol=1e-9)
        squares.append(np.square(slopes - slopes.mean()))
    gains = (y.shape[1] - 2) * (squares[0] - squares[1])
    assert gains.mean() == pytest.approx(expected, abs=3 * gains.std() / np.sqrt(len(gains)))
    return gains.mean()


def test_full_ols_beats_marginal_ols_by_the_squares_and_the_cross_term(rng):
    z = rng.integers(0, 2, (2000, 500))
    z1, z2, formula = past(z, 1), past(z, 2), "Y ~ lags(Z, 2)"
    y = 0.2 * rng.normal(size=500) + z + 0.5 * z1 + 1.2 * z2
    marginal, full = (estimators.marginal, formula, [z1]), (tsx.ols, formula, [z1, z, z2])
    assert gain(y, z, marginal, full, 1 + 1.2**2 + 2 * 1.2) > 1.4 * (1 + 1.2**2)


def test_real_interactions_lower_the_variance_of_a_main_effect(rng):
    z = rng.integers(0, 2, (2000, 500))
    y = 0.2 * rng.normal(size=500) + z + 2 * z * past(z, 1) + 1.5 * past(z, 1) * past(z, 2)
    c0, c1, c2 = (past(z, k) - 0.5 for k in range(3))
    main = tsx.ols, "Y ~ lags(Z, 2)", [c1, c0, c2]
    pairs = tsx.ols, "Y ~ lags(Z, 2, order=2)", [c1, c0, c2, c0 * c1, c1 * c2]
    assert gain(y, z, main, pairs, 0.25 * (2 + 1.5) ** 2) > 1.4 * 0.25 * (2**2 + 1.5**2)


def test_wls_beats_ols_under_a_ramp(rng):
    model, ramp = (
        tsx.simulate.linear([8, 4], rng.normal(size=500)),
        tsx.Bernoulli(np.linspace(0.05, 0.5, 500)),
    )
    found = variances(
        rng,
        lambda rng: model.draw(ramp, rng=rng),
        "Z.L0",
        200,
        ols=lambda d: tsx.ols("Y ~ lags(Z, 1) + p", d, p="p"),
        wls=lambda d: estimators.wls("Y ~ lags(Z, 1) + p", d, p="p"),
    )
    assert found["wls"] < found["ols"] / 2


def test_local_projections_halve_the_error_of_a_persistent_outcome(rng):
    model, formula = tsx.simulate.autoregressive(0.5, 0.9, rng.normal(size=1000)), "Y ~ lags(Z, 3)"
    found = variances(
        rng,
        lambda rng: model.draw(tsx.Bernoulli(0.5), rng=rng),
        "Z.L0",
        300,
        ols=lambda d: tsx.ols(formula, d, p=0.5),
        local=lambda d: estimators.local_projections(formula, d, p=0.5),
    )
    assert found["local"] < found["ols"] / 4


def test_select_lags_compares_plain_regressions_on_one_sample():
    df = experiment(400)
    chosen = tsx.select_lags("Y ~ lags(Z, 4) + x", df, p=0.5)
    for k in range(5):
        plain = sm.OLS(
            df.Y[4:],
            np.column_stack([np.ones(400), df.x, *(past(df.Z, j) for j in range(k + 1))])[4:],
        ).fit()
        assert_allclose(chosen.table.loc[k, ["aic", "bic"]], [plain.aic, plain.bic])
    assert chosen.bic == 1
    assert chosen.table.pvalue[1] == pytest.approx(
        tsx.ols("Y ~ lags(Z, 4) + x", df, p=0.5).fit().joint_test([2, 3, 4]).pvalue
    )
    assert "optimistic" in repr(chosen)


@pytest.mark.parametrize(
    ("estimator", "formula", "options", "message"),
    [
        (estimators.wls, "lags(Z, 1) * x", {"p": 0.5}, "Z.L0:x"),
        (estimators.local_projections, "lags(Z, 1)", {"design": tsx.Blocked(2, 1)}, "Blocked"),
        (estimators.marginal, "lags(Z, 1)", {"design": tsx.Blocked(2, 1)}, "Blocked"),
        (estimators.horvitz_thompson, "lags(Z, 1) + x", {"p": 0.5}, "no controls"),
        (
            estimators.horvitz_thompson,
            "lags(Z, 2)",
            {"design": tsx.Blocked(2, 1), "sustained": True},
            "all on",
        ),
        (estimators.method_of_moments, "lags(Z, 1)", {"p": 0.4}, "p = 0.5"),
        (estimators.method_of_moments, "lags(Z, 1)", {"p": 0.5, "unit": "g"}, "one series"),
    ],
)
def test_each_estimator_refuses_what_it_cannot_back(estimator, formula, options, message):
    df = experiment().assign(Z=tsx.Blocked(2, 1).draw(120, rng=0))
    with pytest.raises(ValueError, match=message):
        estimator(f"Y ~ {formula}", df, **options).fit()
