"""Published numbers, on the experiments that gave them."""

import itertools
import warnings

import numpy as np
import patsy
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import assert_same_fit, quiet, real_data

import statsmodels_tsx as tsx

TRIAL = {"p": "p", "time": "decision", "unit": "user"}


@pytest.fixture
def heartsteps():
    df = real_data("heartsteps_v1.csv")
    return df.assign(y=np.log(df.steps30 + 0.5), pre=np.log(df.steps30pre + 0.5), p=0.6 * df.avail)


def test_heartsteps_gives_its_authors_main_effect(heartsteps):
    model = tsx.ols("y ~ lags(send, 0) + pre", heartsteps, subset=heartsteps.avail == 1, **TRIAL)
    row = model.fit("CR3").summary_frame().loc["send.L0"]
    assert_allclose([row.effect, row.std_err], [0.13120, 0.06739], atol=5e-6)
    assert row.pvalue == pytest.approx(0.0599, abs=5e-5)
    default = model.fit()
    assert_allclose(
        [default.params["send.L0"], default.bse["send.L0"]], [0.131195, 0.070950], atol=5e-7
    )
    assert default.nobs == 6061


def test_heartsteps_gives_its_authors_moderated_effect(heartsteps):
    formula = "y ~ lags(send, 0) + lags(send, 0):day + day + pre"
    res = tsx.ols(formula, heartsteps, subset=heartsteps.avail == 1, **TRIAL).fit("CR3")
    found = res.summary_frame()[["effect", "std_err"]]
    assert_allclose(found, [[0.50744, 0.15051], [-0.01848, 0.00610]], atol=5e-6)


def test_heartsteps_with_lags_equals_a_dense_computation(heartsteps):
    res = tsx.ols("y ~ lags(send, 3)", heartsteps, **TRIAL).fit()
    total = res.total_effect()
    assert_allclose(res.params.iloc[1:], [0.106408, -0.049146, 0.070925, 0.055173], atol=5e-7)
    assert_allclose([total.effect, total.std_err], [0.183360, 0.181720], atol=5e-7)
    assert res.nobs == 7417


def test_heartsteps_without_its_availability_draws_a_warning(heartsteps):
    with pytest.warns(tsx.DesignWarning) as caught:
        tsx.ols("y ~ lags(send, 0)", heartsteps, **{**TRIAL, "p": 0.6}).fit()
    assert "share of send is 0.477" in str(caught[0].message)


def test_tasmanian_cloud_seeding_is_the_paired_comparison():
    df = real_data("clouds_tasmania.csv")
    options = {"design": tsx.Blocked(2, 1), "time": "Period"}
    res = tsx.ols("TE ~ lags(Seeded == 'S', 0)", df, **options).fit()
    differences = df.TE[df.Seeded == "S"].to_numpy() - df.TE[df.Seeded == "U"].to_numpy()
    assert res.total_effect().effect == pytest.approx(differences.mean())
    assert res.total_effect().effect == pytest.approx(-0.164, abs=5e-4)
    signs = np.random.default_rng(0).choice([-1, 1], (100_000, 54))
    paired = np.mean(np.abs(signs @ differences) >= abs(differences.sum()))
    test = res.randomization_test(statistic="score", rng=0)
    assert test.pvalue == pytest.approx(paired, abs=4 * test.mc_error)
    adjusted = tsx.ols("TE ~ lags(Seeded == 'S', 0) + NC + SC + NWC", df, **options).fit()
    assert adjusted.total_effect().effect == pytest.approx(0.030, abs=5e-4)


def test_caffeine_trial_is_the_permutation_test():
    df = real_data("caffeine_n_of_1.csv")
    res = tsx.ols(
        "absorption ~ lags(treated, 0)", df, design=tsx.Blocked(50, 25), time="trial"
    ).fit()
    assert res.params["treated.L0"] == pytest.approx(0.300, abs=5e-4)
    groups = [df.absorption[df.treated == arm] for arm in (1, 0)]
    scipy = stats.permutation_test(
        groups,
        lambda a, b, axis: a.mean(axis) - b.mean(axis),
        vectorized=True,
        n_resamples=100_000,
        random_state=0,
    )
    test = res.randomization_test(statistic="score", rng=0)
    assert test.pvalue == pytest.approx(scipy.pvalue, abs=4 * test.mc_error)


def test_senns_crossover_has_the_paired_error_with_a_level_for_each_child():
    df = real_data("senn_asthma.csv")
    options = {"design": tsx.Blocked(2, 1), "time": "period", "unit": "subject"}
    with quiet():
        res = tsx.ols("pef ~ lags(treatment == 'F', 0)", df, absorb="subject", **options).fit()
    assert res.total_effect().effect == pytest.approx(45.3846, abs=5e-5)
    assert 10.5 < res.total_effect().std_err < 13  # R's lm gives 11.26


