import datetime as dt
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import ROOT, assert_same_fit, experiment, quiet, varying_p, words

import statsmodels_tsx as tsx
from statsmodels_tsx.arrays import as_positions
from statsmodels_tsx.data.table import Table
from statsmodels_tsx.data.timeline import build_timeline


def fit(df, K=1, kind="design", **options):
    return tsx.ols(f"Y ~ lags(Z, {K})", df, **{"p": "p", **options}).fit(kind)


def test_shuffled_rows_give_the_same_fit_and_keep_their_labels():
    df = experiment(40, varying_p(40), units=3).rename(index=lambda i: f"row {i}")
    shuffled = df.sample(frac=1, random_state=0)
    tidy, res = fit(df, time="t", unit="u"), fit(shuffled, time="t", unit="u", p=df.p)
    assert_same_fit(res, tidy)
    assert list(res.resid.index) == list(shuffled.index[shuffled.t > 0])
    assert_allclose(res.resid[tidy.resid.index], tidy.resid)
    assert_allclose(res.fittedvalues + res.resid, shuffled.Y[res.resid.index])
    assert_allclose(res.model.exog @ res.params, res.fittedvalues)


@pytest.mark.parametrize("step", [1, -1])
def test_some_rows_of_a_timeline_still_point_into_the_same_table(step):
    df = pd.DataFrame({"u": np.repeat([*"abc"], 4), "t": np.tile(range(4), 3)})[::step]
    line = build_timeline(Table(df, {}, ()), "t", "u", None).take(np.array([1, 2, 8, 11]))
    assert df.iloc[as_positions(line.order)].sum(axis=0).tolist() == ["aacc", 6]
    assert (line.units, line.unit.tolist()) == (("a", "c"), [0, 0, 1, 1])
    assert (line.period.tolist(), line.back(1).tolist()) == ([1, 2, 0, 3], [-1, 0, -1, -1])


def test_one_unit_as_a_panel_and_index_levels_change_nothing():
    df = experiment()
    assert_same_fit(fit(df, time="t", unit="u"), fit(df))
    assert_same_fit(fit(df.set_index(["u", "t"])[::-1], time="t", unit="u"), fit(df))


def test_a_row_after_a_gap_has_no_lag_and_the_kernel_sees_the_gap():
    df = pd.DataFrame({"t": [0, 1, 2, 5, 6, 7], "Z": [1, 0, 1, 1, 0, 0], "Y": [3.0, 1, 4, 1, 5, 9]})
    lagged = tsx.ols("Y ~ lags(Z, [1]) - 1", df, p=0.5, time="t").fit("HAC")
    assert list(df.t[lagged.resid.index]) == [1, 2, 6, 7]
    res = tsx.ols("Y ~ ztilde(Z) - 1", df, p=0.5, time="t").fit("HAC", {"maxlags": 3})
    s = ((df.Z - 0.5) * res.resid / 1.5).to_numpy()
    one, two, three = (
        s[0] * s[1] + s[1] * s[2] + s[3] * s[4] + s[4] * s[5],
        s[0] * s[2] + s[3] * s[5],
        s[2] * s[3],
    )
    assert res.bse.iloc[0] ** 2 == pytest.approx(
        s @ s + 2 * (0.75 * one + 0.5 * two + 0.25 * three)
    )


@pytest.mark.parametrize("kind", ["design", "HAC"])
def test_nothing_crosses_from_one_unit_to_the_next_in_time(kind):
    df = experiment(10, units=2)
    res = fit(df.assign(t=range(1, 21)), kind=kind, time="t", unit="u")
    assert res.nobs == 18
    assert_same_fit(res, fit(df.assign(t=df.t + 1000 * df.u), kind=kind, time="t", unit="u"))


def test_a_missing_outcome_costs_one_row_and_its_treatment_still_feeds_later_rows():
    df = experiment(20, varying_p(20), units=6)
    holed = df.assign(Y=df.Y.mask(df.index == 33))
    res = tsx.ols("Y ~ lags(Z, 1)", holed, p=df.p.to_numpy(), unit="u").fit(
        "cluster", {"groups": df.u.to_numpy()}
    )
    assert res.nobs == 113
    assert_same_fit(res, fit(df, kind="cluster", unit="u", subset=df.index != 33))
    assert "113 of 120 used (6 lack a lag, 1 lacks the outcome)" in words(res.summary())


