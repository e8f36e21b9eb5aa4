"""Simulated experiments on a history, each fitted as the real one will be."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..arrays import FloatArray
from ..data.table import as_frame
from ..effects.columns import Paths
from ..effects.model_data import ModelData
from ..effects.parameters import ImpulseResponse
from ..errors import flag, show, show_all
from ..estimation.cov_types import CovOptions
from ..estimation.fit import Procedure
from ..estimation.ols import LeastSquares
from ..formula.arguments import Options
from ..formula.build import build_problem
from ..formula.evaluate import find_treatments
from ..formula.parse import parse
from ..formula.problem import Problem
from ..formula.treatments import UNDRAWN
from ..inference.batches import batch_size, cut
from ..inference.redraws import draw_paths, samplers_of

NORMAL = 1e9  # degrees of freedom at which Student's t is the normal


@dataclass(frozen=True, eq=False)
class PlanInputs:
    """A formula and a design on a history that holds no treatment."""

    formula: str
    history: pd.DataFrame
    scope: dict[str, Any]
    options: Options

    @classmethod
    def of(cls, formula: str, history: Any, scope: Any, options: Options) -> PlanInputs:
        """Return the setting, with any treatment column of the history set aside."""
        parsed, frame = parse(formula), as_frame(history, "history")
        treatments = find_treatments(parsed, scope)
        for name in treatments:
            if name not in parsed.variables:
                raise ValueError(
                    f"The treatment {show(name)} is an expression, but planning draws it. Give it "
                    "a plain name, as in lags(Z, 4)."
                )
        functions = [name for factor in parsed.factors.values() for name in factor.functions]
        names = {name: scope[name] for name in [*parsed.variables, *functions] if name in scope}
        names = {name: x for name, x in names.items() if name not in frame or name in functions}
        names.update(dict.fromkeys(treatments, UNDRAWN))
        return cls(formula, frame.drop(columns=treatments, errors="ignore"), names, options)

    def problem(self, history: pd.DataFrame | None = None) -> Problem:
        """Return the problem on the history, or on a changed copy of it."""
        return build_problem(
            self.formula, self.history if history is None else history, self.scope, self.options
        )


@dataclass(frozen=True, eq=False)
class AssumedEffects:
    """The effects that are added to the history, and the total that is tested."""

    effects: dict[str, FloatArray]  # by treatment, arm or spillover
    term: Any
    relative: bool

    @classmethod
    def of(cls, data: ModelData, effects: Any, term: Any, relative: bool) -> AssumedEffects:
        """Read `effects`: a list by lag, or a dict of such lists."""
        parameters = data.parameters
        curve = parameters.curve(term)
        given = effects if isinstance(effects, Mapping) else {curve.members[0]: effects}
        read = {}
        for name, values in given.items():
            try:
                array = np.atleast_1d(np.array(values, dtype=float))
            except (TypeError, ValueError):
                array = np.array([np.nan])
            if array.ndim > 1 or not len(array) or not np.isfinite(array).all():
                raise ValueError(
                    f"effects must list the effect at lags 0, 1, ...; got {show(values)}."
                )
            read[parameters.resolve(name)] = array
        unknown = [x for x in read if x in data.flips and len(data.flips[x].arms) > 2]
        if unknown:
            raise ValueError(
                f"effects must name an arm of {unknown[0]}: "
                f"{show_all(c.term for c in parameters.curves)}."
            )
        if curve.weighted:
            raise ValueError("An effect weighted by h has no planned total. Plan without h.")
        return cls(read, term, flag(relative, "relative"))

    def total(self, curve: ImpulseResponse) -> float:
        """Return the sum of the effects that the tested total should find."""
        return float(sum(x.sum() for name, x in self.effects.items() if name in curve.members))

    def baseline(self, data: ModelData) -> float:
        """Return the mean outcome of the rows that the tested effects reach."""
        curve, line, levels, shares = data.parameters.curve(self.term), data.timeline, [], []
        ztildes = {c.curve: c for part in data.parts for c, _ in part.product}
        for name in self.effects.keys() & curve.members:
            live = np.broadcast_to(ztildes[name].is_randomized, len(line))
            for k, effect in enumerate(self.effects[name][: data.parameters.last_lag + 1]):
                reached = line.shift(live, k)[data.rows]
                if effect and reached.any():
                    levels.append(reached @ data.outcome / reached.sum())
                    shares.append(effect)
        return float(np.average(levels, weights=shares) if sum(shares) else data.outcome.mean())

    def lift(self, data: ModelData, paths: Paths) -> FloatArray:
        """Return what the treatment adds to each row of the timeline. Absent periods are off."""
        line, ztildes = (
            data.timeline,
            {c.label: c for x in data.parts for c, _ in x.product},
        )
        lift = np.zeros((len(next(iter(paths.values()))), len(line)))
        for name, effects in self.effects.items():
            source = None if name in paths else ztildes[name]
            level = paths[name] if source is None else source.level(paths[source.flips.name])
            level = level.astype(float)
            for k in np.flatnonzero(effects[: line.span]).tolist():
                lift += effects[k] * line.shift(level, k)
        return lift * data.outcome_all_rows if self.relative else lift


@dataclass(frozen=True, eq=False)
class Trials:
    """Each simulated experiment's total, as a line in the scale of the effects.

    The estimate is a + s b, and its variance aa + 2 s ab + s^2 bb.
    """

    terms: FloatArray  # a, b, aa, ab, bb and the degrees of freedom, by experiment

    def at(self, scale: float) -> tuple[FloatArray, FloatArray]:
        """Return the estimates and their standard errors."""
        a, b, aa, ab, bb, _ = self.terms
        return a + scale * b, np.sqrt(np.maximum(aa + scale * (2 * ab + scale * bb), 0))

    def critical(self, alpha: float) -> FloatArray:
        """Return each experiment's two-sided critical value."""
        return -special.stdtrit(self.terms[-1], alpha / 2)


