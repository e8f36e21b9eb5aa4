import numpy as np
import pytest
import rates
import studies
from calibration import slopes, width_ratios
from scipy import stats
from support import assert_rate, assert_uniform

# The standard error over the true error, before Monte Carlo error is allowed for. At 0.93 a normal
# interval covers 0.932. The mean over a study's effects is known better, and is held closer.
NARROWEST, NARROWEST_MEAN, WIDEST = 0.93, 0.96, 1.05
# These need more. No standard error can leave out how much the effects vary over time.
VARYING_EFFECTS = {
    "exposure_function": 1.15,
    "doses": 1.15,
    "uniform_doses": 1.25,
    "two_treatments": 1.15,
}
# These report an upper bound on the variance.
BOUNDS = {"horvitz_thompson": 1.35, "sustained_effect": 1.5}
# These are wider than they need be. Lower a limit when its standard error improves.
TOO_WIDE = {
    "weekly_pairs": 1.2,
    "weekly_pairs_with_lags": 1.27,
    "eight_windows": 1.13,
    "blocks_of_two": 1.1,
    "blocks_of_eight": 1.08,
}
# With few flips or a rare exposure, the width does not settle the coverage: it takes more fits.
HEAVY_TAILED = {
    "weekly_pairs",
    "weekly_pairs_with_lags",
    "eight_windows",
    "population_cr3",
    "exposure_all",
    "exposure_any",
}


@pytest.mark.parametrize("make", studies.TERMS + studies.DESIGNS + studies.ESTIMATORS)
def test_intervals_cover_and_are_neither_narrow_nor_wide(make, rng):
    study, name = make(), make.__name__
    experiments = [study.draw(rng) for _ in range(1500)]
    errors, std_errs, covered = study.outcomes(experiments[: 600 if name in HEAVY_TAILED else 150])
    logs, tolerance = width_ratios(errors, std_errs, slopes(experiments, study.last_lag))
    ratios = dict(zip([*study.truth, "mean"], np.exp(logs).round(3).tolist(), strict=True))
    narrowest = [NARROWEST] * len(study.truth) + [NARROWEST_MEAN]
    widest = (VARYING_EFFECTS | BOUNDS | TOO_WIDE).get(name, WIDEST)
    assert np.all(np.exp(logs + tolerance) >= narrowest), ratios
    assert np.all(np.exp(logs - tolerance) <= widest), ratios
    assert_rate(covered, low=0.925)


def test_the_width_ratio_is_unbiased_and_its_monte_carlo_error_is_right(rng):
    scores = []
    for _ in range(400):
        x = np.column_stack([np.ones(1500), rng.normal(size=(1500, 3))])
        errors = 0.96 * x[:150, 1:2] + 0.28 * rng.normal(size=(150, 1))
        std_errs = 0.9 * np.sqrt(rng.chisquare(30, (150, 1)) / 30)
        logs, tolerance = width_ratios(errors, std_errs, x)
        scores.append(3 * (logs[0] - np.log(0.9)) / tolerance[0])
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
    from statsmodels_tsx.estimation.distributions import Reference, sup_t_critical

    cov = rho + (1 - rho) * np.eye(6)
    critical = sup_t_critical(cov, Reference(9.5, True, True), 0.05)
    draws = stats.multivariate_t(shape=cov, df=9.5).rvs(200_000, random_state=rng)
    assert_rate(np.abs(draws).max(axis=1) < critical, 0.95, 0.95)


def test_relative_and_ratio_intervals_cover_when_treatment_moves_the_denominator(rng):
    assert_uniform(rates.pvalues(rates.ratios(rng, 250)))
