"""Lags that depend on each other, against enumeration and dense formulas."""

import itertools

import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from support import all_paths, experiment, past, quiet

import statsmodels_tsx as tsx

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels_tsx.DesignWarning")
RAMP = np.linspace(0.2, 0.7, 8)
FOURS = [
    (np.ravel(x), 1 / 36)
    for x in itertools.product(sorted(set(itertools.permutations([0, 0, 1, 1]))), repeat=2)
]


def mean_numerator(outcome, paths, window, K, **options):
    """Return the mean over all paths of the total's numerator, and the rows' always on less off."""
    z, chances = map(np.array, zip(*paths, strict=True))
    z = np.repeat(z, window, axis=1)
    y, some = outcome(z), len(z) * 3 // 7
    res = tsx.ols(f"Y ~ lags(Z, {K})", {"Y": y[some], "Z": z[some]}, window=window, **options).fit()
    instruments = res._problem.data.instruments({"Z": z}) / res.w.to_numpy()[:, None]
    by_row = chances @ (instruments.sum(axis=1) * y[:, K:])
    return by_row, (outcome(np.ones(z.shape[1])) - outcome(np.zeros(z.shape[1])))[K:]


@pytest.mark.parametrize(
    ("window", "K", "paths", "options"),
    [
        (3, 2, list(all_paths([0.5] * 8)), {"p": 0.5}),
        (2, 3, list(all_paths([0.2] * 8)), {"p": 0.2}),
        (3, 4, list(all_paths(RAMP)), {"p": np.repeat(RAMP, 3)}),
        (1, 2, FOURS, {"design": tsx.Blocked(4, 2)}),
        (3, 4, FOURS, {"design": tsx.Blocked(4, 2)}),
    ],
)
def test_in_every_row_the_numerator_is_unbiased_for_always_on_less_off(
    window, K, paths, options, rng
):
    level, *effects = rng.normal(size=(K + 2, 8 * window))

    def outcome(z):
        return 10 * level + sum(x * past(z, k) for k, x in enumerate(effects))

    assert_allclose(*mean_numerator(outcome, paths, window, K, **options), atol=1e-10)


def test_at_even_odds_and_within_a_window_effects_need_not_add_up(rng):
    a, b = rng.normal(size=(2, 24))

    def outcome(z):
        return np.exp(a * z + b * past(z, 1) * past(z, 3)) * (1 + past(z, 2))

    assert_allclose(*mean_numerator(outcome, list(all_paths([0.5] * 8)), 3, 3, p=0.5))


def held_panel(rng, chances):
    """Return 3 units of 20 windows of 3 rows, and each fitted row's window at lags 0 to 4."""
    df = experiment(60, units=3)
    df["Z"] = np.repeat(rng.choice(len(chances), 60, p=chances), 3)
    return df, df[df.t >= 4], (df.t[df.t >= 4].to_numpy()[:, None] - np.arange(5)) // 3


