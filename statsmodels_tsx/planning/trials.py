"""Simulated experiments on a history, each fitted as the real one will be."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from scipy import special

from ..arrays import FloatArray
from ..effects.columns import Paths
from ..effects.parameters import ImpulseResponse
from ..errors import Refused
from ..estimation.fit import Procedure
from ..formula.problem import Problem
from ..inference.batches import batch_size, cut
from ..inference.redraws import draw_paths, samplers_of
from .assumed import AssumedEffects, Outcomes
from .inputs import uses_outcome
from .staging import BASELINE, Experiment

NORMAL = 1e9  # degrees of freedom at which Student's t is the normal


@dataclass(frozen=True, eq=False)
class Trials:
    """The totals of the experiments that gave an interval; log ratios on a relative scale.

    Each is fitted at one scale of the effects, and may come with its change up to a second. That
    line gives other scales: exactly if the outcome and the fit are linear, and else nearby.
    """

    scales: FloatArray  # experiments by scales, like the estimates
    estimates: FloatArray
    cov: FloatArray
    df: FloatArray
    total: FloatArray  # of the effects at scale 1
    departure: FloatArray  # from that, of what the interval should cover

    @classmethod
    def join(cls, parts: Sequence[Trials]) -> Trials:
        """Return the experiments of all the parts."""
        return cls(*(np.concatenate([getattr(x, y.name) for x in parts]) for y in fields(cls)))

    def at(self, scale: float) -> tuple[FloatArray, FloatArray]:
        """Return the estimates and their standard errors."""
        first, *others = self.scales[0]
        weights = np.array([1, *((scale - first) / (other - first) for other in others)])
        return self.estimates @ weights, np.sqrt(np.maximum(self.cov @ weights @ weights, 0))

    def critical(self, alpha: float) -> FloatArray:
        """Return each experiment's two-sided critical value."""
        return -special.stdtrit(self.df, alpha / 2)


