import numpy as np
import pandas as pd
import pytest
import rates
from studies import noise
from support import monte_carlo_error, past, quiet

import statsmodels_tsx as tsx


def history(n=168, units=1):
    unit, t = (x.ravel() for x in np.indices((units, n)))
    y = 20 + 5 * unit + 3 * np.sin(2 * np.pi * t / 24) + noise(n, 0.6, (units,)).ravel()
    when = pd.Timestamp("2026-03-02") + pd.to_timedelta(t, "h")
    return pd.DataFrame({"Y": y, "u": unit, "t": when, "hour": t % 24})


PLANS = {
    "carryover beyond the lags": ("Y ~ lags(Z, 1)", 1, [1.0, 0.5, 0.4], tsx.Bernoulli(0.4), 1, {}),
    "windows in pairs": ("Y ~ lags(Z, 0) + C(hour)", 1, [0.5, 0.3], tsx.Blocked(2, 1), 4, {}),
    "a balanced panel": ("Y ~ lags(Z, 1)", 4, [0.2, 0.1], tsx.Balanced(2), 1, {"absorb": "u:hour"}),
    "a lagged outcome": ("Y ~ lags(Z, 0) + lag(Y, 1)", 1, [0.4, 3.0], tsx.Bernoulli(0.5), 1, {}),
}


