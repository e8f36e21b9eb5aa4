"""A baseline for each patient, when patients enrol on different dates."""

import pickle

import numpy as np
import pandas as pd
import pytest
from design_runs import fit
from numpy.testing import assert_allclose
from support import assert_rate

import statsmodels_tsx as tsx

FORMULA = "Y ~ lags(Z, 0)"


def diaries(rng, apart=10, patients=6):
    """Return 14 days of baseline and 28 of trial, with a weekly rhythm of each patient's own."""
    patient, day = np.indices((patients, 42)).reshape(2, -1)
    elapsed, z = apart * patient + day, rng.integers(0, 2, len(day)) * (day >= 14)
    y = z + 3 * rng.normal(size=(patients, 7))[patient, elapsed % 7] + rng.normal(size=len(day))
    date = pd.Timestamp("2026-01-05") + pd.to_timedelta(elapsed, "D")
    return pd.DataFrame({"id": patient, "day": day, "n": elapsed, "date": date, "Z": z, "Y": y})


def adjusted(df, baseline=14, **options):
    options = {"p": 0.5, "unit": "id", "time": "date", "adjust": "auto", **options}
    return fit(
        FORMULA, df[df.day >= 14], history=df[df.day < baseline] if baseline else None, **options
    )


def test_intervals_cover_and_gain_from_each_patients_own_weekdays(rng):
    found = []
    for _ in range(40):
        df = diaries(rng)
        total = adjusted(df).total_effect()
        found.append([total.effect, total.std_err, *total.conf_int()])
    effect, std_err, low, high = np.transpose(found)
    assert_rate((low < 1) & (high > 1), low=0.95)
    assert abs(effect.mean() - 1) < 3 * effect.std() / np.sqrt(len(effect))
    # The noise alone gives 2 / sqrt(168), and with the weekdays left in it is three times that.
    assert 1 < std_err.mean() / (2 / np.sqrt(168)) < 1.35


@pytest.mark.parametrize(
    "options", [{"time": "date"}, {"time": "n"}, {"time": "date", "freq": "rows"}], ids=str
)
def test_every_row_of_the_baselines_is_used_and_saved(options, rng):
    res = adjusted(diaries(rng), **options)
    history = res.model._problem.data.adjustment.history
    assert len(history.period) == 6 * 14 and history.period.max() == -1
    assert_allclose(pickle.loads(pickle.dumps(res)).model.fit().params, res.params)
    assert res.by_unit().table.effect.notna().all()


@pytest.mark.parametrize("freq", [None, "rows"])
def test_a_baseline_that_runs_into_its_patients_trial_is_refused(freq, rng):
    df = diaries(rng)
    history = df[(df.day < 14) | ((df.id == 2) & (df.day == 14))]
    with pytest.raises(ValueError, match="runs to 2026-02-08.*starts at 2026-02-08.* for unit 2"):
        tsx.ols(
            FORMULA,
            df[df.day >= 14],
            p=0.5,
            unit="id",
            time="date",
            freq=freq,
            adjust="auto",
            history=history,
        )
