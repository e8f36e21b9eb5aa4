"""Many experiments under one design, fitted as a batch."""

import itertools

import numpy as np
import pandas as pd
from batched import fit_many, judge
from scipy import signal
from support import monte_carlo_error, past, quiet

import statsmodels_tsx as tsx


def seasonal(rng, n_periods, n_units=1):
    """Return an outcome with a daily curve and persistent noise, in units of unequal size."""
    curve = 20 + 10 * np.sin(np.arange(n_periods) * np.pi / 12)
    noise = signal.lfilter([1], [1, -0.5], rng.normal(size=(n_units, n_periods)))
    return curve * np.linspace(1, 2, n_units)[:, None] + noise


def table(base, design, window=1, seed=0):
    """Return the outcome as a frame, with a treatment from the design that has no effect."""
    (unit, time), (n_units, n_periods) = np.indices(base.shape), base.shape
    z = design.draw(n_periods // window, units=n_units, rng=seed).repeat(window, axis=1)
    return pd.DataFrame({"Y": base.ravel(), "Z": z.ravel(), "u": unit.ravel(), "t": time.ravel()})


def fit(formula, df, **options):
    with quiet():
        return tsx.ols(formula, df, **options).fit()


def procedure_of(res):
    return res._state.source.procedure


def all_draws(res):
    """Return every path of rows that the fit's design lists, and its probability."""
    flips = procedure_of(res).data.flips["Z"]
    paths, chances = flips.sampler.paths(np.arange(round(np.exp(flips.sampler.log_count))))
    return flips.spread(paths), chances


def study(res, base, effects, draws, rng, term=None):
    """Return the measures of the first arm's total, on fresh paths of the fit's design.

    `base` is units by periods, and `effects` holds such an array for each lag.
    """
    procedure = procedure_of(res)
    data, flips = procedure.data, procedure.data.flips["Z"]
    paths = flips.spread(flips.sampler.draw(rng, draws))
    on = (paths == 1).reshape(draws, *base.shape)
    y = (base + sum(x * past(on, k) for k, x in enumerate(effects))).reshape(draws, -1)
    found = fit_many(procedure, {"Z": paths}, y, data.parameters.curve(term).total()[None])
    return judge(*found[..., 0], sum(effects).ravel()[data.rows].mean())


def assert_covers(measures, widest):
    """Assert 95% coverage, and standard errors from the truth to `widest` times that."""
    error = monte_carlo_error(0.95, measures.draws)
    assert 0.945 - error < measures.coverage < 0.96 + error, measures
    assert measures.has_width(1, widest), measures


def assert_rows_weigh_alike(data):
    """Assert, over all paths, that each arm's instruments answer to that arm's total alone."""
    flips = data.flips["Z"]
    paths, chances = flips.sampler.paths(np.arange(round(np.exp(flips.sampler.log_count))))
    paths, rows = flips.spread(paths), np.arange(len(flips.observed))[data.rows]
    raw = np.linalg.inv(data.parameters.rescaling).T @ data.instruments({"Z": paths})
    assert np.abs(np.tensordot(chances, raw, 1)).max() < 1e-8 and data.total_seen.any()
    for curve, arm in itertools.product(range(len(flips.arms) - 1), range(1, len(flips.arms))):
        summed = data.parameters.curves[curve].total() @ raw
        for k in range(data.parameters.last_lag + 1):
            weight = chances @ (summed * (paths[:, rows - k] == arm))
            expected = (arm == curve + 1) * (np.resize(flips.variance(arm), len(paths[0])) > 0)
            seen = data.total_seen
            np.testing.assert_allclose(weight[seen], expected[rows - k][seen], atol=1e-7)
