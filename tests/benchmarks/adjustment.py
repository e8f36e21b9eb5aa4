"""The error of adjust= on real series, beside the analyses that experts build by hand.

    python tests/benchmarks/adjustment.py TABLE [DRAWS]

TABLE is precision, validity, harm or peer. The histories are read from TSX_DATA. Each gives an
experiment of its last 336 hours (84 days for daily series), and twice as much history before it.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import datetime as dt
import itertools
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import signal

import statsmodels_tsx as tsx

K, WINDOW = 2, 4


class Series:
    """One history, cut into an experiment and what came before it."""

    def __init__(self, name, wide, periods):
        self.name, self.now, self.before = name, wide.iloc[-periods:], wide.iloc[:-periods]
        self.rows, self.history = (
            x.rename_axis("t").reset_index().melt("t", var_name="u", value_name="Y")
            for x in (self.now, self.before)
        )
        self.level = self.now.to_numpy().T

    def draw(self, rng, design=None, window=WINDOW, lags=K + 1, proportional=False):
        """Return the flips, the outcomes and the true sum up to lag K, for an effect of 10%."""
        units, periods = self.level.shape
        flips = (design or tsx.Bernoulli(0.5)).draw(periods // window, units=units, rng=rng)
        z, shape = np.repeat(flips, window, axis=1), 0.5 ** np.arange(lags)
        shape *= 0.1 / shape.sum()
        size = self.level if proportional else np.full(z.shape, self.level.mean())
        return (
            z,
            self.level + size * signal.lfilter(shape, [1], z),
            shape[: K + 1].sum() * size[:, K:].mean(),
        )

    def total(self, z, y, design=None, window=WINDOW, **options):
        df = self.rows.assign(Y=y.ravel(), Z=z.ravel())
        design = design or tsx.Bernoulli(0.5)
        model = tsx.ols(
            f"Y ~ lags(Z, {K})", df, design=design, time="t", unit="u", window=window, **options
        )
        return model.fit().total_effect()

    def by_hand(self, z, y):
        """Drop the K rows after each switch, and regress with each of three sets of controls.

        They are a level for each unit and hour (or weekday); each unit's own intercept and slope on
        the history's weekly profile; and the same with period effects.
        """
        times, week = self.now.index, lambda x: 24 * x.day_of_week + x.hour
        profile = self.before.groupby(week(self.before.index)).mean().loc[week(times)].to_numpy().T
        steady = np.all([z[:, K - k : z.shape[1] - k] == z[:, K:] for k in range(K + 1)], axis=0)
        season = np.eye(24)[times.hour if times.hour.max() else times.day_of_week]
        z, y = z[:, K:] * steady * 1.0, y[:, K:]

        def projector(controls):
            controls = (
                np.broadcast_to(controls, (len(z), *controls.shape[-2:]))[:, K:] * steady[..., None]
            )
            inverse = np.linalg.pinv(controls.swapaxes(1, 2) @ controls, hermitian=True)
            return lambda x: (
                x - (controls @ (inverse @ (x[:, None] @ controls).swapaxes(1, 2)))[..., 0]
            )

        own = projector(np.stack([np.ones_like(profile), profile / profile.mean()], axis=-1))
        rests = [projector(season)(z), own(z), z]
        for _ in range(8):
            rests[2] = own(
                rests[2] - steady * rests[2].sum(axis=0) / np.maximum(steady.sum(axis=0), 1)
            )
        return [np.vdot(x, y) / np.vdot(x, z) for x in rests[: 2 + (len(z) > 1)]]


def histories():
    for path in sorted(Path(os.environ["TSX_DATA"], "histories").glob("*.csv")):
        wide = pd.read_csv(path, parse_dates=["time"], index_col="time").astype(float)
        periods = 336 if wide.index.hour.max() else 84
        wide = wide.resample("60min").sum() if periods == 336 else wide
        yield Series(path.stem.replace("_", " "), wide.iloc[-3 * periods :], periods)


def rms(errors):
    return np.sqrt(np.mean(np.square(errors), axis=0))


def precision(draws, rng):
    """Each fit's error over that of the series' best hand recipe."""
    rows = {}
    for series in histories():
        # With one unit, "all" is "auto".
        errors, widest = [], "all" if len(series.level) > 1 else "auto"
        ways = [(None, False), *itertools.product(("auto", widest), (False, True))]
        for _ in range(draws):
            z, y, truth = series.draw(rng)
            ours = {
                (adjust, past): series.total(
                    z, y, adjust=adjust, history=series.history if past else None
                ).effect
                for adjust, past in set(ways)
            }
            errors.append(np.array([ours[x] for x in ways] + series.by_hand(z, y)) - truth)
        rows[series.name] = rms(errors)[:5] / rms(errors)[5:].min()
    names = ["no controls", "auto", "auto with history", "all", "all with history"]
    table = pd.DataFrame(rows, names).T
    table.loc["geometric mean"] = np.exp(np.log(table).mean())
    return table.round(2)


def validity(draws, rng):
    """Coverage, and the standard error over the true error, over the series."""
    rows = {}
    for series in histories():
        units = len(series.level)
        cases = {
            "proportional": {"proportional": True},
            "long carryover": {"window": 1, "lags": 12},
        }
        if units > 1:
            cases["balanced"] = {"proportional": True, "design": tsx.Balanced(units // 2)}
        for case, how in cases.items():
            found, options = [], {key: how[key] for key in how.keys() & {"design", "window"}}
            for _ in range(draws):
                z, y, truth = series.draw(rng, **how)
                total = series.total(z, y, adjust="auto", history=series.history, **options)
                low, high = total.conf_int()
                found.append((total.effect - truth, total.std_err, low < truth < high))
            error, std_err, covered = np.transpose(found)
            rows[case, series.name] = covered.mean(), rms(std_err) / error.std()
    table = pd.DataFrame(rows, ["coverage", "standard error"]).T
    return table.groupby(level=0, sort=False).mean().round({"coverage": 3, "standard error": 2})


def harm(draws, rng):
    """The adjusted fit's error over the unadjusted one's, on a new series in each draw."""

    def noise(n=1008, spike=0):
        y = 10 + rng.normal(size=n)
        y[-rng.integers(1, n // 3)] += spike
        return y

    def curve(shift=0):
        return 5 * np.sin((np.arange(1008) + shift) * np.pi / 12)

    earlier = np.arange(1008) < 672
    cases = {
        "white noise": noise,
        "28 daily rows": lambda: noise(84),
        "one spike of 100 standard deviations": lambda: noise(spike=100),
        "a seasonal history and no season now": lambda: noise() + curve() * earlier,
        "a history from another season": lambda: noise() + np.where(earlier, curve(8), curve()),
        "a history at twice the level": lambda: (noise() + curve()) * (1 + earlier),
    }
    rows = {}
    for name, make in cases.items():
        errors = []
        for _ in range(draws):
            y = make()
            short = len(y) < 100
            times = pd.date_range("2026-01-05", periods=len(y), freq="1D" if short else "60min")
            series, window = (
                Series(name, pd.DataFrame({"y": y}, times), len(y) // 3),
                1 if short else WINDOW,
            )
            z, y, truth = series.draw(rng, window=window)
            ways = {}, {"adjust": "auto"}, {"adjust": "auto", "history": series.history}
            errors.append([series.total(z, y, window=window, **x).effect - truth for x in ways])
        rows[name] = rms(errors)[1:] / rms(errors)[0]
    return pd.DataFrame(rows, ["adjusted", "adjusted with history"]).T.round(2)


def peer(draws, rng):
    """The error over that of cluster-experiments' own CUPAC and washover, on the same draws."""
    import cluster_experiments as ce
    from sklearn.ensemble import HistGradientBoostingRegressor

    rows = {}
    for series in (
        x for x in histories() if x.name in ("bike rentals", "ride pickups", "taxi rides")
    ):
        now, before = (
            x.assign(hour=x.t.dt.hour, day=x.t.dt.day_of_week, code=pd.factorize(x.u)[0])
            for x in (series.rows, series.history)
        )
        model = HistGradientBoostingRegressor(min_samples_leaf=4)
        cupac = ce.cupac.CupacHandler(model, "Y", features_cupac_model=["hour", "day", "code"])
        now = cupac.add_covariates(now, before)
        now["start"] = now.t - pd.to_timedelta(now.groupby("u").cumcount() % WINDOW * 60, "min")
        washover = ce.ConstantWashover(dt.timedelta(hours=K - 0.5))
        analysis, errors = (
            ce.ClusteredOLSAnalysis(["u", "start"], "Y", covariates=["estimate_Y"]),
            [],
        )
        for _ in range(draws):
            z, y, truth = series.draw(rng)
            df = now.assign(Y=y.ravel(), treatment=np.where(z.ravel(), "B", "A"))
            kept = washover.washover(df, "start", "treatment", ["u", "start"], "t")
            ours = series.total(z, y, adjust="auto", history=series.history).effect
            errors.append(np.array([ours, analysis.get_point_estimate(kept)]) - truth)
        rows[series.name] = np.divide(*rms(errors))
    return pd.Series(rows, name="adjusted with history").round(2)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    make = {x.__name__: x for x in (precision, validity, harm, peer)}[sys.argv[1]]
    table = make(int(sys.argv[2]) if sys.argv[2:] else 400, np.random.default_rng(0))
    print(table.to_csv(index_label="case" if make in (validity, harm) else "series"), end="")
