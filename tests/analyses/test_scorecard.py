import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.multitest import multipletests
from support import assert_uniform, experiment, past, quiet

import statsmodels_tsx as tsx


def test_each_row_is_that_outcomes_own_fit_on_its_group():
    df = experiment(300).assign(**{"net sales": lambda d: d.Y + 10, "N": lambda d: 30 + d.x})
    outcomes = ["net sales", "np.sqrt(N)", ("net sales", "N")]
    card = tsx.scorecard("Y ~ lags(Z, 1)", df, outcomes=outcomes, by="g", relative=True, p=0.5)
    assert card.shape[0] == 9 and card.index.names == ["outcome", "g"]
    res = tsx.ols("Q('net sales') ~ lags(Z, 1)", df, p=0.5, subset=df.g == "b").fit()
    for name, per in (("net sales", None), ("net sales per N", "N")):
        total, row = res.total_effect(relative=True, per=per), card.loc[name, "b"]
        assert_allclose(
            [row.effect, row.ci_lower, row.ci_upper, row.pvalue],
            [total.effect, *total.conf_int(), total.pvalue],
        )
    assert_allclose(card.pvalue_adjusted, multipletests(card.pvalue, method="holm")[1])
    assert card.loc["net sales", ["rows_used", "rows_dropped"]].sum().tolist() == [299, 1]


def test_a_tilde_within_a_term_and_a_keyword_for_a_name_break_nothing():
    df, formula = experiment(), "Y ~ lags(Z, 1) + I(~(x > 0))"
    card = tsx.scorecard(formula, df.assign(**{"return": df.Y}), outcomes=["Y", "return"], p=0.5)
    assert_allclose(card.effect, tsx.ols(formula, df, p=0.5).fit().total_effect().effect)
    assert list(tsx.scorecard(formula, df, p=0.5).index) == ["Y"]


def test_a_ratios_joint_test_holds_its_size_when_both_parts_move(rng):
    orders, price, pvalues = rng.poisson(80, 200), 10 + rng.normal(size=200), []
    for _ in range(250):
        z = rng.integers(0, 2, 200)
        data = {"N": orders + 20 * z, "Y": (orders + 20 * z) * price, "Z": z}
        with quiet():
            card = tsx.scorecard(
                "~ lags(Z, 1)", data, outcomes=[("Y", "N")], correction=None, p=0.5
            )
        pvalues.append(card.joint_pvalue.item())
    assert_uniform(pvalues)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outcomes": ("Y", "x")}, "two outcomes or one ratio"),
        ({"outcomes": ["Y", "nope"]}, "outcome 'nope' cannot be scored"),
        ({"by": np.where(np.arange(120) > 0, 1, np.nan)}, "missing in 1 row"),
        ({"outcomes": ["Y", ("Y", "nope")], "by": "g"}, "'Y per nope' cannot be scored"),
        ({"outcomes": ["Y", "x"], "by": "g", "absorb": "nope"}, "absorb= names 'nope'"),
        ({"by": "g", "term": "W"}, "term='W' is not one of"),
        ({"correction": "none"}, "correction must be"),
    ],
)
def test_what_cannot_be_scored_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        tsx.scorecard("Y ~ lags(Z, 1)", experiment(), p=0.5, **options)


