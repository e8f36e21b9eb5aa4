"""Every public member of the model and the results is checked, or shown to refuse."""

import copy
import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.regression.linear_model import OLSResults, RegressionResultsWrapper
from statsmodels.stats.anova import anova_lm
from support import assert_same_fit, experiment, varying_p

import statsmodels_tsx as tsx
from statsmodels_tsx._compat import clear_cache, unwrap

FORMULA = "Y ~ lags(Z, 2) + g + center(x)"
AS_OLS = [
    "HC0_se",
    "HC1_se",
    "HC2_se",
    "HC3_se",
    "aic",
    "bic",
    "centered_tss",
    "condition_number",
    "cov_HC0",
    "cov_HC1",
    "cov_HC2",
    "cov_HC3",
    "df_model",
    "df_resid",
    "eigenvals",
    "ess",
    "fittedvalues",
    "k_constant",
    "llf",
    "mse_model",
    "mse_resid",
    "mse_total",
    "nobs",
    "normalized_cov_params",
    "params",
    "resid",
    "resid_pearson",
    "rsquared",
    "rsquared_adj",
    "scale",
    "ssr",
    "uncentered_tss",
    "wresid",
]
MODEL_AS_OLS = [
    "df_model",
    "df_resid",
    "endog",
    "exog",
    "k_constant",
    "nobs",
    "normalized_cov_params",
    "pinv_wexog",
    "rank",
    "weights",
    "wendog",
    "wexog",
]
REFUSED = [
    "compare_f_test",
    "compare_lm_test",
    "compare_lr_test",
    "conf_int_el",
    "el_test",
    "outlier_test",
    "t_test_pairwise",
]
CHECKED_BELOW = [
    "bse",
    "conf_int",
    "cov_kwds",
    "cov_params",
    "cov_params_default",
    "cov_type",
    "df_resid_inference",
    "f_pvalue",
    "f_test",
    "fvalue",
    "get_influence",
    "get_prediction",
    "get_robustcov_results",
    "info_criteria",
    "initialize",
    "model",
    "predict",
    "pvalues",
    "t_test",
    "tvalues",
    "use_t",
    "wald_test",
    "wald_test_terms",
]
MODEL_CHECKED_BELOW = [
    "data",
    "endog_names",
    "exog_names",
    "fit",
    "fit_regularized",
    "formula",
    "from_formula",
    "get_distribution",
    "hessian",
    "hessian_factor",
    "information",
    "initialize",
    "loglike",
    "predict",
    "score",
    "whiten",
]
CHECKED_ELSEWHERE = [
    "bias_term",
    "by_horizon",
    "by_unit",
    "check_design",
    "conf_band",
    "cumulative_effects",
    "joint_test",
    "load",
    "params_tilde",
    "plot_effects",
    "randomization_interval",
    "randomization_test",
    "remove_data",
    "save",
    "summary",
    "summary2",
    "summary_frame",
    "total_effect",
    "w",
]


@pytest.fixture(scope="module")
def df():
    return experiment(150, varying_p(150)).sample(frac=1, random_state=0)


@pytest.fixture(scope="module")
def res(df):
    return tsx.ols(FORMULA, df, p="p", time="t").fit()


@pytest.fixture(scope="module")
def plain(res):
    return sm.OLS(res.model.endog, res.model.exog).fit()


def public(thing):
    return {name for name in dir(thing) if not name.startswith("_")}


def test_no_public_member_is_unlisted(res):
    assert public(res) == {*AS_OLS, *REFUSED, *CHECKED_BELOW, *CHECKED_ELSEWHERE}
    assert public(res.model) == {*MODEL_AS_OLS, *MODEL_CHECKED_BELOW}
    assert isinstance(res.model, sm.OLS) and isinstance(res, RegressionResultsWrapper)
    assert isinstance(unwrap(res), tsx.DesignOLSResults)


def test_what_needs_no_covariance_equals_plain_ols(res, plain):
    for ours, theirs, names in ((res, plain, AS_OLS), (res.model, plain.model, MODEL_AS_OLS)):
        for name in names:
            assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-10, err_msg=name)
    model, other, point = res.model, plain.model, plain.params + 0.1
    for name in ("loglike", "score", "hessian", "hessian_factor", "predict"):
        assert_allclose(getattr(model, name)(point), getattr(other, name)(point), err_msg=name)
    assert_allclose(model.whiten(model.exog), model.exog)
    assert_allclose(model.get_distribution(point, 2).mean(), other.predict(point))
    assert res.info_criteria("hqic") == pytest.approx(plain.info_criteria("hqic"))
    assert_allclose(res.get_influence().dfbetas, plain.get_influence().dfbetas)
    assert (model.endog_names, model.formula, model.exog_names[3]) == ("Y", FORMULA, "Z.L0")
    assert model.data.orig_exog.index.equals(res.resid.index)


