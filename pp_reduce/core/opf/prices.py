"""Recover the nodal prices of removed nodes from the optimality conditions of the full OPF.

At the optimum, ``J' price + G' multiplier = 0``, where ``J`` is the derivative of the nodal balances and ``G`` that of
the binding limits. The prices of surviving nodes are known. Their equations give the multipliers, and the equations
of the removed nodes then give the rest. Each island holds one angle, whose equation follows from the others.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ..branches import Branches
from ..grid import Array
from ..response import power_derivative, voltage_derivative

# An interior-point solution stops a little short of its limits.
_BINDS_DC = 1e-4
_BINDS_AC = 2e-2


def dc_prices(branches: Branches, angle: Array, price: Array) -> Array:
    """Complete the prices by node, which are NaN where unknown."""
    size = len(angle)
    binding = branches[np.abs(branches.dc_flows(angle)) >= branches.limit * (1 - _BINDS_DC)]
    gradient = _by_branch(binding, binding.y_11, binding.y_12, size)
    return _complete(branches.stamps().matrix(size), gradient, price)


def ac_prices(branches: Branches, admittance: sp.csr_array, voltage: Array, price: Array, limits: Array) -> Array:
    """The same for prices of active and reactive power, given and returned as real and imaginary parts."""
    size = len(voltage)
    change, power = voltage_derivative(voltage), power_derivative(admittance, voltage)
    gradients = []
    for own, other in ((branches.y_11, branches.y_12), (branches.y_21, branches.y_22)):
        to_current = _by_branch(branches, own, other, size)
        current = to_current @ voltage
        binding = np.flatnonzero(np.abs(current) >= branches.limit * (1 - _BINDS_AC))
        gradients.append((sp.diags_array(np.conj(current[binding])) @ to_current[binding] @ change).real)
    at_limit = np.flatnonzero((np.abs(np.abs(voltage)[:, None] - limits) < 1e-4).any(axis=1))
    gradients.append(sp.eye_array(2 * size, format="csr")[size + at_limit])
    stacked = np.r_[price.real, price.imag]
    stacked = _complete(sp.vstack([power.real, power.imag]), sp.vstack(gradients), stacked)
    return stacked[:size] + 1j * stacked[size:]


def _by_branch(branches: Branches, at_first: Array, at_second: Array, size: int) -> sp.csr_array:
    rows = np.tile(np.arange(len(branches)), 2)
    entries = (np.r_[at_first, at_second], (rows, np.r_[branches.first, branches.second]))
    return sp.csr_array(entries, shape=(len(branches), size))


def _complete(jacobian: sp.csr_array, gradient: sp.csr_array, price: Array) -> Array:
    by_state, limits = sp.csr_array(jacobian.T), sp.csr_array(gradient.T)
    unknown = np.flatnonzero(np.isnan(price) & (np.diff(by_state.indptr) > 0))
    if not len(unknown):
        return price
    known = np.flatnonzero(~np.isnan(price))
    given = np.c_[by_state @ np.nan_to_num(price), limits.toarray()]
    response = -splu(by_state[unknown][:, unknown].tocsc()).solve(given[unknown])
    balance = given[known] + by_state[known][:, unknown] @ response
    scale = np.maximum(np.abs(given[:, 1:]).max(axis=0, initial=0), 1e-300)
    multiplier = np.linalg.lstsq(balance[:, 1:] / scale, -balance[:, 0], rcond=1e-9)[0] / scale
    complete = price.copy()
    complete[unknown] = response @ np.r_[1, multiplier]
    return complete
