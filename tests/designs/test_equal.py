"""Sequences that are dealt out in equal numbers."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from design_runs import all_draws, assert_covers, fit, procedure_of, study, table
from numpy.testing import assert_allclose
from scipy import stats
from support import assert_rate, assert_same_fit, words

import statsmodels_tsx as tsx

PANEL = {"time": "t", "unit": "u"}


def wedge(starts, length):
    return [[0] * start + [1] * (length - start) for start in starts]


def sites(rng, n_units, n_periods):
    """Return unequal units with a strong trend in common."""
    levels = 20 + 2 * rng.normal(size=(n_units, 1))
    return levels + 3 * np.sqrt(np.arange(n_periods)) + rng.normal(size=(n_units, n_periods))


@pytest.mark.parametrize("n_units", [2, 3, 5, 6])
def test_every_deal_is_listed_once_and_drawn_as_often(n_units, rng):
    listed = np.array(wedge([1, 2, 3], 4))
    design = tsx.Sequences(listed, equal=True)
    res = fit("Y ~ lags(Z, 0)", table(sites(rng, n_units, 4), design), design=design, **PANEL)
    every = itertools.product(range(3), repeat=n_units)
    deals = [x for x in every if np.ptp(np.bincount(x, minlength=3)) <= 1]
    expected, (paths, chances) = listed[np.array(deals)].reshape(len(deals), -1), all_draws(res)
    assert sorted(paths.tolist()) == sorted(expected.tolist())
    assert_allclose(chances, 1 / len(deals))
    sampler, flips = procedure_of(res).data.flips["Z"].sampler, np.arange(4 * n_units)
    covariance = sampler.covariance(flips[:, None], flips[None])[..., 1, 1]
    assert_allclose(covariance, np.cov(expected.T, ddof=0), atol=1e-12)
    hits = (sampler.draw(rng, 20_000) == expected[0]).all(axis=1)
    assert_rate(hits, 1 / len(deals), 1 / len(deals))


@pytest.mark.parametrize("statistic", ["total", "difference"])
def test_four_cases_on_four_start_points_allow_no_p_below_one_in_24(statistic, rng):
    paths = wedge([4, 8, 12, 16], 20)
    df = pd.DataFrame({"u": np.arange(80) // 20, "t": np.arange(80) % 20, "Z": np.ravel(paths)})
    df["Y"] = 3 * df.Z + rng.normal(0, 0.5, 80)
    res = fit(
        "Y ~ lags(Z, 0)", df, design=tsx.Sequences(paths, equal=True), absorb="u + t", **PANEL
    )
    test = res.randomization_test(statistic=statistic, alternative="greater")
    assert test.exact and len(test.null_distribution) == 24
    assert test.pvalue == pytest.approx(1 / 24)


def test_a_crossover_is_the_two_sample_test_of_the_period_differences(rng):
    design = tsx.Sequences(["AB", "BA"], equal=True)
    df = table(sites(rng, 10, 2), design)
    res = fit("Y ~ lags(Z, 0)", df, design=design, **PANEL)
    change, ab = df.Y.diff()[df.t == 1].to_numpy(), (df.Z[df.t == 0] == "A").to_numpy()
    groups = change[ab] / 2, change[~ab] / 2
    total, textbook = res.total_effect(), stats.ttest_ind(*groups)
    assert total.effect == pytest.approx(groups[0].mean() - groups[1].mean())
    assert total.effect / total.std_err == pytest.approx(textbook.statistic, rel=0.01)
    exact = stats.permutation_test(groups, lambda a, b: a.mean() - b.mean(), n_resamples=252)
    assert res.randomization_test(statistic="difference").pvalue == pytest.approx(exact.pvalue)
    assert res.by_unit().mean.effect == pytest.approx(total.effect)


@pytest.mark.parametrize(
    ("paths", "n_units", "absorb"),
    [(["01", "10"], 12, None), (wedge(range(1, 5), 5), 16, None), (wedge(range(1, 5), 5), 14, "u")],
    ids=["crossover", "stepped wedge", "with a remainder"],
)
def test_intervals_cover_and_the_common_trend_does_not_widen_them(paths, n_units, absorb, rng):
    design, base = tsx.Sequences(paths, equal=True), sites(rng, n_units, len(paths[0]))
    res = fit("Y ~ lags(Z, 0)", table(base, design), design=design, absorb=absorb, **PANEL)
    assert_covers(study(res, base, [np.full(base.shape, 2.0)], 1500, rng), widest=1.2)


def test_it_is_saved_predicts_and_plans(rng):
    design = pickle.loads(pickle.dumps(tsx.Sequences(wedge(range(1, 5), 5), equal=True)))
    df = table(sites(rng, 8, 5), design)
    options = {"design": design, "before": "off", **PANEL}
    res = fit("Y ~ lags(Z, 1)", df, **options)
    loaded = pickle.loads(pickle.dumps(res))
    assert "equal=True" in repr(design) and "Absorbed: t, 5 cells" in words(loaded.summary())
    assert_same_fit(loaded.model.fit(), fit("Y ~ lags(Z, 1)", df, absorb="t", **options))
    assert_allclose(*(x.randomization_test().null_distribution for x in (res, loaded)))
    assert_allclose(loaded.predict(df), res.fittedvalues)
    history = table(sites(rng, 24, 5), design).drop(columns="Z")
    plan = tsx.power(
        "Y ~ lags(Z, 0)", history, effects=[2.0], absorb="u", n_sims=300, rng=0, **options
    )
    assert plan.power > 0.9 and 0.91 < plan.coverage < 0.99


def test_units_that_start_apart_share_the_periods_of_their_paths(rng):
    design = tsx.Sequences(["AB", "BA"], equal=True)
    df = table(sites(rng, 8, 2), design)
    res = fit("Y ~ lags(Z, 0)", df.assign(t=df.t + 3 * df.u), design=design, **PANEL)
    assert_same_fit(res, fit("Y ~ lags(Z, 0)", df, design=design, **PANEL))
    with pytest.raises(ValueError, match="absorbs the periods"):
        res.predict(df)


def test_unequal_numbers_are_refused_unless_blanks_explain_them(rng):
    design = tsx.Sequences(["AB", "BA"], equal=True)
    df = pd.DataFrame(
        {"u": np.arange(12) // 2, "Z": [*"AB" * 4, *"BA" * 2], "Y": rng.normal(size=12)}
    )
    with pytest.raises(ValueError, match="have 4, 2 units.*dropped out"):
        tsx.ols("Y ~ lags(Z, 0)", df, design=design, unit="u")
    assert fit("Y ~ lags(Z, 0)", df.assign(Z=df.Z[2:]), design=design, unit="u").nobs == 10
    with pytest.raises(ValueError, match="list a path twice"):
        tsx.Sequences(["AB", "BA"], [0.4, 0.6], equal=True)
