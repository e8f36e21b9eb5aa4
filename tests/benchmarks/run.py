"""Time the package beside its peers, on one thread, and print each ratio with its target.

    python tests/benchmarks/run.py [NAME ...]

Contenders take turns, and each keeps its fastest run. Peak memory is what tracemalloc sees
above the input, in a run of its own. Needs the ``benchmark`` extra.
"""

import os

os.environ.update({f"{x}_NUM_THREADS": "1" for x in ("OPENBLAS", "OMP", "MKL", "NUMBA", "RAYON")})

import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings

import cluster_experiments as ce
import duckdb
import numpy as np
import pandas as pd
import pyfixest as pf
import statsmodels.api as sm
import statsmodels.formula.api as smf

import statsmodels_tsx as tsx


def race(seconds=2.0, **contenders):
    """Return each contender's fastest time."""
    best, spent, rounds = dict.fromkeys(contenders, np.inf), 0.0, 0
    while rounds < 3 or spent < seconds:
        for name, run in contenders.items():
            start = time.perf_counter()
            run()
            elapsed = time.perf_counter() - start
            best[name], spent = min(best[name], elapsed), spent + elapsed
        rounds += 1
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
    return lambda: tsx.ols(f"Y ~ lags(Z, {K})", df, p=0.5, **options).fit(*args).bse


def series(T, K, targets):
    df, case = experiment(T), f"T = {T}; K = {K}"
    z = df.Z.to_numpy(float)
    X, y = design_matrix(z, K), df.Y.to_numpy()[K:]
    newey_west = {"vcov": "NW", "vcov_kwargs": {"time_id": "t", "lag": int(T**0.25)}}
    contenders = {
        "tsx": ours(df, K),
        "smf.ols": lambda: smf.ols(*by_hand(df, K)).fit(**hac(T)).bse,
        "sm.OLS on arrays": lambda: sm.OLS(y, X).fit(**hac(T)).bse,
        "pyfixest": lambda: pf.feols(*by_hand(df, K), **newey_west).se(),
        "the floor (X and X'X)": lambda: (lambda X: X.T @ X)(design_matrix(z, K)),
    }
    compare(case, race(**contenders), targets)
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
        times = race(tsx=ours(df, K, "HAC"), **{"smf.ols": contenders["smf.ols"]})
        compare(f"{case}; HAC", times, {"smf.ols": ">= 1"})


def small():
    series(336, 5, {"smf.ols": ">= 3"})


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

    times = race(tsx=ours(df, 5, time="t", unit="u"), **{"hac-panel": peer})
    compare("1000 units by 1000 periods; K = 5", times, {"hac-panel": ">= 3"})


def absorb():
    df = experiment(1008, 40)

    def peer():
        formula, rows = by_hand(df, 5, panel=True)
        kwargs = {"time_id": "t", "panel_id": "u", "lag": 5}
        return pf.feols(f"{formula} | u^slot", rows, vcov="NW", vcov_kwargs=kwargs).se()

    times = race(tsx=ours(df, 5, time="t", unit="u", absorb="u:slot"), pyfixest=peer)
    compare("40 units by 1008 periods; 1920 cells", times, {"pyfixest": ">= 1"})


def scaling():
    short, long = experiment(100_000), experiment(10**6)
    times = race(
        short=ours(short, 10),
        long=ours(long, 10),
        narrow=ours(short, 10, "design", {"maxlags": 17}),
        wide=ours(short, 10, "design", {"maxlags": 170}),
    )
    report("ten times the rows", "time over T = 100000", times["long"] / times["short"], "<= 13")
    report(
        "ten times the bandwidth", "time over maxlags = 17", times["wide"] / times["narrow"], "<= 2"
    )


