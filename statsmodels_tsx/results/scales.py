"""From `relative=`, `per=` and `received=` to a fit's effects on that scale."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from ..errors import Refused, flag, warn
from ..estimation.fit import Procedure
from ..estimation.ols import LeastSquares
from ..estimation.scales import Scaled
from ..inference.scales import (
    AsReceived,
    DeltaRelative,
    Scale,
    Solved,
    refuse_divisor_near_zero,
    why_no_percentage,
)
from .state import ResultsState, Source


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
