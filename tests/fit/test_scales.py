"""Percentages and per-order effects."""

from dataclasses import replace

import numpy as np
import oracles
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from batched import fit_many, judge
from hypothesis import given, settings
from hypothesis import strategies as st
from lifts import SCALES
from numpy.testing import assert_allclose
from scipy import optimize, stats
from support import all_paths, experiment, monte_carlo_error, past

import statsmodels_tsx as tsx

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels_tsx.DesignWarning")
PANEL = {"time": "t", "unit": "u"}
OTHER_SCALES = pytest.mark.parametrize("scale", list(SCALES.values())[1:], ids=list(SCALES)[1:])


def shop(n, units=1, window=1, seed=0, design=None):
    """Return revenue Y and orders N, both of which treatment raises."""
    df, rng = experiment(n, seed=seed, units=units), np.random.default_rng(seed + 1)
    flips = (design or tsx.Bernoulli(0.4)).draw(n // window, units=units, rng=rng)
    z = np.repeat(flips, window, axis=1)
    df["Z"], df["N"] = z.ravel(), rng.poisson(20 * (2 + np.sin(df.t)) * (1 + 0.1 * z.ravel()))
    lift = np.exp(0.2 * z + 0.1 * past(z, 1)).ravel()
    return df.assign(Y=df.N * lift * np.exp(0.1 * df.x + 0.2 * rng.normal(size=len(df))))


def solve_densely(y, n, X, D, C, relative):
    """Return the effects, what is left net of the controls, and the bread. n may be None."""

    def left(theta):
        H = y * np.exp(-X @ theta) if relative else y - n * (X @ theta)
        H = H if n is None else H - n * H.sum() / n.sum()
        return H - C @ np.linalg.lstsq(C, H, rcond=None)[0]

    theta = optimize.root(lambda x: D.T @ left(x), np.zeros(X.shape[1]), tol=1e-13).x
    slopes = [D.T @ (left(theta - x) - left(theta + x)) / 2e-5 for x in 1e-5 * np.eye(len(theta))]
    return theta, left(theta), np.linalg.inv(np.transpose(slopes))


def lags_and_instruments(df, window):
    rows = df[df.t >= 2]
    X = np.column_stack([oracles.lagged(df, df.Z - 0.4, k)[df.t >= 2] for k in range(3)])
    flips = (rows.t.to_numpy()[:, None] - np.arange(3)) // window
    return rows, flips, X, oracles.instruments(X, flips, 0.24 * np.eye(flips.max() + 1))


@OTHER_SCALES
@pytest.mark.parametrize("window", [1, 3])
def test_each_scale_equals_its_dense_formula(scale, window):
    df = shop(72, 2, window)
    res = tsx.ols("Y ~ lags(Z, 2) + x", df, p=0.4, window=window, **PANEL).fit()
    rows, flips, X, D = lags_and_instruments(df, window)
    n, C = rows.N.to_numpy() if "per" in scale else None, np.column_stack([rows.t**0, rows.x])
    if n is not None:
        C = np.column_stack([C, rows.x * (C @ np.linalg.lstsq(C, n, rcond=None)[0])])
    theta, resid, bread = solve_densely(rows.Y.to_numpy(), n, X, D, C, "relative" in scale)
    windows = (rows.u * 100 + rows.t // window).to_numpy()
    room, slack = (1 - oracles.leverage(x, windows) for x in (C, np.hstack([X, C])))
    size = np.ones(len(rows)) if n is None else n / n.mean()
    size = pd.Series(size + ("relative" in scale) * rows.Y.to_numpy() / rows.Y.mean())
    own = (room - slack) * size.groupby(windows).transform("mean").to_numpy()
    once = np.unique(windows, return_index=True)[1]
    slack = room - own * (room - slack)[once].sum() / own[once].sum()
    scores, slots = D * (resid * room / slack)[:, None], rows.u.to_numpy()[:, None] * 100 + flips
    sums = np.column_stack([np.bincount(slots[:, k], scores[:, k], 200) for k in range(3)])
    cov = bread @ sums.T @ oracles.kernel(np.zeros(200), np.arange(200), 2) @ sums @ bread.T
    back, slope = (np.expm1, np.exp) if "relative" in scale else (np.positive, np.ones_like)
    frame, total = res.summary_frame(**scale), res.total_effect(**scale)
    assert_allclose(frame.effect, back(theta), rtol=1e-7)
    assert_allclose(frame.std_err, slope(theta) * np.sqrt(cov.diagonal()), rtol=1e-6)
    assert total.effect == pytest.approx(back(theta.sum()))
    assert total.std_err == pytest.approx(slope(theta.sum()) * np.sqrt(cov.sum()))


@pytest.mark.parametrize("scale", SCALES.values(), ids=SCALES)
@pytest.mark.parametrize(("absorb", "window"), [("u", 1), ("t", 1), ("u", 3), ("t", 3)])
def test_cr3_with_absorbed_units_or_periods_is_the_fit_without_each_unit(absorb, window, scale):
    df = shop(18, 14, window)
    res = tsx.ols("Y ~ lags(Z, 2)", df, p=0.4, window=window, absorb=absorb, **PANEL).fit("CR3")
    rows, _, X, D = lags_and_instruments(df, window)
    y, n, C = rows.Y.to_numpy(), rows.N.to_numpy(), pd.get_dummies(rows[absorb]).to_numpy(float)

    def total(keep):
        if not scale:
            left, right = (np.hstack([x, C[:, C[keep].any(axis=0)]])[keep] for x in (D, X))
            return np.linalg.solve(left.T @ right, left.T @ y[keep])[:3].sum()
        divisor = n[keep] if "per" in scale else None
        found = solve_densely(y[keep], divisor, X[keep], D[keep], C[keep], "relative" in scale)
        return found[0].sum()

    moves = [total(rows.u.to_numpy() != u) - total(y > -1) for u in range(14)]
    found = res.total_effect(**scale)
    std_err = found.std_err / (1 + found.effect if "relative" in scale else 1)
    # On the other scales the equations are not linear, and CR3 takes one step of each refit.
    assert std_err == pytest.approx(np.linalg.norm(moves), rel=0.03 if scale else 1e-8)
    assert res.df_resid_inference == 14 - 4


def test_a_relative_risk_is_significant_where_the_risk_difference_is(rng):
    z = rng.permutation(np.repeat([1, 0], 480))
    y = np.zeros(960)
    for arm, events in ((1, 44), (0, 24)):
        y[rng.choice(np.flatnonzero(z == arm), events, replace=False)] = 1
    res = tsx.ols("Y ~ lags(Z, 0)", {"Y": y, "Z": z}, p=0.5).fit(cov_kwds={"maxlags": 0})
    risk, textbook = (
        res.total_effect(relative=True),
        stats.contingency.relative_risk(44, 480, 24, 480),
    )
    assert 1 + risk.effect == pytest.approx(44 / 24)
    low, high = np.log(textbook.confidence_interval())
    assert risk.std_err / (1 + risk.effect) == pytest.approx((high - low) / 3.92, rel=0.01)
    assert risk.conf_int()[0] > 0 and res.total_effect().conf_int()[0] > 0


def test_with_rare_events_and_no_effect_no_percentage_is_refused(rng):
    y, z = (rng.random(2000) < 0.03) * 1.0, rng.integers(0, 2, (600, 2000))
    res = tsx.ols("Y ~ lags(Z, 5)", {"Y": y, "Z": z[0]}, p=0.5).fit()
    procedure, outcomes = res._scale(True).fit.procedure, np.broadcast_to(y, z.shape)
    found = judge(*fit_many(procedure, {"Z": z}, outcomes, np.ones((1, 6)))[..., 0], 0)
    assert found.draws == 600 and abs(found.bias) < 3 * found.bias_error
    assert abs(found.coverage - 0.95) < monte_carlo_error(0.95, 600)
    for path in z[:5]:  # The guards of a public fit let each through.
        fit = tsx.ols("Y ~ lags(Z, 5)", {"Y": y, "Z": path}, p=0.5).fit()
        assert np.isfinite(fit.total_effect(relative=True).conf_int()).all()


def test_the_per_order_error_is_the_delta_methods_with_uneven_traffic(rng):
    n, z = rng.poisson(np.tile([20, 50, 200, 400, 100, 30], 40)), rng.integers(0, 2, 240)
    y = n * (30 - 3 * z) + 5 * np.sqrt(n) * rng.normal(size=240)
    ratios = [y[z == a].sum() / n[z == a].sum() for a in (0, 1)]
    errors = [np.linalg.norm((y - ratios[a] * n)[z == a]) / n[z == a].sum() for a in (0, 1)]
    res = tsx.ols("Y ~ lags(Z, 0)", {"Y": y, "Z": z, "n": n}, p=0.5).fit(cov_kwds={"maxlags": 0})
    assert res.total_effect(per="n").effect == pytest.approx(ratios[1] - ratios[0])
    assert res.total_effect(per="n").std_err == pytest.approx(np.linalg.norm(errors), rel=0.1)


def by_statsmodels(events):
    return (
        smf.ols("y ~ Z + x + C(hour)", events).fit("pinv", "cluster", {"groups": events.t}).bse["Z"]
    )


def by_pyfixest(events):
    pyfixest = pytest.importorskip("pyfixest", reason="needs the ecosystem extra")
    return pyfixest.feols("y ~ Z + x + C(hour)", events, vcov={"CRV1": "t"}).se()["Z"]


@pytest.mark.parametrize(
    "peer", [by_statsmodels, pytest.param(by_pyfixest, marks=pytest.mark.extra)]
)
def test_with_a_covariate_the_per_order_error_is_an_event_level_regressions(peer, rng):
    rows = experiment(600).assign(N=rng.poisson(np.tile([4, 10, 40, 80, 20, 6], 100)))
    rows["hour"] = rows.t % 6  # A covariate helps as far as the controls predict the traffic.
    events = rows.loc[rows.index.repeat(rows.N)].reset_index(drop=True)
    shock = rng.normal(size=600)[events.t]
    events["y"] = 30 - events.Z + 4 * events.x + shock + 5 * rng.normal(size=len(events))
    rows["Y"] = np.bincount(events.t, events.y, 600)
    found = tsx.ols("Y ~ lags(Z, 0) + x + C(hour)", rows, p=0.5).fit().total_effect(per="N").std_err
    assert found == pytest.approx(peer(events), rel=0.15)


U, T = np.indices((3, 96))
HOUR, RING = T % 4, {0: [1, 2], 1: [0], 2: [0, 1]}
NEIGHBOURS = np.array([[0, 0.5, 0.5], [1, 0, 0], [0.5, 0.5, 0]])
# The formula's right side; p; and the log of the lift, given the treatment.
PERCENTAGES = {
    "moderator": (
        "lags(Z, 1) + lags(Z, 1):h",
        0.4,
        lambda z: (0.1 + 0.2 * HOUR) * z + 0.1 * past(z, 1),
    ),
    "availability": ("lags(Z, 1)", 0.5 * (HOUR < 2), lambda z: 0.4 * z + 0.2 * past(z, 1)),
    "spillover": (
        f"lags(Z, 1) + spillover(Z, {RING}, 1)",
        0.4,
        lambda z: 0.3 * z - 0.2 * past(NEIGHBOURS @ z, 1),
    ),
}


@pytest.mark.parametrize("name", PERCENTAGES)
def test_a_percentage_is_exact_without_noise_and_covered_with_it(name, rng):
    right, p, log_lift = PERCENTAGES[name]
    p = np.broadcast_to(p, T.shape)
    z, used = (rng.random((1000, *T.shape)) < p) * 1, (T >= 1) & (p + past(p, 1) > 0)

    def fit(base):
        columns = {"Y": base * np.exp(log_lift(z[0])), "Z": z[0], "p": p, "u": U, "t": T, "h": HOUR}
        data = {key: x.ravel() for key, x in columns.items()}
        ratio = (base * np.exp(log_lift(1.0 * (p > 0))))[used].sum() / base[used].sum()
        return tsx.ols(f"Y ~ {right}", data, p="p", absorb="u:h", **PANEL).fit(), ratio

    base = (1.0 + U) * (1 + HOUR**2)
    res, ratio = fit(base)
    total = res.total_effect(relative=True)
    assert_allclose([1 + total.effect, total.baseline], [ratio, base[used].mean()], rtol=1e-8)

    base *= np.exp(0.2 * rng.normal(size=T.shape))
    res, ratio = fit(base)
    scale = res._scale(True)
    curve = scale.parameters.curve(None)
    total = scale.total(curve)
    slopes = optimize.approx_fprime(
        scale.params, lambda x: replace(scale, params=x).total(curve).value, 1e-7
    )
    assert_allclose(total.gradient, slopes, atol=1e-5)
    # The total is nearly linear in the effects, so one gradient serves every path.
    y = (base * np.exp(log_lift(z))).reshape(1000, -1)
    found = fit_many(scale.fit.procedure, {"Z": z.reshape(1000, -1)}, y, slopes[None])[..., 0]
    found[[0, 2, 3]] += total.value - slopes @ scale.params
    found = judge(*found, np.log(ratio))
    assert found.has_width(0.95, 1.1) and found.coverage > 0.94 - monte_carlo_error(0.94, 1000)


def test_without_its_data_a_percentage_takes_the_delta_method_on_the_log_scale():
    df = shop(200)
    res = tsx.ols("Y ~ lags(Z, 1)", df, p=0.4).fit()
    shares = np.array([df.Z[1:].mean(), df.Z[:-1].mean()])

    def log_ratio(tau):
        off = df.Y[1:].mean() - shares @ tau
        return np.log(1 + tau.sum() / off)

    tau = res.params.to_numpy()[1:]
    gradient = optimize.approx_fprime(tau, log_ratio, 1e-6)
    linear = res.t_test([0, *gradient])
    ends = np.expm1(log_ratio(tau) + linear.conf_int()[0] - linear.effect)
    res.remove_data()
    assert_allclose(res.total_effect(relative=True).conf_int(), ends, rtol=1e-5)
    with pytest.raises(ValueError, match="needs the data"):
        res.total_effect(per="N")


@OTHER_SCALES
def test_the_exact_test_on_a_scale_equals_a_loop_of_fits(scale):
    df, found = shop(12, window=2), []
    data = {name: df[name].to_numpy() for name in "YN"}
    for z, chance in all_paths([0.4] * 6):
        if 1 < z.sum() < 5:
            res = tsx.ols("Y ~ lags(Z, 0)", {**data, "Z": np.repeat(z, 2)}, p=0.4, window=2).fit()
            effects = res._scale(**scale)
            found.append((abs(effects.params[0]) / np.sqrt(effects.cov[0, 0]), chance))
    values, chances = np.transpose(found)
    test = res.randomization_test(statistic="total", **scale)
    assert test.exact and len(test.null_distribution) == 50
    assert_allclose(np.sort(abs(test.null_distribution)), np.sort(values), rtol=1e-6)
    assert test.pvalue == pytest.approx(chances[values > values[-1] - 1e-8].sum() / chances.sum())


@OTHER_SCALES
def test_the_interval_on_a_scale_holds_exactly_the_effects_that_the_test_accepts(scale):
    df = shop(10, design=tsx.Blocked(2, 1))
    low, high = tsx.ols("Y ~ lags(Z, 0)", df, p=0.5).fit().randomization_interval(0.1, **scale)

    def pvalue(effect):
        y = df.Y / (1 + effect * df.Z) if "relative" in scale else df.Y - effect * df.Z * df.N
        res = tsx.ols("Y ~ lags(Z, 0)", df.assign(Y=y), p=0.5).fit()
        return res.randomization_test(statistic="total", per=scale.get("per")).pvalue

    assert pvalue(low - 1e-5) <= 0.1 < pvalue(low + 1e-5)
    assert pvalue(high + 1e-5) <= 0.1 < pvalue(high - 1e-5)


@settings(max_examples=12)
@given(
    st.integers(0, 999),
    st.sampled_from([1, 3]),
    st.sampled_from([tsx.Bernoulli(0.5), tsx.Blocked(4, 2), tsx.Blocked(24, 12)]),
    st.floats(1e-6, 1e6),
)
def test_the_scales_agree_and_follow_a_change_of_units_or_of_arms(seed, window, design, c):
    df = shop(48 * window, 1, window, seed, design).assign(same=c)

    def fit(**columns):
        return tsx.ols("Y ~ lags(Z, 2)", df.assign(**columns), design=design, window=window).fit()

    def ends(res, **scale):
        return np.array(res.total_effect(**scale).conf_int())

    res, rescaled, swapped = fit(), fit(Y=c * (df.Y + 3 * df.N)), fit(Z=1 - df.Z, Y=c * df.Y)
    assert_allclose(ends(res, per="same") * c, ends(res), rtol=1e-6)
    assert_allclose(ends(res, per="same", relative=True), ends(res, relative=True), rtol=1e-6)
    assert_allclose(ends(rescaled, per="N") / c, ends(res, per="N"), rtol=1e-6)
    for per in (None, "N"):
        one, other = (1 + ends(x, relative=True, per=per) for x in (res, swapped))
        assert_allclose(one * other[::-1], 1, rtol=1e-6)
