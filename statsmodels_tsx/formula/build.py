"""From a formula and data to a Problem."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..adjust.layout import arrange
from ..arrays import BoolArray, Rows, runs
from ..data.table import Table, is_vector
from ..data.timeline import Timeline, build_timeline
from ..data.windows import Grid, add_windows, names_windows, window_length
from ..designs import Design
from ..designs.base import Assignment
from ..errors import Refused, show
from ..terms.columns import LaggedRows, LagProduct, RescaledBlock, group_parts
from ..terms.model_data import Dropped, ModelData, Sample, lag_rows
from ..terms.parameters import ParameterInfo, list_spans, trace_curves
from ..terms.take import without_idle_controls
from .coding import ColumnSpec, Labels, Numbers, fill, specify_columns
from .evaluate import Evaluated, Evaluator
from .history import read_adjustment
from .inputs import Inputs, Options
from .parse import Formula, parse
from .problem import ModelSpec, Problem, numeric_controls
from .right_side import RightSide, evaluate_terms, windows_of
from .sample import choose_rows, cross, drop_singletons, read_absorb, refuse_infinite, treated_rows
from .treatments import EffectTerm
from .validate import check_covariates, check_distinct, check_no_skipped_lags, check_products


def build_problem(inputs: Inputs, lookback: tuple[int, int] = (0, 0)) -> Problem:
    """Return the problem that these arguments pose.

    `lookback` is the estimator's: how many treatments and outcomes before lag K a row also needs.
    """
    text, scope, options = inputs.formula, inputs.scope, inputs.options
    formula, design = parse(text), options.shared_design()
    table, chosen = inputs.table, inputs.chosen
    line = build_timeline(table, options.time, options.unit, options.freq, chosen)
    if options.gaps_off and line.clock.calendar == "rows":
        raise Refused(
            "gaps='off' needs times that show which periods are absent. Pass time=, and not "
            "freq='rows'."
        )
    grid = add_windows(Grid(table, line), options.window, line.clock)
    grid = grid if design is None else design._with_windows(grid)

    evaluator = Evaluator(table, line, scope)
    left = evaluator.evaluate(formula.factors[formula.outcome], outcome=True)
    outcome = left.value
    if not isinstance(outcome, Numbers) or len(outcome.values) != 1:
        raise Refused(f"The outcome {show(formula.outcome)} must be one column of numbers.")
    counted = options.window is not None and not names_windows(options.window, table)
    length = window_length(options.window, line.clock) if counted else None
    off_before = lookback[0] if options.gaps_off else None
    terms = evaluate_terms(formula, evaluator, grid, design, length, chosen, off_before)
    grid, line, outcome = terms.grid, terms.grid.line, terms.on_grid(outcome)
    check_distinct(terms.flips)
    check_products(formula, terms.products, grid.window_id is not None)
    check_no_skipped_lags(terms.products, grid.window_id is not None)
    atoms = [atom for listed in terms.products.values() for x in listed for atom in x]
    last = max(lag + ztilde.width - 1 for ztilde, lag in atoms)
    safe_outcome_lag = last + _dependent_periods(grid, terms.flips)
    factors, values = read_absorb(options.absorb, grid), {**terms.evaluated, formula.outcome: left}
    absorbed = [column for factor in factors for column in factor]
    check_covariates(formula, values, [x.name for x in absorbed], safe_outcome_lag)

    reachable = terms.reachable()
    earlier_flips, earlier_outcomes = lookback
    if earlier_flips:
        reachable &= _has_history(line, last + earlier_flips, treated_rows(terms.flips.values()))
    past = None
    if earlier_outcomes:
        past = _has_history(line, last + earlier_outcomes, np.isfinite(outcome.values[0]))
    sample = _sample(line, table, chosen, terms, outcome, absorbed, reachable, past)
    sample, cells = drop_singletons(sample, factors) if factors else (sample, ())
    rows = sample.rows
    refuse_infinite([outcome, *terms.covariates.values()], grid, rows)

    with_intercept = tuple(dict.fromkeys([(), *formula.terms])) if absorbed else formula.terms
    specs = specify_columns(with_intercept, terms.products, terms.covariates, rows)
    specs = [x for x in specs if not absorbed or x.ztildes or x.factors]
    parts = terms.parts([x for x in specs if x.ztildes], rows)
    lagged = lag_rows(line, rows, parts, windows_of(grid))
    effects = group_parts(parts, lagged, [x.name for x in specs if x.ztildes])
    controls = np.empty((sum(not x.ztildes for x in specs), lagged.n))
    for column, spec in zip(controls, (x for x in specs if not x.ztildes), strict=True):
        column[:] = fill(spec.factors, terms.covariates, rows)
    groupings = _groupings(formula, terms, rows)
    groupings.update({f"absorb={x.name!r}": x.codes for x in cells})
    arrays = ModelData(
        timeline=line,
        sample=sample,
        outcome_all_rows=outcome.values[0],
        controls=controls,
        absorbed=cells,
        groupings=groupings,
        flips=terms.flips,
        pooling=(terms.design or Design())._pooling(grid),
        blocks=effects,
        lagged=lagged,
        parameters=describe_parameters(outcome.name, specs, parts, effects, lagged, line),
        safe_outcome_lag=safe_outcome_lag,
        numeric_controls=numeric_controls(specs),
    )
    arrays = without_idle_controls(arrays)
    specs = [spec for spec in specs if spec.name not in arrays.idle_controls]
    model_spec = _specify(text, specs, evaluator, terms, options, design, left)
    own = {name for name, _ in left.reads}
    from_outcome = {
        code for code, x in terms.evaluated.items() if own & {name for name, _ in x.reads}
    }
    covariates = numeric_controls(specs, without=from_outcome)
    adjustment, history = read_adjustment(
        options, evaluator, formula.factors[formula.outcome], covariates
    )
    if adjustment is not None:
        # A unit that has no fitted row lends no history to the others.
        past = adjustment.history and adjustment.history.of_units(np.unique(line.unit[rows]))
        arrays = replace(arrays, adjustment=replace(adjustment, history=past))
        arrange(arrays)  # It refuses a part that cannot apply.
    return Problem(arrays, model_spec, table.frame, history)


def _dependent_periods(grid: Grid, flips: Mapping[str, Assignment]) -> int:
    """Return the length of the longest run of periods whose treatments depend on each other."""
    length = 1
    if grid.window_id is not None:
        held = slice(None) if grid.line.absent is None else ~grid.line.absent
        period, (starts, sizes) = grid.period[held], runs(grid.window_id[held])
        length = int((period[starts + sizes - 1] - period[starts]).max()) + 1
    return length * max(x.dependence_span for x in flips.values())


def _has_history(line: Timeline, last: int, usable: BoolArray | None) -> BoolArray:
    return line.reaches(list(range(min(last, line.longest) + 1)), usable)


def _sample(
    line: Timeline,
    table: Table,
    chosen: BoolArray | None,
    terms: RightSide,
    outcome: Numbers,
    absorbed: list[Labels],
    reachable: BoolArray,
    past: BoolArray | None,
) -> Sample:
    missing = [x.missing for x in (*terms.covariates.values(), *absorbed)]
    for value in (outcome, *terms.covariates.values()):
        if value.missing.all():
            raise Refused(
                f"The term {show(value.name)} is missing in every row. Check its column, and that "
                "any lag in it is shorter than the data."
            )
    reasons = {
        Dropped.NO_TREATMENT: treated_rows(terms.flips.values()),
        Dropped.NO_LAG: reachable,
        Dropped.NO_OUTCOME: ~outcome.missing,
        Dropped.NO_CONTROL: ~np.logical_or.reduce(missing) if missing else None,
        Dropped.NO_EARLIER_OUTCOME: past,
    }
    return choose_rows(line, table, None if chosen is None else chosen[line.order], reasons)


def _groupings(formula: Formula, terms: RightSide, rows: Rows) -> dict[str, Any]:
    found = {}
    for term in formula.terms:
        labelled = [x for code in term if isinstance(x := terms.covariates.get(code), Labels)]
        if term and len(labelled) == len(term):
            found[":".join(term)] = cross(labelled, rows)
    return found


def describe_parameters(
    outcome: str,
    specs: list[ColumnSpec],
    parts: list[LagProduct],
    effects: tuple[RescaledBlock, ...],
    lagged: LaggedRows,
    line: Timeline,
) -> ParameterInfo:
    """Return what each column's coefficient is."""
    names = tuple(spec.name for spec in specs)
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise Refused(f"The formula makes the column {show(twice)} twice. Remove one of them.")
    terms: dict[str, list[int]] = {}
    for place, spec in enumerate(specs):
        terms.setdefault(spec.term, []).append(place)
    places = np.flatnonzero([bool(spec.ztildes) for spec in specs])
    rescaling = np.zeros((len(places), len(places)))
    for effect in effects:
        for row, values in zip(effect.columns, effect.rescaling, strict=True):
            rescaling[row].put(effect.columns, values)
    spans, curves = list_spans(parts, len(places)), trace_curves(parts, lagged, len(places))
    intercept = not specs[0].ztildes and not specs[0].factors
    return ParameterInfo(
        outcome, names, places, terms, spans, curves, rescaling, line.clock, intercept
    )


