"""Bias, coverage and width when the effect is a percentage of a seasonal outcome."""

from dataclasses import replace

import lifts
import numpy as np
import pytest
from batched import fit_many, judge
from lifts import SCALES, Trial, demand
from numpy.testing import assert_allclose
from support import monte_carlo_error, quiet, words

import statsmodels_tsx as tsx

COIN, PAIRS, FOURS = tsx.Bernoulli(0.5), tsx.Blocked(2, 1), tsx.Blocked(4, 2)


def assert_honest(found, draws, narrowest=0.88, widest=1.25):
    assert found.draws > 0.99 * draws
    assert found.coverage >= 0.925 - monte_carlo_error(0.925, draws)
    assert found.has_width(narrowest, widest), found.width


def assert_unbiased(found):
    assert abs(found.bias) < max(0.02, 3 * found.bias_error) < 0.04


HELD = {
    "2 rows, K = 1": Trial(demand(336), COIN, 2, 1),
    "2 rows, K = 3": Trial(demand(336), COIN, 2, 3),
    "6 rows, K = 7": Trial(demand(336), COIN, 6, 7),
    "12 rows, p = 0.2": Trial(demand(672), tsx.Bernoulli(0.2), 12, 3),
    "24 rows, K = 6": Trial(demand(672), COIN, 24, 6),
    "ramp": Trial(demand(672), tsx.Bernoulli(np.linspace(0.1, 0.6, 56)), 12, 3),
    "arms": Trial(demand(672), tsx.Bernoulli({"a": 0.4, "b": 0.3, "c": 0.3}), 12, 3, term="b"),
    "panel": Trial(demand(168, 4), COIN, 12, 3),
    "blocks of four": Trial(demand(672), FOURS, 12, 3),
}


@pytest.mark.parametrize("name", HELD)
def test_a_lift_that_follows_the_daily_curve_is_unbiased_under_held_flips(name, rng):
    found = replace(HELD[name], carryover=0, lift=0.15).measure(rng, 600)
    assert_unbiased(found)
    assert_honest(found, 600)


def test_daily_flips_recover_a_percentage_whatever_the_lags(rng):
    for K in (0, 6):
        found = Trial(demand(672), COIN, 24, K, carryover=0).measure(rng, 400, relative=True)
        assert_unbiased(found)
        assert_honest(found, 400)


@pytest.mark.parametrize(
    ("size", "blocks", "window", "K"),
    [(8, 5, 4, 2), (12, 7, 4, 6), (24, 14, 1, 2), (84, 1, 4, 2), (4, 5, 24, 3)],
)
def test_few_or_large_blocks_have_the_right_width_with_lags(size, blocks, window, K, rng):
    trial = Trial(demand(size * blocks * window), tsx.Blocked(size, size // 2), window, K)
    assert_honest(trial.measure(rng, 1500), 1500, 0.98, 1.1)


@pytest.mark.parametrize("lift", [0.03, 0.4])
@pytest.mark.parametrize("scale", list(SCALES)[1:])
def test_each_scale_has_the_right_width_with_uneven_traffic(scale, lift, rng):
    trial = Trial(demand(168, 2), COIN, 4, 1, lift)
    found = trial.measure(rng, 300, **SCALES[scale])
    assert_honest(found, 300)
    assert abs(found.bias) < max(0.02, 3 * found.bias_error)


@pytest.mark.parametrize("scale", SCALES.values(), ids=SCALES)
@pytest.mark.parametrize("name", ["ramp", "arms", "blocks of four"])
def test_a_batch_of_trials_equals_their_public_fits(name, scale, rng):
    trial = HELD[name]
    z = trial.paths(rng, 2)
    ends = trial.totals(z, **scale)[2:, 1]
    public = trial.fit(z[1]).total_effect(term=trial.term, **scale).conf_int()
    assert_allclose(np.expm1(ends) if "relative" in scale else ends, public, rtol=1e-7)


@pytest.mark.parametrize("name", ["bike_rentals", "train_stations"])
def test_a_lift_on_a_real_history_is_covered(name, rng):
    assert_honest(lifts.on_history(name)["windows"].measure(rng, 1000, relative=True), 1000)


@pytest.mark.parametrize("scale", list(SCALES)[1:])
@pytest.mark.parametrize("every", [17, 37])
def test_a_ratio_is_not_narrow_where_spikes_hold_much_of_the_outcome(every, scale, rng):
    base = demand(336)
    base[:, ::every] *= 20
    found = Trial(base, COIN, 4, 1, absorb=None).measure(rng, 2000, **SCALES[scale])
    assert_honest(found, 2000, 0.95, 1.1)


def test_pairs_with_a_lag_say_that_half_the_rows_cannot_show_the_total(rng):
    base = np.tile([100, 300.0], (1, 200))
    trial = Trial(base, PAIRS, K=0, season=2)
    z = trial.paths(rng, 1)[0]
    assert trial.fit(z).total_effect().effect == pytest.approx(20)
    data = replace(trial, K=1, carryover=0).fit(z)._problem.data
    assert data.total_seen.tolist() == [t % 2 == 0 for t in range(1, 400)]


# The design, units, periods and window; each row's absorbed cell; and the slope of a trend.
SMALL_CELLS = {
    "two rows to a cell": (COIN, 1, 336, 1, lambda t: t % 168, 0),
    "a level for each pair": (PAIRS, 1, 60, 1, lambda t: t // 2, 0),
    "five pairs on a trend": (PAIRS, 1, 70, 7, None, 0.3),
    "six pairs on a trend": (PAIRS, 1, 84, 7, None, 0.3),
    "two balanced cities": (tsx.Balanced(1), 2, 200, 1, None, 0),
    "the same with period effects": (tsx.Balanced(1), 2, 200, 1, lambda t: t, 0),
}


@pytest.mark.parametrize("name", SMALL_CELLS)
def test_small_cells_and_few_pairs_do_not_widen_the_error(name, rng):
    design, units, periods, window, cell, slope = SMALL_CELLS[name]
    u, t = np.indices((units, periods)).reshape(2, -1)
    z = Trial(np.ones((units, periods)), design, window).paths(rng, 1500).reshape(1500, -1)
    y = slope * t + rng.normal(size=len(t)) + z
    data = {"Y": y[0], "Z": z[0], "u": u, "t": t, "cell": cell(t) if cell else t}
    options = {"design": design, "window": window, "absorb": "cell" if cell else None}
    with quiet():
        res = tsx.ols("Y ~ lags(Z, 0)", data, time="t", unit="u", **options).fit()
    found = judge(*fit_many(res._procedure, {"Z": z}, y, np.ones((1, 1)))[..., 0], 1)
    assert found.draws == 1500 and found.has_width(0.88, 1.25), found.width
    if window == 1:  # Five pairs have 32 paths, on which coverage depends on the one noise.
        assert_honest(found, 1500)


def test_a_few_rows_alone_in_their_cell_are_counted_and_change_nothing(rng):
    u, t = np.indices((3, 330)).reshape(2, -1)
    z = rng.integers(0, 2, len(t))
    data = {"Y": z + rng.normal(size=len(t)), "Z": z, "u": u, "t": t, "hour": t % 168}
    options = {"p": 0.5, "time": "t", "unit": "u", "absorb": "u:hour"}
    with quiet():
        res = tsx.ols("Y ~ lags(Z, 0)", data, **options).fit()
        paired = tsx.ols("Y ~ lags(Z, 0)", data, subset=t % 168 < 162, **options).fit()
    assert res.nobs == 3 * 324 and "18 are alone" in words(res.summary())
    assert_allclose(res.conf_int(), paired.conf_int())
