import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from readout.decisions import daily_decisions, lifted
from support import assert_rate

import statsmodels_tsx as tsx
from statsmodels_tsx.readout.record import Interval
from statsmodels_tsx.readout.rule import BAD, GOOD, OPEN, side
from statsmodels_tsx.readout.words import estimate, number


@given(st.floats(-9, 9), st.floats(0, 9), st.floats(0, 9), st.sampled_from([1, -1]))
def test_a_side_holds_for_every_value_in_the_interval(low, width, margin, sign):
    tolerated = sign * np.linspace(low, low + width, 50) + margin
    expected = GOOD if (tolerated > 0).all() else BAD if (tolerated < 0).all() else OPEN
    assert side(Interval(low, low, low + width), sign, margin) == expected


@pytest.mark.parametrize("ends", [(np.nan, np.nan), (-np.inf, np.inf)])
def test_an_unknown_interval_is_never_safe(ends):
    interval = Interval(5, *ends)
    assert side(interval, 1, 1) == side(interval, -1, 1) == OPEN
    assert estimate(interval) == "+5 (too few data for a range)"


@given(st.floats(1e-9, 1e12), st.sampled_from([1, -1]))
def test_numbers_keep_three_digits_without_an_exponent(size, sign):
    text = number(sign * size)
    assert "e" not in text and float(text.replace(",", "")) == pytest.approx(sign * size, rel=0.005)


def test_a_wrong_ship_has_half_of_alpha_over_all_looks_and_arms(rng):
    """At alpha = 0.4 few runs tell the rate of 0.2 from none, and from that of unshared alphas."""
    base = np.outer([1, 3], 100 + 5 * np.sin(np.arange(48) * np.pi / 12))
    base *= rng.lognormal(0, 0.03, base.shape)
    metrics = {name: tsx.Metric(name, "sum", better="higher") for name in ("same", "gain")}
    metrics["harm"] = tsx.Metric("harm", "sum", better="higher", margin="10%")
    cases, p, runs = [["same"], ["gain", "harm"]], dict.fromkeys(range(3), 1 / 3), []
    for _ in range(60):
        z = rng.integers(0, 3, base.shape)
        columns = {"Z": z, "same": base, "gain": lifted(base, z > 0, 3)}
        columns["harm"] = lifted(base, z > 0, -0.1)
        runs.append(
            daily_decisions(
                "~ lags(Z, 1) + C(unit)", columns, metrics, cases, 0.4, p=p, adjust=None
            )
        )
    runs = np.array(runs)
    assert_rate((runs == "ship").any(axis=2), 0.15, 0.2)
    assert_rate((runs == "do not trust").any(axis=2), high=0.02)
    assert (runs == "ship").any(axis=(0, 2)).all()


@pytest.mark.parametrize(
    ("interval", "relative", "text"),
    [
        ((118284, 88742, 147833), False, "+118,000 (+89,000 to +148,000)"),
        ((-0.00424, -0.00881, 0.000352), True, "-0.42% (-0.88% to +0.04%)"),
        ((65, -0.3, 130), False, "+60 (0 to +130)"),
        ((0.5, -1, np.inf), True, "+50% (-100% to any rise)"),
    ],
)
def test_a_range_sets_the_digits_of_its_numbers(interval, relative, text):
    assert estimate(Interval(*interval), relative) == text