def _specify(
    text: str,
    specs: list[ColumnSpec],
    evaluator: Evaluator,
    terms: RightSide,
    options: Options,
    design: Design | None,
    left: Evaluated,
) -> ModelSpec:
    given = {"time": options.time, "unit": options.unit, "absorb": options.absorb}
    arguments = {key: value for key, value in given.items() if not is_vector(value)}
    unportable = tuple(key for key in given if key not in arguments)
    requests = [
        x.value.request for x in terms.evaluated.values() if isinstance(x.value, EffectTerm)
    ]
    served = [x.treatment for x in requests if x.p is None and x.mean is None]
    if options.gaps_off:
        arguments["gaps"] = options.gaps
    if design is not None and served:
        arguments.update(p=design._portable_p(), served=served[0])
    reads = tuple(sorted({x for code in terms.covariates for x in terms.evaluated[code].reads}))
    frame = evaluator.table.frame
    zones = {name: getattr(frame[name].dtype, "tz", None) for name, _ in reads if name in frame}
    arguments["zones"] = {name: zone for name, zone in zones.items() if zone is not None}
    depth = max((lag for _, lag in (*reads, *left.reads)), default=0)
    learnt = evaluator.states, evaluator.borrowed
    return ModelSpec(text, tuple(specs), *learnt, arguments, unportable, reads, depth)
