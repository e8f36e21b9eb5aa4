"""The noise that is lost when rows are copied: controls and strata fit a copy too well."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import FloatArray, IntArray, pair_codes
from ..designs.assignment import Assignment
from ..effects.model_data import ModelData
from ..errors import Refused
from ..estimation.fit import Procedure

NEGLIGIBLE = 0.01  # a share of the noise that is not worth making an event into a fraction


def noise(procedure: Procedure) -> tuple[FloatArray, int]:
    """Return the outcome net of the controls alone, and its degrees of freedom."""
    data, estimator = procedure.data, procedure.estimator
    free = data.n - estimator.rank(data) + len(data.parameters.effects)
    return estimator.null_residuals(
        replace(data, adjustment=None) if data.adjustment else data
    ), free


@dataclass(frozen=True, eq=False)
class Copies:
    """For each row of an experiment: the history's row that it copies, and that row's noise."""

    sources: IntArray
    variances: FloatArray
    signs: FloatArray | None  # at random by unit and lap, if the flips repeat a pattern

    def lost_noise(self, procedure: Procedure, treatment: str) -> FloatArray:
        """Return by timeline row what brings the residuals back to the variance of new rows."""
        data, (resid, free) = procedure.data, noise(procedure)
        have, wanted = resid @ resid / free, self.variances[data.positions]
        factor = np.sqrt(np.nanmean(wanted) / have) if have and np.isfinite(wanted).any() else 1.0
        lost = np.zeros(len(data.timeline))
        if abs(factor - 1) > NEGLIGIBLE:
            lost[data.rows] = (factor - 1) * resid
        if data.flips[treatment].groups is not None:
            departures, within = self._within_groups(data, data.flips[treatment], resid)
            if within - max(factor, 1) > NEGLIGIBLE:
                lost[data.rows] += (within - factor) * departures
        if self.signs is not None:
            # A pattern of flips would meet the same noise in every lap, and never average it out.
            # What units or periods share does recur, so only the rest changes sign.
            own = resid + lost[data.rows]
            for labels in (data.timeline.unit, data.timeline.period):
                codes = np.unique(labels[data.rows], return_inverse=True)[1]
                own = own - (np.bincount(codes, own) / np.bincount(codes))[codes]
            lost[data.rows] += (self.signs[data.positions] - 1) * own
        return lost

    def _within_groups(
        self, data: ModelData, flips: Assignment, resid: FloatArray
    ) -> tuple[FloatArray, float]:
        """Return how far each row's flip lies from its group's mean, and the factor that is due.

        If a group's m flips are c_1, c_2, ... copies of independent ones, their sum of squares
        has m - sum c^2 / m degrees of freedom, and not m - 1.
        """
        assert flips.groups is not None
        ids, first, flip = np.unique(
            flips.flips_at(data.rows), return_index=True, return_inverse=True
        )
        group = np.unique(flips.groups.group[ids], return_inverse=True)[1]
        size, alike = np.bincount(group), pair_codes(group, self.sources[data.positions[first]])
        have = np.sum(size - np.bincount(group, np.bincount(alike)[alike]) / size)
        if have < 0.5 < np.sum(size - 1):
            raise Refused(
                "The history holds each of the design's strata only once, so it cannot show their "
                "noise. Give a history that holds each twice, or plan with larger strata."
            )
        means = np.bincount(flip, resid) / np.bincount(flip)
        departures = means - (np.bincount(group, means) / size)[group]
        return departures[flip], float(np.sqrt(np.sum(size - 1) / max(have, 0.5)))
