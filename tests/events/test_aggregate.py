import shutil

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsmodels_tsx as tsx

pytestmark = pytest.mark.extra

UNITS = ["São Paulo", "東京", "O'Hare", "القاهرة"]
METRICS = {
    "revenue": ("fare paid", "sum"),
    "mean fare": ("fare paid", "mean"),
    "paid": ("fare paid", "count"),
    "tips": ("tipped", "sum"),
}
WITH_RIDERS = {**METRICS, "riders": ("rider", "nunique")}


def needs(module):
    return pytest.importorskip(module, reason="needs the engines extra")


@pytest.fixture(scope="module")
def spark():
    builder = needs("pyspark.sql").SparkSession.builder.master("local[1]")
    if not shutil.which("java"):
        pytest.skip("Spark needs Java")
    settings = {
        "driver.host": "127.0.0.1",
        "driver.bindAddress": "127.0.0.1",
        "ui.enabled": "false",
    }
    settings |= {"sql.shuffle.partitions": "2", "sql.session.timeZone": "America/New_York"}
    for key, value in settings.items():
        builder = builder.config(f"spark.{key}", value)
    session = builder.getOrCreate()
    yield session
    session.stop()


@pytest.fixture(scope="module")
def dask_client():
    cluster = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with needs("distributed").Client(**cluster) as client:
        yield client


@pytest.fixture(params=["pandas", "polars", "polars lazy", "pyarrow", "duckdb", "dask", "spark"])
def load(request, tmp_path):
    """Return what moves a pandas frame into an engine, through Parquet."""
    if request.param == "pandas":
        return lambda df: df
    parquet, path = needs("pyarrow.parquet"), str(tmp_path / "events.parquet")
    readers = {
        "polars": lambda: needs("polars").read_parquet(path),
        "polars lazy": lambda: needs("polars").scan_parquet(path),
        "pyarrow": lambda: parquet.read_table(path),
        "duckdb": lambda: needs("duckdb").connect().read_parquet(path),
        "dask": lambda: (
            request.getfixturevalue("dask_client")
            and needs("dask.dataframe").read_parquet(path).repartition(npartitions=3)
        ),
        "spark": lambda: request.getfixturevalue("spark").read.parquet(path),
    }

    def move(df):
        df.to_parquet(path, index=False, coerce_timestamps="us")
        return readers[request.param]()

    return move


def log(plan, n=1500):
    """Return events all over a schedule, on each boundary and just before, and of other units."""
    rng = np.random.default_rng(0)
    spread = plan.start.min() + (plan.end.max() - plan.start.min()) * pd.Series(
        rng.uniform(-0.1, 1.1, n)
    )
    edges = [plan.start, plan.end, plan.start + pd.Timedelta("25min")]
    times = [spread.dt.as_unit("s"), *edges, *(x - pd.Timedelta("1us") for x in edges)]
    at = pd.concat([x.dt.as_unit("ns") for x in times], ignore_index=True)
    n = len(at)
    return pd.DataFrame(
        {
            "at": at.mask(rng.random(n) < 0.02),
            "city": rng.choice(np.array([*UNITS, "Atlantis", None], dtype=object), n),
            "fare paid": np.where(rng.random(n) < 0.1, np.nan, rng.gamma(2, 5, n)).astype(
                "float32"
            ),
            "tipped": rng.random(n) < 0.3,
            "rider": rng.choice(np.array([*"abcdefg", None], dtype=object), n),
        }
    )


def assert_matches_a_loop(table, events, plan, metrics, freq=None, washout="0s"):
    events, rows, inside = events.astype({"fare paid": float}), [], 0
    for row in plan.sort_values([x for x in ("unit", "start") if x in plan]).itertuples():
        mine = events[events.city == row.unit] if "unit" in plan else events
        mine = mine[(mine["at"] >= row.start) & (mine["at"] < row.end)]
        inside, begin, counted = inside + len(mine), row.start, row.start + pd.Timedelta(washout)
        while begin < row.end:
            end = min(begin + pd.Timedelta(freq), row.end) if freq else row.end
            kept = mine[(mine["at"] >= max(begin, counted)) & (mine["at"] < end)]
            values = [
                kept[column].agg(how) if end > counted else np.nan
                for column, how in metrics.values()
            ]
            rows.append([begin, row.Z, *values, len(kept)])
            begin = end
    assert table["time"].tolist() == [row[0] for row in rows]
    assert_allclose(
        table[["Z", *metrics, "n_events"]].to_numpy(float), [row[1:] for row in rows], rtol=1e-12
    )
    used, untimed = table.n_events.sum(), events["at"].isna().sum()
    outside = len(events) - untimed - inside
    assert table.attrs["events"] == {
        "used": used,
        "no_time": untimed,
        "outside_schedule": outside,
        "washout": inside - used,
    }


def across_a_clock_change():
    ends = (pd.Timestamp(x, tz="Europe/Berlin") for x in ("2026-10-24 18:00", "2026-10-25 09:00"))
    return tsx.schedule(tsx.Bernoulli(0.5), *ends, "2h", units=UNITS, rng=0)


