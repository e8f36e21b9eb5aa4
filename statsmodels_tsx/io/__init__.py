"""The saved formats. Importing this teaches pickle to write the latest and to read them all."""

from __future__ import annotations

import copyreg
from typing import Any

from ..errors import Refused
from . import format1, format2
from .legacy import answer_to_old_paths
from .values import decode

VERSION = 3


def _restore(state: dict[str, Any]) -> Any:
    """Return what a saved state holds. It is the only name of this package that a file needs."""
    if state["version"] > VERSION:
        raise Refused(
            f"This was saved in format {state['version']}, but this release reads formats up to "
            f"{VERSION}. Upgrade statsmodels_tsx."
        )
    return format2.build(format1.upgrade(state) if state["version"] == 1 else decode(state))


def _reduce(thing: Any) -> Any:
    return _restore, ({"version": VERSION, **format2.write(thing)},)


# pickle stores a function's module, and this one must outlive any rearrangement.
_restore.__module__ = "statsmodels_tsx"
for _class in (*format2.FITS, *format2.OBJECTS.values()):
    copyreg.pickle(_class, _reduce)
answer_to_old_paths()
