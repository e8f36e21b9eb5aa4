import numpy as np
import pandas as pd
import pytest

import statsmodels_tsx as tsx
from statsmodels_tsx.analyses.metrics import fit_metric
from statsmodels_tsx.formula.inputs import Inputs, Options

DESIGN = tsx.Bernoulli({"off": 0.4, "a": 0.3, "b": 0.3})


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    z = rng.choice(["off", "a", "b"], 400, p=[0.4, 0.3, 0.3])
    n = rng.poisson(30 + 3 * (z == "a"))
    y = n * (10 + (z == "b") + rng.normal(size=400))
    return pd.DataFrame({"Z": z, "a fare": y, "a fare_sum": y, "a fare_count": n, "n": n})


@pytest.mark.parametrize("relative", [False, True])
@pytest.mark.parametrize(
    ("metric", "per"),
    [
        (tsx.Metric("x", "sum"), None),
        (tsx.Metric("x", "mean"), "n"),
        (tsx.Metric("x", "sum", per="n"), "n"),
    ],
)
def test_each_arm_has_the_total_of_ols_at_any_horizon(table, metric, per, relative):
    fit = fit_metric(Inputs("~ lags(Z, 1)", table, {}, Options(design=DESIGN)), "a fare", metric)
    assert len(fit.arms) == 2
    for lags in (None, 3):
        res = tsx.ols(f"Q('a fare') ~ lags(Z, {lags or 1})", table, design=DESIGN).fit()
        for arm in fit.arms:
            found = fit.total(arm, relative, lags)
            expected = res.total_effect(term=arm, relative=relative, per=per)
            assert found.pivot.interval(0.05) == pytest.approx(expected.conf_int())
            assert found.baseline == pytest.approx(expected.baseline)
    assert fit.by_horizon("a", relative).table.index[-1] == fit.longest_horizon()


def test_a_late_effect_on_a_mean_is_not_lost_in_the_noise_of_its_count():
    rng = np.random.default_rng(0)
    z, n = rng.integers(0, 2, 600), rng.integers(10, 200, 600)
    df = pd.DataFrame({"Z": z, "x_count": n})
    df["x_sum"] = n * (30 + 0.5 * np.roll(z, 1) + rng.normal(0, 0.5, 600))
    inputs = Inputs("x_sum ~ lags(Z, 0)", df, {}, Options(p=0.5))
    assert not fit_metric(inputs).warnings
    assert "lag" in fit_metric(inputs, "x", tsx.Metric("x", "mean")).warnings[0]
