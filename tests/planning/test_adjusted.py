"""Plans whose analysis has ``adjust=``."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from studies import noise
from support import quiet

import statsmodels_tsx as tsx
from statsmodels_tsx.planning import plan as trials

FORMULA, OPTIONS = "Y ~ lags(Z, 0)", {"p": 0.5, "time": "t", "unit": "u", "adjust": "auto"}


def cities(days, y, units=2):
    u, k = (x.ravel() for x in np.indices((units, 24 * days)))
    t = pd.Timestamp("2026-03-02") + pd.to_timedelta(k, "h")
    return pd.DataFrame({"Y": 50 + 10 * np.sin(k * np.pi / 12) + y.ravel(), "u": u, "t": t})


@pytest.mark.parametrize("scale", [{}, {"relative": True}, {"per": "n"}])
def test_simulations_follow_real_fits_whose_history_is_the_periods_before(scale, rng, monkeypatch):
    df = cities(9, noise(216, 0.7, (2,))).assign(n=2.0)
    now, before = df[df.t >= "2026-03-08"], df[df.t < "2026-03-08"]
    size, gaps = now.Y if "relative" in scale else 2 if scale else 1, []
    for z in rng.integers(2, size=(8, 144), dtype=np.uint8):
        monkeypatch.setattr(trials, "draw_paths", lambda *args, z=z: {"Z": z[None]})
        options = {"effects": [0.02], "n_periods": "3D", "n_sims": 1, **scale, **OPTIONS}
        found = tsx.power(FORMULA, df, **options)
        with quiet():
            real = now.assign(Z=z, Y=now.Y + 0.02 * z * size)
            total = tsx.ols(FORMULA, real, history=before, **OPTIONS).fit().total_effect(**scale)
        gaps.append((found.total + found.bias - total.effect) / total.std_err)
    # The real fit learns its baseline from the path too, and the plan from the history alone.
    assert np.sqrt(np.mean(np.square(gaps))) < 0.15


@pytest.mark.parametrize("size", [{"n_periods": "28D"}, {"n_units": 4}])
def test_the_baseline_learns_the_season_and_not_a_rows_own_copy(size, rng):
    df = cities(14, rng.normal(size=672))
    found = tsx.power(FORMULA, df, effects=[0], n_sims=400, rng=0, **size, **OPTIONS)
    # A mean of the 13 other days adds a thirteenth to the noise's variance.
    expected = 2 * np.sqrt((1 + 1 / 13) / 1344)
    assert found.rmse == pytest.approx(expected, rel=3 * np.sqrt(1 / 800 + 1 / 1344))


@pytest.mark.parametrize("adjust", [None, "auto"])
def test_a_short_experiment_is_planned_on_every_stretch_of_the_history(adjust, rng):
    sds = np.array([3, 1, 2, 0.2])
    history = pd.DataFrame({"Y": rng.normal(size=800) * np.repeat(sds, 200)})
    options = {"effects": [0.3], "p": 0.5, "adjust": adjust, "rng": 0}
    found = tsx.power(FORMULA, history, n_periods=200, n_sims=2000, **options)
    errors = 2 * history.Y.to_numpy().reshape(4, -1).std(axis=1) / np.sqrt(200)
    expected = np.mean([stats.nct.sf(stats.t.isf(0.025, 198), 198, 0.3 / x) for x in errors])
    assert found.power == pytest.approx(expected, abs=3 * found.mc_error)
    assert found.rmse == pytest.approx(np.sqrt(np.mean(errors**2)), rel=0.08)


def test_a_gap_in_the_history_is_no_stretch_and_one_without_events_detects_nothing(rng):
    y = np.concatenate([rng.poisson(9, 100), [np.nan] * 100, [0] * 100, rng.poisson(9, 100)])
    options = {"effects": [1], "relative": True, "p": 0.5, "n_sims": 300, "rng": 0}
    with pytest.warns(tsx.DesignWarning, match="33% of this plan's experiments give no interval"):
        found = tsx.power(FORMULA, {"Y": y}, n_periods=100, **options)
    assert found.power == pytest.approx(2 / 3)


def test_the_detectable_effect_has_the_power_asked_for_with_times_given_as_an_array():
    df = cities(9, noise(216, 0.7, (2,)))
    options = {"n_periods": "4D", "n_sims": 200, "rng": 0, **OPTIONS}
    found = tsx.mde(FORMULA, df[["Y", "u"]], **options | {"time": df.t})
    again = tsx.power(FORMULA, df, effects=[found.mde * 1.0001], **options)
    assert again.power == pytest.approx(0.8, abs=1 / 200)
