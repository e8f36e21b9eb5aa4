"""Effects that rest on a handful of flips."""

import numpy as np
import pytest
from batched import fit_many
from support import all_paths, assert_rate, quiet

import statsmodels_tsx as tsx

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels_tsx.DesignWarning")
PAIRS, PATIENT = tsx.Blocked(2, 1), np.repeat(range(10), 6)


def each_patient(y, z):
    data = {"Y": y, "Z": z, "id": PATIENT}
    return tsx.ols("Y ~ lags(Z, 0) * C(id)", data, design=PAIRS, unit="id")


def test_with_three_pairs_a_patient_no_test_rejects_too_often(rng):
    z = PAIRS.draw(6, units=20_000, rng=rng).reshape(2000, 60)
    y = rng.normal(size=10)[PATIENT] + rng.normal(size=z.shape) * (1 + PATIENT % 3)
    res = each_patient(y[0], z[0]).fit()
    # The first patient, the others against the first, each of the others, and their mean.
    weights = np.vstack([np.eye(10), np.eye(10)[1:] + np.eye(10)[0], [1] + [0.1] * 9])
    _, _, low, high = fit_many(res._procedure, {"Z": z}, y, weights)
    rejected = (low > 0) | (high < 0)
    assert rejected.mean(axis=0).max() < 0.07
    assert_rate(rejected[:, 10:19].ravel(), 0.04, 0.05)
    for test in (res.joint_test, lambda: res.f_test(np.eye(20)[-9:])):
        with pytest.raises(ValueError, match="too many for 2 degrees of freedom"):
            test()


def test_clustering_by_patient_is_refused_with_an_effect_for_each(rng):
    model = each_patient(rng.normal(size=60), PAIRS.draw(6, units=10, rng=rng).ravel())
    with pytest.raises(ValueError, match="estimated from one unit alone"):
        model.fit("cluster")


def test_one_treated_week_of_four_has_an_estimate_and_an_exact_test_but_no_interval(rng):
    z = np.repeat([0, 1, 0, 0], 7)
    y = 5 * z + rng.normal(size=28)
    with quiet():
        res = tsx.ols("Y ~ lags(Z, 0)", {"Y": y, "Z": z}, p=0.5, window=7).fit()
    assert res.params["Z.L0"] == pytest.approx(y[z == 1].mean() - y[z == 0].mean())
    assert np.isnan(res.total_effect().conf_int()).all()
    test = res.randomization_test(statistic="total", alternative="greater")
    assert test.exact and test.pvalue == pytest.approx(1 / 8)  # one week on, or one off


def test_over_all_paths_the_test_has_its_size_with_a_variance_and_without(rng):
    p, y, found = np.full(6, 0.3), rng.normal(size=18), []
    for z, chance in all_paths(p):
        data = {"Y": y, "Z": np.repeat(z, 3)}
        try:
            res = tsx.ols("Y ~ lags(Z, 0)", data, p=np.repeat(p, 3), window=3).fit()
        except ValueError:
            continue
        pvalue = res.randomization_test(statistic="total").pvalue
        found.append((pvalue, chance, np.isnan(res.total_effect().std_err)))
    pvalues, chances, no_variance = np.array(found).T
    for mine in (no_variance == 1, no_variance == 0):
        size = (pvalues[mine] <= pvalues[mine, None] + 1e-12) @ chances[mine] / chances[mine].sum()
        assert mine.sum() >= 10
        np.testing.assert_allclose(size, pvalues[mine])