def another_platforms():
    """Return rows of unequal length, different in each unit, with the nights left out."""
    rng, rows = np.random.default_rng(1), []
    for unit in UNITS:
        for day in ("2026-03-28 08:00", "2026-03-29 08:00"):
            edges = pd.Timestamp(day) + pd.to_timedelta(
                np.cumsum(rng.integers(600, 15_000, 5)), "s"
            )
            rows += [(unit, *edges[i : i + 2], rng.integers(2)) for i in range(4)]
    return pd.DataFrame(rows, columns=["unit", "start", "end", "Z"]).sample(frac=1, random_state=0)


CASES = {
    "clock change": (across_a_clock_change, WITH_RIDERS, {}),
    "finer periods and a washout": (
        across_a_clock_change,
        METRICS,
        {"freq": "20min", "washout": "25min"},
    ),
    "distinct counts and a washout": (across_a_clock_change, WITH_RIDERS, {"washout": "30min"}),
    "another platform": (another_platforms, WITH_RIDERS, {"washout": "25min"}),
    "one series": (
        lambda: another_platforms().query("unit == '東京'").drop(columns="unit"),
        WITH_RIDERS,
        {},
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_every_engine_gives_the_table_of_a_plain_loop(name, load):
    make, metrics, options = CASES[name]
    plan = make()
    events, unit = log(plan), "city" if "unit" in plan else None
    before = events.copy(), plan.copy()
    table = tsx.aggregate(load(events), plan, time="at", unit=unit, metrics=metrics, **options)
    assert_matches_a_loop(table, events, plan, metrics, **options)
    assert events.equals(before[0]) and plan.equals(before[1])


def test_every_engine_matches_units_that_are_numbers_or_categories(load):
    plan = another_platforms()
    events, numbers = log(plan), dict(zip([*UNITS, "Atlantis"], range(5), strict=True))
    for events_as, plan_as in (
        (
            events.assign(city=events.city.map(numbers).astype("Int32")),
            plan.assign(unit=plan.unit.map(numbers)),
        ),
        (events.astype({"city": "category"}), plan),
    ):
        table = tsx.aggregate(load(events_as), plan_as, time="at", unit="city", metrics=METRICS)
        assert_matches_a_loop(
            table, events_as.astype({"city": object}).fillna({"city": -1}), plan_as, METRICS
        )


def test_zeros_from_a_misspelt_unit_or_a_short_log_draw_a_warning():
    plan = across_a_clock_change()
    events, options = (
        log(plan),
        {"time": "at", "unit": "city", "metrics": {"x": pd.NamedAgg("tipped", "sum")}},
    )
    with pytest.warns(tsx.DesignWarning, match="unit 'São Paulo'"):
        tsx.aggregate(events.replace({"São Paulo": "Sao Paulo"}), plan, **options)
    with pytest.warns(tsx.DesignWarning, match="4 periods after"):
        tsx.aggregate(events[events["at"] < plan.start[4]], plan, **options)


def test_an_empty_period_keeps_its_treatment_and_the_share_of_time_kept_is_reported():
    plan = tsx.schedule(tsx.Bernoulli(1), "2026-03-02", "2026-03-02 08:00", "4h")
    events = pd.DataFrame({"at": pd.to_datetime(["2026-03-02 02:00"]), "x": [3]})
    metrics = {how: ("x", how) for how in ("sum", "mean", "count", "nunique")}
    table = tsx.aggregate(events, plan, time="at", metrics=metrics, washout="90min")
    assert_allclose(
        table[["Z", *metrics, "n_events"]], [[1, 3, 3, 1, 1, 1], [1, 0, np.nan, 0, 0, 0]]
    )
    assert table.attrs["share_of_time_kept"] == 0.625


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda e, p: {"schedule": p.assign(end=p.end + pd.Timedelta("1s"))},
            "row 16 .* and row 17 .* overlap",
        ),
        (lambda e, p: {"schedule": p.assign(end=p.start)}, "does not end after"),
        (
            lambda e, p: {"events": e.assign(at=e["at"].dt.tz_localize(None))},
            "events' times no time zone",
        ),
        (lambda e, p: {"events": e.assign(at=e["at"].astype(str))}, "column 'at' holds String"),
        (lambda e, p: {"events": e.assign(at=e["at"] + pd.Timedelta(days=9))}, "No event falls"),
        (
            lambda e, p: {"events": e.replace({"O'Hare": "o'hare "})},
            "column 'city' holds \"o'hare \"",
        ),
        (lambda e, p: {"unit": None}, "several units"),
        (lambda e, p: {"metrics": {"x": ("rider", "sum")}}, "'rider' needs numbers"),
        (lambda e, p: {"metrics": {"x": ("fare", "sum")}}, "no column 'fare'"),
        (lambda e, p: {"metrics": {"x": ("rider", "median")}}, "'median'"),
        (lambda e, p: {"metrics": {"Z": ("rider", "count")}}, "metric 'Z'"),
        (lambda e, p: {"washout": "2h"}, "as long as every window"),
    ],
)
def test_what_cannot_be_placed_is_refused(change, message):
    plan = across_a_clock_change()
    given = {
        "events": log(plan),
        "schedule": plan,
        "time": "at",
        "unit": "city",
        "metrics": METRICS,
    }
    with pytest.raises(ValueError, match=message):
        tsx.aggregate(**{**given, **change(given["events"], plan)})
