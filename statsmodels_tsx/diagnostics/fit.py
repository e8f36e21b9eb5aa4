"""The warnings of a fit: signs that its numbers cannot be trusted."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..arrays import FloatArray, as_positions, pair_codes, sum_by, take
from ..data.times import is_dated, read_times
from ..data.values import missing_cells, plain
from ..designs.arms import OFF
from ..designs.assignment import Assignment
from ..effects.model_data import Dropped, ModelData
from ..errors import as_code, show
from ..estimation.fit import Procedure
from ..formula.problem import Problem
from ..inference.inversion import SKEWED
from .assignment import THRESHOLD, design_checks


def find_warnings(
    problem: Problem, procedure: Procedure, resid: FloatArray | None
) -> tuple[str, ...]:
    """Return the doubts that are raised at fit time."""
    data = problem.data
    found = [*_failed_checks(data), *_unbacked(procedure), *_short_runs(data)]
    for flips in data.flips.values():
        if all(isinstance(arm, str) for arm in flips.arms):
            found += control_not_first(flips)
        found += () if procedure.estimator.weighs_by_variance else _rare_arm(data, flips)
        found += () if resid is None else _skewed(data, flips, resid)
    found += _out_of_order(problem)
    lacking = data.sample.dropped.get(Dropped.NO_LAG, 0)
    if lacking > data.n:
        found.append(
            f"Most rows lack a lag ({lacking:,} dropped, {data.n:,} fitted), with a period of "
            f"{data.timeline.clock.span(1)}. If that is not your period, pass freq=; else use "
            "fewer lags."
        )
    return tuple(found)


def _failed_checks(data: ModelData) -> Iterator[str]:
    """Yield each treatment's clearest failure, since every check counts on what the others test."""
    failed = [check for check in design_checks(data) if check.finding.pvalue < THRESHOLD]
    advised = set()
    for check in failed:
        found = check.finding
        least = min(x.finding.pvalue for x in failed if x.treatment == check.treatment)
        if found.pvalue == least and found.remedy not in advised:
            advised.add(found.remedy)
            yield f"{found.seen} {found.remedy}"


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


def _short_runs(data: ModelData) -> Iterator[str]:
    for name, codes in data.groupings.items():
        levels, runs = int(codes.max()) + 1, np.count_nonzero(np.diff(codes)) + 1
        if 2 * runs <= data.n and levels > data.n / levels / 4:
            yield (
                f"{name} gives each of {levels:,} runs of about {data.n / levels:.0f} rows its "
                "own level, which biases the effects if carryover outlasts the last lag. Control "
                f"instead for the mean before the experiment, or "
                f"lag({as_code(data.parameters.outcome)}, {data.safe_outcome_lag})."
            )


def _rare_arm(data: ModelData, flips: Assignment) -> Iterator[str]:
    if not flips.arms or flips.moments.shape[1] == 1:
        return
    for arm in range(1, len(flips.arms)):
        v = flips.variance(arm)[flips.randomized_rows]
        v = v[v > 0]
        if len(v) and v.min() < v.max() * (1 - 1e-9):
            effective = (1 / v).sum() ** 2 / ((1 - 3 * v) / v**3).sum()
            if effective < min(20, len(v) / 2):
                yield (
                    f"A few periods with p near 0 or 1 carry most of the weight of {flips.name} "
                    f"(like {effective:.0f} flips in all), so the intervals may be too narrow. Use "
                    "tsx.estimators.wls, or leave those periods out with subset=."
                )
                return


def _skew(values: FloatArray) -> float:
    centred = values - values.mean()
    square = centred * centred
    variance = square.mean()
    return (
        float((centred / np.sqrt(variance)) @ square / variance / len(values)) if variance else 0.0
    )


def _skewed(data: ModelData, flips: Assignment, resid: FloatArray) -> Iterator[str]:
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
        codes = np.unique(flips.flip_id[data.rows], return_inverse=True)[1]
        resid = sum_by(resid, codes, codes.max() + 1)
    if abs(lean * _skew(resid)) > SKEWED * np.sqrt(len(resid)):
        yield (
            f"{data.parameters.outcome} is skewed (as rare events are) and {flips.name} is "
            "unbalanced, so the intervals may be too narrow. Use randomization_interval()."
        )


def control_not_first(flips: Assignment) -> Iterator[str]:
    """Doubt the order of the arms, if one that reads as the control is not the first."""
    off = [arm for arm in flips.arms if plain(arm) in OFF]
    if off and off[0] != flips.arms[0]:
        yield (
            f"p lists {show(flips.arms[0])} first, so the effects compare with it, and not with "
            f"{show(off[0])}. List the control first if that is not meant."
        )


def _out_of_order(problem: Problem) -> Iterator[str]:
    """Doubt the order of the rows, if it stands for time and every column of times disagrees."""
    line, frame, spec = problem.data.timeline, problem.frame, problem.spec
    if line.clock.calendar != "rows" or spec.arguments.get("time", "an array") is not None:
        return
    places = [i for i, dtype in enumerate(frame.dtypes) if dtype.kind in "OUM"]
    clocks = [x for i in places if is_dated(x := frame.iloc[:, i])]
    if frame.index.nlevels > 1:
        levels = (frame.index.get_level_values(i) for i in range(frame.index.nlevels))
        clocks += [
            x.to_series()
            for x in levels
            if x.dtype.kind in "iuf" and x.name != spec.arguments.get("unit")
        ]
    for values in clocks:
        values = values.iloc[line.order]
        present = ~missing_cells(values)
        try:
            readings = read_times(values[present], "")
        except (ValueError, IndexError):
            return
        breaks = np.diff(line.unit[present]) != 0
        if any(((np.diff(times.instant) >= 0) | breaks).all() for times in readings):
            return
    if clocks:
        yield (
            f"The rows were taken as periods in the order given, but {show(clocks[0].name)} does "
            f"not rise from row to row. Pass time={show(clocks[0].name)}."
        )
