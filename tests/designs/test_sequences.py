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
    study,
    table,
)
from numpy.testing import assert_allclose
from scipy import stats
from support import assert_rate, assert_same_fit, past, words

import statsmodels_tsx as tsx

PANEL = {"time": "t", "unit": "u"}
ABAB = tsx.Sequences(["ABAB", "BABA"])
NO_LONG_RUNS = [x for x in map("".join, itertools.product("01", repeat=7)) if "111" not in x]


def people(rng, n_units, n_periods):
    levels = 20 + 3 * rng.normal(size=(n_units, 1))
    return levels + 0.1 * np.arange(n_periods) + rng.normal(size=(n_units, n_periods))


def test_paths_are_drawn_at_their_chances():
    z = tsx.Sequences([[0, 1, 1], [1, 0, 0], [1, 1, 0]], [0.5, 0.3, 0.2]).draw(3, units=9000, rng=0)
    for path, p in (([0, 1, 1], 0.5), ([1, 0, 0], 0.3), ([1, 1, 0], 0.2)):
        assert_rate((z == path).all(axis=1), p, p)


@pytest.mark.parametrize(
    ("paths", "named", "control"),
    [
        (["AB", "BA"], None, "A"),
        (["AB", "BA"], "B", "B"),
        (["TR", "RT"], "R", "R"),
        (["10", "01"], None, 0),
        (["10", "01"], 1, 1),
        ([[5, 10], [10, 5]], None, 5),
        ([["drug", "placebo"], ["placebo", "drug"]], None, "placebo"),
        ([["drug", "placebo"], ["placebo", "drug"]], "drug", "drug"),
    ],
)
def test_the_control_is_named_or_known_by_its_label_or_comes_first(paths, named, control, rng):
    design = pickle.loads(pickle.dumps(tsx.Sequences(paths, control=named)))
    df = table(people(rng, 8, 2), design)
    res = fit("Y ~ lags(Z, 0)", df, design=design, **PANEL)
    off = control == df.Z
    assert res.total_effect().effect == pytest.approx(df.Y[~off].mean() - df.Y[off].mean())


@pytest.mark.parametrize(
    ("paths", "control", "message"),
    [
        (["TRR", "RTR", "RRT"], None, "'T' is listed first, but 'R'.*control='R'"),
        ([[10, 5], [5, 10]], None, "control=5"),
        (["AB", "BA"], "C", "control='C' is not among the arms"),
        (["AB", "BA"], ["A"], "not among the arms"),
    ],
)
def test_a_control_in_doubt_is_asked_for(paths, control, message):
    with pytest.raises(ValueError, match=message):
        tsx.Sequences(paths, control=control)


