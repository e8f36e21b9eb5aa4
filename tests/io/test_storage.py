import copy
import enum
import io
import json
import os
import pickle
import pickletools
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import archives
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from studies import DESIGNS, ESTIMATORS, TERMS
from support import ROOT, assert_same_fit, experiment

import statsmodels_tsx as tsx
from statsmodels_tsx.designs.samplers import Coins
from statsmodels_tsx.fit.regressions import Marginal
from statsmodels_tsx.io import VERSION, format2, legacy
from statsmodels_tsx.io.values import encode
from statsmodels_tsx.results.model import EstimatorModel

SAVED = Path(__file__).parent / "saved"


def reloaded(thing):
    return pickle.loads(pickle.dumps(thing))


def fit_with_a_local_function():
    def half(x):
        return x / 2

    df = experiment().assign(N=lambda d: 30 + d.x)
    return tsx.ols("Y ~ lags(Z, 2) + half(x) + g", df, p=0.5).fit(), df


def facts(res):
    """Return the stored numbers. The file lists more after them, whose methods were corrected."""
    return np.concatenate([res.params, res.bse, res.pvalues, res.resid, np.ravel(res.bias_term())])


@pytest.mark.filterwarnings("ignore::statsmodels_tsx.DesignWarning")
@pytest.mark.parametrize("make", TERMS + DESIGNS + ESTIMATORS)
def test_every_kind_of_fit_comes_back_whole(make, rng):
    res = make().fit(rng)
    again = reloaded(res)
    assert str(again.summary()) == str(res.summary())
    if hasattr(res, "resid"):
        assert_same_fit(reloaded(again.model).fit(res.cov_type), res)
        pd.testing.assert_series_equal(again.resid, res.resid)
        if make.__name__ not in ("doses", "adaptive"):
            tests = [
                x.randomization_test(n_resamples=19, rng=0).null_distribution for x in (res, again)
            ]
            assert_allclose(*tests)


def test_a_file_names_one_constructor_and_nothing_else():
    res, _ = fit_with_a_local_function()
    names = [arg for op, arg, _ in pickletools.genops(pickle.dumps(res, 3)) if op.name == "GLOBAL"]
    assert names == ["statsmodels_tsx _restore"]


def test_a_saved_result_summarises_and_tests_in_a_fresh_process(tmp_path):
    res, _ = fit_with_a_local_function()
    res.save(tmp_path / "fit.pickle")
    asked = (
        "res.summary(), res.randomization_test(n_resamples=99, rng=0), res.total_effect(per='N')"
    )
    code = f"import sys, statsmodels.api as sm; res = sm.load(sys.argv[1]); print({asked}, sep='|')"
    command = [sys.executable, "-c", code, tmp_path / "fit.pickle"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.stdout.rstrip() == "|".join(map(str, eval(asked))), done.stderr


def test_after_load_predict_lacks_only_the_users_own_functions():
    res, df = fit_with_a_local_function()
    assert_allclose(copy.deepcopy(res).predict(df), res.predict(df))
    with pytest.raises(ValueError, match="'half'"):
        reloaded(res).predict(df)
    K = 2  # noqa: F841
    res = tsx.ols("Y ~ lags(Z, K) + bs(x, df=4) + np.sqrt(t) + C(g, Sum)", df, p="p").fit()
    assert_allclose(reloaded(res).predict(df[:50]), res.predict(df[:50]))


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2026-03-28", periods=120, freq="60min", tz="Europe/Berlin", name="when"),
        pd.date_range("2026-03-28", periods=120, tz="UTC"),
        pd.period_range("2026-01", periods=120, freq="M"),
        pd.MultiIndex.from_product([["a", "b"], range(60)], names=["k", None]),
        pd.Index([f"row {i}" for i in range(120)]),
    ],
    ids=lambda index: str(index.dtype),
)
def test_row_labels_come_back(index):
    res = tsx.ols("Y ~ lags(Z, 1) + pd.cut(x, 3)", experiment().set_axis(index), p=0.5).fit()
    assert list(reloaded(res).resid.index) == list(res.resid.index)
    assert reloaded(res).resid.index.names == index.names


def test_doses_from_the_users_own_distribution_cannot_be_redrawn_after_load():
    df = experiment().assign(D=lambda d: stats.norm.cdf(d.x))
    design = tsx.Continuous(stats.rv_histogram(([1, 1], [0, 0.5, 1]), density=False))
    again = reloaded(tsx.ols("Y ~ lags(D, 0)", df, design=design).fit())
    with pytest.raises(ValueError, match="Fit the model again"):
        again.randomization_test()


