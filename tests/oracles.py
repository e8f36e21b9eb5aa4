"""The formulas of the method written densely and literally, sharing no code with the package."""

from collections import defaultdict

import numpy as np
import pandas as pd
from scipy import linalg, optimize, stats


def lagged(df, values, k):
    """Return the values at time t - k in the same unit u, by looking each row up."""
    table = dict(zip(zip(df.u, df.t, strict=True), values, strict=True))
    return np.array([table.get((u, t - k), np.nan) for u, t in zip(df.u, df.t, strict=True)])


def hand_columns(df, K, rows=None):
    """Return the fitted rows, the normalized treatment at lags 0..K in them, and w."""
    v = (df.p * (1 - df.p)).to_numpy()
    precision = np.divide(1, v, out=np.zeros(len(v)), where=v > 0)
    tilde = np.column_stack([lagged(df, (df.Z - df.p) * precision, k) for k in range(K + 1)])
    keep = ~np.isnan(tilde).any(axis=1) & df.Y.notna().to_numpy()
    keep = keep if rows is None else keep & np.asarray(rows)
    by_lag = [lagged(df, precision, k)[keep] for k in range(K + 1)]
    return keep, tilde[keep], np.array([1 / x[x > 0].mean() for x in by_lag])


def kernel(series, position, L):
    series, position = np.asarray(series), np.asarray(position)
    weights = np.maximum(1 - np.abs(position[:, None] - position) / (L + 1), 0)
    return weights * (series[:, None] == series)


def paper(Y, Z, p, K):
    """Return Lin and Ding's estimate and covariance."""
    T = len(Y)
    v = p * (1 - p)
    X = np.array([[(Z[t - k] - p[t - k]) / v[t - k] for k in range(K + 1)] for t in range(K, T)])
    w = np.array([1 / np.mean([1 / v[t - k] for t in range(K, T)]) for k in range(K + 1)])
    tilde = np.linalg.solve(X.T @ X, X.T @ Y[K:])
    U = np.diag(Y[K:] - X @ tilde)
    Q, inverse = kernel(np.zeros(T - K), np.arange(T - K), int(T**0.25)), np.linalg.inv(X.T @ X)
    return tilde / w, inverse @ X.T @ U @ Q @ U @ X @ inverse / np.outer(w, w)


def leverage(columns, window=None):
    """Return each row's leverage; under windows, its window's size times that of its mean row."""
    means, size = columns, 1
    if window is not None:
        groups = pd.DataFrame(columns).groupby(window)
        means, size = groups.transform("mean").to_numpy(), groups[0].transform("size").to_numpy()
    return size * np.einsum("ij,jk,ik->i", means, np.linalg.inv(columns.T @ columns), means)


def design_covariance(y, D, C, credit, own, L, window=None, X=None, centre=None):
    """Return the estimates and covariance of (effects, controls), and the concentration c.

    D holds the instruments and X the regressors, by default the same. ``credit(j, column)`` lists
    (series, position, values) for the pieces of instrument j, and `own` is the (series, position)
    of each row. ``centre(j, residuals)`` may give column j's sums instead, as a dict.
    """
    X, q = D if X is None else X, D.shape[1]
    A = np.linalg.lstsq(C, X, rcond=None)[0] if C.shape[1] else np.zeros((0, q))
    both = np.column_stack([X, C])
    beta = np.linalg.solve(np.column_stack([D, C]).T @ both, np.column_stack([D, C]).T @ y)

    slack, room = 1 - leverage(both, window), 1 - leverage(C, window)
    e = np.where(room > 1e-8, (y - both @ beta) / np.maximum(slack, 1e-8), 0)
    columns, c = [], 1
    for j in range(both.shape[1]):
        sums, weights = defaultdict(float), defaultdict(float)
        for series, position, values in credit(j, D[:, j]) if j < q else [(*own, both[:, j])]:
            for key, x, r in zip(
                zip(series, position, strict=True), values, e * room if j < q else e, strict=True
            ):
                sums[key] += x * r
                weights[key] += x * x
        columns.append(centre(j, e * room) if centre and j < q else sums)
        a = np.array(list(weights.values()))
        c = max(c, len(a) * (a @ a) / a.sum() ** 2) if j < q else c
    keys = sorted(set().union(*columns))
    S = np.array([[sums.get(key, 0) for sums in columns] for key in keys])
    meat = S.T @ kernel(*zip(*keys, strict=True), L) @ S
    back = np.eye(both.shape[1])
    back[q:, :q] = -A
    bread = back @ linalg.block_diag(np.linalg.inv(D.T @ (X - C @ A)), np.linalg.inv(C.T @ C))
    return beta, bread @ meat @ bread.T, c


def instruments(X, flips, cov):
    """Return pinv(Sigma_t) X_t, given each row's flips by lag and the covariance of all flips."""
    return np.array(
        [np.linalg.pinv(cov[np.ix_(f, f)], 1e-9) @ x for x, f in zip(X, flips, strict=True)]
    )


def flip_covariance(p, block=1):
    """Return the covariance of flips with these probabilities, in blocks with a fixed count."""
    v, group = p * (1 - p), np.arange(len(p)) // block
    others = (group[:, None] == group) & ~np.eye(len(p), dtype=bool)
    return np.diag(v) - others * v / max(block - 1, 1)


def kernel_mass(L):
    return 2 * sum((1 - j / (L + 1)) ** 2 for j in range(1, L + 1))


def score_interval(y, z, p, K, L, g, alpha=0.05):
    """Return the score interval and p-value of g times the effects, for one series of coins."""
    T, v = len(y), p * (1 - p)
    D = np.column_stack([z[K - k : T - k] - p for k in range(K + 1)])
    net, both = D - D.mean(axis=0), np.column_stack([D, np.ones(T - K)])
    bread = np.linalg.inv(net.T @ net)
    effects = bread @ net.T @ y[K:]
    resid = y[K:] - y[K:].mean() - net @ effects

    def by_flip(values):
        """Return for each effect and flip the sum of the values that the flip multiplies."""
        return bread @ np.array([np.pad(values, (K - k, k)) for k in range(K + 1)])

    each = by_flip(resid * (1 - 1 / (T - K)) / (1 - leverage(both))) * (z - p)
    S, U = g @ each, g @ by_flip(resid)
    X = g @ by_flip(net @ (each @ S / (S @ S))) * (z - p)
    distance = abs(np.arange(T)[:, None] - np.arange(T))
    near = (distance > 0) & (distance <= L)
    E, N = S @ near @ S, 2 * S**2 @ near @ S**2
    V = S @ S + (max(0, E - N / E) if E > 0 else 0)
    C = S @ X - 0.38 * (v * (1 - 2 * p) * U**3).sum() / (v * U**2).sum()
    flips = 1 / (X @ X)
    t = stats.t(max(1, flips - max(2, flips * (K + 2) / (T - K))))

    def pvalue(theta):
        d = g @ effects - theta
        return 2 * t.sf(abs(d) / np.sqrt(max(V + 2 * C * d, V / 4)))

    reach = [g @ effects + x * np.sqrt(V) for x in (-100, 100)]
    ends = [optimize.brentq(lambda x: pvalue(x) - alpha, g @ effects, far) for far in reach]
    return *ends, pvalue(0)
