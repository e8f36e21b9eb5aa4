import numpy as np
import pandas as pd
import pytest
from quantile_studies import STUDIES, Study
from support import quiet

import statsmodels_tsx as tsx
from statsmodels_tsx.analyses.metrics import fit_metric
from statsmodels_tsx.formula.inputs import Inputs, Options

ARMS = tsx.Bernoulli({"off": 0.5, "a": 0.3, "b": 0.2})
HALF = tsx.Bernoulli(0.5)


def experiment(values, design=HALF, start="2026-03-02", days=10, rate=100):
    """Return a plan and its log. `values` takes a generator, and each event's arm and hour."""
    plan = tsx.schedule(design, start, pd.Timestamp(start) + pd.Timedelta(days, "D"), "1h", rng=0)
    rng = np.random.default_rng(1)
    hour = np.repeat(np.arange(len(plan)), rng.poisson(rate, len(plan)))
    log = pd.DataFrame({"at": plan["start"].to_numpy()[hour], "arm": plan["Z"].to_numpy()[hour]})
    return plan, log.assign(x=values(rng, log["arm"].to_numpy(), hour))


def tabulate(plan, log, q):
    metrics = {"x": tsx.Metric("x", "quantile", q=q)}
    return tsx.aggregate(log, plan, time="at", metrics=metrics)


def fit(table, q, formula="~ lags(Z, 0)", design=HALF, cov_type="design", **options):
    inputs = Inputs(formula, table, {}, Options(design=design, time="time", **options), cov_type)
    return fit_metric(inputs, "x", tsx.Metric("x", "quantile", q=q))


def waits(rng, z, hour):
    return rng.gamma(3, 3, len(z)) + z


@pytest.mark.parametrize("q", [0.1, 0.5, 0.9])
def test_without_lags_each_arm_has_the_quantile_of_its_own_events(q):
    plan, log = experiment(lambda rng, z, _: waits(rng, 1 * (z == "a") - (z == "b") / 2, _), ARMS)
    found, own = fit(tabulate(plan, log, q), q, design=ARMS), log.groupby("arm")["x"].quantile(q)
    assert not found.warnings
    for arm in "ab":
        total, share = found.total(arm), found.total(arm, relative=True).pivot
        error = total.pivot.std_err
        assert total.baseline == pytest.approx(own["off"], abs=error / 4)
        assert total.pivot.value == pytest.approx(own[arm] - own["off"], abs=error / 4)
        assert share.shown(share.value) == pytest.approx(total.pivot.value / total.baseline)
        assert share.pvalue() == pytest.approx(total.pivot.pvalue(), rel=1e-4)


def test_whole_numbers_are_spread_over_plus_or_minus_a_half():
    plan, log = experiment(lambda rng, z, _: rng.poisson(3 + z / 3))
    quantiles = []
    for _, x in log.groupby("arm")["x"]:
        value = np.ceil(x.quantile(0.5))
        quantiles.append(value - 0.5 + (0.5 - (x < value).mean()) / (x == value).mean())
    total = fit(tabulate(plan, log, 0.5), 0.5).total()
    assert [total.baseline, total.baseline + total.pivot.value] == pytest.approx(quantiles)


def test_the_ends_of_an_interval_are_where_the_test_begins_to_reject():
    pivot = fit(tabulate(*experiment(waits), 0.9), 0.9, "~ lags(Z, 1)").total().pivot
    for alpha in (0.3, 0.01):
        assert [pivot.pvalue(x) for x in pivot.interval(alpha)] == pytest.approx([alpha, alpha])
    assert pivot.interval(1e-90)[1] == np.inf


def test_a_quantile_among_the_zeros_has_no_effect():
    plan, log = experiment(lambda rng, z, _: waits(rng, z, _) * (rng.random(len(z)) < 0.2 + z / 9))
    found = fit(tabulate(plan, log, 0.5), 0.5, "~ lags(Z, 1)")
    pivot = found.total().pivot
    assert (pivot.value, *pivot.interval(0.05), pivot.pvalue()) == (0, 0, 0, 1)
    with pytest.raises(ValueError, match="is 0 with treatment off"):
        found.total(relative=True)


