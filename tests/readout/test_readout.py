import copy
import io
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import quiet, words

import statsmodels_tsx as tsx
from statsmodels_tsx.inference import redraws

START, FORMULA = pd.Timestamp("2026-03-02"), "~ lags(Z, 0)"
REVENUE = tsx.Metric("fare", "sum", better="higher")
WAIT = tsx.Metric("minutes", "mean", better="lower", margin="5%")
METRICS = {"revenue": REVENUE, "wait": WAIT}
FIT = {"time": "time", "unit": "unit", "p": 0.5, "adjust": "auto"}
ARMS = tsx.Bernoulli({"off": 0.4, "B": 0.3, "C": 0.3})
ENDS = ["effect", "ci_lower", "ci_upper"]


def market(more=0.3, slower=0.0, design=None, days=4, metrics=METRICS, plan=None, **options):
    """Return the table of two cities whose 100 orders an hour cost 10 and take 30 minutes.

    Treatment raises these by the shares `more` and `slower`, which may be given for each arm.
    """
    rng, end = np.random.default_rng(0), START + pd.Timedelta(days=days)
    if plan is None:
        plan = tsx.schedule(design or tsx.Bernoulli(0.5), START, end, "1h", units=[*"ab"], rng=rng)
    more, slower = (
        (plan.Z.map(x).fillna(0) if isinstance(x, dict) else x * plan.Z).to_numpy(float)
        for x in (more, slower)
    )
    row = np.repeat(np.arange(len(plan)), rng.poisson(100 * (1 + more)))
    log = pd.DataFrame({"city": plan.unit.to_numpy()[row], "fare": 10.0})
    log["at"] = plan.start.array[row] + pd.to_timedelta(rng.integers(3600, size=len(row)), "s")
    log["minutes"] = rng.gamma(10, 3 * (1 + slower[row]))
    return tsx.aggregate(log, plan, time="at", unit="city", metrics=metrics, **options)


def read(table, metrics=METRICS, formula=FORMULA, **options):
    return tsx.readout(formula, table, metrics=metrics, **{"every": "2D"} | options)


@pytest.fixture(scope="module")
def table():
    return market()


@pytest.fixture(scope="module")
def report(table):
    return read(table)


def test_a_gain_that_harms_nothing_ships_and_says_what_that_rests_on(report):
    assert (report.decision, report.arms) == ("ship", (1,))
    assert report.table.verdict.to_dict() == {"revenue": "better", "wait": "holds"}
    text = words(report)
    assert text.startswith("SHIP. The goal revenue is better, and the guardrail wait holds.")
    assert "(lag 0)" in text and "One city does not affect another" in text
    assert "For revenue, effects up to 9 hours later may add anything from -" in text
    assert report.checks.passed.all() and set(report.checks.metric) == set(METRICS)
    assert max(map(len, repr(report).splitlines())) <= 88
    assert repr(pickle.loads(pickle.dumps(report))) == repr(copy.deepcopy(report)) == repr(report)


def test_each_metric_has_the_looks_of_monitor(table, report):
    options, looks = FIT | {"every": "2D", "end": "4D"}, report.looks.set_index("metric")
    for name, outcome, scale in [
        ("revenue", "revenue", {}),
        ("wait", "wait_sum", {"per": "wait_count", "relative": True}),
    ]:
        expected = tsx.monitor(outcome + FORMULA, table, **options, **scale).table
        assert list(looks.time[name]) == list(expected.time)
        assert_allclose(looks.loc[name, ENDS], expected[ENDS])
    shares = report.table.loc["wait", ["relative", "relative_lower", "relative_upper"]]
    assert_allclose(shares.astype(float), expected[ENDS].iloc[-1])


