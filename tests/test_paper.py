"""The paper's simulation study, through the script that users run."""

import runpy

import numpy as np
import pytest
from support import ROOT

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels_tsx.DesignWarning")
STUDY = runpy.run_path(str(ROOT / "notebooks" / "simulation_study.py"))


def test_coverage_is_the_published_one_and_the_error_falls_as_the_root_of_t(rng):
    errors = []
    for T, published in STUDY["PUBLISHED"].items():
        found = STUDY["simulate"](T, 200, rng, bandwidths={}, default=False)
        covered = found["paper, per lag"]
        assert covered.mean() == pytest.approx(published, abs=0.015 + 3 * covered.sem())
        errors.append(found["L2 error"].agg(["mean", "sem"]))
    mean, sem = np.transpose(errors)
    slope, cov = np.polyfit(
        np.log(list(STUDY["PUBLISHED"])), np.log(mean), 1, w=mean / sem, cov="unscaled"
    )
    assert slope[0] == pytest.approx(-0.5, abs=3 * np.sqrt(cov[0, 0]))
