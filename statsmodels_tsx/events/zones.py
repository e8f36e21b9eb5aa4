"""Naming time zones, also for a file that kept only offsets."""

from __future__ import annotations

import datetime as dt
import zoneinfo
from typing import Any

import numpy as np
import pandas as pd

from ..data.values import Times
from ..errors import Refused, show
from .spans import as_wall


def known_zone(name: str | None) -> str | None:
    """Return an engine's zone, or UTC if pandas lacks the name, as it lacks "PST"."""
    try:
        pd.Timestamp(0, tz=name)
    except (KeyError, ValueError):
        return "UTC"
    return name


def find_zone(preferred: Any, times: Times) -> Any:
    """Return a zone that gives these times their offsets."""
    instant, at = np.unique(times.instant, return_index=True)
    wall = times.wall[at]
    changes = np.flatnonzero(np.diff(wall - instant))
    telling = np.concatenate([[0], changes[:10], changes[:10] + 1])
    fixed = dt.timezone(dt.timedelta(microseconds=int(wall[0] - instant[0])))
    named = sorted(zoneinfo.available_timezones() - {"localtime"}) if len(changes) else []
    for zone in [preferred or fixed, fixed, *filter(lambda x: known_zone(x) == x, named)]:
        if all((as_wall(instant[x], zone) == wall[x]).all() for x in (telling, slice(None))):
            return zone
    return "UTC"


def read_zones(zones: Any, what: str) -> list[str]:
    """Return zones by their names, which survive a CSV file."""
    names = [str(zone) for zone in zones]
    for name in set(names):
        if not name or known_zone(name) != name:
            raise Refused(
                f"{what} holds {show(name)}, which is no time zone. Write one such as "
                "'Europe/Berlin'."
            )
    return names
