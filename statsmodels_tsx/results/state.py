"""Everything that a result holds, and how it is saved."""

from __future__ import annotations

import copy
import os
import pickle
import shutil
import uuid
from dataclasses import replace
from pathlib import Path, PosixPath, WindowsPath
from typing import Any

import numpy as np
from statsmodels.iolib.smpickle import load_pickle, save_pickle

from ..adjust.estimator import main_estimator
from ..arrays import FloatArray
from ..checks.design import Check, design_checks
from ..checks.doubts import find_warnings
from ..errors import Refused, flag
from ..fit.cov_types import CovOptions
from ..fit.effects import Effects
from ..fit.intervals import NO_INTERVAL
from ..fit.regressions import Estimator
from ..fit.run import Estimates, Fit, Procedure
from ..fit.scale import (
    DIFFERENCE,
    DeltaRelative,
    Levels,
    SolvedScale,
    refuse_divisor_near_zero,
    refuse_logarithm,
)
from ..fit.score import Shapes, has_score_test
from ..fit.trials import RiskRatios
from ..formula.problem import Problem
from ..records import cached_property, record
from ..terms.parameters import ParameterInfo
from ..terms.take import where_randomized
from .summary import Report, write_report

NO_DATA = "This needs the data, which remove_data() took. Fit the model again."


@record
class Source:
    """What it takes to run a fit again, on any scale."""

    problem: Problem
    estimator: Estimator
    cov_options: CovOptions

    @classmethod
    def of(cls, problem: Problem, cov_type: Any, cov_kwds: Any = None) -> Source:
        """Return the source of the main fit."""
        options = CovOptions.read(cov_type, cov_kwds, problem.groups)
        return cls(problem, main_estimator(problem.data), options)

    @cached_property
    def procedure(self) -> Procedure:
        """The estimator and its covariance on the problem's rows."""
        return Procedure(self.problem.data, self.estimator, self.cov_options)

    @cached_property
    def fit(self) -> Fit:
        """Its fit of the observed path."""
        return self.procedure.observed()

    def shapes(self, known: dict[bytes, FloatArray] | None = None) -> Shapes:
        """Return the score tests of its effects, given those that are known already."""
        return Shapes(lambda: self.fit, known or {})

    @cached_property
    def checks(self) -> list[Check]:
        """The design checks of that fit."""
        return design_checks(self.procedure, self.fit if self.estimator.is_main else None)

    def on_scale(self, relative: bool, per: Any = None, received: Any = None) -> Procedure:
        """Return the procedure for a percentage, a ratio or the treatment received, if asked."""
        if not relative and per is None and received is None:
            return self.procedure
        if not self.estimator.is_main:
            raise NotImplementedError(
                "Only the main fit is solved and redrawn on other scales, as per= and received= "
                "need. Use tsx.ols."
            )
        whole = self.problem.with_columns(per, received)
        data = where_randomized(whole)  # The other rows are in neither mean.
        name = per if per is None or isinstance(per, str) else "the divisor"
        scale = SolvedScale(relative, name, received is not None)
        scale.check(data)
        options = self.cov_options.take(whole.ever_randomized)
        return Procedure(data, main_estimator(data, scale), options)

    def conclude(
        self, use_t: Any = None, fit: Fit | None = None, checked: bool = True
    ) -> ResultsState:
        """Return the results, with the warnings of the checks for the caller to raise.

        `fit` stands in for the source's own if it has the controls among its parameters too.
        """
        data = self.problem.data
        parameters = self.estimator.parameters(data) if fit is None else data.parameters
        estimates = (fit or self.fit).estimates(self.problem.frame.index, use_t)
        warnings = find_warnings(self.problem, self.fit, self.checks) if checked else ()
        warnings += () if estimates.has_intervals else (NO_INTERVAL,)
        scored = estimates.has_intervals and has_score_test(self.fit)
        return ResultsState(
            parameters, estimates, warnings, self, self.shapes() if scored else None
        )


