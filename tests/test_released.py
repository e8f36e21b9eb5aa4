"""Programs written against a release keep working.

``released.txt`` lists each public name with its arguments, and the labels of what is returned.
A release may add lines to it, and may give a call new keyword-only arguments. No line may go.
"""

import functools
import inspect
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import experiment

import statsmodels_tsx as tsx

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels_tsx.DesignWarning")
LINES = (Path(__file__).parent / "released.txt").read_text().splitlines()


def objects():
    """Return the package, and one of everything that it returns."""
    df, formula = experiment(), "Y ~ lags(Z, 1)"
    model, estimator = tsx.ols(formula, df, p=0.5), tsx.estimators.wls(formula, df, p=0.5)
    res, plan = model.fit(), {"effects": [1], "p": 0.5, "n_sims": 100, "rng": 0}
    table = tsx.schedule(tsx.Bernoulli(0.5), "2026-01-01", "2026-01-06", "1h", rng=1)
    table = table.assign(time=table.start, Y=df.Y)
    goal = {"Y": tsx.Metric("Y", "sum", better="higher")}
    return SimpleNamespace(
        tsx=tsx,
        model=model,
        results=res,
        estimator=estimator,
        estimator_results=estimator.fit(),
        estimate=res.total_effect(),
        test=res.randomization_test(n_resamples=9, rng=0),
        power=tsx.power(formula, df, **plan),
        mde=tsx.mde(formula, df, **plan),
        plans=tsx.compare_plans(formula, df, **plan),
        progress=tsx.monitor(formula, df, p=0.5, every=60),
        readout=tsx.readout("~ lags(Z, 1)", table, metrics=goal, every=None),
        selection=tsx.select_lags(formula, df, p=0.5),
        simulation=tsx.simulate.linear([1], df.x),
        adaptive=tsx.Adaptive("p"),
        balanced=tsx.Balanced(1),
        bernoulli=tsx.Bernoulli(0.5),
        blocked=tsx.Blocked(2, 1),
        continuous=tsx.Continuous(stats.norm()),
        regular=tsx.RegularSwitchback([0, 2]),
    )


def tables(made):
    """Return every kind of table."""
    res, design = made.results, made.bernoulli
    schedule = tsx.schedule(design, "2026-01-01", "2026-01-03", "1D", units=["a"], rng=0)
    events = pd.DataFrame({"at": schedule.start, "city": "a", "fare": 1.0})
    metrics = {"gmv": ("fare", "sum")}
    return {
        "summary_frame": res.summary_frame(),
        "estimator's summary_frame": made.estimator_results.summary_frame(),
        "cumulative_effects": res.cumulative_effects(),
        "conf_band": res.conf_band(),
        "check_design": res.check_design(),
        "compare_plans": made.plans.table,
        "select_lags": made.selection.table,
        "monitor": made.progress.table,
        "readout": made.readout.table,
        "readout's gain": made.readout.gain,
        "readout's looks": made.readout.looks,
        "readout's checks": made.readout.checks,
        "scorecard": tsx.scorecard("Y ~ lags(Z, 1)", experiment(), p=0.5),
        "schedule": schedule,
        "aggregate": tsx.aggregate(events, schedule, time="at", unit="city", metrics=metrics),
        "simulation's draw": made.simulation.draw(design, rng=0),
        "simulation's effects": made.simulation.effects(1),
    }


def breaks(arguments, function):
    """Yield each way in which a call with the released arguments could now go differently."""
    old = inspect.signature(eval(f"lambda {arguments}: None")).parameters
    new = inspect.signature(function).parameters
    for place, (name, was) in enumerate(old.items()):
        if name not in new:
            yield f"{name} is gone"
        elif (new[name].kind, new[name].default) != (was.kind, was.default):
            yield f"{was} is now {new[name]}, {new[name].kind.description}"
        elif was.kind < was.KEYWORD_ONLY and list(new).index(name) != place:
            yield f"{name} has moved"
    for added in (x for name, x in new.items() if name not in old and x.kind != x.VAR_KEYWORD):
        if added.kind != added.KEYWORD_ONLY or added.default is added.empty:
            yield f"{added.name} is new, so it must be keyword-only and have a default"


@pytest.fixture(scope="module")
def made():
    return objects()


def test_every_released_name_is_there_and_takes_its_arguments(made):
    broken = []
    for line in (x for x in LINES if ": " not in x):
        path, is_call, arguments = line.partition("(")
        try:
            found = functools.reduce(getattr, path.split("."), made)
        except AttributeError:
            broken.append(f"{path} is gone")
            continue
        if is_call:
            broken += [f"{path}: {how}" for how in breaks(arguments[:-1], found)]
    assert not broken


@pytest.mark.parametrize(
    ("now", "compatible"),
    [
        (lambda a, b=1, *, new=0, c=2: None, True),
        (lambda a, b=1, new=0, *, c=2: None, False),
        (lambda a, b=1, *, c=2, new: None, False),
        (lambda a, b=0, *, c=2: None, False),
        (lambda a, *, b=1, c=2: None, False),
        (lambda a, b=1, *, renamed=2: None, False),
    ],
)
def test_only_a_new_optional_keyword_counts_as_compatible(now, compatible):
    assert compatible == (not list(breaks("a, b=1, *, c=2", now)))


def test_tables_keep_their_columns(made):
    released = dict(line.split(": ") for line in LINES if ": " in line)
    now = tables(made)
    for name, columns in released.items():
        assert [x for x in now[name].columns if x in columns.split()] == columns.split(), name


@pytest.mark.parametrize(
    ("right", "names"),
    [
        ("lags(Z, K=1, p=0.5, order=2)", "Z.L0 Z.L1 Z.L0:Z.L1"),
        ("lags(Z, [0, 2], h=p)", "Z.L0 Z.L2"),
        ("ztilde(Z) + lag(ztilde(Z), k=2) + lag(x, 2)", "Z.L0 Z.L2 x.L2"),
        ("expo(Z, first=1, last=3, g='any')", "Z.any.L1_3"),
        ("expo(Z, 1, 2) + expo(Z, 3, 5, 'majority')", "Z.all.L1_2 Z.majority.L3_5"),
        ("lags(x, 1, mean=0, var=1)", "x.L0 x.L1"),
        ("ztilde(Z) * x", "Z.L0 x Z.L0:x"),
        ("ztilde(Z) * C(u)", "C(u)[T.1] Z.L0 Z.L0:C(u)[T.1]"),
        ("ztilde(g, p=arms)", "g[T.b].L0 g[T.c].L0"),
        ("spillover(Z, neighbors={0: [1], 1: [0]}, K=1, p=0.5)", "Z.spill.L0 Z.spill.L1"),
    ],
)
def test_terms_keep_their_arguments_and_the_names_of_their_parameters(right, names):
    data = {**experiment(units=2), "arms": dict(zip("abc", np.full(3, 1 / 3), strict=True))}
    options = {} if "mean=" in right or "p=" in right else {"p": 0.5}
    res = tsx.ols(f"Y ~ {right}", data, time="t", unit="u", **options).fit()
    assert list(res.params.index) == ["Intercept", *names.split()]
