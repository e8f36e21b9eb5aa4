"""Formats 2 and 3, which docs/formats.rst sets out: today's objects as plain records, and back.

The keys are the format's, and never change. A new key needs a default, which older files then get.
"""

from __future__ import annotations

import inspect
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from .. import designs
from .._compat import unwrap
from ..adjust.estimator import main_estimator
from ..analyses.lag_selection import LagSelection
from ..analyses.monitor import Progress
from ..data.calendar import Clock
from ..data.timeline import Timeline
from ..designs.base import Assignment, Pooling
from ..designs.samplers import Coins, DealtPaths, Doses, FixedCounts, ListedPaths, Sampler, Strata
from ..designs.sequences import presumed_control
from ..errors import Refused
from ..fit.cov_types import CovOptions
from ..fit.intervals import Estimate, Reference
from ..fit.regressions import Estimator, LeastSquares, LocalProjections, Marginal, Weighted
from ..fit.run import Estimates
from ..fit.scale import Levels
from ..fit.score import Shapes
from ..fit.trials import EMEE, WCLS
from ..fit.weighting import HorvitzThompson, MethodOfMoments, Sustained
from ..formula.build import describe_parameters
from ..formula.coding import ColumnSpec, FactorColumn
from ..formula.problem import ModelSpec, Problem, numeric_controls
from ..inference.randomization import RandomizationTest
from ..inference.units import UnitEffects
from ..planning.power import Comparison, Detectable, Power, SampleSize
from ..results.effects import EstimatorResults
from ..results.horizons import Horizons
from ..results.inherited import FitStatistics, LazyData
from ..results.model import DesignOLS, EstimatorModel
from ..results.ols import DesignOLSResults, DesignOLSResultsWrapper
from ..results.state import ResultsState, Source
from ..results.summary import Report
from ..terms.adjustment import Adjustment, History
from ..terms.columns import LagProduct, group_parts
from ..terms.model_data import Cells, Dropped, ModelData, Sample, lag_rows
from ..terms.normalized import Arm, Exposure, NormalizedTreatment, Spillover
from ..terms.parameters import Estimand, ImpulseResponse, LagWeights, ParameterInfo, Span
from .values import encode

State = dict[str, Any]
FITS = (DesignOLS, EstimatorModel, DesignOLSResults, DesignOLSResultsWrapper, EstimatorResults)
# These are saved as the arguments of their constructors.
OBJECTS: dict[str, Any] = {
    "Adaptive": designs.Adaptive,
    "Balanced": designs.Balanced,
    "Bernoulli": designs.Bernoulli,
    "Blocked": designs.Blocked,
    "Comparison": Comparison,
    "Continuous": designs.Continuous,
    "Detectable": Detectable,
    "Estimate": Estimate,
    "Horizons": Horizons,
    "LagSelection": LagSelection,
    "Power": Power,
    "Progress": Progress,
    "RandomizationTest": RandomizationTest,
    "Reference": Reference,
    "RegularSwitchback": designs.RegularSwitchback,
    "SampleSize": SampleSize,
    "Sequences": designs.Sequences,
    "Stratified": designs.Stratified,
    "UnitEffects": UnitEffects,
}


def _refuse(*args: Any, **kwargs: Any) -> NoReturn:
    raise Refused(
        "This needs a part of the fit that was not saved: a design or an estimator of your own, or "
        "the settings of tsx.estimators in a file of release 0.1.0. Fit the model again."
    )


class _UnsavedSampler(Sampler):
    draw = correlation = _refuse
    inflation = property(_refuse)


class _UnsavedEstimator(Estimator):
    name = "an estimator that was not saved"
    solve = covariance = _refuse


