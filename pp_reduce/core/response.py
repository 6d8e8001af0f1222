"""How an AC power flow answers a small step of power, from its Jacobian."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from .grid import Array, mask_of


def voltage_derivative(voltage: Array) -> sp.csr_array:
    """Nodes by angles, then by magnitudes: the change of the complex voltages."""
    return sp.hstack([sp.diags_array(1j * voltage), sp.diags_array(voltage / np.abs(voltage))]).tocsr()


def power_derivative(admittance: sp.csr_array, voltage: Array) -> sp.csr_array:
    """The same for the complex power that the network takes from each node."""
    change = voltage_derivative(voltage)
    by_voltage = sp.diags_array(np.conj(admittance @ voltage)) @ change
    return by_voltage + sp.diags_array(voltage) @ (admittance @ change).conj()


@dataclass(frozen=True, eq=False)
class PowerFlow:
    """A solved net, by node."""

    admittance: sp.csr_array
    voltage: Array
    slacks: Array  # the nodes that hold an angle
    holds_voltage: Array
    slack_share: Array  # zero throughout, unless the slack is distributed
    demand_slope: Array  # the change of the complex demand with the magnitude

    def responses(self, nodes: Array) -> tuple[Array, Array]:
        """At each node: its angle for active power injected there, and its magnitude for reactive power.

        They are zero where the node holds that quantity, and NaN if the Jacobian is singular.
        """
        size, is_shared = len(self.voltage), self.slack_share.any()
        by_demand = sp.hstack([sp.csr_array((size, size)), sp.diags_array(self.demand_slope)])
        power = power_derivative(self.admittance, self.voltage) + by_demand
        jacobian = sp.vstack([power.real, power.imag], format="csc")
        is_slack = mask_of(self.slacks[:1] if is_shared else self.slacks, size)
        unknown = ~np.r_[is_slack, self.holds_voltage]
        balanced = np.r_[~is_slack | is_shared, ~self.holds_voltage]
        matrix = jacobian[:, unknown]
        if is_shared:  # the imbalance is one more unknown, and the slack's balance one more equation
            matrix = sp.hstack([matrix, sp.csc_array(np.r_[self.slack_share, np.zeros(size)][:, None])])

        places, steps = np.r_[nodes, size + nodes], np.arange(2 * len(nodes))
        injected, change = np.zeros((2, 2 * size, len(steps)))
        injected[places, steps] = 1
        try:
            solution = splu(sp.csr_array(matrix)[balanced].tocsc()).solve(injected[balanced])
        except RuntimeError:
            return np.full(len(nodes), np.nan), np.full(len(nodes), np.nan)
        change[unknown] = solution[: unknown.sum()]
        angle, magnitude = change[places, steps].reshape(2, -1)
        return angle, magnitude
