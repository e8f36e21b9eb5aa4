"""Time the package beside its peers, on one thread, and print each ratio with its target.

    python tests/benchmarks/run.py [--against PATH] [NAME ...]

Contenders take turns, and each keeps its fastest run. Peak memory is what tracemalloc sees
above the input, in a run of its own. Needs the ``benchmark`` extra. With ``--against``, the package
in another checkout takes its turn too, and ours may be at most 10% slower.
"""

import os

os.environ.update({f"{x}_NUM_THREADS": "1" for x in ("OPENBLAS", "OMP", "MKL", "NUMBA", "RAYON")})

import argparse
import compileall
import functools
import importlib.util
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path

import cluster_experiments as ce
import duckdb
import numpy as np
import pandas as pd
import pyfixest as pf
import statsmodels.api as sm
import statsmodels.formula.api as smf

import statsmodels_tsx

PACKAGES = {"ours": statsmodels_tsx}  # and "other", with --against


def load_other(checkout):
    source = Path(checkout, "statsmodels_tsx", "__init__.py")
    spec = importlib.util.spec_from_file_location("other_tsx", source)
    PACKAGES["other"] = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(PACKAGES["other"])


def race(case, calls, peers=(), seconds=2.0):
    """Return the fastest time of each of our calls, which take the package, and of each peer."""
    contenders = {name: functools.partial(call, statsmodels_tsx) for name, call in calls.items()}
    contenders.update(peers)
    for name, call in calls.items() if "other" in PACKAGES else ():
        try:
            call(PACKAGES["other"])
            contenders["other", name] = functools.partial(call, PACKAGES["other"])
        except ValueError:
            report(case, "time over the other checkout", np.nan, detail="it refuses this case")
    best, spent, rounds = dict.fromkeys(contenders, np.inf), 0.0, 0
    while rounds < 3 or spent < seconds:
        for name, run in contenders.items():
            start = time.perf_counter()
            run()
            elapsed = time.perf_counter() - start
            best[name], spent = min(best[name], elapsed), spent + elapsed
        rounds += 1
    for name in (x for x in calls if ("other", x) in best):
        label = case if name == "tsx" else f"{case}; {name}"
        report_time(label, "the other checkout", best[name], best.pop(("other", name)), "<= 1.1")
    return best


def peak(run):
    tracemalloc.start()
    run()
    size = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return size


def report(case, against, ratio, target="", detail=""):
    verdict = ""
    if target:
        sign, bound = target.split()
        verdict = "met" if (ratio >= float(bound)) == (sign == ">=") else "MISSED"
    print(f"{case},{against},{ratio:.3g},{target},{verdict},{detail}", flush=True)


def report_time(case, name, ours, theirs, target):
    detail = f"{1000 * ours:.4g} ms against {1000 * theirs:.4g} ms"
    report(case, f"time over {name}", ours / theirs, target, detail)


def compare(case, times, targets):
    ours = times.pop("tsx")
    for name, theirs in times.items():
        detail = f"{1000 * ours:.4g} ms against {1000 * theirs:.4g} ms"
        report(case, f"speed over {name}", theirs / ours, targets.get(name, ""), detail)


def experiment(periods, units=1):
    rng = np.random.default_rng(0)
    unit, t = (x.ravel() for x in np.indices((units, periods)))
    z = rng.integers(0, 2, len(t))
    y = z + 0.5 * np.roll(z, 1) + rng.normal(size=len(t))
    return pd.DataFrame({"Y": y, "Z": z, "u": unit, "t": t, "slot": t % 48})


def by_hand(df, K, panel=False):
    """Return the frame with lags, and their formula, as users write them today."""
    source = df.groupby("u")["Z"] if panel else df["Z"]
    lags = {f"Z{k}": source.shift(k) for k in range(K + 1)}
    return "Y ~ " + " + ".join(lags), df.assign(**lags).dropna()


def design_matrix(z, K):
    X = np.ones((len(z) - K, K + 2), order="F")
    for k in range(K + 1):
        X[:, k + 1] = z[K - k : len(z) - k]
    return X


def hac(periods):
    return {"cov_type": "HAC", "cov_kwds": {"maxlags": int(periods**0.25)}}


def ours(df, K, *args, **options):
    return lambda tsx: tsx.ols(f"Y ~ lags(Z, {K})", df, p=0.5, **options).fit(*args).bse


