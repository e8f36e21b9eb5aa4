import numpy as np
import pytest
from scipy import stats
from support import experiment

import statsmodels_tsx as tsx

FORMULA = "Y ~ lags(Z, 0)"
NOISE = {"Y": stats.zscore(np.random.default_rng(0).normal(size=400))}


@pytest.mark.parametrize("relative", [False, True])
def test_a_one_sided_bound_is_an_end_of_the_interval_at_twice_alpha(relative):
    total = tsx.ols("Y ~ lags(Z, 1)", experiment(), p=0.5).fit().total_effect(relative=relative)
    low, high = total.conf_int(0.1)
    assert total.conf_int(alternative="greater") == (low, np.inf)
    assert total.conf_int(alternative="less") == (-1 if relative else -np.inf, high)
    with pytest.raises(ValueError, match="alternative"):
        total.conf_int(alternative="larger")
    with pytest.raises(ValueError, match="alpha below 0.5"):
        total.conf_int(0.95, alternative="less")


@pytest.mark.parametrize("alternative", ["greater", "less"])
@pytest.mark.parametrize(("p", "periods"), [(0.5, 40), (0.5, 400), (0.2, 400)])
def test_each_side_has_its_size_on_a_skewed_seasonal_outcome(alternative, p, periods):
    y = np.random.default_rng(1).lognormal(np.sin(np.arange(periods) / 4) / 2, 0.6)
    given = {"p": p, "alternative": alternative, "n_sims": 4000, "rng": 0}
    found = tsx.power("Y ~ lags(Z, 1)", {"Y": y}, effects=[0], **given)
    assert 0.025 < found.power < 0.05 + 3 * np.sqrt(0.05 * 0.95 / 4000)
    assert found.coverage == pytest.approx(1 - found.power)


@pytest.mark.parametrize(("alternative", "sign"), [("greater", 1), ("less", -1)])
def test_plans_match_the_textbooks_one_sided_test(alternative, sign):
    given, signal = (
        {"p": 0.5, "alternative": alternative, "rng": 0},
        stats.norm.ppf([0.95, 0.8]).sum(),
    )
    effect = sign * signal * 2 / np.sqrt(400)
    found = tsx.power(FORMULA, NOISE, effects=[effect], **given)
    assert found.power == pytest.approx(0.8, abs=3 * found.mc_error)
    assert tsx.power(FORMULA, NOISE, effects=[-effect], **given).power < 0.005
    assert tsx.mde(FORMULA, NOISE, **given).mde == pytest.approx(effect, rel=0.06)
    size = tsx.sample_size(FORMULA, NOISE, effects=[effect], **given)
    assert size.n_periods == pytest.approx(400, rel=0.12)
    with pytest.raises(ValueError, match="Change their sign"):
        tsx.sample_size(FORMULA, NOISE, effects=[-effect], **given)
