"""Solve a reduced script in an engine of its own, and compare it with the full circuit."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ...core.grid import Array
from ...errors import ConvergenceError, InputError
from .circuit import Circuit
from .engine import Engine

TOLERANCE_PU = 1e-6
_TIGHT = "VarChangeTolerance=1e-6 VoltageChangeTolerance=1e-7 ActivePChangeTolerance=1e-6"
# By class of control: what may remain once the tolerances are tight. Those of an ExpControl cannot be set.
_REMAINS_PU = {"invcontrol": 1e-5, "expcontrol": 1e-4}


def verify(reduced: Engine, nodes: Array, circuit: Circuit, volts: Array, script: Sequence[str]) -> list[str]:
    """The notes on a difference at the base case, which warn unless the tolerances of controls explain it.

    Parameters
    ----------
    reduced, nodes
        A fresh engine with the reduced script, and by each of its nodes that of the full circuit.
    circuit, volts, script
        The full circuit, its solution and its commands.
    """
    level = circuit.level[circuit.node_bus[nodes]]

    def errors(full_volts: Array) -> Array:
        return np.abs(np.abs(reduced.voltages[1:]) - np.abs(full_volts[nodes])) / level

    try:
        reduced.solve("reduced feeder")
    except (ConvergenceError, InputError):
        found = "does not converge"
    else:
        error = errors(volts)
        if error.max() <= TOLERANCE_PU:
            return []
        found = f"differs from the full one by {error.max():.2g} pu (bus {circuit.nodes[nodes[error.argmax()]][0]})"
        remains = max((_REMAINS_PU.get(part.table, 0) for part in circuit.watchers if part.enabled), default=0)
        if remains and reduced.option("ControlMode").lower() != "off":
            full = Engine(script)
            full.solve("full circuit")
            _settle_tightly(full)
            _settle_tightly(reduced)
            if errors(full.voltages[1:]).max() <= remains:
                return [f"The reduced feeder {found} at the base case. Inverter controls stop within their tolerances."]
    note = f"The reduced feeder {found} at the base case. Keep more buses, and check it with compare()."
    warnings.warn(note, RuntimeWarning, stacklevel=6)
    return [note]


def _settle_tightly(engine: Engine) -> None:
    engine.run(f"BatchEdit InvControl..* {_TIGHT}")
    # Controls that still tremble at these tolerances are judged by where they stand.
    with suppress(ConvergenceError):
        engine.solve("circuit")
