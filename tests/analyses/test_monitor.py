import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from support import assert_rate, experiment, monte_carlo_error, past, quiet, words

import statsmodels_tsx as tsx
from statsmodels_tsx.analyses.looks import mixture_bounds, relearnt, spending_bounds

FORMULA = "Y ~ lags(Z, 1)"
FIVE_LOOKS = [4.877, 3.357, 2.680, 2.290, 2.031]  # Lan and DeMets' bounds for equal looks
OPTIONS = {"p": 0.5, "time": "time", "unit": "u", "window": 2}


def market(days=5, lift=0.1, start="2026-03-02", tz=None):
    """Return two unequal cities by the hour, in order of time, with flips of two hours."""
    rng, (u, t) = np.random.default_rng(0), np.indices((2, 24 * days))
    z = np.repeat(rng.integers(0, 2, (2, 12 * days)), 2, axis=1)
    taken = z * np.repeat(rng.random((2, 12 * days)) > 0.1, 2, axis=1)
    n = rng.poisson(100 * (1 + u) * (1.3 + np.sin(t * np.pi / 12) / 2))
    y = n * rng.gamma(100, 0.1, t.shape) * (1 + lift * (z + past(z, 1)) / 2)
    columns = {"u": u, "t": t, "Z": z, "A": taken, "N": n, "Y": y, "hour": t % 24}
    df = pd.DataFrame({name: x.T.ravel() for name, x in columns.items()})
    df["x"] = rng.normal(size=len(df)) + df.t / 20
    return df.assign(time=pd.date_range(start, periods=24 * days, freq="h", tz=tz)[df.t])


@pytest.mark.parametrize(
    ("right", "options", "scale"),
    [
        ("lags(Z, 1) * center(x) + bs(t, 4) + C(t // 40)", {}, {}),
        ("lags(Z, 1)", {"absorb": "u"}, {"relative": True, "received": "A"}),
        ("lags(Z, 1)", {"adjust": "auto", "history": market(start="2026-02-20")}, {"per": "N"}),
    ],
)
def test_each_look_is_the_fit_of_the_data_so_far_at_the_published_bound(right, options, scale):
    df, formula = market(), f"Y ~ {right}"
    with quiet():
        table = tsx.monitor(formula, df, end="2026-03-07", **OPTIONS, **options, **scale).table
    assert list(table) == ["time", "flips", "effect", "ci_lower", "ci_upper", "stop"]
    first = int("adjust" in options)  # It waits for flips at 20 times, and a day has 12.
    assert list(table.time) == list(pd.date_range("2026-03-03", periods=5))[first:]
    assert list(table.flips) == [24, 48, 72, 96, 120][first:]
    days = np.arange(2, 6)
    bounds = spending_bounds(days**4, days / 5, 0.05) if first else FIVE_LOOKS
    for look, bound in zip(table.itertuples(), bounds, strict=True):
        with quiet():
            res = tsx.ols(formula, df[df.time < look.time], **OPTIONS, **options).fit()
        total = res.total_effect(**scale)
        assert look.effect == pytest.approx(total.effect, rel=1e-8)
        inner, outer = (total.conf_int(2 * stats.norm.sf(bound + x)) for x in (-6e-4, 6e-4))
        assert outer[0] <= look.ci_lower <= inner[0] and inner[1] <= look.ci_upper <= outer[1]
        assert look.stop == (inner[0] > 0)


def test_without_an_end_the_bound_is_the_mixtures():
    df = market()
    table = tsx.monitor(FORMULA, df, tightest=3, **OPTIONS).table
    r = 8.212 * 5 / 3
    tails = 2 * stats.norm.sf(np.sqrt((1 + 1 / r) * np.log((1 + r) / 0.05**2)))
    ends = tsx.ols(FORMULA, df, **OPTIONS).fit().total_effect().conf_int(tails)
    assert_allclose(table[["ci_lower", "ci_upper"]].iloc[-1], ends, rtol=1e-4)
    assert tsx.monitor(FORMULA, df, tightest="3D", **OPTIONS).table.equals(table)
    for alpha in (0.01, 0.2):
        assert mixture_bounds(np.array([0.9, 1, 1.1]), alpha).argmin() == 1


