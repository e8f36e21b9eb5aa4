import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import assert_same_fit, experiment, varying_p

import statsmodels_tsx as tsx

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels_tsx.DesignWarning")

RIGHT = [
    "lags(Z, 2)",
    "lags(Z, [0, 3]) + x + g",
    "lags(Z, 1, order=2) + lag(Y, 2)",
    "lags(Z, 1) * x",
]


@st.composite
def cases(draw):
    n, seed = draw(st.integers(40, 70)), draw(st.integers(0, 1000))
    df = experiment(n, draw(st.sampled_from([0.4, varying_p(n)])), seed, draw(st.integers(1, 3)))
    df = df.drop(draw(st.lists(st.integers(0, n - 1), max_size=4, unique=True)))
    pairs = (2 * df.Z + df.Z.shift())[df.t.diff() == 1].iloc[2:]
    assume(pairs.value_counts().reindex(range(4)).min(skipna=False) > 3)  # else a fit may refuse
    return df, draw(st.sampled_from(RIGHT)), draw(st.sampled_from(["design", "HAC"]))


def fit(df, right, kind):
    return tsx.ols(f"Y ~ {right}", df, p="p", time="t", unit="u").fit(kind)


@given(cases(), st.integers(0, 99), st.integers(-(10**12), 10**12))
def test_row_order_unit_labels_and_the_origin_of_time_do_not_matter(case, seed, shift):
    df, *rest = case
    moved = df.sample(frac=1, random_state=seed).assign(
        t=lambda d: d.t + shift, u=lambda d: d.u.map("zya".__getitem__)
    )
    assert_same_fit(fit(moved, *rest), fit(df, *rest), rtol=1e-7)


@given(cases(), st.floats(-1e4, 1e4), st.floats(1e-8, 1e8))
def test_effects_ignore_the_outcomes_level_and_follow_its_scale(case, level, scale):
    df, *rest = case
    one, other = (
        fit(df, *rest).summary_frame(),
        fit(df.assign(Y=(df.Y + level) * scale), *rest).summary_frame(),
    )
    assert_allclose(other[["effect", "std_err"]] / scale, one[["effect", "std_err"]], atol=1e-8)


@given(cases())
def test_swapping_the_arms_flips_main_effects_and_keeps_pairs(case):
    df, *rest = case
    one, other = (
        fit(df, *rest).summary_frame(),
        fit(df.assign(Z=1 - df.Z, p=1 - df.p), *rest).summary_frame(),
    )
    assert_allclose(
        other.effect, one.effect * [(-1) ** name.count("Z.") for name in one.index], atol=1e-9
    )
    assert_allclose(other.pvalue, one.pvalue, atol=1e-9)


@given(cases())
def test_covariances_are_symmetric_and_semidefinite_and_the_frame_is_untouched(case):
    before = case[0].copy(deep=True)
    res = fit(*case)
    for matrix in (res.cov_params().to_numpy(), res.bias_term().to_numpy()):
        assert_allclose(matrix, matrix.T, atol=1e-15)
        assert np.linalg.eigvalsh(matrix).min() > -1e-12
    res.summary()
    pd.testing.assert_frame_equal(case[0], before)


CELLS = [
    None,
    np.nan,
    np.inf,
    -1,
    0,
    1,
    2,
    0.5,
    1e300,
    "",
    "on",
    "1,5",
    "2026-01-01",
    True,
    pd.NA,
    pd.NaT,
]
TERMS = [
    *RIGHT,
    "ztilde(Z)",
    "lags(Z, 9)",
    "expo(Z, 4, 5, 'any')",
    "lags(x, 1, mean=0, var=1)",
    "ztilde(Z, h=x)",
    "ztilde(Z):g",
    "C(u)",
    "C(t)",
    "g",
    "x",
    "lag(g, 1)",
    "lag(C(u), 2)",
    "np.log(x)",
    "bs(x, df=4)",
    "center(g)",
    "standardize(lag(x, 1))",
    "spillover(Z, {0: [1], 1: [0]}, 1)",
    "0",
    "Z",
    "nope",
    "lags(Z)",
    "lags(1, 1)",
    "C(g, Treatment('z'))",
    "I(3)",
    "x:g",
    "lag(3, 1)",
    "ztilde(g)",
]
OPTIONS = {
    "p": [0.5, "p", "x", {0: 0.5, 1: None}, "nope", 1],
    "time": ["t", "t", "x", "g"],
    "unit": ["u", "u", "g", "t"],
    "freq": ["rows", 1, 2, "1h"],
    "window": [1, 2, "t", "g", "1h"],
    "absorb": ["g", "u:g", "t", "x"],
    "subset": [[0, 1, 2], [], "Z", 5],
}


@st.composite
def messy_calls(draw):
    df = experiment(draw(st.sampled_from([1, 2, 5, 14, 30, 30, 30])), units=draw(st.integers(1, 2)))
    for column in draw(st.lists(st.sampled_from(list(df)), max_size=2)):
        rows = df.index % draw(st.sampled_from([1, 2, 50])) == 0
        df[column] = df[column].astype(object)
        df.loc[rows, column] = draw(st.sampled_from(CELLS))
        df = df.infer_objects() if draw(st.booleans()) else df
    keys = draw(st.lists(st.sampled_from(list(OPTIONS)), max_size=2))
    options = {"p": 0.5, **{key: draw(st.sampled_from(OPTIONS[key])) for key in keys}}
    terms = [draw(st.sampled_from(TERMS[:6])), *draw(st.lists(st.sampled_from(TERMS), max_size=2))]
    kind = draw(st.sampled_from(["design", "design", "HAC", "cluster", "CR3", "HC3"]))
    return "Y ~ " + " + ".join(terms), df, options, kind


@settings(max_examples=600)
@given(messy_calls())
def test_any_call_gives_a_finite_fit_or_an_error_of_ours(call):
    formula, df, options, kind = call
    try:
        res = tsx.ols(formula, df, **options).fit(kind)
    except ValueError as error:
        last = pytest.ExceptionInfo.from_exc_info(
            (type(error), error, error.__traceback__)
        ).traceback[-1]
        assert "statsmodels_tsx" in last.path.parts
        assert str(last.statement).strip().startswith("raise")
    else:
        assert np.isfinite([res.params, res.bse, res.pvalues]).all()
        assert "nan" not in str(res.summary())
