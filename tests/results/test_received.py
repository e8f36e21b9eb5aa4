"""The effect of the treatment that was really given."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import assert_rate, past, words

import statsmodels_tsx as tsx

HOURS = np.arange(336)
LEVEL = 100 + 40 * np.sin(HOURS * np.pi / 12)


def overridden(rng, noise):
    """Operators switch treatment off in the worst sixth of the four-hour windows."""
    by_window = noise.reshape(-1, 4).mean(axis=1)
    z = np.repeat(rng.integers(0, 2, 84), 4)
    given = z * np.repeat(by_window > np.quantile(by_window, 1 / 6), 4)
    y = LEVEL + noise + 6 * given + 4 * past(given, 1)
    return pd.DataFrame({"Y": y, "Z": z, "A": given, "hour": HOURS % 24})


def fit(df, K=1):
    return tsx.ols(f"Y ~ lags(Z, {K})", df, p=0.5, window=4, absorb="hour").fit()


@pytest.fixture
def noise(rng):
    return 6 * np.repeat(rng.normal(size=84), 4) + 4 * rng.normal(size=336)


def test_it_is_unbiased_and_covers_where_dropping_overrides_misleads(rng, noise):
    found = []
    for _ in range(300):
        df = overridden(rng, noise)
        total = fit(df).total_effect(received="A")
        obeyed = df[df.A == df.Z].assign(Y=lambda d: d.Y - LEVEL[d.index]).groupby("A").Y.mean()
        found.append((total.effect, total.std_err, *total.conf_int(), obeyed.diff().iloc[1]))
    effect, std_err, low, high, dropped = np.transpose(found)
    assert effect.mean() == pytest.approx(10, abs=3 * stats.sem(effect))
    assert dropped.mean() > 10 + 3 * stats.sem(dropped)
    assert_rate((low < 10) & (high > 10), 0.925, 0.975)
    assert np.sqrt(np.mean(std_err**2)) / effect.std() == pytest.approx(1, abs=3 / np.sqrt(600))


def test_at_lag_0_it_is_walds_ratio_and_its_interval_inverts_the_test_of_assignment(rng, noise):
    def students(df):
        return fit(df, 0).model.fit("cluster", {"groups": np.arange(len(df)) // 4})

    df = overridden(rng, noise)
    total, assigned = students(df).total_effect(received="A"), students(df).total_effect()
    uptake = students(df.assign(Y=df.A)).total_effect()
    assert total.effect == pytest.approx(assigned.effect / uptake.effect)
    assert total.pvalue == pytest.approx(assigned.pvalue)
    for alpha in (0.05, 0.2):
        for end in total.conf_int(alpha):
            assert students(df.assign(Y=df.Y - end * df.A)).total_effect().pvalue == pytest.approx(
                alpha
            )
    assert pickle.loads(pickle.dumps(total)).conf_int() == total.conf_int()
    res = fit(df, 0)
    assert_allclose(
        res.randomization_interval(received="A", n_resamples=999, rng=0),
        total.conf_int(),
        atol=total.std_err / 2,
    )
    tests = (res.randomization_test(received=x, n_resamples=19, rng=0) for x in ("A", None))
    assert_allclose(*(x.null_distribution for x in tests))


@pytest.mark.parametrize("scale", [{}, {"relative": True}, {"per": "N"}])
def test_with_no_override_it_is_the_effect_of_assignment(scale, rng, noise):
    df = overridden(rng, noise).assign(N=LEVEL / 10, said=lambda d: d.Z.map({0: "off", 1: "on"}))
    res = fit(df)
    ours, plain = (res.summary_frame(received=x, **scale) for x in ("said", None))
    assert_allclose(ours[["effect", "std_err"]], plain[["effect", "std_err"]])
    assert_allclose(ours.ci_upper - ours.effect, plain.ci_upper - plain.effect, rtol=0.2)


def test_a_percentage_is_recovered_without_noise_and_shown_everywhere(rng, noise, pyplot):
    df = overridden(rng, noise)
    res = fit(df.assign(Y=LEVEL * 1.2**df.A * 1.1 ** past(df.A, 1)))
    scale = {"received": "A", "relative": True}
    assert_allclose(res.cumulative_effects(**scale).effect, [0.2, 0.32])
    assert "+32%" in words(res.summary(**scale)) and "receiving" in words(res.summary(**scale))
    assert res.plot_effects(**scale).axes[0].get_ylabel().endswith("(%)")


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (lambda d: np.repeat(np.arange(84) % 3 == 0, 4), "barely moves"),
        (lambda d: 0 * d.Z, "barely moves"),
        (lambda d: d.A.mask(d.index == 50), "column 'A' is missing in 1 row.*index 50"),
        (lambda d: d.A.map({0: "no", 1: "maybe"}), "'maybe'"),
    ],
)
def test_what_cannot_give_it_is_refused(given, message, rng, noise):
    res = fit(overridden(rng, noise).assign(A=given))
    with pytest.raises(ValueError, match=message):
        res.total_effect(received="A")


def test_adherence_that_assignment_barely_moves_gives_an_unbounded_interval(rng, noise):
    df = overridden(rng, noise).assign(A=np.repeat(np.arange(84) % 5 == 0, 4))
    assert fit(df).total_effect(received="A").conf_int() == (-np.inf, np.inf)


@pytest.mark.parametrize("options", [{"p": "p"}, {"p": 0.5, "time": "t", "gaps": "off"}])
def test_rows_that_were_not_randomized_shrink_no_total(options, rng):
    df = pd.DataFrame({"p": 0.5 * (rng.random(400) < 0.6), "t": np.arange(400), "n": 3.0})
    df["Z"] = df["A"] = 1 * (rng.random(400) < df.p)
    df["Y"] = 10 + np.convolve(df.Z, [0.5] * 4)[:400] - np.convolve(df.p, [0.5] * 4)[:400]
    res = tsx.ols("Y ~ lags(Z, 3)", df[df.p > 0] if "gaps" in options else df, **options).fit()
    assert res.total_effect(received="A").effect == pytest.approx(2)
    assert_allclose(res.cumulative_effects(per="n").effect, np.arange(1, 5) / 6)
