import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.stats.multitest import multipletests
from support import assert_uniform, experiment, quiet

import statsmodels_tsx as tsx


def test_each_row_is_that_outcomes_own_fit_on_its_group():
    df = experiment(300).assign(**{"net sales": lambda d: d.Y + 10, "N": lambda d: 30 + d.x})
    outcomes = ["net sales", "np.log(N)", ("net sales", "N")]
    card = tsx.scorecard("Y ~ lags(Z, 1)", df, outcomes=outcomes, by="g", relative=True, p=0.5)
    assert card.shape[0] == 9 and card.index.names == ["outcome", "g"]
    res = tsx.ols("Q('net sales') ~ lags(Z, 1)", df, p=0.5, subset=df.g == "b").fit()
    for name, per in (("net sales", None), ("net sales per N", "N")):
        total, row = res.total_effect(relative=True, per=per), card.loc[name, "b"]
        assert_allclose(
            [row.effect, row.ci_lower, row.ci_upper, row.pvalue],
            [total.effect, *total.conf_int(), total.pvalue],
        )
    assert card.joint_pvalue["net sales", "b"] == pytest.approx(res.joint_test().pvalue)
    assert_allclose(card.pvalue_adjusted, multipletests(card.pvalue, method="holm")[1])
    assert card.loc["net sales", ["rows_used", "rows_dropped"]].sum().tolist() == [299, 1]


def test_a_tilde_within_a_term_and_a_keyword_for_a_name_break_nothing():
    df, formula = experiment(), "Y ~ lags(Z, 1) + I(~(x > 0))"
    card = tsx.scorecard(formula, df.assign(**{"return": df.Y}), outcomes=["Y", "return"], p=0.5)
    assert_allclose(card.effect, tsx.ols(formula, df, p=0.5).fit().total_effect().effect)
    assert list(tsx.scorecard(formula, df, p=0.5).index) == ["Y"]


def test_a_ratios_joint_test_holds_its_size_when_both_parts_move(rng):
    orders, price, pvalues = rng.poisson(80, 200), 10 + rng.normal(size=200), []
    for _ in range(250):
        z = rng.integers(0, 2, 200)
        data = {"N": orders + 20 * z, "Y": (orders + 20 * z) * price, "Z": z}
        with quiet():
            card = tsx.scorecard(
                "~ lags(Z, 1)", data, outcomes=[("Y", "N")], correction=None, p=0.5
            )
        pvalues.append(card.joint_pvalue.item())
    assert_uniform(pvalues)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outcomes": ("Y", "x")}, "two outcomes or one ratio"),
        ({"outcomes": ["Y", "nope"]}, "outcome 'nope' cannot be scored"),
        ({"by": np.where(np.arange(120) > 0, 1, np.nan)}, "missing in 1 row"),
        ({"correction": "none"}, "correction must be"),
    ],
)
def test_what_cannot_be_scored_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        tsx.scorecard("Y ~ lags(Z, 1)", experiment(), p=0.5, **options)