@pytest.mark.parametrize(
    ("more", "slower", "until", "decision", "reason"),
    [
        (0, 0, None, "do not ship", "ended without a reason to ship"),
        (0, 0, "2026-03-05", "keep running", "The goal revenue is not clearly better or worse"),
        (-0.3, 0, "2026-03-05", "do not ship", "The goal revenue is worse."),
        (0.3, 0.2, "2026-03-05", "do not ship", "The guardrail wait is breached."),
        (0.3, 0.05, "2026-03-05", "keep running", "but the guardrail wait is not shown to hold"),
        (0.3, 0.05, None, "do not ship", "but the guardrail wait is not shown to hold"),
        (0.05, 0, "2026-03-05", "keep running", "cannot yet rule out that the gain is paid back"),
        (0.05, 0, None, "ship", "The goal revenue is better"),
        (1, 0, "2026-03-05", "ship", "tends to overstate"),
        (1, 0, "2026-03-02 12:00", "keep running", "The first look waits for 20"),
    ],
)
def test_the_decision_and_its_reason(more, slower, until, decision, reason):
    report = read(market(more, slower, until=until), every="3D" if more != 1 else "1D")
    assert report.decision == decision and reason in words(report)
    assert report.arms == ((1,) if decision == "ship" else ())


def test_one_look_waits_for_the_end_and_has_ordinary_intervals(table):
    total = tsx.ols("revenue" + FORMULA, table, **FIT).fit().total_effect()
    found = read(table, every=None).table.loc["revenue", ENDS].astype(float)
    assert_allclose(found, [total.effect, *total.conf_int()])
    early = read(market(until="2026-03-05"), every=None)
    assert early.decision == "keep running" and "one look, at the planned end" in words(early)
    assert early.looks.empty and early.gain.empty and early.table.effect.isna().all()


def test_goals_and_arms_share_alpha_and_only_an_arm_that_passes_ships():
    metrics = METRICS | {"orders": tsx.Metric("fare", "count", better="higher")}
    metrics |= {"time spent": tsx.Metric("minutes", "sum")}
    table = market({"B": 0.3, "C": 0.3}, {"B": 0.2}, ARMS, metrics=metrics)
    report = read(table, metrics, every=None)
    assert (report.decision, report.arms) == ("ship", ("C",))
    text = words(report)
    assert text.startswith("SHIP ARM C.") and "In arm B, the guardrail wait is breached" in text
    options = FIT | {"p": None, "design": ARMS}
    for name, outcome, per, alpha in [
        ("revenue", "revenue", None, 0.05 / 4),
        ("wait", "wait_sum", "wait_count", 0.05 / 2),
        ("time spent", "Q('time spent')", None, 0.05),
    ]:
        total = tsx.ols(outcome + FORMULA, table, **options).fit().total_effect(term="C", per=per)
        assert_allclose(
            report.table.loc[(name, "C"), ENDS[1:]].astype(float), total.conf_int(alpha)
        )
    assert list(report.gain.index.unique("metric")) == ["revenue", "orders", "time spent"]


def test_one_harmful_arm_does_not_stop_the_others():
    table = market({"B": -0.3}, {}, ARMS, until="2026-03-05")
    report = read(table, every="3D")
    assert report.decision == "keep running" and report.table.verdict["revenue", "B"] == "worse"


def test_a_goal_that_is_worse_blocks_one_that_is_better():
    metrics = {"revenue": REVENUE, "wait": tsx.Metric("minutes", "mean", better="lower")}
    report = read(market(0.3, 0.2), metrics, every=None)
    assert list(report.table.verdict) == ["better", "worse"] and report.decision == "do not ship"


@pytest.mark.parametrize(("change", "verdict"), [(0.2, "breached"), (-0.2, "holds")])
def test_a_share_of_a_negative_level_keeps_the_direction_of_harm(change, verdict):
    table = market(0.3, change).assign(profit=lambda x: -x.wait_sum / x.wait_count)
    profit = tsx.Metric("profit", "sum", better="higher", margin="5%")
    report = read(table, {"revenue": REVENUE, "profit": profit}, every=None)
    assert report.table.verdict["profit"] == verdict