# The classes between which a record's "kind" chooses.
_ESTIMATORS: dict[str, type] = {
    "ols": LeastSquares,
    "wls": Weighted,
    "marginal": Marginal,
    "local_projections": LocalProjections,
    "horvitz_thompson": HorvitzThompson,
    "sustained": Sustained,
    "method_of_moments": MethodOfMoments,
    "wcls": WCLS,
    "emee": EMEE,
    "unsaved": _UnsavedEstimator,
}
_SAMPLERS: dict[str, type] = {
    "coins": Coins,
    "fixed_counts": FixedCounts,
    "strata": Strata,
    "listed_paths": ListedPaths,
    "dealt_paths": DealtPaths,
    "doses": Doses,
    "none": type(None),
    "unsaved": _UnsavedSampler,
}
_NORMALIZED: dict[str, type] = {
    "plain": NormalizedTreatment,
    "arm": Arm,
    "exposure": Exposure,
    "spillover": Spillover,
}
_DROPPED = {
    "blank": Dropped.BLANK,
    "subset": Dropped.OUTSIDE_SUBSET,
    "treatment": Dropped.NO_TREATMENT,
    "lag": Dropped.NO_LAG,
    "outcome": Dropped.NO_OUTCOME,
    "control": Dropped.NO_CONTROL,
    "history": Dropped.NO_EARLIER_OUTCOME,
    "alone": Dropped.ALONE,
}
# The keys that hold one attribute as it is: "key", or "key=attribute" if their names differ.
_KEYS: dict[type, str] = {
    Adjustment: "asked origin clock_changes covariates",
    Arm: "label curve h is_observed arm",
    Assignment: "name observed is_observed arms moments flip=flip_id description "
    "dependence_span independent_units adaptive centre",
    Cells: "name codes labels unfitted by_design pooled clashed",
    Clock: "calendar step",
    Coins: "probabilities n_flips",
    ColumnSpec: "name term effects=ztildes",
    DealtPaths: "listed chances unit step dealt",
    Doses: "distribution=dist n_flips",
    EMEE: "numerator",
    Exposure: "label curve h is_observed span threshold table",
    FactorColumn: "code column by_level lag",
    Estimates: "params cov cov_type cov_kwds description",
    FitStatistics: "n rank has_constant normalized_cov ssr centered_tss uncentered_tss",
    FixedCounts: "group position size treated",
    History: "unit period outcome positions supplied",
    HorvitzThompson: "step",
    ImpulseResponse: "members treatment refusal weighted moderated",
    LagProduct: "moderators columns",
    LagWeights: "name first last weights in_mean",
    Levels: "mean_outcome=mean mean_exposure log_ratios risk_ratios",
    ListedPaths: "listed chances unit step",
    LocalProjections: "outcome_lags",
    MethodOfMoments: "circular",
    ModelData: "outcome=outcome_all_rows controls groupings safe_outcome_lag idle_controls "
    "clashing_terms controls_at_flips guards_extreme_p",
    ModelSpec: "arguments given_as_arrays=unportable reads depth",
    NormalizedTreatment: "label curve h is_observed",
    ParameterInfo: "outcome names effects terms rescaling intercept",
    Pooling: "cluster position noun length stride df_spent corrected centred",
    Reference: "df use_t hotelling",
    Report: "facts notes",
    Sample: "rows supplied has_lags=reachable subset=chosen",
    Shapes: "basis lattice",
    Span: "treatment curve arm first last",
    Spillover: "label curve h is_observed starts sources",
    Strata: "group position size probabilities",
    Timeline: "order unit period units aligned",
    WCLS: "numerator",
}


def _attributes(cls: type) -> State:
    return {x.split("=")[0]: x.split("=")[-1] for x in _KEYS.get(cls, "").split()}


def _record(*things: Any, **more: Any) -> State:
    """Return the listed attributes of these objects, and more, as one record."""
    return {k: getattr(x, name) for x in things for k, name in _attributes(type(x)).items()} | more


def _make(cls: type, record: State, **more: Any) -> Any:
    """Return an object with its listed attributes from the record, and more."""
    return cls(**{name: record[k] for k, name in _attributes(cls).items() if k in record} | more)


def _kind_record(kinds: dict[str, type], thing: Any, **more: Any) -> State:
    kind = next((kind for kind, cls in kinds.items() if type(thing) is cls), "unsaved")
    return _record(thing, kind=kind, **more)


def _make_kind(kinds: dict[str, type], record: State, **more: Any) -> Any:
    if record["kind"] not in kinds:
        raise Refused(f"This release does not know {record['kind']!r}. Upgrade statsmodels_tsx.")
    return _make(kinds[record["kind"]], record, **more)


def write(thing: Any) -> State:
    """Return the encoded state of a model, of results or of one of `OBJECTS`."""
    if isinstance(thing, (DesignOLS, EstimatorModel)):
        estimator = _kind_record(_ESTIMATORS, getattr(thing, "_estimator", LeastSquares()))
        return encode({"kind": "model", "estimator": estimator, "data": _data(thing._problem)})
    if isinstance(thing, FITS):
        wrapped = isinstance(thing, DesignOLSResultsWrapper)
        return encode(_results(unwrap(thing) if wrapped else thing, wrapped))
    fields = {name.lstrip("_"): value for name, value in vars(thing).items()}
    name = next(name for name, cls in OBJECTS.items() if type(thing) is cls)
    arguments = {key: fields[key] for key in _arguments(type(thing)) if key in fields}
    # Here an object of the user's, such as a distribution, is left to pickle.
    return encode({"kind": "object", "name": name, "arguments": arguments}, lambda x: x)


