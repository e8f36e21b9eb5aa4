import re

import numpy as np
import pandas as pd
import pytest

import statsmodels_tsx as tsx
from statsmodels_tsx.events import warehouses

pytestmark = pytest.mark.extra

DAY = tsx.Bernoulli(0.5), "2026-03-02", "2026-03-03", "4h"
SUM = {"time": "t", "metrics": {"x": ("x", "sum")}}
METRICS = {"x": ("x", "sum"), "paid": ("paid", "mean"), "kinds": ("kind", "nunique")}


@pytest.fixture
def ibis():
    return pytest.importorskip("ibis", reason="needs the engines extra")


def every_ten_minutes(connection, columns, start="timestamp '2026-03-02'"):
    connection.raw_sql(
        f"create temp table ev as select {start} + i * interval '10 min' as t, {columns} "
        "from generate_series(0, 143) as s(i)"
    )
    return connection.table("ev")


@pytest.mark.parametrize("washout", [None, "7min", "1h"])
@pytest.mark.parametrize("zone", ["", "Z"])
@pytest.mark.parametrize("day", ["2026-01-15", "2026-03-08", "2026-07-01", "2026-11-01"])
def test_postgres_and_duckdb_agree_with_pandas_in_any_season(postgres, ibis, day, zone, washout):
    duck = ibis.duckdb.connect()
    duck.raw_sql("set TimeZone = 'America/New_York'")
    start, i = pd.Timestamp(f"{day} 00:00{zone}"), np.arange(144)
    plan = tsx.schedule(tsx.Bernoulli(0.5), start, start + pd.Timedelta("24h"), "4h", rng=0)
    events = {"t": start + pd.to_timedelta(10 * i, "min"), "x": i, "paid": i % 3 == 0}
    options = {"time": "t", "metrics": METRICS, "washout": washout}
    expected = tsx.aggregate(pd.DataFrame(events).assign(kind=i // 5), plan, **options)
    assert washout or expected.x.tolist() == i.reshape(6, 24).sum(axis=1).tolist()
    for connection in (postgres, duck):
        columns = "i as x, i % 3 = 0 as paid, i - i % 5 as kind"
        first = f"timestamp{'tz' * bool(zone)} '{start}'"
        table = tsx.aggregate(every_ten_minutes(connection, columns, first), plan, **options)
        pd.testing.assert_frame_equal(table, expected)
        assert table.attrs == expected.attrs


@pytest.mark.parametrize(
    ("shop", "units"),
    [
        ("round(i % 2 * 9 + 1, i % 3)", [1, 10]),
        ("round(i % 2 + 0.5, 1 + i % 3)", [0.5, 1.5]),
        ("(i % 2 + 1)::numeric(10, 2)", [1, 2]),
        (
            "repeat((i % 2)::text, 32)::uuid",
            [re.sub("x", x, "xxxxxxxx-xxxx-xxxx-xxxx-xxxxxxxxxxxx") for x in "01"],
        ),
        ("chr(97 + i % 2)::char(5)", ["a", "b"]),
        ("chr(97 + i % 2)::pg_temp.letter", ["a", "b"]),
    ],
)
def test_postgres_labels_of_any_type_serve_as_units_and_groups(postgres, shop, units):
    postgres.raw_sql("create type pg_temp.letter as enum ('a', 'b')")
    events = every_ten_minutes(postgres, f"1 as x, {shop} as shop")
    panel = tsx.schedule(*DAY, units=units, rng=0)
    for table in (
        tsx.aggregate(events, panel, unit="shop", **SUM),
        tsx.aggregate(events, panel, unit="shop", washout=(0, "1s"), **SUM),  # with a join
        tsx.aggregate(events, None, unit="shop", freq="4h", **SUM),
        tsx.aggregate(events, tsx.schedule(*DAY, rng=0), by="shop", **SUM),
    ):
        assert table.x.tolist() == [12] * 12


@pytest.mark.parametrize("kind", ["numeric", "real"])
def test_postgres_nan_is_a_blank(postgres, kind):
    events = every_ten_minutes(postgres, f"(case when i % 2 = 0 then 'NaN' else '3' end)::{kind} x")
    table = tsx.aggregate(events, tsx.schedule(*DAY, rng=0), **SUM)
    assert table.x.tolist() == [36] * 6


def test_sqlite_is_refused_by_name(ibis):
    connection = ibis.sqlite.connect()
    connection.raw_sql("create table ev (t timestamp, x real)")
    with pytest.raises(ValueError, match="Ibis' sqlite back end.*to_pyarrow"):
        tsx.aggregate(connection.table("ev"), tsx.schedule(*DAY, rng=0), **SUM)


@pytest.mark.parametrize(
    ("dialect", "zone", "micros"),
    [
        ("trino", None, r"TO_UNIXTIME\(WITH_TIMEZONE\(\S+, 'UTC'\)\) \* 1000000"),
        ("trino", "UTC", r"TO_UNIXTIME\(\S+\) \* 1000000"),
        ("snowflake", None, r"DATE_PART\('?EPOCH_MICROSECOND'?, "),
        ("snowflake", "UTC", r"DATE_PART\('?EPOCH_MICROSECOND'?, "),
    ],
)
def test_the_sql_for_other_warehouses_keeps_to_their_manuals(
    ibis, monkeypatch, dialect, zone, micros
):
    class Written(Exception):
        pass

    def write(query, **_):
        raise Written(" ".join(ibis.to_sql(query, dialect=dialect).upper().split()))

    monkeypatch.setattr(warehouses, "back_end", lambda table: dialect)
    monkeypatch.setattr(ibis.Table, "to_pyarrow", write)
    ends = (pd.Timestamp(x, tz=zone) for x in DAY[1:3])
    plan = tsx.schedule(DAY[0], *ends, "4h", rng=0)
    events = ibis.memtable(pd.DataFrame({"t": plan.start, "x": True}))
    with pytest.raises(Written, match=micros) as caught:
        tsx.aggregate(events, plan, **SUM)
    sql = str(caught.value)
    assert "'MICROSECOND'" not in sql  # Trino has no unit below the millisecond.
    # Snowflake rounds a quotient of integers, and casts a truth value to no float.
    assert "AS DOUBLE) / 14400000000)" in sql and re.search(r"AS INT\w*\) AS DOUBLE", sql)
