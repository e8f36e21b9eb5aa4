"""Data and assertions that many tests share."""

import contextlib
import itertools
import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import statsmodels_tsx as tsx

ROOT = Path(__file__).resolve().parents[1]
DATA = os.environ.get("TSX_DATA")


def has_real_data(name):
    return bool(DATA) and (Path(DATA) / name).exists()


def real_data(name):
    if not has_real_data(name):
        pytest.skip(f"{name} is not distributed; set TSX_DATA to the folder that holds it")
    return pd.read_csv(Path(DATA) / name)


def past(values, k):
    """Return the values k periods earlier along the last axis, with 0 before the start."""
    values = np.asarray(values, dtype=float)
    out = np.zeros(values.shape)
    out[..., k:] = values[..., : values.shape[-1] - k]
    return out


def experiment(n=120, p=0.5, seed=0, units=None):
    """Return a series or panel with effects 1 and 0.5, and controls x and g."""
    rng = np.random.default_rng(seed)
    shape = (units or 1, n)
    p = np.broadcast_to(p, shape)
    z, x = (rng.random(shape) < p).astype(int), rng.normal(size=shape)
    y = 3 + z + 0.5 * past(z, 1) + 0.7 * x + rng.normal(size=shape)
    unit, time = np.indices(shape)
    columns = {
        "Y": y,
        "Z": z,
        "p": p,
        "x": x,
        "t": time,
        "u": unit,
        "g": rng.choice([*"abc"], shape),
    }
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def varying_p(n):
    return 0.5 + 0.2 * np.sin(np.arange(n) / 7)


def all_paths(p):
    """Yield every path of independent flips with its probability."""
    p = np.asarray(p)
    for path in itertools.product((0, 1), repeat=len(p)):
        path = np.array(path)
        yield path, np.where(path, p, 1 - p).prod()


@contextlib.contextmanager
def quiet():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tsx.DesignWarning)
        yield


def words(summary):
    """Return a summary without its line breaks."""
    return " ".join(str(summary).split())


def unlabelled(res):
    """Return results that give arrays, if they can: labels are a fifth of a short fit's cost."""
    return getattr(res, "_results", res)


def assert_same_fit(one, other, rtol=1e-9):
    a, b = one.summary_frame(), other.summary_frame()
    np.testing.assert_allclose(a.to_numpy(), b.to_numpy(), rtol=rtol, atol=1e-12)
    assert one.nobs == other.nobs


def monte_carlo_error(rate, draws):
    """Return three standard errors of a share: a true claim fails once in 700 seeds."""
    return 3 * np.sqrt(rate * (1 - rate) / draws)


def assert_rate(hits, low=0.0, high=1.0):
    """Assert that each column's share of hits lies in a range, up to Monte Carlo error."""
    hits = np.asarray(hits, dtype=float)
    rate = hits.mean(axis=0)
    assert np.all(rate >= low - monte_carlo_error(low, len(hits))), rate
    assert np.all(rate <= high + monte_carlo_error(high, len(hits))), rate


def assert_uniform(pvalues, resamples=None):
    """Assert that each column's p-values, of a true hypothesis, are neither small nor large.

    The share below 5% is too noisy to show a test that never rejects. Fisher's mean of -log p shows
    that, and shows one that rejects too often with half the draws. A randomization test's p-values
    are multiples of 1 / (resamples + 1).
    """
    pvalues = np.asarray(pvalues, dtype=float)
    assert_rate(pvalues <= 0.05, high=0.05)
    mean = spread = 1.0
    if resamples:
        possible = -np.log(np.arange(1, resamples + 2) / (resamples + 1))
        mean, spread = possible.mean(), possible.std()
    found = -np.log(pvalues).mean(axis=0)
    assert np.all(abs(found - mean) <= 3 * spread / np.sqrt(len(pvalues))), found