def _arguments(cls: type) -> State:
    return {name.lstrip("_"): name for name in inspect.signature(cls).parameters}


def build(state: State) -> Any:
    """Return the object that a decoded state describes."""
    if state["kind"] == "object":
        cls, given = OBJECTS[state["name"]], state["arguments"]
        if cls is designs.Sequences:  # Files without this key meant the presumed control.
            given = {"control": presumed_control(given["paths"])} | given
        return cls(**{name: given[key] for key, name in _arguments(cls).items() if key in given})
    if state["kind"] == "results":
        return _make_results(state)
    estimator, problem = _make_kind(_ESTIMATORS, state["estimator"]), _make_problem(state["data"])
    return DesignOLS._of(problem) if estimator.is_main else EstimatorModel(estimator, problem)


def _results(results: Any, wrapped: bool) -> State:
    found, source, info = results._state, results._state.source, results._state.parameters
    curves = [
        _record(x, estimand=x.estimand.name.lower(), steps=[_record(step) for step in x.steps])
        for x in info.curves
    ]
    spans = [[_record(span) for span in spans] for spans in info.spans]
    fit = _record(found.estimates, found.estimates.reference, found.levels, found.report)
    state = {
        "kind": "results",
        "parameters": _record(info, spans=spans, curves=curves, clock=_record(info.clock)),
        "fit": fit | {"warnings": found.warnings, "nobs": results.nobs},
    }
    if (shapes := found.shapes_to_keep(without_data=False)) is not None:
        weights = np.array([np.frombuffer(x) for x in shapes.known])
        state["score"] = _record(shapes, weights=weights, shapes=np.array([*shapes.known.values()]))
    if isinstance(results, DesignOLSResults):
        more = {"formula": results.model.formula, "resid": results._resid, "wrapped": wrapped}
        state["regression"] = _record(results._statistics, **more)
    if source is not None:
        settings = dict(source.cov_options.keywords)
        # A default bandwidth stays one, since each unit of by_unit has its own.
        if callable(kernel := settings.get("kernel")):
            settings["maxlags"] = fit["cov_kwds"]["maxlags"]
            settings["kernel"] = np.asarray(kernel(settings["maxlags"]), dtype=float)
        state["covariance"] = _plain_entries(settings)
        estimator = LeastSquares() if source.estimator.is_main else source.estimator
        state["estimator"] = _kind_record(_ESTIMATORS, estimator)
        state["data"] = _data(source.problem)
    return state


def _make_results(state: State) -> Any:
    info, fit, source = state["parameters"], state["fit"], None
    curves = [
        _make(
            ImpulseResponse,
            x,
            steps=tuple(_make(LagWeights, step) for step in x["steps"]),
            estimand=Estimand[x["estimand"].upper()],
        )
        for x in info["curves"]
    ]
    spans = tuple(tuple(_make(Span, span) for span in spans) for spans in info["spans"])
    clock = _make(Clock, info["clock"])
    parameters = _make(ParameterInfo, info, spans=spans, curves=tuple(curves), clock=clock)
    if "data" in state:
        settings = dict(state["covariance"])
        if isinstance(weights := settings.get("kernel"), np.ndarray):
            settings["kernel"] = lambda maxlags: weights
        estimator = _make_kind(_ESTIMATORS, state["estimator"])
        problem = _make_problem(state["data"])
        estimator = main_estimator(problem.data) if estimator.is_main else estimator
        source = Source(problem, estimator, CovOptions(fit["cov_type"], settings))
    estimates = _make(Estimates, fit, reference=_make(Reference, fit))
    stored = _make(Report, fit), _make(Levels, fit)
    shapes = None
    if "score" in state:  # Formats 1 and 2 have none, and so keep Student's intervals.
        pairs = zip(state["score"]["weights"], state["score"]["shapes"], strict=True)
        known = {np.asarray(x, dtype=float).tobytes(): y for x, y in pairs}
        shapes = (
            source.shapes(known) if source else _make(Shapes, state["score"], fit=None, known=known)
        )
    found = ResultsState(parameters, estimates, fit["warnings"], source, shapes, *stored)
    if "regression" not in state:
        return EstimatorResults(found, fit["nobs"])
    regression = state["regression"]
    statistics = _make(FitStatistics, regression)
    if source is None:
        model = DesignOLS(LazyData(regression["formula"], parameters, None), statistics)
    else:
        model = DesignOLS._of(source.problem)
    results = DesignOLSResults(model, found, statistics, regression["resid"])
    return DesignOLSResultsWrapper(results) if regression["wrapped"] else results


