import io
import itertools
import sys

import numpy as np
import pytest
import rates
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import all_paths, assert_rate, assert_uniform, experiment, past, quiet

import statsmodels_tsx as tsx
from statsmodels_tsx.inference import redraws as batches

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels_tsx.DesignWarning")


def wald(res, names=None):
    mine = [res.model.exog_names.index(name) for name in names or res.w.index]
    effects = res._results.params[mine]
    return effects @ np.linalg.solve(res._results.cov_params(column=mine), effects)


def studentized_total(res):
    total = res.total_effect()
    return total.effect / total.std_err


def brute_force(fit, paths, statistics):
    """Return the statistics and the probabilities of the paths whose fit has a variance."""
    values, chances, accepted = [], [], []
    for path, chance in paths:
        try:
            res = fit(path)
        except ValueError:
            continue
        if np.isnan(res._results.bse).any():
            continue
        values.append([statistic(res) for statistic in statistics])
        chances.append(chance)
        accepted.append(path)
    return np.array(values).T, np.array(chances) / sum(chances), accepted


def tail(values, chances, observed):
    return chances[values >= observed - 1e-8 * abs(observed)].sum()


def test_exact_p_value_equals_a_loop_of_fits_over_all_paths_with_unequal_p(monkeypatch):
    monkeypatch.setattr(batches, "BATCH_NUMBERS", 100)  # so that the paths fill several tasks
    p = np.linspace(0.25, 0.7, 9)
    df = experiment(9, p)

    def fit(z):
        return tsx.ols("Y ~ lags(Z, 1)", {"Y": df.Y.to_numpy(), "Z": z}, p=p).fit()

    res = fit(df.Z.to_numpy())
    statistics = [wald, lambda r: wald(r, ["Z.L1"]), studentized_total]
    (joint, later, total), chances, _ = brute_force(fit, all_paths(p), statistics)
    test = res.randomization_test()
    assert test.exact and test.mc_error == 0
    assert test.pvalue == pytest.approx(tail(joint, chances, wald(res)), rel=1e-9)
    assert_allclose(np.sort(test.null_distribution), np.sort(joint), rtol=1e-6)
    assert res.randomization_test([1]).pvalue == pytest.approx(
        tail(later, chances, wald(res, ["Z.L1"]))
    )
    for side, turn in {"two-sided": abs, "greater": np.positive, "less": np.negative}.items():
        found = res.randomization_test(statistic="total", alternative=side).pvalue
        assert found == pytest.approx(tail(turn(total), chances, turn(studentized_total(res))))


def equally_likely(patterns, repeats, arrange=np.ravel):
    return [(arrange(np.array(x)), 1.0) for x in itertools.product(patterns, repeat=repeats)]


PAIR = [(0, 1), (1, 0)]
SMALL = {
    "every column of a moderated fit, on the logged outcome": (
        "np.log(Y) ~ lags(Z, 1) * x",
        {"p": 0.4, "window": 2},
        1,
        [(np.repeat(z, 2), chance) for z, chance in all_paths([0.4] * 7)],
    ),
    "an interaction and an exposure": (
        "Y ~ ztilde(Z):expo(Z, 1, 2, 'any') + expo(Z, 1, 2, 'any')",
        {"p": np.r_[[0.5] * 8, 0, 1, 0]},
        1,
        [(np.r_[z, 0, 1, 0], chance) for z, chance in all_paths([0.5] * 8)],
    ),
    "pairs": ("Y ~ lags(Z, 1)", {"design": tsx.Blocked(2, 1)}, 1, equally_likely(PAIR, 7)),
    "balanced": (
        "Y ~ lags(Z, 1)",
        {"design": tsx.Balanced(1)},
        2,
        equally_likely(PAIR, 7, lambda x: x.T.ravel()),
    ),
    "shared": (
        "Y ~ lags(Z, 0)",
        {"design": tsx.Bernoulli(0.3, cluster={0: 0, 1: 0})},
        2,
        [(np.tile(z, 2), chance) for z, chance in all_paths([0.3] * 7)],
    ),
    "spillover": (
        "Y ~ spillover(Z, {0: [1], 1: [0]}, 0)",
        {"p": 0.3},
        2,
        list(all_paths([0.3] * 8)),
    ),
    "arms": (
        "Y ~ lags(Z, 0) - 1",
        {"p": {0: 0.5, 1: 0.3, 2: 0.2}},
        1,
        [
            (np.array(z), np.prod([(0.5, 0.3, 0.2)[a] for a in z]))
            for z in itertools.product(range(3), repeat=5)
        ],
    ),
}


