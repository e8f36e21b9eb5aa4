"""The tutorials' data hold what their docstrings say, by plain pandas and statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import statsmodels_tsx as tsx


@pytest.fixture(scope="module")
def switchback():
    return tsx.datasets.switchback()


def test_every_call_gives_the_same_new_frames(switchback):
    for first, second in [
        *zip(switchback, tsx.datasets.switchback(), strict=True),
        (tsx.datasets.n_of_1(), tsx.datasets.n_of_1()),
        (tsx.datasets.micro_randomized(), tsx.datasets.micro_randomized()),
    ]:
        assert first is not second
        pd.testing.assert_frame_equal(first, second)


def test_the_orders_fill_the_schedule_and_follow_the_history(switchback):
    orders, plan, history = switchback
    assert history["placed"].max() < plan["start"].min() <= orders["placed"].min()
    assert orders["placed"].max() < plan["end"].max()
    assert set(orders["city"]) == set(history["city"]) == set(plan["unit"])
    assert orders["minutes"].isna().equals(orders["cancelled"])
    assert (orders["fare"] == 0).equals(orders["cancelled"])


def test_the_rule_brings_six_percent_more_orders(switchback):
    orders, plan, _ = switchback
    hours = orders.groupby(["city", orders["placed"].dt.floor("h")]).size().rename("n")
    hours = hours.reset_index().assign(start=lambda x: x["placed"].dt.floor("4h"))
    hours = hours.merge(plan.rename(columns={"unit": "city"}))
    hours["last"] = hours.groupby("city")["Z"].shift(fill_value=0)
    hours["angle"] = hours["placed"].dt.hour * np.pi / 12
    formula = "n ~ Z + last + city + C(placed.dt.day_of_week) + np.log(1 - 0.7 * np.sin(angle))"
    fit = smf.poisson(formula, hours).fit(disp=0, cov_type="HC0")
    total = fit.t_test("Z + last")
    assert abs(total.effect.item() - np.log(1.06)) < 3 * total.sd.item() < 0.02


def test_each_pair_of_weeks_has_one_with_the_drug():
    diary = tsx.datasets.n_of_1()
    weeks = (diary["pill"] == "drug").to_numpy().reshape(12, 4, 2, 7)
    assert (weeks == weeks[..., :1]).all()
    assert (weeks.sum(axis=2) == 1).all()


def test_only_the_available_are_prompted():
    shares = tsx.datasets.micro_randomized().groupby("available")["prompt"].mean()
    assert shares.tolist() == [0, pytest.approx(0.6, abs=3 * np.sqrt(0.24 / 14400))]