def test_a_missing_treatment_is_an_absent_period():
    df = experiment()
    formula, options = "Y ~ lags(Z, 1) + lag(x, 3)", {"p": "p", "time": "t"}
    holed = df.assign(Z=df.Z.mask(df.t == 50), p=df.p.mask(df.t == 50))
    assert_same_fit(
        tsx.ols(formula, holed, **options).fit(), tsx.ols(formula, df.drop(50), **options).fit()
    )


def test_a_subset_still_sees_the_treatment_of_the_rows_left_out():
    df = experiment()
    for subset in (df.t % 2 == 1, df.index[1::2]):
        assert_allclose(fit(df, subset=subset).model.exog[:, 2], df.Z[0::2] - 0.5)


N = 60
DAYS, HOURS = (
    pd.date_range("2026-03-02", periods=N),
    pd.date_range("2026-03-28", periods=N, freq="60min"),
)
ZONED_HOURS = pd.date_range("2026-10-24", periods=N, freq="60min", tz="Europe/Berlin")
TIMES = {
    "integers in steps": 15 * np.arange(N) + 7,
    "floats": np.arange(N) / 10,
    "spreadsheet serials": (46000 + np.arange(N) / 24).round(5),
    "numbers as text": [f" {i}" for i in range(N)],
    "days": DAYS,
    "date objects": [x.date() for x in DAYS],
    "periods": pd.period_range("2026-01", periods=N, freq="M"),
    "categories": pd.Categorical(DAYS),
    "durations": pd.to_timedelta(np.arange(N), "h"),
    "weeks": DAYS[0] + pd.to_timedelta(7 * np.arange(N), "D"),
    "month starts": pd.date_range("2020-01-01", periods=N, freq="MS"),
    "month ends": pd.date_range("2020-02-01", periods=N, freq="MS") - pd.Timedelta(days=1),
    "quarters": pd.date_range("2000-01-01", periods=N, freq="QS"),
    "business days": pd.bdate_range("2026-03-04", periods=N),
    "zoned days": DAYS.tz_localize("Europe/Berlin"),
    "zoned hours": ZONED_HOURS,
    "zoned hours as text": ZONED_HOURS.astype(str),
    "zoned days as text": DAYS.tz_localize("Europe/Berlin").astype(str),
    "four hours on the wall": pd.date_range("2026-03-25", periods=N, freq="240min").tz_localize(
        "Europe/Berlin"
    ),
    "yyyymmddhh": HOURS.strftime("%Y%m%d%H").astype("int64"),
    "month slash year": pd.date_range("2020", periods=N, freq="MS").strftime("%m/%Y"),
    "quarters as text": pd.period_range("2000", periods=N, freq="Q").astype(str),
    "weekday and dot": DAYS.strftime("%a. %d/%m/%Y"),
    "yyyymmdd": DAYS.strftime("%Y%m%d").astype(int),
    **{
        form: DAYS.strftime(form)
        for form in ("%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%Y/%m/%d")
    },
    **{
        form: DAYS.strftime(form)
        for form in ("%d %B %Y", "%b %d, %Y", "%d-%b-%y", "%A, %d %B %Y", "%Y.%m.%d")
    },
    **{
        form: HOURS.strftime(form)
        for form in ("%Y-%m-%dT%H:%M:%SZ", "%m/%d/%Y %I:%M %p", "%d/%m/%Y %H:%M")
    },
}


@pytest.mark.parametrize("name", TIMES)
def test_every_spelling_of_time_gives_the_same_fit(name):
    df = experiment(N).assign(when=TIMES[name]).drop([17, 30, 31]).sample(frac=1, random_state=0)
    assert_same_fit(fit(df, time="when"), fit(df, time="t"))


def test_a_date_index_is_the_time_by_default():
    df = experiment(N).set_index(DAYS).drop(DAYS[20])[::-1]
    res = fit(df)
    assert_same_fit(res, fit(df, time="t"))
    assert "a period is 1 day" in words(res.summary())


def test_an_index_of_dates_as_text_or_of_durations_is_the_time_too():
    df = experiment(N)
    for index in (DAYS.astype(str), DAYS - DAYS[0], pd.CategoricalIndex(DAYS)):
        assert_same_fit(fit(df.set_axis(index)[::-1]), fit(df))


def test_rows_against_the_order_of_their_own_times_draw_a_warning():
    df = experiment(N)
    assert_same_fit(fit(df.assign(day=DAYS.strftime("%d/%m/%Y"))), fit(df))
    for data, name in (
        (df.assign(day=DAYS), "day"),
        (df.assign(day=DAYS.astype(str)), "day"),
        (df.set_index(["u", "t"]), "t"),
    ):
        with pytest.warns(tsx.DesignWarning, match=f"time='{name}'"):
            fit(data[::-1], unit="u")


