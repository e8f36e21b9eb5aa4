import io
import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from design_runs import (
    all_draws,
    assert_covers,
    assert_rows_weigh_alike,
    fit,
    procedure_of,
    seasonal,
    study,
    table,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import assert_rate, assert_same_fit, words

import statsmodels_tsx as tsx

T = np.arange(336)
PANEL = {"time": "t", "unit": "u"}
THIRDS = dict.fromkeys("abc", 1 / 3)
UNEVEN = {"a": 0.5, "b": 0.3, "c": None}


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.lists(st.integers(0, 2), min_size=1, max_size=6),
    st.lists(st.integers(1, 5), min_size=2, max_size=4),
)
def test_every_flip_has_exactly_its_probability_and_counts_are_rounded(strata, odds):
    p, strata = np.array(odds) / sum(odds), np.array(strata)
    sampler = tsx.Stratified(strata, dict(enumerate(p)))._plan(len(strata), None)[1].sampler
    paths, chances = sampler.paths(np.arange(round(np.exp(sampler.log_count))))
    is_arm = paths[..., None] == np.arange(len(p))
    assert len(np.unique(paths, axis=0)) == len(paths) and chances.min() > 0
    assert_allclose(np.tensordot(chances, is_arm, 1), np.tile(p, (len(strata), 1)), atol=1e-8)
    for x in set(strata):
        assert (np.abs(is_arm[:, strata == x].sum(axis=1) - p * sum(strata == x)) < 1 - 1e-6).all()
    flips = np.arange(len(strata))
    covariance = np.einsum("n,nia,njb->ijab", chances, is_arm - p, is_arm - p)
    assert_allclose(sampler.covariance(flips[:, None], flips), covariance, atol=1e-8)


def test_draws_follow_the_listed_law():
    z = tsx.Stratified("unit", UNEVEN).draw(3, units=20_000, rng=0)
    # Three seats hold 1.5, 0.9 and 0.6 of the arms on average.
    for counts, chance in (("aab", 0.4), ("aac", 0.1), ("abc", 0.5)):
        assert_rate((np.sort(z.astype(str)) == [*counts]).all(axis=1), chance, chance)
    for label, p in (("a", 0.5), ("b", 0.3)):
        assert_rate(z == label, p, p)


