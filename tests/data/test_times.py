"""Dates as people write them."""

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from statsmodels_tsx.data.times import read_times

ZONED = pd.date_range("2026-10-24", periods=60, freq="h", tz="Europe/Berlin")


def read(*texts):
    return pd.DatetimeIndex(read_times(pd.Series(texts), "t").wall.view("M8[us]"))


@pytest.mark.parametrize(
    "text",
    [
        *("25/03/2026", "25.3.2026", "25. 3. 2026.", "3/25/26", "25-Mar-26", "20260325", 20260325),
        *("Mar 25, 2026", "March 25, 2026", "Wed, 25 Mar 2026", " 2026/3/25 12:00 am"),
    ],
)
def test_a_date_is_read_as_it_was_meant(text):
    assert read(text)[0] == pd.Timestamp("2026-03-25")


def test_a_spreadsheet_may_leave_out_midnight_and_seconds():
    found = read("25.03.2026", "25.03.2026 1:30", "26.03.2026 13:30:05.5")
    assert (found - found[0]).total_seconds().tolist() == [0, 5400, 135005.5]


@settings(max_examples=40)
@given(
    st.dates(pd.Timestamp("1990").date(), pd.Timestamp("2040").date()),
    st.integers(2, 20),
    st.sampled_from(["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%y-%m-%d", "%Y-%m-%d", "%d %b %y"]),
)
def test_successive_days_are_read_rightly_or_refused(first, n, form):
    days = pd.date_range(first, periods=n)
    try:
        found = read(*days.strftime(form))
    except ValueError as error:
        assert "pd.to_datetime" in str(error)
        assert "%y" in form or (form[1] != "Y" and days.day.max() <= 12)
    else:
        assert (found == days).all()


@pytest.mark.parametrize(
    ("texts", "cause"),
    [
        (["01/03/2026", "02/03/2026", "03/03/2026"], "'01/03/2026'.*day first, month first"),
        (["26/03/24", "26/03/25"], "year first"),
        (["25/03/2026", "03/26/2026"], "cannot be read .* like the others"),
        ([12.2025, 1.2026], "a number or a month and a year"),
        (["2025.12", "2026.01"], "a number or a month and a year"),
        (["2026-03-02 08:00 -5"], "cannot be read"),
        (["2026-03-02 08:00 EST"], "cannot be read"),
        (["2026-03-02 25:00"], "cannot be read"),
        (["today"], "cannot be read"),
        (["08:00"], "cannot be read"),
    ],
)
def test_unclear_text_is_refused_with_the_cause(texts, cause):
    with pytest.raises(ValueError, match=cause):
        read(*texts)


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d %I:%M %p %z", "%Y%m%dT%H%M%S%z", "%a, %d %b %Y %H:%M:%S GMT%z"]
)
def test_an_offset_in_text_gives_the_local_time_and_the_instant(form):
    times = read_times(pd.Series(ZONED.strftime(form)), "t")
    assert times.zoned
    assert (times.instant.view("M8[us]") == ZONED.tz_convert(None)).all()
    assert (times.wall.view("M8[us]") == ZONED.tz_localize(None)).all()