def _plain_entries(values: dict[Any, Any]) -> dict[Any, Any]:
    """Return the entries that hold neither a frame nor an object of the user's."""
    kept: dict[Any, Any] = {}
    for key, value in values.items():
        foreign: list[Any] = []
        if not isinstance(value, pd.DataFrame):
            encode(value, foreign.append)
            kept |= {} if foreign else {key: value}
    return kept


def _treatment(flips: Assignment) -> State:
    draws = _kind_record(_SAMPLERS, flips.sampler)
    return _record(flips, draws=dict.fromkeys(draws) | _plain_entries(draws))


def _data(problem: Problem) -> State:
    data, spec, adjust = problem.data, problem.spec, problem.data.adjustment
    used = list(data.ztildes)
    reasons = {reason: key for key, reason in _DROPPED.items()}
    coding = _record(
        spec,
        columns=[_record(x, factors=[_record(y) for y in x.factors]) for x in spec.columns],
        learnt=dict.fromkeys(spec.states) | _plain_entries(spec.states),
        constants=_plain_entries(spec.borrowed),
    )
    return _record(
        data,
        data.timeline,
        data.sample,
        formula=spec.formula,
        outcome_name=data.parameters.outcome,
        table=problem.frame,
        clock=_record(data.timeline.clock),
        window=data.window_id,
        dropped={reasons[reason]: n for reason, n in data.sample.dropped.items()},
        absorbed=[_record(x) for x in data.absorbed],
        treatments=[_treatment(flips) for flips in data.flips.values()],
        pooling=_record(data.pooling),
        normalized=[_kind_record(_NORMALIZED, x, treatment=x.flips.name) for x in used],
        products=[
            _record(part, factors=[(used.index(x), lag) for x, lag in part.product])
            for part in data.parts
        ],
        coding=coding,
        adjustment=adjust
        and _record(
            adjust, history=adjust.history and _record(adjust.history, table=problem.history)
        ),
    )


def _make_problem(state: State) -> Problem:
    coding = state["coding"]
    columns = [
        _make(ColumnSpec, x, factors=tuple(_make(FactorColumn, y) for y in x["factors"]))
        for x in coding["columns"]
    ]
    flips = {
        x["name"]: _make(Assignment, x, sampler=_make_kind(_SAMPLERS, x["draws"]))
        for x in state["treatments"]
    }
    used = [_make_kind(_NORMALIZED, x, flips=flips[x["treatment"]]) for x in state["normalized"]]
    parts = [
        _make(LagProduct, x, product=tuple((used[i], lag) for i, lag in x["factors"]))
        for x in state["products"]
    ]
    line = _make(Timeline, state, clock=_make(Clock, state["clock"]))
    lagged = lag_rows(line, state["rows"], parts, state["window"])
    blocks = group_parts(parts, lagged, [x.name for x in columns if x.ztildes])
    adjust = state.get("adjustment")
    history = adjust and adjust["history"]
    data = _make(
        ModelData,
        state,
        timeline=line,
        sample=_make(Sample, state, dropped={_DROPPED[k]: n for k, n in state["dropped"].items()}),
        absorbed=tuple(_make(Cells, x) for x in state["absorbed"]),
        flips=flips,
        pooling=_make(Pooling, state["pooling"]),
        blocks=blocks,
        lagged=lagged,
        numeric_controls=numeric_controls(columns),
        adjustment=adjust
        and _make(Adjustment, adjust, history=history and _make(History, history)),
        parameters=describe_parameters(state["outcome_name"], columns, parts, blocks, lagged, line),
    )
    learnt = {"states": coding["learnt"], "borrowed": coding["constants"]}
    spec = _make(ModelSpec, coding, formula=state["formula"], columns=tuple(columns), **learnt)
    return Problem(data, spec, state["table"], history and history["table"])