@dataclass(frozen=True, eq=False)
class Simulator:
    """Runs simulated experiments on one history."""

    inputs: PlanInputs
    assumed: AssumedEffects
    noise: float  # the factor on the history's residuals
    cov_type: str
    scale: float  # of the effects, in controls that are made from the outcome

    @cached_property
    def problem(self) -> Problem:
        """The problem on the history as it is."""
        return self.inputs.problem()

    def run(self, draws: range, rng: np.random.Generator) -> FloatArray:
        """Return the terms of `Trials` for the draws that a fit accepts."""
        data, procedure = self.problem.data, self._procedure(self.problem)
        samplers, feedback, found = (
            samplers_of(data, list(data.flips)),
            uses_outcome(self.problem),
            [],
        )
        weights = np.kron(np.eye(2), data.parameters.curve(self.assumed.term).total())
        untreated = data.outcome_all_rows * self.noise
        for batch in cut(
            draws, 1 if feedback else batch_size(data.n * len(data.parameters.effects))
        ):
            paths = draw_paths(data, samplers, rng, len(batch))
            lift = self.assumed.lift(data, paths)
            if feedback:
                procedure = self._procedure(self._treated(lift[0]))
            solution, cov, usable = procedure.run(paths, [untreated, lift])
            cov = weights @ cov @ weights.T
            df = procedure.covariance.degrees_of_freedom(procedure.data, solution)
            df = df if procedure.covariance.use_t else np.full(len(df), NORMAL)
            terms = np.array(
                [*(weights @ solution.params.T), cov[:, 0, 0], cov[:, 0, 1], cov[:, 1, 1], df]
            )
            found.append(terms[:, usable & procedure.estimator.accepts(data, paths) & (df > 0)])
        return np.hstack(found)

    def _procedure(self, problem: Problem) -> Procedure:
        options = CovOptions.read(self.cov_type, None, problem.groups)
        return Procedure.of(problem.data, LeastSquares(), options)

    def _treated(self, lift: FloatArray) -> Problem:
        """Return the problem whose lags of the outcome hold the effects too."""
        history, name = self.inputs.history, self.problem.data.parameters.outcome
        if name not in history:
            raise ValueError(
                f"The effects are added to {name}, but a control is made from its raw values. Make "
                "that outcome a column of its own, and lag the column."
            )
        outcome = np.full(len(history), np.nan)
        outcome[self.problem.data.timeline.order] = (
            self.problem.data.outcome_all_rows + self.scale * lift
        )
        return self.inputs.problem(history.assign(**{name: outcome}))


def uses_outcome(problem: Problem) -> bool:
    """Return whether a control or moderator is made from the outcome."""
    formula = parse(problem.spec.formula)
    outcome = {x.name for x in formula.factors[formula.outcome].uses if x.name in problem.frame}
    return bool(outcome) and outcome <= {name for name, _ in problem.spec.reads}