def test_remove_data_keeps_the_findings_drops_every_row_and_spares_other_fits(pyplot):
    model = tsx.ols("Y ~ lags(Z, 2) + x", experiment(5000), p=0.5)
    res, other = model.fit(), model.fit()
    res.remove_data()
    assert len(pickle.dumps(res)) < 6000
    for slim in (res, reloaded(res), copy.deepcopy(res)):
        assert str(slim.summary()) == str(other.summary())
        total = other.total_effect()
        assert slim.total_effect() == total
        assert slim.total_effect(relative=True).effect == pytest.approx(
            total.effect / total.baseline
        )
        assert (slim.nobs, slim.rsquared, slim.fvalue, slim.aic) == (
            other.nobs,
            other.rsquared,
            other.fvalue,
            other.aic,
        )
        assert slim.resid is None and slim.model.exog is None and slim.plot_effects().axes
        with pytest.raises(ValueError, match="remove_data"):
            slim.randomization_test()
    assert len(other.resid) == 4998


@pytest.mark.filterwarnings("ignore::statsmodels_tsx.DesignWarning")
def test_the_first_file_ever_saved_opens_whole():
    expected = json.loads((SAVED / "format-1.json").read_text())
    results = tsx.DesignOLSResults.load(SAVED / "format-1.pickle")
    assert results.keys() == expected.keys()
    for name, res in results.items():
        assert "Total effect" in str(res.summary())
        found = facts(res)
        assert_allclose(found, expected[name][: len(found)], rtol=1e-6, atol=1e-10, err_msg=name)


def test_a_later_format_is_refused():
    with pytest.raises(ValueError, match="format 4.*Upgrade"):
        tsx._restore({"version": 4})


@pytest.mark.parametrize("groups", ["id", "site", "nullable"])
def test_large_ids_and_text_give_the_same_clusters_after_load(groups):
    k = np.arange(120) // 3
    df = experiment().assign(id=1_500_000_000_000_000_000 + 20 * k, site=[f"s{i}" for i in k])
    res = tsx.ols("Y ~ lags(Z, 1)", df.assign(nullable=df.id.astype("Int64")), p=0.5).fit()
    after = reloaded(res).model.fit("cluster", {"groups": groups})
    assert_same_fit(after, res.model.fit("cluster", {"groups": k}))
    assert after.df_resid_inference == 39


@pytest.fixture(params=[tsx.ols, tsx.estimators.wls])
def fitted(request):
    return request.param("Y ~ lags(Z, 2)", experiment(2000), p=0.5).fit()


@pytest.mark.parametrize("remove_data", [False, True])
def test_a_failed_save_loses_neither_the_old_file_nor_the_data(fitted, remove_data, tmp_path):
    resource, path = pytest.importorskip("resource"), tmp_path / "fit.pickle"
    fitted.save(path)
    before, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(OSError, match="fit.pickle"):
        try:
            resource.setrlimit(resource.RLIMIT_FSIZE, (500, limits[1]))  # as on a full disk
            fitted.save(path, remove_data)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    with pytest.raises(FileNotFoundError, match="other.pickle"):
        fitted.save(tmp_path / "absent" / "other.pickle", remove_data)
    assert path.read_bytes() == before and os.listdir(tmp_path) == ["fit.pickle"]
    assert fitted.check_design().passed.all()


def test_save_takes_an_open_file_and_removes_the_data_once_it_is_written(fitted):
    file, text = io.BytesIO(), str(fitted.summary())
    fitted.save(file, remove_data=True)
    assert file.tell() < 6000
    file.seek(0)
    for slim in (fitted, fitted.load(file)):
        assert str(slim.summary()) == text
        with pytest.raises(ValueError, match="remove_data"):
            slim.check_design()


@pytest.mark.skipif(os.name != "posix", reason="It needs links and file modes")
def test_save_follows_a_link_and_keeps_a_private_file_private(fitted, tmp_path):
    path, link = tmp_path / "fit.pickle", tmp_path / "latest"
    path.touch(0o600)
    link.symlink_to(path)
    fitted.save(str(link))
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o600
    assert_same_fit(fitted.load(path), fitted)


@pytest.mark.parametrize("kernel", ["uniform", lambda maxlags: 0.5 ** np.arange(maxlags + 1)])
@pytest.mark.parametrize("make", [tsx.ols, tsx.estimators.local_projections])
def test_a_loaded_fit_redraws_with_its_own_estimator_and_covariance(make, kernel):
    res = make("Y ~ lags(Z, 1)", experiment(), p=0.5).fit("HAC", {"kernel": kernel})
    tests = [x.randomization_test(n_resamples=9, rng=0) for x in (res, reloaded(reloaded(res)))]
    assert_allclose(*(x.null_distribution for x in tests))


def test_labels_from_an_enumeration_still_match_after_load():
    arm = enum.Enum("arm", {"OLD": "old", "NEW": "new"}, type=str)
    df = experiment().assign(A=lambda d: [list(arm)[z] for z in d.Z])
    res = tsx.ols("Y ~ lags(A, 1)", df, p=dict.fromkeys(arm, 0.5)).fit()
    assert_allclose(reloaded(res).predict(df), res.predict(df))


