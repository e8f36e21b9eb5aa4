"""Taking rows of a model gives the fit that ``subset=`` gives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import experiment, quiet

import statsmodels_tsx as tsx
from statsmodels_tsx.adjust.estimator import main_estimator
from statsmodels_tsx.fit.cov_types import CovOptions
from statsmodels_tsx.fit.run import Procedure
from statsmodels_tsx.terms.take import take_rows

DESIGNS = {
    "coins": tsx.Bernoulli(0.4),
    "clusters": tsx.Bernoulli(0.5, cluster={i: i // 2 for i in range(12)}),
    "switchback": tsx.RegularSwitchback(range(0, 48, 3)),
    "pairs": tsx.Blocked(2, 1),
    "one block": tsx.Blocked(48, 24),
    "balanced": tsx.Balanced(6),
    "strata of units": tsx.Stratified("unit"),
    "strata of periods": tsx.Stratified("period"),
    "sequences": tsx.Sequences([[0, 1, 1, 0] * 12, [1, 0, 0, 1] * 12, [1, 1, 0, 0] * 12]),
}
MODELS = {
    "plain": ("", {}),
    "controls and moderators": (" * C(u > 8) + x + C(t // 16)", {}),
    "absorbed": ("", {"absorb": "u:g"}),
    "adjusted": (" + x", {"adjust": "past"}),
}


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("design", DESIGNS)
def test_take_equals_subset(design, model, rng):
    (right, options), design = MODELS[model], DESIGNS[design]
    df = experiment(48, units=12).assign(Z=design.draw(48, units=12, rng=rng).ravel())
    df.loc[rng.random(len(df)) < 0.05, "Y"] = np.nan
    chosen = ((df.u < 8) & df.t.between(17, 40)).to_numpy()
    options = {"design": design, "time": "t", "unit": "u", **options}
    if model == "adjusted" and design._block_size != 2 and not isinstance(design, tsx.Bernoulli):
        options["adjust"] = "auto"
    with quiet():
        whole = tsx.ols(f"Y ~ lags(Z, 1){right}", df, **options)._problem.data
        right = right.replace("* C(u > 8)", "")
        subset = tsx.ols(f"Y ~ lags(Z, 1){right}", df, subset=chosen, **options).fit()
    data = take_rows(whole, np.flatnonzero(chosen))
    fit = Procedure(data, main_estimator(data), CovOptions("design", {})).run()
    total, wanted = fit.pivot(fit.total(data.parameters.curve(None))), subset.total_effect()
    assert data.n == subset.nobs
    assert_allclose(np.ravel([total.value, total.std_err]), [wanted.effect, wanted.std_err])
    assert_allclose(np.ravel(total.interval(0.05)), wanted.conf_int())
