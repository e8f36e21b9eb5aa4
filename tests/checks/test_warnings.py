import numpy as np
import pytest
import rates
from support import experiment, past, quiet, words

import statsmodels_tsx as tsx


def series(z, rng, **columns):
    return {"Y": z + rng.normal(size=len(z)), "Z": z, **columns}


def weekly_flips_as_daily(rng):
    return series(np.repeat(rng.permutation([0, 1] * 6), 7), rng), {}


def cities_that_never_switch(rng):
    return series(np.repeat([0, 1, 1, 0], 28), rng, u=np.repeat(range(4), 28)), {"unit": "u"}


def strict_alternation(rng):
    return series(np.arange(28) % 2, rng), {}


def ramp_passed_as_its_mean(rng):
    return series(rng.random(1000) < np.linspace(0.1, 0.5, 1000), rng), {"p": 0.3}


def wrong_p(rng):
    return series(rng.random(336) < 0.3, rng), {}


def flips_shared_by_units(rng):
    return series(np.tile(rng.integers(0, 2, 50), 3), rng, u=np.repeat(range(3), 50)), {"unit": "u"}


def balanced_units(rng):
    z = tsx.Balanced(2).draw(100, units=4, rng=rng).ravel()
    return series(z, rng, u=np.repeat(range(4), 100)), {"unit": "u"}


def missing_under_treatment(rng):
    data = series(rng.integers(0, 2, 200), rng)
    data["Y"][rng.random(200) < 0.05 + 0.45 * data["Z"]] = np.nan
    return data, {}


def a_level_for_each_short_unit(rng):
    return series(rng.integers(0, 2, 3000), rng, u=np.arange(3000) // 6), {
        "unit": "u",
        "absorb": "u",
    }


@pytest.mark.parametrize(
    ("make", "remedy"),
    [
        (weekly_flips_as_daily, "window="),
        (cities_that_never_switch, "never switch"),
        (strict_alternation, "alternat"),
        (ramp_passed_as_its_mean, "ramped"),
        (wrong_p, "Pass p="),
        (flips_shared_by_units, "cluster="),
        (balanced_units, "Balanced"),
        (missing_under_treatment, "missing depends on Z at lag 0"),
        (a_level_for_each_short_unit, "mean before the experiment"),
    ],
)
def test_each_warning_fires_at_the_callers_line_and_stands_in_the_summary(make, remedy, rng):
    data, options = make(rng)
    with pytest.warns(tsx.DesignWarning) as caught:
        res = tsx.ols("Y ~ lags(Z, 0)", data, **{"p": 0.5, **options}).fit()
    assert any(remedy in str(warning.message) for warning in caught)
    assert len(caught) <= 2
    assert {warning.filename for warning in caught} == {__file__}
    assert remedy in words(res.summary())


def test_the_lag_that_a_warning_offers_is_accepted_under_windows(rng):
    data = series(np.repeat(rng.integers(0, 2, 600), 2), rng, day=np.arange(1200) // 12)
    with pytest.warns(tsx.DesignWarning, match=r"lag\(Y, 3\)"):
        tsx.ols("Y ~ lags(Z, 1)", data, p=0.5, window=2, absorb="day").fit()
    assert tsx.ols("Y ~ lags(Z, 1) + lag(Y, 3)", data, p=0.5, window=2).fit().nobs == 1197


def test_check_design_lists_what_passed_and_what_failed(rng):
    with quiet():
        checks = tsx.ols("Y ~ lags(Z, 0)", wrong_p(rng)[0], p=0.5).fit().check_design()
    assert list(checks.columns) == ["pvalue", "passed"]
    assert not checks.passed["share"]
    assert checks.passed["serial correlation"]


def test_ordinary_experiments_draw_no_warning(rng):
    assert rates.ordinary_experiments(rng, 500).to_numpy().sum() <= 1


@pytest.mark.parametrize(
    ("formula", "options", "note"),
    [
        ("Y ~ lags(Z, 1)", {}, "Z.L1, is clearly not 0"),
        ("Y ~ lags(Z, 2) + moved", {}, "control moved goes with Z at lag 1"),
        ("Y ~ lags(Z, 2)", {"subset": "high"}, "subset goes with Z at lag 1"),
        ("Y ~ lags(Z, 2)", {"unit": "u"}, "intervals for these units"),
        ("Y ~ lags(Z, 2, h=t % 7 > 4)", {}, "Divide h by its mean"),
        ("Y ~ lags(Z, 2)", {"p": None, "design": tsx.Adaptive("p")}, "policy's own reaction"),
    ],
)
def test_each_note_appears_only_where_it_applies(formula, options, note, rng):
    df = experiment(300, units=2)
    df["moved"] = past(df.Z, 1) + rng.normal(size=600)
    df["high"] = df.moved > 0
    assert note in words(tsx.ols(formula, df, **{"p": 0.5, **options}).fit().summary())
    assert "Note" not in str(tsx.ols("Y ~ lags(Z, 3) + x", df, p=0.5).fit().summary())