def test_a_design_or_estimator_of_the_users_own_is_saved_but_cannot_be_run_again():
    class OwnCoins(Coins):
        pass

    class OwnDesign(tsx.Bernoulli):
        def _assign(self, grid, *args):
            flips = super()._assign(grid, *args)
            return replace(flips, sampler=OwnCoins(flips.moments, len(grid)))

    class OwnEstimator(Marginal):
        pass

    df = experiment()
    designed = tsx.ols("Y ~ lags(Z, 1)", df, design=OwnDesign(0.5)).fit()
    estimated = EstimatorModel.of(OwnEstimator(), "Y ~ lags(Z, 1)", df, {}, {"p": 0.5}).fit()
    assert_allclose(reloaded(designed).predict(df), designed.predict(df))
    assert reloaded(estimated).check_design().equals(estimated.check_design())
    for res in (designed, estimated):
        assert str(reloaded(res).summary()) == str(res.summary())
        with pytest.raises(ValueError, match="not saved.*of your own"):
            reloaded(reloaded(res)).randomization_test()


def test_format_1_refuses_what_it_did_not_keep():
    files = archives.read(SAVED / "format-1-oldest.tar.xz")[0]
    with pytest.raises(ValueError, match="not saved.*0.1.0"):
        pickle.loads(files["estimates/Horvitz-Thompson"]).randomization_test()
    # In place of "team", put ids as release 0.1.0 wrote them: as floats, which merged some.
    team = archives.table().team.to_numpy(float)
    assert pickle.loads(files["results/codings"]).model.fit("cluster", {"groups": "team"})
    raw = files["results/codings"].replace(team.tobytes(), (1.5e18 + 100 * team).tobytes())
    with pytest.raises(ValueError, match="'team', but the data has no such column"):
        pickle.loads(raw).model.fit("cluster", {"groups": "team"})


def test_no_old_path_hides_a_module_of_today():
    for path in legacy._PATHS:
        file = Path(tsx.__file__).parent.joinpath(*path.split("."))
        exists = file.with_suffix(".py").exists() or (file / "__init__.py").exists()
        assert exists == hasattr(sys.modules[f"statsmodels_tsx.{path}"], "__file__"), path


def test_the_current_format_has_an_archive_and_the_manual_names_every_key():
    class Raw(pickle.Unpickler):
        def find_class(self, module, name):
            return dict if name == "_restore" else super().find_class(module, name)

    def keys(value):
        if isinstance(value, dict):
            named_by_the_user = {
                "terms",
                "groupings",
                "mean_exposure",
                "risk_ratios",
                "by_level",
                "constants",
                "p",
            }
            inner = [x for key, x in value.items() if key not in named_by_the_user]
            return set(value) | keys(inner)
        return set().union(*map(keys, value)) if isinstance(value, list) else set()

    files = archives.read(SAVED / f"format-{VERSION}-newest.tar.xz")[0]
    fits = [x for key, x in files.items() if key.startswith(("results", "estimates", "model"))]
    found = keys([Raw(io.BytesIO(raw)).load() for raw in fits]) - {"when"}
    found |= {key for cls in format2._KEYS for key in format2._attributes(cls)}
    manual = re.findall("``(.+?)``", (ROOT / "docs" / "formats.rst").read_text())
    assert not (unnamed := found - set(manual)), unnamed


def test_sequences_saved_without_a_control_keep_the_one_that_they_presumed():
    state = encode({"kind": "object", "name": "Sequences", "arguments": {"paths": ["TR", "RT"]}})
    assert "control='T'" in repr(tsx._restore({"version": 2, **state}))


def test_a_path_that_is_no_local_file_is_written_through_its_own_open(fitted, tmp_path):
    class Remote:
        """Like a path in a bucket, whose file system path is only a cache."""

        def __fspath__(self):
            return str(tmp_path / "cache")

        def open(self, mode, **options):
            return open(tmp_path / "bucket", mode, **options)

    fitted.save(Remote())
    assert os.listdir(tmp_path) == ["bucket"]
    assert_same_fit(fitted.load(tmp_path / "bucket"), fitted)


def test_each_unit_keeps_its_own_bandwidth_once_saved(rng):
    df = pd.DataFrame({"u": np.repeat([0, 1, 2], [700, 60, 40]), "Z": rng.integers(2, size=800)})
    res = tsx.ols("Y ~ lags(Z, 1)", df.assign(Y=df.Z + rng.normal(size=800)), p=0.5, unit="u").fit()
    pd.testing.assert_frame_equal(
        pickle.loads(pickle.dumps(res)).by_unit().table, res.by_unit().table
    )
