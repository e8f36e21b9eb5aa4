"""Lengths of time, and steps through it."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

from statsmodels_tsx.data.calendar import as_dates, as_micros, nth_period, read_length


@pytest.mark.parametrize(
    "length",
    [
        *("90min", "1.5h", "1h30min", "1 hour 30 minutes", "5400s", "90 mins", "1.5H"),
        *(dt.timedelta(minutes=90), pd.Timedelta("90min"), np.timedelta64(90, "m")),
        pd.offsets.Minute(90),
    ],
)
def test_a_length_is_read_in_each_spelling(length):
    assert read_length(length, "freq").span(1) == "90 minutes"


@pytest.mark.parametrize(
    "length",
    [
        *("1,5h", "PT0.5H", "P1M", "1800", "1:30", "-1h", "0h", "1h 30", "1.5M", "1.5MS", "1ns"),
        *("1 000s", "1h30M", "W-XYZ", "", None, 1800, np.timedelta64(1, "M"), np.timedelta64(5)),
    ],
)
def test_an_unclear_length_is_refused(length):
    with pytest.raises(ValueError, match="Write"):
        read_length(length, "freq")


@pytest.mark.parametrize(
    ("length", "step"),
    [
        ("1 month", lambda n: pd.DateOffset(months=n)),
        ("3B", lambda n: pd.offsets.BusinessDay(3 * n)),
        ("2D", lambda n: pd.DateOffset(days=2 * n)),
        ("5h", lambda n: pd.Timedelta(hours=5 * n)),
    ],
)
def test_each_period_is_counted_from_the_origin_as_pandas_would(length, step):
    origin, clock = pd.Timestamp("2024-01-31 09:30", tz="Europe/Berlin"), read_length(length, "")
    starts = nth_period(as_micros(origin), np.arange(150), clock, origin.tz)[0]
    assert as_dates(starts, origin.tz).tolist() == [origin + step(n) for n in range(150)]
