"""Write the simulated files of the manual's three worked examples into the current folder."""

import numpy as np
import pandas as pd

import statsmodels_tsx as tsx

rng = np.random.default_rng(0)

# A switchback. The rule brings 4% more orders in the hour it is on, and 2% more in the next.
sizes = {"Lyon": 120, "Nantes": 50, "Paris": 300}
plan = tsx.schedule(tsx.Bernoulli(0.5), "2026-03-02", "2026-03-16", "4h", units=[*sizes], rng=rng)
plan.to_csv("schedule.csv", index=False)
logs = []
for city, size in sizes.items():
    on, hour = np.repeat(plan.loc[plan["unit"] == city, "Z"].to_numpy(), 4), np.arange(336)
    usual = size * (1 - 0.7 * np.cos(hour * np.pi / 12))
    hours = np.repeat(hour, rng.poisson(usual * (1 + 0.04 * on + 0.02 * np.append(0, on[:-1]))))
    seconds = 3600 * hours + rng.integers(3600, size=len(hours))
    placed = pd.Timestamp("2026-03-02") + pd.to_timedelta(seconds, "s")
    logs.append(pd.DataFrame({"placed": placed, "city": city, "fare": rng.gamma(4, 3, len(hours))}))
pd.concat(logs).round({"fare": 2}).to_csv("orders.csv", index=False)

# N-of-1 trials. The drug lowers pain by 1 point on average, but patients differ.
patient, day = np.indices((12, 56)).reshape(2, -1)
drug = np.repeat(tsx.Blocked(2, 1).draw(8, units=12, rng=rng), 7)
pain = rng.uniform(4, 7, 12)[patient] - drug * rng.normal(1, 0.8, 12)[patient]
diary = pd.DataFrame(
    {
        "patient": [f"P{x + 1:02}" for x in patient],
        "date": pd.Timestamp("2026-01-05") + pd.to_timedelta(day + 7 * (patient % 4), "D"),
        "pill": np.where(drug, "drug", "placebo"),
        "pain": (pain + rng.normal(size=len(day))).round().clip(0, 10),
    }
)
diary.loc[rng.random(len(diary)) < 0.08, "pain"] = np.nan
diary.to_csv("diary.csv", index=False)

# A micro-randomized trial. A prompt makes a walk 60% more likely, which fades out by day 30.
user, decision = np.indices((120, 150)).reshape(2, -1)
available = rng.random(len(user)) < 0.8
prompt = rng.binomial(1, 0.6 * available)
chance = rng.uniform(0.15, 0.4, 120)[user] * 1.6 ** (prompt * (1 - decision / 150))
trial = {"user": user, "decision": decision, "day": decision // 5, "available": available}
pd.DataFrame(trial).assign(prompt=prompt, walked=rng.binomial(1, chance)).to_csv(
    "decisions.csv", index=False
)