@pytest.mark.parametrize("name", PLANS)
def test_predicted_power_is_the_rejection_rate_of_a_plain_loop(name, rng):
    formula, units, effects, design, window, more = PLANS[name]
    df, options = (
        history(units=units),
        {"design": design, "window": window, "time": "t", "unit": "u", **more},
    )
    # Planning is far quicker than a fit, unless a lagged outcome makes it fit each simulation.
    n_sims, draws = (670, 670) if "lag(Y" in formula else (4000, 365)
    found = tsx.power(formula, df, effects=effects, n_sims=n_sims, rng=rng, **options)
    data = {"u": df.u.to_numpy(), "hour": df.hour.to_numpy(), "t": np.arange(len(df)) % 168}
    paths = [design.draw(168 // window, units=units, rng=rng) for _ in range(draws)]
    z = np.repeat(paths, window, axis=-1)
    lifts = sum(effect * past(z, k) for k, effect in enumerate(effects))
    outcomes = df.Y.to_numpy() + lifts.reshape(draws, -1)
    with quiet():
        totals = [
            tsx.ols(formula, {**data, "Y": y, "Z": path.ravel()}, **options).fit().total_effect()
            for y, path in zip(outcomes, z, strict=True)
        ]
    rejected, estimates = [x.pvalue < 0.05 for x in totals], [x.effect for x in totals]
    ends = np.array([x.conf_int() for x in totals])
    covered = (ends[:, 0] <= sum(effects)) & (sum(effects) <= ends[:, 1])
    effective = 1 / (1 / draws + 1 / n_sims)
    assert found.coverage == pytest.approx(
        covered.mean(), abs=monte_carlo_error(found.coverage, effective)
    )
    assert 0.15 < found.power < 0.9
    assert found.power == pytest.approx(
        np.mean(rejected), abs=monte_carlo_error(found.power, effective)
    )
    assert found.bias == pytest.approx(
        np.mean(estimates) - sum(effects), abs=3 * np.std(estimates) / effective**0.5
    )


def test_an_a_a_test_on_the_bike_share_history_covers():
    found = rates.bike_share_a_a(20_000)
    assert 0.93 <= found.coverage <= 0.97
    assert abs(found.bias) < 3 * found.rmse / 20_000**0.5


def test_compare_plans_shows_the_bias_of_hourly_switches_and_ranks_longer_windows_first(
    pyplot, rng
):
    rows = pd.date_range("2026-03-02", periods=2016, freq="10min")
    df = pd.DataFrame({"Y": rng.normal(scale=2, size=2016)}, rows)
    effects = -np.diff(0.5 ** (np.arange(25) / 3))  # a half-life of 30 minutes
    plans = tsx.compare_plans(
        "Y ~ lags(Z, 0)", df, effects=effects, windows=["1h", "4h"], p=0.5, rng=0
    )
    assert plans.table.window.tolist() == ["4h", "1h"]
    hourly = plans.table.iloc[1]
    assert hourly.bias == pytest.approx(np.cumsum(effects)[:6].mean() - effects.sum(), abs=0.02)
    assert hourly.coverage < 0.2
    assert (
        hourly.power
        == tsx.power("Y ~ lags(Z, 0)", df, effects=effects, window="1h", p=0.5, rng=0).power
    )
    assert [bar.get_width() for bar in plans.plot().axes[0].patches] == plans.table.power.tolist()
    by_length = tsx.compare_plans(
        "Y ~ lags(Z, 0)", df, effects=[0.2], n_periods=["3D", "7D"], p=0.5, n_sims=200
    )
    assert by_length.plot().axes[0].lines[0].get_xdata().tolist() == [3, 7]


@pytest.mark.parametrize("formula", ["Y ~ lags(Z, 1) + C(hour)", "Y ~ lags(Z, 1) + lag(Y, 2)"])
def test_mde_is_the_effect_at_which_power_is_reached(formula):
    options = {"p": 0.5, "n_sims": 300, "rng": 0}
    found = tsx.mde(formula, history(), effects=[2, 1], **options)
    at = tsx.power(formula, history(), effects=np.array([2, 1]) * found.mde / 3, **options)
    assert at.power == pytest.approx(0.8, abs=2 / 300)


def test_mde_is_the_textbook_one_for_white_noise_and_relative_divides_by_the_mean(rng):
    df = pd.DataFrame({"Y": 50 + rng.normal(size=2000)})
    plain, relative = (
        tsx.mde("Y ~ lags(Z, 0)", df, p=0.5, relative=x, n_sims=4000, rng=0) for x in (False, True)
    )
    # The Monte Carlo error of the 0.8 quantile of a normal is 1.43 / sqrt(4000), of 2.8.
    assert plain.mde == pytest.approx(
        2.802 * 2 * df.Y.std() / 2000**0.5, rel=3 * 1.43 / 4000**0.5 / 2.8
    )
    # A relative effect also stretches the treated rows' noise, by its own size.
    assert relative.mde == pytest.approx(plain.mde / df.Y.mean(), rel=relative.mde)


def test_a_longer_experiment_has_the_error_of_a_longer_history(rng):
    def white(n):
        return history(n, 6).assign(Y=lambda d: 3 * np.sin(d.hour) + rng.normal(size=6 * n))

    options = {
        "effects": [0],
        "p": 0.5,
        "time": "t",
        "unit": "u",
        "absorb": "u:hour",
        "window": "2h",
        "n_sims": 2000,
    }
    long = white(720)
    stretched = tsx.power("Y ~ lags(Z, 0)", white(96), n_periods="30D", rng=0, **options)
    # The standard deviations of the short history (432 free rows) and of 2000 draws, twice.
    tolerance = 3 * np.sqrt(1 / 432 + 1 / 2000)
    assert stretched.rmse == pytest.approx(
        tsx.power("Y ~ lags(Z, 0)", long, rng=0, **options).rmse, rel=tolerance
    )


def test_a_lagged_outcome_sees_no_join_of_a_repeated_history():
    df = pd.DataFrame({"Y": noise(1000, 0.99)})
    for n in (1001, 4000):
        found = tsx.power(
            "Y ~ lags(Z, 0) + lag(Y, 1)", df, effects=[0], p=0.5, n_periods=n, n_sims=200, rng=0
        )
        assert found.rmse == pytest.approx(2 / n**0.5, rel=3 * np.sqrt(1 / 400 + 1 / 2000))


@pytest.mark.parametrize("n_periods", [301, 2016])
def test_windows_probabilities_and_variables_stay_with_their_rows_at_any_length(n_periods, rng):
    x = pd.Series(10 * rng.normal(size=1008))
    df = pd.DataFrame({"Y": x + rng.normal(size=1008), "copy": x, "w": np.arange(1008) // 28})
    df["p"] = 0.4 + 0.1 * (df.w % 3)
    options = {"effects": [0.05] * 12, "p": "p", "n_periods": n_periods, "n_sims": 100, "rng": 0}
    by_count = tsx.power("Y ~ lags(Z, 0) + copy", df, window=28, **options)
    assert tsx.power("Y ~ lags(Z, 0) + x", df, window="w", **options) == by_count


def test_a_relative_effect_is_a_share_of_the_randomized_rows(rng):
    df = history(672).assign(p=lambda d: 0.5 * d.hour.between(8, 19))
    df["Y"] = 20 + 160 * df.p + 3 * rng.normal(size=672)
    found = tsx.power("Y ~ lags(Z, 0) + C(hour)", df, effects=[0.05], relative=True, p="p", rng=0)
    assert abs(found.bias) < 3 * found.rmse / 1000**0.5 < 0.001


def test_arms_and_spillover_take_a_dict_of_effects():
    df, options = (
        history(units=3),
        {"time": "t", "unit": "u", "absorb": "u:hour", "n_sims": 500, "rng": 0},
    )
    arms = tsx.power(
        "Y ~ lags(Z, 0)",
        df,
        effects={"b": [5], "c": [1]},
        term="c",
        p=dict(zip("abc", (0.4, 0.3, 0.3), strict=True)),
        **options,
    )
    near = {0: [1], 1: [0, 2], 2: [1]}  # noqa: F841
    spill = tsx.power(
        "Y ~ lags(Z, 0) + spillover(Z, near, 0)",
        df,
        effects={"Z": [1], "Z.spill": [2]},
        p=0.5,
        **options,
    )
    assert (arms.total, spill.total) == (1, 3)
    for found in (arms, spill):
        assert abs(found.bias) < 3 * found.rmse / 500**0.5


def test_one_seed_gives_one_answer_for_any_number_of_workers():
    options = {"effects": [1], "p": 0.5, "n_sims": 200, "rng": 3, "n_periods": 400}
    one, two = (tsx.power("Y ~ lags(Z, 1)", history(), n_jobs=n, **options) for n in (1, 2))
    assert one == two


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("Y ~ lags(Z, 1)", {"effects": "big"}, "effects must list"),
        ("Y ~ lags(arm == 'b', 1)", {}, "plain name"),
        ("Y ~ lags(Z, 1)", {"window": 100}, "Too few flips"),
        ("np.log(Y) ~ lags(Z, 1) + lag(Y, 2)", {}, "column of its own"),
        ("I(-Y) ~ lags(Z, 1)", {"relative": True}, "mean is positive"),
        ("Y ~ lags(Z, 1)", {"p": None, "design": tsx.Adaptive(0.5)}, "cannot be redrawn"),
    ],
)
def test_a_plan_that_cannot_be_simulated_says_why(formula, options, message):
    with pytest.raises(ValueError, match=message):
        tsx.power(formula, history(), **{"effects": [1], "p": 0.5, **options})
