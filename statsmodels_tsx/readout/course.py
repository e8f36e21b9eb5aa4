"""One metric, followed from look to look."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from ..analyses.metrics import MetricFit, fit_metric
from ..analyses.walk import Walk
from ..errors import Refused
from ..events.metric import Metric
from ..fit.intervals import Pivot
from ..formula.inputs import Inputs
from .record import GOAL, GUARDRAIL, REPORTED


@dataclass(eq=False)
class Course:
    """A metric's totals at the looks so far, on the scale of its verdict, and its latest fit."""

    name: str
    metric: Metric
    inputs: Inputs  # with the metric as the outcome
    terms: list[Any]  # of the treated arms
    totals: list[dict[Any, Pivot]] = field(default_factory=list)  # by look; an arm may lack one
    # By look, 1 if a positive total is good and -1 if it is bad. A rise of a negative baseline is
    # a negative share, so this can depend on the data.
    signs: list[int] = field(default_factory=list)
    fit: MetricFit | None = None
    refusal: str | None = None  # why the latest look lacks a total

    @property
    def role(self) -> str:
        """The metric's part in the decision."""
        if self.metric.better is None:
            return REPORTED
        return GOAL if self.metric.margin is None else GUARDRAIL

    @property
    def is_relative(self) -> bool:
        """Whether it is judged as a share of its baseline."""
        return self.metric._margin is not None and self.metric._margin.relative

    @property
    def margin(self) -> float:
        """The harm that is tolerated; none for a goal."""
        return 0.0 if self.metric._margin is None else self.metric._margin.size

    @property
    def direction(self) -> int:
        """1 if a rise in the metric's own units is good, and -1 if it is bad."""
        return -1 if self.metric.better == "lower" else 1

    def take(self, walk: Walk, look: int, checked: bool) -> None:
        """Fit the next look, with the design's checks if it is `checked`."""
        self.fit, self.refusal = None, None
        self.totals.append({})
        self.signs.append(self.direction)
        try:
            seen = walk.so_far(self.inputs, look)
            self.fit = fit = fit_metric(seen, self.name, self.metric, checked=checked)
        except Refused as error:
            self.refusal = str(error)
            return
        for term in self.terms:
            try:
                total = fit.total(term, self.is_relative)
            except Refused as error:
                self.refusal = str(error)
                continue
            self.totals[-1][term] = total.pivot
            if self.is_relative and total.baseline < 0:
                self.signs[-1] = -self.direction
