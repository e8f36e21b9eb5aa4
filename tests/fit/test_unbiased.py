import itertools

import numpy as np
import pytest
from batched import fit_many, judge
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from support import all_paths, experiment, monte_carlo_error, past

import statsmodels_tsx as tsx
from statsmodels_tsx.estimators import horvitz_thompson, method_of_moments

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels_tsx.DesignWarning")


def moments(fit, paths):
    """Return the mean and the covariance of the estimates, and their mean reported variance."""
    paths, chances = zip(*paths, strict=True)
    fits = [fit(path) for path in paths]
    params = np.array([res.params for res in fits])
    reported = np.average([res.bse**2 for res in fits], 0, chances)
    return np.average(params, 0, chances), np.cov(params.T, aweights=chances, ddof=0), reported


@pytest.mark.parametrize("step", [0, 1])
def test_horvitz_thompson_is_unbiased_over_all_paths(step):
    p, t = np.linspace(0.2, 0.7, 7), np.arange(7)

    def fit(z):
        y = t + (1 + t) * z * (1 + 2 * past(z, 1)) + past(z, 1)
        return horvitz_thompson("Y ~ lags(Z, 1) - 1", {"Y": y, "Z": z}, p=p, step=step).fit()

    # Flips in the path count as even odds; earlier ones keep their own.
    now = (1 + t) * (1 + 2 * (0.5 if step else past(p, 1)))
    assert_allclose(moments(fit, all_paths(p))[0], [now[step:].mean(), (2 + t)[1 + step :].mean()])


def test_horvitz_thompson_at_even_odds_is_a_mean_with_the_simple_bound():
    df = experiment(50)
    res = horvitz_thompson("Y ~ lags(Z, 2)", df, p=0.5).fit(cov_kwds={"maxlags": 0})
    terms = [((4 * past(df.Z, k) - 2) * (df.Y - df.Y.mean()))[k:] for k in range(3)]
    assert_allclose(res.params, [a.mean() for a in terms])
    assert_allclose(res.bse**2, [a @ a / len(a) ** 2 for a in terms])


def sustained(z, y, design, m=2):
    return horvitz_thompson(
        f"Y ~ lags(Z, {m}) - 1", {"Y": y, "Z": z}, design=design, sustained=True
    ).fit()


def test_sustained_effect_gives_the_check_values_of_the_minimax_design():
    design = tsx.RegularSwitchback.optimal(12, 2)
    paths = [(np.repeat(z, [4, 2, 2, 4]), chance) for z, chance in all_paths([0.5] * 4)]
    found = moments(
        lambda z: sustained(z, np.arange(1, 13) + z + past(z, 1) + past(z, 2), design), paths
    )
    assert_allclose(np.hstack(found), [3, 221.24, 228.48])


@pytest.mark.parametrize(
    ("points", "variance"),
    [([0, *range(4, 118, 2)], 26.659), (range(120), 33.668), (range(0, 120, 3), 27.808)],
)
def test_sustained_effect_has_the_published_variance_at_120_periods(points, variance):
    design, flip = (
        tsx.RegularSwitchback(points),
        np.searchsorted(points, np.arange(120), "right") - 1,
    )

    def estimate(*on):
        return sustained(np.isin(flip, on) * 1, np.full(120, 10.0), design).params.iloc[0]

    # The estimate is odd in the flips' signs s, and no term holds more than three flips in a row.
    # So it sums a_i s_i and b_i s_i s_(i+1) s_(i+2), and its variance sums their squares.
    count, none = len(points), estimate()
    single = np.array([estimate(i) - none for i in range(count)])
    apart = np.array(
        [estimate(i, i + 2) - none - single[i] - single[i + 2] for i in range(count - 2)]
    )
    triples = -apart / 4
    singles = single / 2 - np.convolve(triples, np.ones(3))
    assert singles @ singles + triples @ triples == pytest.approx(variance, abs=5e-4)


