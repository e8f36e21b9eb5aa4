"""The warnings of a fit: signs that its numbers cannot be trusted, the gravest first."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..arrays import FloatArray, as_positions, pair_codes, reciprocal, take
from ..data.values import plain
from ..designs.arms import OFF
from ..designs.assignment import Assignment
from ..effects.model_data import ModelData
from ..errors import show
from ..estimation.fit import Procedure
from ..estimation.ols import LeastSquares
from ..formula.problem import Problem
from ..inference.inversion import SKEWED
from .assignment import design_checks, failures
from .cells import short_runs, uneven_cells
from .findings import THRESHOLD, Stage, normal_pvalue
from .rows import lost_to_gaps, misread_order

FEWEST_ROWS = 5  # for a mean whose error can be judged
FEW_FLIPS = 20


def find_warnings(
    problem: Problem, procedure: Procedure, resid: FloatArray | None
) -> tuple[str, ...]:
    """Return the doubts that are raised at fit time."""
    data, estimator = problem.data, procedure.estimator
    checks = design_checks(data, resid if type(estimator) is LeastSquares else None)
    order, levels = list(misread_order(problem)), list(short_runs(problem, estimator))
    if order or levels:  # Either can put an effect at the wrong time, and is then the cause.
        checks = [check for check in checks if check.stage is not Stage.TIMING]
    found = [*order, *failures(checks), *lost_to_gaps(data), *levels]
    found += [*uneven_cells(data), *_unseen_total(data), *_unbacked(procedure)]
    for flips in data.flips.values():
        if all(isinstance(arm, str) for arm in flips.arms):
            found += control_not_first(flips)
        found += () if estimator.weighs_by_variance else _rare_arm(data, flips)
        found += () if resid is None else _skewed(data, flips, resid)
        found += () if resid is None else _leading_unit(data, flips, resid)
    return tuple(found)


def _unseen_total(data: ModelData) -> Iterator[str]:
    """Doubt a total that leaves out rows at another level, where a percentage is another amount."""
    if not data.inverses:
        return
    seen, others = data.outcome[data.total_seen], data.outcome[~data.total_seen]
    if not len(seen):
        yield (
            "In no row does the design let all the lags agree, so the total is right only if the "
            "effects are the same at every time. Use fewer lags if carryover allows; next time, "
            "use longer blocks or windows."
        )
    if min(len(seen), len(others)) < FEWEST_ROWS:
        return
    # Steps between neighbours measure the noise without the trend or the units' levels.
    variance = sum(np.square(np.diff(x)).mean() / (2 * len(x)) for x in (seen, others))
    gap, mean = seen.mean() - others.mean(), data.outcome.mean()
    if abs(seen.mean() - mean) > 0.02 * abs(mean) and normal_pvalue(gap, variance, 0) < THRESHOLD:
        yield (
            f"The total leaves out {len(others):,} rows in which the design never lets all lags "
            f"agree. {data.parameters.outcome} averages {others.mean():.3g} there and "
            f"{seen.mean():.3g} in the rest, so the effect may differ too. Use fewer lags if "
            "carryover allows; next time, use longer blocks or windows."
        )


def _unbacked(procedure: Procedure) -> Iterator[str]:
    data, covariance, name = procedure.data, procedure.covariance, procedure.cov_type
    if not covariance.backed:
        yield (
            f"The design does not back cov_type={name!r}, whose intervals may be too narrow. "
            "Use the default."
        )
    elif name != "design":
        slots = as_positions(covariance.slots.at(data.rows))
        shared = [x.flip_id[data.rows] for x in data.flips.values() if x.flip_id is not None]
        if any(pair_codes(flip, slots).max() >= len(np.unique(flip)) for flip in shared):
            yield (
                f"cov_type={name!r} does not pool the rows that share a flip, so its intervals may "
                "be far too narrow. Use the default."
            )


def _rare_arm(data: ModelData, flips: Assignment) -> Iterator[str]:
    if not flips.arms or flips.moments.shape[1] == 1:
        return
    rows = flips.randomized_rows
    if data.sample.chosen is not None:
        rows = rows[data.sample.chosen[rows]]
    for arm in range(1, len(flips.arms)):
        v = flips.variance(arm)[rows]
        v = v[v > 0]
        if len(v) and v.min() < v.max() * (1 - 1e-9):
            effective = (1 / v).sum() ** 2 / ((1 - 3 * v) / v**3).sum()
            if effective < min(FEW_FLIPS, len(v) / 2):
                yield (
                    f"A few periods with p near 0 or 1 carry most of the weight of {flips.name} "
                    f"(like {effective:.0f} flips in all), so the intervals may be too narrow. Use "
                    "tsx.estimators.wls, or leave those periods out with subset=."
                )
                return


def _leading_unit(data: ModelData, flips: Assignment, resid: FloatArray) -> Iterator[str]:
    """Doubt a short panel whose noise lies mostly in one unit, since only its flips then count."""
    line, rows = data.timeline, flips.randomized_rows
    if not flips.independent_units or len(rows) >= FEW_FLIPS * len(line.units):
        return
    unit, size = line.unit[data.rows], len(line.units)
    means = np.bincount(unit, resid, size) * reciprocal(np.bincount(unit, minlength=size) * 1.0)
    noise = np.bincount(unit, np.square(resid - means[unit]), size)
    if noise.sum() <= 1e-20 * (data.outcome @ data.outcome):
        return
    share = noise / noise.sum()
    effective = 1 / (share**2 / np.bincount(line.unit[rows], minlength=size).clip(1)).sum()
    if effective < min(FEW_FLIPS, len(rows) / 3):
        yield (
            f"Unit {show(line.units[share.argmax()])} holds {share.max():.0%} of the noise, so the "
            f"{len(rows):,} flips count like {effective:.0f}, and the intervals may be too narrow. "
            "Collect more periods, or use a randomization test."
        )


def _skew(values: FloatArray) -> float:
    centred = values - values.mean()
    square = centred * centred
    variance = square.mean()
    return (
        float((centred / np.sqrt(variance)) @ square / variance / len(values)) if variance else 0.0
    )


def _skewed(data: ModelData, flips: Assignment, resid: FloatArray) -> Iterator[str]:
    if len(flips.arms) == flips.moments.size == 2 and flips.moments[0, 0] == 0.5:
        return
    if flips.arms:
        pair = take(flips.moments, data.rows)
        live = (pair[0] > 0) & (pair[1:] > 0)
        off, on = (np.where(live, 1 / np.maximum(x, 1e-12), 0) for x in (pair[0], pair[1:]))
        second = np.maximum((on + off).mean(axis=1), 1e-12)
        lean = float(np.abs((on**2 - off**2).mean(axis=1) / second**1.5).max())
    else:
        lean = _skew(((flips.observed - flips.mean()) / flips.variance())[flips.randomized_rows])
    if not lean or resid @ resid < 1e-20 * data.n * data.outcome.var():
        return
    if flips.flip_id is not None:
        codes = flips.flip_id[data.rows]
        resid = np.bincount(codes, resid)[np.bincount(codes) > 0]
    if abs(lean * _skew(resid)) > SKEWED * np.sqrt(len(resid)):
        remedy = "Use randomization_interval()" if flips.sampler else "Treat them as rough"
        yield (
            f"{data.parameters.outcome} is skewed (as rare events are) and {flips.name} is "
            f"unbalanced, so the intervals may be too narrow. {remedy}."
        )


def control_not_first(flips: Assignment) -> Iterator[str]:
    """Doubt the order of the arms, if one that reads as the control is not the first."""
    off = [arm for arm in flips.arms if plain(arm) in OFF]
    if off and off[0] != flips.arms[0]:
        yield (
            f"p lists {show(flips.arms[0])} first, so the effects compare with it, and not with "
            f"{show(off[0])}. List the control first if that is not meant."
        )
