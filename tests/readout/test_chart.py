"""A chart puts each number where its axis says."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from statsmodels_tsx.readout.chart import lay_out

SUFFIXES = {"": 1, "%": 0.01, "k": 1e3, "m": 1e6, "bn": 1e9}


def read_axis(chart):
    """Return the value at a place, as a reader would find it from the ticks."""
    places, texts = zip(*chart.ticks, strict=True)
    parts = [re.fullmatch(r"(.*\d)(\D*)", x.replace(",", "")) for x in texts]
    return np.poly1d(np.polyfit(places, [float(x[1]) * SUFFIXES[x[2]] for x in parts], 1))


@given(
    effects=st.lists(st.integers(-100, 100), min_size=1, max_size=40),
    power=st.integers(-6, 9),
    limit=st.none() | st.integers(-200, 200),
    is_relative=st.booleans(),
)
def test_marks_read_off_the_ticks_give_the_numbers(effects, power, limit, is_relative):
    scale = 10.0**power
    estimates = scale * np.add.outer(effects, [0, -3, 5])
    chart = lay_out(estimates, [""] * len(effects), limit and scale * limit, is_relative)
    value = read_axis(chart)
    close = {"abs": 1e-3 * (value(100) - value(0))}
    assert 2 <= len(chart.ticks) <= 6
    assert value([x[1:4] for x in chart.marks]) == pytest.approx(estimates, **close)
    assert value(chart.zero) == pytest.approx(0, **close)
    assert limit is None or value(chart.limit) == pytest.approx(scale * limit, **close)


def test_wide_endless_and_missing_intervals_run_off_the_chart():
    rows = [[np.nan] * 3, [1, np.nan, np.nan], [1, -90, 90], [1, 0, np.inf], *[[1, 0, 2]] * 3]
    chart = lay_out(np.array(rows), list("abcdefg"), None, False)
    cuts = [(x.is_cut_below, x.is_cut_above) for x in chart.marks]
    assert cuts == [(True, True), (True, True), (False, True), *[(False, False)] * 3]
    assert chart.labels[0] == (chart.marks[-1].along, "g")


@pytest.mark.parametrize("rows", [np.empty((0, 3)), np.full((2, 3), np.nan)])
def test_without_an_estimate_there_is_no_chart(rows):
    assert lay_out(rows, [""] * len(rows), 0.02, True) is None


def test_peers_share_a_scale():
    small, large = np.array([[1.0, 0, 2]]), np.array([[90.0, 80, 100]])
    first, second = (lay_out(x, [""], None, False, [small, large]) for x in (small, large))
    assert first.ticks == second.ticks
    assert first.marks[0].upper < 10 < 70 < second.marks[0].lower
