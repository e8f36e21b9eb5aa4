"""WCLS and EMEE, against MRTAnalysis, dense equations and the truth."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from heterogeneity import TRIAL, trial, trial_study
from scipy import optimize, signal
from statsmodels.iolib.summary2 import summary_col
from support import assert_rate, assert_same_fit, experiment, past, quiet, real_data, words

import statsmodels_tsx as tsx
from statsmodels_tsx.estimators import emee, wcls

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels_tsx.DesignWarning")
UNCORRECTED = ("cluster", {"use_correction": False})


@pytest.fixture(scope="module")
def df():
    return trial(np.random.default_rng(0), 14, 40)


@pytest.mark.parametrize(
    ("make", "file", "covariance", "expected"),
    [
        (wcls, "continuous", (), (0.15744732, 0.06221930)),
        # MRTAnalysis corrects WCLS only for 50 people or fewer, and these are 100.
        (wcls, "binary", UNCORRECTED, (0.13963849, 0.02034099)),
        (emee, "binary", (), (0.34056257, 0.05001932)),
    ],
)
def test_the_examples_of_mrtanalysis(make, file, covariance, expected):
    data = real_data(f"mrt_{file}.csv")
    formula = {
        "continuous": "logstep_30min ~ lags(intervention, 0) + logstep_pre30min",
        "binary": "Y ~ lags(A, 0) + time_var1 + time_var2",
    }[file]
    res = make(formula, data, p=data.rand_prob * data.avail, unit="userid").fit(*covariance)
    assert (res.params.iloc[0], res.bse.iloc[0]) == pytest.approx(expected, abs=1e-8)


def dense(df, lag, q, log):
    """Return one lag's effects and each person's corrected influence on them, as published."""
    df = df.assign(**df.groupby("u")[["A", "p", "s", "t"]].shift(lag))[df.t >= 1]
    df = df.query("0 < p < 1")
    a, p, y = (df[name].to_numpy() for name in "ApY")
    g = np.column_stack([np.ones(len(df)), df.s, df.t])
    s, w = g[:, :2], np.where(a, q / p, (1 - q) / (1 - p))
    d, x = np.hstack([(a - q)[:, None] * s, g]), np.hstack([a[:, None] * s, g])

    def pieces(theta):
        if not log:
            return d * w[:, None], y - d @ theta, d
        mean = np.exp(x @ theta)
        return d * (w * np.exp(-a * (s @ theta[:2])))[:, None], y - mean, x * mean[:, None]

    def equations(theta):
        return pieces(theta)[0].T @ pieces(theta)[1]

    theta = optimize.root(equations, [0, 0, -1, 0, 0], tol=1e-13).x
    bread = np.linalg.inv(np.array([-equations(theta + 1e-20j * e).imag for e in np.eye(5)]).T)
    bread, (left, resid, slopes), shares = bread * 1e-20, pieces(theta), []
    for rows in df.groupby("u").indices.values():
        hat = slopes[rows] @ bread @ left[rows].T
        shares.append(bread @ left[rows].T @ np.linalg.solve(np.eye(len(hat)) - hat, resid[rows]))
    return theta[:2], np.array(shares)[:, :2]


@pytest.mark.parametrize("make", [wcls, emee])
def test_each_lag_solves_the_published_equations_on_its_own_available_rows(df, make):
    res = make("Y ~ lags(A, 1) * s + t", df, numerator=0.3, **TRIAL).fit()
    lags = (dense(df, k, 0.3, make is emee) for k in (0, 1))
    params, shares = map(np.hstack, zip(*lags, strict=True))
    names = ["A.L0", "A.L0:s", "A.L1", "A.L1:s"]
    np.testing.assert_allclose(res.params[names], params, atol=1e-8)
    np.testing.assert_allclose(res.cov_params().loc[names, names], shares.T @ shares, atol=1e-8)
    assert res.t_test("A.L0 + A.L1 = 0").df_denom == 14 - 5


def test_intervals_cover_and_are_no_wider_than_need_be():
    errors, std_errs, halves = trial_study(150, np.random.default_rng(0))
    assert_rate(abs(errors) < halves, 0.93, 0.97)
    ratio = np.sqrt(np.square(std_errs).mean(axis=0) / np.square(errors).mean(axis=0))
    assert np.all(abs(np.log(ratio)) < 3 / np.sqrt(2 * len(errors)) + 0.05), ratio


def test_lags_are_unbiased_when_a_prompt_makes_the_next_period_unavailable(rng):
    busy, a, p = rng.random((200, 100)) < 0.5, np.zeros((200, 100)), np.zeros((200, 100))
    for t in range(1, 100):
        p[:, t] = np.where(busy[:, t] & (a[:, t - 1] == 1), 0, 0.5)
        a[:, t] = rng.random(200) < p[:, t]
    y, u = busy + rng.normal(0, 0.1, busy.shape), np.indices(busy.shape)[0]
    data = pd.DataFrame({"Y": y.ravel(), "A": a.ravel(), "p": p.ravel(), "u": u.ravel()})
    options = {"formula": "Y ~ lags(A, 1)", "data": data, "p": "p", "unit": "u"}
    for right in (wcls(**options).fit(), tsx.ols(**options).fit()):
        assert abs(right.params["A.L1"]) < 3 * right.bse["A.L1"] < 0.04
    assert tsx.ols(**options, subset=data.p > 0).fit().params["A.L1"] < -0.3


@pytest.mark.parametrize("make", [wcls, emee])
def test_unavailable_rows_do_not_matter(df, make):
    df = df.assign(p=df.p * (df.u > 0), A=df.A * (df.u > 0))
    formula, certain = "Y ~ lags(A, 0) + s + I(p > 0)", df.p == 0
    alone = make("Y ~ lags(A, 0) + s", df[~certain], **TRIAL).fit()
    forced = df.assign(Y=df.Y.mask(certain, 7), A=df.A.mask(certain, 1), p=df.p.mask(certain, 1))
    for res in (make(formula, df, **TRIAL).fit(), make(formula, forced, **TRIAL).fit()):
        np.testing.assert_allclose(res.summary_frame(), alone.summary_frame(), rtol=1e-7)
        one, other = (x.total_effect(relative=True) for x in (res, alone))
        assert (one.effect, one.baseline) == pytest.approx((other.effect, other.baseline))


def test_emee_is_the_ratio_of_risks_and_says_so_after_saving(df):
    data = df.query("p == 0.3")
    off, on = data.groupby("A").Y.mean()
    model = pickle.loads(pickle.dumps(emee("Y ~ lags(A, 0)", data, numerator=0.3, **TRIAL)))
    res = model.fit()
    res.remove_data()
    res = pickle.loads(pickle.dumps(res))
    total, relative = res.total_effect(), res.total_effect(relative=True)
    assert (total.effect, total.baseline) == pytest.approx((np.log(on / off), off))
    assert relative.effect == pytest.approx(on / off - 1)
    assert relative.conf_int() == pytest.approx(np.expm1(total.conf_int()))
    for text in (repr(total), words(res.summary())):
        assert f"log relative risk: the relative risk is {on / off:.4g}" in text


@pytest.mark.parametrize("make", [wcls, emee])
def test_a_saved_fit_redraws_with_its_own_numerator(make):
    data = pd.DataFrame({"u": np.arange(12) // 3, "Y": np.arange(12.0) % 5 + 1})
    data["p"] = [0.3, 0.6, 0, 0.6, 0.5, 0, 0, 0.4, 0, 0.5, 0, 0]
    live = np.flatnonzero(data.p)

    def fit(number):
        a = np.zeros(12, dtype=int)
        a[live] = number >> np.arange(6) & 1
        model = make("Y ~ lags(A, 0)", data.assign(A=a), p="p", unit="u", numerator=0.2)
        return model.fit()

    saved = pickle.loads(pickle.dumps(fit(0b010110)))
    assert_same_fit(saved, fit(0b010110))
    test = saved.randomization_test()
    assert test.exact
    assert saved.check_design().passed.all()
    for number in (0b010110, 0b100101, 0b011011):
        wald = fit(number).summary_frame().statistic.iloc[0] ** 2
        assert np.isclose(test.null_distribution, wald, rtol=1e-6).any()


def test_wcls_is_statsmodels_weighted_fit(df):
    data = df.query("p > 0")
    weights = np.where(data.A, 0.5 / data.p, 0.5 / (1 - data.p))
    theirs = smf.wls("Y ~ I(A - 0.5) + s", data, weights=weights)
    theirs = theirs.fit(cov_type="cluster", cov_kwds={"groups": data.u, "use_correction": False})
    ours = wcls("Y ~ lags(A, 0) + s", df, **TRIAL).fit(*UNCORRECTED)
    assert (ours.params.iloc[0], ours.bse.iloc[0]) == pytest.approx(
        (theirs.params.iloc[1], theirs.bse.iloc[1])
    )


@pytest.mark.parametrize(
    ("make", "formula", "options", "message"),
    [
        (wcls, "Y ~ lags(A, 0)", {"numerator": 1}, "numerator must be a number between"),
        (wcls, "Y ~ lags(A, 1, order=2)", {}, "formula has A.L0:A.L1"),
        (wcls, "Y ~ lags(A, 0) + lags(s, 0, p=0.5)", {}, "takes one treatment"),
        (wcls, "Y ~ lags(A, 0)", {"absorb": "s"}, "cannot absorb 's'"),
        (wcls, "Y ~ lags(A, 0)", {"unit": None, "time": None}, "compares units.*Pass unit="),
        (emee, "I(Y - 1) ~ lags(A, 0)", {}, "holds -1"),
        (emee, "I(Y * A) ~ lags(A, 0)", {}, "no events when treatment is off"),
        (emee, "I(Y * s) ~ lags(A, 0) + s", {}, "some level .* has no events"),
        (emee, "I(Y * 0 + 1) ~ lags(A, 0)", {}, "is 1 in every fitted row"),
    ],
)
def test_refusals(df, make, formula, options, message):
    with quiet(), pytest.raises(ValueError, match=message):
        make(formula, df, **TRIAL | options).fit()


def test_the_last_outcome_is_a_control_as_it_stood_at_each_flip(rng):
    a = rng.binomial(1, 0.5, (100, 100))
    y = signal.lfilter([1], [1, -0.6], 0.4 * a + rng.normal(size=a.shape))
    data = pd.DataFrame({"u": np.arange(a.size) // 100, "A": a.ravel(), "Y": y.ravel()})
    data["previous"] = data.groupby("u").Y.shift()
    column, lagged, older = (
        wcls(f"Y ~ lags(A, 1) + {x}", data, p=0.5, unit="u").fit()
        for x in ("previous", "lag(Y, 1)", "lag(Y, 2)")
    )
    assert_same_fit(column, lagged)
    assert_same_fit(
        column,
        pickle.loads(pickle.dumps(wcls("Y ~ lags(A, 1) + previous", data, p=0.5, unit="u"))).fit(),
    )
    assert np.all(abs(column.params - [0.4, 0.24]) < 3 * column.bse) and all(column.bse < older.bse)
    assert "goes with" not in words(column.summary())
    with pytest.raises(ValueError, match=r"Use lag\(Y, 1\)"):
        wcls("Y ~ lags(A, 1) + I(2 * Y)", data, p=0.5, unit="u")


@pytest.mark.parametrize("make", [wcls, emee])
@pytest.mark.parametrize(
    ("short", "long"),
    [
        ("lags(A, 1):s", "lags(A, [0]):s + lags(A, [1]):lag(s, 1)"),
        ("lags(A, 1):lag(Y, 1)", "lags(A, [0]):lag(Y, 1) + lags(A, [1]):lag(Y, 2)"),
        ("lags(A, 1):lag(Y, 1)", "lags(A, [0]):lag(Y, 1) + lags(A, [1]):lag(Y, 1)"),
    ],
)
def test_a_moderator_that_is_already_lagged_to_its_flip_stays_there(df, make, short, long):
    assert_same_fit(
        *(make(f"Y ~ lags(A, 1) + {x}", df, subset=df.t > 1, **TRIAL).fit() for x in (short, long))
    )


def test_the_last_treatment_is_a_control_beside_its_own_effect(df):
    data = df.assign(previous=df.groupby("u").A.shift())
    fits = [wcls(f"X ~ lags(A, 1) + {x}", data, **TRIAL).fit() for x in ("lag(A, 1)", "previous")]
    assert_same_fit(*fits)


def test_a_covariate_may_be_blank_where_nothing_was_randomized(df):
    data = df.assign(g=np.where(df.t % 3, "a", "b"), w=np.cos(df.t))
    blank = data.assign(**data[["A", "s", "g", "w"]].where(df.p > 0))
    fits = [wcls("X ~ lags(A, 2) * s + lags(A, 2):w + g", x, **TRIAL).fit() for x in (blank, data)]
    assert_same_fit(*fits)
    np.testing.assert_allclose(*(x.total_effect(at={"s": 1}).conf_int() for x in fits))


def test_the_total_of_emee_is_the_ratio_of_mean_risks_over_a_moderator(rng):
    x, a = rng.integers(0, 2, (2, 8000))
    data = pd.DataFrame({"u": np.arange(8000) // 100, "x": x, "A": a})
    data["Y"] = rng.binomial(1, np.where(x, 0.02 * 4.5**a, 0.6 * 1.05**a))
    res = emee("Y ~ lags(A, 0) * x", data, p=0.5, unit="u").fit()
    risks = data.pivot_table("Y", "x", "A")
    off, on = np.bincount(x) @ risks.to_numpy()
    total, at = res.total_effect(relative=True), res.total_effect(relative=True, at={"x": 1})
    assert 1 + total.effect == pytest.approx(on / off)
    assert 1 + at.effect == pytest.approx(risks[1][1] / risks[0][1])
    assert total.conf_int()[0] < 0.16 < total.conf_int()[1] < 0.3
    res.remove_data()
    res = pickle.loads(pickle.dumps(res))
    assert res.total_effect(relative=True).conf_int() == pytest.approx(total.conf_int())
    assert np.expm1(res.cumulative_effects().effect.iloc[-1]) == pytest.approx(total.effect)


def test_the_total_of_emee_counts_a_lag_only_where_it_was_available(rng):
    possible = rng.random((40, 100)) < 0.3
    recent = sum(past(possible, k) for k in range(3))[:, 2:]
    truth, found = (1.25 ** recent[recent > 0]).mean() - 1, []
    for _ in range(60):
        a = possible * rng.integers(0, 2, possible.shape)
        y = rng.binomial(1, 0.2 * 1.25 ** sum(past(a, k) for k in range(3)))
        columns = {"u": np.arange(a.size) // 100, "A": a.ravel(), "Y": y.ravel()}
        res = emee("Y ~ lags(A, 2) * I(u > 19)", columns, p=0.5 * possible.ravel(), unit="u").fit()
        total = res.total_effect(relative=True)
        found.append([total.effect, *total.conf_int()])
    effect, low, high = np.transpose(found)
    assert truth == pytest.approx(0.36, abs=0.01)
    assert abs(effect.mean() - truth) < 3 * effect.std() / np.sqrt(len(effect))
    assert_rate((low < truth) & (truth < high), low=0.95)
    assert np.mean(high - low) < 1.4 * 3.92 * effect.std()
    assert res.total_effect(relative=True, at={"u": 0}).effect < np.expm1(res.params.iloc[:3].sum())


@pytest.mark.parametrize("name", tsx.estimators.__all__)
def test_summary_col_takes_every_estimator(name):
    data = experiment(20, units=8).eval("Y = Y ** 2")
    units = {"unit": "u"} if name in ("wcls", "emee") else {}
    res = getattr(tsx.estimators, name)("Y ~ lags(Z, 1)", data, p=0.5, **units).fit()
    res.remove_data()
    table = summary_col([res, tsx.ols("Y ~ lags(Z, 1)", data, p=0.5).fit()]).tables[0]
    assert table.loc["Z.L1"].iloc[0] == f"{res.params['Z.L1']:.4f}"
    np.testing.assert_allclose(res.tvalues, res.summary_frame().statistic)