@pytest.mark.parametrize(
    ("shift", "options", "check", "remedy"),
    [
        (0, {"p": 0.2}, "Treatment is as common as planned", "treated share"),
        (3, {}, "No effect shows after the last lag", "by_horizon"),
        (-3, {}, "No effect shows before treatment", "one clock"),
    ],
)
def test_a_failed_check_comes_before_a_gain(table, shift, options, check, remedy):
    moved = 300 * table.groupby("unit").Z.shift(shift, fill_value=0)
    report = read(table.assign(revenue=table.revenue + moved), every=None, **options)
    assert (report.decision, report.arms) == ("do not trust", ())
    failed = report.checks.query("metric == 'revenue' and not passed").set_index("check")
    assert remedy in failed.remedy[check] and remedy in words(report)
    assert "Do not use this figure" in words(report)


def test_a_failed_check_of_a_metric_that_is_only_reported_warns(table):
    late = table.assign(tips=table.revenue + 300 * table.groupby("unit").Z.shift(3, fill_value=0))
    with pytest.warns(tsx.DesignWarning, match="raises tips") as caught:
        report = read(late, METRICS | {"tips": tsx.Metric("tip", "sum")}, every=None)
    assert report.decision == "ship" and words(caught[0].message) in words(report)


def test_all_looks_and_metrics_share_the_levels_of_one_fits_checks():
    late = "check == 'No effect shows after the last lag'"
    reports = [read(market(until=x)) for x in ("2026-03-04", None)]
    assert sum(x.checks.query(late).level.sum() for x in reports) == pytest.approx(0.01)


@pytest.mark.parametrize(
    ("options", "factor", "note"),
    [
        ({}, 2 * 168, "per week over every city, 2 in all"),
        ({"washout": "30min"}, 2 * 168 * 2, "scaled up from the 50% of a period"),
        ({"washout": "30min", "freq": "30min"}, 2 * 336, "left out are taken to gain as much"),
        ({"washout": "15min", "freq": "30min"}, 2 * 336 / 0.75, "scaled up from the 75%"),
    ],
)
def test_the_gain_is_for_all_units_and_whole_periods(options, factor, note):
    report = read(market(**options), every=None, alpha=0.01)
    assert list(report.gain.index) == ["revenue"] and note in words(report)
    assert_allclose(report.gain, factor * report.table.loc[["revenue"], ENDS])
    _, low, high = report.gain.loc["revenue"]
    assert low < 2 * 168 * 300 < high < 1.6 * low


def test_the_gain_counts_only_the_hours_that_are_scheduled():
    shop = {"units": [*"ab"], "rng": 1, "open": ("08:00", "18:00")}
    plan = tsx.schedule(tsx.Bernoulli(0.5), START, "2026-03-16", "1h", **shop)
    report = read(market(plan=plan[plan.start.dt.day_of_week < 5]), every=None, gain="28D")
    assert_allclose(report.gain.effect, 2 * 10 * 20 * report.table.effect["revenue"])
    assert "per 4 weeks over every city" in words(report)


@pytest.mark.parametrize(
    ("kind", "design", "zone"),
    [
        ("csv", ARMS, "Europe/Paris"),
        ("csv", tsx.Stratified(["unit", "hour"]), None),
        ("parquet", tsx.Bernoulli(0.5), "Europe/Paris"),
    ],
)
def test_a_table_from_a_file_gives_the_same_readout(kind, design, zone):
    ends = (pd.Timestamp(x, tz=zone) for x in ("2026-03-27", "2026-03-31"))
    plan = tsx.schedule(design, *ends, "1h", units=[*"ab"], rng=1)
    odd = {'the "net" revenue': REVENUE, "courier's wait ~ (min)": WAIT}
    until = pd.Timestamp("2026-03-30", tz=zone)
    table = market({1: 0.3, "B": 0.3}, {}, plan=plan, metrics=odd, freq="30min", until=until)
    if kind == "csv":
        saved = pd.read_csv(io.StringIO(table.to_csv(index=False)))
    else:
        pytest.importorskip("pyarrow")
        saved = pd.read_parquet(io.BytesIO(table.to_parquet()))
    one, other = (read(x, odd, every="3D") for x in (table, saved))
    assert repr(one) == repr(other) and one.table.ci_lower.notna().all()
    assert_allclose(one.gain, other.gain)
    assert one._words.events["Used"] == other._words.events["Used"] == table.n_events.sum()


