"""A study's standard error over its true error, measured precisely with few fits.

A fit is slow, and 150 of them give the true error only to 6%. But the estimates are nearly a linear
function of the slopes of the outcome on its lagged treatments, which are quick to compute. The
square of that function is a control variate: its mean comes from many more experiments than are
fitted. A poor approximation costs precision, which is measured, and adds no bias.
"""

import numpy as np
from support import past

TREATMENTS = ("Z", "W", "D")


def _stacked(experiments, name):
    return np.array([np.asarray(data[name]) for data in experiments])


def slopes(experiments, lags):
    """Return, for each experiment, a 1 and the slopes of Y on these lags of every treatment."""
    first, paths = experiments[0], []
    for name in TREATMENTS:
        if name in first:
            path = _stacked(experiments, name)
            paths += (
                [path == arm for arm in np.unique(path)[1:]] if path.dtype.kind == "U" else [path]
            )
    shape = (len(experiments), len(set(first["u"])) if "u" in first else 1, -1)
    paths = [(path - path.mean(axis=0)).reshape(shape) for path in paths]
    if "ring" in first:
        paths.append(paths[0][:, list(first["ring"].values())].mean(axis=2))
    columns = np.stack([past(path, k) for path in paths for k in range(lags + 1)], axis=1)
    columns = columns[..., lags:].reshape(*columns.shape[:2], -1)
    columns -= columns.mean(axis=2, keepdims=True)
    y = _stacked(experiments, "Y").reshape(shape)[..., lags:].reshape(len(columns), -1, 1)
    found = np.linalg.solve(columns @ columns.swapaxes(1, 2), columns @ y)[..., 0]
    return np.column_stack([np.ones(len(found)), found])


def width_ratios(errors, std_errs, predictors):
    """Return the root mean square of the standard errors over that of the errors, in logs.

    The first rows of `predictors` belong to the experiments that were fitted. There is a ratio for
    each column and, last, their mean; beside them, three Monte Carlo standard errors of each.
    """
    n = len(errors)
    predicted = np.square(predictors @ np.linalg.lstsq(predictors[:n], errors, rcond=None)[0])
    rest, claimed = np.square(errors) - predicted[:n], np.square(std_errs)
    true = predicted.mean(axis=0) + rest.mean(axis=0)
    # The delta method: each experiment's share in the log of the ratio of the two means.
    shares = -predicted / true / len(predicted)
    shares -= shares.mean(axis=0)
    fitted = (claimed / claimed.mean(axis=0) - rest / true) / n
    shares[:n] += fitted - fitted.mean(axis=0)

    def with_mean(x):
        return np.concatenate([x, x.mean(axis=-1, keepdims=True)], axis=-1) / 2

    logs = with_mean(np.log(claimed.mean(axis=0) / true))
    return logs, 3 * np.linalg.norm(with_mean(shares), axis=0)