def test_a_history_with_other_thresholds_narrows_the_interval():
    pattern = np.random.default_rng(2).uniform(0, 6, 168)

    def weekly(rng, z, hour):
        return waits(rng, z, hour) + pattern[hour % 168]

    table = tabulate(*experiment(weekly, days=7), 0.5)
    earlier = experiment(lambda rng, z, t: 0.9 * weekly(rng, 0 * z, t), start="2026-02-09", days=21)
    history = tabulate(*earlier, 0.5)
    assert list(history) != list(table)
    plain = fit(table, 0.5, "~ lags(Z, 1)").total().pivot
    adjusted = fit(table, 0.5, "~ lags(Z, 1)", adjust="auto", history=history).total().pivot
    assert adjusted.std_err < 0.6 * plain.std_err
    assert abs(adjusted.value - 1) < 3 * adjusted.std_err
    with pytest.raises(ValueError, match="history= cannot be used. The table has no counts"):
        fit(table, 0.5, adjust="auto", history=history[["time", "x_count"]])


def test_another_K_and_another_order_of_rows_give_the_fit_of_that_formula():
    table = tabulate(*experiment(waits), 0.9)
    found = fit(table.sample(frac=1, random_state=0), 0.9).total(lags=3).pivot
    expected = fit(table, 0.9, "~ lags(Z, 3)").total().pivot
    assert found.interval(0.05) == pytest.approx(expected.interval(0.05), abs=found.std_err / 20)


def test_what_the_counts_cannot_tell_is_refused():
    table = tabulate(*experiment(waits), 0.9)
    with pytest.raises(ValueError, match="0.1 quantile of 'x' in the fitted rows lies outside"):
        fit(table, 0.1)
    with pytest.raises(ValueError, match="do not rise with the threshold"):
        fit(table.assign(x_count=table["x_count"] // 2), 0.9)
    with pytest.raises(ValueError, match="lies outside the table's thresholds"):
        fit(tabulate(*experiment(lambda rng, z, t: waits(rng, 30 * z, t)), 0.99), 0.99).total()
    with pytest.raises(ValueError, match="only [5-9] lie beyond the 0.99 quantile"):
        fit(tabulate(*experiment(waits, rate=6), 0.99), 0.99).total()
    with pytest.raises(ValueError, match="have one value"):
        fit(tabulate(*experiment(lambda rng, z, _: 0 * z + 7), 0.5), 0.5)


@pytest.mark.parametrize("relative", [False, True])
def test_each_horizon_has_the_effect_on_the_quantile_and_not_its_tangent(relative):
    found = fit(tabulate(*experiment(lambda rng, z, t: waits(rng, 6 * z, t)), 0.9), 0.9)
    last, pivot = (
        found.by_horizon(None, relative, [2]).table.loc[2],
        found.total(None, relative, 2).pivot,
    )
    assert [last.ci_lower, last.ci_upper] == pytest.approx(pivot.interval(0.05))
    assert last.added_lower < 0 < last.added_upper
    assert last.added_upper - last.added_lower < last.ci_upper - last.ci_lower


@pytest.mark.parametrize(
    "case",
    ["Skewed, q = 0.9, K = 0", "Two humps, q = 0.99, K = 2", "Whole numbers, q = 0.5, K = 2"],
)
def test_bias_coverage_and_width(case):
    runs = 400
    bias, coverage, width = STUDIES[case].run(runs)
    assert abs(bias) < 0.25 + 1 / np.sqrt(runs)
    assert coverage > 0.95 - 2.5 * np.sqrt(0.95 * 0.05 / runs)
    assert 1 - 3 / np.sqrt(2 * runs) < width < 1.25


@pytest.mark.parametrize(
    ("lift", "p", "warns"), [(-0.3, 0.1, True), (-0.3, 0.5, False), (0.0, 0.1, False)]
)
def test_a_large_effect_that_no_row_shows_in_full_is_called_an_extrapolation(lift, p, warns, rng):
    study = Study("Skewed", 0.9, 2, lift, p)
    z = study.path(rng)
    table = study.table(*study.events(rng, z)).assign(Z=z)
    with quiet():
        card = tsx.scorecard("~ lags(Z, 2)", table, outcomes={"x": study.metric}, p=p)
    assert ("extrapolation" in card["note"].iloc[0]) == warns
