import numpy as np
import pytest
import rates
import studies
from scipy import stats
from support import assert_rate

DRAWS = 600


@pytest.mark.parametrize("make", studies.TERMS + studies.DESIGNS + studies.ESTIMATORS)
def test_intervals_cover(make):
    assert_rate(make().run(DRAWS), low=0.925)


@pytest.mark.parametrize("make", studies.TERMS)
def test_each_kind_of_term_converges_to_its_estimand(make, rng):
    study = make(400_000)
    frame = study.fit(rng).summary_frame()
    for name in study.truth.keys() - {"total"}:
        assert frame.std_err[name] < 0.025
        assert abs(frame.effect[name] - study.truth[name]) < 4 * frame.std_err[name], name


def test_joint_test_and_band_hold_their_level(rng):
    assert_rate(rates.joint_and_band(rng, 400), 0.94, 0.97)


@pytest.mark.parametrize("rho", [0.0, 0.6, 0.95])
def test_band_has_its_level_under_the_multivariate_t(rho, rng):
    from statsmodels_tsx.estimation.distributions import Reference, sup_t_critical

    cov = rho + (1 - rho) * np.eye(6)
    critical = sup_t_critical(cov, Reference(9.5, True, True), 0.05)
    draws = stats.multivariate_t(shape=cov, df=9.5).rvs(200_000, random_state=rng)
    assert_rate(np.abs(draws).max(axis=1) < critical, 0.95, 0.95)


def test_relative_and_ratio_intervals_cover_when_treatment_moves_the_denominator(rng):
    assert_rate(rates.ratios(rng, DRAWS), 0.93, 0.97)