def test_the_bounds_spend_what_they_should_at_uneven_looks(rng):
    information, shares = np.array([3, 4, 4, 9, 10, 20]), np.array([0.3, 0.4, 0.5, 0.7, 0.8, 1])
    steps = rng.normal(size=(200_000, 6)) * np.sqrt(np.diff(information, prepend=0))
    crossed = (
        abs(steps.cumsum(axis=1)) > spending_bounds(information, shares, 0.1) * information**0.5
    )
    spent = 4 * stats.norm.sf(stats.norm.isf(0.025) / np.sqrt(shares))
    found = np.maximum.accumulate(crossed, axis=1).mean(axis=0)
    assert np.all(abs(found - spent) < monte_carlo_error(spent, len(steps)))


def test_looks_that_learn_their_own_baselines_may_be_less_alike(rng):
    days = np.arange(4, 15)
    correlation = (np.minimum.outer(days, days) / np.maximum.outer(days, days)) ** 2
    z = abs(rng.multivariate_normal(np.zeros(len(days)), correlation, 100_000))
    assert_rate((z > spending_bounds(relearnt(days), days / 14, 0.05)).any(axis=1), 0.05, 0.05)
    assert (z > spending_bounds(days, days / 14, 0.05)).any(axis=1).mean() > 0.065


def test_all_looks_cover_a_percentage_together_and_the_last_is_not_much_wider(rng):
    base, covered, widths = market(3, lift=0), [], []
    y = base.Y.to_numpy().reshape(-1, 2)
    for _ in range(80):
        z = np.repeat(rng.integers(0, 2, (36, 2)), 2, axis=0)
        df = base.assign(Z=z.ravel(), Y=(y * 1.1**z).ravel())
        with quiet():
            table = tsx.monitor(
                "Y ~ ztilde(Z) + C(u)", df, end="3D", alpha=0.2, relative=True, **OPTIONS
            ).table
        covered.append(((table.ci_lower < 0.1) & (table.ci_upper > 0.1)).all())
        widths.append(np.log1p(table[["effect", "ci_lower", "ci_upper"]].iloc[-1]))
    assert_rate(covered, 0.8, 0.8)
    effect, lower, upper = np.array(widths).T
    ordinary = 2 * stats.norm.isf(0.1) * effect.std()
    assert np.mean(upper - lower) / ordinary < 1.15 * (1 + 3 / np.sqrt(2 * len(effect)))


@pytest.fixture(scope="module")
def finished():
    formula = "Y ~ lags(Z, 1) * center(x)"
    return {
        end: (formula, tsx.monitor(formula, market(), end=end, **OPTIONS)) for end in (None, "5D")
    }


@settings(max_examples=12)
@given(
    st.integers(2, 5), st.sampled_from([-7, -1, 0, 1]), st.sampled_from([None, "5D"]), st.booleans()
)
def test_a_look_waits_for_its_data_and_then_never_changes(finished, day, beyond, end, scheduled):
    df, n, (formula, final) = market(), 48 * day + beyond, finished[end]
    # A table may already hold the rest of the schedule, with no outcomes.
    so_far = df.assign(Y=df.Y.where(df.index < n)) if scheduled and day < 5 else df[:n]
    with quiet():
        table = tsx.monitor(formula, so_far, end=end, **OPTIONS).table
    pd.testing.assert_frame_equal(table, final.table[: day - (beyond < 0)], rtol=1e-12)


def test_arrays_and_variables_are_cut_with_the_rows():
    df = market().sample(frac=1, random_state=0).assign(p=0.5, kept=lambda d: d.hour != 3)
    df.index, weather = df.u.to_numpy(), df.x.to_numpy()  # noqa: F841
    named = tsx.monitor(
        f"{FORMULA} + x", df, p="p", time="time", unit="u", window=2, subset="kept", per="N"
    )
    arrays = tsx.monitor(
        f"{FORMULA} + weather",
        df,
        design=tsx.Bernoulli(df.p.to_numpy()),
        time=df.time,
        unit=list(df.u),
        window=df.t // 2,
        subset=df.kept,
        per=df.N.to_numpy(),
    )
    pd.testing.assert_frame_equal(named.table, arrays.table)


def test_looks_keep_to_the_local_clock_and_start_with_the_first_flip():
    df = market(6, start="2026-03-26", tz="Europe/Paris")
    df["Z"] = df.Z.where(df.t >= 24)
    table = tsx.monitor(FORMULA, df, end="2026-03-31 12:00", **OPTIONS).table
    days = pd.date_range("2026-03-28", periods=4, tz="Europe/Paris")
    assert list(table.time) == [*days, days[-1] + pd.Timedelta("12h")]


