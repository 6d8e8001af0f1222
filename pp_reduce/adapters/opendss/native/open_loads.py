"""A load with an open conductor goes on injecting its last correction current, or whatever the memory held."""

from __future__ import annotations

from collections.abc import Iterable

from .engine import Engine
from .syntax import quoted


def as_impedance(load: str) -> str:
    """The command after which the engine computes a correction current of zero."""
    return f"Edit {quoted(load.lower())} model=2 ! so that it injects nothing once it is open"


def before_opening(engine: Engine, never_solved: Iterable[str]) -> list[str]:
    """The commands that give loads a defined correction current: zero for these, and the present one for others."""
    before, after = [], []
    for load in never_solved:
        engine.select(load)
        before.append(as_impedance(load))
        after.append(f"Edit {quoted(load)} model={engine.get('model')}")
    return [*before, "_SolveNoControl", *after]
