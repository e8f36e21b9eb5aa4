"""The inverted score test, which gives the default interval of every single sum."""

import copy
import pickle

import hard_cases
import numpy as np
import oracles
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import experiment, monte_carlo_error, quiet

import statsmodels_tsx as tsx

# The median width over the ideal one, on the first three sets of outcomes and 1,000 draws of each.
# With few flips, Student's t alone adds 30%. Lower one when its interval improves.
WIDTHS = {
    "long_series": 1.02,
    "first_lag_of_two_weeks": 1.05,
    "taxi_rides_as_a_percentage": 1.04,
    "three_times_the_spread_when_on": 1.12,
    "one_large_city": 1.15,
    "one_large_city_in_pairs": 1.31,
    "one_large_city_in_fours": 1.43,
    "flips_shared_by_a_large_region": 1.09,
    "pickups_as_a_percentage": 1.02,
    "pickups_in_blocks_of_twelve": 1.05,
    "eight_windows": 1.38,
    "six_pairs_with_lags": 1.52,
    "fares_in_24_windows": 1.15,
    "rare_events": 1.24,
    "rare_events_with_lags": 1.08,
    "rare_events_in_windows": 1.13,
    "rare_events_in_blocks": 1.2,
    "rare_events_in_one_block": 1.23,
    "rare_events_in_balanced_units": 1.17,
    "rare_events_in_a_small_arm": 1.21,
    "rare_events_with_varying_p": 1.11,
    "a_doubled_risk": 1.14,
    "a_doubled_risk_in_a_small_arm": 1.45,
    "lognormal_effects": 1.06,
    "skewed_doses": 1.37,
    "taxi_rides_with_31_lags": 1.3,
    "lags_that_interact": 0.99,
    "an_effect_for_each_patient": 1.39,
    "weak_adherence_in_a_month": 1.39,
    "adherence_with_lags": 1.06,
}


@pytest.mark.parametrize("g", [[1, 1, 1], [0, 1, 0], [1, -2, 0]])
@pytest.mark.parametrize("p", [0.5, 0.2])
def test_it_equals_the_formula_solved_by_bisection(p, g):
    df = experiment(150, p).assign(Y=lambda d: np.exp(d.Y / 2) + 9 * d.Z * d.Z.shift(fill_value=0))
    test = tsx.ols("Y ~ lags(Z, 2)", df, p=p).fit().t_test([0, *g])
    wanted = oracles.score_interval(df.Y.to_numpy(), df.Z.to_numpy(), p, 2, 3, np.array(g))
    assert_allclose([*test.conf_int()[0], test.pvalue], wanted, rtol=1e-6)


@pytest.mark.parametrize("make", hard_cases.CASES)
def test_it_covers_over_several_sets_of_outcomes_and_is_not_needlessly_wide(make):
    # With a few events in an arm, the median width jumps with their number, and needs more draws.
    draws = 1000 if make is hard_cases.a_doubled_risk_in_a_small_arm else 400
    found = [make(seed).measure(np.random.default_rng(seed), draws) for seed in range(3)]
    coverage, _, over_students, over_ideal = np.mean(found, axis=0)
    assert coverage >= 0.94 - monte_carlo_error(0.94, 3 * draws)
    # The ideal width is a quantile of 1,200 errors, whose Monte Carlo error is about 3%.
    assert over_ideal == pytest.approx(WIDTHS[make.__name__], rel=0.09)
    assert over_students <= 1.03 or make not in hard_cases.WELL_BEHAVED


def test_an_effect_for_each_patient_leaves_the_total_as_precise_as_a_common_effect(rng):
    pairs, patient, ratios = tsx.Blocked(2, 1), np.repeat(range(10), 6), []
    for z in pairs.draw(6, units=400, rng=rng).reshape(40, 60):
        rows = {"Y": z + rng.normal(size=60), "Z": z, "id": patient}
        with quiet():
            each, common = (
                tsx.ols(f"Y ~ lags(Z, 0) {x} C(id)", rows, design=pairs, unit="id").fit()
                for x in "*+"
            )
        ratios.append(np.divide(*(np.ptp(x.total_effect().conf_int()) for x in (each, common))))
    assert 0.95 < np.median(ratios) < 1.15