@pytest.mark.parametrize("size", [2, 4, 24])
def test_blocks_named_by_a_column_are_blocks(size, rng):
    blocked = tsx.Blocked(size, size // 2)
    df = table(seasonal(rng, 144, 2), blocked, window=2).assign(block=lambda d: d.t // (2 * size))
    designs = blocked, tsx.Stratified(["u", "block"])
    assert_same_fit(
        *(fit("Y ~ lags(Z, 2)", df[::-1], design=x, window=2, **PANEL) for x in designs)
    )


def test_strata_of_one_are_independent_flips(rng):
    df = table(seasonal(rng, 60), tsx.Bernoulli(0.3))
    res = fit("Y ~ lags(Z, 2)", df, design=tsx.Stratified("t", 0.3))
    assert_same_fit(res, fit("Y ~ lags(Z, 2)", df, p=0.3))


def test_the_exact_test_weighs_paths_by_their_chances(rng):
    strata = np.array([0, 1, 2, 0, 1, 0])
    design, y = tsx.Stratified(strata, 0.4), rng.normal(size=6)
    z = design.draw(6, rng=1)
    # Strata of 3, 2 and 1 have 1.2, 0.8 and 0.4 on; the chance of each path is shared equally.
    laws = [{1: 0.8 / 3, 2: 0.2 / 3}, {0: 0.2, 1: 0.8 / 2}, {0: 0.6, 1: 0.4}]
    paths = np.array(list(itertools.product((0, 1), repeat=6)))
    chances = np.array(
        [np.prod([law.get(x[strata == i].sum(), 0) for i, law in enumerate(laws)]) for x in paths]
    )
    extreme = np.abs(paths @ (y - y.mean())) >= abs(z @ (y - y.mean())) - 1e-9
    test = fit("Y ~ lags(Z, 0)", {"Y": y, "Z": z}, design=design).randomization_test(
        statistic="score"
    )
    assert test.exact and test.pvalue == pytest.approx(chances @ extreme)


@pytest.mark.parametrize("p", [0.4, THIRDS, UNEVEN])
def test_every_row_weighs_alike_in_the_total(p, rng):
    design = tsx.Stratified(np.array([0, 1, 0, 0, 1, 0, 1, 0]), p)
    df = table(seasonal(rng, 8), design, seed=2)
    assert_rows_weigh_alike(tsx.ols("Y ~ lags(Z, 1)", df, design=design)._problem.data)


@pytest.mark.parametrize(
    ("by", "p", "lags"),
    [
        (T % 168, 0.5, 0),
        (T % 24, 0.5, 2),
        (T % 112, 0.3, 1),
        (T // 24, 0.5, 2),
        (T % 24, THIRDS, 1),
        (T // 42, THIRDS, 1),
        ("period", 0.5, 1),
    ],
    ids=["twos", "fourteens", "threes", "days", "arms", "arms in runs", "across units"],
)
def test_intervals_cover_a_lift_of_a_seasonal_outcome_without_controls(by, p, lags, rng):
    design = tsx.Stratified(by, p)
    base = seasonal(rng, 72, 5) if isinstance(by, str) else seasonal(rng, 336)
    res = fit(f"Y ~ lags(Z, {lags})", table(base, design), design=design, **PANEL)
    term = "Z[T.b]" if p is THIRDS else None
    assert_covers(study(res, base, [0.03 * base], 800, rng, term), widest=1.1)


def test_absent_periods_are_off_and_outside_every_stratum(rng):
    df = pd.DataFrame({"t": [0, 1, 2, 4, 5, 6, 8, 9], "s": [*"abaabaab"], "Y": rng.normal(size=8)})
    design = tsx.Stratified(df.s.to_numpy())
    df["Z"] = design.draw(8, rng=0)
    res = fit("Y ~ lags(Z, 1)", df, design=design, time="t", gaps="off")
    (paths, chances), absent = all_draws(res), procedure_of(res).data.timeline.absent
    assert len(paths) == 20 * 6 and absent.any()
    assert_allclose(chances @ paths, 0.5 * ~absent)


def test_results_and_designs_are_saved_and_predict(rng):
    design = pickle.loads(pickle.dumps(tsx.Stratified("unit", UNEVEN)))
    df = table(seasonal(rng, 31, 3), design)
    res = fit("Y ~ lags(Z, 1)", df, design=design, **PANEL)
    loaded = pickle.loads(pickle.dumps(res))
    assert_same_fit(res, loaded)
    assert "balanced in 3 strata of 31 flip(s)" in words(loaded.summary())
    tests = [x.randomization_test(n_resamples=30, rng=0) for x in (res, loaded)]
    assert_allclose(*(x.null_distribution for x in tests))
    assert_allclose(loaded.predict(df).dropna(), res.fittedvalues)


def test_a_trial_under_way_keeps_its_future_rows(rng):
    df = table(seasonal(rng, 96), tsx.Stratified(T[:96] % 24)).assign(slot=T[:96] % 24)
    options, so_far = {"design": tsx.Stratified("slot"), "time": "t"}, df.t < 48
    blank = fit("Y ~ lags(Z, 1)", df.assign(Y=df.Y.where(so_far)), **options)
    assert_same_fit(blank, fit("Y ~ lags(Z, 1)", df, subset=so_far, **options))
    with pytest.raises(ValueError, match=r"stratum of 2 flips has 2 in arm.*index.*subset="):
        tsx.ols("Y ~ lags(Z, 1)", df[so_far], **options)


@pytest.mark.parametrize(
    ("right", "by", "window", "message"),
    [
        ("lags(Z, 0)", "hour", 2, "only tsx.schedule"),
        ("lags(Z, 0)", "slto", 2, "slto"),
        ("lags(Z, 0)", "holed", 2, "is missing in 2 row.*index 6"),
        ("lags(Z, 0)", "t", 2, "changes within a window"),
        ("lags(Z, 0)", "period", 2, "needs several units"),
        ("lags(Z, 1) + lag(Y, 24)", "slot", 2, r"lag\(Y, 75\)"),
    ],
)
def test_strata_that_do_not_fit_are_refused(right, by, window, message, rng):
    df = table(seasonal(rng, 96), tsx.Stratified(T[:48] % 12), 2).assign(slot=T[:96] // 2 % 12)
    df["holed"] = df.slot.mask(df.t // 2 == 3)
    with pytest.raises(ValueError, match=message):
        tsx.ols(f"Y ~ {right}", df, design=tsx.Stratified(by), window=window)


@pytest.mark.parametrize(
    ("by", "p", "message"), [([], 0.5, "by must"), ("s", "p", "a number"), ("s", 1, "between")]
)
def test_impossible_strata_are_refused(by, p, message):
    with pytest.raises(ValueError, match=message):
        tsx.Stratified(by, p)


def test_a_plan_sees_the_gain_of_strata(rng):
    history = pd.DataFrame({"Y": seasonal(rng, 336)[0], "hour": T % 24})
    plain, stratified = (
        tsx.power("Y ~ lags(Z, 0)", history, effects=[0.5], design=x, n_sims=200, rng=0)
        for x in (tsx.Bernoulli(0.5), tsx.Stratified("hour"))
    )
    assert plain.power < 0.2 and stratified.power > 0.9


def test_the_checks_are_quiet_under_a_trend_when_strata_leave_a_remainder(rng):
    design, base = tsx.Stratified(T % 168, 0.3), seasonal(rng, 336) + 0.2 * T
    fits = (fit("Y ~ lags(Z, 0)", table(base, design, seed=i), design=design) for i in range(30))
    assert_rate([x.check_design().pvalue < 0.05 for x in fits], high=0.05)


@pytest.mark.parametrize(
    ("by", "keys"),
    [
        (["unit", "hour"], lambda d: [d.unit, d.start.dt.hour]),
        (["weekday", "region"], lambda d: [d.start.dt.day_name(), d.region]),
        ("day", lambda d: d.start.dt.date),
        (["week", "unit"], lambda d: [d.start.dt.isocalendar().week, d.unit]),
        ("period", lambda d: d.start),
        (T[:42] % 5, lambda d: d.groupby("unit").cumcount() % 5),
    ],
)
def test_a_schedule_names_its_strata_by_the_local_calendar(by, keys):
    units = pd.DataFrame({"unit": [*"xyz"], "region": [1, 2, 1]})
    ends = (pd.Timestamp(x, tz="Asia/Tokyo") for x in ("2026-03-04", "2026-03-18"))
    plan = tsx.schedule(tsx.Stratified(by), *ends, "8h", units=units, rng=0)
    groups = plan.groupby(keys(plan))
    assert (groups.stratum.nunique() == 1).all() and groups.ngroups == plan.stratum.nunique()
    assert ((groups.Z.sum() - groups.size() / 2).abs() <= 0.5).all() and (plan.p == 0.5).all()


def test_a_schedule_across_a_skipped_hour_goes_through_csv_to_the_fit(rng):
    zones = {"Oslo": "Europe/Oslo", "Lima": "America/Lima"}
    design, dates = tsx.Stratified(["unit", "day"]), ("2026-03-28", "2026-03-31", "1h")
    # Oslo's 02:00 of the 29th does not exist, so its stratum has 4 flips and not 5.
    options = {"units": list(zones), "tz": zones, "open": ("00:00", "05:00")}
    for seed in range(8):
        plan = tsx.schedule(design, *dates, rng=seed, **options)
        assert plan.groupby("stratum").Z.sum()[plan.stratum.value_counts() == 4].tolist() == [2]
    log = pd.DataFrame({"at": plan.start, "unit": plan.unit, "x": plan.Z + rng.normal(size=29) / 9})
    stored = pd.read_csv(io.StringIO(plan.to_csv(index=False)))
    df = tsx.aggregate(log, stored, time="at", unit="unit", metrics={"Y": ("x", "sum")})
    res = fit("Y ~ lags(Z, 0)", df, design=tsx.Stratified("stratum"), time="time", unit="unit")
    assert res.total_effect().effect == pytest.approx(1, abs=0.15)
    assert "6 strata of 4 to 5" in words(res.summary())


def hours(rng, window=1):
    """Return six days in which each hour is a stratum at its own level, with three arms."""
    hour = np.tile(range(24), 6).repeat(window)
    z = tsx.Stratified("unit", UNEVEN).draw(6, units=24, rng=rng).T.ravel().repeat(window)
    y = 5 * rng.normal(size=24)[hour] + rng.normal(size=len(hour))
    return pd.DataFrame({"Y": y, "Z": z, "hour": hour, "half": hour % 2})


def test_strata_are_absorbed_where_arms_leave_a_remainder(rng):
    df, design = hours(rng), tsx.Stratified("hour", UNEVEN)
    res = pickle.loads(pickle.dumps(fit("Y ~ lags(Z, 0)", df, design=design)))
    for absorb in ("hour", "half"):
        assert_same_fit(res, fit("Y ~ lags(Z, 0)", df, design=design, absorb=absorb))
    assert "Absorbed: hour, 24 cells" in words(res.summary())
    assert_allclose(res.predict(df), res.fittedvalues)
    base = df.Y.to_numpy()[None]
    assert_covers(study(res, base, [np.ones(base.shape)], 800, rng, "b"), widest=1.1)


@pytest.mark.parametrize("window", [1, 2])
def test_absorbing_the_strata_costs_no_row(window, rng):
    df, options = hours(rng, window), {"design": tsx.Stratified("hour", UNEVEN), "window": window}
    for count in (36 * window, 47 * window):
        res = tsx.ols("Y ~ lags(Z, 0)", df, subset=df.index < count, **options).fit()
        assert res.nobs == count and res.total_effect(term="b").std_err > 0
