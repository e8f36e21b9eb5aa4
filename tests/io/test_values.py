import datetime as dt
import decimal
import pickle
import pickletools
import struct

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from statsmodels_tsx.io.format1 import long_double
from statsmodels_tsx.io.values import decode, encode

HOURS = pd.date_range("2026-03-29", periods=3, freq="60min")
COLUMNS = {
    "big integers": 1_500_000_000_000_000_000 + np.arange(3),
    "unsigned": np.array([0, 1, 2**64 - 1], dtype=np.uint64),
    "small floats": np.array([0.1, np.nan, np.inf], dtype=np.float32),
    "booleans": [True, False, True],
    "nullable integers": pd.array([2**60 + 1, None, 3], dtype="Int64"),
    "nullable booleans": pd.array([True, None, False]),
    "text": ["007", None, "é"],
    "categories": pd.Categorical(["b", None, "a"], ["c", "b", "a"], ordered=True),
    "intervals": pd.cut([1, 2, 3], 2),
    "times": HOURS,
    "zoned": HOURS.tz_localize("UTC").tz_convert("Europe/Berlin").insert(0, pd.NaT)[:3],
    "durations": HOURS - HOURS[0],
    "periods": pd.PeriodIndex(["1500-01", None, "2026-01"], freq="M"),
    "hourly periods": pd.period_range("2026-03-29", periods=3, freq="2h"),
    "mixed": [1, "1", dt.date(2026, 1, 1)],
    "decimals": [decimal.Decimal("1.10"), None, decimal.Decimal(2)],
    "lists": [[1], (2, 3), {"a": 4}],
}


@pytest.mark.parametrize("name", COLUMNS)
def test_a_column_keeps_its_values_and_type_and_needs_neither_numpy_nor_pandas(name):
    frame = pd.DataFrame({name: COLUMNS[name], 0: [1, 2, 3]}).set_axis([*"xyx"])
    raw = pickle.dumps(encode(frame), 3)
    named = [arg for op, arg, _ in pickletools.genops(raw) if op.name == "GLOBAL"]
    assert not [x for x in named if x.startswith(("numpy", "pandas"))]
    pd.testing.assert_frame_equal(decode(pickle.loads(raw)), frame, check_exact=True)


@pytest.mark.parametrize("zone", ["dateutil/Asia/Tokyo", dt.timezone(dt.timedelta(hours=9))])
def test_a_zone_of_any_library_keeps_the_hour_of_the_day(zone):
    times = HOURS.tz_localize("UTC").tz_convert(zone)
    assert list(decode(encode(times)).hour) == [9, 10, 11]


@given(
    st.recursive(
        st.none() | st.integers() | st.sampled_from(["array", "dict", "tuple"]),
        lambda x: st.lists(x) | st.tuples(x, x) | st.dictionaries(st.text() | st.integers(), x),
        max_leaves=8,
    )
)
def test_no_plain_value_is_mistaken_for_a_tag(value):
    assert decode(encode(value)) == value


@given(
    st.floats(-1e300, 1e300).filter(lambda x: abs(x) > 1e-300), st.binary(min_size=6, max_size=6)
)
def test_a_long_double_reads_the_same_on_every_machine(number, padding):
    (bits,) = struct.unpack("<Q", struct.pack("<d", number))
    head, fraction = (bits >> 63 << 15) + (bits >> 52 & 2047) - 1023 + 16383, bits % 2**52
    x87 = struct.pack("<QH", 2**63 + (fraction << 11), head)
    quad = ((head << 112) + (fraction << 60)).to_bytes(16, "little")
    assert long_double(x87 + padding, quad_first=False) == number
    assert long_double(x87 + padding[:2], quad_first=True) == number
    assert long_double(x87 + bytes(6), quad_first=True) == number
    assert long_double(quad, quad_first=True) == number
    assert long_double(bytes(10) + padding, quad_first=False) == 0