def test_several_arms_are_compared_with_the_named_control():
    paths = [["T1", "T2", "R"], ["T2", "R", "T1"], ["R", "T1", "T2"]]
    df = pd.DataFrame({"u": np.arange(36) // 3, "Z": np.ravel(paths * 4)})
    df["Y"] = df.Z.map({"R": 0, "T1": 0.1, "T2": 0.3})
    res = fit("Y ~ lags(Z, 0)", df, design=tsx.Sequences(paths, control="R"), unit="u")
    assert_allclose([res.total_effect(term=x).effect for x in ("T1", "T2")], [0.1, 0.3])


def test_four_people_have_sixteen_paths_and_no_interval(rng):
    df = table(people(rng, 4, 28), ABAB, window=7)
    df["Y"] += 10 * (df.Z == "B")
    with pytest.warns(tsx.DesignWarning, match="no interval"):
        res = tsx.ols("Y ~ lags(Z, 0)", df, design=ABAB, window=7, **PANEL).fit()
    total, test = res.total_effect(), res.randomization_test()
    assert total.effect == pytest.approx(10, abs=1) and np.isnan(total.std_err)
    assert test.exact and len(test.null_distribution) == 16 and test.pvalue == 2 / 16
    assert "one of 2 sequences of 4 flips" in words(res.summary())


def test_a_crossover_is_the_paired_t_test(rng):
    design = tsx.Sequences(["AB", "BA"])
    df = table(people(rng, 200, 2), design)
    total = fit("Y ~ lags(Z, 0)", df, design=design, **PANEL).total_effect()
    paired = stats.ttest_rel(df.Y[df.Z == "B"], df.Y[df.Z == "A"])
    # They differ by the leverage of a row, 1 / 400.
    assert total.effect / total.std_err == pytest.approx(paired.statistic, rel=0.004)


def test_the_exact_test_weighs_paths_by_their_chances(rng):
    listed, p = np.array([[0, 1, 1], [1, 0, 0], [1, 0, 1]]), np.array([0.5, 0.3, 0.2])
    design, y = tsx.Sequences(listed, p), people(rng, 3, 3)
    df = table(y, design)
    mean, chosen = p @ listed, np.array(list(itertools.product(range(3), repeat=3)))

    def score(z):
        return np.abs(((z - mean) / (mean * (1 - mean)) * (y - y.mean())).sum(axis=(-2, -1)))

    extreme = score(listed[chosen]) >= score(df.Z.to_numpy().reshape(3, 3)) - 1e-9
    test = fit("Y ~ lags(Z, 0)", df, design=design, **PANEL).randomization_test(statistic="score")
    assert test.exact and test.pvalue == pytest.approx(p[chosen].prod(axis=1) @ extreme)


@pytest.mark.parametrize(
    ("paths", "window"),
    [(NO_LONG_RUNS, 1), (["00111", "00011", "01100", "00000"], 2), (["ABCA", "BCAB", "CBAC"], 3)],
    ids=["limited runs", "run-in", "arms"],
)
def test_every_row_weighs_alike_in_the_total(paths, window, rng):
    design = tsx.Sequences(paths)
    df = table(people(rng, 2, window * len(paths[0])), design, window)
    df = df[df.u == 0] if window == 1 else df
    model = tsx.ols("Y ~ lags(Z, 1)", df, design=design, window=window, **PANEL)
    assert_rows_weigh_alike(model._problem.data)


def test_rows_that_cannot_see_the_total_are_known(rng):
    df = table(people(rng, 6, 12), ABAB, window=3)
    data = procedure_of(fit("Y ~ lags(Z, 1)", df, design=ABAB, window=3, **PANEL)).data
    assert (data.total_seen == (df.t[df.t > 0] % 3 != 0)).all()


def test_unequal_probabilities_with_a_level_for_each_unit_find_a_constant_effect(rng):
    design = tsx.Sequences(["0111", "0011", "0001", "1000"], [0.1, 0.2, 0.3, 0.4])
    df = table(np.repeat(people(rng, 30, 1), 4, axis=1), design)
    res = fit("I(Y + 2 * Z) ~ lags(Z, 0) + C(u) + C(t)", df, design=design, **PANEL)
    assert res.total_effect().effect == pytest.approx(2)


@pytest.mark.parametrize(
    ("paths", "n_units", "term"),
    [(["ABAB", "BABA"], 12, None), (["ABCA", "BCAB", "CABC"], 24, "Z[T.B]")],
)
def test_intervals_cover_with_a_trend_and_missed_visits(paths, n_units, term, rng):
    design, base = tsx.Sequences(paths), people(rng, n_units, 16)
    df = table(base, design, window=4)
    df["Y"] = df.Y.mask(rng.random(len(df)) < 0.1)
    res = fit("Y ~ lags(Z, 1)", df, design=design, window=4, **PANEL)
    assert_covers(study(res, base, [0.03 * base, 0.01 * base], 800, rng, term), widest=1.1)


def test_units_may_start_apart_or_miss_their_first_visit(rng):
    design = tsx.Sequences(["AABB", "ABBA", "BBAB"])
    df = table(people(rng, 9, 4), design)
    res = fit("Y ~ lags(Z, 0)", df, design=design, **PANEL)
    assert_same_fit(res, fit("Y ~ lags(Z, 0)", df.assign(t=df.t + df.u), design=design, **PANEL))
    blank = df.assign(Z=df.Z.mask(df.index.isin([0, 6])))
    assert_same_fit(
        *(fit("Y ~ lags(Z, 0)", x, design=design, **PANEL) for x in (blank, df.drop([0, 6])))
    )


def test_absent_periods_are_off(rng):
    design = tsx.Sequences(["011010", "100101", "110001"])
    df = table(people(rng, 3, 6), design, seed=1).drop([2, 9])
    res = fit("Y ~ lags(Z, 1)", df, design=design, gaps="off", **PANEL)
    (paths, chances), data = all_draws(res), procedure_of(res).data
    assert len(paths) == 27 and not paths[:, data.timeline.absent].any()
    assert_allclose(chances @ paths, data.flips["Z"].mean())


def test_results_and_designs_are_saved_and_predict(rng):
    design = pickle.loads(pickle.dumps(ABAB))
    df = table(people(rng, 6, 12), design, window=3)
    res = fit("Y ~ lags(Z, 1)", df, design=design, window=3, **PANEL)
    loaded = pickle.loads(pickle.dumps(res))
    assert_same_fit(res, loaded)
    assert_allclose(*(x.randomization_test().null_distribution for x in (res, loaded)))
    assert_allclose(loaded.predict(df).dropna(), res.fittedvalues)


def test_a_plan_draws_whole_sequences(rng):
    history = table(people(rng, 12, 12), ABAB, window=3).drop(columns="Z")
    options = {"design": ABAB, "window": 3, "n_sims": 300, "rng": 0, **PANEL}
    plan = tsx.power("Y ~ lags(Z, 0)", history, effects=[1.0], **options)
    assert plan.power > 0.9 and 0.91 < plan.coverage < 0.99


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.assign(Z=d.Z.mask(d.u == 2, "A")), {}, r"unit 2 has \['A', 'A'.*index 16"),
        (lambda d: d.assign(Z=d.Z.replace("B", "C")), {}, "'C', which is not among the arms"),
        (lambda d: d, {"window": None}, "have 4 flips, but a unit has 8.*window="),
    ],
)
def test_other_paths_are_refused(change, options, message, rng):
    df = change(table(people(rng, 3, 8), ABAB, window=2))
    with pytest.raises(ValueError, match=message):
        tsx.ols("Y ~ lags(Z, 0)", df, design=ABAB, **{"window": 2, **PANEL, **options})


