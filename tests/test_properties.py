import traceback
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import assert_same_fit, experiment, varying_p

import statsmodels_tsx as tsx

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels_tsx.DesignWarning")
PACKAGE = Path(tsx.__file__).parent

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


CELLS = [None, np.nan, np.inf, -1, 0, 1, 2, 0.5, 1e300, "", "on", "1,5", "2026-01-01", True]
CELLS += [pd.NA, pd.NaT]
EFFECTS = [*RIGHT, "ztilde(Z)", "ztilde(Z):g", "ztilde(Z, h=x)", "expo(Z, 0, 1, 'any')"]
CONTROLS = ["C(u)", "g", "x:g", "lag(g, 1)", "lag(C(u), 2)", "standardize(lag(x, 1))", "0"]
KINDS = ["design", "HAC", "HC3"]
ODD_TERMS = [
    "lags(Z, 9)",
    "expo(Z, 4, 5, 'any')",
    "lags(x, 1, mean=0, var=1)",
    "C(t)",
    "np.log(x)",
    "bs(x, df=4)",
    "center(g)",
    "spillover(Z, {0: [1], 1: [0]}, 1)",
    "Z",
    "nope",
    "lags(Z)",
    "lags(1, 1)",
    "C(g, Treatment('z'))",
    "I(3)",
    "lag(3, 1)",
    "ztilde(g)",
]
OPTIONS = {
    "p": ["p", "x", {0: 0.5, 1: None}, "nope", 1],
    "time": [None, "x", "g"],
    "unit": [None, "g", "t"],
    "freq": ["rows", 1, 2, "1h"],
    "window": [1, 2, "t", "g", "1h"],
    "absorb": ["g", "u:g", "t", "x"],
    "subset": [[0, 1, 2], [], "Z", 5],
}
# Each of these spoils a sound call in one way. With several at once, the first would hide the rest.
ODDITIES = {
    "term": ODD_TERMS,
    "periods": [1, 2, 5, 14],
    "cov_type": ["cluster", "CR3"],
    **OPTIONS,
    **{f"column {name}": CELLS for name in "YZxgtu"},
}


def assert_finite(res):
    assert np.isfinite([res.params, res.bse, res.pvalues]).all()
    assert "nan" not in str(res.summary())


def assert_raised_on_purpose(error):
    """Assert that the package raised this error, and that it hides no accident.

    Any exception in a term is passed on with the term's name. Unless the formula's own code or
    arguments are at fault, that exception must have come from a ``raise`` too.
    """
    last = traceback.extract_tb(error.__traceback__)[-1]
    assert Path(last.filename).is_relative_to(PACKAGE) and last.line.startswith("raise")
    while error := error.__context__:
        frames = traceback.extract_tb(error.__traceback__)
        in_a_transform = "eval(" in frames[0].line and any(
            Path(frame.filename).is_relative_to(PACKAGE) for frame in frames[1:]
        )
        if in_a_transform and "required positional argument" not in str(error):
            assert frames[-1].line.startswith("raise"), repr(error)


@given(*map(st.sampled_from, (EFFECTS, CONTROLS, KINDS)), st.integers(0, 99))
def test_any_sound_call_gives_a_finite_fit(effect, control, kind, seed):
    assert_finite(fit(experiment(80, seed=seed, units=2), f"{effect} + {control}", kind))


def odd_call(what, value, rng):
    """Return the fit of a random sound call, with one thing changed."""
    terms = [rng.choice(EFFECTS), rng.choice(CONTROLS), *[value] * (what == "term")]
    df = experiment(value if what == "periods" else 40, seed=rng, units=2)
    options = {"p": 0.5, "time": "t", "unit": "u", **({what: value} if what in OPTIONS else {})}
    if (column := what.removeprefix("column ")) != what:
        df[column] = df[column].astype(object)
        df.loc[df.index % rng.choice([50, 50, 2, 1]) == 0, column] = value
        df = df.infer_objects() if rng.random() < 0.5 else df
    kind = value if what == "cov_type" else str(rng.choice(KINDS))
    return tsx.ols("Y ~ " + " + ".join(terms), df, **options).fit(kind)


def test_one_oddity_gives_a_finite_fit_or_an_error_of_ours(rng):
    fitted = []
    for what, values in ODDITIES.items():
        for value in values * 2:
            try:
                res = odd_call(what, value, rng)
            except ValueError as error:
                assert_raised_on_purpose(error)
                fitted.append(False)
            else:
                assert_finite(res)
                fitted.append(True)
    assert np.mean(fitted) > 1 / 3, "too few calls reach the fit"
