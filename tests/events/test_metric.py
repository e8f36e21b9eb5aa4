import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import PchipInterpolator

import statsmodels_tsx as tsx
from statsmodels_tsx import Metric

PLAN = tsx.schedule(tsx.Bernoulli(0.5), "2026-03-02", "2026-03-03", "12h", rng=0)


def tabulate(values, metrics, **options):
    """Return the table of these values, with their first half in one period."""
    at = PLAN.start.to_numpy()[(np.arange(len(values)) >= len(values) / 2).astype(int)]
    events = pd.DataFrame({"at": at, "x": values})
    return tsx.aggregate(events, PLAN, time="at", metrics=metrics, until="2026-03-03", **options)


def counts_of(values, q):
    metric = Metric("x", "quantile", q=q)
    return metric._counts("x", tabulate(values, {"x": metric}))


def test_a_metric_is_frozen_hashable_and_survives_pickling():
    metric = Metric("x", "quantile", q=0.9, cap=[0, 5], better="lower", margin="2.5%")
    assert {pickle.loads(pickle.dumps(metric))} == {metric}
    assert metric._margin == (0.025, True)
    assert dataclasses.replace(metric, margin=3)._margin == (3, False)
    with pytest.raises(dataclasses.FrozenInstanceError):
        metric.q = 0.5


@pytest.mark.parametrize(
    ("how", "options", "message"),
    [
        ("median", {}, "must be one of .*'quantile'; got 'median'"),
        ("quantile", {}, "q, the level .* got None"),
        ("quantile", {"q": 90}, "between 0 and 1; got 90"),
        ("mean", {"q": 0.9}, "needs how='quantile'"),
        ("count", {"cap": 3}, "cap= clips values"),
        ("sum", {"cap": (5, 1)}, "rising pair"),
        ("sum", {"cap": "99%"}, "cap must be a finite number"),
        ("sum", {"cap": np.nan}, "cap must be a finite number"),
        ("mean", {"per": "n"}, "A mean cannot be divided"),
        ("sum", {"per": 3}, "name of another metric"),
        ("sum", {"per": "hours"}, "per='hours', which must be another"),
        ("sum", {"per": "m"}, "per='m', which must be another"),
        ("sum", {"per": "y_sum"}, "per='y_sum', which must be another"),
        ("sum", {"better": "up"}, "'higher', 'lower'; got 'up'"),
        ("sum", {"margin": 0.1}, "needs a direction"),
        ("sum", {"better": "lower", "margin": -1}, "0 or more"),
        ("sum", {"better": "lower", "margin": "0.02"}, "such as '2%'"),
        ("sum", {"better": "lower", "margin": "2,5%"}, "such as '2%'"),
    ],
)
def test_a_metric_that_makes_no_sense_is_refused(how, options, message):
    with pytest.raises(ValueError, match=message):
        tabulate([1, 2], {"m": Metric("x", how, **options), "y_sum": ("x", "mean")})


def test_columns_that_clash_or_are_missing_are_refused():
    mean, median = Metric("x", "mean"), Metric("x", "quantile", q=0.5)
    with pytest.raises(ValueError, match="second column 'm_count'"):
        tabulate([1, 2], {"m": mean, "m_count": ("x", "count")})
    with pytest.raises(ValueError, match=r"tsx.Metric\('x', 'quantile', q="):
        tabulate([1, 2], {"m": ("x", "quantile")})
    with pytest.raises(ValueError, match="needs the column 'm_sum'"):
        mean._columns("m", tabulate([1, 2], {"m": ("x", "mean")}))
    with pytest.raises(ValueError, match="no counts for the quantile 'm'"):
        median._counts("m", tabulate([np.nan, np.nan], {"m": median}))


def test_a_ratio_keeps_both_of_its_totals():
    metrics = {"rate": Metric("x", "sum", cap=4, per="n"), "n": Metric("x", "count")}
    table = tabulate([1, 9, 3, np.nan], metrics)
    assert table[list(metrics["rate"]._columns("rate", table))].to_numpy().tolist() == [
        [5, 2],
        [3, 1],
    ]
    assert [x._is_summed for x in metrics.values()] == [False, True]


def test_a_mean_is_over_the_events_that_have_a_value(rng):
    plan = tsx.schedule(tsx.Bernoulli(0.5), "2026-03-02", "2026-03-16", "2h", rng=0)
    rows = plan.loc[plan.index.repeat(100)]
    blank = rng.random(len(rows)) < 0.1 + 0.2 * rows.Z
    events = pd.DataFrame(
        {"at": rows.start, "x": np.where(blank, np.nan, rng.normal(30, 1, len(rows)))}
    )
    table = tsx.aggregate(events, plan, time="at", metrics={"x": Metric("x", "mean")})
    total = tsx.ols("x_sum ~ lags(Z, 0)", table, p=0.5).fit().total_effect(per="x_count")
    assert total.baseline == pytest.approx(30, abs=0.05)
    assert abs(total.effect) < 3 * total.std_err < 0.1


