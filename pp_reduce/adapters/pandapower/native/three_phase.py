"""Run ``runpp_3ph``, and reach its three sequence networks."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandapower as pp
from pandapower.pypower import idx_bus
from pandapower.results import _extract_results_3ph

from ....core.grid import Array
from ....errors import ConvergenceError
from .checks import blame_cells
from .network import Network
from .schema import Net
from .solver import explained, quietly
from .tables import copy_net

#: The tables whose power ``runpp_3ph`` reads, in rows whose ``type`` is wye or delta.
POWER_TABLES = ("load", "sgen", "asymmetric_load", "asymmetric_sgen")


def solved_in_phases(net: Net, name: str, remedy: str = "", loaded: bool = True) -> Any:
    """A solved copy. Without load any net solves, and pandapower builds the same matrices."""
    work = copy_net(net)
    for table in () if loaded else POWER_TABLES:
        work[table]["scaling"] = 0.0
    failure = f"The three-phase power flow of the {name} did not converge. {remedy}".strip()
    try:
        with explained(work, failure):
            pp.runpp_3ph(work)
    except ConvergenceError:
        blame_cells(net, dc=False)
        raise
    # pandapower takes a mismatch of NaN for convergence.
    for nodes in (work._ppc0["bus"], work._ppc1["bus"], work._ppc2["bus"]):
        if not np.isfinite(nodes[nodes[:, idx_bus.BUS_TYPE] != idx_bus.NONE, idx_bus.VM]).all():
            blame_cells(net, dc=False)
            raise ConvergenceError(failure)
    return work


def read_sequences(solved: Net) -> list[Network]:
    """The zero, positive and negative sequence networks of a net that ``runpp_3ph`` has solved."""
    networks = []
    for sequence in range(3):
        view = copy.copy(solved)
        view["_ppc"] = solved[f"_ppc{sequence}"]
        network = Network(view, dc=False)
        # Here sn_mva is the base of one phase.
        network.base_mva *= 3
        branches = network.branches
        network.branches = replace(branches, rating=branches.rating / 3, limit=branches.limit / 3)
        networks.append(network)
    return networks


def with_phase_results(net: Net, sequences: Sequence[Network], voltages: Array) -> Net:
    """A copy with the result tables that belong to these voltages, given as sequences by nodes."""
    work = solved_in_phases(net, "full net", loaded=False)
    for table in POWER_TABLES:
        work[table]["scaling"] = net[table]["scaling"]
    cases = [work[f"_ppc{sequence}"] for sequence in range(3)]
    for case, network, voltage in zip(cases, sequences, voltages, strict=True):
        network.store_solution(case, voltage)
    with quietly():
        _extract_results_3ph(work, *cases)
    return work
