"""The networks of a fault, with the currents that converters feed into them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from ....core.elimination import symmetric_lu
from ....core.grid import NONE, Array, sum_by
from ....errors import InputError
from ....studies.study import Study
from ..native.network import Network
from ..native.schema import Net
from ..native.short_circuit import fault_networks, is_current_source
from ..native.tables import numbers

#: Earths a zero sequence that floats, as a share of each node's admittance.
LEAK = 1e-13
_COLUMNS_AT_ONCE = 64


@dataclass(frozen=True, eq=False)
class FaultCircuit:
    """Currents are in per unit. In an unbalanced fault pandapower gives all of them one angle."""

    positive: Network
    zero: Network | str  # or why there is none
    node: Array  # by sgen: where it feeds a current, or NONE
    current: Array  # by sgen, in a three-phase fault
    angle: Array  # of that current in radians, also where there is none

    def by_node(self) -> tuple[Array, Array]:
        """The currents of a three-phase and of an unbalanced fault."""
        node, current, size = self.node[self.node != NONE], self.current[self.node != NONE], self.positive.node_count
        return sum_by(node, current, size), sum_by(node, np.abs(current) + 0j, size)

    def levels(self, nodes: Array, with_earth: bool) -> Array:
        """Kinds of fault by nodes: the current at a voltage factor of 1."""
        factors = _factors(self.positive)
        own = _self_impedances(factors, nodes)
        balanced, unbalanced = (np.abs(factors.solve(current)[nodes] / own) for current in self.by_node())
        levels = [1 / np.abs(own) + balanced]
        if with_earth and isinstance(self.zero, Network):
            levels.append(3 / np.abs(2 * own + _self_impedances(_factors(self.zero, LEAK), nodes)) + unbalanced)
        return np.array(levels)


def fault_circuit(net: Net, study: Study) -> FaultCircuit:
    positive, zero = fault_networks(net, study)
    at = positive.bus_node[positive.positions(net.sgen.bus)]
    node = np.where(is_current_source(net, study), at, NONE)
    angle = np.deg2rad(numbers(net.sgen, "current_angle_degree"))
    if "current_angle_degree" not in net.sgen and (node != NONE).any():
        # Idle ones get an angle too, since they may be switched on. Without supply it is that of a pure reactance.
        nodes, row = np.unique(at[at != NONE], return_inverse=True)
        angle[:] = -np.pi / 2
        angle[at != NONE] = -np.angle(_self_impedances(_factors(positive), nodes))[row]
    size = numbers(net.sgen, "sn_mva") * numbers(net.sgen, "k") / net.sn_mva
    return FaultCircuit(positive, zero, node, size * np.exp(1j * angle), angle)


def _factors(network: Network, leak: float = 0) -> Any:
    matrix = network.admittance
    try:
        return symmetric_lu((matrix + sp.diags_array(leak * (matrix.diagonal() + 1e-30))).astype(complex).tocsc())
    except RuntimeError:
        raise InputError("The short-circuit admittances are singular. Give each island an ext_grid or a gen.") from None


def _self_impedances(factors: Any, nodes: Array) -> Array:
    own = np.empty(len(nodes), dtype=complex)
    for start in range(0, len(nodes), _COLUMNS_AT_ONCE):
        chosen = nodes[start : start + _COLUMNS_AT_ONCE]
        unit, columns = np.zeros((factors.shape[0], len(chosen)), dtype=complex), np.arange(len(chosen))
        unit[chosen, columns] = 1
        own[start : start + len(chosen)] = factors.solve(unit)[chosen, columns]
    return own
