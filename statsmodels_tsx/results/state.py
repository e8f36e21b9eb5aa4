"""Everything that a result holds, and how it is saved."""

from __future__ import annotations

import copy
import functools
import os
import pickle
import shutil
import uuid
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from statsmodels.iolib.smpickle import load_pickle, save_pickle

from ..errors import Refused, flag, warn
from ..fit.cov_types import CovOptions
from ..fit.effects import (
    AsReceived,
    DeltaRelative,
    Levels,
    Scale,
    Solved,
    measure_levels,
    refuse_divisor_near_zero,
    why_no_percentage,
)
from ..fit.regressions import Estimator, LeastSquares
from ..fit.run import Fit, Procedure
from ..fit.scale import Scaled
from ..formula.problem import Problem
from ..terms.parameters import ParameterInfo
from .summary import Report, write_report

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


def on_scale(state: ResultsState, relative: Any, per: Any, received: Any = None) -> Scale:
    """Return the effects in the outcome's units, as a percentage, on a ratio, or as received."""
    fit, info, relative = state.fit, state.parameters, flag(relative, "relative")
    places, source = info.effects, state.source
    effects = info, fit.params[places], fit.cov[places[:, None], places], fit.reference
    solved_only = per is not None or received is not None
    if not relative and not solved_only:
        return Scale(*effects, state.levels)
    for curve in info.curves:
        if curve.weighted:
            raise Refused(
                f"The effects of {curve.term} are weighted by h, so no baseline follows from them. "
                "Fit without h for a relative or ratio effect."
            )
    if solved_only and type(state.need_source().estimator) is not LeastSquares:
        raise NotImplementedError(
            "per= and received= are given by the main fit alone. Use tsx.ols."
        )
    if source is not None and type(source.estimator) is LeastSquares:
        scale: Scale = _solve(source, relative, per, received, fit.reference.use_t)
    else:
        if source is not None:
            refuse_divisor_near_zero(source.problem.data.outcome, info.outcome)
        scale = DeltaRelative(*effects, state.levels, relative=True)
    if (
        relative
        and state.levels.mean * (scale.divisor.sum() if isinstance(scale, Solved) else 1) < 0
    ):
        warn(
            f"The baseline of {scale.outcome} is negative, so a rise is a negative share. Leave "
            "relative= out, for the outcome's own units."
        )
    return scale


def scaled_procedure(source: Source, relative: bool, per: Any, received: Any = None) -> Procedure:
    """Return the main estimator and the source's covariance on another scale."""
    problem, data, options = source.problem, source.problem.data, source.cov_options
    divisor = None if per is None else problem.other_outcome(per, "per")
    # A row in which no lag was randomized is in neither mean.
    keep = np.zeros(data.n, dtype=bool)
    for part in data.parts:
        keep |= data.lagged.multiply(part.product, lambda x: x.is_randomized) > 0
    if not keep.all():
        data, options = data.restrict(keep), options.restrict(keep)
    if divisor is not None:
        refuse_divisor_near_zero(divisor[data.rows], per if isinstance(per, str) else "per")
    if relative:
        refuse_divisor_near_zero(data.outcome, data.parameters.outcome)
    earlier = None if per is None else problem.earlier_divisor(per)
    given = {} if received is None else problem.treatment_given(received)
    return Procedure.of(
        data, Scaled(relative, divisor, problem.spec.numeric_controls(), given, earlier), options
    )


def _solve(source: Source, relative: bool, per: Any, received: Any, use_t: bool) -> Solved:
    procedure = scaled_procedure(source, relative, per, received)
    data, estimator = procedure.data, procedure.estimator
    assert isinstance(estimator, Scaled)
    if received is not None and not procedure.covariance.batched:
        raise Refused(
            f"received= does not work with cov_type={procedure.cov_type!r}. Use the default."
        )
    solution = estimator.solve(data, data.observed, [data.outcome_all_rows])
    if not solution.usable[0]:
        if received is not None:
            raise Refused(
                "No effect of the treatment in received= fits: assignment barely moves it, or an "
                "arm has no events. Check that column, or leave received= out."
            )
        if relative:
            raise why_no_percentage(data)
        raise Refused("The divisor in per= is 0 throughout an arm. Check its column.")
    fit = procedure.fit(solution, source.problem.frame.index, use_t)
    make: Any = Solved if received is None else functools.partial(AsReceived, solution=solution)
    return make(
        data.parameters,
        fit.params,
        fit.cov,
        fit.reference,
        relative=relative,
        divisor_name=None if per is None else per if isinstance(per, str) else "the divisor",
        procedure=procedure,
        divisor=np.ones(data.n) if estimator.divisor is None else estimator.divisor[data.rows],
        given=estimator.received,
    )


class Saving:
    """Saves whole or not at all. The package's io room decides what the pickle holds."""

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
        if isinstance(fname, (str, os.PathLike)) and (
            os.path.isfile(fname) or not os.path.exists(fname)
        ):
            _replace(Path(fname).resolve(), saved)
        else:  # An open file, a pipe or a device cannot be renamed.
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
