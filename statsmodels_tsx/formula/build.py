"""From a formula and data to a Problem."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..adjust.layout import check_named_parts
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
from .at_flips import AtFlips
from .coding import ColumnSpec, Labels, Numbers, specify_columns
from .evaluate import Evaluated, Evaluator
from .history import read_adjustment
from .inputs import Inputs, Options
from .levels import EarlierOutcomes
from .parse import Formula, parse
from .problem import ModelSpec, Problem, numeric_controls
from .right_side import RightSide, evaluate_terms
from .sample import (
    balanced_cells,
    choose_rows,
    cross,
    drop_singletons,
    make_cells,
    read_absorb,
    refuse_infinite,
    treated_rows,
)
from .treatments import EffectTerm
from .untreated import Untreated
from .validate import check_covariates, check_distinct, check_no_skipped_lags, check_products


def build_problem(
    inputs: Inputs, lookback: tuple[int, int] = (0, 0), *, main: bool = True, by_lag: bool = False
) -> Problem:
    """Return the problem that these arguments pose.

    `lookback` is the estimator's: how many treatments and outcomes before lag K a row also needs.
    `main` says whether it is that of ``ols``, and `by_lag` whether each lag takes its controls and
    moderators at its own flip.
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
    untreated = Untreated(options.gaps_off, options.before_off, lookback=lookback[0])
    terms = evaluate_terms(formula, evaluator, grid, design, untreated, length, chosen, main)
    grid, line, outcome = terms.grid, terms.grid.line, terms.filled.variable(outcome)
    assert isinstance(outcome, Numbers)
    check_distinct(terms.flips)
    check_products(formula, terms.products, grid.window_id is not None)
    check_no_skipped_lags(terms.products, grid.window_id is not None)
    last = terms.last_lag
    safe_outcome_lag = last + _dependent_periods(grid, terms.flips)
    factors, values = read_absorb(options.absorb, grid), {**terms.evaluated, formula.outcome: left}
    absorbed = [column for factor in factors for column in factor]
    check_covariates(formula, values, [x.name for x in absorbed], safe_outcome_lag - last * by_lag)
    at_flips = None
    if by_lag and last and terms.covariates:
        moved = [left, *(x for x in terms.evaluated.values() if isinstance(x.value, EffectTerm))]
        at_flips = AtFlips.of(formula, terms, {name for x in moved for name, _ in x.reads})

    reachable = terms.reachable()
    earlier_flips, earlier_outcomes = lookback
    if earlier_flips:
        reachable &= _has_history(line, last + earlier_flips, treated_rows(terms.flips.values()))
    past = None
    if earlier_outcomes:
        past = _has_history(line, last + earlier_outcomes, np.isfinite(outcome.values[0]))
    missing = at_flips.missing() if at_flips else [x.missing for x in terms.covariates.values()]
    missing += [x.missing for x in absorbed]
    sample = _sample(line, table, chosen, terms, outcome, missing, reachable, past)
    own = {name for name, _ in left.reads}
    reads = sorted({x for code in terms.covariates for x in terms.evaluated[code].reads})
    own_lags = [lag for name, lag in reads if lag and name in own] + [last + 1] * bool(
        earlier_outcomes
    )
    earlier = EarlierOutcomes(line, own_lags, safe_outcome_lag)
    cells = tuple(earlier.pooled(make_cells(x, sample.rows).evened(), sample.rows) for x in factors)
    sample, cells = drop_singletons(sample, cells) if cells else (sample, cells)
    rows, windows = sample.rows, terms.filled.windows
    read = at_flips.rows_read(rows) if at_flips else rows
    refuse_infinite([outcome], grid, rows)
    refuse_infinite(terms.covariates.values(), grid, read)
    groupings = {} if at_flips else _groupings(formula, terms, rows)
    clashing = tuple(name for name, codes in groupings.items() if earlier.clash(codes, rows))
    groupings = {name: codes for name, codes in groupings.items() if name not in clashing}
    groupings.update({f"absorb={x.name!r}": x.codes for x in cells})
    columns = {"unit": options.unit, "period": options.time}
    if terms.balance and (more := balanced_cells(terms.balance, grid, rows, cells, columns)):
        cells = (*cells, more.with_lone_pooled(rows, windows))
        named = more.name != terms.balance.name and not is_vector(options.absorb)
        absorb = " + ".join(x.name for x in cells) if named else more.codes
        options = replace(options, absorb=absorb)  # as new rows are to give them

    fitted = formula.terms
    if cells or clashing:  # Levels imply an intercept.
        fitted = ((), *(x for x in fitted if x and ":".join(x) not in clashing))
    specs = specify_columns(fitted, terms.products, terms.covariates, read)
    specs = [x for x in specs if not cells or x.ztildes or x.factors]
    specs = list(map(at_flips.column, specs)) if at_flips else specs
    parts, controls = (
        terms.parts([x for x in specs if x.ztildes], rows),
        terms.controls(specs, rows),
    )
    if at_flips:  # A value may be blank where nothing was randomized.
        parts = [replace(x, moderators=np.nan_to_num(x.moderators)) for x in parts]
        controls = np.nan_to_num(controls)
    lagged = lag_rows(line, rows, parts, windows)
    effects = group_parts(parts, lagged, [x.name for x in specs if x.ztildes])
    arrays = ModelData(
        timeline=line,
        sample=sample,
        outcome_all_rows=outcome.values[0],
        controls=controls,
        absorbed=cells,
        groupings=groupings,
        flips=terms.flips,
        pooling=terms.filled.pooling,
        blocks=effects,
        lagged=lagged,
        parameters=describe_parameters(outcome.name, specs, parts, effects, lagged, line),
        safe_outcome_lag=safe_outcome_lag,
        clashing_terms=clashing,
        numeric_controls=numeric_controls(specs),
        controls_at_flips=at_flips.controls(specs, rows) if at_flips else {},
        guards_extreme_p=main,
    )
    arrays = without_idle_controls(arrays)
    specs = [spec for spec in specs if spec.name not in arrays.idle_controls]
    model_spec = _specify(text, specs, evaluator, terms, options, design, left, tuple(reads))
    if not options.adjusts:
        return Problem(arrays, model_spec, table.frame)
    from_outcome = {
        code for code, x in terms.evaluated.items() if own & {name for name, _ in x.reads}
    }
    covariates = numeric_controls(specs, without=from_outcome)
    adjustment, history = read_adjustment(
        options, evaluator, formula.factors[formula.outcome], covariates
    )
    # A unit that has no fitted row lends no history to the others.
    kept = adjustment.history and adjustment.history.of_units(np.unique(line.unit[rows]))
    arrays = replace(arrays, adjustment=replace(adjustment, history=kept))
    check_named_parts(arrays)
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
    missing: list[BoolArray],
    reachable: BoolArray,
    past: BoolArray | None,
) -> Sample:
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
    names = tuple([spec.name for spec in specs])
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise Refused(f"The formula makes the column {show(twice)} twice. Remove one of them.")
    terms: dict[str, list[int]] = {}
    for place, spec in enumerate(specs):
        terms.setdefault(spec.term, []).append(place)
    places = np.array([place for place, spec in enumerate(specs) if spec.ztildes])
    rescaling = np.zeros((len(places), len(places)))
    for effect in effects:
        columns = effect.columns
        rescaling.put([i * len(places) + j for i in columns for j in columns], effect.rescaling)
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
    reads: tuple[tuple[str, int], ...],
) -> ModelSpec:
    given = {"time": options.time, "unit": options.unit, "absorb": options.absorb}
    arguments = {key: value for key, value in given.items() if not is_vector(value)}
    unportable = tuple(key for key in given if key not in arguments)
    requests = [
        x.value.request for x in terms.evaluated.values() if isinstance(x.value, EffectTerm)
    ]
    served = [x.treatment for x in requests if x.p is None and x.mean is None]
    washout = terms.filled.washout is not None
    untreated = {"gaps": options.gaps_off, "before": options.before_off, "blanks": washout}
    arguments.update({key: "off" for key, off in untreated.items() if off})
    if design is not None and served:
        arguments.update(p=design._portable_p(), served=served[0])
    frame = evaluator.table.frame
    zones = {name: getattr(frame[name].dtype, "tz", None) for name, _ in reads if name in frame}
    arguments["zones"] = {name: zone for name, zone in zones.items() if zone is not None}
    depth = max((lag for _, lag in (*reads, *left.reads)), default=0)
    learnt = evaluator.states, evaluator.borrowed
    return ModelSpec(text, tuple(specs), *learnt, arguments, unportable, reads, depth)
