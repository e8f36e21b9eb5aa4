"""The fit of the observed path, controls included."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from statsmodels.regression.linear_model import OLS

from ..arrays import BoolArray, FloatArray
from ..effects.model_data import ModelData
from ..errors import show
from ..linalg.controls import Controls
from ..linalg.solve import Projection, kurtosis, project, refuse_collinear, refuse_constant
from .cov_options import choose_sandwich, read_bandwidth, read_groups
from .covariance import Sandwich, adjust, place_scores
from .distributions import Reference


@dataclass(frozen=True, eq=False)
class Fit:
    """Estimates and their uncertainty. It holds no row of data."""

    params: FloatArray
    cov: FloatArray
    reference: Reference
    cov_type: str
    description: str
    cov_kwds: dict[str, Any]


@dataclass(frozen=True, eq=False)
class FitStatistics:
    """The sums behind R-squared and its kin."""

    n: int
    rank: int
    has_constant: bool
    normalized_cov: FloatArray
    ssr: float
    centered_tss: float
    uncentered_tss: float


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """The observed regression, in the basis of the net effect columns and the controls."""

    problem: ModelData
    projection: Projection
    kurtosis: FloatArray
    coefficients: FloatArray
    to_params: FloatArray  # from that basis to the formula's columns
    bread: FloatArray
    resid: FloatArray

    @property
    def rank(self) -> int:
        """The number of parameters and absorbed cells."""
        return self.projection.controls.rank + len(self.problem.parameters.effects)

    @property
    def basis(self) -> FloatArray:
        """The net effect columns, then the controls' basis."""
        return np.concatenate([self.projection.columns[0], self.projection.controls.basis])

    def statistics(self) -> FitStatistics:
        """Return the sums of squares."""
        y, has_constant = self.problem.outcome, self.projection.controls.has_constant
        inverse, centred = self.to_params @ self.bread @ self.to_params.T, y - y.mean()
        sums = (float(x @ x) for x in (self.resid, centred, y))
        return FitStatistics(len(y), self.rank, has_constant, inverse, *sums)


def least_squares(problem: ModelData, controls: Controls) -> LeastSquares:
    """Solve the observed regression, or say why it has no solution."""
    refuse_constant(problem)
    parameters, columns = problem.parameters, problem.columns(problem.observed)
    kurtoses = kurtosis(columns)
    projection = project(controls, columns)
    refuse_collinear(projection, parameters.effect_names)
    outcome = problem.outcome.copy()
    on_controls = controls.remove(outcome)[0]
    effects, resid = projection.regress(outcome)

    q, size = len(parameters.effects), len(parameters.names)
    to_params, bread = np.zeros((size, size)), np.eye(size)
    to_params[parameters.effects, :q] = np.eye(q)
    if size > q:
        back = np.hstack([-projection.loadings[0].T, np.eye(size - q)])
        to_params[parameters.controls] = np.linalg.solve(controls.triangle, back)
    bread[:q, :q] = projection.bread[0]
    coefficients = np.concatenate([effects[0], on_controls])
    return LeastSquares(problem, projection, kurtoses, coefficients, to_params, bread, resid[0])


def refuse_exact_fit(problem: ModelData, sandwich: Sandwich, exact: BoolArray) -> None:
    """Refuse an estimate that rests on one row or unit, whose residual is then always 0."""
    if not exact.any():
        return
    if sandwich.kind == "CR3":
        raise ValueError(
            "CR3 leaves out one unit at a time, but some column varies in one unit only, as a "
            "dummy for that unit does. Remove it, or keep the default covariance."
        )
    label = problem.frame.index[problem.positions[exact[0].argmax()]]
    raise ValueError(
        f"The row at index {show(label)} has leverage 1: an effect rests on that one flip, so its "
        "variance cannot be estimated. Use fewer lags, moderators or controls, or more data."
    )


def full_covariance(solved: LeastSquares, sandwich: Sandwich) -> FloatArray:
    """Return the covariance of all the parameters."""
    problem, projection = solved.problem, solved.projection
    (resid,), exact = adjust(sandwich, problem, projection, [solved.resid[None]])
    refuse_exact_fit(problem, sandwich, exact)
    q, scores = len(problem.parameters.effects), sandwich.blank(1, len(solved.bread))
    place_scores(sandwich, problem, problem.observed, projection.columns, resid[:, None], scores)
    for j, control in enumerate(projection.controls.basis, q):
        sandwich.place(control, resid, sandwich.target(problem, 0), scores[:, j])
    influence = solved.to_params @ solved.bread
    return symmetric(influence @ sandwich.meat(scores)[0] @ influence.T, sandwich.kind)


