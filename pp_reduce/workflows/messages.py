"""Turn errors, warnings and pandapower's log into messages for a user."""

from __future__ import annotations

import contextlib
import logging
import warnings
from collections.abc import Iterator
from typing import Any

from ..errors import ReductionError


def explanation(error: Exception) -> str:
    if isinstance(error, ReductionError):
        return str(error)
    return "The memory ran out." if isinstance(error, MemoryError) else f"Unexpected {type(error).__name__}: {error}"


@contextlib.contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gather, each once, what Python's warnings and pandapower's log have to tell a user."""
    messages: list[str] = []

    def add(message: object, *_: Any, **__: Any) -> None:
        if str(message) not in messages and "numba" not in str(message):
            messages.append(str(message))

    class Handler(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            add(f"pandapower: {record.getMessage().strip()}")

    logger = logging.getLogger("pandapower")
    before = logger.handlers, logger.propagate
    logger.handlers, logger.propagate = [Handler(logging.WARNING)], False
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always")
            for for_programmers in (DeprecationWarning, PendingDeprecationWarning, FutureWarning, ResourceWarning):
                warnings.simplefilter("ignore", for_programmers)
            warnings.showwarning = add
            yield messages
    finally:
        logger.handlers, logger.propagate = before
