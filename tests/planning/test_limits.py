"""Sizes that no machine could hold are refused before anything is allocated."""

import tracemalloc

import numpy as np
import pytest

import statsmodels_tsx as tsx

COIN = tsx.Bernoulli(0.5)
SERIES = {"Y": np.sin(np.arange(200.0) ** 2), "Z": COIN.draw(200, rng=0)}


def fit(rows=200):
    return tsx.ols("Y ~ lags(Z, 0)", {k: x[:rows] for k, x in SERIES.items()}, p=0.5).fit()


def power(**keywords):
    return tsx.power("Y ~ lags(Z, 0)", SERIES, effects=[1], p=0.5, **keywords)


CALLS = {
    "n_periods": lambda n: COIN.draw(n),
    "unit": lambda n: COIN.draw(2, units=n),
    "units": lambda n: COIN.draw(2, units=range(n)),
    "fewer units": lambda n: tsx.schedule(COIN, "2026-03-02", "2026-03-09", "1D", units=n),
    "n_sims": lambda n: power(n_sims=n),
    "n_periods=.* too large": lambda n: power(n_periods=n),
    "n_units=.* too large": lambda n: power(n_units=n),
    "n_resamples": lambda n: fit().randomization_test(n_resamples=n),
    "n_resamples asks": lambda n: fit().randomization_interval(n_resamples=n),
}


@pytest.mark.parametrize("size", [10**9, 10**18])
@pytest.mark.parametrize("named", CALLS)
def test_a_billion_is_refused_in_little_memory(named, size):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=named):
            CALLS[named](size)
        assert tracemalloc.get_traced_memory()[1] < 2e7
    finally:
        tracemalloc.stop()


@pytest.mark.filterwarnings("ignore::statsmodels_tsx.DesignWarning")
def test_any_n_resamples_will_do_if_the_paths_are_few_enough_to_list():
    exact = fit(10).randomization_test(n_resamples=1024).pvalue
    assert fit(10).randomization_test(n_resamples=10**9).pvalue == exact