def test_a_look_does_not_wait_for_the_night_if_the_shop_is_closed():
    df = market().query("6 <= hour < 22")
    looks = tsx.monitor(FORMULA, df, end="2026-03-07", gaps="off", **OPTIONS)
    assert list(looks.table.flips) == [32, 48, 64, 80]
    assert looks.table.time.iloc[-1] == pd.Timestamp("2026-03-07")
    early = tsx.monitor(FORMULA, df[:-2], end="2026-03-07", gaps="off", **OPTIONS)
    pd.testing.assert_frame_equal(early.table, looks.table[:-1])


@pytest.mark.parametrize(
    ("times", "options", "last"),
    [
        (None, {"every": 20, "end": 60}, 60),
        (100 + 5 * np.arange(60), {"every": 20, "end": 400}, 400),
        (pd.to_timedelta(np.arange(60), "h"), {"every": "20h", "end": "60h"}, pd.Timedelta("60h")),
        (pd.bdate_range("2026-03-02", periods=60), {"every": "4W"}, pd.Timestamp("2026-05-25")),
        (
            pd.date_range("2026-03-02", periods=60).strftime("%d/%m/%Y"),
            {"every": "20D", "end": "2026-05-01"},
            pd.Timestamp("2026-05-01"),
        ),
    ],
)
def test_every_kind_of_time_has_its_looks(times, options, last):
    table = tsx.monitor(FORMULA, experiment(60), p=0.5, time=times, **options).table
    assert list(table.flips) == [20, 40, 60] and table.time.iloc[-1] == last


def test_it_says_what_to_do_now_also_after_pickling():
    def said(df, **options):
        looks = tsx.monitor(FORMULA, df, absorb="u", relative=True, **OPTIONS, **options)
        saved = pickle.dumps(looks)
        assert b"analyses" not in saved and repr(pickle.loads(saved)) == repr(looks)
        return words(looks), looks

    text, looks = said(market(lift=2), end="2026-03-09")
    assert looks.stopped_at == looks.table.time[looks.table.ci_lower > 0].iloc[0]
    assert text.startswith(
        f"Stop: the total effect on Y is above 0. At the look of {looks.stopped_at:%F}"
    )
    text, looks = said(market(lift=0))
    assert text.startswith("Keep running") and "reach 2026-03-08" in text and not looks.stopped_at
    text, _ = said(market(lift=0), end="4D")
    assert text.startswith("End the experiment") and "48 row(s) from that end on" in text
    text, looks = said(market()[:30])
    assert "first look needs 20 flips" in text and looks.table.empty


def test_a_look_without_an_estimate_spends_nothing_and_only_the_latest_warns():
    df = market()
    with pytest.warns(tsx.DesignWarning, match="latest look has no estimate. Too few rows"):
        assert "Keep running" in words(tsx.monitor(FORMULA, df[:48], absorb="u:hour", **OPTIONS))
    table = tsx.monitor(FORMULA, df, absorb="u:hour", end="5D", **OPTIONS).table
    assert list(table.effect.isna()) == [True, False, False, False, False] and not table.stop[0]
    with pytest.warns(tsx.DesignWarning, match="treated share") as caught:
        looks = tsx.monitor(FORMULA, df, **OPTIONS | {"p": 0.2})
    assert len(caught) == len({str(x.message) for x in caught})
    assert words(looks).startswith("Warning: The treated share")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"end": "2026-03-01"}, "must come after the first flip"),
        ({"end": 14}, "neither a time"),
        ({"end": "soon"}, "neither a time"),
        ({"end": "2026-03-09 00:00+01:00"}, "time zone only if"),
        ({"end": "9D", "tightest": 4}, "only one of them"),
        ({"tightest": 0}, "tightest"),
        ({"every": 0}, "every must be"),
        ({"every": "daily"}, "every='daily' is not a length"),
        ({"time": "t"}, "every='1D' is not a whole number of periods"),
        ({"per": "nope"}, "per= names 'nope'"),
        ({"received": "time"}, "'time'"),
        ({"cov_kwds": {"maxlags": -1}}, "maxlags must be"),
        ({"term": "W"}, "term='W'"),
        ({"cov_type": "nope"}, "cov_type must be"),
    ],
)
def test_a_mistake_is_an_error(options, message):
    with pytest.raises(ValueError, match=message):
        tsx.monitor(FORMULA, market(), **OPTIONS | options)


