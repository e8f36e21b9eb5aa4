"""Binding the treatments of real data, which may begin mid-window or hold a baseline phase."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from ..arrays import BoolArray
from ..data.grid import Grid
from ..data.values import distinct
from ..data.windows import align_windows, refuse_coded_washout
from ..designs import Design
from ..designs.assignment import Assignment
from ..errors import Refused, show
from .terms import Request
from .treatments import UNDRAWN, bind_treatments, own_design


def _without_other_phases(request: Request, grid: Grid, law: Design, chosen: BoolArray) -> Request:
    """Return the request with no treatment where, outside the subset, it is no arm at all."""
    values = grid.table.align(request.values, f"Treatment {show(request.treatment)}")

    def is_read(some: pd.Series) -> bool:
        try:
            law._read(some, request.treatment)
        except Refused:
            return False
        return True

    if is_read(values):
        return request
    codes = distinct(values, f"Treatment {show(request.treatment)}")[0]
    found, first = np.unique(codes, return_index=True)
    foreign = [x for x, row in zip(found, first, strict=True) if not is_read(values.iloc[[row]])]
    return replace(request, values=values.astype(object).mask(np.isin(codes, foreign) & ~chosen))


def bind_observed(
    requests: list[Request],
    grid: Grid,
    design: Design | None,
    window_length: int | None,
    chosen: BoolArray | None,
) -> tuple[Grid, Design | None, dict[str, Assignment]]:
    """Return the rows and the design, aligned to the switches, and each treatment's flips."""
    read, note = {}, ""
    for i, request in enumerate(requests if chosen is not None or grid.window is not None else ()):
        law, name = own_design(request) or design, request.treatment
        if law is None or request.values is UNDRAWN:
            continue
        if chosen is not None:
            requests[i] = request = _without_other_phases(request, grid, law, chosen)
        if grid.window is not None:
            values = grid.table.align(request.values, f"Treatment {show(name)}")
            read[name] = law._read(grid.sort(values), name)
    if read and window_length is not None:
        grid, note = align_windows(grid, window_length, list(read.values()))
    for name, (observed, known) in read.items():
        refuse_coded_washout(grid, name, observed, known)
    try:
        flips = bind_treatments(requests, grid, design)
    except Refused:
        served = next((x for x in requests if own_design(x) is None), None)
        if design is None or served is None or served.values is UNDRAWN:
            raise
        values = grid.table.align(served.values, f"Treatment {show(served.treatment)}")
        design = design._aligned(grid, *design._read(grid.sort(values), served.treatment))
        flips = bind_treatments(requests, grid, design)
    if note:
        flips = {k: replace(x, description=f"{x.description}; {note}") for k, x in flips.items()}
    return grid, design, flips


def without_redraws(flips: Assignment) -> Assignment:
    """Return a treatment whose past is a control or moderator, with no way to redraw it.

    A redrawn path would leave that column as it was, so a test on it would not be exact.
    """
    if flips.groups is not None:
        raise Refused(
            f"The past of {show(flips.name)} can be a control or moderator only if its flips are "
            f"independent, but the design is {flips.description}. Remove that term."
        )
    words = f"{flips.description}; its own past is a control or moderator"
    return replace(flips, sampler=None, description=words)
