"""The data of the manual's tutorials. All are simulated, from a fixed seed."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from .arrays import Array
from .designs import Bernoulli, Blocked
from .planning.schedule import schedule

__all__ = ["micro_randomized", "n_of_1", "switchback"]

ORDERS_PER_HOUR = {"Lille": 40, "Lyon": 80, "Marseille": 70, "Nantes": 30, "Nice": 35, "Paris": 150}
HISTORY_START, START, END = "2026-02-02", "2026-03-02", "2026-03-30"


class Switchback(NamedTuple):
    """The three frames of a switchback."""

    orders: pd.DataFrame
    schedule: pd.DataFrame
    history: pd.DataFrame


def switchback() -> Switchback:
    """Return a simulated test of a dispatch rule, in six cities over four weeks.

    Every four hours, a fair coin in each city switches the rule on or off. It brings 4% more
    orders in the hour in which it is on, and 2% more in the next. It changes neither the fares,
    the chance of a cancellation nor the minutes. Cities do not affect each other.

    Returns
    -------
    orders : DataFrame
        A row for each order: ``placed``, ``city``, ``cancelled``, ``fare`` (0 if cancelled) and
        the ``minutes`` to delivery (blank if cancelled).
    schedule : DataFrame
        The flips from 2 to 29 March 2026, as `schedule` gives them.
    history : DataFrame
        The orders of the four weeks before, without the rule.

    Examples
    --------
    >>> orders, plan, history = tsx.datasets.switchback()
    >>> list(orders)
    ['placed', 'city', 'cancelled', 'fare', 'minutes']
    """
    cities = list(ORDERS_PER_HOUR)
    plan = schedule(Bernoulli(0.5), START, END, "4h", units=cities, rng=0)
    hours = pd.date_range(HISTORY_START, END, freq="h", inclusive="left")
    rng, logs = np.random.default_rng(1), []
    for city in cities:
        flips = plan[plan["unit"] == city].set_index("start")["Z"]
        on = flips.reindex(hours, method="ffill").fillna(0).to_numpy()
        lift = np.convolve(on, [0.04, 0.02])[: len(hours)]
        logs.append(_order_log(city, hours, lift, rng))
    log = pd.concat(logs).sort_values("placed", kind="stable")
    running = log["placed"] >= START
    orders, history = (log[rows].reset_index(drop=True) for rows in (running, ~running))
    return Switchback(orders, plan, history)


def _order_log(
    city: str, hours: pd.DatetimeIndex, lift: Array, rng: np.random.Generator
) -> pd.DataFrame:
    """Simulate a city's orders, which peak in the evening and at weekends, and vary by day."""
    rhythm = 1 + 0.7 * np.cos((hours.hour.to_numpy() - 18) * np.pi / 12)
    weekend = np.where(hours.day_of_week >= 5, 1.25, 1)
    weather = np.repeat(rng.lognormal(0, 0.05, len(hours) // 24), 24)
    counts = rng.poisson(ORDERS_PER_HOUR[city] * rhythm * weekend * weather * (1 + lift))
    size = counts.sum()
    cancelled = rng.random(size) < 0.04
    minutes = rng.lognormal(3.2, 0.25, size) + 3 * np.repeat(rhythm, counts)
    return pd.DataFrame(
        {
            "placed": hours.repeat(counts) + pd.to_timedelta(rng.integers(3600, size=size), "s"),
            "city": city,
            "cancelled": cancelled,
            "fare": np.where(cancelled, 0, rng.lognormal(3, 0.6, size).round(2)),
            "minutes": np.where(cancelled, np.nan, minutes.round(1)),
        }
    )


def n_of_1() -> pd.DataFrame:
    """Return the simulated diaries of twelve patients, who scored their pain for eight weeks.

    In each pair of weeks, a coin chose whether the drug or the placebo came first. The drug acts
    on its own day only. It lowers pain by 1 point on average. The effects are evenly spaced, from
    2.5 points less pain in the first patient to half a point more in the last.

    Returns
    -------
    DataFrame
        A row for each ``patient`` and ``date``, with the ``pill`` and the ``pain`` from 0 to 10.
        About 8% of the scores are blank.
    """
    rng = np.random.default_rng(0)
    patient, day = np.indices((12, 56)).reshape(2, -1)
    drug = np.repeat(Blocked(2, 1).draw(8, units=12, rng=rng), 7)
    pain = rng.uniform(4, 7, 12)[patient] - drug * np.linspace(2.5, -0.5, 12)[patient]
    score = (pain + rng.normal(size=len(day))).round().clip(0, 10)
    return pd.DataFrame(
        {
            "patient": [f"P{x + 1:02}" for x in patient],
            "date": pd.Timestamp("2026-01-05") + pd.to_timedelta(day + 7 * (patient % 4), "D"),
            "pill": np.where(drug, "drug", "placebo"),
            "pain": np.where(rng.random(len(day)) < 0.08, np.nan, score),
        }
    )


def micro_randomized() -> pd.DataFrame:
    """Return a simulated trial of prompts to walk: 120 people, five decisions a day for 30 days.

    A person who is available is prompted with probability 0.6. At first a prompt makes a walk 60%
    more likely. That fades to nothing by the end.

    Returns
    -------
    DataFrame
        A row for each ``user`` and ``decision``, with the ``day``, ``available``, ``prompt`` and
        ``walked``.
    """
    rng = np.random.default_rng(0)
    user, decision = np.indices((120, 150)).reshape(2, -1)
    available = rng.random(len(user)) < 0.8
    prompt = rng.binomial(1, 0.6 * available)
    chance = rng.uniform(0.15, 0.4, 120)[user] * 1.6 ** (prompt * (1 - decision / 150))
    return pd.DataFrame(
        {
            "user": user,
            "decision": decision,
            "day": decision // 5,
            "available": available,
            "prompt": prompt,
            "walked": rng.binomial(1, chance),
        }
    )
