"""Format 1, which release 0.1.0 wrote, rewritten as format 2. Frozen: it knows no class of today.

A format-1 file holds that release's private records, field by field. A record that is used twice
is one object in the pickle, and that identity matters: it says which columns share their flips.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .values import decode

State = dict[str, Any]
_DROPPED = {
    "are blank": "blank",
    "are outside the subset": "subset",
    "lack the treatment": "treatment",
    "lack a lag": "lag",
    "lack the outcome": "outcome",
    "lack a control": "control",
    "lack an earlier outcome": "history",
}


def upgrade(state: State) -> State:
    """Return the decoded format-2 state that says the same."""
    seen: dict[int, Any] = {}

    def read(value: Any) -> Any:
        if id(value) not in seen:
            match value:
                case tuple(("record", tag, fields)):
                    seen[id(value)] = type(tag, (), {})()  # as io/legacy.py makes them
                    vars(seen[id(value)]).update(decode(fields, read))
                case tuple(("array", "<f12" | "<f16" as dtype, shape, raw)):
                    size = int(dtype[2:])
                    numbers = [long_double(raw[i : i + size]) for i in range(0, len(raw), size)]
                    seen[id(value)] = np.reshape(numbers, shape)
                case _:
                    seen[id(value)] = decode(value, read)
        return seen[id(value)]

    kind, values = state["kind"], read(state["values"])
    if kind == "model":
        return {"kind": "model", "estimator": {"kind": "ols"}, "data": _data(values[0])}
    if kind == "estimator":  # Its settings and its covariance's were kept in words, if at all.
        return _results(values[0], values[0].problem.controls.shape[1], "unsaved")
    formula, found, geometry, resid = values
    more = {"formula": formula, "resid": resid, "wrapped": kind == "results"}
    return _results(found, geometry.n, "ols") | {"regression": vars(geometry) | more}


def long_double(raw: bytes, quad_first: bool = np.finfo(np.longdouble).nmant == 112) -> float:
    """Return a little-endian long double, be it x87's or ARM's quadruple precision.

    The file does not say which, and x87 pads its 10 bytes with whatever was in memory. Where both
    readings are possible, this machine's kind is the likelier.
    """
    bits = int.from_bytes(raw, "little")
    x87, quad = (bits >> 64 & 0xFFFF, bits % 2**64, 63), (bits >> 112, bits % 2**112 + 2**112, 112)
    for head, mantissa, point in (quad, x87) if quad_first and len(raw) == 16 else (x87, quad):
        exponent = head % 2**15 - 16383
        if bits == 0 or (head % 2**15 == 0 and mantissa == 0):
            return 0.0
        if mantissa >> point and abs(exponent) < 1023:
            return math.ldexp(-mantissa if head >> 15 else mantissa, exponent - point)
    return math.nan


def upgrade_estimator(model: Any) -> State:
    """Return the state of an unfitted estimator, which release 0.1.0 pickled as it stood."""
    solve = model._solve
    match (solve.func.__name__, solve.args[0]) if hasattr(solve, "func") else None:
        case None:
            estimator = {"kind": "sustained"}
        case "_by_lag", step:
            estimator = {"kind": "horvitz_thompson", "step": step}
        case "_moments", circular:
            estimator = {"kind": "method_of_moments", "circular": circular}
        case _, inner if hasattr(inner, "args"):
            estimator = {"kind": "local_projections", "outcome_lags": inner.args[0]}
        case _, inner:
            estimator = {"kind": "wls" if inner.__name__ == "_instrumented" else "marginal"}
    return {"kind": "model", "estimator": estimator, "data": _data(model._problem)}


def _pick(record: Any, same: str, **renamed: str) -> State:
    """Return some fields under their own names, and others as new_name="old_name"."""
    names = {name: name for name in same.split()} | renamed
    return {new: getattr(record, old) for new, old in names.items()}


def _results(found: Any, nobs: int, estimator: str) -> State:
    fit = {
        **_pick(found.fit, "params cov cov_type cov_kwds description"),
        **_pick(found.levels, "", mean_outcome="mean", mean_exposure="uptake"),
        **vars(found.fit.reference),
        **vars(found.report),
        "warnings": found.warnings,
        "nobs": float(nobs),
    }
    state = {"kind": "results", "parameters": _parameters(found.catalog), "fit": fit}
    if found.problem is None:
        return state
    sandwich, settings = found.sandwich, {}
    match sandwich and sandwich.kind:
        case "design":  # cov_kwds counted it in blocks.
            settings = {"maxlags": sandwich.bandwidth * found.problem.pooling.stride}
            fit["cov_kwds"] |= settings
        case "HAC":
            settings = _pick(sandwich, "", maxlags="bandwidth", kernel="weights")
        case "cluster" | "CR3":
            settings = {"groups": sandwich.slots[found.problem.sample.rows]}
    if sandwich and sandwich.kind in ("HAC", "cluster"):
        settings["use_correction"] = sandwich.factor != 1
    data = _data(found.problem)
    return state | {"estimator": {"kind": estimator}, "covariance": settings, "data": data}


def _parameters(catalog: Any) -> State:
    def curve(x: Any) -> State:
        return {
            **_pick(x, "treatment refusal weighted moderated"),
            "members": (x.term,),
            "estimand": "spillover" if x.term == f"{x.treatment}.spill" else x.kind,
            "steps": [_pick(step, "name first last weights", in_mean="reach") for step in x.steps],
        }

    def span(x: Any) -> State:
        arm = x.curve.removeprefix(f"{x.treatment}[T.")
        return vars(x) | {"arm": None if arm == x.curve else arm[:-1]}

    return {
        **_pick(catalog, "outcome names effects terms", rescaling="mix"),
        "intercept": catalog.names[0] == "Intercept",
        "spans": [[span(x) for x in spans] for spans in catalog.spans],
        "curves": [curve(x) for x in catalog.curves],
        "clock": vars(catalog.clock),
    }


def _data(problem: Any) -> State:
    parts = sorted((x for e in problem.effects for x in e.parts), key=lambda x: x.columns[0])
    used = list(dict.fromkeys(x for part in parts for x, _ in part.product))
    frame, plan, rule = problem.frame, problem.blueprint, problem.pooling.rule
    # Format 1 ignored the blocks if they were few. What is worked out anew centres within them.
    few_blocks = [x for x in problem.flips.values() if x.kind == "blocked" and rule != "blocks"]
    # Integers were saved as floats, so beyond 2^53 distinct ids may have become equal.
    rounded = 2.0**53, 2.0**64  # the whole numbers that a float cannot hold
    exact = [x.dtype != float or not x.abs().between(*rounded).any() for _, x in frame.items()]
    return {
        **_pick(problem, "formula controls groupings", outcome="series", window="held"),
        **_pick(problem.timeline, "order unit period units aligned"),
        **_pick(problem.sample, "rows supplied", has_lags="reachable", subset="chosen"),
        "outcome_name": problem.catalog.outcome,
        "safe_outcome_lag": plan.youngest,
        "table": frame.loc[:, exact],
        "clock": vars(problem.timeline.clock),
        "dropped": {_DROPPED[reason]: n for reason, n in problem.sample.dropped.items()},
        "absorbed": [vars(problem.cells)] if problem.cells else [],
        "treatments": [_treatment(flips) for flips in problem.flips.values()],
        "pooling": {
            **_pick(problem.pooling, "position length stride", cluster="series"),
            "noun": "block" if rule == "blocks" else "period" if problem.held is None else "window",
            "df_spent": {"windows": 2, "periods": 1, "blocks": 1}.get(rule),
            "corrected": rule in ("periods", "blocks"),
            "centred": bool(few_blocks),
            **({"length": 0} if few_blocks and few_blocks[0].sampler.size < 40 else {}),
        },
        "normalized": [_normalized(x) for x in used],
        "products": [
            _pick(part, "moderators columns")
            | {"factors": [(used.index(x), lag) for x, lag in part.product]}
            for part in parts
        ],
        "coding": {
            **_pick(plan, "arguments reads depth", given_as_arrays="unportable"),
            **_pick(plan, "", learnt="states", constants="borrowed"),
            "columns": [
                _pick(x, "name term", effects="contrasts")
                | {"factors": [vars(y) for y in x.ingredients]}
                for x in plan.recipes
            ],
        },
    }


def _treatment(flips: Any) -> State:
    sampler = flips.sampler
    draws: State = {"kind": "none" if sampler is None else "unsaved"}
    match type(sampler).__name__:
        case "Coins":
            draws = _pick(sampler, "probabilities n_flips") | {"kind": "coins"}
        case "Urns":
            draws = _pick(sampler, "", group="urn", position="seat") | {"kind": "fixed_counts"}
            for key in ("size", "treated"):
                draws[key] = np.full(sampler.urn.max() + 1, getattr(sampler, key))
        case "Doses":
            dist = sampler.dist
            if isinstance(dist, tuple):
                dist = decode(("distribution", dist[0], list(dist[1]), dist[2]))
            draws = {"kind": "doses", "distribution": dist, "n_flips": sampler.n_flips}
    return _pick(flips, "name observed arms moments flip description", is_observed="known") | {
        "dependence_span": sampler.size if flips.kind == "blocked" else 1,
        "independent_units": flips.kind not in ("shared", "balanced"),
        "adaptive": flips.kind == "adaptive",
        "draws": draws,
    }


def _normalized(contrast: Any) -> State:
    kind, own = {
        "Contrast": ("plain", ""),
        "Arm": ("arm", "arm"),
        "Exposure": ("exposure", "span threshold table"),
        "Spillover": ("spillover", "starts sources"),
    }[type(contrast).__name__]
    fields = _pick(contrast, f"label curve h {own}", is_observed="known")
    return fields | {"kind": kind, "treatment": contrast.flips.name}
