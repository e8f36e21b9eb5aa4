"""From a formula and data to a Problem."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np

from ..adjust.layout import check_named_parts
from ..arrays import BoolArray, Rows, runs
from ..data.table import is_vector
from ..data.timeline import Timeline, build_timeline
from ..data.windows import Grid, add_windows, names_windows, window_length
from ..designs import Design
from ..designs.base import Assignment
from ..errors import Refused, show
from ..terms.adjustment import Adjustment
from ..terms.columns import LaggedRows, LagProduct, RescaledBlock, group_parts
from ..terms.model_data import Cells, Dropped, ModelData, Sample, lag_rows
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
    formula, options = parse(inputs.formula), inputs.options
    design, (earlier_flips, earlier_outcomes) = options.shared_design(), lookback
    evaluator, left, terms = _evaluate(inputs, formula, design, earlier_flips, main)
    grid, line = terms.grid, terms.grid.line
    outcome = terms.filled.variable(cast(Numbers, left.value))
    assert isinstance(outcome, Numbers)

    last, factors = terms.last_lag, read_absorb(options.absorb, grid)
    safe_lag = last + _dependent_periods(grid, terms.flips)
    absorbed = [column for factor in factors for column in factor]
    _validate(formula, left, terms, [x.name for x in absorbed], safe_lag - last * by_lag)
    at_flips = AtFlips.of(formula, left, terms) if by_lag and last and terms.covariates else None

    missing = at_flips.missing() if at_flips else [x.missing for x in terms.covariates.values()]
    sample = _sample(inputs, terms, outcome, missing + [x.missing for x in absorbed], lookback)
    own = {name for name, _ in left.reads}
    own_lags = [lag for name, lag in terms.reads if lag and name in own]
    earlier = EarlierOutcomes(line, own_lags + [last + 1] * bool(earlier_outcomes), safe_lag)
    cells = tuple(earlier.pooled(make_cells(x, sample.rows).evened(), sample.rows) for x in factors)
    sample, cells = drop_singletons(sample, cells) if cells else (sample, cells)
    rows = sample.rows
    read = at_flips.rows_read(rows) if at_flips else rows
    refuse_infinite([outcome], grid, rows)
    refuse_infinite(terms.covariates.values(), grid, read)

    groupings = {} if at_flips else _groupings(formula, terms, rows)
    clashing = tuple(name for name, codes in groupings.items() if earlier.clash(codes, rows))
    groupings = {name: codes for name, codes in groupings.items() if name not in clashing}
    groupings.update({f"absorb={x.name!r}": x.codes for x in cells})
    cells, options = _with_balance(cells, options, terms, rows)

    fitted = formula.terms
    if cells or clashing:  # Levels imply an intercept.
        fitted = ((), *(x for x in fitted if x and ":".join(x) not in clashing))
    specs = specify_columns(fitted, terms.products, terms.covariates, read)
    specs = [x for x in specs if not cells or x.ztildes or x.factors]
    specs = list(map(at_flips.column, specs)) if at_flips else specs
    effects = [x for x in specs if x.ztildes]
    parts, controls = terms.parts(effects, rows), terms.controls(specs, rows)
    if at_flips:  # A value may be blank where nothing was randomized.
        parts = [replace(x, moderators=np.nan_to_num(x.moderators)) for x in parts]
        controls = np.nan_to_num(controls)
    lagged = lag_rows(line, rows, parts, terms.filled.windows)
    blocks = group_parts(parts, lagged, [x.name for x in effects])
    data = ModelData(
        timeline=line,
        sample=sample,
        outcome_all_rows=outcome.values[0],
        controls=controls,
        absorbed=cells,
        groupings=groupings,
        flips=terms.flips,
        pooling=terms.filled.pooling,
        blocks=blocks,
        lagged=lagged,
        parameters=describe_parameters(outcome.name, specs, parts, blocks, lagged, line),
        safe_outcome_lag=safe_lag,
        clashing_terms=clashing,
        numeric_controls=numeric_controls(specs),
        controls_at_flips=at_flips.controls(specs, rows) if at_flips else {},
        guards_extreme_p=main,
    )
    data = without_idle_controls(data)
    specs = [spec for spec in specs if spec.name not in data.idle_controls]
    spec = _specify(inputs.formula, specs, evaluator, terms, options, design, left)
    if not options.adjusts:
        return Problem(data, spec, inputs.table.frame)
    of_outcome = {code for code, x in terms.evaluated.items() if own & dict(x.reads).keys()}
    covariates, factor = numeric_controls(specs, of_outcome), formula.factors[formula.outcome]
    adjustment, history = read_adjustment(options, evaluator, factor, covariates)
    return Problem(_adjusted(data, adjustment), spec, inputs.table.frame, history)


def _evaluate(
    inputs: Inputs, formula: Formula, design: Design | None, earlier_flips: int, main: bool
) -> tuple[Evaluator, Evaluated, RightSide]:
    """Place the rows in time, and evaluate the two sides of the formula on them."""
    options, table, chosen = inputs.options, inputs.table, inputs.chosen
    line = build_timeline(table, options.time, options.unit, options.freq, chosen)
    if options.gaps_off and line.clock.calendar == "rows":
        raise Refused(
            "gaps='off' needs times that show which periods are absent. Pass time=, and not "
            "freq='rows'."
        )
    grid = add_windows(Grid(table, line), options.window, line.clock)
    grid = grid if design is None else design._with_windows(grid)
    evaluator = Evaluator(table, line, inputs.scope)
    left = evaluator.evaluate(formula.factors[formula.outcome], outcome=True)
    if not isinstance(left.value, Numbers) or len(left.value.values) != 1:
        raise Refused(f"The outcome {show(formula.outcome)} must be one column of numbers.")
    counted = options.window is not None and not names_windows(options.window, table)
    length = window_length(options.window, line.clock) if counted else None
    untreated = Untreated(options.gaps_off, options.before_off, lookback=earlier_flips)
    terms = evaluate_terms(formula, evaluator, grid, design, untreated, length, chosen, main)
    return evaluator, left, terms


def _validate(
    formula: Formula, left: Evaluated, terms: RightSide, absorbed: list[str], safe_lag: int
) -> None:
    held = terms.grid.window_id is not None
    check_distinct(terms.flips)
    check_products(formula, terms.products, held)
    check_no_skipped_lags(terms.products, held)
    check_covariates(formula, {**terms.evaluated, formula.outcome: left}, absorbed, safe_lag)


def _with_balance(
    cells: tuple[Cells, ...], options: Options, terms: RightSide, rows: Rows
) -> tuple[tuple[Cells, ...], Options]:
    """Return the cells with any that the design balances, and absorb= as new rows give it."""
    balance, columns = terms.balance, {"unit": options.unit, "period": options.time}
    if not balance or not (more := balanced_cells(balance, terms.grid, rows, cells, columns)):
        return cells, options
    cells = (*cells, more.with_lone_pooled(rows, terms.filled.windows))
    named = more.name != balance.name and not is_vector(options.absorb)
    absorb = " + ".join(x.name for x in cells) if named else more.codes
    return cells, replace(options, absorb=absorb)


def _adjusted(data: ModelData, adjustment: Adjustment) -> ModelData:
    """Return the arrays with the adjustment. A unit that has no fitted row lends no history."""
    history = adjustment.history
    history = history and history.of_units(np.unique(data.timeline.unit[data.rows]))
    data = replace(data, adjustment=replace(adjustment, history=history))
    check_named_parts(data)
    return data


def _dependent_periods(grid: Grid, flips: Mapping[str, Assignment]) -> int:
    """Return the length of the longest run of periods whose treatments depend on each other."""
    length = 1
    if grid.window_id is not None:
        held = grid.line.present
        period, (starts, sizes) = grid.period[held], runs(grid.window_id[held])
        length = int((period[starts + sizes - 1] - period[starts]).max()) + 1
    return length * max(x.dependence_span for x in flips.values())


def _has_history(line: Timeline, last: int, usable: BoolArray | None) -> BoolArray:
    return line.reaches(list(range(min(last, line.longest) + 1)), usable)


def _sample(
    inputs: Inputs,
    terms: RightSide,
    outcome: Numbers,
    missing: list[BoolArray],
    lookback: tuple[int, int],
) -> Sample:
    """Return the rows to fit. `missing` holds masks of those that lack a control."""
    line, treated = terms.grid.line, treated_rows(terms.flips.values())
    reachable, past, (earlier_flips, earlier_outcomes) = terms.reachable(), None, lookback
    if earlier_flips:
        reachable &= _has_history(line, terms.last_lag + earlier_flips, treated)
    if earlier_outcomes:
        past = _has_history(line, terms.last_lag + earlier_outcomes, np.isfinite(outcome.values[0]))
    for value in (outcome, *terms.covariates.values()):
        if value.missing.all():
            raise Refused(
                f"The term {show(value.name)} is missing in every row. Check its column, and that "
                "any lag in it is shorter than the data."
            )
    reasons = {
        Dropped.NO_TREATMENT: treated,
        Dropped.NO_LAG: reachable,
        Dropped.NO_OUTCOME: ~outcome.missing,
        Dropped.NO_CONTROL: ~np.logical_or.reduce(missing) if missing else None,
        Dropped.NO_EARLIER_OUTCOME: past,
    }
    chosen = None if inputs.chosen is None else inputs.chosen[line.order]
    return choose_rows(line, inputs.table, chosen, reasons)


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
    frame, reads = evaluator.table.frame, terms.reads
    zones = {name: getattr(frame[name].dtype, "tz", None) for name, _ in reads if name in frame}
    arguments["zones"] = {name: zone for name, zone in zones.items() if zone is not None}
    depth = max((lag for _, lag in (*reads, *left.reads)), default=0)
    learnt = evaluator.states, evaluator.borrowed
    return ModelSpec(text, tuple(specs), *learnt, arguments, unportable, reads, depth)