def test_what_would_ignore_the_design_refuses(res):
    for method in [*(getattr(res, name) for name in REFUSED), res.model.fit_regularized]:
        with pytest.raises(NotImplementedError, match="Use|Look|Name"):
            method(res)
    with pytest.raises(NotImplementedError):
        res.model.information(res.params)
    with pytest.raises(TypeError, match="tsx.ols"):
        tsx.DesignOLS(res.model.endog, res.model.exog)


def test_every_test_and_interval_uses_the_designs_covariance_and_degrees_of_freedom(res):
    b, cov, nu = res.params.to_numpy(), res.cov_params_default, res.df_resid_inference
    se, t = np.sqrt(np.diag(cov)), stats.t(nu)
    assert res.use_t and res.cov_type == "design" and res.cov_kwds["maxlags"] == 3
    assert nu < res.df_resid / 2
    controls, frame = slice(3), res.summary_frame(0.1)
    assert_allclose(res.bse, se)
    assert_allclose(res.pvalues[controls], 2 * t.sf(abs(b / se))[controls])
    ends = b[:, None] + np.outer(se, t.ppf([0.05, 0.95]))
    assert_allclose(res.conf_int(0.1)[controls], ends[controls])
    found = pd.concat([res.tvalues, res.pvalues, res.conf_int(0.1)], axis=1).loc[frame.index]
    assert_allclose(found, frame[["statistic", "pvalue", "ci_lower", "ci_upper"]])
    assert res.f_test("Z.L1 = 0.2").pvalue == pytest.approx(res.t_test("Z.L1 = 0.2").pvalue)
    assert_allclose(
        res.t_test("Z.L0 + Z.L1 + Z.L2 = 0").conf_int()[0], res.total_effect().conf_int()
    )

    def pvalue(rows):
        q, wald = len(rows), b[rows] @ np.linalg.solve(cov[np.ix_(rows, rows)], b[rows])
        return stats.f.sf(wald * (nu - q + 1) / (nu * q), q, nu - q + 1)

    assert res.f_pvalue == pytest.approx(pvalue([1, 2, 3, 4, 5, 6]))
    assert res.fvalue == pytest.approx(stats.f.isf(res.f_pvalue, 6, nu - 5), rel=1e-3)
    later = [
        res.f_test("Z.L1 = Z.L2 = 0"),
        res.wald_test("Z.L1, 1e9 * Z.L2"),
        res.joint_test([1, 2]),
    ]
    later.append(res.wald_test("Z.L1, Z.L2, Z.L1 + Z.L2"))
    assert_allclose([test.pvalue for test in later], pvalue([4, 5]))
    terms = res.wald_test_terms(skip_single=True).table
    assert_allclose(terms.pvalue[["g", "lags(Z, 2)"]], [pvalue([1, 2]), pvalue([3, 4, 5])])
    assert_allclose(res.model.fit(use_t=False).pvalues, 2 * stats.norm.sf(abs(res.tvalues)))


@pytest.mark.parametrize("before", [True, False])
@pytest.mark.parametrize("asked", [None, True, False])
def test_another_covariance_keeps_use_t_as_statsmodels_does(before, asked):
    model = tsx.ols(FORMULA, experiment(), p=0.5)
    ours, theirs = (
        x.fit(use_t=before).get_robustcov_results("HAC", asked, maxlags=5)
        for x in (model, sm.OLS(model.endog, model.exog))
    )
    assert ours.use_t == theirs.use_t == (before if asked is None else asked)
    assert_allclose(ours.conf_int(), theirs.conf_int())


def test_initializing_again_leaves_the_fit_whole(res):
    again = res.model.fit()
    again.model.initialize()
    again.initialize(again.model, res.params.to_numpy())
    assert_same_fit(again, res)
    assert_same_fit(again.model.fit(), res)
    assert (again.k_constant, again.df_resid) == (1, 148 - 7)


def test_clearing_the_cache_makes_statsmodels_compute_again(res):
    inner = unwrap(res.model.fit())
    before = inner.bse
    inner.cov_params_default = 4 * inner.cov_params_default
    assert_allclose(inner.bse, before)
    clear_cache(inner)
    assert_allclose(inner.bse, 2 * before)


@pytest.mark.parametrize("others", ["g + center(x)", "g * x - 1", "lags(Z, 2):g + bs(x, df=4)"])
def test_design_info_has_the_terms_and_slices_that_patsy_gives(df, others):
    formula = f"lags(Z, 2) + {others}"
    res = tsx.ols(f"Y ~ {formula}", df, p="p", time="t").fit()
    expected = patsy.dmatrix(formula, {**df, "lags": lambda z, k: np.ones((len(z), k + 1))})
    res.model.data.design_info  # noqa: B018  Reading it must not get in the way of pickling.
    bare = pickle.loads(pickle.dumps(res))
    bare.remove_data()
    for info in (res.model.data.design_info, bare.model.data.model_spec):
        assert isinstance(info, patsy.DesignInfo)
        assert info.column_names == list(res.params.index)
        assert info.term_name_slices == expected.design_info.term_name_slices
        assert (patsy.INTERCEPT in info.terms) == ("Intercept" in res.params)