def series(T, K, targets):
    df, case = experiment(T), f"T = {T}; K = {K}"
    z = df.Z.to_numpy(float)
    X, y = design_matrix(z, K), df.Y.to_numpy()[K:]
    newey_west = {"vcov": "NW", "vcov_kwargs": {"time_id": "t", "lag": int(T**0.25)}}
    peers = {
        "smf.ols": lambda: smf.ols(*by_hand(df, K)).fit(**hac(T)).bse,
        "sm.OLS on arrays": lambda: sm.OLS(y, X).fit(**hac(T)).bse,
        "pyfixest": lambda: pf.feols(*by_hand(df, K), **newey_west).se(),
        "the floor (X and X'X)": lambda: (lambda X: X.T @ X)(design_matrix(z, K)),
    }
    times = race(case, {"tsx": ours(df, K)}, peers)
    floor = times.pop("the floor (X and X'X)")
    report_time(case, "the floor (X and X'X)", times["tsx"], floor, "<= 5" * (T == 10**6))
    compare(case, times, targets)
    contenders = {"tsx": lambda: ours(df, K)(statsmodels_tsx), **peers}
    for name in ("tsx", "smf.ols", "pyfixest"):
        size = peak(contenders[name])
        target = "<= 3" if name == "tsx" and T == 10**6 else ""
        report(
            case,
            f"design matrices of memory: {name}",
            size / X.nbytes,
            target,
            f"{size / 1e6:.3g} MB",
        )
    if T == 10**6:
        times = race(f"{case}; HAC", {"tsx": ours(df, K, "HAC")}, {"smf.ols": peers["smf.ols"]})
        compare(f"{case}; HAC", times, {"smf.ols": ">= 1"})


def small():
    series(336, 5, {"smf.ols": ">= 6.5"})


def medium():
    series(100_000, 10, {"smf.ols": ">= 5", "sm.OLS on arrays": ">= 1", "pyfixest": ">= 1"})


def large():
    series(10**6, 20, {"smf.ols": ">= 10", "pyfixest": ">= 6"})


def panel():
    df = experiment(1000, 1000)

    def peer():
        formula, rows = by_hand(df, 5, panel=True)
        return (
            smf.ols(formula, rows)
            .fit(cov_type="hac-panel", cov_kwds={"groups": rows.u, "maxlags": 5})
            .bse
        )

    case = "1000 units by 1000 periods; K = 5"
    times = race(case, {"tsx": ours(df, 5, time="t", unit="u")}, {"hac-panel": peer}, 20)
    compare(case, times, {"hac-panel": ">= 3"})


def absorb():
    df, panel = experiment(1008, 40), {"time": "t", "unit": "u"}

    def peer(levels):
        formula, rows = by_hand(df, 5, panel=True)
        kwargs = {"time_id": "t", "panel_id": "u", "lag": 5}
        return pf.feols(f"{formula} | {levels}", rows, vcov="NW", vcov_kwargs=kwargs).se()

    for levels, words in (("u:slot", ""), ("u:slot + t", " and each period")):
        case = f"40 units by 1008 periods; 1920 cells{words}"
        peers = {"pyfixest": functools.partial(peer, levels.replace(":", "^"))}
        times = race(case, {"tsx": ours(df, 5, absorb=levels, **panel)}, peers)
        compare(case, times, {"pyfixest": ">= 1"})


def grows(case, base, grown, name, target):
    """Report how our own time grows. Another checkout, which may take hours, sits this out."""
    calls = {"before": base, "after": grown}
    times = race(case, {}, {k: functools.partial(x, statsmodels_tsx) for k, x in calls.items()})
    report_time(case, name, times["after"], times["before"], target)


def scaling():
    short, long = experiment(100_000), experiment(10**6)
    grows("ten times the rows", ours(short, 10), ours(long, 10), "T = 100000", "<= 13")
    narrow, wide = (ours(short, 10, "design", {"maxlags": x}) for x in (17, 170))
    grows("ten times the bandwidth", narrow, wide, "maxlags = 17", "<= 2")