@settings(max_examples=15)
@given(st.integers(0, 999), st.floats(-300, 300), st.floats(0.01, 100))
def test_the_total_has_one_interval_wherever_a_moderator_has_its_zero(seed, origin, unit):
    df = experiment(120, 0.4, seed)
    with quiet():
        one, other = (
            tsx.ols("Y ~ lags(Z, 1) * x", df.assign(x=x), p=0.4).fit().total_effect()
            for x in (np.exp(df.x), (np.exp(df.x) + origin) * unit)
        )
    assert_allclose(one.conf_int(), other.conf_int(), rtol=1e-6)


@settings(max_examples=15)
@given(st.integers(0, 999), st.sampled_from([0.15, 0.5]), st.floats(0.001, 0.5))
def test_the_interval_ends_where_the_p_value_is_alpha_and_the_band_holds_it(seed, p, alpha):
    with quiet():
        res = tsx.ols("np.exp(Y) ~ lags(Z, 1)", experiment(80, p, seed), p=p).fit()
    for end in res.total_effect().conf_int(alpha):
        assert res.t_test(([0, 1, 1], end)).pvalue == pytest.approx(alpha, rel=1e-5)
    each, band = res.summary_frame(alpha), res.conf_band(alpha)
    assert (band.ci_lower <= each.ci_lower).all() and (each.ci_upper <= band.ci_upper).all()


@pytest.mark.parametrize("right", ["lags(Z, 0)", "lags(Z, 3) + g", "lags(Z, 1) * I(1e4 * x + 1e5)"])
@pytest.mark.parametrize("make", [tsx.ols, tsx.estimators.marginal])
def test_any_sum_keeps_its_interval_without_the_data(make, right, rng):
    res = make(f"Y ~ {right}", experiment(300, 0.3), p=0.3).fit()
    slim, rows = copy.copy(res), rng.normal(size=(3, len(res.params))) / res.bse.to_numpy()
    rows *= res.params.index.str.contains("Z")
    slim.remove_data()
    for other in (slim, pickle.loads(pickle.dumps(slim)), pickle.loads(pickle.dumps(res))):
        assert_allclose(other.t_test(rows).conf_int(), res.t_test(rows).conf_int(), rtol=1e-6)
        assert other.cumulative_effects().equals(res.cumulative_effects())


def test_with_many_effects_the_tables_keep_their_intervals_without_the_data():
    res = tsx.ols("Y ~ lags(Z, 9)", experiment(300), p=0.5).fit()
    text, sums = str(res.summary()), res.cumulative_effects()
    res.remove_data()
    assert str(res.summary()) == text and res.cumulative_effects().equals(sums)
    assert res.t_test("Z.L0 - Z.L9").df_denom == res.df_resid_inference


@pytest.mark.parametrize("outcome", ["np.log(Y)", "np.log1p(Y)", "I(100 * np.log10(Y))"])
def test_a_percentage_of_a_logarithm_is_refused(outcome):
    df = experiment().assign(Y=lambda d: np.exp(d.Y))
    for make in (tsx.ols, tsx.estimators.wls):
        with pytest.raises(ValueError, match="changes with the outcome's units"):
            make(f"{outcome} ~ lags(Z, 1)", df, p=0.5).fit().total_effect(relative=True)


def test_a_percentage_has_one_jackknife_error_in_any_currency():
    df = experiment(40, units=12).assign(Y=lambda d: d.Y + 10)
    fits = (
        tsx.ols("Y ~ lags(Z, 1)", df.assign(Y=df.Y * x), p=0.5, unit="u") for x in (1e-9, 1, 1e12)
    )
    errors = [x.fit("CR3").total_effect(relative=True).std_err for x in fits]
    assert_allclose(errors, errors[1])
