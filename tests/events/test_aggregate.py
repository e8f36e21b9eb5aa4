import datetime as dt
import shutil
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import quiet

import statsmodels_tsx as tsx

pytestmark = [pytest.mark.extra, pytest.mark.filterwarnings("ignore:.* events have no ")]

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


@pytest.fixture(scope="module")
def duck():
    with needs("duckdb").connect() as connection:
        yield connection


ENGINES = "pandas,pandas on arrow,polars,polars lazy,pyarrow,duckdb,ibis,dask,spark".split(",")
ENGINES.append("postgres")


def upload(connection, events):
    """Return an Arrow table as a table of the database."""
    ibis = needs("ibis")
    name, schema = ibis.util.gen_name("events"), ibis.Schema.from_pyarrow(events.schema)
    table = connection.create_table(name, schema=schema, temp=True)
    with connection.con.cursor() as cursor, cursor.copy(f'copy "{name}" from stdin') as copy:
        for row in events.to_pylist():
            copy.write_row(list(row.values()))
    return table


@pytest.fixture(params=ENGINES)
def load(request, tmp_path):
    """Return what moves a pandas frame into an engine, through Parquet."""
    if request.param == "pandas":
        return lambda df: df
    parquet, path = needs("pyarrow.parquet"), str(tmp_path / "events.parquet")
    readers = {
        "polars": lambda: needs("polars").read_parquet(path),
        "polars lazy": lambda: needs("polars").scan_parquet(path),
        "pyarrow": lambda: parquet.read_table(path),
        "duckdb": lambda: request.getfixturevalue("duck").read_parquet(path),
        "ibis": lambda: needs("ibis").duckdb.connect().read_parquet(path),
        "postgres": lambda: upload(request.getfixturevalue("postgres"), parquet.read_table(path)),
        "pandas on arrow": lambda: parquet.read_table(path).to_pandas(types_mapper=pd.ArrowDtype),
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
    head, tail = map(pd.Timedelta, washout if isinstance(washout, tuple) else (washout, 0))
    events, rows, inside = events.astype({"fare paid": float}), [], 0
    for row in plan.sort_values([x for x in ("unit", "start") if x in plan]).itertuples():
        mine = events[events.city == row.unit] if "unit" in plan else events
        mine = mine[(mine["at"] >= row.start) & (mine["at"] < row.end)]
        inside, begin, counted = inside + len(mine), row.start, row.start + head
        while begin < row.end:
            end = min(begin + pd.Timedelta(freq), row.end) if freq else row.end
            since, until = max(begin, counted), min(end, row.end - tail)
            kept = mine[(mine["at"] >= since) & (mine["at"] < until)]
            values = [
                kept[column].agg(how) if until > since else np.nan
                for column, how in metrics.values()
            ]
            rows.append([begin, row.Z, *values, len(kept)])
            begin = end
    assert table["time"].tolist() == [row[0] for row in rows]
    assert_allclose(
        table[["Z", *metrics, "n_events"]].to_numpy(float), [row[1:] for row in rows], rtol=1e-12
    )
    used, untimed = table.n_events.sum(), events["at"].isna().sum()
    nameless = {"no_unit": events.city[events["at"].notna()].isna().sum()} if "unit" in plan else {}
    outside = len(events) - untimed - inside - sum(nameless.values())
    assert table.attrs["events"] == {
        "used": used,
        "no_time": untimed,
        "outside_schedule": outside,
        "washout": inside - used,
        **nameless,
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
    "distinct counts and a washout": (
        across_a_clock_change,
        WITH_RIDERS,
        {"washout": ("30min", "7min")},
    ),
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


def test_every_engine_caps_values_and_counts_them_below_thresholds(load):
    plan = across_a_clock_change()
    events = log(plan)
    events["signed"] = (events["fare paid"].astype(float) - 6).where(events.tipped, 0)
    events["whole"] = events.signed.round().astype("Int64")
    events["narrow"] = 1000 + events["fare paid"].astype(float)
    metrics = {
        "fare": tsx.Metric("fare paid", "mean", cap=(2, 15)),
        "signed": tsx.Metric("signed", "quantile", q=0.5, cap=12.25),
        "whole": tsx.Metric("whole", "quantile", q=0.5),
        "narrow": tsx.Metric("narrow", "quantile", q=0.9),
        "riders": tsx.Metric("rider", "nunique"),
    }
    until = plan.start[6] + pd.Timedelta("1h")
    options = {"time": "at", "unit": "city", "washout": "7min", "until": until}
    table = tsx.aggregate(load(events), plan, metrics=metrics, **options)
    pd.testing.assert_frame_equal(table, tsx.aggregate(events, plan, metrics=metrics, **options))
    over = table[table.end <= until]
    assert len(over) == 24 and table.drop(over.index).loc[:, "fare_sum":].isna().all(axis=None)
    found = {name: metrics[name]._counts(name, over) for name in ("signed", "whole", "narrow")}
    for i, row in enumerate(over.itertuples()):
        inside = events["at"].between(row.start + pd.Timedelta("7min"), row.end, "left")
        mine = events[inside & (events.city == row.city)]
        fares = mine["fare paid"].astype(float).clip(2, 15)
        assert_allclose([row.fare_sum, row.fare_count], [fares.sum(), fares.count()])
        assert row.riders == mine.rider.nunique() and row.n_events == len(mine)
        for name, (thresholds, counts) in found.items():
            values = mine[name].dropna().astype(float).clip(upper=metrics[name].cap).to_numpy()
            assert getattr(row, f"{name}_count") == len(values)
            assert counts[i].tolist() == (values[:, None] <= thresholds).sum(axis=0).tolist()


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
        plain = events_as.astype({"city": object})
        plain["city"] = plain.city.where(plain.city.notna(), None)
        assert_matches_a_loop(table, plain, plan_as, METRICS)


HOURS = pd.date_range("2026-03-08 01:00", periods=3, freq="60min")
THREE_HOURS = pd.DataFrame({"start": HOURS, "end": HOURS + pd.Timedelta("1h"), "Z": [0, 1, 0]})
SUM = {"time": "at", "metrics": {"x": ("x", "sum")}}


def test_every_engine_reads_odd_names_decimals_and_the_hour_that_a_zone_skips(load):
    # New York, the zone of the Spark session, has no 02:59 on this day.
    events = pd.DataFrame(
        {
            "^a.t$": HOURS + pd.Timedelta("59min 59.999999s"),
            "*": [Decimal("1.25"), None, Decimal("3.50")],
            'a "b` c': [2**60, 1, 2],
            "day": [dt.date(2026, 3, 8), None, dt.date(2026, 3, 9)],
        }
    )
    metrics = {"x": ("*", "sum"), "y": ('a "b` c', "mean"), "n": ("day", "nunique")}
    held = load(events)
    table = tsx.aggregate(held, THREE_HOURS, time="^a.t$", metrics=metrics)
    assert table[[*metrics]].to_numpy().tolist() == [[1.25, 2**60, 1], [0, 1, 0], [3.5, 2, 1]]
    table = tsx.aggregate(held, None, time="day", metrics={"x": ("*", "sum")}, freq="1D")
    assert table.x.tolist() == [1.25, 3.5] and table.attrs["events"]["no_time"] == 1


@pytest.mark.parametrize("kind", ["Int64", "decimal"])
def test_every_engine_keeps_long_ids_exact(load, kind):
    first, second = 1234567890123456789, 1234567890123456791
    ids = [first, second, first + 1, None]
    ids = pd.array(ids, "Int64") if kind == "Int64" else [x and Decimal(x) for x in ids]
    events = pd.DataFrame({"at": HOURS[0], "x": [1, 10, 100, 1000], "id": ids})
    plan = pd.concat([THREE_HOURS[:1].assign(unit=x) for x in (first, second)])
    for washout in (None, (0, "1s")):  # The second needs a join.
        table = tsx.aggregate(load(events), plan, unit="id", washout=washout, **SUM)
        assert table.x.tolist() == [1, 10]


def test_ids_that_a_float_has_rounded_are_refused():
    events = pd.DataFrame({"at": HOURS, "x": 1, "id": 2**60 + 1})
    plan = THREE_HOURS.assign(unit=2**60 + 1)
    with pytest.raises(ValueError, match="cannot be matched exactly"):
        tsx.aggregate(events.astype({"id": float}), plan, unit="id", **SUM)
    with pytest.raises(ValueError, match="lost their last digits"):
        tsx.aggregate(events, plan.astype({"unit": float}), unit="id", **SUM)


def test_every_engine_reads_text_and_splits_by_a_column(load):
    plan = across_a_clock_change()
    events = log(plan)
    text = events.assign(at=events["at"].map(str).where(events["at"].notna(), None))
    options = {"time": "at", "unit": "city", "metrics": METRICS}
    table = tsx.aggregate(load(text), plan, by="rider", **options)
    assert table.rider.unique().tolist() == [*"abcdefg"]
    for rider in "ag":
        alone = tsx.aggregate(events[events.rider == rider], plan, **options)
        part = table[table.rider == rider].drop(columns="rider").reset_index(drop=True)
        pd.testing.assert_frame_equal(part, alone)
    nameless = tsx.aggregate(events[events.rider.isna()], plan, **options)
    assert table.attrs["events"]["no_group"] == nameless.n_events.sum()
    assert sum(table.attrs["events"].values()) == len(events)


def test_every_engine_makes_the_history_that_pandas_would(load):
    events = log(across_a_clock_change())
    metrics = {"x": ("tipped", "sum"), "n": ("rider", "nunique")}
    with quiet():  # The first and last hours are partly covered.
        table = tsx.aggregate(
            load(events), None, time="at", unit="city", metrics=metrics, freq="1h"
        )
    hour = events["at"].dt.tz_convert("UTC").dt.floor("60min")
    expected = events.groupby(["city", hour]).agg(**metrics).unstack(fill_value=0)
    assert table.city.unique().tolist() == table.unit.unique().tolist() == list(expected.index)
    assert table.time.unique().tolist() == list(expected["x"])
    for name in metrics:
        assert table[name].tolist() == expected[name].to_numpy().ravel().tolist()


def test_every_engine_refuses_a_history_that_starts_with_a_stray_time(load):
    events = pd.DataFrame({"at": [pd.Timestamp("1970-01-01"), None, *HOURS], "x": 1})
    with pytest.raises(ValueError, match="no event between 1970-01-01 and 2026-03-08"):
        tsx.aggregate(load(events), None, freq="1h", **SUM)


@pytest.mark.parametrize("zone", [None, "UTC"])
def test_duckdb_keeps_the_last_nanosecond_in_its_period(duck, tmp_path, zone):
    plan = THREE_HOURS.assign(**{x: THREE_HOURS[x].dt.tz_localize(zone) for x in ("start", "end")})
    events = pd.DataFrame({"at": plan.end.dt.as_unit("ns") - pd.Timedelta(1), "x": [1, 2, 3]})
    events.to_parquet(tmp_path / "log.parquet", version="2.6")
    held = duck.read_parquet(str(tmp_path / "log.parquet"))
    assert tsx.aggregate(held, plan, **SUM).x.tolist() == [1, 2, 3]
    if zone is None:
        held = needs("ibis").duckdb.connect().read_parquet(str(tmp_path / "log.parquet"))
        assert tsx.aggregate(held, plan, **SUM).x.tolist() == [1, 2, 3]


def test_pandas_columns_of_python_objects_and_of_numbered_categories_are_read():
    events = pd.DataFrame(
        {
            "at": [x.to_pydatetime() for x in HOURS[[0, 0, 1, 2]]],
            "x": [Decimal("1.5"), pd.NA, Decimal(2), Decimal(4)],
            "id": pd.Categorical.from_codes([1, 1, -1, 0], [2**60, 2**60 + 1]),
        }
    ).astype({"at": object})
    table = tsx.aggregate(events, THREE_HOURS.assign(unit=2**60 + 1), unit="id", **SUM)
    assert table.x.tolist() == [1.5, 0, 0]


def test_a_session_zone_that_pandas_lacks_is_no_obstacle():
    connection = needs("duckdb").connect()
    connection.execute("set TimeZone = 'PST'")
    events = connection.sql("select timestamptz '2026-03-08 01:30:00-08' as \"at\", 5 as x")
    plan = THREE_HOURS.assign(**{x: THREE_HOURS[x].astype(str) + "-08" for x in ("start", "end")})
    assert tsx.aggregate(events, plan, **SUM).x.tolist() == [5, 0, 0]
    with pytest.raises(ValueError, match="'PST', which is no time zone"):  # Its days are unknown.
        tsx.aggregate(events, None, freq="1D", **SUM)


def test_times_in_arrows_types_fit_with_those_in_numpys(rng):
    needs("pyarrow")
    ends = pd.Timestamp("2026-03-02", tz="America/New_York") + pd.to_timedelta([0, 14, 28], "D")
    plan = tsx.schedule(tsx.Bernoulli(0.5), *ends[1:], "1h", rng=0)
    at = pd.date_range(ends[0], ends[2], freq="20min", inclusive="left")
    events = pd.DataFrame({"at": at, "x": rng.gamma(4, 3, len(at))})
    table = tsx.aggregate(events, plan, **SUM)
    history = tsx.aggregate(events[at < ends[1]], None, freq="1h", **SUM)

    def arrow(frame):
        return frame.convert_dtypes(dtype_backend="pyarrow")

    def total(data, past):
        model = tsx.ols("x ~ lags(Z, 1)", data, p=0.5, time="time", adjust="auto", history=past)
        return model.fit().total_effect().effect

    assert tsx.aggregate(arrow(events), arrow(plan), **SUM).time.equals(table.time)
    assert total(arrow(table), history) == total(table, arrow(history)) == total(table, history)


def test_arrow_chunks_may_have_dictionaries_of_their_own():
    pa = needs("pyarrow")
    labels = pa.chunked_array([pa.array(x).dictionary_encode() for x in (["a"], ["b", "a"])])
    events = pa.table({"at": HOURS[[0, 0, 1]], "x": labels})
    table = tsx.aggregate(events, THREE_HOURS, time="at", metrics={"n": ("x", "nunique")})
    assert table.n.tolist() == [2, 1, 0]


@pytest.mark.parametrize("engine", ["pandas", "dask"])
def test_the_name_of_an_index_does_not_matter(engine):
    events = pd.DataFrame({"at": HOURS, "x": [1, 2, 3]}, pd.Index([5, 5, 5], name="cell"))
    if engine == "dask":
        events = needs("dask.dataframe").from_pandas(events, npartitions=1)
    assert tsx.aggregate(events, THREE_HOURS, **SUM).x.tolist() == [1, 2, 3]


def test_zeros_from_a_misspelt_unit_or_a_short_log_draw_a_warning():
    plan = across_a_clock_change()
    events, options = (
        log(plan),
        {"time": "at", "unit": "city", "metrics": {"x": pd.NamedAgg("tipped", "sum")}},
    )
    with pytest.warns(tsx.DesignWarning, match="unit 'São Paulo'"):
        tsx.aggregate(events.replace({"São Paulo": "Sao Paulo"}), plan, **options)
    with pytest.warns(tsx.DesignWarning, match="4 periods after.*an earlier until="):
        tsx.aggregate(events[events["at"] < plan.start[4]], plan, until=plan.end.max(), **options)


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
        (lambda e, p: {"events": e.assign(at=1.5)}, "column 'at' holds Float64"),
        (lambda e, p: {"events": e.assign(at="soon")}, "column 'at' holds 'soon'"),
        (lambda e, p: {"events": e.assign(at="03/02/2026")}, "day first, month first"),
        (lambda e, p: {"washout": ("1h", "1h")}, "as long as every window"),
        (lambda e, p: {"washout": ("1h",)}, "or a pair"),
        (lambda e, p: {"window": "45min"}, "not a whole number of windows"),
        (lambda e, p: {"window": 4}, "window=4 has no unit"),
        (lambda e, p: {"freq": "1us"}, "limit is 10,000,000"),
        (lambda e, p: {"window": "1ms"}, "limit is 10,000,000"),
        (lambda e, p: {"schedule": None, "freq": "1ms"}, "limit is 10,000,000"),
        (lambda e, p: {"schedule": None}, "such as freq='1h'"),
        (lambda e, p: {"freq": "W-MON"}, "tied to a day"),
        (lambda e, p: {"window": "MS"}, "tied to a day"),
        (lambda e, p: {"exclude": [("2026-10-24", "2026-10-25")]}, "have a time zone"),
        (lambda e, p: {"exclude": ["2026-10-24"]}, "exclude must look like"),
        (lambda e, p: {"exclude": [(p.end[1], p.start[0])]}, "must end after"),
        (lambda e, p: {"exclude": p}, "touches every period"),
        (lambda e, p: {"by": "city"}, "by='city' already"),
        (lambda e, p: {"by": "kind"}, "needs 'kind', but the data has no such column"),
        (lambda e, p: {"schedule": p.rename(columns={"end": "End time"})}, "named 'End time'"),
        (lambda e, p: {"schedule": p.assign(end=p.end.where(p.index != 2))}, "missing at index 2"),
        (lambda e, p: {"events": e.assign(at=e["at"] + pd.Timedelta(days=9))}, "No event falls"),
        (
            lambda e, p: {"events": e.replace({"O'Hare": "o'hare "})},
            "column 'city' holds \"o'hare \"",
        ),
        (lambda e, p: {"events": {"at;city": ["2026-10-25;Oslo"]}}, "header is 'at;city'.*sep="),
        (lambda e, p: {"unit": None}, "several units"),
        (lambda e, p: {"metrics": {"x": ("rider", "sum")}}, "'rider' needs numbers"),
        (
            lambda e, p: {"metrics": {"x": ("fare", "sum")}},
            "needs 'fare', but the data has no such column",
        ),
        (lambda e, p: {"metrics": {"x": ("rider", "median")}}, "'median'"),
        (lambda e, p: {"metrics": {"Z": ("rider", "count")}}, "metric 'Z'"),
        (lambda e, p: {"metrics": {"city": ("rider", "count")}}, "second column 'city'"),
        (lambda e, p: {"until": "2026-10-25"}, "until is .* have a time zone"),
        (lambda e, p: {"until": p.start[0]}, "No period is over"),
        (lambda e, p: {"until": 6}, "until must be a time"),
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
