"""Everything that a result holds."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

from ..effects.parameters import ParameterInfo
from ..errors import Refused
from ..estimation.base import Estimator
from ..estimation.cov_types import CovOptions
from ..estimation.fit import Fit, Procedure
from ..formula.problem import Problem
from ..inference.scales import Scale
from ..inference.totals import Levels, measure_levels
from .report import Report, write_report

NO_DATA = "This needs the data, which remove_data() took. Fit the model again."


@dataclass(frozen=True, eq=False)
class Source:
    """What it takes to run a fit again."""

    problem: Problem
    estimator: Estimator
    cov_options: CovOptions

    @cached_property
    def procedure(self) -> Procedure:
        """The estimator and its covariance on the problem's rows."""
        return Procedure.of(self.problem.data, self.estimator, self.cov_options)


@dataclass(frozen=True, eq=False)
class ResultsState:
    """A fit. The report and the levels are made when first read, unless they were stored."""

    parameters: ParameterInfo
    fit: Fit
    warnings: tuple[str, ...]
    source: Source | None
    stored_report: Report | None = None
    stored_levels: Levels | None = None

    def need_source(self) -> Source:
        """Return the source, if the data has not been removed."""
        if self.source is None:
            raise Refused(NO_DATA)
        return self.source

    @cached_property
    def report(self) -> Report:
        """The head and the notes of the summary."""
        if self.stored_report is not None:
            return self.stored_report
        source = self.need_source()
        return write_report(
            source.problem.spec.formula, source.procedure, self.parameters, self.fit
        )

    @cached_property
    def levels(self) -> Levels:
        """What the baseline of a total is computed from."""
        return self.stored_levels or measure_levels(
            self.need_source().problem.data, self.parameters
        )

    @cached_property
    def scales(self) -> dict[tuple[bool, str | None, str | None], Scale]:
        """The effects on each scale that has been asked for."""
        return {}

    def without_data(self) -> ResultsState:
        """Return the state with no row of data."""
        return replace(self, source=None, stored_report=self.report, stored_levels=self.levels)
