"""Several absorbed factors against their dummies."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import assert_same_fit, experiment, quiet, words

import statsmodels_tsx as tsx
from statsmodels_tsx.terms import controls as absorb
from statsmodels_tsx.terms.take import take_rows

PANEL = {"time": "t", "unit": "u", "p": 0.5}


def dummies_of(*factors):
    return np.hstack([np.unique(x)[None] == np.asarray(x)[:, None] for x in factors]) * 1.0


def assert_projects_like_dummies(factors, rng):
    factors = [np.unique(x, return_inverse=True)[1] for x in factors]
    absorbed, dummies = absorb.Absorbed(factors), dummies_of(*factors)
    hat, values = dummies @ np.linalg.pinv(dummies, 1e-10), rng.normal(size=(2, len(dummies)))
    net = values.copy()
    absorbed.demean(net)
    assert_allclose(net, values - values @ hat, atol=1e-10)
    assert absorbed.rank == np.linalg.matrix_rank(dummies)
    assert_allclose(absorbed.leverage(), hat.diagonal())
    windows = np.arange(len(dummies)) // 3
    pool = dummies_of(windows)
    assert_allclose(absorbed.leverage(windows), np.diag(pool.T @ hat @ pool) / pool.sum(axis=0))


@given(st.lists(st.integers(1, 25), min_size=1, max_size=4), st.integers(2, 60), st.integers(0, 99))
def test_any_factors_project_like_their_dummies(sizes, n, seed):
    rng = np.random.default_rng(seed)
    assert_projects_like_dummies([rng.integers(size, size=n) for size in sizes], rng)


def test_a_long_chain_and_many_separate_sets_project_like_their_dummies(rng):
    row = np.arange(420)
    assert_projects_like_dummies([row // 3, (row + 1) // 3], rng)
    assert_projects_like_dummies([row // 2, row // 6 * 2 + row % 2, row // 12], rng)


def panel(window=1):
    """Return units that come and go, in two regions that never share a period."""
    df = experiment(18, units=14)
    df["Z"] = df.Z.to_numpy()[::window].repeat(window)
    df = df.assign(Y=df.Y + 20, region=df.u // 7, h=df.t % 2, n=2 + df.x**2)
    df = df[df.t >= 3 * (df.u % 3)].assign(t=lambda d: d.t + 18 * d.region)
    return df.assign(uh=2 * df.u + df.h).sample(frac=1, random_state=0)


def both(df, factors="u:h + t", terms="C(uh) + C(t)", kind="design", **options):
    with quiet():
        return (
            tsx.ols("Y ~ lags(Z, 1) + x", df, absorb=factors, **PANEL, **options).fit(kind),
            tsx.ols(f"Y ~ lags(Z, 1) + x + {terms}", df, **PANEL, **options).fit(kind),
        )


@pytest.mark.parametrize(
    ("factors", "terms", "kind", "window"),
    [
        ("u:h + t", "C(uh) + C(t)", "design", None),
        ("u:h + t", "C(uh) + C(t)", "design", 3),
        ("u + t + g", "C(u) + C(t) + g", "HAC", None),
        ("region + u + h + t + u", "C(u) + C(t)", "cluster", None),
        ("u + region", "C(u)", "HC3", None),
        ("g + h", "g + C(h)", "CR3", 3),
    ],
)
def test_the_fit_is_that_with_dummies(factors, terms, kind, window):
    df = panel(window or 1)
    absorbed, dummies = both(df, factors, terms, kind, window=window)
    assert_same_fit(absorbed, dummies)
    assert absorbed.bse["x"] == pytest.approx(dummies.bse["x"])
    for name in ("resid", "fittedvalues", "rsquared", "df_resid", "aic"):
        assert_allclose(getattr(absorbed, name), getattr(dummies, name), atol=1e-9)


def test_scales_tests_predictions_and_files_follow(tmp_path):
    df = panel()
    absorbed, dummies = both(df)
    absorbed.save(tmp_path / "fit")
    loaded = type(absorbed).load(tmp_path / "fit")
    assert "u:h + t, 62 cells" in words(loaded.summary())
    with quiet():
        for scale in ({"relative": True}, {"per": "n"}):
            found, wanted = loaded.total_effect(**scale), dummies.total_effect(**scale)
            assert_allclose(found.conf_int(), wanted.conf_int(), rtol=1e-7)
    found, wanted = (x.randomization_test(n_resamples=40, rng=0) for x in (loaded, dummies))
    assert_allclose(found.null_distribution, wanted.null_distribution)
    new = df.assign(Z=1 - df.Z)
    predicted, rows = loaded.predict(new), absorbed.resid.index
    assert predicted.notna().sum() == len(rows)
    moved = (dummies.params["Z.L0"] * (new.Z - df.Z))[rows]
    earlier = (new.Z - df.Z).sort_index().shift()[rows]
    assert_allclose(
        predicted[rows], dummies.fittedvalues + moved + dummies.params["Z.L1"] * earlier
    )


def test_cr3_is_the_jackknife_though_units_have_levels_of_their_own():
    df = panel()
    with quiet():
        res = tsx.ols("Y ~ lags(Z, 1) + x", df, absorb="u:h + t", **PANEL).fit("CR3")
    rows = df.loc[res.resid.index]
    X, y = np.hstack([res.model.exog, dummies_of(rows.uh, rows.t)]), res.model.endog
    without = [np.linalg.lstsq(X[rows.u != u], y[rows.u != u], 1e-10)[0][:3] for u in range(14)]
    moves = np.array(without) - res.params.to_numpy()
    assert_allclose(res.cov_params(), moves.T @ moves, rtol=1e-7)
    assert res.df_resid_inference == 14 - 4


def test_rows_left_alone_by_dropping_others_are_dropped_and_counted():
    df = experiment(80).assign(a=lambda d: d.t % 3, b=lambda d: d.t % 4)
    df.loc[:2, ["a", "b"]] = [[7, 8], [9, 8], [9, 0]]  # Each is alone once the one before is gone.
    res = tsx.ols("Y ~ lags(Z, 0)", df, p=0.5, absorb="a + b").fit()
    assert "3 are alone" in words(res.summary())
    assert_same_fit(res, tsx.ols("Y ~ lags(Z, 0) + C(a) + C(b)", df[3:], p=0.5).fit())
    assert res.predict(df).isna().tolist() == [True] * 3 + [False] * 77


def test_what_cannot_be_absorbed_is_refused(monkeypatch):
    df = experiment(12, units=6)
    with pytest.raises(ValueError, match="collinear"), quiet():
        shared = df.assign(Z=np.tile(df.Z[:12], 6))
        tsx.ols("Y ~ lags(Z, 1)", shared, absorb="u + t", **PANEL).fit()
    with pytest.raises(ValueError, match="'tt'"):
        tsx.ols("Y ~ lags(Z, 1)", df, absorb="u + tt", **PANEL)
    monkeypatch.setattr(absorb, "MOST_LINKED", 5)
    with pytest.raises(ValueError, match="links 6 cells"):
        tsx.ols("Y ~ lags(Z, 1)", df, absorb="u + t", **PANEL)


def test_a_restriction_keeps_the_levels_of_its_own_rows():
    data = tsx.ols("Y ~ lags(Z, 1)", panel(), absorb="u + t", **PANEL)._problem.data
    keep = (np.arange(data.n) % 4 > 0) & (data.absorbed[0].codes != 3)
    keep &= np.bincount(data.absorbed[1].codes, keep)[data.absorbed[1].codes] > 1
    dummies, y = dummies_of(*(x.codes[keep] for x in data.absorbed)), data.outcome[keep]
    net = y - dummies @ np.linalg.lstsq(dummies, y, 1e-10)[0]
    assert_allclose(take_rows(data, data.rows[keep]).control_basis.net(y), net, atol=1e-10)
