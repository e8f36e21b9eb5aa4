"""The facts that a design states once it is bound to rows. Other rooms read nothing else."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import (
    Array,
    BoolArray,
    FloatArray,
    IntArray,
    Rows,
    as_positions,
    take,
)
from .samplers import Groups, Sampler


@dataclass(frozen=True, eq=False)
class Assignment:
    """One treatment under its design: what was drawn, from what, and how to draw it again."""

    name: str
    observed: Array  # each row's arm number or dose; 0 where it is missing
    is_observed: BoolArray | None  # None if no treatment is missing
    arms: tuple[Any, ...]  # labels, the control first; empty for a dose
    moments: FloatArray  # each arm's probability, or the dose's mean and variance, by row
    flip_id: IntArray | None  # each row's flip; None if each row has its own
    sampler: Sampler | None  # None if the path cannot be redrawn
    description: str
    dependence_span: int  # how many consecutive flips of a unit are drawn together; 1 if none are
    independent_units: bool  # False if units share flips or compete for them
    adaptive: bool  # whether the probabilities followed the past

    @property
    def independent_in_time(self) -> bool:
        """Whether the flips of a unit are independent of each other."""
        return self.dependence_span == 1

    @property
    def groups(self) -> Groups | None:
        """The groups of flips in which the number treated is fixed, if there are any."""
        return self.sampler if isinstance(self.sampler, Groups) else None

    def flips_at(self, rows: Rows) -> IntArray:
        """Return the flip that covers each of these rows."""
        return as_positions(rows) if self.flip_id is None else self.flip_id[rows]

    def correlation(self, rows: Rows, others: Rows) -> FloatArray:
        """Return the correlation of the treatments in two lists of rows, pair by pair."""
        a, b = self.flips_at(rows), self.flips_at(others)
        return np.where(
            a == b, 1.0, 0.0 if self.sampler is None else self.sampler.correlation(a, b)
        )

    def spread(self, draws: Array) -> Array:
        """Return paths of flips as paths of rows."""
        return draws if self.flip_id is None else draws.take(self.flip_id, axis=-1)

    def mean(self, arm: int = 1) -> FloatArray:
        """Return the expectation of the dose, or of being in this arm."""
        return np.asarray(self.moments[arm if self.arms else 0])

    def variance(self, arm: int = 1) -> FloatArray:
        """Return the variance of the dose, or of being in this arm."""
        return self.mean(arm) * (1 - self.mean(arm)) if self.arms else np.asarray(self.moments[1])

    @cached_property
    def randomized_rows(self) -> IntArray:
        """One row for each flip that was seen and could have fallen otherwise."""
        rows = np.arange(len(self.observed))
        if self.is_observed is not None:
            rows = rows[self.is_observed]
        if self.flip_id is not None:
            rows = rows[np.unique(self.flip_id[rows], return_index=True)[1]]
        if self.arms and self.moments.max() == 1:
            rows = rows[np.broadcast_to(take(self.moments.max(axis=0), rows) < 1, len(rows))]
        return rows


@dataclass(frozen=True, eq=False)
class Pooling:
    """How the design covariance sums scores, and counts its degrees of freedom.

    The scores that are credited to one (cluster, position) are summed. Sums in different clusters
    are independent; those in one cluster enter the kernel at their distance in positions.
    """

    cluster: IntArray  # by timeline row
    position: IntArray
    noun: str  # what the summary calls a position
    length: int  # the flips of the longest unit, which set the default bandwidth; 0 for no kernel
    stride: int  # the flips in a position
    df_spent: int | None  # by the fit, out of the number of sums G; None for its rank
    corrected: bool  # whether the sums are of whole groups, and take the factor G / (G - 1)
    centred: bool = False  # whether they are of single flips, centred within the design's groups
