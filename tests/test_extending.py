"""A design and an estimator that the package has never seen, written here alone."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import assert_rate, experiment, past

import statsmodels_tsx as tsx
from statsmodels_tsx.designs.grouped import FixedCount
from statsmodels_tsx.fit.equation import Scores, Solution
from statsmodels_tsx.fit.regressions import Estimator, needs_plain_lags
from statsmodels_tsx.results.model import EstimatorModel


class TwosAndFours(FixedCount):
    """Blocks of two and of four flips by turns, half of each treated."""

    def _groups(self, grid):
        cycle, place = np.divmod(grid.flip_index, 6)
        group = 2 * cycle + (place >= 2)
        size = np.resize([2, 4], group.max() + 1)
        return group, np.where(place < 2, place, place - 2), size, size // 2


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("lags(Z, [1])", "skips"),
        ("lags(Z, 1, order=2)", "depend on each other"),
        ("expo(Z, 0, 1)", "must be independent"),
        ("lags(Z, 1) + lag(Y, 4)", r"lag\(Y, 5\)"),
        ("lags(1 - Z * 0, 0)", "could not have produced"),
    ],
)
def test_a_new_design_gets_the_refusals_of_dependent_flips(right, message):
    df = experiment(60).assign(Z=TwosAndFours().draw(60, rng=0))
    with pytest.raises(ValueError, match=message):
        tsx.ols(f"Y ~ {right}", df, design=TwosAndFours())


# One sound fit in a thousand draws this warning, and here are 400.
@pytest.mark.filterwarnings("ignore:.* before Z takes effect")
def test_a_new_design_gets_intervals_that_gain_from_its_blocks(rng):
    design, base = TwosAndFours(), 0.1 * np.arange(180) + rng.normal(size=180)
    found = []
    for _ in range(400):
        z = design.draw(180, rng=rng)
        total = (
            tsx.ols("Y ~ lags(Z, 0)", {"Y": base + z, "Z": z}, design=design).fit().total_effect()
        )
        found.append((total.effect, total.std_err, *total.conf_int()))
    effect, std_err, low, high = np.transpose(found)
    assert_rate((low < 1) & (high > 1), 0.94, 0.96)
    assert np.sqrt(np.mean(std_err**2)) / effect.std() == pytest.approx(1, abs=3 / np.sqrt(800))


def test_a_new_design_gets_its_exact_randomization_test(rng):
    pairs, fours = ({*itertools.permutations([0, 1] * half)} for half in (1, 2))
    paths = np.array([sum(x, ()) for x in itertools.product(pairs, fours, pairs, fours)])
    y = rng.normal(size=12) + paths[7]
    res = tsx.ols("Y ~ lags(Z, 0)", {"Y": y, "Z": paths[7]}, design=TwosAndFours()).fit()
    test, sums = res.randomization_test(statistic="score"), np.abs((paths - 0.5) @ y)
    assert test.exact and len(test.null_distribution) == 144
    assert test.pvalue == pytest.approx(np.mean(sums >= sums[7] - 1e-9))


class DifferenceInMeans(Estimator):
    """For each lag, the mean outcome after treatment less that after none."""

    name = "difference in means"

    def check(self, data):
        needs_plain_lags(data, self.name)

    def solve(self, data, paths, outcome):
        on = np.stack([paths["Z"][:, data.lagged.source[x.newest]] for x in data.parts], axis=1)
        share, y = np.clip(on.mean(axis=-1, keepdims=True), 1e-9, 1 - 1e-9), outcome[data.rows]
        weights = (on / share - (1 - on) / (1 - share)) / data.n
        effects, (batch, q, _) = weights @ y, on.shape
        resid = y - y.mean() - effects[..., None] * (on - share)
        scores = tuple(Scores(weights[:, [k]], resid[:, k], [k]) for k in range(q))
        return Solution(effects, np.tile(np.eye(q), (batch, 1, 1)), scores, np.ones(batch, bool))


def differences(formula, df):
    return EstimatorModel.of(DifferenceInMeans(), formula, df, {}, {"p": 0.5})


def test_a_new_estimator_gets_refusals_covariances_and_tests():
    df = experiment(200)
    with pytest.raises(ValueError, match="difference in means takes plain lags"):
        differences("Y ~ ztilde(Z):x", df)
    res = differences("Y ~ lags(Z, 1)", df).fit(cov_kwds={"maxlags": 0})
    for k in (0, 1):
        arms = df.Y[1:].groupby(past(df.Z, k)[1:])
        assert res.params.iloc[k] == pytest.approx(arms.mean().diff().iloc[1])
        assert res.bse.iloc[k] ** 2 == pytest.approx((arms.var(ddof=0) / arms.size()).sum())
    assert res.check_design().passed.all() and "difference in means" in str(res.summary())


def test_a_new_estimator_gets_its_exact_randomization_test():
    df = experiment(8, seed=1)

    def statistic(z):
        arms = df.Y.to_numpy()[z == 1], df.Y.to_numpy()[z == 0]
        return np.diff([x.mean() for x in arms])[0] ** 2 / sum(x.var() / len(x) for x in arms)

    null = np.array(
        [statistic(np.array(z)) for z in itertools.product((0, 1), repeat=8) if 0 < sum(z) < 8]
    )
    test = differences("Y ~ lags(Z, 0)", df).fit(cov_kwds={"maxlags": 0}).randomization_test()
    assert_allclose(np.sort(test.null_distribution), np.sort(null))
    assert test.pvalue == pytest.approx(np.mean(null >= statistic(df.Z.to_numpy()) - 1e-9))


@pytest.mark.parametrize(
    "name", ["horvitz_thompson", "local_projections", "marginal", "method_of_moments", "wls"]
)
def test_every_estimator_of_one_series_tests_hypotheses_and_redraws_as_a_loop_of_fits_does(name):
    df, make = experiment(40), getattr(tsx.estimators, name)
    res = make("Y ~ lags(Z, 1)", df, p=0.5).fit()
    total, test = res.total_effect(), res.t_test("Z.L0 + Z.L1")
    assert_allclose([test.effect[0], test.sd[0]], [total.effect, total.std_err])
    assert_allclose([test.pvalue, *test.conf_int()[0]], [total.pvalue, *total.conf_int()])
    main = tsx.ols("Y ~ lags(Z, 1)", df, p=0.5).fit()
    pd.testing.assert_series_equal(res.check_design().passed, main.check_design().passed)

    # With six flips left to chance all 64 paths are listed, so each can be fitted by hand.
    df = df.assign(p=np.where(df.t % 7 == 3, 0.5, df.Z))
    if name in ("horvitz_thompson", "method_of_moments"):
        df = df[:6].assign(p=0.5)
    loop = []
    for path in itertools.product((0, 1), repeat=6):
        z = df.Z.mask(df.p == 0.5, pd.Series(path, df.index[df.p == 0.5]))
        try:
            total = make("Y ~ lags(Z, 0)", df.assign(Z=z), p="p").fit().total_effect()
        except ValueError:
            continue
        loop.append(total.effect / total.std_err)
    null = make("Y ~ lags(Z, 0)", df, p="p").fit().randomization_test(statistic="total")
    assert_allclose(np.sort(null.null_distribution), np.sort(loop), atol=1e-9)
