"""The formulas of the method written densely and literally, sharing no code with the package."""

import numpy as np
import pandas as pd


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


def design_covariance(y, D, C, credit, own, L, window=None):
    """Return the estimates and covariance of (D, C), and the kurtosis c.

    ``credit(j, net)`` lists (series, position, values) for the pieces of effect column j, and
    `own` is the (series, position) of each row.
    """
    X, q = np.column_stack([D, C]), D.shape[1]
    inverse = np.linalg.inv(X.T @ X)
    beta = inverse @ X.T @ y
    A = np.linalg.lstsq(C, D, rcond=None)[0] if C.shape[1] else np.zeros((0, q))
    net = D - C @ A
    means, size = X, 1
    if window is not None:
        groups = pd.DataFrame(X).groupby(window)
        means, size = groups.transform("mean").to_numpy(), groups[0].transform("size").to_numpy()
    slack = 1 - size * np.einsum("ij,jk,ik->i", means, inverse, means)
    e = np.where(slack > 1e-8, (y - X @ beta) / np.maximum(slack, 1e-8), 0)

    sums = {}
    for j in range(X.shape[1]):
        for series, position, values in credit(j, net[:, j]) if j < q else [(*own, X[:, j])]:
            for key, score in zip(zip(series, position, strict=True), values * e, strict=True):
                sums.setdefault(key, np.zeros(X.shape[1]))[j] += score
    S = np.array(list(sums.values()))
    meat = S.T @ kernel(*zip(*sums, strict=True), L) @ S
    basis = np.column_stack([net, C])
    back = np.eye(X.shape[1])
    back[q:, :q] = -A
    bread = back @ np.linalg.inv(basis.T @ basis)
    return beta, bread @ meat @ bread.T, (len(y) * (D**4).sum(0) / (D**2).sum(0) ** 2).max()


def kernel_mass(L):
    return 2 * sum((1 - j / (L + 1)) ** 2 for j in range(1, L + 1))
