"""Simulate a two-week hourly switchback with known carryover, analyse it, and save the plot."""

import numpy as np
import pandas as pd

import statsmodels_tsx as tsx

rng = np.random.default_rng(0)
hours = pd.date_range("2026-03-02", periods=14 * 24, freq="60min")
untreated = 100 + 30 * np.sin(2 * np.pi * hours.hour / 24) + rng.normal(scale=5, size=len(hours))
world = tsx.simulate.linear(beta=[6, 3, 1.5, 0.5], noise=untreated)
df = world.draw(tsx.Bernoulli(0.5), rng=rng).rename(columns={"Y": "orders"})
df = df.assign(time=hours)

res = tsx.ols("orders ~ lags(Z, 4)", df, p=0.5, time="time", adjust="auto").fit()
print(res.summary())

truth, total = world.effects(4).mean(), res.total_effect()
beside = res.summary_frame()[["effect", "ci_lower", "ci_upper"]].assign(truth=truth)
beside.loc["Total"] = [total.effect, *total.conf_int(), truth.sum()]
print(f"\nThe estimates beside the truth:\n{beside.round(2)}")

figure = res.plot_effects()
figure.set_size_inches(6.4, 3.6)
figure.axes[0].plot(truth.to_numpy(), "x", color="black", markersize=9, label="Truth")
figure.axes[0].legend()
figure.savefig("effects.png", dpi=110)
print("\nThe plot is in effects.png.")