def test_a_relative_risk_is_the_same_with_and_without_the_unavailable_rows():
    df = real_data("mrt_binary.csv").assign(p=lambda d: d.rand_prob * d.avail)
    every, available = (
        tsx.ols("Y ~ lags(A, 0)", df, p="p", time="time", unit="userid", subset=subset)
        .fit()
        .total_effect(relative=True)
        for subset in (None, df.avail == 1)
    )
    assert_allclose(every.conf_int(), available.conf_int(), rtol=1e-9)
    rows = df[df.avail == 1]
    on, off = (
        np.average(rows.Y, weights=x) for x in (rows.A / rows.p, (1 - rows.A) / (1 - rows.p))
    )
    assert 1 + every.effect == pytest.approx(on / off, rel=0.01)


def test_heartsteps_may_leave_the_treatment_blank_where_nothing_could_be_sent(heartsteps):
    blank = heartsteps.assign(send=heartsteps.send.where(heartsteps.avail == 1))
    fits = [tsx.estimators.wcls("y ~ lags(send, 3)", x, **TRIAL).fit() for x in (blank, heartsteps)]
    assert_same_fit(*fits)
    assert fits[0].params["send.L0"] == pytest.approx(0.10, abs=0.005)


CROSSOVER = {"unit": "subject", "time": "period"}


@pytest.mark.parametrize("design", [tsx.Blocked(2, 1), tsx.Sequences(["01", "10"])], ids=repr)
@pytest.mark.parametrize("absorb", [None, "subject", "subject + period"])
@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("senn_asthma", "pef ~ lags(treatment == 'F', 0)"),
        ("ecg_crossover", "ecg ~ lags(treatment == 'A', 0)"),
    ],
)
def test_real_two_period_crossovers_draw_no_warning(name, formula, absorb, design):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        res = tsx.ols(
            formula, real_data(f"{name}.csv"), design=design, absorb=absorb, **CROSSOVER
        ).fit()
    assert res.check_design().passed.all()


def test_each_child_of_senns_crossover_has_a_difference_and_no_interval():
    df = real_data("senn_asthma.csv")
    wide = df.pivot(index="subject", columns="treatment", values="pef")
    res = tsx.ols(
        "pef ~ lags(treatment == 'F', 0)", df, design=tsx.Blocked(2, 1), **CROSSOVER
    ).fit()
    found = res.by_unit()
    assert_allclose(found.table.effect, wide.F - wide.S, atol=1e-9)
    assert found.table.ci_lower.isna().all()
    assert_allclose([found.mean.effect, found.mean.std_err], [45.3846, 11.26], atol=5e-3)


@pytest.mark.parametrize("equal", [False, True])
def test_the_partial_replicate_of_the_ema_gives_its_published_ratio(equal):
    design = tsx.Sequences(["TRR", "RTR", "RRT"], control="R", equal=equal)
    df = real_data("ema_partial_replicate.csv")
    total = (
        tsx.ols("np.log(PK) ~ lags(treatment, 0)", df, design=design, **CROSSOVER)
        .fit()
        .total_effect()
    )
    assert 100 * np.exp(total.effect) == pytest.approx(102.26, abs=0.005)


def test_the_hypertension_crossover_keeps_its_first_period():
    df = real_data("hypertension_crossover.csv").assign(B=lambda d: 1.0 * (d.treatment == "B"))
    design = tsx.Sequences(["ABB", "BAA", "ABA", "BAB"])
    options = {"design": design, "absorb": "subject + period", "before": "off", **CROSSOVER}
    res = tsx.ols("sbp ~ lags(treatment, 1)", df, **options).fit()
    centred = np.array([df.B - 0.5, (df.groupby("subject").B.shift() - 0.5).fillna(0)]).T
    levels = patsy.dmatrix("C(subject) + C(period)", df)

    def solve(weight):
        instruments = np.hstack([centred * weight.to_numpy()[:, None], levels])
        return np.linalg.solve(
            instruments.T @ np.hstack([centred, levels]), instruments.T @ df.sbp
        )[0]

    # In period 2 the lags are one flip, which least squares counts twice.
    textbook, ours = (solve(df.period.map({1: 1, 2: x, 3: 1})) for x in (1, 0.5))
    assert textbook == pytest.approx(-7.863, abs=5e-4) and ours == pytest.approx(-7.953, abs=5e-4)
    assert res.nobs == 267 and res.params["treatment.L0"] == pytest.approx(ours)
    assert res.bse["treatment.L0"] == pytest.approx(1.845, rel=0.1)


PHASES = [x for x in itertools.product(range(4, 13), repeat=3) if sum(x) <= 20]
ABAB = ["A" * a + "B" * b + "A" * c + "B" * (24 - a - b - c) for a, b, c in PHASES]
AB = ["A" * start + "B" * (20 - start) for start in range(5, 16)]


@pytest.mark.parametrize(
    ("name", "paths", "unit", "side", "expected"),
    [
        ("onghena_abab", ABAB, None, "less", (-2, 5 / 165)),
        ("scan_example_ab", AB, "case", "greater", (20.5556, 48 / 1331)),
    ],
)
def test_single_cases_give_the_usual_difference_in_means(name, paths, unit, side, expected):
    df, design = real_data(f"{name}.csv"), tsx.Sequences(paths)
    with quiet():
        res = tsx.ols("score ~ lags(phase, 0)", df, design=design, time="time", unit=unit).fit()
    test = res.randomization_test(statistic="difference", alternative=side)
    assert test.exact and (test.statistic, test.pvalue) == pytest.approx(expected, rel=1e-5)
