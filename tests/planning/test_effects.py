"""The effects that a plan supposes, and the scales on which it looks for them."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import monte_carlo_error, past, quiet

import statsmodels_tsx as tsx
from statsmodels_tsx.planning import plan as trials

PANEL = {"time": "t", "unit": "u"}


def orders(rng, units=6, n=96):
    u, t = (x.ravel() for x in np.indices((units, n)))
    count = rng.poisson(10 * (1 + u) * (1.5 + np.sin(t * np.pi / 12))) + 1
    x = rng.normal(size=len(t))
    gmv = count * (12 + x + rng.normal(size=len(t)))
    return pd.DataFrame({"Y": gmv, "n": count, "x": x, "u": u, "t": t, "hour": t % 24})


@pytest.mark.parametrize("right", ["lags(Z, 1) + x", "lags(Z, 1) * x"])
@pytest.mark.parametrize(
    ("scale", "more"),
    [
        ({"relative": True}, {"window": 2, "absorb": "u:hour"}),
        ({"relative": True}, {"p": "p"}),
        ({"per": "n"}, {"p": "p"}),
        ({"relative": True, "per": "n"}, {"cov_type": "cluster"}),
        ({}, {"cov_type": "CR3", "absorb": "u"}),
    ],
)
def test_a_simulation_has_the_estimate_and_the_p_value_of_the_real_analysis(
    right, scale, more, rng, monkeypatch
):
    df = orders(rng, units=8).assign(p=lambda d: 0.4 * (d.hour % 6 > 1))
    options, length = {"p": 0.5, **PANEL, **more}, more.get("window", 1)
    z = np.repeat(rng.random(len(df) // length), length) < (df.p if "p" in more else 0.5)
    z = np.asarray(z, dtype=np.uint8)
    monkeypatch.setattr(trials, "draw_paths", lambda *args: {"Z": z[None]})
    lift = 0.08 * z + 0.04 * past(z.reshape(8, -1), 1).ravel()
    real = df.assign(Z=z, Y=df.Y + lift * (df.Y if "relative" in scale else df.n if scale else 1))
    keywords = {key: x for key, x in options.items() if key != "cov_type"}
    with quiet():
        res = tsx.ols(f"Y ~ {right}", real, **keywords).fit(more.get("cov_type", "design"))
    total = res.total_effect(**scale)
    for factor, detected in ((1.001, 1), (0.999, 0)):
        alpha = factor * total.pvalue
        found = tsx.power(
            f"Y ~ {right}", df, effects=[0.08, 0.04], alpha=alpha, n_sims=1, **scale, **options
        )
        assert found.power == detected
        assert found.total + found.bias == pytest.approx(total.effect)


@pytest.mark.parametrize("scale", [{"relative": True}, {"per": "n"}])
def test_the_planned_total_is_the_one_that_a_scale_estimates_when_some_rows_are_unavailable(
    scale, rng
):
    df = orders(rng).assign(p=lambda d: 0.5 * (d.hour % 4 > 1))
    options = {"p": "p", "absorb": "u:hour", "n_sims": 300, "rng": 0, **PANEL, **scale}
    found = tsx.power("Y ~ lags(Z, 1)", df, effects=[0.1, 0.1], **options)
    if "per" in scale:  # Each lag counts where it was randomized, as in the outcome's own units.
        assert found.total == pytest.approx(0.2)
    else:
        assert 0.12 < found.total < 0.15  # Two thirds of the rows can get each lag.
    assert abs(found.bias) < 3 * found.rmse / 300**0.5
    assert found.coverage == pytest.approx(0.95, abs=monte_carlo_error(0.95, 300))


@pytest.mark.parametrize(
    ("effect", "relative", "rate"), [(0.05, False, 0.1), (1, True, 0.1), (-0.6, True, 0.02)]
)
def test_the_power_for_events_is_that_of_comparing_two_shares(effect, relative, rate, rng):
    history = {"Y": rng.permutation(np.arange(900) < 45)}
    options = {"effects": [effect], "relative": relative, "p": 0.5, "n_sims": 1500, "rng": 0}
    found = tsx.power("Y ~ lags(Z, 0)", history, **options)
    on = rng.binomial(900, 0.5, 10**5)
    n, a, b = 900 - on, rng.binomial(on, rate) / on, rng.binomial(900 - on, 0.05) / (900 - on)
    with np.errstate(all="ignore"):
        pooled = (a * on + b * n) / 900  # The score test takes the variance under no effect.
        z = (a - b) / np.sqrt(pooled * (1 - pooled) * (1 / on + 1 / n))
    plain = np.mean(np.abs(z) > 1.96)
    assert found.power == pytest.approx(plain, abs=monte_carlo_error(plain, 1500))


@pytest.mark.parametrize("options", [{}, {"relative": True}, {"effects": [-1], "relative": True}])
def test_the_detectable_effect_on_events_has_the_power_asked_for(options, rng):
    history = {"Y": rng.random(500) < 0.1}
    options = {"effects": [1], "p": 0.5, "n_sims": 300, "rng": 0, **options}
    found = tsx.mde("Y ~ lags(Z, 0)", history, **options)
    again = tsx.power("Y ~ lags(Z, 0)", history, **options | {"effects": [found.mde]})
    assert again.power == pytest.approx(0.8, abs=3 / 300)


def test_experiments_without_an_interval_count_as_not_detecting():
    history = {"Y": np.arange(60) % 30 == 0}
    options = {"effects": [25], "relative": True, "p": 0.5, "n_sims": 400, "rng": 0, "alpha": 0.5}
    with pytest.warns(tsx.DesignWarning, match="count as not detecting"):
        found = tsx.power("Y ~ lags(Z, 0)", history, **options)
    # A quarter of the schedules treat both events, which leaves the control without any.
    assert found.power == pytest.approx(0.75, abs=monte_carlo_error(0.75, 400))


def test_effects_that_differ_between_units_cost_the_power_that_a_t_test_on_their_means_loses(rng):
    df = pd.DataFrame({"Y": stats.zscore(rng.normal(size=720)), "u": np.arange(720) // 60})
    options = {"effects": [0.35], "effect_sd": 0.4, "unit": "u", "p": 0.5, "rng": 0}
    found = tsx.power("Y ~ lags(Z, 0)", df, cov_type="CR3", absorb="u", **options)
    shift = 0.35 / np.sqrt((0.4**2 + 4 / 60) / 12)
    # CR3 has 10 degrees of freedom, and a variance 12 / 11 of that of the units' mean.
    expected = stats.nct.sf(stats.t.isf(0.025, 10) * (12 / 11) ** 0.5, 11, shift)
    assert found.power == pytest.approx(expected, abs=monte_carlo_error(expected, 1000))
    assert found.coverage > 0.95 - monte_carlo_error(0.95, 1000)
    # The default intervals are for these units' own mean effect, so its spread is no error.
    own = tsx.power("Y ~ lags(Z, 0)", df, **options)
    assert own.rmse == pytest.approx(2 / 720**0.5, rel=0.1) and own.coverage > 0.93


@pytest.mark.parametrize("n_periods", [None, 40, 200])
def test_a_fading_effect_fades_over_the_experiment_and_not_the_history(n_periods, rng):
    df, length = orders(rng, n=100).assign(day=lambda d: d.t // 10), n_periods or 100
    options = {"p": 0.5, "n_periods": n_periods, "n_sims": 200, "rng": 0, **PANEL}
    df["Y"] = rng.normal(size=len(df))
    found = tsx.power(
        "Y ~ lags(Z, 1)", df, effects=lambda rows: [1 - rows.elapsed / 200, 0.5], **options
    )
    assert found.total == pytest.approx(1.5 - np.arange(1, length).mean() / 200)
    assert abs(found.bias) < 3 * found.rmse / 200**0.5
    by_day = tsx.power("Y ~ lags(Z, 0)", df, effects=lambda rows: rows.day, **options)
    # The short experiment runs on stretches from all over the history, which share out 200 draws.
    assert by_day.total == pytest.approx(9.5 if length == 200 else 4.5, abs=0.03 * (length == 40))


@pytest.mark.parametrize(
    ("outcome", "options", "message"),
    [
        ("Y", {"effects": np.ones(97)}, "97 lags, but the history has only 96"),
        ("Y", {"effects": lambda rows: rows.x[:5]}, "for each of the 576 rows"),
        ("Y", {"effects": [-5], "relative": True}, "0.02 means 2%"),
        ("I(x > 1)", {"effects": [5]}, "beyond 0 or 1"),
        ("Y", {"effect_sd": -1}, "effect_sd must be"),
        ("Y", {"effect_sd": 1, "n_units": 1}, "there is one"),
        ("Y", {"per": "count"}, "no such column"),
    ],
)
def test_impossible_effects_are_refused(outcome, options, message, rng):
    with pytest.raises(ValueError, match=message):
        options = {"effects": [1], "p": 0.5, **PANEL, **options}
        tsx.power(f"{outcome} ~ lags(Z, 0)", orders(rng), **options)
