"""Each unit's own total, from the fit's estimator and covariance on that unit alone."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..arrays import FloatArray, IntArray, first_rows, pair_codes
from ..effects.model_data import ModelData
from ..effects.units import Panel, places_among
from ..errors import Refused
from ..estimation.cov_types import CovOptions
from ..estimation.distributions import standard_errors
from ..estimation.fit import Procedure
from ..estimation.scales import Scaled
from .batches import batch_size
from .scales import AsReceived, Scale, Solved, refuse_divisor_near_zero


@dataclass(frozen=True, eq=False)
class UnitTotals:
    """Arrays by unit, NaN where there is no number. On a relative scale they are log ratios."""

    value: FloatArray
    error: FloatArray
    df: FloatArray
    noise: FloatArray  # the variance of the value, without the margin that its interval has
    drift: FloatArray  # two rows; see fieller_ends
    reasons: dict[int, str] = field(default_factory=dict)  # why a unit has no value


def fit_units(procedure: Procedure, options: CovOptions, scale: Scale, term: str) -> UnitTotals:
    """Return the total of `term` in every unit.

    Units that differ only in their treatments and outcomes are one batch of paths.
    """
    panel, count = Panel(procedure.data), len(procedure.data.timeline.units)
    value, error, df, noise = np.full((4, count), np.nan)
    found = UnitTotals(value, error, df, noise, np.zeros((2, count)))
    # A baseline is learnt from one path, and another scale's total reads the unit's own rows.
    apart = isinstance(scale, Solved) or procedure.data.adjustment is not None
    for units in [[unit] for unit in range(count)] if apart else panel.alike():
        try:
            own = _alone(panel, procedure, options, units[0])
            size = batch_size(own.data.n * len(own.data.parameters.effects))
            for start in range(0, len(units), size):
                _fit(panel, own, np.array(units[start : start + size]), scale, term, found)
        except Refused as refusal:
            found.reasons.update(dict.fromkeys(units, str(refusal)))
    return found


def _alone(panel: Panel, whole: Procedure, options: CovOptions, unit: int) -> Procedure:
    (data, used), estimator, span = panel.alone(unit), whole.estimator, panel.span(unit)
    if isinstance(estimator, Scaled):
        divisor, earlier = estimator.divisor, estimator.earlier_divisor
        if divisor is not None:
            divisor = divisor[span]
            refuse_divisor_near_zero(divisor[data.rows], "per")
        if estimator.relative:
            refuse_divisor_near_zero(data.outcome, data.parameters.outcome)
        estimator = Scaled(
            estimator.relative,
            divisor,
            places_among(estimator.numeric_controls, used),
            {name: path[:, span] for name, path in estimator.received.items()},
            None if earlier is None else earlier[panel.history_rows(unit)],
        )
    return Procedure.of(data, estimator, options)


def _fit(
    panel: Panel, own: Procedure, units: IntArray, scale: Scale, term: str, out: UnitTotals
) -> None:
    """Write the totals of these units, which all have the model of `own`."""
    data, curve = own.data, own.data.parameters.curve(term)
    rows = panel.starts[units, None] + np.arange(len(data.timeline))
    paths = {name: flips.observed[rows] for name, flips in panel.data.flips.items()}
    outcomes = panel.data.outcome_all_rows[rows]
    solution, cov, exists = own.run(paths, [outcomes if len(units) > 1 else outcomes[0]])
    usable = solution.usable & own.estimator.accepts(data, paths)
    for unit in units[~usable].tolist():
        out.reasons[unit] = (
            "The treatment, or a lag of it, does not vary apart from the controls"
            f"{', or an arm has no events' * isinstance(scale, Solved)}."
        )
    if not usable.any():
        return
    df = own.covariance.degrees_of_freedom(data, solution)
    y = outcomes[:, data.rows]
    exists = exists & (df > 1e-6)
    if isinstance(scale, Solved):
        assert isinstance(own.estimator, Scaled)
        divisor = own.estimator.divisor
        mine = replace(
            scale,
            parameters=data.parameters,
            params=solution.params[0],
            procedure=own,
            divisor=np.ones(data.n) if divisor is None else divisor[data.rows],
            given=own.estimator.received,
        )
        if isinstance(mine, AsReceived):
            mine = replace(mine, solution=solution)
        total = mine.total(curve)
        value, weights = np.array([total.value]), total.gradient
        out.drift[:, units[0]] = total.drift
    else:
        weights = curve.total()
        value = solution.params @ weights
    error = np.where(exists, standard_errors(weights, cov), np.nan)
    # An outcome that never varies shows no effect, but gives no interval.
    df = np.where(exists & (np.ptp(y, axis=1) > 0), df, np.nan)
    found = value, error, df, np.square(error) / _margin(own)
    for column, values in zip((out.value, out.error, out.df, out.noise), found, strict=True):
        column[units] = np.where(usable, values, np.nan)


def _margin(own: Procedure) -> float:
    """Return the factor by which a variance from few blocks errs on the safe side.

    Both the leverages and G / (G - 1) make up for the fitted effect. That would hide differences
    between units; without the first, three pairs give the variance of the paired t test.
    """
    pooling = own.data.pooling
    if not (pooling.corrected and own.covariance.credits_flips):
        return 1.0
    flips = max(len(np.unique(pooling.position[own.data.rows])) * pooling.stride, 3)
    return float((flips - 1) / (flips - 2)) ** 2


def count_flips(data: ModelData, treatment: str) -> IntArray:
    """Return how many of each unit's flips were randomized and seen."""
    flips, unit = data.flips[treatment], data.timeline.unit
    if flips.flip_id is not None and not flips.independent_units:
        flips = replace(flips, flip_id=pair_codes(unit, flips.flip_id))
    return np.bincount(unit[flips.randomized_rows], minlength=len(data.timeline.units))


def sharing_flips(data: ModelData, treatment: str) -> IntArray:
    """Number the units so that those that share any flip have one number."""
    flips, unit, count = data.flips[treatment], data.timeline.unit, len(data.timeline.units)
    if flips.flip_id is None or flips.independent_units:
        return np.arange(count)
    owner = unit[first_rows(flips.flip_id)[flips.flip_id]]
    links = sparse.csr_matrix((np.ones(len(unit)), (unit, owner)), shape=(count, count))
    return np.asarray(connected_components(links, directed=False)[1])