@dataclass(frozen=True, eq=False)
class Simulator:
    """Runs simulated experiments on one set of rows."""

    experiment: Experiment
    problem: Problem
    assumed: AssumedEffects

    @cached_property
    def procedure(self) -> Procedure:
        """The analysis, on the rows without any effect."""
        return self.experiment.inputs.procedure(self.problem)

    @cached_property
    def curve(self) -> ImpulseResponse:
        """The effects whose total is tested."""
        return self.procedure.data.parameters.curve(self.assumed.term)

    @cached_property
    def outcomes(self) -> Outcomes:
        """What each path would make of the outcome."""
        data, inputs, copies = self.procedure.data, self.experiment.inputs, self.experiment.copies
        return Outcomes(
            data,
            self.assumed.on_rows(data, self.experiment.rows),
            self.curve.members,
            self.assumed.sd,
            inputs.relative,
            None if inputs.per is None else self.problem.other_outcome(inputs.per, "per"),
            0.0 if copies is None else copies.lost_noise(self.procedure, self.curve.treatment),
        )

    @cached_property
    def _fixed(self) -> Procedure:
        """The analysis with any baseline of ``adjust=`` learnt once, from the untreated rows."""
        data, rows = self.procedure.data, self.experiment.inputs.history
        outcome = data.outcome_all_rows + self.outcomes.more_noise
        if BASELINE in rows:  # The past forecasts what the calendar and the other units leave.
            outcome = outcome - rows[BASELINE].to_numpy()[data.timeline.order]
        return self.procedure.for_redraws(outcome)

    def run(self, draws: range, scales: Sequence[float], rng: np.random.Generator) -> Trials:
        """Return the draws that give an interval."""
        procedure, data, parts = self._fixed, self.procedure.data, []
        samplers, feedback = samplers_of(data, list(data.flips)), uses_outcome(self.problem)
        size = 1 if feedback else batch_size(data.n * len(data.parameters.effects))
        relative, change = self.outcomes.relative, np.eye(len(scales))
        change[1:, 0] -= relative
        for batch in cut(draws, size):
            paths = draw_paths(data, samplers, rng, len(batch))
            outcomes, departure = self.outcomes.draw(paths, scales, rng)
            if feedback:
                procedure = self.experiment.inputs.procedure(self._treated(outcomes[0][0]))
            if not relative:  # A linear estimator takes a further outcome as a change to the first.
                outcomes[1:] = [y - outcomes[0] for y in outcomes[1:]]
            solution, cov, usable = procedure.run(paths, outcomes)
            df = procedure.covariance.degrees_of_freedom(procedure.data, solution)
            df = df if procedure.covariance.use_t else np.full(len(df), NORMAL)
            params = solution.params.reshape(len(batch), len(scales), -1)
            with np.errstate(all="ignore"):
                totals, slopes = self._totals(paths, outcomes, params)
                totals = totals @ change.T
            cov = cov.reshape(*params.shape, *params.shape[1:])
            cov = change @ np.einsum("bip,bipjq,bjq->bij", slopes, cov, slopes) @ change.T
            kept = usable & procedure.estimator.accepts(data, paths) & (df > 1e-6)
            kept &= np.isfinite(totals).all(axis=1)
            departure *= not procedure.covariance.for_population
            total, at = np.full(len(batch), self.outcomes.total), np.tile(scales, (len(batch), 1))
            parts.append(Trials(*(x[kept] for x in (at, totals, cov, df, total, departure))))
        return Trials.join(parts)

    @cached_property
    def _change(self) -> FloatArray:
        """How each effect column changes in each row, from always off to on wherever possible."""
        data, names = self.procedure.data, {step.name for step in self.curve.steps}
        change = np.zeros((len(data.parameters.effects), data.n))
        for part in data.parts:
            if len(part.product) == 1 and part.product[0][0].name(part.newest) in names:
                swing = data.lagged.multiply(part.product, lambda x: x.swing)
                change[list(part.columns)] = part.moderators * swing
        return change

    @cached_property
    def _weights(self) -> FloatArray | None:
        """The weights of the total, if it is linear in the effects."""
        data, outcomes = self.procedure.data, self.outcomes
        if outcomes.relative:
            return None if np.ptp(self._change, axis=1).any() else self._change[:, 0]
        if outcomes.divisor is None:
            return self.curve.total()
        return np.asarray(np.average(self._change, axis=1, weights=outcomes.divisor[data.rows]))

    def _totals(
        self, paths: Paths, outcomes: list[FloatArray], params: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return what ``total_effect`` finds, and its gradient, by path and scale."""
        if self._weights is not None:
            return params @ self._weights, np.broadcast_to(self._weights, params.shape)
        data, flips = self.procedure.data, self.procedure.data.flips[self.curve.treatment]
        certain = flips.moments[0] == 0 if flips.arms else False
        received = data.centred(paths) - data.centred(
            {**paths, flips.name: paths[flips.name] * certain}
        )
        off = np.stack([y[:, data.rows] for y in outcomes], axis=1) * np.exp(-params @ received)
        on = off * np.exp(params @ self._change)
        totals = np.log(on.sum(axis=-1) / off.sum(axis=-1))
        on, off = (x / x.sum(axis=-1, keepdims=True) for x in (on, off))
        return totals, on @ self._change.T + (off - on) @ received.swapaxes(1, 2)

    def _treated(self, outcome: FloatArray) -> Problem:
        """Return the problem whose lags of the outcome hold the effects too."""
        inputs, name = self.experiment.inputs, self.problem.data.parameters.outcome
        if name not in inputs.history:
            raise Refused(
                f"The effects are added to {name}, but a control is made from its raw values. Make "
                "that outcome a column of its own, and lag the column."
            )
        column = np.full(len(inputs.history), np.nan)
        column[self.problem.data.timeline.order] = outcome
        return inputs.problem(inputs.history.assign(**{name: column}))