SHAPES = {
    "skewed": lambda rng, n: rng.lognormal(3, 0.6, n),
    "very skewed": lambda rng, n: rng.lognormal(0, 3, n),
    "negative": lambda rng, n: -rng.gamma(4, 5, n),
    "around zero": lambda rng, n: rng.normal(size=n),
    "narrow": lambda rng, n: rng.normal(1e4, 5, n),
    "two humps": lambda rng, n: rng.normal(np.where(rng.random(n) < 0.7, 10, 1000), 1),
    "many zeros": lambda rng, n: rng.gamma(2, 2, n) * (rng.random(n) < 0.6),
}


@pytest.mark.parametrize("q", [0.5, 0.9, 0.99])
@pytest.mark.parametrize("shape", SHAPES)
def test_few_thresholds_give_a_quantile_to_within_its_sampling_error(rng, shape, q):
    values = SHAPES[shape](rng, 200_000)
    thresholds, counts = counts_of(values, q)
    shares = counts.sum(axis=0) / len(values)
    assert len(thresholds) <= 200
    assert shares.tolist() == (np.sort(values).searchsorted(thresholds, "right") / 200_000).tolist()
    fine = np.interp(np.arange(0, len(shares) - 1, 0.002), np.arange(len(shares)), thresholds)
    found = np.interp(q, PchipInterpolator(thresholds, shares)(fine), fine)
    assert abs(np.mean(values <= found) - q) < np.sqrt(q * (1 - q) / len(values))


@pytest.mark.parametrize("q", [0.1, 0.5, 0.99])
def test_whole_numbers_are_spread_over_a_half_on_each_side(rng, q):
    values = rng.poisson(6, 5000) - 5
    thresholds, counts = counts_of(values, q)
    found = np.interp(q, counts.sum(axis=0) / len(values), thresholds)
    assert np.clip(found - values + 0.5, 0, 1).mean() == pytest.approx(q)


def test_a_quantile_among_zeros_is_zero(rng):
    thresholds, counts = counts_of(rng.gamma(2, 2, 1000) * (rng.random(1000) < 0.2), 0.5)
    assert np.interp(500, counts.sum(axis=0), thresholds) == pytest.approx(0, abs=1e-15)


def test_the_thresholds_stay_where_they_are_as_data_arrive(rng):
    values = rng.lognormal(3, 0.6, 50_000)
    early, late = (counts_of(x, 0.9)[0] for x in (values[:5000], 1.07 * values))
    shared = early[(early >= late[0]) & (early <= late[-1])]
    assert len(shared) > 40 and np.isin(shared, late).all()


def test_the_thresholds_cover_a_small_group_that_is_unlike_the_rest(rng):
    slow = rng.random(20_000) < 0.01
    x = rng.lognormal(np.where(slow, 7, 3), 0.5)
    events = pd.DataFrame({"at": PLAN.start[0], "x": x, "slow": slow})
    metric = Metric("x", "quantile", q=0.5)
    table = tsx.aggregate(events, PLAN[:1], time="at", metrics={"x": metric}, by="slow")
    thresholds, counts = metric._counts("x", table)
    for group, below in zip((x[~slow], x[slow]), counts, strict=True):
        found = np.interp(0.5, below / len(group), thresholds)
        assert found == pytest.approx(np.median(group), rel=0.02)


@settings(max_examples=15)
@given(
    st.lists(st.floats(-1e9, 1e9).map(lambda x: round(x, 6)), min_size=1, max_size=30),
    st.sampled_from([0.01, 0.5, 0.9]),
)
def test_any_values_are_counted_exactly_between_thresholds_that_enclose_the_quantile(values, q):
    thresholds, counts = counts_of(values, q)
    below = counts.sum(axis=0)
    assert below.tolist() == (np.array(values)[:, None] <= thresholds).sum(axis=0).tolist()
    assert below[0] <= q * len(values) <= below[-1]


def test_infinite_values_lie_beyond_every_threshold():
    thresholds, counts = counts_of([-np.inf, 1.5, 2.5, 3.5, np.inf], 0.5)
    assert counts.sum(axis=0)[[0, -1]].tolist() == [1, 4] and np.isfinite(thresholds).all()
