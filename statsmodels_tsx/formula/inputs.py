"""What a caller says about the experiment, beside the formula."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from ..designs import Bernoulli, Design
from ..designs.base import as_design
from ..errors import Refused, one_of, show, show_all


@dataclass(frozen=True)
class Options:
    """The arguments of ``ols`` that describe the experiment."""

    p: Any = None
    design: Any = None
    time: Any = None
    unit: Any = None
    freq: Any = None
    window: Any = None
    absorb: Any = None
    subset: Any = None
    gaps: Any = None
    adjust: Any = None
    history: Any = None

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Options:
        """Return the options that a caller passed by name."""
        known = [field.name for field in fields(cls)]
        for name in given:
            if name not in known:
                raise TypeError(
                    f"Unexpected argument {show(name)}. The options are {show_all(known)}."
                )
        return cls(**given)

    @property
    def gaps_off(self) -> bool:
        """Whether absent periods were untreated and not randomized."""
        return self.gaps is not None and one_of(self.gaps, "gaps", ["off"]) == "off"

    def shared_design(self) -> Design | None:
        """Return the design of the terms that give no law of their own."""
        if self.p is not None and self.design is not None:
            raise Refused("p= is short for design=tsx.Bernoulli(p). Pass only one of the two.")
        if self.design is not None:
            return as_design(self.design)
        return None if self.p is None else Bernoulli(self.p)
