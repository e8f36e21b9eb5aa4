import tracemalloc

import numpy as np
import pandas as pd
import pytest
from support import experiment

import statsmodels_tsx as tsx
from statsmodels_tsx.formula.coding import specify_columns
from statsmodels_tsx.terms.normalized import NormalizedTreatment


@pytest.fixture(scope="module")
def long():
    t = np.arange(200_000)
    z = np.random.default_rng(0).integers(0, 2, len(t))
    return pd.DataFrame({"Y": np.sin(t), "Z": z, "shop": t % 3000, "hour": t % 24})


@pytest.mark.parametrize(
    ("right", "remedy"),
    [
        ("lags(Z, 1999)", "fewer lags or coarser periods"),
        ("lags(Z, 5000)", "fewer lags.*coarser periods"),
        ("lags(Z, 2) + C(shop)", r"'C\(shop\)' has 3,000 levels.*absorb="),
        ("lags(Z, 2) + C(shop):C(hour)", r"'C\(shop\)' has 3,000 levels.*absorb="),
        ("lags(Z, 2) * C(shop)", "3,000 levels.*fewer levels"),
        ("lags(Z, 80):C(hour)", "24 levels.*fewer lags"),
    ],
)
def test_an_absurd_size_is_refused_before_memory_is_taken(long, right, remedy):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=remedy):
            tsx.ols(f"Y ~ {right}", long, p=0.5)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 30 * 8 * len(long)


def test_the_limit_counts_the_columns_as_they_are_coded():
    df = experiment(3000).assign(g=lambda d: d.t % 3)
    with pytest.raises(ValueError, match="2,000 effect columns"):
        tsx.ols("Y ~ lags(Z, 700):C(g)", df, p=0.5)


@pytest.mark.parametrize(("rows", "K"), [(10**7, 20), (10**6, 300), (31 * 1440, 1440)])
def test_a_large_fit_that_makes_sense_gets_its_columns(rows, K):
    ztilde = NormalizedTreatment(None, "Z", "Z", None, None)
    products = {"effects": [((ztilde, k),) for k in range(K + 1)]}
    assert len(specify_columns(((), ("effects",)), products, {}, slice(0, rows))) == K + 2


def test_one_formula_is_coded_anew_when_its_variables_change():
    df = experiment()

    def names(K, data, p=0.5):
        return list(tsx.ols("Y ~ lags(Z, K) + x", data, p=p).fit().params.index)

    assert names(0, df) == ["Intercept", "Z.L0", "x"]
    assert names(1, df) == ["Intercept", "Z.L0", "Z.L1", "x"]
    assert names(0, df.assign(x=df.g)) == ["Intercept", "x[T.b]", "x[T.c]", "Z.L0"]
    arms = dict.fromkeys("abc", 1 / 3)
    assert names(0, df.assign(Z=df.g), arms) == ["Intercept", "Z[T.b].L0", "Z[T.c].L0", "x"]
