"""Keeping the warnings of many fits from being raised one by one."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from ..errors import DesignWarning


@contextmanager
def collecting(messages: list[str]) -> Iterator[None]:
    """Add each DesignWarning to `messages` in place of raising it. Other warnings pass."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DesignWarning)
        yield
    for x in caught:
        if issubclass(x.category, DesignWarning):
            messages.append(str(x.message))
        else:
            warnings.warn_explicit(x.message, x.category, x.filename, x.lineno)