def cities(design, window=1, n=96, seed=0):
    """Return five units with holes of every kind, in no order."""
    rng, df = np.random.default_rng(seed), experiment(n, units=5, seed=seed)
    df = df.assign(region=df.u // 2, late=df.t >= 50, hour=df.t % 4, day=df.t % 5, N=30 + df.x)
    units = pd.DataFrame({"unit": range(5), "region": np.arange(5) // 2})
    df["Z"] = np.repeat(design.draw(n // window, units=units, rng=rng), window, axis=1).ravel()
    df["Y"] += 10 + df.Z
    df.loc[[17, 140], "Y"], df.loc[230, "x"] = np.nan, np.nan
    return df.drop([60, 61, *range(384, 400)]).sample(frac=1, random_state=0)


FAIR = tsx.Bernoulli(0.5)
RING = {u: [(u + 1) % 5] for u in range(5)}


EARLIER = experiment(units=5).eval("t = t - 130")
REGIONS = tsx.Bernoulli(0.5, cluster="region")


@pytest.mark.parametrize(
    ("right", "design", "by", "options"),
    [
        ("lags(Z, 2) + center(x) + C(u) + region", FAIR, "u", {"window": 3}),
        ("lags(Z, 2) + C(hour)", FAIR, "late", {"window": 3}),
        ("lags(Z, 1) * C(region)", FAIR, "u", {"gaps": "off"}),
        ("lags(Z, 1) * C(region)", FAIR, "day", {"gaps": "off"}),
        ("lags(Z, 1) + lag(Y, 2)", tsx.Balanced(2), "u", {"absorb": "u:hour"}),
        ("lags(Z, 1)", tsx.Balanced(2), "late", {"absorb": "u + t"}),
        ("lags(Z, 1)", tsx.Blocked(2, 1), "late", {"cov_type": "HAC"}),
        ("lags(Z, 1)", tsx.Blocked(24, 12), "late", {"subset": "early"}),
        ("lags(Z, 1)", tsx.Blocked(96, 48), "late", {}),
        ("lags(Z, 1) + x", REGIONS, "u", {"window": 2, "gaps": "off"}),
        ("lags(Z, 1) + C(u) + x", FAIR, "u", {"adjust": "auto"}),
        ("lags(Z, 1)", FAIR, "late", {"adjust": "auto", "history": EARLIER}),
        ("ztilde(Z) + spillover(Z, RING, 0)", FAIR, "u", {}),
        ("lags(Z, 1)", FAIR, "u", {"cov_type": "cluster", "cov_kwds": "by row"}),
    ],
)
def test_a_group_is_fitted_as_that_subset_of_the_whole(right, design, by, options):
    df = cities(design, options.get("window", 1)).assign(early=lambda d: d.t < 90)
    options = {"design": design, "unit": "u", "time": "t", **options}
    cov = {key: options.pop(key) for key in ("cov_type", "cov_kwds") if key in options}
    cov |= {"cov_kwds": {"groups": df.t.to_numpy() // 8}} if "cov_kwds" in cov else {}
    with quiet():
        card = tsx.scorecard(f"Y ~ {right}", df, by=by, **options, **cov).loc["Y"]
        mine = (df[by] == card.index[-1]) & (df.early if options.pop("subset", None) else True)
        res = tsx.ols(f"Y ~ {right}", df, subset=mine, **options).fit(**cov)
    total, row = res.total_effect(), card.iloc[-1]
    assert_allclose(
        row[["effect", "ci_lower", "ci_upper", "baseline", "joint_pvalue"]].astype(float),
        [total.effect, *total.conf_int(), total.baseline, res.joint_test().pvalue],
    )
    assert (row.rows_used, row.rows_dropped) == (res.nobs, mine.sum() - res.nobs)
    assert 0 < row.heterogeneity_pvalue <= 1


def test_each_metric_of_a_unit_learns_its_own_baseline():
    df = experiment(240, units=3).assign(N=lambda d: d.x + 5 * np.sin(d.t / 9))
    card = tsx.scorecard(
        "~ lags(Z, 1)", df, outcomes=["Y", "N"], by="u", unit="u", p=0.5, adjust="auto"
    )
    for name in ("Y", "N"):
        alone = tsx.ols(f"{name} ~ lags(Z, 1)", df[df.u == 1], p=0.5, adjust="auto").fit()
        assert_allclose(
            [card.ci_lower[name, 1], card.ci_upper[name, 1]], alone.total_effect().conf_int()
        )


def test_segments_that_repeat_the_times_are_tables_of_their_own_with_their_own_history():
    def segments(df):
        both = [df.assign(size="large", Y=df.Y + df.x), df.assign(size="small")]
        return pd.concat(both).sort_values("t")

    df, history = segments(experiment(units=2)), segments(EARLIER[EARLIER.u < 2])
    options = {"p": 0.5, "time": "t", "unit": "u", "adjust": "auto"}
    card = tsx.scorecard(
        "Y ~ lags(Z, 1)", df, by="size", history=history, subset=df.t > 9, **options
    )
    small, earlier = df[df["size"] == "small"], history[history["size"] == "small"]
    res = tsx.ols("Y ~ lags(Z, 1)", small, history=earlier, subset=small.t > 9, **options).fit()
    row = card.loc["Y", "small"]
    assert_allclose([row.ci_lower, row.ci_upper], res.total_effect().conf_int())
    assert (row.rows_used, row.rows_dropped) == (220, 0) and row.heterogeneity_pvalue > 0


def test_the_treatment_received_may_be_an_array():
    df = experiment(200, units=2)
    taken = (df.Z * (df.x > -1)).to_numpy()
    card = tsx.scorecard("Y ~ lags(Z, 1)", df, by="u", unit="u", p=0.5, received=taken)
    res = tsx.ols("Y ~ lags(Z, 1)", df, unit="u", p=0.5, subset=df.u == 1).fit()
    assert_allclose(
        card[["ci_lower", "ci_upper"]].iloc[1], res.total_effect(received=taken).conf_int()
    )


def spoilt():
    df = experiment(150, units=4).assign(N=lambda d: np.where(d.u == 1, 0, 9 + d.x), none=np.nan)
    df.loc[df.u == 2, "x"] = np.inf
    df.loc[df.u == 3, "Z"] = np.arange(150) // 15 % 2
    with pytest.warns(tsx.DesignWarning, match="of its 16 row.*6 without an estimate") as caught:
        card = tsx.scorecard(
            "~ lags(Z, 1)", df, outcomes=["Y", "N", "x", "none"], by="u", unit="u", p=0.5
        )
    assert len(caught) == 1
    return card


def test_a_bad_cell_loses_only_itself_and_says_why():
    card = spoilt()
    lost = card[card.effect.isna()]
    assert list(lost.index) == [("N", 1), ("x", 2), *(("none", u) for u in range(4))]
    for note, why in zip(
        lost.note, ["is 0 in every", "infinite", "missing in every"], strict=False
    ):
        assert note.startswith("Not estimated") and why in note
    assert lost.pvalue_adjusted.isna().all() and (lost.rows_dropped == 150).all()
    kept = card.drop(lost.index)
    assert_allclose(kept.pvalue_adjusted, multipletests(kept.pvalue, method="holm")[1])
    assert kept.heterogeneity_pvalue.notna().all()
    assert card.note["Y", 3].startswith("Z stays the same far longer")
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(card)), card)


def test_a_fault_that_only_all_groups_together_show_is_noted():
    df = experiment(150, units=4).assign(Z=lambda d: np.tile(d.Z[:150], 4))
    with pytest.warns(tsx.DesignWarning, match="In all groups together.*depend on each other"):
        tsx.scorecard("Y ~ lags(Z, 1)", df, by="u", unit="u", p=0.5)


@pytest.mark.parametrize("method", ["holm", "fdr_bh"])
def test_a_clean_card_has_no_note_and_statsmodels_correction(method):
    card = tsx.scorecard(
        "Y ~ lags(Z, 1)", experiment(), outcomes=["Y", "x"], by="g", correction=method, p=0.5
    )
    assert_allclose(card.pvalue_adjusted, multipletests(card.pvalue, method=method)[1])
    assert (card.note == "").all()


@pytest.mark.parametrize(
    ("sign", "options"),
    [
        (1, {"unit": "u", "design": tsx.Bernoulli(0.5, cluster="all")}),
        (-1, {"unit": "u", "design": tsx.Bernoulli(0.5, cluster="all")}),
        (1, {"time": np.tile(np.arange(400), 2), "p": 0.5}),
    ],
)
def test_two_groups_that_share_flips_differ_as_their_difference_does_from_0(sign, options, rng):
    z, shock = rng.integers(0, 2, 400), 3 * rng.normal(size=400)
    y = np.array([shock + 0.5 * z, sign * shock]) + rng.normal(size=(2, 400))
    df = pd.DataFrame({"Y": y.ravel(), "Z": np.tile(z, 2), "u": np.repeat([0, 1], 400), "all": 0})
    card = tsx.scorecard("Y ~ lags(Z, 2)", df, by="u", **options)
    paired = tsx.ols("Y ~ lags(Z, 2)", {"Y": y[0] - y[1], "Z": z}, p=0.5).fit()
    total, t = paired.total_effect(), stats.t(paired.df_resid_inference)
    assert_allclose(card.heterogeneity_pvalue, 2 * t.sf(abs(total.effect / total.std_err)))


def test_rounding_errors_are_no_difference_between_groups():
    df = experiment(units=2).assign(Y=lambda d: 0.1 + 0.7 * d.Z)
    with quiet():
        card = tsx.scorecard("Y ~ lags(Z, 1)", df, by="u", unit="u", p=0.5)
    assert_allclose(card.effect, 0.7)
    assert card.heterogeneity_pvalue.isna().all()


def test_long_independent_groups_are_compared_as_by_cochrans_q():
    df = experiment(4000, units=4).assign(Y=lambda d: d.Y + 0.1 * d.Z * (d.u == 0))
    card = tsx.scorecard("Y ~ lags(Z, 1)", df, by="u", unit="u", p=0.5)
    mean = np.average(card.effect, weights=card.std_err**-2)
    q = np.square((card.effect - mean) / card.std_err).sum()
    assert stats.chi2.isf(card.heterogeneity_pvalue.iloc[0], 3) == pytest.approx(q, rel=0.03)


def test_the_groups_test_holds_its_size_when_they_share_windows_and_lags(rng):
    slot, pvalues = np.arange(240) % 2, []
    for _ in range(100):
        z = np.repeat(rng.integers(0, 2, 80), 3)
        noise = np.repeat(3 * rng.normal(size=80), 3) + (1 + slot) * rng.normal(size=240)
        data = {"Y": 5 * slot + z + 0.5 * past(z, 1) + noise, "Z": z, "slot": slot}
        with quiet():
            card = tsx.scorecard("Y ~ lags(Z, 1)", data, by="slot", p=0.5, window=3)
        pvalues.append(card.heterogeneity_pvalue.iloc[0])
    assert_uniform(pvalues)


def test_the_plot_draws_each_rows_interval(pyplot):
    card = spoilt()
    assert len(tsx.plot_scorecard(card).axes) == 4
    ax = pyplot.subplots()[1]
    assert tsx.plot_scorecard(card, ax=ax) is ax.figure
    drawn = [x[:, 0] for x in ax.collections[0].get_segments() if len(x) and np.isfinite(x).all()]
    assert_allclose(drawn, card[["ci_lower", "ci_upper"]].dropna())
    assert [x.get_text() for x in ax.texts] == ["not estimated"] * 6
    assert ax.get_yticklabels()[3].get_text() == "Y, 3 *"
    with pytest.raises(ValueError, match="table from tsx.scorecard"):
        tsx.plot_scorecard(experiment())


def test_a_two_stage_correction_takes_the_cards_alpha():
    df = experiment(200).assign(W=lambda d: d.x + 0.35 * d.Z, V=lambda d: np.sin(d.t))
    given = {"outcomes": ["Y", "W", "V", "x"], "correction": "fdr_tsbky", "alpha": 0.3, "p": 0.5}
    card = tsx.scorecard("Y ~ lags(Z, 0)", df, **given)
    assert_allclose(card.pvalue_adjusted, multipletests(card.pvalue, 0.3, "fdr_tsbky")[1])
    assert not np.allclose(card.pvalue_adjusted, multipletests(card.pvalue, 0.05, "fdr_tsbky")[1])


@pytest.mark.filterwarnings("always::statsmodels_tsx.DesignWarning")
def test_cards_in_threads_keep_their_own_notes_and_leave_the_warning_filters_alone(recwarn):
    tables = [experiment(100, p, units=3) for p in (0.5, 0.9)] * 4

    def notes(df):
        return tsx.scorecard("Y ~ lags(Z, 1)", df, by="u", unit="u", p=0.5).note.tolist()

    filters, alone = list(warnings.filters), list(map(notes, tables))
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(notes, tables)) == alone
    assert all(alone[1]) and not any(alone[0])
    assert warnings.filters == filters and len(recwarn) >= 1


def test_per_divides_every_listed_outcome():
    df = experiment(200).assign(N=lambda d: 9 + d.x)
    card = tsx.scorecard("Y ~ lags(Z, 1)", df, per="N", p=0.5)
    pairs = tsx.scorecard("~ lags(Z, 1)", df, outcomes=[("Y", "N")], p=0.5)
    pd.testing.assert_frame_equal(card, pairs)
    array = tsx.scorecard("Y ~ lags(Z, 1)", df, per=df.N.to_numpy(), p=0.5)
    assert_allclose(array.effect, card.effect)
    for outcomes in ([("Y", "x")], {"Y": tsx.Metric("Y", "sum")}):
        with pytest.raises(ValueError, match="per="):
            tsx.scorecard("~ lags(Z, 1)", df, outcomes=outcomes, per="N", p=0.5)


def test_metrics_have_a_row_for_each_arm_and_one_correction():
    design, rng = tsx.Bernoulli({"off": 0.4, "a": 0.3, "b": 0.3}), np.random.default_rng(0)
    plan = tsx.schedule(design, "2026-03-02", "2026-03-09", "1h", units=["x", "y"], rng=0)
    log = plan.sample(30_000, replace=True, random_state=0).reset_index(drop=True)
    log["wait"] = rng.gamma(3, 3, len(log)) + 3 * (log.Z == "b") * (log.unit == "y")
    metrics = {
        "all": tsx.Metric("wait", "sum"),
        "mean": tsx.Metric("wait", "mean"),
        "median": tsx.Metric("wait", "quantile", q=0.5),
        "rare": tsx.Metric("wait", "quantile", q=0.9999),
    }
    table = tsx.aggregate(
        log[["start", "unit", "wait"]], plan, time="start", unit="unit", metrics=metrics
    )
    given = {"outcomes": metrics, "design": design, "time": "time", "unit": "unit"}
    with pytest.warns(tsx.DesignWarning, match="4 without an estimate.*'rare' for Z.* lie beyond"):
        card = tsx.scorecard("~ lags(Z, 1)", table, by="unit", **given)
    assert card.index.names == ["outcome", "arm", "unit"] and len(card) == 16
    card = card.drop("rare")
    del metrics["rare"]
    assert_allclose(card.pvalue_adjusted, multipletests(card.pvalue, method="holm")[1])
    a, b = card.index.unique("arm")
    for arm in (a, b):
        alone = tsx.scorecard("~ lags(Z, 1)", table, by="unit", term=arm, **given)
        both = (x.drop(columns="pvalue_adjusted") for x in (card.xs(arm, level="arm"), alone))
        pd.testing.assert_frame_equal(*both)
    differ = card.heterogeneity_pvalue["median"]
    assert differ[b, "y"] < 1e-4 < differ[a, "y"]
    own = tsx.scorecard("~ lags(Z, 1)", table[table.unit == "y"], **given)
    assert_allclose(own.ci_lower, card.ci_lower.xs("y", level="unit"))
    res = tsx.ols("mean_sum ~ lags(Z, 1)", table[table.unit == "y"], design=design).fit()
    assert_allclose(own.effect["mean", b], res.total_effect(term=b, per="mean_count").effect)


def test_a_measurement_is_not_taken_for_groups():
    df = experiment(2000)
    for by in (df.x, df.x.round(1), df.t):
        with pytest.raises(ValueError, match="looks like a measurement"):
            tsx.scorecard("Y ~ lags(Z, 1)", df, by=by, p=0.5)