def growth():
    def jackknife(units):
        return ours(experiment(1000, units), 1, "CR3", time="t", unit="u", absorb="t")

    case = "ten times the units under CR3 with absorbed periods"
    grows(case, jackknife(30), jackknife(300), "30 units by 1000 periods", "<= 13")
    df = experiment(20_000)
    df = df.assign(Z=df.Z.to_numpy()[::10].repeat(10), p=0.4 + df.t // 10 / 1e4)

    def summary(p):
        return lambda tsx: tsx.ols("Y ~ lags(Z, 300)", df, p=p, window=10).fit().summary()

    grows("windows with varying p; K = 300", summary(0.5), summary("p"), "constant p", "<= 2")

    def arms(treated, ask):
        p = {f"a{i}": 1 / (treated + 1) for i in range(treated + 1)}
        df = experiment(8064).assign(Z=np.random.default_rng(0).choice(list(p), 2016).repeat(4))
        return lambda tsx: ask(tsx.ols("I(Y + 10) ~ lags(Z, 2)", df, p=p, window=4).fit())

    asked = {
        "one total": lambda res: res.total_effect(term="a1", relative=True),
        "the summary": lambda res: res.summary(relative=True),
    }
    for name, ask in asked.items():
        case = f"ten times the arms under windows; relative; {name}"
        grows(case, arms(2, ask), arms(20, ask), "2 treated arms", "<= 13")

    def cities(count):
        df = experiment(336, count).assign(Z=lambda d: d.Z.to_numpy()[::4].repeat(4))
        df["t"] = pd.Timestamp("2026-01-05") + pd.to_timedelta(df.t, "h")
        past = df.t < "2026-01-12"
        options = {"unit": "u", "time": "t", "window": 4, "adjust": "auto", "history": df[past]}
        return lambda tsx: tsx.scorecard("Y ~ lags(Z, 2)", df[~past], by="u", p=0.5, **options)

    grows("ten times a scorecard's cities; with a history", cities(10), cities(100), "10", "<= 13")


def adjustment():
    def hourly(periods, units):
        df = experiment(periods, units)
        return df.assign(t=pd.Timestamp("2026-03-02") + pd.to_timedelta(df.t, "h"))

    for periods, units in ((336, 1), (10_000, 100)):
        df, options = hourly(periods, units), {"time": "t", "unit": "u" if units > 1 else None}
        plain, adjusted = (ours(df, 5, adjust=x, **options) for x in (None, "auto"))
        case = f"adjust=auto; {units} unit(s) by {periods} periods"
        grows(case, plain, adjusted, "no adjustment", "<= 4")
    wide = ours(hourly(100, 2000), 5, adjust="auto", time="t", unit="u")
    size = peak(lambda: wide(statsmodels_tsx))
    report("adjust=auto; 2000 units by 100 periods", "GB of memory", size / 1e9, "<= 1")


def randomization():
    for T, statistic, target in ((336, "wald", ">= 5"), (10_000, "score", ">= 50")):
        df, rng = experiment(T), np.random.default_rng(0)
        fits = {tsx: tsx.ols("Y ~ lags(Z, 5)", df, p=0.5).fit() for tsx in PACKAGES.values()}
        y, case = df.Y.to_numpy()[5:], f"one {statistic} draw; T = {T}; K = 5"

        def loop(T=T, y=y, rng=rng):
            for _ in range(100):
                fit = sm.OLS(y, design_matrix(rng.integers(0, 2, T), 5)).fit(**hac(T))
                fit.params[1:] @ np.linalg.solve(fit.cov_params()[1:, 1:], fit.params[1:])

        def test(tsx, draws=9999, fits=fits, statistic=statistic):
            return fits[tsx].randomization_test(
                statistic=statistic, n_resamples=draws, rng=0, n_jobs=1
            )

        peers = {"a loop of sm.OLS": loop}
        if statistic == "wald":
            fixest = pf.feols(*by_hand(df, 5), vcov="hetero")
            peers["pyfixest ritest"] = lambda x=fixest: x.ritest(
                "Z0", reps=100, type="randomization-t"
            )
        times = race(case, {"tsx": test}, peers)
        times = {k: v / (9999 if k == "tsx" else 100) for k, v in times.items()}
        compare(case, times, {"a loop of sm.OLS": target, "pyfixest ritest": ">= 100"})
        few, many = (peak(lambda n=n: test(statsmodels_tsx, n)) for n in (100_000, 200_000))
        detail = f"the null distribution takes 8; {few / 1e6:.2g} MB at 100000 draws"
        report(
            case, "bytes of peak memory per further draw", (many - few) / 100_000, "<= 32", detail
        )


def planning():
    times = pd.date_range("2026-03-02", periods=336, freq="h")
    history = pd.DataFrame({"t": times, "Y": np.random.default_rng(0).normal(size=336)})
    peer = ce.PowerAnalysis(
        ce.ConstantPerturbator(0.3, target_col="Y"),
        ce.SwitchbackSplitter("t", "1h", ["t"]),
        ce.ClusteredOLSAnalysis(["t"], target_col="Y"),
        target_col="Y",
    )
    for K in (0, 5):
        case = f"one power simulation; T = 336; K = {K}"

        def plan(tsx, K=K):
            options = {"effects": [0.3], "p": 0.5, "time": "t", "n_jobs": 1}
            return tsx.power(f"Y ~ lags(Z, {K})", history, n_sims=5000, **options)

        peers = {"peer": lambda: peer.power_analysis(history, n_simulations=20)}
        times = race(case, {"tsx": plan}, peers)
        times = {"tsx": times["tsx"] / 5000, "cluster-experiments": times["peer"] / 20}
        compare(case, times, {"cluster-experiments": ">= 300"})
    case, options = f"{case}; adjust=auto", {"effects": [0.3], "p": 0.5, "time": "t", "n_jobs": 1}
    peers["tsx"] = functools.partial(
        statsmodels_tsx.power, "Y ~ lags(Z, 5)", history, n_sims=1000, adjust="auto", **options
    )
    times = race(case, {}, peers)
    times = {"tsx": times["tsx"] / 1000, "cluster-experiments": times["peer"] / 20}
    compare(case, times, {"cluster-experiments": ">= 40"})


WRITE_LOG = """copy (
    select timestamp '2026-03-02' + to_microseconds((hash(i) % 1209600000000)::bigint) as placed,
        'city ' || (hash(i, 1) % 12) as city, (hash(i, 2) % 5000) / 100 as fare
    from range({rows}) as t(i) {order}
) to '{path}'"""
BY_HAND = """select city, time_bucket(interval 1 hour, placed), sum(fare), avg(fare), count(*)
from '{}' where placed >= '2026-03-02' and placed < '2026-03-16' group by all"""
AGGREGATE = """
import duckdb
plan = tsx.schedule(
    tsx.Bernoulli(0.5), "2026-03-02", "2026-03-16", "1h", units=[f"city {i}" for i in range(12)]
)
events = duckdb.connect(config={"threads": 1}).read_parquet(path)
metrics = {"revenue": ("fare", "sum"), "fare": ("fare", "mean")}
tsx.aggregate(events, plan, time="placed", unit="city", metrics=metrics)
"""
WITH_QUANTILE = AGGREGATE.replace(
    '"mean")}', '"mean"), "p90": tsx.Metric("fare", "quantile", q=0.9)}'
)
RESIDENT = "print(' ', [x.split()[1] for x in open('/proc/self/status') if 'VmHWM' in x][0])"


def report_resident(case, code, path):
    code = f"import statsmodels_tsx as tsx\npath = {path!r}\n{code}\n{RESIDENT}"
    kilobytes = int(subprocess.check_output([sys.executable, "-c", code]).split()[-1])
    report(case, "GB resident in the whole process", kilobytes / 1e6, "<= 1")


def aggregate():
    with tempfile.TemporaryDirectory() as folder:
        path, case = f"{folder}/log.parquet", "aggregate 50 million rows in DuckDB"
        duckdb.execute(WRITE_LOG.format(path=path, rows=50_000_000, order=""))
        times = race(
            case,
            {"tsx": lambda tsx: exec(AGGREGATE, {"path": path, "tsx": tsx})},
            {"sql": lambda: duckdb.connect(config={"threads": 1}).sql(BY_HAND.format(path)).df()},
        )
        detail = f"{times['tsx']:.3g} s against {times['sql']:.3g} s"
        report(case, "time over hand-written SQL", times["tsx"] / times["sql"], "<= 1.5", detail)
        report_resident(case, AGGREGATE, path)


def quantile(rows=50_000_000):
    for words, order in (("in order of time", "order by placed"), ("shuffled", "")):
        with tempfile.TemporaryDirectory() as folder:
            path = f"{folder}/log.parquet"
            case = f"a quantile of {rows // 10**6} million rows in DuckDB; {words}"
            duckdb.execute(WRITE_LOG.format(path=path, rows=rows, order=order))
            sums, both = (
                lambda tsx, code=code, path=path: exec(code, {"path": path, "tsx": tsx})
                for code in (AGGREGATE, WITH_QUANTILE)
            )
            grows(case, sums, both, "their sums alone", "<= 2")
            report_resident(case, WITH_QUANTILE, path)


def imports():
    def load(module, folder=None):
        subprocess.run([sys.executable, "-c", f"import {module}"], check=True, cwd=folder)

    for tsx in PACKAGES.values():  # pip compiled the peer; a checkout may have no bytecode.
        compileall.compile_dir(Path(tsx.__file__).parent, quiet=1)
    calls = {"tsx": lambda tsx: load("statsmodels_tsx", Path(tsx.__file__).parents[1])}
    times = race("import", calls, {"smf": lambda: load("statsmodels.formula.api")}, 10)
    report("import", "time over statsmodels.formula.api", times["tsx"] / times["smf"], "<= 1.2")


FITS = [small, medium, large, panel, absorb, scaling, growth, adjustment]
CASES = {x.__name__: x for x in [*FITS, randomization, planning, aggregate, quantile, imports]}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(CASES))
    parser.add_argument("--against", metavar="PATH", help="another checkout of the package")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(CASES):
        parser.error(f"there is no case {min(unknown)!r}; choose from {', '.join(CASES)}")
    if arguments.against:
        load_other(arguments.against)
    warnings.simplefilter("ignore")
    print("case,measure,ratio,target,verdict,detail")
    for name in arguments.names or CASES:
        CASES[name]()