@pytest.mark.parametrize(
    ("paths", "p", "message"),
    [
        ("ABAB", None, "two paths or more"),
        (["AB", "BAB"], None, "equally long"),
        (["A-B", "B-A"], None, "separator"),
        (["AB", "BA"], 0.5, "each of the 2 paths"),
        (["AB", "BA"], [0.5, 0.6], "sum to 1"),
    ],
)
def test_impossible_lists_are_refused(paths, p, message):
    with pytest.raises(ValueError, match=message):
        tsx.Sequences(paths, p)


def test_the_checks_are_quiet_when_everyone_starts_alike(rng):
    design = tsx.Sequences(["A" * 20 + "B" * 20, "B" * 20 + "A" * 20])
    df = table(people(rng, 7, 40), design).assign(
        Z=lambda d: np.where((d.t < 20) == (d.u > 0), "A", "B")
    )
    assert fit("Y ~ lags(Z, 0)", df, design=design, **PANEL).check_design().pvalue.min() > 0.01


@pytest.mark.parametrize(
    ("paths", "n_units", "last"),
    [
        (["A" * start + "B" * (20 - start) for start in range(5, 16)], 1, 0),
        (["A" * start + "B" * (20 - start) for start in range(5, 16)], 1, 1),
        (["AABC", "ABCC", "ACAB"], 1, 0),
        (["0111", "0011", "0001"], 2, 1),
    ],
    ids=["AB", "AB with a lag", "arms", "stepped wedge"],
)
def test_a_constant_effect_without_noise_is_found_on_every_path(paths, n_units, last):
    design, treated = tsx.Sequences(paths), "B" if "B" in paths[0] else "1"
    for chosen in itertools.product(paths, repeat=n_units):
        z = np.array([list(x) for x in chosen])
        y = 50 + 10 * (z == treated) + 4 * last * past(z == treated, 1) + 7 * (z == "C")
        df = pd.DataFrame({"Y": y.ravel(), "Z": z.ravel(), "u": np.indices(z.shape)[0].ravel()})
        if last and set(chosen) == {"0001"}:  # Nobody was seen a period after the treatment.
            continue
        res = fit(f"Y ~ lags(Z, {last})", df, design=design, unit="u", before="off")
        term = "B" if "C" in paths[0] else None
        total, lift = (res.total_effect(term=term, relative=x) for x in (False, True))
        assert total.effect == pytest.approx(10 + 4 * last)
        if term is None:
            assert (total.baseline, lift.effect) == pytest.approx((50, total.effect / 50))
        assert_allclose(res.predict(df), df.Y)


def test_a_trend_adds_noise_and_next_to_no_bias():
    paths = [[0] * start + [1] * (20 - start) for start in range(5, 16)]
    df = pd.DataFrame(
        {"Y": np.arange(60) % 20 * 1.0, "Z": np.ravel(paths[:3]), "u": np.arange(60) // 20}
    )
    res = fit("Y ~ lags(Z, 0)", df, design=tsx.Sequences(paths), unit="u")
    every, chances = all_draws(res)
    estimates = procedure_of(res).run({"Z": every}).params[:, 0]
    # The plain difference in means takes this trend for an effect of 10 on every path.
    assert abs(chances @ estimates) < 0.15 * estimates.std() and abs(chances @ estimates) < 0.5