def assert_dense(res, rows, D, X, credit):
    C = np.column_stack([np.ones(len(rows)), rows.x])
    own, window = (rows.u, rows.t // 3), (rows.u * 100 + rows.t // 3).to_numpy()
    beta, cov, _ = oracles.design_covariance(rows.Y.to_numpy(), D, C, credit, own, 2, window, X)
    q, frame = D.shape[1], res.summary_frame()
    order, mine = np.argsort(beta[:q]), np.argsort(frame.effect.to_numpy())
    assert_allclose(frame.effect.iloc[mine], beta[order], rtol=1e-8)
    names = frame.index[mine]
    assert_allclose(res.cov_params().loc[names, names], cov[np.ix_(order, order)], atol=1e-10)


def at_lags(df, values):
    return np.column_stack([oracles.lagged(df, values, k)[df.t >= 4] for k in range(5)])


HELD = {"time": "t", "unit": "u", "window": 3}


def test_arms_under_windows_equal_their_dense_formula(rng):
    p = np.array([0.5, 0.3, 0.2])
    df, rows, flips = held_panel(rng, p)
    res = tsx.ols("Y ~ lags(Z, 4) + x", df, p=dict(enumerate(p)), **HELD).fit()
    X = np.hstack([at_lags(df, df.Z.eq(a) - p[a]) for a in (1, 2)])
    sigma = np.kron(np.diag(p[1:]) - np.outer(p[1:], p[1:]), np.eye(20))
    D = oracles.instruments(X, np.hstack([flips, flips + 20]), sigma)
    assert_dense(res, rows, D, X, lambda j, column: [(rows.u, flips[:, j % 5], column)])


def test_moderators_under_windows_equal_their_dense_formula(rng):
    df, rows, flips = held_panel(rng, [0.6, 0.4])
    res = tsx.ols("Y ~ lags(Z, 4) * x", df, p=0.4, **HELD).fit()
    X = at_lags(df, df.Z - 0.4)
    D, X = (
        np.hstack([x, x * rows.x.to_numpy()[:, None]])
        for x in (oracles.instruments(X, flips, 0.24 * np.eye(20)), X)
    )
    assert_dense(res, rows, D, X, lambda j, column: [(rows.u, flips[:, j % 5], column)])


def test_spillover_under_windows_equals_its_dense_formula(rng):
    df, rows, flips = held_panel(rng, [0.6, 0.4])
    formula = "Y ~ lags(Z, 4) + spillover(Z, {0: [1, 2], 1: [0], 2: [1]}, 4) + x"
    res = tsx.ols(formula, df, p=0.4, **HELD).fit()
    W, centred = (
        np.array([[0, 0.5, 0.5], [1, 0, 0], [0, 1, 0]]),
        df.Z.to_numpy().reshape(3, 60) - 0.4,
    )
    own, shares = (
        at_lags(df, centred.ravel()),
        [at_lags(df, W[df.u, j] * centred[j, df.t]) for j in range(3)],
    )
    variance = 0.24 * np.square(W).sum(axis=1)[rows.u, None]
    pieces = [oracles.instruments(x, flips, np.eye(20)) / variance for x in shares]

    def credit(j, column):
        if j < 5:
            return [(rows.u, flips[:, j], column)]
        return [(0 * rows.u + i, flips[:, j - 5], x[:, j - 5]) for i, x in enumerate(pieces)]

    D = np.hstack([oracles.instruments(own, flips, 0.24 * np.eye(20)), sum(pieces)])
    assert_dense(res, rows, D, np.hstack([own, sum(shares)]), credit)


@pytest.mark.parametrize("block", [1, 4])
def test_bias_term_under_windows_equals_its_dense_formula(block, rng):
    design, t = tsx.Blocked(4, 2) if block > 1 else tsx.Bernoulli(0.5), np.arange(4, 96)
    data = {"Y": rng.normal(size=96), "Z": np.repeat(design.draw(32, rng=rng), 3)}
    with quiet():
        res = tsx.ols("Y ~ lags(Z, 4)", data, design=design, window=3).fit()
    tau, flips = rng.normal(size=(92, 5)), (t[:, None] - np.arange(5)) // 3
    sigma = oracles.flip_covariance(np.full(32, 0.5), block)
    P = np.array([np.linalg.pinv(sigma[np.ix_(f, f)], 1e-9) @ sigma[np.ix_(f, f)] for f in flips])
    bread = np.linalg.inv(P.sum(axis=0))
    scores = np.einsum("tjk,tk->tj", P, tau - bread @ np.einsum("tjk,tk->j", P, tau))
    sums = np.column_stack([np.bincount(flips[:, k] // block, scores[:, k], 32) for k in range(5)])
    Q = oracles.kernel(np.zeros(32), np.arange(32), 2 // block)
    assert_allclose(res.bias_term(tau), bread @ sums.T @ Q @ sums @ bread.T, atol=1e-12)
    assert_allclose(res.bias_term(), 0, atol=1e-20)