@pytest.mark.parametrize("use_t", [True, False])
def test_statsmodels_finds_the_terms_and_tests_them_as_we_do(res, use_t):
    res = res.model.fit(use_t=use_t)
    options = {"combine_terms": ["x"], "extra_constraints": [("two", np.eye(7)[4:6])]}
    ours = res.wald_test_terms(**options).table
    theirs = OLSResults.wald_test_terms(unwrap(res), **options).table
    pd.testing.assert_frame_equal(ours.astype(float), theirs.astype(float))
    as_text = res.wald_test_terms(extra_constraints=[("two", "Z.L1, Z.L2")]).table
    pd.testing.assert_series_equal(as_text.loc["two"], ours.loc["two"])


def test_anova_refuses_one_fit_or_several_and_names_the_remedy(res, plain):
    calls = [((res,), {"typ": typ, "robust": x}) for typ in (1, 2, "III") for x in (None, "hc3")]
    calls += [(fits, {}) for fits in ([unwrap(res)], (res, res), (plain, res), (res, plain))]
    for fits, options in calls:
        with pytest.raises(NotImplementedError, match="anova_lm .* Use wald_test_terms"):
            anova_lm(*fits, **options)


def test_prediction_on_a_new_schedule_uses_its_lags_and_what_the_fit_learnt(res, df):
    assert_allclose(res.predict(df).dropna(), res.fittedvalues)
    assert_allclose(res.predict(), res.fittedvalues)
    assert_allclose(res.predict(res.model.exog, transform=False), res.fittedvalues)
    new = pd.DataFrame({"t": [3, 2, 1, 0], "Z": [1, 1, 0, 1], "p": 0.5, "g": "c", "x": 1.0})
    rows = np.array(
        [[1, 0, 1, *(2 * res.w * signs), 1 - df.x.mean()] for signs in ([1, 1, -1], [1, -1, 1])]
    )
    assert_allclose(res.predict(new), [*(rows @ res.params), np.nan, np.nan])
    frame = res.get_prediction(new).summary_frame()
    assert_allclose(frame[["mean_ci_lower", "mean_ci_upper"]][:2], res.t_test(rows).conf_int())
    with pytest.raises(ValueError, match="'g' holds 'new'"):
        res.predict(new.assign(g="new"))
    with pytest.raises(ValueError, match="given as an array"):
        tsx.ols("Y ~ lags(Z, 1)", df, p=df.p, time="t").fit().predict(new)


def test_prediction_reads_times_in_the_fits_zone_and_refuses_a_schedule_with_no_chance():
    df = experiment().assign(
        t=pd.date_range("2026-03-02", periods=120, freq="240min", tz="Asia/Tokyo")
    )
    res = tsx.ols("Y ~ lags(Z, 1) + C(t.dt.hour) + t", df, p="p", time="t").fit()
    for fitted in (res, pickle.loads(pickle.dumps(res))):
        assert_allclose(
            fitted.predict(df.assign(t=df.t.dt.tz_convert("UTC")))[1:], res.fittedvalues
        )
    with pytest.raises(ValueError, match="keep the fit's p"):
        res.predict(df.assign(Z=1, p=1))


def test_always_on_less_always_off_is_predicted_as_the_total_effect():
    res = tsx.ols("Y ~ lags(Z, 2)", experiment(120, 0.3), p=0.3).fit()
    on, off = (res.predict({"Z": [z] * 3}).iloc[-1] for z in (1, 0))
    assert on - off == pytest.approx(res.total_effect().effect)
    assert off == pytest.approx(res.total_effect().baseline)


def test_a_copy_keeps_the_users_functions_and_outlives_the_originals_data():
    def half(x):
        return x / 2

    df = experiment()
    res = tsx.ols("Y ~ lags(Z, 1) + half(x)", df, p=0.5).fit()
    expected, twin, model = res.predict(df), copy.copy(res), copy.copy(res.model)
    res.remove_data()
    assert_allclose(twin.predict(df), expected)
    assert_allclose(model.fit().predict(df), expected)


def test_the_fits_own_covariance_changes_no_test_and_another_keeps_its_degrees_of_freedom(res):
    rows, cov = np.eye(len(res.params))[3:6], res.cov_params()
    assert res.f_test(rows, cov_p=cov).pvalue == pytest.approx(res.f_test(rows).pvalue)
    assert_allclose(res.t_test(rows, cov_p=cov).conf_int(), res.t_test(rows).conf_int())
    doubled = res.f_test(rows, cov_p=2 * cov)
    assert_allclose(2 * doubled.fvalue, res.f_test(rows).fvalue)
    assert doubled.df_denom == pytest.approx(res.f_test(rows).df_denom)


@pytest.mark.parametrize("use_f", [True, False])
def test_a_wald_statistic_is_an_array_unless_scalar(res, use_f):
    tests = [res.wald_test("Z.L0, Z.L1", use_f=use_f, scalar=x) for x in (False, True)]
    assert tests[0].statistic.shape == (1, 1) and tests[0].statistic == tests[1].statistic
    assert "[[" in str(tests[0])