def randomization():
    for T, statistic, target in ((336, "wald", ">= 5"), (10_000, "score", ">= 50")):
        df, rng = experiment(T), np.random.default_rng(0)
        res, y = tsx.ols("Y ~ lags(Z, 5)", df, p=0.5).fit(), df.Y.to_numpy()[5:]

        def loop(T=T, y=y, rng=rng):
            for _ in range(100):
                fit = sm.OLS(y, design_matrix(rng.integers(0, 2, T), 5)).fit(**hac(T))
                fit.params[1:] @ np.linalg.solve(fit.cov_params()[1:, 1:], fit.params[1:])

        def test(draws=9999, res=res, statistic=statistic):
            return res.randomization_test(statistic=statistic, n_resamples=draws, rng=0, n_jobs=1)

        contenders = {"tsx": test, "a loop of sm.OLS": loop}
        if statistic == "wald":
            fixest = pf.feols(*by_hand(df, 5), vcov="hetero")
            contenders["pyfixest ritest"] = lambda x=fixest: x.ritest(
                "Z0", reps=100, type="randomization-t"
            )
        times = {k: v / (9999 if k == "tsx" else 100) for k, v in race(**contenders).items()}
        case = f"one {statistic} draw; T = {T}; K = 5"
        compare(case, times, {"a loop of sm.OLS": target, "pyfixest ritest": ">= 100"})
        few, many = (peak(lambda n=n: test(n)) for n in (100_000, 200_000))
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
        options = {"effects": [0.3], "p": 0.5, "time": "t", "n_jobs": 1}
        times = race(
            tsx=lambda K=K, x=options: tsx.power(f"Y ~ lags(Z, {K})", history, n_sims=5000, **x),
            peer=lambda: peer.power_analysis(history, n_simulations=20),
        )
        times = {"tsx": times["tsx"] / 5000, "cluster-experiments": times["peer"] / 20}
        compare(f"one power simulation; T = 336; K = {K}", times, {"cluster-experiments": ">= 100"})


WRITE_LOG = """copy (
    select timestamp '2026-03-02' + to_microseconds((hash(i) % 1209600000000)::bigint) as placed,
        'city ' || (hash(i, 1) % 12) as city, (hash(i, 2) % 5000) / 100 as fare
    from range(50000000) as t(i)
) to '{}'"""
BY_HAND = """select city, time_bucket(interval 1 hour, placed), sum(fare), avg(fare), count(*)
from '{}' where placed >= '2026-03-02' and placed < '2026-03-16' group by all"""
AGGREGATE = """
import duckdb, statsmodels_tsx as tsx
plan = tsx.schedule(
    tsx.Bernoulli(0.5), "2026-03-02", "2026-03-16", "1h", units=[f"city {i}" for i in range(12)]
)
events = duckdb.connect(config={"threads": 1}).read_parquet(path)
metrics = {"revenue": ("fare", "sum"), "fare": ("fare", "mean")}
tsx.aggregate(events, plan, time="placed", unit="city", metrics=metrics)
"""
RESIDENT = "print(' ', [x.split()[1] for x in open('/proc/self/status') if 'VmHWM' in x][0])"


def aggregate():
    with tempfile.TemporaryDirectory() as folder:
        path, case = f"{folder}/log.parquet", "aggregate 50 million rows in DuckDB"
        duckdb.execute(WRITE_LOG.format(path))
        times = race(
            tsx=lambda: exec(AGGREGATE, {"path": path}),
            sql=lambda: duckdb.connect(config={"threads": 1}).sql(BY_HAND.format(path)).df(),
        )
        detail = f"{times['tsx']:.3g} s against {times['sql']:.3g} s"
        report(case, "time over hand-written SQL", times["tsx"] / times["sql"], "<= 1.5", detail)
        code = f"path = {path!r}\n{AGGREGATE}\n{RESIDENT}"
        kilobytes = int(subprocess.check_output([sys.executable, "-c", code]).split()[-1])
        report(case, "GB resident in the whole process", kilobytes / 1e6, "<= 1")


def imports():
    def load(module):
        return lambda: subprocess.run([sys.executable, "-c", f"import {module}"], check=True)

    times = race(10, tsx=load("statsmodels_tsx"), smf=load("statsmodels.formula.api"))
    report("import", "time over statsmodels.formula.api", times["tsx"] / times["smf"], "<= 1.2")


CASES = [small, medium, large, panel, absorb, scaling, randomization, planning, aggregate, imports]

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("case,measure,ratio,target,verdict,detail")
    for case in CASES:
        if case.__name__ in sys.argv[1:] or not sys.argv[1:]:
            case()