def test_a_long_readout_shows_its_progress(table, monkeypatch, capsys):
    monkeypatch.setattr(redraws, "PATIENCE", 0)
    monkeypatch.setattr(redraws, "_is_watched", lambda: True)
    read(table, {"revenue": REVENUE})
    assert "1/2" in (shown := capsys.readouterr().err) and "look" in shown


def test_the_call_is_kept_without_the_data(table):
    history = table.assign(time=table.time - pd.Timedelta("7D"))
    report = read(table, {"revenue": REVENUE}, every=None, history=history)
    assert "'revenue': tsx.Metric('fare', 'sum', better='higher')" in report._call
    assert "history=<DataFrame of 192 rows>" in report._call
    assert report._version == tsx.__version__


def test_a_guardrail_without_an_estimate_waits_and_at_the_end_is_an_error():
    def without_waits(until):
        return market(until=until).assign(wait_sum=lambda x: 0 * x.wait_sum)

    with pytest.warns(tsx.DesignWarning, match="no estimate for wait"):
        assert read(without_waits("2026-03-04")).decision == "keep running"
    with quiet(), pytest.raises(ValueError, match="'wait' cannot be judged.*its own units"):
        read(without_waits(None))


MEAN = {"wait": tsx.Metric("minutes", "mean", better="lower")}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"metrics": {"wait": WAIT}}, "None of the metrics is a goal"),
        ({"metrics": {"revenue": ("fare", "sum")}}, "None of the metrics is a goal"),
        ({"metrics": ["revenue"]}, "metrics must look like"),
        ({"metrics": {"revenu": REVENUE}}, "needs the column 'revenu'.*Did you mean 'revenue'"),
        ({"metrics": MEAN, "gain": "7D"}, "a mean, .* does not add up"),
        ({"gain": "wait"}, "gain='wait' is not a length of time"),
        ({"gain": "1MS"}, "no fixed number of the table's periods"),
        ({"gain": "7D", "subset": np.arange(192) > 5}, "no gain at rollout"),
        ({"formula": "revenue ~ lags(Z, 0)"}, "take the place of the formula's left side"),
        ({"every": "daily"}, "every='daily' is not a length"),
        ({"alpha": 5}, "alpha must be"),
        ({"p": 0.5, "design": tsx.Bernoulli(0.5)}, "only one of the two"),
    ],
)
def test_a_mistake_is_an_error(table, options, message):
    with pytest.raises(ValueError, match=message):
        read(table, **options)


def test_a_table_that_aggregate_did_not_make_whole_is_refused(table):
    with pytest.raises(ValueError, match="has a column 'end'"):
        read(table.drop(columns="end"))
    with pytest.raises(ValueError, match="several rows for one period.*by="):
        read(pd.concat([table.assign(app=x) for x in ("web", "phone")]))


def test_means_alone_have_no_gain(table):
    assert read(table, MEAN, every=None).gain.empty


def test_a_quantile_can_be_a_guardrail():
    slowest = tsx.Metric("minutes", "quantile", q=0.9, better="lower", margin="5%")
    metrics = {"revenue": REVENUE, "slowest tenth": slowest}
    report = read(market(0.3, 0.2, metrics=metrics), metrics, every=None)
    found = report.table.loc["slowest tenth"]
    assert (report.decision, found.verdict) == ("do not ship", "breached")
    assert found.relative == pytest.approx(0.2, abs=0.03) and list(report.gain.index) == ["revenue"]