def test_dates_that_read_both_ways_still_show_that_units_were_stacked():
    df = experiment(10, units=3).assign(day=np.tile(DAYS[:10].strftime("%d/%m/%Y"), 3))
    with pytest.warns(tsx.DesignWarning, match="time='day'"):
        fit(df)


def test_a_subset_of_labels_works_on_any_index_that_tells_rows_apart():
    df = experiment(N)
    expected = fit(df, subset=df.t < 40)
    for data in (df.set_index(["u", "t"]), df.set_index(DAYS)):
        assert_same_fit(fit(data, subset=data.index[:40]), expected)
        assert_same_fit(fit(data, subset=list(data.index[:40])), expected)
    assert_same_fit(fit(df.set_index(DAYS), subset=DAYS[:40].astype(str)), expected)
    with pytest.raises(ValueError, match="index repeats"):
        fit(df.set_index(df.t % 30), subset=range(20))


def test_one_absent_weekend_is_a_gap_and_not_a_business_calendar():
    df = experiment(10).assign(when=pd.bdate_range("2026-03-02", periods=10))
    assert fit(df, time="when").nobs == 8


def test_times_on_no_grid_offer_freq_and_snap_with_it(rng):
    df = experiment(N)
    for times, freq in (
        (HOURS + pd.to_timedelta(rng.integers(-40, 40, N), "s"), "1h"),
        (HOURS + pd.to_timedelta(rng.integers(0, 3600, N), "s"), "h"),
        (DAYS + pd.to_timedelta(rng.integers(0, 86400, N), "s"), dt.timedelta(days=1)),
        (np.arange(N) + rng.random(N), 1),
    ):
        holed = df.assign(when=times).drop(9)
        with pytest.raises(ValueError, match="column 'when'.*freq=.*freq='rows'"):
            fit(holed, time="when")
        assert_same_fit(fit(holed, time="when", freq=freq), fit(holed, time="t"))
        assert_same_fit(fit(holed[::-1], time="when", freq="rows"), fit(holed))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (
            lambda d: d.assign(t=d.t // 2),
            {},
            "time 0 occurs 2 times in column 't'.*unit=.*aggregate",
        ),
        (lambda d: d.assign(t=HOURS), {"freq": "1D"}, "period of time .* 24 times"),
        (lambda d: d.assign(t=d.t.mask(d.t == 4)), {}, "column 't' is missing in 1 row"),
        (lambda d: d.assign(t=DAYS.strftime("%b %d")), {}, "column 't' holds 'Mar 02'"),
        (lambda d: d.assign(t=["soon", *DAYS.astype(str)[1:]]), {}, "holds 'soon'"),
        (lambda d: d.assign(t=[str(HOURS[0]), *ZONED_HOURS.astype(str)[1:]]), {}, "time zone"),
        (lambda d: d.assign(t=DAYS.strftime("%H:%M %d/%m/%Y")), {}, "holds '00:00 02/03/2026'"),
        (lambda d: d, {"freq": "1h"}, "column 't' holds numbers"),
        (lambda d: d.assign(t=HOURS), {"freq": "often"}, "freq='often'"),
        (lambda d: d.assign(u=["Rome", "rome "] * 30), {"unit": "u"}, "column 'u' holds both"),
        (lambda d: d.rename(columns={"t": "T "}), {}, "Did you mean 'T '"),
    ],
)
def test_times_and_units_that_cannot_be_placed_are_named(change, options, message):
    with pytest.raises(ValueError, match=message):
        fit(change(experiment(N)), time="t", **options)


def test_most_rows_lacking_a_lag_draws_a_warning():
    df = experiment(100).assign(t=np.r_[np.arange(20), 20 + 2 * np.arange(80)])
    with pytest.warns(tsx.DesignWarning, match="freq="):
        fit(df, time="t")


def test_the_span_of_the_times_does_not_change_the_fit():
    df = experiment(200)
    far = df.assign(
        t=pd.Timestamp("1930") + pd.to_timedelta(df.t + (df.t >= 100) * 3_155_760_000, "s")
    )
    for kind in ("design", "HAC"):
        with quiet():
            assert_same_fit(
                fit(far, 3, kind, time="t"),
                fit(df.assign(t=df.t + (df.t >= 100) * 50), 3, kind, time="t"),
            )


