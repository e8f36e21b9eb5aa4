import numpy as np
import pytest
import studies
from scipy import stats
from support import assert_rate, past, quiet

import statsmodels_tsx as tsx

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
    model, truth = (
        tsx.simulate.autoregressive(0.5, 0.5, studies.noise(100, 0)),
        0.5 ** np.arange(1, 7),
    )
    hits = []
    for _ in range(400):
        with quiet():
            res = tsx.ols("Y ~ lags(Z, 5)", model.draw(tsx.Bernoulli(0.5), rng=rng), p=0.5).fit()
        band = res.conf_band()
        joint = res.f_test((np.eye(7)[1:], truth)).pvalue > 0.05
        hits.append([joint, ((band.ci_lower < truth) & (truth < band.ci_upper)).all()])
    assert_rate(hits, 0.94, 0.97)


@pytest.mark.parametrize("rho", [0.0, 0.6, 0.95])
def test_band_has_its_level_under_the_multivariate_t(rho, rng):
    from statsmodels_tsx.inference.reference import Reference, sup_t_critical

    cov = rho + (1 - rho) * np.eye(6)
    critical = sup_t_critical(cov, Reference(9.5, True, True), 0.05)
    draws = stats.multivariate_t(shape=cov, df=9.5).rvs(200_000, random_state=rng)
    assert_rate(np.abs(draws).max(axis=1) < critical, 0.95, 0.95)


def test_relative_and_ratio_intervals_cover_when_treatment_moves_the_denominator(rng):
    n = 336
    orders = 100 + 20 * np.sin(np.arange(n) / 4) + 5 * studies.noise(n)
    revenue = orders * (10 + rng.normal(size=n))
    off, on = np.array([revenue[1:].mean(), orders[1:].mean()]), np.array([230, 15])
    on = off + on
    ratios = off[0] / off[1], on[0] / on[1]
    truth = [on[0] / off[0] - 1, ratios[1] - ratios[0], ratios[1] / ratios[0] - 1]
    hits = []
    for _ in range(DRAWS):
        z = rng.integers(0, 2, n)
        data = {
            "Y": revenue + 150 * z + 80 * past(z, 1),
            "N": orders + 10 * z + 5 * past(z, 1),
            "Z": z,
        }
        with quiet():
            res = tsx.ols("Y ~ lags(Z, 1)", data, p=0.5).fit()
        asked = [{"relative": True}, {"per": "N"}, {"per": "N", "relative": True}]
        ends = [res.total_effect(**kwargs).conf_int() for kwargs in asked]
        hits.append([low < x < high for x, (low, high) in zip(truth, ends, strict=True)])
    assert_rate(hits, 0.93, 0.97)
