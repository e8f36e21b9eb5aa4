"""Experiments of another size than their history, and the search for the least that will do."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import quiet

import statsmodels_tsx as tsx

FORMULA, PANEL = "Y ~ lags(Z, 0)", {"time": "t", "unit": "u"}


def cities(rng, days, units=2):
    """Return hourly rows with a daily curve, and noise whose standard deviation is 1."""
    u, k = (x.ravel() for x in np.indices((units, 24 * days)))
    t = pd.Timestamp("2026-03-02") + pd.to_timedelta(k, "h")
    y = 20 + 3 * np.sin(k * np.pi / 12) + stats.zscore(rng.normal(size=len(k)))
    labels = {"hour": k % 24, "of_week": k % 168, "day": k // 24, "date": t.strftime("%F")}
    return pd.DataFrame({"Y": y, "u": u, "t": t, **labels})


@pytest.mark.parametrize(
    ("absorb", "days", "cells"),
    [
        ("u:hour", 3, 2 * 24),
        ("u:of_week", 14, 2 * 168),
        ("u:of_week", 10, 2 * 168),
        ("u:of_week", 7, 2 * 168),
        ("u:of_week", 4, 2 * 168),
        ("t", 7, 672),
        ("hour:day", 7, 672),
        ("hour:date", 7, 672),
        ("u:of_week + t", 7, 672 + 168),
    ],
)
def test_a_short_history_serves_a_long_experiment_whatever_is_absorbed(absorb, days, cells, rng):
    options = {"effects": [0], "p": 0.5, "n_periods": "28D", "n_sims": 400, "rng": 0, **PANEL}
    with quiet():
        found = tsx.power(FORMULA, cities(rng, days), absorb=absorb, **options)
    # The error of 400 draws, and of the noise's size in a history with 96 free rows or more.
    tolerance = 3 * np.sqrt(1 / 800 + 1 / (2 * 24 * max(days / 2, 4)))
    assert found.rmse == pytest.approx(2 / np.sqrt(1344 - cells), rel=tolerance / 1.5)
    assert found.coverage > 0.92


@pytest.mark.parametrize(
    ("by", "size", "more"),
    [
        (["u", "hour"], {"n_periods": "8D"}, {}),
        (["u", "hour"], {"n_units": 8}, {}),
        (["u", "slot"], {"n_periods": "8D"}, {"window": 2}),
        ("t", {"n_periods": "8D"}, {}),
        ("t", {"n_units": 8}, {}),
    ],
)
def test_strata_remove_their_levels_and_no_more_at_any_size(by, size, more, rng):
    df = cities(rng, 2, 2).assign(slot=lambda d: d.hour // 2)
    # Each stratum has two flips, whose noise is +-1 / sqrt(2): the spread of a variance of 1.
    sign = 2 * df["u" if by == "t" else "day"] - 1
    df["Y"] = 10 * np.sin(df.slot) + sign * rng.choice([-1, 1], 12)[df.slot] / 2**0.5
    options = {"effects": [0], "design": tsx.Stratified(by), "n_sims": 600, "rng": 0, **PANEL}
    found = tsx.power(FORMULA, df, **options, **size, **more)
    flips = 384 / more.get("window", 1)
    assert found.rmse == pytest.approx(2 / flips**0.5, rel=3 / 1200**0.5)
    assert found.coverage > 0.92


def test_strata_that_the_history_holds_once_are_refused(rng):
    options = {"effects": [1], "design": tsx.Stratified(["u", "slot"]), "n_periods": "4D"}
    df = cities(rng, 1).assign(slot=lambda d: d.hour * 7 % 24)
    with pytest.raises(ValueError, match="each of the design's strata only once"):
        tsx.power(FORMULA, df, **options, **PANEL)


@pytest.mark.parametrize(("n_periods", "n_units"), [(4, 20), (4, 75), (12, 30)])
def test_sequences_serve_any_number_of_units_and_longer_paths(n_periods, n_units, rng):
    y = stats.zscore(rng.normal(size=30))[:, None] * [1, -1, 1, -1] / 2
    df = pd.DataFrame({"Y": y.ravel(), "u": np.arange(120) // 4})
    design = tsx.Sequences(["AB" * (n_periods // 2), "BA" * (n_periods // 2)])
    options = {"effects": [0], "unit": "u", "n_sims": 1000, "rng": 0}
    found = tsx.power(FORMULA, df, design=design, n_periods=n_periods, n_units=n_units, **options)
    # Besides the 1000 draws, there are only 20 samples of units or of signs.
    assert found.rmse == pytest.approx(2 / (n_periods * n_units) ** 0.5, rel=4.5 / 2000**0.5)


def test_a_history_that_holds_each_cell_once_draws_a_warning(rng):
    options = {"effects": [1], "p": 0.5, "absorb": "u:of_week", "n_sims": 5, **PANEL}
    with pytest.warns(tsx.DesignWarning, match="holds each cell twice"):
        tsx.power(FORMULA, cities(rng, 7), n_periods="14D", **options)
    with pytest.raises(ValueError, match="Too few rows"):
        tsx.power(FORMULA, cities(rng, 7), **options)


def test_a_repeated_history_gets_more_noise_and_keeps_its_level(rng):
    options = {"p": 0.5, "absorb": "u:of_week", "n_periods": "28D", "n_sims": 200, "rng": 0}
    df = cities(rng, 14)
    df["Y"] += 80
    plain = tsx.power(FORMULA, df, effects=[0], **options, **PANEL)
    share = tsx.power(FORMULA, df, effects=[0], relative=True, **options, **PANEL)
    assert share.rmse * df.Y.mean() == pytest.approx(plain.rmse, rel=0.01)


def test_a_gap_of_any_length_costs_nothing(rng):
    df = pd.DataFrame({"Y": rng.normal(size=200), "t": np.arange(200)})
    options = {"effects": [0.3, 0.1], "p": 0.5, "time": "t", "n_sims": 50, "rng": 0}
    near, far = (df.assign(t=df.t + gap * (df.t >= 100)) for gap in (1000, 10**10))
    for size in ({}, {"n_periods": 80}):
        one, other = (tsx.power("Y ~ lags(Z, 1)", x, **options, **size) for x in (near, far))
        assert (one.power, one.rmse) == (other.power, other.rmse)


@pytest.mark.parametrize(("units", "n_units"), [(8, 3), (8, 20), (1, 12)])
def test_the_error_falls_with_the_root_of_the_number_of_units(units, n_units, rng):
    df = cities(rng, 4, units)
    df["Y"] = 10 * df.u + stats.zscore(rng.normal(size=(units, 96)), axis=1).ravel()
    options = {"effects": [0], "p": 0.5, "absorb": "u", "n_sims": 500, "rng": 0, **PANEL}
    found = tsx.power(FORMULA, df, n_units=n_units, **options)
    assert found.n_units == n_units
    assert found.rmse == pytest.approx(2 / np.sqrt(96 * n_units), rel=3 / np.sqrt(1000))


@pytest.mark.parametrize(("vary", "effect"), [("periods", 0.15), ("periods", 0.6), ("units", 0.15)])
def test_the_sample_size_is_the_textbook_one_for_white_noise(vary, effect, rng):
    df = cities(rng, 3, 4).assign(Y=stats.zscore(rng.normal(size=(4, 72)), axis=0).ravel())
    found = tsx.sample_size(FORMULA, df, effects=[effect], vary=vary, p=0.5, rng=0, **PANEL)
    # A quantile of 1000 draws has an error of 1.43 / sqrt(1000), of 2.8; the size is its square.
    # The t distribution, and rounding up to a whole unit, each ask for a little more.
    ratio = found.n_periods * found.n_units / (2 * 2.802 / effect) ** 2
    assert ratio == pytest.approx(1.04, abs=3 * 2 * 1.43 / 1000**0.5 / 2.8)
    assert 0.8 <= found.power < 0.84 and (found.n_units == 4) == (vary == "periods")
    assert pickle.loads(pickle.dumps(found)) == found


def test_the_sample_size_comes_in_whole_windows_and_is_told_in_days(rng):
    options = {"effects": [0.2], "p": 0.5, "window": "6h", "absorb": "u:hour", "n_sims": 100}
    found = tsx.sample_size(FORMULA, cities(rng, 4), rng=0, **options, **PANEL)
    assert found.n_periods % 6 == 0 and f"({found.n_periods / 24:.1f} days)" in repr(found)
    again = tsx.power(
        FORMULA,
        cities(np.random.default_rng(0), 4),
        n_periods=found.n_periods,
        rng=0,
        **options,
        **PANEL,
    )
    assert again.power == found.power


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"effects": [2], "effect_sd": 2, "cov_type": "CR3"}, "has stopped rising"),
        ({"effects": [0]}, "sum is not 0"),
        ({"n_periods": 100}, "searches for n_periods"),
        ({"vary": "days"}, "vary must be"),
        ({"absorb": "town"}, "no such column"),
        (
            {
                "vary": "units",
                "effects": [0.1],
                "p": None,
                "design": tsx.Bernoulli(0.5, cluster="pair"),
            },
            "one unit for each cluster",
        ),
    ],
)
def test_a_search_that_cannot_end_says_why(options, message, rng):
    df = cities(rng, 2, 6).assign(Y=rng.normal(size=288), pair=lambda d: d.u // 2)
    options = {"effects": [1], "p": 0.5, "n_sims": 200, "rng": 0, **PANEL, **options}
    with pytest.raises(ValueError, match=message):
        tsx.sample_size(FORMULA, df, **options)


def test_designs_are_compared_and_the_best_is_marked(rng, pyplot):
    df, designs = cities(rng, 4, 4), [tsx.Bernoulli(0.5), tsx.Balanced(2)]
    options = {"effects": [0.3], "n_sims": 100, "rng": 0, **PANEL}
    plans = tsx.compare_plans(FORMULA, df, designs=designs, n_periods=["2D", "4D"], **options)
    best = plans.best  # Balance removes the daily curve that the cities share.
    assert best.design is designs[1] and best.n_periods == 96
    assert best.rmse == tsx.power(FORMULA, df, design=designs[1], **options).rmse
    axis = plans.plot().axes[0]
    assert axis.get_xlabel() == "Days in the experiment"
    assert axis.lines[-1].get_label() == "Best: Balanced(treated=2)"
    assert axis.lines[-1].get_xydata().tolist() == [[4, best.power]]
    assert repr(pickle.loads(pickle.dumps(plans))) == repr(plans)
    with pytest.raises(ValueError, match="takes the place of"):
        tsx.compare_plans(FORMULA, df, designs=designs, p=0.5, **options)