def test_the_plot_draws_each_interval_as_far_as_it_fits(pyplot):
    looks = tsx.monitor(FORMULA, market(), end="5D", relative=True, **OPTIONS)
    (ax,) = looks.plot().axes
    drawn = np.array(ax.collections[1].get_segments())[..., 1]
    ends = 100 * looks.table[["ci_lower", "ci_upper"]].to_numpy()
    assert_allclose(*(np.clip(x, *ax.get_ylim()) for x in (drawn, ends)))
    assert ax.get_ylim()[0] < ends[-1, 0] and ends[-1, 1] < ax.get_ylim()[1] < ends[0, 1]
    with pytest.raises(ValueError, match="no interval to plot yet"):
        tsx.monitor(FORMULA, market()[:30], **OPTIONS).plot()


MONDAY, DAY = pd.Timestamp("2026-03-02"), pd.Timedelta("1D")


def in_strata(rng):
    """Return four unequal cities in which each time of day is treated on 7 of 14 days."""
    u, day, slot = np.indices((4, 14, 8)).reshape(3, -1)
    z = rng.permuted(np.indices((4, 14, 8))[1] % 2, axis=1).ravel()
    y = (u + 1) * (10 + 5 * np.sin(slot * np.pi / 4) + rng.normal(size=len(u))) * (1 + 0.1 * z)
    t = MONDAY + pd.to_timedelta(24 * day + 3 * slot, "h")
    return pd.DataFrame({"u": u, "t": t, "stratum": 8 * u + slot, "Z": z, "Y": y})


STRATA = {"design": tsx.Stratified("stratum"), "time": "t", "unit": "u"}


@pytest.mark.parametrize("more", [{"absorb": "stratum"}, {"adjust": "auto"}])
def test_strata_that_run_over_the_looks_can_stop_early(rng, more):
    df, options = in_strata(rng), STRATA | more
    whole = tsx.monitor("Y ~ lags(Z, 0)", df, end="14D", **options)
    assert whole.stopped_at < MONDAY + 10 * DAY
    so_far = df.assign(Y=df.Y.where(df.t < MONDAY + 6 * DAY))
    running = tsx.monitor("Y ~ lags(Z, 0)", so_far, end="14D", **options)
    pd.testing.assert_frame_equal(running.table, whole.table[whole.table.time <= MONDAY + 6 * DAY])
    assert whole.table.time[0] == MONDAY + (3 if "adjust" in more else 1) * DAY
    fit = tsx.ols("Y ~ lags(Z, 0)", so_far, **options).fit()
    assert_allclose(running.table.effect.iloc[-1], fit.total_effect().effect)


def test_strata_that_run_over_the_looks_must_be_absorbed(rng):
    with pytest.warns(tsx.DesignWarning, match="run over several looks"):
        tsx.monitor("Y ~ lags(Z, 0)", in_strata(rng), end="14D", **STRATA)


@pytest.mark.parametrize("where", ["column", "index", "formula", "history"])
def test_text_dates_are_read_from_the_whole_column_at_every_look(where):
    def looks(write):
        df, earlier = (
            x.assign(time=write(x.time))
            for x in (market(4, start="2026-03-10"), market(14, start="2026-02-20"))
        )
        formula, options = FORMULA, OPTIONS | {"end": "4D"}
        if where == "index":
            df, options["time"] = df.set_index("time"), None
        elif where == "formula":
            formula += " + C(time)"
        elif where == "history":
            options |= {"adjust": "auto", "history": earlier}
        return tsx.monitor(formula, df, **options).table

    # Only the last day, the 13th, tells the day from the month.
    table = looks(lambda x: x.dt.strftime("%d/%m/%Y %H:%M"))
    assert table.ci_lower.notna().all()
    pd.testing.assert_frame_equal(table, looks(lambda x: x))


def test_groups_and_plans_read_text_dates_from_the_whole_column_too():
    df = market(13, start="2026-03-01").query("u == 0").assign(early=lambda d: d.t < 150)
    text = df.assign(time=df.time.dt.strftime("%d/%m/%Y %H:%M"))
    options = {"p": 0.5, "time": "time", "window": 2}
    one, other = (tsx.scorecard(FORMULA, x, by="early", **options) for x in (df, text))
    pd.testing.assert_frame_equal(one, other)
    options |= {"effects": [50, 0], "n_periods": 96, "n_sims": 20, "rng": 0, "adjust": "auto"}
    one, other = (tsx.power(FORMULA, x.drop(columns="Z"), **options) for x in (df, text))
    assert repr(one) == repr(other)
