"""The archives in io/saved: all that a release can pickle, and what each thing then answered.

A release that changes the format adds its archives, and never rewrites the earlier ones:

    python tests/archives.py tests/io/saved/format-3-newest.tar.xz

It uses public names alone. Format 1 left some things to the pickles of NumPy and pandas, so it has
a second archive, written with their oldest versions.
"""

import functools
import io
import json
import pickle
import sys
import tarfile
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import statsmodels_tsx as tsx

PANEL = {"time": "t", "unit": "u"}
PATHS = [[(t // k + first) % 2 for t in range(18)] for k in (1, 3) for first in (0, 1)]
NEIGHBOURS = {0: [1, 2], 1: [0], 2: [3], 3: [0, 1, 2]}


def table(seed=0):
    """Return 4 units by 18 periods, with a treatment column for each design."""
    rng = np.random.RandomState(seed)  # Its stream is the same in every NumPy.
    u, t = np.indices((4, 18)).reshape(2, -1)
    p = 0.35 + 0.05 * (t // 3)
    coins = rng.rand(4, 18)
    df = pd.DataFrame({"u": u, "t": t, "p": p, "x": rng.randn(72), "D": rng.randn(72)})
    df["Z"] = (rng.rand(72) < p).astype(int)
    df["held"] = (coins[u, t // 3] < p).astype(int)
    df["regular"] = (coins[u, np.clip(t // 2, 1, 7)] < 0.5).astype(int)
    df["shared"] = (coins[u // 2, t] < 0.5).astype(int)
    df["paired"] = (coins[u, t // 2] < 0.5) ^ (t % 2 == 0)
    df["held_pairs"] = (coins[u, t // 6] < 0.5) ^ (t // 3 % 2 == 0)
    df["halved"] = (coins.argsort(axis=1) < 9).ravel().astype(int)
    df["balanced"] = (coins.argsort(axis=0) < 2).ravel().astype(int)
    df["arm"], df["g"] = rng.choice([*"abc"], 72), np.array([*"klm"])[t % 3]
    df["site"], df["team"], df["h"] = u // 2, (u + t) % 9, 1 + t % 2
    df["Y"] = 20 + df.Z + df.x + rng.randn(72)
    df["N"] = 50 + rng.randn(72)
    return df


def zoned(df):
    start = pd.Timestamp("2026-03-28 20:00", tz="UTC")  # The clocks go forward that night.
    return df.assign(
        when=(start + pd.to_timedelta(60 * df.t, "min")).dt.tz_convert("Europe/Berlin")
    )


def series(df):
    return df.drop(columns=["u", "t"])


def holes(df):
    df = df.drop(index=40).astype({"Z": float})
    df.loc[7, "Y"], df.loc[25, "x"], df.loc[60, "Z"] = np.nan, np.nan, np.nan
    return df.iloc[::-1]


def dated(df):
    return series(df).set_axis(pd.period_range("2020-01", periods=72, freq="M"))


def listed(df):
    return df.assign(listed=np.array(PATHS)[df.u, df.t], by_site=(df.site + df.t**2 // 5) % 2)


def fits():
    """Return for each fit its function, formula, arguments, arguments of fit(), and data."""

    def case(formula, make=tsx.ols, fit=(), data=None, **options):
        if "design" not in options:
            options = {"p": "p", **options}
        options = options if data in (series, dated) else {**PANEL, **options}
        return make, formula, options, fit, data or (lambda df: df)

    other, regular = tsx.estimators, tsx.RegularSwitchback.optimal(18, 2)
    spill = f"spillover(Z, {NEIGHBOURS}, 1)"
    return {
        "plain": case("Y ~ lags(Z, 2)", p=0.5, data=series),
        "learnt": case("Y ~ lags(Z, 1) + center(x) + standardize(D) + bs(t, df=4)"),
        "codings": case("Y ~ lags(Z, 1) + C(g, Sum) + C(u, Poly) + np.log(h) + lag(Y, 2)"),
        "moderators": case("Y ~ lags(Z, 1) * center(x) + lag(ztilde(Z), 2) * g"),
        "interactions": case("Y ~ lags(Z, 2, order=2) - 1"),
        "exposures": case("Y ~ expo(Z, 0, 1) + expo(Z, 2, 3, 'any')"),
        "exposure function": case("Y ~ ztilde(Z) + expo(Z, 1, 2, np.min)"),
        "spillover": case(f"Y ~ lags(Z, 1) + {spill}"),
        "weighted": case("Y ~ lags(Z, 1, h=h)"),
        "arms": case("Y ~ lags(arm, 1)", p={"a": 0.3, "b": 0.3, "c": None}),
        "doses": case("Y ~ lags(D, 1)", design=tsx.Continuous(stats.norm(0, scale=1))),
        "moments": case("Y ~ lags(Z, 1) + lags(D, 0, mean=0, var=h)"),
        "absorbed": case("Y ~ lags(Z, 1) + x", absorb="site:g"),
        "holes": case("Y ~ lags(Z, 1) + x", data=holes, subset=np.arange(71) > 3),
        "zoned": case("Y ~ lags(Z, 1) + I(when.dt.hour > 5)", time="when", data=zoned),
        "months": case("Y ~ lags(Z, 1)", data=dated),
        "windows": case("Y ~ lags(held, 2)", window=3),
        "regular": case("Y ~ lags(regular, 2)", design=regular),
        "clusters": case("Y ~ lags(shared, 1)", design=tsx.Bernoulli(0.5, cluster="site")),
        "many blocks": case("Y ~ lags(paired, 1)", design=tsx.Blocked(2, 1)),
        "few blocks": case("Y ~ lags(halved, 1)", design=tsx.Blocked(18, 9)),
        "held blocks": case("Y ~ lags(held_pairs, 1)", design=tsx.Blocked(2, 1), window=3),
        "balanced": case("Y ~ lags(balanced, 1)", design=tsx.Balanced(2)),
        "adaptive": case("Y ~ lags(Z, 1)", design=tsx.Adaptive("p")),
        "bandwidth": case("Y ~ lags(Z, 1)", fit=("design", {"maxlags": 5}, False)),
        "block bandwidth": case(
            "Y ~ lags(paired, 1)", fit=("design", {"maxlags": 8}), design=tsx.Blocked(2, 1)
        ),
        "HAC": case(
            "Y ~ lags(Z, 1)",
            fit=("HAC", {"maxlags": 3, "kernel": "uniform", "use_correction": True}),
        ),
        "cluster": case("Y ~ lags(Z, 1)", fit=("cluster", {"groups": "team"})),
        "cluster units": case("Y ~ lags(Z, 1)", fit=("cluster", {"use_correction": False})),
        "CR3": case("Y ~ lags(Z, 1)", fit=("CR3", {"groups": "team"})),
        "HC1": case("Y ~ lags(Z, 1)", fit=("HC1",)),
        "HC3": case("Y ~ lags(Z, 1)", fit=("HC3",)),
        "nonrobust": case("Y ~ lags(Z, 1)", fit=("nonrobust",)),
        "marginal": case("Y ~ lags(Z, 1) + center(x)", other.marginal, ("HAC", {"maxlags": 4})),
        "wls": case("Y ~ lags(held, 1) + g", other.wls, window=3),
        "local projections": case("Y ~ lags(Z, 1)", other.local_projections, outcome_lags=2),
        "Horvitz-Thompson": case("Y ~ lags(Z, 1)", other.horvitz_thompson, step=1),
        "sustained": case(
            "Y ~ lags(regular, 2)", other.horvitz_thompson, design=regular, sustained=True
        ),
        "method of moments": case(
            "Y ~ lags(Z, 1)", other.method_of_moments, p=0.5, data=series, circular=True
        ),
        "strata": case("Y ~ lags(halved, 1)", design=tsx.Stratified("u")),
        "sequences": case("Y ~ lags(listed, 0)", design=tsx.Sequences(PATHS), data=listed),
        "balanced clusters": case(
            "Y ~ lags(by_site, 1)", design=tsx.Balanced(1, cluster="site"), data=listed
        ),
        "two absorbed": case("Y ~ lags(Z, 1) + x", absorb="u + g"),
        "closed": case("Y ~ lags(Z, 1)", gaps="off", data=lambda df: df[df.t % 6 < 5]),
        "adjusted alone": case("Y ~ lags(Z, 1)", adjust="auto"),
        # Format 2 holds the next two as "auto", which then meant "all".
        "adjusted": case("Y ~ lags(Z, 1)", adjust="all", time="when", data=zoned),
        "history": case(
            "Y ~ lags(Z, 1)", adjust="all", history=table(2).assign(t=lambda x: x.t - 18)
        ),
        "wcls": case("Y ~ lags(Z, 1)", other.wcls),
        "emee": case("I(Y > 20) ~ lags(Z, 1)", other.emee),
        "linear moments": case("Y ~ lags(Z, 1) - 1", other.method_of_moments, p=0.5, data=series),
    }


@functools.cache
def things():
    """Return everything to pickle, under "kind/name"."""
    found, df = {}, table()
    for name, (make, formula, options, fit, data) in fits().items():
        model = make(formula, data(df), **options)
        found[f"{'results' if make is tsx.ols else 'estimates'}/{name}"] = model.fit(*fit)
        if make is not tsx.ols or name in ("plain", "windows", "learnt", "many blocks"):
            found[f"model/{name}"] = model
        if name in ("moderators", "spillover"):
            found[f"results/bare {name}"] = model.fit()._results
            found[f"slim/{name}"] = model.fit()
            found[f"slim/{name}"].remove_data()
    for name, formula, options in [
        ("arms", "Y ~ lags(arm, 1)", {"p": {"a": 0.3, "b": 0.3, "c": None}, "absorb": "g"}),
        ("blocks", "Y ~ lags(paired, 0)", {"design": tsx.Blocked(2, 1)}),
        ("doses", "Y ~ lags(D, 1)", {"design": tsx.Continuous(stats.norm(0, 1))}),
        ("terms", f"Y ~ expo(Z, 0, 1) + spillover(Z, {NEIGHBOURS}, 0)", {"p": "p"}),
    ]:
        found[f"model/marginal {name}"] = tsx.estimators.marginal(formula, df, **options, **PANEL)
    res, plan = found["results/plain"], {"effects": [1], "p": 0.5, "n_sims": 20, "rng": 0}
    short = tsx.ols("Y ~ lags(Z, 0)", df[:8], p="p").fit()
    return found | {
        "design/Bernoulli": tsx.Bernoulli(np.linspace(0.2, 0.8, 12)),
        "design/arms": tsx.Bernoulli({"a": 0.2, "b": None}, cluster={0: "n", 1: "n", 2: "s"}),
        "design/Adaptive": tsx.Adaptive("p"),
        "design/RegularSwitchback": tsx.RegularSwitchback.optimal(12, 2),
        "design/Blocked": tsx.Blocked(4, 1),
        "design/Balanced": tsx.Balanced(2),
        "design/Continuous": tsx.Continuous(stats.uniform(1, scale=2)),
        "design/Stratified": tsx.Stratified("unit", 0.25),
        "design/Sequences": tsx.Sequences(["AB" * 6, "BA" * 6], p=[0.4, 0.6]),
        "record/UnitEffects": found["results/windows"].by_unit(),
        "record/Progress": tsx.monitor("Y ~ lags(Z, 1)", df, p="p", every=6, end=18, **PANEL),
        "record/SampleSize": tsx.sample_size("Y ~ lags(Z, 0)", df[["Y"]], **plan),
        "record/Estimate": res.total_effect(relative=True),
        "record/RandomizationTest": res.randomization_test(n_resamples=19, rng=0),
        "record/exact RandomizationTest": short.randomization_test(),
        "record/Power": tsx.power("Y ~ lags(Z, 1)", df[["Y"]], **plan),
        "record/Detectable": tsx.mde("Y ~ lags(Z, 1)", df[["Y"]], **plan),
        "record/Comparison": tsx.compare_plans(
            ["Y ~ lags(Z, 1)"], df[["Y"]], windows=[1, 2], **plan
        ),
        "record/LagSelection": tsx.select_lags("Y ~ lags(Z, 2)", series(df), p=0.5),
        "record/Horizons": tsx.ols("Y ~ lags(Z, 1)", series(df), p=0.5).fit().by_horizon([2]),
        "summary/summary": res.summary(),
        "summary/summary2": res.summary2(),
        "function/lags": tsx.lags,
        "function/ols": tsx.ols,
        "function/wls": tsx.estimators.wls,
        "function/power": tsx.power,
        "function/DesignWarning": tsx.DesignWarning,
    }


def questions(key, x):
    """Return what was stored, which holds for ever, and what is worked out anew from the data."""
    kind, name = key.split("/")
    if kind == "model":
        return {}, {"fit": lambda: x.fit().summary_frame(), "text": lambda: x.fit().summary()}
    if kind == "design":
        return {"repr": lambda: repr(x)}, {"draw": lambda: x.draw(12, units=3, rng=0).tolist()}
    if kind == "function":
        return {"name": lambda: x.__name__}, {}
    if kind == "summary":
        return {"words": lambda: " ".join(str(x).split()), "tables": lambda: len(x.tables)}, {}
    if kind == "record":
        names = """effect std_err pvalue baseline terms statistic null_distribution mc_error exact
            power coverage bias rmse total n_periods n_sims mde aic bic table n_units between_sd
            stopped_at""".split()
        stored = {k: lambda k=k: getattr(x, k) for k in names if hasattr(x, k)}
        if name == "Estimate":
            stored["interval"] = lambda: x.conf_int(0.1)
        return stored, {"text": lambda: repr(x)}

    term = {"arms": "b", "moments": "Z"}.get(name)

    def total(**options):
        found = x.total_effect(term=term, **options)
        return [found.effect, found.std_err, found.baseline, *found.conf_int()]

    def part(index):
        return " ".join(str(x.summary()).split("=" * 80)[index].split())

    stored = {
        "names": lambda: list(x.summary_frame().index),
        "params": lambda: x.params,
        "cov": lambda: x.cov_params(),
        "intervals": lambda: x.conf_int(),
        "total": total,
        "cumulative": lambda: x.cumulative_effects(term=term),
        "joint": lambda: float(x.joint_test().pvalue),
        "sizes": lambda: [x.nobs, x.cov_type],
        "summary facts": lambda: part(1),
        "summary notes": lambda: part(-1),
    }
    anew = {"text": x.summary, "relative": lambda: total(relative=True)}
    if kind != "estimates":
        stored["fit"] = lambda: [x.df_resid_inference, x.df_resid, x.rsquared, x.aic, *x.w]
    if kind == "results":
        new = fits()[name.removeprefix("bare ")][-1](table(1))
        stored |= {
            "resid": lambda: x.resid,
            "labels": lambda: [str(label) for label in x.model.data.row_labels],
            "predict": lambda: x.predict(new),
        }
        tau = np.sin(np.arange(x.nobs * len(x.w))).reshape(-1, len(x.w))
        anew |= {
            "per": lambda: total(per="N"),
            "bias": lambda: x.bias_term(tau),
            "checks": lambda: x.check_design().pvalue,
            "null": lambda: x.randomization_test(n_resamples=5, rng=0).null_distribution,
            "statistic": lambda: x.randomization_test(n_resamples=5, rng=0).statistic,
            "refit": lambda: x.model.fit().summary_frame(),
            "HAC": lambda: x.model.fit("HAC").bse,
        }
    return stored, anew


def plain(value):
    """Return an answer as a flat list of numbers and words."""
    if isinstance(value, (np.ndarray, pd.Series, pd.DataFrame, list, tuple)):
        cells = np.asarray(value, dtype=object).ravel()
        return [x for cell in cells for x in plain(cell)]
    number = isinstance(value, (int, float, np.number, np.bool_))
    return [float(f"{float(value):.12g}") if number else " ".join(str(value).split())]


def answers(asked):
    """Return the answer to each question that has one."""
    found = {}
    for name, question in asked.items():
        try:
            found[name] = plain(question())
        except ValueError as error:
            print(f"  no {name}: {str(error)[:70]}")
    return found


def write(path):
    """Write each thing's pickle, and the answers that it gave before it was pickled."""
    files, expected = {}, {}
    for key, thing in things().items():
        print(key)
        files[key] = pickle.dumps(thing, 4)
        expected[key] = [answers(asked) for asked in questions(key, thing)]
    versions = {"numpy": np.__version__, "pandas": pd.__version__}
    files["answers.json"] = json.dumps({"versions": versions, "answers": expected}).encode()
    with tarfile.open(path, "x:xz") as archive:
        for name, content in files.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))


def read(path):
    """Return an archive's pickles, its answers, and the versions that wrote it."""
    with tarfile.open(path) as archive:
        files = {entry.name: archive.extractfile(entry).read() for entry in archive}
    notes = json.loads(files.pop("answers.json"))
    return files, notes["answers"], notes["versions"]


if __name__ == "__main__":
    warnings.simplefilter("ignore", tsx.DesignWarning)
    write(sys.argv[1])