def symmetric(cov: FloatArray, kind: str) -> FloatArray:
    """Return the covariance without its rounding asymmetry, if its variances are not negative."""
    if not (cov.diagonal() >= -1e-12 * np.abs(cov).max()).all():
        raise ValueError(
            f"cov_type={kind!r} gave a negative variance with these cov_kwds. Use the Bartlett "
            "kernel, which cannot."
        )
    cov = (cov + cov.T) / 2
    np.fill_diagonal(cov, np.abs(cov.diagonal()))
    return cov


def _from_statsmodels(
    solved: LeastSquares, kind: str, kwds: dict[str, Any]
) -> tuple[FloatArray, float]:
    """Return one of statsmodels' other covariances, and its degrees of freedom."""
    problem, line, kwds = solved.problem, solved.problem.timeline, dict(kwds)
    if problem.cells is not None and kind.startswith("cluster"):
        raise ValueError(f"cov_type={kind!r} cannot refit absorbed cells. Use C(...) dummies.")
    for key in ("groups", "time"):
        if kwds.get(key) is not None:
            kwds[key] = read_groups(problem, kwds[key], key)
    if kind.startswith("hac"):
        kwds["maxlags"] = read_bandwidth(kwds, line.longest)
    if kind == "hac-groupsum":
        kwds.setdefault("time", np.unique(line.period[problem.rows], return_inverse=True)[1])
    elif kind not in ("nonrobust", "fixed scale") and "time" not in kwds:
        kwds.setdefault("groups", np.unique(line.unit[problem.rows], return_inverse=True)[1])
    basis = solved.basis.T
    model = OLS(basis @ solved.coefficients + solved.resid, basis, hasconst=False)
    model.df_resid = problem.n - solved.rank
    try:
        fitted = model.fit(cov_type=kind, cov_kwds=kwds)
    except (ValueError, KeyError, ZeroDivisionError) as error:
        raise ValueError(
            f"statsmodels cannot compute cov_type={kind!r} here ({error}). Keep the default."
        ) from error
    cov = solved.to_params @ fitted.cov_params() @ solved.to_params.T
    return symmetric(cov, kind), float(getattr(fitted, "df_resid_inference", model.df_resid))


def make_fit(
    params: FloatArray, cov: FloatArray, df: float, sandwich: Sandwich | None, kind: str, use_t: Any
) -> Fit:
    """Return the record of a fit, with the reference distribution of its covariance."""
    if use_t not in (None, True, False):
        raise ValueError(f"use_t must be True, False or None; got {show(use_t)}.")
    if use_t is None:
        use_t = kind in ("design", "cluster", "CR3", "nonrobust") or kind.startswith("cluster")
    if use_t and not df > 0:
        raise ValueError(
            f"Too few flips: cov_type={kind!r} is left with no degrees of freedom. Use fewer lags "
            "or controls, or more data."
        )
    description = kind if sandwich is None else sandwich.description
    kwds: dict[str, Any] = {"description": f"Covariance: {description}."}
    if sandwich is not None and kind in ("design", "HAC"):
        kwds["maxlags"] = sandwich.bandwidth
    return Fit(
        params, cov, Reference(float(df), bool(use_t), kind == "design"), kind, description, kwds
    )


def fit_ols(
    solved: LeastSquares, kind: str, kwds: dict[str, Any], use_t: Any
) -> tuple[Fit, Sandwich | None]:
    """Return the fit with this covariance, and the recipe that made it."""
    problem = solved.problem
    sandwich = choose_sandwich(problem, kind, kwds, solved.rank)
    if sandwich is None:
        cov, df = _from_statsmodels(solved, kind, kwds)
    else:
        cov = full_covariance(solved, sandwich)
        q = len(problem.parameters.effects)
        df = sandwich.degrees_of_freedom(problem.n, q, solved.rank, solved.kurtosis)[0]
    return make_fit(
        solved.to_params @ solved.coefficients, cov, df, sandwich, kind, use_t
    ), sandwich
