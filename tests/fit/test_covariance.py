import pickle

import numpy as np
import oracles
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.sandwich_covariance import weights_uniform
from support import all_paths, assert_same_fit, experiment, quiet, varying_p

import statsmodels_tsx as tsx

PANEL = {"p": "p", "time": "t", "unit": "u"}


def gappy_panel():
    df = experiment(90, np.where(np.arange(90) % 9 == 4, 0, varying_p(90)), units=3)
    df.loc[[20, 130], "Y"] = np.nan
    return df.drop([5, 6, 7, 40, *range(100, 112), 200]).sample(frac=1, random_state=0)


def effects_first(res):
    effects = list(res.w.index)
    return effects + [name for name in res.params.index if name not in effects]


def assert_matches(res, beta, cov):
    order = effects_first(res)
    assert_allclose(res.params[order], beta, rtol=1e-9, atol=1e-11)
    assert_allclose(res.cov_params().loc[order, order], cov, rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize("p", [0.3, varying_p(200)], ids=["constant", "varying"])
def test_without_intercept_and_with_hac_it_is_the_papers_estimator(p):
    df = experiment(200, p)
    res = tsx.ols("Y ~ lags(Z, 3) - 1", df, p="p").fit(cov_type="HAC")
    assert_matches(res, *oracles.paper(df.Y.to_numpy(), df.Z.to_numpy(), df.p.to_numpy(), 3))

    keep, tilde, w = oracles.hand_columns(df, 3)
    plain = sm.OLS(df.Y[keep].to_numpy(), tilde).fit(cov_type="HAC", cov_kwds={"maxlags": 3})
    assert_allclose(res.params_tilde, plain.params, rtol=1e-9)
    assert_allclose(res.w, w, rtol=1e-9)
    assert_allclose(res.conf_int(), plain.conf_int() / w[:, None], rtol=1e-9)
    assert_allclose(res.pvalues, plain.pvalues, rtol=1e-9)


@pytest.mark.parametrize(
    "kwds", [{"maxlags": 7}, {"maxlags": 2, "kernel": "uniform", "use_correction": True}]
)
def test_hac_options_are_those_of_statsmodels(kwds):
    res = tsx.ols("Y ~ lags(Z, 2) + x", experiment(), p=0.5).fit("HAC", kwds)
    plain = sm.OLS(res.model.endog, res.model.exog).fit(cov_type="HAC", cov_kwds=dict(kwds))
    assert_allclose(res.cov_params(), plain.cov_params(), rtol=1e-9)


def test_hac_counts_distance_in_periods_and_keeps_units_apart():
    df = gappy_panel()
    res = tsx.ols("Y ~ lags(Z, 2) + x", df, **PANEL).fit("HAC")
    rows, X = df.loc[res.resid.index], res.model.exog
    scores = np.linalg.pinv(X) * res.resid.to_numpy()
    assert_allclose(
        res.cov_params(), scores @ oracles.kernel(rows.u, rows.t, 3) @ scores.T, rtol=1e-9
    )


@pytest.mark.parametrize("maxlags", [None, 0, 11])
def test_default_covariance_equals_its_dense_formula_with_gaps_units_and_controls(maxlags):
    df = gappy_panel()
    df["once"] = (df.index == 50) * 1.0
    res = tsx.ols("Y ~ lags(Z, 2) + g + x + once", df, **PANEL).fit(cov_kwds={"maxlags": maxlags})
    keep, tilde, w = oracles.hand_columns(df, 2)
    rows, L = df[keep], 3 if maxlags is None else maxlags
    C = np.column_stack([np.ones(len(rows)), rows.g == "b", rows.g == "c", rows.x, rows.once])
    beta, cov, c = oracles.design_covariance(
        rows.Y.to_numpy(),
        tilde * w,
        C,
        lambda k, net: [(rows.u, rows.t - k, net)],
        (rows.u, rows.t),
        L,
    )
    assert_matches(res, beta, cov)
    nu = (len(rows) - 8) / (c + oracles.kernel_mass(L))
    assert res.df_resid_inference == pytest.approx(nu)
    assert res.pvalues["x"] == pytest.approx(2 * stats.t.sf(abs(beta[6]) / cov[6, 6] ** 0.5, nu))
    wald = beta[:3] @ np.linalg.solve(cov[:3, :3], beta[:3])
    assert res.joint_test().pvalue == pytest.approx(stats.f.sf(wald * (nu - 2) / nu / 3, 3, nu - 2))


def drawn(design, units, flips, length=1):
    df = experiment(flips * length, units=units)
    z = np.repeat(design.draw(flips, units=units, rng=3), length, axis=1).ravel()
    return df.assign(Y=df.Y - df.Z + z, Z=z)


# The design, its units, flips and window; the series and position of a flip; L; the factor; nu.
RULES = {
    "windows": (
        tsx.Bernoulli(0.5),
        2,
        20,
        4,
        lambda u, f: (u, f),
        2,
        1,
        lambda c: 38 / (c + 10 / 9),
    ),
    "ramp": (
        tsx.Bernoulli(np.linspace(0.2, 0.6, 40)),
        1,
        40,
        2,
        lambda u, f: (u, f),
        2,
        1,
        lambda c: 37 / (c + 10 / 9),
    ),
    "pairs": (
        tsx.Blocked(2, 1),
        1,
        84,
        1,
        lambda u, f: (u, f // 2),
        1,
        41 / 40,
        lambda c: (41 - c) / (c + 0.5),
    ),
    "few blocks": (tsx.Blocked(20, 5), 1, 60, 1, lambda u, f: (u, f), 0, 1, lambda c: 55 / c),
    "few blocks of windows": (
        tsx.Blocked(20, 5),
        1,
        40,
        2,
        lambda u, f: (u, f),
        0,
        1,
        lambda c: 37 / c,
    ),
    "blocked windows": (
        tsx.Blocked(4, 2),
        2,
        16,
        2,
        lambda u, f: (u, f // 4),
        0,
        8 / 7,
        lambda c: (8 - c) / c,
    ),
    "balanced": (
        tsx.Balanced(2),
        4,
        30,
        1,
        lambda u, f: (0 * u, f),
        2,
        28 / 27,
        lambda c: 27 / (c + 10 / 9),
    ),
    "shared": (
        tsx.Bernoulli(0.5, cluster={0: "a", 1: "a", 2: "b", 3: "b"}),
        4,
        30,
        1,
        lambda u, f: (u // 2, f),
        2,
        1,
        lambda c: (56 - 4 - 0.5) / (c + 10 / 9),
    ),
}


@pytest.mark.filterwarnings("ignore:In no row")
@pytest.mark.parametrize("name", RULES)
def test_each_design_has_its_own_instruments_and_pools_the_scores_of_its_own_flips(name):
    design, units, flips, length, slot, L, factor, nu = RULES[name]
    df, block = drawn(design, units, flips, length), getattr(design, "_size", 1)
    p = (
        np.linspace(0.2, 0.6, 40)
        if name == "ramp"
        else np.full(flips, 0.25 if block == 20 else 0.5)
    )
    df["p"] = p[df.t // length]
    design = tsx.Bernoulli("p") if name == "ramp" else design
    res = tsx.ols("Y ~ lags(Z, 2) + x", df, design=design, time="t", unit="u", window=length).fit()
    rows = df[df.t >= 2]
    X = np.column_stack([oracles.lagged(df, df.Z - df.p, k)[df.t >= 2] for k in range(3)])
    covering = (rows.t.to_numpy()[:, None] - np.arange(3)) // length

    sigma = oracles.flip_covariance(p, block)

    def centre(k, e):
        """Give each block m / (m - 1) times the squares of U about its mean."""
        U = np.zeros(flips)
        for f, resid in zip(covering, e, strict=True):
            np.add.at(U, f, np.linalg.pinv(sigma[np.ix_(f, f)], 1e-9)[k] * resid)
        U = U.reshape(-1, block)
        U = (U - U.mean(axis=1, keepdims=True)).ravel() * np.sqrt(block / (block - 1))
        return {(0, f): x for f, x in enumerate(U * (df.Z - df.p).to_numpy()[::length])}

    beta, cov, c = oracles.design_covariance(
        rows.Y.to_numpy(),
        oracles.instruments(X, covering, sigma),
        np.column_stack([np.ones(len(rows)), rows.x]),
        lambda k, column: [(*slot(rows.u, covering[:, k]), column)],
        slot(rows.u, covering[:, 0]),
        L,
        (rows.u * 1000 + rows.t // length).to_numpy(),
        X,
        centre if name.startswith("few blocks") else None,
    )
    assert_matches(res, beta, cov * factor)
    assert res.df_resid_inference == pytest.approx(nu(c))
    assert_allclose(res.predict(df)[rows.index], res.fittedvalues)


def test_an_exposure_credits_each_flip_with_the_step_that_it_reveals():
    df = experiment(150, varying_p(150))
    res = tsx.ols("Y ~ ztilde(Z) + expo(Z, 1, 3, 'majority') + x", df, p="p").fit()
    z, p, t = df.Z.to_numpy(), df.p.to_numpy(), np.arange(3, 150)

    def given(row, revealed):
        chance = [z[row - k] if k > 3 - revealed else p[row - k] for k in (1, 2, 3)]
        return sum(prob for path, prob in all_paths(chance) if path.sum() >= 2)

    means = np.array([[given(row, revealed) for row in t] for revealed in range(4)])
    scale = 1 / (means[0] * (1 - means[0]))
    steps = np.diff(means, axis=0) * scale / scale.mean()
    v = (p * (1 - p))[t]
    D = np.column_stack([(z - p)[t] / v / (1 / v).mean(), steps.sum(axis=0)])

    def credit(j, net):
        older = [(0 * t, t - 3, steps[0]), (0 * t, t - 2, steps[1])]
        return [*older, (0 * t, t - 1, net - steps[0] - steps[1])] if j else [(0 * t, t, net)]

    C = np.column_stack([np.ones(len(t)), df.x[3:]])
    assert_matches(
        res, *oracles.design_covariance(df.Y[3:].to_numpy(), D, C, credit, (0 * t, t), 3)[:2]
    )


def test_a_spillover_credits_each_neighbour():
    df = experiment(40, varying_p(40), units=4)
    near = {0: [1, 2, 3], 1: [0], 2: [0, 1], 3: []}
    res = tsx.ols("Y ~ spillover(Z, near, 0) + x", df, **PANEL).fit()
    u, t = df.u.to_numpy(), df.t.to_numpy()
    W = np.array([[(j in near[i]) / max(len(near[i]), 1) for j in range(4)] for i in range(4)])
    centred, v = (
        (df.Z - df.p).to_numpy().reshape(4, 40),
        (df.p * (1 - df.p)).to_numpy().reshape(4, 40),
    )
    variance = (W**2 @ v).ravel()
    scale = np.divide(1, variance, out=np.zeros(160), where=variance > 0)
    pieces = np.array([W[u, j] * centred[j, t] * scale / scale[scale > 0].mean() for j in range(4)])
    D = pieces.sum(axis=0)

    def credit(*_):
        return [(0 * u + j, t, pieces[j]) for j in range(4)]

    C = np.column_stack([np.ones(160), df.x])
    assert_matches(
        res, *oracles.design_covariance(df.Y.to_numpy(), D[:, None], C, credit, (u, t), 2)[:2]
    )


def test_cluster_is_statsmodels_and_cr3_is_the_jackknife():
    df = experiment(15, units=12).sample(frac=1, random_state=0)
    model = tsx.ols("Y ~ lags(Z, 1) + x", df, **PANEL)
    res, y, X = model.fit("cluster"), model.endog, model.exog
    units = df.u[res.resid.index].to_numpy()
    plain = sm.OLS(y, X).fit(cov_type="cluster", cov_kwds={"groups": units}, use_t=True)
    assert_allclose(res.conf_int(), plain.conf_int(), rtol=1e-9)
    for groups in ("u", df.u, units, df.u.to_numpy() - 50):
        assert_same_fit(model.fit("cluster", {"groups": groups}), res)

    moves = np.array(
        [sm.OLS(y[units != g], X[units != g]).fit().params - plain.params for g in range(12)]
    )
    assert_allclose(model.fit("CR3").cov_params(), moves.T @ moves, rtol=1e-8)
    assert model.fit("CR3").df_resid_inference == 12 - 4


@pytest.mark.parametrize(
    "kind", ["nonrobust", "HC0", "HC1", "HC2", "HC3", "hac-panel", "hac-groupsum"]
)
def test_statsmodels_other_covariances_work_with_a_warning(kind):
    df = experiment(30, units=4)
    with pytest.warns(tsx.DesignWarning, match="does not back"):
        res = tsx.ols("Y ~ lags(Z, 1) + x", df, **PANEL).fit(kind)
    rows = df.loc[res.resid.index]
    kwds = {"hac-panel": {"groups": rows.u}, "hac-groupsum": {"time": rows.t.to_numpy() - 1}}
    kwds = {**kwds[kind], "maxlags": 2} if kind in kwds else None
    plain = sm.OLS(res.model.endog, res.model.exog).fit(cov_type=kind, cov_kwds=kwds)
    assert_allclose(res.conf_int(), plain.conf_int(), rtol=1e-9)


@pytest.mark.parametrize("window", [None, 3])
@pytest.mark.parametrize("kind", ["design", "HAC", "cluster", "CR3"])
def test_absorb_equals_the_same_dummies(kind, window):
    df = drawn(tsx.Bernoulli(0.5), 14, 10, 3 if window else 1).assign(h=lambda d: d.t % 2)
    df["cell"] = df.g + df.h.astype(str)
    with quiet():
        absorbed = tsx.ols("Y ~ lags(Z, 1) + x", df, absorb="g:h", window=window, **PANEL).fit(kind)
        dummies = tsx.ols("Y ~ lags(Z, 1) + x + cell", df, window=window, **PANEL).fit(kind)
    assert_same_fit(absorbed, dummies)
    assert absorbed.bse["x"] == pytest.approx(dummies.bse["x"])
    for name in ("resid", "fittedvalues", "rsquared", "df_resid", "aic"):
        assert_allclose(getattr(absorbed, name), getattr(dummies, name), atol=1e-9)
    assert_allclose(absorbed.predict(df), dummies.predict(df))


@pytest.mark.parametrize("design", [tsx.Bernoulli(0.4), tsx.Blocked(2, 1)])
def test_with_no_lags_windows_equal_the_fit_on_window_means(design):
    df = drawn(design, 1, 24, 7)
    means = df.groupby(df.t // 7)[["Y", "Z"]].mean()
    daily = tsx.ols("Y ~ lags(Z, 0)", df, design=design, window=7).fit()
    pd.testing.assert_frame_equal(
        daily.conf_int(), tsx.ols("Y ~ lags(Z, 0)", means, design=design).fit().conf_int()
    )


def test_windows_with_varying_p_estimate_each_lags_mean_effect(rng):
    windows, beta = 60_000, np.array([1.0, 0.6, 0.3])
    p = np.tile([0.2, 0.5, 0.7], windows // 3)
    z = np.repeat(rng.random(windows) < p, 2) * 1.0
    size = np.repeat(2 * p, 2)
    y = sum(b * np.roll(z * size, k) for k, b in enumerate(beta))
    res = tsx.ols("Y ~ lags(Z, 2)", {"Y": y, "Z": z}, p=np.repeat(p, 2), window=2).fit()
    assert (abs(res.params.iloc[1:] - beta * size.mean()) < 4 * res.bse.iloc[1:]).all()
    assert res.bse.max() < 0.01


@pytest.mark.parametrize(
    ("kind", "kwds", "message"),
    [
        ("HAC", {"maxlag": 3}, "'maxlag'.*'maxlags'"),
        ("design", {"kernel": "uniform"}, "'kernel'"),
        ("HAC", {"kernel": "parzen"}, "kernel must be one of"),
        ("HAC", {"maxlags": -1}, "maxlags must be"),
        ("design", {"maxlags": 10**9}, "maxlags=1000000000"),
        ("cluster", None, "unit="),
        ("CR3", None, "unit="),
        ("robust", None, "cov_type must be one of"),
    ],
)
def test_bad_covariance_options_are_named(kind, kwds, message):
    with pytest.raises(ValueError, match=message):
        tsx.ols("Y ~ lags(Z, 1)", experiment(), p=0.5).fit(kind, kwds)


def test_a_covariance_that_ignores_shared_flips_warns():
    with pytest.warns(tsx.DesignWarning, match="share a flip"):
        tsx.ols("Y ~ lags(Z, 1)", drawn(tsx.Bernoulli(0.5), 1, 30, 4), p=0.5, window=4).fit("HAC")


def test_maxlags_reads_back_as_it_was_given_under_blocks():
    design = tsx.Blocked(2, 1)
    model = tsx.ols("Y ~ lags(Z, 0)", drawn(design, 1, 80), design=design)
    res = model.fit(cov_kwds={"maxlags": 8})
    assert res.cov_kwds["maxlags"] == 8
    assert_same_fit(model.fit(cov_kwds={"maxlags": res.cov_kwds["maxlags"]}), res)


def test_a_data_column_named_intercept_is_data():
    df = experiment()
    res = tsx.ols("Y ~ lags(Z, 1) + Intercept - 1", df.assign(Intercept=df.x), p=0.5).fit()
    assert_same_fit(res, tsx.ols("Y ~ lags(Z, 1) + x - 1", df, p=0.5).fit())
    assert res.k_constant == 0


@pytest.mark.filterwarnings("ignore::statsmodels_tsx.DesignWarning")
@pytest.mark.parametrize(
    ("kind", "kwds"),
    [
        ("HAC", {"maxlags": 2, "weights_func": weights_uniform}),
        ("hac-groupsum", {"maxlags": 4, "time": np.arange(119) % 24 * 3}),
        (
            "hac-groupsum",
            {"maxlags": 2, "time": np.arange(119) % 30, "weights_func": weights_uniform},
        ),
        ("cluster", {"groups": np.arange(119) % 12, "df_correction": False}),
        ("cluster", {"groups": np.column_stack(np.divmod(np.arange(119), 12))}),
    ],
)
def test_statsmodels_keywords_mean_what_they_mean_there(kind, kwds):
    model = tsx.ols("Y ~ lags(Z, 1)", experiment(), p=0.5)
    plain = sm.OLS(model.endog, model.exog).fit(cov_type=kind, cov_kwds=dict(kwds), use_t=True)
    res = model.fit(kind, kwds, True)
    assert_allclose(res.conf_int(), plain.conf_int(), rtol=1e-9)
    again = pickle.loads(pickle.dumps(res))
    assert again.total_effect(relative=True) == res.total_effect(relative=True)


def test_a_billion_lags_are_refused_without_being_listed():
    with pytest.raises(ValueError, match=r"lags=\[0, 1, 2, .*among the lags of the fit: 0, 1"):
        tsx.ols("Y ~ lags(Z, 1)", experiment(), p=0.5).fit().joint_test(range(10**9))


@pytest.mark.filterwarnings("ignore::statsmodels_tsx.DesignWarning")
def test_too_many_restrictions_for_the_flips_are_refused_as_chi_square_too():
    design = tsx.Blocked(2, 1)
    res = tsx.ols("Y ~ lags(Z, 0) * C(u)", drawn(design, 10, 6), design=design, unit="u").fit()
    with pytest.raises(ValueError, match="9 restrictions are too many"):
        res.wald_test(np.eye(20)[-9:], use_f=False)