@pytest.mark.parametrize("name", SMALL)
def test_each_design_and_term_is_redrawn_as_a_loop_of_fits_would(name):
    formula, options, units, paths = SMALL[name]
    df = experiment(len(paths[0][0]) // units, units=units)
    data = {name: df[name].to_numpy() for name in "Yxtu"}

    def fit(z):
        return tsx.ols(formula, {**data, "Z": z}, time="t", unit="u", **options).fit()

    (values,), chances, accepted = brute_force(fit, paths, [wald])
    res = fit(accepted[len(accepted) * 3 // 7])
    test = res.randomization_test()
    assert test.exact and len(test.null_distribution) == len(accepted) > 30
    assert test.pvalue == pytest.approx(tail(values, chances, wald(res)), rel=1e-8)


@pytest.mark.parametrize("kind", ["HAC", "cluster", "CR3"])
def test_the_statistic_is_studentized_with_the_fits_own_covariance(kind):
    res = tsx.ols("Y ~ lags(Z, 1) + x", experiment(20, units=8), p=0.5, unit="u").fit(kind)
    assert res.randomization_test(n_resamples=9, rng=0).statistic == pytest.approx(wald(res))


def test_score_statistic_equals_its_formula():
    df = experiment(60, 0.3)
    res = tsx.ols("Y ~ lags(Z, 2) + x", df, p=0.3).fit()
    r = (df.Y - np.polyval(np.polyfit(df.x[2:], df.Y[2:], 1), df.x))[2:]
    sums = [past((df.Z - 0.3) / 0.21, k)[2:] @ r for k in range(3)]
    found = res.randomization_test(statistic="score", n_resamples=9, rng=0).statistic
    assert found == pytest.approx(np.square(sums).sum() / (r @ r / 0.21))


@pytest.mark.parametrize("name", rates.SHARP)
def test_size_under_the_sharp_null(name, rng):
    assert_uniform(rates.pvalues(rates.sharp_null(rng, 200, name)), resamples=59)


def test_size_under_the_weak_null_on_later_lags_with_a_large_effect_at_lag_0(rng):
    assert_uniform(rates.pvalues(rates.weak_null(rng, 200)), resamples=99)


@pytest.mark.parametrize("case", rates.RARE)
def test_interval_covers_with_rare_events_at_unbalanced_p(case, rng):
    # With about one event in the rare arm the interval nearly always covers, as few draws can show.
    draws, level = (150, 0.95) if case[0] > 1000 else (60, 0.99)
    assert_rate(rates.rare_events(rng, draws, *case), low=level)


def test_interval_covers_on_each_scale_when_treatment_moves_the_divisor(rng):
    assert_rate(rates.scale_intervals(rng, 25), low=0.95)


@pytest.mark.parametrize(("flip_outcome", "flip_arms"), [(0, 0), (0, 1), (1, 0), (1, 1)])
def test_no_event_in_the_rare_arm_does_not_rule_out_a_higher_rate(flip_outcome, flip_arms):
    t = np.arange(400)
    data = {"Y": (t % 40 == 1) ^ bool(flip_outcome), "Z": (t % 10 == 0) ^ bool(flip_arms)}
    with quiet():
        res = tsx.ols("Y ~ lags(Z, 0)", data, p=0.9 if flip_arms else 0.1).fit()
    ends = np.array(res.randomization_interval(n_resamples=1999, rng=0))
    highest_rate = 10 / 360 + max(ends * (-1) ** (flip_outcome + flip_arms))
    wilson = stats.binomtest(0, 40).proportion_ci(method="wilson").high
    assert wilson < highest_rate < 1.5 * wilson


@pytest.mark.parametrize("moderated", [False, True])
def test_interval_holds_exactly_the_effects_that_the_test_accepts(moderated):
    df = experiment(12, 0.5, seed=2)
    f = df.t / df.t.mean() if moderated else 1
    formula = "Y ~ lags(Z, 0)" + ":t" * moderated
    low, high = tsx.ols(formula, df, p=0.5).fit().randomization_interval(0.1)

    def pvalue(effect):
        res = tsx.ols(formula, df.assign(Y=df.Y - effect * df.Z * f), p=0.5).fit()
        return res.randomization_test(statistic="total").pvalue

    assert pvalue(low - 1e-5) <= 0.1 < pvalue(low + 1e-5)
    assert pvalue(high + 1e-5) <= 0.1 < pvalue(high - 1e-5)


def test_interval_is_unbounded_when_too_few_paths_exist():
    df = experiment(8).assign(Z=[0, 1, 1, 0, 0, 1, 0, 1])
    res = tsx.ols("Y ~ lags(Z, 0)", df, design=tsx.Blocked(2, 1)).fit()
    assert res.randomization_interval() == (-np.inf, np.inf)


def test_a_p_value_is_never_zero_even_without_noise():
    df = experiment(60).assign(Y=lambda d: 2.0 * d.Z)
    test = tsx.ols("Y ~ lags(Z, 1)", df, p=0.5).fit().randomization_test(n_resamples=199, rng=0)
    assert test.pvalue == 1 / 200
    assert test.mc_error == pytest.approx(np.sqrt(0.005 * 0.995 / 199))


def test_other_treatments_stay_as_observed():
    data = {"Y": experiment(7).Y.to_numpy(), "W": [0, 0, 1, 1, 0, 1, 0]}

    def fit(z):
        return tsx.ols("Y ~ ztilde(Z) + ztilde(W)", {**data, "Z": z}, p=0.5).fit()

    (values,), _, accepted = brute_force(fit, all_paths([0.5] * 7), [lambda r: wald(r, ["Z.L0"])])
    null = fit(accepted[9]).randomization_test(term="Z").null_distribution
    assert_allclose(np.sort(null), np.sort(values), rtol=1e-6)


def test_one_seed_gives_one_answer_for_any_number_of_workers():
    res = tsx.ols("Y ~ lags(Z, 3)", experiment(600), p=0.5).fit()
    one, two = (res.randomization_test([2, 3], n_resamples=3000, rng=5, n_jobs=n) for n in (1, 2))
    assert_array_equal(one.null_distribution, two.null_distribution)
    assert len(np.unique(one.null_distribution)) == 3000


@pytest.mark.parametrize("backend", ["multiprocessing", "threading", "sequential"])
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_every_back_end_of_joblib_gives_that_answer(backend):
    import joblib

    res = tsx.ols("Y ~ lags(Z, 3)", experiment(600), p=0.5).fit()
    with joblib.parallel_backend(backend):
        spread = res.randomization_test(n_resamples=3000, rng=5, n_jobs=2)
    alone = res.randomization_test(n_resamples=3000, rng=5, n_jobs=1)
    assert_array_equal(spread.null_distribution, alone.null_distribution)


@pytest.mark.extra
def test_draws_spread_over_a_dask_cluster():
    distributed = pytest.importorskip("distributed", reason="needs the engines extra")
    import joblib

    res = tsx.ols("Y ~ lags(Z, 3)", experiment(600), p=0.5).fit()
    cluster = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.Client(**cluster) as client, joblib.parallel_config(backend="dask"):
        spread = res.randomization_test(n_resamples=4000, rng=5, n_jobs=2)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0
    assert_allclose(
        spread.null_distribution, res.randomization_test(n_resamples=4000, rng=5).null_distribution
    )


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_on_a_terminal_and_not_in_a_log(terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(batches, "PATIENCE", 0)
    tsx.ols("Y ~ lags(Z, 1)", experiment(), p=0.5).fit().randomization_test(n_resamples=99)
    assert bool(stream.getvalue()) == terminal


def test_what_cannot_be_redrawn_says_so():
    df = experiment()
    with quiet():
        adaptive = tsx.ols("Y ~ lags(Z, 1)", df, design=tsx.Adaptive("p")).fit()
        dose = tsx.ols("Y ~ lags(x, 1, mean=0, var=1)", df).fit()
    for res, message in ((adaptive, "adaptive flips"), (dose, "tsx.Continuous")):
        with pytest.raises(ValueError, match=message):
            res.randomization_test()
    with pytest.raises(ValueError, match="statistic='total'"):
        tsx.ols("Y ~ lags(Z, 1)", df, p=0.5).fit().randomization_test(alternative="less")


def test_plot_shows_the_null_distribution_and_the_observed_value(pyplot):
    test = tsx.ols("Y ~ lags(Z, 1)", experiment(10), p=0.5).fit().randomization_test()
    (ax,) = test.plot().axes
    assert sum(bar.get_height() for bar in ax.patches) == pytest.approx(1)
    assert ax.lines[0].get_xdata()[0] == test.statistic


def test_the_difference_in_means_is_the_permutation_test():
    design, df = tsx.Blocked(10, 4), experiment(10).eval("Y = 1e-9 * Y")
    df["Z"] = design.draw(10, rng=0)
    res = tsx.ols("Y ~ lags(Z, 0) + x", df, design=design).fit()
    groups = df.Y[df.Z == 1], df.Y[df.Z == 0]
    scipy = stats.permutation_test(groups, lambda a, b: a.mean() - b.mean(), alternative="less")
    test = res.randomization_test(statistic="difference", alternative="less")
    assert (test.statistic / scipy.statistic, test.pvalue) == pytest.approx((1, scipy.pvalue))


def test_the_difference_of_an_arm_is_averaged_over_the_units_that_have_both():
    p = {"a": 0.4, "b": 0.3, "c": 0.3}
    df = experiment(4, units=12).assign(Z=tsx.Bernoulli(p).draw(48, rng=0))
    res = tsx.ols("Y ~ lags(Z, 0)", df, p=p, unit="u").fit()
    means = df.pivot_table("Y", "u", "Z")
    test = res.randomization_test(term="c", statistic="difference", n_resamples=9, rng=0)
    assert test.statistic == pytest.approx((means.c - means.a).mean())
    with pytest.raises(ValueError, match="takes no lags"):
        res.randomization_test([0], term="c", statistic="difference")
