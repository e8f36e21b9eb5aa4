import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from design_runs import all_draws, assert_covers, fit, seasonal, study, table
from support import assert_rate, assert_same_fit, words

import statsmodels_tsx as tsx

REGION = {0: "n", 1: "n", 2: "s", 3: "s", 4: "e", 5: "e", 6: "w", 7: "w"}
PANEL = {"time": "t", "unit": "u"}


def test_balanced_clusters_share_flips_and_fix_how_many_are_on():
    units = pd.DataFrame({"unit": list(REGION), "region": REGION.values()})
    for cluster in ("region", REGION, list(REGION.values())):
        design = pickle.loads(pickle.dumps(tsx.Balanced(1, cluster=cluster)))
        z = design.draw(2000, units=units, rng=0)
        assert (z[::2] == z[1::2]).all() and (z[::2].sum(axis=0) == 1).all()
        assert_rate(z.T, 0.25, 0.25)


def test_balanced_clusters_of_equal_units_are_balanced_units(rng):
    base = seasonal(rng, 40, 4)
    alone = table(base, tsx.Balanced(2), window=2)
    twice = pd.concat([alone, alone.assign(u=alone.u + 4)], ignore_index=True)
    design = tsx.Balanced(2, cluster=twice.u.to_numpy() % 4)
    res = fit("Y ~ lags(Z, 1)", twice, design=design, window=2, **PANEL)
    plain = fit("Y ~ lags(Z, 1)", alone, design=tsx.Balanced(2), window=2, **PANEL)
    np.testing.assert_allclose(res.params, plain.params)
    # The errors differ only by the leverages, which are halved.
    np.testing.assert_allclose(res.bse[1:], plain.bse[1:], rtol=0.03)
    assert "2 of 4 clusters treated at a time" in words(res.summary())
    assert_same_fit(res, pickle.loads(pickle.dumps(res)))


def test_balanced_clusters_list_their_paths_and_cover(rng):
    design, base = tsx.Balanced(2, cluster=REGION), seasonal(rng, 48, 8)
    df = table(base, design)
    paths, _ = all_draws(fit("Y ~ lags(Z, 0)", df[df.t < 3], design=design, **PANEL))
    halves = {x for x in itertools.product((0, 1), repeat=4) if sum(x) == 2}
    expected = {tuple(np.repeat(x, 2, axis=1).T.ravel()) for x in itertools.product(*[halves] * 3)}
    assert {tuple(x) for x in paths} == expected and len(paths) == 216
    res = fit("Y ~ lags(Z, 1)", df, design=design, **PANEL)
    assert_covers(study(res, base, [0.05 * base], 800, rng), widest=1.1)


@pytest.mark.parametrize(
    ("design", "message"),
    [
        (tsx.Balanced(1, cluster=REGION), "a period of 4 flips has 2 in arm 1"),
        (tsx.Balanced(4, cluster=REGION), "less than the 4 clusters"),
        (tsx.Balanced(2, cluster={u: u % 4 for u in REGION}), "changes within a cluster"),
    ],
)
def test_balanced_clusters_refuse_other_draws(design, message, rng):
    df = table(seasonal(rng, 12, 8), tsx.Balanced(2, cluster=REGION))
    with pytest.raises(ValueError, match=message):
        tsx.ols("Y ~ lags(Z, 0)", df, design=design, **PANEL)
