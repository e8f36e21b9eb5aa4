"""The covariance of an adjusted fit, against a dense formula."""

import numpy as np
import oracles
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsmodels_tsx as tsx
from statsmodels_tsx.adjust.baseline import Baseline

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels_tsx.DesignWarning")

PERIODS = 96


def experiment(rng, sizes, window):
    """Return hourly rows whose effect is a share of a seasonal level."""
    u, t = np.indices((len(sizes), PERIODS)).reshape(2, -1)
    z = np.repeat(rng.integers(0, 2, len(t) // window), window)
    level = np.array(sizes)[u] * (1.3 + np.sin(2 * np.pi * t / 24))
    y = level * (1 + 0.3 * z + 0.02 * rng.normal(size=len(t)))
    when = pd.Timestamp("2026-03-02") + pd.to_timedelta(t, "h")
    return pd.DataFrame({"u": u, "t": t, "when": when, "Z": z, "Y": y})


def dense(df, baseline, K, window, L, take_out_level):
    """Return the effects and their covariance, given the baseline that the fit learnt."""
    fitted = (df.t >= K).to_numpy()
    rows, n = df[fitted], fitted.sum()
    X = np.column_stack([oracles.lagged(df, df.Z - 0.5, k)[fitted] for k in range(K + 1)])
    # Column i of `rest` is what the baseline leaves of a 1 in row i, for each lag.
    rest = baseline.remove(np.eye(n).reshape(n, -1, PERIODS - K))
    rest = np.broadcast_to(rest.reshape(n, -1, n), (n, K + 1, n))
    maps = [(np.eye(n) - 1 / n) @ rest[:, k].T for k in range(K + 1)]
    instruments = np.array([X[:, k] @ maps[k] for k in range(K + 1)])
    bread = np.linalg.inv(instruments @ X)
    effects = bread @ instruments @ rows.Y

    flips = pd.MultiIndex.from_arrays([df.u, df.t // window]).unique()
    own = flips.get_indexer(pd.MultiIndex.from_arrays([rows.u, rows.t // window]))
    count, constant = len(set(own)), np.ones((n, 1))
    taken = baseline.df * (1 + K * count / n / 3) / count / baseline.evenness
    inflation = (1 - oracles.leverage(constant, own)) / (1 - taken)
    inflation /= 1 - oracles.leverage(np.hstack([X, constant]), own)
    level, sums = baseline.level.ravel(), []
    # What the calendar takes from a lift that follows the level counts twice in the variance.
    calendar, lift = baseline.calendar, (level - level.mean()) * (X @ effects)
    kept = calendar.remove(calendar.layout.centre(lift.reshape(-1, PERIODS - K))).ravel()
    resids = [x @ (rows.Y - X @ effects) for x in maps]
    echo = (kept - lift + lift.mean()) * (kept @ resids[-1]) / (kept @ kept)
    for k in range(K + 1):
        flip = flips.get_indexer(pd.MultiIndex.from_arrays([rows.u, (rows.t - k) // window]))
        credit = flip == np.arange(len(flips))[:, None]
        scores = credit @ (X[:, k] * inflation * (resids[k] + (2**0.5 - 1) * echo))
        if take_out_level:  # The HC2 residuals of the flips' sums on their summed level.
            summed = (credit @ (level - level.mean()))[:, None]
            hat = summed @ np.linalg.pinv(summed)
            scores = (scores - hat @ scores) / np.sqrt(1 - np.diag(hat))
        sums.append(scores)
    weights = oracles.kernel(flips.get_level_values(0), flips.get_level_values(1), L)
    return effects, bread @ np.array(sums) @ weights @ np.transpose(sums) @ bread.T


@pytest.mark.parametrize(
    ("sizes", "K", "window", "adjust"),
    [
        ([100], 0, 1, "calendar"),
        ([100], 0, 3, "calendar"),
        ([100, 200, 800], 1, 1, "calendar"),
        ([100, 200, 800], 2, 1, "all"),
    ],
)
def test_the_spread_that_follows_the_level_is_no_error(sizes, K, window, adjust, rng, monkeypatch):
    learnt, learn = [], Baseline.fit

    def remember(*args, **kwargs):
        learnt.append(learn(*args, **kwargs))
        return learnt[-1]

    monkeypatch.setattr(Baseline, "fit", remember)
    df, L = experiment(rng, sizes, window), 2
    options = {"time": "when", "unit": "u", "window": window, "adjust": adjust}
    res = tsx.ols(f"Y ~ lags(Z, {K})", df, p=0.5, **options).fit(cov_kwds={"maxlags": L})
    names = [f"Z.L{k}" for k in range(K + 1)]

    effects, cov = dense(df, learnt[-1], K, window, L, take_out_level=True)
    assert_allclose(res.params[names], effects, rtol=1e-8)
    assert_allclose(res.cov_params().loc[names, names], cov, rtol=1e-8)
    assert res.total_effect().std_err == pytest.approx(np.sqrt(cov.sum()), rel=1e-8)
    # The case must be one in which the level matters.
    assert cov[0, 0] < 0.8 * dense(df, learnt[-1], K, window, L, take_out_level=False)[1][0, 0]