CAPPED = """
import resource, numpy as np, pandas as pd, statsmodels_tsx as tsx
rng = np.random.default_rng(0)
seconds = np.arange(2000) + (np.arange(2000) >= 1000) * 3_155_760_000
df = pd.DataFrame({"Y": rng.normal(size=2000), "Z": rng.integers(0, 2, 2000)})
df["t"] = pd.Timestamp("1930") + pd.to_timedelta(seconds, "s")
tsx.ols("Y ~ lags(Z, 3)", df, p=0.5).fit()
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**28,) * 2)
for kind in ("design", "HAC"):
    res = tsx.ols("Y ~ lags(Z, 3)", df, p=0.5, time="t").fit(kind)
    print(res.nobs, len(res.summary().tables))
for term in ("lags(Z, 10**9)", "lags(Z, range(10**9))", "expo(Z, 0, 10**9)", "lags(Z, [10**9])"):
    try:
        tsx.ols("Y ~ " + term, df, p=0.5)
    except ValueError:
        print("refused")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="caps memory through Linux's limits")
def test_huge_lags_and_spans_cost_only_their_rows():
    done = subprocess.run([sys.executable, "-c", CAPPED], cwd=ROOT, capture_output=True, text=True)
    assert done.stdout.split() == ["1994.0", "3"] * 2 + ["refused"] * 4, done.stderr


@pytest.mark.parametrize(
    ("freq", "second"), [("1D", "13h"), ("1h", "35min"), ("1W", "4D"), ("1D", "15h")]
)
def test_a_second_entry_does_not_move_to_the_absent_period_after_it(freq, second):
    when = pd.Timestamp("2026-03-02 08:00") + pd.Series(np.arange(N)) * pd.Timedelta(freq)
    when[11] = when[10] + pd.Timedelta(second)
    with pytest.raises(ValueError, match="occurs 2 times"):
        fit(experiment(N).assign(when=when), time="when", freq=freq)


@pytest.mark.parametrize("hours", [4, 5.9])
def test_bedtimes_on_both_sides_of_midnight_are_successive_nights(hours, rng):
    df = experiment(N).assign(when=DAYS + pd.to_timedelta(rng.uniform(-hours, hours, N), "h"))
    assert_same_fit(fit(df, time="when", freq="1D"), fit(df))


@pytest.mark.parametrize(
    ("freq", "period"),
    [("QS", "Q"), ("QS-FEB", "Q-JAN"), ("Q-FEB", "Q-FEB"), ("YS", "Y"), ("W-WED", "W-WED")],
)
def test_anchored_periods_are_those_of_pandas(freq, period, rng):
    periods = pd.period_range("1990", periods=N, freq=period)
    days = (periods.end_time - periods.start_time).days
    late = np.append(days[0], rng.integers(0, days[1:] + 1))
    df = experiment(N).assign(when=periods.start_time + pd.to_timedelta(late, "D")).drop(9)
    assert_same_fit(fit(df, time="when", freq=freq), fit(df, time="t"))


def test_numpy_durations_are_durations():
    df, hour = (
        experiment(N).assign(when=HOURS, Z=lambda d: d.Z[d.t // 2].values),
        np.timedelta64(1, "h"),
    )
    assert_same_fit(fit(df, time="when", freq=hour, window=2 * hour), fit(df, window=2))
    with pytest.raises(ValueError, match="whole number.*1 hours"):
        tsx.lag(df.x, hour)


def test_too_many_periods_are_refused_before_they_are_made():
    with pytest.raises(ValueError, match="60,480,000 rows.*limit is 10,000,000"):
        tsx.schedule(tsx.Bernoulli(0.5), "2026-03-02", "2026-03-16", "20ms")


def test_a_subset_may_be_written_as_0_and_1_or_as_yes_and_no():
    df = experiment().assign(on=lambda d: (d.x > -1).astype(int))
    df["said"] = df.on.map({0: "No", 1: "yes "})
    expected = fit(df, subset=df.on == 1)
    for subset in ("on", "said", df.on[::-1], df.on.to_numpy(float), df.on.where(df.on == 1)):
        assert_same_fit(fit(df, subset=subset), expected)
    with pytest.raises(ValueError, match="has 5 values"):
        fit(df, subset=[0, 1, 1, 0, 1])
    with pytest.raises(ValueError, match="Write a comparison"):
        fit(df, subset="g")
