"""Tests of whether treatment moved the controls, or which rows are fitted."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import FloatArray, Rows, as_positions, sum_by, take
from ..designs.base import Assignment
from ..terms.model_data import Dropped, ModelData
from .findings import Finding, arms_to_test, normal_pvalue

FEW_CELLS = 4  # So few absorbed cells may be something like "taken", and not a calendar.


class Association(NamedTuple):
    """The variable and the flip that go together most clearly."""

    pvalue: float  # corrected for the number of pairs
    variable: int
    flip: str


def lags_in_fit(data: ModelData) -> list[tuple[Assignment, int]]:
    """Return each treatment with each lag at which the formula has it."""
    used = {(x.flips, lag) for part in data.parts for x, lag in part.product}
    return sorted(used, key=lambda pair: (pair[0].name, pair[1]))


def associate(
    data: ModelData, rows: Rows, values: FloatArray, lags: Sequence[tuple[Assignment, int]]
) -> Association:
    """Test whether any of these variables goes with any of these lags.

    The rows that share a flip are summed first, since they are one draw.
    """
    values = values - values.sum(axis=1, keepdims=True) / values.shape[1]
    source = data.timeline.earlier(rows, sorted({lag for _, lag in lags} | {0}))
    found = []
    for flips, lag in lags:
        sums, at = values, source[lag]
        if flips.flip_id is not None:
            codes = flips.flip_id[at]
            row_of = np.zeros(codes.max() + 1, dtype=np.intp)  # A flip with no row has a sum of 0.
            row_of[codes] = as_positions(at)
            sums, at = sum_by(values, codes, len(row_of)), row_of
        squares, inflation = np.square(sums), flips.sampler.inflation if flips.sampler else 1
        for arm in arms_to_test(flips):
            level = flips.observed[at] == arm if flips.arms else flips.observed[at]
            centred = level - take(flips.mean(arm), at)
            variance = take(flips.variance(arm), at) * inflation
            designed = squares @ variance if len(variance) > 1 else squares.sum(axis=1) * variance
            tests = (x.tolist() for x in (sums @ centred, designed, squares @ np.square(centred)))
            pvalue, variable = min((p, i) for i, p in enumerate(map(normal_pvalue, *tests)))
            found.append((pvalue, variable, f"{flips.name} at lag {lag}"))
    pvalue, variable, flip = min(found, default=(1.0, 0, ""))
    return Association(min(pvalue * max(len(found), 1) * len(values), 1.0), variable, flip)


def moved_subset(data: ModelData, lags: Sequence[tuple[Assignment, int]]) -> Association:
    """Test whether being in the subset goes with these lags."""
    rows, chosen = np.flatnonzero(data.sample.reachable), data.sample.chosen
    assert chosen is not None
    return associate(data, rows, chosen[None, rows].astype(float), lags)


def covariates(data: ModelData) -> tuple[list[str], FloatArray]:
    """Return what the fit takes to be unmoved by treatment: its name in a message, and values."""
    info = data.parameters
    values = [data.controls[info.intercept :]]
    places = info.controls[info.intercept :] if len(values[0]) else ()
    names = [f"The control {info.names[i]}" for i in places]
    for part in data.parts:
        if part.moderated and part.newest == 0:
            names += [f"The moderator in {info.names[info.effects[i]]}" for i in part.columns]
            values.append(part.moderators)
    for cells in (x for x in data.absorbed if len(x.labels) <= FEW_CELLS):
        names += ["The grouping in absorb="] * len(cells.labels)
        values.append(cells.codes == np.arange(len(cells.labels))[:, None])
    return names, np.concatenate(values) if len(values) > 1 else values[0]


def selection_findings(data: ModelData) -> Iterator[Finding]:
    """Yield the tests that the fit calls for.

    A control or a subset is tested against the row's own flip, which nothing known before that
    flip can go with. Availability rightly follows earlier flips, so those only draw a note.
    """
    yield _missing(data)
    names, values = covariates(data)
    if not names and data.sample.chosen is None:
        return
    own = [pair for pair in lags_in_fit(data) if pair[1] == 0]
    if data.sample.chosen is not None:
        subset = moved_subset(data, own)
        yield Finding(
            "subset",
            subset.pvalue,
            lambda: (
                f"Being in the subset goes with {subset.flip}, so its rows are not comparable and "
                "the effects are biased. Keep every row under the treatment that was assigned, "
                "even if it was overridden or not taken. Rows that could never be treated need "
                "a p of 0."
            ),
        )
    if names:
        moved = associate(data, data.rows, values, own)
        yield Finding(
            "controls",
            moved.pvalue,
            lambda: (
                f"{names[moved.variable]} goes with {moved.flip}, so it takes up part of the "
                "effect and may even reverse it. Remove it: adjust only for what was known before "
                "the flip."
            ),
        )


def _missing(data: ModelData) -> Finding:
    sample, found = data.sample, Association(1.0, 0, "")
    if Dropped.NO_OUTCOME in sample.dropped or Dropped.NO_CONTROL in sample.dropped:
        eligible = sample.reachable & (True if sample.chosen is None else sample.chosen)
        for flips in data.flips.values():
            eligible &= True if flips.is_observed is None else flips.is_observed
        fitted = np.zeros(len(eligible))
        fitted[data.rows] = 1
        rows = np.flatnonzero(eligible)
        found = associate(data, rows, fitted[None, rows], lags_in_fit(data))
    return Finding(
        "missing outcomes",
        found.pvalue,
        lambda: (
            f"Whether {data.parameters.outcome} (or a control) is missing depends on {found.flip}, "
            "so the rows that remain are not comparable. Recover those values, or fill them in "
            "with the best and the worst plausible ones and compare the fits."
        ),
    )
