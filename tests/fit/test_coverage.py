import numpy as np
import pytest
import rates
import studies
from batched import judge
from numpy.testing import assert_allclose
from scipy import stats
from support import assert_rate, assert_uniform, monte_carlo_error

import statsmodels_tsx as tsx

# The standard error over the true error, before Monte Carlo error is allowed for. At 0.93 a normal
# interval covers 0.932.
NARROWEST, WIDEST = 0.93, 1.05
NARROWEST_MEAN = 0.96  # over a study's effects
# These need more. No standard error can leave out how much the effects vary over time.
VARYING_EFFECTS = {
    "exposure_function": 1.15,
    "doses": 1.15,
    "uniform_doses": 1.25,
    "two_treatments": 1.15,
}
# These report an upper bound on the variance.
BOUNDS = {"horvitz_thompson": 1.35, "sustained_effect": 1.5}
# These are wider than they need be: six pairs give 11 / 10 of the paired t test's standard error.
# The limits are from 8,000 draws. Lower one when its standard error improves.
TOO_WIDE = {
    "weekly_pairs": 1.1,
    "weekly_pairs_with_lags": 1.15,
    "blocks_of_two": 1.1,
}
# The mean of that ratio over a study's effects, where it is known to exceed 1 (2,000 draws).
# Without these, a standard error that shrank by a tenth would pass.
KNOWN_MARGINS = {
    "exposure_function": 1.09,
    "doses": 1.08,
    "uniform_doses": 1.14,
    "adaptive": 1.05,
    "paper_simulation_100": 1.05,
    "weekly_pairs": 1.08,
    "weekly_pairs_with_lags": 1.12,
    "blocks_of_two": 1.08,
    "horvitz_thompson": 1.19,
    "sustained_effect": 1.49,
}
STUDIES = studies.TERMS + studies.DESIGNS + studies.ESTIMATORS


@pytest.mark.parametrize("make", STUDIES)
def test_intervals_cover_and_are_neither_narrow_nor_wide(make, rng):
    study = make()
    draws = 1000 if study.batched else 250
    found = study.measure(rng, draws)
    widest = (VARYING_EFFECTS | BOUNDS | TOO_WIDE).get(make.__name__, WIDEST)
    for name, x in found.items():
        assert x.draws > 0.99 * draws
        assert x.coverage >= 0.935 - monte_carlo_error(0.935, draws), name
        assert x.has_width(NARROWEST, widest), name
    assert np.mean([np.log(x.width) + 3 * x.width_error for x in found.values()]) >= np.log(
        NARROWEST_MEAN * KNOWN_MARGINS.get(make.__name__, 1)
    )


def test_eight_windows_cover_on_average_over_noises(rng):
    study = studies.eight_windows()
    paths = [study.draw(rng) for _ in range(2000)]
    found = study.effects([x | {"Y": x["Z"] + rng.normal(size=56)} for x in paths])
    assert abs(judge(*found[..., 0], 1).coverage - 0.955) < 0.005 + monte_carlo_error(0.95, 2000)


@pytest.mark.parametrize("make", STUDIES)
def test_a_batch_of_experiments_equals_their_public_fits(make, rng):
    study = make()
    experiments = [study.draw(rng) for _ in range(2)]
    found = study.effects(experiments)[2:, -1]
    res = study.fit_to(experiments[-1])
    ends = [
        res.total_effect().conf_int() if name == "total" else res.conf_int().loc[name]
        for name in study.truth
    ]
    assert_allclose(found.T, ends, atol=1e-8)


def test_the_width_is_unbiased_and_its_monte_carlo_error_is_right(rng):
    scores = []
    for _ in range(400):
        std_errs = 0.9 * np.sqrt(rng.chisquare(30, 1000) / 30)
        found = judge(rng.normal(size=1000), std_errs, -std_errs, std_errs, 0)
        scores.append(np.log(found.width / 0.9) / found.width_error)
    assert_uniform(2 * stats.norm.sf(np.abs(scores)))


@pytest.mark.parametrize("make", studies.TERMS)
def test_each_kind_of_term_converges_to_its_estimand(make, rng):
    study = make(400_000)
    frame = study.fit(rng).summary_frame()
    for name in study.truth.keys() - {"total"}:
        assert frame.std_err[name] < 0.025
        assert abs(frame.effect[name] - study.truth[name]) < 4 * frame.std_err[name], name


def test_joint_test_and_band_hold_their_level(rng):
    found = rates.joint_and_band(rng, 200)
    assert_rate(rates.hits(found), low=0.95)
    assert_uniform(rates.pvalues(found))


@pytest.mark.parametrize("rho", [0.0, 0.6, 0.95])
def test_band_has_its_level_under_the_multivariate_t(rho, rng):
    from statsmodels_tsx.fit.intervals import Reference, sup_t_critical

    cov = rho + (1 - rho) * np.eye(6)
    critical = sup_t_critical(cov, Reference(9.5, True, True), 0.05)
    draws = stats.multivariate_t(shape=cov, df=9.5).rvs(200_000, random_state=rng)
    assert_rate(np.abs(draws).max(axis=1) < critical, 0.95, 0.95)


def test_relative_and_ratio_intervals_cover_when_treatment_moves_the_denominator(rng):
    assert_uniform(rates.pvalues(rates.ratios(rng, 250)))


@pytest.mark.parametrize("pairs", [3, 6, 20])
def test_pairs_give_the_paired_t_test_with_a_known_margin(pairs, rng):
    design = tsx.Blocked(2, 1)
    z, y = design.draw(2 * pairs, rng=rng), rng.normal(size=2 * pairs)
    res = tsx.ols("Y ~ lags(Z, 0)", {"Y": y, "Z": z}, design=design).fit("design", {"maxlags": 0})
    margin = (2 * pairs - 1) / (2 * pairs - 2)
    assert_allclose(res.bse["Z.L0"], margin * stats.sem(y[z == 1] - y[z == 0]))
    assert_allclose(res.df_resid_inference, pairs - 1)