@pytest.mark.parametrize(
    ("design", "paths"),
    [
        (tsx.Bernoulli(0.3), list(all_paths([0.3] * 8))),
        (
            tsx.Blocked(4, 2),
            [
                (np.ravel(x), 1)
                for x in itertools.product(
                    sorted(set(itertools.permutations([0, 0, 1, 1]))), repeat=3
                )
            ],
        ),
    ],
    ids=["unequal odds", "blocks"],
)
def test_sustained_effect_is_unbiased_without_additivity_and_its_variance_is_bounded(design, paths):
    t = np.arange(len(paths[0][0]))
    mean, variance, bound = moments(
        lambda z: sustained(z, t + t * z * past(z, 1) - z, design, 1), paths
    )
    assert mean[0] == pytest.approx(t[1:].mean() - 1)
    assert bound[0] >= variance


@pytest.mark.parametrize("circular", [False, True])
def test_method_of_moments_is_unbiased_over_all_paths(circular, rng):
    g, e, shift = np.array([1.0, 0.6, -0.4]), rng.normal(size=8), np.roll if circular else past

    def fit(z):
        y = e + sum(g[k] * shift(z, k) for k in range(3))
        return method_of_moments(
            "Y ~ lags(Z, 2) - 1", {"Y": y, "Z": z}, p=0.5, circular=circular
        ).fit()

    mean, cov, _ = moments(fit, all_paths([0.5] * 8))
    assert_allclose(mean, g if circular else g * (8 - np.arange(3)) / 8)
    if circular:
        assert cov.sum() == pytest.approx(variance_of_total(g, e))
        z = np.array([1, 0, 0, 1, 1, 1, 0, 1])
        res = fit(z)
        resid = e + sum((g - res.params).iloc[k] * np.roll(z, k) for k in range(3))
        assert res.total_effect().std_err ** 2 == pytest.approx(
            variance_of_total(res.params.to_numpy(), resid)
        )


@pytest.mark.parametrize("value", ["no", None, 1])
def test_circular_must_be_true_or_false(value):
    with pytest.raises(ValueError, match="circular must be True or False"):
        method_of_moments("Y ~ lags(Z, 1)", experiment(), p=0.5, circular=value)


def variance_of_total(g, e):
    c = {d: sum(g[k + d] for k in range(3) if 0 <= k + d < 3) for d in (-2, -1, 1, 2)}
    noise = sum(g.sum() + 2 * np.roll(e, -k) for k in range(3))
    return sum(c[d] ** 2 + c[d] * c[-d] for d in c) / len(e) + noise @ noise / len(e) ** 2


def test_method_of_moments_counts_the_carryover_beyond_the_last_lag_in_its_error(rng):
    z = rng.integers(0, 2, (500, 500))
    y = lfilter([1], [1, -0.8], z + 0.1 * rng.normal(size=500))
    res = method_of_moments("Y ~ lags(Z, 1)", {"Y": y[0], "Z": z[0]}, p=0.5).fit()
    found = judge(*fit_many(res._procedure, {"Z": z}, y, np.eye(2)[1:], singly=True)[..., 0], 0.8)
    assert found.has_width(0.95, 1.1)
    assert found.coverage > 0.94 - monte_carlo_error(0.94, 500)


@pytest.mark.parametrize("size", [240, 120])
def test_sustained_effect_is_refused_with_fewer_than_three_blocks(size, rng):
    design = tsx.Blocked(size, size // 2)
    with pytest.raises(ValueError, match=f"three independent draws.*has {240 // size}"):
        sustained(design.draw(240, rng=rng), rng.normal(size=240), design, 1)


@pytest.mark.parametrize(
    "design", [tsx.Sequences([[0, 0, 1, 1], [1, 1, 0, 0]]), tsx.Stratified("unit")]
)
def test_the_sustained_effect_is_refused_where_the_chance_of_a_run_is_unknown(design, rng):
    z = design.draw(4, units=12, rng=rng).ravel()
    data = {"Y": rng.normal(size=48), "Z": z, "u": np.repeat(range(12), 4)}
    with pytest.raises(ValueError, match="sustained=True does not work with this design"):
        horvitz_thompson("Y ~ lags(Z, 1)", data, design=design, unit="u", sustained=True)