@record
class ResultsState:
    """A fit. The report and the levels are made when first read, unless they were stored."""

    parameters: ParameterInfo
    estimates: Estimates
    warnings: tuple[str, ...]
    source: Source | None
    shapes: Shapes | None  # None if the intervals are Student's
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
            source.problem,
            source.procedure,
            self.parameters,
            self.estimates,
            self.shapes is not None,
        )

    @cached_property
    def levels(self) -> Levels:
        """What the baseline of a total is computed from."""
        if self.stored_levels is not None:
            return self.stored_levels
        source = self.need_source()
        return source.estimator.levels(source.problem.data, self.estimates.params)

    @cached_property
    def _scales(self) -> dict[Any, Effects]:
        return {}

    def effects(self, relative: Any = False, per: Any = None, received: Any = None) -> Effects:
        """Return the effects on a scale, which is solved once if its columns are given by name."""
        key = flag(relative, "relative"), per, received
        if not all(x is None or isinstance(x, str) for x in key[1:]):
            return self._effects(*key)
        if key not in self._scales:
            self._scales[key] = self._effects(*key)
        return self._scales[key]

    def _effects(self, relative: bool, per: Any, received: Any) -> Effects:
        found, info, source = self.estimates, self.parameters, self.source
        own = found.params[info.effects], found.cov[np.ix_(info.effects, info.effects)]
        plain = Effects(info, *own, found.reference, self.levels, DIFFERENCE, self.shapes)
        if self.levels.log_ratios and per is None and received is None:
            data = None if source is None else source.problem.data
            plain = replace(plain, scale=RiskRatios(relative, levels=self.levels, data=data))
        if not relative and per is None and received is None:
            return plain
        for curve in (x for x in info.curves if x.weighted):
            raise Refused(
                f"The effects of {curve.term} are weighted by h, so no baseline follows from them. "
                "Fit without h for a relative or ratio effect."
            )
        if per is None and received is None and not (source and source.estimator.is_main):
            if self.levels.log_ratios:
                return plain
            refuse_logarithm(info.outcome)
            if source is not None:
                refuse_divisor_near_zero(source.problem.data.outcome, info.outcome)
            return replace(plain, scale=DeltaRelative(True, levels=self.levels))
        source = self.need_source()
        fit = source.on_scale(relative, per, received).observed()
        found = fit.estimates(source.problem.frame.index, found.reference.use_t)
        solved = fit.data.parameters, found.params, found.cov, found.reference
        shapes = Shapes(lambda: fit, {}) if found.has_intervals else None
        return Effects(*solved, self.levels, fit.procedure.estimator.scale, shapes, fit)

    @cached_property
    def with_controls(self) -> Effects:
        """The effects in the outcome's own units, among all the parameters."""
        return replace(self.effects(), params=self.estimates.params, cov=self.estimates.cov)

    def shapes_to_keep(self, without_data: bool) -> Shapes | None:
        """Return the score tests that a saved result holds."""
        if self.shapes is None or self.source is None:
            return self.shapes
        gradients = np.unique([x.gradient for x in self.effects().named_sums()], axis=0)
        return self.shapes.to_keep(gradients, without_data)

    def procedure(self, effects: Effects) -> Procedure:
        """Return the procedure that gave these effects."""
        return effects.fit.procedure if effects.fit else self.need_source().procedure

    def without_data(self) -> ResultsState:
        """Return the state with no row of data."""
        shapes = self.shapes_to_keep(without_data=True)
        return replace(
            self, source=None, shapes=shapes, stored_report=self.report, stored_levels=self.levels
        )


class Saving:
    """Saves whole or not at all. The package ``io`` decides what the pickle holds."""

    def save(self: Any, fname: Any, remove_data: bool = False) -> None:
        """Write the results to a file. If that fails, the old file and these results are intact.

        Parameters
        ----------
        fname : str, path or binary file
        remove_data : bool
            Save no row of data and, once the file is written, call `remove_data`.
        """
        saved = self
        if remove_data and self._state.source is not None:
            saved = copy.copy(self)
            saved.remove_data()
        local = isinstance(fname, (str, PosixPath, WindowsPath)) or not hasattr(fname, "open")
        named = local and isinstance(fname, (str, os.PathLike))
        if named and (os.path.isfile(fname) or not os.path.exists(fname)):
            _replace(Path(fname).resolve(), saved)
        else:  # An open file, a pipe, a device or a remote path cannot be renamed.
            save_pickle(saved, fname)
        if remove_data:
            self.remove_data()

    @classmethod
    def load(cls, fname: Any) -> Any:
        """Open saved results. It unpickles, so open only files that you trust."""
        return load_pickle(fname)


def _replace(target: Path, results: Any) -> None:
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with open(draft, "xb") as file:
            if target.exists():
                open(target, "ab").close()  # Renaming would overwrite a read-only file.
                shutil.copymode(target, draft)
            pickle.dump(results, file, protocol=5)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        error.filename = str(target)
        raise
    finally:
        draft.unlink(missing_ok=True)
