"""Internal records and their cached properties, of which a short fit makes about a hundred.

The standard library's frozen dataclass and, before Python 3.12, its ``cached_property`` would take
a twelfth of that fit's time. So a record is frozen for mypy alone, and a property takes no lock.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeVar

__all__ = ["cached_property", "record"]

if TYPE_CHECKING:
    from functools import cached_property

    from typing_extensions import dataclass_transform

    _Class = TypeVar("_Class", bound=type)

    @dataclass_transform(eq_default=False, frozen_default=True)
    def record(cls: _Class) -> _Class: ...

else:
    record = dataclass(eq=False)

    class cached_property:
        def __init__(self, compute):
            self.compute, self.name, self.__doc__ = compute, compute.__name__, compute.__doc__

        def __get__(self, instance, owner=None):
            if instance is None:
                return self
            value = instance.__dict__[self.name] = self.compute(instance)
            return value
